"""A user's own agent: what it sees, how it is judged, and how its faults end a job."""

import runpy
import textwrap
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import block_diag
from support import ANSWERS, REGRESSION, ROOT, config_for, netdro_here, solve_case, stored
from support import netdro as command

import netdro
from netdro import InputError
from netdro.common.errors import AgentError
from netdro.launch import commands

RELAXED = runpy.run_path(ROOT / "configs" / "relaxed-admm.py")["RelaxedAdmm"]
SUBGRADIENT = runpy.run_path(ROOT / "configs" / "own-algorithm.py")["Subgradient"]
TRACKING = runpy.run_path(ROOT / "configs" / "gradient-tracking.py")["GradientTracking"]
PLAIN = {"loss": "squared", "radius": 0}
ROUGH = {"loss": 0.4, "delay": 3, "slowdown": {1: 3}}


def solve(agent, network=None, problem=PLAIN, **algorithm):
    config = config_for(REGRESSION, algorithm={"python": agent, **algorithm}, **problem)
    return netdro.solve(config | {"network": config["network"] | (network or {})})


def example(case, file, rounds, *overrides):
    settings = f"algorithm={{python: '{ROOT}/configs/{file}', max_rounds: {rounds}, tolerance: 0.001}}"
    return solve_case(case, settings, *overrides)


class Still(netdro.Agent):
    def __init__(self, view):
        self.view, self.estimate, self.done = view, np.zeros(view.size), False

    def step(self, inbox):
        self.done = True
        return {}


def views_of(start=None, **problem):
    views = []

    class Spy(Still):
        def __init__(self, view):
            super().__init__(view)
            views.append(view)

    solve(Spy, problem=problem, start=start)
    return views


def test_cost_slope_and_proximal_step_are_those_of_least_squares():
    view, rows = views_of(**PLAIN)[2], np.split(REGRESSION, 4)[2]
    origin, features = view.decision(np.zeros(5)), np.column_stack([rows[:, :-1], np.ones(15)])
    matrix = features @ np.column_stack([view.decision(step) - origin for step in np.eye(5)])
    right, point = rows[:, -1] - features @ origin, view.random.normal(size=5)
    unit = view.cost(np.zeros(5))[0] / (right @ right)
    value, slope = view.cost(point)
    assert value == pytest.approx(unit * np.sum((matrix @ point - right) ** 2))
    assert slope == pytest.approx(2 * unit * (matrix @ point - right) @ matrix)
    exact = np.linalg.solve(2 * unit * matrix.T @ matrix + 3 * np.eye(5), 2 * unit * matrix.T @ right + 3 * point)
    assert view.proximal(point, 3) == pytest.approx(exact, abs=0.05)
    assert [view.proximal(point, 3) for _ in range(3)][-1] == pytest.approx(exact, abs=1e-3)


def test_a_cold_agent_has_the_users_units():
    view, rows = views_of("cold", **PLAIN)[2], np.split(REGRESSION, 4)[2]
    features, target, point = np.column_stack([rows[:, :-1], np.ones(15)]), rows[:, -1], np.arange(5.0)
    assert view.decision(point).tolist() == point.tolist()
    value, slope = view.cost(point)
    assert value == pytest.approx(np.mean((features @ point - target) ** 2))
    assert slope == pytest.approx(2 / 15 * (features @ point - target) @ features)
    exact = np.linalg.solve(2 / 15 * features.T @ features + 3 * np.eye(5), 2 / 15 * features.T @ target + 3 * point)
    assert [view.proximal(point, 3) for _ in range(4)][-1] == pytest.approx(exact, abs=1e-2)


@pytest.mark.parametrize("offset", [0, 2000])
@pytest.mark.parametrize("ball", [{"radius": 0}, {"radius": 0.1}, {"radius": 0.1, "order": 2, "support": "none"}])
def test_a_cold_agent_that_does_nothing_stays_at_zero(offset, ball):
    table = REGRESSION + offset * np.eye(5)[0]
    result = netdro.solve(config_for(table, algorithm={"python": Still, "start": "cold"}, **ball))
    assert (result.status, result.x.tolist()) == ("stopped", [0] * 5)
    plain = np.mean(REGRESSION[:, -1] ** 2)
    assert result.lower_bound < plain / 2 < plain <= result.objective
    if ball.get("order") == 2:
        assert result.objective == pytest.approx((np.sqrt(plain) + 0.1) ** 2, rel=1e-4)


def test_a_cold_agent_gets_away_from_a_price_at_which_its_cost_is_infinite():
    ball = {"loss": "squared", "radius": 0.1, "order": 2, "support": "none"}
    result = solve(RELAXED, problem=ball, start="cold", max_rounds=40, options={"rho": 0.3}, tolerance=0.01)
    assert result.status == "optimal"


