"""Where sites mean different things by one column: another type, unit, coding or scale.

What cannot be fitted together is refused, and what only looks odd gets a warning. Both name the sites unless masks
hide them. Every rank must make the same calls.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...common import limits
from ...common.arrays import Array, Indices, Mask
from ...common.errors import SharedInputError
from ...common.labels import sorted_labels
from ...common.reduction import Reduction, any_of
from ...common.samples import dense_batches, row_batches
from ...common.text import listed
from ...network.allreduce import AllReduce
from ..config.advice import advised, setting
from .columns import ColumnKind
from .dataset import ABSENT, Dataset, Encoding, SampleBlock
from .notation import PERCENT, are_one_unit
from .table_profile import TableProfile

if TYPE_CHECKING:
    from .tables import Cells, Table

_MAX_UNITS = 20
_MIN_ROWS = 10
"""A site with fewer shows neither its scale nor all its labels."""
_MIN_RATIO = 1.8
_MIN_DEVIATIONS = 2.5
"""Positive amounts are on another scale if their means have such a ratio, and are so many deviations apart."""
_MIN_OCTAVES = 3
"""Any numbers are if their geometric means differ by so many factors of two."""


def _by_site(profile: TableProfile, local: Sequence[str], otherwise: str) -> str:
    """Such as "% at a.csv, and kg at b.csv", from a few words for each of this rank's sites. Masks give `otherwise`."""
    if profile.allreduce.masked:
        return otherwise
    sites = profile.site_names()
    groups = defaultdict[str, list[str]](list)
    for site, words in zip(sites, profile.allreduce.allgather("how a site differs in a column", local), strict=True):
        if words:
            groups[words].append(site)
    return ", and ".join(f"{words} at {listed(own, 3)}" for words, own in list(groups.items())[:4])


# Types and units


def require_one_type(profile: TableProfile, numeric: list[str]) -> None:
    """Of the columns that are to hold numbers, none has only words at some site."""
    names = [name for name in numeric if profile.column_profiles[name].kind is ColumnKind.MIXED]
    if not (names and profile.has_sites and profile.data.per_agent):
        return

    def type_of(cells: "Cells") -> str:
        return "" if not cells.present.any() else "numbers" if np.isfinite(cells.values).any() else "words"

    local = [[type_of(table.column(name)) for name in names] for table in profile.tables.values()]
    flags = [any_of(np.equal(types, "words")) for types in local]
    for k in np.flatnonzero(profile.allreduce.max("whether a column has only words at some site", flags)).tolist():
        name, data = names[k], profile.data
        if profile.column_profiles[name].is_quantities:
            agree_on_units(profile, [name])
        if profile.column_profiles[name].levels == 1:
            continue  # The word may stand for a missing value, as the complaint about its cells says.
        otherwise = "numbers at some sites, and words at others"
        where = _by_site(profile, [types[k] for types in local], otherwise)
        fixes = {}
        if name in profile.roles.features and len(profile.roles.features) > 1:
            fixes["To leave the column out"] = data.leaving_out([name])
        raise SharedInputError(advised(f"column '{name}' holds {where}. Write it alike at all sites.", fixes))


def agree_on_units(profile: TableProfile, names: list[str]) -> dict[str, str]:
    """The one unit of each of these columns. Fractions may stand beside percentages, where nothing else fits."""
    if not names:
        return {}
    threshold = (profile.data.min_rows or 1) if profile.data.per_agent else 1

    def shown(cells: "Cells") -> list[str]:
        return [] if cells.unit is None or cells.units[cells.unit] < threshold else [cells.unit]

    local = [[shown(table.column(name)) for name in names] for table in profile.tables.values()]
    agreed = {}
    for k, (name, units) in enumerate(zip(names, profile.union_of(local, _MAX_UNITS), strict=True)):
        if units is not None and (are_one_unit(units) or (units == {"", PERCENT} and _are_fractions(profile, name))):
            if any(units):
                agreed[name] = PERCENT if PERCENT in units else max(units)
            continue
        otherwise = f"{' and '.join(sorted(unit or 'bare numbers' for unit in units or ['many units']))}, by site"
        own = [(own[k][0] or "bare numbers") if own[k] else "" for own in local]
        where = _by_site(profile, own, otherwise)
        fixes = profile.data.unit_fixes(name, set(units or ()))
        if name in profile.roles.features and len(profile.roles.features) > 1:
            fixes["To leave the column out"] = profile.data.leaving_out([name])
        raise SharedInputError(advised(f"column '{name}' has {where}. Write it in one unit at all sites.", fixes))
    return agreed


