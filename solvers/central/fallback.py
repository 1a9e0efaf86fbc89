"""The exchange method takes over where a direct method's solver breaks down, or makes a claim that needs a proof."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...oracles.wasserstein import LocalDro
from ..outcome import Limits, Outcome, Record, Status
from .cutting import Exchange, central_program
from .direct import DirectMethod

_PATIENCE = 5
_NOTE = "The conic solver could not settle this problem, so the exchange method took over."


class ExchangeFallback:
    def __init__(self, first: DirectMethod, share: LocalDro, limits: Limits) -> None:
        self._first, self._share, self._limits = first, share, limits
        self._second: Exchange | None = None

    @property
    def trace(self) -> list[Record]:
        done, later = self._first.trace, self._second.trace if self._second else []
        return [*done, *(record._replace(round=len(done) + record.round) for record in later)]

    def run(self, observe: Callable[[Record], None]) -> Outcome:
        first, rounds = self._first, self._limits.rounds
        first.patience = _PATIENCE if first.program_serves else first.patience
        outcome = first.run(observe)
        stopped = outcome.status is Status.TIME_LIMIT or len(first.trace) == rounds
        if outcome.status is Status.OPTIMAL or stopped or first.program.domain_is_empty or not first.program_serves:
            return outcome
        limits = self._limits._replace(rounds=rounds and rounds - len(first.trace))
        self._second = Exchange(program := central_program(self._share, first.aim), limits)
        if outcome.u is not None and not first.aim:
            x, price = outcome.u[:-1], outcome.u[-1:] if first.problem.ball.has_budget else []
            u = np.concatenate([x, program.scaling.start[len(x) : program.shared_size - len(price)], price])
            self._second.start_from(u, outcome.objective)
        status = self._second.run(lambda record: observe(record._replace(round=len(first.trace) + record.round))).status
        return self.outcome(status)

    def outcome(self, status: Status) -> Outcome:
        if not self._second:
            return self._first.outcome(status)
        outcome = self._second.outcome(status)
        claim = status in (Status.INFEASIBLE, Status.UNBOUNDED)
        notes = outcome.notes if claim else (*outcome.notes, _NOTE)
        return replace(outcome, trace=self.trace, notes=notes, fallback="exchange")
