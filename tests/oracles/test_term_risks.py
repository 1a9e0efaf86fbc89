"""Each risk term's worst risk, distribution and probability, against the primal problems solved by CVXPY."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from netdro.oracles.tails import sum_of_one, tail_threshold
from netdro.oracles.term_risks import TermRisks
from netdro.problems.ambiguity import Ball
from netdro.problems.clusters import Atoms
from netdro.problems.model import RiskTerms
from netdro.problems.sets import Polytope
from netdro.problems.statistics import Moments, SampleStatistics

INF = np.inf
TERM_OF = np.array([0, 0, 0, 1, 2, 2, 3])
TAILS = np.array([0.3, 0.2, 1.0, 0.45])
BOX = Polytope.box(np.full(3, -1.2), np.full(3, 1.5))
SUPPORTS = {
    "none": Polytope.box(np.full(3, -INF), np.full(3, INF)),
    "half": Polytope.box(np.array([-1.2, -INF, -1.2]), np.array([INF, 1.5, INF])),
    "box": BOX,
    "rows": BOX.with_rows(np.array([[1.0, 1.0, 0.0], [0.0, -1.0, 1.0]]), -INF, np.array([2.0, 2.0])),
}
CASES = [
    pytest.param(*case, marks=() if index % 5 == 0 else pytest.mark.slow)
    for index, case in enumerate(product(SUPPORTS, (1, 2, INF), (1, 2, INF)))
]


def made(ball: Ball, agents: int, seed: int, whole: bool = False) -> tuple[TermRisks, np.ndarray, Atoms]:
    random = np.random.default_rng(seed)
    forms = random.normal(size=(len(TERM_OF), 4))
    points = random.uniform(-1, 1, (9, 3))
    atoms = Atoms(points.round() if whole else points, random.uniform(1, 2, 9))
    coefficients = sparse.csr_array(np.column_stack([np.zeros(forms.size), forms.ravel()]))
    fixed = RiskTerms(coefficients, TERM_OF, TAILS, np.zeros(4, dtype=int)).at(np.zeros(1))
    parts = [Atoms(*part) for part in zip(*(np.array_split(each, agents) for each in atoms), strict=True)]
    statistics = SampleStatistics((Moments.of(*atoms),))
    return TermRisks(fixed, ball, statistics, parts, sum_of_one if agents == 1 else sum), forms, atoms


def moved_masses(ball: Ball, atoms: Atoms, count: int) -> tuple[cp.Variable, list[cp.Expression], list]:
    """Each sample sends `count` parts of its mass away. Gives those masses, mass * (point, 1), and their limits."""
    (support,) = ball.support
    units = np.ones(3) if ball.scales is None else np.where(ball.scales > 0, ball.scales, 1.0)
    masses = cp.Variable((len(atoms.points), count), nonneg=True)
    rules = [cp.sum(masses, axis=1) <= atoms.weights / atoms.weights.sum()]
    moments, costs = [], []
    rows, limits = support.half_spaces()
    for k in range(count):
        mass, steps = masses[:, k : k + 1], cp.Variable(atoms.points.shape)
        ends = cp.multiply(mass, atoms.points) + steps
        lengths = cp.norm(steps / units[None], ball.norm, axis=1)
        rules += [ends @ rows.T <= mass @ limits[None]] if len(rows) else []
        rules += [] if ball.scales is None else [steps[:, np.flatnonzero(ball.scales == 0)] == 0]
        if ball.order == INF:
            rules.append(lengths <= ball.radius * masses[:, k])
        else:
            costs += [cp.sum(lengths)] if ball.order == 1 else list(map(cp.quad_over_lin, lengths, masses[:, k]))
        moments.append(cp.hstack([ends, mass]))
    return masses, moments, [*rules, sum(costs) <= ball.budget] if costs else rules


def worst_risk(ball: Ball, atoms: Atoms, forms: np.ndarray, tail: float) -> float:
    masses, moments, rules = moved_masses(ball, atoms, len(forms))
    total = sum(cp.sum(moment @ form) for moment, form in zip(moments, forms, strict=True))
    return cp.Problem(cp.Maximize(total / tail), [*rules, cp.sum(masses) == tail]).solve(cp.CLARABEL)


def worst_probability(ball: Ball, atoms: Atoms, forms: np.ndarray, limit: float) -> float:
    masses, moments, rules = moved_masses(ball, atoms, len(forms))
    rules += [
        moment @ form >= limit * masses[:, k] for k, (moment, form) in enumerate(zip(moments, forms, strict=True))
    ]
    return cp.Problem(cp.Maximize(cp.sum(masses)), rules).solve(cp.CLARABEL)


@pytest.mark.parametrize(("support", "order", "norm"), CASES)
def test_risks_distributions_and_probabilities_are_the_worst(support: str, order: float, norm: float) -> None:
    seed = list(product(SUPPORTS, (1, 2, INF), (1, 2, INF))).index((support, order, norm))
    scales = np.array([0.5, 2.0, 0.0]) if seed % 4 == 1 else None
    ball = Ball(0.4 if seed % 2 else 0.15, order, norm, (SUPPORTS[support],), scales=scales)
    for agents in (1, 3):
        risks, forms, atoms = made(ball, agents, seed)
        if agents == 1:
            exact = np.array([worst_risk(ball, atoms, forms[r == TERM_OF], tail) for r, tail in enumerate(TAILS)])
            limits = exact + np.array([-0.2, -0.05, 0.5, INF])
            chances = [worst_probability(ball, atoms, forms[r == TERM_OF], limits[r]) for r in range(3)]
        bounds, plans = risks.worst_case(np.array([0.0, 50.0, 0.3, 1.0]), np.full(4, 1e-6))
        assert bounds == pytest.approx(exact, abs=1e-5)
        assert (risks.under(plans) <= bounds + 1e-12).all()
        assert risks.under(plans) == pytest.approx(bounds, abs=1e-5)

        spent = np.zeros(4)
        for samples, masses, plan in zip(np.array_split(atoms.points, agents), risks.masses, plans, strict=True):
            rows, terms = np.divmod(plan.sources, 4)
            steps = plan.points - samples[rows]
            lengths = np.linalg.norm(steps if scales is None else steps / (scales + 1e-100), norm, axis=1)
            assert SUPPORTS[support].contains(plan.points, 1e-9).all()
            assert (np.bincount(plan.sources, plan.masses, 4 * len(masses)) <= masses.repeat(4) + 1e-15).all()
            assert order < INF or (lengths <= ball.radius * (1 + 1e-9)).all()
            spent += 0 if order == INF else np.bincount(terms, plan.masses * lengths**order, 4)
        assert (spent <= ball.budget * (1 + 1e-9)).all()

        found = risks.worst_probabilities(limits)
        assert np.isnan(found[3])
        assert found[:3] == pytest.approx(chances, abs=2e-5)


def test_whole_steps_agree_with_a_linear_program_over_the_lattice() -> None:
    ball = Ball(0.5, 1, 2, (Polytope.box(np.full(3, -2.0), np.full(3, 2.0)),), integer=(0, 1, 2))
    risks, forms, atoms = made(ball, 2, seed=3, whole=True)
    lattice = np.array(list(product(range(-2, 3), repeat=3)))
    distances = np.linalg.norm(atoms.points[:, None] - lattice, axis=2)
    plan = cp.Variable(distances.shape, nonneg=True)
    rules = [cp.sum(plan, axis=1) <= atoms.weights / atoms.weights.sum(), cp.sum(cp.multiply(plan, distances)) <= 0.5]
    bounds, plans = risks.worst_case(np.zeros(4), np.full(4, 1e-7))
    chances = risks.worst_probabilities(bounds)
    for term, tail in enumerate(TAILS):
        values = (lattice @ forms[:, :-1].T + forms[:, -1])[:, term == TERM_OF].max(axis=1)
        exact = cp.Problem(cp.Maximize(cp.sum(plan @ values) / tail), [*rules, cp.sum(plan) == tail]).solve(cp.HIGHS)
        chance = cp.Problem(cp.Maximize(cp.sum(plan @ (values > bounds[term]))), rules).solve(cp.HIGHS)
        assert [bounds[term], risks.under(plans)[term]] == pytest.approx([exact] * 2, abs=1e-6)
        assert chance - 1e-9 <= chances[term] <= 1
    assert all((each.points % 1 == 0).all() for each in plans)


@pytest.mark.parametrize("agents", [1, 4])
def test_thresholds_of_many_terms_cut_off_each_tail_exactly(agents: int) -> None:
    random = np.random.default_rng(0)
    levels = random.normal(size=(40, 5)) * [1, 1e-9, 1e9, 0, 1]
    levels[:, 4] = levels[:, 4].round()
    weights, sizes = random.uniform(1, 2, 40), np.array([0.1, 7.0, 20.0, 5.0, 13.0])
    network_sum = sum_of_one if agents == 1 else sum
    threshold = tail_threshold(np.array_split(levels, agents), np.array_split(weights, agents), sizes, network_sum)
    in_tail = weights[:, None] * threshold.shares(levels)
    assert in_tail.sum(axis=0) == pytest.approx(sizes)
    for column, size, found in zip(levels.T, sizes, (in_tail * levels).sum(axis=0), strict=True):
        assert found == pytest.approx(min(size * t + weights @ np.maximum(column - t, 0) for t in column), rel=1e-12)
