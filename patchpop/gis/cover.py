"""A raster's habitat as patches: each connected set of cells, or each cell."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import shapely
from rasterio import Affine, features
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, listed, warn
from patchpop.gis.files import Raster
from patchpop.gis.ground import Ground, ellipsoid, ground_for
from patchpop.gis.shapes import Sites, outlines_of, placed, with_short_edges
from patchpop.landscapes.geometry import Pairs
from patchpop.landscapes.landscape import MOST_PATCHES, Landscape

_MOST_OUTLINED, _MOST_SIDES = 50_000, 600_000  # patches, and cells' sides along their outlines
_ROWS_AT_ONCE, _BANDS = 256, 64
_SEAM = 0.01  # a raster wraps round if its two sides are within this share of a cell
_HALVINGS = 30  # which find the rim of a world map to a few centimetres
_STEPS = ((0, 1), (1, 0), (1, 1), (1, -1))  # down and to the right; the last two are diagonal


def cover_sites(raster: Raster, given: Landscape) -> tuple[Sites, Array]:
    """The patches, row by row from the raster's first, and each one's mean value."""
    is_habitat = _habitat(raster, given)
    lattice = 0.5 + np.mgrid[0:1:9j, 0:1:9j].reshape(2, -1).T * np.subtract(is_habitat.shape, 1)
    sample = _at(raster.transform, lattice[:, 1], lattice[:, 0])
    ground = ground_for(raster.crs, given.crs, sample, is_frame=True)
    if not np.isfinite(ground.placed(sample)).all():
        is_habitat = _on_earth(raster, ground, is_habitat)
    wraps = _wraps_round(raster, ground)
    if given.cells:
        labels, count = np.zeros(is_habitat.shape, np.int32), int(is_habitat.sum())
        labels[is_habitat] = np.arange(1, count + 1, dtype=np.int32)
    else:
        labels, count = _connected(is_habitat, bool(given.diagonal), wraps)
    if count > MOST_PATCHES:
        raise InputError(
            f"it makes {count:,} patches, and the limit is {MOST_PATCHES:,}. Crop it, or make its "
            "cells larger."
        )
    sums = np.zeros((7, count + 1))
    for owners, amounts in _by_cell(raster, labels, ground, wraps):
        sums += [np.bincount(owners, each, count + 1) for each in amounts]
    area, perimeter, columns, rows, values, cells, sides = sums[:, 1:]
    centres = ground.placed(
        _at(raster.transform, columns / area % raster.values.shape[1], rows / area)
    )
    step, outlines = int(np.ceil(sides.sum() / _MOST_SIDES)), None
    if count <= _MOST_OUTLINED:
        outlines = outlines_of(placed(_polygons(raster, ground, labels, step), ground), ground)

    def shapes() -> Array:
        polygons = _polygons(raster, ground, labels)
        is_reprojected = not (ground.is_plane or ground.is_in_degrees)
        polygons = with_short_edges(polygons, ground.metres) if is_reprojected else polygons
        return placed(polygons, ground)

    adjacent = partial(_adjacent, labels, bool(given.diagonal), wraps)
    measures = {"area": area, "perimeter": perimeter}
    return Sites(ground, centres, measures, outlines, shapes, adjacent), values / cells


def _habitat(raster: Raster, given: Landscape) -> Array:
    def classes() -> str:
        return listed(f"{value:g}" for value in np.unique(raster.values[raster.has_data])[:99])

    if given.habitat is None and not given.cells:
        raise InputError(
            f"this is a raster, with the values {classes()}. Say which are habitat, as in "
            "habitat = [1, 2]; or add cells = true, to make each cell a patch."
        )
    is_habitat, absent = raster.has_data, []
    if given.habitat is None and raster.looks_empty.any():
        is_habitat = raster.has_data & ~raster.looks_empty
        warn(
            f"left out {raster.looks_empty.sum():,} cells that hold a filler such as -9999 or -3.4e38, "
            "though the file does not mark them as empty. Set its nodata value to confirm that."
        )
    if given.habitat is not None:
        wanted: Any = given.habitat if isinstance(given.habitat, tuple) else (given.habitat,)
        if not all(map(checks.is_number, wanted)):
            raise InputError(f"habitat lists the raster's values, as in [1, 2], not {wanted!r}.")
        is_habitat = np.zeros_like(is_habitat)
        for value in wanted:
            is_habitat |= (own := (raster.values == value) & raster.has_data)
            absent += [] if own.any() else [f"{value:g}"]
    if not is_habitat.any():
        raise InputError(f"no cell is habitat. Choose from its values: {classes() or 'none'}.")
    if absent:
        warn(f"no cell has the value {listed(absent)}. Its values are {classes()}.")
    return is_habitat


def _on_earth(raster: Raster, ground: Ground, is_habitat: Array) -> Array:
    """Leave out the cells in the corners of a world map, which are nowhere."""
    rows, columns = np.nonzero(is_habitat)
    is_off = ~np.isfinite(_cell_sizes(raster.transform, ground, columns + 0.5, rows + 0.5)[2])
    if is_off.all():
        raise InputError("its habitat lies off the Earth in its system. Give the true crs.")
    if is_off.any():
        warn(f"left out {is_off.sum():,} cells that lie off the Earth in its coordinate system.")
    kept = is_habitat.copy()
    kept[rows[is_off], columns[is_off]] = False
    return kept


def _wraps_round(raster: Raster, ground: Ground) -> bool:
    """Say whether the raster's left and right sides are one line on the Earth."""
    if ground.is_plane:
        return False
    height, width = raster.values.shape
    rows = height * np.array([0.25, 0.5, 0.75])
    # The sides themselves may be just off the map, so this looks at the cells' centres.
    first, last, second = (
        ground.placed(_at(raster.transform, np.full(3, column), rows)).T
        for column in (0.5, width - 0.5, 1.5)
    )
    across, beside = (ellipsoid().inv(*first, *other)[2] for other in (last, second))
    return width > 2 and bool(np.all(np.abs(across - beside) < _SEAM * beside))


