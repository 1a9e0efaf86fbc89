"""The randomised oracle of a robust linear program: does x meet A @ x <= b in each of many draws of (A, b)?

A violated draw is a cut. If there is none, x is feasible with high probability: see `sample_count`. For interval and
Gaussian noise the verifiers skip most of the drawing, and their answers have the distribution of drawing everything.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from ..common import deadline, work
from ..common.arrays import Array, Indices, Mask
from ..common.errors import InputError
from ..problems.robust_lp import GaussianNoise, IntervalNoise, Sampler, UncertainRows, row_violations

Draw = tuple[Array, Array]
"""All of an agent's rows A and bounds b, at one value of the uncertainty."""

_FIRST_BATCH = 64
_MAX_BATCH_ENTRIES = 1_000_000


def sample_count(verification: int, epsilon: float, delta: float) -> int:
    """How many draws an agent's k-th verification needs: bound (2) of Chamanbaz et al.

    With that many, the chance of ever accepting a point that is violated with probability above epsilon is at most
    delta.
    """
    return math.ceil((2.3 + 1.1 * math.log(verification) - math.log(delta)) / -math.log1p(-epsilon))


class Verifier(ABC):
    kept: ClassVar = {"random": "_random"}

    def __init__(self, constraints: UncertainRows, random: np.random.Generator) -> None:
        self._rows = constraints.rows
        self._bounds = constraints.bounds
        self._random = random

    def skip_ahead(self) -> None:
        """Jump to draws that no earlier run can have made."""
        generator: Any = self._random.bit_generator
        generator.state = generator.jumped().state

    def first_violation(self, x: Array, count: int) -> Draw | None:
        """The first of `count` independent draws that x violates."""
        needed, draw = self._until_violated(x, count)
        work.count_draws(needed)
        return draw

    @abstractmethod
    def _until_violated(self, x: Array, count: int) -> tuple[int, Draw | None]:
        """The number of draws that finding the first violation would take one at a time, and that draw."""

    @abstractmethod
    def violations(self, x: Array, count: int) -> Indices:
        """Which of `count` independent draws x violates."""

    def _per_column(self, noise: IntervalNoise | GaussianNoise) -> Array:
        """The size of the noise in each column of (A, b)."""
        return np.append(np.full(self._rows.shape[1], noise.on_rows), noise.on_bounds)

    def _perturbed(self, noise: Array) -> Draw:
        return self._rows + noise[:, :-1], self._bounds + noise[:, -1]


def make_verifier(constraints: UncertainRows, random: np.random.Generator) -> Verifier:
    match constraints.noise:
        case None:
            return _NominalVerifier(constraints, random)
        case IntervalNoise() as noise:
            return _IntervalVerifier(constraints, random, noise)
        case GaussianNoise() as noise:
            return _GaussianVerifier(constraints, random, noise)
        case sampler:
            return _SamplerVerifier(constraints, random, sampler)


