"""Each likelihood against closed forms, and the particle filter against the master equation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import patchpop
from experiments.fitting.climbing import Objective
from experiments.fitting.likelihoods.ode import OdeLikelihood
from experiments.fitting.preparation import setting_for
from experiments.fitting.study import Study
from patchpop import (
    Action,
    InputError,
    Intervention,
    Model,
    Move,
    Random,
    Reaction,
    Series,
    Species,
    fit,
)
from tests.support.exact import Z
from tests.support.fits import by_patch, surveyed

DYING = Model(until=3, parameters={"d": 0.5}, species={"N": Species(initial=20, death="d")})
MOVES = [Move("a", "b", "m"), Move("b", "a", 1)]
PAIR = Model(
    patches=["a", "b"],
    until=3,
    epsilon=0.5,
    parameters={"b": [1.5, 0.5], "d": 0.2, "m": 2},
    species={"N": Species(initial=[4, 0], birth="b", death="d * others(N)", moves=MOVES)},
)
PAIR_SEEN = by_patch(PAIR, [0, 1, 2, 3], [[3, 0], [1, 2], [2, 3], [0, 3]])
HALF = "binomial(N, 0.7)"
CULL = Intervention(at=1, every=1, apply=[Action("N ->", chance=0.2), Action("-> N", number=1)])


def value(model, likelihood="ode", **options):
    return fit(model, likelihood=likelihood, evaluate=True, **options).log_likelihood


def z_of_filters(model, exact, likelihood="particles", particles=3000, **options):
    """Return the distances of the filters' mean from each of the `exact` values, in standard errors."""
    found = fit(
        model,
        likelihood=likelihood,
        evaluate=True,
        particles=particles,
        replicates=40,
        seed=1,
        **options,
    )
    return np.abs(found.log_likelihood - np.array(exact)) / found.log_likelihood_se


def test_the_ode_scores_every_row_with_all_constants():
    table = {"time": [0, 1, 1, 2], "N": [18, 11, 14, 6]}
    means = 20 * np.exp(-0.5 * np.array(table["time"]))
    terms = stats.poisson.logpmf(table["N"], means)
    assert value(surveyed(DYING, table, error="poisson(N)")) == pytest.approx(terms.sum())
    started = stats.poisson.logpmf(table["N"], 0.9 * means)[1:]
    assert value(surveyed(DYING, table, error="poisson(N)", start=True)) == pytest.approx(
        started.sum()
    )


def test_a_survey_of_all_patches_sees_their_total_and_a_sum_its_weights():
    model = replace(PAIR.replace(b=0, d=0, size=10), totals={"mass": "3 * N"})
    table, errors = (
        {"time": [1], "N": [37], "mass": [11]},
        {"N": "poisson(N * size)", "mass": "normal(mass, 2)"},
    )
    exact = stats.poisson.logpmf(37, 40) + stats.norm.logpdf(11, 12, 2)
    for aggregated in (False, True):
        assert value(surveyed(model, table, error=errors), aggregated=aggregated) == pytest.approx(
            exact
        )


@pytest.mark.parametrize("likelihood", ["ode", "master"])
def test_each_replicate_starts_from_its_own_survey(likelihood):
    table = {"time": [0, 1, 0, 1], "bottle": ["x", "x", "y", "y"], "N": [10, 7, 30, 17]}
    error = {"error": "poisson(N)"} if likelihood == "ode" else {}
    with pytest.warns(patchpop.PatchpopWarning, match="each replicate from its own"):
        model = surveyed(DYING, table, replicate="bottle", start=True, **error)
    survives, starts = np.exp(-0.5), np.array([10, 30])
    law = stats.poisson(starts * survives) if error else stats.binom(starts, survives)
    assert value(model, likelihood) == pytest.approx(law.logpmf([7, 17]).sum())


