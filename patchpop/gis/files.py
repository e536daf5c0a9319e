"""Vector layers and rasters, as their files hold them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, ignoring_warnings, listed, unknown
from patchpop.files.formats import RASTERS
from patchpop.files.sheet import Sheet, as_cell
from patchpop.lazy import extra

MOST_CELLS = 100_000_000


class Layer(NamedTuple):
    shapes: Array  # of shapely geometries, with None where a feature has none
    attributes: Sheet
    crs: str | None


class Raster(NamedTuple):
    values: Array
    has_data: Array
    transform: Any  # from (column, row) to coordinates
    crs: str | None


def read_layer(path: Path, kind: str, layer: Any, encoding: str | None) -> Layer:
    """`kind` names the format in messages."""
    pyogrio, shapely = (extra(name, "gis", f"reading {kind}") for name in ("pyogrio", "shapely"))
    with _opened(path, kind) as name:
        layers = [title for title, geometry in pyogrio.list_layers(name) if geometry]
        if layer is not None and layer not in layers:
            raise unknown("layer", layer, layers)
        if layer is None and len(layers) != 1:
            raise InputError(
                f'it has the layers {listed(layers)}. Choose one, as in layer = "{layers[0]}".'
                if layers
                else "it has no layer of points, lines or polygons. Give a file that has one."
            )
        facts, ids, shapes, columns = pyogrio.raw.read(
            name,
            layer=layer or layers[0],
            encoding=encoding,
            force_2d=True,
            return_fids=True,
            datetime_as_string=True,
        )
        key = pyogrio.read_info(name, layer=layer or layers[0])["fid_column"]
        shapes = shapely.from_wkb(shapes, on_invalid="fix")
    if not len(shapes):
        raise InputError("its layer is empty. Give one that has features.")
    table = dict(zip(map(str, facts["fields"]), columns, strict=True))
    table |= {key: ids} if key and key not in table else {}  # a GIS shows it as a column
    cells = [list(map(_as_cell, column)) for column in table.values()]
    rows = {at + 1: [column[at] for column in cells] for at in range(len(shapes))}
    return Layer(shapes, Sheet(list(table), rows, "sheet"), facts["crs"])


def read_raster(path: Path, kind: str, band: Any) -> Raster:
    """`kind` names the format in messages."""
    rasterio = extra("rasterio", "gis", f"reading {kind}")
    # GDAL would round an ASCII raster's values to seven figures.
    driver = {"driver": "AAIGrid", "DATATYPE": "Float64"}
    driver = driver if kind == RASTERS[".asc"] else {"driver": "GTiff"}
    with _opened(path, kind) as name, rasterio.open(name, **driver) as file:
        if band not in file.indexes and (band is not None or file.count > 1):
            raise InputError(f"it has {file.count} bands. Choose one by number, as in layer = 1.")
        if file.width * file.height > MOST_CELLS:
            raise InputError(
                f"it has {file.width * file.height:,} cells, and the limit is {MOST_CELLS:,}. "
                "Crop it, or make its cells larger."
            )
        values = file.read(band or 1)
        has_data = (file.read_masks(band or 1) > 0) & np.isfinite(values)
        return Raster(values, has_data, file.transform, file.crs.to_wkt() if file.crs else None)


def write_geopackage(
    path: Path, texts: list[str], columns: Mapping[str, Array], crs: str | None
) -> None:
    """`texts` are the shapes as GeoJSON."""
    pyogrio, shapely = (extra(n, "gis", "writing a GeoPackage") for n in ("pyogrio", "shapely"))
    shapes = shapely.from_geojson(texts)
    kinds = {shape.geom_type.removeprefix("Multi") for shape in shapes}
    has_parts = any(shape.geom_type.startswith("Multi") for shape in shapes)
    with ignoring_warnings():  # about a missing system, which the caller reports
        pyogrio.raw.write(
            whole := BytesIO(),
            shapely.to_wkb(shapes),
            list(columns.values()),
            list(columns),
            layer="patches",
            driver="GPKG",
            geometry_type="Multi" * has_parts + kinds.pop() if len(kinds) == 1 else "Unknown",
            promote_to_multi=has_parts,
            crs=crs,
        )
    path.write_bytes(whole.getbuffer())


def _as_cell(value: Any) -> str:
    """A single-precision 0.1 stays 0.1."""
    return as_cell(float(str(value)) if isinstance(value, np.float32) else value).replace("\0", "")


@contextmanager
def _opened(path: Path, kind: str) -> Iterator[Path]:
    if not path.is_file():
        raise InputError("cannot read it (there is no such file). Check the path.")
    try:
        with ignoring_warnings():
            yield path.resolve()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # GDAL's have no common base
        parts = " Keep its .shx, .dbf and .prj beside it." * (path.suffix.lower() == ".shp")
        reason = " ".join(str(error.__cause__ or error).split(";")[0].split())[:200].rstrip(".")
        raise InputError(f"cannot read it as {kind} ({reason}). Export it again.{parts}") from None
