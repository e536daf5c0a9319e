"""The parts of a model, as written. `Model` checks them, since it knows the names they use."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

import numpy as np

Expression = float | str
PerPatch = Expression | Sequence[Expression] | Mapping[str, Expression]


class FrozenTable(Mapping[str, Any]):
    """A read-only dict that, unlike MappingProxyType, can be hashed and pickled."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def freeze(value: Any) -> Any:
    """A read-only copy in plain Python types."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple) and {*map(type, value)} <= {int, float, str}:
        return tuple(value)  # at once, since a landscape's lists are long
    if isinstance(value, Mapping):
        return FrozenTable({freeze(key): freeze(item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        return tuple(freeze(item) for item in value)
    return value


@dataclass(frozen=True)
class Part:
    def __post_init__(self) -> None:
        for each in fields(self):
            object.__setattr__(self, each.name, freeze(getattr(self, each.name)))


@dataclass(frozen=True)
class Move(Part):
    """Each individual goes along each link at `rate / epsilon`.

    The links are from the patch `from_` to the patch `to`; or `to` "neighbours" or "all"; or those
    `within` a distance; or those in a table of `links` or a `matrix`, whose `rows` are "from" or "to".
    With `fast=False` the rate is as written, and with `fast=2` it is over epsilon squared.
    """

    from_: str | None = None
    to: str | None = None
    rate: Expression | None = None
    _: KW_ONLY
    within: float | None = None
    links: Any = None
    matrix: Any = None
    rows: str | None = None
    both_ways: bool | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    fast: bool | int | None = None


@dataclass(frozen=True)
class Trait(Part):
    """A value that each individual has for itself, drawn as in "uniform(0, 2 * mean_r)".

    `redraw` is "never", "on-arrival" or a rate. Draws and mutated values are conditioned on `bounds`.
    """

    draw: Expression
    _: KW_ONLY
    per_patch: bool = False
    redraw: Expression = "never"
    inherit: bool = False
    mutation: Expression | None = None
    bounds: Sequence[Expression] | None = None


@dataclass(frozen=True, kw_only=True)
class Species(Part):
    """`initial` is a density in each patch. `birth` and `death` are rates per individual."""

    initial: PerPatch = 0
    birth: Expression | None = None
    death: Expression | None = None
    moves: Sequence[Move] = ()
    lives_in: Sequence[str] | None = None
    noise: Expression | None = None
    traits: Mapping[str, Trait] = field(default_factory=dict)


@dataclass(frozen=True)
class Predation(Part):
    """`rate` is the prey caught per predator; `conversion` is the mean offspring per catch.

    `fast=True` divides the rate by epsilon, and `fast=2` by its square.
    """

    predator: str
    prey: str
    rate: Expression
    conversion: Expression = 0
    fast: bool | int | None = None


@dataclass(frozen=True)
class Reaction(Part):
    """`equation` is like "S + I -> 2 I". `rate` is the whole flux, in density per unit time.

    `fast=True` divides the rate by epsilon, and `fast=2` by its square.
    """

    equation: str
    rate: Expression
    net: bool | None = None  # true for a flux less the flux back, which only the ODEs can take
    fast: bool | int | None = None


@dataclass(frozen=True)
class Random(Part):
    """A parameter that all share, drawn for each patch: once in each run, or anew `every` so long."""

    draw: Expression
    every: float | None = None


@dataclass(frozen=True, kw_only=True)
class Intervention(Part):
    """Sets densities or parameters `at` some times, or each time that `when` turns true.

    A condition that is true from the start counts as turning so, unless `at_start` is False.
    """

    at: Expression | Sequence[Expression] | None = None
    every: Expression | None = None
    when: str | None = None
    at_start: bool | None = None
    patch: str | Sequence[str] | None = None
    set: Mapping[str, Expression]
