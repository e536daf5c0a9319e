"""List the points of a sweep, which are all combinations of the varied values and of a table's rows."""

import hashlib
import json
import math
import os
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, warn, within
from patchpop.files.cells import folded
from patchpop.files.numerals import number
from patchpop.files.sheet import Sheet, read_sheet
from patchpop.model.core import Model
from patchpop.model.written import overrides

MOST_POINTS = 10**6
_FORMS = "Write FROM:TO:COUNT, FROM:TO:COUNT:log, or a list such as 1,2,5."
# `len` must fit in a machine integer, even for a grid that is about to be refused as too large.
_LARGEST_LENGTH = 2**62
# An evenly spaced value within this share of the larger end is a zero that rounding has missed.
_ROUNDING_ERROR = 1e-14
# A header such as K[rich] is matched regardless of case and spaces for only this many patches.
_MOST_PATCHES_MATCHED = 20


class Point(NamedTuple):
    """One combination of settings, with the seed of its runs and the key that they are saved by.

    The key and the seed follow from its own values, so that it is the same in a larger grid.
    """

    settings: dict[str, float | str]
    key: str
    seed: int


class Grid:
    """A grid holds every combination of the values in `vary` with the rows of `table`.

    `columns` are the table's columns, and its rows make the first axis. Each of `axes` is one more
    axis. `scenarios` are the names of the table's rows, if they have any.

    `vary` maps a name to its values, as numbers or as text such as "1:10:20". `table` is a file, a
    data frame or a mapping of columns. Either may be None.
    """

    def __init__(self, model: Model, vary: Mapping[str, Any] | None, table: Any) -> None:
        vary = checks.table({} if vary is None else vary, '{"K": [1, 2, 5]}')
        self.axes = {name: _values(name, written) for name, written in vary.items()}
        self.columns, self.scenarios = ({}, None) if table is None else _columns(model, table)
        self.names = [*self.columns, *self.axes]
        if not self.names:
            raise InputError("nothing varies. Give --vary, as in K=1:10:20, or --table FILE.")
        # Two spellings can name the same thing, so names are compared after they are parsed.
        targets = [
            (overrides.split_target(str(name)), str(name).endswith("*")) for name in self.names
        ]
        repeated = [n for n, t in zip(self.names, targets, strict=True) if targets.count(t) > 1]
        if repeated:
            raise InputError(f"{repeated[0]} is varied twice. Give it once.")
        with within(model.source):
            _check_names(model, self.names)
        rows = list(zip(*(column.tolist() for column in self.columns.values()), strict=True))
        self._rows = rows or [()]  # Without a table there is one empty row.
        table_axis = [len(self._rows)] if self.columns else []
        self.shape = (*table_axis, *map(len, self.axes.values()))
        if len(self) > MOST_POINTS:
            raise InputError(
                f"the sweep has {len(self):,} points, and the limit is {MOST_POINTS:,}."
            )
        seen: Counter[tuple[Any, ...]] = Counter()
        # This counts each row's earlier copies, so that a row given twice gets runs of its own.
        self._repeat = []
        for row in self._rows:
            self._repeat.append(seen[row])
            seen[row] += 1

    def __len__(self) -> int:
        return min(math.prod(self.shape), _LARGEST_LENGTH)

    def point(self, index: int, seed: int) -> Point:
        """Return the point at the flat `index`. Its seed is a hash of its settings and the sweep's `seed`."""
        row, *positions = np.unravel_index(index, (len(self._rows), *map(len, self.axes.values())))
        values = [
            *self._rows[row],
            *(
                float(axis[position])
                for axis, position in zip(self.axes.values(), positions, strict=True)
            ),
        ]
        # Sorting puts r before r[deep], so that the value for one patch overrides the general one.
        settings = dict(sorted(zip(self.names, values, strict=True)))
        digest = hashlib.sha256(
            json.dumps([seed, settings, self._repeat[row]]).encode()
        ).hexdigest()
        return Point(settings, digest[:32], int(digest[-12:], 16))


def _check_names(model: Model, names: list[str]) -> None:
    """Raise an InputError unless each name is something in the model that a sweep can vary."""
    for name in names:
        if not isinstance(name, str) or (
            name in ("until", "title") and name not in model.parameters
        ):
            raise InputError(f"cannot vary {name}. For earlier times, give --trajectories.")
    # Setting each name to 1 in a copy of the model's content raises the error for a bad name.
    overrides.apply(model.to_dict(), model.patches, dict.fromkeys(names, 1).items(), {})


def _values(name: str, written: Any) -> Array:
    """Return the values of `name`, given as text or as numbers. They must be finite and distinct."""
    with within(f"cannot vary {name}"):
        try:
            values = (
                _parsed(written) if isinstance(written, str) else np.array(written, float, ndmin=1)
            )
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"cannot read {written!r}. {_FORMS}") from None
        if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
            raise InputError(f"it takes finite numbers, not {written!r}. {_FORMS}")
        if len(set(values.tolist())) < len(values):
            raise InputError("a value comes twice. Give each once, and raise --replicates.")
    return values + 0.0  # Adding zero turns -0 into 0.


def _parsed(text: str) -> Array:
    """Return the values that `text` stands for: FROM:TO:COUNT, FROM:TO:COUNT:log, or a list with commas."""
    if ":" not in text:
        return np.array([float(part) for part in text.strip().strip("[]").split(",")])
    first, last, count, *scale = (part.strip() for part in text.split(":"))
    ends = np.array([float(first), float(last)])
    if scale not in ([], ["log"]) or not np.isfinite(ends).all():
        raise ValueError
    if scale and ends.min() <= 0:
        raise InputError("with log, both ends must be above 0.")
    spaced: Any = np.geomspace if scale else np.linspace
    with np.errstate(all="ignore"):
        values = spaced(*ends, checks.whole("the count", float(count), 2, MOST_POINTS))
    noise = 0 if scale else _ROUNDING_ERROR * np.abs(ends).max()
    # Values are rounded to twelve figures, so that users can select a point by its value.
    return np.array([float(f"{value:.12g}") if abs(value) > noise else 0.0 for value in values])


def _columns(model: Model, table: Any) -> tuple[dict[str, Array], list[str] | None]:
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
        _check_names(model, names)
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
