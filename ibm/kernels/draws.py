"""Draws from the traits' distributions, exact into their tails."""

import math

import numpy as np

from ibm.kernels.common import helper, routine
from ibm.kernels.intrinsics import keep_apart
from ibm.kernels.streams import Stream, exponential, uniform
from patchpop.arrays import Array
from patchpop.model.lowered.distributions import KINDS, Distribution
from patchpop.model.lowered.traits import MOST_TRIES

CHOICE, UNIFORM, NORMAL, LOGNORMAL, EXPONENTIAL, GAMMA, BETA = range(len(KINDS))
_KIND, _LOW, _HIGH, _COUNT, _ARGS = range(5)


def as_row(distribution: Distribution, bounds: Array) -> list[float]:
    kind = list(KINDS).index(distribution.kind)
    return [kind, bounds[0], bounds[1], len(distribution.args), *distribution.args, 0.0]


@routine
def draw_within(row: Array, base: float, stream: Stream) -> tuple[float, Stream]:
    """`base` plus a draw, conditioned on the row's bounds. NaN if that seems impossible."""
    keep_apart()
    for _ in range(MOST_TRIES):
        value, stream = _draw(row, stream)
        if row[_LOW] <= base + value <= row[_HIGH]:
            return base + value, stream
    return np.nan, stream


@helper
def _draw(row: Array, stream: Stream) -> tuple[float, Stream]:
    kind, a, b = row[_KIND], row[_ARGS], row[_ARGS + 1]
    if kind == UNIFORM:
        draw, stream = uniform(stream)
        return a + (b - a) * draw, stream
    if kind == CHOICE:
        draw, stream = uniform(stream)
        count, at = int(row[_COUNT]) // 2, 0
        while at < count - 1 and draw >= row[_ARGS + count + at]:
            draw -= row[_ARGS + count + at]
            at += 1
        return row[_ARGS + at], stream
    if kind == EXPONENTIAL:
        draw, stream = exponential(stream)
        return a * draw, stream
    if kind <= LOGNORMAL:
        draw, stream = _normal(stream)
        return (a + b * draw if kind == NORMAL else math.exp(a + b * draw)), stream
    first, stream = _log_gamma(a, stream)
    if kind == GAMMA:
        return b * math.exp(first), stream
    second, stream = _log_gamma(b, stream)
    return 1 / (1 + math.exp(second - first)), stream


@helper
def _normal(stream: Stream) -> tuple[float, Stream]:
    """Box and Muller's method."""
    half_square, stream = exponential(stream)
    turn, stream = uniform(stream)
    return math.sqrt(2 * half_square) * math.cos(2 * math.pi * turn), stream


@routine
def _log_gamma(shape: float, stream: Stream) -> tuple[float, Stream]:
    """Marsaglia and Tsang's method. In logarithms, since a small shape gives draws that underflow."""
    keep_apart()
    centre, shrink = shape - 1 / 3, 0.0
    if shape < 1:
        draw, stream = exponential(stream)
        centre, shrink = centre + 1, draw / shape
    while True:
        z, stream = _normal(stream)
        cube = (1 + z / math.sqrt(9 * centre)) ** 3
        slack, stream = exponential(stream)
        if cube > 0 and -slack < z * z / 2 + centre * (1 - cube + math.log(cube)):
            return math.log(centre * cube) - shrink, stream
