"""What the interventions of one instant do to whole individuals."""

import itertools
from collections.abc import Callable
from functools import cache, partial
from typing import Protocol

import numpy as np

from ibm.kernels.common import note_extinction, note_turnover
from ibm.runtime.job import Job
from patchpop.arrays import Array
from patchpop.errors import warn
from patchpop.model.interventions.schedule import InterventionState
from patchpop.model.lowered.heredity import Descent, heirs_of
from patchpop.model.lowered.model import whole_individuals
from patchpop.model.lowered.pulses import Pulse

_STREAM = 2**31 + 1
MATERIAL = 0.1
Rng = Callable[[], np.random.Generator]


def disturbance_rng(seed: int, replicate: int) -> Rng:
    """Made on first use, since many interventions need none."""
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


class Members(Protocol):
    """The individuals of an engine that tells them apart. They come as an array, with a row for each."""

    def take(self, species: int, patch: int) -> Array:
        """All who are there, who stay out until they are put back or buried."""

    def put(self, species: int, patch: int, members: Array) -> None: ...

    def bury(self, species: int, patch: int, members: Array) -> None: ...

    def move(self, species: int, dest: int, members: Array) -> None: ...

    def bear(
        self, species: int, patch: int, count: int, parents: Array | None, descent: Descent
    ) -> None:
        """Add newcomers, each with its row of `parents`, who are of the species `descent.actor`."""

    def traits_of(self, species: int, members: Array) -> Array:
        """`[member, column]`, with ages as ages."""


class Disturbance:
    """`before` and `after` are counts, by species and patch. Any `members` are changed to match."""

    def __init__(
        self,
        job: Job,
        counts: Array,
        rng: Rng,
        clock: float,
        replicate: int,
        members: Members | None,
    ) -> None:
        self.job, self.rng, self.clock, self._replicate = job, rng, clock, replicate
        self.before = self.after = counts.astype(np.int64)
        self._members = members

    @property
    def changes_anything(self) -> bool:
        return self.after is not self.before

    def realise(self, density: Array, key: str) -> Array:
        """Those removed are drawn evenly, and those added have no parent."""
        size, members = self.job.model.size, self._members
        self._check_room(density * size)
        # A count that was not set must stay as it is, however large.
        exact = np.where(density == self.after / size, self.after, density * size)
        wanted = np.where(exact == self.after, self.after, whole_individuals(exact))
        errors, meant = (wanted - exact).sum(axis=1), np.abs(exact - self.after).sum(axis=1)
        if (np.abs(errors) > MATERIAL * meant + 1e-6).any() and not self.job.intervene:
            self.job.rounded.add(key)
        for species, patch in np.argwhere(wanted != self.after).tolist() if members else ():
            assert members is not None
            if (change := wanted[species, patch] - self.after[species, patch]) > 0:
                members.bear(species, patch, change, None, Descent(species, False))
                continue
            present = members.take(species, patch)
            dies = self.rng().permutation(len(present)) < -change
            members.bury(species, patch, present[dies])
            members.put(species, patch, present[~dies])
        self.after = wanted
        return wanted / size

    def apply(self, pulse: Pulse) -> Array:
        if self._members:
            after = self._apply_to_each(pulse, self._members)
        else:
            self._check_room(after := pulse.applied(self.after, self.rng()))
        self.after = after.astype(np.int64)
        return after / self.job.model.size

    def _apply_to_each(self, pulse: Pulse, members: Members) -> Array:
        """Arrivals wait until all have acted, so that nobody acts twice."""
        after, arrivals = self.after.astype(float), []
        heirs = {action: heirs_of(self.job.model.traits, action) for action in pulse.actions}
        for actor, (site, patch) in itertools.product(
            pulse.actors, enumerate(pulse.patches.tolist())
        ):
            present = ones = traits = None
            if actor is not None:
                if not self.after[actor, patch]:
                    continue
                present = members.take(actor, patch)
                ones, traits = (
                    np.ones((len(present), 1), np.int64),
                    members.traits_of(actor, present),
                )
            stays = np.ones(1 if present is None else len(present), dtype=bool)
            for action, times in pulse.outcomes(
                actor, ones, self.rng(), traits, slice(site, site + 1)
            ):
                dest, times, events = (
                    int(pulse.ends(action)[site]),
                    times[:, 0],
                    int(times.sum(dtype=float)),
                )
                for species, count in action.newborn.items() if events else ():
                    after[species, dest] += count * events
                    self._check_room(after)
                    parents, descent = None, heirs[action].get(species, Descent(species, False))
                    if present is not None and descent.actor == actor:
                        parents = np.repeat(present, count * times, axis=0)
                    arrivals.append(
                        partial(members.bear, species, dest, count * events, parents, descent)
                    )
                if actor is not None and present is not None and action.uses_up_actor and events:
                    stays &= times == 0
                    after[actor, patch] -= events
                    if action.carries_actor:
                        after[actor, dest] += events
                        arrivals.append(partial(members.move, actor, dest, present[times > 0]))
                    else:
                        members.bury(actor, patch, present[times > 0])
            if actor is not None and present is not None:
                members.put(actor, patch, present[stays])
        for arrive in arrivals:
            arrive()
        return after

    def _check_room(self, counts: Array) -> None:
        if counts.sum() > self.job.max_population:
            raise self.job.too_many(counts, self.job.when(self.clock, self._replicate))

    def count_turnover(self, turnover: Array) -> None:
        for cell in np.flatnonzero(self.before != self.after) if len(turnover) else ():
            note_turnover(turnover, cell, self.before.flat[cell], self.after.flat[cell], self.clock)

    def note_extinctions(self, extinction_times: Array) -> None:
        note_extinctions(self.job, extinction_times, self.before, self.after, self.clock)


def note_extinctions(
    job: Job, extinction_times: Array, before: Array, after: Array, clock: float
) -> None:
    """Note those who have died out between two sets of counts, which are by species and patch."""
    for species in np.flatnonzero(before.any(axis=1) & ~after.any(axis=1)):
        watched = job.stops, job.sums_counted
        note_extinction(extinction_times, watched, after.sum(axis=1), 1, species, clock)


def warn_of_rounding(job: Job) -> None:
    for key in sorted(job.rounded):
        warn(
            f"{job.model.source}: {key}: rounding to whole individuals changed "
            f"the effect of `set` by over {MATERIAL:.0%}: it can make individuals, or undo a cull. "
            'Use `apply`, as in apply = [{ equation = "N ->", chance = 0.1 }].'
        )
