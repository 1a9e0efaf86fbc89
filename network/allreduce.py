"""The all-reduce: every agent contributes a summary, and every agent gets the merged summary of the whole network.

Partial results go up a spanning tree, and the total comes back down. Without masks that is one pass over the tree.
With masks it is several, and only the totals can be read: see secure_sum.py.

- During a run, an agent calls `start_allreduce`, and advances the result by one step in each round.
- Before and after a run, the launcher calls `AllReduce`, which blocks. Whatever depends on a site's data and leaves
  the site outside the rounds goes through one of its methods. Beside it `World` passes only the text of errors, and
  what rank 0 broadcasts. Masks do not check a broadcast, so it must follow from the config and the totals alone.
- A user's own agents need not keep common rounds, so their sums use `AsyncAllReduce`.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Mapping, Sequence
from functools import cached_property, partial, reduce
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError
from ..common.reduction import Mergeable, Reduction, unquantised
from .messages import Envelope
from .secure_sum import Masks, Pass, secure_passes
from .topology import Neighbourhood, Topology
from .transport import Link, Transport
from .world import MIN_TIMEOUT, YES_OR_NO, World

S = TypeVar("S", bound=Mergeable)
T = TypeVar("T")


def start_allreduce(
    neighbourhood: Neighbourhood,
    local: S,
    masks: Masks | None = None,
    min_rounds: int = 0,
    conclude: Callable[[Any], Any] | None = None,
) -> "TreeAllReduce[S] | SecureAllReduce[S]":
    """One agent's side of an all-reduce, which is secure if it has masks.

    All agents start in the same round, and call `advance` once per round until `total` is not None. That happens in
    the same round for all, and their totals are identical to the last bit.

    With `conclude`, only the root sees the total of a `Reduction`. What it concludes from that takes the total's place.
    """
    if masks:
        return SecureAllReduce(neighbourhood, local, masks, conclude)
    return TreeAllReduce(neighbourhood, local, min_rounds, conclude)


class TreeAllReduce(Generic[S]):
    """One pass up the tree and down again. It takes twice the tree's height in rounds, or `min_rounds` if more."""

    kept: ClassVar = {
        "own": "_local",
        "from_children": "_from_children",
        "climbed": "_sent_up",
        "total": "arrived",
        "rounds_left": "_rounds_left",
    }

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        local: S,
        min_rounds: int = 0,
        decode: Callable[[S], Any] | None = None,
    ) -> None:
        """The root applies `decode` to the merged summary, and sends the result down."""
        self._neighbourhood = neighbourhood
        self._local = local
        self._decode = decode or (lambda total: total)
        self._from_children: dict[int, S] = {}
        self._sent_up = False
        self._rounds_left = max(2 * neighbourhood.height, min_rounds) + 1
        self.arrived: S | None = None
        """The total, as soon as this agent has it."""

    @property
    def total(self) -> S | None:
        """The total, from the round in which every agent has it."""
        return self.arrived if self._rounds_left <= 0 else None

    def advance(self, received: Mapping[int, S]) -> dict[int, S]:
        """Take what the neighbours in the tree sent, and return what to send to them."""
        parent, children = self._neighbourhood.parent, self._neighbourhood.children
        self._rounds_left -= 1
        if parent is not None and parent in received:
            return self._send_down(received[parent])
        self._from_children.update(received)
        if self._sent_up or len(self._from_children) < len(children):
            return {}
        self._sent_up = True
        subtree = _merged([self._local, *(self._from_children[child] for child in children)])
        return self._send_down(self._decode(subtree)) if parent is None else {parent: subtree}

    def _send_down(self, total: S) -> dict[int, S]:
        self.arrived = total
        return dict.fromkeys(self._neighbourhood.children, total)


class SecureAllReduce(Generic[S]):
    """The passes of secure aggregation, one after another. A checkpoint holds no mask, so a resume starts afresh."""

    kept: ClassVar = {"own": "_local"}

    def __init__(
        self, neighbourhood: Neighbourhood, local: S, masks: Masks, conclude: Callable[[Any], Any] | None = None
    ) -> None:
        self._conclude = conclude
        self._neighbourhood = neighbourhood
        self._local = local
        self._masks = masks
        self._passes: Generator[Pass, Any, S] | None = None
        self._current: TreeAllReduce[Any] | None = None
        self.total: S | None = None

    def advance(self, received: Mapping[int, Any]) -> dict[int, Any]:
        if self._current is None:
            self._passes = secure_passes(self._local, self._masks, self._neighbourhood.agents, self._conclude)
            return self._next_pass(None)
        outbox = self._current.advance(received)
        return outbox if self._current.total is None else self._next_pass(self._current.total)

    def _next_pass(self, last_total: Reduction | None) -> dict[int, Any]:
        assert self._passes
        try:
            part, decode = self._passes.send(last_total)
        except StopIteration as finished:
            self.total = finished.value
            return {}
        self._current = TreeAllReduce(self._neighbourhood, part, decode=decode)
        return self._current.advance({})


