"""This module does interval arithmetic, on pairs of a lower and an upper end.

Each operation returns an interval that holds every value that its arguments can give. A comparison
returns (1, 1) if it always holds, (0, 0) if it never does, and otherwise (0, 1).

An interval with an infinite or NaN end is no use as a bound, and a simulation kernel then does
without. The kernels compile these functions, so they keep to what numba takes.
"""

import math

import numpy as np

Interval = tuple[float, float]
# Operations that rise with each argument need no function here, as they act on each end alone.
RISING = ("exp", "tanh", "floor", "ceil", "min", "max", "and", "or")


def hull(a: Interval, b: Interval) -> Interval:
    """Return the smallest interval that holds both `a` and `b`."""
    return np.minimum(a[0], b[0]), np.maximum(a[1], b[1])


def between(x: float, y: float) -> Interval:
    """Return the interval whose ends are `x` and `y`, in either order."""
    return np.minimum(x, y), np.maximum(x, y)


def add(a: Interval, b: Interval) -> Interval:
    return a[0] + b[0], a[1] + b[1]


def subtract(a: Interval, b: Interval) -> Interval:
    return a[0] - b[1], a[1] - b[0]


def negative(a: Interval) -> Interval:
    return -a[1], -a[0]


def multiply(a: Interval, b: Interval) -> Interval:
    return hull(between(a[0] * b[0], a[0] * b[1]), between(a[1] * b[0], a[1] * b[1]))


def starts_at_zero(a: Interval) -> bool:
    """Say whether `a` starts at +0.0, so that 1 / a is unbounded above only.

    Then `min(1, 1 / a)` is bounded.
    """
    return a[0] == 0 and math.copysign(1.0, a[0]) > 0


def divide(a: Interval, b: Interval) -> Interval:
    """Return the interval of a / b, which has an infinite end if `b` holds 0."""
    if starts_at_zero(b):
        least = 1 / b[1] if b[1] > 0 else np.inf  # This is the least value of 1 / b.
        return a[0] * least if a[0] >= 0 else -np.inf, a[1] * least if a[1] < 0 else np.inf
    if b[0] <= 0 <= b[1]:
        return -np.inf, np.inf
    return hull(between(a[0] / b[0], a[0] / b[1]), between(a[1] / b[0], a[1] / b[1]))


def absolute(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def power(a: Interval, b: Interval) -> Interval:
    """Return the interval of `a` to the power `b`.

    A fixed whole exponent is treated apart, since it allows a negative base.
    """
    if b[0] == b[1] and b[0] == np.floor(b[0]):
        if b[0] < 0 and a[0] <= 0 <= a[1]:
            if b[0] % 2 == 0 or starts_at_zero(a):
                farthest = absolute(a)[1]
                return farthest ** b[0] if farthest > 0 else np.inf, np.inf
            return -np.inf, np.inf
        low, high = absolute(a) if b[0] % 2 == 0 else a
        if b[0] == 2:
            # A compiler squares by multiplying, and interpreted rates must agree to the bit.
            return low * low, high * high
        return between(low ** b[0], high ** b[0])
    if a[0] < 0 and np.ceil(b[0]) <= b[1]:  # A negative base has a value at a whole exponent.
        return -np.inf, np.inf
    low = np.maximum(a[0], 0.0)
    return hull(between(low ** b[0], low ** b[1]), between(a[1] ** b[0], a[1] ** b[1]))


def sqrt(a: Interval) -> Interval:
    return np.sqrt(np.maximum(a[0], 0.0)), np.sqrt(a[1])


def log(a: Interval) -> Interval:
    return np.log(np.maximum(a[0], 0.0)), np.log(a[1])


def sin(a: Interval) -> Interval:
    """Return the interval of the sine, which reaches -1 or 1 if `a` holds a trough or a crest."""
    low, high = between(np.sin(a[0]), np.sin(a[1]))
    # These are the ends in whole turns. Troughs lie at n - 1/4, and crests at n + 1/4.
    first, last = a[0] / (2 * math.pi), a[1] / (2 * math.pi)
    trough, crest = np.ceil(first + 0.25) <= last + 0.25, np.ceil(first - 0.25) <= last - 0.25
    return -1.0 if trough else low, 1.0 if crest else high


def cos(a: Interval) -> Interval:
    return sin((a[0] + math.pi / 2, a[1] + math.pi / 2))


def mod(a: Interval, b: Interval) -> Interval:
    """Return the interval of a mod b, which is all from 0 to `b` if `b` varies or `a` wraps."""
    if b[0] == b[1] and a[0] // b[0] == a[1] // b[0]:
        return np.mod(a[0], b[0]), np.mod(a[1], b[0])
    return hull(b, (0.0, 0.0))


def less(a: Interval, b: Interval) -> Interval:
    return 1.0 * (a[1] < b[0]), 1.0 - (a[0] >= b[1])


def less_equal(a: Interval, b: Interval) -> Interval:
    return 1.0 * (a[1] <= b[0]), 1.0 - (a[0] > b[1])


def greater(a: Interval, b: Interval) -> Interval:
    return less(b, a)


def greater_equal(a: Interval, b: Interval) -> Interval:
    return less_equal(b, a)


def equal(a: Interval, b: Interval) -> Interval:
    return 1.0 * (a[0] == a[1] == b[0] == b[1]), 1.0 - (a[0] > b[1] or b[0] > a[1])


def not_equal(a: Interval, b: Interval) -> Interval:
    return subtract((1.0, 1.0), equal(a, b))


def choice(condition: Interval, yes: Interval, no: Interval) -> Interval:
    """Return the interval of `yes if condition else no`, for a condition between 0 and 1."""
    return yes if condition[0] > 0 else no if condition[1] == 0 else hull(yes, no)