def _batches(count: int, entries_per_draw: int) -> Iterator[tuple[int, int]]:
    """Starts and sizes. They grow, because a point that fails at all usually fails early."""
    max_size = max(_MAX_BATCH_ENTRIES // max(entries_per_draw, 1), 1)
    start = 0
    size = _FIRST_BATCH
    while start < count:
        deadline.check()
        size = min(size, max_size, count - start)
        yield start, size
        start += size
        size *= 8


class _NominalVerifier(Verifier):
    """Without noise, every draw is the same."""

    def _until_violated(self, x: Array, count: int) -> tuple[int, Draw | None]:
        if (row_violations(self._rows, self._bounds, x) > 0).any():
            return 1, (self._rows, self._bounds)
        return 1, None

    def violations(self, x: Array, count: int) -> Indices:
        return np.arange(count if self.first_violation(x, count) else 0)


class _SamplerVerifier(Verifier):
    """Nothing is known about a custom sampler, so everything is drawn."""

    def __init__(self, constraints: UncertainRows, random: np.random.Generator, sampler: Sampler) -> None:
        super().__init__(constraints, random)
        self._sampler = sampler

    def _until_violated(self, x: Array, count: int) -> tuple[int, Draw | None]:
        for start, size in _batches(count, self._rows.size):
            rows, bounds = self._draw(size)
            failed = (row_violations(rows, bounds, x) > 0).any(axis=1)
            if failed.any():
                first = np.flatnonzero(failed)[0]
                return start + first + 1, (rows[first], bounds[first])
        return count, None

    def violations(self, x: Array, count: int) -> Indices:
        sizes = (size for _, size in _batches(count, self._rows.size))
        failed = [(row_violations(*self._draw(size), x) > 0).any(axis=1) for size in sizes]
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


class _IntervalVerifier(Verifier):
    """Draws only the rows at risk, which some draw could violate. The rest are independent, and drawn when needed.

    With U uniform on [0, 1] and effects = widths * (x, -1), a row's violation is nominal + (2 U - 1) @ effects.
    """

    def __init__(self, constraints: UncertainRows, random: np.random.Generator, noise: IntervalNoise) -> None:
        super().__init__(constraints, random)
        self._widths = self._per_column(noise)
        self._noisy_columns = np.flatnonzero(self._widths)

    def _until_violated(self, x: Array, count: int) -> tuple[int, Draw | None]:
        for start, at_risk, uniforms, failed in self._trials(x, count):
            if failed.any():
                first = int(failed.argmax())
                noise = self._random.uniform(-1, 1, (len(self._rows), len(self._widths)))
                noise[np.ix_(at_risk, self._noisy_columns)] = 2 * uniforms[first] - 1
                return start + first + 1, self._perturbed(noise * self._widths)
        return count, None

    def violations(self, x: Array, count: int) -> Indices:
        found = [start + np.flatnonzero(failed) for start, _, _, failed in self._trials(x, count)]
        return np.concatenate([np.empty(0, dtype=int), *found])

    def _trials(self, x: Array, count: int) -> Iterator[tuple[int, Indices, Array, Mask]]:
        """For each batch: its start, the rows at risk, their U, and which draws x violates."""
        effects = (self._widths * np.append(x, -1.0))[self._noisy_columns]
        nominal = row_violations(self._rows, self._bounds, x)
        at_risk = np.flatnonzero(nominal + np.abs(effects).sum() > 0)
        if not len(at_risk):
            return
        limits = (effects.sum() - nominal[at_risk]) / 2
        for start, size in _batches(count, len(at_risk) * len(effects)):
            uniforms = self._random.random((size, len(at_risk), len(effects)))
            shifts = (uniforms.reshape(size * len(at_risk), -1) @ effects).reshape(size, -1)
            yield start, at_risk, uniforms, (shifts > limits).any(axis=1)


class _GaussianVerifier(Verifier):
    """A row's violation is normal, so the wait until it is first positive is geometric, and is drawn directly."""

    def __init__(self, constraints: UncertainRows, random: np.random.Generator, noise: GaussianNoise) -> None:
        super().__init__(constraints, random)
        self._deviations = self._per_column(noise)

    def _until_violated(self, x: Array, count: int) -> tuple[int, Draw | None]:
        from scipy.special import ndtri

        chances, axis = self._chances(x)
        waits = np.where(chances > 1e-300, self._random.geometric(np.maximum(chances, 1e-300)), count + 1)
        if waits.min(initial=count + 1) > count:
            return count, None
        # Along the axis, each row's noise is conditioned on whether the row fails in that draw.
        uniform = self._random.uniform(1e-16, 1, len(chances))
        tails = np.where(waits == waits.min(), uniform * chances, chances + uniform * (1 - chances))
        noise = self._random.standard_normal((len(chances), len(axis)))
        noise += np.outer(-ndtri(np.minimum(tails, 1 - 1e-16)) - noise @ axis, axis)
        return waits.min(), self._perturbed(noise * self._deviations)

    def violations(self, x: Array, count: int) -> Indices:
        chances, _ = self._chances(x)
        return np.flatnonzero(self._random.random(count) >= np.prod(1 - chances))

    def _chances(self, x: Array) -> tuple[Array, Array]:
        """Each row's chance of a violation, and the unit vector along which standard noise causes it."""
        from scipy.special import ndtr

        nominal = row_violations(self._rows, self._bounds, x)
        effects = self._deviations * np.append(x, -1.0)
        deviation = np.linalg.norm(effects)
        if not deviation:
            return (nominal > 0) * 1.0, effects
        return ndtr(nominal / deviation), effects / deviation
