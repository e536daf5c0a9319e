"""What a map takes from a result's model: where the patches lie, their capacity, and the flows."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import xarray as xr

from patchpop.arrays import Array
from patchpop.errors import InputError, quietly, unknown
from patchpop.files.model_file import loads
from patchpop.landscapes import geometry
from patchpop.landscapes.landscape import Landscape
from patchpop.model.core import Model
from patchpop.model.rates import at_counts

_CAPACITIES = ("K", "capacity", "area")


class Layout(NamedTuple):
    points: Array  # [patch, 2]
    labels: tuple[str, str] | None = None  # of the axes, if the coordinates are real
    aspect: float = 1.0


def model_of(result: xr.Dataset) -> Model:
    if "model" not in result.attrs:
        raise InputError(
            "a map needs the model, which a .csv result lacks. Save the result as .nc."
        )
    return _loaded(result.attrs["model"])


@lru_cache(maxsize=2)
def _loaded(text: str) -> Model:
    with quietly():
        return loads(text)


def require_patches(result: xr.Dataset) -> xr.Dataset:
    if result.attrs.get("totals_only"):
        raise InputError("this result keeps totals only. Run again without --totals-only.")
    return result


def keeps_its_order(result: xr.Dataset) -> bool:
    """Whether patches next to each other in the list are so in the landscape."""
    return "model" in result.attrs and getattr(model_of(result).patches, "shape", None) is not None


def capacity_of(result: xr.Dataset, name: str | None) -> tuple[str, Array] | None:
    is_unknown = name is None and "model" not in result.attrs
    return None if is_unknown else capacity_in(model_of(result), name)


def capacity_in(model: Model, name: str | None) -> tuple[str, Array] | None:
    """The parameter that was named, or else the first of the usual ones that differs between patches."""
    values = model.values
    if name is not None and name not in values:
        raise unknown("parameter", name, values)
    for each in _CAPACITIES if name is None else [name]:
        if each in values and np.isfinite(values[each]).all() and np.ptp(values[each]) > 0:
            return each, values[each]
    return None


def layout_of(model: Model) -> Layout:
    patches, index = model.patches, np.arange(len(model.patches))
    points = geometry.positions(patches) if isinstance(patches, Landscape) else None
    if isinstance(patches, Landscape) and points is not None and not (patches.chain or 0) > 20:
        if not patches.lat:
            return Layout(points, ("x", "y") if patches.x else None)
        if np.ptp(points[:, 0] % 360) < np.ptp(points[:, 0]):  # it spans the date line
            points[:, 0] %= 360
        squeeze = max(np.cos(np.radians(points[:, 1].mean())), 0.1)
        return Layout(points, ("Longitude (°)", "Latitude (°)"), 1 / squeeze)
    if points is None and 3 < len(index) <= 300:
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
    width = int(np.ceil(1.2 * len(index) ** 0.5))  # back and forth, so that a chain stays joined
    row, column = np.divmod(index, width)
    return Layout(np.column_stack([np.where(row % 2, width - 1 - column, column), -row]) * 1.0)


def flows_of(model: Model, species: int, density: Array) -> tuple[Array, Array]:
    """Pairs of patches, and the density that moves between them both ways per unit time."""
    traits = np.zeros(
        max((t.column_in(len(model.patches) - 1) + 1 for t in model.traits), default=0)
    )
    for trait in (trait for trait in model.traits if trait.species == species):
        for patch, mean in trait.means().items():
            traits[trait.column_in(patch)] = mean
    pairs, flows = [np.empty((0, 2), dtype=np.int64)], [np.empty(0)]
    for move in (p for p in model.processes if p.changes_patch and p.actor == species):
        rates = at_counts(move.rate, move, density * model.size, model.size, traits)
        rates = move.scaled(rates, model.epsilon)
        flows.append(np.nan_to_num(rates * density[species, move.patch], posinf=0))
        pairs.append(np.sort(np.column_stack([move.patch, move.dest])))
    distinct, which = np.unique(np.concatenate(pairs), axis=0, return_inverse=True)
    return distinct, np.bincount(which.ravel(), np.maximum(np.concatenate(flows), 0), len(distinct))
