"""Where constant moves take a species: its closed groups of patches, and the shares within each."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from patchpop.arrays import Array
from patchpop.errors import InputError, RateError
from patchpop.expressions.tree import is_constant
from patchpop.model.core import Model
from patchpop.model.rates import describe


@dataclass(frozen=True, eq=False)
class Group:
    """Patches that a species mixes among and never leaves. Each group has a total of its own."""

    name: str
    species: int
    members: Array  # the patches' indices
    shares: Array  # [patch]: how the group's total is spread
    chances: Array  # [patch]: the chance that an individual there ends up in this group


def closed_groups(model: Model) -> list[Group]:
    groups = []
    for index, species in enumerate(model.species):
        rates = _move_rates(model, index)
        closed = [members for members in _closed_sets(rates) if model.home[index, members[0]]]
        shares, chances = _settle(rates, closed, model.home[index])
        for members, spread, ending in zip(closed, shares, chances, strict=True):
            place = model.patches[members[0]] + (
                f" +{len(members) - 1}" if len(members) > 1 else ""
            )
            name = species if len(closed) == 1 else f"{species}[{place}]"
            groups.append(Group(name, index, members, spread, ending))
    return groups


def _move_rates(model: Model, species: int) -> Array:
    """`[from, to]`"""
    rates = np.zeros((len(model.patches),) * 2)
    for process in model.processes:
        if process.kind != "move" or process.actor != species:
            continue
        if not is_constant(process.rate.tree):
            key, text = process.written[0]
            raise InputError(
                f"{model.source}: {key}: {text!r} depends on densities, and this release aggregates "
                "constant move rates only. `run` and `solve` take the model as it is."
            )
        values = process.rate.values[0]
        for site in np.flatnonzero(~((values >= 0) & (values < np.inf))):
            raise RateError(describe(model, process, site, values[site], model.initial, "at t = 0"))
        np.add.at(rates, (process.patch, process.dest), values)
    return rates


def _closed_sets(rates: Array) -> list[Array]:
    _, component = connected_components(rates > 0, connection="strong")
    source, target = (component[end] for end in np.nonzero(rates))
    leaky = set(source[source != target])
    return [np.flatnonzero(component == c) for c in dict.fromkeys(component) if c not in leaky]


def _settle(rates: Array, closed: list[Array], home: Array) -> tuple[Array, Array]:
    """Shares and chances, each `[group, patch]`, by state reduction (Grassmann et al. 1985).

    Patches are bypassed one by one until each group has one left. Nothing is subtracted, so the
    result keeps its accuracy when the rates span many orders of magnitude.
    """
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
    return shares / shares.sum(axis=1, keepdims=True), chances
