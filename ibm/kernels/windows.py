"""This module keeps the *window*: the ranges of time and of totals in which rate bounds hold.

Kernels simulate changing rates by thinning: they propose events at an upper bound, and accept each
with the chance rate / bound.

A rejected proposal is a *miss*. Many misses narrow the window, and leaving one widens the next,
which balances the work on misses against that on new bounds. The simulation is exact for any width.
A *tick* is the gap between the clock's value and the next float.
"""

import inspect

from numba.extending import register_jitable

from ibm.kernels.common import helper
from patchpop.arrays import Array
from patchpop.expressions import intervals

# This lets compiled code call the functions of interval arithmetic.
for _, _function in inspect.getmembers(intervals, inspect.isfunction):
    register_jitable(forceinline=True, error_model="numpy", _nrt=False)(_function)

# A window's array holds these. SLACK is how far a total may stray, as a share of it, and `later`
# explains BEHIND.
START, END, LENGTH, SLACK, BEHIND, MISSES = range(6)
# The first window of time is the run's length divided by this, and it has this slack.
_FIRST_WINDOW_DIVISOR, _FIRST_WINDOW_SLACK = 64, 1 / 16
# A window of time stays between these lengths, so that it neither vanishes nor overflows.
_WINDOW_LEAST_LENGTH, _WINDOW_MOST_LENGTH = 1e-300, 1e300
# It also spans at least this share of the time, which is two to four ticks of the clock.
_WINDOW_LEAST_SHARE = 2.0**-51
# The slack stops halving here, where it is close to a float's rounding error.
_LEAST_SLACK = 2.0**-50
# Beyond this product of the total rate and the time, a mean wait is under 500 ticks of the clock.
_COARSE_CLOCK = 2.0**44
# Adding this share of a time to itself rounds it up to the next float.
_OVER_HALF_A_TICK = 2.0**-53 * (1 + 2.0**-20)


def first_window(until: float, clock: float = 0.0) -> list[float]:
    """Return the fields of a new window that starts at `clock`, for a run that ends at `until`."""
    length = until / _FIRST_WINDOW_DIVISOR
    return [clock, clock + length, length, _FIRST_WINDOW_SLACK, 0.0, 0.0]


@register_jitable(forceinline=True, error_model="numpy", _nrt=False)
def later(clock: float, behind: float, wait: float, total: float) -> tuple[float, float]:
    """Return the clock after a `wait` among events of this `total` rate, and its new `behind`.

    A clock that is a float moves in ticks, and a wait shorter than a tick would be lost. So where
    events come that thickly, the clock is rounded up, and `behind` is how much earlier it really is.
    """
    if not total * clock > _COARSE_CLOCK:
        return clock + wait, 0.0
    step = wait - behind
    then = clock + step
    if then - clock < step:
        then += then * _OVER_HALF_A_TICK
    return then, (then - clock) - step


@helper
def reopen(window: Array, clock: float) -> None:
    """Start the window again at `clock`, with no misses."""
    window[LENGTH] = max(window[LENGTH], _shortest(clock))
    window[START], window[END], window[MISSES] = clock, clock + window[LENGTH], 0


@helper
def narrow(window: Array, clock: float) -> bool:
    """Halve the window's length and slack, and restart it. Return False if neither could shrink."""
    could_shrink = window[LENGTH] > _shortest(clock) or window[SLACK] > _LEAST_SLACK
    window[LENGTH], window[SLACK] = window[LENGTH] / 2, max(window[SLACK] / 2, _LEAST_SLACK)
    reopen(window, clock)
    return could_shrink


@helper
def move_on(window: Array) -> float:
    """Go on to the next window of time, which is twice as long, and return its start."""
    window[LENGTH], window[BEHIND] = min(2 * window[LENGTH], _WINDOW_MOST_LENGTH), 0
    reopen(window, window[END])
    return window[START]


@helper
def _shortest(clock: float) -> float:
    """Return the length of the shortest window that still moves the clock on from this time."""
    return _WINDOW_LEAST_SHARE * clock + _WINDOW_LEAST_LENGTH
