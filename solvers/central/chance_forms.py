"""The forms of the chance constraint P(f(x, xi) > 0) <= alpha other than worst-case CVaR, from Hota et al.

Each holds when its risk is at most zero. With f_i = f(x, sample i), and L(x) the Lipschitz constant of f in xi:

    scenario    max_i f_i + margin
    sample      VaR(f), the least value that no more than alpha of the samples exceed
    lipschitz   CVaR(f) + radius * L(x) / alpha
    exact       max(CVaR(min(f, 0)) + radius * L(x) / alpha,  VaR(f))
"""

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
from ...problems.losses.custom import constant_at
from ...problems.sets import box_minimum
from ...problems.statistics import SampleStatistics
from .dual import RiskModel, loss_expression, piece_expressions, risk_expression, typical_sizes


class ChanceForm(ABC):
    def __init__(self, problem: DroProblem, statistics: SampleStatistics, atoms: Atoms, margin: float) -> None:
        assert problem.tail
        self.problem = problem
        self.alpha = problem.tail
        self.margin = margin
        self.points = atoms.points
        self.masses = atoms.weights / statistics.pooled.count
        self.column_units = problem.ball.units(statistics)
        self.unit = typical_sizes(problem, statistics, atoms.points).loss
        """Of the variables in a model."""

    @abstractmethod
    def model(self, x: Any) -> RiskModel: ...

    @abstractmethod
    def risk(self, x: Array) -> float:
        """The same from plain numbers, to check the solver's answer."""

    def scaled_values(self, x: Any) -> Any:
        """f_i / unit, as an expression in x."""
        return loss_expression(self.problem, x, self.points, 1 / self.unit)

    def values(self, x: Array) -> Array:
        return self.problem.loss.values(x, self.points)

    def value_at_risk(self, values: Array) -> float:
        order = np.argsort(-values)
        position = np.searchsorted(np.cumsum(self.masses[order]), self.alpha * (1 + 1e-12), "right")
        return float(values[order][position])

    def cvar(self, values: Array) -> float:
        threshold = self.value_at_risk(values)
        return threshold + float(self.masses @ np.maximum(values - threshold, 0.0)) / self.alpha

    def radius_term(self, x: Any) -> Any:
        """radius * L(x) / alpha, as an expression in x. It is the most that the ball can add to the CVaR."""
        loss, ball = self.problem.loss, self.problem.ball
        if loss.piecewise:
            pieces = piece_expressions(loss.piecewise, x, 1.0)
            slopes = cp.vstack([scalar_loss.max_slope * direction for scalar_loss, direction, _ in pieces])
            slope_unit = self.unit / (ball.radius or 1.0)
            scaled_slopes = slopes @ np.diag(self.column_units * ball.movable / slope_unit)
            lipschitz = slope_unit * cp.max(convex.row_norms(scaled_slopes, ball.dual_norm))
        else:
            lipschitz = cp.Constant(0.0) + ball.max_euclidean_length(self.column_units) * constant_at(loss.lipschitz, x)
        return ball.radius / self.alpha * lipschitz


class ScenarioForm(ChanceForm):
    def model(self, x: Any) -> RiskModel:
        return RiskModel(self.unit * cp.max(self.scaled_values(x)) + self.margin, [])

    def risk(self, x: Array) -> float:
        return float(self.values(x).max()) + self.margin


