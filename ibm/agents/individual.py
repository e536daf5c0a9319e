"""One animal, as a Mesa agent. Subclass it for behaviour that no formula states."""

import itertools
import weakref
from typing import TYPE_CHECKING, Any

import numpy as np
from mesa.discrete_space import CellAgent

from ibm.agents.events import Event
from patchpop.arrays import Array
from patchpop.model.lowered.heredity import source_of
from patchpop.model.lowered.traits import ResolvedTrait

if TYPE_CHECKING:
    from ibm.agents.model import AgentModel


class _Counters(weakref.WeakKeyDictionary[Any, Any]):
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
        """Called once it is born.

        Parameters
        ----------
        parent
            Its parent, which is of another species if it inherits from that one. Founders and
            immigrants have None.
        """

    def acted(self, event: Event) -> None:
        """Called after each of its own events that it survives.

        Parameters
        ----------
        event
            What happened.
        """

    def __init__(
        self, model: "AgentModel", species: str, patch: str, parent: "Individual | None"
    ) -> None:
        super().__init__(model)
        self.species, self.born = species, model.clock
        self.parent_id = None if parent is None else parent.unique_id
        self.cell = model.grid[patch]
        self._own = [trait for trait in model.spec.traits if trait.owner == species]
        self.values: Array = np.full(model.trait_columns, np.nan)
        for trait in self._own:
            for place in trait.drawn_in(self._place):
                self._draw(trait, place, parent)
            if trait.is_age:  # it is kept as the time of birth
                self.born -= self.values[trait.column] * model.is_founding
                self.values[trait.column] = self.born

    @property
    def age(self) -> float:
        return float(self.model.clock - self.born)

    @property
    def patch(self) -> str:
        return str(self.cell.coordinate)

    @property
    def traits(self) -> dict[str, float]:
        """The values that count where it is now."""
        return {
            trait.name: float(self.values[trait.column_in(self._place)])
            for trait in self._own
            if not trait.is_age
        }

    def redraw(self, event: Event) -> None:
        """Draw afresh the trait that the event calls for."""
        for trait in self._own:
            for place in trait.drawn_in(self._place) if event.process.redraws == trait.name else ():
                self._draw(trait, place)

    def arrive(self) -> None:
        """Draw afresh the traits that change with each new patch."""
        for trait in self._own:
            if trait.on_arrival:
                self._draw(trait, self._place)

    @property
    def _place(self) -> int:
        return int(self.model.spec.patches.index(self.patch))

    def _draw(self, trait: ResolvedTrait, place: int, parent: "Individual | None" = None) -> None:
        column, model = trait.column_in(place), self.model
        inherited = None
        if parent:
            species = list(model.spec.species).index(parent.species)
            source = source_of(model.spec.traits, trait, species)
            inherited = parent.values[[source.column_in(place)]] if source else None
        if inherited is None or not model.is_maturing:
            inherited = trait.sample(model.rng, place, 1, model.spec.source, inherited)
        self.values[column] = inherited[0]
