"""Where moves take a species: its closed groups of patches, and the shares within each."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from meanfield.systems.fluxes import Flux
from meanfield.systems.moves import (
    elimination_of,
    moves_of,
    moves_vary,
    sparse_move_rates,
    stationary_of,
)
from meanfield.systems.scales import limiting_reactants, scales_of
from meanfield.systems.sparse import is_large
from patchpop.arrays import Array, first_true
from patchpop.errors import AggregationError, LimitError
from patchpop.expressions.tree import trait_values
from patchpop.model.core import Model

MOST_GROUPS = 10_000


@dataclass(frozen=True, eq=False)
class Group:
    """Patches that a species mixes among and never leaves. Each group has a total of its own."""

    name: str
    species: int
    members: Array  # the patches' indices
    own_shares: Array | None  # by member: how its total is spread; None if that changes with time
    sources: Array  # the patches from which an individual can end up in this group
    absorption: Array  # by source: the chance that it does


def closed_groups(model: Model) -> list[Group]:
    groups = []
    for index, species in enumerate(model.species):
        home = model.home[index]
        if _sorts_by_trait(model, index):
            patches = np.flatnonzero(home)
            groups.append(Group(species, index, patches, None, patches, np.ones(len(patches))))
            continue
        varies = moves_vary(model, index)
        rates = (
            sparse.csr_array(elimination_of(model, index).links * 1.0)
            if varies
            else sparse_move_rates(model, index)
        )
        closed, shares, absorption = stationary_of(rates, home, is_large(model))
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
            ending = slice(*absorption.indptr[row : row + 2])
            name = species + place_of(model, members) * (len(closed) > 1)
            groups.append(
                Group(
                    name,
                    index,
                    members,
                    None if varies else shares[members],
                    absorption.indices[ending],
                    absorption.data[ending],
                )
            )
    return groups


def place_of(model: Model, patches: Array, most: int = 2) -> str:
    """As in "[east, west]", or "[east, ...]" for more than `most`."""
    names = [model.patches[p] for p in patches[: most if len(patches) <= most else 1]]
    return f"[{', '.join(names)}{', ...' * (len(patches) > most)}]"


def _sorts_by_trait(model: Model, species: int) -> bool:
    """Whether the mix of traits can differ between patches, however fast the moves are."""
    redrawn = any(trait.on_arrival for trait in model.traits if trait.species == species)
    redrawn &= bool(moves_of(model, species))
    return redrawn or any(trait_values(process.rate.tree) for process in moves_of(model, species))


def _refuse_fixed_takings(model: Model, species: int, passed_through: Array) -> None:
    """A patch that is only passed through holds nobody in the limit, yet a fixed harvest bites."""
    for process in model.processes if passed_through.any() else ():
        if not process.is_fast and species in limiting_reactants(process):
            scales = scales_of(model)
            flux = Flux(process, scales, np.ones((1, len(model.traits) * len(model.patches))))
            with np.errstate(all="ignore"):
                takes = np.ravel(flux(scales.density) * passed_through[process.patch])
            if (site := first_true(takes != 0)) is not None:
                (key, text), name = process.written[site], list(model.species)[species]
                raise AggregationError(
                    f"{model.source}: {key}: {text!r} does not fall to 0 with {name} in patch "
                    f"{model.patches[process.patch[site]]!r}, which {name} only passes through, so "
                    f"aggregation does not apply. Give the rate a factor {name}, or make it 0 there."
                )
