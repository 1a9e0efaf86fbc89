"""The epigraph constraints of a block of samples, and their contribution to the KKT system.

In the symbols of kkt.py, let  D_j = z_j / s_j,  and q_j be the right-hand side of (5) over z_j. Write centred(u)_j for
u_j less the mean of u over the constraints of j's sample, weighted by D. Equations (2), (3) and (5) give

    dz_j = D_j centred(f + q + g'dy)_j,    s_j + ds_j = q_j - s_j dz_j / z_j,

and v_i + dv_i is the mean that was taken off. So the block contributes

    S_k = sum_j p_i (z_j H_j + D_j centred(g)_j centred(g)_j'),
    r_k = sum_j p_i (z_j + D_j centred(f + q)_j) g_j.

A move enters in the same way once moves.py has eliminated its own variables, which changes its f, g, H and D.
The p_i z_j, each at the place that its constraint's sample has moved to, are the worst-case distribution.

A block is small enough for the arrays of one step to stay small. The gradient of a constraint's score in y is a
multiple of one of the block's `rows`, so most products with the g_j are products with those.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ...common.arrays import Array, Indices
from .kkt import Gram
from .moves import MoveDirection, MoveEvaluation, MoveKkt, MoveRhs, MoveVariables
from .pieces import PieceTable

_BLOCK_ENTRIES = 2**20
"""About the most numbers in a block's rows."""
_LONE_GAP_WEIGHT = 1e-6
"""A sample's only constraint has z = 1 and is sure to be active, so its z s counts for next to nothing in the gap."""


class Block:
    """Consecutive samples, and perhaps a dummy sample after them.

    The dummy's (features, 1) is all zero. So is its score, and its v is phi(0) wherever no move gains. That `baseline`
    is taken off the cost again. If a real sample made the dummy's move, the sums would single that sample out.
    """

    def __init__(self, pieces: PieceTable, first: int, samples: Array, masses: Array, dummy: Array | None) -> None:
        """`first` is the index of its first sample among the agent's. `dummy` is any point of the support."""
        self.span = range(first, first + len(samples))
        features = pieces.features(samples)
        self.ones = np.ones(len(samples))
        """The last entry of each (features, 1)."""
        if dummy is not None:
            samples = np.vstack([samples, dummy])
            masses = np.append(masses, masses.mean())
            features = np.vstack([features, np.zeros(features.shape[1])])
            self.ones = np.append(self.ones, 0.0)
        self.pieces = pieces
        self.samples = samples
        self.features = features
        self.masses = masses
        self.count = len(samples)
        self.strata = pieces.stratum_of(samples)
        self.baselines = (1 - self.ones) * pieces.phi.value(np.zeros(1))
        self.baseline = float(masses @ self.baselines)
        self.rows = np.concatenate([features @ each.gradient[:-1] + each.gradient[-1] for each in pieces.families])
        """For each family and then each sample, the gradient of the score in y."""
        self.start_scores = features @ pieces.start_forms[:, :-1].T + pieces.start_forms[:, -1]
        """For each sample and piece, the score at y = 0."""
        if dummy is not None:
            self.rows[self.count - 1 :: self.count] = 0.0
            self.start_scores[-1] = 0.0
        self._cached: tuple[Indices, EpigraphConstraints] | None = None

    def constraints(self, moves: MoveVariables) -> "EpigraphConstraints":
        """For this working set of moves. The list is kept until the set changes."""
        if not self._cached or self._cached[0] is not moves.owners:
            self._cached = moves.owners, EpigraphConstraints(self, moves)
        return self._cached[1]


