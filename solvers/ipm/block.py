"""A block of an agent's samples, and the list of its epigraph constraints.

A block is small enough for the arrays of one step to stay small. The gradient of a constraint's score in y is a
multiple of one of the block's `rows`, so most products with the constraints' gradients are products with those.
"""

import numpy as np
from scipy import sparse

from ...common.arrays import Array, Indices
from .moves import MoveVariables
from .pieces import PieceTable

_BLOCK_ENTRIES = 2**20
"""About the most numbers in a block's rows."""
_LONE_GAP_WEIGHT = 1e-6
"""A sample's only constraint has z = 1 and is sure to be active, so its z s counts for next to nothing in the gap."""


class Block:
    """Consecutive samples, and perhaps a dummy sample after them.

    The dummy's (features, 1) is all zero. So is its score, and its v is phi(0) wherever no move gains. That `baseline`
    is taken off the cost again. If a real sample made the dummy's move, the sums would single that sample out.
    """

    def __init__(self, pieces: PieceTable, first: int, samples: Array, masses: Array, dummy: Array | None) -> None:
        """`first` is the index of its first sample among the agent's. `dummy` is any point of the support."""
        self.span = range(first, first + len(samples))
        features = pieces.features(samples)
        self.ones = np.ones(len(samples))
        """The last entry of each (features, 1)."""
        if dummy is not None:
            samples = np.vstack([samples, dummy])
            masses = np.append(masses, masses.mean())
            features = np.vstack([features, np.zeros(features.shape[1])])
            self.ones = np.append(self.ones, 0.0)
        self.pieces = pieces
        self.samples = samples
        self.features = features
        self.masses = masses
        self.count = len(samples)
        self.strata = pieces.stratum_of(samples)
        self.baselines = (1 - self.ones) * pieces.phi.value(np.zeros(1))
        self.baseline = float(masses @ self.baselines)
        self.rows = np.concatenate([features @ each.gradient[:-1] + each.gradient[-1] for each in pieces.families])
        """For each family and then each sample, the gradient of the score in y."""
        self.start_scores = features @ pieces.start_forms[:, :-1].T + pieces.start_forms[:, -1]
        """For each sample and piece, the score at y = 0."""
        if dummy is not None:
            self.rows[self.count - 1 :: self.count] = 0.0
            self.start_scores[-1] = 0.0
        self._cached: tuple[Indices, EpigraphConstraints] | None = None

    def constraints(self, moves: MoveVariables) -> "EpigraphConstraints":
        """For this working set of moves. The list is kept until the set changes."""
        if not self._cached or self._cached[0] is not moves.owners:
            self._cached = moves.owners, EpigraphConstraints(self, moves)
        return self._cached[1]


def split_into_blocks(
    pieces: PieceTable, samples: Array, weights: Array, total_weight: float, dummy: Array | None
) -> list[Block]:
    """The first block gets the dummy, if there is one."""
    size = len(pieces.scaling.start)
    length = max(_BLOCK_ENTRIES // (size * len(pieces.families)), 4 * size)
    blocks = []
    for first in range(0, len(samples), length):
        span = np.s_[first : first + length]
        blocks.append(Block(pieces, first, samples[span], weights[span] / total_weight, None if first else dummy))
    return blocks


class EpigraphConstraints:
    """Arrays with an entry for each constraint j of a block: the fixed ones piece by piece, and then the moves."""

    def __init__(self, block: Block, moves: MoveVariables) -> None:
        table, count = block.pieces, block.count
        fixed_pieces = table.fixed[block.strata].T
        self.fixed = np.s_[: fixed_pieces.size]
        self.moving = np.s_[fixed_pieces.size :]
        self.with_phi = np.s_[: table.with_phi * count]
        """Those of the fixed ones that apply a scalar loss to their scores."""
        self.owners = np.concatenate([*[np.arange(count)] * len(fixed_pieces), moves.owners])
        """The sample i of each."""
        self.pieces = np.append(fixed_pieces, moves.pieces)
        self.factors = table.factors[self.pieces]
        self.label_costs = table.label_costs[self.pieces]
        self.masses = block.masses[self.owners]
        has_others = self.sum_by_sample(np.ones(len(self.owners))) > 1
        self.gap_weights = self.masses * np.where(has_others, 1.0, _LONE_GAP_WEIGHT)
        """The weight of each z s in the gap."""
        self._rows = block.rows
        self._row_of = table.family_of[self.pieces] * count + self.owners
        self._start_scores = block.start_scores[self.owners, self.pieces]
        self._price_unit = table.price_unit

        is_general = np.full(count, len(table.families) > 1 or table.label_costs.any())
        is_general[moves.owners] = True
        self.general: Indices = np.flatnonzero(is_general[self.owners])
        """The constraints of those samples whose gradients g_j are not all multiples of one row."""
        self._general_owners = np.cumsum(is_general)[self.owners[self.general]] - 1
        size = len(self.general)
        entries = np.ones(size), self._general_owners, np.arange(size + 1)
        self._averaging = sparse.csc_matrix(entries, (is_general.sum(), size))

    def scores(self, y: Array) -> Array:
        """At the samples themselves, even for a move."""
        return self._start_scores + self.score_changes(y)

    def score_changes(self, dy: Array) -> Array:
        return self.factors * (self._rows @ dy)[self._row_of]

    def score_gradients(self, chosen: Indices | slice, multiples: Array | float = 1.0) -> Array:
        return self._rows[self._row_of[chosen]] * (self.factors[chosen] * multiples)[:, None]

    def sum_by_row(self, values: Array) -> Array:
        """For each of the block's rows, the sum over the constraints that use it."""
        return np.bincount(self._row_of, values, len(self._rows)).astype(float, copy=False)

    def sum_by_sample(self, values: Array) -> Array:
        """For each constraint, the sum over all those of its sample."""
        return np.bincount(self.owners, values).astype(float, copy=False)[self.owners]

    def centred_gradients(self, slopes: Array, move_gradients: Array, weights: Array) -> tuple[Array, Array]:
        """Each g_j less the weighted mean over its sample, given phi' of the fixed constraints and g_j of the moves.

        First come multiples of each constraint's row, with zero for the `general` ones, and then those in full.
        """
        multiples = slopes * self.factors
        multiples -= self.sum_by_sample(weights * multiples)
        multiples[self.general] = 0.0

        fixed = self.general[: len(self.general) - len(move_gradients)]
        gradients = np.concatenate([self.score_gradients(fixed, slopes[fixed]), move_gradients])
        gradients[:, -1] -= self._price_unit * self.label_costs[self.general]
        self._averaging.data = weights[self.general]
        means = self._averaging @ gradients
        return multiples, gradients - means[self._general_owners]
