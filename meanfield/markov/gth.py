"""Where a Markov chain settles, by state reduction (Grassmann, Taksar and Heyman's method).

States are bypassed one by one until each closed group has one left. Nothing is subtracted, so the
result keeps its accuracy when the rates span many orders of magnitude.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from patchpop.arrays import Array


class Reduction:
    """For all chains with the links in `links[from, to]`, on the states that `home` marks."""

    def __init__(self, links: Array, home: Array) -> None:
        _, component = connected_components(links, connection="strong")
        source, target = (component[end] for end in np.nonzero(links))
        leaky = set(source[source != target])
        sets = (np.flatnonzero(component == c) for c in dict.fromkeys(component) if c not in leaky)
        self.links, self.component = links, component
        self.closed = [members for members in sets if home[members[0]]]
        self._roots = [members[0] for members in self.closed]
        self._steps, links = [], links.copy()
        for state in np.setdiff1d(np.flatnonzero(home), self._roots)[::-1]:
            links[state, state] = False
            into, onto = np.flatnonzero(links[:, state]), np.flatnonzero(links[state])
            links[np.ix_(into, onto)] = True
            links[state] = links[:, state] = False
            self._steps.append((state, into, onto))

    def settle(self, rates: Array) -> tuple[Array, Array]:
        """From `rates[..., from, to]`, numbers or symbols: shares and chances `[..., group, state]`."""
        rates, bypassed = rates.copy(), []
        for state, into, onto in self._steps:
            inflow, outflow = rates[..., into, state], rates[..., state, onto]
            leaving = outflow.sum(axis=-1, keepdims=True)
            rates[..., into[:, None], onto] += inflow[..., None] * (outflow / leaving)[..., None, :]
            bypassed.append((inflow / leaving, outflow / leaving))
        shares = np.zeros((*rates.shape[:-2], len(self.closed), rates.shape[-1]), rates.dtype)
        shares[..., range(len(self.closed)), self._roots] = 1
        chances = shares.copy()
        for (state, into, onto), (held, onward) in zip(
            self._steps[::-1], bypassed[::-1], strict=True
        ):
            shares[..., state] = (shares[..., into] * held[..., None, :]).sum(axis=-1)
            chances[..., state] = (chances[..., onto] * onward[..., None, :]).sum(axis=-1)
            if rates.dtype != object and np.any(
                shares[..., state] > 1e50
            ):  # a long slope would overflow
                shares /= shares.max(axis=-1, keepdims=True)
        return shares / shares.sum(axis=-1, keepdims=True), chances
