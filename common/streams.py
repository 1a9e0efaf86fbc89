"""Independent random streams from one seed, the same wherever an agent happens to run."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    COST = 1
    ROWS = 2
    VERIFICATION = 3
    VALIDATION = 4
    LINKS = 5
    FOLDS = 6
    CUSTOM_AGENT = 7


def stream(seed: int, purpose: Stream, agent: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, agent)))
