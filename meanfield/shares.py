"""Where constant moves take a species: its closed groups of patches, and the shares within each."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from meanfield.fluxes import Flux
from patchpop.arrays import Array
from patchpop.errors import InputError, RateError
from patchpop.expressions.tree import densities, trait_values
from patchpop.model.core import Model
from patchpop.model.processes import Process
from patchpop.model.rates import describe


@dataclass(frozen=True, eq=False)
class Group:
    """Patches that a species mixes among and never leaves. Each group has a total of its own."""

    name: str
    species: int
    members: Array  # the patches' indices
    shares: Array | None  # [patch]: how its total is spread; None if that changes with the traits
    chances: Array  # [patch]: the chance that an individual there ends up in this group


def closed_groups(model: Model) -> list[Group]:
    groups = []
    for index, species in enumerate(model.species):
        home = model.home[index]
        if _sorts_by_trait(model, index):
            refuse_unless_constant(model, index)
            groups.append(Group(species, index, np.flatnonzero(home), None, home * 1.0))
            continue
        closed, shares, chances = settle(patch_move_rates(model, index), home)
        _refuse_fixed_takings(model, index, home & ~shares.any(axis=0))
        for members, spread, ending in zip(closed, shares, chances, strict=True):
            place = ", ".join(model.patches[p] for p in members[: 2 if len(members) <= 2 else 1])
            name = (
                species if len(closed) == 1 else f"{species}[{place}{', ...' * (len(members) > 2)}]"
            )
            groups.append(Group(name, index, members, spread, ending))
    return groups


def refuse_unless_constant(model: Model, species: int) -> None:
    for process in _moves(model, species):
        if densities(process.rate.tree):
            key, text = process.written[0]
            raise InputError(
                f"{model.source}: {key}: {text!r} depends on densities, and this release aggregates "
                "only moves that do not. `run` and `solve` take the model as it is."
            )


def patch_move_rates(model: Model, species: int) -> Array:
    """`[from, to]`"""
    refuse_unless_constant(model, species)
    rates = np.zeros((len(model.patches),) * 2)
    for process in _moves(model, species):
        values = process.rate.values[0]
        for site in np.flatnonzero(~((values >= 0) & (values < np.inf))):
            raise RateError(describe(model, process, site, values[site], model.initial, "at t = 0"))
        np.add.at(rates, (process.patch, process.dest), values)
    return rates


def _moves(model: Model, species: int) -> list[Process]:
    return [p for p in model.processes if p.kind == "move" and p.actor == species]


def _sorts_by_trait(model: Model, species: int) -> bool:
    """Whether the mix of traits can differ between patches, however fast the moves are."""
    redrawn = any(trait.on_arrival for trait in model.traits if trait.species == species)
    return redrawn or any(trait_values(process.rate.tree) for process in _moves(model, species))


def _refuse_fixed_takings(model: Model, species: int, passed_through: Array) -> None:
    """A patch that is only passed through holds nobody in the limit, yet a fixed harvest bites."""
    for process in model.processes:
        flux = Flux(process, 1.0, np.ones((1, len(model.traits) * len(model.patches))))
        if process.kind != "move" and species in flux.gates:
            with np.errstate(all="ignore"):
                takes = np.ravel(flux(np.ones(model.initial.shape)) * passed_through[process.patch])
            for site in np.flatnonzero(takes):
                (key, text), name = process.written[site], list(model.species)[species]
                raise InputError(
                    f"{model.source}: {key}: {text!r} does not fall to 0 with {name} in patch "
                    f"{model.patches[process.patch[site]]!r}, which {name} only passes through, so "
                    f"aggregation does not apply. Give the rate a factor {name}, or make it 0 there."
                )


def _closed_sets(rates: Array) -> list[Array]:
    _, component = connected_components(rates > 0, connection="strong")
    source, target = (component[end] for end in np.nonzero(rates))
    leaky = set(source[source != target])
    return [np.flatnonzero(component == c) for c in dict.fromkeys(component) if c not in leaky]


def settle(rates: Array, home: Array) -> tuple[list[Array], Array, Array]:
    """The closed groups, and shares and chances `[group, patch]`, by state reduction (GTH).

    Patches are bypassed one by one until each group has one left. Nothing is subtracted, so the
    result keeps its accuracy when the rates span many orders of magnitude.
    """
    closed = [members for members in _closed_sets(rates) if home[members[0]]]
    rates, roots = rates.copy(), [members[0] for members in closed]
    bypassed = []
    for patch in np.setdiff1d(np.flatnonzero(home), roots)[::-1]:
        rates[patch, patch] = 0
        into, onto = np.flatnonzero(rates[:, patch]), np.flatnonzero(rates[patch])
        leaving = rates[patch].sum()
        inflow, onward = rates[into, patch], rates[patch, onto] / leaving
        rates[np.ix_(into, onto)] += np.outer(inflow, onward)
        rates[patch] = rates[:, patch] = 0
        bypassed.append((patch, into, inflow / leaving, onto, onward))
    shares = np.zeros((len(closed), len(rates)))
    shares[np.arange(len(closed)), roots] = 1
    chances = shares.copy()
    for patch, into, held, onto, onward in reversed(bypassed):
        shares[:, patch] = shares[:, into] @ held
        chances[:, patch] = chances[:, onto] @ onward
        if shares[:, patch].max() > 1e100:  # a long one-sided chain would overflow
            shares /= shares.max(axis=1, keepdims=True)
    return closed, shares / shares.sum(axis=1, keepdims=True), chances
