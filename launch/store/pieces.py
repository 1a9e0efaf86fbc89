"""A model's risk terms and its objective at the decision, as functions of the sample. A result stores them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...common.arrays import Array, Indices
from ...problems.model import NonlinearFeatures

_MAX_ENTRIES = 4_000_000


@dataclass(frozen=True)
class Pieces:
    """term r    =  max over the k with term_of[k] = r  of  forms[k] @ (sample, nonlinear(sample), 1)
    objective  =  fixed_cost + weights @ (the terms' risks)
    """

    forms: Array
    term_of: Indices
    weights: Array | None
    """None if the objective is not of that form."""
    fixed_cost: float
    maximises: bool
    """Whether the user's objective is the negative of this one."""
    nonlinear: NonlinearFeatures | None = None
    """It is the user's code, so no file and no pickle holds it."""

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "nonlinear"}

    def as_stored(self) -> dict[str, Any]:
        return self.__getstate__()

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        weights = None if stored["weights"] is None else np.array(stored["weights"], dtype=float)
        forms, term_of = np.array(stored["forms"], dtype=float), np.array(stored["term_of"], dtype=int)
        return cls(forms, term_of, weights, float(stored["fixed_cost"]), bool(stored["maximises"]))

    def values(self, samples: Array) -> Array:
        """A row for each sample, and a column for each term."""
        starts = np.flatnonzero(np.diff(self.term_of, prepend=-1))

        def of_batch(batch: Array) -> Array:
            features = np.column_stack([batch, *([self.nonlinear(batch)] if self.nonlinear else [])])
            return np.maximum.reduceat(features @ self.forms[:, :-1].T + self.forms[:, -1], starts, axis=1)

        batches = np.array_split(samples, len(samples) * len(self.forms) // _MAX_ENTRIES + 1)
        return np.vstack(list(map(of_batch, batches)))
