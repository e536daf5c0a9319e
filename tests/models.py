"""Small models that several tests use."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from patchpop import Model, Move, Predation, Reaction, Species, Trait, load
from tests.exact import master_equation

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


# Options of `simulate` that reach each engine. Only the first four can watch a condition.
SLOW = pytest.mark.verify
WATCHING = [
    pytest.param({"method": "direct"}, id="unrolled"),
    pytest.param({"occupancy": True}, id="tree"),
    pytest.param({"method": "direct", "histories": True}, id="individuals", marks=SLOW),
    pytest.param({"method": "mesa", "histories": True}, id="mesa"),
]
ENGINES = [
    *WATCHING,
    pytest.param({"method": "lazy"}, id="lazy"),
    pytest.param({"method": "lazy", "histories": True}, id="lazy-records", marks=SLOW),
]


def awkward(name):
    """A model that stands for a kind of trap."""
    return load(Path(__file__).parent / "data" / "models" / f"{name}.toml")