def test_a_cold_agent_cannot_see_the_pooled_extremes_in_its_threshold():
    problem = {"loss": "portfolio", "decision": {"lower": 0, "sum": 1}, "risk": {"cvar": 0.2}, "radius": 0}
    assert views_of("cold", **problem)[0].project([0.2] * 5 + [-1e6])[-1] == -1e6


@pytest.mark.parametrize("network", [{}, {"loss": 0.3, "delay": 2}])
def test_gradient_tracking_converges_at_the_linear_rate_of_its_iteration_matrix(network):
    step, features = 0.03, np.column_stack([REGRESSION[:, :-1], np.ones(60)])
    result = solve(TRACKING, network, start="cold", max_rounds=400, options={"step": step})
    points = np.array([[trace[f"x{k}"] for k in range(5)] for trace in result.traces])
    errors = np.linalg.norm(points - np.linalg.lstsq(features, REGRESSION[:, -1])[0][:, None], axis=(0, 1))

    # The errors of (points, trackers) are multiplied by this matrix in each round. A ring's weights are all a third.
    mixing = np.kron((np.ones((4, 4)) - np.roll(np.eye(4), 2, axis=0)) / 3, np.eye(5))
    hessians = block_diag(*(2 / 15 * rows.T @ rows for rows in np.split(features, 4)))
    identity = np.eye(20)
    matrix = np.block([[mixing, -step * identity], [hessians @ (mixing - identity), mixing - step * hessians]])
    rate = np.sort(np.abs(np.linalg.eigvals(matrix)))[-6]  # Five are 1, for the trackers' sum, which never changes.
    assert errors[0] > 1
    assert (errors[299] / errors[199]) ** (1 / 100) == pytest.approx(rate, rel=1e-3)
    assert (rate < 0.97, errors[-1] < 1e-6, result.status) == (True, True, "optimal")


def test_the_projection_is_the_nearest_allowed_point():
    view = views_of(**PLAIN, decision={"lower": 0, "sum": 3})[0]
    free, point = views_of(**PLAIN, decision={"lower": 0, "sum": 3})[1], np.array([3.0, -4, 2, 0, -1])
    nearest = view.project(point)
    assert (view.decision(nearest).sum(), view.decision(nearest).min() >= 0) == (pytest.approx(3), True)
    others = [free.project(free.random.normal(size=5) * 3) for _ in range(50)]
    assert max((point - nearest) @ (other - nearest) for other in others) < 1e-6


def test_each_agent_has_a_stream_of_its_own_that_follows_the_seed():
    first, again = ([view.random.random() for view in views_of(**PLAIN)] for _ in range(2))
    assert (first, len(set(first))) == (again, 4)


@pytest.mark.parametrize("cvar", [None, 0.2])
def test_a_poor_point_gets_its_true_cost_and_is_not_called_optimal(cvar):
    # With the absolute loss and no support, the worst case adds radius * |(weights, -1)| / tail.
    problem = {"loss": "absolute", "radius": 0.3, "support": "none", "risk": cvar and {"cvar": cvar}}
    result, tail = solve(Still, problem=problem), cvar or 1

    def cost(x):
        residuals = cp.abs(REGRESSION[:, :-1] @ x[:-1] + x[-1] - REGRESSION[:, -1])
        return cp.sum_largest(residuals, round(60 * tail)) / (60 * tail) + 0.3 * cp.norm(cp.hstack([x[:-1], 1])) / tail

    optimum = cp.Problem(cp.Minimize(cost(cp.Variable(5)))).solve("CLARABEL")
    assert (result.status, result.certified, result.algorithm) == ("stopped", True, "own")
    assert cost(result.x).value <= result.objective <= cost(result.x).value * (1 + 1e-5)
    assert optimum * (1 - 2e-5) <= result.lower_bound <= optimum * (1 + 1e-7) < result.objective / 1.001


def test_without_a_proven_search_nothing_is_optimal():
    def wavy(x, samples):
        return cp.square(x[0] - np.sin(samples[:, 0]))

    config = config_for(
        REGRESSION[:8, :1], {"python": wavy, "size": 1}, 2, {"python": Still, "tolerance": 0.99}, radius=0.1
    )
    result = netdro.solve(config | {"data": {"file": "samples.csv"}})
    assert (result.status, result.certified, result.gap < 0.99) == ("stopped", False, True)


@pytest.mark.parametrize(
    "case",
    [
        "huber",
        pytest.param("regression-cvar", marks=pytest.mark.slow),
        pytest.param("portfolio", marks=pytest.mark.slow),
    ],
)
def test_relaxed_admm_reaches_the_optimum_without_resending(case):
    result = example(
        case, "relaxed-admm.py:RelaxedAdmm", 70 if case == "huber" else 300, "network.loss=0.3", "network.delay=1"
    )
    assert (result.status, result.roughness) == ("optimal", None)
    assert (
        result.lower_bound
        <= ANSWERS[case]["optimum"] * (1 + 1e-7 * np.sign(result.objective))
        <= result.objective + 1e-6
    )


