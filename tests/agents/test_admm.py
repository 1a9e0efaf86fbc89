"""netdro's ADMM in one process: awkward sizes, awkward data, and what its messages hold."""

from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest
from support import ANSWERS, REGRESSION, assert_solved, config_for, solve_case, write_table

import netdro
from netdro.agents.admm_bundle import BundleModel
from netdro.agents.admm_paper import PaperMessage
from netdro.common.reduction import Reduction
from netdro.network.transport import LocalTransport
from netdro.problems.statistics import SampleStatistics

OPTIMUM = ANSWERS["regression"]["optimum"]


def test_the_main_job_needs_few_rounds():
    result = solve_case("regression")
    assert_solved(result, OPTIMUM)
    assert result.rounds <= 80
    assert result.certified
    assert result.bound_box is None
    assert result.x == pytest.approx(ANSWERS["regression"]["x"], abs=0.02)
    assert all(np.array_equal(agent.x, result.x) for agent in result.agents)
    for trace in result.traces:
        assert (trace["lower_bound"] <= OPTIMUM).all()
        assert (trace["upper_bound"] >= OPTIMUM).all()


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("network", ["ring, agents: 1", "ring, agents: 2", "path, agents: 5", "star, agents: 7"])
def test_the_network_does_not_change_the_answer(network):
    assert_solved(solve_case("regression", f"network={{topology: {network}}}"), OPTIMUM)


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("split", ["sorted", "shuffled", "interleaved"])
def test_nor_does_the_way_the_samples_are_dealt(split):
    assert_solved(solve_case("regression", f"data.split={split}"), OPTIMUM)


def test_an_agent_may_hold_one_sample(tmp_path):
    files = [write_table(tmp_path / f"{k}.csv", part) for k, part in enumerate(np.split(REGRESSION, [1, 45]))]
    result = solve_case("regression", f"data={{files: {files}, target: v}}", "network={topology: path}")
    assert_solved(result, OPTIMUM)
    assert [agent.samples for agent in result.agents] == [1, 44, 15]
    assert "give its samples away" in result.notes[0]


@pytest.mark.parametrize("algorithm", ["admm", "exchange"])
def test_radius_zero_is_least_squares(algorithm):
    design = np.column_stack([REGRESSION[:, :4], np.ones(60)])
    fit, residual, *_ = np.linalg.lstsq(design, REGRESSION[:, 4])
    result = netdro.solve(config_for(REGRESSION, algorithm=algorithm, radius=0))
    assert_solved(result, residual[0] / 60)
    assert result.x == pytest.approx(fit, abs=1e-3)
    assert result.bound_box is None


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(("factor", "shift"), [(1e-5, 0), (1e5, 0), (1, 1e6)])
def test_units_and_offsets_need_no_tuning(factor, shift):
    config = config_for(REGRESSION, algorithm={"name": "exchange", "tolerance": 1e-7}, radius=0.1)
    optimum = netdro.solve(config).objective * factor**2
    assert_solved(netdro.solve(config_for(REGRESSION * factor + shift, radius=0.1 * factor)), optimum, known_to=1e-6)


def test_constant_and_collinear_columns_at_radius_zero():
    padded = np.column_stack([np.full(60, 7.0), REGRESSION[:, 0] + REGRESSION[:, 1], REGRESSION])
    plain = netdro.solve(config_for(REGRESSION, radius=0, algorithm={"tolerance": 1e-7}))
    assert_solved(netdro.solve(config_for(padded, radius=0)), plain.objective)


def test_a_perfect_fit_ends_at_zero():
    result = netdro.solve(config_for(np.column_stack([REGRESSION[:, :2], REGRESSION[:, :2] @ [2, -1] + 3]), radius=0))
    assert (result.status, result.objective) == ("optimal", pytest.approx(0, abs=1e-12))


def test_a_tight_tolerance():
    assert_solved(solve_case("regression", "algorithm.tolerance=1e-7"), OPTIMUM, tolerance=1e-7)


