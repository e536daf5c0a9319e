"""This module makes patches from the habitat cells of a raster.

A patch is either a connected set of cells, found by connected-component labelling, or a single cell.
Throughout, `labels` is an array `[row, column]` that holds each cell's patch number, counted from 1, or
0 where there is no habitat. A raster `wraps` if it goes right round the Earth, so that its left and
right sides meet at a seam.

`ground` is the surface on which the raster is measured: a plane, or the WGS 84 ellipsoid.
`ground.placed` converts the file's coordinates to metres on the plane, or to longitude and latitude.
Its result is not finite for a point that is off the Earth, as the corners of an oval world map are.
"""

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
from patchpop.landscapes.geometry import Pairs
from patchpop.landscapes.gis.files import Raster
from patchpop.landscapes.gis.ground import Ground, ellipsoid, ground_for
from patchpop.landscapes.gis.shapes import Sites, outlines_of, placed, with_short_edges
from patchpop.landscapes.landscape import MOST_PATCHES, Landscape

# A raster with more patches than this keeps no outlines for drawing.
_MOST_OUTLINED = 50_000
# Outlines that run along more sides of cells than this are traced on a coarser grid.
_MOST_SIDES = 600_000
# Cells are summed in blocks of this many rows, to limit the memory in use.
_ROWS_AT_ONCE = 256
# Each row is cut into this many bands, and the cells of a band are taken to have one size.
_BANDS = 64
# A raster wraps round if its left and right sides meet to within this fraction of a cell's width.
_SEAM = 0.01
# This many bisections find the rim of a world map to a few centimetres.
_HALVINGS = 30
# These are the steps (down, right) to a cell's neighbours. The last two are diagonal.
_STEPS = ((0, 1), (1, 0), (1, 1), (1, -1))
# At most this many of the raster's distinct values are passed on to be listed in a message.
_MOST_VALUES_LISTED = 99
# A cell on the ellipsoid is measured by steps of 1 / _STEPS_IN_A_CELL of its sides.
_STEPS_IN_A_CELL = 100
# A traced edge may span at most 1 / _EDGES_ACROSS of the raster's width, or one cell.
_EDGES_ACROSS = 8
# The coordinate system is tested on a lattice with this many points along each side of the raster.
_LATTICE_POINTS = 9


def cover_sites(raster: Raster, given: Landscape) -> tuple[Sites, Array]:
    """Return the measured patches of `raster`, and the mean of the raster's values in each.

    `given` is the landscape as the user wrote it, which says what is habitat and how cells make
    patches. The patches are numbered row by row, from the raster's first row. The `Sites` hold
    their centroids, areas, perimeters and simplified outlines, with functions that find their exact
    shapes and their neighbours on demand.
    """
    is_habitat = _habitat_mask(raster, given)
    # A lattice of cell centres over the whole raster is used to check its coordinate system.
    side = slice(0, 1, _LATTICE_POINTS * 1j)  # NumPy reads an imaginary step as a count.
    lattice = 0.5 + np.mgrid[side, side].reshape(2, -1).T * np.subtract(is_habitat.shape, 1)
    sample = _coordinates_at(raster.transform, lattice[:, 1], lattice[:, 0])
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
    for owners, amounts in _cell_contributions(raster, labels, ground, wraps):
        sums += [np.bincount(owners, each, count + 1) for each in amounts]
    area, perimeter, columns, rows, values, cells, sides = sums[:, 1:]
    centres = ground.placed(
        _coordinates_at(raster.transform, columns / area % raster.values.shape[1], rows / area)
    )
    coarsening = int(np.ceil(sides.sum() / _MOST_SIDES))
    outlines = None
    if count <= _MOST_OUTLINED:
        outlines = outlines_of(
            placed(_polygons(raster, ground, labels, coarsening), ground), ground
        )

    def shapes() -> Array:
        """Return each patch's polygon at full resolution, in the coordinates of `ground`."""
        polygons = _polygons(raster, ground, labels)
        is_reprojected = not (ground.is_plane or ground.is_in_degrees)
        polygons = with_short_edges(polygons, ground.metres) if is_reprojected else polygons
        return placed(polygons, ground)

    adjacent = partial(_adjacent, labels, bool(given.diagonal), wraps)
    measures = {"area": area, "perimeter": perimeter}
    return Sites(ground, centres, measures, outlines, shapes, adjacent), values / cells


