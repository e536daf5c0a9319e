"""These references are for one species that grows logistically."""

from functools import cache

import numpy as np

from tests.support.references.numerics import equilibrium, follow, movement


def curve(start, r, capacity, time):
    """Return the solution of dN/dt = r N (1 - N / capacity)."""
    return capacity / (1 + (capacity / start - 1) * np.exp(-r * time))


def pooled(shares, r, capacity):
    """Return the r and K of a total that is always split among logistic patches in fixed shares."""
    shares, r = np.asarray(shares), np.asarray(r)
    growth, crowding = np.sum(r * shares), np.sum(r * shares**2 / capacity)
    return growth, growth / crowding


def two_patch_totals(epsilon, times):
    """Return the totals of `two-patch-logistic` from its full equations."""
    r, moves = np.array([10, 1]), movement(3, 1) / epsilon
    return follow(lambda n: r * n * (1 - n / 50) + moves @ n, [10, 10], times).sum(axis=1)


def two_patch_gap(epsilon, times):
    """Return the largest gap between those totals and the logistic curve that they tend to."""
    limit = curve(20, *pooled([1 / 4, 3 / 4], [10, 1], 50), times)
    return np.abs(two_patch_totals(epsilon, times) - limit).max()


def _slow_link(state):
    """Patches a and b hold the cluster 3 to 1, and only b trades with c."""
    cluster, c = state
    a, b = 0.75 * cluster, 0.25 * cluster
    flow = 0.2 * (b - c)
    return [a * (1 - a) + 2 * b * (1 - b / 2) - flow, 0.2 * c * (1 - c / 5) + flow]


@cache
def slow_link_total(time):
    """Return the total of `slow-link` at a time, as epsilon tends to 0."""
    return follow(_slow_link, [1, 0.5], [time]).sum()


def slow_link_total_at_rest():
    """Return the total of `slow-link` at equilibrium, as epsilon tends to 0."""
    return equilibrium(_slow_link, [2, 2]).sum()
