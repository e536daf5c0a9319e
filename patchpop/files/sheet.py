"""A table with a header: find it in a file or take it from pandas, and read its columns."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, listed, unknown
from patchpop.files.cells import Reading, folded, from_text_cell, readings
from patchpop.files.numerals import MISSING, check_thousands, decimal_mark, number

_MOST_TITLE_ROWS = 50


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    rows: dict[int, list[str]]  # by the number that an editor shows
    separator: str
    decimal: str | None = None

    def has(self, name: str) -> bool:
        return folded(name) in map(folded, self.header)

    def cells(self, name: str) -> list[str]:
        exact = [at for at, title in enumerate(self.header) if title == name]
        found = exact or [
            at for at, title in enumerate(self.header) if folded(title) == folded(name)
        ]
        if not found:
            raise unknown("column", name, self.header)
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are headed {name!r}. Rename all but one.")
        return [row[found[0]] if found[0] < len(row) else "" for row in self.rows.values()]

    def labels(self, name: str) -> list[str]:
        """Text as it stands: 007 keeps its zeros, and NA is a name."""
        return [from_text_cell(cell) for cell in self.cells(name)]

    def numbers(self, names: Sequence[str]) -> dict[str, Array]:
        """NaN where a value is missing."""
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
                    f"row {list(self.rows)[at]}: {name} is {cells[at]!r}. Make it a plain number, "
                    f"with {mark!r} as its decimal mark."
                )
            values[name] = np.array(parsed, dtype=float)
        return values

    def rows_where(self, chosen: Any) -> str:
        lines = [str(line) for line, hit in zip(self.rows, chosen, strict=True) if hit]
        return f"row{'s' * (len(lines) > 1)} {listed(lines)}"


def read_sheet(
    table: Any,
    wanted: Iterable[str],
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Sheet:
    """From a path or a pandas table. The header is the row that has the most of `wanted`."""
    if not isinstance(table, str | os.PathLike):
        return _from_pandas(table)
    names, best = {folded(name) for name in wanted}, None
    for reading in readings(Path(table).expanduser(), sheet, encoding):
        if reading.rows:
            candidate = (*_header_of(reading, names), reading)
            best = candidate if best is None or candidate[0] > best[0] else best
            if best[0][:3] == (len(names), True, True):
                break
    if best is None:
        raise InputError("it is empty. Give it a header and rows.")
    return _below(best[2], best[1], decimal)


def _header_of(reading: Reading, names: set[str]) -> tuple[tuple[int, bool, bool, int], int]:
    """How well the reading fits, and its header's line."""
    widths = Counter(map(len, reading.rows.values()))
    usual = max(widths, key=lambda width: (widths[width], width))
    scores = {
        line: (
            len(names & {folded(cell) for cell in cells}),
            len(cells) >= max(usual - 1, min(usual, 2)),
        )
        for line, cells in list(reading.rows.items())[:_MOST_TITLE_ROWS]
    }
    line = max(scores, key=scores.__getitem__)
    found, wide_enough = scores[line]
    below = {
        len(cells) - len(reading.rows[line]) for at, cells in reading.rows.items() if at > line
    }
    # Only spaces leave doubt where a cell ends, and there every row must fit the header.
    fits = bool(reading.separator.strip(" ")) or below in ({0}, {1})
    return (found, wide_enough and usual > 1, fits, widths[usual] * (usual > 1)), line


def _below(reading: Reading, first: int, decimal: str | None) -> Sheet:
    reading.check_quotes()
    header = reading.rows[first]
    rows = {line: cells for line, cells in reading.rows.items() if line > first and cells != header}
    if not rows:
        raise InputError("there are no rows under the header. Add them.")
    # R's write.table leaves the row names' column out of the header. With commas, the same shape
    # would more likely come from decimal commas.
    longer = len({cells[0] for cells in rows.values() if len(cells) == len(header) + 1})
    if reading.separator not in (",", "sheet") and longer == len(rows):
        header = ["", *header]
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
    """pandas turns a column of whole numbers into floats if one is missing."""
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        return str(int(value)) if float(value).is_integer() else repr(float(value))
    return (
        ""
        if value is None or str(value) == "<NA>"
        else str(int(value) if isinstance(value, bool) else value).strip()
    )
