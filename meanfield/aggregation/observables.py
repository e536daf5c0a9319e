"""Choose the quantities by which the runs, the full ODE and the aggregated ODE are compared."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from meanfield.aggregation.variables import Total, slow_variables, weight_matrix
from meanfield.systems.full import FullSystem
from meanfield.systems.reduced.aggregated import has_plain_totals
from meanfield.systems.reduced.slow_manifold import levels_of
from patchpop.arrays import Array
from patchpop.model.core import Model

_STATES = 12  # A sum that stands still in this many random states is taken never to change.
_ROUNDING = 1e-10  # A change below this share of the terms that cancel in it is rounding.
# Weights that differ by less than this share are equal, apart from rounding.
_SAME_WEIGHTS = 1e-9


class Observables(NamedTuple):
    """The slow variables, added up over the patches, and any species that they leave undetermined.

    Where only moves are fast, those are the species' totals.

    Parameters
    ----------
    names
        Their names.
    weights
        Each one's weights on the densities, as `[name, species, patch]`. The last axis has length 1
        if all patches count alike.
    """

    names: list[str]
    weights: Array

    @property
    def needs_patches(self) -> bool:
        """Whether the weights differ between patches, so that species' totals are not enough."""
        return self.weights.shape[-1] > 1

    def of(self, density: Array) -> Array:
        """Return the observables `[..., name]`, given `density[..., species, patch]`."""
        if self.needs_patches:
            return np.tensordot(density, self.weights, ((-2, -1), (1, 2)))
        return density.sum(axis=-1) @ self.weights[..., 0].T

    def must_settle(self, model: Model) -> Array:
        """Say which of them the fast processes change, so that they jump in the first instants.

        Parameters
        ----------
        model
            The model that they belong to.

        Returns
        -------
        numpy.ndarray
            True or false, by name.
        """
        limit = model.for_aggregation()
        if limit.only_moves_are_fast:
            return np.zeros(len(self.names), dtype=bool)
        conserved = levels_of(FullSystem(limit))[-1].weights
        rows = (self.weights * model.home).reshape(len(self.names), -1)
        # This is what is left of each after projection onto the sums that the fast processes
        # conserve.
        unexplained = rows - rows @ np.linalg.pinv(conserved) @ conserved
        return np.abs(unexplained).max(axis=1) > np.sqrt(_ROUNDING) * rows.max(axis=1)


def observables_of(model: Model) -> Observables:
    """Find what a validation compares.

    Parameters
    ----------
    model
        The model.

    Returns
    -------
    Observables
        Its slow variables, added up over the patches. A species is added if it is in none that
        changes, or if they are not all conserved sums.
    """
    species = np.eye(len(model.species))[..., None]
    if model.for_aggregation().only_moves_are_fast:
        return Observables(list(model.species), species)
    totals = [total for total in slow_variables(model) if (total.weights > 0).all()]
    found = _added_over_patches(model, totals)
    for index in np.flatnonzero(_is_undetermined(model, totals)):
        species_weights = species[index] * model.home
        if not any(np.array_equal(species_weights, weights) for weights in found.values()):
            found[list(model.species)[index]] = species_weights
    weights = np.array([*found.values()])
    by_species = weights.max(axis=-1, keepdims=True)
    is_even = np.isclose(weights, by_species * model.home, _SAME_WEIGHTS, 0).all()
    return Observables(list(found), by_species if is_even else weights)


def never_changes(model: Model, weights: Array) -> Array:
    """Say whether the slow processes leave some sums alone.

    Parameters
    ----------
    model
        The model.
    weights
        The weights `[sum, cell]` of each sum, where a cell is one species in one patch.

    Returns
    -------
    numpy.ndarray
        True or false, by sum.
    """
    full, rng = FullSystem(model.for_aggregation()), np.random.default_rng(0)
    is_constant = np.ones(len(weights), dtype=bool)
    for time in rng.uniform(0, model.until, _STATES):
        full.clock.now = time
        factors = 10 ** rng.uniform(-2, 2, len(full.start))
        state = (full.scales.density * model.home).ravel() * factors
        with np.errstate(all="ignore"):
            change, _, gross = full.slow_parts(state)
        is_constant &= ~(np.abs(weights @ change) > _ROUNDING * np.abs(weights) @ gross @ state)
    return is_constant


def _added_over_patches(model: Model, totals: list[Total]) -> dict[str, Array]:
    """Add up the totals that differ only in their patches, and return the weights by name.

    Each value is `[species, patch]`. A sum keeps its parts' common name, their `stem`, if all
    patches count alike.
    """
    by_stem = defaultdict(list)
    for total in totals:
        by_stem[total.stem].append(total)
    found = {}
    for stem, parts in by_stem.items():
        weights = weight_matrix(parts, model.initial.size).sum(axis=0).reshape(model.initial.shape)
        is_even = np.allclose(
            weights, weights.max(axis=-1, keepdims=True) * model.home, _SAME_WEIGHTS, 0
        )
        found[stem if is_even else " + ".join(total.name for total in parts)] = weights
    return found


def _is_undetermined(model: Model, totals: list[Total]) -> Array:
    """Say, by species, whether the slow variables could match while the species is wrong."""
    if not has_plain_totals(model):
        return np.ones(len(model.species), dtype=bool)
    weights = weight_matrix(totals, model.initial.size)
    counts_species = np.asarray(weights.reshape(len(totals), *model.initial.shape).any(axis=-1))
    is_constant = never_changes(model, weights)
    # The states of a single copy flicker in every run, so only their effect on others is judged.
    is_counted = is_constant & (counts_species & model.starts_use("size")).any(axis=1)
    return np.asarray(~counts_species[~is_constant | is_counted].any(axis=0))
