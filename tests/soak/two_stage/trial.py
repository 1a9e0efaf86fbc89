"""From a seed to a two-stage problem, its result, and the verdict on that."""

import time
import warnings
from contextlib import nullcontext
from unittest.mock import patch

import cvxpy as cp
import numpy as np

from netdro.oracles.recourse import parts

from ..trial import Trial, exception_in_words, outcome_in_words
from .case import case_of
from .reference import NoReference, bracket

_AS_IF_LARGE = {"_MAX_VERTICES": 0, "_CORNERS_EACH_ROUND": 0, "_CORNERS_BEFORE_MILP": 1}
"""With these, a small second stage is searched by alternation and proven by a mixed-integer program."""


def trial(seed, seconds=None):
    case, started = case_of(seed), time.perf_counter()
    algorithm = {"time_limit": seconds, "max_rounds": 40 if seed % 23 == 0 else None}
    try:
        with patch.multiple(parts, **_AS_IF_LARGE) if seed % 3 == 0 else nullcontext():
            result, x = case.solve(**algorithm)
    except Exception as error:
        return Trial(seed, "exception", "benders", time.perf_counter() - started, exception_in_words(error))
    spent = time.perf_counter() - started
    verdict, detail = outcome_in_words(result, algorithm)
    if not case.is_exact and (result.status == "stopped" or any("larger one" in note for note in result.notes)):
        verdict = "bounds apart"
    try:
        with warnings.catch_warnings(action="ignore"):
            if fault := next(faults(case, result, x), None):
                verdict, _, detail = fault.partition(": ")
    except NoReference:
        verdict = verdict if verdict == "unsolved" else "no reference"
    return Trial(seed, verdict, "benders", spent, detail)


def faults(case, result, x):
    at_least, at_most = bracket(case)
    lower, upper = (None if each is None else each / case.units[2] for each in (result.lower_bound, result.objective))
    if not result.certified:
        yield f"wrong status: uncertified, {result.notes[-1]}"
    if (result.status == "infeasible" and at_most < np.inf) or (result.status == "unbounded" and at_least > -np.inf):
        yield f"wrong status: {result.status}, but the optimum is between {at_least} and {at_most}"
    if lower is not None and lower > at_most + 1e-6 * (1 + abs(lower)):
        yield f"false bound: the lower bound {lower} is above {at_most}"
    if upper is None:
        return
    whole = x[: case.integer]
    if (whole % 1).any() or any(np.max(each.violation()) > 1e-8 for each in case.first_stage(cp.Constant(x))):
        yield f"false bound: x = {x} is infeasible"
    cost, _ = bracket(case, x)
    if cost > upper + 1e-6 * (1 + abs(upper)):
        yield f"false bound: the upper bound is {upper}, but x costs {cost}"
    if result.status == "optimal" and upper > at_most + 1e-4 * abs(upper) + 1e-6:
        yield f"wrong status: optimal, but {upper} is above {at_most}"
