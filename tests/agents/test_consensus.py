"""Constraints consensus: Theorem 1 of Chamanbaz et al., on every kind of network."""

from fractions import Fraction
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog
from support import ANSWERS, CASES, mpirun, netdro, solve_case, stored

from netdro import InputError, solve
from netdro.agents.consensus import ConsensusAgent
from netdro.launch import commands
from netdro.launch.store import folder
from netdro.network.links import MessageDelay, MessageLoss, PeriodicSchedule, RandomSchedule

CASE, RANGE = CASES / "robust-lp.yaml", ANSWERS["robust-lp"]
RING = "network={topology: ring, agents: 10, directed: true}"
NETWORKS = {
    "fixed": [],
    "directed": [RING],
    "periodic": [RING, "network.schedule={period: 4}"],
    "random": ["network.schedule={probability: 0.3}"],
    "lossy": [RING, "network.loss=0.3"],
    "late": ["network.delay=25"],
    "slow": ["network.asynchronous=true", "network.slowdown={3: 50}"],
    "everything": [RING, "network.schedule={period: 2}", "network.loss=0.7", "network.delay=5"],
}


def assert_agreed(result):
    assert {agent.status for agent in result.agents} == {"optimal"}
    assert all(np.array_equal(agent.x, result.x) for agent in result.agents)
    for trace in result.traces:
        sizes = sum(np.abs(trace[name]) for name in result.names)  # A cost is rounded at the size of its point.
        assert (np.diff(trace["cost"]) >= -1e-13 * (sizes[1:] + sizes[:-1])).all()


@pytest.mark.parametrize("network", NETWORKS)
def test_all_agents_end_on_one_point_and_no_cost_ever_falls(network):
    result = solve_case("robust-lp", *NETWORKS[network])
    assert_agreed(result)
    assert RANGE["nominal"] < result.objective < RANGE["worst_case"]
    assert result.guarantee == {"epsilon": 0.1, "delta": 1e-8}
    assert result.violation["lower"] <= result.violation["estimate"] <= result.violation["upper"] < 0.1


def inline(cost, rows, bounds, agents=3, network=None, **problem):
    parts = zip(
        np.array_split(np.array(rows, float), agents), np.array_split(np.array(bounds, float), agents), strict=True
    )
    return {
        "problem": {"kind": "robust_lp", "cost": cost, "constraints": [{"A": A, "b": b} for A, b in parts], **problem},
        "network": {"topology": "ring", "directed": True, **(network or {})},
    }


def test_the_violation_level_holds_over_many_seeds():
    # With x <= 1 + q at each of three agents and q uniform on [-1, 1], the true level has a closed form.
    config = inline([-1], [[1]] * 3, [1] * 3, uncertainty={"interval": {"b": 1}})
    config["algorithm"] = {"epsilon": 0.2, "delta": 0.05, "validation_samples": 2000}
    results = [solve({**config, "seed": seed}) for seed in range(100)]
    levels = np.array([1 - (1 - result.x[0] / 2) ** 3 for result in results])
    assert len(set(levels)) == 100
    assert (levels > 0.2).mean() <= 0.05
    covered = [r.violation["lower"] <= level <= r.violation["upper"] for r, level in zip(results, levels, strict=True)]
    assert np.mean(covered) >= 0.9


def test_each_agent_verifies_to_its_own_level():
    # Only agent 1 has a row that can bind, x <= 1 + q, so the true level is x / 2.
    config = inline([-1], [[1]] * 3, [9, 1, 9], uncertainty={"interval": {"b": 1}})

    def levels(epsilon):
        algorithm = {"epsilon": epsilon, "delta": [0.01, 0.02, 0.03], "validation_samples": 10}
        results = [solve({**config, "seed": seed, "algorithm": algorithm}) for seed in range(15)]
        assert results[0].guarantee == pytest.approx({"epsilon": 0.602, "delta": 0.06})
        return np.array([result.x[0] / 2 for result in results])

    assert levels([0.3, 0.002, 0.3]).max() <= 0.002 < np.median(levels([0.002, 0.3, 0.3]))


