"""A layer that numbers, acknowledges and resends, so that agents on rough links take the steps of perfect ones.

After each step an agent sends every neighbour a numbered frame, which is empty if it has nothing to say. It steps again
once it has that number from all of them. The receiver acknowledges each copy that arrives. The sender repeats a frame
whenever the longest round trip has passed without an acknowledgement.

The link models are functions of the round alone, so the sender can play out a frame's whole exchange at once. Only the
copy that arrives first is carried, stamped with its arrival, and the others are counted. Ranks therefore stay at the
same step, where a checkpoint finds them, while each agent keeps its own count of the network's rounds.
"""

from collections import Counter
from collections.abc import Mapping
from math import inf
from typing import NamedTuple

from .links import LinkFaults
from .messages import Envelope, Pulse
from .rounds import Conditions, Node, RoundScheduler
from .transport import Link, Transport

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
