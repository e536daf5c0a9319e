"""These tests cover what a fit returns, also when it is stopped, resumed or saved."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import experiments
import patchpop
from experiments.fitting import tasks
from experiments.fitting.workers import Workers
from patchpop import InputError, Interrupted, Model, Random, Species, fit
from tests.support.exact import Z
from tests.support.fits import GROWING, LINKED, by_patch, surveyed

TIMES = np.arange(1.0, 9)
SEEN = np.array([9.1, 11.4, 10.2, 8.7, 10.9, 12.0, 9.6, 10.3])
STILL = Model(until=8, parameters={"sd": 1}, species={"N": Species(initial=5, death=0)})
CONSTANT = surveyed(
    STILL,
    {"time": TIMES, "N": SEEN},
    {"N.initial": [1, 50], "sd": [0.1, 10]},
    kind="density",
    error="normal(N, sd)",
)
GROWTH = {"time": TIMES, "N": [11, 16, 17, 24, 26, 35, 39, 51]}


def growing(fit, **keys):
    return surveyed(GROWING, GROWTH, fit, **{"error": "poisson(N)", **keys})


def linked(epsilon, seed):
    times = np.linspace(0.1, 2, 8)
    means = patchpop.solve(LINKED.replace(epsilon=epsilon), times=times).density.values[:, 0]
    table = by_patch(LINKED, times, np.random.default_rng(seed).poisson(means))
    return surveyed(LINKED, table, {"d": [0.05, 5]}, error="poisson(N)")


@pytest.fixture(scope="module")
def constant():
    return fit(CONSTANT, seed=1)


def test_the_estimates_and_profiles_of_a_normal_sample(constant):
    mean, sd, count, fall = SEEN.mean(), SEEN.std(), len(SEEN), stats.chi2.ppf(0.95, 1) / 2
    half = sd * np.sqrt(np.expm1(2 * fall / count))
    ends = [
        optimize.brentq(
            lambda s: count * (np.log(s / sd) + (sd**2 / s**2 - 1) / 2) - fall, *bracket
        )
        for bracket in ((0.1, sd), (sd, 10))
    ]
    start, spread = constant.estimates.values()
    assert [start.value, spread.value] == pytest.approx([mean, sd], rel=1e-5)
    assert [start.low, start.high, spread.low, spread.high] == pytest.approx(
        [mean - half, mean + half, *ends], rel=1e-3
    )
    assert constant.aic == pytest.approx(4 - 2 * stats.norm.logpdf(SEEN, mean, sd).sum())
    assert constant.converged and start.identifiable and spread.identifiable and not constant.notes


def test_the_data_fix_a_difference_and_not_its_terms():
    found = fit(growing({"b": [0.01, 3], "d": [0.01, 2]}), seed=1)
    net = fit(growing({"b": [0.01, 3]}), seed=1).estimates["b"].value - 0.3
    assert [each.identifiable for each in found.estimates.values()] == [False, False]
    assert list(found.combinations) == [f"b - d, at about {net:.3g}"] and found.draws is None
    with pytest.raises(InputError, match="--posterior"):
        patchpop.solve(GROWING, draws=found)


def test_the_data_fix_a_product_and_nothing_of_an_idle_parameter():
    model = replace(GROWING, parameters={**GROWING.parameters, "p": 1, "idle": 1})
    ranges = {"b": [0.01, 3], "p": [0.1, 1], "N.initial": [1, 500], "idle": "normal(0, 1)"}
    found = fit(surveyed(model, GROWTH, ranges, error="poisson(p * N)"), seed=1, starts=2)
    assert [each.identifiable for each in found.estimates.values()] == [True, False, False, False]
    assert found.combinations[0].startswith("p * N.initial, at about 9.")
    assert found.estimates["idle"].low is found.estimates["idle"].high is None
    assert "NaN" not in json.dumps(found.to_dict(), allow_nan=False)


@pytest.mark.verify
def test_totals_fix_only_the_aggregated_logistic():
    model, times = (
        patchpop.load("two-patch-logistic").replace(epsilon=1e-4, size=10),
        np.linspace(0.1, 2, 20),
    )
    counts = np.random.default_rng(1).poisson(
        10 * patchpop.solve(model, times=times).density.sum("patch").values[:, 0]
    )
    ranges = {"r[rich]": [0.1, 30], "r[poor]": [0.1, 30], "K": [10, 200]}
    found = fit(
        surveyed(model, {"time": times, "N": counts}, ranges, error="poisson(N * size)"), seed=1
    )
    assert not any(each.identifiable for each in found.estimates.values())
    assert found.combinations[0].startswith("r[rich] + 3 * r[poor], at about 1")


def test_an_estimate_on_a_bound_is_named():
    found = fit(growing({"b": [0, 0.4]}), seed=1)
    assert found.estimates["b"].value == found.estimates["b"].high == 0.4
    assert "The estimate of b sits on its bound, 0.4" in found.notes[0]


def test_two_peaks_share_one_interval():
    model = Model(until=8, parameters={"x": 1}, species={"N": Species(initial="x^2", death=0)})
    found = fit(
        surveyed(
            model, {"time": TIMES, "N": SEEN}, {"x": [-9, 9]}, kind="density", error="normal(N, 1)"
        ),
        seed=1,
    )
    estimate = found.estimates["x"]
    assert estimate.low == pytest.approx(-estimate.high, rel=1e-3) and not estimate.identifiable


def test_a_factor_and_one_patch_can_be_fitted():
    truth, times = (
        LINKED.replace({"d[a]": 0.2, "N.initial*": 2, "epsilon": 1}),
        np.linspace(0.2, 2, 5),
    )
    table = by_patch(LINKED, times, patchpop.solve(truth, times=times).density.values[:, 0])
    ranges = {"d[a]": [0.01, 3], "N.initial*": [0.1, 10]}
    found = fit(
        surveyed(LINKED.replace(epsilon=1), table, ranges, kind="density", error="normal(N, 1)"),
        seed=1,
        starts=1,
    )
    assert found.model.values["d"] == pytest.approx([0.2, 0.5], rel=1e-4)
    assert found.model.initial[0] == pytest.approx([800, 0], rel=1e-4)


def test_the_master_equation_gives_the_binomial_estimate():
    model = Model(until=2, parameters={"d": 1}, species={"N": Species(initial=30, death="d")})
    found = fit(
        surveyed(model, {"time": [1, 2], "N": [19, 11]}, {"d": [0.01, 5]}),
        likelihood="master",
        seed=1,
    )
    estimate = found.estimates["d"]
    falls = found.log_likelihood - stats.binom.logpmf(
        [[19], [11]], [[30], [19]], np.exp([-estimate.low, -estimate.high])
    ).sum(axis=0)
    assert estimate.value == pytest.approx(-np.log(30 / 49), rel=1e-4) and falls == pytest.approx(
        1.9207, abs=0.005
    )


@pytest.mark.parametrize(
    "likelihood",
    ["ode", pytest.param("particles", marks=[pytest.mark.verify, pytest.mark.lengthy])],
)
def test_the_posterior_of_a_poisson_mean_is_its_gamma(likelihood, tmp_path):
    """With particles the start is drawn and thinned, so that their likelihood is truly noisy."""
    species = Species(
        initial="mean", death=0, initial_draw="poisson" if likelihood == "particles" else None
    )
    table = {"time": [1, 1], "bottle": ["x", "y"], "N": [2, 5]}
    error = "binomial(N, 0.5)" if likelihood == "particles" else "poisson(N / 2)"
    model = Model(until=1, parameters={"mean": 3}, species={"N": species})
    model = surveyed(model, table, {"mean": "gamma(2, 4)"}, replicate="bottle", error=error)
    found = fit(
        model, likelihood=likelihood, posterior=True, seed=1, out=tmp_path / "fit.nc", ess=800
    )
    estimate, exact, without_jacobian = (
        found.estimates["mean"],
        stats.gamma(9, scale=0.8),
        stats.gamma(8, scale=0.8),
    )
    distances = [
        abs(estimate.value - law.mean()) / law.std() * np.sqrt(estimate.ess)
        for law in (exact, without_jacobian)
    ]
    assert distances[0] < Z < distances[1] and estimate.sd == pytest.approx(
        exact.std(), rel=Z / np.sqrt(estimate.ess)
    )
    assert (
        found.converged and estimate.rhat <= 1.01 and estimate.ess >= 800 and estimate.identifiable
    )
    saved = xr.load_dataset(tmp_path / "fit.nc", group="posterior", engine="h5netcdf")
    assert saved["mean"].dims == ("chain", "draw") and saved["mean"].mean() == pytest.approx(
        estimate.value
    )
    assert np.array_equal(experiments.load_fit(tmp_path / "fit.nc").chains, found.chains)


@pytest.mark.verify
def test_a_posterior_follows_a_ridge_to_its_ends():
    """The data fix b - d, so d is uniform over the part of its range that b's range leaves it."""
    found = fit(growing({"b": [0.01, 3], "d": [0.01, 2]}), posterior=True, seed=1, ess=400)
    death = found.estimates["d"]
    assert abs(death.value - 1.005) < Z * death.sd / np.sqrt(
        death.ess
    ) and death.sd == pytest.approx(1.99 / 12**0.5, rel=0.1)
    assert found.converged and not death.identifiable and found.combinations[0].startswith("b - d")


