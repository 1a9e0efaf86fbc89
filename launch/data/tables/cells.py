"""One column of a table, whose cells can be taken as numbers or as labels."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....common import limits
from ....common.arrays import Array, Indices, Mask
from ....common.errors import InputError
from ....common.labels import TRUTH_VALUES, are_codes, label_text, merged_labels, positions_among, rounded_label
from ....common.text import folded, tidy
from ...config.advice import advised, setting
from ..notation import (
    HOURS,
    MINUTES,
    PERCENT,
    Quantity,
    are_one_unit,
    is_date,
    is_number,
    marks_that_fit,
    numeral_in,
    parse_number,
    parse_signed,
    percentage,
    quantity_in,
    strip_sign,
    unit_named,
)
from .arrow import factorised, has_character_at
from .column_store import Column
from .decimal_marks import Mark
from .reading import Reading

_MAX_ADVISED_WORDS = 10


class Spellings(NamedTuple):
    """A column of a file as it was typed, which codes and ids need even where they are numbers."""

    text: Any
    """An Arrow array, with a cell for each of the `lines`."""
    lines: Indices
    respelled: Mapping[str, str]
    """From the text that stands for a workbook's typed number to the number's usual spelling."""
    units: set[str]
    """Those that a workbook's formats show its numbers with."""

    def of_numbers(self, lines: Indices) -> tuple[Indices, list[str]]:
        """For each of these lines the index of its spelling, and the spellings, with a decimal point for a comma."""
        text = self.text if len(lines) == len(self.lines) else self.text.take(self.lines.searchsorted(lines))
        codes, distinct = factorised(text)
        return codes, [word.replace(",", ".") for word in distinct.to_pylist()]

    def has_leading_zeros(self) -> bool:
        return bool(has_character_at(self.text, "0", 0, min_length=2).any())


