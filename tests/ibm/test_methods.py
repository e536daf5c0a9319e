"""One suite for every exact method. test_interventions.py goes on with it."""

from collections import Counter

import pytest

import ibm
from patchpop import LimitError, Model, Move, Predation, Reaction, Species
from tests.support.exact import ALPHA, final, fit, master_equation
from tests.support.models import ENGINES

SWIM = [Move("a", "b", 2), Move("b", "a", 0.5)]
# A saturating hunt with interference, pairs that fight, and immigration.
POND = Model(
    patches=["a", "b"],
    until=0.6,
    size=2,
    parameters={"r": [0.9, 0.1], "h": [3, 1], "e": 1.3, "k": 0.3, "inflow": [0, 0.4]},
    species={
        "N": Species(initial=[1.5, 0.5], birth="r", death="0.1 * total(others(N))", moves=SWIM),
        "P": Species(initial=[0, 1], death="0.5 + 0.4 * N[a]", moves=[Move("b", "a", 1)]),
    },
    predation=[Predation("P", "N", "h * N^2 / (1 + N^2 + 0.5 * others(P))", "e")],
    reactions=[Reaction("2 N ->", "k * N * others(N)"), Reaction("-> N", "inflow")],
)


def pond_transitions(epsilon):
    def transitions(*state):
        def changed(**by):
            return tuple(
                n + by.get(name, 0) for name, n in zip(("Na", "Nb", "Pa", "Pb"), state, strict=True)
            )

        yield 2 * state[0] / epsilon, changed(Na=-1, Nb=1)
        yield 0.5 * state[1] / epsilon, changed(Na=1, Nb=-1)
        yield state[3] / epsilon, changed(Pa=1, Pb=-1)
        yield 0.8, changed(Nb=1)
        for at, (prey, hunter) in enumerate((("Na", "Pa"), ("Nb", "Pb"))):
            n, p = state[at], state[2 + at]
            kills = p * (3, 1)[at] * (n / 2) ** 2 / (1 + (n / 2) ** 2 + 0.25 * (p - 1))
            yield (0.9, 0.1)[at] * n, changed(**{prey: 1})
            yield 0.05 * n * (state[0] + state[1] - 1), changed(**{prey: -1})
            yield p * (0.5 + 0.2 * state[0]), changed(**{hunter: -1})
            yield 0.7 * kills, changed(**{prey: -1, hunter: 1})
            yield 0.3 * kills, changed(**{prey: -1, hunter: 2})
            yield 0.15 * n * (n - 1), changed(**{prey: -2})

    return transitions


@pytest.mark.verify
@pytest.mark.parametrize("epsilon", [1, pytest.param(0.02, marks=pytest.mark.lengthy)])
@pytest.mark.parametrize("options", ENGINES)
def test_the_whole_distribution(options, epsilon):
    exact = master_equation((3, 1, 0, 2), pond_transitions(epsilon), 0.6, most=21)
    count, error, seen = 15_000, 1.3, lambda counts: counts
    if options.get("method") == "mesa":  # its few runs fill only the totals' cells
        count, error, seen, by_cell, exact = (
            500,
            4,
            lambda counts: counts.sum(axis=-1),
            exact,
            Counter(),
        )
        for state, chance in by_cell.items():
            exact[sum(state[:2]), sum(state[2:])] += chance

    def p_value(**change):
        model = POND.replace(epsilon=epsilon, **change)
        return fit(
            seen(final(ibm.simulate(model, replicates=count, seed=1, points=3, **options))), exact
        )

    assert p_value() > ALPHA > max(p_value(h=[3 * error, error]), p_value(k=0.3 * error))


@pytest.mark.parametrize("options", ENGINES)
def test_a_replicate_depends_on_neither_threads_nor_their_number(options):
    many, few = (
        ibm.simulate(POND.replace(size=8), replicates=n, threads=n // 4 + 1, seed=5, **options)
        for n in (7, 2)
    )
    assert many.counts[:2].equals(few.counts) and not (many.counts[0] == many.counts[1]).all()


@pytest.mark.parametrize("options", ENGINES)
def test_extinction_and_explosion(options):
    assert not final(
        ibm.simulate(POND.replace({"N.initial": 0}, inflow=0, until=1e9), seed=1, **options)
    ).any()
    with pytest.raises(LimitError, match="passed the limit of 50"):
        ibm.simulate(POND.replace(r=40), seed=1, max_population=50, **options)
