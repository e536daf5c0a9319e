"""This module makes exact Poisson draws, at a cost that does not grow with the mean."""

import math

import numpy as np

from ibm.kernels.common import helper, routine
from ibm.kernels.intrinsics import keep_apart
from ibm.kernels.streams import Stream, uniform

# Hörmann's method holds for means of at least this.
_LEAST_FOR_REJECTION = 10.0
# From this count on, three terms of Stirling's series stand in for the log of the factorial.
_POISSON_LEAST_FOR_STIRLING = 30


@helper
def poisson(mean: float, stream: Stream) -> tuple[float, Stream]:
    """Return a Poisson draw with this mean, and the random stream's new state.

    Small means use inversion, and others use transformed rejection with squeeze (Hörmann 1993).
    """
    if mean < _LEAST_FOR_REJECTION:
        draw, stream = uniform(stream)
        count, mass = 0.0, math.exp(-mean)
        while draw >= mass > 0:
            count += 1
            draw, mass = draw - mass, mass * mean / count
        # Rounding can leave about 1e-16 of the draws beyond the sum of all masses. They give 0.
        return count if mass > 0 else 0.0, stream
    # The numbers below are the method's fitted coefficients, and have no meaning apart from it.
    floor_mean, b = np.floor(mean), 0.931 + 2.53 * math.sqrt(mean)
    a = 0.02483 * b - 0.059
    while True:
        u, stream = uniform(stream)
        v, stream = uniform(stream)
        edge = 0.5 - abs(u - 0.5)
        count = floor_mean + np.floor((2 * a / edge + b) * (u - 0.5) + (mean - floor_mean) + 0.43)
        if (edge >= 0.07) & (v * (b - 2) <= 0.9277 * (b - 2) - 3.6224):
            return count, stream
        if count >= 0 and (edge >= 0.013 or v <= edge):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            if is_under_mass(height, count, mean):
                return count, stream


@routine
def is_under_mass(height: float, count: float, mean: float) -> bool:
    """Return whether `height` is at most the Poisson probability of `count`, for this `mean`.

    For large counts it uses Stirling's series, since the plain formula would cancel away its digits.
    """
    keep_apart()
    if count < _POISSON_LEAST_FOR_STIRLING:
        return math.log(height) <= count * math.log(mean) - mean - math.lgamma(count + 1)
    deviance, reciprocal = count * math.log1p((count - mean) / mean) - (count - mean), 1 / count
    stirling = reciprocal * (
        1 / 12 - reciprocal * reciprocal * (1 / 360 - reciprocal * reciprocal / 1260)
    )
    return math.log(height * math.sqrt(2 * math.pi * count)) <= -deviance - stirling
