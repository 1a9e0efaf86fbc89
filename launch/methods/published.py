"""Cutting-surface ADMM as Cherukuri et al. published it."""

from typing import Any, ClassVar

from ...agents.messages import PaperMessage
from ...agents.paper import PaperAgent
from ...problems.form import Planes
from ..config.ambiguity import AmbiguitySection
from ..config.problem import ConstrainedSection, ProblemSection
from .admm import Admm
from .audit import audit
from .crews import Judged, Team
from .shares import Task

_RHO, _EPSILON, _ROUNDS = 0.05, 0.01, 1000


class PublishedAdmm(Admm):
    variant = "paper"
    sends = "each agent's estimate of the shared variables, and a stop signal"
    stored: ClassVar = {"PaperMessage": PaperMessage, "Planes": Planes}
    notes = ("The published method aims only to be optimal and feasible to within algorithm.epsilon.",)

    @property
    def title(self) -> str:
        return "admm as published"

    def objection(self, problem: ProblemSection, ambiguity: AmbiguitySection | None) -> str | None:
        if isinstance(problem, ConstrainedSection) or (ambiguity and ambiguity.clusters):
            return "the published admm has neither constraints on sums nor clusters. Remove 'variant'."
        return None

    def agents(self, task: Task) -> dict[int, PaperAgent]:
        total, given = task.survey(), self.settings  # The paper's agents know the support from the start.
        settings = given.rho or _RHO, given.epsilon or _EPSILON, given.tolerance, given.max_rounds or _ROUNDS
        return {
            agent: PaperAgent(task.places[agent], share.program(total), *settings, share.program(total, None, True))
            for agent, share in task.shares.items()
        }

    def from_format_1(self, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {"as_given": True}

    def crew(self, task: Task) -> Team[PaperAgent]:
        team, settings = super().crew(task), self.settings
        return Judged(team, lambda: audit(task.totals, team.agents, settings.tolerance, settings.epsilon or _EPSILON))
