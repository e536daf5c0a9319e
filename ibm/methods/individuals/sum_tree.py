"""A binary tree of sums in one array: node i has children 2i and 2i + 1, and node 1 is the total."""

import numpy as np

from ibm.kernels.common import helper
from patchpop.arrays import Array


def empty_tree(leaves: int) -> Array:
    return np.zeros(2 << (leaves - 1).bit_length())


@helper
def set_leaf(sums: Array, leaf: int, value: float) -> None:
    node, one = np.uint64(len(sums) // 2 + leaf), np.uint64(1)  # unsigned spares wrap-around checks
    sums[node] = value
    while node > one:  # parents are recomputed, not adjusted, so that no rounding builds up
        value += sums[node ^ one]
        node >>= one
        sums[node] = value


@helper
def choose_leaf(sums: Array, target: float) -> int:
    node, one, leaves = np.uint64(1), np.uint64(1), np.uint64(len(sums) // 2)
    while node < leaves:
        node <<= one
        left = sums[node]
        right = (target >= left) & (sums[node + one] > 0)  # rounding must not pick a zero
        target -= left * right
        node += np.uint64(right)
    return int(np.int64(node - leaves))
