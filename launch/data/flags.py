"""Flags: the features that have just two values, such as a category's levels. Every rank must ask.

With v and t the second and third central moments of a distribution on two points, those lie at

    mean + (t / v - span) / 2    and    mean + (t / v + span) / 2,      where    span^2 = 4 v + (t / v)^2.

So the agents find the two values from sums, and each checks its own cells against them.
"""

from collections.abc import Iterator

import numpy as np

from ...common.arrays import Array, Indices
from ...common.reduction import any_of
from ...common.samples import dense, is_sparse
from ...network.allreduce import AllReduce
from .dataset import Dataset, SampleBlock

_HEAD_ROWS = 32
_TOLERANCE = 1e-6


def flag_spans(dataset: Dataset, allreduce: AllReduce) -> Array:
    """For each entry of a sample, the difference between its two values. It is NaN for all but flags."""
    encoding = dataset.encoding
    spans = np.full(len(dataset.columns), np.nan)
    for name in encoding.categories:
        spans[encoding.spans[name]] = 1.0
    columns = np.flatnonzero(np.isnan(spans[: len(spans) - (encoding.target is not None)]))
    if not len(columns):
        return spans

    local = [np.array(list(_three_values(block, columns))) for block in dataset.blocks.values()]
    flags = [any_of(np.isnan(own[:, 0, 0])) for own in local]
    has_few = ~np.asarray(allreduce.max("whether a column has over three different values", flags))
    if has_few.any():
        spans[columns[has_few]] = _spans([own[has_few].swapaxes(0, 1) for own in local], allreduce)
    return spans


def _three_values(block: SampleBlock, columns: Indices) -> Iterator[Array]:
    """For each column: its least, middle and greatest value, and the mass at each. NaN if it has more values."""
    head = np.sort(dense(block.values[:_HEAD_ROWS])[:, columns], axis=0)
    has_many = np.count_nonzero(np.diff(head, axis=0), axis=0) >= 3
    by_column = block.values.tocsc() if is_sparse(block.values) else block.values
    masses = block.masses
    for column, is_ruled_out in zip(columns.tolist(), has_many, strict=True):
        found = np.full((2, 3), np.nan)
        if not is_ruled_out:
            cells = dense(by_column[:, [column]])[:, 0]
            is_least, is_greatest = cells == cells.min(), cells == cells.max()
            is_between = ~(is_least | is_greatest)
            middle = cells[is_between.argmax()]
            if (cells[is_between] == middle).all():
                at_each = [masses @ is_least, masses @ is_between, masses @ (is_greatest & ~is_least)]
                found = np.array([[cells.min(), middle, cells.max()], at_each])
        yield found


def _spans(parts: list[Array], allreduce: AllReduce) -> Array:
    """Each part is an agent's values and masses, by column. A third value at the mean has only filled gaps."""
    network_sum = allreduce.network_sum("the moments of the columns with two or three values")
    mass, total = network_sum([[masses.sum(axis=1), (masses * values).sum(axis=1)] for values, masses in parts])
    mean = (total / mass)[:, None]
    offsets = [values - mean for values, _ in parts]
    masses = [np.where(np.isclose(values, mean, 1e-12, 0.0), 0.0, own) for values, own in parts]
    powers = np.array([0, 2, 3])[:, None, None]
    mass, second, third = network_sum([(w * c**powers).sum(axis=-1) for w, c in zip(masses, offsets, strict=True)])
    with np.errstate(all="ignore"):  # A constant column has no span.
        centre = third / second / 2
        spans = 2 * np.sqrt(second / mass + centre**2)
        misses = (np.abs(np.abs(c - centre[:, None]) / spans[:, None] - 1 / 2) for c in offsets)
        flags = [any_of(((w > 0) & ~(miss < _TOLERANCE)).any(axis=1)) for w, miss in zip(masses, misses, strict=True)]
    has_others = allreduce.max("whether a column has more than two values", flags)
    return np.where(has_others, np.nan, [float(f"{span:.9g}") for span in spans])
