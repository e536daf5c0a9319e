"""A tree of running sums with 16 children to a node: quick to descend, and slower to change.

Row 0 is the root. The children of row i are rows 16 i + 1 on, and the last rows hold the leaves.
"""

from typing import Any, NamedTuple

import numpy as np

from ibm.kernels.common import helper
from patchpop.arrays import Array

WIDTH = 16


class WideTree(NamedTuple):
    weights: Array  # [row * WIDTH + child]
    running: Array  # the same, summed within each row
    first_leaf: int


def empty_tree(leaves: int) -> WideTree:
    first_row = 0
    while (WIDTH - 1) * first_row + 1 < -(-leaves // WIDTH):
        first_row = WIDTH * first_row + 1
    size = WIDTH * (first_row - (-leaves // WIDTH))
    spare = np.zeros(size + 8)
    aligned = spare[-spare.ctypes.data // 8 % 8 :][
        :size
    ]  # so that a row takes two cache lines, not three
    return WideTree(np.zeros(size), aligned, WIDTH * first_row)


@helper
def sum_row(tree: WideTree, row: int) -> None:
    """Sums are worked out again, not adjusted, so that no rounding builds up."""
    total = 0.0
    for child in range(WIDTH):
        total += tree.weights[np.uint64(row * WIDTH + child)]
        tree.running[np.uint64(row * WIDTH + child)] = total
    if row:
        tree.weights[np.uint64(row - 1)] = total


@helper
def set_leaf(tree: WideTree, leaf: int, weight: float) -> None:
    at = tree.first_leaf + leaf
    tree.weights[np.uint64(at)] = weight
    while at >= 0:
        sum_row(tree, at >> 4)
        at = (at >> 4) - 1


@helper
def choose_leaf(tree: WideTree, target: float) -> tuple[Any, float]:
    """The leaf, and what is left of the target. Rounding can give a leaf that this does not fit."""
    at = -1
    while at < tree.first_leaf:
        start, passed = min((at + 1) * WIDTH, len(tree.running) - WIDTH), 0
        for child in range(WIDTH):
            passed += tree.running[np.uint64(start + child)] <= target
        at = start + min(passed, WIDTH - 1)
        target -= tree.running[np.uint64(max(at - 1, 0))] * (passed > 0)
    return at - tree.first_leaf, target
