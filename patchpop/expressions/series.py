"""This module holds a *series*, which is a value that follows a table in time.

Expressions hold only numbers. So each table has a `key`, which is a number made from its contents,
and the operation `series` takes that key and the time.
"""

import hashlib
import weakref
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import LimitError

# These index the header of `SeriesTable.packed`. The times start at HEAD, and the values follow.
ROWS, PERIOD, IS_LINEAR, LEAST, LARGEST, HEAD = range(6)
# A solver stops at each row, so a run may pass no more rows than this.
MOST_KNOTS = 10_000_000
# Rounding moves the start of a row in a later cycle by less than this share of the time.
_ROUNDING = 1e-13
# This many bisections narrow that range to neighbouring floats.
_BISECTIONS = 60
# A key has this many bytes of a hash, which a float holds exactly.
_KEY_BYTES = 6
# The tables that some model still holds, by key.
_IN_USE: "weakref.WeakValueDictionary[float, SeriesTable]" = weakref.WeakValueDictionary()


class SeriesTable:
    """A table of `times` and `values`, as `series_table` makes it.

    Between rows, the value is interpolated if `is_linear`, and otherwise held. A table with a `period`
    repeats, and its last row is one period after its first. `packed` has all this in one array.
    """

    def __init__(self, label: str, key: float, packed: Array) -> None:
        self.label, self.key, self.packed = label, key, packed
        self.period, self.is_linear = float(packed[PERIOD]), bool(packed[IS_LINEAR])
        self.times, self.values = packed[HEAD:].reshape(2, -1)

    def __reduce__(self) -> Any:
        return series_table, (self.label, self.times, self.values, self.period, self.is_linear)

    def at(self, time: Any) -> Any:
        """Return the value at one time, or at each of an array of times."""
        table_time = self._cycle_and_time(time)[1]
        if self.is_linear:
            return np.interp(table_time, self.times, self.values)
        # Adding `0 * table_time` makes the value NaN where the time is.
        return (
            self.values[np.maximum(self.times.searchsorted(table_time, "right") - 1, 0)]
            + 0 * table_time
        )

    def over(self, start: float, end: float) -> tuple[Any, Any]:
        """Return the least and the largest value between two times."""
        first, last = self._row(start), self._row(end)
        # An interval that passes every row has the table's own extremes.
        if not last - first < len(self.times):
            return self.packed[LEAST], self.packed[LARGEST]
        passed = self.values[np.arange(int(first) + 1, int(last) + 1) % self._rows_in_cycle]
        every = np.append(passed, [self.at(start), self.at(end)])
        return every.min(), every.max()

    def knots(self, until: float) -> Array:
        """Return the first instant of each row, after 0 and up to `until`."""
        count = self._row(until) - self._row(0.0)
        if count > MOST_KNOTS:
            raise LimitError(
                f"series.{self.label}: with repeat = {self.period:g} it passes {count:.3g} rows by "
                f"t = {until:g}, and the limit is {MOST_KNOTS:,}. Check that repeat is in the model's "
                "unit of time; or put its mean in its place."
            )
        rows = np.arange(int(self._row(0.0)) + 1, int(self._row(until)) + 1)
        cycles, row_in_cycle = np.divmod(rows, self._rows_in_cycle)
        estimate = self.times[row_in_cycle] + cycles * self.period
        if not self.period:
            return np.minimum(estimate, until)
        # Bisect for the first float at which `_row` gives each row, since rounding can shift it.
        slack = _ROUNDING * (np.abs(estimate) + abs(self.times[0]) + self.period)
        before, after = estimate - slack, estimate + slack
        for _ in range(_BISECTIONS):
            middle = (before + after) / 2
            is_past = self._row(middle) >= rows
            before, after = np.where(is_past, before, middle), np.where(is_past, middle, after)
        return np.minimum(after, until)

    @property
    def _rows_in_cycle(self) -> int:
        """The number of rows, less the last of a repeating table, which starts the next cycle."""
        return len(self.times) - bool(self.period)

    def _cycle_and_time(self, time: Any) -> tuple[Any, Any]:
        """Return the number of whole periods before `time`, and the matching time in the table."""
        if not self.period:
            return 0, time
        cycle = np.floor((time - self.times[0]) / self.period)
        return cycle, time - cycle * self.period

    def _row(self, time: Any) -> Any:
        """Return the index of the row in force at `time`, counting on through the cycles."""
        cycle, table_time = self._cycle_and_time(time)
        return cycle * self._rows_in_cycle + np.maximum(
            self.times.searchsorted(table_time, "right") - 1, 0
        )


def series_table(
    label: str, times: Array, values: Array, period: float, is_linear: bool
) -> SeriesTable:
    """Return a table, which `table_of` can find by its key for as long as a model holds it.

    `label` names it in messages. `period` is 0 unless it repeats.
    """
    packed = np.concatenate(
        [[len(times), period, is_linear, values.min(), values.max()], times, values]
    )
    digest = hashlib.sha256(label.encode() + packed.tobytes()).digest()
    key = float(int.from_bytes(digest[:_KEY_BYTES]))
    return _IN_USE.setdefault(key, SeriesTable(label, key, packed))


def table_of(key: Any) -> SeriesTable:
    """Return the table that `series_table` made with this `key`."""
    return _IN_USE[float(key)]


def value_at(keys: Any, time: Any) -> Any:
    """Return the values at `time` of the tables with these keys. The two arguments broadcast."""
    # If all keys are equal, one table serves. Adding `0 * keys` broadcasts the result.
    if np.size(keys) and np.ptp(keys) == 0:
        return table_of(np.ravel(keys)[0]).at(time) + 0 * keys
    keys, time = np.broadcast_arrays(keys, time)
    values = np.empty(keys.shape)
    for key in np.unique(keys):
        values[keys == key] = table_of(key).at(time[keys == key])
    return values


def range_over(keys: Any, start: Any, end: Any) -> tuple[Any, Any]:
    """Return the least and the largest values, from `start` to `end`, of the tables with these keys."""
    if np.ndim(keys) == np.ndim(start) == np.ndim(end) == 0:
        return table_of(keys).over(start, end)
    return np.vectorize(range_over, otypes=[float, float])(keys, start, end)
