"""The stochastic model of the totals, against the limit of fast moves."""

import functools

import numpy as np
import pytest
from scipy import stats

import ibm
import meanfield
import patchpop
from meanfield.chains import averaging
from patchpop import InputError, Intervention, Model, Move, Reaction, Species
from tests.support import few
from tests.support.exact import ALPHA, Z, final, fit, master_equation, moment_z
from tests.support.models import FAST_LIMIT, LOGISTIC, RANDOM_GROWTH, WITH_OTHERS, awkward


def test_the_logistic_chain_is_the_limit_of_fast_moves():
    runs = ibm.simulate(meanfield.aggregate(LOGISTIC), replicates=4000, seed=1, times=[0.5, 1, 5])
    totals = runs.counts.sum(["species", "patch"]).values.T
    worst = [
        max(moment_z(t, *m) for t, m in zip(totals, each, strict=True))
        for each in (FAST_LIMIT, WITH_OTHERS)
    ]
    assert worst[0] < Z < worst[1]
    rich, everyone = int(final(runs)[:, 0, 0].sum()), int(totals[-1].sum())
    assert (
        stats.binomtest(rich, everyone, 0.25).pvalue
        > ALPHA
        > stats.binomtest(rich, everyone, 0.255).pvalue
    )
    assert runs.attrs["method"] == "aggregated" and "infinitely fast" in runs.attrs["approximation"]


def test_a_few_individuals_that_compete_with_themselves():
    moves = [Move("a", "b", 3), Move("b", "a", 1)]
    species = {"N": Species(initial=[2, 2], birth=1, death="N", moves=moves)}
    model = Model(
        patches=["a", "b"],
        until=0.5,
        epsilon=1e-3,
        species=species,
        reactions=[Reaction("2 N ->", "0.4 * N * others(N)")],
    )
    same_patch = 1 / 16 + 9 / 16

    def exact(itself):
        def transitions(n):
            pairs = same_patch * n * (n - 1)
            return (n, (n + 1,)), (itself * n + pairs, (n - 1,)), (0.4 * pairs, (n - 2,))

        return master_equation((4,), transitions, 0.5, most=25)

    ends = final(ibm.simulate(model, method="aggregated", replicates=10_000, seed=2, points=2)).sum(
        axis=-1
    )
    assert fit(ends, exact(1)) > ALPHA > fit(ends, exact(same_patch))


def test_one_founder_ends_in_one_place():
    runs = ibm.simulate(awkward("one-founder"), method="aggregated", replicates=4000, seed=4)
    ends = final(runs)[:, 0]

    def chances(east):
        return {(0, 1, 0): east, (0, 0, 1): 1 - east}

    assert fit(ends, chances(0.5)) > ALPHA > fit(ends, chances(0.55))


def test_emptying_one_patch_takes_those_who_happen_to_be_there():
    model = Model(
        patches=["a", "b"],
        until=2,
        species={"N": Species(initial=[3, 3], moves=[Move("a", "b", 3), Move("b", "a", 1)])},
        interventions=[Intervention(at=1, patch="a", set={"N": 0})],
    )
    runs = ibm.simulate(model, method="aggregated", replicates=2000, seed=5, points=2)
    left = final(runs).sum(axis=-1)

    def chances(away):
        return {(n,): stats.binom.pmf(n, 6, away) for n in range(7)}

    assert fit(left, chances(0.75)) > ALPHA > fit(left, chances(0.72))


SPLIT = Model(
    patches=["a", "b", "c"],
    until=2,
    species={
        "N": Species(initial=[0, 1, 0], death=0.5, moves=[Move("b", "a", 1), Move("b", "c", 3)])
    },
    reactions=[Reaction("-> N", 2)],
    interventions=[
        Intervention(at=1, patch="c", set={"N": "N - 1"}),
        Intervention(when="total(N) > 5", set={"N": "N / 2"}),
    ],
)


@pytest.mark.verify
@pytest.mark.parametrize(
    "name", [SPLIT, "plankton", "emergent-response", "prey-refuge", "vertical-migration", "river"]
)
def test_a_large_population_follows_the_aggregated_ode(name):
    model = patchpop.load(name).replace(size=1e6, until=1.7)
    runs = ibm.simulate(model, method="aggregated", seed=3, points=3)
    expected = meanfield.solve(model, aggregated=True, points=3).density.values
    assert np.abs(runs.density.values[0] - expected).max() < 0.01 * expected.max()


def test_where_it_does_not_apply_it_says_why():
    with pytest.raises(InputError, match="aggregated does not apply: with traits"):
        ibm.simulate(RANDOM_GROWTH, method="aggregated")
    with pytest.raises(InputError, match="no individuals' lives"):
        ibm.simulate(LOGISTIC, method="aggregated", paths=True)


def last_totals(model, replicates, **options):
    runs = ibm.simulate(model, replicates=replicates, seed=1, points=2, **options)
    return final(runs)[:, 0].sum(axis=-1)


