"""This module holds a sum tree, which draws a leaf with a chance in proportion to its weight.

Each node has 16 children, which makes the tree quick to descend, and slower to change. A *row*
holds the children of one node, and row 0 those of the root. The rows below row i start at row
16 i + 1, and the last rows hold the leaves.
"""

from typing import Any, NamedTuple

import numpy as np

from ibm.kernels.common import helper
from patchpop.arrays import Array

WIDTH = 16
# Shifting an index right by this many bits divides it by WIDTH, and so gives its row.
_WIDTH_BITS = 4
# A float takes this many bytes, and a cache line holds this many floats.
_FLOAT_BYTES, _FLOATS_PER_LINE = 8, 8


class WideTree(NamedTuple):
    """The nodes' weights, their running sums within each row, and the index of the first leaf."""

    weights: Array  # [row * WIDTH + child]
    running: Array  # [row * WIDTH + child]
    first_leaf: int


def empty_tree(leaves: int) -> WideTree:
    """Return a tree with room for this many `leaves`, in which every weight is 0."""
    leaf_rows = (leaves + WIDTH - 1) // WIDTH
    # The leaves go in the first level of the tree that has enough rows for them.
    first_row = 0
    while (WIDTH - 1) * first_row + 1 < leaf_rows:
        first_row = WIDTH * first_row + 1
    size = WIDTH * (first_row + leaf_rows)
    # The running sums start where a cache line does, so that a row takes two lines and not three.
    spare = np.zeros(size + _FLOATS_PER_LINE)
    start = -spare.ctypes.data // _FLOAT_BYTES % _FLOATS_PER_LINE
    aligned = spare[start : start + size]
    return WideTree(np.zeros(size), aligned, WIDTH * first_row)


@helper
def sum_row(tree: WideTree, row: int) -> None:
    """Work out the running sums of a `row`, and make their total the weight of its parent.

    The sums are worked out afresh, and not adjusted, so that no rounding error builds up.
    """
    total = 0.0
    for child in range(WIDTH):
        total += tree.weights[np.uint64(row * WIDTH + child)]
        tree.running[np.uint64(row * WIDTH + child)] = total
    if row:
        tree.weights[np.uint64(row - 1)] = total


@helper
def set_leaf(tree: WideTree, leaf: int, weight: float) -> None:
    """Give the `leaf` a new `weight`, and update the sums above it."""
    at = tree.first_leaf + leaf
    tree.weights[np.uint64(at)] = weight
    while at >= 0:
        sum_row(tree, at >> _WIDTH_BITS)
        at = (at >> _WIDTH_BITS) - 1


@helper
def choose_leaf(tree: WideTree, target: float) -> tuple[Any, float]:
    """Return the leaf in which `target` falls, and what is left after the weights before it.

    `target` is between 0 and the total weight. Rounding can give a leaf whose weight is less than
    what is left, or an index beyond the last leaf, so the caller must check.
    """
    at = -1
    while at < tree.first_leaf:
        start, passed = min((at + 1) * WIDTH, len(tree.running) - WIDTH), 0
        for child in range(WIDTH):
            passed += tree.running[np.uint64(start + child)] <= target
        at = start + min(passed, WIDTH - 1)
        # Subtract the weights of the earlier children, if there are any, without a branch.
        target -= tree.running[np.uint64(max(at - 1, 0))] * (passed > 0)
    return at - tree.first_leaf, target
