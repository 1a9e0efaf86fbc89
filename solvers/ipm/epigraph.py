"""The epigraph constraints of a block of samples, and their contribution to the KKT system.

In the symbols of kkt.py, let  D_j = z_j / s_j,  and q_j be the right-hand side of (5) over z_j. Write centred(u)_j for
u_j less the mean of u over the constraints of j's sample, weighted by D. Equations (2), (3) and (5) give

    dz_j = D_j centred(f + q + g'dy)_j,    s_j + ds_j = q_j - s_j dz_j / z_j,

and v_i + dv_i is the mean that was taken off. So the block contributes

    S_k = sum_j p_i (z_j H_j + D_j centred(g)_j centred(g)_j'),
    r_k = sum_j p_i (z_j + D_j centred(f + q)_j) g_j.

A move enters in the same way once moves.py has eliminated its own variables, which changes its f, g, H and D.
The p_i z_j, each at the place that its constraint's sample has moved to, are the worst-case distribution.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ...common.arrays import Array
from .block import Block
from .kkt import gram
from .moves import MoveDirection, MoveEvaluation, MoveKkt, MoveRhs, MoveVariables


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

    def schur_complement(self) -> Array:
        at, constraints, with_phi = self._at, self._constraints, self._constraints.with_phi
        weights = constraints.masses * self._D
        multiples, gradients = constraints.centred_gradients(at.slopes, self._moves.gradients, self._mean_weights)
        schur = self._moves.hessian()
        schur += gram(gradients, weights[constraints.general])

        # All other terms are multiples of the outer product of one of the block's rows.
        along_rows = weights * multiples**2
        curvatures = at.block.pieces.fixed_phi.curvature(at.scores[with_phi])
        along_rows[with_phi] += at.masses[with_phi] * curvatures * constraints.factors[with_phi] ** 2
        row_weights = constraints.sum_by_row(along_rows)
        if row_weights.any():
            schur += gram(at.block.rows, row_weights)
        return schur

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