class SampleForm(ChanceForm):
    """A big-M model, with a binary variable for each sample that may break the constraint."""

    def model(self, x: Any) -> RiskModel:
        broken = cp.Variable(len(self.points))
        level = cp.Variable()
        highest = self.value_ranges[1] / self.unit
        big_m = np.maximum(highest, 0.0) + 1e-3 * np.abs(highest).max()
        constraints = [
            self.scaled_values(x) <= level + cp.multiply(big_m, broken),
            broken >= 0,
            broken <= 1,
            self.masses @ broken <= self.alpha * (1 + 1e-12),
        ]
        return RiskModel(self.unit * level, constraints, (broken,))

    def risk(self, x: Array) -> float:
        return self.value_at_risk(self.values(x))

    @cached_property
    def value_ranges(self) -> Array:
        """A lower and an upper bound on each f_i over the box of decisions."""
        loss, box = self.problem.loss.piecewise, self.problem.decision
        assert loss
        ranges = np.full((2, len(self.points)), -np.inf)
        for i, point in enumerate(self.points):
            for scalar_loss, slope, offset in loss.pieces_at(point, box.size):
                least_score = offset + box_minimum(slope, box.lower, box.upper)
                greatest_score = offset - box_minimum(-slope, box.lower, box.upper)
                ends = [scalar_loss.value(np.array(score)) for score in (least_score, greatest_score)]
                ranges[:, i] = np.maximum(ranges[:, i], ends)
        return ranges


class LipschitzForm(ChanceForm):
    """Lemma V.8."""

    def model(self, x: Any) -> RiskModel:
        radius_term = self.radius_term(x)
        if not radius_term.is_convex():
            raise InputError("problem.constraint.lipschitz: write it with CVXPY, as a convex function of x.")
        cvar = self.unit * risk_expression(self.scaled_values(x), self.masses, self.alpha)
        return RiskModel(cvar + radius_term, [])

    def risk(self, x: Array) -> float:
        return self.cvar(self.values(x)) + self.radius_term(cp.Constant(x)).value


class ExactForm(SampleForm):
    """Theorem III.1, for one affine constraint: as Lemma V.8, but a sample that breaks it counts as just zero."""

    def model(self, x: Any) -> RiskModel:
        value_at_risk, constraints, (broken,) = super().model(x)
        least, highest = self.value_ranges / self.unit
        if_met = self.scaled_values(x) - cp.multiply(np.maximum(highest, 0.0), broken)
        if_broken = cp.multiply(np.minimum(least, 0.0), 1 - broken)
        cvar = risk_expression(cp.maximum(if_met, if_broken), self.masses, self.alpha)
        risk = cp.maximum(cvar + self.radius_term(x) / self.unit, value_at_risk / self.unit)
        return RiskModel(self.unit * risk, constraints, (broken,))

    def risk(self, x: Array) -> float:
        radius_term = self.radius_term(cp.Constant(x)).value
        return max(self.cvar(np.minimum(self.values(x), 0.0)) + radius_term, super().risk(x))


FORMS: dict[str, type[ChanceForm]] = {
    "scenario": ScenarioForm,
    "sample": SampleForm,
    "lipschitz": LipschitzForm,
    "exact": ExactForm,
}


def unsupported_reason(form: str, problem: DroProblem, statistics: SampleStatistics) -> str | None:
    piecewise, ball = problem.loss.piecewise, problem.ball
    key = f"problem.approximation: {form}"
    if form in ("lipschitz", "exact") and ball.order != 1:
        return f"{key} is for ambiguity.order 1."
    is_lipschitz = piecewise.max_slope < np.inf if piecewise else problem.loss.lipschitz is not None
    if form == "lipschitz" and not is_lipschitz:
        return f"{key} needs a constraint of bounded slope, and for your own, its 'lipschitz' constant."
    if form in ("sample", "exact") and not (piecewise and problem.decision.has_finite_box):
        return f"{key} is a mixed-integer program. It needs a built-in constraint, and finite problem.decision bounds."
    if form == "exact":
        assert piecewise
        pieces = piecewise.pieces(np.zeros(problem.decision.size), 1.0)
        if len(pieces) != 1 or not pieces[0].scalar_loss.is_affine:
            return f"{key} needs a constraint with a single affine piece."
        if any(len(support.half_spaces()[1]) for support in ball.supports(statistics)):
            return f"{key} holds only where samples can move anywhere. Set ambiguity.support to none."
    return None
