"""The highest corner of a sample's box, with a proof. By duality, with slopes a = p @ H, a sample's level is

    max over the feasible duals p of   (the dual objective at h)
                                       + sum_j (up_j * (a_j - price_j)+  +  down_j * (-a_j - price_j)+)

A side whose slope never exceeds its price is left out, and one whose slope always does is taken. If few corners remain,
each is solved. Otherwise each remaining  g+,  where  L <= g <= U,  becomes a variable w and a binary z with

    w <= U z,    w <= g - L (1 - z).
"""

from collections.abc import Iterator
from itertools import product
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from ...common import deadline, highs
from ...common.arrays import Array, Mask
from ...common.matrices import Matrix, eye
from .move_sets import MoveSet
from .programs import SimplexSolver

_MILP_GAP = 1e-8


class Corners:
    """Those at which a level can be highest, if each column's slope lies between `low` and `high`."""

    def __init__(self, moves: MoveSet, price: float, low: Array, high: Array) -> None:
        self._moves = moves
        self.prices = prices = moves.column_prices(price)
        self.low, self.high = low, high
        self.must_rise = (low >= prices) & (high > prices)
        self.must_fall = (high <= -prices) & (low < -prices)
        self.may_rise = (high > prices) & ~self.must_rise & moves.up.any(axis=0)
        self.may_fall = (low < -prices) & ~self.must_fall & moves.down.any(axis=0)

    def _signs(self) -> Iterator[list[int]]:
        """Those that each column's step may have. A free move to either side is no worse than staying."""
        for j, price in enumerate(self.prices):
            sides = [1] * int(self.may_rise[j]) + [-1] * int(self.may_fall[j])
            taken = int(self.must_rise[j]) - int(self.must_fall[j])
            yield sides if len(sides) == 2 and not price else [taken, *sides]

    @property
    def count(self) -> int:
        return prod(map(len, self._signs()))

    @property
    def is_bounded(self) -> bool:
        """Whether every binary has its constants."""
        return bool(np.isfinite([self.low, self.high])[:, self.may_rise | self.may_fall].all())

    def all_steps(self) -> Iterator[Array]:
        """For each corner, the steps of all the samples."""
        for signs in map(np.array, product(*self._signs())):
            yield self._moves.up * (signs > 0) - self._moves.down * (signs < 0)

    def greatest_gains(self) -> Array:
        """For each sample, a quick and loose bound on how far its level can be above its own value."""
        with np.errstate(invalid="ignore"):
            gains = np.fmax(self._moves.up * (self.high - self.prices), self._moves.down * (-self.low - self.prices))
        return np.fmax(gains, 0.0).sum(axis=1)

    def taken_steps(self) -> Array:
        return self._moves.up * self.must_rise - self._moves.down * self.must_fall


def highest_corners(
    solver: SimplexSolver, corners: Corners, moves: MoveSet, rhs: Array, H: Array
) -> tuple[Array, Array]:
    """For each row of `rhs`: the best step found, and an upper bound on the level. Out of time, that is infinite."""
    columns = np.concatenate([np.flatnonzero(corners.may_rise), np.flatnonzero(corners.may_fall)])
    signs = np.repeat([1.0, -1.0], [corners.may_rise.sum(), corners.may_fall.sum()])
    rooms = np.where(signs > 0, moves.up[:, columns], moves.down[:, columns])
    prices = corners.prices[columns]
    L, U = np.sort([signs * corners.low[columns], signs * corners.high[columns]], axis=0) - prices
    slopes = (H[:, columns] * signs).T * solver.cost_unit / solver.row_units
    model, bound_costs = _milp(solver, slopes, prices, L, U)

    steps = corners.taken_steps()
    scaled_rhs = (rhs + steps @ H.T) / solver.row_units
    upper_bounds = np.full(len(rhs), np.inf)
    fixed_costs = np.abs(steps) @ corners.prices
    for sample in range(len(rhs)):
        if deadline.has_passed():
            break
        gains = np.concatenate([scaled_rhs[sample], bound_costs, rooms[sample] * U / solver.cost_unit])
        model.changeColsCost(len(gains), np.arange(len(gains)), -gains * highs.MILP_COST_SIZE)
        if not highs.solve_milp(model):
            break
        is_taken: Mask = np.array(model.getSolution().col_value[len(gains) :]) > 0.5
        np.add.at(steps[sample], columns, signs * rooms[sample] * is_taken)
        bound = -model.getInfo().mip_dual_bound / highs.MILP_COST_SIZE
        upper_bounds[sample] = (bound + highs.MILP_MARGIN * (1 + abs(bound))) * solver.cost_unit - fixed_costs[sample]
    return steps, upper_bounds


def _milp(solver: SimplexSolver, slopes: Array, prices: Array, L: Array, U: Array) -> tuple[Any, Array]:
    """Over p, the duals of the bounds that are not zero, each w / U, and each z. Also returns those duals' gains."""
    program, count = solver.scaled, len(prices)
    has_lower, has_upper = (np.isfinite(bound) & (bound != 0) for bound in (program.lower, program.upper))
    identity = eye(len(program.c))
    stationarity: Matrix = sparse.hstack([program.W.T, identity[:, has_lower], -identity[:, has_upper]])
    least = np.where(program.lower == 0, -np.inf, program.c)
    greatest = np.where(program.upper == 0, np.inf, program.c)

    widths = U - L
    on_duals = sparse.csr_array(np.pad(-slopes / widths[:, None], ((0, 0), (0, has_lower.sum() + has_upper.sum()))))
    ones = sparse.eye_array(count)
    blocks = [
        [stationarity, None, None],
        [None, ones, -ones],
        [on_duals, sparse.diags_array(U / widths), sparse.diags_array(-L / widths)],
    ]
    matrix: Matrix = sparse.block_array(blocks, format="csr")
    row_lower = np.append(least, np.full(2 * count, -np.inf))
    row_upper = np.concatenate([greatest, np.zeros(count), (-L - prices) / widths])

    size, duals = matrix.shape[1], stationarity.shape[1]
    lower = np.append(np.where(program.is_equation, -np.inf, 0.0), np.zeros(size - len(program.is_equation)))
    upper = np.append(np.full(duals, np.inf), np.ones(2 * count))
    model = highs.new_highs(highs.SMALL_MILP | {"mip_rel_gap": _MILP_GAP, "mip_abs_gap": 1e-10})
    highs.load(model, np.zeros(size), (lower, upper), matrix, (row_lower, row_upper), np.arange(size - count, size))
    return model, np.append(program.lower[has_lower], -program.upper[has_upper])
