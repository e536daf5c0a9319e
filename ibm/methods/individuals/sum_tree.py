"""This module keeps a binary sum tree, which picks a leaf in proportion to its weight.

The tree is one array. Node i is the sum of its children 2i and 2i + 1, so node 1 is the total, and
the leaves fill the second half. A change or a pick costs the logarithm of the number of leaves.
"""

import numpy as np

from ibm.kernels.common import helper
from patchpop.arrays import Array


def empty_tree(leaves: int) -> Array:
    """Return a tree of zeros with room for at least this number of `leaves`."""
    return np.zeros(2 << (leaves - 1).bit_length())


@helper
def set_leaf(sums: Array, leaf: int, value: float) -> None:
    """Give this `leaf` of the tree `sums` the weight `value`, and update the sums above it."""
    # With unsigned indices, numba need not check for negative ones.
    node, one = np.uint64(len(sums) // 2 + leaf), np.uint64(1)
    sums[node] = value
    while node > one:  # Parents are recomputed, not adjusted, so that no rounding builds up.
        value += sums[node ^ one]
        node >>= one
        sums[node] = value


@helper
def choose_leaf(sums: Array, target: float) -> int:
    """Return the leaf of the tree `sums` at which the running sum of weights passes `target`.

    If `target` is uniform between 0 and the total, each leaf's chance is proportional to its
    weight.
    """
    node, one, leaves = np.uint64(1), np.uint64(1), np.uint64(len(sums) // 2)
    while node < leaves:
        node <<= one
        left = sums[node]
        right = (target >= left) & (sums[node + one] > 0)  # Rounding must not pick a zero.
        target -= left * right
        node += np.uint64(right)
    return int(np.int64(node - leaves))
