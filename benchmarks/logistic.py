"""What robustness costs in logistic regression."""

import os
from functools import partial
from pathlib import Path

import numpy as np
from timing import race

from netdro.experiments import robust_logistic
from netdro.experiments.robust_logistic import by_cutting_surfaces

RADII = (0, 0.01, 0.1, 1)


def logistic() -> None:
    """150 samples, norm 1, against the same method at radius 0. Set NETDRO_UCI to a folder of data sets."""
    folder = os.environ.get("NETDRO_UCI")
    for name, table in robust_logistic.data_sets(Path(folder) if folder else None).items():
        train = np.random.default_rng(0).permutation(table)[:150]
        seconds, fits = race({str(radius): partial(by_cutting_surfaces, train, radius) for radius in RADII}, 3)
        ratios = ", ".join(f"{seconds[str(radius)] / seconds['0']:.1f}x at {radius}" for radius in RADII[1:])
        solved = "" if all(outcome.status == "optimal" for outcome, _ in fits.values()) else " (not all solved)"
        print(f"{name}: {seconds['0']:.2f} s at radius 0; {ratios}{solved}", flush=True)