@pytest.mark.parametrize("aggregated", [False, True])
@pytest.mark.parametrize("pulsed", [False, True])
def test_the_gradient_is_that_of_the_likelihood(aggregated, pulsed):
    ranges = {
        name: [0.01, 9]
        for name in ("b[a]", "d", "m", "N.initial[a]", "N.moves[2].rate", "k", "epsilon")
    }
    model = replace(
        PAIR, parameters={**PAIR.parameters, "k": 3}, interventions=[CULL] if pulsed else []
    )
    study = Study(
        surveyed(model, PAIR_SEEN, ranges, error="negative_binomial(N + 0.1, k)"), aggregated
    )
    likelihood = OdeLikelihood(study, setting_for(study, "ode", None), np.random.default_rng(1))
    point, every = study.space.start, np.ones(len(study.space), bool)
    rises = [
        likelihood.value(point + step) - likelihood.value(point - step)
        for step in 1e-3 * np.diag(every)
    ]
    assert likelihood.expansion(point, every, -np.inf).gradient == pytest.approx(
        np.array(rises) / 2e-3, abs=2e-5
    )
    assert likelihood.is_exact != pulsed
    if not pulsed:
        assert Objective.expansion(likelihood, point, every, -np.inf).gradient == pytest.approx(
            np.array(rises) / 2e-3, abs=1e-4
        )


def test_the_time_of_a_jump_is_fitted_too():
    model = Model(
        until=4,
        parameters={"t0": 1.2},
        species={"N": Species(initial=100, death="1 if t > t0 else 0")},
    )
    times = np.array([1, 2.5, 3, 4])
    table = {"time": times, "N": 100 * np.exp(-np.maximum(times - 1.7, 0))}
    found = fit(
        surveyed(model, table, {"t0": [1.1, 2.4]}, kind="density", error="normal(N, 1)"),
        starts=1,
        seed=1,
    )
    assert (
        found.estimates["t0"].value == pytest.approx(1.7, abs=1e-4)
        and "differences" in found.notes[0]
    )


@pytest.mark.parametrize("counts", [[12, 5, 5], [20, 20, 20], [0, 0, 0]])
@pytest.mark.parametrize("rate", [0.5, 1e-6, 8])
def test_the_master_equation_keeps_its_digits_however_unlikely_the_surveys(counts, rate):
    model = surveyed(DYING.replace(d=rate), {"time": [1, 2, 3], "N": counts})
    exact = stats.binom.logpmf(counts, [20, *counts[:-1]], np.exp(-rate)).sum()
    assert value(model, "master") == pytest.approx(exact, abs=1e-5)


def test_the_master_equation_with_a_drawn_start_arrivals_and_sampling():
    """A Poisson start stays Poisson, and so does a sample of it. The second case lies far out in its tail."""
    species = {"N": Species(initial=6, initial_draw="poisson", death="d")}
    model = replace(DYING, species=species, reactions=[Reaction("-> N", rate=2)])
    mean = 0.7 * (4 + 2 * np.exp(-1))
    for seen in (3, 30):
        found = value(surveyed(model, {"time": [2], "N": [seen]}, error=HALF), "master")
        assert found == pytest.approx(stats.poisson.logpmf(seen, mean), abs=1e-5)


def test_occupancy_is_whether_any_is_seen():
    table, gone = {"time": [3], "N": [1]}, (1 - np.exp(-1.5)) ** 20
    assert value(surveyed(DYING, table, kind="occupied"), "master") == pytest.approx(
        np.log(1 - gone)
    )
    missed = (1 - 0.7 * np.exp(-1.5)) ** 20
    assert value(surveyed(DYING, table, kind="occupied", error=HALF), "master") == pytest.approx(
        np.log(1 - missed)
    )


def test_the_aggregated_master_equation_is_the_limit_of_the_full_one():
    model = surveyed(PAIR, PAIR_SEEN, error=HALF)
    limit, near, far = (
        value(model, "master", aggregated=True),
        *(value(model.replace(epsilon=e), "master") for e in (1e-4, 1)),
    )
    assert abs(near - limit) < 1e-3 < 0.05 < abs(far - limit)


@pytest.mark.parametrize(
    "likelihood", ["master", pytest.param("particles", marks=pytest.mark.verify)]
)
def test_an_impossible_survey_is_named(likelihood):
    model = surveyed(DYING, {"time": [1, 2], "N": [12, 13]}, {"d": [0.1, 2]})
    with pytest.raises(InputError, match=r"likelihood is 0.*N = 13 at t = 2"):
        value(model, likelihood, **({"particles": 500} if likelihood == "particles" else {}))


