"""This module draws from the traits' distributions, by methods that do not approximate the tails.

Each function that draws takes a random stream's state, and returns the new state after its result.
Those functions are compiled by numba, and only compiled code may call them. A `helper` is inlined
into its callers, and a `routine` that calls `keep_apart` never is.
"""

import math

import numpy as np

from ibm.kernels.common import helper, routine
from ibm.kernels.intrinsics import keep_apart
from ibm.kernels.streams import Stream, exponential, uniform
from patchpop.arrays import Array
from patchpop.model.lowered.distributions import KINDS, Distribution
from patchpop.model.lowered.traits import MOST_TRIES

CHOICE, UNIFORM, NORMAL, LOGNORMAL, EXPONENTIAL, GAMMA, BETA = range(len(KINDS))
# A distribution's row holds its kind, its bounds, the number of its arguments, and the arguments.
_KIND, _LOW, _HIGH, _COUNT, _ARGS = range(5)


def as_row(distribution: Distribution, bounds: Array) -> list[float]:
    """Return a distribution and its two `bounds` as the row of numbers that `draw_within` reads.

    The row ends with a spare 0, since `_draw` reads two arguments even if the distribution has one.
    """
    kind = list(KINDS).index(distribution.kind)
    return [kind, bounds[0], bounds[1], len(distribution.args), *distribution.args, 0.0]


@routine
def draw_within(row: Array, base: float, stream: Stream) -> tuple[float, Stream]:
    """Return `base` plus a draw from the row's distribution, redrawn until the sum is within the bounds.

    `row` comes from `as_row`. `base` is the inherited value of a trait that mutates, and otherwise
    0. Return NaN if `MOST_TRIES` draws all fall outside the bounds.
    """
    keep_apart()
    for _ in range(MOST_TRIES):
        value, stream = _draw(row, stream)
        if row[_LOW] <= base + value <= row[_HIGH]:
            return base + value, stream
    return np.nan, stream


@helper
def _draw(row: Array, stream: Stream) -> tuple[float, Stream]:
    """Return one draw from the row's distribution, without regard to its bounds."""
    kind, a, b = row[_KIND], row[_ARGS], row[_ARGS + 1]
    if kind == UNIFORM:
        draw, stream = uniform(stream)
        return a + (b - a) * draw, stream
    if kind == CHOICE:  # The arguments are the values, and then their chances.
        draw, stream = uniform(stream)
        count, at = int(row[_COUNT]) // 2, 0
        while at < count - 1 and draw >= row[_ARGS + count + at]:
            draw -= row[_ARGS + count + at]
            at += 1
        return row[_ARGS + at], stream
    if kind == EXPONENTIAL:
        draw, stream = exponential(stream)
        return a * draw, stream
    if kind <= LOGNORMAL:  # Only the normal and the lognormal are left in this range.
        draw, stream = _normal(stream)
        return (a + b * draw if kind == NORMAL else math.exp(a + b * draw)), stream
    first, stream = _log_gamma(a, stream)
    if kind == GAMMA:
        return b * math.exp(first), stream
    # A beta draw is X / (X + Y), for two gamma draws X and Y.
    second, stream = _log_gamma(b, stream)
    return 1 / (1 + math.exp(second - first)), stream


@helper
def _normal(stream: Stream) -> tuple[float, Stream]:
    """Return a standard normal draw, by Box and Muller's method."""
    half_square, stream = exponential(stream)
    turn, stream = uniform(stream)
    return math.sqrt(2 * half_square) * math.cos(2 * math.pi * turn), stream


@routine
def _log_gamma(shape: float, stream: Stream) -> tuple[float, Stream]:
    """Return the logarithm of a gamma draw with scale 1, by Marsaglia and Tsang's method.

    The logarithm is returned because the draw itself can underflow when the shape is small.
    """
    keep_apart()
    centre, log_divisor = shape - 1 / 3, 0.0
    if shape < 1:  # Draw for shape + 1, and multiply by a uniform draw to the power 1 / shape.
        draw, stream = exponential(stream)
        centre, log_divisor = centre + 1, draw / shape
    while True:
        z, stream = _normal(stream)
        cube = (1 + z / math.sqrt(9 * centre)) ** 3
        # Minus an exponential draw is the logarithm of a uniform one, which the acceptance test
        # needs.
        minus_log_uniform, stream = exponential(stream)
        if cube > 0 and -minus_log_uniform < z * z / 2 + centre * (1 - cube + math.log(cube)):
            return math.log(centre * cube) - log_divisor, stream
