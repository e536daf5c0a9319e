"""This module simulates Mesa agents by Gillespie's (1977) direct method, in plain Python.

Every rate of every agent is worked out again after every event. That is slower than the compiled
kernels, but easy to check. Rates that depend on time are simulated by thinning: events are proposed
at an upper bound that holds for a window of time, and accepted with the chance rate / bound.

An event's actor is the agent that performs it, its victims are the others that it kills, and its
brood is the actor's offspring. A site is a patch or a link between patches. A stop is a time at
which an intervention is due.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ibm.agents.events import Event
from ibm.agents.individual import Individual
from ibm.agents.stepping import SteppedModel, job_from
from ibm.kernels.population import MOVED, TRAITS, WAS_BORN
from ibm.kernels.windows import later
from ibm.runtime.disturbance import Disturbance
from ibm.runtime.event_log import record_width
from ibm.runtime.job import Job
from patchpop.arrays import Array
from patchpop.errors import InputError, RateError, unknown
from patchpop.model.interventions.schedule import InterventionState, Schedule
from patchpop.model.lowered.ages import with_ages
from patchpop.model.lowered.heredity import Descent, heirs_of
from patchpop.model.rates import MAX_BROOD, Actor, diagnose
from patchpop.model_file import ModelLike

AgentClasses = type[Individual] | Mapping[str, type[Individual]] | None

# The first window of time is the run's length divided by this. Later windows adapt.
_WINDOWS_PER_RUN = 64
# A window spans at least this many floating-point steps of the clock, so that time can advance.
_LEAST_WINDOW_TICKS = 4
# A rate may pass its bound by this share, since the two are rounded differently.
_BOUND_TOLERANCE = 1e-9


class AgentModel(SteppedModel):
    """A Mesa model in which every individual is an agent.

    Parameters
    ----------
    model
        A `Model`, a model file, an SBML file, or a bundled model's name.
    agent
        A subclass of `Individual`, or a dict of them by species.
    seed
        It fixes the result, within one release. By default one is drawn and recorded.
    rng
        Another name for `seed`, which Mesa's tools use. It can be a generator.
    points
        The number of evenly spaced output times, with both ends. By default 101.
    replicate
        Which of the seed's runs this is.
    **changes
        Values to change, as in `Model.replace`, so that `mesa.batch_run` can vary them.
    """

    def __init__(
        self,
        model: ModelLike | Job,
        *,
        agent: AgentClasses = None,
        seed: int | None = None,
        rng: Any = None,
        points: int | None = None,
        replicate: int = 0,
        **changes: Any,
    ) -> None:
        super().__init__(job_from(model, seed, rng, points, changes), replicate)
        spec, self.replicate = self.spec, replicate
        self.trait_columns = record_width(spec) - TRAITS
        self.fired = np.zeros(len(spec.processes), dtype=np.int64)  # Events so far, by process.
        # The living agents are listed by species and then by patch.
        self.members: list[list[list[Individual]]] = [
            [[] for _ in spec.patches] for _ in spec.species
        ]
        self._classes = _classes(agent, list(spec.species))
        # This tracks which interventions are due, and the parameter values that they have set.
        self.course = InterventionState(
            Schedule(spec), self.job.seed, self.job.first + replicate, whole=True
        )
        self._window = spec.until / _WINDOWS_PER_RUN
        self._behind = 0.0  # The true time is this much earlier than the rounded clock.
        self.is_maturing = False  # This is true if the agent being made is its parent's next stage.
        self._rebuild_events()
        self._check_population(0)
        # The counts go back to 0, since adding each founder counts it again.
        start, self.counts, self.is_founding = self.counts, 0 * self.counts, True
        for (species, patch), count in np.ndenumerate(start):
            for _ in range(count):
                self._add(species, patch, None)
        self.is_founding = False
        self._act()
        self.datacollector.collect(self)

    def next_event(self, until: float) -> bool:
        """Take one step: an event, an intervention, a rejected proposal, or the end of a window.

        Return True if a step was taken. If none comes by the time `until`, move the clock there and
        return False.
        """
        with np.errstate(all="ignore"):
            rates, end = self._bounds()
        totals = [float(by_actor.sum()) for by_actor in rates]
        wait = self.rng.exponential() / sum(totals) if any(totals) else math.inf
        stop = min(self.course.next_stop, end, until)
        event_time, self._behind = later(self.clock, self._behind, wait, sum(totals))
        if event_time > stop:
            # Exponential waits have no memory, so this one can be dropped.
            self.clock, self._behind = stop, 0.0
            if stop == end:
                self._window *= 2
            if stop < self.course.next_stop:
                return stop < until
            self._act()
            return True
        self.clock = event_time
        chosen = self._pick(np.array(totals))
        event, member = self._events[chosen], self._pick(rates[chosen])
        if event.is_timed and not self._accepts(event, member, rates[chosen][member]):
            self._window /= 2
            return True
        self._fire(event, self._actors(event)[member])
        if self.course.is_triggered(self.counts / self.spec.size):
            self._act()
        return True

    def note(self, what: int, agent: Individual) -> None:
        """Do nothing. A subclass overrides this to log each birth, move and death of an `agent`.

        `what` is `WAS_BORN`, `MOVED`, or the index of the process that killed the agent. For a death
        by an intervention it is the number of processes.
        """

    def _reach(self, row: int) -> None:
        """Simulate up to the output time with index `row`."""
        while self.next_event(float(self.job.times[row])):
            pass

    def _rebuild_events(self) -> None:
        """List an event for each process and site, with the parameter values that now hold."""
        current = self._current_model = self.course.realised()
        # A trigger only watches for an intervention's condition, and is no event of an agent.
        processes = [
            (i, process) for i, process in enumerate(current.processes) if process.kind != "trigger"
        ]
        self._events = [
            Event(current, i, site)
            for i, process in processes
            for site in range(len(process.patch))
        ]

    def _act(self) -> None:
        """Carry out the interventions that are due, and take up any parameters that have changed."""
        members = _Members(self)
        disturbance = Disturbance(
            self.job, self.counts, lambda: self.rng, self.clock, self.replicate, members
        )
        density = self.counts / self.spec.size
        self.course.act(self.clock, density, disturbance.realise, disturbance.apply)
        if self.course.realised() is not self._current_model:
            self._rebuild_events()

    def _bounds(self) -> tuple[list[Array], float]:
        """Return upper bounds on the rates, by event and actor, and the time until which they hold.

        If no rate depends on time, these are the rates themselves. Otherwise the window is halved
        until every bound is finite.
        """
        if not self._current_model.reads_time:
            return [self._rates(event) for event in self._events], math.inf
        while True:
            shortest = _LEAST_WINDOW_TICKS * float(np.spacing(self.clock))
            self._window = max(self._window, shortest)
            rates = [self._rates(event, self.clock + self._window) for event in self._events]
            if all(np.isfinite(by_actor).all() for by_actor in rates):
                return rates, self.clock + self._window
            if self._window == shortest:
                raise diagnose(self._current_model, self.counts, self.clock, self._when)
            self._window /= 2

    def _accepts(self, event: Event, member: int, bound: float) -> bool:
        """Draw whether an event proposed for the actor with index `member` happens, by thinning."""
        with np.errstate(all="ignore"):
            rate = self._rates(event)[member]
        if rate > bound * (1 + _BOUND_TOLERANCE):
            raise RateError(
                f"an agent's rate for {event.label} passed its bound {self._when}. Where the file's rate "
                "reads the time, let `rate` rise with `from_file`."
            )
        return bool(self.rng.random() * bound < rate)

    def _pick(self, weights: Array) -> int:
        """Draw an index, with chances in proportion to `weights`."""
        cumulative = weights.cumsum()
        return int(cumulative.searchsorted(self.rng.random() * cumulative[-1], side="right"))

    def _actors(self, event: Event) -> list[Any]:
        """Return the agents who could perform the event, or `[None]` if it needs no actor."""
        species = event.process.actor
        return [None] if species is None else self.members[species][event.here]

    def _rates(self, event: Event, end: float | None = None) -> Array:
        """Return each actor's rate for the event now, or an upper bound on it until the time `end`.

        The array is empty if the patch lacks a reactant.
        """
        if not event.can_happen(self.counts):
            return np.zeros(0)
        actors, species = self._actors(event), event.process.actor
        traits = np.array([actor.values for actor in actors]) if event.uses_traits else None
        rates = np.full(len(actors), event.rate(self.counts, traits, self.clock))
        if not (rates.min() >= 0 and rates.max() < np.inf):
            raise self._bad_value(event, actors[np.argmin((rates >= 0) & (rates < np.inf))])
        if end is not None and event.is_timed:
            rates[:] = [
                event.bound(self.counts, actor_traits, self.clock, end)
                for actor_traits in ([None] if traits is None else traits)
            ]
            if not np.isfinite(rates).all():
                return rates
        # Asking each agent is the slow part, so it is left out where none would answer differently.
        if species is not None and self._classes[species].rate is not Individual.rate:
            rates = np.array(
                [a.rate(event, r) for a, r in zip(actors, rates.tolist(), strict=True)], float
            )
            if not (rates.min() >= 0 and rates.max() < np.inf):
                raise RateError(
                    f"{self._classes[species].__name__}.rate gave a negative, infinite or missing rate "
                    f"for {event.label} in patch {event.patch!r} {self._when}. Return a number of 0 or more."
                )
        return rates

    def _fire(self, event: Event, actor: Individual | None) -> None:
        """Carry out an event: kill its victims, add its newborn, and then kill or update its actor."""
        process, newborn = event.process, event.process.newborn
        self.fired[event.index] += 1
        if actor and process.actor is not None and process.brood:
            mean = event.mean_brood(self.counts, actor.values, self.clock)
            if not 0 <= mean < MAX_BROOD:
                raise self._bad_value(event, actor)
            # The mean is rounded up or down at random, so that it is kept on average.
            newborn[process.actor] = int(mean) + (self.rng.random() < mean % 1)
        self._check_population(
            sum(newborn.values()) - sum(process.victims.values()) - process.actor_dies
        )
        for species, count in process.victims.items():
            for _ in range(count):
                self._kill(self._random_member(species, event.here, but=actor), event.index)
        # These are the other species whose newborn take their traits from the actor.
        heirs = heirs_of(self.spec.traits, process)
        for species, count in newborn.items():
            parent = actor if species == process.actor or species in heirs else None
            if parent is None and species in process.reactants:
                parent = self._random_member(species, event.here, but=None)
            for _ in range(count):
                self._add(species, event.here, parent, species in heirs and heirs[species].matures)
        if actor and process.actor_dies:
            self._kill(actor, event.index)
        elif actor:
            if event.process.changes_patch:
                self._move(actor, event.there)
            if process.redraws:
                actor.redraw(event)
            actor.acted(event)

    def _move(self, agent: Individual, dest: int) -> None:
        """Move an agent to the patch with index `dest`."""
        self._leave(agent)
        agent.cell = self.grid[self.spec.patches[dest]]
        self._enter(agent)
        self.note(MOVED, agent)
        agent.arrive()

    def _random_member(self, species: int, patch: int, but: Individual | None) -> Individual:
        """Draw one agent of the species uniformly from the patch, leaving out the agent `but`."""
        candidates = [other for other in self.members[species][patch] if other is not but]
        return candidates[int(self.rng.integers(len(candidates)))]

    def _add(
        self, species: int, patch: int, parent: Individual | None, matures: bool = False
    ) -> None:
        """Make a new agent in the patch. If it `matures`, it keeps its parent's values unmutated."""
        self.is_maturing = matures
        agent = self._classes[species](
            self, list(self.spec.species)[species], self.spec.patches[patch], parent
        )
        self._enter(agent)
        self.note(WAS_BORN, agent)
        agent.begin(parent)

    def _kill(self, agent: Individual, cause: int) -> None:
        """Remove an agent, and log `cause` as the index of what killed it."""
        self.note(cause, agent)
        self._leave(agent)
        agent.remove()

    def cell_of(self, agent: Individual) -> tuple[int, int]:
        """Return the indices of the agent's species and of its patch."""
        return list(self.spec.species).index(agent.species), self.spec.patches.index(agent.patch)

    def _enter(self, agent: Individual) -> None:
        """Add the agent to the list and the count of its species in its patch."""
        species, patch = self.cell_of(agent)
        self.members[species][patch].append(agent)
        self.counts[species, patch] += 1

    def _leave(self, agent: Individual) -> None:
        """Take the agent out of the list and the count of its species in its patch."""
        species, patch = self.cell_of(agent)
        self.members[species][patch].remove(agent)
        self.counts[species, patch] -= 1

    @property
    def _when(self) -> str:
        """The time, replicate and seed, in words for an error message."""
        return self.job.when(self.clock, self.replicate)

    def _check_population(self, change: int) -> None:
        """Raise an error if `change` more individuals would pass the population limit."""
        if self.counts.sum() + change > self.job.max_population:
            raise self.job.too_many(self.counts, self._when)

    def _bad_value(self, event: Event, actor: Individual | None) -> RateError:
        """Return the error that explains this actor's invalid rate or brood size."""
        who = Actor(event.process.actor, event.here, actor.values if actor else np.zeros(0))
        return diagnose(self._current_model, self.counts, self.clock, self._when, who)