def test_an_agent_verifies_then_sends_and_reads_then_solves(monkeypatch):
    events = []

    def record(name, letter):
        method = getattr(ConsensusAgent, name)

        def recorded(self, *arguments):
            found = method(self, *arguments)
            if self._neighbourhood.agent == 0 and (name != "_send" or any(each.basis for each in found.values())):
                events.append(letter)
            return found

        monkeypatch.setattr(ConsensusAgent, name, recorded)

    for name, letter in {"_verify": "v", "_send": "t", "_receive": "r", "_optimise": "s"}.items():
        record(name, letter)
    result = solve_case("robust-lp", "network.asynchronous=true", "network.clock={}")
    order = "".join(events)
    assert order.count("v") == order.count("vtrs") == order.count("t") > 10
    assert (result.agents[0].verifications, result.agents[0].transmissions) == (order.count("v"),) * 2


def test_one_level_is_shared_equally():
    shared, listed = (solve_case("robust-lp", f"algorithm.epsilon={level}") for level in (0.625, [0.0625] * 10))
    assert (listed.x.tolist(), listed.guarantee) == (shared.x.tolist(), shared.guarantee)


def lexicographic_optimum(cost, rows, bounds):
    for objective in (cost, *np.eye(len(cost))):
        found = linprog(objective, rows, bounds, bounds=(None, None))
        if found.status:
            return None
        rows, bounds = np.vstack([rows, objective]), np.append(bounds, found.fun + 1e-9)
    return found.x


def test_with_no_noise_it_is_the_central_program():
    result = solve_case("robust-lp", "problem.uncertainty=")
    assert_agreed(result)
    assert result.lower_bound == result.objective == pytest.approx(RANGE["nominal"], abs=1e-7)
    assert result.guarantee is None


@pytest.mark.parametrize("seed", range(40))
def test_degenerate_programs_end_on_the_lexicographic_optimum(seed):
    # Small whole numbers make optimal faces, repeated rows and vertices with more than d rows the rule.
    random, size = np.random.default_rng(seed), 2 + seed % 4
    rows = np.vstack([random.integers(-1, 2, (30, size)), np.eye(size), -np.eye(size)]) * random.choice(
        [1, 0.1, 7], (30 + 2 * size, 1)
    )
    bounds = rows @ (random.integers(-1, 2, size) / 3) + np.abs(rows).max(axis=1) * random.integers(0, 3, len(rows)) * (
        seed % 3
    )
    cost, order = -rows[0] * (seed % 5 > 0), random.permutation(len(rows))
    result = solve({**inline(cost, rows[order], bounds[order], 5, {"loss": 0.3, "delay": 2}), "seed": seed})
    assert_agreed(result)
    assert result.x == pytest.approx(lexicographic_optimum(cost, rows, bounds), abs=1e-5)


@pytest.mark.parametrize("network", [{}, {"loss": 0.6, "delay": 3}])
@pytest.mark.parametrize(
    ("status", "rows", "bounds"),
    [("infeasible", [[1, 0], [0, 1], [-1, -1]], [0, 0, -1]), ("unbounded", [[1, 0], [0, 1], [1, 1]], [1, 1, 1])],
)
def test_every_agent_learns_that_there_is_no_optimum(status, rows, bounds, network):
    result = solve(inline([1, 1], rows, bounds, network=network))
    assert ({agent.status for agent in result.agents}, result.status, result.x) == ({status}, status, None)


def test_an_endless_optimal_face_is_not_unbounded():
    result = solve(inline([1, 0], [[-1, 0]] * 3, [1, 2, 3]))
    assert (result.status, result.objective) == ("optimal", -1)


def test_common_bounds_and_a_single_agent():
    result = solve(inline([-1, -2], [[1, 1]], [3], agents=1, decision={"lower": 0, "upper": 2}))
    assert result.x == pytest.approx([1, 2])


def test_a_round_limit_gives_no_guarantee():
    result = solve_case("robust-lp", "algorithm.max_rounds=4")
    assert (result.status, result.rounds, result.guarantee) == ("round_limit", 4, None)


