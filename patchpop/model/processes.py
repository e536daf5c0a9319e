"""Lower births, deaths, moves, predation and reactions to one list of processes.

Every engine and every derivation reads this list, and nothing else about a model's dynamics.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, within
from patchpop.expressions.binding import Scope, bind, measure_key, seen_from
from patchpop.expressions.formula import Formula, hoist
from patchpop.expressions.tree import Apply, Node
from patchpop.landscapes.links import Links
from patchpop.model.divisors import check_divisors
from patchpop.model.equations import sides_of
from patchpop.model.parts import Predation, Reaction, Species
from patchpop.model.time_scales import (
    Power,
    Scaled,
    declared_scale,
    scaled,
    times_epsilon,
    without_traces,
)
from patchpop.model.traits import REDRAW_WORDS

Kind = Literal["birth", "death", "move", "predation", "reaction", "redraw", "noise", "trigger"]
Place = Literal["here", "dest"]


@dataclass(frozen=True, eq=False)
class Process:
    """One kind of event, stated once for all the sites (patches or links) where it can happen.

    At site i the actor is in `patch[i]`, which is "here", and `dest[i]` is "dest". The event waits
    for its `reactants` to be here, and then adds its `stoichiometry`, by species and place. `brood`
    is the mean number of further offspring of the actor. It runs at `rate / epsilon^time_scale`.
    """

    kind: Kind
    label: str
    actor: int | None
    reactants: Mapping[int, int]
    stoichiometry: Mapping[tuple[int, Place], int]
    rate: Formula
    patch: Array
    dest: Array
    # By site, for messages: the rate's key in the model file, and its text.
    written: tuple[tuple[str, Any], ...]
    brood: Formula | None = None
    redraws: str | None = None  # the trait that the actor draws afresh
    net: bool = False  # whether its rate is meant to turn negative
    per_capita: bool = True  # if not, its rate is the whole flux, as a density
    time_scale: int = 0  # 0 is slow, 1 fast and 2 very fast
    varies_with_epsilon: bool = False  # whether `rate` or `brood` still does
    # `rate` in the parameters' names, by its key in `written`; and `brood` likewise.
    trees: Mapping[str, Node] = field(default_factory=dict)
    brood_tree: Node | None = None

    @property
    def is_fast(self) -> bool:
        return self.time_scale > 0

    @cached_property
    def changes_patch(self) -> bool:
        return any(place == "dest" for _, place in self.stoichiometry)

    @cached_property
    def changes(self) -> dict[int, int]:
        """The stoichiometry in the actor's own patch, by species."""
        return {s: n for (s, place), n in self.stoichiometry.items() if place == "here"}

    @property
    def needs(self) -> Mapping[int, int]:
        """Another name for `reactants`."""
        return self.reactants

    @property
    def products(self) -> Counter[tuple[int, Place]]:
        """Those who are there after the event, besides a brood."""
        products = Counter[tuple[int, Place]]({(s, "here"): n for s, n in self.reactants.items()})
        products.update(self.stoichiometry)
        return +products

    def jumps(self) -> Iterator[tuple[int, Array, int]]:
        """The stoichiometry at every site: a species, its patch by site, and its change."""
        for (species, place), change in self.stoichiometry.items():
            yield species, self.dest if place == "dest" else self.patch, change

    def changes_among(self, species: int) -> Array:
        """`changes`, as a row for a model with so many `species`."""
        return np.array([self.changes.get(each, 0) for each in range(species)], dtype=float)

    def scaled(self, rate: Any, epsilon: Any, size: Any = 1.0) -> Any:
        """`rate` as events per unit of slow time: for one actor if per capita, and else in all."""
        rate = rate if self.per_capita else rate * size
        return rate / epsilon**self.time_scale if self.is_fast else rate

    @property
    def actor_dies(self) -> bool:
        """It does unless its species is among the products."""
        if self.actor is None or self.changes_patch:
            return False
        return self.reactants[self.actor] + self.changes.get(self.actor, 0) == 0

    @property
    def victims(self) -> dict[int, int]:
        """Those removed besides the actor, who are drawn evenly from the patch."""
        lost = {s: -n - (s == self.actor and self.actor_dies) for s, n in self.changes.items()}
        return {s: n for s, n in lost.items() if n > 0 and not self.changes_patch}

    @property
    def newborn(self) -> dict[int, int]:
        """Those added besides a brood. Their parent is a reactant of their species, if any."""
        return {species: change for species, change in self.changes.items() if change > 0}


