"""The count kernels' entry point. It loops here, so that short replicates cost no trip to Python."""

from typing import TYPE_CHECKING, Any

from ibm.kernels.common import FINISHED, Block, entry
from patchpop.arrays import Array

if TYPE_CHECKING:

    def advance_one(*_: Any) -> tuple[int, int]:
        """From the kernel that this file is joined to."""


@entry
def advance(
    block: Block, first: int, tables: Any, times: Array, most: float, budget: int
) -> tuple[int, int, int]:
    """Run replicates from `first` on, for at most `budget` events.

    Returns the status, the replicate reached, and the number of events.
    """
    spent = 0
    for replicate in range(first, len(block.clock)):
        status, events = advance_one(block, replicate, tables, times, most, budget - spent)
        spent += events
        if status != FINISHED:
            return status, replicate, spent
    return FINISHED, len(block.clock), spent
