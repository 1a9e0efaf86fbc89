"""The encoding and the classes that all agents agree on, or all the reasons why their tables allow none."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import compress, product
from typing import Any, TypeVar

from ...common import limits
from ...common.errors import InputError, PrivateInputError, SharedInputError, refuse_columns, suggestion
from ...common.labels import positions_among, sorted_labels
from ...common.reduction import any_of
from ...common.text import folded, listed
from ..config.advice import advised, setting
from .columns import ColumnKind, ColumnProfile
from .dataset import ABSENT, Encoding
from .derived import leaving_out, with_derived_features
from .notation import SEPARATORS
from .site_differences import agree_on_units, require_one_type
from .table_profile import TableProfile

T = TypeVar("T")


def agree_on_encoding(profile: TableProfile, target_kind: str | None) -> Encoding:
    """`target_kind` is what the loss takes: a "number" or a "label" for a linear model, which alone has categories."""
    roles, data, world = profile.roles, profile.data, profile.world
    columns = profile.column_profiles
    categories = {name for name, column in columns.items() if column.words and column.kind is ColumnKind.CATEGORY}
    categories.update(roles.categorical)
    categorical = [name for name in roles.features if name in categories]
    may_hold_words = _columns_of_labels(profile, target_kind, categorical)
    numeric = [name for name in columns if name not in may_hold_words]
    require_one_type(profile, numeric)
    world.on_all_ranks(lambda: _require_usable(profile, target_kind, may_hold_words))
    units = agree_on_units(profile, [name for name in numeric if columns[name].has_unit])
    found = profile.distinct_labels(categorical, limits.COLUMNS)
    levels = world.on_all_ranks(
        lambda: {name: _few_levels(name, found[name], profile) for name in found}, quotes_data=False
    )
    weights = profile.label_weights(levels)
    encoding = Encoding(
        features=roles.features,
        target=roles.target,
        categories={name: _baseline_first(weights[name], columns[name]) for name in categorical},
        positive=data.positive or [],
        id=roles.id,
        weight=roles.weight,
        impute=data.missing == "impute",
        missing_values=_by_name(data.missing_values or [], roles.names),
        units=units,
        bare_units=_by_name(data.units or {}, roles.names),
    )
    is_linear = target_kind in ("number", "label")
    derived = world.on_all_ranks(lambda: with_derived_features(encoding, roles, data, is_linear), quotes_data=False)
    world.on_all_ranks(lambda: _require_few_columns(derived, profile), quotes_data=False)
    return _with_dialect(derived, profile, numeric)


def _by_name(given: Any, names: list[str]) -> Any:
    """A mapping from columns gets their names in place of positions, which a new table need not keep."""
    if not isinstance(given, dict):
        return given
    return {str(key) if isinstance(key, str) or str(key) in names else names[key]: own for key, own in given.items()}


def _with_dialect(encoding: Encoding, profile: TableProfile, numeric: list[str]) -> Encoding:
    """Sites may save their files differently. What they have in common settles doubts about a new table."""
    if not (profile.data.file or profile.data.files):
        return encoding
    columns = profile.column_profiles
    decimals = {
        name: "," if columns[name].has_commas else "."
        for name in numeric
        if columns[name].has_commas != columns[name].has_points
    }
    forms = list(product(SEPARATORS, range(1, limits.HEADER_ROWS + 1)))
    flags = [
        any_of([form == (table.separator, table.header_rows or 1) for form in forms])
        for table in profile.tables.values()
    ]
    found = list(
        compress(forms, profile.allreduce.max("the files' separators and the heights of their headers", flags))
    )
    separator = _only({separator for separator, _ in found})
    return replace(encoding, decimals=decimals, separator=separator, header_rows=_only({rows for _, rows in found}))


def _only(values: set[T]) -> T | None:
    return values.pop() if len(values) == 1 else None


def _columns_of_labels(profile: TableProfile, target_kind: str | None, categorical: list[str]) -> list[str | None]:
    """Those that may hold words."""
    roles, data = profile.roles, profile.data
    is_linear = target_kind in ("number", "label")
    declared_labels = data.positive or roles.target in roles.categorical
    if roles.categorical and not is_linear:
        raise SharedInputError("data.categorical: only the losses of a linear model take categories. Remove the key.")
    if declared_labels and target_kind != "label":
        key = "positive" if data.positive else "categorical"
        complaint = f"data.{key}: the target is a label only for the losses logistic and hinge."
        raise SharedInputError(advised(complaint, {"For a classifier": setting("problem.loss", "logistic")}))

    names = [*categorical, roles.site] if is_linear else [roles.site]
    # A word among labels that are otherwise numbers is a typing error, unless a key says that they are labels.
    if target_kind == "label" and roles.target is not None:
        is_mixed = profile.column_profiles[roles.target].kind is ColumnKind.MIXED
        if declared_labels or not is_mixed:
            names.append(roles.target)
    return names


def _require_usable(profile: TableProfile, target_kind: str | None, may_hold_words: list[str | None]) -> None:
    """Refuse every column that holds words where numbers are needed, or has a gap that is not allowed."""
    roles, data, columns = profile.roles, profile.data, profile.column_profiles
    not_plain = {name for table in profile.tables.values() for name in table.not_plain(list(columns))}

    def complaint(name: str) -> str | None:
        must_hold_numbers = name not in may_hold_words
        is_suspect = name in not_plain or columns[name].kind is not ColumnKind.NUMBERS
        if must_hold_numbers and is_suspect and (reason := _why_not_numbers(profile, name, target_kind)):
            return reason
        if columns[name].gaps and data.missing == "error":
            gap = _first(table.column_at(table.find(name, "data")).gap_complaint() for table in profile.tables.values())
            as_label = "" if must_hold_numbers or not columns[name].words else data.keeping_words(name)
            return gap and advised(gap, {"If a cell such as NA is a label": as_label})
        return None

    suspects = not_plain | {name for name, column in columns.items() if column.words or column.gaps}
    complaints = {name: complaint(name) for name in dict.fromkeys([*roles.names, *columns]) if name in suspects}
    features = [name for name in roles.features if complaints.get(name)]
    to_leave_out = data.leaving_out(features) if 1 < len(features) < len(roles.features) else ""
    refuse_columns(complaints.values(), to_leave_out and f"To leave them all out: {to_leave_out}")


def _why_not_numbers(profile: TableProfile, name: str, target_kind: str | None) -> str | None:
    """The complaint about a column that is to hold numbers, if the cause is in this rank's tables."""
    data, column, cells = profile.data, profile.column_profiles[name], profile.local_cells(name)
    is_feature, is_linear = name in profile.roles.features, target_kind in ("number", "label")
    kind = column.kind
    as_numbers = ""
    if kind is ColumnKind.NUMBERS:
        complaint = _first(part.number_complaint() for part in cells)
        as_numbers = _first(part.reading.setting("decimal", "comma") for part in cells if part.mark.is_lists) or ""
        may_be_category = bool(as_numbers)
    elif kind is ColumnKind.MIXED:
        complaint = _first(part.word_complaint() for part in cells)
        may_be_category = column.distinct_numbers <= (limits.LEVELS if is_feature else 2)
    else:
        must = "" if is_feature else "must hold numbers, but "
        complaint = _first(f"{part.location()}: it {must}holds {kind}." for part in cells)
        may_be_category = kind is ColumnKind.CATEGORY or (is_feature and kind is not ColumnKind.EMPTY)
        if column.is_quantities:
            as_numbers = _first(part.unit and data.with_unit(name, part.unit) for part in cells) or ""

    fixes = {}
    if may_be_category and is_linear and is_feature:
        fixes["For categories"] = data.as_categories([name])
    elif may_be_category and is_linear and name == profile.roles.target:
        fixes["For labels"] = f"{data.as_categories([name])} {setting('problem.loss', 'logistic')}"
    fixes["For numbers"] = as_numbers
    leaving_out = profile.leaving_out(name)
    fixes = leaving_out | fixes if kind in (ColumnKind.DATES, ColumnKind.TEXT) else fixes | leaving_out
    return complaint and advised(complaint, fixes)


