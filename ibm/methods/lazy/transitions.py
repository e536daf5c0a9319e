"""This module draws an individual's present patch, given where and when it was last seen.

Moves with constant rates are a continuous-time Markov chain, whose transition probabilities over a
time are a row of exp(Q time). The time is split into whole *ticks* and a remainder. Each digit of
the number of ticks has a table of matrices, and the remainder is simulated jump by jump.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ibm.kernels.common import helper
from ibm.kernels.streams import Stream, exponential, uniform
from patchpop.arrays import Array

# A row of `last_seen` holds the time and the patch.
SEEN, PLACE = range(2)
# The shortest mean stay in a patch has this many ticks, so that a remainder seldom holds a jump.
_TICKS_PER_STAY = 32
# The series for one tick's matrix has this many terms. The next is far below the rounding error.
_SERIES_TERMS = 12
# Transition probabilities that differ by no more than this are the same but for rounding.
_SAME_PROBABILITY = 2e-15
# Up to this many patches, the matrices are small enough for a table to hold thousands of them.
_MOST_PATCHES_FOR_LONG_DIGITS = 3


class Walk(NamedTuple):
    """The tables from which one species' moves are drawn."""

    ticks: float  # per unit time
    longest: float  # in ticks: after this the probabilities no longer change
    leaving: Array  # [from, to]: running sums of the rates per tick
    transitions: Array  # [digit, value, from, to]: running sums


def digit_bits(patches: int) -> int:
    """Return the bits in one digit of a number of ticks, for a landscape of so many `patches`.

    A digit's table has a matrix for each of its values, so only small landscapes get long digits.
    """
    return 11 if patches <= _MOST_PATCHES_FOR_LONG_DIGITS else 6


def walk_of(rates: Array, until: float) -> Walk:
    """Return the tables for moves at `rates[from, to]`, in a run that ends at the time `until`.

    The matrix for one tick comes from uniformisation, and those for longer times from squaring it.
    Both use only sums and products of numbers that are not negative, so rare moves stay accurate.
    """
    ticks = _TICKS_PER_STAY * float(rates.sum(axis=1).max()) or 1 / until
    per_tick, identity = rates / ticks, np.eye(len(rates))
    jump = _TICKS_PER_STAY * per_tick + np.diag(
        np.maximum(1 - _TICKS_PER_STAY * per_tick.sum(1), 0)
    )
    step = _rows_to_one(
        sum(
            np.linalg.matrix_power(jump / _TICKS_PER_STAY, k) / math.factorial(k)
            for k in range(_SERIES_TERMS)
        )
    )
    squarings = [step]
    while 2.0 ** (len(squarings) - 1) <= until * ticks:
        squarings.append(_rows_to_one(squarings[-1] @ squarings[-1]))
    # Times beyond the chain's convergence need no digits of their own.
    changing = [np.abs(matrix - squarings[-1]).max() > _SAME_PROBABILITY for matrix in squarings]
    bits = digit_bits(len(rates))
    # This is a division that rounds up.
    digits = -(-(sum(changing) + 1) // bits)
    # Each digit's table holds the successive powers of `step`, and doubles in length for each bit.
    tables = []
    for _ in range(digits):
        table = identity[None]
        for _ in range(bits):
            table, step = np.concatenate([table, table @ step]), _rows_to_one(step @ step)
        tables.append(table)
    return Walk(ticks, 2.0 ** (digits * bits) - 1, per_tick.cumsum(-1), np.cumsum(tables, -1))


def _rows_to_one(matrix: Any) -> Array:
    """Return the matrix with each row divided by its sum."""
    return matrix / matrix.sum(axis=1, keepdims=True)


@helper
def among(running: Array, draw: float, count: int) -> int:
    """Return an index below `count`, picked by the weights whose running sums are `running`.

    `draw` is uniform on [0, 1).
    """
    target, chosen = draw * running[count - 1], 0
    for other in range(count - 1):
        chosen += running[other] <= target
    return chosen


@helper
def sample_patch(
    tables: Any, transitions: Array, species: int, last_seen: Array, clock: float, stream: Stream
) -> tuple[int, Stream]:
    """Draw the patch at `clock` of an individual of `species`, and return it and the `stream`.

    `last_seen` holds when and where it was last seen, and is updated. `tables.walks` says which of
    the matrices in `transitions` belong to the species.
    """
    walk, patch, patches = tables.walks[species], int(last_seen[PLACE]), tables.leaving.shape[1]
    ticks = min((clock - last_seen[SEEN]) * walk.ticks, walk.longest)
    whole_ticks = np.floor(ticks)
    draw, stream = uniform(stream)
    if draw < (ticks - whole_ticks) / _TICKS_PER_STAY:  # Above this there is surely no jump.
        rest, wait = ticks - whole_ticks, -math.log1p(-draw)
        while wait < rest * tables.leaving[species, patch, patches - 1]:
            rest -= wait / tables.leaving[species, patch, patches - 1]
            draw, stream = uniform(stream)
            patch = among(tables.leaving[species, patch], draw, patches)
            wait, stream = exponential(stream)
    # Each digit of the whole ticks, from the lowest, takes one draw from its value's matrix.
    for digit in range(walk.first_digit, walk.last_digit):
        higher_digits = np.floor(whole_ticks * tables.per_digit)
        value = np.uint64(int(whole_ticks - higher_digits * transitions.shape[1]))
        draw, stream = uniform(stream)
        patch, whole_ticks = (
            among(transitions[digit, value, np.uint64(patch)], draw, patches),
            higher_digits,
        )
    last_seen[SEEN], last_seen[PLACE] = clock, patch
    return patch, stream
