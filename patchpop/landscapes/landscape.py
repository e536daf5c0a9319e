"""The `patches` of a model, when they are more than a list of names."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from patchpop.model.parts import Part

MOST_PATCHES = 1_000_000
SHAPES = ("grid", "ring", "chain", "tree")


@dataclass(frozen=True, kw_only=True, repr=False)
class Landscape(Part, Sequence[str]):
    """Patches from a `file`, a pandas `table` or a networkx `graph`, or of a regular shape.

    `id`, `x` and `y` (or `lat` and `lon`) and the values of `columns` name columns or node attributes.
    With `header=False`, columns go by number. `unit` is that of x and y; or "m", for distances between
    degrees in metres. A GIS `file` has a `layer`, and a coordinate system, which `crs` gives or
    overrides. Distances are `between` "centres" or "edges". In a raster, connected cells of the classes
    in `habitat` are one patch, also across corners if `diagonal`; with `cells`, each is a patch.

    A model reads them once. Its own `patches` hold lists in their place, and act as a list of names.
    """

    file: Any = None
    table: Any = field(default=None, compare=False)
    graph: Any = field(default=None, compare=False)
    grid: Sequence[int] | None = None
    ring: int | None = None
    chain: int | None = None
    tree: int | None = None
    id: str | int | Sequence[str] | None = None
    x: str | int | Sequence[float] | None = None
    y: str | int | Sequence[float] | None = None
    lat: str | int | Sequence[float] | None = None
    lon: str | int | Sequence[float] | None = None
    columns: Mapping[str, Any] = field(default_factory=dict)
    neighbours: Any = None
    drop_missing: bool | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    unit: str | None = None
    layer: str | int | None = None
    crs: str | int | None = None
    between: str | None = None
    habitat: float | Sequence[float] | None = None
    cells: bool | None = None
    diagonal: bool | None = None
    outlines: Sequence[str] | None = None  # as WKT, in the coordinates of the centres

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
