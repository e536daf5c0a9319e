"""Rates that follow a table."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import patchpop
from patchpop import InputError, Intervention, Model, Series, Species, simulate, solve
from patchpop.expressions.series import series_table
from tests.support.exact import ALPHA, final, fit
from tests.support.models import WATCHING

# The spike lasts a thousandth of the run.
ROWS = pd.DataFrame({"time": [0, 0.5, 0.501, 0.502, 1.2], "mu": [0.1, 0.2, 150, 0.4, 0]})


def dying(table=ROWS, until=3.2, **keys):
    more = {key: keys.pop(key) for key in ("patches", "interventions") if key in keys}
    species = {"N": Species(initial=6, death="mu")}
    return Model(until=until, species=species, series={"mu": Series(file=table, **keys)}, **more)


def hazard(between):
    """Over two periods of 1.5, and 0.2 more."""
    times, values = np.append(ROWS.time, 1.5), np.append(ROWS.mu, 0.1)
    if between == "step":
        return 2 * np.diff(times) @ values[:-1] + 0.02
    return 2 * np.trapezoid(values, times) + 0.024


@pytest.mark.parametrize("between", ["linear", "step"])
@pytest.mark.parametrize("options", WATCHING)
def test_runs_miss_no_row(options, between):
    counts = final(
        simulate(dying(between=between, repeat=1.5), replicates=500, seed=1, points=2, **options)
    )
    right, wrong = (
        {(k,): stats.binom.pmf(k, 6, np.exp(-h)) for k in range(7)}
        for h in hazard(between) - np.array([0, 0.15])
    )
    assert fit(counts, right) > ALPHA > fit(counts, wrong)


@pytest.mark.parametrize("between", ["linear", "step"])
@pytest.mark.parametrize("aggregated", [False, True])
def test_the_odes_miss_no_row(aggregated, between):
    solved = solve(dying(between=between, repeat=1.5), aggregated=aggregated, points=2)
    assert solved.density[-1].item() == pytest.approx(6 * np.exp(-hazard(between)), rel=1e-8)


def test_ten_years_of_days():
    days = pd.DataFrame(
        {"time": range(3651), "mu": np.random.default_rng(0).exponential(1e-3, 3651)}
    )
    solved = solve(dying(days, 3650), points=2)
    assert solved.density[-1].item() == pytest.approx(6 * np.exp(-np.trapezoid(days.mu)), rel=1e-8)


def test_each_patch_has_its_own_and_the_model_holds_them():
    rows = pd.DataFrame({"time": [0, 0, 2, 2], "Site": list("baab"), "mu": [1, 0, 1, 2]})
    model = dying(rows, 2, patch="Site", patches=["a", "b"])
    for copy in (patchpop.loads(model.to_toml()), pickle.loads(pickle.dumps(model))):
        assert solve(copy).density[-1].values.ravel() == pytest.approx(6 * np.exp([-1, -3]))
    counts = final(simulate(model.replace(size=1e6), seed=1)).ravel()
    assert counts == pytest.approx(6e6 * np.exp([-1, -3]), rel=0.01)
    assert "-N[a]*mu[a](t)" in str(patchpop.aggregate(model, symbolic=True))


def test_a_condition_can_watch_a_series():
    model = dying(until=1, interventions=[Intervention(when="mu > 100", set={"N": 0})])
    for result in (solve(model, times=[0.5, 0.501]), simulate(model, times=[0.5, 0.501], seed=1)):
        before, after = result.density.values.ravel()
        assert before > 0 == after


@pytest.mark.parametrize(
    ("dates", "keys", "times"),
    [
        (["2024-02-28", "2024-03-01"], {}, [0, 2]),
        (["2024-03-01 06:00", "2024-03-02T18:00:00"], {"origin": "2024-03-02"}, [-0.75, 0.75]),
        (["28/02/2024", "01/03/2024"], {}, [0, 2]),
        (["2/28/24", "3/1/24"], {}, [0, 2]),
        (["01.02.2024", "01.03.2024"], {}, [0, 29]),
        (["01/02/2024", "01/03/2024"], {"day_first": False}, [0, 1]),
        (["28 Feb 2024", "6 Mar 2024"], {"unit": "week"}, [0, 1]),
        (["20240228", "20240301"], {}, [0, 2]),
        (["2000", "2001"], {"origin": 2000}, [0, 1]),
    ],
)
def test_dates(dates, keys, times):
    model = dying(pd.DataFrame({"time": dates, "mu": [1, 2]}), 0.5, **keys)
    assert model.series["mu"].table["time"] == pytest.approx(times)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("time,mu\n0,1\n1,NA\n4,1", r"series\.mu: .*rows\.csv: row 3: mu is missing"),
        ("time,mu\n0,1\n0,2\n4,1", "rows 2 and 3 have the same time"),
        ("time,mu\n0,1\n3,1", "last row is at t = 3.*or give repeat"),
        ("time,mu\n1,1\n4,1", "first row is at t = 1"),
        ("time,rate\n0,1\n4,1", "unknown column 'mu'"),
        ("time,mu\n01/02/2024,1\n01/03/2024,1", "day_first"),
        ("time,mu\n2024-02-01,1\n2024-02-30,1", "row 3: time is '2024-02-30'"),
    ],
)
def test_a_bad_table_names_its_file_and_row(rows, message, tmp_path):
    (path := tmp_path / "rows.csv").write_text(rows)
    with pytest.raises(InputError, match=message):
        dying(path)


def test_what_cannot_take_a_series_says_so(tmp_path):
    with pytest.raises(InputError, match="SBML cannot state series"):
        patchpop.export(dying(until=1), tmp_path / "model.xml")


@given(st.floats(0, 20), st.floats(0, 4), st.booleans())
def test_a_range_holds_every_value_within_it(start, length, is_linear):
    table = series_table(
        "x", np.array([0.1, 0.4, 0.5, 1.4]), np.array([1.0, 7, -2, 1]), 1.3, is_linear
    )
    low, high = table.over(start, start + length)
    values = table.at(np.linspace(start, start + length, 200))
    assert low - 1e-9 <= values.min() and values.max() <= high + 1e-9
    knots = table.knots(20)
    assert is_linear or (table.at(knots) != table.at(np.nextafter(knots, 0))).all()
