"""The nodes of an expression, and the operations that they may apply."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

# A patch's index, or a patch named by its role in the event, or all patches summed, or a move's link.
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
    operation: str
    args: tuple["Node", ...]


@dataclass(frozen=True)
class Parameter:
    name: str
    where: Where = "here"


@dataclass(frozen=True)
class Density:
    species: int
    where: Where = "here"
    without_actor: bool = False


@dataclass(frozen=True)
class TraitValue:
    """A trait of the actor. One that is per patch has a column for each, from `column` on."""

    column: int
    per_patch: bool
    where: Where = "here"

    def column_at(self, patch: Any, dest: Any) -> Any:
        seen = patch_of(self.where, patch, dest)
        return self.column + seen * self.per_patch


@dataclass(frozen=True)
class Time:
    pass


@dataclass(frozen=True)
class Slot:
    """A part that stays constant through a run. Its values come as an array, one per site."""

    index: int


Node = Number | Name | Call | Apply | Parameter | Density | TraitValue | Time | Slot

# Each operation's NumPy function. The evaluator and the compiled kernels both call these.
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
    pending = [node]
    while pending:
        current = pending.pop()
        yield current
        if isinstance(current, Apply | Call):
            pending.extend(reversed(current.args))


def substituted(node: Node, leaves: Mapping[Node, Node]) -> Node:
    if isinstance(node, Apply):
        return Apply(node.operation, tuple(substituted(arg, leaves) for arg in node.args))
    return leaves.get(node, node)


def series_slots(node: Node) -> list[int]:
    """Those that hold the key of a series."""
    keys = (
        each.args[0]
        for each in walk(node)
        if isinstance(each, Apply) and each.operation == "series"
    )
    return [key.index for key in keys if isinstance(key, Slot)]


def factors_of(node: Node, divides: bool = False) -> Iterator[tuple[Node, bool]]:
    match node:
        case Apply("*" | "/" as operation, (left, right)):
            yield from factors_of(left, divides)
            yield from factors_of(right, divides != (operation == "/"))
        case _:
            yield node, divides


def densities(node: Node) -> list[Density]:
    return [part for part in walk(node) if isinstance(part, Density)]


def trait_values(node: Node) -> list[TraitValue]:
    return [part for part in walk(node) if isinstance(part, TraitValue)]


def reads_time(node: Node) -> bool:
    return Time() in walk(node)


def forcing_terms(node: Node) -> list[Node]:
    """The largest parts that depend on the time and on nothing else that changes."""
    if reads_time(node) and not (densities(node) or trait_values(node)):
        return [node]
    return [part for arg in getattr(node, "args", ()) for part in forcing_terms(arg)]


def is_constant(node: Node) -> bool:
    return not any(isinstance(part, Density | TraitValue | Time) for part in walk(node))


def patch_of(where: Where, here: Any, dest: Any) -> Any:
    """The patch that `where` means, for an actor in `here` that is bound for `dest`."""
    return where if isinstance(where, int) else dest if where == "dest" else here
