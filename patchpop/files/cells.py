"""This module splits a user's table into rows of text cells, however it was saved.

A text file may have any of several separators and a workbook may have several sheets, so each
possible reading is offered for the caller to choose from.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from patchpop.errors import InputError, ignoring_warnings, listed, unknown
from patchpop.files.formats import check_is_table
from patchpop.files.text import read_text

UNSAVED = "\0formula"  # This stands for a formula whose value the workbook does not hold.
_WORKBOOKS = (".xlsx", ".xlsm")
# Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def check_saved(cells: Iterable[tuple[int, str]], what: str) -> None:
    """Refuse `cells` if any is a workbook's formula that has no saved value.

    Each cell comes as its row's number and its text. `what` names the cells in the message.
    """
    if lines := [str(line) for line, cell in cells if cell == UNSAVED]:
        raise InputError(
            f"row {listed(lines, 4)}: {what} is a formula with no saved value. Open the workbook in a "
            "spreadsheet program and save it, so that it is worked out."
        )


class Reading(NamedTuple):
    """One way to split a file into cells.

    `separator` is one character, or two spaces for aligned columns, or "sheet" for a workbook.
    `rows` holds the cells by line number, without empty rows or empty last cells.
    """

    separator: str
    rows: dict[int, list[str]]

    def check_quotes(self) -> None:
        """Refuse a cell that seems to hold further rows, as it does after a stray quote."""
        if len(self.separator) != 1:
            return
        for line, cells in self.rows.items():
            for later_lines in (cell.split("\n")[1:] for cell in cells):
                if any(
                    part.count(self.separator) >= max(len(cells) - 2, 1) for part in later_lines
                ):
                    raise InputError(
                        f"row {line - len(later_lines)}: a quote opens there, and takes in the "
                        "next rows. Remove or close it."
                    )


def as_text_cell(text: str) -> str:
    """Return `text`, with an apostrophe in front if a spreadsheet would run it as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def from_text_cell(cell: str) -> str:
    """Return `cell` without the apostrophe that `as_text_cell` may have put in front."""
    return cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell


def folded(header: str) -> str:
    """Return `header` in lower case and without spaces, so that headers match despite those."""
    return "".join(unicodedata.normalize("NFKC", header).casefold().split())


def readings(
    path: Path, sheet: str | None = None, encoding: str | None = None
) -> Iterator[Reading]:
    """Yield each plausible way to split the file at `path`, the likeliest first.

    A workbook gives one reading for each sheet, or only for the one that `sheet` names. A text file
    gives one for each possible separator, and its `encoding` is detected if it is not given.
    """
    check_is_table(path)
    if path.suffix.lower() in _WORKBOOKS:
        yield from _sheets(path, sheet)
        return
    text = unicodedata.normalize("NFC", read_text(path, encoding, code_pages=True))
    for separator in (mark for mark in "\t;,|" if mark in text):
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            rows = _tidied((reader.line_num, cells) for cells in reader)
        except csv.Error:
            continue
        yield Reading(separator, rows)
    lines = list(enumerate(text.split("\n"), 1))
    # Columns that are lined up with spaces may have single spaces inside them.
    for separator, cell in (("  ", r'"[^"]*"|\S+(?: [^\s"]\S*)*'), (" ", r'"[^"]*"|\S+')):
        if separator == "  " and not re.search(r"\S  +\S", text):
            continue
        split = (
            (n, [c.strip('"') for c in re.findall(cell, line)])
            for n, line in lines
            if not re.match(r"#(\s|$)", line)
        )
        yield Reading(separator, _tidied(split))


def _tidied(rows: Any) -> dict[int, list[str]]:
    """Return the cells by line number, from pairs of a line number and its raw cells.

    Cells are stripped of spaces. Empty last cells, empty rows and comments are left out.
    """
    kept = {}
    for line, raw in rows:
        cells = [cell.replace("\xa0", " ").strip() for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        # A comment is a lone "#" or has a space in it, since "#12" can be an id.
        is_comment = len(cells) == 1 and re.match(r"#(.*\s|$)", cells[0])
        if cells and not is_comment:
            kept[line] = cells
    return kept


def _sheets(path: Path, sheet: str | None) -> Iterator[Reading]:
    """Yield a reading of each sheet of a workbook, or only of the one that `sheet` names.

    A formula with no saved value gives the cell `UNSAVED`.
    """
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror}). Check the path.") from None
    with _workbook(raw, saved_values=True) as book:
        titles = [page.title for page in book.worksheets]
    if sheet is not None and sheet not in titles:
        raise unknown("sheet", sheet, titles)
    for title in titles if sheet is None else [sheet]:
        with _workbook(raw, saved_values=True) as book:
            cells = _cells_of(book[title])
        texts = {place: _cell_text(cell) for place, cell in cells.items() if cell.value is not None}
        # An empty cell of numeric type may be a formula with no saved value. A formula that gave ""
        # has the type of a text.
        blank = {at for at, cell in cells.items() if at not in texts and cell.data_type == "n"}
        if blank:
            with _workbook(raw, saved_values=False) as book:
                written = _cells_of(book[title])
            texts |= {at: UNSAVED for at in blank if at in written and written[at].data_type == "f"}
        rows: dict[int, list[str]] = {}
        for (line, column), text in sorted(texts.items()):
            row = rows.setdefault(line, [])
            # Pad with empty cells up to this column.
            row += [""] * (column - len(row) - 1) + [text]
        yield Reading("sheet", _tidied(rows.items()))


@contextmanager
def _workbook(raw: bytes, saved_values: bool) -> Iterator[Any]:
    """Yield the workbook in `raw`, with its formulas' `saved_values` or else the formulas.

    It is read as a stream, since otherwise one far cell or merged range makes a billion cells.
    """
    import openpyxl

    try:
        with ignoring_warnings():  # They are about styles and extensions, which hold no data.
            yield openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=saved_values)
    except Exception:  # Damage shows as any of a dozen errors.
        raise InputError("this is not a readable workbook. Save it again as .xlsx.") from None


def _cells_of(page: Any) -> dict[tuple[int, int], Any]:
    """Return the cells that the file holds for one sheet, by row and column."""
    from openpyxl.cell.read_only import EMPTY_CELL

    page.reset_dimensions()
    return {(c.row, c.column): c for row in page.iter_rows() for c in row if c is not EMPTY_CELL}


def _cell_text(cell: Any) -> str:
    """Return the text of a workbook's cell. A whole number has no decimal point."""
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0:
        # The format 000 shows 7 as 007.
        width = len(cell.number_format) if set(cell.number_format) == {"0"} else 0
        return str(int(value)).zfill(width)
    return "" if value is None else unicodedata.normalize("NFC", str(value))
