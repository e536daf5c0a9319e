"""This module keeps a simulation's state on disk, so that it can go on as if it had never paused.

A *batch* runs a range of replicates, and `buffers` hold their results. A *journal* stores entries
on disk by key.
"""

from typing import Any

from ibm.runtime.buffers import ResultBuffers
from patchpop import checks
from patchpop.files.journal import Journal


class Checkpoint:
    """A store of batches in a `journal`, to which each is saved at intervals of `every` seconds.

    Each batch is saved from its own thread, so the batches need not pause together.
    """

    def __init__(self, journal: Journal, every: float) -> None:
        self.journal, self.every = journal, checks.positive("checkpoint_every", every)

    def save(self, buffers: ResultBuffers, replicates: range, batch: Any) -> None:
        """Write the state of the batch that runs these replicates, and their output so far."""
        entry = {"batch": batch.snapshot(), "buffers": buffers.snapshot(replicates)}
        self.journal.put(str(replicates), entry)

    def restore(self, buffers: ResultBuffers, replicates: range, batch: Any) -> None:
        """Load the batch's state and its output, if the journal holds these replicates."""
        entry = self.journal.get(str(replicates))
        if entry:
            # A batch that begins a replicate empties that replicate's history, so it goes first.
            batch.restore(entry["batch"])
            buffers.restore(replicates, entry["buffers"])
