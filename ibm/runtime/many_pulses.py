"""This module carries out interventions on the counts of many replicates at once.

A *row* is a replicate's place in the batch of those that run together, and a *site* is one patch of
one row. The work goes by sites, so an intervention in one patch costs the same on any landscape. A
*pulse* is an intervention made of instantaneous *actions*, such as deaths, births or moves, and an
action's *actor* is the species that performs it, or None. A *stream* is the state of a random
generator.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ibm.codegen.kernel_source import source_of
from ibm.kernels.common import COLONISED, EMPTIED, SIGNED_TIMES
from ibm.kernels.sampling import BINOMIAL, POISSON, UNIFORM
from ibm.runtime.disturbance import MATERIAL, NEGLIGIBLE_COUNT
from ibm.runtime.job import Job
from patchpop import compiling
from patchpop.arrays import Array
from patchpop.errors import PatchpopError, RateError
from patchpop.expressions.evaluation import Evaluator, evaluator
from patchpop.expressions.tree import Density, Node, Time
from patchpop.model.lowered.interventions import ResolvedIntervention
from patchpop.model.lowered.model import whole_individuals
from patchpop.model.lowered.pulses import Pulse, ResolvedAction

# This key keeps the pulses' random numbers apart from the streams of the replicates' events.
_STREAM = 2**31 + 4


def pulse_streams(seed: int, replicates: range) -> Array:
    """Return the first state of each replicate's stream, as `[replicate, 4]`.

    Philox is a counter-based generator, so replicate k's state is simply its k-th block of output.
    """
    key = np.random.SeedSequence(seed, spawn_key=(0, _STREAM)).generate_state(2, np.uint64)
    blocks = np.random.Philox(counter=replicates.start, key=key)
    return blocks.random_raw(4 * len(replicates)).reshape(-1, 4)


class Sites(NamedTuple):
    """A list of sites, as two arrays of the same length that give each site's row and patch."""

    rows: Array  # These are in increasing order.
    patches: Array

    @classmethod
    def of(cls, rows: Array, patches: Array) -> "Sites":
        """Return each of these `patches` in each of these `rows`."""
        return cls(rows.repeat(len(patches)), np.tile(patches, len(rows)))


class Draws(NamedTuple):
    """A stand-in for NumPy's generator, which draws once for each site, from its own row's stream."""

    streams: Array  # This has the stream of each row.
    rows: Array  # This has the row of each site.

    def binomial(self, trials: Array, chances: Array) -> Array:
        return self._drawn(BINOMIAL, trials, chances)

    def poisson(self, means: Array) -> Array:
        return self._drawn(POISSON, means, means)

    def random(self, shape: tuple[int, ...]) -> Array:
        return self._drawn(UNIFORM, np.zeros(shape), np.zeros(shape))

    def _drawn(self, kind: int, trials: Array, values: Array) -> Array:
        """Return draws of this `kind` from the compiled sampler. `values` are chances or means.

        `trials` matters only for binomial draws.
        """
        drawn = np.array(values, float)
        arguments = kind, self.streams, self.rows, np.array(trials, float).ravel(), drawn.ravel()
        compiling.compiled(source_of("kernels/sampling"), arguments, None)(*arguments)
        return drawn


