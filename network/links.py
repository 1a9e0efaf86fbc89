"""The conditions on a simulated network: links that are sometimes down, slow or lossy, and the time that steps take.

What a link does to a message is a function of the link, the seed and the round. It has no state, so a run is the same
on any number of ranks, and a checkpoint needs nothing from here.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from math import inf
from typing import ClassVar, Protocol

from ..common import deadline
from ..common.work import Work
from .transport import Link

Transit = Callable[[int], int | None]
"""From the round in which a message enters a link to the round in which it comes out, or None if it is lost."""


class LinkModel(Protocol):
    def transit(self, link: Link, seed: Sequence[int]) -> Transit: ...


@dataclass(frozen=True)
class PeriodicSchedule:
    """In round t the links of phase t modulo the period are up. A message waits for its link."""

    phases: Sequence[Collection[Link]]

    def transit(self, link: Link, seed: Sequence[int]) -> Transit:
        period = len(self.phases)
        phases_up = [index for index, phase in enumerate(self.phases) if link in phase]
        return lambda round: round + min((phase - round) % period for phase in phases_up)


@dataclass(frozen=True)
class RandomSchedule:
    """Each edge is up in each round with this probability, in both directions at once."""

    probability: float

    def transit(self, link: Link, seed: Sequence[int]) -> Transit:
        draw = _uniform_draws([*seed, *sorted(link)])

        def next_up(round: int) -> int:
            while draw(round) >= self.probability:
                deadline.check()
                round += 1
            return round

        return next_up


@dataclass(frozen=True)
class MessageLoss:
    probability: float

    def transit(self, link: Link, seed: Sequence[int]) -> Transit:
        draw = _uniform_draws([*seed, *link])
        return lambda round: None if draw(round) < self.probability else round


@dataclass(frozen=True)
class MessageDelay:
    """Each message is late by 0 to `most` rounds, uniformly, so messages can overtake one another."""

    most: int

    def transit(self, link: Link, seed: Sequence[int]) -> Transit:
        draw = _uniform_draws([*seed, *link])
        return lambda round: round + int(draw(round) * (self.most + 1))


def _uniform_draws(seed: Sequence[int]) -> Callable[[int], float]:
    """A number in [0, 1) for each round, from a hash of the seed and the round."""
    prefix = " ".join(str(int(part)) for part in seed)

    def draw(round: int) -> float:
        digest = blake2b(f"{prefix} {round}".encode(), digest_size=6).digest()
        return int.from_bytes(digest) / 2**48

    return draw


class LinkFaults:
    """Several link models, applied in turn. With none, a message arrives in the round in which it is sent."""

    stored_as: ClassVar = {"_transits": "_passages"}

    def __init__(self, models: Sequence[LinkModel] = (), seed: Sequence[int] = ()) -> None:
        """If there is a schedule, it must be the first of the models."""
        self._models = models
        self._seed = seed
        self._transits: dict[Link, list[Transit]] = {}
        self.lossy = any(isinstance(model, MessageLoss) for model in models)
        self.longest_delay = sum(model.most for model in models if isinstance(model, MessageDelay))

    def __bool__(self) -> bool:
        return bool(self._models)

    def describe(self) -> list[str]:
        names: dict[type, str] = {MessageLoss: "loss", MessageDelay: "delay"}
        return [names.get(type(model), "schedule") for model in self._models]

    def departure(self, link: Link, round: int) -> int:
        """The first round, from this one on, in which the link is up."""
        if self._models and isinstance(self._models[0], PeriodicSchedule | RandomSchedule):
            schedule = self._transits_on(link)[0]
            return schedule(round) or round
        return round

    def arrival(self, link: Link, round: int) -> int | None:
        """None if the message is lost. Resending may ask without end, so this checks the time limit."""
        deadline.check()
        for transit in self._transits_on(link):
            later = transit(round)
            if later is None:
                return None
            round = later
        return round

    def transmit(self, link: Link, round: int, must_arrive: bool) -> tuple[int | None, int]:
        """The round of arrival, if any, and how many copies were sent.

        A message that must arrive is tried again each round until it gets through, like the closing of a
        connection. No protocol can stop for certain on links that may lose its last message.
        """
        arrival = self.arrival(link, round)
        copies = 1
        while must_arrive and arrival is None:
            arrival = self.arrival(link, round + copies)
            copies += 1
        return arrival, copies

    def _transits_on(self, link: Link) -> list[Transit]:
        if link not in self._transits:
            self._transits[link] = [model.transit(link, [*self._seed, k]) for k, model in enumerate(self._models)]
        return self._transits[link]


@dataclass(frozen=True)
class TimingModel:
    """Simulated seconds. An agent computes, then sends its messages one after another, and each takes a latency."""

    latency: float
    bandwidth: float
    step: float
    """The seconds for any step. The next three are those for each unit of its `Work`."""
    subproblem: float
    entry: float
    draw: float

    def compute_seconds(self, work: Work) -> float:
        return self.step + self.subproblem * work.subproblems + self.entry * work.entries + self.draw * work.draws

    @property
    def round_seconds(self) -> float:
        """The length of a round in which a message is held up, or an agent has nothing to do."""
        return self.step + self.subproblem + self.latency

    def travel_seconds(self, rounds_late: int) -> float:
        return self.latency + rounds_late * self.round_seconds


@dataclass(frozen=True)
class Conditions:
    """How a network differs from one that is fixed, reliable and synchronous, and sends in the clear."""

    faults: LinkFaults = field(default_factory=LinkFaults)
    slowdown: Mapping[int, int] = field(default_factory=dict)
    """The agents that are slower than the rest, and by what factor."""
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
        return [*self.faults.describe(), *(words for words, holds in facts.items() if holds)]
