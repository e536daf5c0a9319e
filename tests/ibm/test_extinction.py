"""Times of extinction, stops, and survival curves."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import patchpop
from patchpop import InputError, Intervention, Model, Move, Species, simulate
from tests.support.exact import ALPHA, Z, mean_z
from tests.support.models import COMPETITORS, ENGINES, HUNT, WATCHING, one_patch


def chain(death=1.0, until=1e4):
    return one_patch(initial=3, until=until, birth=1.5, death=f"{death} + 0.25 * others(N)")


def mean_time(start=3, most=80):
    """Of a birth and death chain: the sum over j of the mean times to step from j to j - 1."""
    n = np.arange(1, most)
    up, down = 1.5 * n, n * (1 + 0.25 * (n - 1))
    return sum(
        np.prod(up[j:k] / down[j:k]) / down[k] for j in range(start) for k in range(j, most - 1)
    )


@pytest.mark.verify
@pytest.mark.parametrize(
    "engine",
    [*ENGINES, pytest.param({"method": "aggregated"}, id="totals", marks=pytest.mark.verify)],
)
def test_the_mean_time_of_the_logistic_chain(engine):
    slow = engine.get("method") == "mesa"
    options = {**engine, "replicates": 600 if slow else 12_000, "seed": 1, "points": 2}
    right, wrong = (
        simulate(chain(death), **options).extinction_time.values[:, 0]
        for death in (1, 1.4 if slow else 1.07)
    )
    assert mean_z(right, mean_time()) < Z < mean_z(wrong, mean_time())


TWO = Model(
    patches=["a", "b"],
    until=30,
    species={
        "A": Species(initial=1, death=1, moves=[Move("a", "b", 2), Move("b", "a", 2)]),
        "B": Species(
            initial=20, birth=0.1, death=0.1, moves=[Move("a", "b", 2), Move("b", "a", 2)]
        ),
    },
)


@pytest.mark.verify
@pytest.mark.parametrize("engine", ENGINES)
def test_a_run_stops_at_the_extinction_and_then_stands_still(engine):
    runs = simulate(TWO, **engine, stop="A", replicates=60, seed=2, points=61)
    assert (runs.stopped == runs.extinction_time.sel(species="A")).all()
    assert ((runs.counts.sel(species="A").sum("patch") == 0) == (runs.time >= runs.stopped)).all()
    assert (runs.counts == runs.counts.isel(time=-1)).where(runs.time >= runs.stopped, True).all()
    assert (runs.counts.sel(species="B").isel(time=-1).sum("patch") > 15).all()
    # The last of two deaths at rate 1, and not one.
    assert stats.kstest(runs.stopped, lambda t: (1 - np.exp(-t)) ** 2).pvalue > ALPHA
    assert stats.kstest(runs.stopped, lambda t: (1 - np.exp(-2 * t)) ** 2).pvalue < ALPHA


@pytest.mark.parametrize("engine", WATCHING)
def test_a_run_stops_on_a_condition(engine):
    slow = engine["method"] == "mesa" if "method" in engine else False
    options = {**engine, "stop": "total(N) >= 4", "replicates": 300 if slow else 1000, "seed": 3}
    right, wrong = (
        simulate(one_patch(1, 50, birth=b), **options) for b in (1, 1.4 if slow else 1.2)
    )
    assert (right.counts[:, -1] == 4).all() and right.extinction_time.isnull().all()
    assert mean_z(right.stopped, 1 + 1 / 2 + 1 / 3) < Z < mean_z(wrong.stopped, 1 + 1 / 2 + 1 / 3)
    at_once = simulate(one_patch(5, birth=1), **{**options, "replicates": 1})
    assert at_once.stopped == 0 and (at_once.counts == 5).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_interventions_can_cause_and_end_an_extinction(engine):
    steps = [
        Intervention(at=t, set={"N": n}) for t, n in ((1, 4), (2.5, 0), (3, 2), (3.5, 0), (4, 7))
    ]
    model = Model(
        until=5,
        species={"N": Species(initial=0, death=1e-12), "M": Species(initial=0)},
        interventions=steps,
    )
    whole, stopped = (
        simulate(model, **engine, stop=stop, points=6, seed=1) for stop in (None, "extinction")
    )
    assert whole.extinction_time.values.tolist() == [[2.5, 0]]
    assert whole.counts[0, :, 0, 0].values.tolist() == [0, 4, 4, 2, 7, 7]
    assert (
        stopped.counts[0, :, 0, 0].values.tolist() == [0, 4, 4, 0, 0, 0] and stopped.stopped == 2.5
    )


def test_a_stop_changes_nothing_before_it(kernel):
    whole, stopped = (simulate(HUNT, replicates=200, seed=4, stop=stop) for stop in (None, "P"))
    before = ~(stopped.time >= stopped.stopped)
    assert not before.all() and (whole.counts == stopped.counts).where(before, True).all()
    xr.testing.assert_equal(*(runs.extinction_time.sel(species="P") for runs in (whole, stopped)))


def test_censored_runs_do_not_bias_the_curve():
    """B dies at rate 1, but is seen only until A dies, or until the end."""
    model = Model(until=1, species={name: Species(initial=1, death=1) for name in "AB"})
    runs = simulate(model, replicates=20_000, seed=5, stop="A")
    curve = patchpop.table(runs, "survival").query("species == 'B'").iloc[-1]
    error = (curve.high - curve.low) / (2 * 1.96)
    ignoring_stops = float(runs.extinction_time.sel(species="B").isnull().mean())
    assert curve.time == 1 and error < 0.01
    assert abs(curve.survival - np.exp(-1)) / error < Z < abs(ignoring_stops - np.exp(-1)) / error
    times = patchpop.table(runs, "extinctions").query("species == 'B' and censored")
    assert np.array_equal(times.time, runs.stopped.fillna(1)[times.replicate.to_numpy()])


def test_a_curve_worked_out_by_hand():
    runs = simulate(one_patch(until=10), replicates=5, stop="N")
    runs["extinction_time"][:, 0], runs["stopped"][:] = (
        [1, np.nan, 3, 4, np.nan],
        [1, 2, 3, 4, np.nan],
    )
    curve = patchpop.table(runs, "survival")
    assert curve.time.tolist() == [0, 1, 3, 4, 10] and curve.at_risk.tolist() == [5, 5, 3, 2, 1]
    assert curve.survival.tolist() == pytest.approx([1, 0.8, 0.8 * 2 / 3, 0.8 / 3, 0.8 / 3])
    assert patchpop.results.survival.described(runs, "N") == {
        "mean_extinction": None,
        "median_extinction": 4,
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stop": "n"}, "stop: .*Did you mean 'N'"),
        ({"stop": "N,Q"}, "unknown species 'Q'"),
        ({"stop": "K"}, "a condition on densities"),
        ({"stop": True}, "stop is text"),
        ({"stop": "N > 3", "method": "lazy"}, "lazy does not apply"),
        ({"stop": "N > 3 and t > 1", "method": "aggregated"}, "cannot read the time"),
    ],
)
def test_a_bad_stop_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        simulate("two-patch-logistic", **options)


def test_a_stop_on_one_empty_patch_gets_a_warning():
    with pytest.warns(patchpop.PatchpopWarning, match="any one patch"):
        patchpop.simulate(COMPETITORS.replace(until=0.1), stop="field == 0", method="mesa")
