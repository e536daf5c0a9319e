"""This module defines how the lazy kernel stores a model and a population.

Each rate is a ratio of polynomials in the densities. A *term* is one product in such a polynomial,
and a *sample* picks one individual to estimate one density. Picks are among a species' *slots*,
which are a few more than are alive, so that the bounds on the rates outlast many events.
"""

from typing import Any, NamedTuple

from ibm.kernels.population import fields
from patchpop.arrays import Array

# A sample's `place` is a patch, or one of these for the actor's patch and for anywhere.
HERE, TOTAL = -1, -2
# A process's numerator is the terms from `above` up to `below`, and its denominator those from
# `below` up to `brood`. The term `brood` is its mean brood. `actor` is -1 if it has none.
PROCESS = fields(i8="actor actor_dies breeds redraws first_sample last_sample above below brood")
# `partner` says where in `State.partners` the individual picked is noted. That is at its species
# if it takes part in the event, and otherwise in the spare last place.
SAMPLE = fields(i8="species place without_actor partner")
# A species' moves have `ticks` per unit time, and are followed for at most `longest` ticks. The
# two digits locate its tables in `Population.transitions`.
WALK = fields(f8="ticks longest", i8="first_digit last_digit")


class Tables(NamedTuple):
    """The numbers that the model fixes. Moves are in `walks`, and not among `processes`."""

    size: float
    patches: int
    per_digit: float  # one over the base in which numbers of ticks are written
    histories: bool
    follow: int
    processes: Array
    present: Array  # [process, patch]: 1 if the process happens there
    effects: Array  # [process, species, 4]: the numbers needed, killed and born, and the descent
    samples: Array
    needs_samples: Array  # [term]: one bit for each of its process's samples that it needs
    by_trait: Array  # [term]: the species whose traits it reads, or -1
    fixed: Array  # [term, patch]: its coefficient, if it reads none
    numbers: Array  # [constant, patch]: the constants in the coefficients that read traits
    walks: Array  # [species]
    leaving: Array  # [species, from, to]: running sums of the rates of moving, per tick
    kinds: Array
    traits: Array
    draws: Array
    machine: Any = 0  # see ibm.kernels.machine


class State(NamedTuple):
    """The state of one replicate, apart from its individuals."""

    now: Array
    stream: Array
    alive: Array  # [species]
    slots: Array  # [species]
    fewest: Array  # [species]: the count below which the slots are renewed
    weights: Array  # [term]: the product of its samples' slots, as densities
    extremes: Array  # [term, patch]: the least and the largest coefficient of anyone so far
    bounds: Array  # [process, patch]: an upper bound on the rate per slot
    highest: Array  # [process]: the largest of its bounds over the patches
    running: Array  # [process]: running sums of the rates of proposal
    partners: Array  # [species + 1]: the row of the individual that takes part with the actor
    parents: Array
    due: Array
    log: Array
    fired: Array
    extinction_times: Array  # see note_extinction
    stops: Array
    sums_counted: Array  # see note_extinction
    totals: Array  # [species]: scratch for an extinction
    tallies: Array  # [patch, 3]: scratch for a census


class Population(NamedTuple):
    """The individuals, and the tables for drawing their patches.

    These arrays change size with a model's numbers, so they are kept apart to avoid a new compile.
    """

    last_seen: Array  # [species, row]: when and where each individual was last seen
    records: Array  # [species, row]: its record, or one row in all if none are kept
    transitions: Array  # see ibm.methods.lazy.transitions
