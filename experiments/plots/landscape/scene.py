"""Work out what a map takes from a model: where the patches lie, their capacity, and the flows.

Traits are held as `[column, patch]`. A column is one of the values that an individual carries: a
trait has one, or one for each patch if it is `per_patch`. `species` is always an index.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from patchpop.arrays import Array
from patchpop.errors import InputError, unknown
from patchpop.expressions.tree import Slot
from patchpop.landscapes import geometry
from patchpop.landscapes.landscape import Landscape
from patchpop.landscapes.outlines import paths_of
from patchpop.model.core import Model
from patchpop.model.rates import at_counts
from patchpop.results.origin import model_of

# These parameters are tried, in turn, as a patch's capacity.
_CAPACITIES = ("K", "capacity", "area")
_MOMENTS = 21  # A run's flows are averaged over this many times.
# Near a pole, a degree of longitude is drawn as at least this share of one of latitude.
_LEAST_SQUEEZE = 0.1
_EVEN_SCALE = 0.05  # A scale bar is drawn only if the scale varies by less than this share.
_LONGEST_STRAIGHT_CHAIN = 20  # A longer chain of patches is folded into rows.
# More patches without positions go in rows, since a graph layout is slow.
_MOST_IN_GRAPH_LAYOUT = 300


class Layout(NamedTuple):
    """This says where a map puts the patches, and how it marks distances."""

    points: Array  # [patch, 2]
    labels: tuple[str, str] | None = None  # These label the axes, if the map has any.
    aspect: float = 1.0  # This is the length on paper of one unit up, over that of one across.
    # For a scale bar, this gives the real length of one unit across, and what it is measured in.
    scale: tuple[float, str] | None = None
    outlines: list[list[Array]] | None = None  # Each patch has a list of lines or rings.
    has_lines: bool = False  # The outlines are lines, such as reaches of a river.
    is_invented: bool = False  # The model gives no positions, so these were made up.

    @property
    def bounds(self) -> Array:
        """The map's lowest and highest corners, with a margin, as `[corner, x and y]`."""
        points = np.vstack(
            [self.points, *(line for outline in self.outlines or () for line in outline)]
        )
        low, high = points.min(axis=0), points.max(axis=0)
        span, count = float(((high - low) * [1, self.aspect]).max()) or 1.0, len(self.points)
        share = 0.005 if self.outlines or count > 300 else 0.04 if count > 24 else 0.25 / count**0.5
        margin = span * share / np.array([1, self.aspect])
        return np.array([low - margin, high + margin])

    @property
    def height(self) -> float:
        """The map's height on paper, over its width."""
        width, up = np.ptp(self.bounds, axis=0)
        return float(up * self.aspect / width)


class Flows(NamedTuple):
    """The movement of one species between each pair of linked patches."""

    pairs: Array  # [pair, 2]; from and to, if it is one way
    amounts: Array  # the density that moves between them both ways, per unit time
    is_one_way: Array


class State(NamedTuple):
    """The densities and mean traits at one time, at which flows are evaluated."""

    density: Array  # [species, patch]
    traits: Array  # [column, patch]
    time: float
    weight: float  # This is its weight in a mean over time.


def require_patches(result: xr.Dataset) -> xr.Dataset:
    """Return `result`, or raise an error if it keeps only totals."""
    if result.attrs.get("totals_only"):
        raise InputError("this result keeps totals only. Run again without --totals-only.")
    return result


def keeps_its_order(result: xr.Dataset) -> bool:
    """Return whether patches that are next to each other in the list are so in the landscape."""
    return "model" in result.attrs and getattr(model_of(result).patches, "shape", None) is not None


def capacity_of(result: xr.Dataset, name: str | None) -> tuple[str, Array] | None:
    """Return `capacity_in` for a result's model, or None if it has no model and no `name` is given."""
    is_unknown = name is None and "model" not in result.attrs
    return None if is_unknown else capacity_in(model_of(result), name)


