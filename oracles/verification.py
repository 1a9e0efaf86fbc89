"""Monte Carlo verification: does a point meet an agent's uncertain rows in each of many draws?"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from ..common import deadline, work
from ..common.arrays import Array, Indices
from ..common.errors import InputError
from ..problems.robust_lp import GaussianNoise, IntervalNoise, Sampler, UncertainRows, row_violations

Draw = tuple[Array, Array]
"""All of an agent's rows and bounds, at one value of the uncertainty."""

_FIRST_BATCH, _MOST_NUMBERS = 64, 1_000_000


def sample_count(verification: int, epsilon: float, delta: float) -> int:
    """How many draws an agent's k-th verification needs: bound (2) of Chamanbaz et al."""
    return math.ceil((2.3 + 1.1 * math.log(verification) - math.log(delta)) / -math.log1p(-epsilon))


class Verifier(ABC):
    kept: ClassVar = {"random": "_random"}

    def __init__(self, constraints: UncertainRows, random: np.random.Generator) -> None:
        self._rows, self._bounds, self._random = constraints.rows, constraints.bounds, random

    def skip_ahead(self) -> None:
        """To draws that no earlier run can have made."""
        generator: Any = self._random.bit_generator
        generator.state = generator.jumped().state

    def first_violation(self, x: Array, count: int) -> Draw | None:
        """The first of `count` independent draws that x violates."""
        needed, draw = self._until_violated(x, count)
        work.count_draws(needed)
        return draw

    @abstractmethod
    def _until_violated(self, x: Array, count: int) -> tuple[int, Draw | None]:
        """That draw, after the number of draws that finding it would take one at a time."""

    @abstractmethod
    def violations(self, x: Array, count: int) -> Indices:
        """Which of `count` independent draws x violates."""


def make_verifier(constraints: UncertainRows, random: np.random.Generator) -> Verifier:
    match constraints.noise:
        case None:
            return _Certain(constraints, random)
        case IntervalNoise() as noise:
            return _Interval(constraints, random, noise)
        case GaussianNoise() as noise:
            return _Gaussian(constraints, random, noise)
        case sampler:
            return _Sampled(constraints, random, sampler)


