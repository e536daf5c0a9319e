"""Split an expression into its shape and its numbers, so that new numbers need no new code."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.expressions.evaluation import OPERATIONS, Evaluator, Operations, constant, evaluator
from patchpop.expressions.tree import Apply, Node, Number, Parameter, Slot, is_constant, walk


@dataclass(frozen=True, eq=False)
class Formula:
    """A tree whose constant parts are slots, and `values[slot, ..., site]`."""

    tree: Node
    values: Array
    by_link: frozenset[int] = frozenset()  # the slots that may differ between one patch's links

    def evaluator(
        self, leaf: Callable[[Any], Evaluator], operations: Operations = OPERATIONS
    ) -> Evaluator:
        def slot_or_leaf(node: Node) -> Evaluator:
            if not isinstance(node, Slot):
                return leaf(node)
            values = self.values[node.index]
            return lambda _: values

        return evaluator(self.tree, slot_or_leaf, operations)


def hoist(node: Node, values: Mapping[str, Array], patch: Array, dest: Array) -> Formula:
    slots: list[Array] = []
    by_link = set()

    def shape(part: Node) -> Node:
        match part:
            case _ if is_constant(part):
                if any(
                    isinstance(p, Parameter) and p.where in ("dest", "link") for p in walk(part)
                ):
                    by_link.add(len(slots))
                slots.append(constant(part, values, patch, dest))
                return Slot(len(slots) - 1)
            case Apply("^", (base, Number(2.0 | 3.0 | 4.0) as power)):
                return Apply("^", (shape(base), power))  # compiles to products
            case Apply(operation, args):
                return Apply(operation, tuple(shape(arg) for arg in args))
        return part

    tree = shape(node)
    leading = np.broadcast_shapes(*(by_patch.shape[:-1] for by_patch in values.values()))
    table = np.empty((len(slots), *leading, len(patch)))
    for row, slot in zip(table, slots, strict=True):
        row[...] = slot
    return Formula(tree, table, frozenset(by_link))
