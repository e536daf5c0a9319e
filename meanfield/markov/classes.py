"""The communicating classes of a Markov chain: sets of states that all lead to each other."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from patchpop.arrays import Array


def communicating_classes(links: Any) -> tuple[Array, Array]:
    """From `links[from, to]`: each state's class, and by class whether it is closed (never left)."""
    count, label = connected_components(links, connection="strong")
    source, target = (label[end] for end in links.nonzero())
    return label, ~np.isin(np.arange(count), source[source != target])


def downstream(links: Any, chosen: Array) -> Array:
    """The states chosen, and all that `links[from, to]` lead to from them."""
    count = len(chosen)
    graph = sparse.vstack([links, sparse.csr_array(chosen[None] * 1.0)], format="csr")
    graph.resize(count + 1, count + 1)
    return np.isin(np.arange(count), breadth_first_order(graph, count, return_predecessors=False))
