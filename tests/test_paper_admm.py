"""`variant: paper` against Algorithms 1 and 2 of Cherukuri et al., written out with CVXPY."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from scipy.optimize import minimize
from support import REGRESSION, config_for

import netdro
from netdro.agents.paper import PaperAgent
from netdro.network.places import places
from netdro.oracles.programs.wasserstein import DroShare
from netdro.problems.ambiguity import Ball, Dro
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
    problem, parts = Dro(Squared(), Polytope.box(np.zeros(5), np.full(5, 5.0)), ball), np.split(REGRESSION, 6)
    census = DroShare(problem, REGRESSION).survey()
    programs = [DroShare(problem, part).program(census) for part in parts]
    agents = [PaperAgent(place, programs[place.agent], RHO, EPSILON, 1e-4, 100) for place in places(graph)]

    # The maximiser is not unique, so the points are taken from the agents, and checked.
    cuts = [[] for _ in graph]
    for program, own in zip(programs, cuts, strict=True):
        program._curves = lambda loss, point, rows, real=program._curves, own=own: (
            own.append(point) or real(loss, point, rows)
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
