"""Which samples and pieces have an epigraph constraint, and where the variables of a new constraint start.

A small problem has them all. Otherwise most pieces never come near the largest, and most samples never reach a CVaR's
tail. So it starts with a few, and between steps others join as they are needed. Leaving constraints out only relaxes
the problem, so the lower bound holds throughout. A sample that has none for a CVaR has v = 0.

Beyond order 1 every sample moves, so each constraint is a move. At order 1 few do, so a constraint holds its piece at
the sample, and moves join apart. Where a move has no conic form, the points that the oracle finds join in its place.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, Indices, Mask
from ....oracles.terms import TermOracle, WorstMoves
from ....problems.clusters import Atoms
from ....problems.model import FixedTerms
from ..cones import dot
from ..moves import MoveVariables, centred, interior_moves
from .epigraph import FLOOR, ConstraintTable, EpigraphVariables, FixedConstraints, TermMoves
from .shared import SharedModel

_FEW_ENTRIES = 30_000
"""With no more than this in an agent's constraints, it is quicker to take them all."""
_ENTRIES_PER_COORDINATE = 10
"""A coordinate of a move takes about as long as so many entries of a gradient."""
_FIRST_TAILS = 3
"""A CVaR starts with the highest samples, whose mass is so many times that of its tail."""
_LOOK_AHEAD = 3.0
"""A constraint joins a group before it is violated, once its slack is within this multiple of an active one's."""
_FEW_MOVES = 8
"""At order 1, so many moves may join at once, or as many as there are."""


class _New(NamedTuple):
    """Constraints that are to join. The masks have a row for each sample, and a column for each piece."""

    staying: Mask
    moving: Mask
    found: FixedConstraints | None = None


