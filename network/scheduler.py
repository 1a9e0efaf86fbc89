"""Running this process's agents, round by round, on links that do to a message whatever their models say.

Agents that run at their own pace on a simulated clock, which makes the run repeatable.

An agent is busy for as long as its step costs, and what arrives meanwhile piles up. If it sent something, it then steps
again at once. If not, it waits for news, or for one of the clock's rounds.

No message arrives sooner than a step and a latency after its step began. So ranks can each simulate a slice of time of
that length on their own and then trade messages, and the run is the same on any number of them.

A layer that numbers, acknowledges and resends, so that agents on rough links take the steps of perfect ones.

After each step an agent sends every neighbour a numbered frame, which is empty if it has nothing to say. It steps again
once it has that number from all of them. The receiver acknowledges each copy that arrives. The sender repeats a frame
whenever the longest round trip has passed without an acknowledgement.

The link models are functions of the round alone, so the sender can play out a frame's whole exchange at once. Only the
copy that arrives first is carried, stamped with its arrival, and the others are counted. Ranks therefore stay at the
same step, where a checkpoint finds them, while each agent keeps its own count of the network's rounds.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from math import inf
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

from ..common import deadline, work
from ..common.errors import AgentError, InputError
from .links import LinkFaults, TimingModel
from .log import MessageLog
from .messages import Envelope, Pulse, payload_bytes
from .transport import Link, LocalTransport, Transport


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
                with deadline.interruptible():
                    deadline.check()
                    self._play(active)
                yield self.count
            with deadline.interruptible():
                self._drain()
        except deadline.Cutoff:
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
        deadline.check()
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
            deadline.check()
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


_MOST_SLICES = 1000


class EventScheduler(RoundScheduler):
    """`count` is the clock's rounds, and each agent's `rounds` are its steps. It holds the messages coming to it."""

    _clock: TimingModel  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(self, nodes: Mapping[int, Node], transport: Transport, conditions: Conditions) -> None:
        super().__init__(nodes, transport, conditions)
        self.repeatable, clock = True, self._clock
        alone = isinstance(transport, LocalTransport)
        self._slices = 1 if alone else int(1.01 * clock.round / (clock.step + clock.latency)) + 1
        if self._slices > _MOST_SLICES:
            raise InputError(
                "network.clock: with so short a latency and step, the ranks would do little but wait for each other. "
                "Run in one process, without mpirun, which gives the same result."
            )

    def _play(self, active: list[int]) -> None:
        for part in range(1, self._slices + 1):
            leaving = self._run_until((self.count - 1 + part / self._slices) * self._clock.round)
            for sender, receiver, (arrival, message) in self._transport.exchange(leaving):
                self._expect(arrival, Envelope(sender, receiver, message))

    def _run_until(self, end: float) -> list[Envelope]:
        """Take the steps that begin before then. Gives their messages to other ranks, with the times of arrival."""
        queue = sorted((ready.seconds, agent) for agent, ready in self._ready.items() if ready.seconds < end)
        leaving = []
        while queue and queue[0][0] < end:
            start, agent = heapq.heappop(queue)
            if self._nodes[agent].done or start != self._ready[agent].seconds:
                continue
            for arrival, envelope in self._wake(agent, start):
                if (receiver := envelope.receiver) in self._nodes:
                    self._expect(arrival, envelope)
                    heapq.heappush(queue, (self._ready[receiver].seconds, receiver))
                else:
                    leaving.append(Envelope(agent, receiver, (arrival, envelope.message)))
            heapq.heappush(queue, (self._ready[agent].seconds, agent))
        return leaving

    def _wake(self, agent: int, start: float) -> list[tuple[float, Envelope]]:
        clock, held = self._clock, self._held[agent]
        arrived = sorted(((when, each.sender, each) for when, each in held if when <= start), key=itemgetter(0, 1))
        self._deliver(each for _, _, each in arrived)
        self._held[agent] = held = [each for each in held if each[0] > start]
        outbox, working = self._step(agent, step := self.traffic[agent].rounds + 1)
        round = int((worked_until := start + self._slowdown[agent] * working) / clock.round)
        arrivals, sent = self._send(outbox, round)
        end = self._spend(agent, worked_until, sent)
        if not outbox:
            self._ready[agent] = Pulse(max(end, min([end + clock.round, *(when for when, _ in held)])))
        timed = [(end + clock.travelling(arrival - round), envelope) for arrival, envelope in arrivals]
        self.log.links((own._replace(message=Pulse(when)) for when, own in timed), step, counted=False)
        return timed

    def _expect(self, arrival: float, envelope: Envelope) -> None:
        """It will wake the receiver, if that is only waiting."""
        if not self._nodes[agent := envelope.receiver].done:
            self._held[agent].append((arrival, envelope))
            free = self.traffic[agent].seconds or 0.0
            self._ready[agent] = Pulse(max(free, min(self._ready[agent].seconds, arrival)))

    def _drain(self) -> None:
        """All that was sent has been handed over."""


NUMBER = 8
"""The bytes of a frame's number, which is all that an acknowledgement holds."""


