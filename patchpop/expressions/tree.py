"""This module defines the nodes of an expression tree, and the operations that they may apply.

The parser gives a tree of `Number`, `Name`, `Call` and `Apply`. Binding it to a model replaces each
`Name` and `Call` by what it means. The *actor* is the individual whose rate is being evaluated, and
a *site* is a patch or a link at which an expression is evaluated.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

# A value is read in the patch with a given index, in the actor's patch ("here"), at the far end of
# its move ("dest"), as a sum over all patches ("total"), or on the move's link ("link").
Where = int | Literal["here", "dest", "total", "link"]


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    """An identifier as written, with the patch in brackets after it, if any."""

    text: str
    patch: str | None = None


@dataclass(frozen=True)
class Call:
    """A function call as written."""

    function: str
    args: tuple["Node", ...]


@dataclass(frozen=True)
class Apply:
    """An operation on its arguments, such as "+", "exp" or "if".

    The arguments of "if" are the condition and the values if true and if false. Those of "series"
    are the key of a table of values over time, and the time.
    """

    operation: str
    args: tuple["Node", ...]


@dataclass(frozen=True)
class Parameter:
    """The value of a named parameter, read at `where`."""

    name: str
    where: Where = "here"


@dataclass(frozen=True)
class Density:
    """The density of the species with this index, read at `where`.

    With `without_actor`, the actor is not counted, as in `others(N)`.
    """

    species: int
    where: Where = "here"
    without_actor: bool = False


@dataclass(frozen=True)
class TraitValue:
    """A trait of the actor, which is kept in `column` of the table of traits.

    A trait that is `per_patch` has one column for each patch, from `column` on.
    """

    column: int
    per_patch: bool
    where: Where = "here"

    def column_at(self, patch: Any, dest: Any) -> Any:
        """Return the column to read for an actor that is in `patch` and is moving to `dest`."""
        seen = patch_of(self.where, patch, dest)
        return self.column + seen * self.per_patch


@dataclass(frozen=True)
class Time:
    """The model's time, which is written `t`."""

    pass


@dataclass(frozen=True)
class Slot:
    """A part that stays constant through a run. Its values come as an array, one per site."""

    index: int


Node = Number | Name | Call | Apply | Parameter | Density | TraitValue | Time | Slot

# These name each operation's NumPy function, which the evaluator and the kernels both call.
ARITHMETIC = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "^": "power"}
COMPARISONS = {
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
}
FUNCTIONS = {
    **{name: name for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "floor", "ceil", "mod")},
    "abs": "absolute",
    "min": "minimum",
    "max": "maximum",
}
# Truth is 0 or 1, so `and` is a minimum and `or` a maximum.
LOGIC = {"and": "minimum", "or": "maximum"}
NUMPY_NAMES = {**ARITHMETIC, **COMPARISONS, **FUNCTIONS, **LOGIC, "negate": "negative"}


def walk(node: Node) -> Iterator[Node]:
    """Yield `node` and every node below it, each before its arguments, from left to right."""
    pending = [node]
    while pending:
        current = pending.pop()
        yield current
        if isinstance(current, Apply | Call):
            pending.extend(reversed(current.args))


def substituted(node: Node, leaves: Mapping[Node, Node]) -> Node:
    """Return the bound tree `node`, with each leaf that is a key of `leaves` replaced."""
    if isinstance(node, Apply):
        return Apply(node.operation, tuple(substituted(arg, leaves) for arg in node.args))
    return leaves.get(node, node)


def series_slots(node: Node) -> list[int]:
    """Return the indices of the slots in `node` that hold the key of a time series' table."""
    keys = (
        each.args[0]
        for each in walk(node)
        if isinstance(each, Apply) and each.operation == "series"
    )
    return [key.index for key in keys if isinstance(key, Slot)]


def factors_of(node: Node, divides: bool = False) -> Iterator[tuple[Node, bool]]:
    """Yield each factor of the product or quotient `node`, and whether it is a divisor.

    For `a * b / c` these are (a, False), (b, False) and (c, True). `divides` says that `node` is
    itself a divisor.
    """
    match node:
        case Apply("*" | "/" as operation, (left, right)):
            yield from factors_of(left, divides)
            yield from factors_of(right, divides != (operation == "/"))
        case _:
            yield node, divides


def densities(node: Node) -> list[Density]:
    """Return every density that `node` reads, with repeats."""
    return [part for part in walk(node) if isinstance(part, Density)]


def trait_values(node: Node) -> list[TraitValue]:
    """Return every trait value that `node` reads, with repeats."""
    return [part for part in walk(node) if isinstance(part, TraitValue)]


def reads_time(node: Node) -> bool:
    return Time() in walk(node)


def forcing_terms(node: Node) -> list[Node]:
    """Return the largest parts of `node` that depend on the time but on no density or trait."""
    if reads_time(node) and not (densities(node) or trait_values(node)):
        return [node]
    return [part for arg in getattr(node, "args", ()) for part in forcing_terms(arg)]


def is_constant(node: Node) -> bool:
    """Say whether `node` reads no density, trait or time, and so is fixed through a run."""
    return not any(isinstance(part, Density | TraitValue | Time) for part in walk(node))


def patch_of(where: Where, here: Any, dest: Any) -> Any:
    """Return the patch that `where` means, for an actor in `here` that is moving to `dest`."""
    if isinstance(where, int):
        return where
    return dest if where == "dest" else here
