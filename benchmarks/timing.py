"""Timing rivals against each other within one run."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any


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
