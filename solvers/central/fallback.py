"""The exchange method as the fallback of a direct method whose solver breaks down, or makes an unproven claim."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...oracles.wasserstein import LocalDro
from ..outcome import Limits, Outcome, Record, Status
from .cutting import Exchange, central_program
from .direct import DirectMethod

_PATIENCE = 5
"""A direct method that has a fallback gives up after so many rounds without progress."""
_NOTE = "The conic solver could not settle this problem, so the exchange method took over."


class ExchangeFallback:
    """Runs a direct method, and then if need be the exchange method. Their rounds are counted as one run."""

    def __init__(self, direct: DirectMethod, local_problem: LocalDro, limits: Limits) -> None:
        self._direct = direct
        self._local_problem = local_problem
        self._limits = limits
        self._exchange: Exchange | None = None

    @property
    def trace(self) -> list[Record]:
        later = self._exchange.trace if self._exchange else []
        return [*self._direct.trace, *map(self._renumbered, later)]

    def _renumbered(self, record: Record) -> Record:
        return record._replace(round=len(self._direct.trace) + record.round)

    def run(self, observe: Callable[[Record], None] = lambda record: None) -> Outcome:
        direct = self._direct
        if direct.program.domain_is_empty or not direct.has_semi_infinite_form:
            return direct.run(observe)
        direct.patience = _PATIENCE
        outcome = direct.run(observe)
        rounds_left = self._limits.rounds and self._limits.rounds - len(direct.trace)
        if outcome.status in (Status.OPTIMAL, Status.TIME_LIMIT) or rounds_left == 0:
            return outcome

        program = central_program(self._local_problem, direct.risk_constraint)
        self._exchange = Exchange(program, self._limits._replace(rounds=rounds_left))
        if outcome.u is not None and not direct.risk_constraint:
            # The direct method has x and the price. The program has any CVaR threshold between the two.
            x = outcome.u[:-1]
            price = outcome.u[-1:] if direct.problem.ball.has_budget else []
            threshold = program.scaling.start[len(x) : program.shared_size - len(price)]
            self._exchange.warm_start(np.concatenate([x, threshold, price]), outcome.objective)
        outcome = self._exchange.run(lambda record: observe(self._renumbered(record)))
        return self.outcome(outcome.status)

    def outcome(self, status: Status) -> Outcome:
        if not self._exchange:
            return self._direct.outcome(status)
        outcome = self._exchange.outcome(status)
        no_optimum = status in (Status.INFEASIBLE, Status.UNBOUNDED)
        notes = outcome.notes if no_optimum else (*outcome.notes, _NOTE)
        return replace(outcome, trace=self.trace, notes=notes, fallback="exchange")
