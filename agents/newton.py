"""The interior-point method over the network: the agents add up their reduced KKT systems, and all take the same step.

If the solver gives up, ADMM takes over from its best point, unless masks or a minimum of rows forbid that.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from ..common.arrays import Array
from ..network.secure_sum import Masks
from ..network.topology import Neighbourhood
from ..problems.sip import LocalProblem
from ..solvers.ipm.shared import Memo
from ..solvers.ipm.solver import InteriorPointSolver, SolverState
from ..solvers.outcome import Limits, Outcome, Status
from .tasks import Solver, TaskAgent

if TYPE_CHECKING:
    from .admm import AdmmAgent

_UNSETTLED = "Newton's method could not settle this problem"
_TOO_MANY = "Every sample moves, and so many moves are too much for Newton's method"
_FEWER_MOVES = " Try ambiguity.order 1, at which few samples move."
_NO_FALLBACK = "and ADMM cannot take over under masks, as it would without network.masked."
TOO_FEW_ROWS = (
    "Newton's method stopped before its bounds met. Under data.min_rows it takes no step whose sums would rest on "
    "single rows, as where a plane nearly parts the labels, and ADMM does not take over. Try a larger ambiguity.radius."
)
_KINKED = (
    "Warning: the closed form did not settle this problem, so steps followed. Their last sums rest on any rows whose "
    "residual is zero, and can give those rows away, even under masks. With data.min_rows a fit stops before that."
)


class NewtonAgent(TaskAgent):
    _closing_allreduces = 6
    """Those of a step and of a check."""

    # They are restored in this order, so the two lazy properties find what they are built from.
    kept: ClassVar = {
        "round": "_round",
        "sum": "_allreduce",
        "survey": "_statistics",
        "guess": "_guess",
        "course": "_lazy_solver",
        "stage": "_state",
        "totals": "_totals",
        "successor": "_lazy_fallback",
    }

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        local_problem: LocalProblem[Any],
        limits: Limits,
        guess: Array | None = None,
        masks: Masks | None = None,
        memo: Memo | None = None,
    ) -> None:
        """`guess` is a decision to start from. Agents that share a `memo` do the work on the totals only once."""
        super().__init__(neighbourhood, local_problem.summary(), self._first_state(), limits, masks)
        self._local_problem = local_problem
        self._guess = guess
        self._memo = memo or Memo()
        self._fallback: AdmmAgent | None = None
        self._linear_cost: Array | None = None
        """For ADMM, if the local problem's cost is a constraint."""

    def _first_state(self) -> Any:
        return SolverState()

    def _new_solver(self, agents: int, tolerance: float, masked: bool) -> Solver:
        local, statistics = self._local_problem, self._statistics
        return InteriorPointSolver(local, statistics, agents, tolerance, self._guess, masked, self._memo)

    @property
    def _has_fallback(self) -> bool:
        assert self._solver
        return not (self._masks or self._solver.any_min_rows)

    def continue_from(self, round: int) -> None:
        """It takes its first step in this round, in which another method has ended."""
        self._round = round - 1

    def step(self, inbox: Mapping[int, Any]) -> Mapping[int, Any]:
        return self._fallback.step(inbox) if self._fallback else super().step(inbox)

    def _gives_up(self, state: Any) -> bool:
        return state.given_up

    def _after_giving_up(self) -> Mapping[int, Any]:
        if not self._has_fallback:
            self._status = Status.FAILED
        return self._lazy_fallback.step({}) if self._lazy_fallback else {}

    @property
    def _lazy_fallback(self) -> "AdmmAgent | None":
        """It is built once the solver has given up, unless that has ended the run."""
        if self._state.given_up and self._solver and not (self._fallback or self._status):
            from .admm import AdmmAgent

            self._fallback = AdmmAgent(self._neighbourhood, self._local_problem, self._limits, self._linear_cost)
            self._fallback.warm_start(self._round, self.trace, *self._solver.incumbent(self._state))
        return self._fallback

    @property
    def done(self) -> bool:
        return self._fallback.done if self._fallback else super().done

    @property
    def resumable(self) -> bool:
        return self._fallback.resumable if self._fallback else super().resumable

    def expire(self) -> None:
        super().expire()
        if self._fallback:
            self._fallback.expire()

    def halt(self) -> None:
        super().halt()
        if self._fallback:
            self._fallback.halt()

    def outcome(self, cut_short: Status | None = None) -> Outcome:
        solver, state = self._solver, self._state
        reason = _UNSETTLED if state.steps else _TOO_MANY
        if self._fallback:
            outcome = self._fallback.outcome(cut_short)
            if outcome.x is not None or outcome.status is Status.INFEASIBLE or not solver:
                return replace(outcome, notes=(*outcome.notes, f"{reason}, so ADMM took over."), fallback="admm")
            cut_short = outcome.status
        outcome = super().outcome(cut_short)
        if (
            self._masks
            and solver
            and solver.adds_kinks
            and state.steps
            and not (solver.any_min_rows and state.given_up)
        ):
            outcome = replace(outcome, notes=(*outcome.notes, _KINKED))
        if state.given_up and (ending := self._note_on_giving_up()):
            return replace(outcome, notes=(*outcome.notes, ending[0]), explained=ending[1])
        return replace(outcome, fallback="admm") if self._fallback else outcome

    def _note_on_giving_up(self) -> tuple[str, bool] | None:
        """Why nothing took over, and whether that says all that failed."""
        if self._solver and self._solver.any_min_rows:
            return TOO_FEW_ROWS, True
        if not self._masks:
            return None
        if self._state.steps:
            return f"{_UNSETTLED}, {_NO_FALLBACK}", False
        return f"{_TOO_MANY}, {_NO_FALLBACK}{_FEWER_MOVES}", True
