"""Models with few individuals, and their exact answers by code that shares none with patchpop."""

import numpy as np
from scipy import stats

import patchpop
from patchpop import Model, Move, Predation, Reaction, Species

MATE_FINDING = patchpop.load("mate-finding")
CROWDED_SOURCE = Model(
    patches=["source", "sink"],
    epsilon=0.001,
    until=10,
    parameters={"b": [3, 0]},
    species={
        "N": Species(
            initial=2,
            birth="b",
            death="1 + 0.2 * others(N)",
            moves=[Move("source", "sink", "0.1 + others(N)"), Move("sink", "source", 1)],
        )
    },
)
ONE_GENE = Model(
    epsilon=0.001,
    until=10,
    species={"G": Species(initial=1), "B": Species(), "P": Species(death=1)},
    reactions=[
        Reaction("G + P -> B", "10 * G * P", fast=True),
        Reaction("B -> G + P", "B", fast=True),
        Reaction("G -> G + P", "10 * G"),
    ],
    totals={"PT": "P + B"},
)


def logistic(capacity, until=100):
    species = Species(initial=capacity, birth=2, death=f"1 + others(N) / {capacity}")
    return Model(until=until, species={"N": species})


def logistic_lifetime(capacity):
    """Return the mean time to extinction of `logistic`, by a recurrence (Karlin and Taylor 1975)."""
    # The time to step down from n is (1 + births times that from n + 1) over the deaths.
    step_down, total = 0.0, 0.0
    for n in range(5 * capacity + 100, 0, -1):
        step_down = (1 + 2 * n * step_down) / (n * (1 + (n - 1) / capacity))
        total += step_down if n <= capacity else 0
    return total


def mate_finding(n, by_mean_density=False):
    """Yield the aggregated chain's (rate, next state), or else those with the mean density."""
    others = np.arange(max(n, 1))
    mated = stats.binom.pmf(others, max(n - 1, 0), 1 / 20) @ (others / (0.5 + others))
    mean = max(n - 1, 0) / 20
    yield 3 * n * (mean / (0.5 + mean) if by_mean_density else mated), (n + 1,)
    yield n * (1 + 0.5 * mean), (n - 1,)


def crowded_source(n):
    """Yield the aggregated chain's (rate, next state). The moves are in detailed balance."""
    source = np.arange(n + 1)
    law = np.cumprod([1, *((n - k + 1) / (k * (k - 0.9)) for k in source[1:])])
    law, sink = law / law.sum(), n - source
    yield 3 * law @ source, (n + 1,)
    yield n + 0.2 * law @ (source * (source - 1) + sink * (sink - 1)), (n - 1,)


def random_small_model(seed):
    """Return a model of a few individuals with nonlinear rates, whose moves may read densities."""
    rng = np.random.default_rng(seed)
    patches = list("abc")[: rng.integers(2, 4)]

    def by_patch(low, high):
        return rng.uniform(low, high, len(patches)).round(2).tolist()

    def pick(*texts):
        return str(rng.choice(texts))

    prey = Species(
        initial=2,
        birth=pick("b * others(N) / (0.5 + others(N))", "b * exp(-others(N))", "b * (N > 1)"),
        death=pick("0.3 * others(N)^2", "0.2 + 0.3 * N", "0.1 * total(N)"),
        moves=[Move(to="all", rate=pick("m", "m", "m * (1 + others(N))", "m + dest(N)"))],
    )
    species, predation = {"N": prey}, []
    if len(patches) == 2:
        species["P"] = Species(
            initial=[1, 0], death=0.4, moves=[Move(to="all", rate=pick("m", "1 + N"))]
        )
        predation = [Predation("P", "N", "N / (1 + N)", conversion=0.5)]
    parameters = {"b": by_patch(0.5, 2), "m": by_patch(0.5, 2)}
    return Model(
        patches=patches, until=1, parameters=parameters, species=species, predation=predation
    )
