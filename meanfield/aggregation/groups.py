"""Where moves take a species: its closed groups of patches, and the shares within each."""

import graphlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from meanfield.markov.gth import Reduction
from meanfield.markov.sparse_gth import Settled, settle
from meanfield.systems.fluxes import Flux
from meanfield.systems.rates import Clock
from meanfield.systems.scales import gates_of, scales_of
from meanfield.systems.sparse import is_large
from patchpop.arrays import Array
from patchpop.errors import AggregationError, InputError, LimitError, RateError
from patchpop.expressions.discontinuities import legs_of
from patchpop.expressions.tree import densities, reads_time, trait_values
from patchpop.model.core import Model
from patchpop.model.processes import Process
from patchpop.model.rates import describe

MOST_GROUPS = 10_000


@dataclass(frozen=True, eq=False)
class Group:
    """Patches that a species mixes among and never leaves. Each group has a total of its own."""

    name: str
    species: int
    members: Array  # the patches' indices
    own_shares: Array | None  # by member: how its total is spread; None if that changes with time
    sources: Array  # the patches from which an individual can end up in this group
    chances: Array  # by source: the chance that it does


def closed_groups(model: Model) -> list[Group]:
    if model.traits and moves_vary(model):
        raise InputError(
            f"{model.source}: traits cannot be aggregated together with moves that depend on "
            "densities or on the time. `run` and `solve` take the model as it is."
        )
    groups = []
    for index, species in enumerate(model.species):
        home = model.home[index]
        if _sorts_by_trait(model, index):
            patches = np.flatnonzero(home)
            groups.append(Group(species, index, patches, None, patches, np.ones(len(patches))))
            continue
        varies = moves_vary(model, index)
        rates = (
            sparse.csr_array(reduction_of(model, index).links * 1.0)
            if varies
            else sparse_move_rates(model, index)
        )
        closed, shares, chances = settled(rates, home, is_large(model))
        if not np.isfinite(shares.data).all() or len(closed) > MOST_GROUPS:
            why = (
                f"fall into {len(closed):,} groups that never mix, and the limit is {MOST_GROUPS:,}"
            )
            why = why if len(closed) > MOST_GROUPS else "hold shares too uneven for floating point"
            raise LimitError(
                f"{model.source}: the patches of {species} {why}. `run` and `solve` take it."
            )
        shares = shares.sum(axis=0)
        passed_through = home & ~np.isin(np.arange(len(home)), np.concatenate(closed))
        if varies and len(closed) > 1 and passed_through.any():
            raise AggregationError(
                f"{model.source}: aggregation does not apply. Those of {species} in patch "
                f"{model.patches[passed_through.argmax()]!r} end up in separate groups of patches, at "
                "rates that change, so the totals depend on the path taken."
            )
        _refuse_fixed_takings(model, index, passed_through)
        for row, members in enumerate(closed):
            ending = slice(*chances.indptr[row : row + 2])
            place = ", ".join(model.patches[p] for p in members[: 2 if len(members) <= 2 else 1])
            name = (
                species if len(closed) == 1 else f"{species}[{place}{', ...' * (len(members) > 2)}]"
            )
            groups.append(
                Group(
                    name,
                    index,
                    members,
                    None if varies else shares[members],
                    chances.indices[ending],
                    chances.data[ending],
                )
            )
    return groups


def settled(rates: Any, home: Array, large: bool) -> Settled:
    if large:
        return settle(rates, home)
    dense = rates.toarray()
    reduction = Reduction(dense > 0, home)
    return Settled(reduction.closed, *map(sparse.csr_array, reduction.settle(dense)))


def moves_vary(model: Model, species: int | None = None) -> bool:
    """Whether the moves of this species, or of any, depend on densities or on the time."""
    moves = (p for p in model.processes if p.changes_patch and species in (None, p.actor))
    return any(densities(p.rate.tree) or reads_time(p.rate.tree) for p in moves)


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
    if not moves_vary(model, species):
        return Reduction(sparse_move_rates(model, species).toarray() > 0, model.home[species])
    probes = 10 ** np.random.default_rng(0).uniform(-4, 4, (200, *model.initial.shape))
    links = np.zeros((len(model.patches),) * 2, dtype=bool)
    clock, moments, scales = Clock(model.reads_time), telling_times(model), scales_of(model)
    for process in moves_of(model, species):
        flux = Flux(process, scales, clock=clock)
        for _ in clock.moments(moments):
            with np.errstate(all="ignore"):
                rates = flux.rate(probes * scales.density * model.home)
            is_open = (np.broadcast_to(rates, (len(probes), len(process.patch))) > 0).any(axis=0)
            links[process.patch[is_open], process.dest[is_open]] = True
    return Reduction(links, model.home[species])


def telling_times(model: Model) -> Array:
    """Some times in each of the first phases that the rates go through."""
    ends = np.array([0.0, *(leg.end for leg in legs_of(model.formulas, model.until))])[:41]
    return np.union1d((ends[1:] + ends[:-1]) / 2, model.until * (np.arange(24) * 0.6180339887 % 1))


def sparse_move_rates(model: Model, species: int) -> Any:
    """`[from, to]`, for constant rates."""
    rates = sparse.csr_array((len(model.patches),) * 2)
    for process in moves_of(model, species):
        values = process.rate.values[0]
        for site in np.flatnonzero(~((values >= 0) & (values < np.inf))):
            raise RateError(describe(model, process, site, values[site], model.initial, "at t = 0"))
        rates = rates + sparse.csr_array((values, (process.patch, process.dest)), rates.shape)
    return rates


def moves_of(model: Model, species: int) -> list[Process]:
    return [p for p in model.processes if p.changes_patch and p.actor == species]


def _sorts_by_trait(model: Model, species: int) -> bool:
    """Whether the mix of traits can differ between patches, however fast the moves are."""
    redrawn = any(trait.on_arrival for trait in model.traits if trait.species == species)
    return redrawn or any(trait_values(process.rate.tree) for process in moves_of(model, species))


def _refuse_fixed_takings(model: Model, species: int, passed_through: Array) -> None:
    """A patch that is only passed through holds nobody in the limit, yet a fixed harvest bites."""
    for process in model.processes if passed_through.any() else ():
        if not process.is_fast and species in gates_of(process):
            scales = scales_of(model)
            flux = Flux(process, scales, np.ones((1, len(model.traits) * len(model.patches))))
            with np.errstate(all="ignore"):
                takes = np.ravel(flux(scales.density) * passed_through[process.patch])
            for site in np.flatnonzero(takes):
                (key, text), name = process.written[site], list(model.species)[species]
                raise AggregationError(
                    f"{model.source}: {key}: {text!r} does not fall to 0 with {name} in patch "
                    f"{model.patches[process.patch[site]]!r}, which {name} only passes through, so "
                    f"aggregation does not apply. Give the rate a factor {name}, or make it 0 there."
                )
