"""The encoding and the classes that all agents agree on, or all the reasons why their tables allow none."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from ...common import limits
from ...common.errors import InputError, PrivateInputError, SharedInputError, refuse_columns, suggestion
from ...common.reduction import any_of
from ...common.text import folded, listed, sorted_labels
from .columns import ColumnKind, ColumnProfile
from .dataset import ABSENT, Encoding
from .table_profile import TableProfile

if TYPE_CHECKING:
    from .tables import Cells


def agree_on_encoding(profile: TableProfile, target_kind: str | None) -> Encoding:
    """`target_kind` is what the loss takes: a "number" or a "label" for a linear model, which alone has categories."""
    roles, data, world = profile.roles, profile.data, profile.world
    columns = profile.column_profiles
    categories = {name for name, column in columns.items() if column.words and column.kind is ColumnKind.CATEGORY}
    categories.update(roles.categorical)
    categorical = [name for name in roles.features if name in categories]
    world.on_all_ranks(lambda: _require_usable(profile, target_kind, categorical))
    found = profile.distinct_labels(categorical, limits.COLUMNS)
    levels = world.on_all_ranks(lambda: {name: _few_levels(name, found[name]) for name in found}, quotes_data=False)
    weights = profile.label_weights(levels)
    encoding = Encoding(
        features=roles.features,
        target=roles.target,
        categories={name: _baseline_first(weights[name], columns[name]) for name in categorical},
        positive=data.positive or [],
        id=roles.id,
        weight=roles.weight,
        impute=data.missing == "impute",
        missing_values=data.missing_values or [],
    )
    world.on_all_ranks(lambda: _require_few_columns(encoding), quotes_data=False)
    return encoding


def _require_usable(profile: TableProfile, target_kind: str | None, categorical: list[str]) -> None:
    """Refuse every column that holds words where numbers are needed, or has a gap that is not allowed."""
    roles, data, columns = profile.roles, profile.data, profile.column_profiles
    is_linear = target_kind in ("number", "label")
    declared_labels = data.positive or roles.target in roles.categorical
    if roles.categorical and not is_linear:
        raise InputError("data.categorical: only the losses of a linear model take categories. Remove the key.")
    if declared_labels and target_kind != "label":
        key = "positive" if data.positive else "categorical"
        raise InputError(f"data.{key}: the target is a label only for the losses logistic and hinge. Use one of those.")

    may_hold_words = [*categorical, roles.site] if is_linear else [roles.site]
    # A word among labels that are otherwise numbers is a typing error, unless a key says that they are labels.
    if target_kind == "label" and roles.target is not None:
        is_mixed = columns[roles.target].kind is ColumnKind.MIXED
        if declared_labels or not is_mixed:
            may_hold_words.append(roles.target)

    not_plain = {name for table in profile.tables.values() for name in table.not_plain(list(columns))}

    def complaint(name: str) -> str | None:
        if name not in may_hold_words and (name in not_plain or columns[name].kind is not ColumnKind.NUMBERS):
            not_numbers = _why_not_numbers(profile.local_cells(name), columns[name], name in roles.features, is_linear)
            if not_numbers:
                return not_numbers
        if columns[name].gaps and data.missing == "error":
            return _first(
                table.column_at(table.find(name, "data")).gap_complaint() for table in profile.tables.values()
            )
        return None

    suspects = not_plain | {name for name, column in columns.items() if column.words or column.gaps}
    refuse_columns(map(complaint, sorted(suspects, key=roles.names.index)))


def _why_not_numbers(cells: list["Cells"], column: ColumnProfile, is_feature: bool, is_linear: bool) -> str | None:
    """The complaint about a column that is to hold numbers, if the cause is in this rank's tables."""
    kind = column.kind
    if kind is ColumnKind.NUMBERS or not cells:
        return _first(part.scale_complaint() for part in cells)
    if kind is ColumnKind.MIXED:
        complaint = _first(part.word_complaint() for part in cells)
        if complaint and is_feature:
            complaint += " Or leave the column out with data.exclude."
        max_levels = limits.LEVELS if is_feature else 2
        if complaint and is_linear and column.distinct_numbers <= max_levels and not column.misspelt_numbers:
            complaint += " If the column holds categories, name it in data.categorical."
        return complaint
    where = f"{cells[0].source}, column '{cells[0].name}'"
    if not is_feature:
        fix = "For labels, set problem.loss to logistic." if kind is ColumnKind.CATEGORY else "Name another."
        return f"{where}: it must hold numbers, but holds {kind}. {fix}"
    alternative = ", or name it in data.categorical" if is_linear and kind is not ColumnKind.EMPTY else ""
    return f"{where}: it holds {kind}. Leave it out with data.exclude or data.features{alternative}."


