"""Where an individual is now, given where it was last seen, when its moves have constant rates.

The transition probabilities over a time are a row of exp(Q time). The time is split into whole ticks
and a rest. Each digit of the number of ticks has a table of matrices, and the rest is simulated
jump by jump.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ibm.kernels.common import helper
from ibm.kernels.streams import Stream, exponential, uniform
from patchpop.arrays import Array

SEEN, PLACE = range(2)
_TICKS_PER_STAY = 32  # so that the rest seldom holds a jump


class Walk(NamedTuple):
    """One species' moves."""

    ticks: float  # per unit time
    longest: float  # in ticks: after this the probabilities no longer change
    leaving: Array  # [from, to]: running sums of the rates per tick
    transitions: Array  # [digit, value, from, to]: running sums


def digit_bits(patches: int) -> int:
    return 11 if patches <= 3 else 6


def walk_of(rates: Array, until: float) -> Walk:
    """From `rates[from, to]`. Only sums and products are taken, so rare moves stay accurate."""
    ticks = _TICKS_PER_STAY * float(rates.sum(axis=1).max()) or 1 / until
    per_tick, one = rates / ticks, np.eye(len(rates))
    jump = _TICKS_PER_STAY * per_tick + np.diag(
        np.maximum(1 - _TICKS_PER_STAY * per_tick.sum(1), 0)
    )
    step = _rows_to_one(
        sum(
            np.linalg.matrix_power(jump / _TICKS_PER_STAY, k) / math.factorial(k) for k in range(12)
        )
    )
    doubled = [step]
    while 2.0 ** (len(doubled) - 1) <= until * ticks:
        doubled.append(_rows_to_one(doubled[-1] @ doubled[-1]))
    changing = [np.abs(matrix - doubled[-1]).max() > 2e-15 for matrix in doubled]
    bits = digit_bits(len(rates))
    digits = -(-(sum(changing) + 1) // bits)
    tables = []
    for _ in range(digits):
        table = one[None]
        for _ in range(bits):
            table, step = np.concatenate([table, table @ step]), _rows_to_one(step @ step)
        tables.append(table)
    return Walk(ticks, 2.0 ** (digits * bits) - 1, per_tick.cumsum(-1), np.cumsum(tables, -1))


def _rows_to_one(matrix: Any) -> Array:
    return matrix / matrix.sum(axis=1, keepdims=True)


@helper
def among(running: Array, draw: float, count: int) -> int:
    target, chosen = draw * running[count - 1], 0
    for other in range(count - 1):
        chosen += running[other] <= target
    return chosen


@helper
def sample_patch(
    tables: Any, transitions: Array, species: int, last_seen: Array, clock: float, stream: Stream
) -> tuple[int, Stream]:
    """Draw the individual's patch at `clock`, and note it in `last_seen`."""
    kind, patch, patches = tables.walks[species], int(last_seen[PLACE]), tables.leaving.shape[1]
    ticks = min((clock - last_seen[SEEN]) * kind.ticks, kind.longest)
    whole = np.floor(ticks)
    draw, stream = uniform(stream)
    if draw < (ticks - whole) / _TICKS_PER_STAY:  # above this there is surely no jump
        rest, wait = ticks - whole, -math.log1p(-draw)
        while wait < rest * tables.leaving[species, patch, patches - 1]:
            rest -= wait / tables.leaving[species, patch, patches - 1]
            draw, stream = uniform(stream)
            patch = among(tables.leaving[species, patch], draw, patches)
            wait, stream = exponential(stream)
    for digit in range(kind.first_digit, kind.last_digit):
        higher = np.floor(whole * tables.per_digit)
        value = np.uint64(int(whole - higher * transitions.shape[1]))
        draw, stream = uniform(stream)
        patch, whole = among(transitions[digit, value, np.uint64(patch)], draw, patches), higher
    last_seen[SEEN], last_seen[PLACE] = clock, patch
    return patch, stream
