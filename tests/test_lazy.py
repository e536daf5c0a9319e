"""The lazy method against master equations at large and small epsilon, and where it does not apply."""

import numpy as np
import pytest
from scipy import linalg, stats

import ibm
import patchpop
from ibm.kernels.whereabouts import walk_of
from patchpop import InputError, LimitError, Model, Move, Predation, Reaction, Species, Trait
from tests.exact import ALPHA, Z, final, fit, master_equation, moment_z
from tests.models import HUNT, LOGISTIC, PLANKTON, RANDOM_GROWTH, one_patch
from tests.test_exactness import FAST_LIMIT, WITH_OTHERS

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


@pytest.mark.parametrize("epsilon", [1, 0.02])
def test_the_whole_distribution(epsilon):
    exact = master_equation((3, 1, 0, 2), pond_transitions(epsilon), 0.6, most=21)

    def p_value(method, **change):
        model = POND.replace(epsilon=epsilon, **change)
        return fit(
            final(ibm.simulate(model, replicates=25_000, seed=1, points=3, method=method)), exact
        )

    assert min(p_value("lazy"), p_value("direct")) > ALPHA
    assert max(p_value("lazy", h=[3.6, 1.2]), p_value("lazy", k=0.36)) < ALPHA


@pytest.mark.parametrize(
    ("epsilon", "moments", "other"),
    [(0.1, WITH_OTHERS, FAST_LIMIT), (1e-9, FAST_LIMIT, WITH_OTHERS)],
)
def test_logistic_moments(epsilon, moments, other):
    runs = ibm.simulate(
        LOGISTIC.replace(epsilon=epsilon), replicates=2000, seed=2, times=[0.5, 1, 5], method="lazy"
    )
    totals = runs.counts.sum(["species", "patch"]).values.T
    worst = [
        max(moment_z(t, *m) for t, m in zip(totals, each, strict=True)) for each in (moments, other)
    ]
    assert worst[0] < Z < worst[1]
    assert "move" not in runs.attrs["events_by_process"]


@pytest.mark.parametrize("until", [0.003, 0.4, 300])
def test_walkers_on_a_stiff_network(until):
    rates = np.array([[0, 900, 0, 0], [300, 0, 0.01, 0], [0, 0, 0, 2], [0.004, 0, 1, 0]])
    moves = [Move("abcd"[i], "abcd"[j], rates[i, j]) for i, j in np.argwhere(rates)]
    species = {"N": Species(initial={"a": 5e4, "c": 5e4}, death=0, moves=moves)}
    model = Model(patches=list("abcd"), until=until, species=species)
    expected = model.initial[0] @ linalg.expm((rates - np.diag(rates.sum(axis=1))) * until)

    def p_value(epsilon):
        seen = final(ibm.simulate(model.replace(epsilon=epsilon), seed=3, points=4, method="lazy"))
        return stats.chi2.sf(((seen[0, 0] - expected) ** 2 / expected).sum(), 3)

    assert p_value(1) > ALPHA > p_value(2)


def test_a_rare_move_keeps_its_chance():
    walk = walk_of(np.array([[0, 1e6, 0], [1e6, 0, 1e-9], [0, 0, 0]]), 1.0)
    ticks = 2.0 ** (11 * (len(walk.chances) - 1))
    assert np.diff(walk.chances[-1, 1, 0])[-1] == pytest.approx(
        0.5e-9 * ticks / walk.ticks, rel=0.1, abs=3e-16
    )


def test_traits_and_tables_agree_with_the_direct_method():
    def ends(method, model):
        runs = ibm.simulate(model, replicates=1500, seed=4, points=2, method=method, histories=True)
        lives = patchpop.table(runs, "histories")
        alive = lives[lives["died"].isna()]
        assert (
            alive.groupby(["replicate", "patch"], observed=False).size().values
            == final(runs).ravel()
        ).all()
        assert set(lives["cause"].dropna()) == {"death of N"}
        return np.column_stack([final(runs)[:, 0], runs.trait_mean.values[:, -1, 0]])

    model = RANDOM_GROWTH.replace(until=1)
    direct, lazy, wrong = (
        ends("direct", model),
        ends("lazy", model),
        ends("lazy", model.replace(K=52)),
    )
    assert (
        stats.ttest_ind(direct, lazy).pvalue.min()
        > ALPHA / 4
        > stats.ttest_ind(direct, wrong).pvalue.min()
    )


def test_a_replicate_depends_on_neither_threads_nor_their_number():
    model = PLANKTON.replace(until=3, size=50)
    many, few = (
        ibm.simulate(model, replicates=n, threads=n // 4 + 1, seed=5, method="lazy") for n in (7, 2)
    )
    assert many.counts[:2].equals(few.counts)


def test_extinction_and_explosion():
    assert not final(
        ibm.simulate(LOGISTIC.replace({"N.birth": 0, "N.death": 9}), seed=1, method="lazy")
    ).any()
    with pytest.raises(LimitError, match="mostly N"):
        ibm.simulate(one_patch(until=50, birth=1), seed=1, method="lazy", max_population=1e5)


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (HUNT, {}, r"moves\[1\].*not a constant"),
        (LOGISTIC, {"paths": True}, "every move"),
        (LOGISTIC.replace({"N.birth": "exp(-N)"}), {}, "birth.*add, multiply and divide"),
        (LOGISTIC.replace({"N.death": "1 / N"}), {}, "near 0"),
        (one_patch(reactions=[("N ->", 3)]), {}, "lacks a factor N"),
        (one_patch(birth="x", traits={"x": Trait("normal(5, 1)")}), {}, "may be negative"),
    ],
)
def test_where_it_does_not_apply_it_says_why(model, options, reason):
    with pytest.raises(InputError, match=f"lazy does not apply.*{reason}"):
        ibm.simulate(model, method="lazy", **options)


@pytest.mark.parametrize(("epsilon", "method"), [(1, "direct"), (1e-4, "lazy")])
def test_auto_records_the_faster_method(epsilon, method):
    assert ibm.simulate(LOGISTIC.replace(epsilon=epsilon), seed=1).attrs["method"] == method
