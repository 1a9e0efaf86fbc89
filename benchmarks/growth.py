"""How time, memory, bytes and rounds grow with the samples, the agents, and the network's shape and roughness."""

import statistics
from pathlib import Path
from typing import Any

import big
import numpy as np
from timing import python

import netdro
from netdro.launch.config.loading import load
from netdro.launch.store import folder
from netdro.launch.store.record import RunRecord

CASES = Path(__file__).parents[1] / "tests" / "data" / "cases"
_CLOCK, _DEGREE = {"latency": 50e-6, "bandwidth": 1e9 / 8}, 4


def _config(*arguments: Any, **keys: Any) -> dict[str, Any]:
    return big.config(*arguments, **keys) | {"algorithm": "admm"}


def _bytes_per_round(result: RunRecord) -> float:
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
    """Big, absolute loss, 100 samples per agent, on random graphs of degree 4, simulated in one process."""
    for count in (6, 60, 600):
        _report(result := netdro.solve(_simulated(count)))
        print(f"  {1e3 * result.seconds / count / result.rounds:.2f} ms of real work per agent per round", flush=True)


def crowd() -> None:
    """The same with 10,000 agents, on two ranks. It takes about an hour."""
    python(*big.run_arguments(_simulated(10_000)), "--set=algorithm.checkpoint_every=50", ranks=2)
    _report(folder.read(Path("run")))


def _simulated(count: int) -> dict[str, Any]:
    network = {"topology": "random_regular", "agents": count, "degree": _DEGREE, "clock": _CLOCK}
    return _config(100 * count, "absolute", network)


def _report(result: RunRecord) -> None:
    spent = f"{result.rounds} rounds, {result.simulated_seconds:.3f} simulated seconds"
    print(
        f"{len(result.agents)} agents: {result.status}, {spent}, {_bytes_per_round(result):.0f} B per agent per round"
    )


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


def rough() -> None:
    """What rough links cost on the regression example, with the default clock: medians of nine seeds."""
    networks = {
        "perfect": {},
        "10% loss": {"loss": 0.1},
        "30% loss, delays of up to 3": {"loss": 0.3, "delay": 3},
        "each edge up half the time": {"schedule": {"probability": 0.5}},
        "one agent 4 times slower": {"slowdown": {2: 4}},
    }
    for method in ("admm", "newton"):
        for name, keys in networks.items():
            network = {**big.SIX_AGENTS, "clock": {}, **keys}
            settings = [f"algorithm={method}", f"network={network}"]
            results = [netdro.solve(load("regression", [*settings, f"seed={seed}"])) for seed in range(9)]
            spent = [(run.rounds, sum(size for *_, size in run.links) / 1000, run.simulated_seconds) for run in results]
            print(
                "{}, {}: {:,.0f} rounds, {:.0f} kB, {:.2f} s".format(method, name, *np.median(spent, axis=0)),
                flush=True,
            )
