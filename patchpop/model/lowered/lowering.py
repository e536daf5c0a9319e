"""Lower births, deaths, moves, predation and reactions to one list of processes.

Each rate's text is parsed, its names are bound, its leading power of epsilon is taken out, and its
constant parts are evaluated at every *site*, which is a patch or a link. A `key` is the place in the
model file that messages name.

To *hoist* a tree is to evaluate those constant parts, which gives a `Formula`. A process's *actor*
is the species whose individuals have the rate, and its *brood* is the mean number of the actor's
offspring in one event. A time scale is a power of 1/epsilon, so 0 is slow. Species and patches are
indices.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, within
from patchpop.expressions.binding import Scope, bind, seen_from
from patchpop.expressions.formula import Formula, hoist
from patchpop.expressions.tree import Apply, Node
from patchpop.landscapes.links import Links
from patchpop.model.lowered import dispersal
from patchpop.model.lowered.dispersal import Dispersal, LinkTerms
from patchpop.model.lowered.divisors import check_divisors
from patchpop.model.lowered.processes import Kind, Process
from patchpop.model.lowered.time_scales import (
    Power,
    Scaled,
    declared_scale,
    power_of,
    scaled,
    times_epsilon,
    without_traces,
)
from patchpop.model.lowered.traits import REDRAW_WORDS
from patchpop.model.lowered.values import LARGEST_VALUE
from patchpop.model.written.equations import sides_of
from patchpop.parts import Move, Predation, Reaction, Species


class _Piece(NamedTuple):
    """The sites of a process that one entry of `moves` gives."""

    rate: Formula
    scaled_rate: Scaled  # the rate as a tree of names, with its time scale
    patch: Array
    dest: Array
    written: tuple[str, Any]  # its key, and its text
    move: Move
    terms: LinkTerms  # the sums over links that the rate uses


@dataclass(frozen=True)
class Lowering:
    """Builds one model's processes, from the names in `scope` and the parameter `values`."""

    scope: Scope
    values: Mapping[str, Array]
    home: Array  # [species, patch]: whether the species can be there
    links: Mapping[str, Links]  # by the move's key
    powers: Mapping[str, Power]  # of the parameters that depend on epsilon
    habitats: Mapping[int, Node]  # by species: its `lives_in`, if an intervention can change that
    # The parameters as written, if rates are to be checked for division by 0.
    checked: Mapping[str, Any] | None = None
    is_as_written: bool = False  # whether `values` are the model's own
    is_limit: bool = False  # whether `values` are those at a vanishing epsilon

    def of_species(self, name: str, species: Species) -> Iterator[Process]:
        """Yield a species' births, deaths and moves, and the redraws of its traits."""
        actor = self.scope.species[name]
        patch = np.flatnonzero(self.home[actor])
        vital: list[tuple[Kind, Any, int]] = [
            ("birth", species.birth, 1),
            ("death", species.death, -1),
        ]
        for kind, rate, change in vital:
            if rate is not None:
                key, label = f"species.{name}.{kind}", f"{kind} of {name}"
                yield self._local(
                    kind, label, key, rate, patch, reactants={actor: 1}, changes={actor: change}
                )
        yield from self._moves(name, species)
        for trait_name, trait in species.traits.items():
            if trait.redraw not in REDRAW_WORDS:
                key = f"species.{name}.traits.{trait_name}.redraw"
                label = f"redraw of {name}.{trait_name}"
                process = self._local(
                    "redraw", label, key, trait.redraw, patch, reactants={actor: 1}, changes={}
                )
                yield replace(process, redraws=trait_name)

    def of_noise(self, name: str, noise: Any) -> Process:
        """Return a species' noise as a process whose rate is its strength. No engine fires it."""
        actor = self.scope.species[name]
        patch, key = np.flatnonzero(self.home[actor]), f"species.{name}.noise"
        as_written = replace(self, scope=replace(self.scope, traits={}), powers={})
        return as_written._local(
            "noise", f"noise of {name}", key, noise, patch, reactants={actor: 0}, changes={}
        )

    def of_predation(self, key: str, predation: Predation, apart: bool) -> Iterator[Process]:
        """Yield the process of a predation: a kill, with the predator's offspring as its brood.

        With `apart`, the kills and the offspring become two processes if their time scales differ.
        """
        with within(key):
            predator = self.scope.species_index(predation.predator)
            prey = self.scope.species_index(predation.prey)
            patch = self._shared_patches([predator, prey])
        label = f"predation of {predation.prey} by {predation.predator}"
        reactants = Counter([predator, prey])  # a cannibal needs a second individual
        with within(f"{key}.fast"):
            scale = declared_scale(predation.fast, default=0)
        kills = self._local(
            "predation", label, f"{key}.rate", predation.rate, patch, reactants, {prey: -1}, scale
        )
        with within(f"{key}.conversion"):
            births = self._formula(predation.conversion, predator, patch, kills.time_scale)[0]
        tree, process = births.tree, replace(kills, time_scale=births.time_scale)
        # A conversion that uses epsilon can put the births on another time scale than the kills.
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
        """Return the process of a reaction, in the patches that all its species share."""
        with within(reaction.sbml or f"{key}.equation"):
            reactants, products = sides_of(reaction.equation, self.scope, fractions=True)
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
            scale = declared_scale(reaction.fast, default=0)
        process = self._local(
            "reaction",
            label,
            reaction.sbml or f"{key}.rate",
            reaction.rate,
            patch,
            reactants,
            changes,
            scale,
        )
        return replace(
            process,
            net=bool(reaction.net),
            per_capita=bool(reaction.per_capita),
            is_from_sbml=bool(reaction.sbml),
        )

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
        """Return a process that stays within each of the patches `patch`.

        `reactants` and `changes` are by species, and the first reactant is the actor. `declared` is the
        time scale that the key `fast` gives it.
        """
        actor = next(iter(reactants), None)
        with within(key):
            made = [species for species in changes if species not in reactants]
            scaled_rate, formula = self._formula(rate, actor, patch, declared, arrivals=made)
        written = ((key, rate),) * len(patch)
        stoichiometry: Any = {(species, "here"): change for species, change in changes.items()}
        return Process(
            kind=kind,
            label=label,
            actor=actor,
            reactants=dict(reactants),
            stoichiometry=stoichiometry,
            rate=formula,
            patch=patch,
            dest=patch,
            written=written,
            time_scale=scaled_rate.time_scale,
            varies_with_epsilon=scaled_rate.varies,
            trees={key: scaled_rate.tree},
        )

    def _formula(
        self,
        written: Any,
        actor: int | None,
        patch: Array,
        declared: int,
        arrivals: Sequence[int] = (),
    ) -> tuple[Scaled, Formula]:
        """Bind a rate within patches, and return its scaled tree and its formula.

        `arrivals` are the species that it brings to a patch, which must be habitat at the time.
        """
        tree = bind(written, replace(self.scope, is_rate=True, actor=actor))
        if self.checked is not None:
            check_divisors(tree, self.scope, self.checked, self.values, patch, patch)
        for habitat in (self.habitats[each] for each in arrivals if each in self.habitats):
            tree = Apply("*", (tree, habitat))
        return self._hoisted(tree, declared, patch, patch)

    def _hoisted(
        self, tree: Node, declared: int, patch: Array, dest: Array
    ) -> tuple[Scaled, Formula]:
        """Return a bound rate with its time scale taken out, and its formula at the sites.

        `declared` is the time scale that the key `fast` gives it.
        """
        scaled_rate = scaled(tree, declared, self.powers)
        formula = hoist(scaled_rate.tree, self.values, patch, dest)
        return scaled_rate, without_traces(
            formula
        ) if self.is_limit and scaled_rate.varies else formula

    def _moves(self, name: str, species: Species) -> Iterator[Process]:
        """Yield a species' moves, and its deaths on the way.

        Moves whose rates differ only in their numbers make one process.
        """
        actor = self.scope.species[name]
        alike: dict[tuple[Node, int], list[_Piece]] = defaultdict(list)
        deaths = []
        for number, move in enumerate(species.moves, 1):
            for piece in self._pieces(f"species.{name}.moves[{number}]", move, actor):
                if piece.written[0].endswith(".survival"):
                    deaths.append(piece)
                else:
                    alike[piece.rate.tree, piece.scaled_rate.time_scale].append(piece)
        leaves: Any = {(actor, "here"): -1}
        for pieces in alike.values():
            yield _joined("move", f"move of {name}", actor, leaves | {(actor, "dest"): 1}, pieces)
        for piece in deaths:
            yield _joined("death", f"death of {name} on the way", actor, leaves, [piece])

    def _pieces(self, key: str, move: Move, actor: int) -> Iterator[_Piece]:
        """Yield the rates of arriving, and of dying on the way, that one entry of `moves` gives."""
        links = self.links[key]
        is_away = links.patch != links.dest
        if not is_away.all():
            links = links._replace(measures={**links.measures, dispersal.AWAY: is_away * 1.0})
        with within(f"{key}.fast"):
            scale = declared_scale(move.fast, default=1)
        lowering = replace(self, values=dispersal.with_measures(self.values, links))
        if (rates := lowering._dispersal(key, move, actor, links)) is None:
            return
        powers = {name: power_of(tree, self.powers) for name, tree in rates.terms.sums.items()}
        # A link from a patch to itself has had its share of the sums, and is no move.
        links = links.only(is_away)
        values = dispersal.with_measures({**self.values, **rates.sums}, links)
        lowering = replace(self, values=values, powers={**self.powers, **powers})
        starts = np.unique(links.patch) if rates.dying else links.patch
        for part, tree, patch, dest in (
            ("rate", rates.arriving, links.patch, links.dest),
            ("survival", rates.dying, starts, starts),
        ):
            if tree is None:
                continue
            sites = [(tree, patch, dest)]
            # A sum over links that changes during a run needs a separate tree at each site.
            if rates.is_by_link(tree):
                sites = [
                    (rates.terms.written_out(tree, a.item(), b.item(), guarded=True), a, b)
                    for a, b in zip(patch[:, None], dest[:, None], strict=True)
                ]
            for each, here, there in sites:
                scaled_rate, rate = lowering._hoisted(each, scale, here, there)
                # The tree that is kept has its sums by name, and not written out.
                scaled_rate = scaled_rate._replace(
                    tree=times_epsilon(tree, scaled_rate.time_scale - scale)
                )
                written = f"{key}.{part}", getattr(move, part)
                yield _Piece(rate, scaled_rate, here, there, written, move, rates.terms)

    def _dispersal(self, key: str, move: Move, actor: int, links: Links) -> Dispersal | None:
        """Bind and check a move's rate, kernel and survival. Return None if no link leaves its patch."""
        scope = replace(
            self.scope, is_rate=True, is_move=True, actor=actor, measures=links.measures
        )
        trees: dict[str, Any] = dict.fromkeys(("rate", "kernel", "survival"))
        for part in (part for part in trees if getattr(move, part) is not None):
            with within(f"{key}.{part}"):
                tree = trees[part] = bind(getattr(move, part), scope)
                if self.checked is not None:
                    check_divisors(tree, self.scope, self.checked, self.values, *links[:2])
                if part != "rate" and self.is_as_written:
                    upper_bound = 1 if part == "survival" else LARGEST_VALUE
                    dispersal.check_range(
                        tree, upper_bound, links, self.values, list(scope.patches)
                    )
        if trees["kernel"] and dispersal.reads_link(trees["rate"]):
            raise InputError(
                f"{key}.rate: with a kernel it is the whole rate of leaving, so it cannot use dest, "
                "distance or weight. Put those in the kernel."
            )
        if (links.patch == links.dest).all():
            return None
        habitat = seen_from(self.habitats[actor], "dest") if actor in self.habitats else None
        with within(key):
            return dispersal.dispersal_of(**trees, habitat=habitat, links=links, values=self.values)

    def _shared_patches(self, species: list[int]) -> Array:
        """Return the patches where all these species can live. It is an error if there is none."""
        patch = np.flatnonzero(self.home[species].all(axis=0))
        if not len(patch):
            raise InputError(
                "these species share no patch, so it can never happen. Check lives_in."
            )
        return patch


