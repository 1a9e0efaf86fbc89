"""From a seed to a problem, its result, and the judge's verdict."""

import time
import traceback
from typing import NamedTuple

import numpy as np

import netdro

from . import judge, linear, sampled

SETTLED = ("optimal", "infeasible", "unbounded")


class Trial(NamedTuple):
    seed: int
    verdict: str
    """A settled status; or unsolved, cut short, false bound, wrong status or exception."""
    method: str
    seconds: float
    detail: str

    @property
    def wrong(self):
        return self.verdict in ("false bound", "wrong status", "exception")


def case_of(seed):
    random = np.random.default_rng(seed)
    return linear.draw(random) if random.random() < 0.1 else sampled.draw(random)


def trial(seed, seconds=None):
    case, started = case_of(seed), time.perf_counter()
    algorithm = {**case.config["algorithm"], "time_limit": seconds}
    try:
        result = netdro.solve({**case.config, "algorithm": algorithm})
    except Exception as error:
        place = traceback.extract_tb((error.__cause__ or error).__traceback__)[-1]
        detail = f"{type(error).__name__} in {place.name}: {error}"
        return Trial(seed, "exception", algorithm["name"], time.perf_counter() - started, detail)
    spent, verdict = time.perf_counter() - started, result.status
    if verdict not in SETTLED:
        verdict = "cut short" if "max_rounds" in algorithm and verdict == "round_limit" else "unsolved"
    detail = f"{result.status} after {result.rounds} rounds, between {result.lower_bound} and {result.objective}"
    with np.errstate(all="ignore"):
        if fault := next((linear if isinstance(case, linear.Case) else judge).faults(case, result), None):
            verdict, _, detail = fault.partition(": ")
    return Trial(seed, verdict, algorithm["name"], spent, detail)