FILTERED = {
    "moves": (PAIR, {}),
    "pulses": (replace(PAIR, interventions=[CULL]), {}),
    "a series": (
        replace(
            PAIR,
            parameters={"d": 0.2, "m": 2},
            series={"b": Series(table={"time": [0, 1.5, 3], "value": [2, 0.2, 1]})},
        ),
        {},
    ),
    "a drawn start": (PAIR.replace({"N.initial_draw": "poisson"}), {}),
    "mean densities": (PAIR.replace({"N.initial_draw": "poisson"}), {"aggregated": True}),
    "exact averages": (
        PAIR.replace({"N.death": "d * others(N)^2 / 3"}),
        {"aggregated": True, "particles": 1000},
    ),
    "averages and pulses": (
        replace(PAIR, interventions=[CULL]),
        {"aggregated": True, "particles": 400},
    ),
}


@pytest.mark.verify
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[pytest.mark.lengthy] if case == "averages and pulses" else [])
        for case in FILTERED
    ],
)
def test_the_filter_agrees_with_the_master_equation(case):
    model, options = FILTERED[case]
    model, aggregated = surveyed(model, PAIR_SEEN, error=HALF), options.get("aggregated", False)
    exact = [value(model.replace(m=m), "master", aggregated=aggregated) for m in (2, 1.6)]
    right, wrong = z_of_filters(model, exact, **options)
    assert right < Z < wrong


@pytest.mark.verify
def test_the_filter_averages_over_a_random_environment():
    model = replace(DYING, parameters={}, random={"d": Random("choice([0.2, 1])", every=1)})
    counts = [15, 6, 5]
    exact = [
        logsumexp(
            stats.binom.logpmf(counts, [20, 15, 6], np.exp(-np.array([[0.2], [bad]]))),
            axis=0,
            b=0.5,
        ).sum()
        for bad in (1, 1.15)
    ]
    right, wrong = z_of_filters(surveyed(model, {"time": [1, 2, 3], "N": counts}), exact)
    assert right < Z < wrong


@pytest.mark.verify
def test_the_filter_leaps_through_millions():
    model, seen = DYING.replace({"N.initial": 1e7}), 1e7 * np.exp(-0.5) + 2000
    chances = np.exp(-np.array([0.5, 0.5001]))
    exact = stats.norm.logpdf(seen, 1e7 * chances, np.sqrt(1e7 * chances * (1 - chances) + 1000**2))
    right, wrong = z_of_filters(
        surveyed(model, {"time": [1], "N": [seen]}, error="normal(N, 1000)"), exact, particles=100
    )
    assert right < Z < wrong


@pytest.mark.verify
def test_blocks_are_exact_for_patches_apart_where_a_plain_filter_collapses():
    model, rng = replace(DYING, patches={"chain": 40}), np.random.default_rng(1)
    first = rng.binomial(20, np.exp(-0.5), 40)
    second = rng.binomial(first, np.exp(-0.5))
    model = surveyed(model, by_patch(model, [1, 2], [first, second]))
    exact = [
        stats.binom.logpmf([first, second], [np.full(40, 20), first], np.exp(-d)).sum()
        for d in (0.5, 0.45)
    ]
    right, wrong = z_of_filters(model, exact, "blocks")
    assert right < Z < wrong
    assert (
        "block filter"
        in fit(model, likelihood="blocks", evaluate=True, particles=3000, seed=1).approximation
    )
    with pytest.raises(
        InputError, match=r"lost all its 500 particles at the survey at t = 1.*--likelihood blocks"
    ):
        value(model, "particles", particles=500, seed=1)


@pytest.mark.verify
def test_particles_that_explode_are_dropped_and_reported():
    model = Model(until=2, species={"N": Species(initial=1, birth=3, death=1)})
    model = surveyed(model, {"time": [2], "N": [5]}, error="poisson(N)")
    found = fit(
        model, likelihood="particles", evaluate=True, particles=500, max_population=120, seed=1
    )
    assert "were given no weight" in found.notes[0] and "--max-population" in found.notes[0]
    assert abs(found.log_likelihood - value(model, "master")) < Z * found.log_likelihood_se
