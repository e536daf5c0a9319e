"""This module turns one replicate's log of births, moves and deaths into its tables of individuals.

An individual's *record* is its id, its parent's id, its time of birth and its traits. The
upper-case names are columns of the log or codes for what happened. The record starts at column
`RECORD`, and `ID`, `PARENT`, `BORN` and `TRAITS` are offsets within it.
"""

from collections.abc import Iterable

import numpy as np

from ibm.kernels.population import (
    ALIVE,
    BORN,
    ID,
    MOVED,
    PARENT,
    PATCH,
    RECORD,
    SPECIES,
    TIME,
    TRAITS,
    WAS_BORN,
    WHAT,
    turn_of,
)
from ibm.runtime.buffers import ResultBuffers
from patchpop.arrays import Array
from patchpop.model.lowered.model import LoweredModel
from patchpop.results import tables

# Memory is reserved for three copies of a log: its pieces, the joined log, and the table.
_LOG_COPIES = 3
# A finished table is counted twice, since the replicates' tables are joined into a copy.
_TABLE_COPIES = 2


def record_width(model: LoweredModel) -> int:
    """Return the length of an individual's record: its id, parent, birth time and trait columns."""
    return TRAITS + max((t.column_in(len(model.patches) - 1) + 1 for t in model.traits), default=0)


class EventLog:
    """One replicate's log, whose tables are stored in the result `buffers`.

    A row holds what happened, the time, species, patch, and then a record. What happened is
    `WAS_BORN`, `MOVED`, `ALIVE` (at the end), or for a death the index of its cause, which is at
    least 0: one of the model's processes, or after those an intervention.
    """

    def __init__(self, buffers: ResultBuffers, replicate: int) -> None:
        self.buffers, self.job, self.replicate = buffers, buffers.job, replicate
        self.log = [np.empty((0, RECORD + record_width(self.job.model)))]

    def add(self, rows: Array) -> None:
        """Append rows to the log, and count them against the memory limit."""
        self.buffers.reserve(_LOG_COPIES * rows.nbytes)
        self.log.append(rows)

    def finish(self, living: Iterable[tuple[int, int, Array]]) -> None:
        """Build the tables that the job asks for, store them in the buffers, and empty the log.

        `living` gives the species, the patch and the records of the individuals alive at the end.
        """
        # The last extinction time is when the run stopped early, or NaN if it did not.
        end = np.fmin(self.job.times[-1], self.buffers.extinction_times[self.replicate, -1])
        for species, patch, records in living:
            head = np.tile([ALIVE, end, species, patch], (len(records), 1))
            self.add(np.hstack([head, records]))
        log, self.log = np.vstack(self.log), []
        build = {
            "individuals": self._individuals,
            "histories": self._histories,
            "paths": self._paths,
        }
        built = self.buffers.tables[self.replicate] = {
            name: build[name](log) for name in self.job.tables
        }
        table_bytes = sum(table.nbytes for table in built.values())
        self.buffers.reserve(_TABLE_COPIES * table_bytes - _LOG_COPIES * log.nbytes)

    def _individuals(self, log: Array) -> Array:
        """Return the table of the individuals alive at the end."""
        return self._by_id(log, log[:, WHAT] == ALIVE)

    def _histories(self, log: Array) -> Array:
        """Return the table of all who lived, with a time and a cause of death, or NaN for survivors."""
        model, dead = self.job.model, log[:, WHAT] >= 0
        code_of_cause = {cause: number for number, cause in enumerate(tables.causes(model))}
        labels = [*(process.label for process in model.processes), "intervention", None]
        codes = np.array([code_of_cause.get(label or "", np.nan) for label in labels])
        # Rows that are not deaths take the last code, which is NaN.
        cause = codes[np.where(dead, log[:, WHAT], -1).astype(int)]
        return self._by_id(
            log, dead | (log[:, WHAT] == ALIVE), np.where(dead, log[:, TIME], np.nan), cause
        )

    def _paths(self, log: Array) -> Array:
        """Return the events of a sample of individuals, as rows sorted by id.

        The columns are replicate, id, species, time, patch and event. The event is 0 for a birth, 1
        for a move, 2 for a death, and 3 for being alive at the end.
        """
        ids = np.unique(log[log[:, WHAT] == WAS_BORN, RECORD + ID])
        # `turn_of` scatters the ids evenly over [0, 1), so the lowest make an even sample.
        sample = ids[np.argsort(turn_of(ids))[: self.job.follow]]
        rows = log[np.isin(log[:, RECORD + ID], sample)]
        rows = rows[np.argsort(rows[:, RECORD + ID], kind="stable")]
        what = rows[:, WHAT]
        event = np.select([what == WAS_BORN, what == MOVED, what >= 0, what == ALIVE], range(4))
        columns = rows[:, [RECORD + ID, SPECIES, TIME, PATCH]]
        return np.column_stack([np.full(len(rows), self.replicate), columns, event])

    def _by_id(self, log: Array, chosen: Array, *extra_columns: Array) -> Array:
        """Return a table of the log's rows that the mask `chosen` marks, sorted by id.

        The columns are replicate, id, parent, species, patch and time of birth, then the arrays
        `extra_columns`, and then the traits. A trait is NaN for a species that lacks it.
        """
        rows = np.flatnonzero(chosen)
        rows = rows[np.argsort(log[rows, RECORD + ID])]
        leading = (RECORD + ID, RECORD + PARENT, SPECIES, PATCH, RECORD + BORN)
        non_traits = [*(log[:, column] for column in leading), *extra_columns]
        traits = tables.trait_columns(self.job.model)
        table = np.full((len(rows), 1 + len(non_traits) + len(traits)), np.nan)
        table[:, 0] = self.replicate
        for table_column, values in enumerate(non_traits, 1):
            table[:, table_column] = values[rows]
        for table_column, species_columns in enumerate(traits.values(), 1 + len(non_traits)):
            for species, column in species_columns:
                is_species = log[rows, SPECIES] == species
                table[is_species, table_column] = log[rows[is_species], RECORD + TRAITS + column]
        return table
