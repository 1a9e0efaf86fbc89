"""`variant: paper` against Algorithms 1 and 2 of Cherukuri et al., written out with CVXPY."""

import json
from pathlib import Path

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from scipy.optimize import minimize
from support import REGRESSION, config_for, netdro_here, stored, write_table

import netdro
from netdro.agents.admm_paper import EpsilonSchedule, PaperAgent
from netdro.network.topology import neighbourhoods_of
from netdro.oracles.wasserstein import LocalDro
from netdro.problems.ambiguity import Ball, DroProblem
from netdro.problems.losses.linear_models import Squared
from netdro.problems.sets import Polytope

RHO, EPSILON, RADIUS = 0.05, 0.01, 0.01
BOUND = np.array([4, 4, 4, 4, 15.0])


def loss(x, point):
    return (point[-1] - x[:4] @ point[:4] - x[4]) ** 2


def line_4(samples, cuts, multiplier, midpoints):
    y, v = cp.Variable(6), cp.Variable(len(samples))
    penalty = RHO * sum(cp.sum_squares(y - midpoint) for midpoint in midpoints)
    constraints = [y >= 0, y[:5] <= 5, v >= 0]
    constraints += [loss(y, point) - v - y[5] * np.linalg.norm(samples - point, axis=1) <= 0 for point in cuts]
    cost = cp.sum(v) + len(samples) * RADIUS * y[5] + multiplier @ y + penalty
    cp.Problem(cp.Minimize(cost), constraints).solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return y.value, v.value


def violation(y, v, samples, point):
    return np.max(loss(y, point) - v - y[5] * np.linalg.norm(samples - point, axis=1))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_first_rounds_are_the_published_steps():
    graph = nx.cycle_graph(6)
    graph.add_edge(0, 3)
    ball = Ball(RADIUS, support=(Polytope.box(-BOUND, BOUND),))
    problem, parts = DroProblem(Squared(), Polytope.box(np.zeros(5), np.full(5, 5.0)), ball), np.split(REGRESSION, 6)
    statistics = LocalDro(problem, REGRESSION).summary()
    programs = [LocalDro(problem, part).program(statistics) for part in parts]
    agents = [
        PaperAgent(neighbourhood, programs[neighbourhood.agent], RHO, EpsilonSchedule(EPSILON), 1e-4, 100)
        for neighbourhood in neighbourhoods_of(graph)
    ]

    # The maximiser is not unique, so the points are taken from the agents, and checked.
    cuts = [[] for _ in graph]
    for program, points in zip(programs, cuts, strict=True):
        program._conic_cuts = lambda loss, point, rows, real=program._conic_cuts, points=points: (
            points.append(point) or real(loss, point, rows)
        )
    sent = [agent.step({}) for agent in agents]
    y, multipliers = np.zeros((6, 6)), np.zeros((6, 6))
    for _ in range(6):
        multipliers += RHO * nx.laplacian_matrix(graph) @ y
        solved = [line_4(parts[i], cuts[i], multipliers[i], [(y[i] + y[j]) / 2 for j in graph[i]]) for i in graph]
        sent = [agents[i].step({j: sent[j][i] for j in graph[i]}) for i in graph]
        y = np.array([agent.estimate for agent in agents])
        for i, (expected, v) in enumerate(solved):
            assert y[i] == pytest.approx(expected, abs=2e-3)
            assert agents[i].trace[-1].cost * 60 == pytest.approx(
                v.sum() + 10 * RADIUS * expected[5], rel=1e-2, abs=1e-2
            )
            found = violation(expected, v, parts[i], cuts[i][-1])
            for sign in (1, -1):
                start = sign * BOUND * [1, 1, 1, 1, -1]
                climbed = minimize(
                    lambda point, *given: -violation(*given, point), start, (expected, v, parts[i]),
                    bounds=list(zip(-BOUND, BOUND, strict=True)),
                )  # fmt: skip
                assert found >= -climbed.fun * (1 - 1e-2) - EPSILON / 2
            assert agents[i].cuts.count == len(cuts[i])


def test_it_stops_by_itself_within_epsilon_of_the_optimum():
    config = config_for(REGRESSION[:12, 3:] / [1, 4], agents=3, radius=0.1)
    optimum = netdro.solve({**config, "algorithm": {"name": "exchange", "tolerance": 1e-7}}).objective
    result = netdro.solve({**config, "algorithm": {"variant": "paper", "rho": 0.5, "epsilon": 0.01, "tolerance": 1e-3}})
    assert result.status == "optimal"
    assert result.rounds < 1000
    assert result.lower_bound <= optimum <= result.objective <= optimum + 0.01
    assert len({len(trace["round"]) for trace in result.traces}) == 1


def small(**algorithm):
    config = config_for(REGRESSION[:12, 3:] / [1, 4], agents=3, radius=0.1)
    return config | {"algorithm": {"variant": "paper", "rho": 0.5, "tolerance": 1e-3} | algorithm}


def test_tolerances_that_differ_by_agent_and_shrink():
    first, last, decay = np.array([50, 5, 0.5]), np.array([0.02, 0.01, 0.001]), 0.9
    optimum = netdro.solve(small() | {"algorithm": {"name": "exchange", "tolerance": 1e-7}}).objective
    result = netdro.solve(small(epsilon=last.tolist(), first_epsilon=first.tolist(), epsilon_decay=decay))
    assert result.status == "optimal"
    assert result.lower_bound <= optimum <= result.objective <= optimum + last.max()
    assert first[0] * decay ** (result.rounds - 1) <= last[0]
    for trace, start, end in zip(result.traces, first, last, strict=True):
        # The trace has the search's upper bound, which is within half an epsilon of the violation found.
        epsilon, cut = np.maximum(start * decay ** (trace["round"] - 1), end), np.diff(trace["cuts"], prepend=0) > 0
        assert (trace["violation"][cut] > epsilon[cut] / 2).all()
        assert (trace["violation"][~cut] <= epsilon[~cut]).all()


@pytest.mark.parametrize(
    ("algorithm", "expected"),
    [
        ({"epsilon": [0.1, 0.1]}, "algorithm.epsilon.*3.*one for each agent"),
        ({"first_epsilon": [1, 1, -1]}, "first_epsilon: expected greater than 0"),
        ({"epsilon_decay": 0.5}, "needs that key"),
        ({"variant": "default", "rho": None, "first_epsilon": 1}, "need 'variant: paper'"),
    ],
)
def test_bad_tolerances(algorithm, expected):
    with pytest.raises(netdro.InputError, match=expected):
        netdro.solve(small(**algorithm))


def test_a_shrinking_tolerance_carries_on_after_a_resume():
    write_table("rows.csv", REGRESSION[:12, 3:] / [1, 4])
    config = small(epsilon=[0.02, 0.01, 0.001], first_epsilon=5, epsilon_decay=0.7, checkpoint_every=5)
    Path("run.yaml").write_text(json.dumps(config | {"data": {"file": "rows.csv", "target": -1}}))
    for out, rounds, *flags in (["whole", 20], ["parts", 10], ["parts", 20, "--resume"]):
        netdro_here(
            "run", "run.yaml", "--transport=local", f"--set=algorithm.max_rounds={rounds}", "--out", out, *flags
        )
    assert (stored("parts")["rounds"], stored("parts")["x"]) == (20, stored("whole")["x"])
