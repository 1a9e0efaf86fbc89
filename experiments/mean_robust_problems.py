"""The six problems of Wang et al., Section 6, each with a way to draw its samples.

Two have integers beside affine pieces, and are written as models. Their CVaR's threshold is a variable, as in the
paper, which judges a decision on fresh data at that threshold.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from sklearn.datasets import make_spd_matrix

from ..common.arrays import Array
from ..launch.problem import Problem
from ..problems.ambiguity import Ball, DroProblem
from ..problems.losses.custom import CustomLoss
from ..problems.losses.max_affine import Newsvendor
from ..problems.modelling import Uncertain, mean
from ..problems.sets import Polytope
from ..solvers.central.direct import DirectMethod
from ..solvers.central.direct_methods import CuttingPlane, Reformulation

TREATMENTS = ("kept", "removed", "own cluster")
"""What the newsvendor does with its outlier: the paper's MRO, ROB-MRO and AUG-MRO."""
_ALPHA = 0.2
_HOLDINGS = 5
_ASSETS, _QUICK_ASSETS = 30, 8


class DirectProblem(NamedTuple):
    """The worst mean of one loss, with the method that the paper uses or that is quicker."""

    problem: DroProblem
    method: type[DirectMethod]
    domain: Polytope | None = None
    """Where the loss is defined, if the paper also solves with that in place of the support."""

    def at(self, radius: float, supported: bool = True) -> DroProblem:
        """The problem at this radius, with its support or with only the loss's domain."""
        ball = self.problem.ball if supported else replace(self.problem.ball, support=(self.domain,))
        return replace(self.problem, ball=replace(ball, radius=radius))


class ModelProblem(NamedTuple):
    """A model with one mean, over the paper's set at order infinity."""

    problem: Problem
    ambiguity: dict[str, Any]


@dataclass(frozen=True)
class Case:
    subject: DirectProblem | Callable[[float], ModelProblem]
    """A model is made for a radius."""
    draw: Callable[[Generator], Array]
    radii: tuple[float, ...]
    clusters: tuple[int, ...]
    """The number of samples is always tried too."""
    elbow: int
    """The number of clusters at the paper's elbow."""
    figures: tuple[int, int, int]
    """The numbers of the paper's figures: of the elbow, of the values, and of the effect of clustering."""
    is_constraint: bool = False
    """Whether the mean must stay below zero, while a cost that no sample affects is minimised."""
    seconds: float = 120
    """The time limit of one solve."""
    unsupported_up_to: float = 0.0
    """The largest radius at which it is also solved with the loss's domain in place of the support."""

    @property
    def concave(self) -> bool:
        """Then clustering can only raise the worst case. The others are convex in the sample, and it lowers theirs."""
        return isinstance(self.subject, DirectProblem) and self.subject.problem.loss.function is not None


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
    radii = 1e-4, 1e-3, 1e-2, 0.05, 0.2, 3.0, 10.0
    # Once the worst case has to choose among the projects, as near radius 1 or with no support, cuts converge slowly.
    subject = DirectProblem(problem, CuttingPlane, _box(20, 0, np.inf))
    return Case(subject, draw, radii, (1, 2, 5, 20), 2, (4, 5, 6), unsupported_up_to=0.2)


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
    return Case(
        DirectProblem(problem, Reformulation), draw, (0.003, 0.03, 0.1, 0.3, 1.0), (1, 2, 3, 5, 20), 5, (7, 8, 9)
    )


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
    return Case(
        DirectProblem(problem, CuttingPlane), draw, (3e-4, 3e-3, 0.03, 0.233, 0.815), (1, 2, 3, 10), 3, (10, 11, 12)
    )


