"""This module splits an expression into its shape and its numbers.

Each part that is constant through a run is evaluated beforehand and replaced by a numbered *slot*.
New parameter values then change only the slots' values, and need no new compiled code.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.expressions.evaluation import OPERATIONS, Evaluator, Operations, constant, evaluator
from patchpop.expressions.tree import Apply, Node, Number, Parameter, Slot, is_constant, walk


@dataclass(frozen=True, eq=False)
class Formula:
    """An expression `tree` whose constant parts are slots, with their `values[slot, ..., site]`.

    A site is a patch or a link at which the expression is evaluated. `by_link` holds the slots that
    may differ between the links that leave one patch.
    """

    tree: Node
    values: Array
    by_link: frozenset[int] = frozenset()

    def evaluator(
        self, leaf: Callable[[Any], Evaluator], operations: Operations = OPERATIONS
    ) -> Evaluator:
        """Return a function that takes a state and evaluates the formula in it.

        `leaf` takes a density, trait or time, and returns the function that reads it from a state.
        `operations` gives the function that carries out each operation.
        """

        def slot_or_leaf(node: Node) -> Evaluator:
            if not isinstance(node, Slot):
                return leaf(node)
            values = self.values[node.index]
            return lambda _: values

        return evaluator(self.tree, slot_or_leaf, operations)


def hoist(node: Node, values: Mapping[str, Array], patch: Array, dest: Array) -> Formula:
    """Return the bound tree `node` as a formula, with its largest constant parts made slots.

    `values` gives each parameter's values, with patches on the last axis. `patch` and `dest` give
    each site's own patch and its destination.

    A tree is *bound* when its names have been resolved to parameters, densities and traits. Any
    leading axes of `values`, such as one for many settings, are kept between the slot and the site.
    """
    slots: list[Array] = []
    by_link = set()

    def with_slots(part: Node) -> Node:
        """Return `part` with slots for its constant parts, and add their values to `slots`."""
        match part:
            case _ if is_constant(part):
                if any(
                    isinstance(p, Parameter) and p.where in ("dest", "link") for p in walk(part)
                ):
                    by_link.add(len(slots))
                slots.append(constant(part, values, patch, dest))
                return Slot(len(slots) - 1)
            case Apply("^", (base, Number(2.0 | 3.0 | 4.0) as power)):
                # The exponent stays in the tree, so that the power compiles to products.
                return Apply("^", (with_slots(base), power))
            case Apply(operation, args):
                return Apply(operation, tuple(with_slots(arg) for arg in args))
        return part

    tree = with_slots(node)
    leading = np.broadcast_shapes(*(by_patch.shape[:-1] for by_patch in values.values()))
    table = np.empty((len(slots), *leading, len(patch)))
    for row, slot in zip(table, slots, strict=True):
        row[...] = slot
    return Formula(tree, table, frozenset(by_link))
