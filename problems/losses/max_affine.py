"""Losses that are the largest of some pieces, each affine in the decision and in the sample."""

from functools import cached_property
from itertools import product

import numpy as np

from ...common.arrays import EPSILON, Array
from ..second_stage import SecondStage, StageProgram
from ..sets import Polytope, box_minimum, project
from ..statistics import Moments
from .loss import Loss, Piece, PiecewiseLoss
from .scalar import Linear

MAX_PRODUCTS_AS_PIECES = 12


class MaxAffine(PiecewiseLoss):
    """max_k  x @ coupling[k] @ xi + on_sample[k] @ xi + on_decision[k] @ x + constant[k]."""

    def __init__(self, coupling: Array, on_sample: Array, on_decision: Array, constant: Array) -> None:
        self._coupling = coupling
        self._on_sample = on_sample
        self._on_decision = on_decision
        self._constant = constant

    def _affine_forms(self, x: Array) -> tuple[Array, Array]:
        """The pieces' directions and offsets."""
        return x @ self._coupling + self._on_sample, self._on_decision @ x + self._constant

    def pieces(self, x: Array, label: float) -> list[Piece]:
        return [Piece(direction, offset, Linear()) for direction, offset in zip(*self._affine_forms(x), strict=True)]

    def coefficients(self) -> Array:
        of_sample = np.concatenate([self._coupling.transpose(0, 2, 1), self._on_sample[:, :, None]], axis=2)
        of_one = np.column_stack([self._on_decision, self._constant])
        return np.concatenate([of_sample, of_one[:, None]], axis=1)

    def direction_gradient(self, piece: int, label: float, step: Array) -> Array:
        return self._coupling[piece] @ step

    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        directions, offsets = self._affine_forms(x)
        scores = points @ directions.T + offsets
        largest = scores.argmax(axis=1)
        gradients = self._on_decision[largest]
        for piece in np.unique(largest):
            gradients[largest == piece] += points[largest == piece] @ self._coupling[piece].T
        return scores.max(axis=1), gradients

    def initial_guess(self, moments: Moments, displacement: Array, domain: Polytope) -> tuple[Array, Array]:
        """A variable's step changes the pieces by about as much as their other terms amount to."""
        spread = moments.deviation + displacement

        def typical_size(directions: Array, offsets: Array) -> Array:
            return (np.abs(directions @ moments.mean + offsets) + np.abs(directions) @ spread).max(axis=0)

        effects = typical_size(self._coupling, self._on_decision)
        effects = np.where(effects > 0, effects, effects.max() or 1.0)
        start = project(domain, np.zeros(domain.size), np.diag(1 / effects))
        box = domain.with_implied_bounds()
        if box.has_finite_box:
            # If one corner is better by far, as when one asset's returns dwarf all others, the steps must be for there.
            widths = box.upper - box.lower + (box.upper == box.lower)
            gradient = self.tangents(start, moments.mean[None])[1][0] * widths
            far_downhill = start - 1e3 * widths * gradient / (np.abs(gradient).max() or 1.0)
            corner = project(domain, far_downhill, np.diag(widths))
            directions, offsets = self._affine_forms(corner)
            highest = (directions @ moments.mean + offsets + np.abs(directions) @ (moments.width + displacement)).max()
            if domain.contains(corner) and highest < -1e3 * typical_size(*self._affine_forms(start)):
                start = corner
        size = float(typical_size(*self._affine_forms(start))) or effects.mean()
        return start, np.diag(size / effects)

    def lower_bound(self, decision: Polytope, moments: Moments) -> float:
        """Each piece's minimum at the centre of the samples' box, less the most that it can change within that box."""
        if not decision.has_finite_box:
            return -np.inf
        centre = (moments.upper + moments.lower) / 2
        half_width = (moments.upper - moments.lower) / 2
        largest_x = np.maximum(np.abs(decision.lower), np.abs(decision.upper))
        slopes = self._coupling @ centre + self._on_decision
        minima = [box_minimum(slope, decision.lower, decision.upper) for slope in slopes]
        changes = (largest_x @ np.abs(self._coupling) + np.abs(self._on_sample)) @ half_width
        return float(np.max(minima + self._on_sample @ centre + self._constant - changes))

    def rounding_error(self, x: Array, sizes: Array, value: float) -> float:
        coupling, on_sample, on_decision, constant = self._magnitudes
        terms = (np.abs(x) @ coupling + on_sample) @ sizes + on_decision @ np.abs(x) + constant
        return 4 * EPSILON * float(terms.max())

    @cached_property
    def _magnitudes(self) -> list[Array]:
        return [np.abs(part) for part in (self._coupling, self._on_sample, self._on_decision, self._constant)]

    def recession(self) -> "MaxAffine":
        return MaxAffine(self._coupling, 0 * self._on_sample, self._on_decision, 0 * self._constant)

    def free_rays(self, strictly: bool) -> Array:
        """It tries both directions along each entry of x that multiplies no entry of the sample."""
        axes = np.eye(self._on_decision.shape[1])
        uncoupled = np.tile(~self._coupling.any(axis=(0, 2)), 2)
        rates = np.hstack([self._on_decision, -self._on_decision]).max(axis=0)
        return np.vstack([axes, -axes])[uncoupled & (rates < 0 if strictly else rates <= 0)]