class AllReduce:
    """The blocking all-reduce, for before and after a run. Every rank must make the same calls in the same order.

    `reduce`, `sum` and `max` follow the spanning tree, and are masked if the topology says so. Without a tree their
    parts meet at rank 0. `any`, the gathers and `scatter` always pass through rank 0 and are never masked, so under
    masks the world refuses them all, except for a yes or a no and for what `Cleartext` lists.

    `about` says in words what is sent, for the message log. Unless a method says otherwise, it takes one value for
    each of this rank's agents. The links are taken to be perfect, and nothing counts towards a run's rounds and bytes.
    """

    def __init__(self, world: World, topology: Topology | None = None) -> None:
        topology = topology or Topology()
        self.world = world
        self.masked = topology.conditions.masked
        self.neighbourhoods = topology.neighbourhoods
        self._timeout = max(topology.conditions.timeout, MIN_TIMEOUT)
        self._local_agents = world.local_agents(topology.size)
        self._tree_links = topology.tree_links
        if topology.size:
            world.log.first_agent = self._local_agents[0]

    def reduce(self, parts: Sequence[T]) -> T:
        """From the summaries of this rank's agents to that of the whole network."""
        local: list[Any] = list(parts) if self.masked else list(map(unquantised, parts))
        if not self.neighbourhoods:
            return _merged(self.allgather("a part of a sum", local))
        by_agent = dict(zip(self._local_agents, local, strict=True))
        if self.masked:
            return self._reduce_securely(by_agent)
        if not self.world.needs_messages:
            return self._merge_along_tree(by_agent)
        return self._run_pass({i: TreeAllReduce(self.neighbourhoods[i], part) for i, part in by_agent.items()})

    def sum(self, about: str, values: Sequence[Any]) -> Array:
        return self.reduce([Reduction((np.asarray(value, dtype=float),), about=about) for value in values]).sums[0]

    def network_sum(self, about: str) -> Callable[[Sequence[Any]], Array]:
        """`sum` as a function of the values alone, for the layers that know no network."""
        return partial(self.sum, about)

    def max(self, about: str, values: Sequence[Any]) -> Any:
        """Elementwise. A value that comes from an agent's samples must be a `QuantisedMax`, or no mask covers it."""
        return self.reduce([Reduction(maxima=(value,), about=about) for value in values]).maxima[0]

    def any(self, flag: bool, about: str = YES_OR_NO) -> bool:
        """Whether any rank's flag is set. All ranks learn which: to hide that, take the `max` of `any_of`."""
        return any(self.allgather_ranks(about, flag))

    def gather(self, about: str, values: Sequence[T]) -> list[T]:
        """Every agent's value, in order, on rank 0. The other ranks get an empty list."""
        return self.world.gather_by_agent(values, about)

    def allgather(self, about: str, values: Sequence[T]) -> list[T]:
        """Every agent's value, in order, on every rank."""
        return self.world.broadcast(self.gather(about, values), about)

    def allgather_ranks(self, about: str, value: T) -> list[T]:
        """From one value for this whole rank to that of every rank."""
        return self.world.allgather(value, about)

    def on_root(self, compute: Callable[[], T], about: str) -> T:
        """What rank 0 computes from earlier totals alone, so that all ranks have the same to the last bit."""
        return self.world.on_root(compute, about)

    def scatter(self, agents: int, split: Callable[[], Sequence[T]]) -> dict[int, T]:
        """Rank 0 splits the one table that it has read into a part per agent. Each rank gets its agents' parts."""
        parts = self.world.on_all_ranks(lambda: split() if self.world.rank == 0 else [])
        return self.world.scatter(agents, parts, "its rows of the one table, which rank 0 has read")

    @cached_property
    def masks(self) -> Mapping[int, Masks]:
        """Those of this rank's agents, or none if the network is not masked. The first use exchanges the keys."""
        if not self.masked:
            return {}
        masks = {agent: Masks(agent) for agent in self._local_agents}
        transport = self._transport([(node.agent, j) for node in self.neighbourhoods for j in node.neighbours])
        greetings = {i: dict.fromkeys(self.neighbourhoods[i].neighbours, masks[i].greeting) for i in masks}
        for agent, received in self._exchange(transport, greetings).items():
            masks[agent].agree(received)
        transport.close()
        return masks

    def after_run(self, cut_off: bool) -> None:
        """Agents that the time limit cut off have drawn unequal numbers of masks, so all then make new keys."""
        if self.masked and self.any(cut_off):
            vars(self).pop("masks", None)

    def _merge_along_tree(self, subtrees: dict[int, Any]) -> Any:
        """The merges of a pass, in the same order, where every agent is in this process."""
        for node in reversed(self._from_root):
            for child in node.children:
                subtrees[node.agent] = subtrees[node.agent].merge(subtrees.pop(child))
        return subtrees[self._from_root[0].agent]

    @cached_property
    def _from_root(self) -> list[Neighbourhood]:
        """Each agent comes before its children."""
        nodes = [node for node in self.neighbourhoods if node.parent is None]
        for node in nodes:
            nodes += [self.neighbourhoods[child] for child in node.children]
        return nodes

    def _reduce_securely(self, summaries: Mapping[int, Any]) -> Any:
        agents = len(self.neighbourhoods)
        passes = {i: secure_passes(summary, self.masks[i], agents) for i, summary in summaries.items()}
        total: Any = None
        while True:
            try:
                current = {i: passes[i].send(total) for i in passes}
            except StopIteration as finished:
                return finished.value
            total = self._run_pass(
                {i: TreeAllReduce(self.neighbourhoods[i], part, decode=decode) for i, (part, decode) in current.items()}
            )

    def _run_pass(self, states: Mapping[int, TreeAllReduce[Any]]) -> Any:
        """Up the tree and down again. After the first round, only the agents that have a message take a step."""
        transport = self._transport(self._tree_links)
        inboxes = {agent: {} for agent in states}
        for _ in range(2 * self.neighbourhoods[0].height + 1):
            outboxes = {agent: states[agent].advance(inbox) for agent, inbox in inboxes.items()}
            inboxes = self._exchange(transport, outboxes)
        transport.close()
        return states[self._local_agents[0]].arrived

    def _transport(self, links: list[Link]) -> Transport:
        return self.world.transport(links, len(self.neighbourhoods), timeout=self._timeout)

    def _exchange(self, transport: Transport, outboxes: Mapping[int, Mapping[int, Any]]) -> dict[int, dict[int, Any]]:
        envelopes = [Envelope(i, j, message) for i, outbox in outboxes.items() for j, message in outbox.items()]
        transport.require_allowed(envelopes)  # What is refused must not be logged as sent.
        self.world.log.between_agents(envelopes)
        inboxes = defaultdict[int, dict[int, Any]](dict)
        for sender, receiver, message in transport.exchange(envelopes):
            inboxes[receiver][sender] = message
        return inboxes


