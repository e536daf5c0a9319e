"""This module reads vector layers and rasters, and writes GeoPackages, through GDAL.

It returns shapes and cells in the file's own coordinates, and measures nothing.
"""

import json
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, ignoring_warnings, listed, unknown, warn
from patchpop.files.cells import folded
from patchpop.files.formats import RASTERS, VECTORS
from patchpop.files.sheet import Column, Sheet, as_cell
from patchpop.lazy import extra

# The limit on the number of cells in a raster.
MOST_CELLS = 100_000_000
# Programs write these in empty cells, and some leave out the tag that says so.
_USUAL_FILLERS = (-9999, -99999, -32768)
# A value of a larger magnitude than this is taken for such a filler too.
_HUGE_FILLER = 1e30
# GDAL assumes this encoding for a shapefile that names none.
_UNDECLARED_ENCODING = "ISO-8859-1"
# Scaled values are rounded to this many decimal places beyond the size of the scale.
_SCALED_DECIMALS = 9
# A message quotes at most this many characters of GDAL's error.
_LONGEST_REASON = 200


class Layer(NamedTuple):
    """A vector layer: each feature's shape and row of attributes, and any coordinate system."""

    shapes: Array  # of shapely geometries, with None where a feature has none
    attributes: Sheet
    crs: str | None


class Raster(NamedTuple):
    """A raster holds one band of a file, as arrays `[row, column]`, and says where its cells lie."""

    values: Array
    has_data: Array
    looks_empty: Array  # the cells with data whose value usually means no data, such as -9999
    transform: Any  # from (column, row) to coordinates
    crs: str | None


def read_layer(
    path: Path, kind: str, layer: Any, encoding: str | None, used: Sequence[Column]
) -> Layer:
    """Return one vector layer of the file at `path`.

    `kind` names the format, as messages do. `layer` is the layer's name, or None if the file has only
    one. `encoding` overrides the file's text encoding. `used` lists the attributes that the model
    reads, which get extra checks.
    """
    pyogrio, shapely = (extra(name, "gis", f"reading {kind}") for name in ("pyogrio", "shapely"))
    wanted = {folded(str(column)) for column in used}
    with _reporting_failures(path, kind) as name:
        source, layer = _chosen_layer(pyogrio, name, layer)
        options = {"layer": layer, "encoding": encoding, "return_fids": True}
        if kind == VECTORS[".geojson"]:
            # Without this, GDAL would take the name 12:01 for a time of day.
            options["DATE_AS_STRING"] = "YES"
        metadata, ids, shapes, columns = pyogrio.raw.read(
            source, force_2d=True, datetime_as_string=True, **options
        )
        layer_info = pyogrio.read_info(source, layer=layer)
        shapes = shapely.from_wkb(shapes, on_invalid="fix")
        table = dict(zip(map(str, metadata["fields"]), columns, strict=True))
        for title, stored in zip(list(table), layer_info["dtypes"], strict=False):
            # A missing value turns whole numbers into floats, which lose the last digits of long ids.
            if folded(title) in wanted and stored == "int64" and table[title].dtype != stored:
                present = f'"{title}" IS NOT NULL'
                _, present_ids, _, (values,) = pyogrio.raw.read(
                    source, columns=[title], where=present, read_geometry=False, **options
                )
                exact = dict(zip(present_ids.tolist(), values.tolist(), strict=True))
                table[title] = [exact.get(feature) for feature in ids.tolist()]
        if layer_info["fid_column"]:  # A GIS shows the feature ids as a column.
            table.setdefault(layer_info["fid_column"], ids)
        if kind == VECTORS[".geojson"] and "id" in wanted - set(map(folded, table)):
            table |= _geojson_ids(name)
    if not len(shapes):
        raise InputError("its layer is empty. Give one that has features.")
    cells = {title: list(map(_as_cell, column)) for title, column in table.items()}
    is_undeclared = layer_info["encoding"] == _UNDECLARED_ENCODING
    if encoding is None and is_undeclared and not _has_cpg(path):
        _warn_of_encoding(
            [cell for title, texts in cells.items() if folded(title) in wanted for cell in texts]
        )
    rows = {at + 1: [column[at] for column in cells.values()] for at in range(len(shapes))}
    return Layer(shapes, Sheet(list(table), rows, "sheet"), metadata["crs"])


def _chosen_layer(pyogrio: Any, path: Path, layer: Any) -> tuple[Path | str, str]:
    """Return what GDAL must open for the user's `layer`, and that layer's name."""
    sources: list[Path | str] = [path]
    if path.suffix.lower() == ".zip":  # GDAL does not look into an archive's folders.
        with zipfile.ZipFile(path) as archive:
            members = [PurePosixPath(name) for name in archive.namelist()]
        shapefiles = [m for m in members if m.suffix.lower() == ".shp" and m.name[:2] != "._"]
        sources = [f"/vsizip/{path.as_posix()}/{member}" for member in shapefiles] or sources
    layers: dict[str, tuple[Path | str, str]] = {}
    for source in sources:
        for title, geometry in pyogrio.list_layers(source):
            if geometry:
                # A layer whose name is already taken goes by its path in the archive.
                name = title if title not in layers else str(source).rpartition(".zip/")[2]
                layers[name] = source, title
    if layer is not None and layer not in list(layers):
        raise unknown("layer", layer, layers)
    if not layers:
        raise InputError("it has no layer of points, lines or polygons. Give a file that has one.")
    first = next(iter(layers))
    if layer is None and len(layers) > 1:
        raise InputError(
            f'it has the layers {listed(layers)}. Choose one, as in layer = "{first}".'
        )
    return layers[layer or first]


