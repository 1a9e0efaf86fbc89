"""Independent runs on all cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, TypeVar

T = TypeVar("T")


def run_all(task: Callable[..., T], arguments: Sequence[tuple[Any, ...]], label: str, quiet: bool = False) -> list[T]:
    """task(*each) for each of the arguments, in order, with a line of progress for every tenth of them."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    results, step = [], max(len(arguments) // 10, 1)
    with ProcessPoolExecutor(cores, get_context("spawn")) as pool:
        for result in pool.map(task, *zip(*arguments, strict=True)):
            results.append(result)
            if len(results) % step == 0 and not quiet:
                print(f"{label}: {len(results)} of {len(arguments)} runs", flush=True)
    return results
