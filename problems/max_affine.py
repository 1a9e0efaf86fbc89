"""Losses that are the largest of some pieces, each affine in the decision and in the sample."""

from itertools import product

import numpy as np

from ..arrays import Array
from .census import Moments
from .links import Linear
from .loss import Ridge, RidgeLoss
from .sets import Polytope, lowest


class MaxAffine(RidgeLoss):
    """The largest over k of x @ coupling[k] @ xi + on_sample[k] @ xi + on_decision[k] @ x + constant[k]."""

    def __init__(self, coupling: Array, on_sample: Array, on_decision: Array, constant: Array) -> None:
        self._coupling, self._on_sample = coupling, on_sample
        self._on_decision, self._constant = on_decision, constant

    def _pieces(self, x: Array) -> tuple[Array, Array]:
        return x @ self._coupling + self._on_sample, self._on_decision @ x + self._constant

    def ridges(self, x: Array, label: float) -> list[Ridge]:
        return [Ridge(direction, offset, Linear()) for direction, offset in zip(*self._pieces(x), strict=True)]

    def direction_gradient(self, ridge: int, label: float, step: Array) -> Array:
        return self._coupling[ridge] @ step

    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        directions, offsets = self._pieces(x)
        scores = points @ directions.T + offsets
        largest = scores.argmax(axis=1)
        gradients = self._on_decision[largest]
        for piece in np.unique(largest):
            gradients[largest == piece] += points[largest == piece] @ self._coupling[piece].T
        return scores.max(axis=1), gradients

    def guess(self, moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]:
        """Where a variable is unbounded, its step changes the pieces by as much as their other terms amount to."""
        start, basis = super().guess(moments, blur, domain)
        sizes = np.abs(moments.mean) + moments.deviation + blur
        effects = np.abs(self._coupling) @ sizes + np.abs(self._on_decision)
        others = np.max(np.abs(self._on_sample) @ sizes + np.abs(self._constant) + effects @ np.abs(start))
        free = np.isinf(domain.upper - domain.lower) & effects.any(axis=0) & (others > 0)
        basis[free, free] = others / effects.max(axis=0)[free]
        return start, basis

    def least(self, decision: Polytope, moments: Moments) -> float:
        if not decision.has_finite_box:
            return -np.inf
        middle, half = (moments.upper + moments.lower) / 2, (moments.upper - moments.lower) / 2
        largest = np.maximum(np.abs(decision.lower), np.abs(decision.upper))
        at_middle = [
            lowest(slope, decision.lower, decision.upper) for slope in self._coupling @ middle + self._on_decision
        ]
        swing = (largest @ np.abs(self._coupling) + np.abs(self._on_sample)) @ half
        return float(np.max(at_middle + self._on_sample @ middle + self._constant - swing))


class Portfolio(MaxAffine):
    """The loss -x @ returns."""

    def __init__(self, assets: int) -> None:
        super().__init__(-np.eye(assets)[None], np.zeros((1, assets)), np.zeros((1, assets)), np.zeros(1))

    def guess(self, moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]:
        return domain.clip(np.full(domain.size, 1 / domain.size)), super().guess(moments, blur, domain)[1]


class Newsvendor(MaxAffine):
    """The loss cost @ x - price @ min(x, demand). It has one piece for each set of products left unsold."""

    MOST_PRODUCTS = 12

    def __init__(self, cost: Array, price: Array) -> None:
        unsold = np.array(list(product([0.0, 1.0], repeat=len(cost))))
        coupling = np.zeros((len(unsold), len(cost), len(cost)))
        super().__init__(coupling, -price * unsold, cost - price * (1 - unsold), np.zeros(len(unsold)))
        self._cost, self._price = cost, price

    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        return self._cost @ x - np.minimum(x, points) @ self._price, self._cost - self._price * (x < points)

    def least(self, decision: Polytope, moments: Moments) -> float:
        return lowest(self._cost, decision.lower, decision.upper) - float(self._price @ moments.upper)

    def guess(self, moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]:
        spread = moments.deviation + blur
        return domain.clip(moments.mean), np.diag(np.where(spread > 0, spread, 1.0))