def test_the_subgradient_method_closes_in():
    optimum = ANSWERS["logistic"]["optimum"]
    early, late = (example("logistic", "own-algorithm.py:Subgradient", rounds) for rounds in (5, 100))
    assert (early.status, early.rounds, "agents 0, 1, 2, 3" in " ".join(early.notes)) == ("round_limit", 5, True)
    assert 0 < late.objective - optimum < min((early.objective - optimum) / 5, 2e-3 * optimum)


def test_one_way_links():
    result = solve(SUBGRADIENT, {"directed": True}, max_rounds=20)
    assert [(i, j) for i, j, _ in result.links] == [(0, 1), (1, 2), (2, 3), (3, 0)]
    with pytest.raises(InputError, match="agent 0: relaxed ADMM needs"):
        solve(RELAXED, {"directed": True})


class Descent(netdro.Agent):
    """Gradient descent through sums, until the network's slope is flat."""

    state = ("sum",)

    def __init__(self, view):
        self.view, self.estimate = view, np.zeros(view.size)
        self.sum = view.add_up(view.cost(self.estimate)[1] / view.agents)

    def step(self, inbox):
        if (slope := self.view.total(self.sum)) is not None:
            self.estimate, self.done = self.estimate - 0.2 * slope, np.linalg.norm(slope) < 1e-4
            if not self.done:
                self.sum = self.view.add_up(self.view.cost(self.estimate)[1] / self.view.agents)
        return dict.fromkeys(self.view.neighbours, "still here")


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("network", [ROUGH, {**ROUGH, "asynchronous": True, "clock": {}}, {"schedule": {"period": 2}}])
def test_sums_arrive_on_any_network(network):
    perfect, rough = (solve(Descent, own, {**PLAIN, "loss": "huber"}, max_rounds=10**5) for own in (None, network))
    assert (perfect.status, rough.status, rough.rounds > perfect.rounds) == ("optimal", "optimal", True)
    assert {trace["x0"][-1] for trace in [*rough.traces, *perfect.traces]} == {perfect.traces[0]["x0"][-1]}


def test_a_reliable_agent_meets_only_perfect_links():
    class Careful(SUBGRADIENT):
        reliable = True

    perfect, careful, careless = (
        solve(*own, max_rounds=20) for own in [(Careful,), (Careful, ROUGH), (SUBGRADIENT, ROUGH)]
    )
    assert perfect.x.tolist() == careful.x.tolist() != careless.x.tolist()
    assert careful.roughness["resent"] > 0


def test_a_message_is_copied_as_it_is_sent_and_its_numbers_are_counted():
    heard = []

    class Meddler(Still):
        def step(self, inbox):
            heard.extend(message["values"].tolist() for message in inbox.values())
            for message in inbox.values():
                message["values"] += 100
            self.done, self.estimate[0] = bool(inbox), self.estimate[0] + 1
            return {} if inbox else {j: {"values": self.estimate[:2], "n": [1, None]} for j in self.view.neighbours}

    result, silent = solve(Meddler), solve(Still)
    assert heard == [[1, 0]] * 8
    assert [size - base for (_, _, size), (_, _, base) in zip(result.links, silent.links, strict=True)] == [24] * 8


def test_an_estimate_that_runs_away_fails_with_the_last_good_point():
    class Wild(Still):
        def step(self, inbox):
            self.estimate = self.estimate * 1e5 + (self.view.agent == 2)
            return {}

    result = solve(Wild, problem={**PLAIN, "decision": {"lower": -9, "upper": 9}})
    assert (result.status, result.notes[0]) == (
        "failed",
        "Agent 2 failed in round 4: its point has run away, or is not a number.",
    )


def test_state_that_was_not_declared_is_pointed_out():
    class Forgetful(SUBGRADIENT):
        state = ()

    assert "The agent changed round, which a resume would lose" in " ".join(solve(Forgetful, max_rounds=3).notes)
    assert "resume" not in " ".join(solve(SUBGRADIENT, max_rounds=3).notes)


def test_a_time_limit_ends_agents_that_would_go_on():
    assert solve(SUBGRADIENT, max_rounds=10**9, time_limit=0.3, tolerance=1e-9).status == "time_limit"


