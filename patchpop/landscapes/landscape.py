"""This module defines `Landscape`, which describes patches that have positions, data or neighbours."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from patchpop.frozen import Part

MOST_PATCHES = 1_000_000
SHAPES = ("grid", "ring", "chain", "tree")


@dataclass(frozen=True, kw_only=True, repr=False)
class Landscape(Part, Sequence[str]):
    """A landscape describes patches from a table, a GIS file or a graph, or of a regular shape.

    A model reads the file, table or graph once, when it is built. The model's `patches` is then a
    new landscape that holds the names and coordinates themselves, and acts as a sequence of the
    names.

    Parameters
    ----------
    file
        A text table, a workbook, a GIS layer or a raster.
    table
        A pandas table, with a row for each patch.
    graph
        A networkx graph, whose edges join neighbours.
    grid
        The rows and columns of a grid.
    ring
        The number of patches in a ring.
    chain
        The number of patches in a row.
    tree
        The number of patches in a binary tree.
    id
        The column of the patches' names, or the names themselves if there is no file.
    x
        The column of x coordinates, or the coordinates themselves if there is no file.
    y
        The column of y coordinates, or the coordinates themselves if there is no file.
    lat
        The column of latitudes, or the latitudes themselves, in place of `y`.
    lon
        The column of longitudes, or the longitudes themselves, in place of `x`.
    columns
        The column that gives each parameter, by the parameter's name. A column of text labels is
        turned into numbers by `{"column": ..., "values": {label: number}}`.
    neighbours
        The links that `to="neighbours"` means, as lists under "from" and "to".
    drop_missing
        Whether to leave out, with a warning, patches that lack a value.
    sheet
        The sheet of a workbook. By default the first that has the columns.
    encoding
        The text's encoding, such as "cp1250", if it is not Unicode.
    decimal
        The decimal mark, "." or ",", if the table leaves it in doubt.
    header
        False if the table's first row is data. Its columns then go by number, from 1.
    unit
        The unit of `x` and `y`. With `lat` and `lon`, it is that of distances: "km" (the default)
        or "m".
    layer
        The layer or band of a GIS file, if it has several.
    crs
        The coordinate system, such as "EPSG:3067", if the file has none or a wrong one.
    between
        Whether distances are between "centres" (the default) or "edges".
    habitat
        The values of a raster whose connected cells make a patch.
    cells
        Whether each cell of a raster is a patch.
    diagonal
        Whether cells that meet at a corner are connected.
    outlines
        Each patch's shape as well-known text (WKT), for maps.

    Examples
    --------
    >>> len(Landscape(grid=[3, 4]))
    12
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
    outlines: Sequence[str] | None = None  # These use the same coordinates as the centres.

    @property
    def shape(self) -> str | None:
        """Return "grid", "ring", "chain" or "tree", or None if the landscape has no regular shape."""
        return next((name for name in SHAPES if getattr(self, name) is not None), None)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Return the patches' names. Those of a regular shape are numbered from "1"."""
        if isinstance(self.id, tuple):
            return self.id
        # The count is None for a landscape that has not been read yet, which has no names.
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
