"""What clustering saves and changes."""

from functools import partial

import numpy as np
from timing import race

from netdro.arrays import Array
from netdro.experiments import mean_robust
from netdro.experiments.mean_robust_problems import CASES, Case
from netdro.solvers.outcome import Outcome


def clustering() -> None:
    """Each experiment of Wang et al. at a middle radius: the paper's K against no clustering, k-means included."""
    for name, make in CASES.items():
        case = make()
        samples = case.draw(np.random.default_rng(0))
        few, every = str(case.clusters[1]), str(len(samples))
        seconds, ends = race({count: partial(_solve, case, samples, int(count)) for count in (few, every)}, 3)
        change = (ends[few].objective - ends[every].objective) / abs(ends[every].objective)
        print(
            f"{name}: K = {few} {seconds[few]:.2f} s, K = {every} {seconds[every]:.2f} s, "
            f"{seconds[every] / seconds[few]:.1f}x, value {change:+.2%} ({ends[few].status}, {ends[every].status})",
            flush=True,
        )


def _solve(case: Case, samples: Array, count: int) -> Outcome:
    return mean_robust.solve(case, case.radii[3], samples, mean_robust.cluster(samples, count))
