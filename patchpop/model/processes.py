"""Lower births, deaths, moves, predation and reactions to one list of processes.

Every engine and every derivation reads this list, and nothing else about a model's dynamics.
"""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, within
from patchpop.expressions.binding import Scope, bind, measure_key
from patchpop.expressions.formula import Formula, hoist
from patchpop.expressions.tree import Node
from patchpop.landscapes.links import Links
from patchpop.model.divisors import check_divisors
from patchpop.model.parts import Predation, Reaction, Species
from patchpop.model.traits import REDRAW_WORDS

Kind = Literal["birth", "death", "move", "predation", "reaction", "redraw", "noise", "trigger"]
Place = Literal["here", "dest"]
TimeScale = Literal["slow", "fast"]
MAX_COEFFICIENT = 1_000_000


@dataclass(frozen=True, eq=False)
class Process:
    """One kind of event, stated once for all the sites (patches or links) where it can happen.

    At site i the actor is in `patch[i]`, which is "here", and `dest[i]` is "dest". The event waits
    for its `reactants` to be here, and then adds its `stoichiometry`, by species and place. `brood`
    is the mean number of further offspring of the actor. A fast process runs at `rate / epsilon`.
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
    time_scale: TimeScale = "slow"

    @property
    def is_fast(self) -> bool:
        return self.time_scale == "fast"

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
        return rate / epsilon if self.is_fast else rate

    @property
    def per_capita(self) -> bool:
        """Whether the rate is per actor. If not, it is the whole flux, as a density."""
        return self.kind != "reaction"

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
    # The parameters as written, if rates are to be checked for division by 0.
    checked: Mapping[str, Any] | None = None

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
        without_traits = replace(self, scope=replace(self.scope, traits={}))
        return without_traits._local("noise", f"noise of {name}", key, noise, patch, {actor: 0}, {})

    def of_predation(self, key: str, predation: Predation) -> Process:
        with within(key):
            predator = self.scope.species_index(predation.predator)
            prey = self.scope.species_index(predation.prey)
            patch = self._shared_patches([predator, prey])
        label = f"predation of {predation.prey} by {predation.predator}"
        reactants = Counter([predator, prey])  # a cannibal needs a second individual
        process = self._local(
            "predation", label, f"{key}.rate", predation.rate, patch, reactants, {prey: -1}
        )
        with within(f"{key}.conversion"):
            return replace(process, brood=self._formula(predation.conversion, predator, patch))

    def of_reaction(self, key: str, reaction: Reaction) -> Process:
        with within(f"{key}.equation"):
            reactants, products = self._equation(reaction.equation)
            patch = self._shared_patches([*reactants, *products])
        changes = {s: n for s in reactants | products if (n := products[s] - reactants[s])}
        label = f"reaction {' '.join(reaction.equation.split())}"
        if not isinstance(reaction.net, bool | None):
            raise InputError(f"{key}.net must be true or false, not {reaction.net!r}.")
        process = self._local(
            "reaction", label, f"{key}.rate", reaction.rate, patch, reactants, changes
        )
        return replace(process, net=bool(reaction.net))

    def _local(
        self,
        kind: Kind,
        label: str,
        key: str,
        rate: Any,
        patch: Array,
        reactants: Mapping[int, int],
        changes: Mapping[int, int],
    ) -> Process:
        actor = next(iter(reactants), None)
        with within(key):
            formula = self._formula(rate, actor, patch)
        written = ((key, rate),) * len(patch)
        here: Any = {(species, "here"): change for species, change in changes.items()}
        return Process(kind, label, actor, dict(reactants), here, formula, patch, patch, written)

    def _formula(
        self, written: Any, actor: int | None, patch: Array, links: Links | None = None
    ) -> Formula:
        dest, measures = (patch, {}) if links is None else links[1:]
        scope = replace(
            self.scope, is_rate=True, is_move=links is not None, actor=actor, measures=measures
        )
        tree = bind(written, scope)
        values = {**self.values, **{measure_key(name): each for name, each in measures.items()}}
        if self.checked is not None:
            check_divisors(tree, self.scope, self.checked, values, patch, dest)
        return hoist(tree, values, patch, dest)

    def _moves(self, name: str, species: Species) -> Iterator[Process]:
        """Moves whose rates differ only in their numbers make one process."""
        actor = self.scope.species[name]
        alike: dict[Node, list[tuple[Formula, Links, tuple[str, Any]]]] = defaultdict(list)
        for number, move in enumerate(species.moves, 1):
            key = f"species.{name}.moves[{number}]"
            links = self.links[key]
            with within(f"{key}.rate"):
                rate = self._formula(move.rate, actor, links.patch, links)
            if len(links.patch):
                alike[rate.tree].append((rate, links, (f"{key}.rate", move.rate)))
        for tree, moves in alike.items():
            rates, each_links, _ = zip(*moves, strict=True)
            patch, dest = np.hstack([links[:2] for links in each_links])
            by_link = (
                rates[0].by_link if len(rates) == 1 else frozenset(range(len(rates[0].values)))
            )
            rate = Formula(tree, np.concatenate([each.values for each in rates], axis=-1), by_link)
            written = tuple(
                itertools.chain(*([text] * len(links.patch) for _, links, text in moves))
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
                time_scale="fast",
            )

    def _shared_patches(self, species: list[int]) -> Array:
        patch = np.flatnonzero(self.home[species].all(axis=0))
        if not len(patch):
            raise InputError(
                "these species share no patch, so it can never happen. Check lives_in."
            )
        return patch

    def _equation(self, equation: Any) -> list[Counter[int]]:
        if not isinstance(equation, str) or equation.count("->") != 1 or "<" in equation:
            raise InputError(
                f'must have one arrow, as in "S + I -> 2 I", not {equation!r}. '
                "Write a reversible reaction as two."
            )
        sides: list[Counter[int]] = [Counter(), Counter()]
        for side, text in zip(sides, equation.split("->"), strict=True):
            for term in text.split("+") if text.strip() else ():
                match = re.fullmatch(r"(?:([0-9]{1,20})\s*\*?\s*)?([^\s\d.]\S*)", term.strip())
                if not match:
                    raise InputError(
                        f"cannot read {term.strip()!r} in {equation!r}. Write a species, with a "
                        "whole number in front if need be, or leave the side empty."
                    )
                count = checks.whole("a coefficient", int(match[1] or 1), 1, MAX_COEFFICIENT)
                side[self.scope.species_index(match[2])] += count
        if not any(sides):
            raise InputError("both sides are empty. Name a species on at least one.")
        return sides
