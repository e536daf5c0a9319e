"""The lazy method beyond what all methods share: the limit of fast moves, traits, and where "
"it does not apply."""

import numpy as np
import pytest
from scipy import linalg, stats

import ibm
import patchpop
from ibm.methods.lazy.transitions import walk_of
from patchpop import InputError, Model, Move, Species, Trait
from tests.support.exact import ALPHA, Z, final, moment_z
from tests.support.models import FAST_LIMIT, HUNT, LOGISTIC, RANDOM_GROWTH, WITH_OTHERS, one_patch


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
    ticks = 2.0 ** (11 * (len(walk.transitions) - 1))
    assert np.diff(walk.transitions[-1, 1, 0])[-1] == pytest.approx(
        0.5e-9 * ticks / walk.ticks, rel=0.1, abs=3e-16
    )


@pytest.mark.verify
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
