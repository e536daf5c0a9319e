"""This module finds a table and its header in a file or in pandas, and reads its columns.

Every plausible way to split a file is scored, and the one that best fits the wanted headers is
taken.
"""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, listed, unknown, warn
from patchpop.files.cells import Reading, check_saved, folded, from_text_cell, readings
from patchpop.files.numerals import MISSING, check_thousands, decimal_mark, is_number, number

# Titles and notes may come before the header, which is sought in this many first rows.
_MOST_TITLE_ROWS = 50
# This many first rows are enough to judge how to split a file that has no header.
_SAMPLED_ROWS = 200
# A separator is taken to split such a file if it gives more cells to a row than this, on average.
_LEAST_MEAN_WIDTH = 1.5
# By default, numpy.savetxt writes even whole numbers in this form.
_SAVED_BY_NUMPY = re.compile(r"-?\d\.\d{6,}e[-+]\d\d")
Column = str | int  # A column is named by its header, or by its number from 1.


@dataclass(frozen=True)
class Sheet:
    """A table of text cells under a `header`.

    `rows` holds the cells by the row number that an editor shows. `separator` is what split them,
    or "sheet" for a workbook or a pandas table. `decimal` is the decimal mark, or None if it is to
    be inferred. `row_name` is what messages call a row.
    """

    header: list[str]
    rows: dict[int, list[str]]
    separator: str
    decimal: str | None = None
    row_name: str = "row"

    def only(self, chosen: Iterable[bool]) -> "Sheet":
        """Return the table with only the `chosen` rows, which keep their numbers."""
        pairs = zip(self.rows.items(), chosen, strict=True)
        return replace(self, rows=dict(row for row, is_chosen in pairs if is_chosen))

    def has(self, name: str) -> bool:
        """Say whether a column is headed `name`, whatever the case and spaces."""
        return folded(name) in map(folded, self.header)

    def cells(self, name: Column) -> list[str]:
        """Return the text of the column `name` in each row, with "" where a row is too short."""
        at = self.place(name)
        cells = [row[at] if at < len(row) else "" for row in self.rows.values()]
        check_saved(zip(self.rows, cells, strict=True), called(name))
        return cells

    def place(self, name: Column) -> int:
        """Return the index, from 0, of the column `name`. An exact header beats a loose match."""
        if isinstance(name, int):
            if name > len(self.header):
                raise InputError(f"it has no column {name}. Choose from 1 to {len(self.header)}.")
            return name - 1
        exact = [at for at, title in enumerate(self.header) if title == name]
        found = exact or [
            at for at, title in enumerate(self.header) if folded(title) == folded(name)
        ]
        if not found:
            raise unknown("column", name, self.header)
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are headed {name!r}. Rename all but one.")
        return found[0]

    def labels(self, name: Column) -> list[str]:
        """Return the cells of the column `name` as names, so 007 keeps its zeros and NA is kept.

        A number that NumPy saved, such as 1.000000e+00, becomes 1. An apostrophe that guards a cell
        from being run as a formula is removed.
        """
        return [
            as_cell(float(cell)) if _SAVED_BY_NUMPY.fullmatch(cell) else from_text_cell(cell)
            for cell in self.cells(name)
        ]

    def check_header(self, wanted: Iterable[Column]) -> None:
        """Refuse a header that looks like a row of data, and has none of the `wanted` names.

        A name that is followed by whole numbers draws only a warning.
        """
        if any(isinstance(name, str) and self.has(name) for name in wanted):
            return
        first = [*next(iter(self.rows.values())), *[""] * len(self.header)]
        # For each column: whether its header is a number, and whether its first cell is.
        pairs = [(is_number(a), is_number(b)) for a, b in zip(self.header, first, strict=False)]
        if any(a for a, _ in pairs) and all(a == b for a, b in pairs):
            problem = (
                f"its first row, {listed(self.header, 4)}, looks like data. Add header = false, and "
                "give columns by number; or header = true, if it is a header."
            )
            if pairs[0][0] or any(is_number(a) and not a.isdecimal() for a in self.header):
                raise InputError(problem)
            warn(problem)  # Whole numbers after a name may well be years.

    def numbers(self, names: Sequence[Column]) -> dict[Any, Array]:
        """Return an array for each column in `names`, with NaN where a value is missing.

        The columns share one decimal mark. Any other cell that is no number is refused.
        """
        columns = {name: self.cells(name) for name in names}
        present = (c for cells in columns.values() for c in cells if c.casefold() not in MISSING)
        mark = decimal_mark(present, self.separator, self.decimal)
        values = {}
        for name, cells in columns.items():
            if self.decimal is None:
                check_thousands(cells, mark)
            parsed = [np.nan if c.casefold() in MISSING else number(c, mark) for c in cells]
            if None in parsed:
                at = parsed.index(None)
                raise InputError(
                    f"{self.row_name} {list(self.rows)[at]}: {called(name)} is {cells[at]!r}. Make it a "
                    f"plain number, with {mark!r} as its decimal mark."
                )
            values[name] = np.array(parsed, dtype=float)
        return values

    def rows_where(self, chosen: Any) -> str:
        """Return words such as "row 3" for the rows that the booleans in `chosen` mark."""
        lines = [str(line) for line, hit in zip(self.rows, chosen, strict=True) if hit]
        return f"{self.row_name}{'s' if len(lines) > 1 else ''} {listed(lines)}"


