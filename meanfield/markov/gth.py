"""This module finds stationary distributions by GTH elimination.

The method is that of Grassmann, Taksar and Heyman (1985). States are bypassed one by one until each
closed class has one left. Nothing is subtracted, so the result keeps its accuracy when the rates
span many orders of magnitude.
"""

import numpy as np

from meanfield.markov.classes import communicating_classes
from patchpop.arrays import Array

# Shares are rescaled once one exceeds this, since a long chain with drift would overflow.
_RESCALE_ABOVE = 1e50


class GTHElimination:
    """This plans an order of elimination, which serves every chain with the same links.

    `links[from, to]` is true where the chain can jump, and `home` marks the states to include. The
    attribute `closed` lists the states of each closed class, which is a set of states that all lead
    to each other and to no others. `component` labels each state's communicating class.
    """

    def __init__(self, links: Array, home: Array) -> None:
        component, is_closed = communicating_classes(links)
        sets = (np.flatnonzero(component == c) for c in dict.fromkeys(component) if is_closed[c])
        self.links, self.component = links, component
        self.closed = [members for members in sets if home[members[0]]]
        self._roots = [members[0] for members in self.closed]
        # Each step holds a state to bypass, the states that jump into it, and those that it jumps
        # onto. Bypassing it links each of the former to each of the latter.
        self._steps, links = [], links.copy()
        for state in np.setdiff1d(np.flatnonzero(home), self._roots)[::-1]:
            links[state, state] = False
            into, onto = np.flatnonzero(links[:, state]), np.flatnonzero(links[state])
            links[np.ix_(into, onto)] = True
            links[state] = links[:, state] = False
            self._steps.append((state, into, onto))

    def stationary(self, rates: Array) -> tuple[Array, Array]:
        """Return the stationary shares and absorption probabilities, each `[..., class, state]`.

        The shares of each closed class add up to 1. An absorption probability is the chance of
        ending in the class from that state. `rates[..., from, to]` may hold numbers or symbols.
        """
        rates, bypassed = rates.copy(), []
        for state, into, onto in self._steps:
            inflow, outflow = rates[..., into, state], rates[..., state, onto]
            leaving = outflow.sum(axis=-1, keepdims=True)
            rates[..., into[:, None], onto] += inflow[..., None] * (outflow / leaving)[..., None, :]
            bypassed.append((inflow / leaving, outflow / leaving))
        # Back substitution starts from the one state that is left in each closed class.
        shares = np.zeros((*rates.shape[:-2], len(self.closed), rates.shape[-1]), rates.dtype)
        shares[..., range(len(self.closed)), self._roots] = 1
        absorption = shares.copy()
        for (state, into, onto), (time_ratios, onward) in zip(
            self._steps[::-1], bypassed[::-1], strict=True
        ):
            shares[..., state] = (shares[..., into] * time_ratios[..., None, :]).sum(axis=-1)
            absorption[..., state] = (absorption[..., onto] * onward[..., None, :]).sum(axis=-1)
            if rates.dtype != object and np.any(shares[..., state] > _RESCALE_ABOVE):
                shares /= shares.max(axis=-1, keepdims=True)
        return shares / shares.sum(axis=-1, keepdims=True), absorption
