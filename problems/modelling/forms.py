"""Vectors whose entries are sums of monomials  coefficient * (a factor of the sample) * (a factor of the decision).

Each factor is a numbered symbol, and symbol 0 is the number one. A monomial is stored as one integer.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ...common.arrays import Array, Indices, Mask
from ..model import Sparse

_BASE = 2**31


def monomial(of_sample: Any, of_decision: Any) -> Indices:
    return np.asarray(of_sample, dtype=np.int64) * _BASE + of_decision


@dataclass(frozen=True)
class Forms:
    matrix: Sparse
    """A row for each entry, and a column for each of the monomials. It stores no zero."""
    monomials: Indices
    """In rising order."""

    @classmethod
    def of_monomials(cls, monomials: Indices) -> "Forms":
        """One entry for each."""
        size = len(monomials)
        return cls(sparse.csr_array((np.ones(size), np.arange(size), np.arange(size + 1)), (size, size)), monomials)

    @classmethod
    def of_numbers(cls, values: Array) -> "Forms":
        nonzero = values != 0
        starts = np.append(0, np.cumsum(nonzero))
        matrix = sparse.csr_array((values[nonzero], np.zeros(starts[-1], dtype=int), starts), (len(values), 1))
        return cls(matrix, monomial([0], 0))

    @classmethod
    def stack(cls, parts: Sequence["Forms"]) -> "Forms":
        if len(parts) == 1:
            return parts[0]
        monomials = np.unique(np.concatenate([part.monomials for part in parts]))
        columns = [np.searchsorted(monomials, part.monomials)[part.matrix.indices] for part in parts]
        starts = np.cumsum(np.concatenate([[0], *(part.counts for part in parts)]))
        values = np.concatenate([part.matrix.data for part in parts])
        matrix = sparse.csr_array((values, np.concatenate(columns), starts), (len(starts) - 1, len(monomials)))
        return cls(matrix, monomials)

    def __len__(self) -> int:
        return self.matrix.shape[0]

    @property
    def counts(self) -> Indices:
        """How many monomials each entry has."""
        return np.diff(self.matrix.indptr)

    def factors(self) -> tuple[Indices, Indices]:
        """For each monomial, its symbol of the sample and its symbol of the decision."""
        return np.divmod(self.monomials, _BASE)

    def nonzeros(self) -> tuple[Indices, Indices, Indices, Array]:
        """For each stored coefficient: its entry, its two symbols and its value."""
        of_sample, of_decision = self.factors()
        columns = self.matrix.indices
        return np.repeat(np.arange(len(self)), self.counts), of_sample[columns], of_decision[columns], self.matrix.data

    @classmethod
    def of_nonzeros(cls, size: int, entries: Indices, monomials: Indices, values: Array) -> "Forms":
        """Repeated monomials of an entry add up."""
        distinct, columns = np.unique(monomials, return_inverse=True)
        matrix = sparse.csr_array((values, (entries, columns)), (size, len(distinct)))
        matrix.eliminate_zeros()
        return cls(matrix, distinct)

    def mapped(self, operator: Sparse) -> "Forms":
        """operator @ self."""
        matrix = operator @ self.matrix
        if matrix.nnz >= len(self.monomials):
            return Forms(matrix, self.monomials)
        used, columns = np.unique(matrix.indices, return_inverse=True)
        return Forms(
            sparse.csr_array((matrix.data, columns, matrix.indptr), (matrix.shape[0], len(used))), self.monomials[used]
        )

    def take(self, entries: Indices) -> "Forms":
        return Forms(self.matrix[entries], self.monomials)

    def substituted(self, replaced: Mask, replacements: "Forms") -> "Forms":
        """With an entry of `replacements` for the symbol of the sample in each marked coefficient's monomial."""
        entries, of_sample, of_decision, values = self.nonzeros()
        factors = np.where(of_decision == of_sample, 0, of_decision)[replaced]
        owners, new_of_sample, new_of_decision, new_values = replacements.nonzeros()
        return Forms.of_nonzeros(
            len(self),
            np.append(entries[~replaced], entries[replaced][owners]),
            np.append(
                monomial(of_sample, of_decision)[~replaced], monomial(new_of_sample, new_of_decision + factors[owners])
            ),
            np.append(values[~replaced], values[replaced][owners] * new_values),
        )

    def first_equals(self, labels: Indices) -> Indices:
        """For each entry, the first that has the same form and the same label."""
        matrix = self.matrix.sorted_indices()
        spans = [slice(*ends) for ends in pairwise(matrix.indptr.tolist())]
        keys = [
            (label, matrix.indices[span].tobytes(), matrix.data[span].tobytes())
            for label, span in zip(labels.tolist(), spans, strict=True)
        ]
        firsts: dict[tuple[int, bytes, bytes], int] = {}
        return np.array([firsts.setdefault(key, entry) for entry, key in enumerate(keys)])

    def __mul__(self, other: "Forms") -> "Forms":
        """Entry by entry. No product may have two factors of the sample, or two of the decision."""
        entries, places = ranges(np.zeros(len(self), dtype=int), self.counts * other.counts)
        left, right = np.divmod(places, other.counts[entries])
        left += self.matrix.indptr[entries]
        right += other.matrix.indptr[entries]
        monomials = self.monomials[self.matrix.indices[left]] + other.monomials[other.matrix.indices[right]]
        return Forms.of_nonzeros(len(self), entries, monomials, self.matrix.data[left] * other.matrix.data[right])


def ranges(starts: Indices, lengths: Indices) -> tuple[Indices, Indices]:
    """The ranges from starts[k] to starts[k] + lengths[k], end to end: each number's k, and the numbers."""
    owners = np.repeat(np.arange(len(lengths)), lengths)
    firsts = np.cumsum(lengths) - lengths
    return owners, np.arange(len(owners)) + (starts - firsts)[owners]
