"""A raster's habitat as patches: each connected set of cells, or each cell."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import shapely
from rasterio import Affine, features
from scipy import ndimage

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, listed, warn
from patchpop.gis.files import Raster
from patchpop.gis.ground import Ground, ellipsoid, ground_for
from patchpop.gis.shapes import Sites, outlines_of
from patchpop.landscapes.geometry import Pairs
from patchpop.landscapes.landscape import MOST_PATCHES, Landscape

_MOST_OUTLINED, _MOST_SIDES = 50_000, 600_000  # patches, and cells' sides along their outlines
_ROWS_AT_ONCE, _BANDS = 256, 64


def cover_sites(raster: Raster, given: Landscape) -> tuple[Sites, Array]:
    """The patches, row by row from the raster's first, and each one's mean value."""
    is_habitat = _habitat(raster, given)
    if given.cells:
        labels, count = np.zeros(is_habitat.shape, np.int32), int(is_habitat.sum())
        labels[is_habitat] = np.arange(1, count + 1, dtype=np.int32)
    else:
        reach = ndimage.generate_binary_structure(2, 2 if given.diagonal else 1)
        labels, count = ndimage.label(is_habitat, reach)
    if count > MOST_PATCHES:
        raise InputError(
            f"it makes {count:,} patches, and the limit is {MOST_PATCHES:,}. Crop it, or make its "
            "cells larger."
        )
    lattice = 0.5 + np.mgrid[0:1:9j, 0:1:9j].reshape(2, -1).T * np.subtract(labels.shape, 1)
    sample = _at(raster.transform, lattice[:, 1], lattice[:, 0])
    ground = ground_for(raster.crs, given.crs, sample)
    sums = np.zeros((7, count + 1))
    for owners, amounts in _by_cell(raster, labels, ground):
        sums += [np.bincount(owners, each, count + 1) for each in amounts]
    area, perimeter, columns, rows, values, cells, sides = sums[:, 1:]
    centres = ground.placed(_at(raster.transform, columns / area, rows / area))
    shapes = partial(_polygons, labels, count, raster.transform, ground)
    step = int(np.ceil(sides.sum() / _MOST_SIDES))
    outlines = outlines_of(shapes(step), ground) if count <= _MOST_OUTLINED else None
    adjacent = partial(_adjacent, labels, bool(given.diagonal))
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


def _at(transform: Any, columns: Array, rows: Array) -> Array:
    a, b, c, d, e, f = transform[:6]
    return np.column_stack([a * columns + b * rows + c, d * columns + e * rows + f])


def _by_cell(raster: Raster, labels: Array, ground: Ground) -> Iterator[tuple[Array, list[Array]]]:
    """Some rows at a time: the cells' patches, and what each adds to the patch's sums."""
    padded = np.pad(labels, 1)
    for first in range(0, len(labels), _ROWS_AT_ONCE):
        rows, columns = np.nonzero(labels[first : first + _ROWS_AT_ONCE])
        lines = np.arange(first, first + _ROWS_AT_ONCE).clip(max=len(labels) - 1)
        middles = (np.arange(_BANDS) + 0.5) * labels.shape[1] / _BANDS
        sizes = _cell_sizes(raster.transform, ground, *np.meshgrid(middles, lines + 0.5))
        width, height, area = sizes[:, rows, columns * _BANDS // labels.shape[1]]
        rows = rows + first
        owners = labels[rows, columns]
        across, along = (
            1.0 * (padded[rows + 1 - down, columns + 1 - right] != owners)
            + (padded[rows + 1 + down, columns + 1 + right] != owners)
            for down, right in ((1, 0), (0, 1))
        )
        weighted = [area * (columns + 0.5), area * (rows + 0.5)]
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


def _polygons(labels: Array, count: int, transform: Any, ground: Ground, step: int = 1) -> Array:
    """From every `step`th cell, so that a small patch may have none."""
    seen, parts = (
        np.ascontiguousarray(labels[step // 2 :: step, step // 2 :: step]),
        defaultdict(list),
    )
    a, b, c, d, e, f = transform[:6]
    coarse = Affine(a * step, b * step, c, d * step, e * step, f)
    for shape, label in features.shapes(seen, seen > 0, transform=coarse):
        shell, *holes = shape["coordinates"]
        parts[int(label) - 1].append(shapely.Polygon(shell, holes))
    shapes = np.full(count, None)
    for patch, own in parts.items():
        shapes[patch] = own[0] if len(own) == 1 else shapely.MultiPolygon(own)
    return shapely.transform(shapes, ground.placed)


def _adjacent(labels: Array, diagonal: bool) -> Pairs:
    padded, (height, width), pairs = np.pad(labels, 1), labels.shape, []
    for down, right in ((0, 1), (1, 0), (1, 1), (1, -1))[: 4 if diagonal else 2]:
        other = padded[1 + down : 1 + down + height, 1 + right : 1 + right + width]
        meet = (labels > 0) & (other > 0) & (labels != other)
        pairs.append([labels[meet], other[meet]])
    one, other = np.hstack(pairs).astype(np.int64) - 1
    return np.append(one, other), np.append(other, one)
