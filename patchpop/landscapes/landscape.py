"""The `patches` of a model, when they are more than a list of names."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from patchpop.model.parts import Part

SHAPES = ("grid", "ring", "chain", "tree")


@dataclass(frozen=True, kw_only=True, repr=False)
class Landscape(Part, Sequence[str]):
    """Patches from a `file`, a pandas `table` or a networkx `graph`, or of a regular shape.

    `id`, `x` and `y` (or `lat` and `lon`) and the values of `columns` name columns or node attributes.
    A model reads them once. Its own `patches` hold lists in their place, and act as a list of names.
    """

    file: Any = None
    table: Any = field(default=None, compare=False)
    graph: Any = field(default=None, compare=False)
    grid: Sequence[int] | None = None
    ring: int | None = None
    chain: int | None = None
    tree: int | None = None
    id: str | Sequence[str] | None = None
    x: str | Sequence[float] | None = None
    y: str | Sequence[float] | None = None
    lat: str | Sequence[float] | None = None
    lon: str | Sequence[float] | None = None
    columns: Mapping[str, Any] = field(default_factory=dict)
    neighbours: Any = None
    drop_missing: bool | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None

    @property
    def shape(self) -> str | None:
        return next((name for name in SHAPES if getattr(self, name) is not None), None)

    @cached_property
    def names(self) -> tuple[str, ...]:
        if isinstance(self.id, tuple):
            return self.id
        count = self.grid[0] * self.grid[1] if self.grid else self.ring or self.chain or self.tree
        return tuple(map(str, range(1, (count or 0) + 1)))

    def __getitem__(self, index: Any) -> Any:
        return self.names[index]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return (
            f"<Landscape of {len(self):,} patches>" if self.names else "<Landscape, not yet read>"
        )
