"""The scheduler that resends, and the simulated clock."""

import os
import signal
from collections import Counter, defaultdict
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import yaml
from support import ANSWERS, CASES, Background, netdro, netdro_here, solve_case, stored

from netdro import InputError
from netdro.common import work
from netdro.launch import commands
from netdro.launch.config.network import NetworkSection
from netdro.network.links import LinkFaults, MessageDelay, MessageLoss
from netdro.network.scheduler import delivery
from netdro.network.world import LocalWorld
from netdro.oracles.verification import make_verifier
from netdro.problems.robust_lp import GaussianNoise, IntervalNoise, UncertainRows

ROUGH = ["network.loss=0.3", "network.delay=3"]
SERVED = [
    (path.stem, method)
    for path in sorted(CASES.glob("*.yaml"))
    for method in {"dro": ["admm", "newton"], "chance": ["admm"], "robust_lp": []}[
        yaml.safe_load(path.read_text())["problem"].get("kind", "dro")
    ]
]


def on_a_network(case):
    return [] if "network" in yaml.safe_load((CASES / f"{case}.yaml").read_text()) else ["network.topology=ring"]


def sent(result):
    return sum(agent.messages_sent for agent in result.agents), sum(agent.bytes_sent for agent in result.agents)


@pytest.mark.parametrize(("case", "method"), SERVED)
@pytest.mark.slow
def test_every_case_has_the_answer_of_perfect_links_also_after_a_kill(case, method):
    settings = [f"algorithm={method}", *on_a_network(case)]
    perfect, rough = solve_case(case, *settings), solve_case(case, *settings, *ROUGH)
    assert (rough.status, rough.x.tolist(), rough.lower_bound) == ("optimal", perfect.x.tolist(), perfect.lower_bound)
    flags = [
        "run",
        CASES / f"{case}.yaml",
        "--out=run",
        "--resume",
        *(f"--set={setting}" for setting in [*settings, *ROUGH]),
    ]
    with Background(*flags, "--set=algorithm.checkpoint_every=3", pace=0.02) as job:
        job.wait_until(Path("run/checkpoints/agent-2/round-9.json.gz").exists)
        os.kill(job.workers()[0], signal.SIGKILL)
        job.finish()
    assert stored("run")["status"] == "interrupted"
    assert "Resuming after round" in netdro_here(*flags, "--transport=local").stdout
    assert [stored("run")[key] for key in ("x", "rounds", "roughness")] == [
        rough.x.tolist(),
        rough.rounds,
        rough.roughness,
    ]


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("method", ["admm", "newton", "{variant: paper, max_rounds: 8}"])
@pytest.mark.parametrize(
    "keys", [ROUGH, ["network.schedule={period: 3}", "network.slowdown={2: 4}", "network.asynchronous=true"]]
)
def test_the_result_says_what_the_roughness_cost(method, keys):
    perfect, rough = (solve_case("hinge", f"algorithm={method}", *settings) for settings in ([], keys))
    assert (rough.x.tolist(), perfect.roughness) == (perfect.x.tolist(), None)
    extra = [rough.rounds - perfect.rounds, *np.subtract(sent(rough), sent(perfect))]
    assert [rough.roughness[f"extra_{key}"] for key in ("rounds", "messages", "bytes")] == extra
    assert (extra[0] > 0, extra[1] >= 0, extra[2] > 0) == (True, True, True)
    assert (rough.roughness["resent"] > 0) == (keys is ROUGH)
    assert "roughness" in repr(rough)


@pytest.mark.slow
def test_the_folds_of_a_cross_validation_count_too():
    settings = [
        "algorithm=newton",
        "ambiguity.radius=auto",
        "ambiguity.radii=[0.1]",
        "ambiguity.folds=2",
        "network.clock={}",
    ]
    perfect, rough = solve_case("hinge", *settings), solve_case("hinge", *settings, *ROUGH)
    assert (rough.cross_validation, rough.x.tolist()) == (perfect.cross_validation, perfect.x.tolist())
    assert rough.rounds - rough.roughness["extra_rounds"] == perfect.rounds
    assert sent(rough)[1] - rough.roughness["extra_bytes"] == sent(perfect)[1]
    assert perfect.simulated_seconds > perfect.rounds * 1e-3


@pytest.mark.parametrize("method", ["admm", "newton"])
def test_links_must_still_go_both_ways(method):
    with pytest.raises(InputError, match="Use an undirected graph"):
        commands.check("regression", [f"algorithm={method}", "network.directed=true"])


