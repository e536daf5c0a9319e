"""The slow variables: the sums that the fast processes conserve, under names that a reader knows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from meanfield.aggregation.groups import Group, closed_groups, place_of
from meanfield.systems.conservation import sum_text
from meanfield.systems.full import FullSystem
from meanfield.systems.reduced.aggregated import (
    check_small,
    has_fixed_shares,
    has_plain_totals,
    reduced_from,
)
from meanfield.systems.reduced.curved_manifold import CurvedManifold
from meanfield.systems.reduced.manifold_choice import manifold_of
from meanfield.systems.reduced.slow_manifold import SlowManifold
from meanfield.systems.switches import has_kinks
from patchpop.arrays import Array
from patchpop.errors import InputError, listed
from patchpop.model.core import Model


@dataclass(frozen=True, eq=False)
class Total:
    """A slow variable: a weighted sum of densities.

    The fast processes conserve it, unless it is a coordinate on a curved manifold.

    Parameters
    ----------
    stem
        Its name, which totals that differ only in their patches share.
    place
        As in "[east]", or empty.
    cells
        The densities in it, as `species * patches + patch`.
    weights
        By cell.
    patches
        Where those that it counts live.
    group
        The closed group of patches, if only moves are fast.
    """

    stem: str
    place: str  # as in "[east]", or empty
    cells: Array  # species * patches + patch
    weights: Array  # by cell
    patches: Array  # where those that it counts live
    group: Group | None = None  # if only moves are fast

    @property
    def name(self) -> str:
        return (
            f"({self.stem}){self.place}"
            if self.place and " " in self.stem
            else self.stem + self.place
        )

    def of(self, density: Array) -> Array:
        """From `density[..., species, patch]`."""
        return density.reshape(*density.shape[:-2], -1)[..., self.cells] @ self.weights


def slow_variables(model: Model) -> list[Total]:
    """Find the sums that the fast processes conserve.

    Parameters
    ----------
    model
        The model.

    Returns
    -------
    list[Total]
        The sums, in the order of the aggregated system's state.
    """
    model = model.for_aggregation()
    check_small(model)
    manifold = None if has_fixed_shares(model) or model.traits else manifold_of(FullSystem(model))
    if isinstance(manifold, SlowManifold | CurvedManifold):
        totals = [total_with(model, row) for row in manifold.weights]
    else:
        totals = [_total_of(model, group) for group in closed_groups(model)]
    for name in model.totals:
        totals = _renamed(model, totals, name)
    return totals


def with_steady_shares(model: Model, totals: list[Total]) -> list[Total]:
    """Moves that depend on proportions alone, as in a game, give the same shares at any totals."""
    system: Any = reduced_from(FullSystem(model))
    if system.manifold.order is not None or model.reads_time or has_kinks(model):
        return totals
    decades = np.random.default_rng(0).uniform(-6, 6, (40, len(totals)))
    with np.errstate(all="ignore"):
        shares = system.manifold.stationary(
            system.full, system.scales.typical[system.owners] * 10**decades
        )[0]
    if not np.ptp(shares, axis=0).max() < 1e-10:
        return totals
    steady = np.where(shares[0] > 1e-10, shares[0], 0)
    return [
        replace(total, group=replace(g, own_shares=steady[g.species, g.members]))
        for total in totals
        if (g := total.group)
    ]


def _total_of(model: Model, group: Group) -> Total:
    name = list(model.species)[group.species]
    cells = group.species * len(model.patches) + group.sources
    return Total(name, group.name.removeprefix(name), cells, group.absorption, group.members, group)


def total_with(model: Model, weights: Array) -> Total:
    """Named by its terms, as "S + I", or "(S + I)[east]" if it counts only some of their patches."""
    table, names = weights.reshape(model.initial.shape), list(model.species)
    patches = np.flatnonzero(table.any(axis=0))
    by_species = table[np.arange(len(table)), np.abs(table).argmax(axis=1)]
    cells, place = np.flatnonzero(weights), ""
    if np.allclose(table[:, patches], (by_species[:, None] * model.home)[:, patches], 1e-9, 0):
        stem = sum_text(by_species, np.arange(len(names)), names, names)
        is_whole = model.home[by_species != 0].any(axis=0).sum() == len(patches)
        place = "" if is_whole else place_of(model, patches, 4)
    else:
        home = model.home.ravel()
        owners = np.repeat(np.arange(len(names)), len(model.patches))
        each = np.array([f"{name}[{patch}]" for name in names for patch in model.patches])
        stem = sum_text(weights[home], owners[home], names, each[home].tolist())
    return Total(stem, place, cells, weights[cells], patches)


def _renamed(model: Model, totals: list[Total], name: str) -> list[Total]:
    """A name serves one total, or one in each of several sets of patches."""
    wanted = model.total_weights[name].ravel()
    parts = [total for total in totals if wanted[total.cells].all()]
    patches = np.concatenate([[], *(total.patches for total in parts)])
    joined = np.zeros(len(wanted))
    for part in parts:
        joined[part.cells] += part.weights
    if np.allclose(joined, wanted, 1e-9, 0) and len(set(patches)) == len(patches):
        places = {
            part: part.place or place_of(model, part.patches, 4) if len(parts) > 1 else ""
            for part in parts
        }
        return [replace(t, stem=name, place=places[t]) if t in places else t for t in totals]
    if not has_plain_totals(model):
        return totals  # on a curve every sum is a function of the coordinates
    known = listed((total.name for total in totals), 8)
    text = f"{model.source}: totals.{name}: {model.totals[name]!r}"
    if len(totals) * len(wanted) < 1e6:
        basis = weight_matrix(totals, len(wanted)).T
        if np.allclose(basis @ np.linalg.lstsq(basis, wanted)[0], wanted, 0, 1e-9 * wanted.max()):
            return totals  # a sum of several, as of stages
    raise InputError(
        f"{text} is not a sum that the fast processes conserve. Those are {known}. "
        "Name one of them, or check which processes are fast."
    )


def weight_matrix(totals: Sequence[Total], cells: int) -> Array:
    """Return the weights `[total, cell]`."""
    matrix = np.zeros((len(totals), cells))
    for row, total in zip(matrix, totals, strict=True):
        row[total.cells] = total.weights
    return matrix
