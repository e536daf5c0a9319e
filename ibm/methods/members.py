"""What interventions do to the individuals of an engine that keeps a record of each."""

from typing import Protocol

import numpy as np

from ibm.kernels.population import BORN, ID, MOVED, PARENT, TRAITS, WAS_BORN, may_be_sampled
from ibm.runtime.disturbance import Rng
from ibm.runtime.event_log import EventLog, record_width
from patchpop.arrays import Array
from patchpop.model.lowered.ages import with_ages
from patchpop.model.lowered.heredity import Descent, source_of


class Storage(Protocol):
    def take(self, species: int, patch: int) -> Array: ...

    def put(self, species: int, patch: int, records: Array) -> None: ...


class RecordMembers:
    """`now` is the kernel's own, which has the clock and the next id."""

    def __init__(self, storage: Storage, log: EventLog, now: Array, rng: Rng) -> None:
        self.take, self.put = storage.take, storage.put
        self._log, self._now, self._rng = log, now, rng
        self._job, self._model, self._clock = log.job, log.job.model, float(now["clock"])

    def bury(self, species: int, patch: int, members: Array) -> None:
        self._note(len(self._model.processes), species, patch, members)

    def move(self, species: int, dest: int, members: Array) -> None:
        self._note(MOVED, species, dest, members)
        for trait in self._model.traits:
            if trait.species == species and trait.on_arrival:
                drawn = trait.sample(self._rng(), dest, len(members), self._model.source)
                members[:, TRAITS + trait.column_in(dest)] = drawn
        self.put(species, dest, members)

    def bear(
        self, species: int, patch: int, count: int, parents: Array | None, descent: Descent
    ) -> None:
        young = np.full((count, record_width(self._model)), np.nan)
        young[:, ID], young[:, BORN] = self._now["born"] + np.arange(count), self._clock
        self._now["born"] += count
        if parents is not None:
            young[:, PARENT] = parents[:, ID]
        for trait in (each for each in self._model.traits if each.species == species):
            source = source_of(self._model.traits, trait, descent.actor)
            for place in trait.drawn_in(patch):
                inherited = None
                if parents is not None and source:
                    inherited = parents[:, TRAITS + source.column_in(place)]
                column = TRAITS + trait.column_in(place)
                if trait.is_age:
                    young[:, column] = self._clock
                elif inherited is not None and descent.matures:
                    young[:, column] = inherited
                else:
                    young[:, column] = trait.sample(
                        self._rng(), place, count, self._model.source, inherited
                    )
        self._note(WAS_BORN, species, patch, young)
        self.put(species, patch, young)

    def traits_of(self, species: int, members: Array) -> Array:
        return with_ages(self._model.ages, species, members[:, TRAITS:], self._clock)

    def _note(self, what: int, species: int, patch: int, records: Array) -> None:
        job, ids = self._job, records[:, ID]
        if not (what >= 0 and "histories" in job.tables):
            records = records[may_be_sampled(ids, job.follow)]
        if job.tables and len(records):
            head = np.tile([what, self._clock, species, patch], (len(records), 1))
            self._log.add(np.hstack([head, records]))
