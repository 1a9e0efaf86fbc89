"""Schedulers: they step this process's agents, and deliver their messages as the network's conditions dictate.

- `RoundScheduler` goes round by round. The agents see every loss and delay, and must cope with them.
- `ReliableScheduler` acknowledges and resends, so that the agents take the same steps as on perfect links.
- `EventScheduler` lets each agent run at its own pace on a simulated clock.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple, Protocol

from ..common import deadline, work
from ..common.errors import AgentError, InputError
from .links import Conditions, LinkFaults, TimingModel
from .messages import Envelope, MessageLog, Pulse, payload_bytes
from .transport import Link, LocalTransport, Transport

_SEQUENCE_BYTES = 8
"""The size of a frame's sequence number, which is all that an acknowledgement holds."""
_MAX_SLICES = 1000

_Messages = Mapping[int, Any] | list[tuple[int, Any]]
"""By receiver."""
_Outbox = list[tuple[Envelope, int]]
"""The messages of one step, each with its size in bytes."""


class Node(Protocol):
    """An agent, as the network sees it."""

    @property
    def done(self) -> bool: ...

    def step(self, inbox: Mapping[int, Any]) -> _Messages:
        """From the messages that have arrived, by sender, to those of this round, by receiver."""
        ...


@dataclass
class Traffic:
    """What one agent has sent, and the last round in which it did."""

    messages: int = 0
    bytes_to: Counter[int] = field(default_factory=Counter)
    rounds: int = 0
    seconds: float | None = None
    """On a clock, when its last step ended."""
    unhindered: Counter[str] | None = None
    """Under a `ReliableScheduler`: its `rounds`, `messages` and `bytes` on perfect links, and the copies `resent`."""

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

    def __init__(
        self,
        nodes: Mapping[int, Node],
        transport: Transport,
        conditions: Conditions | None = None,
        log: MessageLog | None = None,
    ) -> None:
        conditions = conditions or Conditions()
        self._nodes = nodes
        self._transport = transport
        self._log = log or MessageLog()
        self._faults = conditions.faults
        self._timing = conditions.clock
        self._is_ideal = not (conditions.imperfect or conditions.clock)
        self._masked = conditions.masked
        self._slowdown = defaultdict(lambda: 1, conditions.slowdown)
        self._out_neighbours: dict[int, list[int]] = {agent: [] for agent in nodes}
        for sender, receiver in sorted(transport.outgoing):
            self._out_neighbours[sender].append(receiver)
        self._inboxes: defaultdict[int, dict[int, Any]] = defaultdict(dict)
        self._in_flight: dict[int, list[tuple[float, Envelope]]] = {agent: [] for agent in nodes}
        """By sender, the messages that are on their way, each with the round in which it is due."""
        self._ready = dict.fromkeys(nodes, Pulse(0.0))
        """When each agent can take its next step."""
        self.traffic = {agent: Traffic(seconds=0.0 if self._timing else None) for agent in nodes}
        self.count = 0
        """The rounds so far."""
        self.repeatable = not conditions.asynchronous
        """Whether all ranks count the same rounds."""
        self.cut_off = False

    def __iter__(self) -> Iterator[int]:
        try:
            while active := [agent for agent, node in self._nodes.items() if not node.done]:
                self.count += 1
                with deadline.interruptible():
                    deadline.check()
                    self._run_round(active)
                yield self.count
            with deadline.interruptible():
                self._drain()
        except deadline.Cutoff:
            self.cut_off = True
        self._transport.close(self.cut_off)

    def _run_round(self, active: list[int]) -> None:
        if self._is_ideal:
            self._run_ideal_round(active)
            return
        link_round = self.count - 1  # The link models count from zero.
        pulses = []
        for agent in active:
            if self.count % self._slowdown[agent] == 0:
                outbox, compute_seconds = self._timed_step(agent, self.count)
                arrivals, bytes_sent = self._transmit(outbox, link_round)
                self._in_flight[agent] += arrivals
                self._finish_step(agent, self._ready[agent].seconds + compute_seconds, bytes_sent)
            if self._timing:
                pulse = Pulse(self._ready[agent].seconds + self._timing.latency)
                pulses += [Envelope(agent, receiver, pulse) for receiver in self._out_neighbours[agent]]
        self._log.between_agents(pulses, self.count, counted=False)
        self._deliver(self._transport.exchange(self._take_due(link_round) + pulses))

    def _run_ideal_round(self, active: list[int]) -> None:
        """Every node steps, and every message arrives at once."""
        envelopes = []
        for agent in active:
            for envelope, size in self._step(agent, self.count):
                self.traffic[agent].add(envelope.receiver, size)
                envelopes.append(envelope)
        self._deliver(self._transport.exchange(envelopes))

    def _timed_step(self, agent: int, round: int) -> tuple[_Outbox, float]:
        """Step one node. Returns its messages, and the simulated seconds of its computation."""
        if not self._timing:
            return self._step(agent, round), 0.0
        with work.measure() as effort:
            outbox = self._step(agent, round)
        return outbox, self._timing.compute_seconds(effort)

    def _step(self, agent: int, round: int) -> _Outbox:
        deadline.check()
        node = self._nodes[agent]
        try:
            messages = node.step(self._inboxes.pop(agent, {}))
        except InputError:
            raise
        except Exception as error:
            raise AgentError(agent, error) from error
        outbox = self._addressed(agent, messages, round) if messages else []
        if outbox or not node.done:
            self.traffic[agent].rounds = round
        return outbox

    def _addressed(self, agent: int, messages: _Messages, round: int) -> _Outbox:
        """The messages of a step, measured and logged."""
        outbox: _Outbox = []
        previous, size = None, 0
        for receiver, message in messages if isinstance(messages, list) else messages.items():
            if message is not previous:  # One message often goes to all neighbours, and is measured once.
                previous, size = message, payload_bytes(message)
            outbox.append((Envelope(agent, receiver, message), size))
        if self._log.is_on or not self._is_ideal:  # The transport's own check would come too late.
            envelopes = [envelope for envelope, _ in outbox]
            self._transport.require_allowed(envelopes)
            self._log.between_agents(envelopes, round)
        return outbox

    def _transmit(self, outbox: _Outbox, round: int) -> tuple[list[tuple[int, Envelope]], int]:
        """Apply the link models. Returns the messages that arrive, with their rounds of arrival, and the bytes sent."""
        arrivals = []
        bytes_sent = 0
        for envelope, size in outbox:
            sender, receiver, message = envelope
            must_arrive = self._faults.lossy and message.must_arrive
            arrival, copies = self._faults.transmit((sender, receiver), round, must_arrive)
            self.traffic[sender].add(receiver, size, copies)
            bytes_sent += size * copies
            if arrival is not None:
                arrivals.append((arrival, envelope))
        return arrivals, bytes_sent

    def _finish_step(self, agent: int, computed_at: float, bytes_sent: int) -> float:
        """Advance the agent's clock to the time at which its messages have left, and return that time."""
        if not self._timing:
            return 0.0
        end = computed_at + bytes_sent / self._timing.bandwidth
        self.traffic[agent].seconds = end
        self._ready[agent] = self._ready[agent]._replace(seconds=end)
        return end

    def _take_due(self, round: int) -> list[Envelope]:
        due = []
        for agent, messages in self._in_flight.items():
            if messages:
                due += [envelope for arrival, envelope in messages if arrival <= round]
                self._in_flight[agent] = [(arrival, envelope) for arrival, envelope in messages if arrival > round]
        return due

    def _deliver(self, envelopes: Iterable[Envelope]) -> None:
        for sender, receiver, message in envelopes:
            if type(message) is Pulse:
                self._receive_pulse(sender, receiver, message)
            else:
                inbox = self._inboxes[receiver]
                inbox[sender] = inbox[sender].merge(message) if sender in inbox else message

    def _receive_pulse(self, sender: int, receiver: int, pulse: Pulse) -> None:
        ready = self._ready[receiver]
        self._ready[receiver] = Pulse(max(ready.seconds, pulse.seconds), max(ready.round, pulse.round))

    def _drain(self) -> None:
        """Send what is still in flight, as other ranks may be waiting for it."""
        round = self.count
        while any(self._in_flight.values()):
            deadline.check()
            self._transport.exchange(self._take_due(round))
            round += 1

    def state_of(self, agent: int) -> dict[str, Any]:
        """For a checkpoint between two rounds: the agent's traffic, its inbox, and its messages in flight."""
        # A masked message is of no use once its masks are gone.
        inbox = {} if self._masked else self._inboxes[agent]
        in_flight = [] if self._masked else self._in_flight[agent]
        return vars(self.traffic[agent]) | {"inbox": inbox, "held": in_flight, "ready": tuple(self._ready[agent])}

    def restore(self, agent: int, state: dict[str, Any], with_messages: bool) -> None:
        """A checkpoint of format 1 has no `seconds`, `unhindered` or `ready`."""
        unhindered = state.get("unhindered")
        self.traffic[agent] = Traffic(
            messages=state["messages"],
            bytes_to=Counter(state["bytes_to"]),
            rounds=state["rounds"],
            seconds=state.get("seconds"),
            unhindered=None if unhindered is None else Counter(unhindered),
        )
        self._ready[agent] = Pulse(*state.get("ready", [0.0]))
        if with_messages:
            self._inboxes[agent] = state["inbox"]
            self._in_flight[agent] = state["held"]


