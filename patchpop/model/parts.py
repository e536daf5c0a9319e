"""The parts of a model, as written. `Model` checks them, since it knows the names they use."""

import datetime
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
    if isinstance(value, datetime.date):  # TOML has dates of its own
        return value.isoformat()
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
    `columns` names the table's own for "from", "to", "weight" and "distance"; with `header=False`
    they go by number. With `fast=False` the rate is as written, and with `fast=2` it is over epsilon
    squared.

    With a `kernel`, `rate` is the whole rate of leaving, which a patch's links share in proportion to
    it. `survival` is the chance of arriving alive.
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
    columns: Mapping[str, str | int] | None = None
    header: bool | None = None
    kernel: Expression | None = None
    survival: Expression | None = None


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
    """`initial` is a density in each patch. `birth` and `death` are rates per individual.

    `initial_age` is the founders' age, or its distribution. With `initial_draw="poisson"` the starting
    counts vary between runs. One that is `signed` is a quantity that may be negative, for ODEs alone.
    """

    initial: PerPatch = 0
    birth: Expression | None = None
    death: Expression | None = None
    moves: Sequence[Move] = ()
    lives_in: Sequence[str] | None = None
    noise: Expression | None = None
    traits: Mapping[str, Trait] = field(default_factory=dict)
    initial_age: Expression | None = None
    initial_draw: str | None = None
    signed: bool | None = None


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
    """`equation` is like "S + I -> 2 I". `rate` is the whole flux, in density per unit time; or,
    with `per_capita`, the rate for each individual of the first reactant.

    `fast=True` divides the rate by epsilon, and `fast=2` by its square.
    """

    equation: str
    rate: Expression
    net: bool | None = None  # true for a flux less the flux back, which only the ODEs can take
    fast: bool | int | None = None
    per_capita: bool | None = None
    sbml: str | None = None  # what it is in the SBML file that it came from, for messages


@dataclass(frozen=True)
class Random(Part):
    """A parameter that all share, drawn for each patch: once in each run, or anew `every` so long."""

    draw: Expression
    every: float | None = None


@dataclass(frozen=True)
class Action(Part):
    """An entry of `apply`. `equation` is like "S -> V", with one individual on the left at most.

    It happens to each by `chance`; or a Poisson number of times for each, with that `mean`; or to the
    density `number` in each patch. The products go `to` a patch, or to that in a column of the table.
    """

    equation: str
    _: KW_ONLY
    chance: Expression | None = None
    mean: Expression | None = None
    number: Expression | None = None
    to: str | None = None


@dataclass(frozen=True, kw_only=True)
class Tabled(Part):
    """How to read a table by time. `time` is that column's header, and `origin` its value at t = 0.

    Dates count in the `unit` "hour", "day", "week" or "year". `day_first` settles 01/02/2024.
    """

    time: str | None = None
    origin: float | str | None = None
    unit: str | None = None
    day_first: bool | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None


@dataclass(frozen=True, kw_only=True)
class Intervention(Tabled):
    """Does what `apply` lists to individuals, and `set`s densities or parameters, in each `patch`.

    It acts `at` some times, and again `every` so long; or each time that `when` turns true; or at random,
    at a `rate` in each patch; or at the rows of a `table`, which is a path or a pandas table. A condition
    that is true from the start counts as turning so, unless `at_start` is False.

    Of those due at one instant, the highest `priority` goes first. One that is not `persistent` is
    dropped if an earlier one makes its condition false. With `values_at_trigger`, `set` sees the state
    in which the condition turned true. `sbml` is what it is in the file that it came from.
    """

    at: Expression | Sequence[Expression] | None = None
    every: Expression | None = None
    when: str | None = None
    at_start: bool | None = None
    rate: Expression | None = None
    patch: str | Sequence[str] | None = None
    set: Mapping[str, Expression] = field(default_factory=dict)
    apply: Sequence[Action] = ()
    table: Any = None
    priority: Expression | None = None
    persistent: bool | None = None
    values_at_trigger: bool | None = None
    sbml: str | None = None


@dataclass(frozen=True, kw_only=True)
class Series(Tabled):
    """A parameter that follows a `column` of a `file`, which is a path or a pandas table.

    `patch` names a column of patches, if each has its own series. `between` rows it is "linear" (the
    default) or a "step". `repeat` is its period, if it has one. A model holds the rows in `table`.
    """

    file: Any = None
    column: str | None = None
    patch: str | None = None
    between: str | None = None
    repeat: float | None = None
    table: Any = None


@dataclass(frozen=True, kw_only=True)
class Observed(Tabled):
    """Surveys, which results are drawn beside and scored against. `file` is a path or a pandas table.

    `columns` gives the column of each species, or of each sum in `totals`. Their `kind` is "occupied",
    "count" or "density". `patch` names the column of patches; without one, a row is for all together.
    With `start`, runs begin from the survey at t = 0, and the patches `unvisited` then are "empty" or
    keep their "initial". A model holds the rows in `table`.
    """

    file: Any = None
    patch: str | None = None
    columns: Mapping[str, Any] = field(default_factory=dict)
    kind: str | None = None
    start: bool | None = None
    unvisited: str | None = None
    table: Any = None
