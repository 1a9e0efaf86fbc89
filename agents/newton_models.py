"""The agent of newton.py for a decision model, or for a risk constraint that has been written as one."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..network.secure_sum import Masks
from ..network.topology import Neighbourhood
from ..problems.sip import LocalProblem
from ..solvers.ipm.models.progress import ModelState
from ..solvers.ipm.models.solver import LocalModel, ModelSolver
from ..solvers.ipm.shared import Memo
from ..solvers.outcome import Limits, Outcome, Status
from .newton import NewtonAgent
from .tasks import Solver

_UNSETTLED = (
    "Newton's method could not settle this model. The method reformulation may, and it reads all the data in one "
    "process."
)


class _OnModel(NewtonAgent):
    _closing_allreduces = 18
    """A step has three, an upper bound up to seven, and a lower bound with two corrections seven."""

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        local_problem: LocalProblem[Any],
        local_model: LocalModel,
        limits: Limits,
        masks: Masks | None,
        memo: Memo,
    ) -> None:
        super().__init__(neighbourhood, local_problem, limits, None, masks, memo)
        self._local_model = local_model
        self._linear_cost = local_model.model.program.q[local_model.model.decision]

    def _first_state(self) -> Any:
        return ModelState()

    def _new_solver(self, agents: int, tolerance: float, masked: bool) -> Solver:
        return ModelSolver(self._local_model, self._statistics, agents, tolerance, masked, self._memo)


class RiskConstraintAgent(_OnModel):
    """ADMM can take over from it, on the local problem."""

    def outcome(self, cut_short: Status | None = None) -> Outcome:
        """Its u has the price where ADMM's does: after x, and after one more entry for a CVaR."""
        outcome, terms = super().outcome(cut_short), self._local_model.model.terms
        if outcome.u is None or self._fallback or terms.tails[0] < 1:
            return outcome
        return replace(outcome, u=np.delete(outcome.u, terms.epigraphs))


class ModelAgent(_OnModel):
    """Its local problem only holds the samples and the ball, so no other method can take over."""

    @property
    def _has_fallback(self) -> bool:
        return False

    def _note_on_giving_up(self) -> tuple[str, bool] | None:
        return _UNSETTLED, False
