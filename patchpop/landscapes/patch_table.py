"""This module reads a landscape's table, graph or GIS file once, into lists that a saved model can hold.

Throughout, `given` is the landscape as the user wrote it, and `axes` names the coordinates that it has:
("x", "y"), ("lat", "lon") or none.
"""

import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, listed, reading, warn, within
from patchpop.expressions.binding import RESERVED, check_name
from patchpop.files.formats import RASTERS, gis_format
from patchpop.files.sheet import Sheet, as_cell, called, checked_column, read_sheet
from patchpop.landscapes.columns import column_of, values_in
from patchpop.landscapes.landscape import MOST_PATCHES, SHAPES, Landscape
from patchpop.lazy import extra

if TYPE_CHECKING:
    from patchpop.landscapes.gis.shapes import Sites


# A last row with one of these labels is taken for a summary of the others.
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_SHORT_AXIS_NAMES = {"latitude": "lat", "longitude": "lon", "long": "lon"}
_AXES = ("x", "y", "lat", "lon")
# These keys say how to read a file, and the next apply only to a raster.
_READING_KEYS = ("drop_missing", "sheet", "encoding", "decimal", "header")
_RASTER_KEYS = ("habitat", "cells", "diagonal")
# Coordinates on a plane may be no larger than this, so that squared distances stay finite.
_LARGEST_COORDINATE = 1e150


class Patches(NamedTuple):
    """This is the result of reading a landscape.

    Each of the `columns` becomes a parameter. `as_listed` names every row, even the dropped ones, which
    links may still mention. For a GIS file, `sites` holds the measured shapes in the order of
    `as_listed`, and `rows` holds the index there of each patch that was kept.
    """

    landscape: Landscape
    columns: dict[str, Any]
    as_listed: tuple[str, ...]
    sites: "Sites | None" = None
    rows: Array = np.empty(0, dtype=np.int64)


def as_landscape(patches: Any) -> Landscape | None:
    """Return `patches` as a `Landscape`, or None unless it is one, a pandas table or a networkx graph.

    In a table or a graph, the titles of the columns say which are the ids and the coordinates. Each
    other numeric column becomes a parameter, if its title is a valid name.
    """
    if isinstance(patches, Landscape):
        return patches
    is_graph = hasattr(patches, "adj") and hasattr(patches, "nodes")
    if not is_graph and not hasattr(patches, "select_dtypes"):
        return None
    table = _node_table(patches) if is_graph else patches
    titles = {str(title).casefold(): title for title in table.columns}
    titles = {_SHORT_AXIS_NAMES.get(name, name): title for name, title in titles.items()}
    named = {
        key: titles[key]
        for key in ("id", *_AXES)
        if key in titles and not (is_graph and key == "id")
    }
    if "lat" in named and "lon" in named:
        named = {key: title for key, title in named.items() if key not in ("x", "y")}
    if (
        # Without a column of ids, a table's index gives them, unless it is the default one.
        "id" not in named
        and not is_graph
        and (table.index.name or list(table.index) != list(range(len(table))))
    ):
        named["id"] = table.index.name or ""
    numeric = [str(title) for title in table.select_dtypes("number") if title not in named.values()]
    columns = {name: name for name in numeric if name.isidentifier() and name not in RESERVED}
    return Landscape(**{"graph" if is_graph else "table": patches}, **named, columns=columns)


def read_patches(given: Landscape) -> Patches:
    """Check the landscape `given`, and read its patches from whichever source it names."""
    sources = [
        key for key in ("file", "table", "graph", *SHAPES) if getattr(given, key) is not None
    ]
    if len(sources) > 1 or not (sources or isinstance(given.id, tuple)):
        raise InputError(f"give one of file, {', '.join(SHAPES)}, not {listed(sources) or 'none'}.")
    axes = tuple(key for key in _AXES if getattr(given, key) is not None)
    if axes not in ((), ("x", "y"), ("lat", "lon")):
        raise InputError(f"give x and y, or lat and lon, not {listed(axes)}.")
    with within("columns"):
        for name in checks.table(given.columns, '{ area = "Area (m2)" }'):
            check_name(name)
    for key in ("drop_missing", "cells", "diagonal"):
        if not isinstance(getattr(given, key), bool | None):
            raise InputError(f"{key} must be true or false, not {getattr(given, key)!r}.")
    if given.between not in (None, "centres", "centers", "edges"):
        raise InputError(f'between is "centres" or "edges", not {given.between!r}.')
    if not isinstance(given.unit, str | None) or (
        given.lat and given.unit not in (None, "m", "km")
    ):
        raise InputError(f'unit is that of distances, such as "m" or "km", not {given.unit!r}.')
    if given.shape:
        return _patches_from_shape(given, axes)
    if not sources:
        return _patches_from_lists(given, axes)
    if given.graph is not None:
        table, edges = _node_table(given.graph), _edge_lists(given.graph)
        return _patches_from_table(replace(given, id=given.id or "", neighbours=edges), table, axes)
    if given.table is not None:
        return _patches_from_table(given, given.table, axes)
    if not isinstance(given.file, str | os.PathLike):
        raise InputError(f"file must be a path in quotes, not {given.file!r}.")
    with reading(os.fspath(given.file)):
        if kind := gis_format(path := Path(given.file).expanduser()):
            return _patches_from_gis_file(given, path, kind)
        return _patches_from_table(given, given.file, axes)


