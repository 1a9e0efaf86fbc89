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

_LONGEST_SILENCE = 8
_GROWTH, _MOST_GROWTH, _FAR = 1e3, 1e60, 1e12


@dataclass(frozen=True)
class Update:
    """What an agent tells those who hear it. Updates may arrive twice, late or out of order."""

    about: ClassVar = "a basis, whose rows may be the sender's own, and a stop signal"
    version: int
    """How often the sender's basis has changed."""
    basis: Basis | None
    """Left out when it has been sent before and cannot have been lost."""
    calm: int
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
        return Update(self.version, self.basis or other.basis, max(self.calm, other.calm))


@dataclass(frozen=True)
class ConsensusParameters:
    """What an agent is told. All but its two levels are the same for all."""

    cost: Array
    box: Array
    """The half-widths of the first box. It grows whenever it is what stands in the way."""
    common: NamedRows
    """Constraints that are certain and apply to all."""
    epsilon: float
    delta: float
    """This agent's violation level, and the risk that it is exceeded."""
    units: Array | None = None
    lossy: bool = False
    """Whether messages can be lost, so that they must be repeated."""
    max_rounds: float = np.inf
    max_changes: float = np.inf
    """The limit for agents that run at their own pace, whose rounds are mostly waiting."""


class ConsensusAgent:
    """In each round: verify the candidate if it is new, solve over the bases heard and the first violating
    draw, and send the basis if it changed.

    The paper stops after a number of unchanged rounds, which is safe only if delays are bounded. Here
    `calm` counts links and not rounds: it is one more than the least of the speakers' counts for the same
    basis. At diameter + 2, every agent has verified this basis and has heard it from all its speakers.
    Nobody can then be the first to leave it, so it is final.
    """

    kept: ClassVar = {
        "basis": "_basis",
        "heard": "_heard",
        "sent": "_sent",
        "verified": "_verified",
        "verifier": "_verifier",
        "announced": "_announced",
        "round": "_round",
        "quiet_since": "_quiet_since",
        "transmissions": "transmissions",
        "verifications": "verifications",
        "draws": "draws",
        "growth": "_growth",
    }

    def __init__(
        self,
        place: DirectedNeighbourhood,
        rules: ConsensusParameters,
        constraints: UncertainRows,
        random: np.random.Generator,
    ) -> None:
        self._place, self._rules, self._verifier = place, rules, make_verifier(constraints, random)
        self._nominal = NamedRows.named(constraints.rows, constraints.bounds, place.agent, 0)
        self._growth, self._box = 1.0, bases.box(rules.box)
        self._basis = bases.first_basis(rules.cost, self._box)
        self._heard: dict[int, Update] = {}
        self._sent = Update(0, None, 0)
        self._verified = self._announced = self._overdue = False
        self._status: Status | None = None
        self._round = self._quiet_since = 0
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
        """Carry on among agents that resume from other moments. Any basis stays valid, but what was heard does not."""
        self._heard, self._sent, self._announced = {}, Update(0, None, 0), False
        self._verifier.skip_ahead()

    def step(self, inbox: Mapping[int, Update]) -> dict[int, Update]:
        self._round += 1
        news = False
        for speaker, update in inbox.items():
            before = self._heard.get(speaker)
            self._heard[speaker] = heard = before.merge(update) if before else update
            news |= heard.basis is not None and (before is None or heard.basis is not before.basis)
        before = self._basis
        if verdicts := [update for update in inbox.values() if update.final]:
            self._status = verdicts[0].verdict
        elif news or not self._verified:
            self._optimise()
        if changed := self._basis is not before or not self._announced:
            self.transmissions, self._announced = self.transmissions + 1, True
            self.trace.append(
                Record(self._round, self._basis.x, float(self._rules.cost @ self._basis.x), len(before.x))
            )
        calm = self._calm()
        self._status = self._status or self._verdict(calm)
        return self._speak(Update(self.transmissions, self._basis, calm, self._status), changed)

    def _optimise(self) -> None:
        rules, basis = self._rules, self._basis
        heard = [update.basis for _, update in sorted(self._heard.items()) if update.basis]
        rows = [rules.common, *(other.rows[~other.rows.on_box] if other.far else other.rows for other in heard)]
        if self._round > 1 and not self._verified:
            rows += self._verify()
        if self._round == 1 or basis.far:  # Far out, verification is too coarse to see a row just missed.
            rows.append(self._nominal)
        while any((np.abs(other.x) > 1.001 * self._growth * rules.box).any() for other in heard):
            self._growth *= _GROWTH
        try:
            self._basis = self._solve(rows)
        except SolverError as error:
            self._status = Status.INFEASIBLE if type(error) is InfeasibleError else Status.FAILED
            return
        if self._basis is not basis:
            self._verified = False
            return
        # Where more than d rows meet, one point has several bases. All agents take the one that sorts last.
        for other in heard:
            if other.key > self._basis.key and basis.rows.admit(other.x) and self._is_the_same(other, basis):
                self._basis = other

    def _verify(self) -> list[NamedRows]:
        """The first draw that the candidate violates, if there is one."""
        self.verifications += 1
        count = sample_count(self.verifications, self._rules.epsilon, self._rules.delta)
        draw, units = self._verifier.first_violation(self._basis.x, count), self._rules.units
        if draw is None and (ray := self._ray()) is not None:  # A draw may block the way only further out.
            draw = self._verifier.first_violation(self._basis.x + _FAR * ray * (1 if units is None else units), count)
        self._verified, self.draws = draw is None, self.draws + (draw is not None)
        return [NamedRows.named(*draw, self._place.agent, self.verifications)] if draw else []

    def _solve(self, rows: list[NamedRows]) -> Basis:
        """Within a box that holds a feasible point, and that has no known row ahead of a falling cost."""
        rules, basis = self._rules, self._basis
        while self._growth < _MOST_GROWTH:
            if self._box.bounds[0] != self._growth * rules.box[0]:
                self._box = bases.box(self._growth * rules.box)
            if not self._fits(basis):
                basis, rows = bases.first_basis(rules.cost, self._box), [basis.rows[~basis.rows.on_box], *rows]
            with suppress(bases.BoxTooSmallError):
                found = bases.reoptimise(rules.cost, basis, [self._box, *rows], rules.units)
                ray = bases.falling_ray(rules.cost, found, rules.units)
                if ray is None or not bases.blocks(NamedRows.join([*rows, self._nominal]), ray, rules.units):
                    return found
            self._growth *= _GROWTH
        raise SolverError("the box cannot grow any further")

    def _fits(self, basis: Basis) -> bool:
        """Whether those of its rows that are a box's are this agent's box's."""
        walls = basis.rows[basis.rows.on_box] if basis.far else None
        return walls is None or np.array_equal(walls.bounds, self._box.bounds[walls.names[:, 2]])

    def _is_the_same(self, other: Basis, basis: Basis) -> bool:
        """For a point that seems to meet the rows of a basis, which far out takes a closer look."""
        if not (other.far or basis.far):
            return True
        with suppress(SolverError):
            return (
                self._fits(other)
                and bases.reoptimise(self._rules.cost, other, [basis.rows], self._rules.units) is other
            )
        return False

    def _ray(self) -> Array | None:
        return bases.falling_ray(self._rules.cost, self._basis, self._rules.units)

    def _calm(self) -> int:
        if not self._verified:
            return 0
        key, heard = self._basis.key, [self._heard.get(speaker) for speaker in self._place.in_neighbours]
        counts = (update.calm if update and update.basis and update.basis.key == key else 0 for update in heard)
        return 1 + min(counts, default=1)

    def _verdict(self, calm: int) -> Status | None:
        if calm >= self._place.diameter + 2:
            if self._ray() is not None:
                return Status.UNBOUNDED
            proven = (bases.multiplier_signs(self._rules.cost, self._basis, self._rules.units) >= 0).all()
            return Status.OPTIMAL if proven else Status.FAILED
        if self._round >= self._rules.max_rounds or (self.transmissions >= self._rules.max_changes and not calm):
            return Status.ROUND_LIMIT
        return Status.TIME_LIMIT if self._overdue else None

    def _speak(self, update: Update, changed: bool) -> dict[int, Update]:
        if changed or update.final or update.calm > self._sent.calm:
            self._sent, self._quiet_since = update, self._round
        elif not self._rules.lossy or not _time_to_repeat(self._round - self._quiet_since):
            return {}
        return dict.fromkeys(
            self._place.out_neighbours, update if changed or self._rules.lossy else replace(update, basis=None)
        )

    def outcome(self, cut_short: Status | None = None) -> Outcome:
        status = cut_short or self._status
        assert status
        if status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.FAILED):
            return Outcome(status, trace=self.trace)
        x = self._basis.x
        return Outcome(status, x, float(self._rules.cost @ x), cuts=len(x), trace=self.trace)


def _time_to_repeat(silence: int) -> bool:
    return silence in (1, 2, 4) or silence % _LONGEST_SILENCE == 0
