"""This module lists every outcome of a random draw, with its chance, for many draws at once.

Each function takes arrays with one entry for each draw, and returns `Outcomes`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from patchpop.arrays import Array
from patchpop.errors import LimitError

# An outcome with a smaller chance than this is left out.
NEGLIGIBLE_CHANCE = 1e-18
# All other outcomes lie within this many standard deviations of the mean, and this many counts more.
_DEVIATIONS, _MARGIN = 9.5, 26
# A longer list would take gigabytes.
_MOST_OUTCOMES = 20_000_000
# Rows are sorted as single integers if those stay below this.
_LARGEST_CODE = 2.0**62


class TooManyOutcomes(LimitError):
    """A list of outcomes would not fit in memory. The caller says which model and what to do."""


class Outcomes(NamedTuple):
    """For each outcome: the index of its `draw`, the `number` that is drawn, and its `chance`."""

    draw: Array
    number: Array
    chance: Array


def binomial(trials: Array, chance: Array) -> Outcomes:
    """Return the outcomes of binomial draws, each of so many `trials` with this `chance`."""
    chance = np.clip(chance, 0, 1)
    draw, count = _likely_counts(trials * chance, trials * chance * (1 - chance), trials)
    n, p = trials[draw], chance[draw]
    logs = xlogy(count, p) + xlog1py(n - count, -p)
    logs += gammaln(n + 1) - gammaln(count + 1) - gammaln(n - count + 1)
    return _normalised(draw, count, np.exp(logs))


def poisson(mean: Array) -> Outcomes:
    """Return the outcomes of Poisson draws with these means."""
    draw, count = _likely_counts(mean, mean, np.inf)
    logs = xlogy(count, mean[draw]) - mean[draw] - gammaln(count + 1)
    return _normalised(draw, count, np.exp(logs))


def rounded_by_chance(mean: Array) -> Outcomes:
    """Return the outcomes of rounding each `mean` up or down at random, so that it is kept."""
    below = np.floor(mean)
    draw = np.repeat(np.arange(len(mean)), 2)
    count = np.column_stack([below, below + 1]).ravel().astype(np.int64)
    chance = np.column_stack([below + 1 - mean, mean - below]).ravel()
    return _normalised(draw, count, chance)


def most_outcomes(trials: Array | float, chance: Array | float) -> Array:
    """Return an upper bound on the number of outcomes that `binomial` lists."""
    variance = np.multiply(trials, chance) * np.clip(1 - np.asarray(chance), 0, 1)
    return np.minimum(2 * _reach(variance), trials) + 1


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Return the index of one row of each kind, in sorted order, and the kind of every row."""
    if not len(rows):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    codes, kinds = np.zeros(len(rows), np.int64), 1.0
    # Sorting one integer for each row is many times quicker than sorting the rows.
    for column in rows.T:
        column = column - column.min()
        width = int(column.max()) + 1
        if kinds * width > _LARGEST_CODE:
            codes, column = (np.unique(each, return_inverse=True)[1] for each in (codes, column))
            kinds, width = float(codes.max() + 1), int(column.max()) + 1
        codes, kinds = codes * width + column, kinds * width
    _, first, kind = np.unique(codes, return_index=True, return_inverse=True)
    return first, kind


def _reach(variance: Array) -> Array:
    """Return how far from its mean a count with this variance can lie, negligible chances aside."""
    return np.where(variance > 0, _DEVIATIONS * np.sqrt(variance) + _MARGIN, 0)


def _likely_counts(mean: Array, variance: Array, highest: Array | float) -> tuple[Array, Array]:
    """Return the draw's index and the count, for each count from 0 to `highest` near each mean."""
    low = np.maximum(np.floor(mean - _reach(variance)), 0)
    lengths = np.minimum(np.ceil(mean + _reach(variance)), highest) - low + 1
    if lengths.sum() > _MOST_OUTCOMES:
        raise TooManyOutcomes(f"it has more than {_MOST_OUTCOMES:,} outcomes to add up")
    low, lengths = low.astype(np.int64), lengths.astype(np.int64)
    draw = np.repeat(np.arange(len(mean)), lengths)
    return draw, np.arange(len(draw)) + (low - lengths.cumsum() + lengths)[draw]


def _normalised(draw: Array, count: Array, chance: Array) -> Outcomes:
    """Return the outcomes that are not negligible, with chances that add up to 1 for each draw."""
    kept = chance > NEGLIGIBLE_CHANCE
    draw, count, chance = draw[kept], count[kept], chance[kept]
    return Outcomes(draw, count, chance / np.bincount(draw, chance)[draw])
