"""The kernels' readable twin: Gillespie's direct method over Mesa agents.

Every rate of every agent is worked out again after every event. That is slow, and plainly right.
"""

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
from patchpop.files.model_file import ModelLike
from patchpop.model.interventions.schedule import InterventionState, Schedule
from patchpop.model.lowered.ages import with_ages
from patchpop.model.lowered.heredity import Descent, heirs_of
from patchpop.model.rates import MAX_BROOD, Actor, diagnose

AgentClasses = type[Individual] | Mapping[str, type[Individual]] | None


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
        self.fired = np.zeros(len(spec.processes), dtype=np.int64)
        self.members: list[list[list[Individual]]] = [
            [[] for _ in spec.patches] for _ in spec.species
        ]
        self._classes = _classes(agent, list(spec.species))
        self.course = InterventionState(
            Schedule(spec), self.job.seed, self.job.first + replicate, whole=True
        )
        self._window, self._behind = spec.until / 64, 0.0
        self.is_maturing = False  # whether the agent that is being made was its parent until now
        self._take_parameters()
        self._check_population(0)
        start, self.counts, self.is_founding = self.counts, 0 * self.counts, True
        for (species, patch), count in np.ndenumerate(start):
            for _ in range(count):
                self._add(species, patch, None)
        self.is_founding = False
        self._act()
        self.datacollector.collect(self)

    def next_event(self, until: float) -> bool:
        """Let one event happen, or one change from outside, or one proposal be turned down.

        If none comes by `until`, move the clock there and return False."""
        with np.errstate(all="ignore"):
            rates, end = self._bounds()
        totals = [float(by_actor.sum()) for by_actor in rates]
        wait = self.rng.exponential() / sum(totals) if any(totals) else math.inf
        stop = min(self.course.next_stop, end, until)
        then, self._behind = later(self.clock, self._behind, wait, sum(totals))
        if then > stop:
            self.clock, self._behind = stop, 0.0  # waits have no memory, so this one can be dropped
            self._window *= 2 if stop == end else 1
            if stop < self.course.next_stop:
                return stop < until
            self._act()
            return True
        self.clock = then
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
        """Told of each birth, move and death. A simulation keeps its tables through this."""

    def _reach(self, row: int) -> None:
        while self.next_event(float(self.job.times[row])):
            pass

    def _take_parameters(self) -> None:
        now = self._now = self.course.realised()
        real = [
            (i, process) for i, process in enumerate(now.processes) if process.kind != "trigger"
        ]
        self._events = [
            Event(now, i, site) for i, process in real for site in range(len(process.patch))
        ]

    def _act(self) -> None:
        members = _Members(self)
        disturbance = Disturbance(
            self.job, self.counts, lambda: self.rng, self.clock, self.replicate, members
        )
        density = self.counts / self.spec.size
        self.course.act(self.clock, density, disturbance.realise, disturbance.apply)
        if self.course.realised() is not self._now:
            self._take_parameters()

    def _bounds(self) -> tuple[list[Array], float]:
        """By event and actor, and until when they hold. A rate that reads the time is thinned."""
        if not self._now.reads_time:
            return [self._rates(event) for event in self._events], math.inf
        while True:
            self._window = max(self._window, shortest := 4 * float(np.spacing(self.clock)))
            rates = [self._rates(event, self.clock + self._window) for event in self._events]
            if all(np.isfinite(by_actor).all() for by_actor in rates):
                return rates, self.clock + self._window
            if self._window == shortest:
                raise diagnose(self._now, self.counts, self.clock, self._when)
            self._window /= 2

    def _accepts(self, event: Event, member: int, bound: float) -> bool:
        with np.errstate(all="ignore"):
            rate = self._rates(event)[member]
        if rate > bound * (1 + 1e-9):
            raise RateError(
                f"an agent's rate for {event.label} passed its bound {self._when}. Where the file's rate "
                "reads the time, let `rate` rise with `from_file`."
            )
        return bool(self.rng.random() * bound < rate)

    def _pick(self, weights: Array) -> int:
        running = weights.cumsum()
        return int(running.searchsorted(self.rng.random() * running[-1], side="right"))

    def _actors(self, event: Event) -> list[Any]:
        species = event.process.actor
        return [None] if species is None else self.members[species][event.here]

    def _rates(self, event: Event, end: float | None = None) -> Array:
        """By actor: the rate now, or a bound on it until `end`."""
        if not event.can_happen(self.counts):
            return np.zeros(0)
        actors, species = self._actors(event), event.process.actor
        traits = np.array([actor.values for actor in actors]) if event.uses_traits else None
        rates = np.full(len(actors), event.rate(self.counts, traits, self.clock))
        if not (rates.min() >= 0 and rates.max() < np.inf):
            raise self._bad_value(event, actors[np.argmin((rates >= 0) & (rates < np.inf))])
        if end is not None and event.is_timed:
            rates[:] = [
                event.bound(self.counts, own, self.clock, end)
                for own in ([None] if traits is None else traits)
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
        process, newborn = event.process, event.process.newborn
        self.fired[event.index] += 1
        if actor and process.actor is not None and process.brood:
            mean = event.mean_brood(self.counts, actor.values, self.clock)
            if not 0 <= mean < MAX_BROOD:
                raise self._bad_value(event, actor)
            newborn[process.actor] = int(mean) + (self.rng.random() < mean % 1)
        self._check_population(
            sum(newborn.values()) - sum(process.victims.values()) - process.actor_dies
        )
        for species, count in process.victims.items():
            for _ in range(count):
                self._kill(self._anyone(species, event.here, but=actor), event.index)
        heirs = heirs_of(self.spec.traits, process)
        for species, count in newborn.items():
            parent = actor if species == process.actor or species in heirs else None
            if parent is None and species in process.reactants:
                parent = self._anyone(species, event.here, but=None)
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
        self._leave(agent)
        agent.cell = self.grid[self.spec.patches[dest]]
        self._enter(agent)
        self.note(MOVED, agent)
        agent.arrive()

    def _anyone(self, species: int, patch: int, but: Individual | None) -> Individual:
        candidates = [other for other in self.members[species][patch] if other is not but]
        return candidates[int(self.rng.integers(len(candidates)))]

    def _add(
        self, species: int, patch: int, parent: Individual | None, matures: bool = False
    ) -> None:
        self.is_maturing = matures
        agent = self._classes[species](
            self, list(self.spec.species)[species], self.spec.patches[patch], parent
        )
        self._enter(agent)
        self.note(WAS_BORN, agent)
        agent.begin(parent)

    def _kill(self, agent: Individual, cause: int) -> None:
        self.note(cause, agent)
        self._leave(agent)
        agent.remove()

    def cell_of(self, agent: Individual) -> tuple[int, int]:
        """The indices of its species and its patch."""
        return list(self.spec.species).index(agent.species), self.spec.patches.index(agent.patch)

    def _enter(self, agent: Individual) -> None:
        species, patch = self.cell_of(agent)
        self.members[species][patch].append(agent)
        self.counts[species, patch] += 1

    def _leave(self, agent: Individual) -> None:
        species, patch = self.cell_of(agent)
        self.members[species][patch].remove(agent)
        self.counts[species, patch] -= 1

    @property
    def _when(self) -> str:
        return self.job.when(self.clock, self.replicate)

    def _check_population(self, change: int) -> None:
        if self.counts.sum() + change > self.job.max_population:
            raise self.job.too_many(self.counts, self._when)

    def _bad_value(self, event: Event, actor: Individual | None) -> RateError:
        who = Actor(event.process.actor, event.here, actor.values if actor else np.zeros(0))
        return diagnose(self._now, self.counts, self.clock, self._when, who)


class _Members:
    """The agents, for interventions. They stay in their patches until they are buried or moved."""

    def __init__(self, model: AgentModel) -> None:
        self._model = model

    def take(self, species: int, patch: int) -> Array:
        return np.array(self._model.members[species][patch], dtype=object)

    def put(self, species: int, patch: int, members: Array) -> None:
        pass

    def bury(self, species: int, patch: int, members: Array) -> None:
        for agent in members:
            self._model._kill(agent, len(self._model.spec.processes))

    def move(self, species: int, dest: int, members: Array) -> None:
        for agent in members:
            self._model._move(agent, dest)

    def bear(
        self, species: int, patch: int, count: int, parents: Array | None, descent: Descent
    ) -> None:
        for parent in [None] * count if parents is None else parents:
            self._model._add(species, patch, parent, descent.matures)

    def traits_of(self, species: int, members: Array) -> Array:
        values = np.array([agent.values for agent in members])
        return with_ages(self._model.spec.ages, species, values, self._model.clock)


def _classes(agent: AgentClasses, species: list[str]) -> list[type[Individual]]:
    given = agent if isinstance(agent, Mapping) else dict.fromkeys(species, agent or Individual)
    for name, kind in given.items():
        if name not in species:
            raise unknown("species", name, species)
        if not (isinstance(kind, type) and issubclass(kind, Individual)):
            raise InputError(f"agent must be a subclass of ibm.Individual, not {kind!r}.")
    return [given.get(name, Individual) for name in species]
