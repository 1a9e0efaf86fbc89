"""Joining the agents' walls into as many rows as there are columns, which are as steep in every direction."""

import zlib

import numpy as np

from ...arrays import EPSILON, Array
from ...tally import Reducing, Reduction
from ..region import GrowthBound

_ABOUT = "the products of the planes' differences"
_UNDERFLOW = 1e-140


def joined(one: GrowthBound, other: GrowthBound) -> GrowthBound:
    rows = np.vstack([one.rows, other.rows])
    rows = np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) else rows
    return GrowthBound(rows, one.height + other.height, one.sizes + other.sizes)


def walls_in_tallies(own: GrowthBound) -> Reducing[GrowthBound]:
    """Rows add up only as their products, which keep half their digits.

    So the first sum only finds the axes. Along those the columns are all but orthogonal, and a second loses nothing.
    """
    size = len(own.sizes)
    products, height, sizes = (yield Reduction((_products(own.rows), own.height, own.sizes), about=_ABOUT)).sums
    nothing = GrowthBound(own.rows[:0], height, sizes)
    if not (first := _spectrum(products, size)):
        return nothing
    lengths, _, axes = first
    turned, digest = own.rows / np.where(lengths > 0, lengths, 1.0) @ axes, zlib.crc32(axes.tobytes())
    total = yield Reduction((_products(turned),), (digest, -digest), f"{_ABOUT}, along their axes")
    # Unlike processors may have found other axes.
    if total.maxima[0] != -total.maxima[1] or not (second := _spectrum(total.sums[0], size)):
        return nothing
    spans, values, mixes = second
    # The products, their sum and the eigenvalues each err by less than size^2 roundings, and so does each turn.
    error, rows = 8 * (size + 2) ** 2 * EPSILON, mixes.T * spans @ axes.T
    excess = np.maximum(error - values, 0.0) @ np.square(rows).sum(axis=1)
    return GrowthBound(
        np.sqrt(np.maximum(values - error, 0.0))[:, None] * rows * lengths, height, sizes, error + excess**0.5
    )


def _products(rows: Array) -> Array:
    return (rows.T @ rows)[np.tri(rows.shape[1], dtype=bool)]


def _spectrum(products: Array, size: int) -> tuple[Array, Array, Array] | None:
    """The columns' lengths, and the eigenvalues and axes with those taken as one. None if the products say nothing."""
    square = np.zeros((size, size))
    square[np.tri(size, dtype=bool)] = products
    units = np.where((lengths := np.sqrt(square.diagonal())) > 0, lengths, 1.0)
    if not (np.isfinite(square).all() and lengths.any() and units.min() > _UNDERFLOW):
        return None
    values, axes = np.linalg.eigh(square / np.outer(units, units))
    return lengths, values, axes
