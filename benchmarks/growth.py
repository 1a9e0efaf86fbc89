"""For ADMM: how time, memory, bytes and rounds grow with the samples, the agents and the shape of the network."""

import statistics
from pathlib import Path
from typing import Any

import big
import networkx as nx
from timing import python

import netdro
from netdro.launch.records import folder
from netdro.network import graphs

CASES = Path(__file__).parents[1] / "tests" / "cases"
_LATENCY, _BANDWIDTH, _DEGREE = 50e-6, 1e9 / 8, 4


def _config(*arguments: Any, **keys: Any) -> dict[str, Any]:
    return big.config(*arguments, **keys) | {"algorithm": "admm"}


def _bytes_per_round(result: netdro.Result) -> float:
    return statistics.mean(agent.bytes_sent for agent in result.agents) / result.rounds


def samples() -> None:
    """Big on 6 agents in one process: solve time and peak memory. A run of over a minute is not repeated."""
    for loss in ("absolute", "squared"):
        before = 0.0
        for count in (10_000, 100_000, 1_000_000):
            arguments, runs = big.run_arguments(_config(count, loss)), []
            while len(runs) < 3 and sum(run.seconds for run in runs) < 60:
                megabytes = python(*arguments, "--transport=local").megabytes
                runs.append(folder.read(Path("run")))
            result, seconds = runs[0], statistics.median(run.seconds for run in runs)
            growth = f"{seconds / before:.1f}x the last, " if before else ""
            print(
                f"{loss}, {count:,} samples: {result.status}, {seconds:.2f} s, {growth}"
                f"{megabytes:.0f} MB, {result.rounds} rounds, {_bytes_per_round(result):.0f} B per agent per round",
                flush=True,
            )
            before = seconds


def agents() -> None:
    """Big, absolute loss, 100 samples per agent, on random graphs of degree 4, in one process."""
    work, checks, sent = [], [], []
    for count in (6, 60, 600):
        network = {"topology": "random_regular", "agents": count, "degree": _DEGREE}
        result = netdro.solve(_config(100 * count, "absolute", network))
        work.append(result.seconds / count / result.rounds)
        checks.append(result.rounds / max(2 * _radius(count), 4))
        sent.append(_bytes_per_round(result))
        print(
            f"{count} agents: {result.status}, {result.rounds} rounds, and per agent per round "
            f"{1e3 * work[-1]:.2f} ms and {sent[-1]:.0f} B",
            flush=True,
        )
    # A check takes twice the graph's radius in rounds. Each round waits for the slowest of all agents.
    rounds = max(checks) * 2 * _radius(10_000)
    seconds = rounds * (3 * max(work) + _LATENCY + max(sent) / _BANDWIDTH)
    print(f"Estimate for 10,000 agents, one per core: {rounds:.0f} rounds and {seconds:.1f} s, start-up not included")


def _radius(count: int) -> int:
    """From a sample of the agents. The graph's true radius is at most this."""
    graph = graphs.random_regular(count, _DEGREE, 0)
    return min(nx.eccentricity(graph, list(graph)[:60]).values())


def topology() -> None:
    """Rounds for Big on 36 agents with 50 samples each: alike, and sorted by the target so that they differ."""
    shapes = {"ring": {}, "grid": {}, "random_regular": {"degree": _DEGREE}}
    for loss in ("absolute", "squared"):
        for name, keys in shapes.items():
            network = {"topology": name, "agents": 36, **keys}
            results = [netdro.solve(_config(1800, loss, network, split=split)) for split in ("blocks", "sorted")]
            alike, unlike = (f"{result.rounds} ({result.status})" for result in results)
            print(f"{loss}, {name}: alike {alike}, sorted {unlike}", flush=True)


def rounds() -> None:
    """Rounds for each of the test cases that runs ADMM."""
    for path in sorted(CASES.glob("*.yaml")):
        if "name: admm" in path.read_text():
            result = netdro.solve(path)
            print(f"{path.stem}: {result.status}, {result.rounds} rounds, {result.seconds:.2f} s", flush=True)
