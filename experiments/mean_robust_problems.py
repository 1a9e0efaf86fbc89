"""The six problems of Wang et al., Section 6, each with a way to draw its samples."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from sklearn.datasets import make_spd_matrix

from ..common.arrays import Array
from ..problems.ambiguity import Ball, DroProblem
from ..problems.losses.custom import CustomLoss
from ..problems.losses.max_affine import MaxAffine, Newsvendor
from ..problems.risk_constraint import RiskConstraint
from ..problems.sets import Polytope
from ..solvers.central.direct import DirectMethod
from ..solvers.central.direct_methods import CuttingPlane, Reformulation


@dataclass(frozen=True)
class Case:
    problem: DroProblem
    draw: Callable[[Generator], Array]
    method: type[DirectMethod]
    radii: tuple[float, ...]
    clusters: tuple[int, ...]
    """The number of samples is always tried too."""
    elbow: int
    """The number of clusters at the paper's elbow."""
    figures: tuple[int, int, int]
    """The numbers of the paper's figures: of the elbow, of the values, and of the effect of clustering."""
    risk_constraint: RiskConstraint | None = None
    domain: Polytope | None = None
    """Where the loss is defined, if the paper also solves with that in place of the support."""
    seconds: float = 120
    """The time limit of one solve."""

    def at(self, radius: float, supported: bool = True) -> DroProblem:
        """The problem at this radius, with its support or with only the loss's domain."""
        ball = self.problem.ball if supported else replace(self.problem.ball, support=(self.domain,))
        return replace(self.problem, ball=replace(ball, radius=radius))

    @property
    def concave(self) -> bool:
        """Then clustering can only raise the worst case. The others are convex in the sample, and it lowers theirs."""
        return self.problem.loss.function is not None


def _box(size: int, lower: float, upper: float) -> Polytope:
    return Polytope.box(np.full(size, lower), np.full(size, upper))


def capital_budgeting() -> Case:
    """Choose projects within a budget. The loss is -sum_j x_j sum_t flows[j, t] / (1 + rates_j)^t."""
    random = np.random.default_rng(0)
    projects = np.arange(1, 21)
    years = np.arange(6)
    flows = random.uniform(0.1, 0.5 + 0.004 * years, (20, 6))
    weights = random.uniform(1, 3 - 0.05 * projects)

    def loss(x: Any, rates: Any) -> Any:
        return -flows[:, 0] @ x - sum(
            cp.power(1 + rates, -year) @ cp.multiply(flows[:, year], x) for year in range(1, 6)
        )

    def draw(random: Generator) -> Array:
        return np.vstack([random.uniform(*ends, (60, 20)) * projects for ends in ((0.005, 0.02), (0.01, 0.025))])

    decision = _box(20, 0, 1).with_rows(weights[None], -np.inf, 12.0)
    function = CustomLoss(loss, decision, 20, smoothness=lambda x: np.max(flows @ (years * (years + 1)) * x))
    problem = DroProblem(function, decision, Ball(1, 2, support=(_box(20, 0, 1),)), integer=tuple(range(20)))
    radii = 1e-4, 1e-3, 1e-2, 0.05, 0.2
    return Case(problem, draw, CuttingPlane, radii, (1, 2, 5, 20), 2, (4, 5, 6), domain=_box(20, 0, np.inf))


def quadratic_concave() -> Case:
    """The loss is -sum_i x_i u @ A_i @ u / 2, for x on the simplex and positive definite A_i."""
    index = np.arange(1, 11)
    matrices = np.array([make_spd_matrix(10, random_state=i) for i in range(10)])
    roots = np.hstack(list(np.linalg.cholesky(matrices)))

    def loss(x: Any, points: Any) -> Any:
        lengths = cp.norm(cp.reshape(points @ roots, (-1, 10), order="C"), axis=1)
        return -cp.reshape(cp.square(lengths), (-1, 10), order="C") @ x / 2

    def draw(random: Generator) -> Array:
        means = np.repeat([1, 5, 15, 25, 40], 18)[:, None] * 0.03 * index
        return random.normal(means, np.hypot(0.02, 0.025 * index))

    decision = _box(10, 0, 1).with_rows(np.ones((1, 10)), 1.0, 1.0)
    function = CustomLoss(loss, decision, 10, smoothness=lambda x: np.linalg.norm(np.tensordot(x, matrices, 1), 2))
    problem = DroProblem(function, decision, Ball(1, 2, support=(Polytope.space(10),)))
    return Case(problem, draw, Reformulation, (0.003, 0.03, 0.1, 0.3, 1.0), (1, 2, 3, 5, 20), 5, (7, 8, 9))


