"""A map from a few parameters to all the others, for work that changes them many times."""

import graphlib
from collections.abc import Collection

import numpy as np

from patchpop.arrays import Array
from patchpop.model.core import Model
from patchpop.model.dependencies import dependents, words_in
from patchpop.model.values import Overrides, evaluated, pieces_of, uses_of


class ParameterMap:
    """It works out again only the parameters that depend on those that are `free`."""

    def __init__(self, model: Model, free: Collection[str]) -> None:
        self.model, self.free = model, list(free)
        written = model.written_parameters
        following = dependents(written, free) & written.keys()
        self._pieces = {name: pieces_of(written[name], model.scope) for name in following}
        uses = {name: uses_of(pieces) & following for name, pieces in self._pieces.items()}
        self._order = list(graphlib.TopologicalSorter(uses).static_order())

    def values(self, overrides: Overrides) -> dict[str, Array]:
        """Return every parameter by patch, as `Model.values_with` would."""
        values = dict(self.model.values)
        for name in self._order:
            own = evaluated(self._pieces[name], values, self.model.scope, checked=False)
            given = overrides.get(name)
            values[name] = own if given is None else np.where(np.isnan(given), own, given)
        return values

    def read_by_rates(self, stop: str | None = None) -> set[str]:
        """Return the free parameters that a rate may use, or the condition `stop`."""
        model = self.model
        words = words_in((model.species, model.predation, model.reactions, stop))
        definitions = {**model.totals, **model.outputs, **model.parameters}
        return {name for name in self.free if dependents(definitions, [name]) & words}
