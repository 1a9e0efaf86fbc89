"""Where sites mean different things by one column: another type, unit or coding. For scales, see site_scales.py.

What cannot be fitted together is refused, and what only looks odd gets a warning. Both name the sites unless masks
hide them. Every rank must make the same calls.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from ...common import limits
from ...common.arrays import Array
from ...common.errors import SharedInputError
from ...common.labels import sorted_labels
from ...common.reduction import any_of
from ...common.text import folded, listed
from ...network.allreduce import AllReduce
from ..config.advice import advised, setting
from .columns import ColumnKind
from .dataset import ABSENT, Encoding
from .notation import PERCENT, are_one_unit
from .table_profile import TableProfile

if TYPE_CHECKING:
    from .tables import Cells, Table

_MAX_UNITS = 20
_MIN_ROWS = 10
"""A site with fewer does not show all its labels."""
_MIN_EXPECTED = 3
"""A level is lacking at a site only if so many of its rows would have it elsewhere."""


def _by_site(profile: TableProfile, local: Sequence[str], otherwise: str) -> str:
    return describe_sites(profile.allreduce, profile.site_names, local, otherwise)


def describe_sites(allreduce: AllReduce, sites: list[str], local: Sequence[str], otherwise: str) -> str:
    """Such as "% at a.csv, and kg at b.csv", from a few words for each of this rank's sites. Masks give `otherwise`."""
    if allreduce.masked:
        return otherwise
    groups = defaultdict[str, list[str]](list)
    for site, words in zip(sites, allreduce.allgather("how a site differs in a column", local), strict=True):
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
        name = names[k]
        if profile.column_profiles[name].is_quantities:
            agree_on_units(profile, [name])
        if profile.column_profiles[name].levels == 1:
            continue  # The word may stand for a missing value, as the complaint about its cells says.
        otherwise = "numbers at some sites, and words at others"
        where = _by_site(profile, [types[k] for types in local], otherwise)
        fixes = profile.leaving_out(name)
        raise SharedInputError(advised(f"column '{name}' holds {where}. Write it alike at all sites.", fixes))


def agree_on_units(profile: TableProfile, names: list[str]) -> dict[str, str]:
    """The one unit of each of these columns. Fractions may stand beside percentages, where nothing else fits."""
    if not names:
        return {}
    threshold = (profile.data.min_rows or 1) if profile.data.per_agent else 1
    columns = [[table.column(name) for name in names] for table in profile.tables.values()]

    def shown(cells: "Cells") -> list[str]:
        return [] if cells.unit is None or cells.units[cells.unit] < threshold else [cells.unit]

    def is_withheld(cells: "Cells") -> bool:
        return bool(cells.unit) and not shown(cells)

    def described(cells: "Cells") -> str:
        return (
            "a unit in a few cells" if is_withheld(cells) else "".join(unit or "bare numbers" for unit in shown(cells))
        )

    def objects(cells: "Cells", units: frozenset[str] | None) -> bool:
        return is_withheld(cells) and not are_one_unit({*(units or ()), cells.unit or ""})

    unions = profile.union_of([list(map(shown, own)) for own in columns], _MAX_UNITS)
    objections = np.zeros(len(names), dtype=bool)
    if profile.data.min_rows:  # A unit that too few cells show stays at home, so its site compares it with the others.
        flags = [any_of(list(map(objects, own, unions))) for own in columns]
        objections = profile.allreduce.max("whether some site has another unit in a few cells", flags)

    agreed = {}
    for k, (name, units) in enumerate(zip(names, unions, strict=True)):
        fit = units is not None and (are_one_unit(units) or (units == {"", PERCENT} and _are_fractions(profile, name)))
        if fit and not objections[k]:
            if units and any(units):
                agreed[name] = PERCENT if PERCENT in units else max(units)
            continue
        named = sorted(unit or "bare numbers" for unit in (["many units"] if units is None else units))
        otherwise = " and ".join([*named, "another unit"] if objections[k] else named)
        where = _by_site(profile, [described(own[k]) for own in columns], f"{otherwise}, by site")
        fixes = profile.data.unit_fixes(name, set(units or ())) | profile.leaving_out(name)
        raise SharedInputError(advised(f"column '{name}' has {where}. Write it in one unit at all sites.", fixes))
    return agreed