class AsyncAllReduce:
    """One agent's side of plain sums of arrays that need no common rounds. Each agent's k-th array goes into sum k."""

    kept: ClassVar = {"begun": "begun", "parts": "_parts", "totals": "totals"}

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        self._neighbourhood = neighbourhood
        self._parts: dict[int, dict[int, Array]] = {}
        """For each sum that is not yet sent up, the arrays that have come from this agent and its children."""
        self._outgoing: defaultdict[int, list[tuple[int, Array]]] = defaultdict(list)
        self.begun = 0
        self.totals: dict[int, Array] = {}

    def begin(self, values: Array) -> int:
        """Contribute to the next sum, and return its number."""
        number = self.begun
        self.receive(self._neighbourhood.agent, number, values)
        self.begun += 1
        return number

    def receive(self, sender: int, number: int, values: Array) -> None:
        parent = self._neighbourhood.parent
        if sender == parent:
            self._send_down(number, values)
            return
        parts = self._parts.setdefault(number, {})
        for other, part in parts.items():
            if part.shape != values.shape:
                shapes = f"{part.shape} and {values.shape}"
                raise InputError(f"agents {other} and {sender} put values of shapes {shapes} into sum {number}.")
        parts[sender] = values
        if len(parts) <= len(self._neighbourhood.children):
            return
        del self._parts[number]
        subtree = np.array(sum(parts[agent] for agent in sorted(parts)))
        if parent is None:
            self._send_down(number, subtree)
        else:
            self._outgoing[parent].append((number, subtree))

    def take_outgoing(self) -> dict[int, list[tuple[int, Array]]]:
        """By receiver, the numbers and values that have become due since the last call."""
        outgoing, self._outgoing = self._outgoing, defaultdict(list)
        return outgoing

    def _send_down(self, number: int, total: Array) -> None:
        self.totals[number] = total
        for child in self._neighbourhood.children:
            self._outgoing[child].append((number, total))


def _merged(summaries: Sequence[S]) -> S:
    """From left to right, which fixes the rounding."""
    return reduce(lambda total, summary: total.merge(summary), summaries)
