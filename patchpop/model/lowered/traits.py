"""Traits with their numbers filled in, and the columns that an individual keeps them in.

Each individual has a row of numbers, with a column for each value of a trait. In this module
`values` are the parameters by patch, and `scope` holds the names that an expression may use.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, RateError, within
from patchpop.expressions.binding import Scope, bind, check_name
from patchpop.expressions.evaluation import constant
from patchpop.model.lowered.distributions import Distribution, distributions
from patchpop.parts import Species, Trait

REDRAW_WORDS = ("never", "on-arrival")
# Draws outside the bounds are drawn again, so bounds that few draws meet would stall a run.
LEAST_CHANCE = 1e-4
# A value is drawn at most this many times before the run fails.
MOST_TRIES = 1_000_000
# A per-patch trait is refused in a model with more patches than this.
MOST_PATCHES_PER_TRAIT = 500


@dataclass(frozen=True, eq=False)
class ResolvedTrait:
    """One trait of one species, or its age.

    `draw`, `mutation` and `bounds` are by patch, for the patches where the species lives.
    """

    name: str
    owner: str  # the species' name
    species: int  # and its index
    column: int  # a per-patch trait takes this column and one more for each further patch
    per_patch: bool  # whether an individual has one value for each patch
    on_arrival: bool  # whether it is drawn anew on arrival in a patch
    inherit: bool  # whether offspring take their parent's value
    draw: Mapping[int, Distribution]
    mutation: Mapping[int, Distribution] | None
    bounds: Array  # [patch, 2]: low and high
    is_age: bool = False  # then `draw` is the founders' age

    @property
    def label(self) -> str:
        return f"{self.owner}.{self.name}"

    @property
    def key(self) -> str:
        """The trait's place in the model file, for messages."""
        return f"species.{self.owner}.traits.{self.name}"

    @property
    def kind(self) -> tuple[str, tuple[int, ...] | None]:
        """The trait's name and layout. A value can pass between two species' traits if these agree."""
        return self.name, tuple(self.draw) if self.per_patch else None

    def column_in(self, patch: Any) -> Any:
        """Return the column of an individual's values that counts in this patch."""
        return self.column + patch * self.per_patch

    def drawn_in(self, patch: int) -> list[int]:
        """Return the patches whose parameters give the values of an individual born in `patch`."""
        return list(self.draw) if self.per_patch else [patch]

    def law_in(self, patch: int) -> tuple[Distribution, float, float]:
        """Return the distribution of a fresh draw in a patch, and its low and high bounds."""
        return self.draw[patch], float(self.bounds[patch, 0]), float(self.bounds[patch, 1])

    def means(self) -> dict[int, float]:
        """Return the mean of a fresh draw in each patch, within its bounds."""
        laws = {self.law_in(patch) for patch in self.draw}
        # `points` gives a quadrature rule's nodes and weights, whose dot product is the mean.
        means = {(law, low, high): float(np.dot(*law.points(low, high))) for law, low, high in laws}
        return {patch: means[self.law_in(patch)] for patch in self.draw}

    def sample(
        self,
        rng: np.random.Generator,
        patch: int,
        count: int,
        source: str,
        inherited: Array | None = None,
    ) -> Array:
        """Return `count` fresh draws in a patch, or else the `inherited` values with any mutation.

        A value outside the bounds is drawn again. `source` names the model in the error if that never
        ends.
        """
        if inherited is not None and not self.mutation:
            return inherited
        law = self.draw[patch] if inherited is None or not self.mutation else self.mutation[patch]
        base = np.zeros(count) if inherited is None else inherited
        low, high = self.bounds[patch]
        samples, pending = base.copy(), np.arange(count)
        for _ in range(MOST_TRIES):
            drawn = samples[pending] = base[pending] + law.sample(rng, len(pending))
            if not len(pending := pending[(drawn < low) | (drawn > high)]):
                return samples
        raise self.out_of_bounds(source)

    def out_of_bounds(self, source: str) -> RateError:
        """Return the error for mutations that never fall in bounds. `source` names the model."""
        return RateError(
            f"{source}: {self.key}.mutation: {MOST_TRIES:,} mutations in a row fell outside the "
            "bounds. Widen them, or let the mutation be 0 or go both ways."
        )


