"""This module reads a table or a matrix of links once, into lists that a saved model can hold.

`Lists` maps "from" and "to", and perhaps "weight" and "distance", to one value for each link.
"""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, listed, unknown, warn, within
from patchpop.files.cells import check_saved, folded, from_text_cell, readings
from patchpop.files.numerals import MISSING, decimal_mark, number
from patchpop.files.sheet import Column, Sheet, as_cell, called, checked_column, read_sheet
from patchpop.landscapes.geometry import check_link_count
from patchpop.parts import Move

ENDS = ("from", "to")
MEASURES = ("weight", "distance")
_OTHER_ENDS = ("source", "target")  # networkx and Gephi use these titles.
# These keys of a move say how to read its file, and are cleared once it is read.
READING_KEYS = ("rows", "sheet", "encoding", "decimal", "columns", "header")
Lists = dict[str, Any]


def with_listed_links(move: Move, patches: Sequence[str], as_listed: Sequence[str]) -> Move:
    """Return `move` with its table or matrix of links read into lists, if it has one.

    `patches` names the model's patches. `as_listed` also names those that were dropped for missing
    values. The table may mention these, but their links are dropped with them.
    """
    source = move.links if move.matrix is None else move.matrix
    if source is None or (isinstance(source, Mapping) and move.matrix is None):
        return move
    if move.matrix is not None and move.links is not None:
        raise InputError("give links or matrix, not both.")
    if move.matrix is not None and move.rows not in ENDS:
        raise InputError(
            'say whether a row is where moves start or end: add rows = "from" or rows = "to".'
        )
    if move.matrix is not None and move.columns is not None:
        raise InputError("columns is for a table of links, and not a matrix. Remove it.")
    is_file = isinstance(source, str | os.PathLike)
    name = os.fspath(source) if is_file else "links" if move.matrix is None else "matrix"
    with within(name):
        lists = (
            _links_from_table(move, as_listed)
            if move.matrix is None
            else _links_from_matrix(move, as_listed)
        )
    staying = [start for start, end in zip(lists["from"], lists["to"], strict=True) if start == end]
    if staying and move.kernel is not None and move.self_links is None:
        warn(
            f"{name}: the links from a patch to itself (its diagonal, for {listed(staying, 3)}) were "
            "dropped, so the kernel shares out all who leave among the other patches. To count them "
            "as staying, add self_links = true; to confirm this, self_links = false."
        )
    lists = among(lists, patches, bool(move.self_links))
    cleared: dict[str, Any] = dict.fromkeys(("matrix", *READING_KEYS))
    return replace(move, links=lists, **cleared)


def patches_named_by(move: Move) -> list[str]:
    """Return the names in a move's table of links, row by row and with repeats, if it has a table."""
    if move.links is None or isinstance(move.links, Mapping):
        return []
    with within(os.fspath(move.links) if isinstance(move.links, str | os.PathLike) else "links"):
        sheet, columns = _read_table(move)
        ends = zip(*(sheet.labels(columns[end]) for end in ENDS), strict=True)
        return [name for pair in ends for name in pair if name]


def among(lists: Lists, patches: Sequence[str], self_links: bool = False) -> Lists:
    """Return the links in `lists` that have both ends among `patches`.

    A link from a patch to itself is kept only if `self_links` is true.
    """
    kept = set(patches)
    chosen = np.array(
        [
            a in kept and b in kept and (self_links or a != b)
            for a, b in zip(lists["from"], lists["to"], strict=True)
        ],
        bool,
    )
    return {key: np.array(values, dtype=object)[chosen] for key, values in lists.items()}


def _read_table(move: Move) -> tuple[Sheet, dict[str, Column]]:
    """Return a move's table of links, and the columns that hold "from", "to" and any measures."""
    with within("columns"):
        given = checks.table(move.columns or {}, '{ from = "US", to = "DS" }')
        for key, column in given.items():
            if key not in (*ENDS, *MEASURES):
                raise unknown("key", key, (*ENDS, *MEASURES))
            checked_column(key, column)
    wanted = [*given.values(), *(() if given.keys() >= {*ENDS} else (*ENDS, *_OTHER_ENDS))]
    sheet = read_sheet(move.links, wanted, move.sheet, move.encoding, move.decimal, move.header)
    check_link_count(len(sheet.rows))
    if move.header is False:
        # With no header, the columns are from and to, and then weight if there are just three and
        # the user names none.
        in_order = (*ENDS, "weight")[: 3 if len(sheet.header) == 3 and not given else 2]
        return sheet, {key: at for at, key in enumerate(in_order, 1)} | {**given}
    if move.header is None:
        sheet.check_header(wanted)
    usual = {**dict(zip(_OTHER_ENDS, ENDS, strict=True)), **{k: k for k in (*ENDS, *MEASURES)}}
    columns = {key: title for title, key in usual.items() if sheet.has(title)} | {**given}
    if not columns.keys() >= {*ENDS}:
        first, second = [*sheet.header, "a", "b"][:2]
        raise InputError(
            f"it needs columns headed from and to, and has {listed(sheet.header)}. Say which they are, "
            f'as in columns = {{ from = "{first}", to = "{second}" }}; or add header = false.'
        )
    return sheet, columns


