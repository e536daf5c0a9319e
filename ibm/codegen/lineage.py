"""This module builds the tables of births, deaths and traits for kernels that store individuals.

A kernel is a compiled simulation loop, and a record is one element of a NumPy structured array. The
actor is the individual that performs an event. A trait's column is its place in each individual's
array of values.
"""

from collections.abc import Sequence

import numpy as np

from ibm.kernels import draws
from ibm.kernels import population as store
from patchpop.arrays import Array
from patchpop.model.lowered.heredity import heirs_of
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process

# Rows of distributions are padded to this width, so that most models share one compiled kernel.
_LEAST_ROW_WIDTH = 16


def effects(model: LoweredModel, processes: Sequence[Process]) -> Array:
    """Return what each process does to each species, as an array `[process, species, 4]`.

    The last axis has the numbers needed, killed and born, and then a code that says whether the
    species is born of, or matures from, an actor of another species. That code is 0 if neither.
    """
    table = np.zeros((len(processes), len(model.species), 4), dtype=np.int64)
    for row, process in zip(table, processes, strict=True):
        for column, counts in enumerate((process.reactants, process.victims, process.newborn)):
            row[list(counts), column] = list(counts.values())
        for species, descent in heirs_of(model.traits, process).items():
            row[species, store.DESCENT] = store.MATURES if descent.matures else store.IS_BORN
    return table


def redrawn_trait(model: LoweredModel, process: Process) -> int:
    """Return the index of the trait that the process draws afresh, or -1 if there is none."""
    names: list[object] = [(trait.species, trait.name) for trait in model.traits]
    return names.index((process.actor, process.redraws)) if process.redraws else -1


def kinds(model: LoweredModel) -> Array:
    """Return a record for each species, and a last one for events with no actor.

    Only the range of each species' traits is filled in: from `first_trait` up to, but not including,
    `last_trait`.
    """
    table = np.zeros(len(model.species) + 1, store.KIND)
    trait_counts = np.bincount([trait.species for trait in model.traits], minlength=len(table))
    table["last_trait"] = np.cumsum(trait_counts)
    table["first_trait"] = table["last_trait"] - trait_counts
    return table


def traits(model: LoweredModel) -> Array:
    """Return a record for each trait, with its column and its rules of drawing and inheritance.

    The field `kind` is the same for traits of different species that can take each other's values.
    """
    kinds = [trait.kind for trait in model.traits]
    rows = [
        (
            t.column,
            t.per_patch,
            t.on_arrival,
            t.inherit,
            bool(t.mutation),
            t.is_age,
            kinds.index(t.kind),
        )
        for t in model.traits
    ]
    return np.array(rows, store.TRAIT)


def draw_rows(model: LoweredModel) -> Array:
    """Return the traits' distributions, as an array `[trait, patch, 2, number]`.

    The third axis is 0 for a fresh draw and 1 for a mutation. Each row is in the form that
    `ibm.kernels.draws` reads, or is NaN where there is no such distribution.
    """
    rows = {
        (index, patch, is_mutation): draws.as_row(distribution, trait.bounds[patch])
        for index, trait in enumerate(model.traits)
        for is_mutation, by_patch in enumerate((trait.draw, trait.mutation or {}))
        for patch, distribution in by_patch.items()
    }
    width = max([_LEAST_ROW_WIDTH, *map(len, rows.values())])
    table = np.full((len(model.traits), len(model.patches), 2, width), np.nan)
    for position, row in rows.items():
        table[position][: len(row)] = row
    return table