def called(column: Column) -> str:
    """Return what messages call a `column`: its header, or words such as "column 3"."""
    return column if isinstance(column, str) else f"column {column}"


def checked_column(key: str, column: Any) -> Column:
    """Return `column` if it is a header or a number from 1, or else refuse the setting `key`."""
    if not isinstance(column, str) and not (type(column) is int and column > 0):
        raise InputError(
            f"{key} must name a column, in quotes, or number it from 1, not {column!r:.60}."
        )
    return column


def read_sheet(
    table: Any,
    wanted: Iterable[Column],
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> Sheet:
    """Return the sheet in `table`, which is a path or a pandas table.

    The other arguments apply only to a file. Its header is the row that has the most of the
    `wanted` columns; but if `header` is False, it has none and its columns are numbered. `sheet`
    names a workbook's sheet, `encoding` is a text file's, and `decimal` is the decimal mark. Each
    of these three is inferred if it is None.
    """
    if not isinstance(table, str | os.PathLike):
        return _from_pandas(table)
    if not isinstance(header, bool | None):
        raise InputError(f"header must be true or false, not {header!r}.")
    names = {folded(name) for name in wanted if isinstance(name, str)}
    if header is False:
        return _headerless(list(readings(Path(table).expanduser(), sheet, encoding)), decimal)
    best = None  # This holds the best score so far, with its header's line and its reading.
    for reading in readings(Path(table).expanduser(), sheet, encoding):
        if reading.rows:
            candidate = (*_header_of(reading, names), reading)
            best = candidate if best is None or candidate[0] > best[0] else best
            # Stop at a reading that has every wanted column, and whose header and rows fit.
            if best[0][:3] == (len(names), True, True):
                break
    if best is None:
        raise InputError("it is empty. Give it a header and rows.")
    _, header_line, reading = best
    return _sheet_below_header(reading, header_line, decimal)


def _headerless(options: list[Reading], decimal: str | None) -> Sheet:
    """Return the best of the readings in `options` as a sheet whose columns are numbered from 1.

    For a workbook, that is its first sheet that is not empty.
    """

    def fit(reading: Reading) -> tuple[bool, float]:
        """Return whether a reading splits the rows, and the share of cells that are numbers."""
        rows = list(reading.rows.values())[:_SAMPLED_ROWS]
        cells = [cell for row in rows for cell in row]
        is_split = len(cells) > _LEAST_MEAN_WIDTH * len(rows)
        return is_split, sum(map(is_number, cells)) / len(cells)

    options = [each for each in options if each.rows]
    if not options:
        raise InputError("it is empty. Give it rows.")
    reading = options[0] if options[0].separator == "sheet" else max(options, key=fit)
    width = max(map(len, reading.rows.values()))
    numbers = [str(n + 1) for n in range(width)]
    return _checked_sheet(reading, numbers, reading.rows, decimal)


def _header_of(reading: Reading, names: set[str]) -> tuple[tuple[int, bool, bool, int], int]:
    """Return a score of how well `reading` fits, and the line of its likeliest header.

    Scores are compared as tuples. Their parts are how many of `names` the header has, whether it is
    about as wide as the usual row, whether the rows fit it, and how many rows have the usual width.
    A table of one column scores nothing on the second and the last.
    """
    widths = Counter(map(len, reading.rows.values()))
    usual_width = max(widths, key=lambda width: (widths[width], width))
    scores = {
        line: (
            len(names & {folded(cell) for cell in cells}),
            len(cells) >= max(usual_width - 1, min(usual_width, 2)),
        )
        for line, cells in list(reading.rows.items())[:_MOST_TITLE_ROWS]
    }
    line = max(scores, key=scores.__getitem__)
    found, wide_enough = scores[line]
    extra_cells = {
        len(cells) - len(reading.rows[line]) for at, cells in reading.rows.items() if at > line
    }
    # Only spaces leave doubt where a cell ends, and there every row must fit the header.
    fits = bool(reading.separator.strip(" ")) or extra_cells in ({0}, {1})
    return (
        found,
        wide_enough and usual_width > 1,
        fits,
        widths[usual_width] * (usual_width > 1),
    ), line


def _sheet_below_header(reading: Reading, first: int, decimal: str | None) -> Sheet:
    """Return the sheet whose header is on line `first`, without any repeats of that header."""
    header = reading.rows[first]
    rows = {line: cells for line, cells in reading.rows.items() if line > first and cells != header}
    if not rows:
        reading.check_quotes()
        other = ", or header = false" if any(map(is_number, header)) else ""
        raise InputError(f"there are no rows under the header. Add them{other}.")
    # R's write.table leaves the row names' column out of the header. With commas, the same shape
    # would more likely come from decimal commas.
    distinct_row_names = len({cells[0] for cells in rows.values() if len(cells) == len(header) + 1})
    if reading.separator not in (",", "sheet") and distinct_row_names == len(rows):
        header = ["", *header]
    return _checked_sheet(reading, header, rows, decimal)


def _checked_sheet(
    reading: Reading, header: list[str], rows: dict[int, list[str]], decimal: str | None
) -> Sheet:
    """Return the sheet, or refuse a stray quote or a row that does not fit the header.

    A row may be shorter than the header, unless its cells are separated by spaces.
    """
    reading.check_quotes()
    for line, cells in rows.items():
        if len(cells) > len(header) or (
            len(cells) < len(header) and reading.separator.strip(" ") == ""
        ):
            raise InputError(
                f"row {line} has {len(cells)} cells, and the header has {len(header)}. Put quotes round "
                "a cell that holds the separator, name every column, and write NA for a missing value."
            )
    return Sheet(header, rows, reading.separator, decimal)


def _from_pandas(table: Any) -> Sheet:
    """Return a DataFrame as a sheet of text cells, with its index as the first columns."""
    import pandas as pd

    if not isinstance(table, pd.DataFrame):
        raise InputError(f"must be a path or a pandas table, not a {type(table).__name__}.")
    if table.empty and not len(table.index):
        raise InputError("the table has no rows. Add them.")
    shown = table.reset_index(
        names=[name or "" for name in table.index.names], allow_duplicates=True
    )
    rows = ([as_cell(value) for value in row] for row in shown.itertuples(index=False))
    return Sheet([str(name) for name in shown.columns], dict(enumerate(rows, 1)), "sheet", ".")


def as_cell(value: Any) -> str:
    """Return `value` as the text of a cell, which is empty for None, NaN or pandas' NA.

    A whole float loses its decimal point, since pandas turns a column of whole numbers into floats
    if one is missing. True and False become 1 and 0.
    """
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        return str(int(value)) if float(value).is_integer() else repr(float(value))
    if value is None or str(value) == "<NA>":
        return ""
    return str(int(value) if isinstance(value, bool) else value).strip()
