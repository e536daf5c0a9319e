"""Build the aggregated model for whole individuals: a one-patch model of the totals.

Each total counts one species in a closed group of patches. In the limit of fast moves, its
individuals are spread over the group multinomially, with the stationary *shares* as the chances. A
*cell* is one species in one patch. A *site* is the index of a patch or link among those where a
process acts, and its *actor* is the species whose individuals perform it, or None.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from meanfield.aggregation.formulas.derivation import Derivation
from meanfield.aggregation.formulas.symbolic import at_site, number, tidy
from meanfield.aggregation.formulas.terms import collect
from meanfield.aggregation.formulas.writing import as_exact_text
from meanfield.aggregation.groups import Group
from patchpop.arrays import Array
from patchpop.errors import InputError, quietly
from patchpop.expressions.formula import Formula, hoist
from patchpop.expressions.tree import Apply, Density, Node, Number, Time, patch_of
from patchpop.model.core import Model
from patchpop.model.interventions.schedule import InterventionState, Schedule, outputs_of
from patchpop.model.lowered.interventions import ResolvedIntervention
from patchpop.model.lowered.model import whole_individuals
from patchpop.model.lowered.processes import Process
from patchpop.model.totals import MEAN_DENSITIES
from patchpop.model.written.dependencies import used_by

_MOST_TERMS = 300  # The rates of the reduced model may have this many terms in all.
_TERMS_IN_A_RATE = 6  # A long sum is cut into rates of this many terms.
# Shares are kept above 0, so that those of a group can always be scaled to add up to 1.
_LEAST_SHARE = 1e-300
# Counts are capped here, so that they fit in 64-bit integers.
_LARGEST_COUNT = 1e16
# A chance that is this close to 1 is a certainty, apart from rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """The one-patch `model` whose species are the totals of the `groups` in the `full` model.

    The outputs of `model` are the shares that change, by cell, and the constant shares are in
    `fixed_shares[species, patch]`. Its interventions hold the mean effects, but a simulation draws
    the actual effects with `intervene`.
    """

    full: Model
    model: Model
    groups: Sequence[Group]
    fixed_shares: Array

    def spread(self, counts: Array, outputs: Array | None, rng: np.random.Generator) -> Array:
        """Place one run's `counts[time, total]` in patches, and return `[time, species, patch]`.

        The places are drawn with `rng`, by the shares. `outputs[time, output]` holds the shares
        that change, or is None if there are none.
        """
        shares = np.tile(self.fixed_shares.ravel(), (len(counts), 1))
        if outputs is not None:
            shares[:, [int(name.rpartition("_")[2]) for name in self.model.outputs]] = outputs
        shares = np.clip(np.nan_to_num(shares), _LEAST_SHARE, 1)
        shares = shares.reshape(len(counts), *self.fixed_shares.shape)
        placed = np.zeros(shares.shape, dtype=np.int64)
        for group, totals in zip(self.groups, counts.T, strict=True):
            group_shares = shares[:, group.species, group.members]
            placed[:, group.species, group.members] = rng.multinomial(
                totals, group_shares / group_shares.sum(axis=1, keepdims=True)
            )
        return placed

    def intervene(self, rng: np.random.Generator, time: float, index: int, totals: Array) -> Array:
        """Return the totals' densities `[total, 1]` after the intervention `index` of `model`.

        The individuals in the densities `totals` are placed in patches with `rng`. The full model's
        intervention acts on those at `time`, as in the exact methods, and they are counted again.
        """
        full, size = self.full, self.full.size
        index -= len(self.model.interventions) - len(full.interventions)
        if index < 0:  # This is the extra intervention that draws the groups at the start.
            with quietly():
                return self.drawn_totals(full.initial_counts(), rng) / size
        shares = outputs_of(self.model, np.array([time]), totals[None], [])[..., 0]
        counts = self.spread(np.rint(totals.T * size).astype(np.int64), shares, rng)[0]
        intervention = full.resolved_interventions[index]
        wanted = self._interventions.applied(
            intervention, intervention.patches, counts / size, time
        )
        whole = whole_individuals(np.minimum(wanted * size, _LARGEST_COUNT))
        return self.drawn_totals(whole, rng) / size

    def drawn_totals(self, counts: Array, rng: np.random.Generator) -> Array:
        """Draw the group that each of `counts[..., species, patch]` ends in. Return `[..., total, 1]`."""
        cells, absorption = self._absorption
        by_cell = counts.reshape(*counts.shape[:-2], -1)[..., cells]
        return rng.multinomial(by_cell, absorption).sum(axis=-2)[..., None]

    @cached_property
    def _absorption(self) -> tuple[Array, Array]:
        """The cells that can hold anyone, and the chances `[cell, total]` of ending in a group."""
        absorption = np.zeros((*self.fixed_shares.shape, len(self.groups)))
        for index, group in enumerate(self.groups):
            absorption[group.species, group.sources, index] = group.absorption
        cells = np.flatnonzero(absorption.any(axis=-1))
        absorption = absorption.reshape(-1, len(self.groups))[cells]
        return cells, absorption / absorption.sum(axis=1, keepdims=True)

    @cached_property
    def _interventions(self) -> InterventionState:
        return InterventionState(Schedule(self.full))


def reduced_model_of(model: Model, groups: Sequence[Group], derivation: Derivation) -> ReducedModel:
    """Return the one-patch model of the totals of `model`, with one species for each of `groups`.

    `derivation` supplies the shares as formulas. Raise an error that gives the reason if the model
    cannot be simulated in this way.
    """
    obstacle = MEAN_DENSITIES.obstacle(model)
    try:
        if obstacle or not derivation.closed:
            raise InputError(obstacle or "its shares have no closed form")
        if any(process.net for process in model.processes):
            raise InputError("individuals cannot follow a reversible net rate")
        if _depend_on_their_order(model):
            raise InputError(
                "it takes no priority, persistent or values_at_trigger that could matter"
            )
        return _Builder(model, groups, derivation).build()
    except InputError as reason:
        raise MEAN_DENSITIES.refusal(model, reason) from None


def _depend_on_their_order(model: Model) -> bool:
    """Say whether the result could depend on the order of interventions at the same time."""
    return any(
        one.priority is not None
        or one.persistent is False
        or (one.values_at_trigger and used_by(one.set.values(), model.outputs) & other.set.keys())
        for one, other in itertools.permutations(model.interventions, 2)
    )


class _Builder:
    """Write the tables of the one-patch model, as they would stand in a model file."""

    def __init__(self, model: Model, groups: Sequence[Group], derivation: Derivation) -> None:
        self.model, self.groups, self.derivation = model, groups, derivation
        is_one_per_species = len(groups) == len(model.species)
        self.names = [
            group.name if is_one_per_species else f"total_{index}"
            for index, group in enumerate(groups)
        ]
        self.totals = [sympy.Symbol(name) for name in self.names]
        self._renamed = dict(zip(derivation.totals, self.totals, strict=True))
        # This maps (species, patch) to the index of the group that the patch belongs to.
        self._group = {
            (g.species, int(p)): index for index, g in enumerate(groups) for p in g.members
        }
        # This maps (species, patch) to pairs of a group and the chance of ending up in it.
        self._endings = defaultdict(list)
        for index, group in enumerate(groups):
            for patch, chance in zip(group.sources.tolist(), group.absorption, strict=True):
                self._endings[group.species, patch].append((index, chance))

    def build(self) -> ReducedModel:
        """Return the reduced model, with its events, starts, shares and interventions.

        The rates of all events that do the same to the totals are added up over the patches.
        """
        model, fluxes = self.model, defaultdict(list)
        for process in self.derivation.model.processes:
            if process.is_fast:
                continue
            for site, patch in enumerate(process.patch.tolist()):
                if all((species, patch) in self._group for species in process.reactants):
                    for event, chance, flux in self._events(process, site, patch):
                        fluxes[event].append((chance, flux))
        content: dict[str, Any] = {"reactions": [], "predation": []}
        terms = {event: list(collect(weighted).items()) for event, weighted in fluxes.items()}
        if sum(map(len, terms.values())) > _MOST_TERMS:
            raise InputError(f"its closed form has more than {_MOST_TERMS} terms")
        for event, event_terms in terms.items():
            # A long sum is cut into several events, unless a part of it could be negative.
            terms_per_rate = (
                _TERMS_IN_A_RATE
                if all(weight > 0 for _, weight in event_terms)
                else len(event_terms)
            )
            for first in range(0, len(event_terms), max(terms_per_rate, 1)):
                rate = as_exact_text(
                    sympy.Add(
                        *(
                            number(w) * term
                            for term, w in event_terms[first : first + terms_per_rate]
                        )
                    )
                )
                section = "reactions" if "equation" in dict(event) else "predation"
                content[section].append({**dict(event), "rate": rate})
        # Each total starts with the expected number that end up in its group, rounded.
        starts = model.initial_counts()
        species = {
            name: {
                "initial": whole_individuals(starts[g.species, g.sources] @ g.absorption)
                / model.size
            }
            for name, g in zip(self.names, self.groups, strict=True)
        }
        # A share that is not a constant becomes an output, named by its flat cell index.
        fixed, outputs = np.zeros(model.initial.shape), {}
        for cell in self._group:
            share = self._share(*cell)
            if share.is_Number:
                fixed[cell] = float(share)
            else:
                flat_index = np.ravel_multi_index(cell, fixed.shape)
                outputs[f"share_of_cell_{flat_index}"] = as_exact_text(share)
        content |= {
            "until": model.until,
            "size": model.size,
            "species": species,
            "outputs": outputs,
        }
        content["interventions"] = [
            self._intervention(each) for each in model.resolved_interventions
        ]
        if any(
            (starts[g.species, g.sources] * (g.absorption < 1 - _ROUNDING)).any()
            for g in self.groups
        ):
            # Some start where they can end up in several groups, so that is drawn at time 0.
            at_start = {name: table["initial"] for name, table in species.items()}
            content["interventions"].insert(0, {"at": 0, "set": at_start})
        with quietly():
            return ReducedModel(
                model,
                Model.from_dict(content, source=f"{model.source}, aggregated"),
                self.groups,
                fixed,
            )

    def _share(self, species: int, patch: int) -> Any:
        """Return the share of its total that `species` has in `patch`, as a formula."""
        cell = species * len(self.model.patches) + patch
        share = self.derivation.settled.shares.get(cell, sympy.S.Zero)
        return tidy(self.derivation.written_out(share)).xreplace(self._renamed)

    def _expected_value(
        self, node: Density | Time, patch: int, actor: int | None, dest: int = 0
    ) -> Any:
        """Return the time, or the expected density that `node` reads from `patch`.

        An individual of the species `actor` is surely in its own patch, and each of the others is
        there with the chance that its share gives. A move leads to `dest`.
        """
        if isinstance(node, Time):
            return sympy.Symbol("t")
        actor_group, terms = self._group.get((actor, patch)) if actor is not None else None, []
        place = patch_of(node.where, patch, dest)
        for index, group in enumerate(self.groups):
            if group.species == node.species and (
                node.where == "total" or self._group.get((node.species, place)) == index
            ):
                share = 1 if node.where == "total" else self._share(node.species, place)
                others = self.totals[index]
                if index == actor_group:
                    others = sympy.Symbol(f"others({self.names[index]})")
                terms.append(share * others)
                if (
                    index == actor_group
                    and not node.without_actor
                    and (node.where == "total" or place == patch)
                ):
                    terms.append(number(1 / self.model.size))
        return sympy.Add(*terms)

    def _value(
        self, formula: Formula, site: int, patch: int, actor: int | None, dest: int = 0
    ) -> Any:
        """Return `formula` at `site` in terms of the totals, for an `actor` in `patch`."""
        return at_site(formula, site, lambda node: self._expected_value(node, patch, actor, dest))

    def _events(self, process: Process, site: int, patch: int) -> Iterator[tuple[Any, float, Any]]:
        """Yield each outcome of `process` at `site` as (table entries, chance, rate).

        The entries describe a reaction or a predation among the totals. There are several outcomes
        if a product can end up in more than one group.
        """
        actor = process.actor
        group = {species: self._group[species, patch] for species in process.reactants}
        dest = int(process.dest[site])
        rate = self._value(process.rate, site, patch, actor, dest)
        if actor is not None:
            # The rate of one actor in this patch is multiplied by the chance that it is here.
            rate *= self._share(actor, patch) / (
                1 if process.per_capita else self._expected_value(Density(actor), patch, actor)
            )
        # A brood is the predators born per kill, so this is a predation.
        if process.brood and actor is not None:
            (prey,) = process.changes
            conversion = as_exact_text(self._value(process.brood, site, patch, actor))
            yield (
                (
                    ("predator", self.names[group[actor]]),
                    ("prey", self.names[group[prey]]),
                    ("conversion", conversion),
                ),
                1.0,
                rate,
            )
            return
        reactants = Counter({group[species]: n for species, n in process.reactants.items()})
        product_counts = {species: n for (species, _), n in sorted(process.products.items())}
        choices = [self._endings[s, dest] for s in product_counts]
        if any(
            n > 1 and len(endings) > 1
            for endings, n in zip(choices, product_counts.values(), strict=True)
        ):
            raise InputError(f"the products of {process.label} can end up in separate groups")
        for ends in itertools.product(*choices):
            products = zip((index for index, _ in ends), product_counts.values(), strict=True)
            sides = (
                " + ".join(f"{n} {self.names[index]}" for index, n in side)
                for side in (reactants.items(), products)
            )
            flux = rate if actor is None else rate * self.totals[group[actor]]
            yield (
                (("equation", " -> ".join(sides)),),
                float(np.prod([chance for _, chance in ends])),
                flux,
            )

    def _intervention(self, intervention: ResolvedIntervention) -> dict[str, Any]:
        """Return the table of an intervention on the totals, with the mean effect of its `set`."""

        def value(tree: Node, patch: int) -> Any:
            """Return the expression `tree` in `patch`, in terms of the totals."""
            return self._value(
                hoist(tree, self.model.values, np.array([patch]), np.array([patch])), 0, patch, None
            )

        changes, names = defaultdict(list), list(self.model.species)
        for (name, tree), patch in itertools.product(
            intervention.assignments.items(), intervention.patches.tolist()
        ):
            species = names.index(name)
            wanted = value(Apply("max", (Number(0.0), tree)), patch)
            for index, chance in self._endings[species, patch]:
                changes[index].append(
                    number(chance) * (wanted - self._expected_value(Density(species), patch, None))
                )
        sets = {
            self.names[index]: as_exact_text(sympy.Add(self.totals[index], *parts))
            for index, parts in changes.items()
        }
        if intervention.condition is None:
            return {"at": intervention.times.tolist(), "set": sets}
        return {
            "when": as_exact_text(value(intervention.condition, int(intervention.sites[0]))),
            "at_start": intervention.at_start,
            "set": sets,
        }
