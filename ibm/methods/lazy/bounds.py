"""This module keeps the lazy kernel's bounds on the rates, which hold wherever the individuals are.

Each rate is a ratio of polynomials, whose terms count only if their *samples* each find an
individual in the right patch. Samples pick among a species' *slots*, which are a few more than are
alive. `tables` holds the model's numbers, and `state` is the replicate's state.

A term's *weight* is the product, over its samples, of the slots divided by the system size. A
process's numerator is the terms from `above` up to `below`, and its denominator those from `below`
up to `brood`. Its *actor* is the species whose individuals have the rate, or -1 for none.

The kernel proposes events at these bounds, and rejects some (thinning). It cannot raise an error,
so it notes one as a *fault* in `state.now[0]`, which holds the replicate's scalars. `routine` and
`helper` compile a function with Numba.
"""

from typing import TYPE_CHECKING

import numpy as np

from ibm.kernels.common import Status, helper, routine
from ibm.kernels.intrinsics import keep_apart
from ibm.kernels.population import TRAITS, copy
from ibm.methods.lazy.state import State, Tables
from patchpop.arrays import Array

if TYPE_CHECKING:
    # These are written for each model. The arrays are constant copies of those in `tables`, and
    # `coefficient` returns the factor that multiplies a term's densities.
    from ibm.methods.lazy.generated import NEEDS_SAMPLES, PROCESSES, SAMPLES, coefficient

# These are the two ends of each range in `State.extremes`.
LEAST, LARGEST = range(2)
# Picks of empty slots are wasted, so there is at most one for this many living, and one more.
_LIVING_PER_SPARE_SLOT = 8


@routine
def renew(tables: Tables, state: State) -> None:
    """Recompute the slots, the terms' weights, and each process's bounds and rate of proposal.

    A bound is the largest ratio over every outcome of the samples. After a fault the total rate is
    NaN, which makes the kernel stop.
    """
    keep_apart()  # This stops the compiler from inlining the function.
    state.now[0].stale = 0
    running = np.nan if state.now[0].fault else 0.0
    for species in range(len(state.alive)):
        alive = state.alive[species]
        spare_slots = int(min(alive / _LIVING_PER_SPARE_SLOT, np.sqrt(alive))) + (alive > 0)
        state.slots[species] = alive + spare_slots
        state.fewest[species] = max(alive - spare_slots, min(alive, 1))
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
            # Try each set of successful samples, as a bit mask. There is none to try in a patch
            # where the process does not occur.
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
    """Return the least or largest value of the polynomial with the terms from `first` up to `last`.

    `end` is LEAST or LARGEST, and picks that extreme of each coefficient in `patch`. `found` has
    one bit for each sample that found an individual, and a term counts only if all of its own did.
    """
    total = 0.0
    for term in range(first, last):
        if NEEDS_SAMPLES[term] & ~found == 0 and state.weights[term]:
            total += state.extremes[term, patch, end] * state.weights[term]
    return total


@helper
def admit(tables: Tables, state: State, species: int, record: Array) -> None:
    """Widen the coefficients' extremes to hold an individual of `species` with newly drawn traits.

    If they change, the bounds are marked stale. If a coefficient is negative or not finite, the
    fault is noted, and the individual's `record` is saved for the error message, in the last row of
    `state.parents`. A record holds the traits from column `TRAITS` on.
    """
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