def capacity_in(model: Model, name: str | None) -> tuple[str, Array] | None:
    """Return the name and the values by patch of the parameter that stands for capacity.

    It is `name`, or by default the first usable one of K, capacity and area. A parameter is usable if
    it is finite and differs between patches. Without one, this returns None.
    """
    values = model.values
    if name is not None and name not in values:
        raise unknown("parameter", name, values)
    for each in _CAPACITIES if name is None else [name]:
        if each in values and np.isfinite(values[each]).all() and np.ptp(values[each]) > 0:
            return each, values[each]
    return None


def layout_of(model: Model) -> Layout:
    """Return the patches' layout, from their coordinates if they have any, and otherwise made up."""
    patches = model.patches
    if isinstance(patches, Landscape) and (patches.x or patches.lat):
        return _real_layout(patches)
    return _drawn_layout(model)._replace(is_invented=not getattr(patches, "grid", None))


@lru_cache(maxsize=2)
def _real_layout(patches: Landscape) -> Layout:
    """Return the layout of patches with coordinates, which are planar or in degrees."""
    points = geometry.positions(patches)
    assert points is not None
    texts = patches.outlines or ()
    outlines = [list(paths_of(text)) if text else [] for text in texts] if any(texts) else None
    shapes: dict[str, Any] = {
        "outlines": outlines,
        "has_lines": any("LINE" in t[:10] for t in texts),
    }
    if not patches.lat:
        if patches.unit:
            return Layout(points, scale=(1.0, patches.unit), **shapes)
        return Layout(points, ("x", "y"), **shapes)
    if np.ptp(points[:, 0] % 360) < np.ptp(points[:, 0]) - 1:  # The map spans the date line.
        points[:, 0] %= 360
    for centre, lines in zip(points[:, 0], outlines or (), strict=False):
        for line in lines:  # Each goes, whole, to the side of the date line that its patch is on.
            line[:, 0] -= 360 * np.round((line[:, 0].mean() - centre) / 360)
    # A degree of longitude shrinks by the cosine of latitude: at the mean, then at each patch.
    squeezes = np.maximum(np.cos(np.radians([points[:, 1].mean(), *points[:, 1]])), _LEAST_SQUEEZE)
    # One bar will do only where the scale is nearly the same all over.
    is_even = np.ptp(squeezes) < _EVEN_SCALE * squeezes[0]
    scale = (np.radians(1000 * geometry.EARTH_RADIUS) * squeezes[0], "m") if is_even else None
    return Layout(points, ("Longitude (°)", "Latitude (°)"), 1 / squeezes[0], scale, **shapes)


def _drawn_layout(model: Model) -> Layout:
    """Return a layout for patches without coordinates.

    A grid or a short chain keeps its shape, and a network of moderate size is laid out as a graph of
    its moves. Three patches form a triangle, and anything else goes in rows.
    """
    patches, index = model.patches, np.arange(len(model.patches))
    points = geometry.positions(patches) if isinstance(patches, Landscape) else None
    if points is not None and (getattr(patches, "chain", 0) or 0) <= _LONGEST_STRAIGHT_CHAIN:
        return Layout(points)
    if points is None and 3 < len(index) <= _MOST_IN_GRAPH_LAYOUT:
        import networkx as nx

        graph = nx.empty_graph(len(index))
        for process in (p for p in model.processes if p.changes_patch):
            graph.add_edges_from(zip(process.patch.tolist(), process.dest.tolist(), strict=True))
        placed = (
            nx.kamada_kawai_layout(graph)
            if nx.is_connected(graph)
            else nx.spring_layout(graph, seed=0)
        )
        return Layout(np.array([placed[patch] for patch in index]))
    if points is None and len(index) == 3:
        return Layout(np.array([[0, 0], [1, 0], [0.5, 0.8]]))
    # The rows run back and forth, so that a chain stays joined.
    width = int(np.ceil(1.2 * len(index) ** 0.5))
    row, column = np.divmod(index, width)
    return Layout(np.column_stack([np.where(row % 2, width - 1 - column, column), -row]) * 1.0)


