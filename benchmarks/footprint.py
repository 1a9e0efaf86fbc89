"""The estimate of memory against the measured peak. It reads /proc, so it needs Linux."""

import multiprocessing
import re
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import netdro
from netdro.launch.capacity import WORKSPACE, Capacity, footprint

# Rows, features, agents, loss, method, and keys of `ambiguity`.
CASES = [
    (100, 500, 1, "logistic", "newton", {}),
    (100, 250, 20, "absolute", "newton", {}),
    (100, 250, 20, "absolute", "admm", {}),
    (50_000, 100, 20, "logistic", "newton", {}),
    (10_000, 50, 1, "absolute", "newton", {"order": 2}),
    (10_000, 50, 1, "absolute", "newton", {"order": "inf", "norm": 1}),
    (50_000, 100, 1, "absolute", "exchange", {}),
    (400, 50, 1, "absolute", "reformulation", {}),
]


def memory() -> None:
    """The growth of resident memory from the estimate on, in the first 20 s of a solve."""
    for case in CASES:
        (process := multiprocessing.get_context("spawn").Process(target=_measure, args=case)).start()
        process.join()


def _measure(rows: int, features: int, agents: int, loss: str, method: str, ambiguity: dict[str, Any]) -> None:
    table = np.random.default_rng(0).normal(size=(rows, features + 1))
    table[:, -1] += table[:, 0]
    table[:, -1] = np.sign(table[:, -1]) if loss == "logistic" else table[:, -1]
    found = []

    def start(capacity: Capacity) -> None:
        Path("/proc/self/clear_refs").write_text("5")  # It resets the peak.
        found.extend([_resident("VmRSS"), *footprint(type(capacity._config.method), capacity._sizes)])

    with patch.object(Capacity, "require", start):
        netdro.solve(
            {
                "problem": {"loss": loss},
                "ambiguity": {"radius": 0.05, **ambiguity},
                "data": {"table": table, "target": -1},
                "network": {"topology": "tree", "agents": agents},
                "algorithm": {"name": method, "time_limit": 20},
            }
        )
    before, least, most = found
    print(
        f"{rows:,} x {features}, {agents} agents, {loss}, {method} {ambiguity or ''}: "
        f"{(_resident('VmHWM') - before) / 1e6:.0f} MB, estimated {least / 1e6:.0f} to {(most + WORKSPACE) / 1e6:.0f}",
        flush=True,
    )


def _resident(name: str) -> int:
    return 1024 * int(re.findall(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[0])