def _batches(count: int, numbers_per_draw: int) -> Iterator[tuple[int, int]]:
    """Starts and sizes. They grow, because a point that fails at all usually fails early."""
    start, size, largest = 0, _FIRST_BATCH, max(_MOST_NUMBERS // max(numbers_per_draw, 1), 1)
    while start < count:
        deadline.check()
        size = min(size, largest, count - start)
        yield start, size
        start, size = start + size, 8 * size


class _Certain(Verifier):
    def _until_violated(self, x: Array, count: int) -> tuple[int, Draw | None]:
        return 1, (self._rows, self._bounds) if (row_violations(self._rows, self._bounds, x) > 0).any() else None

    def violations(self, x: Array, count: int) -> Indices:
        return np.arange(count if self.first_violation(x, count) else 0)


class _Sampled(Verifier):
    """Knows nothing about the uncertainty, so it draws everything."""

    def __init__(self, constraints: UncertainRows, random: np.random.Generator, sampler: Sampler) -> None:
        super().__init__(constraints, random)
        self._sampler = sampler

    def _until_violated(self, x: Array, count: int) -> tuple[int, Draw | None]:
        for start, size in _batches(count, self._rows.size):
            rows, bounds = self._draw(size)
            for first in np.flatnonzero((row_violations(rows, bounds, x) > 0).any(axis=1))[:1]:
                return start + first + 1, (rows[first], bounds[first])
        return count, None

    def violations(self, x: Array, count: int) -> Indices:
        failed = [
            (row_violations(*self._draw(size), x) > 0).any(axis=1) for _, size in _batches(count, self._rows.size)
        ]
        return np.flatnonzero(np.concatenate(failed))

    def _draw(self, count: int) -> Draw:
        drawn = self._sampler(self._random, count, self._rows.copy(), self._bounds.copy())
        shapes = (count, *self._rows.shape), (count, *self._bounds.shape)
        try:
            rows, bounds = (
                np.broadcast_to(np.asarray(part, float), shape) for part, shape in zip(drawn, shapes, strict=True)
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"problem.uncertainty: the sampler must return A and b of shapes {shapes}.") from error
        if not (np.isfinite(rows).all() and np.isfinite(bounds).all()):
            raise InputError("problem.uncertainty: the sampler returned a value that is not a finite number.")
        return rows, bounds


class _Interval(Verifier):
    """Draws only the rows that some draw could violate. The rest are independent, and drawn when needed."""

    def __init__(self, constraints: UncertainRows, random: np.random.Generator, noise: IntervalNoise) -> None:
        super().__init__(constraints, random)
        self._widths = np.append(np.full(self._rows.shape[1], noise.on_rows), noise.on_bounds)
        self._noisy = np.flatnonzero(self._widths)

    def _until_violated(self, x: Array, count: int) -> tuple[int, Draw | None]:
        for start, exposed, shifts, failed in self._trials(x, count):
            if failed.any():
                whole = self._random.uniform(-1, 1, (len(self._rows), len(self._widths)))
                whole[np.ix_(exposed, self._noisy)] = 2 * shifts[failed.argmax()] - 1
                whole *= self._widths
                return start + int(failed.argmax()) + 1, (self._rows + whole[:, :-1], self._bounds + whole[:, -1])
        return count, None

    def violations(self, x: Array, count: int) -> Indices:
        found = [start + np.flatnonzero(failed) for start, _, _, failed in self._trials(x, count)]
        return np.concatenate([np.empty(0, dtype=int), *found])

    def _trials(self, x: Array, count: int) -> Iterator[tuple[int, Indices, Array, Array]]:
        """Batches: the start, the exposed rows, their shifts on [0, 1], and which draws failed."""
        effects = (self._widths * np.append(x, -1.0))[self._noisy]
        nominal = row_violations(self._rows, self._bounds, x)
        exposed = np.flatnonzero(nominal + np.abs(effects).sum() > 0)
        limits = (effects.sum() - nominal[exposed]) / 2
        for start, size in _batches(count if len(exposed) else 0, len(exposed) * len(effects)):
            shifts = self._random.random((size, len(exposed), len(effects)))
            moves = (shifts.reshape(size * len(exposed), -1) @ effects).reshape(size, -1)
            yield start, exposed, shifts, (moves > limits).any(axis=1)


class _Gaussian(Verifier):
    """A row's excess is normal, so the wait for its first violation is geometric and can be drawn outright."""

    def __init__(self, constraints: UncertainRows, random: np.random.Generator, noise: GaussianNoise) -> None:
        super().__init__(constraints, random)
        self._deviations = np.append(np.full(self._rows.shape[1], noise.on_rows), noise.on_bounds)

    def _until_violated(self, x: Array, count: int) -> tuple[int, Draw | None]:
        from scipy.special import ndtri

        chances, axis = self._chances(x)
        waits = np.where(chances > 1e-300, self._random.geometric(np.maximum(chances, 1e-300)), count + 1)
        if waits.min(initial=count + 1) > count:
            return count, None
        # Along the axis that moves its excess, each row's noise is conditioned on whether it failed then.
        uniform = self._random.uniform(1e-16, 1, len(chances))
        tails = np.where(waits == waits.min(), uniform * chances, chances + uniform * (1 - chances))
        whole = self._random.standard_normal((len(chances), len(axis)))
        whole += np.outer(-ndtri(np.minimum(tails, 1 - 1e-16)) - whole @ axis, axis)
        whole *= self._deviations
        return waits.min(), (self._rows + whole[:, :-1], self._bounds + whole[:, -1])

    def violations(self, x: Array, count: int) -> Indices:
        return np.flatnonzero(self._random.random(count) >= np.prod(1 - self._chances(x)[0]))

    def _chances(self, x: Array) -> tuple[Array, Array]:
        """Each row's chance of a violation, and the unit vector along which standard noise causes it."""
        from scipy.special import ndtr

        effects = self._deviations * np.append(x, -1.0)
        nominal, spread = row_violations(self._rows, self._bounds, x), np.linalg.norm(effects)
        return (ndtr(nominal / spread), effects / spread) if spread else ((nominal > 0) * 1.0, effects)
