"""Estimate a mean, the largest distance between curves, and a power law, each with a 95% interval.

Means have Student's t intervals. Bands that hold at all times come from a Gaussian multiplier
bootstrap, and powers from least squares on logarithmic axes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from patchpop.arrays import Array

# The bootstrap draws this many samples.
_RESAMPLES = 1000
# It takes the correlation between times from at most this many runs.
_RUNS_FOR_CORRELATION = 200
# Intervals have this coverage, so a two-sided one ends at the quantile below.
_CONFIDENCE = 0.95
_UPPER_QUANTILE = 0.975
# This is that quantile of the normal distribution.
_NORMAL_MULTIPLIER = 1.96
# This is roughly that quantile of Student's t for 16 runs.
_T_MULTIPLIER = 2.1
# This avoids dividing by zero where all runs agree.
_SMALLEST_NORM = 1e-12


class Estimate(NamedTuple):
    """An estimate is a value with the ends of its 95% interval."""

    value: float
    low: float
    high: float


def mean_with_interval(values: Array) -> Estimate:
    """Return the mean of `values` with its t interval, which is infinite for a single value."""
    mean, count = float(values.mean()), len(values)
    if count < 2:
        return Estimate(mean, -math.inf, math.inf)
    margin = float(
        special.stdtrit(count - 1, _UPPER_QUANTILE) * values.std(ddof=1) / math.sqrt(count)
    )
    return Estimate(mean, mean - margin, mean + margin)


def margins_of(runs: Array) -> "Margins":
    """Return the 95% margins of the mean of `runs[run, ...]`, which are infinite for a single run."""
    count = len(runs)
    if count < 2:
        return Margins(*np.full((2, *runs.shape[1:]), np.inf))
    residuals = runs[:_RUNS_FOR_CORRELATION].reshape(min(count, _RUNS_FOR_CORRELATION), -1)
    residuals = residuals - residuals.mean(axis=0)
    residuals /= np.maximum(np.linalg.norm(residuals, axis=0), _SMALLEST_NORM)
    # The bootstrap gives the 95% quantile of the largest standardised error over all points. Its
    # normal tail probability then sets the t quantile of the band.
    weights = np.random.default_rng(0).standard_normal((_RESAMPLES, len(residuals)))
    band_z = max(
        _NORMAL_MULTIPLIER, np.quantile(np.abs(weights @ residuals).max(axis=1), _CONFIDENCE)
    )
    error = runs.std(axis=0, ddof=1) / math.sqrt(count)
    return Margins(
        *(
            special.stdtrit(count - 1, level) * error
            for level in (_UPPER_QUANTILE, special.ndtr(band_z))
        )
    )


class Margins(NamedTuple):
    """These are a mean's half-widths at each point alone, and for a band that holds at all points."""

    pointwise: Array
    band: Array


def largest_distance(difference: Array, margins: Margins) -> Estimate:
    """Return the largest absolute value in `difference`, with an interval from its `margins`.

    Noise picks the worst time, so the low end needs the band. The high end does not, because it need
    only hold at the one time where the true distance is largest.
    """
    distance = np.abs(difference)
    low, high = (distance - margins.band).max(), (distance + margins.pointwise).max()
    return Estimate(float(distance.max()), max(0.0, float(low)), float(high))


def order_of(
    scales: Sequence[float], distances: Sequence[float], errors: Array | None = None
) -> Estimate:
    """Return the slope of log distance on log scale, from three or more points.

    The interval covers the points' scatter about the line, and their relative `errors` if given.
    """
    x, y = np.log(scales), np.log(distances)
    # The least-squares slope is a weighted sum of y, with these weights.
    weights = (x - x.mean()) / ((x - x.mean()) ** 2).sum()
    slope = float(weights @ y)
    residuals, degrees_of_freedom = y - y.mean() - slope * (x - x.mean()), len(x) - 2
    slope_error = math.sqrt(residuals @ residuals / degrees_of_freedom) * np.linalg.norm(weights)
    if errors is None:
        margin = float(special.stdtrit(degrees_of_freedom, _UPPER_QUANTILE) * slope_error)
    else:
        margin = float(_T_MULTIPLIER * max(slope_error, np.linalg.norm(weights * errors)))
    return Estimate(slope, slope - margin, slope + margin)