class WorkingSet:
    """Finds one agent's constraints. The set itself is in the iterate."""

    def __init__(self, shared: SharedModel, atoms: Atoms) -> None:
        self._shared = shared
        self._terms = shared.model.terms
        self.samples = atoms.points
        self.masses = atoms.weights / shared.statistics.pooled.count
        self.oracle = TermOracle(self._terms, shared.ball, shared.statistics, atoms.points)
        per_constraint = len(shared.used) + _ENTRIES_PER_COORDINATE * shared.space.norm.size * shared.has_moves
        self._has_all = len(self.samples) * len(self._terms.term_of) * per_constraint <= _FEW_ENTRIES
        self.is_complete = self._has_all and not shared.has_atoms
        self._all_move = shared.has_moves and (self._has_all or shared.ball.order > 1)
        self._cached: tuple[FixedConstraints, Indices | None, ConstraintTable] | None = None

    def table(self, variables: EpigraphVariables) -> ConstraintTable:
        """It is kept until the set changes."""
        fixed, moves = variables.fixed, variables.moves
        owners = moves.owners if moves else None
        if not (self._cached and self._cached[0] is fixed and self._cached[1] is owners):
            self._cached = fixed, owners, ConstraintTable(self._shared, self.samples, self.masses, fixed, moves)
        return self._cached[2]

    # The first set

    def start(self, y: Array, eta: Array, mu: float) -> EpigraphVariables:
        """On the central path,  v - f_j = degree_j * mu / z_j,  where a move's degree counts its own constraints."""
        degree, nothing = self._shared.space.norm.degree, np.empty(0, dtype=int)
        empty = EpigraphVariables(self._staying(nothing, nothing, nothing), None, np.empty(0), np.empty(0))
        has_group = np.zeros((len(self.samples), len(self._terms)), dtype=bool)
        variables = self._with_added(empty, has_group, self._first(y), y, eta, mu)

        table = self.table(variables)
        groups, moves = table.by_group.labels, variables.moves
        f, degrees = table.offsets + table.products(table.gradients, y), np.ones(len(groups))
        if moves:
            f[table.moving] = TermMoves(table, moves, y, f[table.moving]).values
            degrees[table.moving] += degree
        highest = np.full(table.by_group.count, -np.inf)
        np.maximum.at(highest, groups, f)
        margins = np.sqrt(table.by_group.sum(degrees))[groups] * mu / (eta[table.by_term.labels] * table.masses)
        s = (highest[groups] - f + margins) / degrees
        if moves:
            moves = replace(moves, z=moves.z * s[table.moving] * degree / dot(moves.s, moves.z))
        return EpigraphVariables(variables.fixed, moves, s, table.normalised(1 / s, eta))

    def _first(self, y: Array) -> _New:
        """The highest piece of each term's highest samples, and the highest sample of each piece."""
        counts = self.masses[:, None] > 0
        if self._has_all:
            return self._new(np.tile(counts, len(self._terms.term_of)))
        fixed = self._terms.at(self._shared.decision(y))
        values = np.where(counts, fixed.piece_values(self.samples), -np.inf)
        order = np.argsort(-fixed.largest(values), axis=0, kind="stable")
        mass_above = np.cumsum(self.masses[order], axis=0) - self.masses[order]
        in_tail = np.empty(order.shape, dtype=bool)
        np.put_along_axis(in_tail, order, mass_above < _FIRST_TAILS * self._terms.tails * self.masses.sum(), axis=0)
        tops = _first_of_each_piece(values) & counts
        new = self._new(_first_of_each_term(fixed, values) & in_tail[:, self._terms.term_of] & counts | tops)
        # On an unbounded support it takes a move of each piece to hold the price above that piece's slope.
        needs_move = self._shared.movable & self._shared.has_moves & self._shared.space.unbounded_support
        return new._replace(moving=new.moving | tops & needs_move)

    def _new(self, chosen: Mask) -> _New:
        moves = self._shared.movable & self._all_move
        return _New(chosen & ~moves, chosen & moves)

    # Joining

    def extend(self, variables: EpigraphVariables, y: Array, eta: Array, mu: float) -> tuple[EpigraphVariables, float]:
        """With constraints that are violated, or nearly so: the worst of each group, and the worst of each piece.

        The number is what the moves and the points that were missing would add to the Lagrangian.
        """
        shared, terms = self._shared, self._terms
        if self.is_complete:
            return variables, 0.0
        table = self.table(variables)
        levels = np.tile(y[shared.thresholds], (len(self.samples), 1))  # t + v
        cells = table.group_samples, table.groups_by_term.labels
        levels[cells] += self._implied_v(table, variables, self._upper_bounds(table, variables, y))
        levels[self.masses == 0] = np.inf
        has_group = np.zeros(levels.shape, dtype=bool)
        has_group[cells] = True
        reach = has_group * (_LOOK_AHEAD * mu / eta * shared.statistics.pooled.count)

        # Outside its bounds, x may give a piece that is not concave in the sample.
        fixed = terms.at(shared.decision(np.clip(y, shared.lower, shared.upper) if terms.nonlinear else y))
        worst, prices = None, y[shared.prices]
        if shared.has_moves or shared.has_atoms:
            prices = np.maximum(prices, self.oracle.min_prices(fixed))
            worst = self.oracle(fixed, prices, mu / eta / 10, (levels - reach).min(axis=0))
        values = worst.upper_bounds if worst and self._all_move else fixed.piece_values(self.samples)

        violations = values - levels[:, terms.term_of]
        is_known = table.is_piece & ~table.has_moved
        violations[table.samples[is_known], table.pieces[is_known]] = -np.inf
        is_worst = _first_of_each_term(fixed, violations) | _first_of_each_piece(violations)
        new, shortfall = self._new(is_worst & (violations > -reach[:, terms.term_of])), 0.0
        if worst and not self._all_move:
            new, shortfall = self._with_moves(new, variables, fixed, worst.moves, levels, reach, prices, eta)
        if not (new.staying.any() or new.moving.any() or new.found):
            return variables, 0.0
        return self._centred(self._with_added(variables, has_group, new, y, eta, mu), y, eta, mu), shortfall

    def _with_moves(
        self,
        new: _New,
        old: EpigraphVariables,
        fixed: FixedTerms,
        worst: WorstMoves,
        levels: Array,
        reach: Array,
        prices: Array,
        eta: Array,
    ) -> tuple[_New, float]:
        """The oracle's that pass their levels, as fixed points; or those that come within reach of them, as moves."""
        shared, (samples, pieces, points) = self._shared, worst
        terms, steps = self._terms.term_of[pieces], points - self.samples[samples]
        costs = shared.ball.step_cost(steps / shared.ball.units(shared.statistics))
        values = np.einsum("ij,ij->i", self._terms.features(points), fixed.forms[pieces]) - prices[terms] * costs
        excess = np.full(new.moving.shape, -np.inf)
        excess[samples, pieces] = values - levels[samples, terms]
        if old.moves:
            excess[old.moves.owners, old.moves.pieces] = -np.inf
        is_worst = _first_of_each_term(fixed, excess)[samples, pieces]
        excess = excess[samples, pieces]
        gains = eta[terms] * self.masses[samples] * excess
        shortfall = float(gains[is_worst & (excess > 0)].sum())
        if shared.has_atoms:
            found = FixedConstraints(samples, terms, pieces, steps).where(is_worst & (excess > 0))
            return new._replace(found=found), shortfall
        wanted = np.flatnonzero(is_worst & (excess > -reach[samples, terms]))
        wanted = wanted[np.argsort(-gains[wanted], kind="stable")[: max(_FEW_MOVES, len(old.moves or ()))]]
        new.moving[samples[wanted], pieces[wanted]] = True
        return new, shortfall

    def _with_added(
        self, old: EpigraphVariables, has_group: Mask, new: _New, y: Array, eta: Array, mu: float
    ) -> EpigraphVariables:
        """With a floor for each new group of a CVaR. The new constraints' s and z are zero."""
        term_of = self._terms.term_of
        samples, pieces = np.nonzero(new.staying)
        fixed = self._staying(samples, term_of[pieces], pieces)
        fixed = fixed + new.found if new.found else fixed
        owners, pieces = np.nonzero(new.moving)
        needs_floor = np.zeros(has_group.shape, dtype=bool)
        needs_floor[fixed.samples, fixed.terms] = needs_floor[owners, term_of[pieces]] = True
        samples, terms = np.nonzero(needs_floor & ~has_group & self._shared.has_tail)
        fixed += self._staying(samples, terms, np.full(len(samples), FLOOR))

        moves = old.moves
        if len(owners):
            added = self._new_moves(old, owners, pieces, y, eta, mu)
            moves = moves + added if moves else added
        is_old = np.repeat([True, False] * 2, [len(old.fixed), len(fixed), len(old.moves or ()), len(owners)])
        s, z = np.zeros((2, len(is_old)))
        s[is_old], z[is_old] = old.s, old.z
        return EpigraphVariables(old.fixed + fixed, moves, s, z)

    def _staying(self, samples: Indices, terms: Indices, pieces: Indices) -> FixedConstraints:
        steps = np.zeros((len(samples), self.samples.shape[1] * self._shared.has_atoms))
        return FixedConstraints(samples, terms, pieces, steps)

    def _new_moves(
        self, old: EpigraphVariables, owners: Indices, pieces: Indices, y: Array, eta: Array, mu: float
    ) -> MoveVariables:
        """One that joins late follows its own central path down to the present mu."""
        shared, ball = self._shared, self._shared.ball
        terms = self._terms.term_of[pieces]
        mus = 2 * mu / (eta[terms] * self.masses[owners])
        lengths = shared.lengths[terms] if ball.order == 1 else np.full(len(owners), ball.radius)
        w, s, z = interior_moves(
            shared.space, self.samples[owners], lengths, np.maximum(mus, shared.term_sizes[terms] / 10)
        )
        moves = MoveVariables(owners, pieces, w, s, z, np.zeros(len(owners)))
        if not len(old.s):
            return moves
        table = self.table(old)
        return centred(moves, lambda moves: TermMoves(table, moves, y, moves.anchors), mus)

    def _centred(self, variables: EpigraphVariables, y: Array, eta: Array, mu: float) -> EpigraphVariables:
        """The old slacks stay. A new one is |v - f_j|, but no less than that of a constraint alone in its group."""
        table, is_new = self.table(variables), variables.z == 0
        f = self._upper_bounds(table, variables, y)
        v = self._implied_v(table, variables, f)[table.by_group.labels]
        least = mu / (eta[table.by_term.labels] * table.masses)
        s = np.where(is_new, np.maximum(np.abs(v - f) * table.is_piece, least), variables.s)
        return replace(variables, s=s, z=table.normalised(np.where(is_new, mu / s, variables.z), eta))

    def _upper_bounds(self, table: ConstraintTable, variables: EpigraphVariables, y: Array) -> Array:
        """On each f_j. Only a move's is more than its present value."""
        f = table.offsets + table.products(table.gradients, y)
        if variables.moves:
            at = TermMoves(table, variables.moves, y, f[table.moving])
            f[table.moving] = at.values + at.gaps
        return f

    def _implied_v(self, table: ConstraintTable, variables: EpigraphVariables, f: Array) -> Array:
        """For each group, the mean of  f_j + s_j  by the duals. It is zero for a new group."""
        return table.by_group.sum(variables.z * (f + variables.s)) / (table.by_group.sum(variables.z) + 1e-300)


def _first_of_each_term(fixed: FixedTerms, values: Array) -> Mask:
    """Marks, for each sample and term, the first piece with the largest value."""
    terms = fixed.terms
    marks = values == fixed.largest(values)[:, terms.term_of]
    samples, pieces = np.nonzero(marks)
    repeats = 1 + np.flatnonzero(np.diff(samples * len(terms) + terms.term_of[pieces]) == 0)
    marks[samples[repeats], pieces[repeats]] = False
    return marks


def _first_of_each_piece(values: Array) -> Mask:
    """Marks, for each piece, the first sample with the largest value."""
    return np.arange(len(values))[:, None] == values.argmax(axis=0)
