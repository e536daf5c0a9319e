"""The stochastic model of the totals, against the limit of fast moves."""

import numpy as np
import pytest
from scipy import stats

import ibm
import meanfield
import patchpop
from patchpop import InputError, Intervention, Model, Move, Reaction, Species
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