def _first(complaints: Iterable[str | None]) -> str | None:
    return next(filter(None, complaints), None)


def _few_levels(name: str, levels: list[str] | None) -> list[str]:
    if levels is None:
        raise InputError(
            f"data.categorical: '{name}' has over {limits.COLUMNS:,} levels. Leave it out with data.exclude."
        )
    return levels


def _baseline_first(weights: dict[str, float], column: ColumnProfile) -> list[str]:
    """A category's levels, with one for its gaps. The baseline is the level with the most weight."""
    levels = list(weights)
    if column.gaps and ABSENT not in weights:
        levels.append(ABSENT)
    baseline = max(weights, key=weights.__getitem__, default=ABSENT)
    return sorted(levels, key=lambda level: level != baseline)


def _require_few_columns(encoding: Encoding) -> None:
    count = len(encoding.columns)
    if count > limits.COLUMNS:
        widest = max(encoding.categories, key=lambda name: len(encoding.categories[name]))
        raise InputError(
            f"data: the categories make {count:,} columns, and {limits.COLUMNS:,} can be used. "
            f"Leave out some, such as '{widest}', with data.exclude."
        )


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
        raise SharedInputError(
            f"data.target: '{target}' has over {limits.LABELS:,} labels, which are too many for a classifier. "
            "For a number, set problem.loss to squared."
        )
    if len(labels) < 2:
        hint = profile.dropped_rows_note or " A label such as NA counts as missing."
        raise SharedInputError(
            f"data.target: a classifier needs two labels or more, but '{target}' has: {listed(labels)}.{hint}"
        )
    return labels


def _negative_and_positive(profile: TableProfile, target: str, positive: list[str]) -> tuple[list[str], list[str]]:
    """The two classes under `data.positive`. The negative labels are not sent, unless there is just one."""
    wanted = set(map(folded, positive))

    def is_positive(label: str) -> bool:
        return folded(label) in wanted

    def is_negative(label: str) -> bool:
        return not is_positive(label)

    if profile.data.min_rows and profile.data.per_agent:  # Few rows may have one of them, so none is sent.
        flags = [any_of((cells.positions_in(positive) >= 0).any()) for cells in profile.local_cells(target)]
        has_positive = profile.allreduce.max("whether any row has a positive label", flags)
        positives = sorted_labels(positive) if has_positive else []
    else:
        positives = profile.distinct_labels([target], len(wanted), is_positive)[target] or []
    negatives = None
    if profile.has_at_most_one_label(target, is_negative):
        negatives = profile.distinct_labels([target], 1, is_negative)[target]

    def require_some_positive() -> None:
        known = sorted_labels(label for cells in profile.local_cells(target) for label in cells.label_counts())
        complaint = f"data.positive: '{target}' has no label '{positive[0]}'."
        if known and not positives:
            raise PrivateInputError(f"{complaint} {suggestion(positive[0], known)}", complaint)

    profile.world.on_all_ranks(require_some_positive)
    if negatives == []:
        raise SharedInputError(f"data.positive: it lists every label of '{target}'. Leave out those that count as -1.")
    positive_class = "|".join(positives)
    negative_class = negatives[0] if negatives else f"not {positive_class}"
    absent = [label for label in positive if folded(label) not in set(map(folded, positives))]
    notes = [f"No row has the positive label {listed(absent)}."] if absent else []
    return [negative_class, positive_class], notes