def sparse_portfolio(returns: Array | None = None, assets: int = _ASSETS) -> Case:
    """The least CVaR, with five assets at most. The size and the radii are those of the authors' script."""
    assets = assets if returns is None else returns.shape[1]
    betas, noise, drift = np.random.default_rng(0).uniform([0.5, 0.008, 0], [1.5, 0.02, 1e-3], (assets, 3)).T

    def draw(random: Generator) -> Array:
        if returns is not None:
            return random.choice(returns, 1000)
        return drift + 0.007 * random.standard_t(4, (1000, 1)) * betas + noise * random.standard_t(4, (1000, assets))

    def model(radius: float) -> ModelProblem:
        """The ball adds  radius |weights|_2 / alpha  to the CVaR of the samples. That is written out, to tighten it.

        With five holdings the 2-norm equals the k-support norm for k = 5, which is far larger once `held` is relaxed:
        the least `norm` with  weights^2 <= a b,  sum(b) <= norm,  a <= norm  and  sum(a) <= k norm.
        """
        weights, a, b = (cp.Variable(assets, nonneg=True) for _ in range(3))
        held, norm = cp.Variable(assets, boolean=True), cp.Variable()
        rules = [cp.sum(weights) == 1, weights <= held, cp.sum(held) <= _HOLDINGS, a <= held]
        rules += [cp.SOC(a + b, cp.vstack([2 * weights, a - b])), cp.sum(b) <= norm, a <= norm]
        rules += [cp.sum(a) <= _HOLDINGS * norm]
        cost = _cvar_bound(-Uncertain(assets) @ weights) + radius * norm / _ALPHA
        return ModelProblem(Problem(cp.Minimize(cost), rules), {"radius": 0, "support": "none"})

    radii = tuple(float(f"{radius:.3g}") for radius in np.logspace(-3.5, -1.5, 15))
    return Case(model, draw, radii, (1, 5, 10, 50), 5, (13, 14, 15), seconds=10)


def facility_location() -> Case:
    """Which of five sites open, and what share of each customer's demand each serves within its capacity."""
    customers = 25
    rents, capacities = np.array([46.68, 58.81, 30, 42.09, 35.87]), np.array([33, 26, 41, 26, 22])
    sites, homes = np.split(np.random.default_rng(0).uniform(0, 15, (5 + customers, 2)), [5])
    distances = np.linalg.norm(sites[:, None] - homes, axis=2)

    def draw(random: Generator) -> Array:
        halves = [random.normal(mean, np.sqrt(variance), (25, customers)) for mean, variance in ((3, 0.9), (4, 0.8))]
        return np.clip(np.vstack(halves), 1, 6)

    opened, shares = cp.Variable(5, boolean=True), cp.Variable((5, customers), nonneg=True)
    overload = cp.max(shares @ Uncertain(customers) - cp.multiply(capacities, opened))
    cost = rents @ opened + cp.sum(cp.multiply(distances, shares))
    rules = [cp.sum(shares, axis=0) == 1, _cvar_bound(overload) <= 0]
    rules.append(shares <= opened[:, None])  # The others imply it, but not once `opened` is relaxed.
    problem = Problem(cp.Minimize(cost), rules)

    def model(radius: float) -> ModelProblem:
        return ModelProblem(problem, {"radius": radius, "order": "inf_split", "support": {"lower": 1, "upper": 6}})

    radii = 0.01, 0.05, 0.15, 0.25, 0.4, 0.55, 0.75, 1.0
    return Case(model, draw, radii, (1, 2, 5, 10), 2, (16, 17, 18), is_constraint=True)


def _cvar_bound(loss: Any) -> Any:
    """The worst mean of  t + (loss - t)_+ / alpha.  Its minimum over the threshold t is the worst CVaR."""
    threshold = cp.Variable()
    return mean(threshold + cp.pos(loss - threshold) / _ALPHA)


def newsvendor() -> Case:
    def draw(random: Generator) -> Array:
        return np.minimum(np.exp(random.multivariate_normal([3.0, 2.8], [[0.3, -0.1], [-0.1, 0.2]], 100)), 40)

    loss = Newsvendor(np.array([4.0, 5.0]), np.array([5.0, 6.5]))
    problem = DroProblem(loss, _box(2, 0, 40), Ball(1, support=(_box(2, 0, 40),)))
    radii = 0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 2.0, 4.0
    subject = DirectProblem(problem, Reformulation, Polytope.space(2))
    return Case(subject, draw, radii, (1, 2, 5, 10, 25), 5, (20, 21, 24), unsupported_up_to=np.inf)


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


def sized_case(name: str, returns: Array | None, quick: bool) -> Case:
    """A quick one has 15 to 100 samples, few assets and three radii, so that its solves need no time limit."""
    if name != "sparse-portfolio":
        case = case_named(name)
    elif quick:
        case = sparse_portfolio(None if returns is None else returns[:, :_QUICK_ASSETS], _QUICK_ASSETS)
    else:
        case = sparse_portfolio(returns)
    if not quick:
        return case

    def draw(random: Generator) -> Array:
        samples = case.draw(random)
        return samples[:: min(len(samples) // 15, 10)]

    radii = tuple(case.radii[len(case.radii) * quarters // 4] for quarters in range(3))
    return replace(case, draw=draw, radii=radii, clusters=(1, case.elbow), seconds=np.inf)
