"""Links that are sometimes down, slow or lossy: seeded models, and what they do to a message.

Simulated time: what an agent's step takes, and what a link does.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Protocol

from ..common import deadline
from ..common.work import Work
from .transport import Link

Passage = Callable[[int], int | None]
"""From the round in which a message enters to the round in which it comes out, or None if it is lost."""


class LinkModel(Protocol):
    def on(self, link: Link, seed: Sequence[int]) -> Passage:
        """The model's behaviour on one link. It depends on nothing but the link, the seed and the round."""
        ...


@dataclass(frozen=True)
class PeriodicSchedule:
    """In round t the links of phase t, counted round and round, are up. A message waits for its link."""

    phases: Sequence[Collection[Link]]

    def on(self, link: Link, seed: Sequence[int]) -> Passage:
        period, up = len(self.phases), [index for index, phase in enumerate(self.phases) if link in phase]
        return lambda round: round + min((phase - round) % period for phase in up)


@dataclass(frozen=True)
class RandomSchedule:
    """Each edge is up in each round with this probability, in both directions at once."""

    probability: float

    def on(self, link: Link, seed: Sequence[int]) -> Passage:
        draw = _draws([*seed, *sorted(link)])

        def next_up(round: int) -> int:
            while draw(round) >= self.probability:
                deadline.check()
                round += 1
            return round

        return next_up


@dataclass(frozen=True)
class MessageLoss:
    probability: float

    def on(self, link: Link, seed: Sequence[int]) -> Passage:
        draw = _draws([*seed, *link])
        return lambda round: None if draw(round) < self.probability else round


@dataclass(frozen=True)
class MessageDelay:
    """Each message is late by up to so many rounds, uniformly, so messages can overtake one another."""

    most: int

    def on(self, link: Link, seed: Sequence[int]) -> Passage:
        draw = _draws([*seed, *link])
        return lambda round: round + int(draw(round) * (self.most + 1))


def _draws(seed: Sequence[int]) -> Callable[[int], float]:
    """A uniform number for each round. It has no state, so a checkpoint needs none."""
    name = " ".join(str(int(part)) for part in seed)
    return lambda round: int.from_bytes(blake2b(f"{name} {round}".encode(), digest_size=6).digest()) / 2**48


class LinkFaults:
    """What some models, one after another, do to a message. With none, it arrives in the round in which it is sent."""

    def __init__(self, models: Sequence[LinkModel] = (), seed: Sequence[int] = ()) -> None:
        self._models, self._seed = models, seed
        self._passages: dict[Link, list[Passage]] = {}
        self.lossy = any(isinstance(model, MessageLoss) for model in models)
        self.longest_delay = sum(model.most for model in models if isinstance(model, MessageDelay))

    def __bool__(self) -> bool:
        return bool(self._models)

    def in_words(self) -> list[str]:
        return [{MessageLoss: "loss", MessageDelay: "delay"}.get(type(model), "schedule") for model in self._models]

    def _on(self, link: Link) -> list[Passage]:
        if link not in self._passages:
            self._passages[link] = [model.on(link, [*self._seed, k]) for k, model in enumerate(self._models)]
        return self._passages[link]

    def departure(self, link: Link, round: int) -> int:
        """When the link is next up. A schedule is the first of the models."""
        scheduled = any(isinstance(model, PeriodicSchedule | RandomSchedule) for model in self._models[:1])
        return (self._on(link)[0](round) or round) if scheduled else round

    def arrival(self, link: Link, round: int) -> int | None:
        """None if the message is lost. Resending may ask without end, so this is a cancellation point."""
        deadline.check()
        for passage in self._on(link):
            if (later := passage(round)) is None:
                return None
            round = later
        return round

    def fate(self, link: Link, round: int, must_arrive: bool) -> tuple[int | None, int]:
        """The round of arrival, if any, and how many copies were sent.

        A message that must arrive is tried again each round until it gets through, like the closing of a
        connection. No protocol can stop for certain on links that may lose its last word.
        """
        copies, arrival = 1, self.arrival(link, round)
        while must_arrive and arrival is None:
            copies, arrival = copies + 1, self.arrival(link, round + copies)
        return arrival, copies


@dataclass(frozen=True)
class TimingModel:
    """An agent works, then sends all its messages one after another, and they arrive a latency later."""

    latency: float
    bandwidth: float
    step: float
    """Seconds for any step, beside those for each unit of its work."""
    subproblem: float
    entry: float
    draw: float

    def working(self, work: Work) -> float:
        return self.step + self.subproblem * work.subproblems + self.entry * work.entries + self.draw * work.draws

    @property
    def round(self) -> float:
        """The length of a round in which a message is held up, or an agent has nothing to do."""
        return self.step + self.subproblem + self.latency

    def travelling(self, rounds_late: int) -> float:
        return self.latency + rounds_late * self.round