def _are_fractions(profile: TableProfile, name: str) -> bool:
    """Whether the bare numbers beside percentages cannot be percentages themselves."""

    def objects(cells: "Cells") -> bool:
        return not (cells.is_mostly_over_one_percent if cells.unit == PERCENT else cells.is_within_one)

    flags = [any_of(objects(cells)) for cells in profile.local_cells(name)]
    return not profile.allreduce.max("whether bare numbers could be percentages", flags)


# Labels and levels


def _weights_by_site(profile: TableProfile, name: str, levels: list[str]) -> list[np.ndarray]:
    """For each of this rank's sites, the weight of its rows with each of these levels."""

    def masses(table: "Table") -> Array:
        weights = profile.row_weights(table)
        return np.ones(len(table.lines)) if weights is None else weights

    bins = profile.by_site(lambda table: table.column(name).positions_in(levels) + 1)
    return [
        np.bincount(*site, minlength=len(levels) + 1)[1:] for site in zip(bins, profile.by_site(masses), strict=True)
    ]


def _label_numbers(cells: "Cells") -> np.ndarray:
    """A number for each row's label: its own, or for words its position among them."""
    return cells.positions_in(sorted_labels(cells.levels[0])) if cells.is_word.any() else cells.values


def _stands_apart(own: Array, total: Array, rows: int) -> bool:
    """Whether a site has no level that another has; or has several, and lacks several that hold most other rows."""
    others = np.where(total - own > 1e-9 * total, total - own, 0.0)
    if rows < _MIN_ROWS or not (own.any() and others.any()):
        return False
    shares = others / others.sum()
    lacking = shares[(own == 0) & (rows * shares >= _MIN_EXPECTED)]
    is_alone = not shares[own > 0].any() and (len(lacking) > 0 or np.count_nonzero(own) < rows / 4)
    return bool(is_alone) or bool(np.count_nonzero(own) > 1 and len(lacking) > 1 and lacking.sum() > 0.5)


def _uneven_columns(profile: TableProfile, totals: Mapping[str, Mapping[str, float]]) -> list[str]:
    """Those in which some site stands apart. `totals` has the weight of each level in the whole network."""
    sizes = list(map(len, profile.by_site(lambda table: table.lines)))
    flags = np.zeros((len(sizes), len(totals)), dtype=bool)
    for k, (name, weights) in enumerate(totals.items()):
        total = np.array(list(weights.values()))
        local = _weights_by_site(profile, name, list(weights))
        flags[:, k] = [_stands_apart(own, total, rows) for own, rows in zip(local, sizes, strict=True)]
    about = "whether some site lacks the levels that the others have"
    return list(compress(totals, profile.allreduce.max(about, list(map(any_of, flags))))) if totals else []


def _levels_by_site(profile: TableProfile, name: str, levels: list[str]) -> list[list[str]]:
    return [list(compress(levels, own)) for own in _weights_by_site(profile, name, levels)]


def _describe_levels(profile: TableProfile, name: str, levels: list[str]) -> str:
    local = [listed(own, 4) for own in _levels_by_site(profile, name, levels)]
    return _by_site(profile, local, f"{listed(levels)}, of which some site lacks most")


