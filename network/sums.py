"""Sums and extremes over the whole network, carried along a spanning tree."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError
from .topology import Neighbourhood


class Mergeable(Protocol):
    def merge(self, other: Self) -> Self:
        """The summary of two disjoint groups of agents."""
        ...


T = TypeVar("T", bound=Mergeable)


class TreeAllReduce(Generic[T]):
    """One agent's part in one sum: partial sums climb to the root, and the total comes back down.

    All agents start in the same round and call `advance` once per round. They all get the total in the
    same round, twice the tree's height later or `at_least` if that is more, identical to the last bit.
    """

    kept: ClassVar = {
        "own": "_own",
        "from_children": "_from_children",
        "climbed": "_climbed",
        "total": "_total",
        "rounds_left": "_rounds_left",
    }

    def __init__(
        self, place: Neighbourhood, own: T, min_rounds: int = 0, read: Callable[[T], Any] = lambda total: total
    ) -> None:
        """What comes down is what the root has `read` from the total."""
        self._place, self._own, self._read = place, own, read
        self._from_children: dict[int, T] = {}
        self._climbed = False
        self._total: T | None = None
        self._rounds_left = max(2 * place.height, min_rounds) + 1

    def advance(self, received: Mapping[int, T]) -> dict[int, T]:
        """Take what the tree neighbours sent, and return what to send to them."""
        place = self._place
        self._rounds_left -= 1
        if place.parent is not None and place.parent in received:
            return self._descend(received[place.parent])
        self._from_children.update(received)
        if self._climbed or len(self._from_children) < len(place.children):
            return {}
        self._climbed = True
        parts = (self._from_children[child] for child in place.children)
        partial = reduce(lambda left, right: left.merge(right), parts, self._own)
        return self._descend(self._read(partial)) if place.parent is None else {place.parent: partial}

    def _descend(self, total: T) -> dict[int, T]:
        self._total = total
        return dict.fromkeys(self._place.children, total)

    @property
    def arrived(self) -> T | None:
        return self._total

    @property
    def total(self) -> T | None:
        """The total, from the round in which every agent has it."""
        return self._total if self._rounds_left <= 0 else None


class AsyncAllReduce:
    """One agent's part in sums of arrays that need no common rounds. Each agent's k-th values make up sum k."""

    kept: ClassVar = {"begun": "begun", "parts": "_parts", "totals": "totals"}

    def __init__(self, place: Neighbourhood) -> None:
        self._place, self.begun = place, 0
        self._parts: dict[int, dict[int, Array]] = {}
        self.totals: dict[int, Array] = {}
        self._outgoing: defaultdict[int, list[tuple[int, Array]]] = defaultdict(list)

    def begin(self, values: Array) -> int:
        self.receive(self._place.agent, self.begun, values)
        self.begun += 1
        return self.begun - 1

    def receive(self, sender: int, number: int, values: Array) -> None:
        place = self._place
        if sender != place.parent:
            parts = self._parts.setdefault(number, {})
            for other in (other for other, own in parts.items() if own.shape != values.shape):
                shapes = f"{parts[other].shape} and {values.shape}"
                raise InputError(f"agents {other} and {sender} put values of shapes {shapes} into sum {number}.")
            parts[sender] = values
            if len(parts) <= len(place.children):
                return
            values = np.array(sum(own for _, own in sorted(self._parts.pop(number).items())))
        if place.parent in (sender, None):
            self.totals[number] = values
        for receiver in place.children if place.parent in (sender, None) else [place.parent]:
            self._outgoing[receiver].append((number, values))

    def take_outgoing(self) -> dict[int, list[tuple[int, Array]]]:
        """What has become due since the last call."""
        outgoing, self._outgoing = self._outgoing, defaultdict(list)
        return outgoing
