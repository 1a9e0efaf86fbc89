"""Running this process's agents, round by round."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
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
    nodes: Mapping[int, Node], transport: Transport, after_round: Callable[[], None] = lambda: None
) -> dict[int, Traffic]:
    """Step the nodes until all are done."""
    traffic = {agent: Traffic() for agent in nodes}
    arrived: list[Envelope] = []
    rounds = 0
    while active := {agent: node for agent, node in nodes.items() if not node.done}:
        rounds += 1
        inboxes: dict[int, dict[int, Any]] = {agent: {} for agent in nodes}
        for sender, receiver, message in arrived:
            inboxes[receiver][sender] = message
        outgoing = []
        for agent, node in active.items():
            try:
                outbox = node.step(inboxes[agent])
            except Exception as error:
                raise AgentError(agent, error) from error
            outgoing += [Envelope(agent, receiver, message) for receiver, message in outbox.items()]
            traffic[agent].messages += len(outbox)
            traffic[agent].bytes_to.update({receiver: payload_bytes(sent) for receiver, sent in outbox.items()})
            if outbox or not node.done:
                traffic[agent].rounds = rounds
        arrived = transport.exchange(outgoing)
        after_round()
    transport.close()
    return traffic
