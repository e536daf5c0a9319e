"""The entries of `apply`: what each does to an individual, and how many times it does so.

A *pulse* is one firing of an intervention's `apply`, and an *action* is one of its entries. The
*actor* is the individual on the left of an action's equation. An action's *amount* is a `chance`
for each actor, the `mean` of a Poisson number of times for each, or a `number`, which is a density
for the whole patch. Species and patches go by index, and a `key` is a place in the model file, for
messages.

An *intervention* changes the population from outside. For example, its `apply` may have an entry
with the equation "S -> V" and a chance of 0.3, which vaccinates 30% of S on average. An
intervention may have a *table* with a row for each time and patch, and a column of that table may
name the patches to which individuals are sent. To *bind* an expression is to parse it into a tree
of `Node`s, in which each name is resolved to a species, a parameter or the like.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, RateError, within
from patchpop.expressions.binding import Scope, bind, parameters_in
from patchpop.expressions.evaluation import constant, in_state
from patchpop.expressions.tree import Node, is_constant, trait_values
from patchpop.model.lowered.values import LARGEST_VALUE
from patchpop.model.written.equations import sides_of
from patchpop.parts import Action
from patchpop.sampling import poisson

_KINDS = ("chance", "mean", "number")
# No run holds more individuals than this.
_MOST = 1e15
# Chances may add up to this much over 1, as 0.1 + 0.2 + 0.7 can.
_ROUNDING = 1e-9
# Chances that come this close to 1 leave nobody over.
_NOBODY_LEFT = 1e-14
# An empty patch is taken to hold this density, so that a share of it is 0 and not 0 / 0.
_LEAST_DENSITY = 1e-300


@dataclass(frozen=True, eq=False)
class ResolvedAction:
    """One entry of `apply`, with its names bound. `amount` is its chance, mean or number."""

    key: str
    kind: str  # chance, mean or number
    amount: Node
    actor: int | None  # its species, or None if the left of the equation is empty
    survives: bool  # whether the actor is among the products
    newborn: Mapping[int, int]  # the count of each other product, by species
    to: int | str | None  # a patch, a column of the intervention's table, or None to stay

    @property
    def carries_actor(self) -> bool:
        """Whether the actor itself moves to `to`. One that acts many times only sends offspring."""
        return self.survives and self.to is not None and self.kind != "mean"

    @property
    def uses_up_actor(self) -> bool:
        """Whether the actor dies or leaves, so that no other such action can befall it."""
        return self.actor is not None and (self.carries_actor or not self.survives)

    @property
    def arrivals(self) -> list[int]:
        """The species that it puts in a patch."""
        if self.carries_actor:
            return [*self.newborn, self.actor or 0]
        return [*self.newborn]


def resolve_actions(
    key: str, parts: Sequence[Action], scope: Scope, destinations: Mapping[str, Array]
) -> tuple[ResolvedAction, ...]:
    """Check the entries of one `apply`, and return them with their expressions bound.

    `parts` are the entries as they were written, and `scope` holds the names that they may use.
    `destinations` holds, by header, the columns of the intervention's table that name patches.
    """
    return tuple(
        _resolved(f"{key}.apply[{n}]", part, scope, destinations) for n, part in enumerate(parts, 1)
    )


def _resolved(key: str, part: Action, scope: Scope, columns: Mapping[str, Array]) -> ResolvedAction:
    """Check one entry of `apply`, and return it with its expression bound.

    `scope` holds the names that it may use. `columns` holds, by header, the columns of the
    intervention's table that name patches.
    """
    with within(f"{key}.equation"):
        reactants, products = sides_of(part.equation, scope)
        if reactants.total() > 1:
            raise InputError(
                'it acts on one individual at a time. Put one on the left, as in "S -> V".'
            )
    actor = next(iter(reactants), None)
    survives = actor in products
    with within(key):
        given = [kind for kind in _KINDS if getattr(part, kind) is not None]
        if len(given) != 1:
            raise InputError("give one of chance, mean and number.")
        (kind,) = given
        if kind == "chance" and actor is None:
            raise InputError("there is nobody on the left to take a chance. Use number or mean.")
        if kind == "mean" and actor is not None and not survives:
            raise InputError(
                "it uses up the actor, so it can happen only once to each. Use chance."
            )
    with within(f"{key}.{kind}"):
        amount = bind(getattr(part, kind), replace(scope, actor=actor))
        if kind == "number" and trait_values(amount):
            raise InputError("a number is for a whole patch. For a trait or an age, use chance.")
    with within(f"{key}.to"):
        to = part.to if part.to is None or part.to in columns else scope.patch(part.to)
        action = ResolvedAction(key, kind, amount, actor, survives, dict(products - reactants), to)
        if to is not None and not action.arrivals:
            raise InputError(
                "it sends nobody there. Give the equation a product, with chance or number."
            )
    return action


def check_actions(
    actions: Sequence[ResolvedAction], values: Mapping[str, Array], home: Array, patches: Array
) -> None:
    """Refuse what is known to be wrong before a run: no habitat, a bad amount, or chances over 1.

    `values` are the parameters by patch, `home[species, patch]` says where each species can live,
    and `patches` are those where the intervention acts.
    """
    chances: dict[int | None, Any] = {}
    for action in actions:
        is_able = home[action.actor, patches] if action.actor is not None else patches >= 0
        if not isinstance(action.to, str):
            is_able &= home[action.arrivals][:, patches if action.to is None else [action.to]].all(
                axis=0
            )
        if not is_able.any():
            raise InputError(
                f"{action.key}: lives_in keeps its species out of those patches. Check both."
            )
        if is_constant(action.amount) and parameters_in(action.amount) <= values.keys():
            amounts = np.where(is_able, constant(action.amount, values, patches, patches), 0)
            if (faults := _faults(action, amounts)).any():
                raise InputError(
                    f"{action.key}.{action.kind} is {amounts[faults][0]:g}. {_remedy(action)}"
                )
            if action.kind == "chance" and action.uses_up_actor:
                total = chances[action.actor] = chances.get(action.actor, 0) + amounts
                if total.max() > 1 + _ROUNDING:
                    raise InputError(f"{action.key}: {_competition(total.max())}")


@dataclass(frozen=True, eq=False)
class Pulse:
    """One firing of an `apply`, in the `patches`. A *site* is an index into `patches`."""

    actions: Sequence[ResolvedAction]
    patches: Array
    destinations: Mapping[str, Array]  # by column and site
    values: Mapping[str, Array]  # the parameters, by patch
    density: Array  # [species, patch]: the state in which the amounts are evaluated
    habitat: Array  # [species, patch]: whether the species can be there
    time: float
    size: float | None  # the individuals to a unit of density, or None for an ODE
    source: str  # what messages call the model
    names: Sequence[str]  # of all the patches

    @property
    def actors(self) -> list[int | None]:
        """The species that act, in order. None stands for the actions that have no actor."""
        return list(dict.fromkeys(action.actor for action in self.actions))

    def ends(self, action: ResolvedAction) -> Array:
        """Return the patch that an action's products go to, from each site."""
        if isinstance(action.to, str):
            return self.destinations[action.to]
        return self.patches if action.to is None else np.full(len(self.patches), action.to)

    def applied(self, before: Array, rng: np.random.Generator | None = None) -> Array:
        """Return the state `[species, patch]` after the pulse.

        With `rng`, `before` holds counts and the outcome is drawn. Otherwise it holds densities, and
        the outcome is the mean.
        """
        after = before.astype(float)
        for actor in self.actors:
            present = None if actor is None else before[actor, self.patches][None]
            for action, (times,) in self.outcomes(actor, present, rng):
                if action.uses_up_actor:
                    after[actor, self.patches] -= times
                for species, count in action.newborn.items():
                    np.add.at(after[species], self.ends(action), float(count) * times)
                if action.carries_actor:
                    np.add.at(after[actor], self.ends(action), times)
        return np.maximum(after, 0)

    def outcomes(
        self,
        actor: int | None,
        present: Array | None,
        rng: Any,
        traits: Array | None = None,
        sites: slice = slice(None),
    ) -> Iterator[tuple[ResolvedAction, Array]]:
        """Yield each action of the species `actor`, with how often it happens, `[class, site]`.

        A *class* is a group of actors with the same traits. `present[class, site]` counts the
        actors, or is None if there is no actor, and `traits[class, column]` holds their traits.
        Only the `sites` are covered. With `rng` the outcome is drawn, and there is one class, or
        one site with a class for each individual. Without it the outcome is the mean. Actions with
        a `number` come last.
        """
        if present is None:
            present = np.ones((1, len(self.patches[sites])), dtype=np.int64)
        remaining = present
        for action, amount in self.amounts(actor, present, traits, sites):
            times = self._times(action, remaining if action.uses_up_actor else present, amount, rng)
            remaining = remaining - times if action.uses_up_actor else remaining
            yield action, times

    def amounts(
        self,
        actor: int | None,
        present: Array,
        traits: Array | None = None,
        sites: slice = slice(None),
    ) -> Iterator[tuple[ResolvedAction, Array]]:
        """Yield each action of the species `actor`, with its chance, mean or number `[class, site]`.

        The arguments are as for `outcomes`. Chances that use up the actor exclude each other, so
        each of them is conditional on none of the earlier ones having happened.
        """
        chance_used = np.zeros(present.shape)
        actions = (action for action in self.actions if action.actor == actor)
        for action in sorted(actions, key=lambda action: action.kind == "number"):
            amount = self._amount(action, present, traits, sites)
            if action.kind == "chance" and action.uses_up_actor:
                if (faults := chance_used + amount > 1 + _ROUNDING).any():
                    self._report(
                        action, faults, sites, _competition((chance_used + amount)[faults][0])
                    )
                takes_the_rest = (amount > 0) & (chance_used + amount > 1 - _NOBODY_LEFT)
                given_others = np.where(
                    takes_the_rest, 1, amount / np.maximum(1 - chance_used, _NOBODY_LEFT)
                )
                amount, chance_used = given_others, chance_used + amount
            yield action, amount

    def _times(
        self, action: ResolvedAction, pool: Array, amount: Array, rng: np.random.Generator | None
    ) -> Array:
        """Return how often an action befalls the `pool` of actors: a draw, or the mean with no `rng`.

        `pool`, `amount` and the result are `[class, site]`. With `rng`, the pool and the result are
        counts, and an amount that is a density is multiplied by `size`. Otherwise they are
        densities.
        """
        if rng is None:
            if action.kind == "number" and action.actor is not None:
                return pool * np.minimum(amount / np.maximum(pool.sum(axis=0), _LEAST_DENSITY), 1)
            return pool * amount
        if action.kind == "chance":
            return rng.binomial(pool, np.minimum(amount, 1))
        if action.actor is None or action.kind == "number":
            amount = np.minimum(amount.max(axis=0, keepdims=True) * self.size, _MOST)
        if action.kind == "mean":
            return self._poisson(rng, np.minimum(pool * amount, _MOST))
        # A part of an individual counts by chance, so that the mean is the ODE's.
        count = np.floor(amount.round(9) + rng.random(amount.shape)).astype(np.int64)
        if action.actor is None or len(pool) == 1:
            return count if action.actor is None else np.minimum(count, pool)
        # Each class is one individual here, so `count` of them are picked at random.
        chosen = np.zeros_like(pool)
        chosen[rng.permutation(np.flatnonzero(pool))[: count.item()]] = 1
        return chosen

    def _amount(
        self, action: ResolvedAction, present: Array, traits: Array | None, sites: slice
    ) -> Array:
        """Return an action's chance, mean or number by class and site. It is 0 where it cannot act."""
        is_able = present > 0
        for species in action.arrivals:
            is_able = is_able & self.habitat[species, self.ends(action)[sites]]
        amount = np.where(is_able, self._evaluated(action, traits, sites), 0.0)
        if (faults := _faults(action, amount)).any():
            problem = f"{action.kind} is {amount[faults][0]:g}. {_remedy(action)}"
            self._report(action, faults, sites, problem)
            amount[faults] = 0
        return amount

    def _evaluated(self, action: ResolvedAction, traits: Array | None, sites: slice) -> Array:
        """Return an action's amount at the `sites`, with no check of its range."""
        state = self.values, self.density, self.time, self.patches[sites], self.size, traits
        return in_state(action.amount, *state)

    def _poisson(self, rng: Any, means: Array) -> Array:
        """Draw a Poisson count for each mean. A subclass may use another sampler."""
        return poisson(rng, means)

    def _report(self, action: ResolvedAction, faults: Array, sites: slice, problem: str) -> None:
        """Raise `RateError` for the first site that the mask `faults[class, site]` marks."""
        patch = self.patches[sites][faults.any(axis=0).argmax()]
        raise RateError(self._described(action, patch, self.time, problem))

    def _described(self, action: ResolvedAction, patch: int, time: float, problem: str) -> str:
        """Return the message for a `problem`, with the model, action, patch and time."""
        place = f"in patch {self.names[patch]!r} at t = {time:.6g}"
        return f"{self.source}: {action.key}: {place}, {problem}"


def _faults(action: ResolvedAction, amount: Array) -> Array:
    """Return a mask of where an action's amount is NaN or out of its range."""
    if action.kind == "chance":
        upper_limit = 1 + _ROUNDING
    elif action.kind == "number" and action.actor is not None:
        upper_limit = np.inf  # An infinite number takes all who are there.
    else:
        upper_limit = LARGEST_VALUE
    return ~((amount >= 0) & (amount <= upper_limit))


def _remedy(action: ResolvedAction) -> str:
    """Return the advice for an amount that is out of range."""
    return (
        "Keep it between 0 and 1." if action.kind == "chance" else "Keep it finite and 0 or more."
    )


def _competition(total: float) -> str:
    """Return the message for exclusive chances whose `total` is over 1."""
    return (
        f"the chances of the entries that use up this actor add up to {total:g}. They compete, so "
        "keep their sum at 1 or less; or put one in a later intervention, to act on the survivors."
    )
