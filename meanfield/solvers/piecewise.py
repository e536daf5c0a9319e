"""Follow an ODE through its interventions, in stages between which its parameters may differ.

The *cells* are the full system's state, with one number for each species, patch and class. An
aggregated solution gathers them into totals at the start of each stage, and spreads the totals out
again at its end.

A *class* is a trait or age class. A *stop* is a time at which the solver must start afresh. A
*pulse* is an intervention's instant addition, removal or transfer of individuals.
"""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from meanfield.solvers.crossings import Watch
from meanfield.solvers.integration import Integration
from meanfield.solvers.tolerances import Underflow
from meanfield.systems.full import FullSystem
from meanfield.systems.reduced.aggregated import reduced_from
from meanfield.systems.reduced.corrected import CorrectedSystem
from meanfield.systems.reduced.projected import ProjectedSystem
from meanfield.systems.scales import scales_of
from meanfield.systems.switches import Condition
from meanfield.systems.traits.trait_classes import Resolution
from meanfield.systems.traits.trait_structured import TraitStructuredSystem
from patchpop.arrays import Array
from patchpop.errors import warn
from patchpop.expressions.discontinuities import smooth_intervals
from patchpop.expressions.tree import densities, walk
from patchpop.model.interventions.schedule import InterventionState
from patchpop.model.lowered.pulses import Pulse

_MOST_IN_A_FLASH = 50  # This many stops within one flash mean that interventions fire without end.
_FLASH = 1e-7  # A flash is this share of the model's whole time.
# Conditions see 0 below this share of the typical density of a species that can run out.
_TRACE = 1e-12
_AGE_SAMPLES = 200  # Up to about this many states are kept, to test the range of the age classes.


class Stage(NamedTuple):
    """The part of a solution between two stops, with the full system that held during it."""

    full: FullSystem | TraitStructuredSystem
    times: Array
    states: Array  # the full system's, also for an aggregated solution
    start: Array  # the state that it began from, before the fast processes settled


