"""Cutting-surface ADMM: our version, which scales itself and proves its bounds, and the published one."""

from dataclasses import fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...oracles.wasserstein import LocalDro
from ...problems.coordinates import Coordinates
from ...problems.sip import CostSummary, Planes
from ...problems.statistics import Moments, SampleStatistics
from ..config.algorithm import AdmmSection
from ..config.problem import ConstrainedSection
from ..instance import Instance
from .method import Case, Method, NetworkAgent, Unsupported

if TYPE_CHECKING:
    from ...agents.admm_paper import EpsilonSchedule

# The published method's defaults.
_RHO = 0.05
_EPSILON = 0.01
_EPSILON_DECAY = 0.95
_MAX_ROUNDS = 1000


class Admm(Method[AdmmSection]):
    name = "admm"
    section = AdmmSection
    distributed = has_agents = needs_network = True
    sends = "each agent's estimate of the shared variables, and sums and extremes for scaling and bounds"

    @property
    def stored(self) -> dict[str, type]:
        return admm_types()

    @classmethod
    def restriction(cls, case: Case) -> Unsupported | None:
        if case.one_way:
            return Unsupported(
                "network: admm needs every link to carry messages both ways, because the two ends of an edge "
                "update one multiplier. Use an undirected graph."
            )
        return super().restriction(case)

    def agents(self, instance: Instance[Any]) -> dict[int, NetworkAgent]:
        from ...agents.admm import AdmmAgent

        neighbourhoods = instance.topology.neighbourhoods
        objective = instance.risk_constraint and instance.risk_constraint.cost
        return {
            agent: AdmmAgent(neighbourhoods[agent], local, self.settings.limits, objective)
            for agent, local in instance.local_problems.items()
        }

    def without_boxed_bounds(self, progress: dict[str, Any], instance: Instance[Any]) -> dict[str, Any] | None:
        return without_reported_bounds(progress)

    def from_format_1(self, fields: dict[str, Any]) -> dict[str, Any]:
        """Such a run carries on in the user's coordinates."""
        if work := fields.get("work"):
            work["penalty"]["units"] = np.eye(len(work["penalty"]["basis"]))
            for bundle in filter(None, [work["ledger"], work["ledger"].get("first")]):
                bundle["bounds"] |= {"everywhere": -np.inf}
        return fields | {"as_given": True}


def admm_types() -> dict[str, type]:
    """Those in the checkpoints of an ADMM agent, by their stored names."""
    from ...agents.admm import Message
    from ...agents.admm_bundle import Report
    from ...agents.admm_local import Precision

    return {
        "Census": SampleStatistics,
        "Message": Message,
        "Moments": Moments,
        "Planes": Planes,
        "Precision": Precision,
        "Report": Report,
        "Sizes": CostSummary,
    }


def without_reported_bounds(value: Any) -> Any:
    """A checkpoint's contents with no lower bound in any Report, whether in an agent's sums or in a message."""
    from ...agents.admm_bundle import Report

    if isinstance(value, Report):
        return replace(value, lower_bound=-np.inf)
    if is_dataclass(value) and not isinstance(value, type):
        members = {member.name: getattr(value, member.name) for member in fields(value)}
        return replace(value, **without_reported_bounds(members))
    if isinstance(value, dict):
        return {key: without_reported_bounds(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        make = getattr(value, "_make", type(value))
        return make(map(without_reported_bounds, value))
    return value


class PublishedAdmm(Admm):
    """Algorithm 1 of Cherukuri et al. It computes no bounds, so `certify` finds them after the run."""

    variant = "paper"
    sends = "each agent's estimate of the shared variables, and a stop signal"
    notes = ("The published method aims only to be optimal and feasible to within algorithm.epsilon.",)

    @property
    def stored(self) -> dict[str, type]:
        from ...agents.admm_paper import PaperMessage

        return {"PaperMessage": PaperMessage, "Planes": Planes}

    @classmethod
    def restriction(cls, case: Case) -> Unsupported | None:
        if isinstance(case.problem, ConstrainedSection) or (case.ambiguity and case.ambiguity.clusters):
            return Unsupported("the published admm has neither constraints on sums nor clusters. Remove 'variant'.")
        return super().restriction(case)

    @property
    def title(self) -> str:
        return "admm as published"

    @property
    def largest_epsilon(self) -> float:
        return float(np.max(self.settings.epsilon or _EPSILON))

    def is_given_statistics(self, instance: Instance[Any]) -> bool:
        """For its ball, or for the coordinates in whose origin it starts."""
        local = instance.first
        if not isinstance(local, LocalDro):
            return False
        coordinates = Coordinates(local.problem, instance.statistics, features=local.conditioning.features)
        return bool(local.problem.ball.depends_on_samples or coordinates.origin.any() or coordinates.features)

    def agents(self, instance: Instance[Any]) -> dict[int, NetworkAgent]:
        from ...agents.admm_paper import PaperAgent

        statistics = instance.statistics  # The paper's agents know the support from the start.
        return {
            agent: PaperAgent(
                instance.topology.neighbourhoods[agent],
                local.program(statistics),
                self.settings.rho or _RHO,
                self._epsilons(agent),
                self.settings.tolerance,
                self.settings.max_rounds or _MAX_ROUNDS,
                local.program(statistics, None, True),
            )
            for agent, local in instance.local_problems.items()
        }

    def _epsilons(self, agent: int) -> "EpsilonSchedule":
        from ...agents.admm_paper import EpsilonSchedule

        def of_agent(given: float | list[float] | None) -> float | None:
            return given[agent] if isinstance(given, list) else given

        last = of_agent(self.settings.epsilon) or _EPSILON
        first = of_agent(self.settings.first_epsilon) or 0.0
        return EpsilonSchedule(last, first, self.settings.epsilon_decay or _EPSILON_DECAY)

    def from_format_1(self, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {"as_given": True}
