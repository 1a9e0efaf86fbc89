"""Running this process's agents, round by round, on links that do to a message whatever their models say."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any, Protocol

from .. import clock, work
from ..errors import AgentError, InputError
from .links import LinkFaults
from .log import MessageLog
from .messages import Envelope, Pulse, payload_bytes
from .timing import TimingModel
from .transport import Transport


class Node(Protocol):
    """An agent, as the network sees it."""

    @property
    def done(self) -> bool: ...

    def step(self, inbox: Mapping[int, Any]) -> Mapping[int, Any] | list[tuple[int, Any]]:
        """From the messages that have arrived, by sender, to those of this round, by receiver."""
        ...


@dataclass(frozen=True)
class Conditions:
    """How a network differs from one that is fixed and reliable, moves in step, and sends in the clear."""

    faults: LinkFaults = field(default_factory=LinkFaults)
    slowdown: Mapping[int, int] = field(default_factory=dict)
    asynchronous: bool = False
    clock: TimingModel | None = None
    timeout: float = inf
    masked: bool = False

    @property
    def imperfect(self) -> bool:
        return bool(self.faults or self.slowdown or self.asynchronous)

    def describe(self) -> list[str]:
        facts = {
            "slow agents": self.slowdown,
            "asynchronous": self.asynchronous,
            "on a clock": self.clock,
            "masked": self.masked,
        }
        return [*self.faults.in_words(), *(words for words, holds in facts.items() if holds)]


@dataclass
class Traffic:
    """What one agent has sent, and the last round in which it did."""

    messages: int = 0
    bytes_to: Counter[int] = field(default_factory=Counter)
    rounds: int = 0
    seconds: float | None = None
    """On a clock, when its last step ended."""
    unhindered: Counter[str] | None = None
    """Under a layer that resends: the agent's `rounds`, `messages` and `bytes` without it, and the copies `resent`."""

    def add(self, receiver: int, size: int, copies: int = 1) -> None:
        self.messages += copies
        self.bytes_to[receiver] += copies * size


