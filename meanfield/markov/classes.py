"""This module finds which states of a Markov chain lead to which, by searching its graph."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from patchpop.arrays import Array


def communicating_classes(links: Any) -> tuple[Array, Array]:
    """Return each state's communicating class, and for each class whether it is closed.

    `links[from, to]` is nonzero where the chain can jump. A communicating class is a set of states
    that all lead to each other. It is closed if the chain never leaves it.
    """
    count, label = connected_components(links, connection="strong")
    source, target = (label[end] for end in links.nonzero())
    return label, ~np.isin(np.arange(count), source[source != target])


def downstream(links: Any, chosen: Array) -> Array:
    """Return a mask of the states that the mask `chosen` marks, and of all that they lead to.

    `links[from, to]` is nonzero where the chain can jump.
    """
    count = len(chosen)
    # One extra state leads to every chosen state, so that a single search finds them all.
    graph = sparse.vstack([links, sparse.csr_array(chosen[None] * 1.0)], format="csr")
    graph.resize(count + 1, count + 1)
    return np.isin(np.arange(count), breadth_first_order(graph, count, return_predecessors=False))
