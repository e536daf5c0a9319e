"""These references are for predators and prey that have a refuge."""

from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

from tests.support.references.logistic import pooled
from tests.support.references.numerics import equilibrium, follow, jacobian

# Each rate at which prey flee the open patch is a polynomial in the density of predators.
P = Polynomial([0, 1])
FLIGHTS = {"alpha * P^2": 0.5 * P**2, "4 * P": 4 * P, 0.5: Polynomial([0.5])}


def prey_refuge_equilibria(flight="alpha * P^2", capacities=(3, 20)):
    """Return the aggregated equilibria (N, P) of `prey-refuge`, in order of P and then of N.

    Prey return at rate 1, so the refuge holds `flight` of them for each one in the open.
    Predators are steady when the open patch holds mu / (c a) = 1, and the prey's balance is
    then a polynomial in P.
    """
    hidden = FLIGHTS[flight]
    _, alone = pooled(np.array([1, hidden(0)]) / (1 + hidden(0)), [1, 2], capacities)
    balance = (1 - 1 / capacities[0]) + 2 * hidden * (1 - hidden / capacities[1]) - 2 * P
    predators = sorted(p.real for p in balance.roots() if p.imag == 0 and p.real > 0)
    return np.array([(0, 0), (alone, 0), *((1 + hidden(p), p) for p in predators)])


def prey_refuge_attractors():
    """Return the low and the high stable state of `prey-refuge`, which a saddle separates."""
    *_, low, _saddle, high = prey_refuge_equilibria()
    return low, high


def neutral_refuge_eigenvalue(epsilon):
    """Return the leading eigenvalue at the inner equilibrium of the full `neutral-refuge`."""

    def change(state):
        hidden, exposed, predators = state
        flow, eaten = (2 * hidden - exposed) / epsilon, exposed * predators
        return [hidden - flow, 2 * exposed + flow - eaten, 0.9 * eaten - 2 * predators]

    return max(np.linalg.eigvals(jacobian(change, equilibrium(change, [1, 2, 2.5]))), key=np.real)


def _resting_predators(hunting_share):
    """Half of the logistic prey are exposed, and predators die less often while they rest."""

    def change(state):
        n, p = state
        v = hunting_share(n, p)
        eaten = 2 * (n / 2) * (v * p)
        return [n * (1 - n / 2 / 1.5) - eaten, 0.5 * eaten - (0.3 * v + 0.2 * (1 - v)) * p]

    return change


def _hiding_prey(exposed_share, predator_death):
    """Half of the predators hunt, and prey breed in the open but only die in the refuge."""

    def change(state):
        n, p = state
        u = exposed_share(n, p)
        eaten = 2 * (u * n) * (p / 2)
        return [(u - 0.2 * (1 - u)) * n - eaten, 0.5 * eaten - predator_death * p]

    return change


# These are the aggregated models of Poggiale (1998). The share on the hunting patch is the rate
# of coming back to it, divided by the sum of the rates of coming back and of leaving.
RESPONSES = {
    "holling-resting-predator": _resting_predators(lambda n, p: 1 / (1 + n / 2)),
    "holling-crowded-prey": _hiding_prey(lambda n, p: 1 / (1 + 0.5 * n), 0.3),
    "beddington-interference": _resting_predators(lambda n, p: 1 / (1 + n / 2 + 0.5 * p)),
    "beddington-wary-prey": _hiding_prey(lambda n, p: 1 / (1 + 0.5 * n + 0.5 * p / 2), 0.3),
    "emergent-response": _hiding_prey(lambda n, p: n / (n + p / 2), 0.5),
}


def response_at_rest(name):
    """Return the totals (N, P) at which prey and predators coexist in one of `RESPONSES`."""
    return equilibrium(RESPONSES[name], [1, 1])


@cache
def response_totals(name, time):
    """Return the totals (N, P) at a time in one of `RESPONSES`."""
    return tuple(follow(RESPONSES[name], [1, 1], [time])[0])