class Delivery(NamedTuple):
    arrival: int
    copies: int
    acknowledgements: int


def delivery(faults: LinkFaults, link: Link, round: int) -> Delivery:
    """Of a frame that is first sent in this round. What arrives in one round is answered in the next."""
    arrivals, copies, acknowledged = [], 0, inf
    while round <= acknowledged:
        if (arrival := faults.arrival(link, round)) is not None:
            if not faults.lossy:  # There is no need to acknowledge.
                return Delivery(arrival, 1, 0)
            arrivals.append(arrival)
            acknowledged = min(acknowledged, faults.arrival((link[1], link[0]), arrival + 1) or inf)
        copies, round = copies + 1, faults.departure(link, round) + 2 * (faults.longest_delay + 1)
    return Delivery(min(arrivals), copies, len(arrivals))


class ReliableScheduler(RoundScheduler):
    """`count` is the agents' own steps. A slow agent's work also takes longer on a clock."""

    def __init__(self, nodes: Mapping[int, Node], transport: Transport, conditions: Conditions) -> None:
        super().__init__(nodes, transport, conditions)
        self.repeatable = True
        for traffic in self.traffic.values():
            traffic.unhindered = Counter()

    def _play(self, active: list[int]) -> None:
        self._deliver(self._transport.exchange([envelope for agent in active for envelope in self._frames(agent)]))

    def _frames(self, agent: int) -> list[Envelope]:
        (start, last, _), traffic, slowdown = self._ready[agent], self.traffic[agent], self._slowdown[agent]
        round = (last // slowdown + 1) * slowdown
        outbox, working = self._step(agent, round)
        sizes = Counter[int]()
        for envelope, size in outbox:
            sizes[envelope.receiver] += size
        silent = self._nodes[agent].done and not outbox
        fates = {j: delivery(self._faults, (agent, j), round) for j in ([] if silent else self._listeners[agent])}
        sent = 0
        for receiver, fate in fates.items():
            if self._faults or receiver in sizes:
                traffic.add(receiver, size := sizes[receiver] + NUMBER * bool(self._faults), fate.copies)
                sent += size * fate.copies
        assert traffic.unhindered is not None
        resent = sum(fate.copies - 1 for fate in fates.values())
        traffic.unhindered.update(rounds=int(not silent), messages=len(sizes), bytes=sizes.total(), resent=resent)
        traffic.rounds = last if silent else round
        self._ready[agent] = Pulse(start, round)
        end = self._spend(agent, start + slowdown * working, sent)

        def pulse(fate: Delivery) -> Pulse:
            travel = self._clock.travelling(fate.arrival - round) if self._clock else 0.0
            return Pulse(end + travel, fate.arrival, fate.acknowledgements)

        self.log.links(pulses := [Envelope(agent, j, pulse(fate)) for j, fate in fates.items()], round, counted=False)
        return [*(envelope for envelope, _ in outbox), *pulses]

    def _hear(self, sender: int, receiver: int, pulse: Pulse) -> None:
        super()._hear(sender, receiver, pulse)
        if pulse.acknowledgements and not self._nodes[receiver].done:
            self.traffic[receiver].add(sender, NUMBER, pulse.acknowledgements)