class Delivery(NamedTuple):
    """What it took to get one frame across a link."""

    arrival: int
    """The round in which the first copy arrived."""
    copies: int
    acknowledgements: int


def delivery(faults: LinkFaults, link: Link, round: int) -> Delivery:
    """Simulate resending a frame, from this round on, until it is acknowledged. An answer leaves a round later."""
    back = (link[1], link[0])
    longest_round_trip = 2 * (faults.longest_delay + 1)
    arrivals = []
    copies = 0
    acknowledged_in = inf
    while round <= acknowledged_in:
        arrival = faults.arrival(link, round)
        if arrival is not None:
            if not faults.lossy:  # There is no need to acknowledge.
                return Delivery(arrival, 1, 0)
            arrivals.append(arrival)
            acknowledged_in = min(acknowledged_in, faults.arrival(back, arrival + 1) or inf)
        copies += 1
        round = faults.departure(link, round) + longest_round_trip
    return Delivery(min(arrivals), copies, len(arrivals))


class ReliableScheduler(RoundScheduler):
    """Stop-and-wait retransmission, under which the agents take the steps that they would on perfect links.

    After each step an agent sends every neighbour a numbered frame, which is empty if it has nothing to say. It steps
    again once it has that number from all of them. The receiver acknowledges each copy that arrives. The sender repeats
    a frame whenever the longest round trip has passed without an acknowledgement.

    The link models are functions of the round alone, so the sender can simulate a frame's whole exchange at once. Only
    the copy that arrives first is carried, stamped with its arrival, and the others are counted. Ranks therefore stay
    at the same step, where a checkpoint finds them. `count` is those steps, and each agent keeps its own count of the
    network's rounds. On a clock, a slow agent's computation also takes longer.
    """

    def __init__(
        self, nodes: Mapping[int, Node], transport: Transport, conditions: Conditions, log: MessageLog
    ) -> None:
        super().__init__(nodes, transport, conditions, log)
        self.repeatable = True
        for traffic in self.traffic.values():
            traffic.unhindered = Counter()

    def _run_round(self, active: list[int]) -> None:
        frames = [envelope for agent in active for envelope in self._step_and_frame(agent)]
        self._deliver(self._transport.exchange(frames))

    def _step_and_frame(self, agent: int) -> list[Envelope]:
        """Step the agent. Returns its messages, and for each frame a pulse that says when it arrives."""
        ready = self._ready[agent]
        slowdown = self._slowdown[agent]
        round = (ready.round // slowdown + 1) * slowdown
        outbox, compute_seconds = self._timed_step(agent, round)

        is_silent = self._nodes[agent].done and not outbox
        receivers = [] if is_silent else self._out_neighbours[agent]
        deliveries = {receiver: delivery(self._faults, (agent, receiver), round) for receiver in receivers}
        bytes_sent = self._count_frames(self.traffic[agent], outbox, deliveries, is_silent)
        self.traffic[agent].rounds = ready.round if is_silent else round
        self._ready[agent] = Pulse(ready.seconds, round)
        end = self._finish_step(agent, ready.seconds + slowdown * compute_seconds, bytes_sent)

        pulses = []
        for receiver, (arrival, _, acknowledgements) in deliveries.items():
            travel = self._timing.travel_seconds(arrival - round) if self._timing else 0.0
            pulses.append(Envelope(agent, receiver, Pulse(end + travel, arrival, acknowledgements)))
        self._log.between_agents(pulses, round, counted=False)
        return [*(envelope for envelope, _ in outbox), *pulses]

    def _count_frames(self, traffic: Traffic, outbox: _Outbox, deliveries: dict[int, Delivery], is_silent: bool) -> int:
        """Add one step's frames to the traffic, and return their bytes."""
        payloads = Counter[int]()
        for envelope, size in outbox:
            payloads[envelope.receiver] += size
        header = _SEQUENCE_BYTES if self._faults else 0
        bytes_sent = 0
        for receiver, frame in deliveries.items():
            if self._faults or receiver in payloads:
                size = payloads[receiver] + header
                traffic.add(receiver, size, frame.copies)
                bytes_sent += size * frame.copies
        assert traffic.unhindered is not None
        resent = sum(frame.copies - 1 for frame in deliveries.values())
        traffic.unhindered.update(
            rounds=int(not is_silent), messages=len(payloads), bytes=payloads.total(), resent=resent
        )
        return bytes_sent

    def _receive_pulse(self, sender: int, receiver: int, pulse: Pulse) -> None:
        super()._receive_pulse(sender, receiver, pulse)
        if pulse.acknowledgements and not self._nodes[receiver].done:
            self.traffic[receiver].add(sender, _SEQUENCE_BYTES, pulse.acknowledgements)


class EventScheduler(RoundScheduler):
    """A discrete-event simulation of asynchronous agents, which is repeatable.

    An agent is busy for as long as its step costs, and what arrives meanwhile piles up. If it sent something, it then
    steps again at once. If not, it waits for a message, or for one of the clock's rounds.

    No message arrives sooner than a step and a latency after its step began. So ranks can each simulate a slice of time
    of that length on their own and then exchange messages, and the run is the same on any number of them.

    `count` is the clock's rounds, and each agent's `rounds` are its steps. Messages in flight are filed under their
    receiver here, with the second at which they are due.
    """

    _timing: TimingModel  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(
        self, nodes: Mapping[int, Node], transport: Transport, conditions: Conditions, log: MessageLog
    ) -> None:
        super().__init__(nodes, transport, conditions, log)
        self.repeatable = True
        self._slices = 1
        if not isinstance(transport, LocalTransport):
            lookahead = self._timing.step + self._timing.latency
            self._slices = int(1.01 * self._timing.round_seconds / lookahead) + 1
        if self._slices > _MAX_SLICES:
            raise InputError(
                "network.clock: with so short a latency and step, the ranks would do little but wait for each other. "
                "Run in one process, without mpirun, which gives the same result."
            )

    def _run_round(self, active: list[int]) -> None:
        for index in range(1, self._slices + 1):
            end = (self.count - 1 + index / self._slices) * self._timing.round_seconds
            to_other_ranks = self._run_until(end)
            for sender, receiver, (arrival, message) in self._transport.exchange(to_other_ranks):
                self._schedule_arrival(arrival, Envelope(sender, receiver, message))

    def _run_until(self, end: float) -> list[Envelope]:
        """Take the steps that begin before `end`. Returns the messages to other ranks, with their times of arrival."""
        queue = sorted((ready.seconds, agent) for agent, ready in self._ready.items() if ready.seconds < end)
        to_other_ranks = []
        while queue and queue[0][0] < end:
            start, agent = heapq.heappop(queue)
            is_stale = start != self._ready[agent].seconds
            if self._nodes[agent].done or is_stale:
                continue
            for arrival, envelope in self._wake(agent, start):
                receiver = envelope.receiver
                if receiver in self._nodes:
                    self._schedule_arrival(arrival, envelope)
                    heapq.heappush(queue, (self._ready[receiver].seconds, receiver))
                else:
                    to_other_ranks.append(Envelope(agent, receiver, (arrival, envelope.message)))
            heapq.heappush(queue, (self._ready[agent].seconds, agent))
        return to_other_ranks

    def _wake(self, agent: int, start: float) -> list[tuple[float, Envelope]]:
        """Step the agent on what has arrived by `start`. Returns its messages, with their times of arrival."""
        timing = self._timing
        arrived = [(due, envelope) for due, envelope in self._in_flight[agent] if due <= start]
        pending = [(due, envelope) for due, envelope in self._in_flight[agent] if due > start]
        arrived.sort(key=lambda entry: (entry[0], entry[1].sender))
        self._deliver(envelope for _, envelope in arrived)
        self._in_flight[agent] = pending

        step = self.traffic[agent].rounds + 1
        outbox, compute_seconds = self._timed_step(agent, step)
        computed_at = start + self._slowdown[agent] * compute_seconds
        round = int(computed_at / timing.round_seconds)
        arrivals, bytes_sent = self._transmit(outbox, round)
        end = self._finish_step(agent, computed_at, bytes_sent)
        if not outbox:
            next_event = min([end + timing.round_seconds, *(due for due, _ in pending)])
            self._ready[agent] = Pulse(max(end, next_event))

        timed = [(end + timing.travel_seconds(arrival - round), envelope) for arrival, envelope in arrivals]
        stamps = (envelope._replace(message=Pulse(due)) for due, envelope in timed)
        self._log.between_agents(stamps, step, counted=False)
        return timed

    def _schedule_arrival(self, arrival: float, envelope: Envelope) -> None:
        """The message wakes its receiver, if that is only waiting."""
        agent = envelope.receiver
        if not self._nodes[agent].done:
            self._in_flight[agent].append((arrival, envelope))
            busy_until = self.traffic[agent].seconds or 0.0
            self._ready[agent] = Pulse(max(busy_until, min(self._ready[agent].seconds, arrival)))

    def _drain(self) -> None:
        """Every message has already been handed to its receiver's rank."""