def write_agent(deed, state="None"):
    """Agent 3 does it in its third step."""
    Path("mine.py").write_text(f"""
import sys, time
import numpy as np
import netdro

class Mine(netdro.Agent):
    state = {state}

    def __init__(self, view, rate=1):
        self.view, self.estimate, self.round = view, np.zeros(view.size), 0

    def step(self, inbox):
        self.round += 1
        if (self.view.agent, self.round) == (3, 3):
{textwrap.indent(deed, " " * 12)}
        return {{}}
""")
    return ["run", "regression", f"--set=algorithm={Path.cwd()}/mine.py:Mine", "--set=network.timeout=3", "--out=run"]


FAULTS = {
    "raise KeyError('tariff')": "agent 3 failed: KeyError: 'tariff'",
    "return {1: 0.5}": "agent 3 sent a message to 1, which is not a neighbour. Its neighbours are [0, 2, 4].",
    "return {2: lambda: 1}": "agent 3 sent agent 2 a value of type function, which cannot be carried.",
    "while True:\n    try: time.sleep(9)\n    except Exception: pass": "agent 3 failed: TimeoutError: it has not",
    "return {2: [np.array([print])]}": "agent 3 sent agent 2 an array of dtype object",
    "x = []; x.append(x); return {2: x}": "agent 3 sent agent 2 a value that holds itself",
    "return {2: {(1, 2): 3}}": "a dict with a tuple for a key",
    "return None": "agent 3 returned NoneType from step()",
    "sys.exit(0)": "agent 3 failed: RuntimeError: it called exit()",
    "self.estimate = [1, 2]": "agent 3's estimate is of shape (2,), but a point is view.size = 6 numbers.",
    "self.view.cost('here')": "agent 3: what was passed to cost() is a str",
    "self.view.proximal(self.estimate, 0)": "agent 3: the weight passed to proximal() is 0",
    "self.view.total(0)": "agent 3: total() was passed 0",
    "self.round = {3}; self.done = True": "agent 3 has in its state 'round' a value of type set",
}


@pytest.mark.repeats(quick=3)
@pytest.mark.parametrize(
    ("deed", "ranks"),
    [*((deed, None) for deed in FAULTS), *(pytest.param(deed, 3, marks=pytest.mark.slow) for deed in list(FAULTS)[:4])],
)
def test_a_fault_ends_the_job_with_the_agent_and_the_cause(deed, ranks):
    flags = write_agent(deed, '("round",)')
    done = command(*flags, ranks=ranks) if ranks else netdro_here(*flags, "--transport=local")
    assert (done.returncode in (1, 2), FAULTS[deed] in done.stderr) == (True, True), done.stderr
    assert stored("run")["status"] == "failed"


def test_a_fault_while_it_is_made():
    class Broken(Still):
        def __init__(self, view):
            super().__init__(view)
            self.share = 1 // (view.agent - 2)

    with pytest.raises(AgentError, match="agent 2 failed: ZeroDivisionError"):
        solve(Broken)


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("algorithm.options={speed: 2}", "Mine(view, **options) fails: got an unexpected keyword argument 'speed'"),
        ("algorithm.name=admm", "'python' cannot go with the name admm"),
        ("algorithm=own", "algorithm.python: this key is required"),
        ("algorithm=own-loss.py:loss", "expected a subclass of netdro.Agent"),
        ("algorithm=own-algorithm.py:Subgradiant", "Did you mean 'Subgradient'?"),
        ("problem.decision.integer=true", "own does not solve integer decisions. Use benders or cutting_plane."),
    ],
)
def test_bad_settings_show_before_a_run(override, expected):
    done = netdro_here("check", *write_agent("pass")[1:3], f"--set={override}")
    assert (done.returncode, expected in done.stderr) == (2, True), done.stderr


@pytest.mark.slow
def test_agents_that_stop_at_different_times_resume_on_other_ranks():
    flags = [*write_agent("self.done = True", '("round",)'), "--set=algorithm.checkpoint_every=2"]
    assert command(*flags, "--set=algorithm.max_rounds=21", ranks=6).returncode == 3
    assert "agents 0, 1, 2, 4, 5 had not stopped" in " ".join(stored("run")["notes"])
    assert (
        "Resuming after round 20"
        in netdro_here(*flags, "--resume", "--transport=local", "--set=algorithm.max_rounds=30").stdout
    )
    assert [len(trace["round"]) for trace in netdro.Result.load("run").traces] == [30, 30, 30, 3, 30, 30]
    assert "agreement.gif" in [path.name for path in commands.plot_folder(Path("run"), False)]


@pytest.mark.slow
def test_ranks_at_their_own_pace():
    flags = ["run", "relaxed-admm", "--set=network.clock=", "--set=algorithm.tolerance=0.01", "--out=run"]
    assert command(*flags, ranks=3).returncode == 0
    assert stored("run")["lower_bound"] <= ANSWERS["regression"]["optimum"] <= stored("run")["objective"]
    assert "Resuming after round" in command(*flags, "--resume", ranks=2).stdout