def _geojson_ids(path: Path) -> dict[str, list[Any]]:
    """Return the `id` of each GeoJSON feature as a column, or no column if no feature has one.

    The file is read directly, because GDAL would make up ids where they are missing or repeated.
    """
    content = json.loads(path.read_bytes(), parse_float=str)
    ids = [feature.get("id") for feature in content.get("features", [content])]
    return {"id": ids} if any(each is not None for each in ids) else {}


def _has_cpg(path: Path) -> bool:
    """Say whether a shapefile, which may be zipped, comes with a .cpg file to name its encoding."""
    if path.suffix.lower() != ".zip":
        return path.with_suffix(".cpg").exists()
    with zipfile.ZipFile(path) as archive:
        return any(name.lower().endswith(".cpg") for name in archive.namelist())


def _warn_of_encoding(cells: Sequence[str]) -> None:
    """Warn that the encoding was guessed, if any of the `cells` is not plain ASCII."""
    if doubtful := next((cell for cell in cells if not cell.isascii()), None):
        warn(
            f"it has no .cpg file to name its encoding, so it was read as Latin-1, which gives "
            f'{doubtful!r}. Confirm that with encoding = "latin-1", or try encoding = "utf-8".'
        )


def read_raster(path: Path, kind: str, band: Any) -> Raster:
    """Return one band of the raster at `path`, with the file's scale and offset applied.

    `kind` names the format, as messages do. `band` counts from 1, and may be None if there is only one.
    """
    rasterio = extra("rasterio", "gis", f"reading {kind}")
    # GDAL would round an ASCII raster's values to seven figures.
    ascii_driver = {"driver": "AAIGrid", "DATATYPE": "Float64"}
    driver = ascii_driver if kind == RASTERS[".asc"] else {"driver": "GTiff"}
    with _reporting_failures(path, kind) as name, rasterio.open(name, **driver) as file:
        if band not in file.indexes and (band is not None or file.count > 1):
            raise InputError(f"it has {file.count} bands. Choose one by number, as in layer = 1.")
        if file.width * file.height > MOST_CELLS:
            raise InputError(
                f"it has {file.width * file.height:,} cells, and the limit is {MOST_CELLS:,}. "
                "Crop it, or make its cells larger."
            )
        values = file.read(band or 1)
        has_data = (file.read_masks(band or 1) > 0) & np.isfinite(values)
        scale, offset = file.scales[(band or 1) - 1], file.offsets[(band or 1) - 1]
        transform, crs = file.transform, file.crs.to_wkt() if file.crs else None
    looks_empty = has_data & (np.isin(values, _USUAL_FILLERS) | (np.abs(values) > _HUGE_FILLER))
    if (scale, offset) != (1, 0):
        # Rounding makes 3 * 0.1 equal to the 0.3 that a user lists as habitat.
        decimals = _SCALED_DECIMALS - int(np.log10(abs(scale) or 1))
        values = np.round(np.where(looks_empty, 0, values).astype(float) * scale + offset, decimals)
    if transform.is_identity:
        warn(
            "it does not say where its cells lie or how large they are, so each is taken as 1 by 1. "
            "Areas and distances are then in cells. Export it with its georeference."
        )
    return Raster(values, has_data, looks_empty, transform, crs)


def write_geopackage(
    path: Path, texts: list[str], columns: Mapping[str, Array], crs: str | None
) -> None:
    """Write a GeoPackage to `path`, with one layer called "patches".

    `texts` are the shapes as GeoJSON, `columns` their attributes, and `crs` their coordinate system.
    """
    pyogrio, shapely = (extra(n, "gis", "writing a GeoPackage") for n in ("pyogrio", "shapely"))
    shapes = shapely.from_geojson(texts)
    kinds = {shape.geom_type.removeprefix("Multi") for shape in shapes}
    has_parts = any(shape.geom_type.startswith("Multi") for shape in shapes)
    prefix = "Multi" if has_parts else ""
    content = BytesIO()
    # GDAL warns of a missing coordinate system, which the caller reports itself.
    with ignoring_warnings():
        pyogrio.raw.write(
            content,
            shapely.to_wkb(shapes),
            list(columns.values()),
            list(columns),
            layer="patches",
            driver="GPKG",
            geometry_type=prefix + kinds.pop() if len(kinds) == 1 else "Unknown",
            promote_to_multi=has_parts,
            crs=crs,
        )
    path.write_bytes(content.getbuffer())


def _as_cell(value: Any) -> str:
    """Return an attribute as the text of a cell. A single-precision 0.1 is written as 0.1."""
    return as_cell(float(str(value)) if isinstance(value, np.float32) else value).replace("\0", "")


@contextmanager
def _reporting_failures(path: Path, kind: str) -> Iterator[Path]:
    """Yield the absolute path, and turn any failure to read the file into an `InputError`."""
    if not path.is_file():
        raise InputError("cannot read it (there is no such file). Check the path.")
    try:
        with ignoring_warnings():
            yield path.resolve()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # GDAL's errors have no common base class.
        hint = " Keep its .shx, .dbf and .prj beside it." if path.suffix.lower() == ".shp" else ""
        first_clause = str(error.__cause__ or error).split(";")[0]
        reason = " ".join(first_clause.split())[:_LONGEST_REASON].rstrip(".")
        raise InputError(f"cannot read it as {kind} ({reason}). Export it again.{hint}") from None
