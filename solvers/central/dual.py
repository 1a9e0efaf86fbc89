"""The worst case over a ball as a finite convex program: (19) of Wang et al., and Proposition V.1 of Hota et al."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ...arrays import Array, Indices
from ...oracles.choice import strata_of
from ...oracles.own import convex
from ...problems.ambiguity import DroProblem, flip_labels
from ...problems.census import SampleStatistics
from ...problems.clusters import Atoms
from ...problems.projection import limit_to_widths
from . import conjugates


class Model(NamedTuple):
    risk: Any
    """Its least value under the constraints is the quantity modelled."""
    constraints: list[Any]
    whole: tuple[Any, ...] = ()
    """Its integer variables."""


def mean_of(levels: Any, masses: Array, tail: float | None, scales: Array | float = 1.0) -> Any:
    """The mean, or that of the upper tail once its threshold is minimised over. The levels may come scaled.

    They must be of about size one before that. A solver overlooks a variable whose size should be huge.
    """
    masses = masses / scales
    if not tail:
        return masses @ levels
    threshold = cp.Variable()
    return threshold + masses @ cp.pos(levels - threshold * scales) / tail


def typical_sizes(problem: DroProblem, census: SampleStatistics, points: Array) -> tuple[Array, Array, float]:
    """A first guess, steps from it, and the loss's size there. Solvers' tolerances are partly absolute."""
    loss, domain = problem.loss, problem.decision
    x, basis = loss.initial_guess(census.pooled, problem.ball.displacement(census), domain)
    step = limit_to_widths(domain, basis).sum(axis=1) / (2 * domain.size)
    size = max(np.abs(loss.values(at, points)).mean() for at in (x, domain.clip(x + step), domain.clip(x - step)))
    return x, basis, float(size) or 1.0


def values_at(problem: DroProblem, x: Any, points: Array, scales: Array | float = 1.0) -> Any:
    """The loss at each point, times its scale, as a convex expression in x."""
    scales = np.broadcast_to(scales, len(points))
    strata = [rows for rows in strata_of(problem.loss, points) if len(rows)]
    parts = [conjugates.pieces(problem.loss, x, points[rows], scales[rows]) for rows in strata]
    highest = cp.hstack([cp.maximum(*pieces) if len(pieces) > 1 else pieces[0] for pieces in parts])
    return highest[np.argsort(np.concatenate(strata))]


class Dual:
    """Each sample's level lies above each piece, plus what moving gains once the support's walls are priced."""

    def __init__(self, problem: DroProblem, census: SampleStatistics, atoms: Atoms, x: Any) -> None:
        ball, count = problem.ball, len(atoms.points)
        self._problem, self._census, self._points = problem, census, atoms.points
        self._masses, self.levels = atoms.weights / census.pooled.count, cp.Variable(count)
        self._unit = typical_sizes(problem, census, atoms.points)[2]
        self._rent = cp.Variable(count if ball.split else (), nonneg=True)
        """The price of transport times the budget, which keeps its size however small the radius is."""
        self.slopes: list[tuple[Indices, Any]] = []
        """For each piece and some samples, how their levels rise with the samples themselves."""
        if ball.radius == 0:
            levels = values_at(problem, x, atoms.points, 1 / self._unit)
            self.model = Model(self._unit * mean_of(levels, self._masses, problem.tail), [])
            return
        rent = self._masses @ self._rent if ball.split else self._rent
        risk = rent / (problem.tail or 1.0) + mean_of(self.levels, self._masses, problem.tail)
        self.model = Model(self._unit * risk, list(self._constraints(x)))

    @property
    def price(self) -> float:
        ball = self._problem.ball
        return max(float(np.asarray(self._rent.value)), 0.0) * self._unit / ball.budget if ball.has_budget else 0.0

    def at_price(self, price: float) -> Any:
        """The constraint that fixes it."""
        return self._rent == price * self._problem.ball.budget / self._unit

    def _constraints(self, x: Any) -> Iterator[Any]:
        ball = self._problem.ball
        yield from self._moving_from(self._points, 0.0, x)
        if ball.flip_cost:
            yield from self._moving_from(flip_labels(self._points), ball.flip_cost / ball.budget * self._rent, x)

    def _moving_from(self, starts: Array, fee: Any, x: Any) -> Iterator[Any]:
        """`fee` is what each sample pays to start there."""
        loss, ball, census = self._problem.loss, self._problem.ball, self._census
        for support, rows in zip(ball.supports(census), strata_of(loss, starts), strict=True):
            if not len(rows):
                continue
            points, spread = starts[rows], census.pooled.deviation + ball.displacement(census)
            free = (support.lower < support.upper) & (spread > 0) & ball.movable
            walls, bounds = support.half_spaces()
            walls, bounds = (part[walls[:, free].any(axis=1)] for part in (walls, bounds))
            rooms = np.maximum(bounds - points @ walls.T, 0.0)
            widths = np.abs(walls) @ spread
            for values, slopes, constraints in conjugates.tangents(loss, self._problem.decision, x, points):
                yield from constraints
                values, slopes = values / self._unit - fee, slopes / self._unit
                if len(walls):
                    tolls = cp.Variable((len(rows), len(walls)), nonneg=True)
                    values = values + cp.sum(cp.multiply(tolls, rooms / widths), axis=1)
                    slopes = cp.broadcast_to(slopes, points.shape) - tolls @ (walls / widths[:, None])
                self.slopes.append((rows, self._unit * slopes))
                gains = convex.row_norms(slopes @ np.diag(ball.radius * ball.units(census) * free), ball.dual_norm)
                yield from self._above(rows, values, gains)

    def _above(self, rows: Indices, values: Any, gains: Any) -> list[Any]:
        """`gains` is what each sample gains by moving one radius."""
        ball, levels = self._problem.ball, self.levels[rows]
        if ball.order == 1 or ball.split:
            return [values <= levels, gains <= (self._rent[rows] if ball.split else self._rent)]
        if ball.order == np.inf:
            return [values + gains <= levels]
        steep, extra = cp.Variable(gains.shape), cp.Variable(gains.shape)  # extra >= steep^2 / (4 rent)
        cone = cp.SOC(extra + self._rent, cp.vstack([steep, extra - self._rent]), axis=0)
        return [gains <= steep, cone, values + extra <= levels]
