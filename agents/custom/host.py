"""Running a user's agent as a node of the network: its messages, its sums, its checkpoints, and its end.

An agent that has stopped still passes sums on. Its `stopped_hops` is one more than the least of its in-neighbours', so
beyond the diameter it knows that all have stopped. Then, or at a limit, it sends a verdict, which each passes on as it
leaves.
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
from ...network.allreduce import AsyncAllReduce
from ...network.messages import plain_copy
from ...network.topology import Topology
from ...solvers.outcome import Outcome, Record, Status
from .interface import View
from .view import AgentView, ScaledCost, as_point

_GRACE = 10.0
"""Seconds past the time limit in which a step may still end."""
_PLAIN = "Use numbers, text, None and arrays of numbers, and lists, tuples and dicts of those."


@dataclass(frozen=True)
class Letter:
    """Either a message of the user's agent, which may be lost, or its host's sums and stop signal, which may not."""

    about: ClassVar = "a message of your own agent, or its sums and its stop signal"
    stored_as: ClassVar = {"stopped_hops": "calm"}
    content: tuple[Any, ...] = ()
    """The agent's message, in a tuple so that None can be one."""
    sums: tuple[tuple[int, Array], ...] = ()
    stopped_hops: int | None = None
    verdict: Status | None = None

    @property
    def must_arrive(self) -> bool:
        return not self.content

    def merge(self, later: "Letter") -> "Letter":
        hops = max(self.stopped_hops or 0, later.stopped_hops or 0) or None
        return Letter(later.content or self.content, self.sums + later.sums, hops, self.verdict or later.verdict)


