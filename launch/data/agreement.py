"""From a survey to the encoding that all agents use, or to all the reasons why there is none."""

from collections.abc import Iterable
from dataclasses import replace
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


def encoding_of(survey: TableProfile, target: str | None) -> Encoding:
    """`target` is what the loss takes: a "number" or a "label" for a linear model, which alone has categories."""
    roles, data, profiles, linear = survey.roles, survey.data, survey.column_profiles, target in ("number", "label")
    words = [name for name in roles.features if name in roles.categorical or profiles[name].kind is ColumnKind.CATEGORY]
    survey.world.on_all_ranks(lambda: _require_usable(survey, target, words if linear else None))
    found = survey.distinct_labels(words, limits.COLUMNS)
    weights = survey.weight_of(
        survey.world.on_all_ranks(lambda: {name: _few(name, found[name]) for name in words}, quotes_data=False)
    )
    categories = {name: _levels(weights[name], profiles[name]) for name in words}
    encoding = Encoding(roles.features, roles.target, categories, data.positive or [], roles.id, roles.weight)
    survey.world.on_all_ranks(lambda: _require_few(encoding), quotes_data=False)
    return replace(encoding, impute=data.missing == "impute", missing_values=data.missing_values or [])


def _require_usable(survey: TableProfile, target: str | None, categories: list[str] | None) -> None:
    roles, data = survey.roles, survey.data
    if roles.categorical and categories is None:
        raise InputError("data.categorical: only the losses of a linear model take categories. Remove the key.")
    if target != "label" and (data.positive or roles.target in roles.categorical):
        key = "positive" if data.positive else "categorical"
        raise InputError(f"data.{key}: the target is a label only for the losses logistic and hinge. Use one of those.")
    labels = [*(categories or []), roles.site]
    # Labels that are numbers but for a word hold a slip, unless a key says otherwise.
    if target == "label" and roles.target is not None:
        declared = data.positive or roles.target in roles.categorical
        labels += [roles.target] * bool(declared or survey.column_profiles[roles.target].kind is not ColumnKind.MIXED)
    refuse_columns(
        (
            None
            if name in labels
            else _complaint(survey.columns(name), profile, name in roles.features, categories is not None)
        )
        or (
            _first(own.first_gap() for own in survey.columns(name))
            if profile.gaps and data.missing == "error"
            else None
        )
        for name, profile in sorted(survey.column_profiles.items(), key=lambda item: roles.names.index(item[0]))
    )


def _first(complaints: Iterable[str | None]) -> str | None:
    return next(filter(None, complaints), None)


def _complaint(columns: list["Cells"], profile: ColumnProfile, feature: bool, linear: bool) -> str | None:
    """About a column that is to hold numbers, if the cause is in this rank's tables."""
    if (kind := profile.kind) is ColumnKind.NUMBERS or not columns:
        return _first(own.first_excess() for own in columns)
    place = f"{columns[0].source}, column '{columns[0].name}'"
    if kind is ColumnKind.MIXED:
        few = linear and profile.variety <= (limits.LEVELS if feature else 2) and not profile.misspelt
        other = " If the column holds categories, name it in data.categorical." * few
        word = _first(own.first_word() for own in columns)
        return word and f"{word}{' Or leave the column out with data.exclude.' * feature}{other}"
    if not feature:
        fix = "For labels, set problem.loss to logistic." if kind is ColumnKind.CATEGORY else "Name another."
        return f"{place}: it must hold numbers, but holds {kind}. {fix}"
    other = ", or name it in data.categorical" * (linear and kind is not ColumnKind.EMPTY)
    return f"{place}: it holds {kind}. Leave it out with data.exclude or data.features{other}."


def _few(name: str, levels: list[str] | None) -> list[str]:
    if levels is None:
        raise InputError(
            f"data.categorical: '{name}' has over {limits.COLUMNS:,} levels. Leave it out with data.exclude."
        )
    return levels


def _levels(totals: dict[str, float], profile: ColumnProfile) -> list[str]:
    """The commonest is the baseline."""
    levels = [*totals, *[ABSENT] * bool(profile.gaps and ABSENT not in totals)]
    baseline = max(totals, key=totals.__getitem__, default=ABSENT)
    return sorted(levels, key=lambda level: level != baseline)


def _require_few(encoding: Encoding) -> None:
    if (count := len(encoding.columns)) > limits.COLUMNS:
        widest = max(encoding.categories, key=lambda name: len(encoding.categories[name]))
        raise InputError(
            f"data: the categories make {count:,} columns, and {limits.COLUMNS:,} can be used. "
            f"Leave out some, such as '{widest}', with data.exclude."
        )


def classes_of(survey: TableProfile) -> tuple[list[str], list[str]]:
    """A classifier's classes, and what should be said of them."""
    name, positive = survey.roles.target, survey.data.positive
    assert name is not None
    classes, notes = _two_groups(survey, name, positive) if positive else (_labels(survey, name), [])
    if len(classes) == 2:
        return classes, [f"The label {classes[1]} counts as +1, and {classes[0]} as -1.", *notes]
    totals = survey.weight_of({name: classes})[name]
    if survey.roles.weight is None and (lone := [label for label in totals if totals[label] == 1]):
        notes.append(f"These labels occur only once, and may be misspelt: {listed(lone)}.")
    return classes, [f"Each of {len(classes)} labels is fitted against the rest: {listed(classes)}.", *notes]


def _labels(survey: TableProfile, name: str) -> list[str]:
    if (labels := survey.distinct_labels([name], limits.LABELS)[name]) is None:
        raise SharedInputError(
            f"data.target: '{name}' has over {limits.LABELS:,} labels, which are too many for a classifier. "
            "For a number, set problem.loss to squared."
        )
    if len(labels) < 2:
        hint = survey.lost_rows or " A label such as NA counts as missing."
        raise SharedInputError(
            f"data.target: a classifier needs two labels or more, but '{name}' has: {listed(labels)}.{hint}"
        )
    return labels


def _two_groups(survey: TableProfile, name: str, positive: list[str]) -> tuple[list[str], list[str]]:
    """The other labels stay at home, unless there is just one, which then names its class."""
    wanted = set(map(folded, positive))
    if survey.data.min_rows and survey.data.per_agent:  # Few rows may have one of them, so none is sent.
        own = [any_of((cells.positions_in(positive) >= 0).any()) for cells in survey.columns(name)]
        found = sorted_labels(positive) if survey.totals.max("whether any row has a positive label", own) else []
    else:
        found = survey.distinct_labels([name], len(wanted), lambda label: folded(label) in wanted)[name] or []

    def is_negative(label: str) -> bool:
        return folded(label) not in wanted

    others = survey.distinct_labels([name], 1, is_negative)[name] if survey.has_one_label(name, is_negative) else None

    def require_some() -> None:
        known = sorted_labels(label for cells in survey.columns(name) for label in cells.totals())
        complaint = f"data.positive: '{name}' has no label '{positive[0]}'."
        if known and not found:
            raise PrivateInputError(f"{complaint} {suggestion(positive[0], known)}", complaint)

    survey.world.on_all_ranks(require_some)
    if others == []:
        raise SharedInputError(f"data.positive: it lists every label of '{name}'. Leave out those that count as -1.")
    absent = [label for label in positive if folded(label) not in set(map(folded, found))]
    negative = others[0] if others else f"not {'|'.join(found)}"
    return [negative, "|".join(found)], [f"No row has the positive label {listed(absent)}."] * bool(absent)
