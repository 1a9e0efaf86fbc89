"""One agent's epigraph constraints, and their part of the KKT system of step.py.

A group is the constraints that share a v: those of one sample and one term. Let  D_j = z_j / s_j,  d be the sum of D
over a group, and q_j be the right-hand side of the complementarity equation over z_j. Write mean(u) for the mean over a
group weighted by D, and centred(u) = u - mean(u). With the heights  f + q,  eliminating v and ds gives

    dz_j = D_j centred(heights + g'dy)_j + D_j / d * p d_eta,    ds_j = q_j - s_j - s_j dz_j / z_j,

and these sums over the samples, of which the last three are for each term:

    Schur complement    sum_j (z_j H_j + D_j centred(g)_j centred(g)_j')
    reduced rhs         sum_j (z_j + D_j centred(heights)_j) g_j
    border              sum over the groups of  p mean(g)
    corner              sum over the groups of  p^2 / d
    border's rhs        sum over the groups of  p mean(heights)

A move enters as in the package above, once moves.py has eliminated its own variables.

A gradient g_j is held as a short row: the entries of x that any piece has, and then the t and the price of j's term.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, Indices, Mask, pack
from ....common.matrices import Segments, in_blocks
from ....common.samples import dense
from ..kkt import Gram
from ..moves import MoveDirection, MoveFunctions, MoveKkt, MoveRhs, MoveVariables
from .shared import SharedModel

FLOOR = -1
"""In place of a piece, it marks a CVaR's constraint  0 <= v."""


@dataclass(frozen=True)
class FixedConstraints:
    """Those that are linear in y: a piece at one point, less the price of moving there; or a floor."""

    samples: Indices
    terms: Indices
    pieces: Indices
    steps: Array
    """From each sample to its point. There are no columns if all stay."""

    def __len__(self) -> int:
        return len(self.samples)

    def where(self, chosen: Mask) -> "FixedConstraints":
        return FixedConstraints(*(entries[chosen] for entries in vars(self).values()))

    def __add__(self, other: "FixedConstraints") -> "FixedConstraints":
        return FixedConstraints(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True)
class EpigraphVariables:
    """s and z have an entry for each fixed constraint, and then for each move."""

    fixed: FixedConstraints
    moves: MoveVariables | None
    s: Array
    z: Array


class ConstraintTable:
    """What does not change while the working set stays the same. A move counts here as if it stayed at its sample."""

    def __init__(
        self, shared: SharedModel, samples: Array, masses: Array, fixed: FixedConstraints, moves: MoveVariables | None
    ) -> None:
        terms, ball = shared.model.terms, shared.ball
        self.shared = shared
        self.moving = np.s_[len(fixed) :]
        self.samples, self.pieces, term_of = fixed.samples, fixed.pieces, fixed.terms
        if moves:
            self.samples = np.append(self.samples, moves.owners)
            self.pieces = np.append(self.pieces, moves.pieces)
            term_of = np.append(term_of, terms.term_of[moves.pieces])
        self.by_term = Segments(term_of, len(terms))
        cells, group_of = np.unique(self.samples * len(terms) + term_of, return_inverse=True)
        self.by_group = Segments(group_of, len(cells))
        self.group_samples, group_terms = np.divmod(cells, len(terms))
        self.groups_by_term = Segments(group_terms, len(terms))
        self.group_masses = masses[self.group_samples]
        self.masses = masses[self.samples]

        self.points = samples[self.samples]
        self.costs = np.zeros(len(self.points))
        self.has_moved = np.zeros(len(self.points), dtype=bool)
        if shared.has_atoms:
            self.has_moved = fixed.steps.any(axis=1)
            self.points = ball.supports(shared.statistics)[0].clip(self.points + fixed.steps)
            self.costs = ball.step_cost(fixed.steps / ball.units(shared.statistics))
        self.is_piece = self.pieces != FLOOR
        forms = self.in_pieces(terms.features(self.points))
        forms = dense(forms @ shared.coefficients)
        self.offsets = forms[:, -1].copy()
        self.gradients = np.column_stack(
            [forms[:, :-1], -1.0 * (self.is_piece & shared.has_tail[term_of]), -self.costs]
        )

    def in_pieces(self, features: Array) -> Array:
        """Each constraint's row of features, set under the M_k of its piece. A floor's is zero."""
        count = len(self.shared.model.terms.term_of)
        return in_blocks(features * self.is_piece[:, None], np.maximum(self.pieces, 0), count)

    def products(self, rows: Array, y: Array) -> Array:
        """Of each constraint's short row with y."""
        shared, terms = self.shared, self.by_term.labels
        if self.by_term.count == 1:
            return rows @ y[shared.short_columns]
        return (
            rows[:, :-2] @ y[shared.used]
            + rows[:, -2] * y[shared.thresholds][terms]
            + rows[:, -1] * y[shared.prices][terms]
        )

    def total(self, weights: Array, rows: Array, by_term: Segments) -> Array:
        """A weighted sum of short rows, as long as y."""
        shared = self.shared
        total = np.zeros(shared.size)
        if by_term.count == 1:
            total[shared.short_columns] = weights @ rows
            return total
        total[shared.used] = weights @ rows[:, :-2]
        total[shared.thresholds] = by_term.sum(weights * rows[:, -2])
        total[shared.prices] = by_term.sum(weights * rows[:, -1])
        return total

    def normalised(self, z: Array, eta: Array) -> Array:
        """Scaled so that each group's add up to  eta * p."""
        totals = np.maximum(self.by_group.sum(z), 1e-300)
        return z * (eta[self.groups_by_term.labels] * self.group_masses / totals)[self.by_group.labels]


