"""This module makes a new individual's record, and draws or passes on its traits.

A record holds an id, the parent's id, the time of birth, and the trait values. `tables` and `state`
belong to either of the kernels that store individuals. The stack `state.due` lists the newborn that
still need records, as rows of species, patch and number.

`tables` holds the model's fixed arrays, in which `kinds` has an entry for each species. `state` is
the replicate's state, and `state.now[0]` holds its scalars, such as the clock. An event's *actor*
is the individual whose rate it is, and a *founder* is one of the starting population.
"""

from typing import Any

import numpy as np

from ibm.kernels.common import Status, helper, routine
from ibm.kernels.draws import draw_within
from ibm.kernels.intrinsics import keep_apart
from ibm.kernels.population import BORN, ID, MATURES, PARENT, TRAITS, copy
from ibm.kernels.streams import Stream
from patchpop.arrays import Array


@helper
def next_due(state: Any) -> tuple[int, int]:
    """Take one newborn off the stack, and return its species and patch.

    Records are made one at a time because a brood, or the starting population, may number millions.
    """
    now = state.now[0]
    due = state.due[now.due - 1]
    due[2] -= 1
    now.due -= due[2] == 0
    return due[0], due[1]


@helper
def make_due(state: Any, species: int, patch: int, count: int) -> None:
    """Put `count` newborn of the species in the patch on the stack, unless `count` is 0."""
    now = state.now[0]
    state.due[now.due, 0], state.due[now.due, 1], state.due[now.due, 2] = species, patch, count
    now.due += count > 0


@helper
def bequeath(
    tables: Any, state: Any, actor: int, record: Array, species: int, descent: int
) -> None:
    """Set `state.parents[species]` from the `record` of an actor of another species, `actor`.

    The id is copied, and each trait's value goes to the column that `species` uses for it. A trait
    that the actor does not have is NaN there. `descent` says whether the actor bears the newcomers
    or matures into them. Maturing is noted, so that `conceive` adds no mutation.
    """
    parent = state.parents[species]
    parent[ID] = record[ID]
    if descent == MATURES:
        state.now[0].maturing = species
    for index in range(tables.kinds[species].first_trait, tables.kinds[species].last_trait):
        trait = tables.traits[index]
        for place in range(tables.patches if trait.per_patch else 1):
            value = np.nan
            for other in range(tables.kinds[actor].first_trait, tables.kinds[actor].last_trait):
                if tables.traits[other].kind == trait.kind:
                    value = record[TRAITS + tables.traits[other].column + place]
            parent[TRAITS + trait.column + place] = value


@helper
def conceive(tables: Any, state: Any, species: int, patch: int, stream: Stream) -> Stream:
    """Fill `state.parents[-2]` with the record of a child of `state.parents[species]`, born in `patch`.

    The parent's id is NaN if there is no parent. Return the random stream's new state.
    """
    now, parent, child = state.now[0], state.parents[species], state.parents[-2]
    copy(state, parent, child)
    child[ID], child[PARENT], child[BORN] = now.born, parent[ID], now.clock
    now.born += 1
    for index in range(tables.kinds[species].first_trait, tables.kinds[species].last_trait):
        trait, is_founder = tables.traits[index], now.born <= now.founders
        column = TRAITS + trait.column + trait.per_patch * patch
        inherits = trait.inherit and parent[ID] >= 0 and not np.isnan(parent[column])
        mutates = trait.mutates and species != now.maturing
        # An age is drawn only for founders. Another trait is drawn if it mutates or is not
        # inherited.
        if is_founder if trait.is_age else mutates or not inherits:
            stream = draw_trait(tables, state, index, patch, True, bool(inherits), child, stream)
        if trait.is_age:  # An age is stored as the time of birth.
            child[BORN] = child[column] = now.clock - (child[column] if is_founder else 0.0)
    return stream


@routine
def draw_trait(
    tables: Any,
    state: Any,
    index: int,
    patch: int,
    everywhere: bool,
    mutate: bool,
    record: Array,
    stream: Stream,
) -> Stream:
    """Draw the trait with this `index` into `record`, and return the random stream's new state.

    It sets the value for `patch`, or with `everywhere` all values of a per-patch trait. With
    `mutate`, it adds a mutation to the present value. Draws that keep missing the trait's bounds are
    noted as a fault in `state.now`.
    """
    keep_apart()
    trait, now = tables.traits[index], state.now[0]
    first, last = (0, tables.patches) if everywhere and trait.per_patch else (patch, patch + 1)
    for place in range(first, last):
        row = tables.draws[index, place, int(mutate)]
        column = TRAITS + trait.column + trait.per_patch * place
        if row[0] >= 0:  # The row is NaN in a patch where the species cannot live.
            record[column], stream = draw_within(row, record[column] if mutate else 0.0, stream)
            if np.isnan(record[column]) and not now.fault:
                now.fault, now.culprit = Status.OUT_OF_BOUNDS, index
    return stream
