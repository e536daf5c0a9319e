"""Keep a simulation's whole state on disk, so that it can go on as if it had never paused."""

from typing import Any

from ibm.runtime.buffers import ResultBuffers
from patchpop import checks
from patchpop.files.journal import Journal


class Checkpoint:
    """Each batch saves itself from its own thread, so none waits for another."""

    def __init__(self, journal: Journal, every: float) -> None:
        self.journal, self.every = journal, checks.positive("checkpoint_every", every)

    def save(self, buffers: ResultBuffers, replicates: range, batch: Any) -> None:
        entry = {"batch": batch.snapshot(), "buffers": buffers.snapshot(replicates)}
        self.journal.put(str(replicates), entry)

    def restore(self, buffers: ResultBuffers, replicates: range, batch: Any) -> None:
        if entry := self.journal.get(str(replicates)):
            # A batch that begins a replicate empties that replicate's history, so it goes first.
            batch.restore(entry["batch"])
            buffers.restore(replicates, entry["buffers"])