def _habitat_mask(raster: Raster, given: Landscape) -> Array:
    """Return a mask `[row, column]` of the habitat cells, and raise an error if there are none."""

    def classes() -> str:
        """Return the raster's distinct values as text for a message."""
        values = np.unique(raster.values[raster.has_data])
        return listed(f"{value:g}" for value in values[:_MOST_VALUES_LISTED])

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
            has_value = (raster.values == value) & raster.has_data
            is_habitat |= has_value
            if not has_value.any():
                absent.append(f"{value:g}")
    if not is_habitat.any():
        raise InputError(f"no cell is habitat. Choose from its values: {classes() or 'none'}.")
    if absent:
        warn(f"no cell has the value {listed(absent)}. Its values are {classes()}.")
    return is_habitat


def _on_earth(raster: Raster, ground: Ground, is_habitat: Array) -> Array:
    """Return the mask `is_habitat` without cells that lie off the Earth, as a world map's corners may."""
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
        ground.placed(_coordinates_at(raster.transform, np.full(3, column), rows)).T
        for column in (0.5, width - 0.5, 1.5)
    )
    across_seam, cell_width = (ellipsoid().inv(*first, *other)[2] for other in (last, second))
    return width > 2 and bool(np.all(np.abs(across_seam - cell_width) < _SEAM * cell_width))


def _connected(is_habitat: Array, diagonal: bool, wraps: bool) -> tuple[Array, int]:
    """Number each connected set of cells from 1. Return the labels and the number of sets."""
    neighbourhood = ndimage.generate_binary_structure(2, 2 if diagonal else 1)
    labels, count = ndimage.label(is_habitat, neighbourhood)
    if not wraps:
        return labels, count
    # Sets that touch across the seam are merged.
    one, other = _adjacent(labels[:, [-1, 0]], diagonal, wraps=False)
    meetings = sparse.coo_array((np.ones(len(one)), (one, other)), (count, count))
    count, joined = connected_components(meetings)
    return np.append(0, joined + 1).astype(np.int32)[labels], count


def _padded(labels: Array, wraps: bool) -> Array:
    """Return `labels` with a border one cell wide, which is 0 unless the raster wraps round there."""
    sides = np.pad(labels, ((0, 0), (1, 1)), "wrap" if wraps else "constant")
    return np.pad(sides, ((1, 1), (0, 0)))


def _western_ends(labels: Array, wraps: bool) -> Array:
    """Return, for each label, the column at which to unwrap a patch that lies across the seam.

    Such a patch has cells at both sides of the raster. The result is the first column in which it
    has none, so its cells to the left of that column continue from the raster's right side. It is 0
    for any other patch, and for one that has cells in every column.
    """
    ends = np.zeros(labels.max() + 1, int)
    for label in np.intersect1d(labels[:, 0], labels[:, -1]) if wraps else ():
        ends[label] = (labels == label).any(axis=0).argmin()
    return ends


def _coordinates_at(transform: Any, columns: Array, rows: Array) -> Array:
    """Return the file's coordinates `[point, 2]` of positions that are given in columns and rows."""
    a, b, c, d, e, f = transform[:6]
    return np.column_stack([a * columns + b * rows + c, d * columns + e * rows + f])


