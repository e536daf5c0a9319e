"""Everything that is worked out from a model's text: values, starts, traits and processes."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import within
from patchpop.expressions.binding import Scope
from patchpop.expressions.tree import TraitValue
from patchpop.landscapes.landscape import Landscape
from patchpop.landscapes.links import links_of
from patchpop.model.distributions import distributions
from patchpop.model.processes import Lowering, Process
from patchpop.model.traits import resolve_traits
from patchpop.model.values import Overrides, dependents, initial_density, parameter_values

if TYPE_CHECKING:
    from patchpop.model.core import Model

Processes = tuple[Process, ...]


class Lowered:
    def __init__(self, model: "Model") -> None:
        self._model = model
        self._scope = Scope(
            _numbered(model.patches), _numbered(model.species), {**model.parameters, **model.random}
        )
        fixed = replace(self._scope, random=dependents(model.parameters, model.random, self._scope))
        self._written: dict[str, Any] = {
            name: text for name, text in model.parameters.items() if name not in fixed.random
        }
        values, self.random_draws = self._values({}), {}
        self._written = dict(model.parameters)
        for name, part in model.random.items():
            with within(f"random.{name}.draw"):
                laws = self.random_draws[name] = distributions(
                    part.draw, values, fixed, np.arange(len(model.patches))
                )
            means = {law: float(f"{np.dot(*law.points()):.12g}") for law in set(laws.values())}
            self._written[name] = tuple(means[law] for law in laws.values())
        self.home = np.zeros((len(model.species), len(model.patches)), dtype=bool)
        self.initial = np.zeros(self.home.shape)
        for index, (name, species) in enumerate(model.species.items()):
            with within(f"species.{name}.lives_in"):
                self.home[index] = species.lives_in is None
                self.home[index, [fixed.patch(patch) for patch in species.lives_in or ()]] = True
            with within(f"species.{name}.initial"):
                self.initial[index] = initial_density(
                    species.initial, self.home[index], values, fixed
                )
        self.home.flags.writeable = self.initial.flags.writeable = False
        self._links = {}
        for home, (name, species) in zip(self.home, model.species.items(), strict=True):
            for number, move in enumerate(species.moves, 1):
                with within(key := f"species.{name}.moves[{number}]"):
                    self._links[key] = links_of(move, model.patches, fixed, home)
        self.traits = resolve_traits(model.species, self.home, values, fixed)
        self.values, self.processes, self.noises = self.varied({})

    def varied(self, overrides: Overrides) -> tuple[Mapping[str, Array], Processes, Processes]:
        model, values = self._model, self._values(overrides)
        named = {(t.species, t.name): TraitValue(t.column, t.per_patch) for t in self.traits}
        checked = self._written if isinstance(model.patches, Landscape) and not overrides else None
        lower = Lowering(
            replace(self._scope, traits=named), values, self.home, self._links, checked
        )
        processes = (
            *(
                p
                for name, species in model.species.items()
                for p in lower.of_species(name, species)
            ),
            *(lower.of_predation(f"predation[{i}]", p) for i, p in enumerate(model.predation, 1)),
            *(lower.of_reaction(f"reactions[{i}]", r) for i, r in enumerate(model.reactions, 1)),
        )
        noises = (
            lower.of_noise(name, s.noise)
            for name, s in model.species.items()
            if s.noise is not None
        )
        return values, processes, tuple(noises)

    def _values(self, overrides: Overrides) -> dict[str, Array]:
        scales = {"epsilon": self._model.epsilon, "size": self._model.size}
        return parameter_values(self._written, scales, self._scope, overrides)


def _numbered(names: Iterable[str]) -> dict[str, int]:
    return {name: index for index, name in enumerate(names)}
