"""Read a table of surveys, in the layouts that people keep, into one list of visits for each species.

A *long* table has a row for each visit and a column of times. A *wide* one has a column for each
time. A table of a single survey has no times at all. `part` is the model's `[observed]`, and a
`sheet` is the table as text cells. `as_listed` are the patches' names in the order of their own
table, with those that the model dropped. A `where` picks rows by their values in some columns. A
*replicate* is one of several separate populations.

A *visit* is one observed value, at one time, in one patch or in all of them together. Among the
fields of `part`, `time`, `patch` and `replicate` name columns, `at` is the time of a single survey,
and `origin` is the table's time or date at t = 0. `patch = false` says that there is no column of
patches. The rows of a wide table or of a single survey then follow the order of the patches.
Columns are numbered from 1.
"""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, listed, reading, unknown, warn, within
from patchpop.files.cells import folded
from patchpop.files.dates import is_date, times_in
from patchpop.files.numerals import MISSING, is_number, number
from patchpop.files.sheet import Column, Sheet, as_cell, called, checked_column, read_sheet
from patchpop.landscapes.columns import column_of, values_in
from patchpop.landscapes.link_table import as_known
from patchpop.laws import Law
from patchpop.model.written.survey_errors import errors_of, law_in
from patchpop.model.written.timetables import time_keys
from patchpop.parts import Observed

# Visits have `time` and `value`, and where the table has them `patch` and `replicate`.
Visits = dict[str, Array]
_WHERE_EXAMPLE = '{ Treatment = "Mixture" }'
# A label that has one of these after it was more likely mistyped than meant as another treatment.
_STRAY_MARKS = ".,;:?*"


def read_visits(
    part: Observed, columns: Mapping[str, Any], patches: Sequence[str], as_listed: Sequence[str]
) -> dict[str, Visits]:
    """Return the visits of each species or sum of species, by its name.

    `columns` maps each name to the header or number of its column, or to a mapping with the key
    `column` and perhaps `values` and `where`. `values` gives a number for each label in a column of
    text. Only visits to the model's `patches` are kept.
    """
    sources = {name: _source(name, written) for name, written in columns.items()}
    laws = {}
    for name, error in errors_of(part, columns).items():
        with within(f"error.{name}"):
            laws[name] = law_in(error, part.kind)
    with reading(os.fspath(part.file) if isinstance(part.file, str | os.PathLike) else "file"):
        keys = [part.time or "time", part.patch or "patch", part.replicate or "replicate"]
        if not all(isinstance(key, str) for key in keys):
            raise InputError("time, patch and replicate name columns by their headers, in quotes.")
        wanted: list[Column] = [*keys, *checks.table(part.where or {}, _WHERE_EXAMPLE)]
        wanted += [column_of(name, source) for name, (source, _) in sources.items()]
        sheet = read_sheet(part.file, wanted, part.sheet, part.encoding, part.decimal)
        sheet = sheet.only(_rows_matching(sheet, part.where or {}))
        written = {name: source for name, (source, _) in sources.items()}
        cells = _wide(part, sheet, written) if part.wide else _long(part, sheet, written)
        labels = _labels(part, sheet, as_listed)
        is_known = _is_among(sheet, labels.get("patch"), patches, as_listed)
        table = {}
        for name, (_, where) in sources.items():
            rows = _rows_matching(sheet, where)
            row_labels = dict(labels)
            if part.patch is False and (part.wide or part.at is not None):
                row_labels["patch"] = _patches_in_order(rows, labels.get("replicate"), as_listed)
                rows &= np.isin(row_labels["patch"], patches)
            _check_values(part, sheet, cells[name], rows & is_known, laws.get(name))
            table[name] = _visits(name, part, cells[name], row_labels, rows & is_known)
            if not row_labels and part.patch is None:
                _warn_of_repeats(sheet, cells[name][0], rows, wanted, len(patches))
    return table


def _source(name: str, written: Any) -> tuple[Any, Mapping[str, Any]]:
    """Split an entry of `columns` into its column and its `where`.

    The column is returned as its header or number. If the entry has `values`, which give a number
    for each label in the column, it is returned as a mapping with the keys `column` and `values`.
    """
    if not isinstance(written, Mapping):
        return written, {}
    with within(f"columns.{name}"):
        for key in written.keys() - {"column", "values", "where"}:
            raise unknown("key", key, ("column", "values", "where"))
        where = checks.table(written.get("where", {}), _WHERE_EXAMPLE)
    column = written.get("column", "")
    if "values" in written:
        return {"column": column, "values": written["values"]}, where
    return column, where


