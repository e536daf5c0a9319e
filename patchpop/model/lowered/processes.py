"""A process: one kind of event.

Every engine and every derivation reads the list of these, and nothing else about a model's dynamics.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from patchpop.arrays import Array
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import Node
from patchpop.model.lowered.dispersal import LinkTerms

Kind = Literal["birth", "death", "move", "predation", "reaction", "redraw", "noise", "trigger"]
Place = Literal["here", "dest"]


@dataclass(frozen=True, eq=False)
class Process:
    """One kind of event, stated once for all the sites (patches or links) where it can happen.

    The *actor* is the individual that the event happens to, and `actor` is its species' index, or
    None if there is none. At site i it is in `patch[i]`, the place "here", and `dest[i]` is the
    place "dest". The event waits for its `reactants`, a count by species, to be here, and then adds
    its `stoichiometry`, by species and place. `brood` is the mean number of further offspring of
    the actor. The event runs at `rate / epsilon^time_scale`.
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
    varies_with_epsilon: bool = False  # whether `rate` or `brood` still depends on epsilon
    # `rate` in the parameters' names, by its key in `written`; and `brood` likewise.
    trees: Mapping[str, Node] = field(default_factory=dict)
    brood_tree: Node | None = None
    is_from_sbml: bool = False
    # For a move, by the same key: what is needed to write its rate out for one link.
    link_terms: Mapping[str, LinkTerms] = field(default_factory=dict)
    other_texts: tuple[Any, ...] = ()  # further texts in its rate, such as a dispersal kernel

    @property
    def texts(self) -> set[Any]:
        """Every text that its rate is made from, as the user wrote it."""
        return {text for _, text in set(self.written)} | {*self.other_texts}

    def tree_at(self, site: int, guarded: bool = False) -> Node:
        """Return its rate at one site as a tree of the parameters' names.

        A `guarded` tree stays finite if the parameters change so that a dispersal kernel adds up to
        0 over a patch's links.
        """
        key, places = self.written[site][0], (int(self.patch[site]), int(self.dest[site]))
        terms = self.link_terms.get(key)
        return terms.written_out(self.trees[key], *places, guarded) if terms else self.trees[key]

    @property
    def is_fast(self) -> bool:
        return self.time_scale > 0

    @cached_property
    def changes_patch(self) -> bool:
        return any(place == "dest" for _, place in self.stoichiometry)

    @cached_property
    def changes(self) -> dict[int, int]:
        """The change in each species' count in the actor's own patch."""
        return {s: n for (s, place), n in self.stoichiometry.items() if place == "here"}

    @property
    def needs(self) -> Mapping[int, int]:
        """This is another name for `reactants`."""
        return self.reactants

    @property
    def products(self) -> Counter[tuple[int, Place]]:
        """The individuals that are there after the event, by species and place, without any brood."""
        products = Counter[tuple[int, Place]]({(s, "here"): n for s, n in self.reactants.items()})
        products.update(self.stoichiometry)
        # The unary plus drops the counts that are not positive.
        return +products

    def jumps(self) -> Iterator[tuple[int, Array, int]]:
        """Yield each entry of the stoichiometry as a species, its patch at each site, and its change."""
        for (species, place), change in self.stoichiometry.items():
            yield species, self.dest if place == "dest" else self.patch, change

    def changes_among(self, species: int) -> Array:
        """Return `changes` as an array by species, where `species` is how many the model has."""
        return np.array([self.changes.get(each, 0) for each in range(species)], dtype=float)

    def scaled(self, rate: Any, epsilon: Any, size: Any = 1.0) -> Any:
        """Convert a value of `rate` to events per unit of slow time.

        The result is for one actor if the process is per capita. Otherwise it is for the whole
        site, with `size` individuals to a unit of density.
        """
        rate = rate if self.per_capita else rate * size
        return rate / epsilon**self.time_scale if self.is_fast else rate

    @property
    def actor_dies(self) -> bool:
        """Whether the event removes the actor, which is so unless its species is among the products."""
        if self.actor is None or self.changes_patch:
            return False
        return self.reactants[self.actor] + self.changes.get(self.actor, 0) == 0

    @property
    def victims(self) -> dict[int, int]:
        """How many of each species it removes besides the actor. They are drawn evenly from the patch."""
        # Subtracting the boolean leaves out the actor itself, if it dies.
        lost = {s: -n - (s == self.actor and self.actor_dies) for s, n in self.changes.items()}
        return {s: n for s, n in lost.items() if n > 0 and not self.changes_patch}

    @property
    def newborn(self) -> dict[int, int]:
        """How many of each species it adds besides a brood. A reactant of that species is their parent."""
        return {species: change for species, change in self.changes.items() if change > 0}
