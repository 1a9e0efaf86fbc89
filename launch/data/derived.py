"""Features that are worked out from a table's columns: `data.transform` and `data.interactions`.

A sample is (features, products, target). Training and `predict` take the same three steps:

    1. `with_transforms`   a logarithm or a root replaces its column
    2. gaps are filled with the means of those columns
    3. `with_products`     squares and interactions are multiplied out
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...common import limits
from ...common.errors import InputError, refuse_columns
from ...common.samples import Samples, dense, is_sparse, row_batches, stacked, writable
from ..config.advice import advised, setting
from ..config.data import DataSection
from .column_roles import ColumnRoles
from .dataset import Encoding

if TYPE_CHECKING:
    from .tables import Table

_FUNCTIONS = {"log": np.log, "sqrt": np.sqrt}
_MAX_CODES = 4
_INVERSES = {"log": np.exp, "sqrt": np.square}


def with_derived_features(encoding: Encoding, roles: ColumnRoles, data: DataSection, is_linear: bool) -> Encoding:
    """The encoding with the two keys, once they have been checked against its columns."""
    if not (roles.transforms or roles.interactions):
        return encoding
    if not is_linear:
        key = "transform" if roles.transforms else "interactions"
        raise InputError(f"data.{key}: only the losses of a linear model take derived features. Remove the key.")
    for name in roles.transforms:
        if name in encoding.categories or name not in encoding.features:
            reason = "is a category, and not a number" if name in encoding.categories else "is not a feature"
            reason = "is the target, which cannot be transformed" if name == encoding.target else reason
            others = {other: function for other, function in roles.transforms.items() if other != name}
            fixes = {"To do without": setting("data.transform", others or None)}
            raise InputError(advised(f"data.transform: the column '{name}' {reason}.", fixes))
    for pair in roles.interactions:
        if unused := [name for name in pair if name not in encoding.features]:
            others = [other for other in roles.interactions if unused[0] not in other]
            fixes = {"To do without": setting("data.interactions", others or None)}
            raise InputError(advised(f"data.interactions: the column '{unused[0]}' is not a feature.", fixes))
    derived = replace(encoding, transforms=roles.transforms, interactions=roles.interactions)
    for name in _derived_names(derived):
        if name in encoding.table_columns:
            complaint = f"data: a derived feature would be named '{name}', and the table has such a column."
            raise InputError(advised(complaint, {"To leave that column out": data.leaving_out([name])}))
    return derived


def _derived_names(encoding: Encoding) -> Iterator[str]:
    yield from encoding.products
    for name, function in encoding.transforms.items():
        if function in _FUNCTIONS:
            yield from encoding.names_of(name)


def leaving_out(names: list[str], encoding: Encoding, data: DataSection) -> str:
    """The options that leave out these features or products, and all that is derived from them."""
    columns = [name for name in names if name not in encoding.products]
    products = [encoding.products[name] for name in names if name in encoding.products]
    transforms = {
        name: function
        for name, function in encoding.transforms.items()
        if name not in columns and (name, name) not in products
    }
    pairs = [pair for pair in encoding.interactions if tuple(pair) not in products and not set(pair) & set(columns)]
    options = [
        data.leaving_out(columns) if columns else "",
        setting("data.transform", transforms or None) if transforms != encoding.transforms else "",
        setting("data.interactions", pairs or None) if pairs != encoding.interactions else "",
    ]
    return " ".join(filter(None, options))


def with_transforms(samples: Samples, encoding: Encoding, table: "Table") -> Samples:
    """In place, unless the samples are read-only. They have a row for each of the table's."""
    functions = {name: function for name, function in encoding.transforms.items() if function in _FUNCTIONS}
    refuse_columns(_domain_complaint(samples, encoding, table, name) for name in functions)
    for name, function in functions.items():
        (column,) = encoding.spans[name]
        samples = writable(samples)
        if is_sparse(samples):  # A root keeps the zeros, and a logarithm has met none.
            entries = samples.indices == column
            samples.data[entries] = _FUNCTIONS[function](samples.data[entries])
        else:
            samples[:, column] = _FUNCTIONS[function](samples[:, column])
    return samples


def _domain_complaint(samples: Samples, encoding: Encoding, table: "Table", name: str) -> str | None:
    values = dense(samples[:, encoding.spans[name]])[:, 0]
    is_log = encoding.transforms[name] == "log"
    is_outside = values <= 0 if is_log else values < 0
    if not is_outside.any():
        return None
    row = int(is_outside.argmax())
    cells = table.column(name)
    complaint = f"{cells.location(row)}: {values[row]:g} has no {'logarithm' if is_log else 'square root'}."
    codes = [f"{code:.15g}" for code in np.unique(values[is_outside])]
    options = cells.reading.options
    fixes = {}
    if len(codes) <= _MAX_CODES:
        fixes["If it stands for a missing value"] = options.counting_as_missing(name, codes)
    if isinstance(options, DataSection):  # The model has yet to be fitted.
        others = {other: function for other, function in encoding.transforms.items() if other != name}
        if not (values < 0).any():
            fixes["For the square root"] = setting("data.transform", others | {name: "sqrt"})
        fixes["To do without"] = setting("data.transform", others or None)
    return advised(complaint, fixes)


def untransformed(value: float, encoding: Encoding, name: str) -> float:
    """From an entry of a sample back to the unit of the table's column."""
    return float(_INVERSES.get(encoding.transforms.get(name, ""), float)(value))


def with_products(samples: Samples, encoding: Encoding, source: str) -> Samples:
    """In place, unless the samples are sparse or read-only. Until now the products' columns hold zeros."""
    pairs = [pair for name in encoding.products for pair in encoding.factors_of(name)]
    if not pairs:
        return samples
    left, right = np.array(pairs).T
    columns = slice(-1 - len(pairs), -1)
    if is_sparse(samples):
        products = samples[:, left] * samples[:, right]
        samples = stacked([samples[:, : columns.start], products, samples[:, -1:]], axis=1)
        samples.sort_indices()
        largest = np.nanmax(np.abs(products.data), initial=0.0)
    else:
        samples = writable(samples)
        largest = 0.0
        for rows in row_batches(samples):
            products = samples[rows, left] * samples[rows, right]
            samples[rows, columns] = products
            largest = np.nanmax(np.abs(products), initial=largest)
    if largest > limits.MAGNITUDE:
        raise InputError(f"{source}: a square or an interaction is over {limits.MAGNITUDE:g}. Use larger units.")
    return samples
