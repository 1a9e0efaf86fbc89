"""Running this process's agents, round by round."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Protocol

from ..errors import AgentError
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


def run_rounds(
    nodes: Mapping[int, Node],
    transport: Transport,
    after_round: Callable[[], None] = lambda: None,
    slowdown: Mapping[int, int] = MappingProxyType({}),
) -> dict[int, Traffic]:
    """Step the nodes until all are done. A node that is slowed down k times steps in every k-th round.

    Where several messages from one sender can pile up, they must have a `merge` method.
    """
    traffic = {agent: Traffic() for agent in nodes}
    arrived: list[Envelope] = []
    inboxes: defaultdict[int, dict[int, Any]] = defaultdict(dict)
    rounds = 0
    while active := {agent: node for agent, node in nodes.items() if not node.done}:
        rounds += 1
        for sender, receiver, message in arrived:
            inbox = inboxes[receiver]
            inbox[sender] = inbox[sender].merge(message) if sender in inbox else message
        outgoing = []
        for agent, node in active.items():
            if rounds % slowdown.get(agent, 1):
                continue
            try:
                outbox = node.step(inboxes.pop(agent, {}))
            except Exception as error:
                raise AgentError(agent, error) from error
            outgoing += [Envelope(agent, receiver, message) for receiver, message in outbox.items()]
            traffic[agent].messages += len(outbox)
            size, last = 0, None
            for receiver, message in outbox.items():
                size, last = size if message is last else payload_bytes(message), message
                traffic[agent].bytes_to[receiver] += size
            if outbox or not node.done:
                traffic[agent].rounds = rounds
        arrived = transport.exchange(outgoing)
        after_round()
    transport.close()
    return traffic
