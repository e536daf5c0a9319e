"""Find the slow variables, which are the sums that the fast processes conserve, and name them.

A cell is one species in one patch, with the index `species * patches + patch`. A *move* takes
individuals between patches. A *closed group* is a set of patches that a species' moves link to each
other and never lead out of. Its *shares* are the fractions of its total that are in each patch.
"""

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

# Shares are tried at this many random totals.
_SAMPLES = 40
# Those totals lie up to this many powers of ten from the typical densities.
_DECADES = 6
# A share, or a difference between shares, that is below this is rounding.
_SHARE_ROUNDING = 1e-10
# Weights that agree to this relative tolerance are the same.
_SAME_WEIGHTS = 1e-9
# A named sum is tested as a combination of totals only below this many totals times cells.
_MOST_WEIGHTS = 1e6
# A total's name lists up to this many patches.
_MOST_PATCHES_NAMED = 4


@dataclass(frozen=True, eq=False)
class Total:
    """A slow variable: a weighted sum of densities.

    The fast processes conserve it, unless it is a coordinate on a curved manifold.

    Parameters
    ----------
    stem
        Its name, which totals that differ only in their patches share.
    place
        The patches in its name, as in "[east]", or empty.
    cells
        The densities in it, as `species * patches + patch`.
    weights
        The weight of each of those cells.
    patches
        The indices of the patches in which the individuals that it counts live.
    group
        The closed group of patches, if only moves are fast.
    """

    stem: str
    place: str
    cells: Array
    weights: Array
    patches: Array
    group: Group | None = None

    @property
    def name(self) -> str:
        """The stem and then the place, as in "N[east]" or "(S + I)[east]"."""
        return (
            f"({self.stem}){self.place}"
            if self.place and " " in self.stem
            else self.stem + self.place
        )

    def of(self, density: Array) -> Array:
        """Return the total's value from the densities `density[..., species, patch]`."""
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
    """Return the totals with their groups' shares filled in, if those are the same at any totals.

    That is so for moves that depend on proportions alone, as in a game. Otherwise `totals` is returned
    as it is.
    """
    system: Any = reduced_from(FullSystem(model))
    if system.manifold.order is not None or model.reads_time or has_kinks(model):
        return totals
    decades = np.random.default_rng(0).uniform(-_DECADES, _DECADES, (_SAMPLES, len(totals)))
    with np.errstate(all="ignore"):
        shares = system.manifold.stationary(
            system.full, system.scales.typical[system.owners] * 10**decades
        )[0]
    if not np.ptp(shares, axis=0).max() < _SHARE_ROUNDING:
        return totals
    steady = np.where(shares[0] > _SHARE_ROUNDING, shares[0], 0)
    return [
        replace(total, group=replace(g, own_shares=steady[g.species, g.members]))
        for total in totals
        if (g := total.group)
    ]


def _total_of(model: Model, group: Group) -> Total:
    """Return the total of a closed group of patches. Each patch counts by the chance of ending there."""
    name = list(model.species)[group.species]
    cells = group.species * len(model.patches) + group.sources
    return Total(name, group.name.removeprefix(name), cells, group.absorption, group.members, group)


def total_with(model: Model, weights: Array) -> Total:
    """Return the total that has these `weights`, one for each cell.

    It is named by its terms, as "S + I", or "(S + I)[east]" if it counts only some of their patches.
    """
    table, names = weights.reshape(model.initial.shape), list(model.species)
    patches = np.flatnonzero(table.any(axis=0))
    # This takes each species' weight of largest magnitude. If it is the weight in all of these
    # patches where the species can live (`model.home`), the name need only list species.
    by_species = table[np.arange(len(table)), np.abs(table).argmax(axis=1)]
    cells, place = np.flatnonzero(weights), ""
    if np.allclose(
        table[:, patches], (by_species[:, None] * model.home)[:, patches], _SAME_WEIGHTS, 0
    ):
        stem = sum_text(by_species, np.arange(len(names)), names, names)
        has_all_patches = model.home[by_species != 0].any(axis=0).sum() == len(patches)
        place = "" if has_all_patches else place_of(model, patches, _MOST_PATCHES_NAMED)
    else:
        home = model.home.ravel()
        owners = np.repeat(np.arange(len(names)), len(model.patches))
        cell_names = np.array([f"{name}[{patch}]" for name in names for patch in model.patches])
        stem = sum_text(weights[home], owners[home], names, cell_names[home].tolist())
    return Total(stem, place, cells, weights[cells], patches)


def _renamed(model: Model, totals: list[Total], name: str) -> list[Total]:
    """Return the totals, with the user's `name` given to those that make up the sum of that name.

    A name serves one total, or one in each of several sets of patches. A sum that the fast processes do
    not conserve raises `InputError`.
    """
    wanted = model.total_weights[name].ravel()
    parts = [total for total in totals if wanted[total.cells].all()]
    patches = np.concatenate([[], *(total.patches for total in parts)])
    # The name applies if these totals add up to the named sum, and no two share a patch.
    joined = np.zeros(len(wanted))
    for part in parts:
        joined[part.cells] += part.weights
    if np.allclose(joined, wanted, _SAME_WEIGHTS, 0) and len(set(patches)) == len(patches):
        places = dict.fromkeys(parts, "")
        if len(parts) > 1:
            for part in parts:
                places[part] = part.place or place_of(model, part.patches, _MOST_PATCHES_NAMED)
        return [replace(t, stem=name, place=places[t]) if t in places else t for t in totals]
    if not has_plain_totals(model):
        return totals  # On a curve of equilibria, every sum is a function of the coordinates.
    known = listed((total.name for total in totals), 8)
    text = f"{model.source}: totals.{name}: {model.totals[name]!r}"
    if len(totals) * len(wanted) < _MOST_WEIGHTS:
        basis = weight_matrix(totals, len(wanted)).T
        if np.allclose(
            basis @ np.linalg.lstsq(basis, wanted)[0], wanted, 0, _SAME_WEIGHTS * wanted.max()
        ):
            return totals  # The name is that of a sum of several totals, as of stages.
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