def _refuse_keys(given: Landscape, what: str, *keys: str) -> None:
    """Raise an error if `given` sets any of `keys`. `what` names its source in the message."""
    if wrong := [key for key in keys if getattr(given, key) is not None]:
        raise InputError(f"{what} takes no {wrong[0]}. Remove it.")


def _patches_from_shape(given: Landscape, axes: tuple[str, ...]) -> Patches:
    """Return the patches of a grid, a ring, a chain or a tree."""
    shape = str(given.shape)
    keys = ("id", *axes, "neighbours", *_READING_KEYS, *_RASTER_KEYS)
    _refuse_keys(given, f"a {shape}", *keys, "unit", "layer", "crs", "between", "outlines")
    sides = getattr(given, shape)
    if shape == "grid" and not (isinstance(sides, tuple) and len(sides) == 2):
        raise InputError(f"grid is [rows, columns], as in [30, 30], not {sides!r}.")
    lengths = [
        checks.whole(shape, n, 1, MOST_PATCHES) for n in (sides if shape == "grid" else [sides])
    ]
    checks.whole("the number of patches", int(np.prod(lengths)), 1, MOST_PATCHES)
    landscape = Landscape(**{shape: lengths if shape == "grid" else lengths[0]})  # type: ignore[arg-type]
    return Patches(landscape, dict(given.columns), landscape.names)


def _patches_from_lists(given: Landscape, axes: tuple[str, ...]) -> Patches:
    """Return the patches of a landscape that lists its own ids and coordinates, as a saved model does."""
    _refuse_keys(given, "a list of patches", "layer", *_RASTER_KEYS)
    outlines = [""] * len(given) if given.outlines is None else given.outlines
    count = len(checks.sequence(outlines, '["POLYGON (...)"]'))
    if count != len(given) or any(type(outline) is not str for outline in outlines):
        raise InputError(f"outlines must be a list of {len(given)} texts, one for each id.")
    for key in axes:
        values = getattr(given, key)
        if not (
            isinstance(values, tuple)
            and len(values) == len(given)
            and all(map(checks.is_number, values))
        ):
            raise InputError(
                f"with no file, {key} must be a list of {len(given)} numbers, one for each id."
            )
        if (faults := _out_of_range(key, np.array(values, dtype=float))).any():
            raise InputError(
                f"{key} is out of range in patch {given[faults.argmax()]!r}. {_ADVICE_ON_RANGES}"
            )
    return Patches(
        replace(given, columns={}) if given.columns else given, dict(given.columns), given.names
    )


def _patches_from_table(given: Landscape, table: Any, axes: tuple[str, ...]) -> Patches:
    """Return a patch for each row of `table`, which is a path or a pandas table."""
    _refuse_keys(given, "a table", "layer", "outlines", *_RASTER_KEYS)
    if given.between == "edges":
        raise InputError('a table has no edges. Give a GIS file, or remove between = "edges".')
    keys = [key for key in ("id", *axes) if getattr(given, key) is not None]
    wanted = [checked_column(key, getattr(given, key)) for key in keys]
    wanted += [column_of(name, written) for name, written in given.columns.items()]
    sheet = read_sheet(table, wanted, given.sheet, given.encoding, given.decimal, given.header)
    if given.header is None and given.file is not None:
        sheet.check_header(wanted)
    # Refuse a last row of totals: one labelled as such, or the only one with an empty first cell.
    last = list(sheet.rows)[-1]
    *firsts, label = (cells[0] for cells in sheet.rows.values())
    is_unnamed = not label and given.id is None and len(firsts) > 1 and all(firsts)
    if is_unnamed or _SUMMARIES & {cell.casefold().rstrip(":") for cell in sheet.rows[last][:2]}:
        raise InputError(
            f"row {last} looks like a sum of the others. Remove it, or give that patch a name of its own."
        )
    # The axes are keyed by tuples, so that they cannot clash with the names of parameters.
    values = values_in(sheet, {**{(key,): getattr(given, key) for key in axes}, **given.columns})
    coordinates = {key: values.pop((key,)) for key in axes}
    titles = {key: called(getattr(given, key)) for key in axes}
    ids, kept = _named_rows(given, sheet, {titles[key]: coordinates[key] for key in axes}, values)
    for key in axes:
        if (faults := _out_of_range(key, coordinates[key]) & kept).any():
            raise InputError(
                f"{sheet.rows_where(faults)}: {titles[key]} is out of range "
                f"({coordinates[key][faults][0]:g}). {_ADVICE_ON_RANGES}"
            )
    location_keys: dict[str, Any] = {key: coordinates[key][kept] for key in axes} | {
        "unit": given.unit
    }
    if given.crs is not None:
        location_keys = _in_system(
            given, np.column_stack([location_keys[key] for key in _across_and_up(axes)])
        )
    elif given.x is not None and given.unit is None:
        _warn_of_degrees(titles, location_keys)
        # A title such as "x (km)" or "x_m" gives the unit.
        location_keys["unit"] = next(iter(re.findall(r"[(\[_ ](k?m)[)\]]?$", titles["x"])), None)
    landscape = Landscape(id=ids[kept].tolist(), neighbours=given.neighbours, **location_keys)
    return Patches(landscape, {name: column[kept] for name, column in values.items()}, tuple(ids))


