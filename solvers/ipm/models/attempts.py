"""A run makes up to four attempts, each from a fresh start. The bounds carry over.

quick         the model
feasibility   if no feasible point is known: the least relaxation that has one. A lower bound above zero is a proof.
ray           if no lower bound is known: the direction in which the cost falls fastest, if any does
cautious      the model again, from further inside and with shorter steps
"""

from enum import IntEnum

import numpy as np

from ....common.arrays import Array
from ....problems.clusters import Atoms
from ....problems.derived_models import feasibility_model, ray_model
from ..shared import Memo
from .conic import ConeLayout
from .lower_bound import LowerBounds
from .shared import SharedModel
from .step import Caution, ModelSteps
from .upper_bound import UpperBounds
from .working_set import WorkingSet

_BOLD, _CAUTIOUS = Caution(reach=1.0, fraction=0.99), Caution(reach=100.0, fraction=0.5)


class Attempt(IntEnum):
    QUICK = 0
    FEASIBILITY = 1
    RAY = 2
    CAUTIOUS = 3


def is_auxiliary(attempt: int) -> bool:
    return attempt in (Attempt.FEASIBILITY, Attempt.RAY)


def next_attempt(last: int, has_point: bool, has_lower_bound: bool) -> int | None:
    is_useful = {
        Attempt.FEASIBILITY: not has_point,
        Attempt.RAY: has_point and not has_lower_bound,
        Attempt.CAUTIOUS: True,
    }
    return next((int(attempt) for attempt, useful in is_useful.items() if useful and attempt > last), None)


class AttemptParts:
    """One agent's steps and bounds, on the model of one attempt."""

    def __init__(self, attempt: int, original: ConeLayout, atoms: Atoms, agents: int, memo: Memo) -> None:
        layout = memo(_auxiliary_layout, original, attempt) if is_auxiliary(attempt) else original
        working_set = WorkingSet(layout.shared, atoms)
        self.shared = layout.shared
        self.steps = ModelSteps(layout, working_set, agents, _CAUTIOUS if attempt == Attempt.CAUTIOUS else _BOLD, memo)
        self.lower = LowerBounds(layout, working_set, agents, memo)
        self.upper = UpperBounds(layout, working_set, memo, is_ray=attempt == Attempt.RAY)


def _auxiliary_layout(original: ConeLayout, attempt: int) -> ConeLayout:
    shared = original.shared
    sizes = shared.decision(shared.sizes)
    if attempt == Attempt.RAY:
        model = ray_model(shared.model, sizes)
    else:
        start = shared.decision(np.clip(0.0, shared.lower, shared.upper))
        model, sizes = feasibility_model(shared.model, start, _relaxations(original)), np.append(sizes, [1.0, 1.0])
    return ConeLayout(SharedModel(model, shared.ball, shared.statistics, sizes))


def _relaxations(layout: ConeLayout) -> Array:
    """A natural unit for each row. A bound on x may be what keeps a piece concave, so it has none."""
    shared, program = layout.shared, layout.shared.model.program
    has_no_risk = abs(program.A[:, shared.model.terms.epigraphs]).sum(axis=1) == 0
    is_bound = (np.diff(program.A.indptr) == 1) & has_no_risk
    is_bound[program.cones.zero + program.cones.nonnegative :] = False
    return np.append(np.zeros(len(shared.e)), layout.identity * layout.units)[shared.model_rows] * ~is_bound


def without_relaxation(shared: SharedModel, y: Array) -> Array:
    """The model's y, from that of its feasibility model."""
    return np.delete(y, shared.model.program.size + np.arange(2))
