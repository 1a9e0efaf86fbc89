"""`data.min_rows`: an agent's refusal to take part with too few rows, or too few of one label or category."""

from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ...text import counted, folded
from ..config.data import DataSection
from .encoding import ABSENT
from .profiles import may_be_category
from .roles import Roles

if TYPE_CHECKING:
    from .tables import Cells, Table


def require_enough(
    table: "Table", names: Iterable[str], roles: Roles, data: DataSection, agent: int | None = None
) -> None:
    """`names` are the columns of labels and categories. `agent` is for one that was dealt its rows."""
    if not (least := data.min_rows):
        return
    start = f"{table.source}: data.min_rows is {least}, but {'it' if agent is None else f'agent {agent}'} has only"
    if len(table.lines) < least:
        raise InputError(f"{start} {counted(len(table.lines), 'row')} of use. Leave that site out, or lower the key.")
    for name in names:
        target = name == roles.target
        groups = _groups(table.column(name), data.positive if target else None)
        for label, count in (own for own in groups.items() if 0 < own[1] < least):
            fix = "that site" if target else "the column out with data.exclude"
            raise InputError(
                f"{start} {counted(count, 'row')} in which '{name}' is {label}. "
                f"Remove such rows, leave {fix}{' out' * target}, or lower the key."
            )


def _groups(cells: "Cells", positive: list[str] | None) -> Counter[str]:
    if positive:
        count = int(np.sum(cells.places_in(positive) >= 0))
        return Counter({"positive": count, "not positive": len(cells.present) - count})
    groups = Counter({ABSENT: int((~cells.present).sum())})
    for label, count in cells.totals().items():
        groups[f"'{folded(label)}'"] += int(count)
    return groups


def likely_groups(table: "Table", roles: Roles, data: DataSection, labelled: bool | None) -> list[str]:
    """The columns of labels and categories, as far as an agent can tell before it has heard from the others."""
    names = [name for name in roles.features if name in roles.categorical or may_be_category(table.column(name))]
    if roles.target is None:
        return names
    if labelled is None:
        cells = table.column(roles.target)
        declared = data.positive or roles.target in roles.categorical
        labelled = bool(declared or may_be_category(cells) or len(cells.totals()) <= 2)
    return [roles.target] * labelled + names