def _joined(kind: Kind, label: str, actor: int, changes: Any, pieces: list[_Piece]) -> Process:
    """Return one process with the sites of all the `pieces`, whose rates have the same shape."""
    first = pieces[0]
    # Once pieces are joined, any of the formula's constants may differ between a patch's links.
    by_link = first.rate.by_link if len(pieces) == 1 else frozenset(range(len(first.rate.values)))
    values = np.concatenate([each.rate.values for each in pieces], axis=-1)
    patch, dest = np.hstack([(each.patch, each.dest) for each in pieces])
    written = tuple(itertools.chain(*([each.written] * len(each.patch) for each in pieces)))
    texts = (
        text for each in pieces for text in (each.move.rate, each.move.kernel, each.move.survival)
    )
    return Process(
        kind=kind,
        label=label,
        actor=actor,
        reactants={actor: 1},
        stoichiometry=changes,
        rate=Formula(first.rate.tree, values, by_link),
        patch=patch,
        dest=dest,
        written=written,
        time_scale=first.scaled_rate.time_scale,
        varies_with_epsilon=any(each.scaled_rate.varies for each in pieces),
        trees={each.written[0]: each.scaled_rate.tree for each in pieces},
        link_terms={each.written[0]: each.terms for each in pieces},
        other_texts=tuple({text for text in texts if text is not None}),
    )
