"""Agents that run at their own pace on a simulated clock, which makes the run repeatable.

An agent is busy for as long as its step costs, and what arrives meanwhile piles up. If it sent something, it then steps
again at once. If not, it waits for news, or for one of the clock's rounds.

No message arrives sooner than a step and a latency after its step began. So ranks can each simulate a slice of time of
that length on their own and then trade messages, and the run is the same on any number of them.
"""

import heapq
from collections.abc import Mapping
from operator import itemgetter

from ..errors import InputError
from .messages import Envelope
from .rounds import Conditions, Node, Pulse, RoundScheduler
from .timing import TimingModel
from .transport import LocalTransport, Transport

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
