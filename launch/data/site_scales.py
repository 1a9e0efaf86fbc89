"""Warnings about columns of numbers that one site seems to measure or code in another way than the others.

Each site compares its own sums with the network's, less its own. Every rank must make the same calls.
"""

from itertools import compress

import numpy as np

from ...common.arrays import Array
from ...common.reduction import any_of
from ...common.samples import dense_batches, row_batches
from ...common.text import listed
from ...network.allreduce import AllReduce
from .dataset import Dataset, SampleBlock
from .site_differences import describe_sites

_MIN_CELLS, _ENOUGH_CELLS = 3, 10
_FLAGS = [(0, 1), (1, 2), (-1, 1)]
"""The usual codes for yes and no."""
_MIN_RATIO = 1.8
_MIN_DEVIATIONS = 2.5
"""Positive amounts are on another scale if their means have such a ratio, and are so many deviations apart."""
_MIN_OCTAVES = 3
"""Any numbers are if their geometric means differ by so many factors of two, or by more where they are few."""


def about_scales(dataset: Dataset, allreduce: AllReduce) -> list[str]:
    """A warning for each column of numbers that some site has on another scale than the others together.

    The sums that it sends are among the statistics of the samples, so it must follow the tests of `data.min_rows`.
    """
    encoding = dataset.encoding
    names = encoding.columns_of_numbers(dataset.classes)
    if len(dataset.sites) < 2 or not names:
        return []
    columns = [encoding.spans[name][0] for name in names]
    local = [_scale_sums(block)[:, columns] for block in dataset.blocks.values()]
    total = allreduce.sum("the columns' sums, sums of squares and binary exponents", local)
    ratios = [_scale_ratios(sums, total - sums) for sums in local]
    differs = allreduce.max("whether a column is on another scale at some site", [any_of(own != 1) for own in ratios])
    notes = _about_flags(names, local, dataset.sites, allreduce)
    if not np.any(differs):
        return notes

    of_sites = None if allreduce.masked else np.array(allreduce.allgather("a site's scales beside the others'", ratios))
    for k in np.flatnonzero(differs).tolist():
        where = "some site has it on another scale than the others"
        if of_sites is not None:
            odd = np.argsort(-np.abs(np.log(of_sites[:, k])), kind="stable")[: np.count_nonzero(of_sites[:, k] != 1)]
            factor = of_sites[odd[0], k]
            rounded = float(f"{max(factor, 1 / factor):.2g}")
            size = f"{rounded:,g} times {'larger' if factor > 1 else 'smaller'}"
            alike = [dataset.sites[site] for site in odd if (of_sites[site, k] > 1) == (factor > 1)]
            where = f"at {listed(alike, 3)} it is about {size} than elsewhere"
        notes.append(f"Warning: check the unit of '{names[k]}': {where}.")
    return notes


def _about_flags(names: list[str], local: list[Array], sites: list[str], allreduce: AllReduce) -> list[str]:
    """A warning for each column that is 0 or 1 at one site, say, and 1 or 2 at another."""

    def codings(sums: Array) -> np.ndarray:
        """For each of `_FLAGS`, the columns with both its values and no other; and last, those with others."""
        weight, total, squares = sums[:3]
        within = np.array([np.abs(squares - (a + b) * total + a * b * weight) <= 1e-12 * weight for a, b in _FLAGS])
        varies = squares * weight - total**2 > 1e-9 * weight**2
        return np.vstack([within & varies, ~within.any(axis=0)])

    own = list(map(codings, local))
    seen = np.asarray(allreduce.max("whether a column has two codes, such as 0 and 1", list(map(any_of, own))))
    notes = []
    for k in np.flatnonzero((seen[:-1].sum(axis=0) > 1) & ~seen[-1]).tolist():
        words = [f"{a} and {b}" for a, b in _FLAGS]
        by_site = ["".join(compress(words, flags[:, k])) for flags in own]
        otherwise = f"{', or '.join(compress(words, seen[:, k]))}, by site"
        where = describe_sites(allreduce, sites, by_site, otherwise)
        notes.append(f"Warning: check the codes of '{names[k]}': it has {where}.")
    return notes


def _scale_sums(block: SampleBlock) -> Array:
    """For each column: sum w, sum w x, sum w x^2, the cells other than zero, and the sum of their exponents."""
    sums = np.zeros((5, block.values.shape[1]))
    masses = block.masses
    for rows, x in zip(row_batches(block.values), dense_batches(block.values), strict=True):
        w = masses[rows]
        sums[0] += w.sum()
        sums[1:] += [w @ x, w @ x**2, np.count_nonzero(x, axis=0), np.frexp(x)[1].sum(axis=0)]
    return sums


def _scale_ratios(own: Array, others: Array) -> Array:
    """For each column, a site's typical size over the others', or 1 where that is not far from it."""
    weights, sums, squares, cells, exponents = np.stack([own, others], axis=1)
    with np.errstate(all="ignore"):
        means = sums / weights
        variances = np.maximum(squares / weights - means**2, 0)
        octaves = exponents[0] / cells[0] - exponents[1] / cells[1]
        of_means = means[0] / means[1]
        are_amounts = (means > _MIN_DEVIATIONS * np.sqrt(variances)).all(axis=0)
        are_apart = np.abs(means[0] - means[1]) > _MIN_DEVIATIONS * np.sqrt(variances.mean(axis=0))
        by_means = are_amounts & are_apart & (np.fmax(of_means, 1 / of_means) > _MIN_RATIO)
        few = np.sqrt(np.maximum(_ENOUGH_CELLS / cells.min(axis=0), 1))
        ratios = np.where(np.abs(octaves) > _MIN_OCTAVES * few, np.exp2(octaves), 1.0)
        ratios = np.where(by_means & (few == 1), of_means, ratios)
    is_comparable = ((cells >= _MIN_CELLS) & (variances > 1e-12 * means**2)).all(axis=0)
    return np.where(is_comparable, ratios, 1.0)
