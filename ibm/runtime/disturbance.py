"""This module carries out one instant's interventions on the whole individuals of one replicate.

A *pulse* is an intervention made of instantaneous *actions*, such as deaths, births or moves. An
action's *actor* is the species whose individuals perform it, or None if it needs nobody. The *job*
holds the model and the options of the simulation. A density is a count over the model's size.
"""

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

# This key keeps the interventions' random numbers apart from the seed's other streams.
_STREAM = 2**31 + 1
# Rounding to whole individuals earns a warning if it changes an effect by more than this share.
MATERIAL = 0.1
# A rounding error below this many individuals is floating-point noise, and earns no warning.
NEGLIGIBLE_COUNT = 1e-6
Rng = Callable[[], np.random.Generator]


def disturbance_rng(seed: int, replicate: int) -> Rng:
    """Return a function that gives the replicate's random generator for interventions.

    The generator is made on first use, since many interventions need none.
    """
    return cache(
        lambda: np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate, _STREAM)))
    )


def has_reason_to_stop(
    interventions: InterventionState | None, clock: float, counts: Array
) -> bool:
    """Return whether an intervention is due or triggered, at this `clock` and these `counts`.

    If so, a kernel's report of a bad rate is no error. Either it signals that an intervention's
    condition has changed, or the rate is about to be given new parameters.
    """
    return bool(
        interventions
        and (
            clock >= interventions.next_stop
            or interventions.is_triggered(counts / interventions.model.size)
        )
    )


class Members(Protocol):
    """The individuals of an engine that tells them apart.

    Species and patches are indices. `members` is an array with a row for each individual.
    """

    def take(self, species: int, patch: int) -> Array:
        """Take out and return all of the species in the patch. Each is later put back, moved or buried."""

    def put(self, species: int, patch: int, members: Array) -> None:
        """Put individuals that were taken out back into the patch."""

    def bury(self, species: int, patch: int, members: Array) -> None:
        """Record the deaths of individuals that were taken out of the patch."""

    def move(self, species: int, dest: int, members: Array) -> None:
        """Put individuals that were taken out into the patch `dest`."""

    def bear(
        self, species: int, patch: int, count: int, parents: Array | None, descent: Descent
    ) -> None:
        """Add `count` newcomers to the patch.

        `parents` has a row for each newcomer, or is None if they have no parents. The parents are
        of the species `descent.actor`.
        """

    def traits_of(self, species: int, members: Array) -> Array:
        """Return the trait values `[member, column]`, with ages in place of times of birth."""


