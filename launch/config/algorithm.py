"""The `algorithm` section: the keys that all methods share, and those of each."""

import math
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ...solvers.outcome import Limits
from .fields import Count, Level, Positive, PythonObject, Section, per_agent, vector

if TYPE_CHECKING:
    Levels = Any
    Tolerances = Any
else:
    Levels, Tolerances = per_agent(Level), per_agent(Positive)


class AlgorithmSection(Section):
    name: str
    max_rounds: Count | None = None
    time_limit: Positive | None = None
    _by_default: bool = False

    @property
    def by_default(self) -> bool:
        """Whether the config left the choice of the method open."""
        return self._by_default

    def as_default(self) -> Self:
        self._by_default = True
        return self

    def changed(self, **keys: Any) -> Self:
        other = super().changed(**keys)
        return other.as_default() if self.by_default else other

    def require_agents(self, count: int) -> None:
        """Any list among the keys has one entry for each agent."""
        for key, value in self:
            if isinstance(value, list):
                vector(value, count, f"algorithm.{key}", "one for each agent")

    @property
    def limits(self) -> Limits:
        return Limits(0.0, self.max_rounds, self.time_limit or math.inf)


class CuttingSection(AlgorithmSection):
    """For a method that stops when its bounds meet."""

    tolerance: Level = 1e-4

    @property
    def limits(self) -> Limits:
        return super().limits._replace(tolerance=self.tolerance)


class NewtonSection(CuttingSection):
    name: str = "newton"
    checkpoint_every: Count | None = None


class BendersSection(CuttingSection):
    name: str = "benders"
    checkpoint_every: Count | None = None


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
            raise ValueError("'rho' and the epsilons need 'variant: paper'. The default variant sets its own.")
        if self.epsilon_decay and self.first_epsilon is None:
            raise ValueError("'epsilon_decay' says how fast 'first_epsilon' shrinks, so it needs that key.")
        return self


class ConsensusSection(AlgorithmSection):
    name: str = "constraints_consensus"
    epsilon: Levels = 0.1
    delta: Levels = 1e-8
    validation_samples: Count = 10_000
    checkpoint_every: Count | None = None

    @model_validator(mode="after")
    def _is_a_guarantee(self) -> Self:
        for key, total in self.guarantee.items():
            if total >= 1:
                raise ValueError(f"the agents' '{key}' add up to {total:g}, which guarantees nothing. Stay below 1.")
        return self

    @property
    def guarantee(self) -> dict[str, float]:
        """Theorem 1 of Chamanbaz et al.: the network's levels are the sums of the agents'."""
        return {key: math.fsum(np.ravel(getattr(self, key))) for key in ("epsilon", "delta")}

    def levels_of(self, agent: int, agents: int) -> tuple[float, float]:
        """An agent's own epsilon and delta, or an equal share of the network's."""

        def of_agent(given: float | list[float]) -> float:
            return given[agent] if isinstance(given, list) else given / agents

        return of_agent(self.epsilon), of_agent(self.delta)


class OwnSection(CuttingSection):
    """For an agent that the user wrote."""

    name: str = "own"
    python: PythonObject
    options: dict[str, Any] = Field(default_factory=dict)
    start: Literal["cold"] | None = None
    checkpoint_every: Count | None = None


DirectSection = CuttingSection
"""The name in released pickles."""
