"""This module handles shapes in degrees that cross the line where longitude jumps from 180 to -180.

Inside patchpop such a shape is in one piece, and its longitudes run on past 180. In a file it is cut
along that line, as RFC 7946 asks of GeoJSON.
"""

from typing import Any

import numpy as np
import shapely
from shapely.affinity import translate

from patchpop.arrays import Array


def unwrapped(shapes: Array) -> Array:
    """Return a copy of `shapes` in which those that cross the date line have continuous longitudes."""
    west, _, east, _ = shapely.bounds(shapes).T
    shapes = shapes.copy()
    for at in np.flatnonzero(east - west > 180):
        moved = _shifted_near(shapes[at], shapely.get_coordinates(shapes[at])[0, 0])
        # A shape that goes right round the Earth cannot be unwrapped.
        if widest_step(moved) < 180 and widest_step(shapes[at]) < 360:
            shapes[at] = moved
    return shapes


def cut(shape: Any) -> Any:
    """Return the shape in parts whose longitudes lie between -180 and 180.

    One that already lies there, or that goes right round the Earth, is not cut.
    """
    joined = unwrapped(np.array([shape]))[0]
    west, _, east, _ = joined.bounds
    if (west >= -180 and east <= 180) or widest_step(joined) > 180:
        return joined
    dimensions = shapely.get_dimensions(joined)
    joined = shapely.make_valid(joined, method="structure")
    parts = []
    for shift in (-360, 0, 360):
        inside = translate(joined & shapely.box(shift - 180, -90, shift + 180, 90), -shift)
        parts += [
            part
            for part in shapely.get_parts(inside)
            if shapely.get_dimensions(part) == dimensions and not part.is_empty
        ]
    return shapely.MultiPolygon(parts) if dimensions == 2 else shapely.MultiLineString(parts)


def widest_step(shape: Any) -> float:
    """Return the largest change in longitude along one edge of a shape."""
    parts = shapely.get_parts(shape)
    lines = shapely.get_rings(parts) if shapely.get_dimensions(shape) == 2 else parts
    points, line = shapely.get_coordinates(lines, return_index=True)
    return float(np.abs(np.diff(points[:, 0]))[np.diff(line) == 0].max(initial=0))


def _shifted_near(shape: Any, longitude: float) -> Any:
    """Return `shape` with each vertex moved by whole turns to within 180 degrees of `longitude`."""

    def moved(points: Array) -> Array:
        turns = np.round((points[:, 0] - longitude) / 360)
        return np.column_stack([points[:, 0] - 360 * turns, points[:, 1]])

    return shapely.transform(shape, moved)
