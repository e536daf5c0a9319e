"""Read a landscape's table or graph once, into lists that a saved model can hold."""

import os
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, listed, warn, within
from patchpop.expressions.binding import RESERVED, check_name
from patchpop.files.sheet import Sheet, as_cell, read_sheet
from patchpop.landscapes.landscape import SHAPES, Landscape

MOST_PATCHES = 1_000_000
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_SHORT = {"latitude": "lat", "longitude": "lon", "long": "lon"}
_AXES = ("x", "y", "lat", "lon")
_READING_KEYS = ("drop_missing", "sheet", "encoding", "decimal")


class Patches(NamedTuple):
    landscape: Landscape
    columns: dict[str, Any]  # each becomes a parameter
    as_listed: tuple[str, ...]  # with those that were dropped, which links may still name


def as_landscape(patches: Any) -> Landscape | None:
    """A bare table or graph gives ids, coordinates and parameters by their names."""
    if isinstance(patches, Landscape):
        return patches
    is_graph = hasattr(patches, "adj") and hasattr(patches, "nodes")
    if not is_graph and not hasattr(patches, "select_dtypes"):
        return None
    table = _node_table(patches) if is_graph else patches
    titles = {str(title).casefold(): title for title in table.columns}
    titles = {_SHORT.get(name, name): title for name, title in titles.items()}
    named = {
        key: titles[key]
        for key in ("id", *_AXES)
        if key in titles and not (is_graph and key == "id")
    }
    if "lat" in named and "lon" in named:
        named = {key: title for key, title in named.items() if key not in ("x", "y")}
    if (
        "id" not in named
        and not is_graph
        and (table.index.name or list(table.index) != list(range(len(table))))
    ):
        named["id"] = table.index.name or ""
    numeric = [str(title) for title in table.select_dtypes("number") if title not in named.values()]
    columns = {name: name for name in numeric if name.isidentifier() and name not in RESERVED}
    return Landscape(**{"graph" if is_graph else "table": patches}, **named, columns=columns)


def read_patches(given: Landscape) -> Patches:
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
    if given.shape:
        return _of_shape(given, axes)
    if not sources:
        return _of_lists(given, axes)
    if given.graph is not None:
        table, edges = _node_table(given.graph), _edge_lists(given.graph)
        return _of_table(replace(given, id=given.id or "", neighbours=edges), table, axes)
    if given.table is not None:
        return _of_table(given, given.table, axes)
    if not isinstance(given.file, str | os.PathLike):
        raise InputError(f"file must be a path in quotes, not {given.file!r}.")
    with within(os.fspath(given.file)):
        return _of_table(given, given.file, axes)


def _of_shape(given: Landscape, axes: tuple[str, ...]) -> Patches:
    shape = str(given.shape)
    if extra := [
        k for k in ("id", *axes, "neighbours", *_READING_KEYS) if getattr(given, k) is not None
    ]:
        raise InputError(f"a {shape} takes no {extra[0]}. Remove it, or give a file.")
    sides = getattr(given, shape)
    if shape == "grid" and not (isinstance(sides, tuple) and len(sides) == 2):
        raise InputError(f"grid is [rows, columns], as in [30, 30], not {sides!r}.")
    whole = [
        checks.whole(shape, n, 1, MOST_PATCHES) for n in (sides if shape == "grid" else [sides])
    ]
    checks.whole("the number of patches", int(np.prod(whole)), 1, MOST_PATCHES)
    landscape = Landscape(**{shape: whole if shape == "grid" else whole[0]})  # type: ignore[arg-type]
    return Patches(landscape, dict(given.columns), landscape.names)


def _of_lists(given: Landscape, axes: tuple[str, ...]) -> Patches:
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
                f"{key} is out of range in patch {given[faults.argmax()]!r}. {_RANGES}"
            )
    return Patches(
        replace(given, columns={}) if given.columns else given, dict(given.columns), given.names
    )