def _are_fractions(profile: TableProfile, name: str) -> bool:
    """Whether the bare numbers beside percentages cannot be percentages themselves."""

    def objects(cells: "Cells") -> bool:
        return not (cells.is_mostly_over_one_percent if cells.unit == PERCENT else cells.is_within_one)

    flags = [any_of(objects(cells)) for cells in profile.local_cells(name)]
    return not profile.allreduce.max("whether bare numbers could be percentages", flags)


# Labels and levels


def _presence(profile: TableProfile, name: str, levels: list[str]) -> list[Mask]:
    """For each of this rank's sites, which of these levels it has."""
    positions = {id(table): table.column(name).positions_in(levels) for table in profile.tables.values()}
    return [
        np.bincount(positions[id(table)][rows] + 1, minlength=len(levels) + 1)[1:] > 0
        for table, rows in profile.rows_by_site
    ]


def _linked_levels(profile: TableProfile, levels: Mapping[str, list[str]]) -> dict[str, Mask]:
    """For each column, the levels that a chain of sites links to its first. A site links all the levels that it has."""
    presence = {name: _presence(profile, name, own) for name, own in levels.items()}
    linked = {name: np.arange(len(own)) == 0 for name, own in levels.items()}
    growing = [name for name in levels if not linked[name].all()]
    while growing:
        parts = []
        for site in range(len(profile.rows_by_site)):
            reached = (presence[name][site] & (presence[name][site] & linked[name]).any() for name in growing)
            parts.append(Reduction(maxima=tuple(map(any_of, reached)), about="which levels occur at the same sites"))
        totals = dict(zip(growing, profile.allreduce.reduce(parts).maxima, strict=True))
        growing = [name for name in growing if (totals[name] > linked[name]).any() and not np.all(totals[name])]
        linked |= {name: linked[name] | np.asarray(total, dtype=bool) for name, total in totals.items()}
    return linked


def _two_sides(profile: TableProfile, name: str, levels: list[str], side: Mask) -> str:
    """In words, the levels of one side and the others, and the sites that have them."""
    one, other = (listed([level for level, flag in zip(levels, side, strict=True) if flag == own], 4) for own in (1, 0))
    local = [one if (has & side).any() else other * bool(has.any()) for has in _presence(profile, name, levels)]
    return _by_site(profile, local, f"{one} at some sites, and {other} at others")


def require_same_labels(profile: TableProfile, is_classifier: bool) -> None:
    """Sites that code one target differently would get more labels than they have, or a regression."""
    target, data = profile.roles.target, profile.data
    assert target is not None
    column = profile.column_profiles[target]
    if not profile.has_sites:
        return

    def counts(table: "Table", rows: Indices | slice) -> list[bool]:
        cells = table.column(target)
        values = (cells.positions_in(sorted_labels(cells.levels[0])) if column.words else cells.values)[rows]
        distinct = len(np.unique(values))
        return [distinct > 2, distinct > 1 and len(values) >= _MIN_ROWS]

    flags = [any_of(counts(table, rows)) for table, rows in profile.rows_by_site]
    has_over_two, has_several = profile.allreduce.max("whether a site has one, two or more labels", flags)
    if not has_several or (has_over_two and (column.kind is ColumnKind.MIXED or not is_classifier)):
        return
    labels = profile.distinct_labels([target], limits.LABELS)[target]
    if labels is None or len(labels) <= 2:
        return
    side = _linked_levels(profile, {target: labels})[target]
    fixes = {}
    if not side.all():
        where = _two_sides(profile, target, labels, side)
        if side.sum() == (~side).sum() == 2:
            positive = [np.array(labels)[own][-1].item() for own in (side, ~side)]
            fixes[f"If {positive[0]} and {positive[1]} are the same"] = setting("data.positive", positive)
    elif has_over_two:
        return
    else:
        local = [listed(np.array(labels)[has].tolist()) for has in _presence(profile, target, labels)]
        where = _by_site(profile, local, f"{listed(labels)}, but only two of them at any site")
    fixes["If all are different labels"] = data.as_categories([target])
    if not is_classifier and not column.words:
        fixes["If they are amounts"] = setting("problem.loss", "squared")
    raise SharedInputError(advised(f"the target '{target}' has {where}. Code it alike at all sites.", fixes))