def _rows_matching(sheet: Sheet, where: Mapping[str, Any]) -> Array:
    """Say which rows have, in each column of `where`, its value or one of its values."""

    def key_of(label: str) -> str | float:
        """Return a cell in the form that is compared: as a number, or as normalised text."""
        value = number(label, ".")
        return folded(label) if value is None else value

    chosen = np.ones(len(sheet.rows), bool)
    for column, given in where.items():
        labels = sheet.labels(checked_column("where", column))
        keys = [key_of(label) for label in labels]
        values = given if isinstance(given, tuple) else (given,)
        texts = [str(value) if isinstance(value, bool) else as_cell(value) for value in values]
        for text in texts:
            if key_of(text) not in keys:
                raise InputError(f"where: {unknown(column, text, dict.fromkeys(labels))}")
        accepted = {key_of(text) for text in texts}
        chosen &= [key in accepted for key in keys]
        for label in dict.fromkeys(labels):
            if key_of(label) not in accepted and key_of(label.rstrip(_STRAY_MARKS)) in accepted:
                warn(
                    f"observed: where leaves out the rows whose {column} is {label!r}. "
                    "If they belong, correct that label, or list it too."
                )
    if not chosen.any():
        raise InputError(f"where: no row has all of {dict(where)}. Change one of them.")
    return chosen


# One column of a table: its name, and each row's time and value.
_Cells = tuple[str, Array, Array]


def _long(part: Observed, sheet: Sheet, written: Mapping[str, Any]) -> dict[str, list[_Cells]]:
    """Return each species' one column of a long table, or of a single survey, with its rows' times.

    `written` maps each species' name to its column, in the form that `_source` returns.
    """
    if part.at is not None:
        with within("at"):
            time, is_a_date = _times_of_texts(part, sheet, {1: as_cell(part.at)}, "value")
            if is_a_date and part.origin is None:
                raise InputError('it is a date. Give the date at t = 0, as origin = "2024-01-01".')
        times = np.repeat(time, len(sheet.rows))
    elif part.time is None and not sheet.has("time"):
        raise InputError(_how_to_give_times(sheet))
    else:
        times = times_in(sheet, part.time or "time", time_keys(part))[0]
    return {
        name: [(called(column_of(name, written[name])), times, values)]
        for name, values in values_in(sheet, written).items()
    }


def _how_to_give_times(sheet: Sheet) -> str:
    """Return the advice for a table with no column of times."""
    if years := [title for title in sheet.header if re.search(r"\d{4}|^X?\d", title)]:
        return (
            f"no column is headed time. If the headers {listed(years, 4)} are the times, add "
            'wide = true. Otherwise name the column of times, as in time = "Year".'
        )
    return (
        f'no column is headed time. Name one of {listed(sheet.header)}, as in time = "Year"; or for '
        "a single survey give its time, as in at = 5."
    )


def _wide(part: Observed, sheet: Sheet, written: Mapping[str, Any]) -> dict[str, list[_Cells]]:
    """Return each species' columns of a wide table, with the times that their headers give.

    `written` maps each species' name to a column, in the form that `_source` returns. That column
    is one of the species' own, or the text that their headers have before the time.
    """
    headers = {
        name: _headers_with_times(part, sheet, column_of(name, source))
        for name, source in written.items()
    }
    # They are read together, since the first date of all is t = 0 by default.
    texts = {place: text for by_column in headers.values() for place, text in by_column.items()}
    with within("its header"):
        times = dict(zip(texts, _times_of_texts(part, sheet, texts, "column")[0], strict=True))
    cells = {}
    for name, source in written.items():
        columns = {
            place: {**source, "column": place} if isinstance(source, Mapping) else place
            for place in headers[name]
        }
        cells[name] = [
            (sheet.header[place - 1], np.full(len(values), times[place]), values)
            for place, values in values_in(sheet, columns).items()
        ]
    return cells