def test_gaussian_noise_and_a_users_sampler():
    assert_agreed(solve_case("robust-lp", "problem.uncertainty={gaussian: {A: 0.05, b: 0.02}}"))
    Path("noise.py").write_text(
        "def shrink(random, count, A, b):\n    return A, b * random.choice([0.5, 1], (count, 1))\n"
    )
    result = solve_case("robust-lp", f"problem.uncertainty={{python: '{Path.cwd()}/noise.py:shrink'}}")
    assert result.objective == pytest.approx(RANGE["nominal"] / 2)


def test_one_file_per_agent_gives_the_same_result():
    whole = np.load(CASES / "robust-lp.npz")
    for agent in range(10):
        np.savez(f"{agent}.npz", c=whole["c"], A=whole["A"][agent], b=whole["b"][agent])
    files = [f"{Path.cwd()}/{agent}.npz" for agent in range(10)]
    assert (
        solve_case("robust-lp", "problem.file=", f"problem.files={files}").objective
        == solve_case("robust-lp").objective
    )


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ({"b": np.ones((10, 3))}, r"A has shape \(10, 4, 2\) and b \(10, 3\)"),
        ({"c": np.ones(3)}, "with 3 costs"),
        ({"A": np.ones((9, 4, 2)), "b": np.ones((9, 4))}, "rows for 9 agents"),
        ({"c": np.array([1, np.nan])}, r"c\[1\] is not a finite number"),
        ({"c": np.array([1, print], dtype=object)}, "plain numeric arrays"),
    ],
)
def test_bad_arrays(arrays, expected):
    np.savez("bad.npz", **{"c": np.ones(2), "A": np.ones((10, 4, 2)), "b": np.ones((10, 4)), **arrays})
    with pytest.raises(InputError, match=expected):
        commands.check(str(CASE), [f"problem.file={Path.cwd()}/bad.npz"])


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("algorithm.epsilon=1", "algorithm.epsilon: expected less than 1"),
        ("algorithm.delta=0", "algorithm.delta: expected greater than 0"),
        ("algorithm.epsilon=[0.1, 0.1]", "algorithm.epsilon.*10.*one for each agent"),
        ("algorithm.epsilon=[]", "algorithm.epsilon.*10.*one for each agent"),
        ("algorithm.delta=[0.1, 0]", "algorithm.delta: expected greater than 0"),
        (f"algorithm.epsilon={[0.2] * 10}", "add up to 2, which guarantees nothing"),
        ("network.loss=1", "network.loss: expected less than 1"),
        ("algorithm=admm", "admm does not solve problems of kind robust_lp"),
        ("network={schedule: {phases: [[[0, 1]], [[1, 2]]]}, directed: true}", "phases is not strongly connected"),
        ("problem.uncertainty={python: 'nowhere.py:f'}", "there is no file"),
    ],
)
def test_bad_settings(override, expected):
    with pytest.raises(InputError, match=expected):
        commands.check(str(CASE), [override])


def test_link_models():
    assert [PeriodicSchedule([{(0, 1)}, set(), set()]).transit((0, 1), [0])(round) for round in range(5)] == [
        0,
        3,
        3,
        3,
        6,
    ]
    lossy, late = MessageLoss(0.3).transit((0, 1), [0]), MessageDelay(3).transit((0, 1), [0])
    assert np.mean([lossy(round) is None for round in range(5000)]) == pytest.approx(0.3, abs=0.02)
    assert {late(round) - round for round in range(200)} == {0, 1, 2, 3}
    there, back = (list(map(RandomSchedule(0.25).transit(link, [0]), range(5000))) for link in [(0, 1), (1, 0)])
    assert there == back
    assert np.mean(np.equal(there, range(5000))) == pytest.approx(0.25, abs=0.02)


@pytest.mark.slow
def test_faulty_links_give_the_same_result_on_any_number_of_ranks():
    overrides = [part for override in NETWORKS["everything"] for part in ("--set", override)]
    assert netdro("run", CASE, *overrides, "--out", "run", ranks=4).returncode == 0
    local = solve_case("robust-lp", *NETWORKS["everything"])
    assert (stored("run")["x"], stored("run")["rounds"]) == (local.x.tolist(), local.rounds)
    assert all(path.exists() for path in commands.plot_folder(Path("run"), None))


