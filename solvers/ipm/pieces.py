"""The kinds of branch that a sample's level must exceed, from the census alone, so that all agents find the same.

A branch is a link of a score (y, 1) @ matrix @ (point, 1), less the price times a fee if it flips the label. Its point
is the sample itself, or one that the sample moves to. Scores whose slopes in y differ only by a factor form a family,
which shares its rows.
"""

from dataclasses import dataclass

import numpy as np

from ...common import deadline
from ...common.arrays import Array, Indices
from ...problems.ambiguity import DroProblem
from ...problems.losses.linear_models import Logistic, Regression
from ...problems.losses.loss import PiecewiseLoss
from ...problems.losses.scalar import Linear, ScalarLoss, Softplus, Symmetrised
from ...problems.sip import AffineScaling
from ...problems.statistics import SampleStatistics
from .norms import NORMS

_FAR, _FAR_DEVIATIONS = 1e9, 1e6
"""An endless support is cut off at so many radii, or deviations. Any moves within it give a valid lower bound."""
_SHARPEST = 0.9
"""How near a peak may come to being flat, before its anchor stops following it."""
_SLIVER = 1e-13


def _needs_no_moves(problem: DroProblem) -> bool:
    """For the logistic loss at order 1 with no support, a move gains only if  price < dual norm of the weights.

    It then gains without end, from any sample. So the samples can all stay, and one stand-in's move bounds the price.
    """
    ball = problem.ball
    if not isinstance(problem.loss, Logistic) or problem.tail or ball.flip_cost or not isinstance(ball.support, tuple):
        return False
    bounded = any(np.isfinite([support.lower[:-1], support.upper[:-1]]).any() for support in ball.support)
    return ball.has_budget and ball.order == 1 and not bounded


@dataclass(frozen=True)
class Family:
    rows: Array
    """(point, 1) @ rows is the slope of a score in the natural coordinates."""
    pulls: Array
    """The change of that slope with each coordinate of a move."""