def split_into_blocks(
    pieces: PieceTable, samples: Array, weights: Array, total_weight: float, dummy: Array | None
) -> list[Block]:
    """The first block gets the dummy, if there is one."""
    size = len(pieces.scaling.start)
    length = max(_BLOCK_ENTRIES // (size * len(pieces.families)), 4 * size)
    blocks = []
    for first in range(0, len(samples), length):
        span = np.s_[first : first + length]
        blocks.append(Block(pieces, first, samples[span], weights[span] / total_weight, None if first else dummy))
    return blocks


class EpigraphConstraints:
    """Arrays with an entry for each constraint j of a block: the fixed ones piece by piece, and then the moves."""

    def __init__(self, block: Block, moves: MoveVariables) -> None:
        from scipy import sparse

        table, count = block.pieces, block.count
        fixed_pieces = table.fixed[block.strata].T
        self.fixed = np.s_[: fixed_pieces.size]
        self.moving = np.s_[fixed_pieces.size :]
        self.with_phi = np.s_[: table.phi_count * count]
        """Those of the fixed ones that apply a scalar loss to their scores."""
        self.owners = np.concatenate([*[np.arange(count)] * len(fixed_pieces), moves.owners])
        """The sample i of each."""
        self.pieces = np.append(fixed_pieces, moves.pieces)
        self.factors = table.factors[self.pieces]
        self.label_costs = table.label_costs[self.pieces]
        self.masses = block.masses[self.owners]
        has_others = self.sum_by_sample(np.ones(len(self.owners))) > 1
        self.gap_weights = self.masses * np.where(has_others, 1.0, _LONE_GAP_WEIGHT)
        """The weight of each z s in the gap."""
        self._rows = block.rows
        self._row_of = table.family_of[self.pieces] * count + self.owners
        self._start_scores = block.start_scores[self.owners, self.pieces]
        self._price_unit = table.price_unit

        is_general = np.full(count, len(table.families) > 1 or table.label_costs.any())
        is_general[moves.owners] = True
        self.general: Indices = np.flatnonzero(is_general[self.owners])
        """The constraints of those samples whose gradients g_j are not all multiples of one row."""
        self._general_owners = np.cumsum(is_general)[self.owners[self.general]] - 1
        size = len(self.general)
        entries = np.ones(size), self._general_owners, np.arange(size + 1)
        self._averaging = sparse.csc_matrix(entries, (is_general.sum(), size))

    def scores(self, y: Array) -> Array:
        """At the samples themselves, even for a move."""
        return self._start_scores + self.score_changes(y)

    def score_changes(self, dy: Array) -> Array:
        return self.factors * (self._rows @ dy)[self._row_of]

    def score_gradients(self, chosen: Indices | slice, multiples: Array | float = 1.0) -> Array:
        return self._rows[self._row_of[chosen]] * (self.factors[chosen] * multiples)[:, None]

    def sum_by_row(self, values: Array) -> Array:
        """For each of the block's rows, the sum over the constraints that use it."""
        return np.bincount(self._row_of, values, len(self._rows)).astype(float, copy=False)

    def sum_by_sample(self, values: Array) -> Array:
        """For each constraint, the sum over all those of its sample."""
        return np.bincount(self.owners, values).astype(float, copy=False)[self.owners]

    def centred_gradients(self, slopes: Array, move_gradients: Array, weights: Array) -> tuple[Array, Array]:
        """Each g_j less the weighted mean over its sample, given phi' of the fixed constraints and g_j of the moves.

        First come multiples of each constraint's row, with zero for the `general` ones, and then those in full.
        """
        multiples = slopes * self.factors
        multiples -= self.sum_by_sample(weights * multiples)
        multiples[self.general] = 0.0

        fixed = self.general[: len(self.general) - len(move_gradients)]
        gradients = np.concatenate([self.score_gradients(fixed, slopes[fixed]), move_gradients])
        gradients[:, -1] -= self._price_unit * self.label_costs[self.general]
        self._averaging.data = weights[self.general]
        means = self._averaging @ gradients
        return multiples, gradients - means[self._general_owners]


@dataclass(frozen=True)
class BlockVariables:
    """z and s are in the order of the block's `EpigraphConstraints`."""

    z: Array
    s: Array
    moves: MoveVariables

    stored_as: ClassVar = {"z": "weights", "s": "slacks"}


class BlockRhs(NamedTuple):
    q: Array
    heights: Array
    """f + q, up to a constant for each sample."""
    moves: MoveRhs


class BlockDirection(NamedTuple):
    dz: Array
    ds: Array
    moves: MoveDirection
    d_scores: Array
    """Of the fixed constraints that have a scalar loss."""
    inverse_alpha: Array
    """For each constraint."""


class BlockEvaluation:
    """A block's functions at one iterate, and its parts of the cost and the gap."""

    def __init__(self, block: Block, variables: BlockVariables, y: Array) -> None:
        self.block = block
        self.variables = variables
        self.constraints = constraints = block.constraints(variables.moves)
        pieces, with_phi, moving = block.pieces, constraints.with_phi, constraints.moving

        self.scores = constraints.scores(y)
        self.moves = MoveEvaluation(pieces, variables.moves, y, self.scores[moving])
        self.losses = self.scores.copy()
        """f_j before the cost of flipping a label. For a move it is the F of moves.py."""
        self.losses[with_phi] = pieces.fixed_phi.value(self.scores[with_phi])
        self.losses[moving] = self.moves.values
        self.f = self.losses - pieces.price(y) * constraints.label_costs
        self.slopes = np.ones_like(self.scores)
        """The derivative of a fixed constraint in its score, and zero for a move."""
        self.slopes[with_phi] = pieces.fixed_phi.slope(self.scores[with_phi])
        self.slopes[moving] = 0.0

        self.masses = constraints.masses * variables.z
        """p_i z_j."""
        self.cost = float(self.masses @ self.f) - block.baseline
        self.gap = float(constraints.gap_weights @ (variables.z * variables.s) + self.masses[moving] @ self.moves.gaps)
        self.degree = float(constraints.gap_weights.sum() + constraints.masses[moving].sum() * pieces.norm.degree)

    def upper_bounds(self) -> Array:
        """On each f_j. Only a move's is more than its present value."""
        return np.append(self.f[self.constraints.fixed], self.f[self.constraints.moving] + self.moves.gaps)

    def epigraph_variables(self) -> Array:
        """For each constraint, the v_i that its sample's constraints imply on average."""
        return self.constraints.sum_by_sample(self.variables.z * (self.upper_bounds() + self.variables.s))

    def advance(self, direction: BlockDirection, sample_alphas: Array) -> BlockVariables:
        alphas = sample_alphas[self.constraints.owners]
        z = self.variables.z + alphas * direction.dz
        s = self.variables.s + alphas * direction.ds
        moves = self.variables.moves.advance(direction.moves, alphas[self.constraints.moving])
        return BlockVariables(z / self.constraints.sum_by_sample(z), s, moves)


class BlockKkt:
    """The `Contribution` of a block."""

    def __init__(self, at: BlockEvaluation) -> None:
        self.cost, self.gap, self.degree = at.cost, at.gap, at.degree
        self._at = at
        self._constraints = constraints = at.constraints
        self._moving = moving = constraints.moving
        self._z, self._s = at.variables.z, at.variables.s
        self._moves = MoveKkt(at.moves, constraints.score_gradients(moving), at.masses[moving])
        slacks = self._s.copy()
        slacks[moving] += self._moves.extra_slacks
        self._D = self._z / slacks
        self._mean_weights = self._D / constraints.sum_by_sample(self._D)
        self._centred_f = self._centred(at.f)

    def schur_terms(self) -> Iterator[Gram]:
        at, constraints, with_phi = self._at, self._constraints, self._constraints.with_phi
        weights = constraints.masses * self._D
        multiples, gradients = constraints.centred_gradients(at.slopes, self._moves.gradients, self._mean_weights)
        yield from self._moves.hessian_terms()
        yield Gram(gradients, weights[constraints.general])

        # All other terms are multiples of the outer product of one of the block's rows.
        along_rows = weights * multiples**2
        curvatures = at.block.pieces.fixed_phi.curvature(at.scores[with_phi])
        along_rows[with_phi] += at.masses[with_phi] * curvatures * constraints.factors[with_phi] ** 2
        yield Gram(at.block.rows, constraints.sum_by_row(along_rows))

    def rhs(self, mu: float = 0.0, affine: BlockDirection | None = None) -> BlockRhs:
        q = mu / self._z
        moves = self._moves.rhs(q[self._moving] if mu else None, affine.moves if affine else None)
        if affine:
            q -= affine.dz * affine.ds / self._z
        heights = self._centred_f + q
        heights[self._moving] += moves.bound_change
        return BlockRhs(q, heights, moves)

    def stationarity_rhs(self) -> BlockRhs:
        return BlockRhs(self._s, np.zeros_like(self._s), self._moves.stationarity_rhs())

    def reduced_rhs(self, rhs: BlockRhs) -> Array:
        at, constraints = self._at, self._constraints
        mass_changes = constraints.masses * self._dz(rhs.heights)
        masses = at.masses + mass_changes
        reduced = constraints.sum_by_row(masses * at.slopes * constraints.factors) @ at.block.rows
        reduced[-1] -= at.block.pieces.price_unit * masses @ constraints.label_costs
        return reduced + mass_changes[self._moving] @ self._moves.gradients + self._moves.reduced_rhs(rhs.moves)

    def direction(self, rhs: BlockRhs, dy: Array) -> BlockDirection:
        at, constraints, moving = self._at, self._constraints, self._moving
        d_scores = constraints.score_changes(dy)
        g_dy = d_scores * at.slopes
        g_dy[moving] = self._moves.gradients @ dy
        g_dy -= at.block.pieces.price_unit * dy[-1] * constraints.label_costs

        dz = self._dz(rhs.heights + g_dy)
        growth = dz / self._z
        ds = rhs.q - self._s * (1 + growth)
        moves = self._moves.direction(rhs.moves, dy, growth[moving])

        inverse_alpha = -np.minimum(growth, ds / self._s)
        inverse_alpha[moving] = np.maximum(inverse_alpha[moving], self._moves.inverse_alpha(moves))
        return BlockDirection(dz, ds, moves, d_scores[constraints.with_phi], inverse_alpha)

    def second_order_gap(self, direction: BlockDirection) -> float:
        of_constraints = self._constraints.gap_weights @ (direction.dz * direction.ds)
        return float(of_constraints + self._moves.second_order_gap(direction.moves))

    def _centred(self, values: Array) -> Array:
        return values - self._constraints.sum_by_sample(self._mean_weights * values)

    def _dz(self, heights: Array) -> Array:
        # Centring once leaves rounding errors, which the largest D would magnify.
        return self._D * self._centred(self._centred(heights))
