"""The communicating classes of a Markov chain: sets of states that all lead to each other."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from patchpop.arrays import Array


def communicating_classes(links: Any) -> tuple[Array, Array]:
    """From `links[from, to]`: each state's class, and by class whether it is closed (never left)."""
    count, label = connected_components(links, connection="strong")
    source, target = (label[end] for end in links.nonzero())
    return label, ~np.isin(np.arange(count), source[source != target])
