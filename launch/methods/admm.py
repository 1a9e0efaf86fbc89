"""Cutting-surface ADMM that scales itself and proves its own bounds."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from ...agents.admm import AdmmAgent
from ...agents.admm_local import Precision
from ...agents.admm_messages import Message, Report
from ...problems.sip import Planes, Sizes
from ...problems.statistics import Moments, SampleStatistics
from ..config.algorithm import CuttingSection, Tolerances
from ..config.fields import Count, Level, Positive
from .crews import Agent
from .shares import NetworkMethod, Task


class AdmmSection(CuttingSection):
    name: str = "admm"
    checkpoint_every: Count | None = None
    variant: Literal["default", "paper"] = "default"
    rho: Positive | None = None
    epsilon: Tolerances | None = None
    first_epsilon: Tolerances | None = None
    epsilon_decay: Level | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.variant != "paper" and (self.rho or self.epsilon is not None or self.first_epsilon is not None):
            raise ValueError("'rho' and the epsilons need 'variant: paper'. The default method sets its own.")
        if self.epsilon_decay and self.first_epsilon is None:
            raise ValueError("'epsilon_decay' says how fast 'first_epsilon' shrinks, so it needs that key.")
        return self


def without_reported_bounds(value: Any) -> Any:
    """Reports lie in an agent's sums, and in the messages on their way."""
    if isinstance(value, Report):
        return replace(value, lower_bound=-np.inf)
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{own.name: without_reported_bounds(getattr(value, own.name)) for own in fields(value)})
    if isinstance(value, dict):
        return {key: without_reported_bounds(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(map(without_reported_bounds, value))
    return value


class Admm(NetworkMethod[AdmmSection]):
    name = "admm"
    section = AdmmSection
    sends = "each agent's estimate of the shared variables, and sums and extremes for scaling and bounds"
    stored: ClassVar = {
        "Census": SampleStatistics,
        "Message": Message,
        "Moments": Moments,
        "Planes": Planes,
        "Precision": Precision,
        "Report": Report,
        "Sizes": Sizes,
    }

    def one_way_objection(self) -> str | None:
        return (
            "network: admm needs every link to carry messages both ways, because the two ends of an edge "
            "update one multiplier. Use an undirected graph."
        )

    def agents(self, task: Task) -> Mapping[int, Agent]:
        limits, objective = self.settings.limits, task.aim and task.aim.cost
        return {agent: AdmmAgent(task.places[agent], share, limits, objective) for agent, share in task.shares.items()}

    def without_boxed_bounds(self, progress: dict[str, Any]) -> dict[str, Any] | None:
        return without_reported_bounds(progress)

    def from_format_1(self, fields: dict[str, Any]) -> dict[str, Any]:
        """Such a run carries on in the user's coordinates."""
        if not (work := fields.get("work")):
            return fields | {"as_given": True}
        work["penalty"]["units"] = np.eye(len(work["penalty"]["basis"]))
        for ledger in filter(None, [work["ledger"], work["ledger"].get("first")]):
            ledger["bounds"] |= {"everywhere": -np.inf}
        return fields | {"as_given": True}
