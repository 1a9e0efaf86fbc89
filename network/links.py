"""Links that are sometimes down, slow or lossy: seeded models, and a transport that applies them."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from itertools import count
from typing import Protocol

from .messages import Envelope
from .transport import Link, Transport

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
        return lambda round: next(later for later in count(round) if draw(later) < self.probability)


@dataclass(frozen=True)
class Loss:
    probability: float

    def on(self, link: Link, seed: Sequence[int]) -> Passage:
        draw = _draws([*seed, *link])
        return lambda round: None if draw(round) < self.probability else round


@dataclass(frozen=True)
class Delay:
    """Each message is late by up to so many rounds, uniformly, so messages can overtake one another."""

    most: int

    def on(self, link: Link, seed: Sequence[int]) -> Passage:
        draw = _draws([*seed, *link])
        return lambda round: round + int(draw(round) * (self.most + 1))


def _draws(seed: Sequence[int]) -> Callable[[int], float]:
    """A uniform number for each round. It has no state, so a checkpoint needs none."""
    name = " ".join(str(int(part)) for part in seed)
    return lambda round: int.from_bytes(blake2b(f"{name} {round}".encode(), digest_size=6).digest()) / 2**48


class FaultyTransport(Transport):
    """Passes each message through the models, on the sender's side, before another transport carries it.

    A message that is `final` is tried again each round until it gets through, like the closing of a
    connection. No protocol can stop for certain on links that may lose its last word.
    """

    def __init__(self, inner: Transport, models: Sequence[LinkModel], seed: Sequence[int]) -> None:
        super().__init__(inner.outgoing)
        self._inner = inner
        self._passages = {
            link: [model.on(link, [*seed, k]) for k, model in enumerate(models)] for link in self.outgoing
        }
        self._under_way: defaultdict[int, list[Envelope]] = defaultdict(list)

    def _carry(self, envelopes: Sequence[Envelope]) -> list[Envelope]:
        for envelope in envelopes:
            attempts = count(self.round) if envelope.message.final else [self.round]
            arrivals = (self._arrival((envelope.sender, envelope.receiver), round) for round in attempts)
            if (arrival := next((round for round in arrivals if round is not None), None)) is not None:
                self._under_way[arrival].append(envelope)
        self.round += 1
        return self._inner.exchange(self._under_way.pop(self.round - 1, []))

    def held_from(self, sender: int) -> list[tuple[int, Envelope]]:
        return [(round, each) for round, batch in self._under_way.items() for each in batch if each.sender == sender]

    def hold(self, held: Iterable[tuple[int, Envelope]]) -> None:
        for round, envelope in held:
            self._under_way[round].append(envelope)

    def _arrival(self, link: Link, round: int | None) -> int | None:
        for passage in self._passages[link]:
            round = None if round is None else passage(round)
        return round

    def close(self) -> None:
        while self._under_way:
            self._carry([])
        self._inner.close()
