"""A fault in a search or a solver gives a status and true bounds: never a false certificate, nor a traceback."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from support import ANSWERS, REGRESSION, assert_solved, config_for, solve_case

from netdro import InputError, solve
from netdro.common import deadline, highs
from netdro.common.errors import InfeasibleError, SolverError
from netdro.launch import certify
from netdro.oracles.builtin import piecewise
from netdro.oracles.builtin.frontier import box_path
from netdro.oracles.custom import convex
from netdro.oracles.wasserstein import DroProgram
from netdro.problems.ambiguity import Ball
from netdro.problems.losses.scalar import SquaredHinge
from netdro.problems.sets import Polytope
from netdro.solvers import backends

OPTIMUM = ANSWERS["regression"]["optimum"]


def alter_findings(monkeypatch, change):
    examine = DroProgram.separate
    monkeypatch.setattr(DroProgram, "separate", lambda self, *given: change(examine(self, *given)))


@pytest.mark.parametrize("method", ["admm", "exchange"])
def test_bounds_that_cross_end_the_run(monkeypatch, method):
    alter_findings(monkeypatch, lambda found: replace(found, cost=found.cost - 0.5))
    result = solve_case("regression", f"algorithm={method}")
    assert (result.status, result.certified, result.lower_bound) == ("failed", False, None)
    assert "rose above the objective" in result.notes[0]


def test_a_search_that_misses_moves_is_caught_by_the_worst_case(monkeypatch):
    def stay_put(self, u, accuracy):
        return u, self._oracle(u[: self._size], 1e9, accuracy)

    monkeypatch.setattr(DroProgram, "worst_case", stay_put)
    result = solve_case("regression", "algorithm=exchange")
    assert (result.status, result.certified, result.lower_bound) == ("failed", False, None)
    assert "failed its second check" in result.notes[-1]


def test_a_nan_screens_out_no_sample(monkeypatch):
    monkeypatch.setattr(piecewise, "_MIN_ROWS_TO_SCREEN", 0)
    monkeypatch.setattr(
        piecewise.GainEnvelope, "upper_bounds", lambda self, link, samples, *_: np.full(len(samples), np.nan)
    )
    assert_solved(solve_case("regression", "algorithm=exchange"), OPTIMUM)


def test_a_cost_that_is_nan_is_no_bound(monkeypatch):
    alter_findings(monkeypatch, lambda found: replace(found, cost=np.nan))
    result = solve_case("regression", "algorithm={name: exchange, max_rounds: 9}")
    assert (result.status, result.objective) == ("round_limit", None)


def break_after(monkeypatch, owner, name, calls, error):
    real, made = getattr(owner, name), []

    def fragile(*arguments):
        made.append(None)
        if len(made) > calls:
            raise error
        return real(*arguments)

    monkeypatch.setattr(owner, name, fragile)


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("error", [SolverError("stalled"), np.linalg.LinAlgError("singular")])
@pytest.mark.parametrize(
    ("algorithm", "owner", "name", "status"),
    [
        ("{name: admm, max_rounds: 30}", backends, "solve_conic", "round_limit"),
        ("{variant: paper}", backends, "solve_conic", "failed"),
        ("{name: exchange, tolerance: 1e-9}", highs, "solve_lp", "failed"),
    ],
)
def test_a_breakdown_leaves_a_status_and_true_bounds(monkeypatch, algorithm, owner, name, status, error):
    break_after(monkeypatch, owner, name, 12, error)
    result = solve_case("regression", f"algorithm={algorithm}")
    assert result.status == status
    assert (result.lower_bound or 0) <= OPTIMUM <= result.objective


@pytest.mark.parametrize("method", ["reformulation", "cutting_plane"])
def test_the_exchange_method_takes_over_from_a_conic_solver_that_breaks_down(monkeypatch, method):
    break_after(monkeypatch, convex, "solve", 0, SolverError("stalled"))
    result = solve_case("absolute", f"algorithm={method}")
    assert_solved(result, ANSWERS["absolute"]["optimum"])
    assert "took over" in result.notes[0]


@pytest.mark.parametrize("method", ["admm", "exchange", "reformulation", "cutting_plane"])
def test_unbounded_needs_a_ray(monkeypatch, method):
    config = config_for(REGRESSION[:12] + 1, "portfolio", 2, method, {"sum": 1}, radius=0.01)
    assert ((result := solve(config)).status, result.certified, result.x) == ("unbounded", True, None)
    monkeypatch.setattr(certify, "_has_ray", lambda *_: False)
    assert solve(config).status == "failed"


@pytest.mark.parametrize("method", ["admm", "exchange", "reformulation"])
def test_a_subproblem_that_is_said_to_be_infeasible_proves_nothing(monkeypatch, method):
    for owner, name in ((backends, "solve_conic"), (highs, "solve_lp"), (convex, "solve")):
        break_after(monkeypatch, owner, name, 0, InfeasibleError("claimed"))
    assert solve_case("absolute", f"algorithm={{name: {method}, max_rounds: 12}}").status in ("failed", "round_limit")


def test_a_flat_search_stays_within_its_memory():
    # At this price every move is equally good, so no interval can ever be ruled out.
    count, box = 50, Polytope.box([-1e6], [1e6])
    frontier, scores = box_path(box, Ball(1.0, order=2), np.zeros((count, 1)), np.ones(1), 1.0), np.zeros(count)
    first = piecewise.SlopeIncumbents(scores.copy(), scores.copy(), np.full(count, np.inf))
    tracemalloc.start()
    best = piecewise.branch_and_bound(SquaredHinge(), frontier, scores, np.full(count, 1e6), 1.0, first, 1e-12)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (peak < 50e6, (best.upper_bounds >= 0).all()) == (True, True)


def test_one_time_limit_covers_the_cross_validation(monkeypatch):
    """A second passes each time that a solver or a search asks how much time is left."""
    ticks, left = [], deadline.seconds_left
    monkeypatch.setattr(deadline.time, "monotonic", lambda: len(ticks))
    monkeypatch.setattr(deadline, "seconds_left", lambda: ticks.append(None) or left())
    result = solve_case("absolute", "ambiguity.radius=auto", "algorithm={name: exchange, time_limit: 60}")
    assert (result.status, result.cross_validation["radii"] != [], len(ticks) < 200) == ("time_limit", True, True)
    assert "when its time ran out" in result.notes[-1]


def test_values_that_would_overflow_are_refused():
    with pytest.raises(InputError, match=r"row 2, column 'u1': .* is beyond 1e\+60"):
        solve(config_for(REGRESSION * 1e200, radius=0.1))