class _Members:
    """The agents, as interventions see them through `ibm.runtime.disturbance.Members`.

    Species and patches are indices, and `members` is an array of agents. Agents stay in their patches
    until they are buried or moved.
    """

    def __init__(self, model: AgentModel) -> None:
        self._model = model

    def take(self, species: int, patch: int) -> Array:
        """Return all agents of the species in the patch."""
        return np.array(self._model.members[species][patch], dtype=object)

    def put(self, species: int, patch: int, members: Array) -> None:
        """Do nothing, since `take` did not remove the agents."""

    def bury(self, species: int, patch: int, members: Array) -> None:
        """Kill these agents, with the intervention as the cause."""
        for agent in members:
            self._model._kill(agent, len(self._model.spec.processes))

    def move(self, species: int, dest: int, members: Array) -> None:
        """Move these agents to the patch `dest`."""
        for agent in members:
            self._model._move(agent, dest)

    def bear(
        self, species: int, patch: int, count: int, parents: Array | None, descent: Descent
    ) -> None:
        """Add `count` newcomers to the patch, one for each of `parents` if they have any."""
        for parent in itertools.repeat(None, count) if parents is None else parents:
            self._model._add(species, patch, parent, descent.matures)

    def traits_of(self, species: int, members: Array) -> Array:
        """Return the trait values `[member, column]`, with ages in place of times of birth."""
        values = np.array([agent.values for agent in members])
        return with_ages(self._model.spec.ages, species, values, self._model.clock)


def _classes(agent: AgentClasses, species: list[str]) -> list[type[Individual]]:
    """Check the user's `agent` argument, and return the agent class of each species, in order."""
    given = agent if isinstance(agent, Mapping) else dict.fromkeys(species, agent or Individual)
    for name, kind in given.items():
        if name not in species:
            raise unknown("species", name, species)
        if not (isinstance(kind, type) and issubclass(kind, Individual)):
            raise InputError(f"agent must be a subclass of ibm.Individual, not {kind!r}.")
    return [given.get(name, Individual) for name in species]