def _headers_with_times(part: Observed, sheet: Sheet, given: Column) -> dict[int, str]:
    """Return a species' columns in a wide table, by number, with the time in each one's header.

    `given` is the header or the number of one of those columns, or the text that their headers have
    before the time. The times are returned as text.
    """
    example = sheet.header[sheet.place(given)] if isinstance(given, int) else given
    stem = "" if is_date(example, part.date_format) else re.split(r"\d", example)[0].rstrip(" _.-")
    others = {folded(str(key)) for key in (part.patch, part.replicate, *(part.where or ()))}
    # R puts an X before a header that starts with a digit.
    for start in (stem, "X") if not stem else (stem,):
        before = re.compile(re.escape(start) + "[ _.-]*" if start else "", re.IGNORECASE)
        found = {}
        for place, title in enumerate(sheet.header, 1):
            if (match := before.match(title)) and folded(title) not in others:
                text = title[match.end() :]
                if re.match(r"-?\d", text) or is_date(text, part.date_format):
                    found[place] = text
        if found:
            return found
    raise InputError(
        f"wide = true needs headers such as {stem}2000, but they are {listed(sheet.header, 6)}. If a "
        'word comes before each time, give it, as in columns = { N = "Nests" } for Nests 2000.'
    )


def _times_of_texts(
    part: Observed, sheet: Sheet, texts: Mapping[int, str], numbered: str
) -> tuple[Array, bool]:
    """Parse each of the `texts` as a time, and return the times and whether they are dates.

    The texts come from headers or from `at`. They are put in a one-column copy of `sheet`, so that
    they are read just as a column of times is. Messages call each text by the word `numbered` and
    its key, as in "column 3".
    """
    rows = {place: [text] for place, text in texts.items()}
    column = replace(sheet, header=["the time"], rows=rows, row_name=numbered)
    return times_in(column, "the time", time_keys(part))


def _labels(part: Observed, sheet: Sheet, as_listed: Sequence[str]) -> dict[str, Array]:
    """Return each row's `patch` and `replicate`, where the table has such columns."""
    labels = {}
    if isinstance(part.patch, str) or (part.patch is None and sheet.has("patch")):
        names = sheet.labels(part.patch or "patch")
        labels["patch"] = np.array(as_known(names, set(as_listed)), object)
    is_unlabelled = not labels and part.patch is None and part.replicate is None
    if is_unlabelled and part.wide and min(len(as_listed), len(sheet.rows)) > 1:
        raise InputError(
            'say whose each row is. Name the column of patches, as in patch = "Site"; or add '
            "patch = false, if the rows follow the order of the patches."
        )
    if part.replicate is not None:
        labels["replicate"] = np.array(sheet.labels(part.replicate), object)
        if (faults := labels["replicate"] == "").any():
            raise InputError(
                f"{sheet.rows_where(faults)}: {part.replicate} is missing. Fill it in."
            )
    return labels


def _patches_in_order(rows: Array, replicates: Array | None, as_listed: Sequence[str]) -> Array:
    """Return each row's patch, for a table whose rows follow the order of the patches.

    The rows in the mask `rows` are counted off within each replicate. The others get an empty name.
    """
    places = np.full(len(rows), "", object)
    populations = np.zeros(len(rows)) if replicates is None else replicates
    for population in dict.fromkeys(populations[rows]):
        chosen = rows & (populations == population)
        if chosen.sum() != len(as_listed):
            raise InputError(
                f"patch = false takes a row for each patch, but there are {chosen.sum():,} rows for "
                f"{len(as_listed):,} patches. Give a patch that was never visited a row of NA, or "
                'name the column of patches, as in patch = "Site".'
            )
        places[chosen] = as_listed
    return places


def _is_among(
    sheet: Sheet, places: Array | None, patches: Sequence[str], as_listed: Sequence[str]
) -> Array:
    """Say which rows are of the model's patches, and warn of patches that it never had.

    `places` holds each row's patch. If it is None, every row counts.
    """
    if places is None:
        return np.ones(len(sheet.rows), bool)
    strangers = set(places) - set(as_listed)
    if strangers == set(places):
        raise InputError(f"it names none of the patches: {unknown('patch', places[0], patches)}")
    if strangers:
        warn(
            f"left out the surveys of {listed(map(repr, sorted(strangers)), 5)}, which are not among "
            f"the patches: {sheet.rows_where(place in strangers for place in places)}."
        )
    known = set(patches)
    return np.array([place in known for place in places])