class Talker:
    """For so many steps it does some work and sends `size` bytes to each neighbour. Then it takes one in silence."""

    def __init__(self, neighbours, steps, size=24, subproblems=0):
        self.neighbours, self.steps, self.size, self.subproblems, self.heard = neighbours, steps, size, subproblems, []

    @property
    def done(self):
        return len(self.heard) > self.steps

    def step(self, inbox):
        self.heard.append({sender: int(message[0]) for sender, message in inbox.items()})
        for _ in range(self.subproblems):
            work.count_subproblem(10)
        return (
            {} if self.done else dict.fromkeys(self.neighbours, np.full(self.size // 8, len(self.heard)).view(Latest))
        )


class Latest(np.ndarray):
    must_arrive = False

    def merge(self, later):
        return later


def play(graph, nodes, reliable=True, seed=0, **keys):
    conditions = NetworkSection(edges=list(graph.edges), **keys).conditions(graph, seed)
    scheduler = LocalWorld().scheduler(nodes, list(graph.to_directed().edges), len(graph), conditions, reliable)
    list(scheduler)
    return scheduler.traffic, conditions


def message_by_message(graph, conditions, steps, size):
    """The protocol as it would be deployed: with timers, and every copy and acknowledgement on its way."""
    faults, taken, have = conditions.faults, Counter(), set()
    arriving, unanswered, sizes, last = defaultdict(list), {}, Counter(), 0

    def transmit(link, round, kind, number, length):
        sizes[link] += length
        if (arrival := faults.arrival(link, round)) is not None:
            arriving[arrival].append((link, kind, number))

    round = 0
    while min(taken[i] for i in graph) <= steps or unanswered or arriving:
        round += 1
        for (i, j), kind, number in arriving.pop(round - 1, []):
            if kind == "acknowledgement":
                unanswered.pop(((j, i), number), None)
            else:
                have.add((i, j, number))
                if faults.lossy:
                    transmit((j, i), round, "acknowledgement", number, 8)
        for i in (i for i in graph if taken[i] <= steps and round % conditions.slowdown.get(i, 1) == 0):
            if not taken[i] or all((j, i, taken[i]) in have for j in graph[i]):
                taken[i], last = taken[i] + 1, round
                unanswered |= {((i, j), taken[i]): round for j in graph[i] if taken[i] <= steps}
        for link, number in [key for key, due in unanswered.items() if due == round]:
            transmit(link, round, "frame", number, size + 8)
            unanswered[link, number] = faults.departure(link, round) + 2 * (faults.longest_delay + 1)
            if not faults.lossy:
                del unanswered[link, number]
    return last - 1, sizes


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "keys",
    [
        {"loss": 0.3, "delay": 3},
        {"loss": 0.6},
        {"delay": 2, "slowdown": {1: 1}},
        {"loss": 0.2, "delay": 1, "schedule": {"period": 3}},
        {"loss": 0.2, "schedule": {"probability": 0.4}},
    ],
)
def test_the_layer_costs_what_the_protocol_does_when_every_copy_is_sent(keys, seed):
    graph = nx.lollipop_graph(3, 2)
    nodes = {i: Talker(list(graph[i]), 12) for i in graph}
    traffic, conditions = play(graph, nodes, seed=seed, **keys)
    rounds, sizes = message_by_message(graph, conditions, 12, 24)
    assert max(counted.rounds for counted in traffic.values()) == rounds
    assert {(i, j): size for i, counted in traffic.items() for j, size in counted.bytes_to.items()} == sizes
    assert all(node.heard[1:] == [dict.fromkeys(node.neighbours, k + 1) for k in range(12)] for node in nodes.values())


def test_copies_and_waits_are_geometric():
    # A copy and its acknowledgement both arrive with probability 0.49, and copies are 2 * (3 + 1) rounds apart.
    faults = LinkFaults([MessageLoss(0.3), MessageDelay(3)], [0])
    found = np.array([delivery(faults, (0, 1), 100 * k) for k in range(1, 4000)], dtype=float)
    assert found[:, 1].mean() == pytest.approx(1 / 0.49, rel=0.04)
    assert (found[:, 0] - 100 * np.arange(1, 4000)).mean() == pytest.approx(8 * 0.3 / 0.7 + 1.5, rel=0.06)


CLOCK = {"latency": 0.5, "bandwidth": 100, "step": 0.25, "subproblem": 2, "entry": 0.1}


def test_in_step_each_round_waits_for_the_slowest_neighbour():
    nodes = {i: Talker([1 - i], 10, size=200, subproblems=1 + 2 * i) for i in range(2)}
    traffic, _ = play(nx.path_graph(2), nodes, clock=CLOCK)
    quick, slow = 0.25 + 3, 0.25 + 9
    assert traffic[1].seconds == pytest.approx(10 * (slow + 2) + slow)
    assert traffic[0].seconds == pytest.approx(10 * (slow + 2) + 0.5 + quick)


def test_between_equals_every_round_pays_the_latency():
    traffic, _ = play(nx.path_graph(2), {i: Talker([1 - i], 10, size=200) for i in range(2)}, clock=CLOCK)
    assert traffic[0].seconds == pytest.approx(10 * (0.25 + 2 + 0.5) + 0.25)


def test_a_busy_agent_misses_updates_and_a_quick_one_does_not_wait():
    nodes = {0: Talker([1], 30, size=8), 1: Talker([0], 3, size=8)}
    clock = {"latency": 0.5, "bandwidth": 1e9, "step": 1}
    traffic, _ = play(nx.path_graph(2), nodes, False, clock=clock, asynchronous=True, slowdown={1: 5})
    # Message k of the quick agent arrives at k + 0.5, and the slow one looks at 0, 5, 10 and 15.
    assert nodes[1].heard == [{}, {0: 4}, {0: 9}, {0: 14}]
    assert [k for k, heard in enumerate(nodes[0].heard) if heard] == [6, 11, 16]
    assert (traffic[0].seconds, traffic[1].seconds) == (pytest.approx(31), pytest.approx(20))


@pytest.mark.slow
def test_a_clock_changes_nothing_but_the_time():
    plain, near, far = (
        solve_case("hinge", *keys) for keys in ([], ["network.clock={latency: 0}"], ["network.clock={latency: 100}"])
    )
    assert (near.x.tolist(), near.links, plain.simulated_seconds) == (plain.x.tolist(), plain.links, None)
    assert far.simulated_seconds == pytest.approx(100 * far.rounds, abs=2 * near.simulated_seconds)


@pytest.mark.parametrize("noise", [IntervalNoise(0, 1), GaussianNoise(0, 1), "sampler"])
def test_a_verification_counts_its_draws_up_to_the_first_violation(noise):
    chance, x = (0.1, -0.8) if not isinstance(noise, GaussianNoise) else (0.1, -1.2816)
    if noise == "sampler":

        def noise(random, count, A, b):
            return A, b + random.uniform(-1, 1, (count, 1))

    verifier = make_verifier(UncertainRows(np.ones((1, 1)), np.zeros(1), noise), np.random.default_rng(0))
    with work.measure() as effort:
        for _ in range(2000):
            verifier.first_violation(np.array([x]), 500)
    assert effort.draws / 2000 == pytest.approx(1 / chance, rel=0.07)
    with work.measure() as effort:
        assert verifier.first_violation(np.array([-50.0]), 500) is None
    assert effort.draws == 500


FREE = [
    "network.asynchronous=true",
    "network.clock={latency: 0.0004}",
    "network.loss=0.2",
    "network.delay=2",
    "network.slowdown={3: 4}",
]


def whole(folder):
    return {**stored(folder), "seconds": 0}, [path.read_text() for path in sorted(Path(folder).glob("traces/*"))]


@pytest.mark.slow
def test_asynchronous_runs_on_a_clock_repeat_on_any_number_of_ranks():
    flags = ["run", CASES / "robust-lp.yaml", *(f"--set={setting}" for setting in FREE)]
    assert netdro_here(*flags, "--out=one").returncode == netdro_here(*flags, "--out=two").returncode == 0
    assert netdro(*flags, "--out=ranks", ranks=3).returncode == 0
    assert whole("one") == whole("two") == whole("ranks")
    assert ANSWERS["robust-lp"]["nominal"] < stored("one")["objective"] < ANSWERS["robust-lp"]["worst_case"]
    netdro_here(*flags, "--set=seed=1", "--out=other")
    assert stored("other")["simulated_seconds"] != stored("one")["simulated_seconds"]


def test_long_verifications_make_agents_skip_bases():
    def changes(*keys):
        return np.mean([agent.transmissions for agent in solve_case("robust-lp", *keys).agents])

    assert changes("network.asynchronous=true", "network.clock={draw: 1e-5, latency: 0}") < 0.8 * changes()
