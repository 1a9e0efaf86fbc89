"""Totals over all agents, for use before and after a run. They travel along the spanning tree, as those within it do.

They take the links to be perfect, and are no part of a run's rounds and bytes.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial, reduce
from typing import Any, TypeVar

import numpy as np

from ..common.arrays import Array
from ..common.reduction import Reduction, unquantised
from .layout import Topology
from .messages import Envelope
from .secure_sum import Masks, secure_passes
from .sums import TreeAllReduce
from .transport import Link, Transport
from .world import LEAST_PATIENCE, World

T = TypeVar("T")


class AllReduce:
    """Every rank must ask for the same, in the same order. Without a graph the parts meet at rank 0."""

    def __init__(self, world: World, layout: Topology | None = None) -> None:
        layout = layout or Topology()
        self.world, self.masked = world, layout.conditions.masked
        self.places, self._timeout = layout.neighbourhoods, max(layout.conditions.timeout, LEAST_PATIENCE)
        self._mine = world.local_agents(len(layout.neighbourhoods))
        self._tree = [link for own in self.places for j in own.children for link in ((own.agent, j), (j, own.agent))]
        if layout.neighbourhoods:
            world.log.first_agent = self._mine[0]

    def reduce(self, parts: Sequence[T]) -> T:
        """From a summary for each of this rank's agents to that of the network."""
        own: list[Any] = list(parts) if self.masked else list(map(unquantised, parts))
        if not self.places:
            return reduce(lambda one, other: one.merge(other), self.world.allgather_by_agent(own, "a part of a sum"))
        if not self.masked:
            return self._swept([TreeAllReduce(self.places[i], part) for i, part in zip(self._mine, own, strict=True)])
        talks = {
            i: secure_passes(part, self.masks[i], len(self.places)) for i, part in zip(self._mine, own, strict=True)
        }
        total: Any = None
        try:
            while True:
                asked = {i: talk.send(total) for i, talk in talks.items()}
                total = self._swept(
                    [TreeAllReduce(self.places[i], part, read=read) for i, (part, read) in asked.items()]
                )
        except StopIteration as ending:
            return ending.value

    def once(self, compute: Callable[[], T], about: str) -> T:
        """Worked out by rank 0 from earlier totals, so that all ranks have the same to the last bit."""
        return self.world.on_root(compute, about)

    def sum(self, about: str, values: Sequence[Any]) -> Array:
        """The same for an array each. `about` says what they are, for the log."""
        return self.reduce([Reduction((np.asarray(own, dtype=float),), about=about) for own in values]).sums[0]

    def network_sum(self, about: str) -> Callable[[Sequence[Any]], Array]:
        return partial(self.sum, about)

    def max(self, about: str, values: Sequence[Any]) -> Any:
        return self.reduce([Reduction(maxima=(own,), about=about) for own in values]).maxima[0]

    @cached_property
    def masks(self) -> Mapping[int, Masks]:
        """Of this rank's agents, if there are any. Their keys are exchanged when they are first wanted."""
        if not self.masked:
            return {}
        masks = {agent: Masks(agent) for agent in self._mine}
        transport = self._transport([(own.agent, j) for own in self.places for j in own.neighbours])
        greetings = {i: dict.fromkeys(self.places[i].neighbours, own.greeting) for i, own in masks.items()}
        for agent, heard in self._exchange(transport, greetings).items():
            masks[agent].agree(heard)
        transport.close()
        return masks

    def after_run(self, cut_off: bool) -> None:
        """Agents that the time limit cut off have drawn unequal numbers of masks, so all then make new keys."""
        if self.masked and any(self.world.allgather(cut_off)):
            vars(self).pop("masks", None)

    def _swept(self, sums: list[TreeAllReduce[Any]]) -> Any:
        """Up the tree and down again. Only the agents that have news take a step."""
        transport, inboxes = self._transport(self._tree), {agent: {} for agent in self._mine}
        for _ in range(2 * self.places[0].height + 1):
            outboxes = {i: sums[i - self._mine[0]].advance(inbox) for i, inbox in inboxes.items()}
            inboxes = self._exchange(transport, outboxes)
        transport.close()
        return sums[0].arrived

    def _transport(self, links: list[Link]) -> Transport:
        return self.world.transport(links, len(self.places), timeout=self._timeout)

    def _exchange(self, transport: Transport, outboxes: Mapping[int, Mapping[int, Any]]) -> dict[int, dict[int, Any]]:
        envelopes = [Envelope(i, j, message) for i, outbox in outboxes.items() for j, message in outbox.items()]
        transport.require_allowed(envelopes)
        self.world.log.links(envelopes)
        inboxes = defaultdict[int, dict[int, Any]](dict)
        for sender, receiver, message in transport.exchange(envelopes):
            inboxes[receiver][sender] = message
        return inboxes
