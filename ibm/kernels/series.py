"""This module lets kernels read the time series of `patchpop.expressions.series`.

A table is given by its memory address, held in a float. At that address is an array of floats: a
header, then the rows' times, and then their values.
"""

import numpy as np

from ibm.kernels.common import helper, routine
from ibm.kernels.intrinsics import keep_apart, load_from
from patchpop.expressions.series import HEAD, IS_LINEAR, LARGEST, LEAST, PERIOD, ROWS

# A span of more rows than this is bounded by the whole table's range, which is quicker.
_MOST_ROWS_SCANNED = 64


@routine
def value_at(table: float, time: float) -> float:
    """Return the value of the series at the address `table`, at this time."""
    keep_apart()
    _, row, table_time = _place(table, time)
    return _value(table, row, table_time)


@routine
def range_over(table: tuple[float, float], span: tuple[float, float]) -> tuple[float, float]:
    """Return a lower and an upper bound on a series between the two times of `span`.

    `table` has the address twice, since every argument in interval arithmetic is a pair.
    """
    keep_apart()
    address, rows = table[0], int(load_from(table[0], ROWS))
    cycle, first, start = _place(address, span[0])
    end_cycle, last, end = _place(address, span[1])
    # In a periodic table, the last row stands for the first row of the next period.
    rows_per_cycle = rows - (load_from(address, PERIOD) > 0)
    rows_spanned = (end_cycle - cycle) * rows_per_cycle + last - first
    if not rows_spanned <= _MOST_ROWS_SCANNED:
        return load_from(address, LEAST), load_from(address, LARGEST)
    at_start, at_end = _value(address, first, start), _value(address, last, end)
    low, high = min(at_start, at_end), max(at_start, at_end)
    for _ in range(int(rows_spanned)):
        # Go to the next row, and wrap round at the end of a period.
        first = first + 1 - rows_per_cycle * (first + 1 >= rows_per_cycle)
        value = load_from(address, HEAD + rows + first)
        low, high = min(low, value), max(high, value)
    return low, high


@helper
def _place(table: float, time: float) -> tuple[float, int, float]:
    """Locate `time` in the table, and return `(cycle, row, table_time)`.

    `cycle` is the number of whole periods since the first row, or 0 with no period. `table_time` is
    the time less those periods, and `row` is the last row at or before it, or 0 if there is none.
    """
    rows, period, first = (
        int(load_from(table, ROWS)),
        load_from(table, PERIOD),
        load_from(table, HEAD),
    )
    cycle = np.floor((time - first) / period) if period else 0.0
    table_time = time - cycle * period
    # Rows are usually evenly spaced, so a guess often spares the bisection below.
    share = (table_time - first) / (load_from(table, HEAD + rows - 1) - first)
    low = min(int(share * (rows - 1)), rows - 2) if 0 <= share <= 1 else 0
    if load_from(table, HEAD + low) <= table_time < load_from(table, HEAD + low + 1):
        return cycle, low, table_time
    low, high = 0, rows
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (
            (middle, high) if load_from(table, HEAD + middle) <= table_time else (low, middle)
        )
    return cycle, low, table_time


@helper
def _value(table: float, row: int, time: float) -> float:
    """Return the value at a time from this row to the next, interpolated if the table is linear."""
    rows = int(load_from(table, ROWS))
    value = load_from(table, HEAD + rows + row)
    if row + 1 == rows or not load_from(table, IS_LINEAR):
        return value
    start, end = load_from(table, HEAD + row), load_from(table, HEAD + row + 1)
    share = max((time - start) / (end - start), 0.0)
    return value + share * (load_from(table, HEAD + rows + row + 1) - value)