def flows_in(result: xr.Dataset, species: int, is_at_end: bool) -> Flows:
    """Return a result's flows at its last time, or else their mean over its whole time."""
    times = result.time.values
    wanted = times[-1:] if is_at_end else np.linspace(times[0], times[-1], _MOMENTS)
    rows = np.unique(np.abs(times[:, None] - wanted).argmin(axis=0))
    # Output times may be uneven, so each stands for the time that is nearer to it than to the others.
    edges = np.concatenate([times[rows[:1]], (times[rows[1:]] + times[rows[:-1]]) / 2, times[-1:]])
    weights = np.diff(edges) / (edges[-1] - edges[0]) if len(rows) > 1 else [1.0]
    model, states = model_of(result), []
    for row, weight in zip(rows, weights, strict=True):
        now = result.isel(time=row)
        density = now.density.values.reshape(-1, *model.initial.shape)
        traits = _mean_traits(model, now, species, density[:, species])
        states.append(State(density.mean(axis=0), traits, float(times[row]), weight))
    return _flows(model, species, states)


def flows_of(model: Model, species: int, density: Array) -> Flows:
    """Return the flows at these densities at t = 0, with each trait at its distribution's mean."""
    return _flows(model, species, [State(density, _drawn_traits(model, species), 0.0, 1.0)])


def _drawn_traits(model: Model, species: int) -> Array:
    """Return `[column, patch]`: the mean of each trait's distribution, for an individual there."""
    patches = len(model.patches)
    columns = max((trait.column_in(patches - 1) + 1 for trait in model.traits), default=0)
    traits = np.zeros((columns, patches))
    for trait in (trait for trait in model.traits if trait.species == species):
        for patch, mean in trait.means().items():
            traits[trait.column_in(patch), slice(None) if trait.per_patch else patch] = mean
    return traits


def _mean_traits(model: Model, now: xr.Dataset, species: int, density: Array) -> Array:
    """Return `[column, patch]`: the mean traits of those alive there, in runs of this `density`.

    `now` is the result at one time, and `density` is `[run, patch]`. An empty patch keeps the means
    of the traits' distributions.
    """
    traits, patches = _drawn_traits(model, species), np.arange(len(model.patches))
    for trait in model.traits if "trait_mean" in now else ():
        if trait.species == species:
            means = np.nan_to_num(
                now.trait_mean.sel(trait=trait.label).values.reshape(density.shape)
            )
            occupied = patches[density.any(axis=0)]
            pooled = np.average(means[:, occupied], axis=0, weights=density[:, occupied])
            traits[trait.column_in(occupied), occupied] = pooled
    return traits


def _flows(model: Model, species: int, states: list[State]) -> Flows:
    """Return the flows of the species with this index, as a weighted mean over `states`.

    A link is one-way if its moves can happen in only one direction.
    """
    ends, flows = [np.empty((2, 0), dtype=np.int64)], [np.empty(0)]
    can_happen: list[Array] = [np.empty(0)]
    for move in (p for p in model.processes if p.changes_patch and p.actor == species):
        flow = np.zeros(len(move.patch))
        for density, traits, time, weight in states:
            rates = at_counts(move.rate, move, density * model.size, model.size, traits, time)
            rates = move.scaled(rates, model.epsilon)
            flow += weight * np.nan_to_num(rates * density[species, move.patch], posinf=0)
        # A rate that varies may be 0 only for now. A `Slot` is a rate that is constant in time.
        can_happen.append((rates > 0) | (not isinstance(move.rate.tree, Slot)))
        flows.append(flow)
        ends.append(np.array([move.patch, move.dest]))
    (starts, destinations), count = np.hstack(ends), len(model.patches)
    # Give each pair of patches one key, whichever way a move goes between them.
    keys, pair_of_move = np.unique(
        np.minimum(starts, destinations) * count + np.maximum(starts, destinations),
        return_inverse=True,
    )
    # For each pair, can a move go to the patch with the higher index, and to the lower?
    goes_up, goes_down = (
        np.bincount(pair_of_move, np.concatenate(can_happen) * way) > 0
        for way in (starts < destinations, starts > destinations)
    )
    pairs = np.column_stack(np.divmod(keys, count))
    amounts = np.bincount(pair_of_move, np.maximum(np.concatenate(flows), 0))
    return Flows(np.where(goes_up[:, None], pairs, pairs[:, ::-1]), amounts, goes_up != goes_down)
