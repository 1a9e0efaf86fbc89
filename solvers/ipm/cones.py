"""Slacks and their prices, which an interior-point method keeps strictly inside a cone.

Each column is one set of constraints. A step solves  d(price) + scaled(d(slack)) = aim,  which is Newton's
equation for  slack * price = target.  The aim is  target * reciprocal - price + second_order.
"""

from typing import Protocol

import numpy as np

from ...common.arrays import Array


class Cone(Protocol):
    def scaled(self, step: Array) -> Array: ...

    def reciprocal(self) -> Array: ...

    def second_order(self, slack_step: Array, price_step: Array) -> Array:
        """Mehrotra's correction, from the steps that aimed at a target of zero."""
        ...

    def strain(self, slack_step: Array, price_step: Array) -> Array:
        """For each column, one over the share of the steps that reaches the boundary."""
        ...


class Orthant:
    """Every entry is positive."""

    def __init__(self, slack: Array, price: Array) -> None:
        self._slack, self._price = slack, price
        self.stiffness = price / slack

    def scaled(self, step: Array) -> Array:
        return self.stiffness * step

    def reciprocal(self) -> Array:
        return 1 / self._slack

    def second_order(self, slack_step: Array, price_step: Array) -> Array:
        return -slack_step * price_step / self._slack

    def strain(self, slack_step: Array, price_step: Array) -> Array:
        return -np.minimum(slack_step / self._slack, price_step / self._price).min(axis=0, initial=0.0)


class Lorentz:
    """The first entry exceeds the 2-norm of the others. The scaling is that of Nesterov and Todd."""

    def __init__(self, slack: Array, price: Array) -> None:
        self._slack, self._price = slack, price
        self._sizes = np.sqrt(_form(slack, slack)), np.sqrt(_form(price, price))
        own, other = slack / self._sizes[0], price / self._sizes[1]
        self.axis = (other + _mirrored(own)) / np.sqrt(2 + 2 * dot(own, other))
        self.stiffness = self._sizes[1] / self._sizes[0]

    def scaled(self, step: Array) -> Array:
        return self.stiffness * (2 * dot(self.axis, step) * self.axis - _mirrored(step))

    def reciprocal(self) -> Array:
        return _mirrored(self._slack) / self._sizes[0] ** 2

    def second_order(self, slack_step: Array, price_step: Array) -> Array:
        point, step = self._root(self._slack), self._root(slack_step)
        other = point + step
        product = step[0] * other + other[0] * step
        product[0] = dot(step, other)
        first = _form(point, product) / (self._sizes[0] * self._sizes[1])
        quotient = (product - first * point) / point[0]
        quotient[0] = first
        return self._root(quotient)

    def strain(self, slack_step: Array, price_step: Array) -> Array:
        strains = []
        for point, step, size in zip((self._slack, self._price), (slack_step, price_step), self._sizes, strict=True):
            mean, product = _form(point, step) / size**2, _form(step, step) / size**2
            strains.append(np.sqrt(np.maximum(mean**2 - product, 0.0)) - mean)
        return np.maximum(*strains)

    def _root(self, step: Array) -> Array:
        """The square root of the scaling."""
        along = dot(self.axis, step)
        image = step + (along + step[0]) / (1 + self.axis[0]) * self.axis
        image[0] = along
        return np.sqrt(self.stiffness) * image


class Both:
    """An orthant in the first rows, and a Lorentz cone in the rest."""

    def __init__(self, slack: Array, price: Array, split: int) -> None:
        self.flat, self.round = Orthant(slack[:split], price[:split]), Lorentz(slack[split:], price[split:])
        self._split = split

    def scaled(self, step: Array) -> Array:
        return np.concatenate([self.flat.scaled(step[: self._split]), self.round.scaled(step[self._split :])])

    def reciprocal(self) -> Array:
        return np.concatenate([self.flat.reciprocal(), self.round.reciprocal()])

    def second_order(self, slack_step: Array, price_step: Array) -> Array:
        k = self._split
        flat = self.flat.second_order(slack_step[:k], price_step[:k])
        return np.concatenate([flat, self.round.second_order(slack_step[k:], price_step[k:])])

    def strain(self, slack_step: Array, price_step: Array) -> Array:
        k = self._split
        flat = self.flat.strain(slack_step[:k], price_step[:k])
        return np.maximum(flat, self.round.strain(slack_step[k:], price_step[k:]))


def dot(one: Array, other: Array) -> Array:
    """Column by column."""
    return np.einsum("ij,ij->j", one, other)


def _form(one: Array, other: Array) -> Array:
    return one[0] * other[0] - dot(one[1:], other[1:])


def _mirrored(points: Array) -> Array:
    mirrored = -points
    mirrored[0] = points[0]
    return mirrored
