"""This rank's shares of a Wasserstein problem, and sums over all shares, for use before and after a run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...network.totals import Totals
from ...oracles.programs.wasserstein import DroShare
from ...problems.ambiguity import Dro
from ...problems.census import Census
from ...problems.coordinates import Coordinates
from ...problems.dependence import find_features
from ...problems.features import Features
from ...problems.losses.linear_models import LinearModel


@dataclass(frozen=True)
class Pool:
    """Every rank must ask for the same sums, in the same order."""

    totals: Totals
    shares: Mapping[int, DroShare]

    @property
    def problem(self) -> Dro:
        return next(iter(self.shares.values())).problem

    @cached_property
    def census(self) -> Census:
        return self.totals.of([share.survey() for share in self.shares.values()])

    @property
    def features(self) -> Features | None:
        return next(iter(self.shares.values())).features

    def with_features(self) -> "Pool":
        """A linear model's columns are replaced where they nearly cancel."""
        if not isinstance(self.problem.loss, LinearModel):
            return self
        shares = list(self.shares.values())
        parts = [own.unclustered for own in shares]
        features = find_features(Coordinates(self.problem, self.census), parts, shares[0].census_of, self.totals)
        if features is None:
            return self
        return Pool(self.totals, {agent: replace(own, features=features) for agent, own in self.shares.items()})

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
