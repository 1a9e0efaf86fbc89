"""The separation oracle of one second stage, for one agent's samples.

If the ball lets each column move on its own, the second stage falls into parts that share no variable and no column.
A newsvendor has one for each product. Each is searched apart, and a sample's level is the sum of theirs.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...common.arrays import Array, Indices, Mask
from ...problems.ambiguity import Ball
from ...problems.second_stage import FixedStage, SecondStage
from ...problems.statistics import SampleStatistics
from ..oracle import SeparationOracle, WorstCase
from .move_sets import MoveSet
from .parts import Part, PartSearch
from .programs import row_sizes

ROUNDING = 1e-13
"""Of a level, as a share of the sizes of its terms."""

Pools = tuple[Array | None, ...]
"""For each part, the dual vertices that earlier searches found."""


class StagePoints(NamedTuple):
    """A row for each point. `values`, `costs` and `feasible` have a column for each part."""

    features: Array
    """(point, 1), or for a direction (direction, 0)."""
    duals: Array
    values: Array
    """As in `Solutions`."""
    costs: Array
    feasible: Mask

    def magnitudes(self, fixed: FixedStage) -> Array:
        """For each point, the sum of the sizes of its value's terms."""
        of_rows = np.abs(self.features) @ np.abs(fixed.forms).T
        return np.einsum("ik,ik->i", np.abs(self.duals), of_rows) + np.abs(self.values).sum(axis=1)


class StageSearch(NamedTuple):
    worst: StagePoints
    """One for each sample."""
    ray: StagePoints
    """The steepest in each part, or zeros where the support has none."""
    price: float
    """The one asked for, or the least that the rays allow."""
    upper_bounds: Array
    """On each sample's level at that price. Infinite where none is proven."""
    pools: Pools


