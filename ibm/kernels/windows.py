"""Windows of time, and round the totals, within which a kernel's bounds on its rates hold.

A proposal at the bound that is turned down is a miss. Many misses narrow the windows, and leaving one
widens the next, so the work on misses and on new bounds stay in balance. Any width is exact.
"""

import inspect

from numba.extending import register_jitable

from ibm.kernels.common import helper
from patchpop.arrays import Array
from patchpop.expressions import intervals

for _, _function in inspect.getmembers(intervals, inspect.isfunction):
    register_jitable(forceinline=True, error_model="numpy", _nrt=False)(_function)

START, END, LENGTH, SLACK, BEHIND, MISSES = range(6)  # see `later` for BEHIND
_LEAST_SLACK = 2.0**-50
# Beyond this product of the total rate and the time, a mean wait is under 500 ticks of the clock.
_COARSE_CLOCK = 2.0**44
_OVER_HALF_A_TICK = 2.0**-53 * (1 + 2.0**-20)  # as a share of the time


def first_window(until: float, clock: float = 0.0) -> list[float]:
    return [clock, clock + until / 64, until / 64, 1 / 16, 0.0, 0.0]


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
    window[LENGTH] = max(window[LENGTH], _shortest(clock))
    window[START], window[END], window[MISSES] = clock, clock + window[LENGTH], 0


@helper
def narrow(window: Array, clock: float) -> bool:
    """False if the windows were as narrow as they can be."""
    could = window[LENGTH] > _shortest(clock) or window[SLACK] > _LEAST_SLACK
    window[LENGTH], window[SLACK] = window[LENGTH] / 2, max(window[SLACK] / 2, _LEAST_SLACK)
    reopen(window, clock)
    return could


@helper
def move_on(window: Array) -> float:
    """Go to the next window of time. Returns its start."""
    window[LENGTH], window[BEHIND] = min(2 * window[LENGTH], 1e300), 0
    reopen(window, window[END])
    return window[START]


@helper
def _shortest(clock: float) -> float:
    return 2.0**-51 * clock + 1e-300
