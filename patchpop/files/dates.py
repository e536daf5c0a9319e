"""A table's column of times, which may be numbers or dates, and never a guess between day and month."""

import re
from typing import Any

import numpy as np

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, unknown
from patchpop.files.sheet import Sheet

DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "year": 365.25}
_DATE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d|(19|20)\d{6}$|\d{4}-\d\d$|.*\d.*\b[a-z]{3}|[a-z]{3}.*\d", re.I
)
_CLOCK = re.compile(r"(.*?)(?:[ T]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?Z?)?", re.I)
_PLAIN = ["%Y %m %d", "%Y%m%d", "%Y %m", "%b %Y", "%B %Y"] + [
    f"{day} {year}" for day in ("%d %b", "%d %B", "%b %d", "%B %d") for year in ("%Y", "%y")
]


def times_in(sheet: Sheet, name: str, origin: Any, unit: Any, day_first: Any) -> tuple[Array, bool]:
    """The model's time in each row, and whether they were dates.

    `origin` is the table's time at t = 0: by default 0, or the first date.
    """
    cells = sheet.cells(name)
    if not isinstance(day_first, bool | None):
        raise InputError(f"day_first must be true or false, not {day_first!r}.")
    first = [cell for cell in cells[:21] if cell]
    if 2 * sum(bool(_DATE.match(cell)) for cell in first) <= len(first):
        if unit is not None or not (origin is None or checks.is_number(origin)):
            raise InputError(f"{name} holds numbers, so origin is a number and there is no unit.")
        times = sheet.numbers([name])[name]
        if (faults := ~np.isfinite(times)).any():
            raise InputError(f"{sheet.rows_where(faults)}: {name} is missing. Fill it in.")
        return times - (origin or 0), False
    if unit not in (None, *DAYS_IN):
        raise unknown("unit", unit, DAYS_IN)
    days = _days(cells, day_first)
    if (faults := np.isnan(days)).any():
        raise InputError(
            f"{sheet.rows_where(faults)}: {name} is {cells[faults.argmax()]!r}, which is no date like "
            "the others. Write them all as 2024-03-01."
        )
    start = days.min() if origin is None else _days([str(origin)], day_first)[0]
    if np.isnan(start):
        raise InputError(f'origin must be a date, such as "2024-03-01", not {origin!r}.')
    return (days - start) / DAYS_IN[unit or "day"], True


def _days(cells: list[str], day_first: bool | None) -> Array:
    """Since 1970, in the one format that reads the most. NaN where it does not."""
    import pandas as pd

    at, distinct = pd.factorize(np.array(cells, dtype=object))
    parts = [
        match.groups("") for cell in distinct if (match := _CLOCK.fullmatch(" ".join(cell.split())))
    ]
    dates = [re.sub(r"[-/., ]+", " ", date) for date, *_ in parts]
    if day_first is None and "." in parts[0][0]:  # nobody puts the month first with dots
        day_first = True
    orders = {None: ("%d %m", "%m %d"), True: ("%d %m",), False: ("%m %d",)}[day_first]
    formats = _PLAIN + [f"{order} {year}" for order in orders for year in ("%Y", "%y")]
    readings = [
        (pd.to_datetime(dates, format=each, errors="coerce") - pd.Timestamp(0)).days.to_numpy(float)
        for each in formats
    ]
    best, second = sorted(readings, key=lambda days: np.isnan(days).sum())[:2]
    if not np.isnan(second).any() and (best != second).any():
        raise InputError(
            f"{distinct[(best != second).argmax()]!r} may have the day or the month first. "
            "Add day_first = true or day_first = false."
        )
    return (best + [_share_of_day(*clock) for _, *clock in parts])[at]


def _share_of_day(hours: str, minutes: str, seconds: str, half: str) -> float:
    hour = int(hours or 0) % 12 + 12 * (half.lower() == "pm") if half else int(hours or 0)
    return (hour + int(minutes or 0) / 60 + float(seconds or 0) / 3600) / 24