@dataclass(frozen=True)
class Cells:
    reading: Reading
    name: str
    raw: Column
    lines: Indices
    mark: Mark
    bare_unit: str
    """The unit that `data.units` gives to its bare numbers, if any."""
    spellings: Spellings | None
    """For a column from text or a workbook."""

    @property
    def source(self) -> str:
        return self.reading.source

    @cached_property
    def present(self) -> Mask:
        return ~pd.isna(self.raw)

    @property
    def gaps(self) -> int:
        return int((~self.present).sum())

    @cached_property
    def factorised(self) -> tuple[Indices, list[Any]]:
        """For each row the index of its value among the distinct ones, or -1 for a gap; and those values."""
        try:
            codes, distinct = pd.factorize(self.raw)
        except TypeError:  # Lists, as JSON leaves them.
            codes, distinct = pd.factorize(pd.Series(self.raw).map(str, na_action="ignore"))
        return codes, distinct.tolist()

    @property
    def has_numeric_dtype(self) -> bool:
        return self.raw.dtype.kind in "fiub"

    def _by_row(self, of_distinct: Any, for_gaps: Any) -> np.ndarray:
        return np.append(of_distinct, for_gaps)[self.factorised[0]]

    # As numbers

    @cached_property
    def values(self) -> Array:
        """NaN where there is no number. One with a unit in letters is a word: see `quantities`."""
        if self.has_numeric_dtype:
            numbers = self.raw if isinstance(self.raw, np.ndarray) else self.raw.to_numpy(dtype=float, na_value=np.nan)
            return np.array(numbers, dtype=float)
        return self._by_row(self._distinct_values, np.nan)

    @cached_property
    def _parsed(self) -> list[tuple[Any, str]]:
        """Each distinct cell's number, and its currency or per cent sign."""
        distinct, decimal = self.factorised[1], self.mark.decimal or "."
        return [(cell, "") if isinstance(cell, Real | np.bool_) else parse_signed(cell, decimal) for cell in distinct]

    @cached_property
    def _distinct_values(self) -> Array:
        distinct = self.factorised[1]
        values = np.array([number for number, _ in self._parsed], dtype=float)
        words = np.flatnonzero(np.isnan(values)).tolist()
        if all(folded(distinct[k]) in TRUTH_VALUES for k in words) and np.isin(np.delete(values, words), (0, 1)).all():
            values[words] = [TRUTH_VALUES[folded(distinct[k])] for k in words]
        return values

    @cached_property
    def is_word(self) -> Mask:
        """Marks the cells that hold something, but no finite number."""
        return self.present & ~np.isfinite(self.values)

    @cached_property
    def quantities(self) -> dict[int, Quantity]:
        """Its words by their index in `factorised`, if every one is a number with a unit or a duration."""
        if self.has_numeric_dtype:
            return {}
        distinct = self.factorised[1]
        found = {}
        for index in np.flatnonzero(~np.isfinite(self._distinct_values)).tolist():
            if not (quantity := self._quantity(distinct[index])):
                return {}
            found[index] = quantity
        return found

    def _quantity(self, cell: object) -> Quantity | None:
        quantity = quantity_in(str(cell))
        return quantity if quantity and np.isfinite(parse_number(quantity.number, self.mark.decimal or ".")) else None

    @cached_property
    def _amounts(self) -> Array:
        """`values`, with the quantities among them, and with bare percentages as fractions."""
        if not self.quantities and self.bare_unit != PERCENT:
            return self.values
        distinct = self.factorised[1]
        amounts = np.array(distinct if self.has_numeric_dtype else self._distinct_values, dtype=float)
        for index, amount in enumerate(amounts.tolist()):
            if index in self.quantities:
                amounts[index] = parse_number(self.quantities[index].number, self.mark.decimal or ".")
            elif self.bare_unit == PERCENT and not strip_sign(str(distinct[index]))[1]:
                amounts[index] = percentage(amount)
        return self._by_row(amounts, np.nan)

    @cached_property
    def units(self) -> Counter[str]:
        """The number of cells in each unit, with "" for bare numbers. A bare zero fits any unit."""
        shown = self.spellings and self.spellings.units
        if shown or self.has_numeric_dtype:
            return +Counter(dict.fromkeys(shown or [self.bare_unit], int((np.abs(self.values) > 0).sum())))
        counts = np.bincount(self.factorised[0] + 1, minlength=len(self._parsed) + 1)[1:]
        is_counted = np.isfinite(self._distinct_values) & (self._distinct_values != 0)
        signs = np.array([sign for _, sign in self._parsed], dtype=object)
        units = Counter[str]()
        for sign in set(signs[is_counted]):
            units[unit_named(sign) if sign else self.bare_unit] += int(counts[is_counted & (signs == sign)].sum())
        for index, quantity in self.quantities.items():
            units[quantity.unit] += int(counts[index])
        if HOURS in units and MINUTES in units:
            units[HOURS] += units.pop(MINUTES)
        return units

    @property
    def word_units(self) -> set[str]:
        """Those of its `quantities`."""
        return {quantity.unit for quantity in self.quantities.values()} & set(self.units)

    @property
    def unit(self) -> str | None:
        """Of a column that has just one; None if it has only zeros."""
        return min(self.units, key=lambda unit: (not unit, unit != PERCENT), default=None)

    @property
    def is_within_one(self) -> bool:
        return not (np.abs(self.values) > 1).any()

    @property
    def is_mostly_over_one_percent(self) -> bool:
        """Then the same percentages without their signs could not pass for fractions."""
        sizes = np.abs(self._amounts)
        return bool(2 * (sizes > 0.01).sum() > (sizes > 0).sum())

    def numbers(self) -> Array:
        """NaN only where a cell is missing."""
        if complaint := self.number_complaint():
            raise InputError(complaint)
        return self._amounts

    def weights(self) -> Array:
        weights = self.numbers()
        if (weights < 0).any():
            row = int((weights < 0).argmax())
            raise InputError(f"{self.location(row)}: a weight cannot be negative, but this is {weights[row]:g}.")
        return weights

    # As labels

    @cached_property
    def typed(self) -> tuple[Indices, list[Any]]:
        """As `factorised`, but with the cells of a file as they were typed."""
        if not self.spellings:
            return self.factorised
        if self.has_numeric_dtype:
            codes = np.full(len(self.lines), -1)
            codes[self.present], words = self.spellings.of_numbers(self.lines[self.present])
        else:
            codes, words = self.factorised
        return codes, [self.spellings.respelled.get(word, word) for word in words]

    @property
    def may_hold_codes(self) -> bool:
        """False only if no cell has a zero in front, or more digits than a float holds."""
        if not self.has_numeric_dtype:
            return True
        return bool((np.abs(self.values) > 2**53).any()) or bool(self.spellings and self.spellings.has_leading_zeros())

    @cached_property
    def labels(self) -> tuple[list[str], Indices]:
        """The labels, which may repeat in other spellings; and for each row the index of its label, or -1."""
        codes, distinct = self.typed
        return list(map(label_text, distinct)), codes

    @cached_property
    def levels(self) -> tuple[list[str], Indices]:
        """As `labels`, with one spelling for each number unless they are codes."""
        labels, codes = self.labels
        if self.has_codes:
            return labels, codes
        merged = merged_labels(labels, as_typed=False)
        if len(merged) == len(set(map(folded, labels))):
            return labels, codes
        return [merged[position] for position in positions_among(labels, merged)], codes

    @cached_property
    def has_codes(self) -> bool:
        return are_codes(self.labels[0])

    def has_more_labels_than(self, limit: int) -> bool:
        """It spares a column of measurements from being spelled out."""
        return self.has_numeric_dtype and len(np.unique(self.values[self.present])) > limit

    def positions_in(self, levels: list[str], rounded: bool = False) -> Indices:
        """For each row, the position of its label among these, or -1. `rounded` compares numbers to 15 digits."""
        labels, codes = self.labels
        if not rounded:
            return np.array([*positions_among(labels, levels), -1])[codes]
        exact = {folded(level): position for position, level in enumerate(levels)}
        by_value = positions_among(list(map(rounded_label, labels)), levels)
        found = [exact.get(folded(label), position) for label, position in zip(labels, by_value, strict=True)]
        return np.array([*found, -1])[codes]

    def label_counts(self) -> Counter[str]:
        """The number of rows with each of `levels`."""
        labels, codes = self.levels
        counts = Counter[str]()
        for label, count in zip(labels, np.bincount(codes + 1, minlength=len(labels) + 1)[1:].tolist(), strict=True):
            counts[label] += count
        return +counts

    def matches(self, markers: list[str]) -> Mask:
        """A code that no percentage or small amount could be, such as -99, also matches with a unit."""
        numbers = codes_as_numbers(markers)
        if self.has_numeric_dtype:
            return is_among(self.values, numbers, self.raw.dtype)
        found = np.isin(self.values, numbers) | (self.positions_in(markers) >= 0)
        if len(odd := numbers[(numbers < 0) | (numbers > 100)]):
            bare = [parse_number(numeral_in(str(cell)), self.mark.decimal or ".") for cell in self.factorised[1]]
            found |= self._by_row(np.isin(bare, odd), False)
        return found

    def count_dates(self) -> int:
        labels, codes = self.labels
        return int(np.array([*map(is_date, labels), False])[codes].sum())

    @cached_property
    def misspelt_numbers(self) -> int:
        """How many of its words are numbers in a way: infinite, or with the other decimal mark."""
        labels, codes = self.labels
        numeric = [is_number(label) or label.lstrip("-").lower() in ("inf", "infinity") for label in labels]
        return int((np.array([*numeric, False])[codes] & self.is_word).sum())

    # Why it cannot be used

    def location(self, row: int | None = None) -> str:
        in_row = "" if row is None else f", row {self.lines[row]}"
        return f"{self.source}{in_row}, column '{self.name}'"

    def gap_complaint(self) -> str | None:
        if self.present.all():
            return None
        fixes = {
            "To leave such rows out": setting("data.missing", "drop"),
            "To fill them": setting("data.missing", "impute"),
        }
        return advised(f"{self.location(int(self.present.argmin()))}: the value is missing.", fixes)

    def number_complaint(self) -> str | None:
        return (None if self.quantities else self.word_complaint()) or self._doubt() or self._scale_complaint()

    def word_complaint(self) -> str | None:
        """About its first word, for a column that is to hold numbers."""
        if not self.is_word.any():
            return None
        row = int(self.is_word.argmax())
        cell = tidy(self.raw[row])
        complaint = f"{self.location(row)}: '{cell[:60]}' is not a finite number."
        if is_number(cell):
            return f"{complaint} Other cells have another decimal mark: write all with the same."
        labels, codes = self.labels
        words = sorted({labels[code] for code in np.unique(codes[self.is_word]).tolist()})
        options = self.reading.options
        fixes = {}
        if self.quantities and len(units := set(self.units) - {""}) == 1:
            fixes["If all are in that unit"] = options.with_unit(self.name, units.pop())
        elif len(words) <= _MAX_ADVISED_WORDS:
            fixes["If such cells are missing"] = options.counting_as_missing(self.name, words)
        return advised(f"{complaint} Correct it.", fixes)

    def _doubt(self) -> str | None:
        return self.mark.doubt and f"{self.location()}: {self.mark.doubt}"

    def _scale_complaint(self) -> str | None:
        """About a number that is too large, or about numbers in different units."""
        too_large = np.abs(self._amounts) > limits.MAGNITUDE
        if too_large.any():
            row = int(too_large.argmax())
            beyond = f"{self._amounts[row]:g} is beyond {limits.MAGNITUDE:g}"
            return f"{self.location(row)}: {beyond}. Correct it, or use larger units."
        if are_one_unit(self.units):
            return None
        shown = " and ".join(unit or "bare numbers" for unit in sorted(self.units))
        fixes = self.reading.options.unit_fixes(self.name, set(self.units))
        return advised(f"{self.location()}: it mixes {shown}. Write all in one unit.", fixes)


def codes_as_numbers(codes: list[str]) -> Array:
    """With either decimal mark, and NaN for a word."""
    return np.array([parse_number(code, (marks_that_fit(code) or ["."])[0]) for code in codes])


def is_among(values: np.ndarray, numbers: Array, dtype: Any) -> Mask:
    """Numbers are compared as a column of this type holds them: -99.9 is another number in 32 bits."""
    stored = getattr(dtype, "numpy_dtype", dtype)
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            numbers = numbers.astype(stored)
    return np.isin(values, numbers)
