"""A model's risk terms and its objective at the decision, as functions of the sample. A result stores them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from ...common.arrays import Array, Indices
from ...problems.model import NonlinearFeatures
from ...problems.second_stage import FixedStage

_MAX_ENTRIES = 4_000_000


class Recourse(NamedTuple):
    """One `netdro.recourse` at the decision. The names are those of its first variables, which are the user's."""

    names: list[str]
    stage: FixedStage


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
    stages: dict[int, FixedStage] = field(default_factory=dict)
    """By term, for those that are a second stage's optimum."""
    recourses: list[Recourse] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "nonlinear"}

    def as_stored(self) -> dict[str, Any]:
        stages = [{"term": term, **stage.as_stored()} for term, stage in self.stages.items()]
        recourses = [{"names": names, **stage.as_stored()} for names, stage in self.recourses]
        return self.__getstate__() | {"stages": stages, "recourses": recourses}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        weights = None if stored["weights"] is None else np.array(stored["weights"], dtype=float)
        forms, term_of = np.array(stored["forms"], dtype=float), np.array(stored["term_of"], dtype=int)
        stages = {each["term"]: FixedStage.from_stored(each) for each in stored.get("stages", ())}
        recourses = [Recourse(each["names"], FixedStage.from_stored(each)) for each in stored.get("recourses", ())]
        return cls(
            forms, term_of, weights, float(stored["fixed_cost"]), bool(stored["maximises"]), None, stages, recourses
        )

    def values(self, samples: Array) -> Array:
        """A row for each sample, and a column for each term. It is infinite where a second stage is infeasible."""
        starts = np.flatnonzero(np.diff(self.term_of, prepend=-1))

        def of_batch(batch: Array) -> Array:
            features = np.column_stack([batch, *([self.nonlinear(batch)] if self.nonlinear else [])])
            return np.maximum.reduceat(features @ self.forms[:, :-1].T + self.forms[:, -1], starts, axis=1)

        batches = np.array_split(samples, len(samples) * len(self.forms) // _MAX_ENTRIES + 1)
        values = np.vstack(list(map(of_batch, batches)))
        for term, stage in self.stages.items():
            from ...oracles.recourse.programs import values_at

            values[:, term] = values_at(stage, samples)
        return values

    @property
    def second_stage_names(self) -> list[str]:
        return [name for recourse in self.recourses for name in recourse.names]

    def second_stage_decisions(self, samples: Array) -> Array:
        """A row for each sample, with an entry for each of those names. An infeasible recourse has NaN."""
        from ...oracles.recourse.programs import minimisers_at

        return np.hstack([minimisers_at(stage, samples)[:, : len(names)] for names, stage in self.recourses])
