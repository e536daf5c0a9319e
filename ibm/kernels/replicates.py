"""This module is the entry point of the kernels that keep only counts.

It loops over replicates in compiled code, so that short replicates cost no return to Python.

A *block* holds the state of some replicates, and `tables` holds the model's arrays, with the rates'
coefficients in `numbers`. A replicate's *horizon* is the time of its next intervention. In a
*round*, every replicate runs to its own horizon and waits there.
"""

from typing import TYPE_CHECKING, Any

from ibm.kernels.common import Block, Status, entry, must_wait
from patchpop.arrays import Array

if TYPE_CHECKING:

    def advance_one(*_: Any) -> tuple[int, int]:
        """Run one replicate, and return its status and steps. The joined kernel defines it."""


@entry
def advance(
    block: Block, first: int, tables: Any, times: Array, most: float, budget: int
) -> tuple[int, int, int]:
    """Run the block's replicates from index `first` on, for at most `budget` events.

    `times` are the output times, and `most` is the population limit. Return the status, the replicate
    reached, and the number of events. If the block goes in rounds, a replicate that finishes, or
    comes to its horizon or to a bad rate, waits there with its own status, and the next one goes on.
    """
    spent, is_round = 0, len(block.waiting) > 0
    for replicate in range(first, len(block.clock)):
        if is_round and block.waiting[replicate]:
            continue
        for number in range(block.numbers.shape[1]):
            tables.numbers[number] = block.numbers[replicate, number]
        status, events = advance_one(block, replicate, tables, times, most, budget - spent)
        spent += events
        if is_round and must_wait(block, replicate, status):
            block.waiting[replicate], block.status[replicate] = True, status
        elif status != Status.FINISHED:
            return status, replicate, spent
    return Status.FINISHED, len(block.clock), spent
