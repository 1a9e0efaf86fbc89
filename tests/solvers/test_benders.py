"""Benders decomposition for the built-in losses with integers, its limits, and the bounds behind its big constants."""

from itertools import combinations

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from support import assert_solved

import netdro
from netdro.oracles.recourse.dual_bounds import vertex_bounds
from netdro.problems.second_stage import StageProgram

RING = {"topology": "ring", "agents": 3}
RANDOM = np.random.default_rng(0)
FEATURES = RANDOM.normal(size=(30, 2))
SCORES = FEATURES @ [2.4, -1.3] + RANDOM.normal(size=30)
DEMAND = RANDOM.uniform(5, 30, (24, 3))
NEWSVENDOR = {"name": "newsvendor", "cost": [4, 5, 3], "price": [5, 6.5, 7]}


def solved(problem, table, ball, target=None, **sections):
    return netdro.solve({"problem": problem, "ambiguity": ball, "data": {"table": table, "target": target}} | sections)


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("loss", ["squared", "absolute", "huber", "hinge", "logistic"])
def test_a_whole_weight_is_the_best_of_all_its_values(loss):
    table = np.column_stack([FEATURES, np.sign(SCORES) if loss in ("hinge", "logistic") else SCORES])

    def within(lower, upper, integer, **sections):
        decision = {"lower": [lower, -9, -9], "upper": [upper, 9, 9], "integer": integer}
        return solved({"loss": loss, "decision": decision}, table, {"radius": 0.05}, -1, **sections)

    optimum = min(within(value, value, False, algorithm={"tolerance": 1e-7}).objective for value in range(5))
    result = within(0, 4, [0], network=RING)
    assert_solved(result, optimum, known_to=1e-6)
    assert (result.algorithm, result.x[0] % 1) == ("benders", 0)


@pytest.mark.repeats(quick=4)
@pytest.mark.parametrize("risk", [None, {"cvar": 0.2}], ids=str)
@pytest.mark.parametrize("support", ["hull", "none", {"lower": [0, -np.inf, 3]}], ids=str)
@pytest.mark.parametrize("norm", [1, 2, "inf"])
def test_mass_that_splits_agrees_with_the_conic_dual(norm, support, risk):
    problem = {"loss": NEWSVENDOR, "risk": risk, "decision": {"lower": 0, "upper": 40}}
    ball = {"radius": 1, "order": "inf_split", "norm": norm, "support": support}
    result = solved(problem, DEMAND, ball, network=RING)
    assert_solved(result, solved(problem, DEMAND, ball, algorithm="reformulation").objective, known_to=1e-6)
    assert result.algorithm == "benders"


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("order", [1, "inf_split"])
def test_a_closed_site_leaves_its_chance_constraint_no_interior(order):
    """The decision is whether each of three sites opens, and then each site's share of each customer.

    A closed site's piece is zero, so the others must hold throughout the support.
    """
    shares = np.eye(12)[3:].reshape(3, 3, 12)
    pieces = [{"A": own.T.tolist(), "c": (-55 * np.eye(12)[site]).tolist()} for site, own in enumerate(shares)]
    served = shares.sum(axis=0)
    decision = {
        "lower": 0,
        "upper": 1,
        "A": np.vstack([served, -served]),
        "b": [1] * 3 + [-1] * 3,
        "integer": [0, 1, 2],
    }
    cost = np.append([30, 40, 35], np.random.default_rng(1).uniform(1, 9, 9))
    constraint = {"name": "max_affine", "pieces": pieces}
    problem = {"kind": "chance", "cost": cost, "constraint": constraint, "alpha": 0.2, "decision": decision}
    result = solved(problem, DEMAND, {"radius": 0.5, "order": order, "norm": 1}, network=RING)
    loads = DEMAND.max(axis=0) @ shares - 55 * np.eye(3, 12)
    optimum = linprog(cost, loads, np.zeros(3), served, np.ones(3), (0, 1), integrality=np.arange(12) < 3).fun
    assert_solved(result, optimum)
    assert (result.algorithm, result.x[:3].sum()) == ("benders", 2)


def test_with_clusters_the_default_stays_central_as_it_solves_another_problem():
    problem = {"loss": NEWSVENDOR, "decision": {"lower": 0, "upper": 40, "integer": True}}
    assert solved(problem, DEMAND, {"radius": 1, "clusters": 3}, network=RING).algorithm == "reformulation"


@pytest.mark.parametrize("limit", [{"max_rounds": 1}, {"max_rounds": 40}, {"time_limit": 1e-3}], ids=str)
def test_a_limit_leaves_true_bounds(limit):
    problem = {"loss": NEWSVENDOR, "decision": {"lower": 0, "upper": 40, "integer": True}}
    optimum = solved(problem, DEMAND, {"radius": 1}, algorithm="reformulation")
    result = solved(problem, DEMAND, {"radius": 1}, network=RING, algorithm=limit)
    assert result.status == ("round_limit" if "max_rounds" in limit else "time_limit")
    assert result.rounds <= limit.get("max_rounds", np.inf)
    assert result.lower_bound is None or result.lower_bound <= optimum.objective
    assert result.objective is None or result.objective >= optimum.lower_bound


@pytest.mark.parametrize("seed", range(40))
def test_the_bounds_on_duals_hold_at_every_feasible_basis(seed):
    random = np.random.default_rng(seed)
    W = random.integers(-1, 2, (3, 4)) * (random.uniform(0.5, 2, (3, 4)) if seed % 2 else 1.0)
    W, c = np.hstack([W, np.eye(3)[:, : seed % 4]]), random.uniform(0, 5, 4 + seed % 4)
    is_equation = random.random(3) < 0.3
    lower, upper = vertex_bounds(StageProgram(c, sparse.csr_array(W), is_equation, 0 * c, np.inf + c))

    columns, costs = np.hstack([W, -np.eye(3)]), np.append(c, np.zeros(3))
    bases = [list(basis) for basis in combinations(range(len(costs)), 3)]
    duals = np.array(
        [np.linalg.solve(columns[:, B].T, costs[B]) for B in bases if abs(np.linalg.det(columns[:, B])) > 1e-9]
    )
    duals = duals[(duals @ W <= c + 1e-9).all(axis=1) & ((duals >= -1e-9) | is_equation).all(axis=1)]
    assert len(duals)
    assert (lower - 1e-9 <= duals).all() and (duals <= upper + 1e-9).all()
