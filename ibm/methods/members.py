"""This module applies interventions to individuals, in the engines that keep a record of each.

A *record* is a row of an individual's id, its parent's id, its time of birth, and its traits.
"""

from typing import Protocol

import numpy as np

from ibm.kernels.population import BORN, ID, MOVED, PARENT, TRAITS, WAS_BORN, may_be_sampled
from ibm.runtime.disturbance import Rng
from ibm.runtime.event_log import EventLog, record_width
from patchpop.arrays import Array
from patchpop.model.lowered.ages import with_ages
from patchpop.model.lowered.heredity import Descent, source_of


class Storage(Protocol):
    """The place where an engine keeps its individuals' records."""

    def take(self, species: int, patch: int) -> Array:
        """Remove all of the species from the patch, and return their records."""

    def put(self, species: int, patch: int, records: Array) -> None:
        """Add individuals of the species, with these records, to the patch."""


class RecordMembers:
    """This class kills, moves and adds individuals at one instant, and logs those events.

    `storage` holds the records, `log` is the replicate's event log, and `rng` returns the random
    generator. `now` is the kernel's own record of the clock and the next id, and is changed in
    place. In the methods, species and patches are indices, and `members` is an array of records.
    """

    def __init__(self, storage: Storage, log: EventLog, now: Array, rng: Rng) -> None:
        self.take, self.put = storage.take, storage.put
        self._log, self._now, self._rng = log, now, rng
        self._job, self._model, self._clock = log.job, log.job.model, float(now["clock"])

    def bury(self, species: int, patch: int, members: Array) -> None:
        """Log the deaths of individuals that have been taken out of the patch."""
        # The index after the last process stands for death by an intervention.
        self._note(len(self._model.processes), species, patch, members)

    def move(self, species: int, dest: int, members: Array) -> None:
        """Put individuals into the patch `dest`, and redraw the traits drawn on arrival."""
        self._note(MOVED, species, dest, members)
        for trait in self._model.traits:
            if trait.species == species and trait.on_arrival:
                drawn = trait.sample(self._rng(), dest, len(members), self._model.source)
                members[:, TRAITS + trait.column_in(dest)] = drawn
        self.put(species, dest, members)

    def bear(
        self, species: int, patch: int, count: int, parents: Array | None, descent: Descent
    ) -> None:
        """Add `count` new individuals of the species to the patch.

        `parents` holds the record of each one's parent, or is None if they have none. `descent`
        gives the parents' species, and says whether the newcomers are those parents matured. If so,
        they keep their inherited traits unchanged. Every newcomer starts at age 0.
        """
        newborn = np.full((count, record_width(self._model)), np.nan)
        newborn[:, ID], newborn[:, BORN] = self._now["born"] + np.arange(count), self._clock
        self._now["born"] += count
        if parents is not None:
            newborn[:, PARENT] = parents[:, ID]
        for trait in (each for each in self._model.traits if each.species == species):
            parent_trait = source_of(self._model.traits, trait, descent.actor)
            for place in trait.drawn_in(patch):
                inherited = None
                if parents is not None and parent_trait:
                    inherited = parents[:, TRAITS + parent_trait.column_in(place)]
                column = TRAITS + trait.column_in(place)
                if trait.is_age:
                    newborn[:, column] = self._clock
                elif inherited is not None and descent.matures:
                    newborn[:, column] = inherited
                else:
                    newborn[:, column] = trait.sample(
                        self._rng(), place, count, self._model.source, inherited
                    )
        self._note(WAS_BORN, species, patch, newborn)
        self.put(species, patch, newborn)

    def traits_of(self, species: int, members: Array) -> Array:
        """Return the trait values `[member, column]`, with ages in place of times of birth."""
        return with_ages(self._model.ages, species, members[:, TRAITS:], self._clock)

    def _note(self, what: int, species: int, patch: int, records: Array) -> None:
        """Log an event for each of the individuals that may be in the followed sample.

        `what` is `WAS_BORN`, `MOVED`, or the index of a cause of death. If life histories are kept,
        a death is logged for every individual.

        The followed sample is the `job.follow` individuals whose paths are kept.
        """
        job, ids = self._job, records[:, ID]
        if not (what >= 0 and "histories" in job.tables):
            records = records[may_be_sampled(ids, job.follow)]
        if job.tables and len(records):
            event_columns = np.tile([what, self._clock, species, patch], (len(records), 1))
            self._log.add(np.hstack([event_columns, records]))
