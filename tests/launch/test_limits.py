"""The time limit, on a clock that the tests move; and networks that are too large for their data."""

import json
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from end_to_end.test_custom_problems import circles, solve_sip
from support import ANSWERS, CASES, REGRESSION, ROOT, config_for, mpirun, netdro_here, solve_case, write_table

from netdro import InputError, solve
from netdro.agents.admm import AdmmAgent
from netdro.agents.admm_local import LocalAdmm
from netdro.common import deadline
from netdro.launch import diagnostics
from netdro.network import graphs, topology
from netdro.network.graph import to_networkx
from netdro.network.scheduler import RoundScheduler

OPTIMUM = ANSWERS["regression"]["optimum"]
OWN = f"python: '{ROOT}/configs/own-algorithm.py:Subgradient', max_rounds: 1000000000"
STALLS = [
    "loss: 0.999999999",
    "delay: 1000000000000",
    "schedule: {probability: 1e-12}",
    "slowdown: {1: 1000000000000}",
    "loss: 0.999999999, clock: {}, asynchronous: true",
    "delay: 1000000000000, clock: {latency: 1e6}, asynchronous: true",
]


class Clock:
    """It moves by `tick` each time that it is read. A run that goes on long past any limit fails the test."""

    def __init__(self):
        self.now, self.tick = 0.0, 0.0

    def monotonic(self):
        self.now += self.tick
        assert self.now < 10_000
        return self.now


@pytest.fixture
def fake(monkeypatch):
    monkeypatch.setattr(deadline, "time", made := Clock())
    return made


def cut_at_step(monkeypatch, fake, number):
    """The limit and its grace pass just before the agents' step of this number. Gives a list that counts steps."""
    steps, step = [], RoundScheduler._step

    def counted(self, agent, round):
        steps.append(agent)
        fake.now += 1000 * (len(steps) == number)
        return step(self, agent, round)

    monkeypatch.setattr(RoundScheduler, "_step", counted)
    return steps


def assert_true_bounds(result, optimum):
    assert result.certified
    assert result.lower_bound is None or result.lower_bound <= optimum * (1 + 1e-7)
    assert result.objective is None or result.objective >= optimum * (1 - 1e-7)


def masked_config(**ambiguity):
    files = [write_table(f"site-{k}.csv", rows) for k, rows in enumerate(np.split(REGRESSION, 3))]
    config = config_for(REGRESSION, agents=3, algorithm={"name": "newton", "time_limit": 5}, **ambiguity)
    return config | {"data": {"files": files, "target": "v"}, "network": config["network"] | {"masked": True}}


@pytest.mark.repeats(quick=3)
@pytest.mark.parametrize("links", STALLS)
@pytest.mark.parametrize("algorithm", ["name: admm", "name: newton", "variant: paper", OWN, "consensus"])
def test_the_limit_holds_on_links_that_stall(fake, algorithm, links):
    fake.tick, is_lp = 2e-3, algorithm == "consensus"
    settings = ["algorithm.time_limit=2"] if is_lp else [f"algorithm={{{algorithm}, time_limit: 2}}"]
    network = f"network={{topology: ring, agents: {10 if is_lp else 4}, {links}}}"
    result = solve_case("robust-lp" if is_lp else "regression", network, *settings)
    if result.status != "optimal":  # Agents that resend need no real time for a long delay.
        assert result.status == "time_limit"
    assert fake.now < 2 + 2 * 2 + 0.5  # The rounds and the work after them each have a grace period.
    if not is_lp:
        assert_true_bounds(result, OPTIMUM)


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("algorithm", ["name: admm", "name: newton", "variant: paper", OWN])
def test_bounds_are_true_wherever_the_cutoff_falls(monkeypatch, fake, algorithm):
    found = []
    for number in [1, 2, 19, 22, 35, 50, 51, 67, 68, 130, 131]:
        with monkeypatch.context() as patched:
            fake.now, steps = 0.0, cut_at_step(patched, fake, number)
            network = "network={topology: ring, agents: 4}"
            result = solve_case("regression", network, f"algorithm={{{algorithm}, time_limit: 5}}")
        assert (result.status, len(steps)) == ("time_limit", number)
        assert_true_bounds(result, OPTIMUM)
        found.append(result.objective)
    assert found[-1] or "newton" in algorithm  # Its first check comes later.