class Instant:
    """The interventions on some rows, each at its own `clock`. They change `counts` in place.

    `counts` is `[row, species, patch]`. `fail` is called with a row and an error if its intervention
    is faulty, or with a row and None if its population has passed the limit.
    """

    def __init__(
        self,
        job: Job,
        counts: Array,
        clock: Array,
        streams: Array,
        fail: Callable[[int, PatchpopError | None], None],
    ) -> None:
        self.job, self.counts, self.clock = job, counts, clock
        self.streams, self.fail = streams, fail
        self.totals_before = counts.sum(axis=2)
        self.totals = self.totals_before.copy()
        # Each change adds its places in the flattened `counts`, and the values that they held before.
        self.touched: list[tuple[Array, Array]] = []

    def evaluated(self, tree: Node, values: Mapping[str, Array], sites: Sites) -> Array:
        """Return the value of the expression `tree` at each site.

        `values` maps each parameter's name to an array `[patch]` or `[row, patch]`.
        """
        rows, patches = sites

        def leaf(node: Any) -> Evaluator:
            """Return an evaluator for the time, a density or a parameter, at the sites."""
            if isinstance(node, Time):
                return lambda _: self.clock[rows]
            where = patches if node.where == "here" else node.where
            if isinstance(node, Density):
                is_total = node.where == "total"
                count = (
                    self.totals[rows, node.species]
                    if is_total
                    else self._counts_at(node.species, rows, where)
                )
                # The acting individual is not counted, if it is among those that are read.
                if node.without_actor:
                    count = count - (patches == where if isinstance(where, int) else 1)
                return lambda _: count / self.job.model.size
            table = values[node.name]
            if node.where == "total":
                table, where = table.sum(axis=-1, keepdims=True), 0
            return lambda _: table[where] if table.ndim == 1 else table[rows, where]

        with np.errstate(all="ignore"):
            return evaluator(tree, leaf)(None) + np.zeros(len(rows))

    def fire(
        self,
        each: ResolvedIntervention,
        values: Mapping[str, Array],
        sites: Sites,
        destinations: Mapping[str, Array],
    ) -> dict[str, Array]:
        """Carry out the intervention `each` at these `sites`: first its pulse, then its `set`.

        `values` holds the parameters, and `destinations` the patches that its moves lead to. What
        is set is worked out from the state before the pulse. Return the parameters that it sets,
        with a value for each site.
        """
        model = self.job.model
        wanted = {name: self._assigned(each, name, values, sites) for name in each.assignments}
        if each.actions:
            # These are the remaining fields of `Pulse`. The time, 0.0, goes unused.
            state = values, self.counts, model.home, 0.0, model.size, model.source, model.patches
            self._apply(
                _PulseOfMany(each.actions, sites.patches, destinations, *state, self, sites)
            )
        for name in [name for name in wanted if name in model.species]:
            self._set(each.key, model.scope.species[name], sites, wanted.pop(name))
        for row in np.flatnonzero(self.totals.sum(axis=1) > self.job.max_population).tolist():
            self.fail(row, None)
        return wanted

    def count_turnover(self, turnover: Array) -> None:
        """Add the patches that the whole instant has filled or emptied to `turnover[row, cell]`.

        A cell is an index into a row's flattened counts. The last axis holds the colonisations, the
        extinctions, and the sum of the extinctions' times less the colonisations'. An empty
        `turnover` is left alone.
        """
        if not (len(turnover) and self.touched):
            return
        places, before = map(np.concatenate, zip(*self.touched, strict=True))
        places, first = np.unique(places, return_index=True)
        change = np.sign(self.counts.take(places)) - np.sign(before[first])
        rows, cells = np.divmod(places, self.counts[0].size)
        turnover[rows, cells, COLONISED] += change > 0
        turnover[rows, cells, EMPTIED] += change < 0
        turnover[rows, cells, SIGNED_TIMES] -= change * self.clock[rows]

    def _places(self, species: int, rows: Array, patches: Any) -> Array:
        """Return the indices of these sites' counts in the flattened `counts`."""
        return (rows * self.counts.shape[1] + species) * self.counts.shape[2] + patches

    def _counts_at(self, species: int, rows: Array, patches: Any) -> Array:
        """Return the species' count in each pair of a row and a patch."""
        return self.counts.take(self._places(species, rows, patches))

    def _add(self, species: int, rows: Array, patches: Array, change: Array) -> None:
        """Add `change` to the species' counts at these sites, and keep the totals up to date."""
        places = self._places(species, rows, patches)
        self.touched.append((places, self.counts.take(places)))
        np.add.at(self.counts.reshape(-1), places, change)
        self.totals[:, species] += np.bincount(rows, change, len(self.totals))

    def _apply(self, pulse: "_PulseOfMany") -> None:
        """Draw how often each of a pulse's actions happens at each site, and change the counts."""
        (rows, patches), draws = pulse.sites, Draws(self.streams, pulse.sites.rows)
        # All are drawn first, since every entry sees the state before the pulse.
        outcomes = [
            (action, events[0].astype(float))
            for actor in pulse.actors
            for action, events in pulse.outcomes(
                actor, None if actor is None else self._counts_at(actor, rows, patches)[None], draws
            )
        ]
        for action, events in outcomes:
            if action.actor is not None and action.uses_up_actor:
                self._add(action.actor, rows, patches, -events)
            for species, count in action.newborn.items():
                self._add(species, rows, pulse.ends(action), count * events)
            if action.actor is not None and action.carries_actor:
                self._add(action.actor, rows, pulse.ends(action), events)

    def _assigned(
        self, each: ResolvedIntervention, name: str, values: Mapping[str, Array], sites: Sites
    ) -> Array:
        """Return the value that the intervention gives the species or parameter `name`, at each site.

        A density is at least 0, and is 0 where the species cannot live. An invalid value fails its
        row, and is returned as 0.
        """
        model, wanted = self.job.model, self.evaluated(each.assignments[name], values, sites)
        faults = np.isnan(wanted)
        if name in model.species:
            is_home = model.home[model.scope.species[name], sites.patches]
            wanted = np.where(is_home, np.maximum(wanted, 0), 0.0)
            faults = ~(wanted < np.inf)
        for site in np.flatnonzero(faults).tolist():
            row, patch = sites.rows[site], model.patches[sites.patches[site]]
            self.fail(row, each.bad_value(model.source, name, wanted[site], patch, self.clock[row]))
        return np.where(faults, 0.0, wanted)

    def _set(self, key: str, species: int, sites: Sites, density: Array) -> None:
        """Set the species' counts at these sites to the whole numbers for `density`.

        If rounding distorts the effect, the intervention's `key` is kept for a warning.
        """
        before, size = self._counts_at(species, *sites), self.job.model.size
        # A count that is set to what it is must stay so, however large.
        unrounded = np.where(density == before / size, before, density * size)
        # A huge count is capped at a value that still passes the limit, so that it is reported.
        unrounded = np.minimum(unrounded, 2 * self.job.max_population)
        wanted = np.where(unrounded == before, before, whole_individuals(unrounded))
        errors = np.bincount(sites.rows, wanted - unrounded)
        intended_change = np.bincount(sites.rows, abs(unrounded - before))
        if (np.abs(errors) > MATERIAL * intended_change + NEGLIGIBLE_COUNT).any():
            self.job.rounded.add(key)
        self._add(species, *sites, wanted - before)


@dataclass(frozen=True, eq=False)
class _PulseOfMany(Pulse):
    """A pulse on the sites of many rows. A fault ends its own row, and the others go on."""

    instant: Instant
    sites: Sites

    def _evaluated(self, action: ResolvedAction, traits: Array | None, sites: slice) -> Array:
        """Return the action's chance or mean number at each site."""
        return self.instant.evaluated(action.amount, self.values, self.sites)

    def _poisson(self, rng: Any, means: Array) -> Array:
        """Return a Poisson draw for each of the `means`."""
        return rng.poisson(means)

    def _report(self, action: ResolvedAction, faults: Array, sites: slice, problem: str) -> None:
        """Fail the row of each site that `faults` marks, with an error that states the `problem`."""
        for site in np.flatnonzero(faults).tolist():
            row = self.sites.rows[site]
            text = self._described(action, self.patches[site], self.instant.clock[row], problem)
            self.instant.fail(row, RateError(text))