def require_same_labels(profile: TableProfile, is_classifier: bool) -> None:
    """Sites that code one target differently would get more labels than they have, or a regression."""
    target, data = profile.roles.target, profile.data
    assert target is not None
    column = profile.column_profiles[target]
    if not profile.has_sites:
        return

    def kind_of_site(values: np.ndarray) -> list[bool]:
        """Whether it has anything but two labels, which may be digits; and whether it clearly has several."""
        distinct = np.unique(values)
        are_digits = np.isin(distinct, np.arange(-1, 10)).all()
        return [len(distinct) > 2 or not are_digits, len(distinct) > 1 and len(values) >= _MIN_ROWS]

    by_site = profile.by_site(lambda table: _label_numbers(table.column(target)))
    flags = [any_of(kind_of_site(values)) for values in by_site]
    is_not_binary, has_several = profile.allreduce.max("whether a site has one, two or more labels", flags)
    if not has_several or (is_not_binary and (column.kind is ColumnKind.MIXED or not is_classifier)):
        return
    labels = profile.distinct_labels([target], limits.LABELS)[target]
    if labels is None or len(labels) <= 2:
        return
    if is_not_binary and not (column.words and _uneven_columns(profile, profile.label_weights({target: labels}))):
        return
    fixes = _pairings(profile, target, labels) | {"If all are different labels": data.as_categories([target])}
    if not is_classifier and not column.words:
        fixes["If they are amounts"] = setting("problem.loss", "squared")
    where = _describe_levels(profile, target, labels)
    advice = "Code it alike at all sites, or name the labels that count as +1 in data.positive."
    raise SharedInputError(advised(f"the target '{target}' has {where}. {advice}", fixes))


def _pairings(profile: TableProfile, target: str, labels: list[str]) -> dict[str, str]:
    """For sites with two pairs of labels, both ways to match them. That with the same initials comes first."""
    if profile.allreduce.masked:
        return {}
    of_sites = profile.allreduce.allgather("a site's labels", _levels_by_site(profile, target, labels))
    pairs = sorted({tuple(own) for own in of_sites if len(own) == 2})
    if len(pairs) != 2 or len(labels) != 4:
        return {}
    second, first = sorted(pairs, key=lambda pair: folded(pair[1]))

    def other_initials(pair: tuple[str, ...]) -> int:
        return sum(folded(a)[:1] != folded(b)[:1] for a, b in zip(first, pair, strict=True))

    matched = ([first[1], pair[1]] for pair in sorted([second, second[::-1]], key=other_initials))
    return {f"If {a} and {b} are the same": setting("data.positive", [a, b]) for a, b in matched}


def about_levels(profile: TableProfile, encoding: Encoding, classes: list[str]) -> list[str]:
    """A warning for each category, and for the target, in which sites have few levels in common."""
    if not profile.has_sites:
        return []
    levels = {name: [level for level in own if level != ABSENT] for name, own in encoding.categories.items()}
    levels.pop(str(profile.roles.site), None)
    if len(classes) > 2:
        levels[str(encoding.target)] = classes
    notes = []
    for name in _uneven_columns(profile, profile.label_weights(levels)):
        where = _describe_levels(profile, name, sorted_labels(levels[name]))
        notes.append(f"Warning: sites share few or no levels of '{name}': {where}. Spell alike what means the same.")
    return notes + (_about_positive(profile, str(encoding.target), encoding.positive) if encoding.positive else [])


def _about_positive(profile: TableProfile, target: str, positive: list[str]) -> list[str]:
    """A site with several labels, none of them positive, may spell them otherwise."""

    labels = profile.by_site(lambda table: _label_numbers(table.column(target)))
    is_positive = profile.by_site(lambda table: table.column(target).positions_in(positive) >= 0)
    local = [
        bool(len(own) >= _MIN_ROWS and np.ptp(own) and not flags.any())
        for own, flags in zip(labels, is_positive, strict=True)
    ]
    if not profile.allreduce.max("whether a site has no positive label", list(map(any_of, local))):
        return []
    words = "several labels, but none of data.positive,"
    where = _by_site(profile, [words * lacks for lacks in local], f"{words} at some site")
    return [f"Warning: '{target}' has {where}. If that site spells them otherwise, add its spelling to the key."]
