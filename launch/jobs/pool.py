"""This rank's shares of a Wasserstein problem, and sums over all shares, for use before and after a run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...common.arrays import EPSILON
from ...network.allreduce import AllReduce
from ...oracles.wasserstein import LocalDro
from ...problems.ambiguity import DroProblem
from ...problems.conditioning import Conditioning, find_conditioning
from ...problems.coordinates import dominant_extremes
from ...problems.losses.linear_models import LinearModel
from ...problems.statistics import SampleStatistics
from ..store.fingerprint import digest


@dataclass(frozen=True)
class Pool:
    """Every rank must ask for the same sums, in the same order."""

    totals: AllReduce
    shares: Mapping[int, LocalDro]

    @property
    def problem(self) -> DroProblem:
        return next(iter(self.shares.values())).problem

    @cached_property
    def census(self) -> SampleStatistics:
        return self.totals.reduce([share.summary() for share in self.shares.values()])

    @property
    def conditioning(self) -> Conditioning:
        return next(iter(self.shares.values())).conditioning

    @property
    def coordinates(self) -> str:
        """A digest of what a linear model's coordinates owe to extreme columns. As a rule that is nothing."""
        found, moments = self.conditioning, self.census.pooled
        parts = [found.features.regressions, found.features.redundant] if found.features else []
        parts += [own[1].pooled.scatter for own in (found.inliers, found.strict_inliers) if own]
        in_last_bits = moments.varies & (moments.width <= 4 * EPSILON * moments.magnitude)
        parts += [own for own in (dominant_extremes(moments), in_last_bits) if own.any()]
        return digest(*parts) if parts and isinstance(self.problem.loss, LinearModel) else ""

    def conditioned(self, discreet: bool) -> "Pool":
        """With what the rows show of columns that nearly cancel, and of far entries."""
        shares = list(self.shares.values())
        found = find_conditioning(
            self.problem,
            self.census,
            [own.unclustered for own in shares],
            shares[0].statistics_of,
            self.totals,
            discreet,
        )
        if found.features is None and found.typical_sizes is None:
            return self
        return Pool(self.totals, {agent: replace(own, conditioning=found) for agent, own in self.shares.items()})

    def with_stand_ins(self) -> "Pool":
        """An agent without samples must still pass sums on. It gets a point of no weight, within the others' hull."""
        moments, whole = max(self.census.by_label, key=lambda own: own.count), list(self.problem.ball.integer)
        point = np.clip(moments.mean, moments.lower, moments.upper)
        point[whole] = np.round(point[whole])
        idle = {
            i: replace(own, samples=point[None], weights=np.zeros(1))
            for i, own in self.shares.items()
            if not len(own.samples)
        }
        return Pool(self.totals, {**self.shares, **idle})
