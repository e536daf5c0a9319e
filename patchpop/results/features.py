"""Write a table by patch as a GIS layer: a GeoPackage or GeoJSON, with one feature for each patch."""

import json
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, warn
from patchpop.files.atomic import check_target, replacing
from patchpop.landscapes import outlines
from patchpop.landscapes.landscape import Landscape
from patchpop.lazy import extra
from patchpop.model.lowered.model import LoweredModel

if TYPE_CHECKING:
    import pandas as pd

ENDINGS = (".gpkg", ".geojson")
_DEGREES = "EPSG:4326"  # This is the system of longitude and latitude on WGS 84.
_DATE_LINE = 180  # This is its longitude, which is also half the way round the Earth.
_JSON_DECIMALS = 15  # pandas writes no more than this.


def check_placed(model: LoweredModel, path: str | os.PathLike[str]) -> Landscape:
    """Return the model's landscape, or refuse a layer that cannot be written to `path`.

    Call it before the work, so that none is lost.
    """
    patches = model.patches
    if not (isinstance(patches, Landscape) and (patches.x or patches.lat)):
        raise InputError(
            f"{path}: the patches have no coordinates. Give [patches] some, or write a .csv."
        )
    if check_target(path, ENDINGS).suffix.lower() == ".gpkg":
        extra("pyogrio", "gis", "writing a GeoPackage")
    if patches.x and patches.crs:
        extra("pyproj", "gis", "writing a layer in a projected system")
    return patches


def write_features(model: LoweredModel, rows: "pd.DataFrame", path: str | os.PathLike[str]) -> None:
    """Write the table `rows`, which has a column `patch`, as a layer of the model's patches.

    If a patch has several rows, they are spread over columns with names such as `N_chance`.
    """
    landscape, rows = check_placed(model, path), _one_row_each(rows)
    if landscape.x and not landscape.crs:
        warn(
            f"{path}: the patches have no coordinate system, so a GIS cannot place them. Give a crs."
        )
    is_json = os.fspath(path).lower().endswith(".geojson")
    crs, to_layer = _coordinate_system(landscape, is_json)
    shapes = [_geometry(landscape, model.scope.patch(name), to_layer) for name in rows["patch"]]
    if crs == _DEGREES:
        shapes = [_cut_at_date_line(shape) for shape in shapes]
    with replacing(path) as scratch:
        if is_json:
            records = json.loads(rows.to_json(orient="records", double_precision=_JSON_DECIMALS))
            features = [
                {"type": "Feature", "properties": record, "geometry": shape}
                for record, shape in zip(records, shapes, strict=True)
            ]
            scratch.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        else:
            from patchpop.landscapes.gis.files import write_geopackage

            columns = {
                name: column.to_numpy(float if column.dtype.kind in "fiub" else object)
                for name, column in rows.items()
            }
            write_geopackage(scratch, list(map(json.dumps, shapes)), columns, crs)


def _one_row_each(rows: "pd.DataFrame") -> "pd.DataFrame":
    """Return the table with one row for each patch, and its scenarios and species as columns."""
    keys = [key for key in ("scenario", "species") if key in rows and rows[key].nunique() > 1]
    if not keys:
        return rows
    wide = rows.drop(columns={"scenario", "species"} - {*keys}, errors="ignore")
    wide = wide.pivot(index="patch", columns=keys).reindex(rows["patch"].unique())
    names: dict[str, str] = {}
    for column, *labels in wide.columns:
        name = "_".join([*labels, column])
        while name.casefold() in names:  # A GeoPackage takes N and n for one name.
            name += "_"
        names[name.casefold()] = name
    return wide.set_axis(list(names.values()), axis=1).reset_index()


def _coordinate_system(landscape: Landscape, in_degrees: bool) -> tuple[str | None, Any]:
    """Return the layer's coordinate system, and a function that converts points `[point, 2]` to it.

    `in_degrees` asks for longitude and latitude, which GeoJSON needs. The system is None if the
    landscape has none.
    """
    if landscape.lat or not landscape.crs:
        return _DEGREES if landscape.lat else None, lambda points: points
    import pyproj

    system = pyproj.CRS(landscape.crs)
    metres_per_unit = system.axis_info[0].unit_conversion_factor
    if not in_degrees:
        return str(landscape.crs), lambda points: points / metres_per_unit
    transformer = pyproj.Transformer.from_crs(system, _DEGREES, always_xy=True)
    return _DEGREES, lambda points: np.column_stack(
        transformer.transform(*(points / metres_per_unit).T)
    )


def _geometry(landscape: Any, patch: int, to_layer: Any) -> dict[str, Any]:
    """Return a patch's outline as a GeoJSON geometry, or its point if it has no outline.

    `to_layer` converts points to the layer's coordinate system.
    """

    def rings(polygon: Any) -> list[Any]:
        """Return a polygon's rings as lists of converted points, wound in the standard way."""
        return [ring.tolist() for ring in outlines.oriented(map(line, polygon))]

    def line(points: Any) -> Array:
        """Return the points in the layer's coordinate system."""
        return to_layer(np.array(points, dtype=float))

    if not (landscape.outlines and landscape.outlines[patch]):
        axes = (landscape.x, landscape.y) if landscape.x else (landscape.lon, landscape.lat)
        return {"type": "Point", "coordinates": line([[each[patch] for each in axes]])[0].tolist()}
    kind, nested = outlines.parsed(landscape.outlines[patch])
    convert = rings if kind.endswith("Polygon") else lambda points: line(points).tolist()
    return {
        "type": kind,
        "coordinates": [*map(convert, nested)] if "Multi" in kind else convert(nested),
    }


def _cut_at_date_line(shape: dict[str, Any]) -> dict[str, Any]:
    """Return a GeoJSON geometry, cut into parts if it crosses the date line.

    A GIS would draw an uncut outline right round the Earth, or off its map.
    """
    if shape["type"] == "Point":
        return shape
    lines = shape["coordinates"]
    if shape["type"] == "MultiPolygon":
        lines = [ring for polygon in lines for ring in polygon]
    longitudes = np.vstack(lines)[:, 0]
    if np.abs(longitudes).max() <= _DATE_LINE and np.ptp(longitudes) <= _DATE_LINE:
        return shape
    shapely = extra("shapely", "gis", "writing an outline that crosses the date line")
    from patchpop.landscapes.gis.date_line import cut

    parts = shapely.orient_polygons(cut(shapely.from_geojson(json.dumps(shape))))
    return json.loads(shapely.to_geojson(parts))
