"""Where a landscape's patches lie, how far apart, and which are near each other."""

from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError
from patchpop.landscapes.landscape import Landscape

MOST_LINKS = 5_000_000
EARTH_RADIUS = 6371.0088  # the mean, in km
_EQUATOR, _ECCENTRICITY_SQUARED = 6378.137, 0.00669437999014  # of WGS 84
_SLACK = 1 + 1e-12  # so that rounding does not cut a link of exactly the radius
Pairs = tuple[Array, Array]


def check_link_count(count: float) -> None:
    if count > MOST_LINKS:
        raise InputError(
            f"this makes {count:,.0f} links or more, and the limit is {MOST_LINKS:,}. Link only near "
            "patches, with `within` and a shorter distance."
        )


def positions(landscape: Landscape) -> Array | None:
    """`[patch, 2]`, across and up, for a map."""
    index = np.arange(len(landscape))
    if landscape.grid:
        return np.column_stack([index % landscape.grid[1], index // landscape.grid[1]]) + 1.0
    if landscape.chain:
        return np.column_stack([index + 1.0, 0 * index])
    if landscape.ring:
        angle = 2 * np.pi * index / len(index)
        return np.column_stack([np.sin(angle), np.cos(angle)])
    if landscape.tree:
        depth = np.floor(np.log2(index + 1))
        return np.column_stack([(index + 1.5) / 2**depth - 1, depth / max(depth[-1], 1) * 0.6])
    across, up = (landscape.x, landscape.y) if landscape.x else (landscape.lon, landscape.lat)
    return np.array([across, up], dtype=float).T if across else None


def distances(landscape: Landscape, starts: Array, ends: Array) -> Array | None:
    """Straight, or along the Earth; on a ring or a tree, the number of steps."""
    if landscape.ring:
        return np.minimum((starts - ends) % len(landscape), (ends - starts) % len(landscape)) * 1.0
    if landscape.tree:
        one, other, steps = starts + 1, ends + 1, np.zeros(len(starts))
        while (apart := one != other).any():
            one, other = np.minimum(one, other), np.maximum(one, other) >> apart
            steps += apart
        return steps
    if (points := _points(landscape)) is None:
        return None
    chords = np.linalg.norm(points[starts] - points[ends], axis=1)
    return (
        2 * _earth_radius(landscape) * np.arcsin(np.minimum(chords / 2, 1))
        if landscape.lat
        else chords
    )


def pairs_within(landscape: Landscape, radius: float) -> Pairs | None:
    """Both ways round."""
    if landscape.ring or landscape.tree:
        return _within_steps(landscape, radius)
    if (points := _points(landscape)) is None:
        return None
    from scipy.spatial import cKDTree

    reach = (
        2 * np.sin(min(radius / _earth_radius(landscape), np.pi) / 2) if landscape.lat else radius
    )
    index = cKDTree(points, balanced_tree=False)
    # Counting far too many would itself take minutes, so a sample goes first.
    step = 1 + len(points) // 500
    sample = cKDTree(points[np.random.default_rng(0).permutation(len(points))[::step]])
    if (guess := step * sample.count_neighbors(index, reach)) > 20 * MOST_LINKS:
        check_link_count(float(f"{guess / 2:.1g}"))
    check_link_count(index.count_neighbors(index, reach * _SLACK) - len(points))
    one, other = index.query_pairs(reach * _SLACK, output_type="ndarray").astype(np.int64).T
    return np.append(one, other), np.append(other, one)


def are_within(lengths: Array, radius: float) -> Array:
    return lengths <= radius * _SLACK


def _points(landscape: Landscape) -> Array | None:
    points = positions(landscape)
    if points is None or not landscape.lat:
        return points
    lon, lat = np.radians(points.T)
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    if not landscape.crs:
        return points
    # On the ellipsoid. An arc over its chord is within 0.01% of the geodesic up to 3,000 km.
    normals = _EQUATOR / EARTH_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    return points * normals[:, None] * [1, 1, 1 - _ECCENTRICITY_SQUARED]


def _earth_radius(landscape: Landscape) -> float:
    return EARTH_RADIUS * (1000 if landscape.unit == "m" else 1)


def _within_steps(landscape: Landscape, radius: float) -> Pairs:
    from scipy import sparse

    count = len(landscape)
    index = np.arange(count)
    if landscape.ring:
        steps = np.arange(1, int(min(radius, count // 2)) + 1)
        offsets = np.union1d(steps, count - steps)
        check_link_count(count * len(offsets))
        return np.repeat(index, len(offsets)), ((index[:, None] + offsets) % count).ravel()
    up = sparse.csr_array(
        (np.ones(count - 1, bool), (index[1:], (index[1:] - 1) // 2)), (count,) * 2
    )
    reached: Any = sparse.eye_array(count, dtype=bool, format="csr")
    for _ in range(int(min(radius, 2 * count.bit_length()))):
        reached = reached + reached @ (up + up.T)
        check_link_count(reached.nnz - count)
    one, other = (end.astype(np.int64) for end in reached.nonzero())
    return one[one != other], other[one != other]
