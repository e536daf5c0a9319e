"""Find a rate that divides by 0 in a landscape, before anyone moves there and stops a long run.

A *site* is a patch or a link at which a rate is evaluated. Site i is in the patch with index
`patch[i]`, and leads to `dest[i]`. `scope` holds the names that an expression may use.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, listed
from patchpop.expressions.binding import Scope, bind
from patchpop.expressions.evaluation import constant, read
from patchpop.expressions.tree import Apply, Node, Parameter, is_constant, walk


def check_divisors(
    rate: Node,
    scope: Scope,
    written: Mapping[str, Any],
    values: Mapping[str, Array],
    patch: Array,
    dest: Array,
) -> None:
    """Refuse a `rate` that divides by a constant which is 0 at one of the sites `patch`, `dest`.

    `written` and `values` are the parameters as text and as numbers. The error names the one at fault.
    """
    names = list(scope.patches)
    for divisor in _unguarded_divisors(rate):
        sites = np.flatnonzero(constant(divisor, values, patch, dest) == 0)
        zeros = _zeros(divisor, values, patch, dest, sites[0]) if len(sites) else ()
        if zero := next(iter(zeros), None):
            if zero.where == "link":
                raise InputError(
                    f"it divides by {zero.name.strip()}, which is 0 from patch {names[patch[sites[0]]]!r} to "
                    f"{names[dest[sites[0]]]!r}. Merge or move those patches, or add a constant to it."
                )
            places = np.flatnonzero(values[zero.name] == 0)
            cause = _root_cause(zero.name, scope, written, values, places[:1])
            because = "" if cause == zero.name else f", because {cause} is 0 there"
            raise InputError(
                f"it divides by {zero.name}, which is 0 in patch "
                f"{listed(repr(names[p]) for p in places)}{because}. "
                f"Remove those patches, or give it a floor, as in max({cause}, 0.001)."
            )


def _unguarded_divisors(node: Node) -> Iterator[Node]:
    """Yield the constant divisors of plain arithmetic. Those in a function or an `if` may be guarded."""
    if isinstance(node, Apply) and node.operation in ("+", "-", "*", "/", "negate"):
        if node.operation == "/" and is_constant(node.args[1]):
            yield node.args[1]
        for arg in node.args:
            yield from _unguarded_divisors(arg)


def _zeros(
    node: Node, values: Mapping[str, Array], patch: Array, dest: Array, site: int
) -> list[Parameter]:
    """Return the parameters in an expression that are 0 at one site."""
    parameters = (part for part in walk(node) if isinstance(part, Parameter))
    return [
        p
        for p in parameters
        if np.broadcast_to(read(values[p.name], p.where, patch, dest), patch.shape)[site] == 0
    ]


def _root_cause(
    name: str, scope: Scope, written: Mapping[str, Any], values: Mapping[str, Array], place: Array
) -> str:
    """Follow a parameter that is 0 back through its formula, to the one that makes it so.

    `place` is an array with the index of one patch. Return a parameter's name, which is `name`
    itself if its formula uses none that is 0 there.
    """
    while isinstance(written.get(name), str) and (
        zeros := _zeros(bind(written[name], scope), values, place, place, 0)
    ):
        name = zeros[0].name
    return name
