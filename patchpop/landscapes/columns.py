"""This module turns the columns of a table of patches into the values of parameters.

A column of numbers is used as it stands. A column of labels needs a number for each label.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, listed, unknown, within
from patchpop.files.cells import folded
from patchpop.files.numerals import MISSING, number
from patchpop.files.sheet import Column, Sheet, called, checked_column

_EXAMPLE = '{ column = "Habitat", values = { bog = 1, fen = 0 } }'


def column_of(name: str, written: Any) -> Column:
    """Check the entry `columns.<name>` of a landscape, and return the column that it names.

    `written` is either a column, or a mapping with a "column" and the "values" of its labels.
    """
    if not isinstance(written, Mapping):
        return checked_column(name, written)
    with within(f"columns.{name}"):
        for key in written.keys() - {"column", "values"}:
            raise unknown("key", key, ("column", "values"))
        values = checks.table(written.get("values"), _EXAMPLE)
        if not all(isinstance(value, int | float) for value in values.values()):
            raise InputError(f"give each label a number, as in {_EXAMPLE}.")
        return checked_column("column", written.get("column"))


def values_in(sheet: Sheet, written: Mapping[Any, Any]) -> dict[Any, Array]:
    """Return an array of numbers from `sheet` for each key of `written`, with NaN for a missing value.

    Each entry of `written` is a column, or a mapping with a "column" and the "values" of its labels.
    """
    plain = {key: each for key, each in written.items() if not isinstance(each, Mapping)}
    for key, column in plain.items():
        _check_not_labels(sheet, key, column)
    numbers = sheet.numbers(list(plain.values()))
    return {
        key: numbers[each]
        if key in plain
        else _numbers_for_labels(sheet, each["column"], each["values"])
        for key, each in written.items()
    }


def _check_not_labels(sheet: Sheet, key: Any, column: Column) -> None:
    """Refuse a parameter's column if it holds only labels, and show how to give them numbers."""
    cells = {cell for cell in sheet.cells(column) if cell.casefold() not in MISSING}
    is_text = all(cell[0].isalpha() and number(cell, ".") is None for cell in cells)
    if isinstance(key, str) and cells and is_text:
        label = min(cells)
        raise InputError(
            f"{called(column)} holds labels, such as {label!r}. Give each a number, as in "
            f"{key} = {{ column = {column!r}, values = {{ {label!r} = 1 }} }}."
        )


def _numbers_for_labels(sheet: Sheet, column: Column, values: Mapping[Any, float]) -> Array:
    """Return the number that `values` gives each row's label, or NaN where the label is missing.

    A label with no exact match is compared loosely, which ignores case. One with no match is an error.
    """
    exact = {str(label): value for label, value in values.items()}
    loose = {folded(label): value for label, value in exact.items()}
    labels = sheet.labels(column)
    found = {label: exact.get(label, loose.get(folded(label))) for label in set(labels)}
    unmatched = {
        label for label, value in found.items() if value is None and label.casefold() not in MISSING
    }
    if unmatched:
        raise InputError(
            f"{sheet.rows_where(label in unmatched for label in labels)}: {called(column)} is "
            f"{listed(map(repr, sorted(unmatched)))}, which values lacks. Give each label a number."
        )
    return np.array([found[label] for label in labels], dtype=float)