class TermMoves(MoveFunctions):
    """The moves of a model's pieces. Its gradients are short rows."""

    def __init__(self, table: ConstraintTable, variables: MoveVariables, y: Array, scores: Array) -> None:
        self._table = table
        self._shared = shared = table.shared
        self._pieces = variables.pieces
        self.price_unit = float(shared.ball.has_budget)
        self._by_term = Segments(shared.model.terms.term_of[variables.pieces], table.by_term.count)
        b = self._slopes(np.append(y[shared.used], 1.0))
        super().__init__(shared.space, variables, scores, b, self.price_change(y))

    def _slopes(self, x_and_constant: Array) -> Array:
        by_piece = (self._shared.slopes @ x_and_constant).reshape(len(self._shared.movable), -1)
        return self._shared.space.norm.slopes_in_coordinates(by_piece.T[:, self._pieces])

    def b_change(self, dy: Array) -> Array:
        return self._slopes(np.append(dy[self._shared.used], 0.0))

    def price_change(self, dy: Array) -> Array:
        return self.price_unit * dy[self._shared.prices][self._by_term.labels]

    def y_gradients(self, coordinates: Array, costs: Array | float) -> Array:
        steps = in_blocks(self.space.norm.steps_in_columns(coordinates).T, self._pieces, len(self._shared.movable))
        rows = np.zeros((len(self._pieces), len(self._shared.used) + 2))
        rows[:, :-2] = dense(steps @ self._shared.slopes)[:, :-1]
        rows[:, -1] = -self.price_unit * costs
        return rows

    def _by_piece(self, columns: Array, weights: Array) -> Array:
        """The weighted sum of each piece's moves, in the order of the rows of the slopes."""
        return Segments(self._pieces, len(self._shared.movable)).sum_of_rows(weights, columns.T).ravel()

    def gradient_sum(self, score_gradients: Array, coordinates: Array, costs: Array, weights: Array) -> Array:
        shared = self._shared
        total = self._table.total(weights, score_gradients, self._by_term)
        total[shared.used] += (self._by_piece(self.space.norm.steps_in_columns(coordinates), weights) @ shared.slopes)[
            :-1
        ]
        total[shared.prices] -= self.price_unit * self._by_term.sum(weights * costs)
        return total

    def diagonal_terms(self, diagonal: Array, weights: Array) -> Iterator[Gram]:
        """Under norm 1 a column has two coordinates, whose slopes differ only in sign."""
        by_column = diagonal.reshape(-1, len(self.space.columns), len(weights)).sum(axis=0)
        of_rows = self._by_piece(by_column, weights)[self._shared.slope_rows]
        yield Gram(self._shared.short_slopes[of_rows > 0], of_rows[of_rows > 0])


class EpigraphRhs(NamedTuple):
    q: Array
    heights: Array
    moves: MoveRhs | float


class EpigraphDirection(NamedTuple):
    ds: Array
    dz: Array
    moves: MoveDirection | None


class SampleSums(NamedTuple):
    """The samples' part of the matrix, with short rows."""

    schur_complement: Array
    """In x, packed."""
    strips: Array
    """Its rows for each term's t, and then for each term's price."""
    border: Array
    corner: Array