def test_a_step_is_abandoned_at_its_next_subproblem(monkeypatch, fake):
    assessed, assess = [], LocalAdmm.assess

    def slow(self, y, precision):
        fake.now += 1000 * (len(assessed) == 5)
        assessed.append(assess(self, y, precision))
        return assessed[-1]

    monkeypatch.setattr(LocalAdmm, "assess", slow)
    result = solve_case("regression", "algorithm={name: admm, time_limit: 5}")
    assert (result.status, len(assessed)) == ("time_limit", 5)


def test_private_variables_belong_to_the_point_that_is_given(monkeypatch, fake):
    step, improved = AdmmAgent.step, count()

    def cut_after_an_improvement(self, inbox):
        before = self.outcome(cut_short="time_limit").objective
        outbox = step(self, inbox)
        if self.outcome(cut_short="time_limit").objective < before < np.inf and not next(improved):
            fake.now += 1000  # The other agents have yet to learn of this better point.
        return outbox

    monkeypatch.setattr(AdmmAgent, "step", cut_after_an_improvement)
    result = solve_sip(circles, 2, algorithm={"name": "admm", "time_limit": 5})
    radii = np.concatenate([agent.private for agent in result.agents])
    assert (result.status, radii.sum()) == ("time_limit", pytest.approx(result.objective))
    for agent, radius in enumerate(radii):
        assert max(np.hypot(result.x[0] - agent, result.x[1] - end) for end in (0, 2)) <= radius + 1e-8


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("number", [2, 14, 41, 122, 200])
def test_masks_still_cancel_after_a_cutoff(monkeypatch, fake, number):
    optimum = solve(config := masked_config(radius=0.1)).objective
    cut_at_step(monkeypatch, fake, number)
    result = solve(config)
    assert (result.status, result.training["mean"]) == ("time_limit", pytest.approx(REGRESSION.mean(axis=0)))
    assert result.lower_bound is None or result.lower_bound <= optimum


def test_cross_validation_and_the_last_solve_share_the_limit(fake):
    fake.tick, config = 2e-3, masked_config(radius="auto")
    result = solve(config | {"network": config["network"] | {"loss": 0.999999999}})
    assert (result.status, result.x, result.cross_validation["scores"]) == ("time_limit", None, [])
    assert fake.now < 5 + 2 + 0.5


@pytest.mark.parametrize("method", ["newton", "admm", "exchange"])
def test_the_set_up_of_a_wide_problem_is_cut_off(monkeypatch, fake, method):
    eigh, calls = np.linalg.eigh, []

    def slow(matrix):
        calls.append(len(matrix))
        fake.now += 1000
        return eigh(matrix)

    monkeypatch.setattr(np.linalg, "eigh", slow)
    result = solve(config_for(REGRESSION, algorithm={"name": method, "time_limit": 5}, radius=0.1))
    assert (result.status, result.x, len(calls)) == ("time_limit", None, 1)


def test_the_check_of_the_columns_is_cut_off(monkeypatch, fake):
    about_columns = diagnostics._degenerate_columns

    def slow(*arguments):
        fake.now += 1000
        return about_columns(*arguments)

    monkeypatch.setattr(diagnostics, "_degenerate_columns", slow)
    result = solve_case("regression", "algorithm={name: newton, time_limit: 5}")
    assert (result.status, "no time left to check" in " ".join(result.notes)) == ("optimal", True)


def test_endless_draws_are_cut_off(fake):
    fake.tick = 1e-2
    result = solve_case("robust-lp", "algorithm={time_limit: 1, validation_samples: 1000000000000}")
    assert (result.violation, "no time left to estimate" in " ".join(result.notes)) == (None, True)
    assert fake.now < 1 + 2 * 2 + 0.5


# Only rank 1's clock moves, so the others must learn of the cutoff from their neighbours.
ONE_LATE_RANK = """
import json, sys, types
from netdro.common import deadline
from netdro.launch import api
from netdro.launch.ranks import current_world
from netdro.launch.config.loading import load
from netdro.network.scheduler import RoundScheduler
world, step, state = current_world(), RoundScheduler._step, types.SimpleNamespace()
deadline.time = types.SimpleNamespace(monotonic=lambda: 1000.0 * (world.rank == 1 and state.steps > state.last))

def counted(self, agent, round):
    state.steps += 1
    return step(self, agent, round)

RoundScheduler._step, ends = counted, []
for file, state.last, overrides in json.loads(sys.argv[1]):
    state.steps = 0
    result = api.run(load(file, [*overrides, "algorithm.time_limit=5"]), world)
    ends.append({key: getattr(result, key) for key in ("status", "objective", "lower_bound", "certified")})
if world.rank == 0:
    print(json.dumps(ends))
"""


