"""Cutting-surface ADMM as Cherukuri et al. published it."""

from typing import Any, ClassVar

import numpy as np

from ...agents.admm_messages import PaperMessage
from ...agents.admm_paper import EpsilonSchedule, PaperAgent
from ...problems.sip import Planes
from ..config.ambiguity import AmbiguitySection
from ..config.problem import ConstrainedSection, ProblemSection
from .admm import Admm
from .audit import audit
from .crews import Judged, Team
from .shares import Task

_RHO, _EPSILON, _DECAY, _ROUNDS = 0.05, 0.01, 0.95, 1000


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
        rho, limits = given.rho or _RHO, (given.tolerance, given.max_rounds or _ROUNDS)
        return {
            i: PaperAgent(
                task.places[i], share.program(total), rho, self._accuracy(i), *limits, share.program(total, None, True)
            )
            for i, share in task.shares.items()
        }

    def _accuracy(self, agent: int) -> EpsilonSchedule:
        given = self.settings
        ends = (own[agent] if isinstance(own, list) else own for own in (given.epsilon, given.first_epsilon))
        return EpsilonSchedule(next(ends) or _EPSILON, next(ends) or 0.0, given.epsilon_decay or _DECAY)

    def from_format_1(self, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {"as_given": True}

    def crew(self, task: Task) -> Team[PaperAgent]:
        team, settings = super().crew(task), self.settings
        largest = float(np.max(settings.epsilon or _EPSILON))
        return Judged(team, lambda: audit(task.totals, team.agents, settings.tolerance, largest))
