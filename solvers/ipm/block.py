"""Some of an agent's samples: few enough that the arrays of one step stay small."""

import numpy as np
from scipy import sparse

from ...common.arrays import Array, Indices
from .moves import MoveVariables
from .pieces import Kinds


class Block:
    """For each family and sample it holds a row: the slope in d of that score.

    It may end with a stand-in, whose (features, 1) is all zero. Its score is zero, so its level is link(0) wherever no
    move gains, and that `baseline` is taken off again. If a real sample made the move, the sums would single it out.
    """

    def __init__(self, kinds: Kinds, samples: Array, masses: Array, stand_in: Array | None = None) -> None:
        """`stand_in` is any point of the support."""
        features, self.ones = kinds.features_of(samples), np.ones(len(samples))
        if stand_in is not None:
            samples, masses = np.vstack([samples, stand_in]), np.append(masses, masses.mean())
            features, self.ones = np.vstack([features, np.zeros(features.shape[1])]), np.append(self.ones, 0.0)
        self.kinds, self.samples, self.masses, self.count = kinds, samples, masses, len(samples)
        self.strata, self.features = kinds.stratum_of(samples), features
        self.baselines = (1 - self.ones) * kinds.link.value(np.zeros(1))
        self.baseline = float(masses @ self.baselines)
        self.rows = np.concatenate([features @ family.rows[:-1] + family.rows[-1] for family in kinds.families])
        self.starts = features @ kinds.starts[:, :-1].T + kinds.starts[:, -1]
        if stand_in is not None:
            self.rows[self.count - 1 :: self.count] = self.starts[-1] = 0.0
        self._layout: Layout | None = None

    def layout(self, moves: MoveVariables) -> "Layout":
        if not self._layout or self._layout.movers is not moves.owners:
            self._layout = Layout(self, moves)
        return self._layout


class Layout:
    """Which sample, kind and row each branch has, for one working set of moves."""

    def __init__(self, block: Block, moves: MoveVariables) -> None:
        kinds, count, self._rows, self.movers = block.kinds, block.count, block.rows, moves.owners
        stays = kinds.stays[block.strata].T
        self.staying, self.moving = np.s_[: stays.size], np.s_[stays.size :]
        self.bent = np.s_[: kinds.bent * count]
        self.owners = np.concatenate([*[np.arange(count)] * len(stays), moves.owners])
        self.kinds = np.append(stays, moves.kinds)
        self.places, self.factors = kinds.family_of[self.kinds] * count + self.owners, kinds.factors[self.kinds]
        self.masses, self._starts = block.masses[self.owners], block.starts[self.owners, self.kinds]
        self.fees, self._price_unit = kinds.fees[self.kinds], kinds.price_unit
        self.barriers = self.masses * np.where(self.by_sample(np.ones(len(self.owners))) > 1, 1.0, 1e-6)
        """How much each branch counts in the gap. A sample's only branch has no rival, and so next to none."""
        # Where all of a sample's branches lie along one row, their scatter is just a weight for that row.
        varied = np.full(count, len(kinds.families) > 1 or kinds.fees.any())
        varied[moves.owners] = True
        self.varied: Indices = np.flatnonzero(varied[self.owners])
        self._groups = np.cumsum(varied)[self.owners[self.varied]] - 1
        size = len(self.varied)
        self._adder = sparse.csc_matrix((np.ones(size), self._groups, np.arange(size + 1)), (varied.sum(), size))

    def scores(self, d: Array) -> Array:
        return self._starts + self.changes(d)

    def changes(self, d: Array) -> Array:
        return self.factors * (self._rows @ d)[self.places]

    def rows(self, chosen: Indices | slice, factors: Array | float = 1.0) -> Array:
        return self._rows[self.places[chosen]] * (self.factors[chosen] * factors)[:, None]

    def by_row(self, values: Array) -> Array:
        return np.bincount(self.places[: len(values)], values, len(self._rows)).astype(float, copy=False)

    def by_sample(self, values: Array) -> Array:
        """For each branch, the sum over its sample's."""
        return np.bincount(self.owners, values).astype(float, copy=False)[self.owners]

    def deviations(self, slopes: Array, gradients: Array, shares: Array) -> tuple[Array, Array]:
        """Each branch's gradient less its sample's mean: as a multiple of its row, or for the varied ones in full."""
        along = slopes * self.factors
        along -= self.by_sample(shares * along)
        along[self.varied] = 0.0
        stays = self.varied[: len(self.varied) - len(gradients)]
        full = np.concatenate([self.rows(stays, slopes[stays]), gradients])
        full[:, -1] -= self._price_unit * self.fees[self.varied]
        self._adder.data = shares[self.varied]
        return along, full - (self._adder @ full)[self._groups]