@pytest.mark.slow
def test_free_running_ranks_wait_for_one_that_stalls():
    Path("script.py").write_text(f"""
import sys, time
from netdro.__main__ import main
from netdro.agents.consensus import ConsensusAgent
optimise = ConsensusAgent._optimise
def stall(self):
    if self._neighbourhood.agent == 9 and not self._verified:
        time.sleep(1.0 if self.verifications in (1, 5) else 0.02)
    optimise(self)
ConsensusAgent._optimise = stall
sys.argv[1:] = ["run", {str(CASE)!r}, "--out=run", "--set=network.asynchronous=true", "--set=network.loss=0.3"]
main()
""")
    assert mpirun(4, "script.py").returncode == 0
    result = folder.read(Path("run"))
    assert_agreed(result)
    assert RANGE["nominal"] < result.objective < RANGE["worst_case"]
    assert result.traces[0]["round"][-1] != result.traces[9]["round"][-1]


@pytest.mark.slow
def test_infeasible_exits_with_3_under_mpi():
    assert netdro("run", CASE, "--set", "problem.decision.lower=50", "--out", "run", ranks=3).returncode == 3
    assert {agent["status"] for agent in stored("run")["agents"]} == {"infeasible"}


@pytest.mark.parametrize("decision", [{"lower": 0, "upper": 1e20}, {"lower": -1e14, "upper": 1e14}])
def test_a_huge_bound_leaves_the_other_rows_alone(decision):
    assert solve(inline([1, 1], [[-1, 0], [0, -1]], [-1, -2], agents=2, decision=decision)).x.tolist() == [1, 2]


def test_the_box_grows_when_it_is_in_the_way():
    result = solve(inline([-1, 0], [[1, -100], [0, 1]], [0, 50], agents=2, box=1))
    assert (result.status, result.objective) == ("optimal", pytest.approx(-5000))
    noisy = solve(inline([-1, 0], [[0, 1]], [1], 1, decision={"lower": 0}, uncertainty={"interval": 0.01}, box=10))
    assert (noisy.status, noisy.objective) == ("optimal", pytest.approx(-100, rel=0.2))


def exact_optimum(cost, rows, bounds):
    """The cheapest feasible vertex of a program in two variables, in rational arithmetic."""
    constraints = [[*map(Fraction, row), Fraction(bound)] for row, bound in zip(rows, bounds, strict=True)]
    vertices = []
    for (a, b, p), (c, d, q) in combinations(constraints, 2):
        if determinant := a * d - b * c:
            vertices.append(((p * d - b * q) / determinant, (a * q - p * c) / determinant))
    feasible = [(x, y) for x, y in vertices if all(a * x + b * y <= bound for a, b, bound in constraints)]
    value, *point = min((Fraction(cost[0]) * x + Fraction(cost[1]) * y, x, y) for x, y in feasible)
    return float(value), list(map(float, point))


def gentle_program(slope):
    """From the vertex (1, 0) the cost falls along a very long edge, by one in all."""
    return [1, -slope], [[-1, 0], [0, -1], [1, -1], [0, 1], [-1, -1], [1, -2]], [-1, 0, 5, 1 / slope, 5, 5]


@pytest.mark.parametrize("slope", [1e-6, 1e-11])
def test_a_slight_cost_is_followed_to_its_optimum(slope):
    optimum, x = exact_optimum(*gentle_program(slope))
    result = solve(inline(*gentle_program(slope), agents=2))
    assert_agreed(result)
    assert result.x == pytest.approx(x, rel=1e-12)
    assert result.objective == pytest.approx(optimum, abs=1e-12)


def test_a_cost_too_slight_to_follow_is_not_called_optimal():
    optimum, _ = exact_optimum(*gentle_program(1e-13))
    result = solve(inline(*gentle_program(1e-13), agents=2))
    assert all(trace["cost"][-1] > optimum + 0.5 for trace in result.traces)
    assert (result.status, result.x, result.objective, result.lower_bound) == ("failed", None, None, None)
    assert "parallel to twelve digits" in result.notes[0]