def _connected(is_habitat: Array, diagonal: bool, wraps: bool) -> tuple[Array, int]:
    """Number each connected set of cells from 1. Return those numbers by cell, and the last."""
    reach = ndimage.generate_binary_structure(2, 2 if diagonal else 1)
    labels, count = ndimage.label(is_habitat, reach)
    if not wraps:
        return labels, count
    one, other = _adjacent(labels[:, [-1, 0]], diagonal, wraps=False)
    meetings = sparse.coo_array((np.ones(len(one)), (one, other)), (count, count))
    count, joined = connected_components(meetings)
    return np.append(0, joined + 1).astype(np.int32)[labels], count


def _padded(labels: Array, wraps: bool) -> Array:
    """Add a border of cells, which are those of the far side if the raster wraps round."""
    sides = np.pad(labels, ((0, 0), (1, 1)), "wrap" if wraps else "constant")
    return np.pad(sides, ((1, 1), (0, 0)))


def _western_ends(labels: Array, wraps: bool) -> Array:
    """By label: for a patch across the seam, a column that it does not reach; else 0.

    Its cells to the left of that column are really to the right of its others.
    """
    ends = np.zeros(labels.max() + 1, int)
    for label in np.intersect1d(labels[:, 0], labels[:, -1]) if wraps else ():
        ends[label] = (labels == label).any(axis=0).argmin()
    return ends


def _at(transform: Any, columns: Array, rows: Array) -> Array:
    a, b, c, d, e, f = transform[:6]
    return np.column_stack([a * columns + b * rows + c, d * columns + e * rows + f])


