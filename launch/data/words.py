"""The union of the agents' words, such as the levels of a category."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ...tally import FRAMING, Reducing, Reduction, any_of, run_batched

_END = 256


@dataclass(frozen=True)
class LabelUnion:
    about: ClassVar = "the names of labels and categories"
    columns: tuple[frozenset[str] | None, ...]
    """None stands for more than the `most`."""
    most: int = field(metadata=FRAMING)

    def merge(self, other: "LabelUnion") -> "LabelUnion":
        pairs = zip(self.columns, other.columns, strict=True)
        unions = (None if one is None or two is None else one | two for one, two in pairs)
        return LabelUnion(tuple(own if own is None or len(own) <= self.most else None for own in unions), self.most)

    def as_reductions(self) -> Reducing["LabelUnion"]:
        unions = yield from run_batched([self._spelt_out(own or frozenset()) for own in self.columns])
        return LabelUnion(tuple(unions), self.most)

    def _spelt_out(self, words: frozenset[str]) -> Reducing[frozenset[str] | None]:
        """Byte by byte, asking how each beginning goes on. So it does not show who holds which word."""
        own, found = [(*word.encode(errors="surrogatepass"), _END) for word in words], list[bytes]()
        stems: list[tuple[int, ...]] = [()]
        while stems:
            rows, length = {stem: row for row, stem in enumerate(stems)}, len(stems[0])
            follows = np.zeros((len(stems), _END + 1), dtype=bool)
            for word in (word for word in own if len(word) > length):
                follows[rows[word[:length]], word[length]] = True
            (follows,) = (yield Reduction(maxima=(any_of(follows),), about=f"{self.about}, a letter at a time")).maxima
            found += [bytes(stem) for stem, ends in zip(stems, follows[:, _END], strict=True) if ends]
            stems = [(*stems[row], byte) for row, byte in np.argwhere(follows[:, :_END]).tolist()]
            if len(found) + len(stems) > self.most:
                return None
        return frozenset(word.decode(errors="surrogatepass") for word in found)
