"""This module measures points, lines and polygons as patches.

It finds their centres, sizes and outlines, and the gaps between them. Shapes in degrees are measured
along geodesics, and their nearest points are found in a local azimuthal equidistant projection.

A `Ground` is the surface on which shapes are measured: a plane in metres, or the WGS 84 ellipsoid
in longitude and latitude. `Pairs` are two arrays of patch indices, the starts and the ends.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from patchpop.arrays import Array
from patchpop.errors import InputError
from patchpop.landscapes.geometry import Pairs, check_link_count
from patchpop.landscapes.gis.date_line import unwrapped, widest_step
from patchpop.landscapes.gis.ground import SAMPLE_SIZE, Ground, ellipsoid, ground_for, local_plane

# Outlines with more vertices than this in all are simplified.
MOST_VERTICES = 200_000
# The kinds of shape are indexed by their number of dimensions.
_KINDS = ("points", "lines", "polygons")
_TOUCHING = 0.01  # Shapes touch if they are within this many metres.
_METRES_IN_A_DEGREE = 111_000
# An edge that is straight in one system bends in another. Over this many metres it strays by less
# than `_TOUCHING`, except close to a pole.
_STRAIGHT = 200
# `with_short_edges` adds at most about this many vertices.
_MOST_ADDED_VERTICES = 500_000
# At a distance d from its centre, the local projection stretches lengths by up to
# 1 / sinc(d / _METRES_TO_ANTIPODE). That is infinite at the antipode, so the argument is capped.
_METRES_TO_ANTIPODE = 2e7
_MOST_SHARE_TO_ANTIPODE = 0.999
# The radius of a search is divided by this as well, since that formula is for a sphere.
_STRETCH_MARGIN = 0.99
# Shapes are searched in batches, so that too many links are refused before they fill the memory.
_SHAPES_AT_ONCE = 256
# Outlines are simplified with these tolerances in turn, as shares of the landscape's span.
_SIMPLIFYING_TOLERANCES = np.geomspace(1e-5, 3e-3, 6)
# Outlines keep this many decimals, which is about a millimetre in either unit.
_DECIMALS_OF_METRES, _DECIMALS_OF_DEGREES = 3, 8


@dataclass(frozen=True)
class Sites:
    """Sites are the measured patches of a GIS file, in the coordinates of `ground`.

    `centres` is `[patch, 2]`, with NaN for a patch that has no shape. Each of the `measures`, such as
    the area, becomes a parameter. `outlines` are simplified shapes as well-known text (WKT), for
    drawing. `exact` returns the full shapes, which can be slow. `adjacent`, if it is given, returns the
    pairs of neighbours; otherwise all shapes that touch are neighbours.
    """

    ground: Ground
    centres: Array
    measures: dict[str, Array]
    outlines: list[str] | None
    exact: Callable[[], Array]
    adjacent: Callable[[], Pairs] | None = None

    def gaps(self, starts: Array, ends: Array) -> Array:
        """Return the least distance in metres between the shapes `starts[i]` and `ends[i]`, for each i."""
        # Code each unordered pair as one integer, so that it is measured only once.
        pairs, which = np.unique(
            np.minimum(starts, ends) * len(self.centres) + np.maximum(starts, ends),
            return_inverse=True,
        )
        first, second = np.divmod(pairs, len(self.centres))
        one, other = self._flat[first], self._flat[second]
        points = shapely.get_coordinates(shapely.shortest_line(one, other))
        if self.ground.is_plane:
            return np.hypot(*(points[::2] - points[1::2]).T)[which]
        lon, lat = self._plane(*points.T, inverse=True)
        gaps = ellipsoid().inv(lon[::2], lat[::2], lon[1::2], lat[1::2])[2]
        return np.where(np.isin(pairs, self._touching_in_degrees), 0.0, gaps)[which]

    def near(self, radius: float) -> Pairs:
        """Return every pair of shapes within `radius` metres, in both directions, and maybe some beyond."""
        if not self.ground.is_plane:  # The projection stretches what is far from its centre.
            far = np.hypot(*np.abs(shapely.total_bounds(self._flat)).reshape(2, 2).max(axis=0))
            radius /= _STRETCH_MARGIN * np.sinc(
                min(far / _METRES_TO_ANTIPODE, _MOST_SHARE_TO_ANTIPODE)
            )
        tree = shapely.STRtree(self._flat)
        found, count = [], 0
        for first in range(0, len(self._flat), _SHAPES_AT_ONCE):
            batch = self._flat[first : first + _SHAPES_AT_ONCE]
            boxes = shapely.bounds(batch) + radius * np.array([-1, -1, 1, 1])
            found.append(tree.query(shapely.box(*boxes.T)) + np.array([[first], [0]]))
            count += found[-1].shape[1]
            check_link_count(count / 2)
        starts, ends = np.hstack(found)
        if not self.ground.is_plane:
            pairs = np.union1d(starts * len(self.centres) + ends, self._touching_in_degrees)
            starts, ends = np.divmod(pairs, len(self.centres))
        return starts[starts != ends], ends[starts != ends]

    def neighbours(self) -> Pairs:
        """Return the indices of each pair of neighbouring patches, in both directions."""
        if self.adjacent:
            return self.adjacent()
        starts, ends = self.near(_TOUCHING)
        touch = self.gaps(starts, ends) <= _TOUCHING
        return starts[touch], ends[touch]

    @cached_property
    def _plane(self) -> Any:
        """Return the local projection, which maps longitude and latitude to metres."""
        return local_plane(self.centres[np.isfinite(self.centres[:, 0])])

    @cached_property
    def _shapes(self) -> Array:
        return self.exact()

    @cached_property
    def _touching_in_degrees(self) -> Array:
        """Return the pairs that touch before they are projected, each coded as start * count + end."""
        tree = shapely.STRtree(self._shapes)
        starts, ends = tree.query(self._shapes, "dwithin", _TOUCHING / _METRES_IN_A_DEGREE)
        return starts * len(self.centres) + ends

    @cached_property
    def _flat(self) -> Array:
        """Return the shapes on a plane, in metres. Shapes in degrees are projected first."""
        shapes = self._shapes
        if not self.ground.is_plane:
            shapes = _projected(with_short_edges(shapes, _METRES_IN_A_DEGREE), self._plane)
        shapely.prepare(shapes)
        return shapes


def sites_of(shapes: Array, found: str | None, given: Any) -> Sites:
    """Measure a layer's `shapes`, which must be all points, all lines or all polygons.

    `found` is the layer's coordinate system, and `given` is the user's, which overrides it.
    """
    shapes = np.where(shapely.is_empty(shapes), np.array(None), shapes)
    dimensions = shapely.get_dimensions(shapes)
    is_there = dimensions >= 0
    kinds = np.unique(dimensions[is_there])
    if len(kinds) != 1:
        raise InputError(
            f"it holds {' and '.join(_KINDS[kind] for kind in kinds) or 'no shapes'}. "
            "Give a layer of one kind."
        )
    dimension = kinds[0]  # This is 0 for points, 1 for lines and 2 for polygons.
    points = shapely.get_coordinates(shapes)
    ground = ground_for(found, given, points[:: 1 + len(points) // SAMPLE_SIZE])
    if ground.is_in_degrees:
        shapes = unwrapped(shapes)
    if dimension == 2:
        shapes = _valid(shapes, ground.is_in_degrees)
    outlines = outlines_of(placed(shapes, ground), ground) if dimension else None
    if not (ground.is_plane or ground.is_in_degrees):
        shapes = with_short_edges(shapes, ground.metres)
    shapes = placed(shapes, ground)
    centres = np.full((len(shapes), 2), np.nan)
    area, length = np.zeros((2, len(shapes)))
    is_there &= ~shapely.is_empty(shapes)
    measure = _in_plane if ground.is_plane or not dimension else _on_ellipsoid
    centres[is_there], area[is_there], length[is_there] = measure(shapes[is_there])
    measures = [{}, {"length": length}, {"area": area, "perimeter": length}][dimension]
    return Sites(ground, centres, measures, outlines, lambda: shapes)


def placed(shapes: Array, ground: Ground) -> Array:
    """Take shapes from a file's coordinates to those of the `ground`."""
    shapes = shapely.transform(shapes, ground.placed)
    return shapes if ground.is_plane else unwrapped(shapes)


