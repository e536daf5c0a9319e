"""This module makes the random draws for the interventions of many replicates at once.

Each draw comes from its own replicate's *stream*, which is the state of a random generator.
"""

import math

import numpy as np

from ibm.kernels.common import entry, helper
from ibm.kernels.poisson import is_under_mass, poisson
from ibm.kernels.streams import Stream, load_stream, store_stream, uniform
from patchpop.arrays import Array

BINOMIAL, POISSON, UNIFORM = range(3)
# A binomial draw with a smaller mean than this is made by inversion.
_LEAST_FOR_REJECTION = 20.0


@entry
def advance(kind: int, streams: Array, rows: Array, trials: Array, values: Array) -> None:
    """Replace each of `values` by a draw of this `kind`: BINOMIAL, POISSON or UNIFORM.

    On entry, `values` are the chances for binomial draws with these `trials`, or the means for
    Poisson draws. `rows` says which of `streams` each draw uses.
    """
    for site in range(len(rows)):
        stream = load_stream(streams[rows[site]])
        if kind == UNIFORM:
            values[site], stream = uniform(stream)
        elif kind == POISSON:
            values[site], stream = poisson(values[site], stream)
        else:
            is_likely = values[site] > 0.5
            chance = 1 - values[site] if is_likely else values[site]
            count, stream = binomial(trials[site], chance, stream)
            values[site] = trials[site] - count if is_likely else count
        store_stream(stream, streams[rows[site]])


@helper
def binomial(trials: float, chance: float, stream: Stream) -> tuple[float, Stream]:
    """Return an exact binomial draw and the stream, for a chance up to a half and up to 1e15 trials.

    A small mean uses inversion, and a larger one uses rejection. Successes and failures are
    distributed as two independent Poisson counts, given that they add up to `trials`. So the
    successes are drawn as a Poisson count, and accepted in proportion to the Poisson probability
    that the failures make up the rest.
    """
    mean = trials * chance
    if mean < _LEAST_FOR_REJECTION:
        draw, stream = uniform(stream)
        count, mass, odds = 0.0, math.exp(trials * math.log1p(-chance)), chance / (1 - chance)
        while draw >= mass > 0:
            draw, mass = draw - mass, mass * odds * (trials - count) / (count + 1)
            count += 1
        # Rounding can leave about 1e-16 of the draws beyond the sum of all masses. They give 0.
        return count if mass > 0 else 0.0, stream
    failures = trials - mean
    highest = 1 / math.sqrt(2 * math.pi * np.floor(failures))  # No Poisson mass is above this.
    while True:
        count, stream = poisson(mean, stream)
        draw, stream = uniform(stream)
        if count <= trials and is_under_mass(draw * highest, trials - count, failures):
            return count, stream
