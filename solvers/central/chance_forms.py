"""The forms of a chance constraint other than CVaR, from Hota et al. Each holds when its risk is at most zero."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ...common.arrays import Array
from ...common.errors import InputError
from ...oracles.custom import convex
from ...problems.ambiguity import DroProblem
from ...problems.clusters import Atoms
from ...problems.losses.custom import CustomLoss, constant_at
from ...problems.losses.loss import PiecewiseLoss
from ...problems.losses.scalar import Linear
from ...problems.sets import box_minimum
from ...problems.statistics import SampleStatistics
from . import dual
from .dual import Model, mean_of, typical_sizes, values_at


class Form(ABC):
    def __init__(self, problem: DroProblem, census: SampleStatistics, atoms: Atoms, margin: float) -> None:
        assert problem.tail
        self.problem, self.alpha, self.margin, self.units = problem, problem.tail, margin, problem.ball.units(census)
        self.points, self.masses = atoms.points, atoms.weights / census.pooled.count
        self.size = typical_sizes(problem, census, atoms.points)[2]
        """The unit of the variables in a model."""

    @abstractmethod
    def model(self, x: Any) -> Model: ...

    @abstractmethod
    def risk(self, x: Array) -> float:
        """The same from plain numbers, to check the solver's answer."""

    def levels(self, x: Any) -> Any:
        return values_at(self.problem, x, self.points, 1 / self.size)

    def values(self, x: Array) -> Array:
        return self.problem.loss.values(x, self.points)

    def quantile(self, values: Array) -> float:
        """The least value that no more than alpha of the mass exceeds."""
        order = np.argsort(-values)
        return float(values[order][np.searchsorted(np.cumsum(self.masses[order]), self.alpha * (1 + 1e-12), "right")])

    def cvar(self, values: Array) -> float:
        threshold = self.quantile(values)
        return threshold + float(self.masses @ np.maximum(values - threshold, 0.0)) / self.alpha

    def steepness(self, x: Any) -> Any:
        """The constraint's Lipschitz constant in the sample, as an expression in x."""
        loss, ball = self.problem.loss, self.problem.ball
        if isinstance(loss, CustomLoss):
            return cp.Constant(0.0) + ball.max_euclidean_length(self.units) * constant_at(loss.lipschitz, x)
        assert isinstance(loss, PiecewiseLoss)
        slopes = cp.vstack([link.max_slope * direction for link, direction, _ in dual.ridges(loss, x, 1.0)])
        unit = self.size / (ball.radius or 1.0)
        return unit * cp.max(convex.row_norms(slopes @ np.diag(self.units * ball.movable / unit), ball.dual_norm))

    def surcharge(self, x: Any) -> Any:
        """The most that the radius can add to the CVaR."""
        return self.problem.ball.radius / self.alpha * self.steepness(x)

    @cached_property
    def extremes(self) -> tuple[Array, Array]:
        """Bounds on each sample's constraint over the box of decisions, which a mixed-integer program needs."""
        loss, box = self.problem.loss, self.problem.decision
        assert isinstance(loss, PiecewiseLoss)
        scores = [loss.pieces_at(point, box.size) for point in self.points]
        ends = [
            [
                [link.value(np.array(b + s * box_minimum(s * a, box.lower, box.upper))) for link, a, b in own]
                for own in scores
            ]
            for s in (1, -1)
        ]
        return np.max(ends[0], axis=1), np.max(ends[1], axis=1)


class Scenario(Form):
    """Every sample meets the constraint, by a margin."""

    def model(self, x: Any) -> Model:
        return Model(self.size * cp.max(self.levels(x)) + self.margin, [])

    def risk(self, x: Array) -> float:
        return float(self.values(x).max()) + self.margin


class Sample(Form):
    """At most alpha of the samples break the constraint."""

    def model(self, x: Any) -> Model:
        broken, level, highest = cp.Variable(len(self.points)), cp.Variable(), self.extremes[1] / self.size
        excused = cp.multiply(np.maximum(highest, 0.0) + 1e-3 * np.abs(highest).max(), broken)
        few = [broken >= 0, broken <= 1, self.masses @ broken <= self.alpha * (1 + 1e-12)]
        return Model(self.size * level, [self.levels(x) <= level + excused, *few], (broken,))

    def risk(self, x: Array) -> float:
        return self.quantile(self.values(x))


class Lipschitz(Form):
    """Lemma V.8: the CVaR of the samples, plus the most that the radius can add to it."""

    def model(self, x: Any) -> Model:
        extra = self.surcharge(x)
        if not extra.is_convex():
            raise InputError("problem.constraint.lipschitz: write it with CVXPY, as a convex function of x.")
        return Model(self.size * mean_of(self.levels(x), self.masses, self.alpha) + extra, [])

    def risk(self, x: Array) -> float:
        return self.cvar(self.values(x)) + self.surcharge(cp.Constant(x)).value


class Exact(Sample):
    """Theorem III.1 for one affine constraint: the same as Lemma V.8, but a broken sample counts as just zero."""

    def model(self, x: Any) -> Model:
        level, constraints, (broken,) = super().model(x)
        values, (least, highest) = self.levels(x), np.array(self.extremes) / self.size
        capped = cp.maximum(
            values - cp.multiply(np.maximum(highest, 0.0), broken), cp.multiply(np.minimum(least, 0.0), 1 - broken)
        )
        risk = mean_of(capped, self.masses, self.alpha) + self.surcharge(x) / self.size
        return Model(self.size * cp.maximum(risk, level / self.size), constraints, (broken,))

    def risk(self, x: Array) -> float:
        extra = self.surcharge(cp.Constant(x)).value
        return max(self.cvar(np.minimum(self.values(x), 0.0)) + extra, super().risk(x))


FORMS: dict[str, type[Form]] = {"scenario": Scenario, "sample": Sample, "lipschitz": Lipschitz, "exact": Exact}


def unsupported_reason(form: str, problem: DroProblem, census: SampleStatistics) -> str | None:
    """Why this form does not suit the problem."""
    loss, ball, key = problem.loss, problem.ball, f"problem.approximation: {form}"
    if form in ("lipschitz", "exact") and ball.order != 1:
        return f"{key} is for ambiguity.order 1."
    if form == "lipschitz" and (loss.lipschitz is None if isinstance(loss, CustomLoss) else loss.max_slope == np.inf):  # pyright: ignore[reportAttributeAccessIssue]
        return f"{key} needs a constraint of bounded slope, and for your own, its 'lipschitz' constant."
    if form in ("sample", "exact") and not (isinstance(loss, PiecewiseLoss) and problem.decision.has_finite_box):
        return f"{key} is a mixed-integer program. It needs a built-in constraint, and finite problem.decision bounds."
    if form == "exact":
        assert isinstance(loss, PiecewiseLoss)
        if [type(ridge.scalar_loss) for ridge in loss.pieces(np.zeros(problem.decision.size), 1.0)] != [Linear]:
            return f"{key} needs a constraint with a single affine piece."
        if any(len(support.half_spaces()[1]) for support in ball.supports(census)):
            return f"{key} holds only where samples can move anywhere. Set ambiguity.support to none."
    return None
