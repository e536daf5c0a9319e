"""This module runs Mesa agents under the driver, so that they fill the same results as the kernels."""

from collections.abc import Iterator

import numpy as np

from ibm.agents.individual import Individual
from ibm.agents.model import AgentClasses, AgentModel
from ibm.kernels.common import has_stopped, note_turnover
from ibm.kernels.population import may_be_sampled
from ibm.runtime.buffers import ResultBuffers
from ibm.runtime.disturbance import note_extinctions
from ibm.runtime.event_log import EventLog
from patchpop.arrays import Array


class _LoggingModel(AgentModel):
    """One replicate of an `AgentModel`, which records its extinctions, turnover and life events."""

    def __init__(self, buffers: ResultBuffers, agent: AgentClasses, replicate: int) -> None:
        self.event_log = EventLog(buffers, replicate)
        self._turnover = buffers.turnover[replicate : replicate + 1]
        self.extinction_times = buffers.extinction_times[replicate]
        self._previous_counts = buffers.job.starts([replicate])[0]
        super().__init__(buffers.job, agent=agent, replicate=replicate)
        buffers.histories[replicate] = self.course.history
        self.note_changes()

    def note_changes(self) -> None:
        """Record the colonisations and extinctions since the last call, and the time of any stop."""
        before, self._previous_counts = self._previous_counts, self.counts.copy()
        for turnover in self._turnover:
            for cell in np.flatnonzero(before != self.counts):
                note_turnover(turnover, cell, before.flat[cell], self.counts.flat[cell], self.clock)
        if not self.counts.all():
            note_extinctions(self.job, self.extinction_times, before, self.counts, self.clock)
        if self.course.has_stopped:
            self.extinction_times[-1] = self.clock

    def _act(self) -> None:
        """Carry out the interventions that are due, unless the run has stopped.

        Extinctions are recorded first, since an intervention may at once restock what has died out.
        """
        self.note_changes()
        if not has_stopped(self.extinction_times):
            super()._act()

    def note(self, what: int, agent: Individual) -> None:
        """Log an event of an agent whose path may be kept, and any death if histories are kept."""
        sampled = may_be_sampled(agent.unique_id - 1, self.job.follow)
        if sampled or (what >= 0 and "histories" in self.job.tables):
            self.event_log.add(
                np.array([[what, self.clock, *self.cell_of(agent), *_record(agent)]])
            )

    def living(self) -> Iterator[tuple[int, int, Array]]:
        """Yield the species, the patch and the records `[agent, column]` of each occupied cell."""
        for species, patch in np.argwhere(self.counts):
            yield (
                species,
                patch,
                np.array([_record(agent) for agent in self.members[species][patch]]),
            )


class AgentBatch:
    """Some replicates of Mesa agents, which run one after another and write into `buffers`."""

    def __init__(self, buffers: ResultBuffers, agent: AgentClasses, replicates: range) -> None:
        self.buffers, self.agent, self.replicates = buffers, agent, replicates
        self.done, self.clock = 0, 0.0
        self._model: _LoggingModel | None = None
        self._row = 0

    def advance(self, budget: int, rows: int) -> tuple[int, int]:
        """Run the current replicate for at most `budget` steps, toward the first `rows` output times.

        Return the numbers of steps and of events, which are counted alike here.
        """
        replicate, events = self.replicates[self.done], 0
        model = self._model = self._model or _LoggingModel(self.buffers, self.agent, replicate)
        while events < budget and self._row < rows:
            time = float(self.buffers.job.times[self._row])
            if not has_stopped(model.extinction_times) and model.next_event(time):
                events += 1
                model.note_changes()
            else:
                self._observe(model, replicate)
                self._row += 1
        self.clock = model.clock
        if self._row == rows:
            self.buffers.fired[replicate] = model.fired
            if self.buffers.job.tables:
                model.event_log.finish(model.living())
            model.remove_all_agents()
            self.done, self._model, self._row = self.done + 1, None, 0
        return events, events

    def _observe(self, model: AgentModel, replicate: int) -> None:
        """Write the counts, occupancy and trait statistics for the current output time."""
        buffers = self.buffers
        buffers.counts[replicate, self._row] = model.counts.reshape(
            buffers.counts.shape[-1], -1
        ).sum(axis=1)
        if buffers.job.occupancy:
            buffers.occupied[replicate, self._row] = (model.counts > 0).sum(axis=1)
        draws = buffers.job.trait_sample
        for index, trait in enumerate(model.spec.traits[: buffers.job.kept_traits]):
            for patch, members in enumerate(model.members[trait.species]):
                values = np.sort(
                    [agent.values[trait.column_in(patch)] for agent in members] or [np.nan]
                )
                at = (replicate, self._row, index, patch)
                buffers.mean[at], buffers.sd[at] = values.mean(), values.std()
                # The sample is evenly spaced quantiles, so it needs no random numbers.
                ranks = (np.arange(draws) + 0.5) * len(values) / max(draws, 1)
                buffers.sample[at] = values[ranks.astype(int)]


def _record(agent: Individual) -> list[float]:
    """Return an agent's id, its parent's id, its time of birth, and its trait values.

    Mesa numbers its agents from 1, and the tables number them from 0.
    """
    return [agent.unique_id - 1, (agent.parent_id or np.nan) - 1, agent.born, *agent.values]