def test_standardize_measures_distance_in_deviations_and_answers_in_the_users_units():
    units = np.array([1, 100, 0.01, 5, 3])
    config = config_for(REGRESSION * units, radius=0.1)
    result = netdro.solve({**config, "data": {**config["data"], "standardize": True}})
    deviation = (REGRESSION * units).std(axis=0)
    scaled = netdro.solve(config_for(REGRESSION * units / deviation, algorithm={"tolerance": 1e-7}, radius=0.1))
    assert_solved(result, scaled.objective * deviation[-1] ** 2)
    assert result.x[:4] * deviation[:4] / deviation[4] == pytest.approx(scaled.x[:4], abs=0.01)


@pytest.mark.parametrize(("rounds", "lower_bound"), [(2, None), (6, 0.0)])
def test_a_round_limit_before_the_first_check_ends_claims_no_objective(rounds, lower_bound):
    result = solve_case("regression", f"algorithm.max_rounds={rounds}")
    assert (result.status, result.rounds) == ("round_limit", rounds)
    assert (result.lower_bound, result.objective) == (lower_bound, None)


def test_a_round_limit_is_reported_with_true_bounds():
    result = solve_case("regression", "algorithm.max_rounds=20")
    assert (result.status, result.rounds) == ("round_limit", 20)
    assert 0 < result.lower_bound <= OPTIMUM <= result.objective < 2 * OPTIMUM


@pytest.mark.parametrize("algorithm", ["admm", "exchange"])
def test_an_empty_decision_set_is_infeasible(algorithm):
    result = solve_case("regression", "problem.decision.sum=99", f"algorithm={algorithm}")
    assert (result.status, result.x, result.objective) == ("infeasible", None, None)


def test_agents_that_round_differently_still_stop_together(monkeypatch):
    plan, noise = BundleModel.plan, np.random.default_rng(0)

    def rounded_differently(self, total, local_minorants):
        minorants = total.minorants * noise.normal(1, 1e-15, total.minorants.shape)
        return plan(self, replace(total, minorants=minorants), local_minorants)

    monkeypatch.setattr(BundleModel, "plan", rounded_differently)
    result = solve_case("regression")
    assert_solved(result, OPTIMUM)
    assert len({len(trace["round"]) for trace in result.traces}) == 1


def vectors(message):
    """Every array in a message."""
    if is_dataclass(message):
        message = tuple(getattr(message, field.name) for field in fields(message))
    if isinstance(message, tuple):
        return [vector for part in message for vector in vectors(part)]
    return [] if message is None or isinstance(message, str) else [np.ravel(message)]


@pytest.fixture
def wire(monkeypatch):
    seen, carry = [], LocalTransport._carry
    monkeypatch.setattr(LocalTransport, "_carry", lambda self, sent: seen.extend(sent) or carry(self, sent))
    return seen


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("algorithm", ["admm", "{variant: paper, max_rounds: 5}"])
def test_messages_follow_edges_and_hold_no_sample(wire, algorithm):
    result = solve_case("regression", f"algorithm={algorithm}")
    edges = {frozenset(edge) for edge in [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (0, 3)]}
    assert {frozenset((sender, receiver)) for sender, receiver, _ in wire} == edges
    in_rounds = [message for _, _, message in wire if not isinstance(message, SampleStatistics | Reduction)]
    assert len(in_rounds) == sum(agent.messages_sent for agent in result.agents)
    # Single entries do cross, as the extremes of columns. No array holds all the entries of a sample.
    for _, _, message in wire:
        assert not any(np.isin(REGRESSION, vector).all(axis=1).any() for vector in vectors(message))
    for message in in_rounds if "paper" in algorithm else ():
        assert isinstance(message, PaperMessage)
        assert [len(vector) for vector in vectors(message)] == [6, 1, 1]


def test_messages_do_not_grow_with_the_samples(wire):
    largest = []
    for copies in (1, 50):
        wire.clear()
        netdro.solve(config_for(np.tile(REGRESSION, (copies, 1)), radius=0.1))
        largest.append(max(sum(map(len, vectors(message))) for _, _, message in wire))
    assert largest[0] == largest[1]