class PiecewiseSolver:
    """This solves the full or the aggregated ODE from each stop to the next.

    It stops for `interventions`, when age classes move up, and where a jump in a fast rate shifts the
    totals. `resolution` sets the trait and age classes, `max_steps` limits the steps of all stages
    together, and `order` is the aggregated model's order in epsilon.
    """

    def __init__(
        self,
        interventions: InterventionState,
        aggregated: bool,
        resolution: Resolution,
        max_steps: int,
        order: int = 0,
    ) -> None:
        self.interventions, self.steps, self._max_steps = interventions, 0, max_steps
        self._aggregated, self._resolution, self._underflow = aggregated, resolution, Underflow()
        model, self.pulsed = interventions.model, 0.0  # the density that pulses add and remove
        scales = scales_of(model)
        self._trace = (_TRACE * scales.typical * scales.runs_out)[:, None]
        for each in self.interventions.schedule.watched:
            if each.condition and any(
                getattr(node, "operation", "") == "==" and densities(node)
                for node in walk(each.condition)
            ):
                warn(
                    f"{model.source}: {each.key}.when: an ODE passes through a density without equalling it. "
                    "Use <= or >=."
                )
        self.age_samples: list[Array] = []  # states along the way, whatever the output times
        self._built: dict[Hashable, tuple[Any, Any]] = {}
        self._order = order
        # Where a fast rate jumps, the fast processes settle afresh, which shifts the totals.
        resettles = model.reads_time and (order or isinstance(self._systems()[1], ProjectedSystem))
        fast = [process.rate for process in model.processes if process.is_fast and resettles]
        jumps = smooth_intervals(fast, model.until)[:-1] if fast else []
        self._jumps = np.array([*(each.end for each in jumps), np.inf])

    def stages(self, times: Array) -> Iterator[Stage]:
        """Yield each stage that holds some of the output `times`.

        An output at the time of an intervention shows the state after it.
        """
        interventions, stops = self.interventions, []
        full, system = self._systems()
        time, cells = 0.0, (system.full if self._aggregated else full).start
        ageing = np.append(getattr(self._systems()[0], "ageing_times", []), np.inf)
        sample_every, self.age_samples = 1 + len(ageing) // _AGE_SAMPLES, [cells]
        while len(times):
            if time >= ageing[0]:
                if len(ageing) % sample_every == 0:
                    self.age_samples.append(cells)
                cells, ageing = self._systems()[0].aged(cells), ageing[1:]
            # Each pass applies what is due now, and then solves up to the next stop.
            cells = self._intervene(time, cells)
            full, system = self._systems()
            start = system.gather_at(time, cells) if self._aggregated else cells
            if self._aggregated and interventions.is_triggered(
                self._without_traces(system.density(start))
            ):  # A condition turned true as the moves settled, so no time passes.
                stop, last, states = time, start, np.empty((0, len(start)))
            else:
                next_stop = min(
                    interventions.next_stop, self._jumps[self._jumps > time][0], ageing[0]
                )
                end, wanted = min(next_stop, times[-1]), times[times < next_stop]
                integration = Integration(
                    system, self._max_steps, start, time, self.steps, self._underflow
                )
                watches = [
                    Watch(Condition(formula, sites, sites), last[None])
                    for formula, sites, last in interventions.conditions()
                ]
                states = integration.states_at(
                    np.union1d(wanted, [end]), watches, self._without_traces
                )
                stop, last = integration.stopped or (end, states[-1])
                states = states[
                    : np.searchsorted(wanted, stop, "left" if integration.stopped else "right")
                ]
                self.steps = integration.steps
            if len(states):
                reached = times[: len(states)]
                yield Stage(full, reached, self._spread(system, reached, states), cells)
            times = times[len(states) :]
            time = stop
            before = np.nextafter(stop, 0) if stop in self._jumps else stop
            cells = self._spread(system, np.array([before]), last[None])[0]
            stops.append(stop)
            if (
                len(stops) > _MOST_IN_A_FLASH
                and stop - stops[-_MOST_IN_A_FLASH] < _FLASH * interventions.model.until
            ):
                raise interventions.endless(
                    stop, [each.key for each in interventions.schedule.watched]
                )

    def _without_traces(self, density: Array) -> Array:
        """Return the densities as conditions see them, with mere traces set to 0.

        A rate that stops when a species runs out falls to 0 over a narrow range of densities, which
        leaves such a trace.
        """
        return np.where(np.abs(density) < self._trace, 0.0, density)

    def _systems(self) -> tuple[Any, Any]:
        """Return the full system and the system to solve, for the parameters that hold now.

        They are the same unless the solution is aggregated. The last four pairs are cached.
        """
        if self.interventions.key not in self._built:
            model = self.interventions.realised()
            full = (
                TraitStructuredSystem(model, self._resolution)
                if model.traits
                else FullSystem(model)
            )
            system: Any = full
            if self._aggregated:
                system = CorrectedSystem.of(model) if self._order else reduced_from(full)
            self._built = {
                **dict(list(self._built.items())[-3:]),
                self.interventions.key: (full, system),
            }
        return self._built[self.interventions.key]

    def _intervene(self, time: float, cells: Array) -> Array:
        """Apply the interventions that are due at `time`, and return the cells after them."""
        full = self._systems()[0]

        def realise(density: Array, _: str) -> Array:
            """Set the cells to match the `density` that an intervention assigns, and return it."""
            nonlocal cells
            cells = full.with_density(cells, density)
            return density

        def pulsed(pulse: Pulse) -> Array:
            """Apply a pulse to the cells, add up the change, and return the new density."""
            nonlocal cells
            before, cells = cells, full.pulsed(cells, pulse)
            self.pulsed += float(np.abs(cells - before).sum())
            return full.density(cells)

        full.clock.now = time
        self.interventions.act(time, self._without_traces(full.density(cells)), realise, pulsed)
        return cells

    def _spread(self, system: Any, times: Array, states: Array) -> Array:
        """Return the cells `[time, cell]` for these states of the system that is solved."""
        if not self._aggregated:
            return states
        return np.concatenate([system.spread(states[rows]) for rows in system.clock.moments(times)])
