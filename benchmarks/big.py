"""The problem called Big: ten normal features, a linear target with uniform noise, radius 0.05, hull support."""

from pathlib import Path
from typing import Any

import numpy as np
import yaml

from netdro.common.arrays import Array

RADIUS, LIMIT = 0.05, 100.0
SIX_AGENTS = {"topology": "ring", "agents": 6, "extra_edges": [[0, 3]]}


def draw(count: int) -> Array:
    random = np.random.default_rng(0)
    weights, features = random.standard_normal(10), random.standard_normal((count, 10))
    return np.column_stack([features, features @ weights + random.uniform(-1, 1, count)])


def config(count: int, loss: str, network: dict[str, Any] = SIX_AGENTS, **data: Any) -> dict[str, Any]:
    """Writes the samples to the current folder, unless they are there."""
    if not (file := Path(f"big-{count}.csv")).exists():
        np.savetxt(file, draw(count), "%.9g", ",", header=",".join([*"abcdefghij", "target"]), comments="")
    return {
        "problem": {"loss": loss, "decision": {"lower": -LIMIT, "upper": LIMIT}},
        "ambiguity": {"radius": RADIUS, "norm": 2, "support": "hull"},
        "data": {"file": str(file), "target": "target", **data},
        "network": network,
    }


def run_arguments(values: dict[str, Any]) -> list[str]:
    """What to give Python, to solve a config from the command line into the folder `run`."""
    Path("config.yaml").write_text(yaml.safe_dump(values))
    return ["-m", "netdro", "run", "config.yaml", "--out", "run", "--overwrite"]
