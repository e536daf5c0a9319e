"""Figures for each patch as a GIS layer: a GeoPackage or GeoJSON, with one feature for each patch."""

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
from patchpop.model.core import Model

if TYPE_CHECKING:
    import pandas as pd

ENDINGS = (".gpkg", ".geojson")


def check_placed(model: Model, path: str | os.PathLike[str]) -> Landscape:
    """Refuse a layer that cannot be written. Call it before the work."""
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


def write_features(model: Model, rows: "pd.DataFrame", path: str | os.PathLike[str]) -> None:
    """`rows` have a `patch`. If there are several for each, the columns are spread, as in `N_chance`."""
    landscape, rows = check_placed(model, path), _one_row_each(rows)
    if landscape.x and not landscape.crs:
        warn(
            f"{path}: the patches have no coordinate system, so a GIS cannot place them. Give a crs."
        )
    is_json = os.fspath(path).lower().endswith(".geojson")
    crs, placed = _placing(landscape, is_json)
    shapes = [_shape(landscape, model.scope.patch(name), placed) for name in rows["patch"]]
    if crs == "EPSG:4326":
        shapes = [_cut_at_date_line(shape) for shape in shapes]
    with replacing(path) as scratch:
        if is_json:
            facts = json.loads(rows.to_json(orient="records", double_precision=15))
            features = [
                {"type": "Feature", "properties": own, "geometry": shape}
                for own, shape in zip(facts, shapes, strict=True)
            ]
            scratch.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        else:
            from patchpop.gis.files import write_geopackage

            columns = {
                name: own.to_numpy(float if own.dtype.kind in "fiub" else object)
                for name, own in rows.items()
            }
            write_geopackage(scratch, list(map(json.dumps, shapes)), columns, crs)


def _one_row_each(rows: "pd.DataFrame") -> "pd.DataFrame":
    keys = [key for key in ("scenario", "species") if key in rows and rows[key].nunique() > 1]
    if not keys:
        return rows
    wide = rows.drop(columns={"scenario", "species"} - {*keys}, errors="ignore")
    wide = wide.pivot(index="patch", columns=keys).reindex(rows["patch"].unique())
    names: dict[str, str] = {}
    for column, *labels in wide.columns:
        name = "_".join([*labels, column])
        while name.casefold() in names:  # a GeoPackage takes N and n for one name
            name += "_"
        names[name.casefold()] = name
    return wide.set_axis(list(names.values()), axis=1).reset_index()


def _placing(landscape: Landscape, in_degrees: bool) -> tuple[str | None, Any]:
    """The layer's system, and a function that takes points to it. GeoJSON is always in degrees."""
    if landscape.lat or not landscape.crs:
        return "EPSG:4326" if landscape.lat else None, lambda points: points
    import pyproj

    system = pyproj.CRS(landscape.crs)
    metres = system.axis_info[0].unit_conversion_factor
    if not in_degrees:
        return str(landscape.crs), lambda points: points / metres
    change = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    return "EPSG:4326", lambda points: np.column_stack(change.transform(*(points / metres).T))


def _shape(landscape: Any, patch: int, placed: Any) -> dict[str, Any]:
    def rings(polygon: Any) -> list[Any]:
        return [ring.tolist() for ring in outlines.oriented(map(line, polygon))]

    def line(points: Any) -> Array:
        return placed(np.array(points, dtype=float))

    if not (landscape.outlines and landscape.outlines[patch]):
        axes = (landscape.x, landscape.y) if landscape.x else (landscape.lon, landscape.lat)
        return {"type": "Point", "coordinates": line([[each[patch] for each in axes]])[0].tolist()}
    kind, nested = outlines.parsed(landscape.outlines[patch])
    part = rings if kind.endswith("Polygon") else lambda points: line(points).tolist()
    return {"type": kind, "coordinates": [*map(part, nested)] if "Multi" in kind else part(nested)}


def _cut_at_date_line(shape: dict[str, Any]) -> dict[str, Any]:
    """A GIS would draw an outline that crosses 180 degrees right round the Earth, or off its map."""
    if shape["type"] == "Point":
        return shape
    lines = shape["coordinates"]
    if shape["type"] == "MultiPolygon":
        lines = [ring for polygon in lines for ring in polygon]
    longitudes = np.vstack(lines)[:, 0]
    if np.abs(longitudes).max() <= 180 and np.ptp(longitudes) <= 180:
        return shape
    shapely = extra("shapely", "gis", "writing an outline that crosses the date line")
    from patchpop.gis.date_line import cut

    parts = shapely.orient_polygons(cut(shapely.from_geojson(json.dumps(shape))))
    return json.loads(shapely.to_geojson(parts))