def _links_from_table(move: Move, names: Sequence[str]) -> Lists:
    """Return the lists of links in a move's table, whose ends must be among the patches `names`."""
    sheet, columns = _read_table(move)
    known = set(names) - {""}
    ends = {end: as_known(sheet.labels(columns[end]), known) for end in ENDS}
    first_row: dict[tuple[str, str], int] = {}
    for line, pair in zip(sheet.rows, zip(ends["from"], ends["to"], strict=True), strict=True):
        if not known.issuperset(pair):
            name = pair[1] if pair[0] in known else pair[0]
            raise InputError(
                f"row {line}: "
                f"{unknown('patch', name, names) if name else 'a patch is missing. Name both ends.'}"
            )
        if first_row.setdefault(pair, line) != line:
            raise InputError(
                f"rows {first_row[pair]} and {line} both link {pair[0]!r} to {pair[1]!r}. Keep one."
            )
    numbers = sheet.numbers([columns[name] for name in MEASURES if name in columns])
    measures = {name: numbers[columns[name]] for name in MEASURES if name in columns}
    for name, values in measures.items():
        if (faults := ~((values >= 0) & (values < np.inf))).any():
            raise InputError(
                f"{sheet.rows_where(faults)}: {called(columns[name])} is missing, negative or infinite. Fill "
                "it in, or remove the row."
            )
    return ends | measures


def as_known(labels: list[str], known: set[str]) -> list[str]:
    """Return `labels`, with each replaced by the `known` name that it plainly means, if there is one.

    A program that holds ids as numbers writes the patch 7 as 7.0, and people write alder as Alder.
    """
    alike = Counter(map(folded, known))
    loose = {folded(name): name for name in known if alike[folded(name)] == 1}
    found = {
        label: loose.get(folded(re.sub(r"(?<=\d)[.,]0+$", "", label)), label)
        for label in set(labels) - known
    }
    return [found.get(label, label) for label in labels]


def _links_from_matrix(move: Move, names: Sequence[str]) -> Lists:
    """Return lists with a link for each nonzero entry of a move's matrix, and that entry as its weight.

    The matrix is a file, a pandas table or an array. Without labels, it is in the order of `names`.
    """
    if isinstance(move.matrix, str | os.PathLike):
        values, rows, columns = _read_matrix(move, names)
    else:
        labelled = hasattr(move.matrix, "columns") and list(move.matrix.columns) != list(
            range(len(names))
        )
        axes = move.matrix.axes if labelled else (names, names)
        rows, columns = ([as_cell(label) for label in axis] for axis in axes)
        try:
            values = np.array(
                move.matrix.toarray() if hasattr(move.matrix, "toarray") else move.matrix,
                dtype=float,
            )
        except (TypeError, ValueError):
            raise InputError("must be a path, or a square table of numbers.") from None
        if values.shape != (len(names),) * 2:
            raise _wrong_size(values.shape, names)
    rows, columns = (as_known(labels, set(names)) for labels in (rows, columns))
    for labels in (rows, columns):
        _check_labels(labels, names)
    starts, ends = (np.array(labels, dtype=object) for labels in (rows, columns))
    if not move.self_links:  # The diagonal is dropped later, so it may hold anything.
        values[(starts[:, None] == ends) & ~((values >= 0) & (values < np.inf))] = 0
    if (wrong := ~((values >= 0) & (values < np.inf))).any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"the value in the row of {rows[row]!r} and the column of {columns[column]!r} is missing, "
            "negative or infinite. Write 0 for no link."
        )
    row, column = np.nonzero(values)
    check_link_count(len(row))
    first, second = ENDS if move.rows == "from" else ENDS[::-1]
    return {first: starts[row], second: ends[column], "weight": values[row, column]}


