"""This module reads a table with a column for each setting, as `sweep --table` and `--draws` take it."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, warn, within
from patchpop.files.cells import folded
from patchpop.files.numerals import number
from patchpop.files.sheet import Sheet, read_sheet
from patchpop.model.core import Model
from patchpop.model.written import overrides

# A header such as K[rich] is matched regardless of case and spaces for only this many patches.
_MOST_PATCHES_MATCHED = 20


def check_names(model: Model, names: list[str]) -> None:
    """Raise an InputError unless each name is something in the model that can be varied."""
    for name in names:
        if not isinstance(name, str) or (
            name in ("until", "title") and name not in model.parameters
        ):
            raise InputError(f"cannot vary {name}. For earlier times, give --trajectories.")
    # Setting each name to 1 in a copy of the model's content raises the error for a bad name.
    overrides.apply(model.to_dict(), model.patches, dict.fromkeys(names, 1).items(), {})


def read_settings(model: Model, table: Any) -> tuple[dict[str, Array], list[str] | None]:
    """Read a table of settings, and return its columns by name, and its rows' names if it has any.

    `table` is a file, a data frame or a mapping. The columns hold numbers, except for "removed",
    which holds the names of the patches to remove.
    """
    import pandas as pd

    # These are the names that can be set, and `wanted` adds their forms for single patches.
    known = list(overrides.owners_in(model.to_dict()))
    with within(os.fspath(table) if isinstance(table, str | os.PathLike) else "table"):
        wanted = [
            *known,
            *(f"{n}[{p}]" for n in known for p in model.patches[:_MOST_PATCHES_MATCHED]),
        ]
        sheet = read_sheet(pd.DataFrame(table) if isinstance(table, Mapping) else table, wanted)
        titles = [title for title in sheet.header if title]
        # A column without a header must be empty, unless it is the first.
        for at in (at for at, title in enumerate(sheet.header) if at and not title):
            if any(row[at:][:1] not in ([], [""]) for row in sheet.rows.values()):
                raise InputError(f"column {at + 1} has no header. Name it, or remove it.")
        scenarios = None
        names_title = _column_of_names(sheet, titles, known)
        if names_title is not None:
            scenarios = sheet.labels(names_title)
            titles.remove(names_title)
        for title in [t for t in titles if _is_annotation(sheet, t, known)]:
            warn(
                f"the table's column {title!r} holds no numbers and names no parameter, and is left out."
            )
            titles.remove(title)
        names = [_known_spelling(title, wanted) for title in titles]
        check_names(model, names)
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two columns set {repeated[0]}. Remove one.")
        texts = {}
        if "removed" in names and "removed" not in model.parameters:
            cells = sheet.labels(titles.pop(names.index("removed")))
            names.remove("removed")
            # An empty cell leaves the model as it is.
            as_names = "; ".join(np.array(list(model.patches), dtype=object)[model.is_removed])
            default = model.removed if isinstance(model.removed, str) else as_names
            texts = {"removed": np.array([cell or default for cell in cells], dtype=object)}
            if scenarios is None and len(set(cells)) == len(cells):
                scenarios = [f"without {cell}" if cell else "as it is" for cell in cells]
        columns = dict(zip(names, sheet.numbers(titles).values(), strict=True))
        for name, values in columns.items():
            if (bad := ~np.isfinite(values)).any():
                raise InputError(f"{name} has no number in {sheet.rows_where(bad)}. Fill it in.")
    # Adding zero turns -0 into 0.
    return {name: values + 0.0 for name, values in columns.items()} | texts, scenarios


def _column_of_names(sheet: Sheet, titles: list[str], known: list[str]) -> str | None:
    """Return the title of the column that names the rows, or None if there is none.

    It is the column headed "scenario", or else the first annotation (see `_is_annotation`) with a
    different text in each row. `known` lists the names in the model that can be set.
    """
    headed = [t for t in titles if folded(t) == "scenario" and "scenario" not in map(folded, known)]
    for title in headed or (t for t in titles if _is_annotation(sheet, t, known)):
        labels = sheet.labels(title)
        if all(labels) and len(set(labels)) == len(labels):
            return title
        if headed:
            raise InputError("a scenario's name is missing or comes twice. Give each row its own.")
    return None


def _is_annotation(sheet: Sheet, title: str, known: list[str]) -> bool:
    """Return whether a column is only for the reader: it names nothing in `known` and holds no number."""
    is_known = folded(overrides.split_target(title)[0]) in map(folded, known)
    cells = sheet.cells(title)
    return not is_known and all(
        number(cell, decimal_mark) is None for cell in cells for decimal_mark in ".,"
    )


def _known_spelling(title: str, known: list[str]) -> str:
    """Return the one name in `known` that matches `title` but for case and spaces, or else `title`."""
    alike = [name for name in known if folded(name) == folded(title)]
    return alike[0] if len(alike) == 1 else title