class StageOracle:
    def __init__(
        self,
        stage: SecondStage,
        ball: Ball,
        statistics: SampleStatistics,
        samples: Array,
        outer_slopes: Array | None = None,
    ) -> None:
        """With `outer_slopes` it searches the ball that `MoveSet.outer` makes of them."""
        moves = MoveSet.of(ball, statistics, samples)
        moves = moves if outer_slopes is None else moves.outer(outer_slopes)
        self.ball, self.units = moves.ball, moves.units
        self._support = ball.supports(statistics)[0]
        self._features = np.column_stack([samples, np.ones(len(samples))])
        self._sizes = np.append(statistics.pooled.magnitude + ball.displacement(statistics), 1.0)

        pattern = stage.sample_pattern()
        self._is_uncertain = pattern.sum(axis=1) > 0
        pattern = pattern & np.logical_and(ball.movable, ball.radius > 0)
        self.part_of_row, part_of_variable = _part_labels(stage, pattern, moves.is_separable)
        self._parts: list[tuple[Part, Indices, Indices]] = []
        for label in range(max(self.part_of_row.max(initial=0), part_of_variable.max(initial=0)) + 1):
            rows = np.flatnonzero(self.part_of_row == label)
            columns = np.flatnonzero(pattern[rows].any(axis=0))
            program = stage.program.only(rows, np.flatnonzero(part_of_variable == label))
            self._parts.append((Part(program, moves.only(columns)), rows, columns))

    def __len__(self) -> int:
        """The number of parts."""
        return len(self._parts)

    @property
    def is_provable(self) -> bool:
        return all(part.is_provable for part, _, _ in self._parts)

    def steepest_slopes(self, fixed: FixedStage) -> Array:
        """For each column, the largest size of Q's slope, as far as that is known."""
        slopes = np.zeros(len(self._sizes) - 1)
        for part, rows, columns in self._parts:
            slopes[columns] = np.abs(part.vertex_slope_range(fixed.forms[np.ix_(rows, columns)])).max(axis=0)
        return slopes

    def min_price(self, fixed: FixedStage) -> float:
        rays = [(part, part.steepest_ray(fixed.forms[np.ix_(rows, columns)])) for part, rows, columns in self._parts]
        return max(part.min_price(ray) for part, ray in rays)

    def steepest_direction(self, fixed: FixedStage) -> Array:
        """Of length one, among those in which the support has no end. Zero if Q rises along none."""
        direction, rate = np.zeros(len(self.units)), 0.0
        for part, rows, columns in self._parts:
            ray = part.steepest_ray(fixed.forms[np.ix_(rows, columns)])
            if ray and ray.rate > rate:
                direction[:], direction[columns], rate = 0.0, ray.direction, ray.rate
        return direction

    def __call__(self, fixed: FixedStage, price: float, pools: Pools = (), prove: bool = False) -> StageSearch:
        """Without `prove`, it bounds only those levels that cost little to bound."""
        slopes = [fixed.forms[np.ix_(rows, columns)] for _, rows, columns in self._parts]
        ray = self._blank(np.zeros((1, len(self._sizes))))
        for index, ((part, rows, columns), H) in enumerate(zip(self._parts, slopes, strict=True)):
            if steepest := part.steepest_ray(H):
                price = max(price, part.min_price(steepest))
                if self.ball.order == 1 or not steepest.feasible:
                    ray.features[0, columns], ray.duals[0, rows] = steepest.direction, steepest.duals
                    ray.values[0, index] = steepest.rate
                    ray.costs[0, index] = ray.feasible[0, index] = steepest.feasible

        rhs, sizes = self._features @ fixed.forms.T, row_sizes(fixed, self._features, self._sizes)
        worst = self._blank(self._features.copy())
        upper_bounds = np.full(len(rhs), 0.0 if ray.feasible.all() else np.inf)
        next_pools = []
        for index, ((part, rows, columns), H) in enumerate(zip(self._parts, slopes, strict=True)):
            search = PartSearch(part, rhs[:, rows], H, sizes[rows], self._is_uncertain[rows], price)
            next_pools.append(search.run(pools[index] if pools else None, prove))
            steps, worst.values[:, index], worst.duals[:, rows], worst.feasible[:, index] = search.found
            worst.features[:, columns] += steps
            worst.costs[:, index] = part.moves.costs(steps)
            upper_bounds += search.upper_bounds
        worst.features[:, :-1] = self._support.clip(worst.features[:, :-1])
        upper_bounds += ROUNDING * worst.magnitudes(fixed)
        return StageSearch(worst, ray, price, upper_bounds, tuple(next_pools))

    def _blank(self, features: Array) -> StagePoints:
        shape = len(features), len(self)
        duals = np.zeros((len(features), len(self.part_of_row)))
        return StagePoints(features, duals, np.zeros(shape), np.zeros(shape), np.ones(shape, dtype=bool))


def _part_labels(stage: SecondStage, moving: Mask, is_separable: bool) -> tuple[Indices, Indices]:
    """For the rows and for the variables. `moving` marks each row's columns. All that is certain makes one part."""
    of_rows, of_variables = stage.program.components(sparse.csr_array(moving.astype(float)))
    labels = np.append(of_rows, of_variables)
    is_uncertain = np.isin(labels, of_rows[stage.sample_pattern().any(axis=1)])
    labels = np.unique(np.where(is_uncertain & is_separable, labels, -1), return_inverse=True)[1]
    return labels[: len(of_rows)], labels[len(of_rows) :]


class StageLossOracle(SeparationOracle):
    """For a loss that is a second stage, within a bounded support."""

    def __init__(self, stage: SecondStage, ball: Ball, statistics: SampleStatistics, samples: Array) -> None:
        self._stage = stage
        self._samples = samples
        self._oracle = StageOracle(stage, ball, statistics, samples)

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        found = self._oracle(self._stage.at(np.append(x, 0.0)), price, prove=True)
        points = found.worst.features[:, :-1]
        moved = np.flatnonzero((points != self._samples).any(axis=1))
        return WorstCase(moved, points[moved], found.upper_bounds)