def with_short_edges(shapes: Array, metres: float) -> Array:
    """Return `shapes` with more vertices, so that their edges keep their course when projected.

    `metres` is the length of one unit of their coordinates.
    """
    step = max(_STRAIGHT / metres, np.nansum(shapely.length(shapes)) / _MOST_ADDED_VERTICES)
    return shapely.segmentize(shapes, step)


def _valid(polygons: Array, is_in_degrees: bool) -> Array:
    """Mend rings that cross themselves, which would have parts of negative area.

    That also joins the parts of a polygon that was cut along the date line.
    """
    mended = shapely.make_valid(polygons, method="structure", keep_collapsed=False)
    west, _, east, _ = shapely.bounds(polygons).T
    for at in np.flatnonzero((east - west > 180) & is_in_degrees):
        # A polygon that rings a pole only seems to cross itself.
        if 180 < widest_step(polygons[at]) < 360:
            mended[at] = polygons[at]
    return mended


def outlines_of(shapes: Array, ground: Ground) -> list[str]:
    """Return `shapes` as WKT, simplified towards `MOST_VERTICES` in all. A missing shape gives "".

    The shapes are in the coordinates of `ground`, which sets how many decimals are kept.
    """
    bounds = shapely.total_bounds(shapes)
    simple, span = shapes, (bounds[2:] - bounds[:2]).max()
    for tolerance in span * _SIMPLIFYING_TOLERANCES:
        if shapely.get_num_coordinates(simple).sum() > MOST_VERTICES:
            simple = shapely.simplify(simple, tolerance)
    # Of a mixed collection, keep only the parts of the highest dimension.
    for at in np.flatnonzero(
        shapely.get_type_id(simple) == shapely.GeometryType.GEOMETRYCOLLECTION
    ):
        parts = shapely.get_parts(simple[at])
        simple[at] = shapely.union_all(
            parts[shapely.get_dimensions(parts) == shapely.get_dimensions(simple[at])]
        )
    decimals = _DECIMALS_OF_METRES if ground.is_plane else _DECIMALS_OF_DEGREES
    texts = shapely.to_wkt(simple, rounding_precision=decimals)
    return ["" if text is None or text.endswith("EMPTY") else text for text in texts]


