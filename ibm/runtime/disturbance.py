"""What the interventions of one instant do to whole individuals."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ibm.kernels.common import note_extinction, note_turnover
from ibm.runtime.job import Job
from patchpop.arrays import Array
from patchpop.model.core import whole_individuals
from patchpop.model.schedule import InterventionState

_STREAM = 2**31 + 1
Rng = Callable[[], np.random.Generator]


def disturbance_rng(seed: int, replicate: int) -> Rng:
    """Made on first use, since counts alone need none."""
    return cache(
        lambda: np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate, _STREAM)))
    )


def has_reason_to_stop(
    interventions: InterventionState | None, clock: float, counts: Array
) -> bool:
    """Whether a kernel's bad rate is only a trigger's, or is about to be given new numbers."""
    return bool(
        interventions
        and (
            clock >= interventions.next_stop
            or interventions.is_triggered(counts / interventions.model.size)
        )
    )


class Disturbance:
    """Counts by species and patch: `before`, `after`, and how many of those before are `kept`."""

    def __init__(self, job: Job, counts: Array, rng: Rng, clock: float, replicate: int) -> None:
        self.job, self.rng, self.clock, self._replicate = job, rng, clock, replicate
        self.before = self.after = self.kept = counts.astype(np.int64)

    @property
    def changes_anything(self) -> bool:
        return self.after is not self.before

    def realise(self, density: Array) -> Array:
        size = self.job.model.size
        if density.sum() * size > self.job.max_population:
            raise self.job.too_many(density, self.job.when(self.clock, self._replicate))
        # A count that was not set must stay as it is, however large.
        wanted = np.where(
            density == self.after / size, self.after, whole_individuals(density * size)
        )
        left, added = np.minimum(wanted, self.after), self.after - self.kept
        self.kept = np.where(added > 0, self.kept, left)
        for cell in zip(*np.nonzero((added > 0) & (left < self.after)), strict=True):
            few = self.after[cell] < 10**9  # beyond that there are no records, so any split serves
            self.kept[cell] = (
                self.rng().hypergeometric(self.kept[cell], added[cell], left[cell]) if few else 0
            )
        self.after = wanted
        return wanted / size

    def count_turnover(self, turnover: Array) -> None:
        for cell in np.flatnonzero(self.before != self.after) if len(turnover) else ():
            note_turnover(turnover, cell, self.before.flat[cell], self.after.flat[cell], self.clock)

    def note_extinctions(self, extinction_times: Array) -> None:
        for species in np.flatnonzero(self.before.any(axis=1) & ~self.after.any(axis=1)):
            note_extinction(extinction_times, self.job.stops, species, self.clock)

    def victims(self, species: int, patch: int) -> Array:
        """Their places among those in the patch, drawn evenly."""
        present = self.before[species, patch]
        return self.rng().choice(present, present - self.kept[species, patch], replace=False)