def resolve_traits(
    species: Mapping[str, Species],
    aged: Collection[str],
    home: Array,
    values: Mapping[str, Array],
    scope: Scope,
) -> tuple[ResolvedTrait, ...]:
    """Check and resolve the traits of all `species`. The `aged` ones get their age as a last trait.

    The mask `home[species, patch]` says where each species can live.
    """
    resolved = []
    for index, (owner, part) in enumerate(species.items()):
        column, patches = 0, np.flatnonzero(home[index])
        for name, trait in part.traits.items():
            key = f"species.{owner}.traits.{name}"
            with within(key):
                _check_outline(name, trait, scope)
            with within(f"{key}.bounds"):
                bounds = _bounds(trait.bounds, values, scope, patches)
            with within(f"{key}.draw"):
                draw = distributions(trait.draw, values, scope, patches)
            with within(f"{key}.bounds"):
                _check_reachable(draw, bounds, scope)
            with within(f"{key}.mutation"):
                mutates = trait.mutation is not None
                mutation = (
                    distributions(trait.mutation, values, scope, patches) if mutates else None
                )
            flags = trait.per_patch, trait.redraw == "on-arrival", trait.inherit
            resolved.append(
                ResolvedTrait(name, owner, index, column, *flags, draw, mutation, bounds)
            )
            column += len(scope.patches) if trait.per_patch else 1
        if owner in aged:
            with within(f"species.{owner}.initial_age"):
                draw = distributions(part.initial_age or 0, values, scope, patches)
                if min(law.least for law in draw.values()) < 0:
                    raise InputError('it can be negative. Use a draw such as "gamma(4, 0.5)".')
            bounds = _bounds((0, np.inf), values, scope, patches)
            flags = False, False, False  # per_patch, on_arrival, inherit
            resolved.append(
                ResolvedTrait("age", owner, index, column, *flags, draw, None, bounds, is_age=True)
            )
    return tuple(resolved)


def _check_outline(name: str, trait: Trait, scope: Scope) -> None:
    """Refuse a trait whose name is taken, or whose keys do not go together."""
    check_name(name)
    if name in scope.parameters or name in scope.species or name in scope.inlined:
        raise InputError(f"{name!r} is also a parameter or a species. Rename one of them.")
    for key in ("per_patch", "inherit"):
        if not isinstance(getattr(trait, key), bool):
            raise InputError(f"{key} must be true or false, not {getattr(trait, key)!r}.")
    if trait.per_patch and len(scope.patches) > MOST_PATCHES_PER_TRAIT:
        raise InputError(
            f"per_patch gives each individual {len(scope.patches):,} values, and the limit is "
            f'{MOST_PATCHES_PER_TRAIT}. For a new value in each new patch, use redraw = "on-arrival".'
        )
    if trait.mutation is not None and not trait.inherit:
        raise InputError("a mutation is added to an inherited value. Set inherit = true.")
    # Catch a near miss such as "On arrival", which would otherwise be read as a rate.
    if str(trait.redraw).lower().replace("_", "-").replace(" ", "-") in {*REDRAW_WORDS} - {
        trait.redraw
    }:
        raise InputError(f'redraw is "never", "on-arrival" or a rate, not {trait.redraw!r}.')


def _bounds(written: Any, values: Mapping[str, Array], scope: Scope, patches: Array) -> Array:
    """Return a trait's low and high bound in each patch, as `[patch, 2]`."""
    ends = (-np.inf, np.inf) if written is None else checks.sequence(written, "[0, 20]")
    if len(ends) != 2:
        raise InputError("must be [low, high]. Either end may be inf or -inf.")
    every = np.arange(len(scope.patches))
    bounds = np.column_stack([constant(bind(end, scope), values, every, every) for end in ends])
    for low, high in bounds[patches]:
        if not low <= high:
            raise InputError(f"[{low:g}, {high:g}] holds nothing. Put the low end first.")
    return bounds


def _check_reachable(draw: Mapping[int, Distribution], bounds: Array, scope: Scope) -> None:
    """Refuse bounds that almost no draw falls within."""
    distinct = {(law, bounds[patch, 0], bounds[patch, 1]): patch for patch, law in draw.items()}
    for (law, low, high), patch in distinct.items():
        if (chance := law.chance_within(low, high)) < LEAST_CHANCE:
            raise InputError(
                f"a draw in patch {list(scope.patches)[patch]!r} falls in [{low:g}, {high:g}] with "
                f"chance {chance:.2g}, and the least allowed is {LEAST_CHANCE:g}. Widen the bounds."
            )
