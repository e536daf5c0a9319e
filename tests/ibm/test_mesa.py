import inspect

import mesa
import numpy as np
import pytest
from scipy import stats

import ibm
from patchpop import InputError, RateError, table
from tests.support.exact import ALPHA, final, fit, master_equation
from tests.support.models import (
    HUNT,
    LOGISTIC,
    NICHE,
    RANDOM_GROWTH,
    VARIED_HUNT,
    hunt_transitions,
    niche_distribution,
    one_patch,
    two_valued_counts,
)
from tests.support.tables import check_tables


def by_agents(model, replicates, seed=1, **options):
    return ibm.simulate(model, replicates=replicates, seed=seed, points=2, method="mesa", **options)


@pytest.mark.verify
def test_agents_match_the_master_equation():
    exact = master_equation((3, 1, 2, 0), hunt_transitions, 1, most=32)
    assert (
        fit(final(by_agents(HUNT, 2500)), exact)
        > ALPHA
        > fit(final(by_agents(HUNT.replace(a=2), 2500)), exact)
    )


@pytest.mark.verify
def test_agents_with_traits_match_the_master_equation():
    right, wrong = (
        two_valued_counts(by_agents(NICHE.replace(b=b), 2500), 1, 2.5) for b in (2, 2.5)
    )
    assert fit(right, niche_distribution()) > ALPHA > fit(wrong, niche_distribution())


@pytest.mark.verify
@pytest.mark.parametrize(
    ("replicates", "wrong_e"), [(1500, 1.8), pytest.param(20_000, 1.43, marks=pytest.mark.lengthy)]
)
def test_agents_and_the_kernel_agree_with_traits_and_predation(replicates, wrong_e):
    def features(runs):
        end = runs.isel(time=-1)
        both = np.hstack(
            [end.counts.values.reshape(-1, 4)[:, :3], end.trait_mean.values.reshape(-1, 4)[:, :3]]
        )
        return [column[np.isfinite(column)] for column in both.T]

    def least_p(model):
        kernel = features(
            ibm.simulate(model, replicates=4 * replicates, seed=2, points=2, threads=1)
        )
        return 6 * min(stats.ks_2samp(a, b).pvalue for a, b in zip(agents, kernel, strict=True))

    agents = features(by_agents(VARIED_HUNT, replicates))
    assert least_p(VARIED_HUNT) > ALPHA > least_p(VARIED_HUNT.replace(e=wrong_e))


def test_agents_give_the_same_tables():
    options = {"individuals": True, "histories": True, "paths": True, "follow": 15}
    runs = by_agents(VARIED_HUNT.replace(size=20, until=3), 2, **options)
    check_tables(runs)
    assert runs.attrs["method"] == "mesa"
    alone = by_agents(VARIED_HUNT.replace(size=20, until=3), 1, **options)
    assert table(alone, "histories").equals(table(runs.sel(replicate=[0]), "histories"))


class BreedsOnce(ibm.Individual):
    has_bred = False

    def rate(self, event, from_file):
        return 0.0 if self.has_bred else from_file

    def acted(self, event):
        self.has_bred = True


@pytest.mark.verify
def test_a_subclass_changes_behaviour_exactly():
    # One line of descent, so births are a Poisson process.
    exact = {(1 + k,): stats.poisson.pmf(k, 2) for k in range(30)}
    right, wrong = (
        final(by_agents(one_patch(1, birth=b), 3000, agent=BreedsOnce)) for b in (2, 2.2)
    )
    assert fit(right, exact) > ALPHA > fit(wrong, exact)


def test_bad_agents_and_rates_are_explained():
    class Careless(ibm.Individual):
        def rate(self, event, from_file):
            return -1

    with pytest.raises(RateError, match=r"Careless.rate"):
        by_agents(LOGISTIC, 1, agent=Careless)
    with pytest.raises(InputError, match="subclass"):
        by_agents(LOGISTIC, 1, agent=object)
    with pytest.raises(RateError, match=r"with r = -.*bounds"):
        by_agents(RANDOM_GROWTH.replace({"N.r.draw": "normal(0, 1)"}), 1)


def test_agents_sit_on_the_network():
    model = ibm.AgentModel(HUNT, seed=1, size=30, points=3)
    model.run_model()
    assert isinstance(model.grid, mesa.discrete_space.Network)
    assert [len(model.grid[patch].agents) for patch in HUNT.patches] == model.counts.sum(
        axis=0
    ).tolist()
    assert model.datacollector.get_model_vars_dataframe().N.iloc[-1] == len(
        model.agents.select(lambda a: a.species == "N")
    )


@pytest.mark.parametrize(
    "model",
    [
        LOGISTIC,
        VARIED_HUNT.replace(size=50),
        pytest.param(LOGISTIC.replace(size=1e4), marks=pytest.mark.verify, id="leaping"),
    ],
)
def test_stepping_the_compiled_engine_gives_the_same_path(model):
    stepped = ibm.CompiledModel(model, seed=3, points=11)
    stepped.run_model()
    data, runs = (
        stepped.datacollector.get_model_vars_dataframe(),
        ibm.simulate(model, seed=3, points=11),
    )
    assert data.t.tolist() == runs.time.values.tolist()
    assert data.N.tolist() == runs.counts.sel(species="N").sum("patch").values[0].tolist()


@pytest.mark.parametrize("kind", ["AgentModel", "CompiledModel"])
def test_batch_run(kind):
    parameters = {"model": "two-patch-logistic", "K": [5, 50], "until": 1, "points": 3}
    takes_seeds = "rng" in inspect.signature(mesa.batch_run).parameters
    seeds = {"rng": [1]} if takes_seeds else {}
    parameters |= {} if takes_seeds else {"seed": 1}
    once, twice = (
        mesa.batch_run(getattr(ibm, kind), parameters, display_progress=False, **seeds)
        for _ in range(2)
    )
    assert once == twice and [row["t"] for row in once] == [1, 1]
    assert once[0]["N"] < once[1]["N"]