def _in_plane(shapes: Array) -> tuple[Array, Array, Array]:
    """Return the centroids `[shape, 2]`, areas and lengths of shapes on a plane."""
    centres = shapely.get_coordinates(shapely.centroid(shapes))
    return centres, shapely.area(shapes), shapely.length(shapes)


def _on_ellipsoid(shapes: Array) -> tuple[Array, Array, Array]:
    """Return the centroids `[shape, 2]` in degrees, and the geodesic areas and lengths in metres."""
    geod, plane = ellipsoid(), local_plane(shapely.get_coordinates(shapes))
    centres = shapely.get_coordinates(shapely.centroid(_projected(shapes, plane)))
    centres = np.column_stack(plane(*centres.T, inverse=True))
    if shapely.get_dimensions(shapes[0]) == 1:
        return centres, np.zeros(len(shapes)), np.array([*map(geod.geometry_length, shapes)])
    parts, shape_of_part = shapely.get_parts(shapes, return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    areas, lengths = np.abs([geod.polygon_area_perimeter(*ring.xy) for ring in rings]).T
    signs = np.where(np.diff(part_of_ring, prepend=-1), 1, -1)  # Rings after the first are holes.
    area, length = (
        np.bincount(shape_of_part[part_of_ring], each) for each in (signs * areas, lengths)
    )
    return centres, area, length


def _projected(shapes: Array, plane: Any) -> Array:
    """Return `shapes`, which are in degrees, in the coordinates of the projection `plane`."""
    return shapely.transform(shapes, lambda points: np.column_stack(plane(*points.T)))