def _patches_from_gis_file(given: Landscape, path: Path, kind: str) -> Patches:
    """Return the patches in a raster or a vector layer. `kind` names the file's format."""
    for module in ("shapely", "pyproj"):
        extra(module, "gis", f"reading {kind}")
    from patchpop.landscapes.gis import files, shapes

    _refuse_keys(given, kind, *_AXES, "unit", "header", "sheet", "outlines")
    used = [column_of(name, written) for name, written in given.columns.items()]
    used += [] if given.id is None else [checked_column("id", given.id)]
    if kind in RASTERS.values():
        _refuse_keys(given, kind, "id")
        raster = files.read_raster(path, kind, given.layer)
        from patchpop.landscapes.gis.cover import cover_sites

        sites, means = cover_sites(raster, given)
        rows = {row: [as_cell(mean)] for row, mean in enumerate(means.tolist(), 1)}
        sheet = Sheet(["value"], rows, "sheet", ".")
    else:
        _refuse_keys(given, kind, *_RASTER_KEYS)
        layer = files.read_layer(path, kind, given.layer, given.encoding, used)
        sites = shapes.sites_of(layer.shapes, layer.crs, given.crs)
        sheet = replace(layer.attributes, decimal=given.decimal)
    values = values_in(sheet, given.columns)
    ids, kept = _named_rows(given, sheet, {"a shape": sites.centres[:, 0]}, values)
    landscape = Landscape(
        id=ids[kept].tolist(),
        neighbours=given.neighbours,
        between="edges" if given.between == "edges" else None,
        outlines=sites.outlines and np.array(sites.outlines, dtype=object)[kept].tolist(),
        **_on_ground(sites.ground, sites.centres[kept]),
    )
    columns = {name: column[kept] for name, column in (sites.measures | values).items()}
    return Patches(landscape, columns, tuple(ids), sites, np.flatnonzero(kept))


def _named_rows(
    given: Landscape, sheet: Sheet, places: dict[str, Array], values: dict[str, Array]
) -> tuple[Array, Array]:
    """Return each row's id, and a mask of the rows that are kept. The kept ids must be distinct.

    A row needs an id, and a number in each of `places` and `values`. The keys of `places` are
    descriptions for messages, and those of `values` are the names of parameters.
    """
    count = checks.whole("the number of patches", len(sheet.rows), 1, MOST_PATCHES)
    title = "id" if given.id is None else checked_column("id", given.id)
    names = map(str, range(1, count + 1)) if given.id is None else sheet.labels(title)
    ids = np.array(list(names), dtype=object)
    needed = places | {
        called(column_of(n, given.columns[n])): column for n, column in values.items()
    }
    missing = {called(title): ids == ""} | {
        name: np.isnan(column) for name, column in needed.items()
    }
    kept = _complete_rows(sheet, missing, given)
    name, repeats = Counter(ids[kept]).most_common(1)[0]
    if repeats > 1:
        raise InputError(
            f"the id {name!r} is in {sheet.rows_where(ids == name)}. Give each patch an id of its own."
        )
    return ids, kept


def _across_and_up(axes: tuple[str, ...]) -> tuple[str, ...]:
    """Return `axes` with the horizontal coordinate first."""
    if not axes:
        raise InputError("crs is the system of the coordinates. Give x and y, or remove it.")
    return ("lon", "lat") if "lat" in axes else axes


