"""Newton's method over the network, for the built-in losses."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...agents.newton import NewtonAgent, Part
from ...common.reduction import QuantisedMax, Reduction
from ...network.layout import Topology
from ...network.topology import SINGLE_AGENT
from ...oracles.wasserstein import LocalDro
from ...problems.ambiguity import DroProblem, RiskConstraint
from ...problems.losses.loss import PiecewiseLoss
from ...solvers.dual_bound import GrowthBound
from ...solvers.ipm.certificate import Certificate
from ...solvers.ipm.epigraph import BlockVariables
from ...solvers.ipm.linear_constraints import SlackDual
from ...solvers.ipm.moves import MoveVariables
from ...solvers.ipm.predictor_corrector import Iterate
from ...solvers.ipm.solver import SolverState
from ..config.algorithm import CuttingSection
from ..config.ambiguity import AmbiguitySection
from ..config.fields import Count
from ..config.losses import CustomSection
from ..config.network import NetworkSection
from ..config.problem import DroSection, ProblemSection
from .admm import Admm, without_reported_bounds
from .crews import Agent, Team
from .shares import NetworkMethod, Task

_QUICK_PIECES, _MOST_PIECES = 16, 256
"""Every piece is a branch of every sample. A newsvendor has two to the power of its products."""
_SUMS_PER_CHECKPOINT = 24


class NewtonSection(CuttingSection):
    name: str = "newton"
    checkpoint_every: Count | None = None


class Newton(NetworkMethod[NewtonSection]):
    name = "newton"
    section = NewtonSection
    kinds = ("dro",)
    shares_sums = maskable = True
    finest = 1e-8
    sends = "sums of gradients and Hessians, and sums and extremes for scaling and bounds"
    stored: ClassVar = {
        **Admm.stored,
        "Branches": BlockVariables,
        "Hidden": QuantisedMax,
        "Iterate": Iterate,
        "Moves": MoveVariables,
        "Pairs": SlackDual,
        "Part": Part,
        "Proof": Certificate,
        "Stage": SolverState,
        "Tally": Reduction,
        "Walls": GrowthBound,
    }

    @classmethod
    def is_preferred(cls, problem: ProblemSection, network: NetworkSection | None, keys: Collection[str]) -> bool:
        """On a network, a limit on rounds or a key of ADMM's was meant for ADMM."""
        quick = isinstance(problem, DroSection) and problem.loss.piece_count <= _QUICK_PIECES
        return quick and (network is None or set(keys) <= {"tolerance", "time_limit"})

    @classmethod
    def unserved(cls, problem: ProblemSection, ambiguity: AmbiguitySection | None) -> str | None:
        if not (isinstance(problem, DroSection) and ambiguity):
            return None
        if isinstance(problem.loss, CustomSection):
            return "problems with your own loss"
        return (
            "whole steps (ambiguity.integer)"
            if ambiguity.integer
            else "supports with rows"
            if ambiguity.has_rows
            else None
        )

    def refusal(self, share: LocalDro, aim: RiskConstraint | None) -> str | None:
        if (count := _pieces(share.problem)) > _MOST_PIECES:
            return f"algorithm: newton takes a loss of up to {_MOST_PIECES} pieces, not {count:,}."
        return super().refusal(share, aim)

    def one_way_objection(self) -> str | None:
        return "network: newton sends its sums up a tree and back down the same links. Use an undirected graph."

    def without_network(self) -> "Newton":
        return _Central(self.settings)

    def without_boxed_bounds(self, progress: dict[str, Any]) -> dict[str, Any] | None:
        """Before the first step only a closed form has a verdict on its way, in its fourth sum."""
        if progress["agent"]["stage"].iterate is None and len(progress["agent"]["totals"]) >= 3:
            return None
        return without_reported_bounds(progress)

    def checkpoint_every(self, diameter: int) -> int:
        return _SUMS_PER_CHECKPOINT * max(diameter, 1)

    def agents(self, task: Task) -> Mapping[int, Agent]:
        limits, masks = self.settings.limits, task.totals.masks
        return {
            i: NewtonAgent(task.places[i], share, limits, task.guess, masks.get(i)) for i, share in task.shares.items()
        }


class _Central(Newton):
    """One agent, with all the data."""

    distributed = shares_sums = maskable = False

    def describe(self, task: Task) -> list[tuple[str, str]]:
        return [("method", f"{self.title}; with no network, so one process reads all the data")]

    def crew(self, task: Task) -> Team[Any]:
        return super().crew(replace(task, layout=Topology([SINGLE_AGENT])))


def is_quick(problem: DroProblem) -> bool:
    """Whether it would be preferred for a problem that has been built."""
    rows = isinstance(problem.ball.support, tuple) and any(len(own.rows) for own in problem.ball.support)
    return 0 < _pieces(problem) <= _QUICK_PIECES and not (rows or problem.ball.integer)


def _pieces(problem: DroProblem) -> int:
    """A user's loss has none that are known."""
    loss = problem.loss
    return len(loss.pieces(np.zeros(problem.decision.size), 1.0)) if isinstance(loss, PiecewiseLoss) else 0