class Disturbance:
    """The change that the interventions at one time make to one replicate.

    `before` and `after` are the counts, `[species, patch]`. If the engine stores individuals, its
    `members` are changed to match. `rng()` gives the random generator, and `clock` is the time.
    """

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
        """Whether any densities have been set or any pulse applied, even if the counts are the same."""
        return self.after is not self.before

    def realise(self, density: Array, key: str) -> Array:
        """Set the counts to the whole numbers for `density[species, patch]`, and return their densities.

        Individuals to remove are drawn uniformly, and those added have no parent. If rounding
        distorts the effect, the intervention's `key` is kept for a warning.
        """
        size, members = self.job.model.size, self._members
        self._check_room(density * size)
        # A count that was not set must stay as it is, however large.
        unrounded = np.where(density == self.after / size, self.after, density * size)
        wanted = np.where(unrounded == self.after, self.after, whole_individuals(unrounded))
        # Both are summed over the patches, for each species.
        errors, intended_change = (
            (wanted - unrounded).sum(axis=1),
            np.abs(unrounded - self.after).sum(axis=1),
        )
        if (
            np.abs(errors) > MATERIAL * intended_change + NEGLIGIBLE_COUNT
        ).any() and not self.job.intervene:
            self.job.rounded.add(key)
        if members:
            self._match_counts(members, wanted)
        self.after = wanted
        return wanted / size

    def _match_counts(self, members: Members, wanted: Array) -> None:
        """Add or kill individuals until their counts are `wanted[species, patch]`."""
        for species, patch in np.argwhere(wanted != self.after).tolist():
            change = wanted[species, patch] - self.after[species, patch]
            if change > 0:
                members.bear(species, patch, change, None, Descent(species, False))
                continue
            present = members.take(species, patch)
            dies = self.rng().permutation(len(present)) < -change
            members.bury(species, patch, present[dies])
            members.put(species, patch, present[~dies])

    def apply(self, pulse: Pulse) -> Array:
        """Draw and carry out a pulse's events, and return the new densities `[species, patch]`."""
        if self._members:
            after = self._apply_to_each(pulse, self._members)
        else:
            after = pulse.applied(self.after, self.rng())
            self._check_room(after)
        self.after = after.astype(np.int64)
        return after / self.job.model.size

    def _apply_to_each(self, pulse: Pulse, members: Members) -> Array:
        """Apply a pulse to each stored individual, and return the new counts `[species, patch]`.

        Newborn and migrants arrive only after all have acted, so that nobody acts twice.
        """
        after, arrivals = self.after.astype(float), []
        # For each action, these are the other species whose newborn inherit from the actor.
        heirs = {action: heirs_of(self.job.model.traits, action) for action in pulse.actions}
        for actor, (site, patch) in itertools.product(
            pulse.actors, enumerate(pulse.patches.tolist())
        ):
            # Here `site` is the position of `patch` among the patches of the pulse.
            present = ones = traits = None
            if actor is not None:
                if not self.after[actor, patch]:
                    continue
                present = members.take(actor, patch)
                # Each individual is a class of its own, with a count of 1.
                ones = np.ones((len(present), 1), np.int64)
                traits = members.traits_of(actor, present)
            stays = np.ones(1 if present is None else len(present), dtype=bool)
            for action, times_acted in pulse.outcomes(
                actor, ones, self.rng(), traits, slice(site, site + 1)
            ):
                dest = int(pulse.ends(action)[site])
                events = int(times_acted.sum(dtype=float))
                times_acted = times_acted[:, 0]  # This is how often each individual acts.
                for species, count in action.newborn.items() if events else ():
                    after[species, dest] += count * events
                    self._check_room(after)
                    parents, descent = None, heirs[action].get(species, Descent(species, False))
                    if present is not None and descent.actor == actor:
                        parents = np.repeat(present, count * times_acted, axis=0)
                    arrivals.append(
                        partial(members.bear, species, dest, count * events, parents, descent)
                    )
                # Those that acted leave the patch: they either move or die.
                if actor is not None and present is not None and action.uses_up_actor and events:
                    stays &= times_acted == 0
                    after[actor, patch] -= events
                    if action.carries_actor:
                        after[actor, dest] += events
                        arrivals.append(
                            partial(members.move, actor, dest, present[times_acted > 0])
                        )
                    else:
                        members.bury(actor, patch, present[times_acted > 0])
            if actor is not None and present is not None:
                members.put(actor, patch, present[stays])
        for arrive in arrivals:
            arrive()
        return after

    def _check_room(self, counts: Array) -> None:
        """Raise an error if these counts pass the population limit."""
        if counts.sum() > self.job.max_population:
            raise self.job.too_many(counts, self.job.when(self.clock, self._replicate))

    def count_turnover(self, turnover: Array) -> None:
        """Add the patches that were colonised or emptied to `turnover`, unless that array is empty.

        It has a row for each cell, which is an index into the flattened counts.
        """
        if not len(turnover):
            return
        for cell in np.flatnonzero(self.before != self.after):
            note_turnover(turnover, cell, self.before.flat[cell], self.after.flat[cell], self.clock)

    def note_extinctions(self, extinction_times: Array) -> None:
        """Write the time into `extinction_times` for each species or sum that has just died out.

        A sum is a total of several species that the model names.
        """
        note_extinctions(self.job, extinction_times, self.before, self.after, self.clock)


def note_extinctions(
    job: Job, extinction_times: Array, before: Array, after: Array, clock: float
) -> None:
    """Record `clock` for each species or sum that died out between two counts.

    `before` and `after` are `[species, patch]`. `extinction_times` is changed in place. It has an
    entry for each species, then for each named sum of species, and last for the end of the run.
    """
    for species in np.flatnonzero(before.any(axis=1) & ~after.any(axis=1)):
        watched = job.stops, job.sums_counted
        note_extinction(extinction_times, watched, after.sum(axis=1), 1, species, clock)


def warn_of_rounding(job: Job) -> None:
    """Warn of each intervention whose effect was distorted by rounding to whole individuals."""
    for key in sorted(job.rounded):
        warn(
            f"{job.model.source}: {key}: rounding to whole individuals changed "
            f"the effect of `set` by over {MATERIAL:.0%}: it can make individuals, or undo a cull. "
            'Use `apply`, as in apply = [{ equation = "N ->", chance = 0.1 }].'
        )