@dataclass(frozen=True)
class Lowering:
    scope: Scope
    values: Mapping[str, Array]
    home: Array  # [species, patch]: whether the species can be there
    links: Mapping[str, Links]  # by the move's key
    powers: Mapping[str, Power]  # of the parameters that depend on epsilon
    habitats: Mapping[int, Node]  # by species: its `lives_in`, if an intervention can change that
    # The parameters as written, if rates are to be checked for division by 0.
    checked: Mapping[str, Any] | None = None
    is_limit: bool = False  # whether `values` are those at a vanishing epsilon

    def of_species(self, name: str, species: Species) -> Iterator[Process]:
        actor = self.scope.species[name]
        patch = np.flatnonzero(self.home[actor])
        vital: list[tuple[Kind, Any, int]] = [
            ("birth", species.birth, 1),
            ("death", species.death, -1),
        ]
        for kind, rate, change in vital:
            if rate is not None:
                key, label = f"species.{name}.{kind}", f"{kind} of {name}"
                yield self._local(kind, label, key, rate, patch, {actor: 1}, {actor: change})
        yield from self._moves(name, species)
        for trait_name, trait in species.traits.items():
            if trait.redraw not in REDRAW_WORDS:
                key = f"species.{name}.traits.{trait_name}.redraw"
                label = f"redraw of {name}.{trait_name}"
                process = self._local("redraw", label, key, trait.redraw, patch, {actor: 1}, {})
                yield replace(process, redraws=trait_name)

    def of_noise(self, name: str, noise: Any) -> Process:
        """Its rate is the noise's strength. It is no event, and is kept apart from the others."""
        actor = self.scope.species[name]
        patch, key = np.flatnonzero(self.home[actor]), f"species.{name}.noise"
        as_written = replace(self, scope=replace(self.scope, traits={}), powers={})
        return as_written._local("noise", f"noise of {name}", key, noise, patch, {actor: 0}, {})

    def of_predation(self, key: str, predation: Predation, apart: bool) -> Iterator[Process]:
        """`apart` makes two processes of the kills and the offspring, if their time scales differ."""
        with within(key):
            predator = self.scope.species_index(predation.predator)
            prey = self.scope.species_index(predation.prey)
            patch = self._shared_patches([predator, prey])
        label = f"predation of {predation.prey} by {predation.predator}"
        reactants = Counter([predator, prey])  # a cannibal needs a second individual
        with within(f"{key}.fast"):
            scale = declared_scale(predation.fast, 0)
        kills = self._local(
            "predation", label, f"{key}.rate", predation.rate, patch, reactants, {prey: -1}, scale
        )
        with within(f"{key}.conversion"):
            births = self._formula(predation.conversion, predator, patch, kills.time_scale)[0]
        tree, process = births.tree, replace(kills, time_scale=births.time_scale)
        shift = births.time_scale - kills.time_scale
        if shift and apart:
            yield kills
            process = replace(process, stoichiometry={})
        elif shift:
            tree, process = times_epsilon(tree, -shift), kills
        brood = hoist(tree, self.values, patch, patch)
        yield replace(
            process,
            brood=without_traces(brood) if self.is_limit and births.varies else brood,
            brood_tree=tree,
            varies_with_epsilon=kills.varies_with_epsilon or births.varies or bool(shift),
        )

    def of_reaction(self, key: str, reaction: Reaction) -> Process:
        with within(f"{key}.equation"):
            reactants, products = sides_of(reaction.equation, self.scope)
            patch = self._shared_patches([*reactants, *products])
        changes = {s: n for s in reactants | products if (n := products[s] - reactants[s])}
        label = f"reaction {' '.join(reaction.equation.split())}"
        for flag in ("net", "per_capita"):
            if not isinstance(given := getattr(reaction, flag), bool | None):
                raise InputError(f"{key}.{flag} must be true or false, not {given!r}.")
        if reaction.per_capita and (reaction.net or not reactants):
            raise InputError(
                f"{key}: per_capita needs a reactant to act, and no net rate. Remove it."
            )
        with within(f"{key}.fast"):
            scale = declared_scale(reaction.fast, 0)
        process = self._local(
            "reaction", label, f"{key}.rate", reaction.rate, patch, reactants, changes, scale
        )
        return replace(process, net=bool(reaction.net), per_capita=bool(reaction.per_capita))

    def _local(
        self,
        kind: Kind,
        label: str,
        key: str,
        rate: Any,
        patch: Array,
        reactants: Mapping[int, int],
        changes: Mapping[int, int],
        declared: int = 0,
    ) -> Process:
        actor = next(iter(reactants), None)
        with within(key):
            made = [species for species in changes if species not in reactants]
            own, formula = self._formula(rate, actor, patch, declared, arrivals=made)
        written = ((key, rate),) * len(patch)
        here: Any = {(species, "here"): change for species, change in changes.items()}
        return Process(
            *(kind, label, actor, dict(reactants), here, formula, patch, patch, written),
            time_scale=own.time_scale,
            varies_with_epsilon=own.varies,
            trees={key: own.tree},
        )

    def _formula(
        self,
        written: Any,
        actor: int | None,
        patch: Array,
        declared: int,
        links: Links | None = None,
        arrivals: Sequence[int] = (),
    ) -> tuple[Scaled, Formula]:
        """`arrivals` are the species that it brings to a patch, which must be habitat at the time."""
        dest, measures = (patch, {}) if links is None else links[1:]
        scope = replace(
            self.scope, is_rate=True, is_move=links is not None, actor=actor, measures=measures
        )
        tree = bind(written, scope)
        values = {**self.values, **{measure_key(name): each for name, each in measures.items()}}
        if self.checked is not None:
            check_divisors(tree, self.scope, self.checked, values, patch, dest)
        for habitat in (self.habitats[each] for each in arrivals if each in self.habitats):
            tree = Apply("*", (tree, habitat if links is None else seen_from(habitat, "dest")))
        own = scaled(tree, declared, self.powers)
        formula = hoist(own.tree, values, patch, dest)
        return own, without_traces(formula) if self.is_limit and own.varies else formula

    def _moves(self, name: str, species: Species) -> Iterator[Process]:
        """Moves whose rates differ only in their numbers make one process."""
        actor = self.scope.species[name]
        alike: dict[tuple[Node, int], list[tuple[Formula, Links, tuple[str, Any], Scaled]]]
        alike = defaultdict(list)
        for number, move in enumerate(species.moves, 1):
            key = f"species.{name}.moves[{number}]"
            links = self.links[key]
            with within(f"{key}.fast"):
                scale = declared_scale(move.fast, 1)
            with within(f"{key}.rate"):
                own, rate = self._formula(move.rate, actor, links.patch, scale, links, [actor])
            if len(links.patch):
                text = f"{key}.rate", move.rate
                alike[rate.tree, own.time_scale].append((rate, links, text, own))
        for (tree, scale), moves in alike.items():
            rates, each_links, _, _ = zip(*moves, strict=True)
            patch, dest = np.hstack([links[:2] for links in each_links])
            by_link = (
                rates[0].by_link if len(rates) == 1 else frozenset(range(len(rates[0].values)))
            )
            rate = Formula(tree, np.concatenate([each.values for each in rates], axis=-1), by_link)
            written = tuple(
                itertools.chain(*([text] * len(links.patch) for _, links, text, _ in moves))
            )
            yield Process(
                "move",
                f"move of {name}",
                actor,
                {actor: 1},
                {(actor, "here"): -1, (actor, "dest"): 1},
                rate,
                patch,
                dest,
                written,
                time_scale=scale,
                varies_with_epsilon=any(own.varies for *_, own in moves),
                trees={key: own.tree for _, _, (key, _), own in moves},
            )

    def _shared_patches(self, species: list[int]) -> Array:
        patch = np.flatnonzero(self.home[species].all(axis=0))
        if not len(patch):
            raise InputError(
                "these species share no patch, so it can never happen. Check lives_in."
            )
        return patch
