"""Randomized constraints consensus: Algorithm 1 of Chamanbaz et al., with stopping that survives any delay."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..common.arrays import Array
from ..common.errors import InfeasibleError, SolverError
from ..network.topology import DirectedNeighbourhood
from ..oracles.verification import make_verifier, sample_count
from ..problems.robust_lp import UncertainRows
from ..solvers.outcome import Outcome, Record, Status
from ..solvers.subproblems import bases
from ..solvers.subproblems.bases import Basis, NamedRows

_MAX_SILENCE = 8
"""On lossy links an update is repeated after 1, 2 and 4 rounds, and from then on this often."""
_BOX_GROWTH = 1e3
_MAX_BOX_FACTOR = 1e60
_RAY_LENGTH = 1e12


@dataclass(frozen=True)
class Update:
    """What an agent sends to its out-neighbours. Updates may arrive twice, late or out of order."""

    about: ClassVar = "a basis, whose rows may be the sender's own, and a stop signal"
    stored_as: ClassVar = {"verified_hops": "calm"}
    version: int
    """How often the sender's basis has changed."""
    basis: Basis | None
    """Left out when it has been sent before and cannot have been lost."""
    verified_hops: int
    """Every agent fewer than this many links upstream of the sender has verified that basis."""
    verdict: Status | None = None

    @property
    def final(self) -> bool:
        return self.verdict is not None

    must_arrive = final

    def merge(self, other: "Update") -> "Update":
        """All that two updates from one sender say."""
        if self.version != other.version or self.final or other.final:
            return max(self, other, key=lambda update: (update.final, update.version))
        return Update(self.version, self.basis or other.basis, max(self.verified_hops, other.verified_hops))


@dataclass(frozen=True)
class ConsensusParameters:
    """All but epsilon and delta are the same for every agent."""

    cost: Array
    box: Array
    """The half-widths of the first artificial box. It grows whenever it is what stands in the way."""
    common: NamedRows
    """Constraints that are certain and apply to all."""
    epsilon: float
    delta: float
    """This agent's violation level, and the probability that it is exceeded."""
    units: Array | None = None
    lossy: bool = False
    """Whether messages can be lost, so that they must be repeated."""
    max_rounds: float = np.inf
    max_changes: float = np.inf
    """The limit for agents that run at their own pace, whose rounds are mostly waiting."""


