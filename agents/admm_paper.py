"""Distributed cutting-surface ADMM as published: Algorithm 1 of Cherukuri et al."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.errors import SolverError
from ..network.topology import Neighbourhood
from ..problems.sip import AffineScaling, PaperProgram
from ..solvers.outcome import Outcome, Record, Status
from ..solvers.subproblems.cuts import ExactCuts
from .admm_messages import PaperMessage


class EpsilonSchedule(NamedTuple):
    """One agent's epsilon. As Remark III.2 allows, it may start higher, and shrink by a factor in each round."""

    last: float
    first: float = 0.0
    decay: float = 0.0

    def at(self, round: int) -> float:
        return max(self.last, self.first * self.decay ** (round - 1))


class PaperAgent:
    """In each round, with neighbours j:

        p     += rho * sum_j (y - y_j)
        (y, z) = argmin  cost(y, z) + p @ y + rho * sum_j |y - (y + y_j) / 2|^2   over the cuts so far
        xi     = a point whose violation is within epsilon / 2 of the largest

    and xi becomes a cut if its violation exceeds epsilon / 2. No cut is ever dropped.

    The paper leaves stopping open. Here an agent is at rest when it adds no cut at its last epsilon, and its
    primal and dual residuals are within `tolerance`. All stop in one round once all have been at rest.
    """

    kept: ClassVar = {
        "as_given": "_as_given",
        "u": "u",
        "multiplier": "multiplier",
        "cuts": "cuts",
        "round": "_round",
        "calm": "_calm",
    }

    def __init__(
        self,
        place: Neighbourhood,
        program: PaperProgram,
        rho: float,
        accuracy: EpsilonSchedule,
        tolerance: float,
        max_rounds: int,
        given: PaperProgram | None = None,
    ) -> None:
        """`given` is the program in the user's coordinates, for resuming a run that was begun in those."""
        self._place, self.program, self._given, self.epsilons = place, program, given, accuracy
        self._rho = rho / program.weight  # The program's cost is a mean, and the paper's is a sum.
        self._tolerance, self._max_rounds, self._last_round = tolerance, max_rounds, np.inf
        self.stop_reason: Status | None = None
        """Why this agent asked all to stop early, if it did."""
        self.u = program.domain.clip(np.zeros(program.domain.size))
        self.multiplier = np.zeros(program.shared_size)
        self.cuts = ExactCuts(program, self.u)
        self._round = self._calm = 0
        self.trace: list[Record] = []

    @property
    def _as_given(self) -> bool:
        return self.program is self._given

    @_as_given.setter
    def _as_given(self, wanted: bool) -> None:
        if wanted and self._given:
            self.program, self.cuts = self._given, ExactCuts(self._given, self.u)

    @property
    def done(self) -> bool:
        return self._round > min(self._last_round, self._max_rounds)

    @property
    def resumable(self) -> bool:
        return not (self.done or self.stop_reason) and self._last_round == np.inf

    def expire(self) -> None:
        self.stop_reason = self.stop_reason or Status.TIME_LIMIT

    def halt(self) -> None:
        self.expire()
        self._last_round = -np.inf

    def outcome(self, cut_short: Status | None = None) -> Outcome:
        """The method has no bounds of its own, so it cannot say that it has reached the optimum."""
        status = cut_short or self.stop_reason or Status.ROUND_LIMIT
        return Outcome(status, self.program.decision(self.u), cuts=self.cuts.count, trace=self.trace)

    @property
    def estimate(self) -> Array:
        return self.u[: self.program.shared_size]

    def step(self, inbox: Mapping[int, PaperMessage]) -> dict[int, PaperMessage]:
        messages = list(inbox.values())
        if self._round:
            try:
                at_rest = self._update([message.estimate for message in messages])
            except (SolverError, np.linalg.LinAlgError):
                at_rest, self.stop_reason = False, self.stop_reason or Status.FAILED
            self._calm = 1 + min([self._calm, *(message.calm for message in messages)]) if at_rest else 0
        diameter = 2 * self._place.height
        named = [self._round + diameter] if self._calm > diameter or self.stop_reason else []
        self._last_round = min([self._last_round, *named, *(message.last_round for message in messages)])
        self._round += 1
        if self.done:
            return {}
        return dict.fromkeys(self._place.neighbours, PaperMessage(self.estimate, self._calm, self._last_round))

    def _update(self, neighbours: list[Array]) -> bool:
        program, y = self.program, self.estimate
        others = np.array(neighbours or [y])  # An agent with no neighbours takes proximal steps.
        self.multiplier = self.multiplier + self._rho * (y - others).sum(axis=0)
        anchor, stiffness = (y + others.mean(axis=0)) / 2, 2 * self._rho * len(others)
        frame = AffineScaling(np.append(anchor, self.u[program.shared_size :]), np.eye(len(self.u)), stiffness)
        self.u = self.cuts.minimise(frame.rescaled(program.scaling.scale / self._place.agents), self.multiplier, self.u)
        levels = self.cuts.tangents(self.u).term_maxima(self.u, program.term_count)[:-1]

        epsilon = self.epsilons.at(self._round)
        deepest = program.deepest_cut(self.u, levels, half := epsilon / program.weight / 2)
        if new_cut := deepest.violation > half:
            self.cuts.add(deepest.point)
        apart = max(np.abs(program.decision(other) - program.decision(y)).max() for other in others)
        x, violation = program.decision(self.u), deepest.upper_bound * program.weight
        self.trace.append(Record(self._round, x, float(levels.sum()), self.cuts.count, violation, apart))

        basis = program.scaling.basis[: program.shared_size, : program.shared_size]
        primal = np.abs(np.linalg.solve(basis, (y - others).T)).max()
        dual = np.abs(stiffness * (self.estimate - y) @ basis).max() * self._place.agents / program.scaling.scale
        return not new_cut and epsilon == self.epsilons.last and max(primal, dual) <= self._tolerance