def _cell_contributions(
    raster: Raster, labels: Array, ground: Ground, wraps: bool
) -> Iterator[tuple[Array, list[Array]]]:
    """Yield, for a few rows at a time, each habitat cell's label and what it adds to its patch's sums.

    The seven amounts are the cell's area, its length of perimeter, its column and its row (both
    weighted by area), its value, a count of 1, and the number of its sides on the patch's outline.
    """
    padded, western_ends = _padded(labels, wraps), _western_ends(labels, wraps)
    for first in range(0, len(labels), _ROWS_AT_ONCE):
        rows, columns = np.nonzero(labels[first : first + _ROWS_AT_ONCE])
        lines = np.arange(first, first + _ROWS_AT_ONCE).clip(max=len(labels) - 1)
        middles = (np.arange(_BANDS) + 0.5) * labels.shape[1] / _BANDS
        sizes = _cell_sizes(raster.transform, ground, *np.meshgrid(middles, lines + 0.5))
        sizes = sizes[:, rows, columns * _BANDS // labels.shape[1]]
        rows = rows + first
        # Where the middle of a band is off the Earth, its cells are measured one by one.
        off = np.isnan(sizes[2])
        if off.any():
            sizes[:, off] = _cell_sizes(
                raster.transform, ground, columns[off] + 0.5, rows[off] + 0.5
            )
        width, height, area = sizes
        owners = labels[rows, columns]
        # These count each cell's sides on the outline: top and bottom, and then left and right.
        horizontal_sides, vertical_sides = (
            1.0 * (padded[rows + 1 - down, columns + 1 - right] != owners)
            + (padded[rows + 1 + down, columns + 1 + right] != owners)
            for down, right in ((1, 0), (0, 1))
        )
        unwrapped_columns = columns + labels.shape[1] * (columns < western_ends[owners])
        weighted = [area * (unwrapped_columns + 0.5), area * (rows + 0.5)]
        counted = [
            raster.values[rows, columns],
            np.ones(len(rows)),
            horizontal_sides + vertical_sides,
        ]
        yield (
            owners,
            [area, horizontal_sides * width + vertical_sides * height, *weighted, *counted],
        )


def _cell_sizes(transform: Any, ground: Ground, columns: Array, rows: Array) -> Array:
    """Return the width, height and area, in metres, of the cells centred at `columns` and `rows`.

    `transform` is the raster's affine map from columns and rows to the file's coordinates. The
    result has the shape `[3, *rows.shape]`, and is NaN for a cell off the Earth. On the ellipsoid,
    the sizes are scaled up from short steps across and down.
    """
    if ground.is_plane:
        a, b, _, d, e, _ = np.array(transform[:6]) * ground.metres
        sizes = [np.hypot(a, d), np.hypot(b, e), abs(a * e - b * d)]
        return np.multiply.outer(sizes, np.ones(rows.shape))
    step = 1 / _STEPS_IN_A_CELL
    middle, right, below = (
        ground.placed(_coordinates_at(transform, columns.ravel() + across, rows.ravel() + down)).T
        for across, down in ((0, 0), (step, 0), (0, step))
    )
    (azimuth_right, _, width), (azimuth_down, _, height) = (
        ellipsoid().inv(*middle, *end) for end in (right, below)
    )
    area = (
        _STEPS_IN_A_CELL**2
        * width
        * height
        * np.abs(np.sin(np.radians(azimuth_down - azimuth_right)))
    )
    return np.reshape([_STEPS_IN_A_CELL * width, _STEPS_IN_A_CELL * height, area], (3, *rows.shape))


def _polygons(raster: Raster, ground: Ground, labels: Array, step: int = 1) -> Array:
    """Return each patch's polygon in the file's coordinates, traced from every `step`th row and column.

    A patch that has no cell in those rows and columns is None.
    """
    sampled = np.ascontiguousarray(labels[step // 2 :: step, step // 2 :: step])
    parts = defaultdict(list)
    a, b, c, d, e, f = raster.transform[:6]
    coarse = Affine(a * step, b * step, c, d * step, e * step, f)
    for shape, label in features.shapes(sampled, sampled > 0, transform=coarse):
        shell, *holes = shape["coordinates"]
        parts[int(label) - 1].append(shapely.Polygon(shell, holes))
    shapes = np.full(labels.max(), None)
    for patch, own in parts.items():
        shapes[patch] = own[0] if len(own) == 1 else shapely.MultiPolygon(own)
    if ground.is_plane:
        return shapes
    # An edge more than half way round the Earth would be taken to go the other way.
    shapes = shapely.segmentize(shapes, np.hypot(a, d) * max(labels.shape[1] / _EDGES_ACROSS, 1))
    row, column = np.unravel_index(labels.argmax(), labels.shape)
    inside = _coordinates_at(raster.transform, np.array([column + 0.5]), np.array([row + 0.5]))
    return shapely.transform(shapes, partial(_pulled_onto_earth, ground, inside))


def _pulled_onto_earth(ground: Ground, inside: Array, points: Array) -> Array:
    """Return `points` with any that are off the Earth moved to its rim, by bisection towards `inside`."""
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
    """Return the patch indices, from 0, of each pair of adjacent cells that are in different patches.

    Each pair is listed in both directions. Cells that meet at a corner count only if `diagonal`.
    """
    padded = _padded(labels, wraps)
    height, width = labels.shape
    pairs = []
    for down, right in _STEPS[: 4 if diagonal else 2]:
        other = padded[1 + down : 1 + down + height, 1 + right : 1 + right + width]
        meet = (labels > 0) & (other > 0) & (labels != other)
        pairs.append([labels[meet], other[meet]])
    one, other = np.hstack(pairs).astype(np.int64) - 1
    return np.append(one, other), np.append(other, one)
