"""Distributed cutting-surface ADMM as published: Algorithm 1 of Cherukuri et al."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.errors import SolverError
from ..network.topology import Neighbourhood
from ..problems.sip import AffineScaling, PaperProgram
from ..solvers.outcome import Outcome, Record, Status
from ..solvers.subproblems.proximal import ExactCuts


@dataclass(frozen=True)
class PaperMessage:
    """All that an agent sends: y, and a stop signal made of two counters."""

    about: ClassVar = "the sender's estimate, and a stop signal"
    stored_as: ClassVar = {"rest_hops": "calm"}
    estimate: Array
    rest_hops: int
    """Every agent fewer than this many edges away has recently been at rest."""
    last_round: float
    """The earliest round that any agent has named for stopping."""


class EpsilonSchedule(NamedTuple):
    """One agent's epsilon. As Remark III.2 allows, it may start higher, and shrink by a factor in each round."""

    last: float
    first: float = 0.0
    decay: float = 0.0

    def at(self, round: int) -> float:
        return max(self.last, self.first * self.decay ** (round - 1))


class PaperAgent:
    """In each round, with neighbours j:

        multiplier += rho * sum_j (y - y_j)
        (y, z)      = argmin  cost(y, z) + multiplier @ y + rho * sum_j |y - (y + y_j) / 2|^2   over the cuts so far
        xi          = a point whose violation is within epsilon / 2 of the largest

    and xi becomes a cut if its violation exceeds epsilon / 2. No cut is ever dropped.

    The paper leaves stopping open. Here an agent is at rest when it adds no cut at its last epsilon, and its
    primal and dual residuals are within `tolerance`. One that learns that all have been at rest names a last round, far
    enough ahead for all to hear of it.
    """

    kept: ClassVar = {
        "as_given": "_as_given",
        "u": "u",
        "multiplier": "multiplier",
        "cuts": "cuts",
        "round": "_round",
        "calm": "_rest_hops",
    }

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        program: PaperProgram,
        rho: float,
        epsilons: EpsilonSchedule,
        tolerance: float,
        max_rounds: int,
        given: PaperProgram | None = None,
    ) -> None:
        """`given` is the program in the user's coordinates, for resuming a run that was begun in those."""
        self._neighbourhood = neighbourhood
        self.program = program
        self._given = given
        self._rho = rho / program.weight  # The program's cost is a mean, and the paper's is a sum.
        self.epsilons = epsilons
        self._tolerance = tolerance
        self._max_rounds = max_rounds

        self.u = program.domain.clip(np.zeros(program.domain.size))
        self.multiplier = np.zeros(program.shared_size)
        self.cuts = ExactCuts(program, self.u)
        self._round = 0
        self._rest_hops = 0
        self._last_round = np.inf
        self.stop_reason: Status | None = None
        """Why this agent asked all to stop early, if it did."""
        self.trace: list[Record] = []

    @property
    def _as_given(self) -> bool:
        return self.program is self._given

    @_as_given.setter
    def _as_given(self, wanted: bool) -> None:
        if wanted and self._given:
            self.program = self._given
            self.cuts = ExactCuts(self._given, self.u)

    @property
    def estimate(self) -> Array:
        """y."""
        return self.u[: self.program.shared_size]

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

    def step(self, inbox: Mapping[int, PaperMessage]) -> dict[int, PaperMessage]:
        messages = list(inbox.values())
        if self._round:
            try:
                at_rest = self._update([message.estimate for message in messages])
            except (SolverError, np.linalg.LinAlgError):
                at_rest = False
                self.stop_reason = self.stop_reason or Status.FAILED
            least_hops = min([self._rest_hops, *(message.rest_hops for message in messages)])
            self._rest_hops = 1 + least_hops if at_rest else 0

        last_rounds = [self._last_round, *(message.last_round for message in messages)]
        diameter = 2 * self._neighbourhood.height
        if self._rest_hops > diameter or self.stop_reason:
            last_rounds.append(self._round + diameter)
        self._last_round = min(last_rounds)
        self._round += 1
        if self.done:
            return {}
        message = PaperMessage(self.estimate, self._rest_hops, self._last_round)
        return dict.fromkeys(self._neighbourhood.neighbours, message)

    def _update(self, estimates: list[Array]) -> bool:
        """The three equations above. Returns whether the agent is at rest."""
        program, agents = self.program, self._neighbourhood.agents
        size = program.shared_size
        y = self.estimate
        others = np.array(estimates or [y])  # An agent with no neighbours takes proximal steps.
        self.multiplier = self.multiplier + self._rho * (y - others).sum(axis=0)

        centre = (y + others.mean(axis=0)) / 2
        curvature = 2 * self._rho * len(others)
        scaling = AffineScaling(np.append(centre, self.u[size:]), np.eye(len(self.u)), curvature)
        self.u = self.cuts.minimise(scaling.rescaled(program.scaling.scale / agents), self.multiplier, self.u)
        levels = self.cuts.tangents(self.u).term_maxima(self.u, program.term_count)[:-1]

        epsilon = self.epsilons.at(self._round)
        half_epsilon = epsilon / program.weight / 2
        cut = program.deepest_cut(self.u, levels, half_epsilon)
        is_violated = cut.violation > half_epsilon
        if is_violated:
            self.cuts.add(cut.point)

        x = program.decision(self.u)
        violation = cut.upper_bound * program.weight
        disagreement = max(np.abs(program.decision(other) - program.decision(y)).max() for other in others)
        self.trace.append(Record(self._round, x, float(levels.sum()), self.cuts.count, violation, disagreement))

        basis = program.scaling.basis[:size, :size]
        primal_residual = np.abs(np.linalg.solve(basis, (y - others).T)).max()
        dual_residual = np.abs(curvature * (self.estimate - y) @ basis).max() * agents / program.scaling.scale
        converged = max(primal_residual, dual_residual) <= self._tolerance
        return not is_violated and epsilon == self.epsilons.last and converged

    def outcome(self, cut_short: Status | None = None) -> Outcome:
        """The method computes no bounds, so it cannot say that it has reached the optimum."""
        status = cut_short or self.stop_reason or Status.ROUND_LIMIT
        return Outcome(status, self.program.decision(self.u), cuts=self.cuts.count, trace=self.trace)
