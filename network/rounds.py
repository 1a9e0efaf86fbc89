"""Running this process's agents, round by round."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from ..errors import AgentError, InputError
from .messages import Envelope, payload_bytes
from .transport import Transport


class Node(Protocol):
    """An agent, as the network sees it."""

    @property
    def done(self) -> bool: ...

    def step(self, inbox: Mapping[int, Any]) -> Mapping[int, Any]:
        """From the messages of the last round, by sender, to those of this round, by receiver."""
        ...


@dataclass
class Traffic:
    """What one agent has sent, and the last round in which it did."""

    messages: int = 0
    bytes_to: Counter[int] = field(default_factory=Counter)
    rounds: int = 0


class Rounds:
    """Iterating over it steps the nodes until all are done, and pauses after each round.

    A node that is slowed down k times steps in every k-th round. Where several messages from one sender can
    pile up, they must have a `merge` method.
    """

    def __init__(
        self, nodes: Mapping[int, Node], transport: Transport, slowdown: Mapping[int, int] | None = None
    ) -> None:
        self._nodes, self._transport, self._slowdown = nodes, transport, slowdown or {}
        self._inboxes: defaultdict[int, dict[int, Any]] = defaultdict(dict)
        self.traffic = {agent: Traffic() for agent in nodes}
        self.count = 0

    def __iter__(self) -> Iterator[int]:
        while active := [agent for agent, node in self._nodes.items() if not node.done]:
            self.count += 1
            stepping = (agent for agent in active if self.count % self._slowdown.get(agent, 1) == 0)
            outgoing = [envelope for agent in stepping for envelope in self._step(agent)]
            for sender, receiver, message in self._transport.exchange(outgoing):
                inbox = self._inboxes[receiver]
                inbox[sender] = inbox[sender].merge(message) if sender in inbox else message
            yield self.count
        self._transport.close()

    def _step(self, agent: int) -> list[Envelope]:
        node, traffic = self._nodes[agent], self.traffic[agent]
        try:
            outbox = node.step(self._inboxes.pop(agent, {}))
        except InputError:
            raise
        except Exception as error:
            raise AgentError(agent, error) from error
        traffic.messages += len(outbox)
        size, last = 0, None
        for receiver, message in outbox.items():
            size, last = size if message is last else payload_bytes(message), message
            traffic.bytes_to[receiver] += size
        if outbox or not node.done:
            traffic.rounds = self.count
        return [Envelope(agent, receiver, message) for receiver, message in outbox.items()]

    def state_of(self, agent: int) -> dict[str, Any]:
        """Between two rounds: what the agent has sent, what awaits it, and what its links still hold back."""
        sent = self.traffic[agent]
        counts = {"messages": sent.messages, "bytes_to": sent.bytes_to, "rounds": sent.rounds}
        return {**counts, "inbox": self._inboxes[agent], "held": self._transport.held_from(agent)}

    def restore(self, agent: int, state: dict[str, Any], with_messages: bool) -> None:
        self.traffic[agent] = Traffic(state["messages"], Counter(state["bytes_to"]), state["rounds"])
        if with_messages:
            self._inboxes[agent] = state["inbox"]
            self._transport.hold(state["held"])

    def resume_at(self, count: int) -> None:
        self.count = self._transport.round = count
