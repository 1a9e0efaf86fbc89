"""The problems that a run may solve in turn, and what one agent needs for each."""

from dataclasses import replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...oracles.wasserstein import LocalDro
from ...problems.derived_models import ray_model
from ...problems.model import Model
from ...problems.model_sizes import implied_bounds, natural_sizes
from .cuts import CutSource, LossCuts, Samples
from .layout import Layout
from .piece_cuts import PieceCuts, SplitCuts
from .search import Search
from .stage_cuts import StageCuts

_RAY_LENGTH = 100
"""In the sizes of the variables."""


class Attempt(IntEnum):
    MODEL = 0
    OUTER = 1
    """For the upper bound, where a second stage has no exact search: the same over a larger ball that has one."""
    FEASIBILITY = 2
    RAY = 3
    """With a feasible point, a ray along which the cost falls proves the model unbounded."""


class LocalBenders(NamedTuple):
    """What all agents know, and the samples that only this one does."""

    model: Model
    problem: LocalDro
    is_derived: bool
    """Whether the model stands for the problem's loss. Otherwise the problem only holds the samples and the ball."""


class AttemptParts:
    def __init__(
        self, attempt: int, local: LocalBenders, samples: Samples, slopes: dict[int, Array], tolerance: float
    ) -> None:
        """`slopes` has an entry for each term that is searched over an outer ball, as in `MoveSet.outer`."""
        model = local.model
        self._tolerance = tolerance if attempt in (Attempt.MODEL, Attempt.OUTER) else 0.5
        self.sources: list[CutSource] = []
        if local.is_derived and not (model.terms.stages or samples.ball.splits_mass):
            self.sources.append(source := LossCuts(local.problem, samples))
            sizes, start = _of_loss(source, model)
        else:
            sizes, start = _of_model(model, samples)
        if attempt == Attempt.FEASIBILITY:
            program = model.program
            model = replace(model, program=replace(program, P=program.P.multiply(0), q=0 * program.q, offset=0.0))
        elif attempt == Attempt.RAY:
            model = ray_model(model, _RAY_LENGTH * sizes[: model.program.size])

        terms = model.terms
        self.stages = {term: StageCuts(terms, term, samples, slopes.get(term)) for term in terms.stages}
        others = np.setdiff1d(np.arange(len(terms)), list(terms.stages))
        if len(others) and not self.sources:
            self.sources.append((SplitCuts if samples.ball.splits_mass else PieceCuts)(terms, others, samples))
        self.sources += self.stages.values()
        self.layout = Layout(model, self.sources, sizes, start)
        self._has_loss = local.is_derived

    @property
    def is_provable(self) -> bool:
        return all(source.is_provable for source in self.sources)

    @cached_property
    def search(self) -> Search:
        """Only the root needs one."""
        layout, terms = self.layout, self.layout.model.terms
        is_in_terms = layout.upper > layout.lower
        if not self._has_loss:
            matrices = [terms.coefficients, *(stage.coefficients for stage in terms.stages.values())]
            used = np.concatenate([matrix.indices for matrix in matrices])
            is_in_terms[: layout.program.size] = np.isin(np.arange(layout.program.size), used)
        is_in_terms[terms.epigraphs] = False
        return Search(layout, is_in_terms, self._tolerance)


def _of_model(model: Model, samples: Samples) -> tuple[Array, Array]:
    """The sizes of u, and its start. A price is about a term's slope, or at order 2 that over the radius."""
    ball, statistics = samples.ball, samples.statistics
    sizes = natural_sizes(model, ball, statistics, implied_bounds(model.program))
    integer = list(model.program.integer)
    sizes[integer] = np.maximum(sizes[integer], 1.0)
    of_terms = sizes[model.terms.epigraphs]
    spread = (statistics.pooled.magnitude / ball.units(statistics)).mean() + ball.radius
    prices = of_terms / (spread * ball.radius ** (ball.order - 1)) if ball.has_budget else np.ones(len(of_terms))
    start = np.append(np.zeros(len(sizes) + len(of_terms)), prices * ball.has_budget)
    return np.concatenate([sizes, of_terms, prices]), start


def _of_loss(source: LossCuts, model: Model) -> tuple[Array, Array]:
    scaling = source.program.scaling
    sizes, start = np.full(model.program.size + 2, scaling.scale), np.zeros(model.program.size + 2)
    sizes[source.columns], start[source.columns] = np.linalg.norm(scaling.basis, axis=1), scaling.start
    integer = list(model.program.integer)
    sizes[integer] = np.maximum(sizes[integer], 1.0)
    return sizes, start