def log_sum_exp() -> Case:
    """The loss is log(u @ exp(x))."""

    def loss(x: Any, points: Any) -> Any:
        # CVXPY sees the first form as concave in the points, and the second as convex in x.
        if x.is_constant():
            return cp.log(points @ np.exp(x.value))
        return cp.log_sum_exp(np.log(points) + np.ones((len(points), 1)) @ x[None], axis=1)

    def draw(random: Generator) -> Array:
        return 0.01 * np.repeat([1, 3, 7], 30)[:, None] * (np.arange(1, 31) + random.random((90, 30)))

    decision = _box(30, 0, 10).with_rows(np.ones((1, 30)), 10.0, np.inf)
    least = 0.01 * np.arange(1, 31)
    # The worst case only raises the samples, so the curvature is needed only above their least values.
    function = CustomLoss(loss, decision, 30, smoothness=lambda x: np.exp(2 * x).sum() / (least @ np.exp(x)) ** 2)
    problem = DroProblem(function, decision, Ball(1, 2, support=(_box(30, 0.01, np.inf),)))
    return Case(problem, draw, CuttingPlane, (3e-4, 3e-3, 0.03, 0.233, 0.815), (1, 2, 3, 10), 3, (10, 11, 12))


def sparse_portfolio(returns: Array | None = None) -> Case:
    """The least CVaR, with five assets at most. The decision is the weights, then whether each asset is held."""
    count = 50 if returns is None else returns.shape[1]
    betas, noise, drift = np.random.default_rng(0).uniform([0.5, 0.008, 0], [1.5, 0.02, 1e-3], (count, 3)).T

    def draw(random: Generator) -> Array:
        if returns is not None:
            return random.choice(returns, 1000)
        return drift + 0.007 * random.standard_t(4, (1000, 1)) * betas + noise * random.standard_t(4, (1000, count))

    identity = np.eye(count)
    sum_of_weights, number_held = np.kron(np.eye(2), np.ones(count))
    decision = _box(2 * count, 0, 1).with_rows(np.hstack([identity, -identity]), -np.inf, 0.0)
    decision = decision.with_rows(sum_of_weights[None], 1.0, 1.0).with_rows(number_held[None], -np.inf, 5.0)
    loss = MaxAffine(-np.eye(2 * count, count)[None], np.zeros((1, count)), np.zeros((1, 2 * count)), np.zeros(1))
    ball = Ball(1, np.inf, support=(Polytope.space(count),), split=True)
    problem = DroProblem(loss, decision, ball, 0.2, tuple(range(count, 2 * count)))
    radii = 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 5e-3
    return Case(problem, draw, Reformulation, radii, (1, 5, 10, 50), 5, (13, 14, 15), seconds=30)


def facility_location() -> Case:
    """The decision is whether each of five sites opens, then each site's share of each customer's demand."""
    customers = 25
    capacities = np.array([33, 26, 41, 26, 22])
    sites, homes = np.split(np.random.default_rng(0).uniform(0, 15, (5 + customers, 2)), [5])
    cost = np.append([46.68, 58.81, 30, 42.09, 35.87], np.linalg.norm(sites[:, None] - homes, axis=2))

    def draw(random: Generator) -> Array:
        halves = [random.normal(mean, np.sqrt(variance), (25, customers)) for mean, variance in ((3, 0.9), (4, 0.8))]
        return np.clip(np.vstack(halves), 1, 6)

    shares = np.eye(len(cost))[5:].reshape(5, customers, -1)
    loss = MaxAffine(
        shares.transpose(0, 2, 1), np.zeros((5, customers)), -capacities[:, None] * np.eye(5, len(cost)), np.zeros(5)
    )
    decision = _box(len(cost), 0, 1).with_rows(shares.sum(axis=0), 1.0, 1.0)
    ball = Ball(1, np.inf, support=(_box(customers, 1, 6),), split=True)
    problem = DroProblem(loss, decision, ball, 0.2, tuple(range(5)))
    radii = 0.01, 0.05, 0.15, 0.25, 0.4, 0.55, 1.0
    return Case(problem, draw, Reformulation, radii, (1, 2, 5, 10), 2, (16, 17, 18), RiskConstraint(cost))


def newsvendor() -> Case:
    def draw(random: Generator) -> Array:
        return np.minimum(np.exp(random.multivariate_normal([3.0, 2.8], [[0.3, -0.1], [-0.1, 0.2]], 100)), 40)

    loss = Newsvendor(np.array([4.0, 5.0]), np.array([5.0, 6.5]))
    problem = DroProblem(loss, _box(2, 0, 40), Ball(1, support=(_box(2, 0, 40),)))
    radii = 0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 2.0, 4.0
    return Case(problem, draw, Reformulation, radii, (1, 2, 5, 10, 25), 5, (20, 21, 24), domain=Polytope.space(2))


CASES: dict[str, Callable[[], Case]] = {
    "capital-budgeting": capital_budgeting,
    "quadratic-concave": quadratic_concave,
    "log-sum-exp": log_sum_exp,
    "sparse-portfolio": sparse_portfolio,
    "facility-location": facility_location,
    "newsvendor": newsvendor,
}


@cache
def case_named(name: str) -> Case:
    return CASES[name]()