def _by_cell(
    raster: Raster, labels: Array, ground: Ground, wraps: bool
) -> Iterator[tuple[Array, list[Array]]]:
    """Some rows at a time: the cells' patches, and what each adds to the patch's sums."""
    padded, western_ends = _padded(labels, wraps), _western_ends(labels, wraps)
    for first in range(0, len(labels), _ROWS_AT_ONCE):
        rows, columns = np.nonzero(labels[first : first + _ROWS_AT_ONCE])
        lines = np.arange(first, first + _ROWS_AT_ONCE).clip(max=len(labels) - 1)
        middles = (np.arange(_BANDS) + 0.5) * labels.shape[1] / _BANDS
        sizes = _cell_sizes(raster.transform, ground, *np.meshgrid(middles, lines + 0.5))
        sizes, rows = sizes[:, rows, columns * _BANDS // labels.shape[1]], rows + first
        if (off := np.isnan(sizes[2])).any():  # the middle of the cell's band is off the Earth
            sizes[:, off] = _cell_sizes(
                raster.transform, ground, columns[off] + 0.5, rows[off] + 0.5
            )
        width, height, area = sizes
        owners = labels[rows, columns]
        across, along = (
            1.0 * (padded[rows + 1 - down, columns + 1 - right] != owners)
            + (padded[rows + 1 + down, columns + 1 + right] != owners)
            for down, right in ((1, 0), (0, 1))
        )
        onward = columns + labels.shape[1] * (columns < western_ends[owners])
        weighted = [area * (onward + 0.5), area * (rows + 0.5)]
        counted = [raster.values[rows, columns], np.ones(len(rows)), across + along]
        yield owners, [area, across * width + along * height, *weighted, *counted]


def _cell_sizes(transform: Any, ground: Ground, columns: Array, rows: Array) -> Array:
    """The width, height and area of cells that are centred there."""
    if ground.is_plane:
        a, b, _, d, e, _ = np.array(transform[:6]) * ground.metres
        sizes = [np.hypot(a, d), np.hypot(b, e), abs(a * e - b * d)]
        return np.multiply.outer(sizes, np.ones(rows.shape))
    middle, right, below = (
        ground.placed(_at(transform, columns.ravel() + across, rows.ravel() + down)).T
        for across, down in ((0, 0), (0.01, 0), (0, 0.01))
    )
    (east, _, width), (south, _, height) = (
        ellipsoid().inv(*middle, *end) for end in (right, below)
    )
    area = 1e4 * width * height * np.abs(np.sin(np.radians(south - east)))
    return np.reshape([100 * width, 100 * height, area], (3, *rows.shape))


def _polygons(raster: Raster, ground: Ground, labels: Array, step: int = 1) -> Array:
    """Return the patches in the file's coordinates, from every `step`th cell. Some may be None."""
    seen, parts = (
        np.ascontiguousarray(labels[step // 2 :: step, step // 2 :: step]),
        defaultdict(list),
    )
    a, b, c, d, e, f = raster.transform[:6]
    coarse = Affine(a * step, b * step, c, d * step, e * step, f)
    for shape, label in features.shapes(seen, seen > 0, transform=coarse):
        shell, *holes = shape["coordinates"]
        parts[int(label) - 1].append(shapely.Polygon(shell, holes))
    shapes = np.full(labels.max(), None)
    for patch, own in parts.items():
        shapes[patch] = own[0] if len(own) == 1 else shapely.MultiPolygon(own)
    if ground.is_plane:
        return shapes
    # An edge more than half way round the Earth would be taken to go the other way.
    shapes = shapely.segmentize(shapes, np.hypot(a, d) * max(labels.shape[1] / 8, 1))
    row, column = np.unravel_index(labels.argmax(), labels.shape)
    inside = _at(raster.transform, np.array([column + 0.5]), np.array([row + 0.5]))
    return shapely.transform(shapes, partial(_pulled_onto_earth, ground, inside))


def _pulled_onto_earth(ground: Ground, inside: Array, points: Array) -> Array:
    """Move each point that is off the Earth towards a point `inside`, until it is on its rim."""
    is_off = ~np.isfinite(ground.placed(points)).all(axis=1)
    outer, inner = points[is_off], np.repeat(inside, is_off.sum(), axis=0)
    for _ in range(_HALVINGS):
        middle = (outer + inner) / 2
        is_on = np.isfinite(ground.placed(middle)).all(axis=1, keepdims=True)
        outer, inner = np.where(is_on, outer, middle), np.where(is_on, middle, inner)
    points = points.copy()
    points[is_off] = inner
    return points


def _adjacent(labels: Array, diagonal: bool, wraps: bool) -> Pairs:
    padded, (height, width), pairs = _padded(labels, wraps), labels.shape, []
    for down, right in _STEPS[: 4 if diagonal else 2]:
        other = padded[1 + down : 1 + down + height, 1 + right : 1 + right + width]
        meet = (labels > 0) & (other > 0) & (labels != other)
        pairs.append([labels[meet], other[meet]])
    one, other = np.hstack(pairs).astype(np.int64) - 1
    return np.append(one, other), np.append(other, one)
