"""Published fits, and how often intervals and tests are right on simulated surveys."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import patchpop
from patchpop import Model, Move, Reaction, Species, fit
from tests.support import fits
from tests.support.exact import ALPHA, Z
from tests.support.fits import by_patch, surveyed

pytestmark = pytest.mark.verify


def test_eyam(data_folder):
    model = fits.eyam(data_folder)
    assert fit(model, likelihood="master", evaluate=True).log_likelihood == pytest.approx(
        -40.958573, abs=1e-6
    )
    found = fit(model, likelihood="master", seed=1)
    assert found.converged and found.log_likelihood == pytest.approx(-40.517992, abs=1e-6)
    alpha, beta = found.estimates.values()
    assert [alpha.value, beta.value] == pytest.approx([3.2038, 0.019602], rel=5e-5)
    # The intervals of Ho and others are those of a posterior, which lie near the profile's.
    assert [alpha.low, alpha.high, beta.low, beta.high] == pytest.approx(
        [2.72, 3.81, 0.0165, 0.0233], rel=0.02
    )


def test_lotka_volterra_with_noise(data_folder):
    options = {
        "likelihood": "particles",
        "evaluate": True,
        "particles": 1000,
        "replicates": 40,
        "seed": 1,
    }
    model = fits.lotka_volterra(data_folder)
    right, wrong = (fit(model.replace(a=a), **options) for a in (1, 1.02))
    distances = [
        abs(each.log_likelihood + 144.0) / np.hypot(each.log_likelihood_se, 0.1)
        for each in (right, wrong)
    ]
    assert distances[0] < Z < distances[1]


def test_hare_and_lynx(data_folder):
    found = fit(fits.hare_and_lynx(data_folder), posterior=True, seed=1)
    reference = pd.read_csv(data_folder / "hare-lynx" / "reference_posterior_summary.csv")
    table = found.table
    errors = reference["std"] * np.sqrt(1 / table["ess"] + 1 / reference["count"])
    assert found.converged and (abs(table["value"] - reference["mean"]) < Z * errors).all()
    assert (abs(table["value"] - 1.03 * reference["mean"]) > Z * errors).any()
    assert table["sd"].to_numpy() == pytest.approx(
        reference["std"], rel=Z / np.sqrt(table["ess"].min())
    )


def test_gause(data_folder):
    found = fit(fits.gause(data_folder), seed=1)
    *rates, sd = (each.value for each in found.estimates.values())
    assert rates == pytest.approx(
        [1.7349, 0.8104, -0.007675, -0.010787, -0.001688, -0.005377, 0.5748, 4.534], rel=1e-3
    )
    assert found.converged and round(sd * np.sqrt(46 / 38), 3) <= 10.097


ARRIVING = Model(
    until=20,
    parameters={"a": 6, "d": 0.6},
    species={"N": Species(initial=3, death="d")},
    reactions=[Reaction("-> N", rate="a")],
)
LOGISTIC = Model(
    until=20,
    parameters={"r": 0.5, "K": 80},
    species={"N": Species(initial=5, birth="r", death="r * N / K")},
)
RING = Model(
    patches={"ring": 12},
    until=8,
    parameters={"b": 1, "m": 0.5},
    species={
        "N": Species(
            initial=[8, 0, 0] * 4,
            birth="b",
            death="0.3 + others(N) / 10",
            moves=[Move(to="neighbours", rate="m")],
        )
    },
)
# Each likelihood has a true model, the ranges of its fit, and the number of sets of surveys.
STUDIES = {
    "ode": (LOGISTIC, {"r": [0.05, 5], "K": [10, 500]}, 200),
    "master": (ARRIVING, {"a": [0.5, 60], "d": [0.05, 6]}, 60),
    "particles": (ARRIVING, {"a": [0.5, 60], "d": [0.05, 6]}, 60),
    "blocks": (RING, {"b": [0.2, 4], "m": [0.02, 5]}, 40),
}


@pytest.mark.lengthy
@pytest.mark.parametrize("likelihood", STUDIES)
def test_intervals_cover_the_truth(likelihood):
    (model, ranges, count), covered = STUDIES[likelihood], []
    times = np.arange(1, model.until + 1)
    for seed in range(count):
        rng = np.random.default_rng(seed)
        if likelihood == "ode":
            seen, error = (
                rng.poisson(patchpop.solve(model, times=times).density.values[:, 0]),
                "poisson(N)",
            )
        else:
            counts = patchpop.simulate(model, times=times, seed=seed).counts.values[0, :, 0]
            seen, error = rng.binomial(counts, 0.7), "binomial(N, 0.7)"
        data = surveyed(model, by_patch(model, times, seen), ranges, error=error)
        found = fit(data, likelihood=likelihood, seed=seed, starts=1, replicates=1, threads=1)
        name = list(ranges)[
            seed % 2
        ]  # One interval of each fit counts, so that they are independent.
        estimate, truth = found.estimates[name], model.parameters[name]
        # The second interval is too short by half, on the scale of logarithms.
        ends = np.array([estimate.low or np.nan, estimate.high or np.nan])
        covered.append(
            [low <= truth <= high for low, high in (ends, np.sqrt(ends * estimate.value))]
        )
    right, short = np.sum(covered, axis=0).tolist()
    print(f"{likelihood}: {right} of {count} intervals cover the truth")
    assert (
        stats.binomtest(right, count, 0.95).pvalue
        > ALPHA
        > stats.binomtest(short, count, 0.95).pvalue
    )


@pytest.mark.lengthy
def test_a_true_aggregated_model_is_seldom_rejected():
    moves, times = [Move("a", "b", 1), Move("b", "a", 1)], np.linspace(0.25, 2, 8)
    model = Model(
        patches=["a", "b"],
        until=2,
        parameters={"d": [2, 0]},
        species={"N": Species(initial=400, death="d", moves=moves)},
    )
    rejected = []
    for epsilon, count in ((1e-8, 200), (0.1, 20)):
        means = patchpop.solve(model.replace(epsilon=epsilon), times=times).density.values[:, 0]
        tables = (
            by_patch(model, times, np.random.default_rng(seed).poisson(means))
            for seed in range(count)
        )
        studies = (
            surveyed(model, table, {"d[a]": [0.1, 10]}, error="poisson(N)") for table in tables
        )
        answers = [
            fit(each, compare=True, seed=seed, starts=1, threads=1).distinguishable
            for seed, each in enumerate(studies)
        ]
        print(
            f"epsilon {epsilon}: {answers.count(True)} of {count} told apart, {answers.count(None)} undecided"
        )
        rejected.append(stats.binomtest(answers.count(True), count, 0.05).pvalue)
    assert rejected[0] > ALPHA > rejected[1]
