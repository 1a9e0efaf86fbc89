"""A decision model as plain arrays. Every row r stands for the affine function r @ (y, 1) of the decision y."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

DUAL_NORM = {1: np.inf, 2: 2, np.inf: 1}


@dataclass
class Ball:
    samples: np.ndarray
    masses: np.ndarray
    radius: float
    order: float
    norm: float
    lower: np.ndarray
    upper: np.ndarray
    walls: np.ndarray
    """The support is the part of the box where  walls @ (sample, 1) <= 0."""
    split: bool = False
    """With order 1: each sample's own mass may move the radius on average. This is `inf_split`."""


class Term(NamedTuple):
    """The worst CVaR of  max_k (sample, 1) @ pieces[k] @ (y, 1).  With a tail of 1 that is the worst mean."""

    pieces: np.ndarray
    tail: float


class NormLimit(NamedTuple):
    """norm(rows) <= bound."""

    order: int
    rows: np.ndarray
    bound: np.ndarray


@dataclass
class Model:
    """minimise    cost + sum(squares^2) + sum(abs(absolutes)) + cost_weights @ risks
    subject to  lower <= y <= upper,  equations = 0,  inequalities <= 0,  the norm limits,
                sum(exp(exponents)) <= 1,  risk_weights @ risks + risk_rows <= 0
    """

    lower: np.ndarray
    upper: np.ndarray
    terms: list[Term]
    cost: np.ndarray
    squares: np.ndarray
    absolutes: np.ndarray
    cost_weights: np.ndarray
    equations: np.ndarray
    inequalities: np.ndarray
    norm_limits: list[NormLimit]
    exponents: np.ndarray
    risk_weights: np.ndarray
    risk_rows: np.ndarray
    integer: list[int] = field(default_factory=list)

    @property
    def size(self):
        return len(self.lower)

    def map_rows(self, change):
        """The fields that hold rows, after a change to their last axis."""
        names = "cost", "squares", "absolutes", "equations", "inequalities", "exponents", "risk_rows"
        return {name: change(getattr(self, name)) for name in names} | {
            "terms": [Term(change(pieces), tail) for pieces, tail in self.terms],
            "norm_limits": [NormLimit(order, change(rows), change(bound)) for order, rows, bound in self.norm_limits],
        }


def with_one(points):
    return np.concatenate([points, np.ones((*np.shape(points)[:-1], 1))], axis=-1)