def about_levels(profile: TableProfile, encoding: Encoding, classes: list[str]) -> list[str]:
    """A warning for each category, and for the target, of which some sites share no level with the others."""
    if not profile.has_sites:
        return []
    levels = {name: [level for level in own if level != ABSENT] for name, own in encoding.categories.items()}
    levels.pop(str(profile.roles.site), None)
    if len(classes) > 2:
        levels[str(encoding.target)] = classes
    notes = []
    for name, side in _linked_levels(profile, levels).items():
        if not side.all():
            where = _two_sides(profile, name, levels[name], side)
            notes.append(
                f"Warning: sites share no level of '{name}': {where}. If they mean the same, spell them alike."
            )
    return notes + (_about_positive(profile, str(encoding.target), encoding.positive) if encoding.positive else [])


def _about_positive(profile: TableProfile, target: str, positive: list[str]) -> list[str]:
    """A site with several labels, none of them positive, may spell them otherwise."""

    def lacks_positive(table: "Table", rows: Indices | slice) -> bool:
        cells = table.column(target)
        codes = cells.positions_in(sorted_labels(cells.levels[0]))[rows]
        is_large = len(codes) >= _MIN_ROWS
        return bool(is_large and np.ptp(codes) and (cells.positions_in(positive)[rows] < 0).all())

    local = [lacks_positive(table, rows) for table, rows in profile.rows_by_site]
    if not profile.allreduce.max("whether a site has no positive label", list(map(any_of, local))):
        return []
    words = "several labels, but none of data.positive,"
    where = _by_site(profile, [words * lacks for lacks in local], f"{words} at some site")
    return [f"Warning: '{target}' has {where}. If that site spells them otherwise, add its spelling to the key."]


# Scales


def about_scales(dataset: Dataset, allreduce: AllReduce) -> list[str]:
    """A warning for each column of numbers that some site has on another scale than the others together.

    The sums that it sends are among the statistics of the samples, so it must follow the tests of `data.min_rows`.
    """
    encoding = dataset.encoding
    labelled = [*encoding.categories, *([encoding.target] if dataset.classes else [])]
    names = [name for name in encoding.spans if name not in labelled]
    if len(dataset.sites) < 2 or not names:
        return []
    columns = [encoding.spans[name][0] for name in names]
    local = [_scale_sums(block)[:, columns] for block in dataset.blocks.values()]
    total = allreduce.sum("the columns' sums, sums of squares and binary exponents", local)
    ratios = [_scale_ratios(sums, total - sums) for sums in local]
    differs = allreduce.max("whether a column is on another scale at some site", [any_of(own != 1) for own in ratios])
    if not np.any(differs):
        return []

    of_sites = None if allreduce.masked else np.array(allreduce.allgather("a site's scales beside the others'", ratios))
    notes = []
    for k in np.flatnonzero(differs).tolist():
        where = "some site has it on another scale than the others"
        if of_sites is not None:
            odd = np.argsort(-np.abs(np.log(of_sites[:, k])), kind="stable")[: np.count_nonzero(of_sites[:, k] != 1)]
            factor = of_sites[odd[0], k]
            size = f"{float(f'{max(factor, 1 / factor):.2g}'):,g} times {'larger' if factor > 1 else 'smaller'}"
            alike = [dataset.sites[site] for site in odd if (of_sites[site, k] > 1) == (factor > 1)]
            where = f"at {listed(alike, 3)} it is about {size} than elsewhere"
        notes.append(f"Warning: check the unit of '{names[k]}': {where}.")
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
        ratios = np.where(by_means, of_means, np.where(np.abs(octaves) > _MIN_OCTAVES, np.exp2(octaves), 1.0))
    is_comparable = ((cells >= _MIN_ROWS) & (variances > 1e-12 * means**2)).all(axis=0)
    return np.where(is_comparable, ratios, 1.0)