class Kinds:
    """The natural coordinates are d, with y = frame.start + frame.basis @ d."""

    def __init__(
        self, problem: DroProblem, census: SampleStatistics, frame: AffineScaling, stand_in: bool = True
    ) -> None:
        """Without `stand_in`, only real samples move."""
        deadline.check()
        loss, self.ball, self.frame = problem.loss, problem.ball, frame
        assert isinstance(loss, PiecewiseLoss)
        self.loss, size = loss, len(frame.start)
        self.features, plain = loss.features, loss.in_features(census.pooled.mean[None])[0]
        """The matrices apply to (features, 1), where a linear model has those."""
        strata = [plain.bilinear_forms(problem.decision.size, label) for label in loss.labels or [0.0]]
        link = strata[0][0][0]
        self.curved = not isinstance(link, Linear)
        self.link: ScalarLoss = link if self.curved else Linear()
        """That of the moves."""
        self.staying_link = Symmetrised(link) if self.curved and isinstance(loss, Regression) else self.link
        self.bent = 1 + bool(self.ball.flip_cost)
        """So many of a sample's own branches, the first, have the staying link. The others are linear."""
        kept = [[_in_y(own, matrix, size) for own, matrix in stratum] for stratum in strata]
        # A classifier's loss lies in its first ridge, and the other label's serves a sample that is flipped.
        flips = [own[: self.bent - 1] for own in kept[::-1]]
        ridges = [[own[0], *other, *own[1:]] for own, other in zip(kept, flips, strict=True)]
        staying = [self._staying(own, problem) for own in ridges]
        self.matrices = np.array([matrix for table in (ridges, staying) for own in table for matrix in own])
        self.ridges: Indices = np.arange(len(ridges) * len(ridges[0])).reshape(len(strata), -1)
        self.stays: Indices = self.ridges.size + np.arange(len(strata) * len(staying[0])).reshape(len(strata), -1)
        """For each stratum, its kinds."""
        self.fees = np.zeros(len(self.matrices))
        if self.ball.flip_cost:
            self.fees[self.ridges[:, 1]] = self.fees[self.stays[:, 1]] = self.ball.flip_cost
        self.starts = np.append(frame.start, 1.0) @ self.matrices
        """At d = 0, a score is starts[kind] @ (point, 1)."""
        self.price_unit = float(frame.basis[-1, -1]) * self.ball.has_budget
        self._lay_out_moves(census)
        self._sort_into_families()
        self.all_stay = stand_in and _needs_no_moves(problem) and bool(self.movable[self.ridges].all())
        """Whether the only move is a stand-in's."""

    def _staying(self, ridges: list[Array], problem: DroProblem) -> list[Array]:
        staying, unit = ridges[: self.bent] if self.curved else list(ridges), np.zeros_like(ridges[0])
        if isinstance(self.staying_link, Symmetrised) and (slope := self.link.max_slope) < np.inf:
            # Huber's asymptotes add nothing to the loss, but they warn Newton's method of a sharp bend.
            unit[-1, -1] = -(slope**2) / 2
            staying += [slope * ridge + unit for ridge in ridges]
        if problem.tail:
            staying.append(np.zeros_like(unit))
            staying[-1][problem.decision.size, -1] = 1.0
        return staying

    def _lay_out_moves(self, census: SampleStatistics) -> None:
        ball, pooled, units = self.ball, census.pooled, self.ball.units(census)
        far = np.maximum(_FAR * ball.radius * units, _FAR_DEVIATIONS * pooled.deviation)
        far = far if ball.has_budget else 2 * ball.radius * units
        supports = ball.supports(census)
        self._lower = np.array([np.maximum(own.lower, pooled.lower - far) for own in supports])
        self._upper = np.array([np.minimum(own.upper, pooled.upper + far) for own in supports])
        self.endless = not all(own.has_finite_box for own in supports)
        self.columns = np.flatnonzero((self._lower < self._upper).any(axis=0) & (ball.radius > 0) & ball.movable)
        """Those that can move."""
        if self.loss.labels:
            self.columns = self.columns[self.columns < len(units) - 1]
        self.units, self.norm = units[self.columns], NORMS[ball.norm](len(self.columns))
        self.widths = (self._upper - self._lower)[:, self.columns].max(axis=0) / self.units
        self.longest = (
            2 * float(np.linalg.norm(np.append(self.widths, 0), ball.norm)) if ball.has_budget else ball.radius
        )
        self.directions = self.norm.spread((self._in_points(self.starts)[:, self.columns] * self.units).T)
        """For each kind, the slope of its score in a move's coordinates, at d = 0."""
        self.movable = np.count_nonzero(self._in_points(self.matrices)[:, :, self.columns], axis=(1, 2)) > 0
        self.coordinates = int(self.movable[self.ridges[0]].sum()) * self.norm.size
        """Of all of one sample's moves."""

    def _sort_into_families(self) -> None:
        slopes = self.matrices[:, :-1].reshape(len(self.matrices), -1)
        self.factors = slopes[np.arange(len(slopes)), np.abs(slopes).argmax(axis=1)]
        shapes: dict[bytes, int] = {}
        self.family_of, self.families = np.zeros(len(slopes), dtype=int), list[Family]()
        for kind in np.flatnonzero(self.factors).tolist() or [0]:
            shape = self.matrices[kind, :-1] / (self.factors[kind] or 1.0) + 0.0
            self.family_of[kind] = shapes.setdefault(shape.tobytes(), len(shapes))
            if len(shapes) > len(self.families):
                rows = shape.T @ self.frame.basis
                self.families.append(
                    Family(rows, self.norm.spread(self._in_points(rows.T).T[self.columns] * self.units[:, None]))
                )

    def _in_points(self, slopes: Array) -> Array:
        return self.features.pull_back(slopes) if self.features else slopes

    def features_of(self, points: Array) -> Array:
        return self.features(points) if self.features else points

    def changes(self, steps: Array) -> Array:
        """In the features, for steps in distance units."""
        full = np.zeros((len(steps), self.matrices.shape[2] - 1))
        full[:, self.columns] = steps * self.units
        return self.features.map_steps(full) if self.features else full

    def point(self, d: Array) -> Array:
        return self.frame.start + self.frame.basis @ d

    def price(self, d: Array) -> float:
        return self.frame.start[-1] * self.ball.has_budget + self.price_unit * d[-1]

    def has_several_peaks(self, d: Array) -> bool:
        """Whether a sample's best move may jump, for the logistic loss at order 2.

        A rise r in the score is worth  link(score + r) - price * (r / reach)^2,  where reach is the dual norm of the
        weights. The link's curvature is at most 1/4, so that is concave while  reach^2 / (8 price) < 1.
        """
        if not (isinstance(self.link, Softplus) and self.ball.has_budget and self.ball.order == 2):
            return False
        form = self._in_points(np.append(self.point(d), 1.0) @ self.matrices[0])
        reach = np.linalg.norm(np.append(form[self.columns] * self.units, 0.0), self.ball.dual_norm)
        return bool(reach**2 > 8 * _SHARPEST * self.price(d))

    def tolls(self, lengths: Array) -> Array:
        """What moves take from the transport budget, if there is one."""
        return lengths**2 if self.ball.order == 2 else lengths

    def stratum_of(self, samples: Array) -> Indices:
        return (samples[:, -1] > 0) * (len(self.ridges) - 1)

    def room(self, samples: Array) -> tuple[Array, Array]:
        """Above and below, for each coordinate of each sample's move. A sliver gives every move an interior."""
        strata, sliver = self.stratum_of(samples), _SLIVER * np.minimum(self.widths, self.ball.radius)
        rooms = (self._upper[strata] - samples, samples - self._lower[strata])
        return self.norm.room(*(np.maximum(own[:, self.columns] / self.units, sliver).T for own in rooms))

    def steps(self, samples: Array, coordinates: Array) -> Array:
        """The moves in distance units, cut short where they leave the support, or at order infinity the radius."""
        strata, steps = self.stratum_of(samples), self.norm.gathered(coordinates).T
        ends = (end[strata][:, self.columns] - samples[:, self.columns] for end in (self._lower, self._upper))
        steps = np.clip(steps, *(end / self.units for end in ends))
        if self.ball.has_budget or not len(steps):
            return steps
        return steps / np.maximum(np.linalg.norm(steps, self.ball.norm, axis=1, keepdims=True) / self.ball.radius, 1.0)


def _in_y(link: ScalarLoss, matrix: Array, size: int) -> Array:
    """With rows for the threshold and the price, and a linear link's slope taken in."""
    padded = np.insert(matrix, [-1] * (size + 1 - len(matrix)), 0.0, axis=0)
    return padded * link.max_slope if isinstance(link, Linear) else padded
