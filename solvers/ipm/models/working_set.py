"""Which samples and pieces have an epigraph constraint, and where the variables of a new constraint start.

A small problem has them all. Otherwise most pieces never come near the largest, and most samples never reach a CVaR's
tail. So it starts with a few, and between steps others join as they are needed. Leaving constraints out only relaxes the
problem, so the lower bound holds throughout. A sample that has none for a CVaR has v = 0.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, Indices, Mask
from ....oracles.terms import TermOracle
from ....problems.clusters import Atoms
from ....problems.model import FixedTerms
from ..cones import dot
from ..moves import MoveVariables, centred, interior_moves
from .epigraph import FLOOR, ConstraintTable, EpigraphVariables, FixedConstraints, TermMoves
from .shared import SharedModel

_FEW_ENTRIES = 30_000
"""With no more than this in an agent's constraints, it is quicker to take them all."""
_ENTRIES_PER_COORDINATE = 30
"""A coordinate of a move takes about as long as so many entries of a gradient."""
_FIRST_TAILS = 3
"""A CVaR starts with the highest samples, whose mass is so many times that of its tail."""
_LOOK_AHEAD = 3.0
"""A constraint joins a group before it is violated, once its slack is within this multiple of an active one's."""


class _New(NamedTuple):
    fixed: FixedConstraints
    owners: Indices
    pieces: Indices
    """The samples and the pieces of the moves."""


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
        self._cached: tuple[FixedConstraints, Indices | None, ConstraintTable] | None = None

    def table(self, variables: EpigraphVariables) -> ConstraintTable:
        """It is kept until the set changes."""
        fixed, moves = variables.fixed, variables.moves
        owners = moves.owners if moves else None
        if not (self._cached and self._cached[0] is fixed and self._cached[1] is owners):
            self._cached = fixed, owners, ConstraintTable(self._shared, self.samples, self.masses, fixed, moves)
        return self._cached[2]

    def start(self, y: Array, eta: Array, mu: float) -> EpigraphVariables:
        chosen = np.ones((len(self.samples), len(self._terms.term_of)), dtype=bool)
        if not self._has_all:
            chosen = self._highest(self._terms.at(self._shared.decision(y)))
        chosen[self.masses == 0] = False
        nothing = np.empty(0, dtype=int)
        empty = EpigraphVariables(self._staying(nothing, nothing, nothing), None, np.empty(0), np.empty(0))
        has_group = np.zeros((len(self.samples), len(self._terms)), dtype=bool)
        variables = self._with_added(empty, self._constraints_for(chosen, has_group), y, eta, mu)

        # On the central path  v - f_j = degree_j * mu / z_j,  where a move's degree counts its own constraints too.
        table = self.table(variables)
        groups, moves = table.by_group.labels, variables.moves
        f, degrees = table.offsets + table.products(table.gradients, y), np.ones(len(groups))
        if moves:
            f[table.moving] = TermMoves(table, moves, y, f[table.moving]).values
            degrees[table.moving] += self._shared.space.norm.degree
        highest = np.full(table.by_group.count, -np.inf)
        np.maximum.at(highest, groups, f)
        margins = np.sqrt(table.by_group.sum(degrees))[groups] * mu / (eta[table.by_term.labels] * table.masses)
        s = (highest[groups] - f + margins) / degrees
        if moves:
            moves = replace(moves, z=moves.z * s[table.moving] * self._shared.space.norm.degree / dot(moves.s, moves.z))
        return EpigraphVariables(variables.fixed, moves, s, table.normalised(1 / s, eta))

    def _highest(self, fixed: FixedTerms) -> Mask:
        """The highest piece of each term's highest samples, and the highest sample of each piece."""
        values = fixed.piece_values(self.samples)
        values[self.masses == 0] = -np.inf
        order = np.argsort(-fixed.largest(values), axis=0, kind="stable")
        mass_above = np.cumsum(self.masses[order], axis=0) - self.masses[order]
        in_tail = np.empty(order.shape, dtype=bool)
        np.put_along_axis(in_tail, order, mass_above < _FIRST_TAILS * self._terms.tails * self.masses.sum(), axis=0)
        chosen = _first_largest(fixed, values) & in_tail[:, self._terms.term_of]
        chosen[values.argmax(axis=0), np.arange(values.shape[1])] = True
        return chosen

    def extend(self, variables: EpigraphVariables, y: Array, eta: Array, mu: float) -> tuple[EpigraphVariables, float]:
        """With constraints that are violated, or nearly so.

        The number is what the violations at new points add to the Lagrangian.
        """
        shared, terms = self._shared, self._terms
        if self.is_complete:
            return variables, 0.0
        table = self.table(variables)
        levels = np.tile(y[shared.thresholds], (len(self.samples), 1))  # t + v
        cells = table.group_samples, table.groups_by_term.labels
        levels[cells] += self._epigraph_variables(table, variables, y)
        levels[self.masses == 0] = np.inf
        has_group = np.zeros(levels.shape, dtype=bool)
        has_group[cells] = True

        # Outside its bounds, x may give a piece that is not concave in the sample.
        fixed = terms.at(shared.decision(np.clip(y, shared.lower, shared.upper) if terms.nonlinear else y))
        prices, accuracies = np.maximum(y[shared.prices], self.oracle.min_prices(fixed)), mu / eta / 10
        worst = None
        if shared.has_moves or shared.has_atoms:
            worst = self.oracle(fixed, prices, accuracies, levels.min(axis=0))
        values = worst.upper_bounds if worst and shared.has_moves else fixed.piece_values(self.samples)

        # The worst of each group joins, and the worst of each piece.
        violations = values - levels[:, terms.term_of]
        is_known = table.is_piece & ~table.has_moved
        violations[table.samples[is_known], table.pieces[is_known]] = -np.inf
        chosen = _first_largest(fixed, violations)
        chosen[violations.argmax(axis=0), np.arange(violations.shape[1])] = True
        reach = has_group * (_LOOK_AHEAD * mu / eta * shared.statistics.pooled.count)
        chosen &= violations > -reach[:, terms.term_of]

        atoms, shortfall = None, 0.0
        if worst and shared.has_atoms:
            samples, pieces, points = worst.moves
            of, steps = terms.term_of[pieces], points - self.samples[samples]
            costs = shared.ball.step_cost(steps / shared.ball.units(shared.statistics))
            excess = np.einsum("ij,ij->i", terms.features(points), fixed.forms[pieces])
            excess -= prices[of] * costs + levels[samples, of]
            atoms = FixedConstraints(samples, of, pieces, steps).where(excess > 0)
            shortfall = float(eta[of] * self.masses[samples] @ np.maximum(excess, 0.0))
        if not (chosen.any() or atoms):
            return variables, 0.0
        return self._joined(variables, self._constraints_for(chosen, has_group, atoms), y, eta, mu), shortfall

    def _staying(self, samples: Indices, terms: Indices, pieces: Indices) -> FixedConstraints:
        steps = np.zeros((len(samples), self.samples.shape[1] * self._shared.has_atoms))
        return FixedConstraints(samples, terms, pieces, steps)

    def _constraints_for(self, chosen: Mask, has_group: Mask, atoms: FixedConstraints | None = None) -> _New:
        """With a floor for each new group of a CVaR."""
        shared = self._shared
        samples, pieces = np.nonzero(chosen)
        terms = self._terms.term_of[pieces]
        stays = ~(shared.movable[pieces] & shared.has_moves)
        fixed = self._staying(samples[stays], terms[stays], pieces[stays])
        needs_floor = np.zeros(has_group.shape, dtype=bool)
        needs_floor[samples, terms] = True
        if atoms:
            needs_floor[atoms.samples, atoms.terms] = True
            fixed += atoms
        floors = np.nonzero(needs_floor & ~has_group & shared.has_tail)
        fixed += self._staying(*floors, np.full(len(floors[0]), FLOOR))
        return _New(fixed, samples[~stays], pieces[~stays])

    def _with_added(self, old: EpigraphVariables, new: _New, y: Array, eta: Array, mu: float) -> EpigraphVariables:
        """The new constraints' s and z are zero."""
        fixed, owners, pieces = new
        moves = old.moves
        if len(owners):
            added = self._new_moves(old, owners, pieces, y, eta, mu)
            moves = moves + added if moves else added
        places = np.append(np.full(len(fixed), len(old.fixed)), np.full(len(owners), len(old.s))).astype(int)
        return EpigraphVariables(old.fixed + fixed, moves, np.insert(old.s, places, 0.0), np.insert(old.z, places, 0.0))

    def _joined(self, old: EpigraphVariables, new: _New, y: Array, eta: Array, mu: float) -> EpigraphVariables:
        """The old slacks stay. A new one is |v - f_j|, but no less than that of a constraint alone in its group."""
        variables = self._with_added(old, new, y, eta, mu)
        table, is_new = self.table(variables), variables.z == 0
        f = self._upper_bounds(table, variables, y)
        v = table.by_group.sum(variables.z * (f + variables.s)) / (table.by_group.sum(variables.z) + 1e-300)
        least = mu / (eta[table.by_term.labels] * table.masses)
        s = np.where(is_new, np.maximum(np.abs(v[table.by_group.labels] - f) * table.is_piece, least), variables.s)
        return replace(variables, s=s, z=table.normalised(np.where(is_new, mu / s, variables.z), eta))

    def _new_moves(
        self, old: EpigraphVariables, owners: Indices, pieces: Indices, y: Array, eta: Array, mu: float
    ) -> MoveVariables:
        shared, ball = self._shared, self._shared.ball
        terms = self._terms.term_of[pieces]
        mus = 2 * mu / (eta[terms] * self.masses[owners])
        lengths = np.full(len(owners), shared.length if ball.order == 1 else ball.radius)
        wide = np.maximum(mus, shared.term_sizes[terms] / 10) if len(old.s) else mus
        w, s, z = interior_moves(shared.space, self.samples[owners], lengths, wide)
        moves = MoveVariables(owners, pieces, w, s, z, np.zeros(len(owners)))
        if not len(old.s):
            return moves
        table = self.table(old)
        return centred(moves, lambda moves: TermMoves(table, moves, y, moves.anchors), mus)

    def _upper_bounds(self, table: ConstraintTable, variables: EpigraphVariables, y: Array) -> Array:
        """On each f_j. Only a move's is more than its present value."""
        f = table.offsets + table.products(table.gradients, y)
        if variables.moves:
            at = TermMoves(table, variables.moves, y, f[table.moving])
            f[table.moving] = at.values + at.gaps
        return f

    def _epigraph_variables(self, table: ConstraintTable, variables: EpigraphVariables, y: Array) -> Array:
        """For each group, the v that its constraints imply on average."""
        implied = self._upper_bounds(table, variables, y) + variables.s
        return table.by_group.sum(variables.z * implied) / table.by_group.sum(variables.z)


def _first_largest(fixed: FixedTerms, values: Array) -> Mask:
    """Marks, for each sample and term, the first piece with the largest value."""
    count = values.shape[1]
    is_largest = values == fixed.largest(values)[:, fixed.terms.term_of]
    return np.arange(count) == -fixed.largest(np.where(is_largest, -np.arange(count), -count))[:, fixed.terms.term_of]
