"""Benders decomposition over the network: the agents add up their planes, and the root of the tree picks each point."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

from ..network.secure_sum import Masks
from ..network.topology import Neighbourhood
from ..solvers.benders.attempts import LocalBenders
from ..solvers.benders.cuts import Infeasibility
from ..solvers.benders.solver import BendersSolver, BendersState
from ..solvers.outcome import Limits, Outcome, Status
from .tasks import Solver, TaskAgent


class BendersAgent(TaskAgent):
    _closing_allreduces = 6
    """Those of a task and of the last one."""

    kept: ClassVar = {
        "round": "_round",
        "sum": "_allreduce",
        "statistics": "_statistics",
        "solver": "_lazy_solver",
        "state": "_state",
        "totals": "_totals",
    }

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        local: LocalBenders,
        limits: Limits,
        masks: Masks | None,
        describe: Callable[[Infeasibility], str],
    ) -> None:
        """`describe` puts in words where a second stage is infeasible."""
        super().__init__(neighbourhood, local.problem.summary(), BendersState(), limits, masks)
        self._local = local
        self._describe = describe

    def _new_solver(self, agents: int, tolerance: float, masked: bool) -> Solver:
        agent, is_root = self._neighbourhood.agent, self._neighbourhood.parent is None
        return BendersSolver(self._local, self._statistics, agent, agents, is_root, tolerance, masked)

    def outcome(self, cut_short: Status | None = None) -> Outcome:
        outcome = super().outcome(cut_short)
        infeasibility: Any = self._state.infeasibility
        if outcome.status is not Status.INFEASIBLE or not infeasibility:
            return outcome
        return replace(outcome, cause=self._describe(infeasibility))