class EpigraphKkt:
    def __init__(self, table: ConstraintTable, variables: EpigraphVariables, y: Array) -> None:
        self._table = table
        self._variables = variables
        self._groups = table.by_group.labels
        self._s, self._z = variables.s, variables.z
        self.f = table.offsets + table.products(table.gradients, y)
        self.gap = float(self._s @ self._z)
        self.degree = float(len(self._s))
        self._gradients = table.gradients
        self._moves = None
        slacks = self._s
        if variables.moves:
            moving = table.moving
            at = TermMoves(table, variables.moves, y, self.f[moving])
            self._moves = MoveKkt(at, table.gradients[moving], self._z[moving])
            self.f[moving] = at.values
            self.gap += float(self._z[moving] @ at.gaps)
            self.degree += len(variables.moves) * at.space.norm.degree
            self._gradients = np.concatenate([table.gradients[: moving.start], self._moves.gradients])
            slacks = np.append(slacks[: moving.start], slacks[moving] + self._moves.extra_slacks)
        self._D = self._z / slacks
        self._d = table.by_group.sum(self._D)
        self._shares = self._D / self._d[self._groups]

    def sums(self) -> SampleSums:
        table = self._table
        means = table.by_group.sum_of_rows(self._shares, self._gradients)
        centred = self._gradients - means[self._groups]
        strips = [table.by_term.sum_of_rows(self._D * centred[:, k], centred) for k in (-2, -1)]
        centred *= np.sqrt(self._D)[:, None]
        matrix = centred.T @ centred
        if self._moves:
            of_rays, *others = self._moves.hessian_terms()
            by_term = Segments(table.by_term.labels[table.moving], table.by_term.count)
            strips[1] += by_term.sum_of_rows(of_rays.weights * of_rays.rows[:, -1], of_rays.rows)
            for rows, weights, sign in [of_rays, *others]:
                scaled = rows * np.sqrt(weights)[:, None]
                matrix += sign * dense(scaled.T @ scaled)
        border = table.groups_by_term.sum_of_rows(table.group_masses, means)
        corner = table.groups_by_term.sum(table.group_masses**2 / self._d)
        return SampleSums(pack(matrix[:-2, :-2]), np.concatenate(strips), border, corner)

    def rhs(self, mu: float = 0.0, affine: EpigraphDirection | None = None) -> EpigraphRhs:
        """For mu, or else for the affine direction's second-order term."""
        q = (-affine.dz * affine.ds if affine else mu) / self._z
        heights = self.f + q
        if not self._moves:
            return EpigraphRhs(q, heights, 0.0)
        moving = self._table.moving
        moves = self._moves.rhs(q[moving] if mu else None, affine.moves if affine else None)
        heights[moving] += moves.bound_change
        return EpigraphRhs(q, heights, moves)

    def stationarity_rhs(self) -> EpigraphRhs:
        """For a change of the duals alone."""
        return EpigraphRhs(self._s, np.zeros(len(self._s)), self._moves.stationarity_rhs() if self._moves else 0.0)

    def reduced_rhs(self, rhs: EpigraphRhs) -> Array:
        """For y, and then for the border."""
        table = self._table
        means = table.by_group.sum(self._shares * rhs.heights)
        masses = self._D * self._centred(rhs.heights - means[self._groups])
        staying = np.s_[: table.moving.start]
        masses[staying] += self._z[staying]
        in_y = table.total(masses, self._gradients, table.by_term)
        if self._moves:
            assert isinstance(rhs.moves, MoveRhs)
            in_y += self._moves.reduced_rhs(rhs.moves)
        return np.concatenate([in_y, table.groups_by_term.sum(table.group_masses * means)])

    def direction(self, rhs: EpigraphRhs, dy: Array, d_eta: Array) -> EpigraphDirection:
        table = self._table
        # Centring once leaves rounding errors, which the largest D would magnify.
        dz = self._D * self._centred(self._centred(rhs.heights) + table.products(self._gradients, dy))
        dz = dz - self._shares * table.by_group.sum(dz)[self._groups]
        dz += self._shares * table.masses * d_eta[table.by_term.labels]
        growth = dz / self._z
        moves = None
        if self._moves:
            assert isinstance(rhs.moves, MoveRhs)
            moves = self._moves.direction(rhs.moves, dy, growth[table.moving])
        return EpigraphDirection(rhs.q - self._s * (1 + growth), dz, moves)

    def inverse_alphas(self, direction: EpigraphDirection) -> tuple[float, float]:
        """1 / alpha_max for the primal variables and for the dual ones. A move counts for both."""
        primal, dual = -(direction.ds / self._s).min(initial=0.0), -(direction.dz / self._z).min(initial=0.0)
        if not (self._moves and direction.moves):
            return primal, dual
        both = np.max([primal, dual, self._moves.inverse_alpha(direction.moves).max()])
        return both, both

    def moves_inverse_alpha(self, direction: MoveDirection) -> Array:
        """For each move, at which it reaches its boundary. Its z is ignored."""
        assert self._moves
        return self._moves.inverse_alpha(direction._replace(dz=0 * direction.dz))

    def gap_products(self, direction: EpigraphDirection) -> float:
        """The sum of dz ds."""
        of_moves = self._moves.second_order_gap(direction.moves) if self._moves and direction.moves else 0.0
        return float(direction.dz @ direction.ds) + of_moves

    def advance(self, direction: EpigraphDirection, primal: float, dual: float, eta: Array) -> EpigraphVariables:
        moves = self._variables.moves
        if moves and direction.moves:
            moves = moves.advance(direction.moves, dual)
        z = self._table.normalised(self._z + dual * direction.dz, eta)
        return EpigraphVariables(self._variables.fixed, moves, self._s + primal * direction.ds, z)

    def _centred(self, values: Array) -> Array:
        return values - self._table.by_group.sum(self._shares * values)[self._groups]