def test_one_rank_that_is_cut_off_ends_them_all():
    Path("masked.yaml").write_text(json.dumps(masked_config(radius=0.1)))
    regression, lp, path = str(CASES / "regression.yaml"), str(CASES / "robust-lp.yaml"), "topology: path, agents: 4"
    runs = [
        (regression, 22, ["algorithm=admm", f"network={{{path}}}"]),
        (regression, 45, ["algorithm=newton", f"network={{{path}, loss: 0.3, delay: 2}}"]),
        (regression, 9, ["algorithm={variant: paper}", f"network={{{path}}}"]),
        (regression, 9, [f"algorithm={{{OWN}}}", f"network={{{path}, asynchronous: true, clock: {{}}}}"]),
        (lp, 9, ["network={topology: ring, agents: 10, directed: true, delay: 1000000000}"]),
        (lp, 9, ["network={topology: ring, agents: 10, asynchronous: true, delay: 1000000000}"]),
        ("masked.yaml", 30, []),
    ]
    done = mpirun(3, "-c", ONE_LATE_RANK, json.dumps(runs))
    assert done.returncode == 0, done.stderr
    ends = [SimpleNamespace(**end) for end in json.loads(done.stdout)]
    assert [end.status for end in ends] == ["time_limit"] * len(runs)
    assert ends[0].objective
    for end in ends[:4]:
        assert_true_bounds(end, OPTIMUM)


@pytest.mark.parametrize("topology", ["ring", "erdos_renyi"])
def test_too_many_agents_are_refused_before_the_graph_is_made(monkeypatch, topology):
    flags = ["run", "regression", "--transport=local", "--out=run", f"--set=network.topology={topology}"]
    with monkeypatch.context() as patched:
        patched.delattr(graphs, topology)
        refused = netdro_here(*flags, "--set=network.agents=100000")
        with pytest.raises(InputError, match="but the network has 100000"):
            solve_case("robust-lp", f"network={{topology: {topology}, agents: 100000}}")
    assert (refused.returncode, "at most 60 agents" in refused.stderr) == (2, True)
    assert netdro_here(*flags, "--set=network.agents=60", "--set=algorithm.max_rounds=2").returncode == 3


def some_graphs():
    for size in (1, 2, 3, 8, 21):
        yield from (graphs.ring(size), nx.path_graph(size), nx.complete_graph(size), nx.full_rary_tree(2, size))
        yield from (graphs.ring(size, directed=True), graphs.grid(size), graphs.grid(size, periodic=True))
    yield from (nx.frucht_graph(), nx.circular_ladder_graph(7), nx.circulant_graph(12, [2, 3]))
    for seed in range(30):
        yield nx.random_labeled_tree(20, seed=seed)
        yield from (graphs.random_regular(20, 3, seed), graphs.geometric(30, None, seed))
        yield from (graphs.erdos_renyi(25, 0.15, seed), graphs.erdos_renyi(15, 0.25, seed, directed=True))


def test_the_centre_and_the_diameter_are_those_of_all_distances():
    for graph in some_graphs():
        eccentricity = nx.eccentricity(to_networkx(graph))
        assert topology.graph_centre(graph) == min(sorted(graph), key=eccentricity.get)
        assert topology.graph_diameter(graph) == max(eccentricity.values())


@pytest.mark.parametrize(
    "make",
    [
        graphs.ring,
        lambda size: graphs.ring(size, directed=True),
        lambda size: graphs.from_edges(((7 * k % size, 7 * (k + 1) % size) for k in range(size)), size),
        lambda size: graphs.grid(size, periodic=True),
        graphs.grid,
        nx.path_graph,
        nx.star_graph,
        lambda size: nx.full_rary_tree(2, size),
    ],
)
def test_a_large_graph_takes_few_searches(monkeypatch, make):
    sources, search = [], topology._distances
    monkeypatch.setattr(topology, "_distances", lambda links, source: sources.append(source) or search(links, source))
    topology.graph_centre(graph := make(3000))
    topology.graph_diameter(graph)
    assert len(sources) <= 20
