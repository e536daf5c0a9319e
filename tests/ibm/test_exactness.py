"""The engine against master equations and closed forms. Each check must also reject a near miss."""

import numpy as np
import pytest
from scipy import linalg, stats

import ibm
from ibm.kernels import streams
from patchpop import Model, Move, Predation, Reaction, Species
from tests.support.exact import ALPHA, Z, final, fit, master_equation, moment_z
from tests.support.models import (
    FAST_LIMIT,
    HUNT,
    LOGISTIC,
    WITH_OTHERS,
    hunt_transitions,
    one_patch,
)

WITH_SELF = [(67.7016, 12.9107), (112.0316, 13.6109), (133.1637, 11.5800)]
# The aggregated chain: r = 3.25 and K = 2600/19.
CHAIN = one_patch(20, until=5, birth=3.25, death="3.25 * others(N) * 19 / 2600")


def worst_z(model, moments, replicates=4000):
    times = [0.5, 1, 5] if model.until == 5 else [0.5, 1]
    runs = ibm.simulate(model, replicates=replicates, seed=1, times=times)
    totals = runs.counts.sum(["species", "patch"]).values.T
    return max(moment_z(total, *exact) for total, exact in zip(totals, moments, strict=False))


def test_logistic_moments(kernel):
    assert worst_z(LOGISTIC, WITH_OTHERS) < Z
    assert worst_z(LOGISTIC, WITH_SELF) > Z
    assert worst_z(LOGISTIC.replace(K=50.5), WITH_OTHERS) > Z


@pytest.mark.verify
def test_logistic_moments_when_individuals_compete_with_themselves():
    assert worst_z(LOGISTIC.replace({"N.death": "r * N / K"}), WITH_SELF) < Z


def test_fast_moves_approach_the_aggregated_chain():
    assert worst_z(CHAIN, FAST_LIMIT) < Z
    # The ODEs differ by 0.08 at this epsilon, a quarter of a standard error.
    assert worst_z(LOGISTIC.replace(epsilon=0.001, until=1), FAST_LIMIT, 1000) < Z
    assert worst_z(LOGISTIC.replace(epsilon=0.1, until=1), FAST_LIMIT, 1000) > Z


@pytest.mark.verify
def test_predator_prey_distribution(kernel):
    exact = master_equation((3, 1, 2, 0), hunt_transitions, 1, most=32)

    def p_value(model):
        return fit(final(ibm.simulate(model, replicates=60_000, seed=2, points=2)), exact)

    assert p_value(HUNT) > ALPHA
    for change in ({"e": 1.36}, {"a": 1.65}, {"flee": 0.44}, {"m": 0.75}):
        assert p_value(HUNT.replace(change)) < ALPHA


def test_rates_that_read_other_patches(kernel):
    model = Model(
        patches=["a", "b", "c"],
        until=0.7,
        parameters={"k": 1, "w": [1, 2, 3]},
        species={
            "N": Species(
                initial=[4, 1, 1],
                death="k * 0.1 * total(others(N)) + 0.05 * others(N[c])",
                moves=[
                    Move("a", "b", "dest(w) / (1 + dest(N))"),
                    Move("b", "c", "N[a]"),
                    Move("c", "a", "0.2 * total(w)"),
                ],
            )
        },
    )

    def transitions(a, b, c):
        crowd = 0.1 * (a + b + c - 1)
        yield a * (crowd + 0.05 * c), (a - 1, b, c)
        yield b * (crowd + 0.05 * c), (a, b - 1, c)
        yield c * (crowd + 0.05 * (c - 1)), (a, b, c - 1)
        yield a * 2 / (1 + b), (a - 1, b + 1, c)
        yield b * a, (a, b - 1, c + 1)
        yield c * 1.2, (a + 1, b, c - 1)

    exact = master_equation((4, 1, 1), transitions, 0.7)
    right, wrong = (
        final(ibm.simulate(model.replace(k=k), replicates=40_000, seed=3, points=2))
        for k in (1, 1.1)
    )
    assert fit(right, exact) > ALPHA > fit(wrong, exact)


def test_reactions_and_cannibals(kernel):
    model = Model(
        until=1,
        size=2,
        parameters={"k": 0.4},
        species={"A": Species(initial=2.5), "B": Species()},
        reactions=[
            Reaction("A + A -> B", "k * A * others(A)"),
            Reaction("-> A", 0.5),
            Reaction("B -> ", 0.75),
        ],
        predation=[Predation("A", "A", 0.3, "0.5 * min(B, 1)")],
    )

    def transitions(a, b):
        yield 2 * 0.4 * (a / 2) * ((a - 1) / 2), (a - 2, b + 1)
        yield 1.0, (a + 1, b)
        yield 1.5 * (b > 0), (a, b - 1)
        yield 0.3 * a * (a > 1) * (1 - 0.5 * min(b / 2, 1)), (a - 1, b)

    exact = master_equation((5, 0), transitions, 1, most=20)
    right, wrong = (
        final(ibm.simulate(model.replace(k=k), replicates=40_000, seed=4, points=2))
        for k in (0.4, 0.44)
    )
    assert fit(right, exact) > ALPHA > fit(wrong, exact)


def test_one_walker_on_many_patches():
    count, rng = 37, np.random.default_rng(5)
    rates = rng.uniform(0.5, 2, (count, count)) * (rng.random((count, count)) < 0.15)
    np.fill_diagonal(rates, 0)
    names = [f"p{i}" for i in range(count)]
    moves = [Move(names[i], names[j], rates[i, j]) for i, j in np.argwhere(rates)]
    model = Model(patches=names, until=0.4, species={"N": Species(initial={"p0": 1}, moves=moves)})
    chances = linalg.expm((rates - np.diag(rates.sum(axis=1))) * 0.4)[0]
    exact = {(patch,): chance for patch, chance in enumerate(chances)}
    right, wrong = (
        final(ibm.simulate(model.replace(epsilon=e), replicates=40_000, seed=5, points=2))
        for e in (1, 1.1)
    )
    assert fit(right.argmax(-1), exact) > ALPHA > fit(wrong.argmax(-1), exact)


@pytest.mark.parametrize("rate", [1e-8, 1, 1e8])
def test_pure_death_is_binomial_at_any_scale(kernel, rate):
    exact = {(k,): stats.binom.pmf(k, 20, np.exp(-1)) for k in range(21)}
    right, wrong = (
        final(
            ibm.simulate(one_patch(20, 1 / rate, death=death), replicates=20_000, seed=6, points=2)
        )
        for death in (rate, 1.03 * rate)
    )
    assert fit(right, exact) > ALPHA > fit(wrong, exact)


def test_stream_is_xoshiro256_plus_plus():
    # The first outputs of the authors' generator from the state 1, 2, 3, 4.
    state, outputs = tuple(map(np.uint64, (1, 2, 3, 4))), []
    with np.errstate(over="ignore"):
        for _ in range(4):
            bits, state = streams.next_bits.py_func(state)
            outputs.append(bits)
    assert outputs == [41943041, 58720359, 3588806011781223, 3591011842654386]
