import os
import random
from collections import defaultdict

# Before NumPy loads: the tests run in parallel, and many start ranks of their own.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def interior_point(monkeypatch):
    """The interior-point method alone, even where robustness is a penalty."""
    monkeypatch.setattr("netdro.launch.methods.newton.starts_penalised", lambda _: False)


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(items):
    """The quick cases of a test that `repeats` are a random sample, seeded by the test's name."""
    cases = defaultdict(list)
    for item in items:
        if (marker := item.get_closest_marker("repeats")) and not item.get_closest_marker("slow"):
            cases[item.path, item.originalname, marker.kwargs["quick"]].append(item)
    for (_, name, quick), repeats in cases.items():
        random.Random(name).shuffle(repeats)
        for item in repeats[quick:]:
            item.add_marker(pytest.mark.slow)
