"""Holding the numerical libraries to one thread."""

import sys
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which can only be limited once it is loaded.
from threadpoolctl import ThreadpoolController


def single_threaded() -> AbstractContextManager[Any]:
    """A block in which every BLAS and OpenMP library that is loaded by now has one thread."""
    return _controller(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    """The search for libraries takes milliseconds. A new one comes with an import, so only then is it repeated."""
    return ThreadpoolController()
