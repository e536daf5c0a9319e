"""These references are for growth when rare, in steady and seasonal habitats and in small colonies."""

from functools import cache

import numpy as np
from scipy.linalg import block_diag, eig, expm
from scipy.optimize import brentq

from tests.support.references.numerics import equilibrium, leading, movement, zeros

# Colonies with a K of 10 or less have no measurable chance of growing this large.
LARGEST_COLONY = 300


def disperser_growth(resident, invader):
    """Return the growth rate of a rare type that differs from the resident only in its move rate.

    Births are 3 and 1 in the two patches, and the death rate is the local density.
    """
    births = np.array([3, 1])
    crowd = equilibrium(lambda n: n * (births - n) + movement(resident, resident) @ n, births)
    return leading(np.diag(births - crowd) + movement(invader, invader))


def two_sinks_exponent(rate):
    """Return the Floquet exponent of `two-sinks`, whose patches swap good and bad every 5 units."""
    good, bad, moves = 1 - 0.25, -1 - 0.25, movement(rate, rate)
    first, second = (expm(5 * (np.diag(r) + moves)) for r in ([good, bad], [bad, good]))
    return np.log(leading(second @ first)) / 10


@cache
def two_sinks_edges():
    """Return the two move rates between which `two-sinks` grows."""
    lowest, highest = zeros(two_sinks_exponent, [0, 0.3, 10])
    return lowest, highest


def trout_multiplier(epsilon):
    """Return the yearly multiplier of `trout-census`, which is aggregated if `epsilon` is 0."""
    eggs, matures, survives = np.diag([3, 0.5]), np.diag([0.5, 0.2]), np.diag([0.7, 0.5])
    census = np.block([[np.zeros((2, 2)), eggs], [matures, survives]])
    if epsilon == 0:
        # Juveniles and adults then reach their steady shares from any start.
        year = block_diag(
            *(np.outer(shares, [1, 1]) for shares in ([1 / 4, 3 / 4], [2 / 3, 1 / 3]))
        )
    else:
        year = expm(block_diag(movement(3, 1), movement(1, 2)) / epsilon)
    return leading(census @ year)


def _rates(links, patches):
    """Return a matrix with a row for each origin, from {(origin, destination): rate} counted from 1."""
    rates = np.zeros((patches, patches))
    for (origin, destination), rate in links.items():
        rates[origin - 1, destination - 1] = rate
    return rates


def network_mode(r, links):
    """Return the growth rate on a network, the patches' shares, and their importance.

    A patch's importance is its share times its reproductive value, scaled to add up to 1.
    """
    rates = _rates(links, len(r))
    values, left, right = eig(np.diag(r - rates.sum(axis=1)) + rates.T, left=True)
    top = values.real.argmax()
    shares, weights = right[:, top].real, (left[:, top] * right[:, top]).real
    return values[top].real, shares / shares.sum(), weights / weights.sum()


def _time_lived(capacity, leaving):
    """Return the expected time lived by all members of a colony that one individual founds.

    Each gives birth at rate 1, dies at 0.7 + 0.3 (n - 1) / capacity, and leaves at `leaving`.
    The time spent at size n is then 1 / n times the product of 1 / loss over sizes up to n.
    """
    loss = 0.7 + 0.3 * np.arange(LARGEST_COLONY) / capacity + leaving
    return np.cumprod(1 / loss).sum()


def colony_number(capacities, links):
    """Return the leading eigenvalue of the colonies that one in each patch founds in each other."""
    rates = _rates(links, len(capacities))
    lived = [_time_lived(*each) for each in zip(capacities, rates.sum(axis=1), strict=True)]
    return leading(np.diag(lived) @ rates)


def island_colony_number(leaving):
    """Return the number of leavers from one colony, among like islands with a K of 3."""
    return leaving * _time_lived(3, leaving)


@cache
def island_threshold():
    """Return the rate of leaving at which a colony on those islands just replaces itself."""
    return brentq(lambda leaving: island_colony_number(leaving) - 1, 0, 0.2)