def _check_values(
    part: Observed, sheet: Sheet, columns: Sequence[_Cells], rows: Array, law: Law | None
) -> None:
    """Refuse a value in these `rows` of the `columns` that could not have been seen.

    `law` is that of the survey's error, if it has one. Only an error can make a value negative.
    """
    may_be_negative = law is not None and part.kind != "occupied" and law.can_give(-np.ones(1))[0]
    for title, times, values in columns:
        seen = rows & ~np.isnan(values) & (times >= 0)
        faults = seen & (np.isinf(values) | ((values < 0) & (not may_be_negative)))
        if faults.any():
            raise InputError(
                f"{sheet.rows_where(faults)}: {title} is negative or infinite. For a patch that was "
                "not visited, leave the cell empty."
            )
        is_scored = seen & (times > 0) if part.start else seen
        faults = is_scored & ~law.can_give(np.where(seen, values, 0)) if law else faults
        if law and faults.any():
            raise InputError(
                f"{sheet.rows_where(faults)}: {title} is {values[faults][0]:g}, but its error gives only "
                f"{law.gives}. Correct the value, or choose another distribution."
            )


def _visits(
    name: str,
    part: Observed,
    columns: Sequence[_Cells],
    labels: Mapping[str, Array],
    rows: Array,
) -> Visits:
    """Return the visits of `name`: the cells of its `columns` that hold a value, from t = 0 on.

    `rows` is a mask of the rows to read, and `labels` holds any patch and replicate of each row.
    """
    pieces = []
    for _, times, values in columns:
        seen = rows & ~np.isnan(values)
        values = (values > 0) * 1 if part.kind == "occupied" else values
        lists = {"time": times, "value": values, **labels}
        pieces.append({key: each[seen] for key, each in lists.items()})
    visits = {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}
    if not len(visits["time"]):
        titles = listed((title for title, *_ in columns), 4)
        raise InputError(f"{titles} is empty. Fill it in, or leave it out of columns.")
    is_early = visits["time"] < 0
    if is_early.all():
        raise InputError("no survey is at t = 0 or later. Set origin to the table's time at t = 0.")
    if is_early.any():
        early = listed((f"{time:g}" for time in np.unique(visits["time"][is_early])), 4)
        warn(
            f"left out the surveys of {name} at t = {early}, before the run starts. To keep them, "
            "set an earlier origin."
        )
    return {key: each[~is_early] for key, each in visits.items()}


def _warn_of_repeats(
    sheet: Sheet, column: _Cells, rows: Array, used: Sequence[Column], patch_count: int
) -> None:
    """Warn if two rows of one time, read as repeated visits, may be of different places.

    The first such pair in the mask `rows` is examined. It is suspect if the model has several
    patches, or if the two differ in words in a column that is not among those `used`.
    """
    _, times, values = column
    first_at: dict[float, int] = {}
    seen = np.flatnonzero(rows & ~np.isnan(values)).tolist()
    first_repeat = next((row for row in seen if first_at.setdefault(times[row], row) != row), None)
    if first_repeat is None:
        return
    pair = sheet.only(np.isin(np.arange(len(rows)), [first_at[times[first_repeat]], first_repeat]))
    unused = set(map(folded, sheet.header)) - {folded(str(each)) for each in used}
    differing = [
        title
        for title, *cells in zip(pair.header, *pair.rows.values(), strict=False)
        if folded(title) in unused and cells[0] != cells[1] and all(map(_is_word, cells))
    ]
    if differing or patch_count > 1:
        difference = f", though they differ in {listed(differing, 4)}" if differing else ""
        warn(
            f"{pair.rows_where([True, True])} are of the same time, and were read as repeated visits "
            f"to the whole landscape{difference}. To confirm that, add patch = false. Otherwise name "
            "the column that tells them apart, with patch, replicate or where."
        )


def _is_word(cell: str) -> bool:
    """Say whether a cell holds text, and not a number or a mark for a missing value."""
    return cell.casefold() not in MISSING and not is_number(cell)