def test_mate_finding_is_averaged_and_not_taken_at_the_mean_density():
    runs = ibm.simulate(
        few.MATE_FINDING.replace(until=2), method="aggregated", replicates=500, seed=1
    )
    by_mean_density = functools.partial(few.mate_finding, by_mean_density=True)
    right, wrong = (
        master_equation((60,), each, 2, 200) for each in (few.mate_finding, by_mean_density)
    )
    assert fit(final(runs).sum(axis=-1), right) > ALPHA > fit(final(runs).sum(axis=-1), wrong)
    assert (runs.attrs["averaging"], runs.attrs["rate_error"]) == ("exact", 0)


def test_moves_that_depend_on_crowding_are_averaged_over():
    totals = last_totals(few.CROWDED_SOURCE, 2000, method="aggregated")
    right, later = (master_equation((4,), few.crowded_source, time, most=50) for time in (10, 12))
    assert fit(totals, right) > ALPHA > fit(totals, later)


def test_mean_densities_warn_of_their_error_where_averaging_is_too_slow(monkeypatch):
    monkeypatch.setattr(averaging, "_MOST_WORK", 1)
    with pytest.warns(patchpop.PatchpopWarning, match="differ from their exact averages by up to"):
        totals = last_totals(few.MATE_FINDING.replace(until=2), 500, method="aggregated")
    assert fit(totals, master_equation((60,), few.mate_finding, 2, 200)) < ALPHA


def test_large_counts_take_mean_densities_and_say_how_far_they_err():
    errors = []
    for size in (1e3, 1e6):
        runs = ibm.simulate(
            few.MATE_FINDING.replace(size=size, until=1e-3), method="aggregated", seed=1
        )
        assert runs.attrs["averaging"] == "mean densities" and "%" in runs.attrs["approximation"]
        errors.append(runs.attrs["rate_error"] * size)
    # By Taylor's series, births of 3 x / (0.5 + x) fall by half their curvature times x / size.
    shortfall = 3 * 0.5 / 3.5**3 * 3 * (1 - 1 / 20)
    assert errors == pytest.approx([shortfall / (3 * 3 / 3.5 + 2.5)] * 2, rel=0.3)


def test_seasons_are_exact_with_averaged_rates():
    """A fixed harvest finds the one individual only while it is in the patch."""
    model = Model(
        patches=["a", "b"],
        until=2,
        parameters={"h": [2, 0]},
        species={"N": Species(initial=[1, 0], moves=[Move("a", "b", 3), Move("b", "a", 1)])},
        reactions=[Reaction("N ->", "h * (1 + sin(3 * t))")],
    )
    runs = ibm.simulate(model, method="aggregated", replicates=4000, seed=1, points=2)
    times = runs.extinction_time.values[:, 0]

    def pvalue(share):
        def by(t):
            return -np.expm1(-2 * share * (t + (1 - np.cos(3 * t)) / 3))

        counts = np.histogram(np.nan_to_num(times, nan=9), [0, 0.5, 1, 1.5, 2, 10])[0]
        return stats.chisquare(counts, len(times) * np.diff([*by(np.arange(5) / 2), 1])).pvalue

    assert runs.attrs["averaging"] == "exact" and pvalue(0.25) > ALPHA > pvalue(0.28)


def test_fast_reactions_are_placed_by_their_stationary_law():
    runs = ibm.simulate(few.ONE_GENE, method="aggregated", replicates=8000, seed=1, points=2)
    proteins = np.arange(30)
    free = 1 / (1 + 10 * proteins)
    law = np.cumprod([1, *(10 * free[:-1] / (proteins - 1 + free)[1:])])
    chance, seen = law @ free / law.sum(), int(final(runs)[:, 0].sum())
    assert stats.binomtest(seen, 8000, chance).pvalue > ALPHA
    assert stats.binomtest(seen, 8000, 1.25 * chance).pvalue < ALPHA


def test_a_run_depends_only_on_the_seed_and_its_number():
    options = {"method": "aggregated", "seed": 3, "stop": "total(N) < 2", "points": 5}
    many, three = (ibm.simulate(few.CROWDED_SOURCE, replicates=n, **options) for n in (40, 3))
    assert (many.counts[:3] == three.counts).all()
    np.testing.assert_allclose(many.stopped[:3], three.stopped)
    assert ((final(many).sum(axis=(1, 2)) == 1) == np.isfinite(many.stopped)).all()


def test_a_sweep_takes_averaged_rates():
    swept = patchpop.sweep(
        few.MATE_FINDING.replace(until=1), {"d": [1, 2]}, method="aggregated", replicates=3, seed=1
    )
    assert swept.final_mean[0] > swept.final_mean[1] > 0


@pytest.mark.verify
@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(k, marks=pytest.mark.lengthy) for k in range(3, 10))]
)
def test_exact_runs_at_a_small_epsilon_follow_the_aggregated_chain(seed):
    model = few.random_small_model(seed).replace(epsilon=0.002)
    laws = [
        meanfield.master_equation(each, aggregated=True, points=2, long_run=False).laws["N"]
        for each in (model, model.replace({"b*": 1.3}))
    ]
    right, wrong = (
        {(n,): p for n, p in zip(law.counts, law.probability[-1], strict=True)} for law in laws
    )
    for method in ("direct", "aggregated"):
        totals = last_totals(model, 8000, method=method)
        assert fit(totals, right) > ALPHA > fit(totals, wrong)
