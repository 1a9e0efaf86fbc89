"""`data.min_rows` for the survey: no label, level or weight that few rows have is sent. isolation.py tests the sums."""

from collections import Counter
from collections.abc import Container, Iterable
from typing import TYPE_CHECKING

import numpy as np

from ...errors import PrivateInputError
from ...text import counted, folded, quoted
from ..config.data import DataSection
from .encoding import ABSENT
from .profiles import may_be_category
from .roles import ColumnRoles

if TYPE_CHECKING:
    from .tables import Cells, Table


def require_enough(table: "Table", names: Iterable[str], roles: ColumnRoles, data: DataSection) -> None:
    """`names` are the columns of labels and categories."""
    if not (least := data.min_rows):
        return
    start = f"{table.source}: data.min_rows is {least}, but it has"
    if len(table.lines) < least:
        advice = "Leave that site out, or lower the key."
        raise PrivateInputError(
            f"{start} only {counted(len(table.lines), 'row')} of use. {advice}", f"{start} fewer rows. {advice}"
        )
    groups = {name: _groups(table.column(name), data.positive if name == roles.target else None) for name in names}
    groups |= _weight_groups(table, roles, data, groups)
    rare = {name: (label, count) for name in groups for label, count in groups[name].items() if 0 < count < least}
    if rare:
        fix = "Leave that site out" if roles.target in rare else leaving_out(list(rare), roles.weight, data)
        gaps = any(label == ABSENT for label, _ in rare.values())
        advice = f"{fix}, remove such rows{' (data.missing=drop removes those with gaps)' * gaps}, or lower the key."
        counts = ", and ".join(f"{counted(n, 'row')} in which '{name}' is {label}" for name, (label, n) in rare.items())
        public = f"{start} fewer rows with some value of {quoted(list(rare))}. {advice}"
        raise PrivateInputError(f"{start} only {counts}. {advice}", public)


def leaving_out(names: list[str], weight: str | None, data: DataSection) -> str:
    """How to do without these columns."""
    if data.features:
        features = [name for name in names if name != weight]
        steps = [f"remove {quoted(features)} from data.features"] * bool(features)
    else:
        steps = [f"add {quoted(names)} to data.exclude"]
    advice = " and ".join([*steps, *["unset data.weight"] * (weight in names)])
    return advice[0].upper() + advice[1:]


def _weight_groups(
    table: "Table", roles: ColumnRoles, data: DataSection, categories: Container[str]
) -> dict[str, Counter[str]]:
    """Rows are both counted and weighed. So the totals show the weight of the unusual rows, and of those with a gap."""
    if roles.weight is None:
        return {}
    _, counts = np.unique(table.column(roles.weight).values, return_counts=True)
    groups = {roles.weight: Counter({"not the usual one": int(counts.sum() - counts.max())})}
    for name in roles.features if data.missing == "impute" else ():
        if name not in categories:
            groups[name] = Counter({ABSENT: int((~table.column(name).present).sum())})
    return groups


def _groups(cells: "Cells", positive: list[str] | None) -> Counter[str]:
    if positive:
        count = int(np.sum(cells.positions_in(positive) >= 0))
        return Counter({"positive": count, "not positive": len(cells.present) - count})
    groups = Counter({ABSENT: int((~cells.present).sum())})
    for label, count in cells.totals().items():
        groups[f"'{folded(label)}'"] += int(count)
    return groups


def common_spellings(totals: dict[str, float], least: int) -> frozenset[str]:
    """Of the labels with these numbers of rows. A label none of whose spellings has `least` rows is in lower case."""
    common = {label for label, count in totals.items() if count >= least}
    return frozenset(common | (set(map(folded, totals)) - set(map(folded, common))))


def likely_groups(table: "Table", roles: ColumnRoles, data: DataSection, labelled: bool | None) -> list[str]:
    """The columns of labels and categories, as far as an agent can tell before it has heard from the others."""
    names = [name for name in roles.features if name in roles.categorical or may_be_category(table.column(name))]
    if roles.target is None:
        return names
    if labelled is None:
        cells = table.column(roles.target)
        declared = data.positive or roles.target in roles.categorical
        labelled = bool(declared or may_be_category(cells) or len(cells.totals()) <= 2)
    return [roles.target] * labelled + names