class ConsensusAgent:
    """It starts from the basis of its rows without noise, and repeats the paper's steps, with in-neighbours j:

        verify     draw = the first of many random draws of its rows that x violates, unless x has passed that test
        exchange   send the basis if it has changed, and read each basis_j
        solve      basis = that of  min cost @ x  over the rows of the basis, of every basis_j, and of the draw

    A round runs from one exchange to the next: read, solve, verify, send. So however long a verification takes, the
    next program has the bases that arrived during it.

    The paper stops after a number of unchanged rounds, which is safe only if delays are bounded. Here `verified_hops`
    counts links and not rounds: it is one more than the least of the in-neighbours' counts for the same basis. At
    diameter + 2, every agent has verified this basis and has heard it from all its in-neighbours. Nobody can then be
    the first to leave it, so it is final.
    """

    kept: ClassVar = {
        "basis": "_basis",
        "heard": "_received",
        "sent": "_sent",
        "verified": "_verified",
        "violation": "_violation",
        "verifier": "_verifier",
        "announced": "_announced",
        "round": "_round",
        "quiet_since": "_quiet_since",
        "transmissions": "transmissions",
        "verifications": "verifications",
        "draws": "draws",
        "growth": "_box_factor",
    }
    kept_later: ClassVar = ("violation",)

    def __init__(
        self,
        neighbourhood: DirectedNeighbourhood,
        parameters: ConsensusParameters,
        constraints: UncertainRows,
        random: np.random.Generator,
    ) -> None:
        self._neighbourhood = neighbourhood
        self._parameters = parameters
        self._verifier = make_verifier(constraints, random)
        self._nominal = NamedRows.named(constraints.rows, constraints.bounds, neighbourhood.agent, 0)
        self._box_factor = 1.0
        self._box = bases.box(parameters.box)
        self._basis = bases.first_basis(parameters.cost, self._box)
        self._verified = False
        """Whether x has passed its verification, and the program after that has kept it."""
        self._violation: list[NamedRows] | None = None
        """The draw that the last verification found, or no draw. It is None once a program has taken it."""

        self._received: dict[int, Update] = {}
        self._sent = Update(0, None, 0)
        self._announced = False
        self._round = self._quiet_since = 0
        self._overdue = False
        self._status: Status | None = None

        self.transmissions = self.verifications = 0
        self.draws = 0
        """The violating draws that have entered this agent's programs."""
        self.trace: list[Record] = []

    @property
    def done(self) -> bool:
        return self._status is not None

    @property
    def resumable(self) -> bool:
        return not (self.done or self._overdue)

    def expire(self) -> None:
        self._overdue = True

    def halt(self) -> None:
        self._status = self._status or Status.TIME_LIMIT

    def rejoin(self) -> None:
        """Carry on among agents that resume from other moments. Any basis stays valid, but their updates do not."""
        self._received = {}
        self._sent = Update(0, None, 0)
        self._announced = False
        self._verifier.skip_ahead()

    def step(self, inbox: Mapping[int, Update]) -> dict[int, Update]:
        if self._round and not self._verified and self._violation is None:
            self._violation = self._verify()  # An earlier release wrote its checkpoints before this part of a round.
        self._round += 1
        has_new_basis = self._receive(inbox)
        old_basis = self._basis
        verdicts = [update.verdict for update in inbox.values() if update.final]
        if verdicts:
            self._status = verdicts[0]
        elif has_new_basis or not self._verified:
            self._optimise()
        if not (self._verified or self.done):
            self._violation = self._verify()

        changed = self._basis is not old_basis or not self._announced
        if changed:
            self.transmissions += 1
            self._announced = True
            x = self._basis.x
            self.trace.append(Record(self._round, x, float(self._parameters.cost @ x), len(x)))
        hops = self._verified_hops()
        self._status = self._status or self._verdict(hops)
        return self._send(Update(self.transmissions, self._basis, hops, self._status), changed)

    def _receive(self, inbox: Mapping[int, Update]) -> bool:
        """Returns whether any in-neighbour's basis is new."""
        has_new_basis = False
        for sender, update in inbox.items():
            old = self._received.get(sender)
            merged = old.merge(update) if old else update
            self._received[sender] = merged
            has_new_basis |= merged.basis is not None and (old is None or merged.basis is not old.basis)
        return has_new_basis

    def _optimise(self) -> None:
        parameters, basis = self._parameters, self._basis
        others = [update.basis for _, update in sorted(self._received.items()) if update.basis]
        rows = [parameters.common, *(other.rows_without_box() for other in others)]
        if self._violation is not None:
            rows += self._violation
            self.draws += len(self._violation)
            self._verified = not self._violation
            self._violation = None
        if self._round == 1 or basis.on_box:  # Far out, verification is too coarse to see a row just missed.
            rows.append(self._nominal)
        while any((np.abs(other.x) > 1.001 * self._box_factor * parameters.box).any() for other in others):
            self._box_factor *= _BOX_GROWTH
        try:
            self._basis = self._solve(rows)
        except SolverError as error:
            self._status = Status.INFEASIBLE if type(error) is InfeasibleError else Status.FAILED
            return
        if self._basis is not basis:
            self._verified = False
            return
        # Where more than d rows meet, one point has several bases. All agents take the one that sorts last.
        for other in others:
            if other.key > self._basis.key and self._is_same_point(other, basis):
                self._basis = other

    def _verify(self) -> list[NamedRows]:
        """The first draw that the candidate violates, if there is one."""
        parameters, x = self._parameters, self._basis.x
        self.verifications += 1
        count = sample_count(self.verifications, parameters.epsilon, parameters.delta)
        draw = self._verifier.first_violation(x, count)
        ray = self._descent_ray(self._basis) if draw is None else None
        if ray is not None:  # A draw may block the way only further out.
            units = 1 if parameters.units is None else parameters.units
            draw = self._verifier.first_violation(x + _RAY_LENGTH * ray * units, count)
        return [] if draw is None else [NamedRows.named(*draw, self._neighbourhood.agent, self.verifications)]

    def _solve(self, rows: list[NamedRows]) -> Basis:
        """The box grows until it holds a feasible point, and no known row lies beyond it along a descent ray."""
        parameters, basis = self._parameters, self._basis
        while self._box_factor < _MAX_BOX_FACTOR:
            if self._box.bounds[0] != self._box_factor * parameters.box[0]:
                self._box = bases.box(self._box_factor * parameters.box)
            if not self._fits_box(basis):
                rows = [basis.rows_without_box(), *rows]
                basis = bases.first_basis(parameters.cost, self._box)
            with suppress(bases.BoxTooSmallError):
                found = bases.reoptimise(parameters.cost, basis, [self._box, *rows], parameters.units)
                ray = self._descent_ray(found)
                if ray is None or not bases.blocks_ray(NamedRows.join([*rows, self._nominal]), ray, parameters.units):
                    return found
            self._box_factor *= _BOX_GROWTH
        raise SolverError("the box cannot grow any further")

    def _fits_box(self, basis: Basis) -> bool:
        """Whether any rows that the basis has from a box are from one of this agent's size."""
        if not basis.on_box:
            return True
        rows = basis.rows[basis.rows.of_box]
        return np.array_equal(rows.bounds, self._box.bounds[rows.names[:, 2]])

    def _is_same_point(self, other: Basis, basis: Basis) -> bool:
        """Whether the other's point meets the rows of the basis. On the box, only the simplex method can tell."""
        if not basis.rows.hold_at(other.x):
            return False
        if not (other.on_box or basis.on_box):
            return True
        if not self._fits_box(other):
            return False
        try:
            return bases.reoptimise(self._parameters.cost, other, [basis.rows], self._parameters.units) is other
        except SolverError:
            return False

    def _descent_ray(self, basis: Basis) -> Array | None:
        return bases.descent_ray(self._parameters.cost, basis, self._parameters.units)

    def _verified_hops(self) -> int:
        if not self._verified:
            return 0
        key = self._basis.key
        counts = []
        for sender in self._neighbourhood.in_neighbours:
            update = self._received.get(sender)
            counts.append(update.verified_hops if update and update.basis and update.basis.key == key else 0)
        return 1 + min(counts, default=1)

    def _verdict(self, hops: int) -> Status | None:
        parameters = self._parameters
        if hops >= self._neighbourhood.diameter + 2:
            if self._descent_ray(self._basis) is not None:
                return Status.UNBOUNDED
            dual_feasible = (bases.multiplier_signs(parameters.cost, self._basis, parameters.units) >= 0).all()
            return Status.OPTIMAL if dual_feasible else Status.FAILED
        if self._round >= parameters.max_rounds or (self.transmissions >= parameters.max_changes and not hops):
            return Status.ROUND_LIMIT
        return Status.TIME_LIMIT if self._overdue else None

    def _send(self, update: Update, changed: bool) -> dict[int, Update]:
        lossy = self._parameters.lossy
        silence = self._round - self._quiet_since
        time_to_repeat = silence in (1, 2, 4) or silence % _MAX_SILENCE == 0
        if changed or update.final or update.verified_hops > self._sent.verified_hops:
            self._sent = update
            self._quiet_since = self._round
        elif not (lossy and time_to_repeat):
            return {}
        if not (changed or lossy):
            update = replace(update, basis=None)
        return dict.fromkeys(self._neighbourhood.out_neighbours, update)

    def outcome(self, cut_short: Status | None = None) -> Outcome:
        status = cut_short or self._status
        assert status
        if status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.FAILED):
            return Outcome(status, trace=self.trace)
        x = self._basis.x
        return Outcome(status, x, float(self._parameters.cost @ x), cuts=len(x), trace=self.trace)