def _in_system(given: Landscape, points: Array) -> dict[str, Any]:
    """Return the `Landscape` arguments that place a table's `points`, `[patch, 2]`, in the user's `crs`."""
    from patchpop.landscapes.gis.ground import SAMPLE_SIZE, ground_for

    _refuse_keys(given, "a table with a crs is in metres, and", "unit")
    ground = ground_for(None, given.crs, points[:: 1 + len(points) // SAMPLE_SIZE])
    if given.lat is not None and not ground.is_in_degrees:
        raise InputError(
            f"lat and lon are degrees, but crs = {given.crs!r} is not in degrees. Remove crs, or give "
            'one such as "EPSG:4326"; or if the columns are in that system, name them as x and y.'
        )
    return _on_ground(ground, ground.placed(points))


def _on_ground(ground: Any, centres: Array) -> dict[str, Any]:
    """Return the `Landscape` arguments for `centres`, which are in the coordinates of `ground`.

    The ground is the surface that they lie on: a plane in metres, or the ellipsoid in degrees.
    """
    axes = ("x", "y") if ground.is_plane else ("lon", "lat")
    return {**dict(zip(axes, centres.T, strict=True)), "unit": "m", "crs": ground.crs}


def _warn_of_degrees(titles: dict[str, str], placed: dict[str, Any]) -> None:
    """Warn if the titles and the values of the columns x and y suggest that they are degrees."""
    words = {word for title in titles.values() for word in re.findall("[a-z]+", title.casefold())}
    is_named = words & {"lat", "lon", "lng", *_SHORT_AXIS_NAMES, "decimallatitude"}
    if is_named and max(np.abs(placed[key]).max() for key in "xy") <= 360:
        warn(
            f"{titles['x']} and {titles['y']} look like degrees, but as x and y they are plain lengths, "
            "which gives wrong distances. Give them as lat and lon, and distances in km; or name "
            "their unit."
        )


def _complete_rows(sheet: Sheet, missing: dict[str, Array], given: Landscape) -> Array:
    """Return a mask of the rows that lack no value. Any other row is an error, unless it may be dropped.

    `missing` maps the description of each column to a mask of the rows in which it is missing.
    """
    kept = ~np.any(list(missing.values()), axis=0)
    where = "; ".join(
        f"{title} in {sheet.rows_where(rows)}" for title, rows in missing.items() if rows.any()
    )
    if where and not (given.drop_missing and kept.any()):
        remedy = (
            "No row is complete."
            if not kept.any()
            else "Fill them in, or set drop_missing = true to leave those patches out."
        )
        raise InputError(f"values are missing: {where}. {remedy}")
    if where:
        warn(f"left out {np.sum(~kept):,} of {len(kept):,} patches, which lack {where}.")
    return kept


_ADVICE_ON_RANGES = (
    "Coordinates are finite, latitudes from -90 to 90 and longitudes from -180 to 360. Check that the "
    "two are not swapped, and use x and y for metres."
)


def _out_of_range(axis: str, values: Array) -> Array:
    """Return a mask of the `values` that are missing, or impossible for the coordinate `axis`."""
    on_plane = (-_LARGEST_COORDINATE, _LARGEST_COORDINATE)
    low, high = {"lat": (-90, 90), "lon": (-180, 360)}.get(axis, on_plane)
    return ~((low <= values) & (values <= high))


def _node_table(graph: Any) -> Any:
    """Return a pandas table of the attributes of a graph's nodes. A node's "pos" gives its x and y."""
    import pandas as pd

    if not hasattr(graph, "nodes"):
        raise InputError(f"graph must be a networkx graph, not a {type(graph).__name__}.")
    rows = [
        {**dict(zip("xy", attributes["pos"], strict=False)), **attributes}
        if "pos" in attributes
        else attributes
        for _, attributes in graph.nodes(data=True)
    ]
    return pd.DataFrame(rows, index=[as_cell(node) for node in graph.nodes])


def _edge_lists(graph: Any) -> dict[str, list[Any]]:
    """Return a graph's edges as lists of links, without loops. An undirected edge goes both ways."""
    edges = [
        edge for edge in graph.to_directed(as_view=True).edges(data=True) if edge[0] != edge[1]
    ]
    lists: dict[str, list[Any]] = {
        end: [as_cell(edge[at]) for edge in edges] for at, end in enumerate(("from", "to"))
    }
    for key in ("weight", "distance"):
        if any(key in attributes for _, _, attributes in edges):
            # networkx itself takes a missing weight as 1.
            lists[key] = [
                attributes.get(key, 1.0 if key == "weight" else np.nan)
                for _, _, attributes in edges
            ]
    return lists