def _first(complaints: Iterable[str | None]) -> str | None:
    return next(filter(None, complaints), None)


def _few_levels(name: str, levels: list[str] | None, profile: TableProfile) -> list[str]:
    if levels is None:
        complaint = f"data.categorical: '{name}' has over {limits.COLUMNS:,} levels."
        raise InputError(advised(complaint, {"To leave it out": profile.data.leaving_out([name])}))
    return levels


def _baseline_first(weights: dict[str, float], column: ColumnProfile) -> list[str]:
    """A category's levels, with one for its gaps. The baseline is the level with the most weight."""
    levels = list(weights)
    if column.gaps and ABSENT not in weights:
        levels.append(ABSENT)
    baseline = max(weights, key=weights.__getitem__, default=ABSENT)
    return sorted(levels, key=lambda level: level != baseline)


def _require_few_columns(encoding: Encoding, profile: TableProfile) -> None:
    count = len(encoding.columns)
    if count > limits.COLUMNS:
        widest = max([*encoding.products, *encoding.categories], key=lambda name: len(encoding.spans[name]))
        cause = "derived features" if widest in encoding.products else "categories"
        complaint = f"data: the {cause} make {count:,} columns, and {limits.COLUMNS:,} can be used."
        raise InputError(advised(complaint, {"To leave out the widest": leaving_out([widest], encoding, profile.data)}))


