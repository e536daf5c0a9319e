"""The tables that say who is born and who dies, and with what traits, for kernels with records."""

from collections.abc import Sequence

import numpy as np

from ibm.kernels import draws
from ibm.kernels import population as store
from patchpop.arrays import Array
from patchpop.model.core import Model
from patchpop.model.lowered.heredity import heirs_of
from patchpop.model.lowered.processes import Process


def effects(model: Model, processes: Sequence[Process]) -> Array:
    table = np.zeros((len(processes), len(model.species), 4), dtype=np.int64)
    for row, process in zip(table, processes, strict=True):
        for column, counts in enumerate((process.reactants, process.victims, process.newborn)):
            row[list(counts), column] = list(counts.values())
        for species, descent in heirs_of(model.traits, process).items():
            row[species, store.DESCENT] = store.MATURES if descent.matures else store.IS_BORN
    return table


def redrawn_trait(model: Model, process: Process) -> int:
    names: list[object] = [(trait.species, trait.name) for trait in model.traits]
    return names.index((process.actor, process.redraws)) if process.redraws else -1


def kinds(model: Model) -> Array:
    """For each species, and for events with no actor: which traits are its own."""
    table = np.zeros(len(model.species) + 1, store.KIND)
    owned = np.bincount([trait.species for trait in model.traits], minlength=len(table))
    table["last_trait"] = np.cumsum(owned)
    table["first_trait"] = table["last_trait"] - owned
    return table


def traits(model: Model) -> Array:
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


def draw_rows(model: Model) -> Array:
    rows = {
        (index, patch, which): draws.as_row(distribution, trait.bounds[patch])
        for index, trait in enumerate(model.traits)
        for which, by_patch in enumerate((trait.draw, trait.mutation or {}))
        for patch, distribution in by_patch.items()
    }
    width = max([16, *map(len, rows.values())])  # one width for all short rows spares compiles
    table = np.full((len(model.traits), len(model.patches), 2, width), np.nan)
    for place, row in rows.items():
        table[place][: len(row)] = row
    return table
