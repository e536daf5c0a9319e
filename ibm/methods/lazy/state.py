"""How the lazy kernel stores a model and a population."""

from typing import Any, NamedTuple

from ibm.kernels.population import fields
from patchpop.arrays import Array

HERE, TOTAL = -1, -2
# The terms from `above` on are the numerator, from `below` on the denominator, and `brood` is the last.
PROCESS = fields(i8="actor actor_dies breeds redraws first_sample last_sample above below brood")
# `partner` is its species if the event needs the one found, and else the spare last place.
SAMPLE = fields(i8="species place without_actor partner")
WALK = fields(f8="ticks longest", i8="first_digit last_digit")


class Tables(NamedTuple):
    size: float
    patches: int
    per_digit: float
    histories: bool
    follow: int
    processes: Array
    present: Array  # [process, patch]
    effects: (
        Array  # [process, species]: the number needed, of victims and of newborn, and the descent
    )
    samples: Array
    needs_samples: Array  # [term]: one bit for each
    by_trait: Array  # [term]: the species whose traits it reads, or -1
    fixed: Array  # [term, patch]: its coefficient, if it reads none
    numbers: Array  # [slot, patch]: the constants in those that do
    walks: Array  # [species]
    leaving: Array  # [species, from, to]
    kinds: Array
    traits: Array
    draws: Array
    machine: Any = 0  # see ibm.kernels.machine


class State(NamedTuple):
    """Picks are among `slots`, a few more than are alive, so that bounds outlast many events."""

    now: Array
    stream: Array
    alive: Array  # [species]
    slots: Array
    fewest: Array  # below this the slots are renewed
    weights: Array  # [term]: the product of its samples' slots, as densities
    extremes: Array  # [term, patch]: the least and the largest coefficient of anyone so far
    bounds: Array  # [process, patch]: on the rate per slot
    highest: Array  # [process]: over the patches
    running: Array  # [process]: running sums of the rates of proposal
    partners: Array  # [species + 1]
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
    """The arrays whose sizes change with a model's numbers, which must not cause a compile."""

    last_seen: Array  # [species, row]: when and where each individual was last seen
    records: Array  # [species, row]: its record, or one row in all if none are kept
    transitions: Array  # see ibm.methods.lazy.transitions