def agree_on_classes(profile: TableProfile) -> tuple[list[str], list[str]]:
    """A classifier's classes, and notes about them for the user."""
    target = profile.roles.target
    assert target is not None
    if profile.data.positive:
        classes, notes = _negative_and_positive(profile, target, profile.data.positive)
    else:
        classes, notes = _all_labels(profile, target), []
    if len(classes) == 2:
        return classes, [f"The label {classes[1]} counts as +1, and {classes[0]} as -1.", *notes]
    counts = profile.label_weights({target: classes})[target]
    singletons = [label for label, count in counts.items() if count == 1]
    if singletons and profile.roles.weight is None:
        notes.append(f"These labels occur only once, and may be misspelt: {listed(singletons)}.")
    return classes, [f"Each of {len(classes)} labels is fitted against the rest: {listed(classes)}.", *notes]


def _all_labels(profile: TableProfile, target: str) -> list[str]:
    labels = profile.distinct_labels([target], limits.LABELS)[target]
    if labels is None:
        complaint = f"data.target: '{target}' has over {limits.LABELS:,} labels, which are too many for a classifier."
        raise SharedInputError(advised(complaint, {"For a number": setting("problem.loss", "squared")}))
    if len(labels) < 2:
        hint = profile.dropped_rows_note
        raise SharedInputError(
            f"data.target: a classifier needs two labels or more, but '{target}' has: {listed(labels)}.{hint}"
        )
    return labels


def _negative_and_positive(profile: TableProfile, target: str, positive: list[str]) -> tuple[list[str], list[str]]:
    """The two classes under `data.positive`. The negative labels are not sent, unless there is just one."""
    known = sorted_labels(label for cells in profile.local_cells(target) for label in cells.label_counts())
    matched = {
        folded(label)
        for labels in (list(cells.label_counts()) for cells in profile.local_cells(target))
        for label, position in zip(labels, positions_among(labels, positive), strict=True)
        if position >= 0
    }

    def is_positive(label: str) -> bool:
        return folded(label) in matched

    def is_negative(label: str) -> bool:
        return not is_positive(label)

    if profile.data.min_rows and profile.data.per_agent:  # Few rows may have one of them, so none is sent.
        flags = [any_of((cells.positions_in(positive) >= 0).any()) for cells in profile.local_cells(target)]
        has_positive = profile.allreduce.max("whether any row has a positive label", flags)
        positives = sorted_labels(positive) if has_positive else []
    else:
        positives = profile.distinct_labels([target], len(positive), is_positive)[target] or []
    negatives = None
    if profile.has_at_most_one_label(target, is_negative):
        negatives = profile.distinct_labels([target], 1, is_negative)[target]

    def require_some_positive() -> None:
        complaint = f"data.positive: '{target}' has no label '{positive[0]}'."
        if known and not positives:
            raise PrivateInputError(f"{complaint} {suggestion(positive[0], known)}", complaint)

    profile.world.on_all_ranks(require_some_positive)
    if negatives == []:
        raise SharedInputError(f"data.positive: it lists every label of '{target}'. Leave out those that count as -1.")
    positive_class = "|".join(positives)
    negative_class = negatives[0] if negatives else f"not {positive_class}"
    absent = [label for label, found in zip(positive, positions_among(positive, positives), strict=True) if found < 0]
    notes = [f"No row has the positive label {listed(absent)}."] if absent else []
    return [negative_class, positive_class], notes
