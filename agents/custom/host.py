"""Running a user's agent as a node: its messages, its sums, its state, and its end.

An agent that has stopped still passes sums on. Its `calm` is one more than the least of its speakers', so beyond the
diameter it knows that all have stopped. Then, or at a limit, it sends a verdict, which each passes on as it leaves.
"""

import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...common import deadline
from ...common.arrays import Array
from ...common.errors import AgentError, InputError, SolverError
from ...network.layout import Topology
from ...network.messages import plain_copy
from ...network.sums import AsyncAllReduce
from ...solvers.outcome import Outcome, Record, Status
from .interface import View
from .view import Outlook, ScaledCost, as_point

_GRACE = 10.0
"""Seconds past the time limit in which a step may still end."""
_PLAIN = "Use numbers, text, None and arrays of numbers, and lists, tuples and dicts of those."


@dataclass(frozen=True)
class Letter:
    """Either the agent's own message, which may be lost, or what its host has to say, which may not."""

    about: ClassVar = "a message of your own agent, or its sums and its stop signal"
    content: tuple[Any, ...] = ()
    sums: tuple[tuple[int, Array], ...] = ()
    calm: int | None = None
    verdict: Status | None = None

    @property
    def must_arrive(self) -> bool:
        return not self.content

    def merge(self, later: "Letter") -> "Letter":
        calm = max(self.calm or 0, later.calm or 0) or None
        return Letter(later.content or self.content, self.sums + later.sums, calm, self.verdict or later.verdict)