def _read_matrix(move: Move, names: Sequence[str]) -> tuple[Array, list[str], list[str]]:
    """Return the square matrix in a move's file, the labels of its rows, and the labels of its columns.

    Each way of reading the file is tried until one has the right size for the patches `names`. An axis
    with no labels takes those of the other axis, or else `names`. A missing value is NaN.
    """
    # `shapes` collects the sizes that were found, for the message if none fits.
    count, shapes = len(names), [(0, 0)]
    for reading in readings(Path(move.matrix).expanduser(), move.sheet, move.encoding):
        separator, lines = reading
        # The last two lines give the width. Much shorter lines are titles or notes.
        width = max(map(len, list(lines.values())[-2:]), default=0)
        rows = [(line, cells) for line, cells in lines.items() if len(cells) >= width - 1]
        if width > 2:
            shapes.append((len(rows), width))
        elif len(rows) > count and len(rows[0][1]) < count:
            # The matrix is so narrow that a line of title has passed for one of its rows.
            rows = [row for row in rows if len(row[1]) >= count or row in rows[-count:]]
        if width in (count, count + 1) and len(rows) in (count, count + 1):
            break
    else:
        raise _wrong_size(max(shapes, key=lambda shape: shape[1]), names)
    # One column or row more than there are patches holds labels.
    body = [(line, [*cells, ""][:width]) for line, cells in rows[-count:]]
    check_saved(((line, cell) for line, cells in body for cell in cells), "a cell")
    row_labels = [from_text_cell(cells.pop(0)) for _, cells in body] if width > count else None
    column_labels = (
        [from_text_cell(cell) for cell in rows[0][1][-count:]] if len(rows) > count else None
    )
    if column_labels and _made_up_by_r(column_labels, row_labels or names):
        # R also numbers the rows of a matrix that has no names.
        if column_labels[0] == "V1" and row_labels == [str(n + 1) for n in range(count)]:
            row_labels = None
        column_labels = None
    reading.check_quotes()
    # A matrix that is one patch short has the right size if its labels are taken for numbers.
    if (
        len(rows) == count
        and not rows[0][1][0]
        and set(rows[0][1][1:]) <= set(names)
        and width == count
    ):
        raise _wrong_size((count - 1,) * 2, names)
    cells = {cell for _, row in body for cell in row if cell.casefold() not in MISSING}
    mark = decimal_mark(sorted(cells), separator, move.decimal)
    parsed = {cell: number(cell, mark) for cell in cells}
    if wrong := {cell for cell, value in parsed.items() if value is None}:
        line, cell = next((line, cell) for line, row in body for cell in row if cell in wrong)
        raise InputError(
            f"row {line}: {cell!r} is no number. With labels or without, a matrix for {count} "
            f"patches has {count} "
            f"numbers in each of {count} rows."
        )
    values = np.array([[parsed.get(cell, np.nan) for cell in row] for _, row in body], dtype=float)
    return (
        values,
        row_labels or column_labels or list(names),
        column_labels or row_labels or list(names),
    )


def _made_up_by_r(column_labels: list[str], row_labels: Sequence[str]) -> bool:
    """Say whether R made up the `column_labels` of a matrix, given its `row_labels`.

    R heads columns V1, V2, ..., or with names that it has made into identifiers.
    """
    mangled = [
        re.sub(r"[^\w.]", ".", name if name[:1].isalpha() else f"X{name}") for name in row_labels
    ]
    return set(column_labels) != set(row_labels) and column_labels in (
        mangled,
        [f"V{n + 1}" for n in range(len(row_labels))],
    )


def _check_labels(labels: Sequence[str], names: Sequence[str]) -> None:
    """Raise an error if a matrix's `labels` include an unknown patch, or lack one of `names`."""
    known = set(names)
    if unknown_labels := [label for label in labels if label not in known]:
        raise InputError(
            f"its labels must be the {len(names):,} patches' ids: "
            f"{unknown('patch', unknown_labels[0], names)}"
        )
    if missing := known - set(labels):
        name = min(missing)
        raise InputError(f"its labels repeat one patch and lack {name!r}. List each once.")


def _wrong_size(shape: Sequence[int], names: Sequence[str]) -> InputError:
    """Return the error for a matrix whose `shape` does not fit the patches `names`."""
    return InputError(
        f"it is {' by '.join(map(str, shape))}, and there are {len(names):,} patches. It needs a row and a "
        "column for each, with or without labels, and both triangles filled in."
    )


def checked_lists(lists: Any) -> Mapping[str, Sequence[Any]]:
    """Check lists of links in the form that a saved model holds, and return them unchanged."""
    for key in checks.table(lists, '{ from = ["a"], to = ["b"] }'):
        if key not in (*ENDS, *MEASURES):
            raise unknown("key", key, (*ENDS, *MEASURES))
    lengths = {len(checks.sequence(lists.get(key), '["a", "b"]')) for key in {*lists, *ENDS}}
    if len(lengths) > 1:
        raise InputError("its lists differ in length. Give each one value for each link.")
    for key in (key for key in MEASURES if key in lists):
        for start, end, value in zip(lists["from"], lists["to"], lists[key], strict=True):
            if type(value) not in (int, float) or not 0 <= value < np.inf:
                raise InputError(
                    f"the {key} from {start!r} to {end!r} is {value!r}. Make it a finite number of 0 or more."
                )
    return lists
