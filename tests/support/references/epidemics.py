"""These references are for infections that leave no immunity."""

from functools import cache

import numpy as np

from tests.support.references.numerics import follow, leading, movement

# These are the rates of `closed-epidemic`, in its two patches.
TRANSMISSION, RECOVERY, MOVES = np.array([2, 0.3]), np.array([1, 1.5]), movement(1, 1)


def closed_epidemic_invasion():
    """Return the growth rate and R0 of a rare infection in `closed-epidemic`."""
    infections, losses = np.diag(TRANSMISSION), np.diag(RECOVERY) - MOVES
    return leading(infections - losses), leading(infections @ np.linalg.inv(losses))


@cache
def closed_epidemic_at_rest():
    """Return the totals of S and I in `closed-epidemic`, long after they have settled."""

    def change(state):
        s, i = state.reshape(2, 2)
        net = TRANSMISSION * s * i / (s + i) - RECOVERY * i
        return np.concatenate([MOVES @ s - net, MOVES @ i + net])

    return tuple(follow(change, [0.9, 0.9, 0.1, 0.1], [200]).reshape(2, 2).sum(axis=1))


def fast_epidemic_total(time):
    """Return the aggregated total of `fast-epidemic`, where all above gamma / beta = 2 are ill."""
    return follow(lambda n: n * (1 - 0.2 - 0.1 * n) - 0.6 * (n - 2), [3], [time]).item()


@cache
def three_scales_total(epsilon, time):
    """Return the total of `three-scales` from its full equations."""

    def change(state):
        s, i = state.reshape(2, 2)
        net = (np.array([4, 1]) * s - np.array([1, 0.5])) * i / epsilon
        death = 0.2 + 0.1 * state.sum()
        susceptible = movement(3, 1) @ s / epsilon**2 - net + (s + i) - death * s
        infected = movement(1, 1) @ i / epsilon**2 + net - (death + 0.6) * i
        return np.concatenate([susceptible, infected])

    return follow(change, [0.8, 0.8, 0.2, 0.2], [time]).sum()
