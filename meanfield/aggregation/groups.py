"""Find where moves take a species: its closed groups of patches, and the shares within each.

The moves form a Markov chain on the patches. The groups are its closed communicating classes, and
the shares are its stationary distribution in each.
"""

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
from patchpop.model.lowered.model import LoweredModel

MOST_GROUPS = 10_000  # A species with more closed groups than this is refused.


@dataclass(frozen=True, eq=False)
class Group:
    """Patches that a species mixes among and never leaves. Each group has a total of its own."""

    name: str
    species: int  # This is the species' index.
    members: Array  # These are the patches' indices.
    # This is each member's share of the total, or None if the shares change with time.
    own_shares: Array | None
    sources: Array  # From these patches, an individual can end up in this group.
    absorption: Array  # For each source, this is the chance that it does.


def closed_groups(model: LoweredModel) -> list[Group]:
    """Return the closed groups of every species in `model`, in the order of the species.

    A species whose mix of traits can differ between patches has a single group, without fixed
    shares. Raise `AggregationError` if the patches that are only passed through prevent
    aggregation, and `LimitError` if the groups are too many or the shares too uneven.
    """
    groups = []
    for index, species in enumerate(model.species):
        home = model.home[index]
        if _sorts_by_trait(model, index):
            patches = np.flatnonzero(home)
            groups.append(Group(species, index, patches, None, patches, np.ones(len(patches))))
            continue
        varies = moves_vary(model, index)
        # Where the rates vary, only the links matter here, so each is given the rate 1.
        rates = (
            sparse.csr_array(elimination_of(model, index).links * 1.0)
            if varies
            else sparse_move_rates(model, index)
        )
        closed, shares, absorption = stationary_of(rates, home, is_large(model))
        if not np.isfinite(shares.data).all() or len(closed) > MOST_GROUPS:
            if len(closed) > MOST_GROUPS:
                why = (
                    f"fall into {len(closed):,} groups that never mix, "
                    f"and the limit is {MOST_GROUPS:,}"
                )
            else:
                why = "hold shares too uneven for floating point"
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
        _refuse_fixed_harvests(model, index, passed_through)
        for row, members in enumerate(closed):
            # This is the group's row of the sparse matrix `absorption[group, patch]`.
            ending = slice(*absorption.indptr[row : row + 2])
            name = species + place_of(model, members) if len(closed) > 1 else species
            groups.append(
                Group(
                    name=name,
                    species=index,
                    members=members,
                    own_shares=None if varies else shares[members],
                    sources=absorption.indices[ending],
                    absorption=absorption.data[ending],
                )
            )
    return groups


def place_of(model: LoweredModel, patches: Array, most: int = 2) -> str:
    """Return a label for `patches`, which are indices into the patches of `model`.

    It is like "[east, west]", or like "[east, ...]" if there are more than `most`.
    """
    names = [model.patches[p] for p in patches[: most if len(patches) <= most else 1]]
    more = ", ..." if len(patches) > most else ""
    return f"[{', '.join(names)}{more}]"


def _sorts_by_trait(model: LoweredModel, species: int) -> bool:
    """Say whether the mix of traits can differ between patches, however fast the moves are."""
    redrawn = any(trait.on_arrival for trait in model.traits if trait.species == species)
    redrawn &= bool(moves_of(model, species))
    return redrawn or any(trait_values(process.rate.tree) for process in moves_of(model, species))


def _refuse_fixed_harvests(model: LoweredModel, species: int, passed_through: Array) -> None:
    """Refuse a slow process that takes `species` at a fixed rate where it only passes through.

    The patches in the mask `passed_through` hold nobody in the limit of fast moves, yet a fixed
    harvest there would still catch individuals on their way.
    """
    for process in model.processes if passed_through.any() else ():
        if not process.is_fast and species in limiting_reactants(process):
            scales = scales_of(model)
            flux = Flux(process, scales, np.ones((1, len(model.traits) * len(model.patches))))
            with np.errstate(all="ignore"):
                takes = np.ravel(flux(scales.density) * passed_through[process.patch])
            site = first_true(takes != 0)
            if site is not None:
                (key, text), name = process.written[site], list(model.species)[species]
                raise AggregationError(
                    f"{model.source}: {key}: {text!r} does not fall to 0 with {name} in patch "
                    f"{model.patches[process.patch[site]]!r}, which {name} only passes through, so "
                    f"aggregation does not apply. Give the rate a factor {name}, or make it 0 there."
                )
