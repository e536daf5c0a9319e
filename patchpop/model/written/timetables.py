"""Tables by time, of interventions and of series. Each is read once, into lists that a model holds."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, reading, unknown
from patchpop.files.dates import TimeKeys, times_in
from patchpop.files.sheet import Sheet, read_sheet
from patchpop.model.written.dependencies import names_in
from patchpop.parts import Intervention, Series, Tabled

MOST_ROWS = 1_000_000
# These keys say how to read a table's file.
_READING = ("time", *TimeKeys._fields, "sheet", "encoding", "decimal")


@dataclass(frozen=True, eq=False)
class Timetable:
    """When and where an intervention acts, by row, in the order of time."""

    times: Array
    patches: Array | None  # None if each row is for all of them
    # The further columns, by header: those of numbers, and those of the patches to send to.
    numbers: Mapping[str, Array] = field(default_factory=dict)
    destinations: Mapping[str, Array] = field(default_factory=dict)

    def rounds(self, time: float) -> Iterator[Array]:
        """Yield the rows at this time, in groups that act together. A repeated patch starts a new group."""
        first, last = self.times.searchsorted(time), self.times.searchsorted(time, "right")
        places = [0] * (last - first) if self.patches is None else self.patches[first:last].tolist()
        seen: set[int] = set()
        for row, place in enumerate(places, int(first)):
            if place in seen:
                yield np.arange(first, row)
                first, seen = np.intp(row), set()
            seen.add(place)
        if seen:
            yield np.arange(first, last)


def in_twelve_figures(times: Any, until: float) -> Array:
    """Round times to twelve figures, as output times are, so that those meant to coincide do.

    A time that rounds to the same as the end time, `until`, becomes exactly that.
    """
    distinct, at = np.unique(times, return_inverse=True)
    rounded = np.array([float(f"{time:.12g}") for time in distinct.tolist()])
    rounded[rounded == float(f"{until:.12g}")] = until
    return rounded[at]


def time_keys(part: Tabled) -> TimeKeys:
    """Return the keys of `part` that say how to read its times and dates."""
    return TimeKeys(part.origin, part.unit, part.day_first, part.date_format)


def with_listed_rows(
    part: Intervention, patches: Sequence[str], taken: Collection[str], traits: Collection[str]
) -> Intervention:
    """Return the intervention with the columns that it uses as lists, in place of its table's file.

    `taken` are the model's own names, besides its `traits`. No column that is used may have one.
    """
    if part.table is None or isinstance(part.table, Mapping):
        if given := [key for key in _READING if getattr(part, key) is not None]:
            raise InputError(
                f"{given[0]} says how to read a table's file. Add table, or remove it."
            )
        return part
    texts = [*checks.table(part.set, '{ N = "N + n" }').values()]
    texts += [text for each in part.apply for text in (each.chance, each.mean, each.number)]
    used = sorted(names_in(tuple(texts)) - {"t"})
    destination_columns = sorted(
        {str(each.to) for each in part.apply if each.to is not None} - set(patches)
    )
    with _read(part, part.table, ["patch", *used, *destination_columns]) as sheet:
        if clashes := [name for name in used if name in taken and name in sheet.header]:
            raise InputError(f"the column {clashes[0]!r} is also a name in the model. Rename one.")
        times, are_dates = times_in(sheet, part.time or "time", time_keys(part))
        if are_dates and part.origin is None:
            raise InputError(
                'its times are dates. Give the date at t = 0, as origin = "2024-01-01".'
            )
        if (early := times < 0).any():
            raise InputError(
                f"{sheet.rows_where(early)}: that is before t = 0. Remove it, or set origin."
            )
        built_in = {name for name in ("pi", "age") if name not in sheet.header} | {*traits}
        lists = {
            "time": times,
            **_numbers(sheet, [n for n in used if n not in taken and n not in built_in]),
        }
        if not sheet.has("patch") and part.patch is None and len(patches) > 1:
            raise InputError(
                "no column is headed patch. Add one, or list the patches of all rows in the key patch."
            )
        labels = {
            name: _patches(sheet, name, patches)
            for name in ("patch", *destination_columns)
            if sheet.has(name)
        }
    cleared_keys: dict[str, Any] = dict.fromkeys(_READING)
    return replace(part, table=lists | labels, **cleared_keys)


def with_listed_values(name: str, part: Series, patches: Sequence[str]) -> Series:
    """Return the series `name` with its times and values as lists, in place of its file."""
    if (part.file is None) == (part.table is None):
        raise InputError('give its table, as file = "weather.csv".')
    if part.file is None:
        return part
    column = part.column or name
    with _read(part, part.file, [column, part.patch or "patch"]) as sheet:
        times = times_in(sheet, part.time or "time", time_keys(part))[0]
        lists: dict[str, Any] = {"time": times, "value": _numbers(sheet, [column])[column]}
        if part.patch is not None or (sheet.has("patch") and len(patches) > 1):
            lists["patch"] = _patches(sheet, part.patch or "patch", patches)
        first_row: dict[Any, int] = {}
        keys = zip(times.tolist(), lists.get("patch", [0] * len(times)), strict=True)
        for line, key in zip(sheet.rows, keys, strict=True):
            if first_row.setdefault(key, line) != line:
                raise InputError(
                    f"rows {first_row[key]} and {line} have the same time. Keep one; or, for a series "
                    'in each patch, name their column, as patch = "Site".'
                )
    return Series(table=lists, between=part.between, repeat=part.repeat)


def columns_of(table: Any, patches: Mapping[str, int]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Split a table of lists into its columns of numbers and its columns of patches.

    Both are by header, with the rows sorted by time. A patch becomes its index in `patches`.
    """
    lists = checks.table(table, "{ time = [1, 2] }")
    lengths = {len(checks.sequence(lists.get(key), "[1, 2]")) for key in {*lists, "time"}}
    if len(lengths) > 1 or not lists["time"]:
        raise InputError(
            "its lists are empty, or differ in length. Give each one value for each row."
        )
    numbers, places = {}, {}
    for key, values in lists.items():
        kinds = {*map(type, values)}
        if kinds == {str} and key != "time":
            if strangers := set(values) - patches.keys():
                raise unknown("patch", min(strangers), patches)
            places[key] = np.array([patches[name] for name in values])
        elif (
            kinds <= {int, float}
            and key != "patch"
            and np.isfinite(floats := np.array(values, float)).all()
        ):
            numbers[key] = floats
        else:
            raise InputError(f"{key} must hold finite numbers, or else patches' names in quotes.")
    order = np.argsort(numbers["time"], kind="stable")
    return {k: v[order] for k, v in numbers.items()}, {k: v[order] for k, v in places.items()}


