"""From a seed to a model, its result, and the judge's verdict."""

import time

from ..trial import Trial, exception_in_words, outcome_in_words
from . import judge
from .case import case_of
from .reference import NoReference


def trial(seed, seconds=None, method=None):
    case, started = case_of(seed, method), time.perf_counter()
    algorithm = {**case.sections["algorithm"], "time_limit": seconds}
    try:
        written = case.write()
        result = written.problem.solve(**{**case.sections, "algorithm": algorithm})
    except Exception as error:
        return Trial(seed, "exception", method or "default", time.perf_counter() - started, exception_in_words(error))
    spent = time.perf_counter() - started
    verdict, detail = outcome_in_words(result, algorithm)
    try:
        if fault := next(judge.faults(case, written, result), None):
            verdict, _, detail = fault.partition(": ")
    except NoReference:
        verdict = verdict if verdict == "unsolved" else "no reference"
    return Trial(seed, verdict, result.algorithm, spent, detail)
