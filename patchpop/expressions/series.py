"""A value that follows a table in time.

Expressions hold only numbers, so the operation `series` takes a table's `key` and the time.
"""

import hashlib
import weakref
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import LimitError

# The start of `SeriesTable.packed`, which goes on with the times and then the values.
ROWS, PERIOD, IS_LINEAR, LEAST, LARGEST, HEAD = range(6)
MOST_KNOTS = 10_000_000
_IN_USE: "weakref.WeakValueDictionary[float, SeriesTable]" = weakref.WeakValueDictionary()


class SeriesTable:
    """Made by `series_table`. With a `period`, its last row is one period after its first."""

    def __init__(self, label: str, key: float, packed: Array) -> None:
        self.label, self.key, self.packed = label, key, packed
        self.period, self.is_linear = float(packed[PERIOD]), bool(packed[IS_LINEAR])
        self.times, self.values = packed[HEAD:].reshape(2, -1)

    def __reduce__(self) -> Any:
        return series_table, (self.label, self.times, self.values, self.period, self.is_linear)

    def at(self, time: Any) -> Any:
        own = self._cycle_and_time(time)[1]
        if self.is_linear:
            return np.interp(own, self.times, self.values)
        return self.values[np.maximum(self.times.searchsorted(own, "right") - 1, 0)] + 0 * own

    def over(self, start: float, end: float) -> tuple[Any, Any]:
        """Its least and its largest value between two times."""
        first, last = self._row(start), self._row(end)
        if not last - first < len(self.times):
            return self.packed[LEAST], self.packed[LARGEST]
        passed = self.values[np.arange(int(first) + 1, int(last) + 1) % self._rows_in_cycle]
        every = np.append(passed, [self.at(start), self.at(end)])
        return every.min(), every.max()

    def knots(self, until: float) -> Array:
        """The first instant of each row, after 0 and up to `until`."""
        if (count := self._row(until) - self._row(0.0)) > MOST_KNOTS:
            raise LimitError(
                f"series.{self.label}: with repeat = {self.period:g} it passes {count:.3g} rows by "
                f"t = {until:g}, and the limit is {MOST_KNOTS:,}. Check that repeat is in the model's "
                "unit of time; or put its mean in its place."
            )
        rows = np.arange(int(self._row(0.0)) + 1, int(self._row(until)) + 1)
        cycles, own = np.divmod(rows, self._rows_in_cycle)
        near = self.times[own] + cycles * self.period
        slack = 1e-13 * (np.abs(near) + abs(self.times[0]) + self.period) * bool(self.period)
        before, after = near - slack, near + slack
        for _ in range(60 * bool(self.period)):  # rounding in the cycles moves them a little
            middle = (before + after) / 2
            is_past = self._row(middle) >= rows
            before, after = np.where(is_past, before, middle), np.where(is_past, middle, after)
        return np.minimum(after, until)

    @property
    def _rows_in_cycle(self) -> int:
        return len(self.times) - bool(self.period)

    def _cycle_and_time(self, time: Any) -> tuple[Any, Any]:
        if not self.period:
            return 0, time
        cycle = np.floor((time - self.times[0]) / self.period)
        return cycle, time - cycle * self.period

    def _row(self, time: Any) -> Any:
        """Counted on through the cycles."""
        cycle, own = self._cycle_and_time(time)
        return cycle * self._rows_in_cycle + np.maximum(
            self.times.searchsorted(own, "right") - 1, 0
        )


def series_table(
    label: str, times: Array, values: Array, period: float, is_linear: bool
) -> SeriesTable:
    """It can be found by its key for as long as someone holds it."""
    packed = np.concatenate(
        [[len(times), period, is_linear, values.min(), values.max()], times, values]
    )
    digest = hashlib.sha256(label.encode() + packed.tobytes()).digest()
    key = float(int.from_bytes(digest[:6]))
    return _IN_USE.setdefault(key, SeriesTable(label, key, packed))


def table_of(key: Any) -> SeriesTable:
    return _IN_USE[float(key)]


def value_at(keys: Any, time: Any) -> Any:
    if np.size(keys) and np.ptp(keys) == 0:
        return table_of(np.ravel(keys)[0]).at(time) + 0 * keys
    keys, time = np.broadcast_arrays(keys, time)
    values = np.empty(keys.shape)
    for key in np.unique(keys):
        values[keys == key] = table_of(key).at(time[keys == key])
    return values


def range_over(keys: Any, start: Any, end: Any) -> tuple[Any, Any]:
    if np.ndim(keys) == np.ndim(start) == np.ndim(end) == 0:
        return table_of(keys).over(start, end)
    return np.vectorize(range_over, otypes=[float, float])(keys, start, end)
