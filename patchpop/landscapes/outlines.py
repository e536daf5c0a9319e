"""This module reads the outlines that a landscape keeps as well-known text (WKT), with no GIS library."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError

# These are GeoJSON's types of shape, each with how deeply its lists of points are nested.
_DEPTHS = {"LineString": 1, "MultiLineString": 2, "Polygon": 2, "MultiPolygon": 3}
_KINDS = {kind.upper(): kind for kind in _DEPTHS}


def parsed(text: str) -> tuple[str, Any]:
    """Return the type and the nested coordinates of the WKT shape `text`, as GeoJSON has them."""
    kind, _, rest = text.partition(" ")
    # This turns "(1 2, 3 4)" into the JSON "[[1,2], [3,4]]".
    nested = (
        re.sub(r"([^\s(),]+) ([^\s(),]+)", r"[\1,\2]", rest).replace("(", "[").replace(")", "]")
    )
    try:
        return _KINDS[kind], json.loads(nested)
    except (KeyError, ValueError):
        raise InputError(f"patches.outlines: {text[:40]!r} is no line or polygon in WKT.") from None


def paths_of(text: str) -> Iterator[Array]:
    """Yield each line or ring of the WKT shape `text`, as `[vertex, 2]`.

    A hole runs in the opposite direction to its polygon, so that it stays unfilled when drawn.
    """
    kind, nested = parsed(text)
    for part in nested if kind.startswith("Multi") else [nested]:
        if kind.endswith("LineString"):
            yield np.array(part, dtype=float)
            continue
        yield from oriented(part)


def oriented(rings: Any) -> Iterator[Array]:
    """Yield a polygon's `rings` as `[vertex, 2]`, the outer one anticlockwise and the holes clockwise."""
    for index, ring in enumerate(np.array(each, dtype=float) for each in rings):
        x, y = (ring - ring[0]).T
        is_anticlockwise = x[:-1] @ y[1:] > x[1:] @ y[:-1]  # This is the shoelace formula.
        is_outer = index == 0
        yield ring if is_anticlockwise == is_outer else ring[::-1]
