"""Where moves take a species: its closed groups of patches, and the shares within each."""

import graphlib
from dataclasses import dataclass

import numpy as np

from meanfield.fluxes import Flux, typical_density
from meanfield.reduction import Reduction
from patchpop.arrays import Array
from patchpop.errors import AggregationError, InputError, RateError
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
    shares: Array | None  # [patch]: how its total is spread; None if that changes with time
    chances: Array  # [patch]: the chance that an individual there ends up in this group


def closed_groups(model: Model) -> list[Group]:
    if model.traits and reads_densities(model):
        raise InputError(
            f"{model.source}: traits cannot be aggregated together with moves that depend on "
            "densities. `run` and `solve` take the model as it is."
        )
    groups = []
    for index, species in enumerate(model.species):
        home = model.home[index]
        if _sorts_by_trait(model, index):
            groups.append(Group(species, index, np.flatnonzero(home), None, home * 1.0))
            continue
        reduction = reduction_of(model, index)
        closed, varies = reduction.closed, reads_densities(model, index)
        shares, chances = reduction.settle(
            reduction.links * 1.0 if varies else patch_move_rates(model, index)
        )
        passed_through = home & ~np.isin(np.arange(len(home)), np.concatenate(closed))
        if varies and len(closed) > 1 and passed_through.any():
            raise AggregationError(
                f"{model.source}: aggregation does not apply. Those of {species} in patch "
                f"{model.patches[passed_through.argmax()]!r} end up in separate groups of patches, at "
                "rates that depend on densities, so the totals depend on the path taken."
            )
        _refuse_fixed_takings(model, index, passed_through)
        for members, spread, ending in zip(closed, shares, chances, strict=True):
            place = ", ".join(model.patches[p] for p in members[: 2 if len(members) <= 2 else 1])
            name = (
                species if len(closed) == 1 else f"{species}[{place}{', ...' * (len(members) > 2)}]"
            )
            groups.append(Group(name, index, members, None if varies else spread, ending))
    return groups


def reads_densities(model: Model, species: int | None = None) -> bool:
    """Whether the moves of this species, or of any, depend on densities."""
    moves = (p for p in model.processes if p.kind == "move" and species in (None, p.actor))
    return any(densities(process.rate.tree) for process in moves)


def move_order(model: Model) -> list[int]:
    """Species in an order where each one's moves read only earlier ones, or a CycleError."""
    reads = {
        species: {
            d.species
            for p in moves_of(model, species)
            for d in densities(p.rate.tree)
            if d.where != "total"
        }
        for species in range(len(model.species))
    }
    return list(graphlib.TopologicalSorter(reads).static_order())


def reduction_of(model: Model, species: int) -> Reduction:
    """A link whose rate depends on densities counts if it is open at any of many densities."""
    if not reads_densities(model, species):
        return Reduction(patch_move_rates(model, species) > 0, model.home[species])
    probes = 10 ** np.random.default_rng(0).uniform(-4, 4, (200, *model.initial.shape))
    links = np.zeros((len(model.patches),) * 2, dtype=bool)
    for process in moves_of(model, species):
        with np.errstate(all="ignore"):
            rates = Flux(process, 1.0).rate(probes * typical_density(model) * model.home)
        is_open = (np.broadcast_to(rates, (len(probes), len(process.patch))) > 0).any(axis=0)
        links[process.patch[is_open], process.dest[is_open]] = True
    return Reduction(links, model.home[species])


def patch_move_rates(model: Model, species: int) -> Array:
    """`[from, to]`, for constant rates."""
    rates = np.zeros((len(model.patches),) * 2)
    for process in moves_of(model, species):
        values = process.rate.values[0]
        for site in np.flatnonzero(~((values >= 0) & (values < np.inf))):
            raise RateError(describe(model, process, site, values[site], model.initial, "at t = 0"))
        np.add.at(rates, (process.patch, process.dest), values)
    return rates


def moves_of(model: Model, species: int) -> list[Process]:
    return [p for p in model.processes if p.kind == "move" and p.actor == species]


def _sorts_by_trait(model: Model, species: int) -> bool:
    """Whether the mix of traits can differ between patches, however fast the moves are."""
    redrawn = any(trait.on_arrival for trait in model.traits if trait.species == species)
    return redrawn or any(trait_values(process.rate.tree) for process in moves_of(model, species))


def _refuse_fixed_takings(model: Model, species: int, passed_through: Array) -> None:
    """A patch that is only passed through holds nobody in the limit, yet a fixed harvest bites."""
    for process in model.processes:
        flux = Flux(process, 1.0, np.ones((1, len(model.traits) * len(model.patches))))
        if process.kind != "move" and species in flux.gates:
            with np.errstate(all="ignore"):
                takes = np.ravel(flux(np.ones(model.initial.shape)) * passed_through[process.patch])
            for site in np.flatnonzero(takes):
                (key, text), name = process.written[site], list(model.species)[species]
                raise AggregationError(
                    f"{model.source}: {key}: {text!r} does not fall to 0 with {name} in patch "
                    f"{model.patches[process.patch[site]]!r}, which {name} only passes through, so "
                    f"aggregation does not apply. Give the rate a factor {name}, or make it 0 there."
                )
