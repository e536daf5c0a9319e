"""This module finds where a landscape's patches lie, how far apart they are, and which are near.

Near pairs are found with a k-d tree, or by counting steps on a ring or a tree. `Pairs` are two arrays
of patch indices, for the starts and the ends of links.
"""

from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError
from patchpop.landscapes.landscape import Landscape

MOST_LINKS = 5_000_000
EARTH_RADIUS = 6371.0088  # This is the mean radius, in km.
# The WGS 84 ellipsoid has this equatorial radius, in km, and this squared eccentricity.
_EQUATOR, _ECCENTRICITY_SQUARED = 6378.137, 0.00669437999014
# A radius is widened by this factor, so that rounding does not cut a link of exactly that length.
_SLACK = 1 + 1e-12
# The number of links is first estimated from a sample of at most this many patches.
_SAMPLE_SIZE = 500
# The estimate alone refuses a radius only if it exceeds the limit by this factor.
_CLEAR_EXCESS = 20
# A tree is drawn this high, on a map of width 1.
_TREE_HEIGHT = 0.6
Pairs = tuple[Array, Array]


def check_link_count(count: float) -> None:
    """Raise an error if `count` links are more than a model may have."""
    if count > MOST_LINKS:
        raise InputError(
            f"this makes {count:,.0f} links or more, and the limit is {MOST_LINKS:,}. Link only near "
            "patches, with `within` and a shorter distance."
        )


def positions(landscape: Landscape) -> Array | None:
    """Return the patches' positions on a map, `[patch, 2]`, or None if they have none.

    The columns are x and y, or longitude and latitude.
    """
    index = np.arange(len(landscape))
    if landscape.grid:
        return np.column_stack([index % landscape.grid[1], index // landscape.grid[1]]) + 1.0
    if landscape.chain:
        return np.column_stack([index + 1.0, 0 * index])
    if landscape.ring:
        angle = 2 * np.pi * index / len(index)
        return np.column_stack([np.sin(angle), np.cos(angle)])
    if landscape.tree:
        # The root is at the bottom, and the nodes of each depth are spread evenly from left to
        # right.
        depth = np.floor(np.log2(index + 1))
        return np.column_stack(
            [(index + 1.5) / 2**depth - 1, depth / max(depth[-1], 1) * _TREE_HEIGHT]
        )
    across, up = (landscape.x, landscape.y) if landscape.x else (landscape.lon, landscape.lat)
    return np.array([across, up], dtype=float).T if across else None


def distances(landscape: Landscape, starts: Array, ends: Array) -> Array | None:
    """Return the distance from patch `starts[i]` to patch `ends[i]`, or None if there are no positions.

    It is a straight line on a plane, an arc on the Earth, and a number of steps on a ring or a tree.
    """
    if landscape.ring:
        return np.minimum((starts - ends) % len(landscape), (ends - starts) % len(landscape)) * 1.0
    if landscape.tree:
        # With nodes numbered from 1, the parent of n is n // 2. The higher number of each pair
        # climbs to its parent until the two meet.
        one, other, steps = starts + 1, ends + 1, np.zeros(len(starts))
        while (apart := one != other).any():
            lower, higher = np.minimum(one, other), np.maximum(one, other)
            one, other = lower, np.where(apart, higher // 2, higher)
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
    """Return the pairs of patches within `radius`, in both directions, or None if there are no positions."""
    if landscape.ring or landscape.tree:
        return _within_steps(landscape, radius)
    if (points := _points(landscape)) is None:
        return None
    from scipy.spatial import cKDTree

    # The k-d tree measures straight lines, so an arc on the Earth is converted to its chord.
    reach = (
        2 * np.sin(min(radius / _earth_radius(landscape), np.pi) / 2) if landscape.lat else radius
    )
    index = cKDTree(points, balanced_tree=False)
    # Counting far too many would itself take minutes, so a sample goes first.
    step = 1 + len(points) // _SAMPLE_SIZE
    sample = cKDTree(points[np.random.default_rng(0).permutation(len(points))[::step]])
    guess = step * sample.count_neighbors(index, reach)
    if guess > _CLEAR_EXCESS * MOST_LINKS:
        # The message gives a lower bound, so the estimate is halved and rounded to one figure.
        check_link_count(float(f"{guess / 2:.1g}"))
    check_link_count(index.count_neighbors(index, reach * _SLACK) - len(points))
    one, other = index.query_pairs(reach * _SLACK, output_type="ndarray").astype(np.int64).T
    return np.append(one, other), np.append(other, one)


def are_within(lengths: Array, radius: float) -> Array:
    """Say which of the `lengths` are at most `radius`, allowing for rounding."""
    return lengths <= radius * _SLACK


def _points(landscape: Landscape) -> Array | None:
    """Return Cartesian coordinates of the patches, or None if they have no positions.

    On a plane they are `[patch, 2]`. On the Earth they are `[patch, 3]`, measured from its centre
    in units of its mean radius. The Earth is taken to be the WGS 84 ellipsoid if the landscape has
    a coordinate reference system (`crs`), and otherwise a sphere.
    """
    points = positions(landscape)
    if points is None or not landscape.lat:
        return points
    lon, lat = np.radians(points.T)
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    if not landscape.crs:
        return points
    # These lie on the ellipsoid. An arc over their chord is within 0.01% of the geodesic up to 3,000 km.
    prime_vertical_radii = (
        _EQUATOR / EARTH_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    )
    return points * prime_vertical_radii[:, None] * [1, 1, 1 - _ECCENTRICITY_SQUARED]


def _earth_radius(landscape: Landscape) -> float:
    """Return the Earth's mean radius in the landscape's unit of distance."""
    return EARTH_RADIUS * (1000 if landscape.unit == "m" else 1)


def _within_steps(landscape: Landscape, radius: float) -> Pairs:
    """Return the pairs at most `radius` steps apart on a ring or a tree, in both directions."""
    from scipy import sparse

    count = len(landscape)
    index = np.arange(count)
    if landscape.ring:
        steps = np.arange(1, int(min(radius, count // 2)) + 1)
        offsets = np.union1d(steps, count - steps)
        check_link_count(count * len(offsets))
        return np.repeat(index, len(offsets)), ((index[:, None] + offsets) % count).ravel()
    to_parent = sparse.csr_array(
        (np.ones(count - 1, bool), (index[1:], (index[1:] - 1) // 2)), (count,) * 2
    )
    reached: Any = sparse.eye_array(count, dtype=bool, format="csr")
    # Each pass adds the patches one step further away. No path is longer than twice the depth.
    for _ in range(int(min(radius, 2 * count.bit_length()))):
        reached = reached + reached @ (to_parent + to_parent.T)
        check_link_count(reached.nnz - count)
    one, other = (end.astype(np.int64) for end in reached.nonzero())
    return one[one != other], other[one != other]
