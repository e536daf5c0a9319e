"""Runs that end at a threshold, and sums of species in the place of species."""

import json

import numpy as np
import pytest
from scipy import stats

import experiments
import patchpop
from experiments.plots.figures import panels
from experiments.reports.summary import findings, summary
from patchpop import InputError, Model, Move, PatchpopWarning, Reaction, Species, simulate, solve
from tests.support.exact import ALPHA, master_equation
from tests.support.models import ENGINES, awkward

THRESHOLD = "total(N) < 10"


def chance_of_staying_above(least):
    def transitions(count):
        return [(count * (count >= least), (count + step,)) for step in (1, -1)]

    chances = master_equation((30,), transitions, 30, most=1200)
    return 1 - chances[least - 1,]


@pytest.fixture(scope="module")
def stopped():
    return simulate(awkward("threshold"), replicates=4000, points=2, seed=1, stop=THRESHOLD)


@pytest.mark.verify
def test_a_run_that_meets_the_stop_is_no_survivor(stopped):
    with pytest.warns(PatchpopWarning, match="survival of N .* is biased"):
        rows = patchpop.table(stopped, "survival")
    assert rows["species"].iloc[0] == "stop"
    survivors = round(4000 * rows.loc[rows["species"] == "stop", "survival"].iloc[-1])
    right, wrong = (chance_of_staying_above(least) for least in (10, 13))
    assert right == pytest.approx(0.354780, abs=1e-6)
    p_right, p_wrong = (stats.binomtest(survivors, 4000, each).pvalue for each in (right, wrong))
    assert p_right > ALPHA > p_wrong


def test_text_and_plots_lead_with_the_stop(stopped):
    share = float(stopped.stopped.notnull().mean())
    stop = summary(stopped)["stop"]
    assert stop["interval"][0] < stop["share"] == share < stop["interval"][1]
    assert stop["median_time"] == np.sort(stopped.stopped.values)[1999]
    rows = dict(findings(stopped))
    assert list(rows).index("Stopped") < list(rows).index("N")
    assert rows["Stopped"].startswith(f"{share:.1%}") and "not its risk" in rows["N"]
    ax = panels(stopped)[0].draw(ax=None)
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(1 - share)


def test_so_does_a_sweep(tmp_path):
    vary = {"N.death": [0.5, 2]}
    swept = experiments.sweep(awkward("threshold").replace(until=3), vary, stop=THRESHOLD, seed=1)
    patchpop.save_result(swept, tmp_path / "sweep.nc")
    swept = patchpop.load_result(tmp_path / "sweep.nc")
    rows = patchpop.table(swept, "points")
    assert rows["share_stopped"].tolist() == [0, 1]
    assert rows["median_stop"].isna().tolist() == [True, False]
    assert 0 < rows["stopped_high"][0] < rows["stopped_low"][1] < 1
    assert "not the risk of N" in dict(findings(swept))["Stopped"]
    assert list(panels(swept)[0].draw(ax=None).lines[0].get_ydata()) == [0, 1]
    with pytest.warns(PatchpopWarning, match="biased"):
        curves = patchpop.table(swept, "survival")
    assert curves[curves["species"] == "stop"].groupby("N.death")["survival"].min().tolist() == [
        1,
        0,
    ]


def test_a_stop_at_one_extinction_needs_no_row_of_its_own():
    runs = simulate(awkward("threshold"), replicates=5, seed=1, stop="N")
    assert {*patchpop.table(runs, "survival")["species"]} == {"N"}


def two_stages(**more):
    """The one individual lives for two exponential times, and neither stage's end is its own."""
    moves = [Move(to="all", rate=1)]
    species = {"J": Species(initial=[1, 0], moves=moves), "A": Species(death=1, moves=moves)}
    maturing = Reaction("J -> A", 1, per_capita=True)
    more = {"totals": {"all": "J + A"}} | more
    return Model(patches=["a", "b"], until=40, species=species, reactions=[maturing], **more)


@pytest.mark.parametrize("stop", [None, "all"])
@pytest.mark.parametrize("options", [*ENGINES, {"method": "aggregated"}])
def test_a_sum_dies_out_at_its_exact_time(options, stop):
    runs = simulate(two_stages(), replicates=1000, points=2, seed=1, stop=stop, **options)
    rows = patchpop.table(runs, "extinctions")
    times = rows.loc[rows["species"] == "all", "time"].to_numpy()
    assert (times == runs.extinction_time.sel(species="A")).all()
    assert stop is None or (times == runs.stopped).all()
    right, wrong = (stats.kstest(times, stats.gamma(shape).cdf).pvalue for shape in (2, 2.3))
    assert right > ALPHA > wrong


def test_a_sum_of_one_patch_can_stop_a_run():
    runs = simulate(two_stages(totals={"west": "J[a] + A[a]"}), replicates=20, seed=1, stop="west")
    assert runs.stopped.notnull().all() and not runs.counts.sel(patch="a")[:, -1].any()
    assert (patchpop.combined(runs).extinction_time.values[:, 0] == runs.stopped).all()


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("all", "J + 2 * A"),
        ("others(all)", "others(J) + 2 * A"),
        ("total(all)", "total(J) + 2 * total(A)"),
        ("all[b]", "J[b] + 2 * A[b]"),
        ("total(mass)", "total(J) + 3 * A[a] + 5 * A[b]"),
        ("total(west)", "J[a]"),
    ],
)
def test_a_sum_stands_in_an_expression(short, long):
    totals = {"all": "J + 2 * A", "mass": "J + w * A", "west": "J[a]"}
    model = two_stages(totals=totals, parameters={"w": [3, 5]}).replace(until=2, size=20)
    one, other = (model.replace({"J.death": rate}) for rate in (short, long))
    assert solve(one).density.values == pytest.approx(solve(other).density.values, abs=1e-12)
    counts = (simulate(each, seed=1, method="direct").counts for each in (one, other))
    assert next(counts).equals(next(counts))


def test_a_sum_stands_in_a_stop_and_not_in_a_parameter():
    runs = simulate(two_stages().replace(size=9), seed=1, stop="total(all) < 0.5")
    assert runs.counts[0, -1].sum() == 4
    with pytest.raises(InputError, match="'all' changes during a run"):
        two_stages(parameters={"K": "2 * all"})


@pytest.mark.verify
def test_the_command_writes_and_says_it(command, tmp_path):
    awkward("threshold").save(tmp_path / "m.toml")
    flags = "--stop", THRESHOLD, "--replicates", 50, "--survival", "s.csv", "--out", "p.png"
    done = command("run", "m.toml", *flags, "--json")
    assert json.loads(done.stdout)["stop"]["condition"] == THRESHOLD and "biased" in done.stderr
    assert (tmp_path / "s.csv").read_text().splitlines()[1].startswith("stop,0")