class RoundScheduler:
    """Iterating over it steps the nodes until all are done, and pauses after each round.

    A node that is slowed down k times steps in every k-th round. Where several messages from one sender can
    pile up, they must have a `merge` method; and where they can be lost, a flag `must_arrive`.
    On a clock, a node begins a round once it has heard all its neighbours finish the last.

    At the time limit's cutoff the iteration ends wherever it is, on every rank, and some nodes are left not done.
    """

    def __init__(self, nodes: Mapping[int, Node], transport: Transport, conditions: Conditions | None = None) -> None:
        conditions = conditions or Conditions()
        self._nodes, self._transport, self._faults, self._clock = nodes, transport, conditions.faults, conditions.clock
        self._slowdown = defaultdict(lambda: 1, conditions.slowdown)
        self._listeners: dict[int, list[int]] = {agent: [] for agent in nodes}
        for sender, receiver in sorted(transport.outgoing):
            self._listeners[sender].append(receiver)
        self._inboxes: defaultdict[int, dict[int, Any]] = defaultdict(dict)
        self._held: dict[int, list[tuple[float, Envelope]]] = {agent: [] for agent in nodes}
        """The messages on their way that each agent answers for, and when they are due."""
        self._ready = dict.fromkeys(nodes, Pulse(0.0))
        """When each agent can take its next step."""
        self.traffic = {agent: Traffic(seconds=0.0 if self._clock else None) for agent in nodes}
        self.count, self.log, self._masked = 0, MessageLog(), conditions.masked
        self.repeatable = not conditions.asynchronous
        """Whether all ranks count the same rounds."""
        self.cut_off = False

    def __iter__(self) -> Iterator[int]:
        try:
            while active := [agent for agent, node in self._nodes.items() if not node.done]:
                self.count += 1
                with clock.interruptible():
                    clock.check()
                    self._play(active)
                yield self.count
            with clock.interruptible():
                self._drain()
        except clock.Cutoff:
            self.cut_off = True
        self._transport.close(self.cut_off)

    def _play(self, active: list[int]) -> None:
        pulses = []
        for agent in active:
            if self.count % self._slowdown[agent] == 0:
                outbox, seconds = self._step(agent, self.count)
                self._hold(agent, outbox, seconds)
            if self._clock:
                pulse = Pulse(self._ready[agent].seconds + self._clock.latency)
                pulses += [Envelope(agent, receiver, pulse) for receiver in self._listeners[agent]]
        self.log.links(pulses, self.count, counted=False)
        self._deliver(self._transport.exchange(self._due(self.count - 1) + pulses))

    def _step(self, agent: int, round: int) -> tuple[list[tuple[Envelope, int]], float]:
        """The node's messages with their sizes, and the simulated seconds of its work."""
        clock.check()
        node = self._nodes[agent]
        try:
            with work.measure() as effort:
                outbox = node.step(self._inboxes.pop(agent, {}))
        except InputError:
            raise
        except Exception as error:
            raise AgentError(agent, error) from error
        sized, size, last = [], 0, None
        for receiver, message in outbox.items() if isinstance(outbox, Mapping) else outbox:
            size, last = size if message is last else payload_bytes(message), message
            sized.append((Envelope(agent, receiver, message), size))
        self._transport.require_allowed(envelopes := [envelope for envelope, _ in sized])
        self.log.links(envelopes, round)
        if outbox or not node.done:
            self.traffic[agent].rounds = round
        return sized, self._clock.working(effort) if self._clock else 0.0

    def _hold(self, agent: int, outbox: list[tuple[Envelope, int]], working: float) -> None:
        arrivals, sent = self._send(outbox, self.count - 1)
        self._held[agent] += arrivals
        self._spend(agent, self._ready[agent].seconds + working, sent)

    def _send(self, outbox: list[tuple[Envelope, int]], round: int) -> tuple[list[tuple[int, Envelope]], int]:
        """The messages that are not lost, with their rounds of arrival; and the bytes sent."""
        arrivals, sent = [], 0
        for envelope, size in outbox:
            sender, receiver, message = envelope
            arrival, copies = self._faults.fate((sender, receiver), round, self._faults.lossy and message.must_arrive)
            self.traffic[sender].add(receiver, size, copies)
            sent += size * copies
            if arrival is not None:
                arrivals.append((arrival, envelope))
        return arrivals, sent

    def _spend(self, agent: int, worked_until: float, sent: int) -> float:
        """When the step ends, and its messages have left."""
        if not self._clock:
            return 0.0
        self.traffic[agent].seconds = end = worked_until + sent / self._clock.bandwidth
        self._ready[agent] = self._ready[agent]._replace(seconds=end)
        return end

    def _due(self, round: int) -> list[Envelope]:
        due = [envelope for own in self._held.values() for arrival, envelope in own if arrival <= round]
        self._held = {agent: [each for each in own if each[0] > round] for agent, own in self._held.items()}
        return due

    def _deliver(self, envelopes: Iterable[Envelope]) -> None:
        for sender, receiver, message in envelopes:
            if type(message) is Pulse:
                self._hear(sender, receiver, message)
            else:
                inbox = self._inboxes[receiver]
                inbox[sender] = inbox[sender].merge(message) if sender in inbox else message

    def _hear(self, sender: int, receiver: int, pulse: Pulse) -> None:
        seconds, round, _ = self._ready[receiver]
        self._ready[receiver] = Pulse(max(seconds, pulse.seconds), max(round, pulse.round))

    def _drain(self) -> None:
        """Other ranks may still be waiting for what is on its way."""
        round = self.count
        while any(self._held.values()):
            clock.check()
            self._transport.exchange(self._due(round))
            round += 1

    def state_of(self, agent: int) -> dict[str, Any]:
        """Between two rounds: what the agent has sent, what awaits it, and what its links still hold back."""
        # A masked message is of no use once its masks are gone.
        inbox, held = ({}, []) if self._masked else (self._inboxes[agent], self._held[agent])
        return vars(self.traffic[agent]) | {"inbox": inbox, "held": held, "ready": tuple(self._ready[agent])}

    def restore(self, agent: int, state: dict[str, Any], with_messages: bool) -> None:
        """Format 1 has neither times nor a layer that resends."""
        counts, unhindered = (state["messages"], Counter(state["bytes_to"]), state["rounds"]), state.get("unhindered")
        self.traffic[agent] = Traffic(
            *counts, state.get("seconds"), None if unhindered is None else Counter(unhindered)
        )
        self._ready[agent] = Pulse(*state.get("ready", [0.0]))
        if with_messages:
            self._inboxes[agent], self._held[agent] = state["inbox"], state["held"]
