"""The fast moves of a species, as a Markov chain on its patches."""

import graphlib
from typing import Any

import numpy as np
from scipy import sparse

from meanfield.markov import sparse_gth
from meanfield.markov.gth import GTHElimination
from meanfield.markov.sparse_gth import Stationary
from meanfield.systems.fluxes import Flux
from meanfield.systems.rates import Clock
from meanfield.systems.scales import scales_of
from patchpop.arrays import Array, first_true
from patchpop.errors import RateError
from patchpop.expressions.discontinuities import smooth_intervals
from patchpop.expressions.tree import densities, reads_time
from patchpop.model.core import Model
from patchpop.model.lowered.processes import Process
from patchpop.model.rates import describe


def moves_of(model: Model, species: int) -> list[Process]:
    return [p for p in model.processes if p.changes_patch and p.is_fast and p.actor == species]


def moves_vary(model: Model, species: int | None = None) -> bool:
    """Whether the moves of this species, or of any, depend on densities or on the time."""
    moves = (
        p for p in model.processes if p.changes_patch and p.is_fast and species in (None, p.actor)
    )
    return any(densities(p.rate.tree) or reads_time(p.rate.tree) for p in moves)


def sparse_move_rates(model: Model, species: int) -> Any:
    """`[from, to]`, for constant rates."""
    rates = sparse.csr_array((len(model.patches),) * 2)
    for process in moves_of(model, species):
        values = process.rate.values[0]
        if (site := first_true(~((values >= 0) & (values < np.inf)))) is not None:
            raise RateError(describe(model, process, site, values[site], model.initial, "at t = 0"))
        rates = rates + sparse.csr_array((values, (process.patch, process.dest)), rates.shape)
    return rates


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


def stationary_of(rates: Any, home: Array, large: bool) -> Stationary:
    if large:
        return sparse_gth.stationary(rates, home)
    dense = rates.toarray()
    elimination = GTHElimination(dense > 0, home)
    return Stationary(elimination.closed, *map(sparse.csr_array, elimination.stationary(dense)))


def elimination_of(model: Model, species: int) -> GTHElimination:
    if not moves_vary(model, species):
        return GTHElimination(sparse_move_rates(model, species).toarray() > 0, model.home[species])
    return GTHElimination(open_links(model, moves_of(model, species)), model.home[species])


def open_links(model: Model, moves: list[Process]) -> Array:
    """`[from, to]`. A link whose rate depends on densities counts if it is open at any of many."""
    probes = 10 ** np.random.default_rng(0).uniform(-4, 4, (200, *model.initial.shape))
    links = np.zeros((len(model.patches),) * 2, dtype=bool)
    clock, moments, scales = Clock(model.reads_time), representative_times(model), scales_of(model)
    for process in moves:
        flux = Flux(process, scales, clock=clock)
        for _ in clock.moments(moments):
            with np.errstate(all="ignore"):
                rates = flux.rate(probes * scales.density * model.home)
            is_open = (np.broadcast_to(rates, (len(probes), len(process.patch))) > 0).any(axis=0)
            links[process.patch[is_open], process.dest[is_open]] = True
    return links


def representative_times(model: Model) -> Array:
    """Some times in each of the first phases that the rates go through."""
    ends = np.array(
        [0.0, *(interval.end for interval in smooth_intervals(model.formulas, model.until))]
    )[:41]
    return np.union1d((ends[1:] + ends[:-1]) / 2, model.until * (np.arange(24) * 0.6180339887 % 1))
