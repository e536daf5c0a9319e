"""This module defines one animal as a Mesa agent. Subclass it for behaviour that no formula states."""

import itertools
import weakref
from typing import Any, Protocol

import numpy as np
from mesa.discrete_space import CellAgent

from ibm.agents.events import Event
from patchpop.arrays import Array
from patchpop.model.core import Model
from patchpop.model.lowered.heredity import source_of
from patchpop.model.lowered.traits import ResolvedTrait


class HostModel(Protocol):
    """The attributes that an individual reads from the `AgentModel` that it lives in."""

    spec: Model
    clock: float
    grid: Any  # This is Mesa's network of patches.
    rng: np.random.Generator
    trait_columns: int  # This is the length of each individual's array of trait values.
    is_founding: bool  # This is true while the starting population is being made.
    is_maturing: bool  # This is true if the agent being made is its parent's next stage.


class _Counters(weakref.WeakKeyDictionary[Any, Any]):
    """A table that gives each model its own counter of agent ids, and does not keep the model alive."""

    def __getitem__(self, model: Any) -> Any:
        return self.setdefault(model, itertools.count(1))


class Individual(CellAgent):
    """A Mesa agent. Override `rate`, `begin` and `acted` to give it behaviour.

    It has `species`, `patch`, `born`, `age`, `parent_id` and `traits`.

    Parameters
    ----------
    model
        The `AgentModel` that it lives in.
    species
        Its species' name.
    patch
        The name of the patch where it appears.
    parent
        Its parent, or None for a founder or an immigrant.
    """

    # Mesa 3.3 numbers agents from a table that keeps every model alive.
    _ids = _Counters()

    def rate(self, event: Event, from_file: float) -> float:
        """Give this individual's rate for an event.

        It is asked again after every event, and must not change in between: it may use memory and other
        agents, but not the clock or random numbers.

        Parameters
        ----------
        event
            What could happen.
        from_file
            The rate that the model file states.

        Returns
        -------
        float
            The rate.
        """
        return from_file

    def begin(self, parent: "Individual | None") -> None:
        """Set up a new individual. The model calls this once, just after the birth.

        Parameters
        ----------
        parent
            Its parent, which is of another species if it inherits from that one. Founders and
            immigrants have None.
        """

    def acted(self, event: Event) -> None:
        """React to an event. The model calls this after each of its own events that it survives.

        Parameters
        ----------
        event
            What happened.
        """

    def __init__(
        self, model: HostModel, species: str, patch: str, parent: "Individual | None"
    ) -> None:
        super().__init__(model)
        self.species, self.born = species, model.clock
        self.parent_id = None if parent is None else parent.unique_id
        self.cell = model.grid[patch]
        self._species_traits = [trait for trait in model.spec.traits if trait.owner == species]
        # This has a column for each trait, or for each trait and patch if it differs by patch.
        self.values: Array = np.full(model.trait_columns, np.nan)
        for trait in self._species_traits:
            for patch_index in trait.drawn_in(self._patch_index):
                self._draw(trait, patch_index, parent)
            if trait.is_age:
                # An age is stored as the time of birth. Only founders start older than 0.
                self.born -= self.values[trait.column] * model.is_founding
                self.values[trait.column] = self.born

    @property
    def age(self) -> float:
        """The time since this individual was born."""
        return float(self.model.clock - self.born)

    @property
    def patch(self) -> str:
        """The name of the patch that this individual is in."""
        return str(self.cell.coordinate)

    @property
    def traits(self) -> dict[str, float]:
        """The values of its traits in its present patch, by name. Age is left out."""
        return {
            trait.name: float(self.values[trait.column_in(self._patch_index)])
            for trait in self._species_traits
            if not trait.is_age
        }

    def redraw(self, event: Event) -> None:
        """Draw afresh the trait that the event calls for."""
        for trait in self._species_traits:
            if event.process.redraws == trait.name:
                for patch_index in trait.drawn_in(self._patch_index):
                    self._draw(trait, patch_index)

    def arrive(self) -> None:
        """Draw afresh the traits that change with each new patch."""
        for trait in self._species_traits:
            if trait.on_arrival:
                self._draw(trait, self._patch_index)

    @property
    def _patch_index(self) -> int:
        return int(self.model.spec.patches.index(self.patch))

    def _draw(
        self, trait: ResolvedTrait, patch_index: int, parent: "Individual | None" = None
    ) -> None:
        """Set the trait's value for the patch with index `patch_index`.

        If the trait is inherited from `parent`, the value is the parent's plus any mutation, except
        that an individual that matures keeps it unchanged. Otherwise it is a fresh draw.
        """
        column, model = trait.column_in(patch_index), self.model
        value = None  # An inherited value is an array of length 1, as `sample` takes and gives.
        if parent:
            species = list(model.spec.species).index(parent.species)
            source = source_of(model.spec.traits, trait, species)
            value = parent.values[[source.column_in(patch_index)]] if source else None
        if value is None or not model.is_maturing:
            value = trait.sample(model.rng, patch_index, 1, model.spec.source, value)
        self.values[column] = value[0]
