"""Small models that several tests use."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import patchpop
from patchpop import Model, Move, Predation, Reaction, Species, Trait, load
from tests.support.exact import master_equation

LOGISTIC = load("two-patch-logistic")
RANDOM_GROWTH = load("random-growth")
PLANKTON = load("plankton")


def one_patch(initial=10, until=1, reactions=(), size=1, **rates):
    return Model(
        until=until,
        size=size,
        species={"N": Species(initial=initial, **rates)},
        reactions=[Reaction(*reaction) for reaction in reactions],
    )


# Saturating hunting, a fractional brood, a predator confined to one patch, and prey that flee it.
HUNT = Model(
    patches=["open", "refuge"],
    until=1,
    size=2,
    epsilon=0.5,
    parameters={"r": [0.6, 0.3], "K": 2, "a": 1.5, "e": 1.3, "m": 0.7, "flee": 0.4},
    species={
        "N": Species(
            initial=[1.5, 0.5],
            birth="r",
            death="r * others(N) / K",
            moves=[Move("open", "refuge", "flee * P"), Move("refuge", "open", 0.5)],
        ),
        "P": Species(initial=1, death="m", lives_in=["open"]),
    },
    predation=[Predation("P", "N", "a * N / (1 + N)", "e")],
)


def hunt_transitions(n, hidden, p, nobody):
    kills = p * 1.5 * (n / 2) / (1 + n / 2)
    for rate, after in (
        (0.6 * n, (n + 1, hidden, p)),
        (0.3 * hidden, (n, hidden + 1, p)),
        (0.6 * n * (n - 1) / 4, (n - 1, hidden, p)),
        (0.3 * hidden * (hidden - 1) / 4, (n, hidden - 1, p)),
        (n * 0.4 * (p / 2) / 0.5, (n - 1, hidden + 1, p)),
        (hidden * 0.5 / 0.5, (n + 1, hidden - 1, p)),
        (0.7 * p, (n, hidden, p - 1)),
        (0.7 * kills, (n - 1, hidden, p + 1)),
        (0.3 * kills, (n - 1, hidden, p + 2)),
    ):
        yield rate, (*after, nobody)


def hunt_with_traits(skill, wariness):
    """HUNT, but each predator has its own `a` and each prey its own `flee`."""
    content = HUNT.to_dict()
    del content["parameters"]["a"], content["parameters"]["flee"]
    content["species"]["P"]["traits"] = {"a": skill}
    content["species"]["N"]["traits"] = {"flee": wariness}
    return Model.from_dict(content)


ALIKE_HUNT = hunt_with_traits({"draw": 1.5, "inherit": True}, {"draw": "normal(0.4, 0)"})
VARIED_HUNT = hunt_with_traits(
    {"draw": "lognormal(0, 1)", "inherit": True, "mutation": "normal(0, 0.3)", "bounds": [0, 8]},
    {"draw": "exponential(0.4)", "redraw": "on-arrival"},
)

# A rate that does not factor into a trait and a density, with a trait of two values.
NICHE = Model(
    until=1.5,
    size=2,
    parameters={"b": 2},
    species={
        "N": Species(
            initial=1.5,
            birth="b * exp(-(x - N)^2)",
            death="0.3 * x",
            traits={"x": Trait("choice([1, 2.5], [0.4, 0.6])", redraw="0.2 * N")},
        )
    },
)


def niche_transitions(low, high):
    n = (low + high) / 2
    births = 2 * (low * np.exp(-((1 - n) ** 2)) + high * np.exp(-((2.5 - n) ** 2)))
    yield 0.4 * births, (low + 1, high)
    yield 0.6 * births, (low, high + 1)
    yield 0.3 * low, (low - 1, high)
    yield 0.75 * high, (low, high - 1)
    yield 0.2 * n * low * 0.6, (low - 1, high + 1)
    yield 0.2 * n * high * 0.4, (low + 1, high - 1)


def niche_distribution():
    exact = Counter()
    for high in range(4):
        for state, chance in master_equation(
            (3 - high, high), niche_transitions, 1.5, most=16
        ).items():
            exact[state] += chance * stats.binom.pmf(high, 3, 0.6)
    return exact


def two_valued_counts(runs, low, high, species="N"):
    """How many have each value at the end, in the first patch."""
    end = runs.isel(time=-1, patch=0, trait=0).sel(species=species)
    highs = np.rint(np.nan_to_num(end.counts * (end.trait_mean - low) / (high - low))).astype(int)
    return np.column_stack([end.counts - highs, highs])


# Options of `simulate` that reach each engine. Only the first five can watch a condition.
# Most engines compile for each model, so `make test` takes only two.
SLOW = pytest.mark.verify
WATCHING = [
    pytest.param({"method": "direct"}, id="unrolled"),
    pytest.param({"occupancy": True}, id="tree", marks=SLOW),
    pytest.param({"method": "leap"}, id="leap", marks=[pytest.mark.forced_leaps, SLOW]),
    pytest.param({"method": "direct", "histories": True}, id="individuals", marks=SLOW),
    pytest.param({"method": "mesa", "histories": True}, id="mesa", marks=SLOW),
]
ENGINES = [
    *WATCHING,
    pytest.param({"method": "lazy"}, id="lazy", marks=SLOW),
    pytest.param({"method": "lazy", "histories": True}, id="lazy-records", marks=SLOW),
]


def awkward(name):
    """A model that stands for a kind of trap."""
    return load(Path(__file__).parents[1] / "data" / "models" / f"{name}.toml")


FAST_LIMIT = [(63.5463, 11.3225), (110.7628, 13.6231), (136.8420, 11.6980)]


# The total's mean and standard deviation at t = 0.5, 1 and 5, from the master equation.
WITH_OTHERS = [(69.6208, 13.0241), (115.2530, 13.5238), (135.8910, 11.5771)]


MIXING = [Move(to="all", rate=1)]


# Each sits 3 to 1 in its own patch, so it meets its own kind at 10/16 and the other at 6/16.
COMPETITORS = Model(
    patches=["meadow", "marsh"],
    epsilon=0.1,
    size=50,
    until=30,
    parameters={"a12": 1.2, "a21": 1.2},
    species={
        "field": Species(
            initial=0.3,
            birth=1,
            death="others(field) + a12 * bank",
            moves=[Move("meadow", "marsh", 1), Move("marsh", "meadow", 3)],
        ),
        "bank": Species(
            initial=0.3,
            birth=1,
            death="others(bank) + a21 * field",
            moves=[Move("meadow", "marsh", 3), Move("marsh", "meadow", 1)],
        ),
    },
)


FOOD_CHAIN = Model(
    patches=["shore", "open"],
    epsilon=0.1,
    size=100,
    until=20,
    parameters={"K": 0.5},
    species={
        "algae": Species(initial=0.4, birth=1, death="others(algae) / K", moves=MIXING),
        "daphnia": Species(initial=0.15, death=0.4, moves=MIXING),
        "fish": Species(initial=5, death=0.01, moves=MIXING),
    },
    predation=[
        Predation("daphnia", "algae", "5 * algae / (1 + 3 * algae)", 1),
        Predation("fish", "daphnia", "0.1 * daphnia / (1 + 2 * daphnia)", 1),
    ],
)


def epidemic(ponds):
    return Model(
        patches=patchpop.Landscape(ring=ponds),
        epsilon=0.01,
        until=10,
        parameters={"beta": 0.02, "gamma": 0.4},
        species={
            name: Species(initial=start, moves=[Move(to="neighbours", rate=1)])
            for name, start in (("S", 38), ("I", 2))
        },
        reactions=[Reaction("S + I -> 2 I", "beta * S * I"), Reaction("I -> S", "gamma * I")],
    )


def changed(model, **tables):
    """With whole tables of its file replaced."""
    return Model.from_dict(load(model).to_dict() | tables)


STAGES = patchpop.loads("""
patches = ["a", "b"]
removed = ["b"]
until = 2
reactions = [{ equation = "J -> A", rate = 1, per_capita = true }]
totals = { all = "J + A" }
species.J = { initial = 1 }
species.A = { death = 1 }
""")
