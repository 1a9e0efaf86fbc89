"""Answers do not depend on the units of the data or of the cost."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from support import assert_solved

from netdro import InputError, solve

NOISE = np.random.default_rng(0).normal(size=(20, 2))
COVER = {"name": "max_affine", "pieces": [{"a": [1, 0], "c": [-1, 0]}, {"a": [0, 1], "c": [0, -1]}]}
CHANCE = {"kind": "chance", "alpha": 0.25, "cost": [1, 1], "constraint": COVER, "decision": {"lower": 0}}
METHODS = ["admm", "exchange", "central_cutting_surface", "reformulation", "cutting_plane"]


def solved(method, problem, table, target=None, **ambiguity):
    data, network = {"table": table, "target": target}, {"topology": "ring", "agents": 2}
    return solve(
        {
            "problem": problem,
            "ambiguity": ambiguity,
            "data": data,
            "network": network,
            "algorithm": {"name": method, "time_limit": 60},
        }
    )


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("scale", [1e-4, 1e6])
@pytest.mark.parametrize("method", METHODS)
def test_a_chance_constraint_with_no_upper_bounds(method, scale):
    optimum = solved("reformulation", CHANCE, NOISE + 3, radius=0.1).objective
    assert_solved(solved(method, CHANCE, (NOISE + 3) * scale, radius=0.1 * scale), optimum * scale, known_to=1e-6)


@pytest.mark.parametrize("scale", [1e-4, 1e4, 1e7])
@pytest.mark.parametrize("method", METHODS)
def test_least_squares(method, scale):
    optimum = np.linalg.lstsq(np.column_stack([NOISE[:, 0], np.ones(20)]), NOISE[:, 1])[1][0] / 20
    assert_solved(solved(method, {"loss": "squared"}, NOISE * scale, -1, radius=0), optimum * scale**2)


def test_a_tiny_cost_with_integer_variables():
    table = (np.random.default_rng(4).normal(size=(8, 2)) + 3) * 1e-4
    problem = {**CHANCE, "approximation": "sample", "cost": [1e-4, 1e-4], "decision": {"lower": 0, "upper": 1e-3}}
    optimum = min(1e-4 * table[list(rows)].max(axis=0).sum() for rows in combinations(range(8), 6))
    assert_solved(solved("reformulation", problem, table, radius=0), optimum)


@pytest.mark.parametrize("method", METHODS)
def test_with_no_cost_any_feasible_decision_is_optimal(method):
    result = solved(method, {**CHANCE, "cost": [0, 0]}, (NOISE + 3) * 1e4, radius=1e3)
    assert (result.status, result.objective, result.worst_case_probability <= 0.25) == ("optimal", 0, True)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
@pytest.mark.parametrize(("order", "support"), [(1, "none"), (2, "none"), (2, "hull")])
def test_the_exchange_method_finds_a_feasible_point_where_a_variable_costs_nothing(order, support, scale):
    problem = {"kind": "expectation", "cost": [1, 0], "constraint": COVER, "decision": {"upper": [np.inf, 5 * scale]}}
    first, second = (
        solved(method, problem, (NOISE + 3) * scale, radius=0.3 * scale, order=order, support=support)
        for method in ("reformulation", "exchange")
    )
    assert_solved(second, first.objective, known_to=1e-5)


def test_the_papers_set_at_radius_zero():
    result = solved(
        "reformulation", {"loss": "portfolio", "decision": {"lower": 0, "sum": 1}}, NOISE, radius=0, order="inf_split"
    )
    assert_solved(result, -NOISE.mean(axis=0).max())


def test_a_kink_in_x_far_from_the_origin_is_not_reformulated():
    loss = {"python": lambda x, samples: cp.pos(x[0] - 3) * cp.sqrt(samples[:, 0]) - 1.3 * x[0], "size": 1}
    with pytest.raises(InputError, match="linearly"):
        solved("reformulation", {"loss": loss, "decision": {"lower": 0, "upper": 10}}, np.abs(NOISE), radius=0.001)
