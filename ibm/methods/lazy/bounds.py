"""The lazy kernel's bounds, which hold for every arrangement of those alive."""

from typing import TYPE_CHECKING

import numpy as np

from ibm.kernels.common import Status, helper, routine
from ibm.kernels.intrinsics import keep_apart
from ibm.kernels.population import TRAITS, copy
from ibm.methods.lazy.state import State, Tables
from patchpop.arrays import Array

if TYPE_CHECKING:
    from ibm.methods.lazy.generated import NEEDS_SAMPLES, PROCESSES, SAMPLES, coefficient

LEAST, LARGEST = range(2)


@routine
def renew(tables: Tables, state: State) -> None:
    keep_apart()
    state.now[0].stale, running = 0, np.nan if state.now[0].fault else 0.0
    for species in range(len(state.alive)):
        alive = state.alive[species]
        reach = int(min(alive / 8, np.sqrt(alive))) + (alive > 0)
        state.slots[species] = alive + reach
        state.fewest[species] = max(alive - reach, min(alive, 1))
    for index in range(len(PROCESSES)):
        process, highest = PROCESSES[index], 0.0
        samples = process.last_sample - process.first_sample
        for term in range(process.above, process.brood):
            state.weights[term] = 1.0
            for k in range(samples):
                if NEEDS_SAMPLES[term] >> k & 1:
                    state.weights[term] *= (
                        state.slots[SAMPLES[process.first_sample + k].species] / tables.size
                    )
        for patch in range(tables.patches):
            bound = 0.0
            for found in range(tables.present[index, patch] << samples):
                above = extreme(tables, state, process.above, process.below, found, patch, LARGEST)
                below = extreme(tables, state, process.below, process.brood, found, patch, LEAST)
                bound = max(bound, above / below if process.below < process.brood else above)
            state.bounds[index, patch], highest = bound, max(highest, bound)
        state.highest[index] = highest
        slots = state.slots[process.actor] if process.actor >= 0 else tables.patches
        running += highest * slots if slots else 0.0
        state.running[index] = running


@helper
def extreme(
    tables: Tables, state: State, first: int, last: int, found: int, patch: int, end: int
) -> float:
    total = 0.0
    for term in range(first, last):
        if NEEDS_SAMPLES[term] & ~found == 0 and state.weights[term]:
            total += state.extremes[term, patch, end] * state.weights[term]
    return total


@helper
def admit(tables: Tables, state: State, species: int, record: Array) -> None:
    """Widen the extremes to hold an individual whose traits were just drawn."""
    now = state.now[0]
    for index in range(len(PROCESSES)):
        for term in range(PROCESSES[index].above, PROCESSES[index].brood):
            for patch in range(tables.patches if tables.by_trait[term] == species else 0):
                value = coefficient(tables, term, patch, record[TRAITS:])
                ends = state.extremes[term, patch]
                if tables.present[index, patch] and not ends[LEAST] <= value <= ends[LARGEST]:
                    ends[LEAST], ends[LARGEST] = min(ends[LEAST], value), max(ends[LARGEST], value)
                    now.stale = 1
                    if not (0 <= value < np.inf or now.fault):
                        now.fault, now.culprit = Status.BAD_RATE, species * tables.patches + patch
                        copy(state, record, state.parents[-1])