def always_negative(size: int, columns: int) -> MaxAffine:
    """The loss -1, for decisions and samples of these lengths. As a constraint, every decision meets it."""
    return MaxAffine(np.zeros((1, size, columns)), np.zeros((1, columns)), np.zeros((1, size)), -np.ones(1))


class Portfolio(MaxAffine):
    """-x @ returns."""

    is_linear = True

    def __init__(self, assets: int) -> None:
        super().__init__(-np.eye(assets)[None], np.zeros((1, assets)), np.zeros((1, assets)), np.zeros(1))


class SeparableNewsvendor(Loss):
    """cost @ x - price @ min(x, demand)  =  sum_j max((cost_j - price_j) x_j,  cost_j x_j - price_j demand_j)."""

    def __init__(self, cost: Array, price: Array) -> None:
        self._cost = cost
        self._price = price

    @property
    def second_stage(self) -> SecondStage:
        from scipy import sparse

        count = len(self._cost)
        products, width = np.arange(count), count + 1
        sold_out, left_over = 2 * products * width, (2 * products + 1) * width
        rows = np.concatenate([sold_out + count, left_over + count, left_over + products])
        columns = np.concatenate([products, products, np.full(count, count + 1)])
        values = np.concatenate([self._cost - self._price, self._cost, -self._price])
        coefficients = sparse.csr_array((values, (rows, columns)), (2 * count * width, count + 2))
        coefficients.eliminate_zeros()
        W, free = sparse.csr_array(np.eye(count).repeat(2, axis=0)), np.full(count, np.inf)
        return SecondStage(StageProgram(np.ones(count), W, np.zeros(2 * count, bool), -free, free), coefficients, count)

    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        return self._cost @ x - np.minimum(x, points) @ self._price, self._cost - self._price * (x < points)

    def initial_guess(self, moments: Moments, displacement: Array, domain: Polytope) -> tuple[Array, Array]:
        """Order the mean demand, and step by its spread."""
        spread = moments.deviation + displacement
        worth = np.abs(self._cost) + self._price + (self._cost == 0) * (self._price == 0)
        # No product's step may be so small that it counts for nothing beside the others' cost.
        least_effect = 1e-3 * float(worth @ (spread + 1e-3 * np.abs(moments.mean))) or 1.0
        basis = np.diag(np.maximum(spread, least_effect / worth))
        return project(domain, moments.mean, basis), basis

    def lower_bound(self, decision: Polytope, moments: Moments) -> float:
        return box_minimum(self._cost, decision.lower, decision.upper) - float(self._price @ moments.upper)

    def rounding_error(self, x: Array, sizes: Array, value: float) -> float:
        return 4 * EPSILON * float((np.abs(self._cost) + self._price) @ (np.abs(x) + sizes))


class Newsvendor(SeparableNewsvendor, MaxAffine):
    """The same with one piece for each set of products left unsold, which every method and every ball can take."""

    def __init__(self, cost: Array, price: Array) -> None:
        super().__init__(cost, price)
        unsold = np.array(list(product([0.0, 1.0], repeat=len(cost))))
        coupling = np.zeros((len(unsold), len(cost), len(cost)))
        MaxAffine.__init__(self, coupling, -price * unsold, cost - price * (1 - unsold), np.zeros(len(unsold)))


def newsvendor(cost: Array, price: Array) -> SeparableNewsvendor:
    return (Newsvendor if len(cost) <= MAX_PRODUCTS_AS_PIECES else SeparableNewsvendor)(cost, price)
