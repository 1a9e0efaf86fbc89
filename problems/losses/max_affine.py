"""Losses that are the largest of some pieces, each affine in the decision and in the sample."""

from functools import cached_property
from itertools import product

import numpy as np

from ...common.arrays import EPSILON, Array
from ..sets import Polytope, box_minimum, project
from ..statistics import Moments
from .loss import Piece, PiecewiseLoss
from .scalar import Linear


class MaxAffine(PiecewiseLoss):
    """The largest over k of x @ coupling[k] @ xi + on_sample[k] @ xi + on_decision[k] @ x + constant[k]."""

    def __init__(self, coupling: Array, on_sample: Array, on_decision: Array, constant: Array) -> None:
        self._coupling, self._on_sample = coupling, on_sample
        self._on_decision, self._constant = on_decision, constant

    def _pieces(self, x: Array) -> tuple[Array, Array]:
        return x @ self._coupling + self._on_sample, self._on_decision @ x + self._constant

    def pieces(self, x: Array, label: float) -> list[Piece]:
        return [Piece(direction, offset, Linear()) for direction, offset in zip(*self._pieces(x), strict=True)]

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

    def initial_guess(self, moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]:
        """A variable's step changes the pieces by about as much as their other terms amount to."""
        spread, origin = moments.deviation + blur, np.zeros(domain.size)

        def size(directions: Array, offsets: Array) -> Array:
            return (np.abs(directions @ moments.mean + offsets) + np.abs(directions) @ spread).max(axis=0)

        effects = size(self._coupling, self._on_decision)
        effects = np.where(effects > 0, effects, effects.max() or 1.0)
        start = project(domain, origin, np.diag(1 / effects))
        if (closed := domain.with_implied_bounds()).has_finite_box:
            # If one corner is better by far, as when one asset's returns dwarf all others, the steps must be for there.
            widths = closed.upper - closed.lower + (closed.upper == closed.lower)
            pull = self.tangents(start, moments.mean[None])[1][0] * widths
            corner = project(domain, start - 1e3 * widths * pull / (np.abs(pull).max() or 1.0), np.diag(widths))
            directions, offsets = self._pieces(corner)
            highest = (directions @ moments.mean + offsets + np.abs(directions) @ (moments.width + blur)).max()
            if domain.contains(corner) and highest < -1e3 * size(*self._pieces(start)):
                start = corner
        return start, np.diag((float(size(*self._pieces(start))) or effects.mean()) / effects)

    def rounding_error(self, x: Array, sizes: Array, value: float) -> float:
        coupling, on_sample, on_decision, constant = self._magnitudes
        return (
            4 * EPSILON * float(((np.abs(x) @ coupling + on_sample) @ sizes + on_decision @ np.abs(x) + constant).max())
        )

    @cached_property
    def _magnitudes(self) -> list[Array]:
        return [np.abs(part) for part in (self._coupling, self._on_sample, self._on_decision, self._constant)]

    def recession(self) -> "MaxAffine":
        return MaxAffine(self._coupling, 0 * self._on_sample, self._on_decision, 0 * self._constant)

    def always_negative(self) -> "MaxAffine":
        """A loss of the same shape that is always -1."""
        return MaxAffine(0 * self._coupling[:1], 0 * self._on_sample[:1], 0 * self._on_decision[:1], -np.ones(1))

    def free_rays(self, strictly: bool) -> Array:
        """The coordinate directions in which no piece rises, or every piece falls, whatever the sample is."""
        rates = np.hstack([self._on_decision, -self._on_decision]).max(axis=0)
        unseen, axes = np.tile(~self._coupling.any(axis=(0, 2)), 2), np.eye(len(rates) // 2)
        return np.vstack([axes, -axes])[unseen & (rates < 0 if strictly else rates <= 0)]

    def lower_bound(self, decision: Polytope, moments: Moments) -> float:
        if not decision.has_finite_box:
            return -np.inf
        middle, half = (moments.upper + moments.lower) / 2, (moments.upper - moments.lower) / 2
        largest = np.maximum(np.abs(decision.lower), np.abs(decision.upper))
        at_middle = [
            box_minimum(slope, decision.lower, decision.upper) for slope in self._coupling @ middle + self._on_decision
        ]
        swing = (largest @ np.abs(self._coupling) + np.abs(self._on_sample)) @ half
        return float(np.max(at_middle + self._on_sample @ middle + self._constant - swing))


class Portfolio(MaxAffine):
    """The loss -x @ returns."""

    def __init__(self, assets: int) -> None:
        super().__init__(-np.eye(assets)[None], np.zeros((1, assets)), np.zeros((1, assets)), np.zeros(1))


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

    def lower_bound(self, decision: Polytope, moments: Moments) -> float:
        return box_minimum(self._cost, decision.lower, decision.upper) - float(self._price @ moments.upper)

    def initial_guess(self, moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]:
        spread = moments.deviation + blur
        worth = np.abs(self._cost) + self._price + (self._cost == 0) * (self._price == 0)
        # No product's step may be so small that it counts for nothing beside the others' cost.
        least = 1e-3 * float(worth @ (spread + 1e-3 * np.abs(moments.mean))) or 1.0
        basis = np.diag(np.maximum(spread, least / worth))
        return project(domain, moments.mean, basis), basis

    def rounding_error(self, x: Array, sizes: Array, value: float) -> float:
        return 4 * EPSILON * float((np.abs(self._cost) + self._price) @ (np.abs(x) + sizes))