@contextmanager
def _read(part: Tabled, table: Any, wanted: list[Any]) -> Iterator[Sheet]:
    """Read a table with its time and the `wanted` columns. Errors within the block name its file."""
    with reading(os.fspath(table) if isinstance(table, str | os.PathLike) else "table"):
        names = [part.time or "time", *wanted]
        if not all(isinstance(name, str) for name in names):
            raise InputError("a column is named by its header, in quotes.")
        sheet = read_sheet(table, names, part.sheet, part.encoding, part.decimal)
        if len(sheet.rows) > MOST_ROWS:
            raise InputError(f"it has more than {MOST_ROWS:,} rows, the limit. Merge some.")
        yield sheet


def _numbers(sheet: Sheet, names: Sequence[str]) -> dict[str, Array]:
    """Return these columns as numbers, or refuse a cell that is missing or infinite."""
    columns = sheet.numbers(names)
    for name, values in columns.items():
        if (faults := ~np.isfinite(values)).any():
            raise InputError(
                f"{sheet.rows_where(faults)}: {name} is missing or infinite. Fill it in, or remove the row."
            )
    return columns


def _patches(sheet: Sheet, name: str, patches: Sequence[str]) -> list[str]:
    """Return a column of patches' names, or refuse one that is not among the `patches`."""
    labels = sheet.labels(name)
    if strangers := set(labels) - set(patches):
        line, label = next(
            pair for pair in zip(sheet.rows, labels, strict=True) if pair[1] in strangers
        )
        problem = unknown("patch", label, patches) if label else f"{name} is missing. Name a patch."
        raise InputError(f"row {line}: {problem}")
    return labels
