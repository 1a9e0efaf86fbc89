"""Timing rivals against each other within one run."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

from netdro.launch.ranks import mpiexec


def race(rivals: Mapping[str, Callable[[], Any]], repeats: int) -> tuple[dict[str, float], dict[str, Any]]:
    """Each rival's median seconds and last answer. They take turns, so that a drift in speed hits all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in rivals}
    answers = {}
    for _ in range(repeats):
        for name, rival in rivals.items():
            started = time.perf_counter()
            answers[name] = rival()
            seconds[name].append(time.perf_counter() - started)
    return {name: statistics.median(times) for name, times in seconds.items()}, answers


class Finished(NamedTuple):
    output: str
    megabytes: float
    """The peak memory of its largest process."""


# A child's peak includes that of its parent at the fork, so a small process of its own starts it.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def python(*arguments: object, ranks: int | None = None) -> Finished:
    """Run Python to its end, alone or on MPI ranks."""
    launcher = [*_mpiexec(), "-n", str(ranks)] if ranks else []
    command = [sys.executable, "-S", "-c", _MEASURE, *launcher, sys.executable, *map(str, arguments)]
    output, _, peak = subprocess.check_output(command, text=True).rstrip().rpartition("\n")
    return Finished(output, int(peak) / (1e6 if sys.platform == "darwin" else 1e3))


@cache
def _mpiexec() -> list[str]:
    return mpiexec() or sys.exit("The benchmark needs MPI: pip install mpich")