class Host:
    kept: ClassVar = {
        "state": "_state",
        "view": "_view",
        "round": "_round",
        "calm": "_stopped_hops",
        "heard": "_received_hops",
    }

    def __init__(
        self,
        make: Callable[[View], Any],
        agent: int,
        topology: Topology,
        cost: ScaledCost,
        random: np.random.Generator,
        max_rounds: int,
    ) -> None:
        self._index = agent
        self.cost = cost
        self._max_rounds = max_rounds
        self._out_neighbours = topology.out_neighbours(agent)
        self._diameter = topology.diameter
        self._step_timeout = 0.9 * topology.conditions.timeout  # It must fail before the ranks that wait for it do.
        self._allreduce = AsyncAllReduce(topology.neighbourhoods[agent])
        self._view = AgentView(agent, topology, cost, self._allreduce, random)

        self._round = 0
        self._stopped_hops = 0
        self._received_hops = dict.fromkeys(topology.in_neighbours(agent), 0)
        self._overdue = False
        self.status: Status | None = None
        self.failure: str | None = None
        self.trace: list[Record] = []

        try:
            with self._guarded():
                self._agent = make(self._view)
        except InputError:
            raise
        except Exception as error:
            raise AgentError(agent, error) from error
        self.point = self._estimate()
        self._state = self._state  # So that a state which no checkpoint can hold is refused at once.
        self._first_unlisted = self._unlisted_attributes()

    @property
    def done(self) -> bool:
        return self.status is not None

    @property
    def stopped(self) -> bool:
        """Whether the user's agent has chosen to stop."""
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
        if self._allreduce.begun or self._agent.reliable:
            raise InputError(
                f"agent {self._index} cannot lose messages, and the agents have no checkpoints of one round. "
                "To start afresh, pass --overwrite in place of --resume."
            )
        self._stopped_hops = 0

    def step(self, inbox: Mapping[int, Letter]) -> list[tuple[int, Letter]]:
        for sender, letter in inbox.items():
            self.status = self.status or letter.verdict
            self._received_hops[sender] = max(self._received_hops[sender], letter.stopped_hops or 0)
            for number, values in letter.sums:
                self._allreduce.receive(sender, number, values)
        self._round += 1
        outbox = []
        if not (self.status or self.stopped):
            messages = {sender: letter.content[0] for sender, letter in inbox.items() if letter.content}
            outbox = self._step_agent(messages)

        old_hops = self._stopped_hops
        self._stopped_hops = 1 + min(self._received_hops.values(), default=self._diameter) if self.stopped else 0
        new_hops = self._stopped_hops if self._stopped_hops > old_hops else None
        self.status = self.status or self._verdict()
        sums = self._allreduce.take_outgoing()
        receivers = self._out_neighbours if new_hops or self.status else sums
        return outbox + [(j, Letter((), tuple(sums.get(j, ())), new_hops, self.status)) for j in receivers]

    def _step_agent(self, inbox: dict[int, Any]) -> list[tuple[int, Letter]]:
        try:
            with self._guarded():
                outbox = self._agent.step(inbox)
            point = self._estimate()
            x = self.cost.decision(point)
        except SolverError as error:
            self.status = Status.FAILED
            self.failure = f"Agent {self._index} failed in round {self._round}: {error}."
            return []
        self.point = point
        self.trace.append(Record(self._round, x, self.cost.value, 0))

        if not isinstance(outbox, Mapping):
            raise InputError(
                f"agent {self._index} returned {type(outbox).__name__} from step(). "
                "Return a dict from neighbours to messages, which may be empty."
            )
        for receiver in outbox:
            if receiver not in self._out_neighbours:
                raise InputError(
                    f"agent {self._index} sent a message to {receiver!r}, which is not a neighbour. "
                    f"Its neighbours are {list(self._out_neighbours)}."
                )
        return [
            (int(j), Letter((self._plain_copy(message, f"sent agent {j}", "cannot be carried"),)))
            for j, message in outbox.items()
        ]

    def _verdict(self) -> Status | None:
        if self.stopped:
            return Status.STOPPED if self._stopped_hops > self._diameter else None
        if self._round >= self._max_rounds:
            return Status.ROUND_LIMIT
        return Status.TIME_LIMIT if self._overdue else None

    def outcome(self, cut_short: Status | None = None, /) -> Outcome:
        """The agent's last estimate, with no claim about it."""
        status = cut_short or self.status
        assert status
        return Outcome(status, self.trace[-1].x if self.trace else None, trace=self.trace)

    @property
    def _state(self) -> dict[str, Any]:
        """The attributes of the user's agent that a checkpoint holds."""
        if self._agent.state is None:
            return {}
        state = {}
        for name in ("estimate", "done", *self._agent.state):
            if not hasattr(self._agent, name):
                raise InputError(f"agent {self._index} lists '{name}' in its state. Give it a value in __init__.")
            value = getattr(self._agent, name)
            state[name] = self._plain_copy(value, f"has in its state '{name}'", "no checkpoint holds")
        return state

    @_state.setter
    def _state(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self._agent, name, value)
        self.point = self._estimate()

    @property
    def unsaved_attributes(self) -> list[str]:
        """Those that have changed, and that a checkpoint would not hold."""
        unlisted = self._unlisted_attributes()
        return sorted(name for name, value in unlisted.items() if self._first_unlisted.get(name) != value)

    def _unlisted_attributes(self) -> dict[str, bytes]:
        """A snapshot of those attributes outside a declared state that are plain values."""
        if self._agent.state is None:
            return {}
        values = {}
        for name in vars(self._agent).keys() - self._state.keys():
            with suppress(TypeError, RecursionError):
                values[name] = pickle.dumps(plain_copy(getattr(self._agent, name)))
        return values

    def _estimate(self) -> Array:
        return as_point(getattr(self._agent, "estimate", None), self._view.size, f"agent {self._index}'s estimate")

    def _plain_copy(self, value: Any, action: str, fault: str) -> Any:
        try:
            return plain_copy(value)
        except (TypeError, RecursionError) as error:
            found = error if isinstance(error, TypeError) else "a value that holds itself"
            raise InputError(f"agent {self._index} {action} {found}, which {fault}. {_PLAIN}") from None

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Around the user's code: a time limit, the agent's number in its errors, and no exit()."""
        seconds = min(self._step_timeout, deadline.seconds_left() + _GRACE)
        key = "network.timeout" if seconds == self._step_timeout else "algorithm.time_limit"
        advice = f"it has not returned after {seconds:.3g} s. If it is only slow, raise {key}."
        try:
            with deadline.alarm(seconds, advice):
                yield
        except InputError as error:
            raise InputError(f"agent {self._index}: {error}") from error
        except SystemExit as error:
            raise RuntimeError("it called exit(). To stop, set done.") from error