class Host:
    kept: ClassVar = {"state": "_state", "view": "_view", "round": "_round", "calm": "_calm", "heard": "_heard"}

    def __init__(
        self,
        make: Callable[[View], Any],
        agent: int,
        layout: Topology,
        cost: ScaledCost,
        random: np.random.Generator,
        max_rounds: int,
    ) -> None:
        self._number, self.cost, self._max_rounds = agent, cost, max_rounds
        self._listeners, self._diameter = layout.out_neighbours(agent), layout.diameter
        self._patience = 0.9 * layout.conditions.timeout  # It must speak before the ranks that wait for it do.
        self._sums = AsyncAllReduce(layout.neighbourhoods[agent])
        self._view = Outlook(agent, layout, cost, self._sums, random)
        self._round = self._calm = 0
        self._heard = dict.fromkeys(layout.in_neighbours(agent), 0)
        self._overdue = False
        self.status: Status | None = None
        self.failure: str | None = None
        self.trace: list[Record] = []
        try:
            with self._watched():
                self._agent = make(self._view)
        except InputError:
            raise
        except Exception as error:
            raise AgentError(agent, error) from error
        self.point = self._estimate()
        self._state = self._state  # So that a state which no checkpoint can hold is refused at once.
        self._at_first = self._unlisted()

    @property
    def done(self) -> bool:
        return self.status is not None

    @property
    def stopped(self) -> bool:
        """Whether the agent itself has chosen to."""
        return bool(self._agent.done)

    @property
    def resumable(self) -> bool:
        return self._agent.state is not None and not (self.done or self._overdue)

    def expire(self) -> None:
        self._overdue = True

    def halt(self) -> None:
        self.status = self.status or Status.TIME_LIMIT

    def rejoin(self) -> None:
        """Carry on among agents that resume from other moments, as if the messages on their way had been lost."""
        if self._sums.begun or self._agent.reliable:
            raise InputError(
                f"agent {self._number} cannot lose messages, and the agents have no checkpoints of one round. "
                "To start afresh, pass --overwrite in place of --resume."
            )
        self._calm = 0

    @property
    def _state(self) -> dict[str, Any]:
        state = {}
        for name in ("estimate", "done", *self._agent.state) if self._agent.state is not None else ():
            if not hasattr(self._agent, name):
                raise InputError(f"agent {self._number} lists '{name}' in its state. Give it a value in __init__.")
            state[name] = self._plain(getattr(self._agent, name), f"has in its state '{name}'", "no checkpoint holds")
        return state

    @_state.setter
    def _state(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self._agent, name, value)
        self.point = self._estimate()

    def _unlisted(self) -> dict[str, bytes]:
        """Those of its other attributes that are plain values."""
        values = {}
        for name in vars(self._agent).keys() - self._state.keys() if self._agent.state is not None else ():
            with suppress(TypeError, RecursionError):
                values[name] = pickle.dumps(plain_copy(getattr(self._agent, name)))
        return values

    @property
    def unsaved_attributes(self) -> list[str]:
        """Those that have changed, and that a checkpoint would not hold."""
        return sorted(name for name, value in self._unlisted().items() if self._at_first.get(name) != value)

    def step(self, inbox: Mapping[int, Letter]) -> list[tuple[int, Letter]]:
        for sender, letter in inbox.items():
            self.status, self._heard[sender] = self.status or letter.verdict, max(self._heard[sender], letter.calm or 0)
            for number, values in letter.sums:
                self._sums.receive(sender, number, values)
        self._round += 1
        outbox = []
        if not (self.status or self.stopped):
            outbox = self._step_agent({sender: own.content[0] for sender, own in inbox.items() if own.content})
        before, self._calm = self._calm, self.stopped * (1 + min(self._heard.values(), default=self._diameter))
        self.status = self.status or self._verdict()
        sums, calm = self._sums.take_outgoing(), self._calm if self._calm > before else None
        receivers = self._listeners if calm or self.status else sums
        return outbox + [(j, Letter((), tuple(sums.get(j, ())), calm, self.status)) for j in receivers]

    def _step_agent(self, inbox: dict[int, Any]) -> list[tuple[int, Letter]]:
        try:
            with self._watched():
                outbox = self._agent.step(inbox)
            x = self.cost.program.decision(self.cost.variables(point := self._estimate()))
        except SolverError as error:
            self.status, self.failure = Status.FAILED, f"Agent {self._number} failed in round {self._round}: {error}."
            return []
        self.point = point
        self.trace.append(Record(self._round, x, self.cost.value, 0))
        if not isinstance(outbox, Mapping):
            raise InputError(
                f"agent {self._number} returned {type(outbox).__name__} from step(). "
                "Return a dict from neighbours to messages, which may be empty."
            )
        for stranger in (j for j in outbox if j not in self._listeners):
            raise InputError(
                f"agent {self._number} sent a message to {stranger!r}, which is not a neighbour. "
                f"Its neighbours are {list(self._listeners)}."
            )
        copies = {int(j): self._plain(own, f"sent agent {j}", "cannot be carried") for j, own in outbox.items()}
        return [(j, Letter((message,))) for j, message in copies.items()]

    def _verdict(self) -> Status | None:
        if self.stopped:
            return Status.STOPPED if self._calm > self._diameter else None
        if self._round >= self._max_rounds:
            return Status.ROUND_LIMIT
        return Status.TIME_LIMIT if self._overdue else None

    def _estimate(self) -> Array:
        return as_point(getattr(self._agent, "estimate", None), self._view.size, f"agent {self._number}'s estimate")

    def _plain(self, value: Any, deed: str, fault: str) -> Any:
        try:
            return plain_copy(value)
        except (TypeError, RecursionError) as error:
            found = error if isinstance(error, TypeError) else "a value that holds itself"
            raise InputError(f"agent {self._number} {deed} {found}, which {fault}. {_PLAIN}") from None

    @contextmanager
    def _watched(self) -> Iterator[None]:
        seconds = min(self._patience, deadline.seconds_left() + _GRACE)
        key = "network.timeout" if seconds == self._patience else "algorithm.time_limit"
        try:
            with deadline.alarm(
                seconds, f"it has not returned after {seconds:.3g} s. If it is only slow, raise {key}."
            ):
                yield
        except InputError as error:
            raise InputError(f"agent {self._number}: {error}") from error
        except SystemExit as error:
            raise RuntimeError("it called exit(). To stop, set done.") from error

    def outcome(self, cut_short: Status | None = None, /) -> Outcome:
        """Its own estimate, with no claim about it."""
        status = cut_short or self.status
        assert status
        return Outcome(status, self.trace[-1].x if self.trace else None, trace=self.trace)
