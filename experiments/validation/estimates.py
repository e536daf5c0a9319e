"""Estimates with 95% intervals: of the largest distance between curves, and of a power law."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from patchpop.arrays import Array

_RESAMPLES = 1000
_RUNS_FOR_CORRELATION = 200


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


def mean_with_interval(values: Array) -> Estimate:
    mean, count = float(values.mean()), len(values)
    if count < 2:
        return Estimate(mean, -math.inf, math.inf)
    margin = float(special.stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count))
    return Estimate(mean, mean - margin, mean + margin)


def margins_of(runs: Array) -> "Margins":
    """For the mean of `runs[run, ...]`. The band's multiplier comes from a Gaussian bootstrap."""
    count = len(runs)
    if count < 2:
        return Margins(*np.full((2, *runs.shape[1:]), np.inf))
    residuals = runs[:_RUNS_FOR_CORRELATION].reshape(min(count, _RUNS_FOR_CORRELATION), -1)
    residuals = residuals - residuals.mean(axis=0)
    residuals /= np.maximum(np.linalg.norm(residuals, axis=0), 1e-12)
    weights = np.random.default_rng(0).standard_normal((_RESAMPLES, len(residuals)))
    normal = max(1.96, np.quantile(np.abs(weights @ residuals).max(axis=1), 0.95))
    error = runs.std(axis=0, ddof=1) / math.sqrt(count)
    return Margins(
        *(special.stdtrit(count - 1, level) * error for level in (0.975, special.ndtr(normal)))
    )


class Margins(NamedTuple):
    """Half-widths for a mean: at each point apart, and of a band that holds everywhere at once."""

    pointwise: Array
    band: Array


def largest_distance(difference: Array, margins: Margins) -> Estimate:
    """Noise picks the worst time, so the low end needs the band. The high end does not: it need
    only hold at the one time where the true distance is largest."""
    distance = np.abs(difference)
    low, high = (distance - margins.band).max(), (distance + margins.pointwise).max()
    return Estimate(float(distance.max()), max(0.0, float(low)), float(high))


def order_of(
    scales: Sequence[float], distances: Sequence[float], errors: Array | None = None
) -> Estimate:
    """The slope of log distance on log scale, from three or more points.

    The interval covers the points' scatter about the line, and their relative `errors` if given.
    """
    x, y = np.log(scales), np.log(distances)
    leverage = (x - x.mean()) / ((x - x.mean()) ** 2).sum()
    slope = float(leverage @ y)
    residuals, spare = y - y.mean() - slope * (x - x.mean()), len(x) - 2
    scatter = math.sqrt(residuals @ residuals / spare) * np.linalg.norm(leverage)
    if errors is None:
        margin = float(special.stdtrit(spare, 0.975) * scatter)
    else:
        margin = float(2.1 * max(scatter, np.linalg.norm(leverage * errors)))  # t for 16 runs
    return Estimate(slope, slope - margin, slope + margin)