@pytest.mark.verify
def test_particles_find_the_master_equations_interval():
    model = growing({"b": [0.05, 3]}, error="binomial(N, 0.8)")
    exact, found = (
        fit(model, likelihood=each, seed=1).estimates["b"] for each in ("master", "particles")
    )
    # The fit ends once the ends' Monte Carlo error is a fifth of the data's own.
    error = 0.2 * (exact.high - exact.low) / 3.92
    assert [found.low, found.value, found.high] == pytest.approx(
        [exact.low, exact.value, exact.high], abs=Z * error
    )


def test_a_comparison_answers_both_ways():
    slow, fast = (
        fit(linked(epsilon, 1), compare=True, seed=1, starts=2).to_dict() for epsilon in (1, 1e-5)
    )
    assert (
        slow["distinguishable"] is True and slow["epsilon_range"][0] < 1 < slow["epsilon_range"][1]
    )
    assert (
        fast["distinguishable"] is False
        and fast["epsilon_range"][0] == 0 < fast["epsilon_range"][1] < 0.2
    )
    assert fast["aggregated"]["log_likelihood"] == pytest.approx(
        fit(linked(1e-5, 1), aggregated=True, starts=1).log_likelihood
    )


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (GROWING, {}, "no surveys to fit"),
        (
            growing({"b": [0, 1]}, kind="occupied", error="bernoulli(0.5 * (N > 0))"),
            {},
            "an ODE never empties",
        ),
        (growing({}), {}, "nothing to estimate"),
        (
            growing({"b": [0, 1]}, error=None),
            {},
            "N has no error.*--likelihood master or particles",
        ),
        (
            growing({"b": [0, np.inf]}),
            {"posterior": True},
            "fit.b: a range without an end is no prior",
        ),
        (growing({"b": [0, 1]}), {"likelihood": "particle"}, "Did you mean 'particles'"),
        (growing({"b": [0, 1]}), {"particles": 10}, "ode has no particles"),
        (growing({"b": [0, 1]}), {"compare": True}, "no moves or other fast processes"),
        (growing({"b": [0, 1]}), {"compare": True, "posterior": True}, "Give one of them"),
        (
            growing({"N.initial": [1, 20]}),
            {"likelihood": "master"},
            'fit.N.initial: .*initial_draw = "poisson"',
        ),
        (
            growing({"b": [0, 1]}, error="binomial(N / 100, 0.5)").replace(d=2),
            {},
            "likelihood is 0 at all.*N = 11 at t = 1 cannot come from binomial",
        ),
        (
            replace(growing({"b": [0, 1]}), random={"u": Random("uniform(0, 1)")}),
            {},
            "Use --likelihood particles",
        ),
        (
            surveyed(LINKED, GROWTH, {"d": [0, 1]}),
            {"likelihood": "blocks"},
            "needs surveys by patch",
        ),
        (
            surveyed(GROWING, {"time": [1], "N": [2.5]}, {"b": [0, 1]}),
            {"likelihood": "master"},
            "N = 2.5 at t = 1 is no whole count",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        fit(model, **options)


def test_threads_do_not_change_the_numbers(constant):
    assert (
        fit(CONSTANT, seed=1, threads=1).to_dict()
        == fit(CONSTANT, seed=1, threads=3).to_dict()
        == constant.to_dict()
    )


def test_ctrl_c_keeps_what_is_known_and_the_fit_goes_on_from_there(constant, tmp_path, monkeypatch):
    out, done, hand_out, work = tmp_path / "fit.nc", [], Workers.map, tasks.work

    def interrupting(workers, setting, kind, *rest, **keys):
        if kind == "profile":
            raise KeyboardInterrupt
        return hand_out(workers, setting, kind, *rest, **keys)

    with monkeypatch.context() as patch, pytest.raises(Interrupted) as caught:
        patch.setattr(Workers, "map", interrupting)
        fit(CONSTANT, seed=1, out=out)
    known = caught.value.partial
    assert known.reason == "it was interrupted" and known.log_likelihood == constant.log_likelihood
    with pytest.raises(InputError, match="has another model"):
        fit(CONSTANT.replace(sd=2), out=out)
    monkeypatch.setattr(
        tasks,
        "work",
        lambda order, task, *rest, **keys: done.append(task) or work(order, task, *rest, **keys),
    )
    assert fit(CONSTANT, out=out).to_dict() == constant.to_dict()
    assert {json.loads(task)["kind"] for task in done} == {"profile"}
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def test_the_budget_ends_a_fit_that_would_go_on(tmp_path):
    found = fit(CONSTANT, posterior=True, ess=10**9, budget=2, seed=1, out=tmp_path / "fit.csv")
    assert not found.converged and "budget of 2 s ran out. Give the same command" in found.reason
    assert np.isfinite(found.estimates["sd"].value) and (tmp_path / "fit.csv.progress").exists()


def test_a_saved_fit_is_whole(constant, tmp_path):
    for ending in ("nc", "toml", "csv"):
        experiments.save_analysis(constant, tmp_path / f"fit.{ending}")
    again = experiments.load_fit(tmp_path / "fit.nc")
    assert repr(again) == repr(constant) and again.draws.equals(constant.draws)
    assert fit(tmp_path / "fit.toml", evaluate=True).log_likelihood == pytest.approx(
        constant.log_likelihood
    )
    assert pd.read_csv(tmp_path / "fit.csv")["parameter"].tolist() == ["N.initial", "sd"]
    with pytest.raises(InputError, match="this is a fit"):
        patchpop.load_result(tmp_path / "fit.nc")


@pytest.mark.verify
def test_the_command_goes_from_counts_to_a_report_and_a_forecast(command, tmp_path):
    replace(linked(1, 1), title="<b>$x").save(tmp_path / "m.toml")
    outputs = [word for ending in ("nc", "html", "png") for word in ("--out", f"fit.{ending}")]
    printed = json.loads(
        command("fit", "m.toml", "--compare", "--json", "--seed", 1, *outputs).stdout
    )
    assert printed["distinguishable"] and printed["converged"] and printed["log_likelihood_se"] == 0
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert "will not do" in page and "<b>" not in page and page.count("<img") == 5
    command("plot", "fit.nc", "--out", "again.svg")
    assert (
        "its own d, epsilon"
        in command("solve", "m.toml", "--draws", "fit.nc", "--replicates", 20).stdout
    )
    assert (
        "would undo --set d"
        in command("run", "m.toml", "--draws", "fit.nc", "--set", "d=1", status=2).stderr
    )
    assert "is an input" in command("fit", "m.toml", "--out", "m.toml", status=2).stderr


FALLING = surveyed(
    GROWING.replace({"N.initial": 100, "d": 0}),
    {"time": [1, 2, 3], "N": [84, 59, 36]},
    {"b": [-1, 1]},
    error="poisson(N)",
)


def test_a_rate_that_individuals_cannot_have_is_remarked_on():
    found = fit(FALLING, seed=1)
    assert found.estimates["b"].value < 0 and "individuals cannot" in found.notes[0]
    with pytest.raises(patchpop.RateError, match=r"is negative.*row 1 of the draws"):
        patchpop.simulate(FALLING, draws=found, replicates=2)


@pytest.mark.verify
def test_particles_give_no_interval_where_the_model_cannot_be_run():
    found = fit(FALLING, likelihood="particles", seed=1, starts=1)
    assert "cannot be run at some values" in found.reason and "negative" in found.reason
    assert found.estimates["b"].value >= 0 and found.estimates["b"].high is None


def test_a_threshold_on_the_density_is_fitted_too():
    species = {"N": Species(initial=10, birth="0.5 if N < level else 0.1")}
    model = Model(until=8, parameters={"level": 30}, species=species)
    seen = patchpop.solve(model.replace(level=45), times=TIMES).density.values.ravel()
    model = surveyed(
        model,
        {"time": TIMES, "N": seen},
        {"level": [15, 100]},
        kind="density",
        error="normal(N, 1)",
    )
    assert fit(model, seed=1, starts=1).estimates["level"].value == pytest.approx(45, rel=1e-4)
