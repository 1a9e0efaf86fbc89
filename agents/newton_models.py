"""The agent of newton.py for a decision model, or for a risk constraint that has been written as one."""

from dataclasses import replace
from typing import Any

from ..network.secure_sum import Masks
from ..network.topology import Neighbourhood
from ..problems.sip import LocalProblem
from ..solvers.ipm.models.solver import LocalModel, ModelSolver, ModelState
from ..solvers.ipm.shared import Memo
from ..solvers.outcome import Limits, Outcome, Status
from .newton import NewtonAgent, Solver

_UNSETTLED = (
    "Newton's method could not settle this model. Give the variables bounds of the size that you expect, or set "
    "algorithm.name to reformulation, which reads all the data in one process."
)


class RiskConstraintAgent(NewtonAgent):
    """ADMM can take over from it, on the local problem."""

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


class ModelAgent(RiskConstraintAgent):
    """Its local problem only holds the samples and the ball, so no other method can take over."""

    @property
    def _has_fallback(self) -> bool:
        return False

    def outcome(self, cut_short: Status | None = None) -> Outcome:
        outcome = super().outcome(cut_short)
        if self._state.given_up and not self._masks:
            return replace(outcome, notes=(*outcome.notes, _UNSETTLED))
        return outcome