def _of_table(given: Landscape, table: Any, axes: tuple[str, ...]) -> Patches:
    titles = {key: getattr(given, key) for key in ("id", *axes) if getattr(given, key) is not None}
    for key, title in (*titles.items(), *given.columns.items()):
        if not isinstance(title, str):
            raise InputError(f"{key} must name a column, in quotes, not {title!r:.60}.")
    numeric = [*(titles[key] for key in axes), *given.columns.values()]
    sheet = read_sheet(
        table, [*titles.values(), *numeric], given.sheet, given.encoding, given.decimal
    )
    ids = (
        sheet.labels(titles["id"])
        if "id" in titles
        else [str(n + 1) for n in range(len(sheet.rows))]
    )
    checks.whole("the number of patches", len(ids), 1, MOST_PATCHES)
    values, last = sheet.numbers(numeric), list(sheet.rows)[-1]
    *firsts, label = (cells[0] for cells in sheet.rows.values())
    is_unnamed = not label and "id" not in titles and len(firsts) > 1 and all(firsts)
    if is_unnamed or _SUMMARIES & {cell.casefold().rstrip(":") for cell in sheet.rows[last][:2]}:
        raise InputError(
            f"row {last} looks like a sum of the others. Remove it, or give that patch a name of its own."
        )
    gaps = {titles.get("id", "id"): np.array([not name for name in ids])}
    kept = _complete_rows(sheet, gaps | {title: np.isnan(v) for title, v in values.items()}, given)
    name, count = Counter(np.array(ids, dtype=object)[kept]).most_common(1)[0]
    if count > 1:
        rows = sheet.rows_where(each == name for each in ids)
        raise InputError(f"the id {name!r} is in {rows}. Give each patch an id of its own.")
    for key in axes:
        if (faults := _out_of_range(key, values[titles[key]]) & kept).any():
            first = values[titles[key]][faults][0]
            raise InputError(
                f"{sheet.rows_where(faults)}: {titles[key]} is out of range ({first:g}). {_RANGES}"
            )
    lists: Any = {key: values[titles[key]][kept] for key in axes}
    landscape = Landscape(
        id=np.array(ids, dtype=object)[kept].tolist(), neighbours=given.neighbours, **lists
    )
    return Patches(
        landscape, {name: values[title][kept] for name, title in given.columns.items()}, tuple(ids)
    )


def _complete_rows(sheet: Sheet, gaps: dict[str, Array], given: Landscape) -> Array:
    if given.drop_missing not in (None, True, False):
        raise InputError(f"drop_missing must be true or false, not {given.drop_missing!r}.")
    kept = ~np.any(list(gaps.values()), axis=0)
    where = "; ".join(
        f"{title} in {sheet.rows_where(rows)}" for title, rows in gaps.items() if rows.any()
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


_RANGES = (
    "Coordinates are finite, latitudes from -90 to 90 and longitudes from -180 to 360. Check that the "
    "two are not swapped, and use x and y for metres."
)


def _out_of_range(axis: str, values: Array) -> Array:
    low, high = {"lat": (-90, 90), "lon": (-180, 360)}.get(axis, (-1e150, 1e150))
    return ~((low <= values) & (values <= high))


def _node_table(graph: Any) -> Any:
    import pandas as pd

    if not hasattr(graph, "nodes"):
        raise InputError(f"graph must be a networkx graph, not a {type(graph).__name__}.")
    rows = [
        {**dict(zip("xy", facts["pos"], strict=False)), **facts} if "pos" in facts else facts
        for _, facts in graph.nodes(data=True)
    ]
    return pd.DataFrame(rows, index=[as_cell(node) for node in graph.nodes])


def _edge_lists(graph: Any) -> dict[str, list[Any]]:
    edges = [
        edge for edge in graph.to_directed(as_view=True).edges(data=True) if edge[0] != edge[1]
    ]
    lists: dict[str, list[Any]] = {
        end: [as_cell(edge[at]) for edge in edges] for at, end in enumerate(("from", "to"))
    }
    for key in ("weight", "distance"):
        if any(key in facts for _, _, facts in edges):
            # networkx itself takes a missing weight as 1.
            lists[key] = [
                facts.get(key, 1.0 if key == "weight" else np.nan) for _, _, facts in edges
            ]
    return lists
