"""Newton's method over the network, for the built-in losses."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ...agents.newton import NewtonAgent, Part
from ...common.reduction import QuantisedMax, Reduction
from ...network.topology import SINGLE_AGENT
from ...oracles.wasserstein import LocalDro
from ...problems.ambiguity import DroProblem
from ...solvers.dual_bound import GrowthBound
from ...solvers.ipm.certificate import Certificate
from ...solvers.ipm.epigraph import BlockVariables
from ...solvers.ipm.linear_constraints import SlackDual
from ...solvers.ipm.moves import MoveVariables
from ...solvers.ipm.predictor_corrector import Iterate
from ...solvers.ipm.shared import Memo
from ...solvers.ipm.solver import SolverState
from ..config.algorithm import NewtonSection
from ..config.problem import DroSection
from ..instance import Instance
from .admm import admm_types, without_reported_bounds
from .method import Case, Method, NetworkAgent, Unsupported

_QUICK_PIECES = 16
_MAX_PIECES = 256
"""Each piece is a constraint for every sample. A newsvendor has two to the power of its products."""
_SUMS_PER_CHECKPOINT = 24


class Newton(Method[NewtonSection]):
    name = "newton"
    section = NewtonSection
    kinds = ("dro",)
    distributed = has_agents = side_by_side = maskable = True
    finest = 1e-8
    sends = "sums of gradients and Hessians, and sums and extremes for scaling and bounds"

    @property
    def stored(self) -> dict[str, type]:
        return {
            **admm_types(),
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
    def restriction(cls, case: Case) -> Unsupported | None:
        assert isinstance(case.problem, DroSection)
        if case.ambiguity:
            if case.problem.loss.is_custom:
                return cls.does_not_solve("problems with your own loss")
            if case.ambiguity.integer:
                return cls.does_not_solve("whole steps (ambiguity.integer)")
            if case.ambiguity.has_rows:
                return cls.does_not_solve("supports with rows")
        if case.one_way:
            return Unsupported(
                "network: newton sends its sums up a tree and back down the same links. Use an undirected graph."
            )
        if case.built and (count := _piece_count(case.built.problem)) > _MAX_PIECES:
            return Unsupported(f"algorithm: newton takes a loss of up to {_MAX_PIECES} pieces, not {count:,}.")
        return super().restriction(case)

    @classmethod
    def is_preferred(cls, case: Case, keys: Collection[str]) -> bool:
        """On a network, a limit on rounds or a key of ADMM's was meant for ADMM."""
        quick = isinstance(case.problem, DroSection) and case.problem.loss.piece_count <= _QUICK_PIECES
        return quick and (case.network is None or set(keys) <= {"tolerance", "time_limit"})

    def agents(self, instance: Instance[LocalDro]) -> dict[int, NetworkAgent]:
        neighbourhoods = instance.topology.neighbourhoods or [SINGLE_AGENT]
        masks = instance.allreduce.masks
        limits, memo = self.settings.limits, Memo()
        return {
            agent: NewtonAgent(neighbourhoods[agent], local, limits, instance.guess, masks.get(agent), memo)
            for agent, local in instance.local_problems.items()
        }

    def without_network(self) -> "Newton":
        return _PooledNewton(self.settings)

    def checkpoint_every(self, diameter: int) -> int:
        return _SUMS_PER_CHECKPOINT * max(diameter, 1)

    def without_boxed_bounds(self, progress: dict[str, Any]) -> dict[str, Any] | None:
        """Before the first step only a closed form has a verdict on its way, in its fourth sum."""
        if progress["agent"]["stage"].iterate is None and len(progress["agent"]["totals"]) >= 3:
            return None
        return without_reported_bounds(progress)


class _PooledNewton(Newton):
    """One agent, with all the data."""

    distributed = side_by_side = maskable = False


def is_quick(problem: DroProblem) -> bool:
    """Whether it would be preferred for a problem that has been built."""
    ball = problem.ball
    has_rows = isinstance(ball.support, tuple) and any(len(support.rows) for support in ball.support)
    return 0 < _piece_count(problem) <= _QUICK_PIECES and not (has_rows or ball.integer)


def _piece_count(problem: DroProblem) -> int:
    """A user's loss has none that are known."""
    loss = problem.loss.piecewise
    return len(loss.pieces(np.zeros(problem.decision.size), 1.0)) if loss else 0
