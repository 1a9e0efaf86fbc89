"""What masks cost."""

import statistics
from functools import partial

import numpy as np
from newton import config, draw
from timing import race

import netdro


def masks() -> None:
    """Logistic regression at radius 0.01 on a ring of four, with masks over without, in one process."""
    for rows, features, support, repeats in (
        (10_000, 100, "none", 7),
        (10_000, 100, "hull", 7),
        (1000, 10, "none", 15),
        (4000, 500, "none", 1),
    ):
        table = draw(rows, features, labels=True)
        common = config(table, "logistic", 0.01, support=support) | {
            "data": {"tables": np.split(table, 4), "target": -1}
        }
        rivals = {
            name: partial(netdro.solve, common | {"network": {"topology": "ring", "masked": name == "masked"}})
            for name in ("masked", "plain")
        }
        seconds, results = race(rivals, repeats)
        masked, plain = (
            np.array([seconds[name], result.rounds, statistics.mean(agent.bytes_sent for agent in result.agents) / 1e6])
            for name, result in results.items()
        )
        ends = ", ".join(f"{result.status} at {result.objective:.8g}" for result in results.values())
        figures = zip(("seconds", "rounds", "MB per agent"), masked, plain, strict=True)
        print(
            f"{rows:,} x {features}, support {support}: {ends};",
            "; ".join(f"{name} {a:.3g} / {b:.3g} = {a / b:.2f}" for name, a, b in figures),
            flush=True,
        )
