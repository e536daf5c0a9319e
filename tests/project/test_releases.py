"""What was released keeps working. Each `data/release-*` was written by that release."""

import io
import warnings
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import experiments
import patchpop
from experiments.reports.diagram_file import load_diagram
from tests.support import surface
from tests.support.models import LOGISTIC

DATA = Path(__file__).parents[1] / "data"
RELEASE = DATA / "release-0.1.0"
# These facts were true of a release and are no longer, in ways that break no program.
CHANGED = {
    "0.1.0": {
        # The budget counts the seconds that really pass, so the same work needs a larger number.
        "patchpop.validate: budget = 50.0",
        "experiments.validate: budget = 50.0",
        # `apply` can stand in its place.
        "patchpop.Intervention: needs ['set']",
    },
    "0.2.0": set(),
}


def facts_of(version):
    """Return a release's facts in two sets: those of the code, and those of what it writes."""
    facts = set((DATA / f"release-{version}" / "surface.txt").read_text("utf-8").splitlines())
    written = {
        each for each in facts if each.startswith("JSON") or ".csv:" in each or ".nc:" in each
    }
    return facts - written, written


def saved_files(pattern):
    paths = sorted(DATA.glob(f"release-*/{pattern}"))
    return [pytest.param(path, id=f"{path.parent.name}/{path.stem}") for path in paths]


def test_every_name_argument_and_flag_is_kept():
    today = {*surface.names(), *surface.parts(), *surface.flags()}
    assert {version: facts_of(version)[0] - today for version in CHANGED} == CHANGED


@pytest.mark.verify
def test_every_key_and_column_is_kept(tmp_path):
    today = set(surface.outputs(tmp_path))
    for version in CHANGED:
        written = facts_of(version)[1]
        assert written and not written - today, version


@pytest.mark.parametrize(
    "path", [each for each in saved_files("*.nc") if each.values[0].stem not in surface.DIAGRAMS]
)
def test_a_saved_result_opens_whole_and_plots(path):
    saved = patchpop.load_result(path)
    assert saved.identical(xr.load_dataset(path))
    assert patchpop.loads(saved.attrs["model"]).title == saved.attrs["title"]
    assert experiments.plot(saved).axes


@pytest.mark.parametrize("path", saved_files("*.*.csv"))
def test_a_saved_result_gives_the_tables_that_it_gave(path):
    result, name = path.stem.split(".")
    rows = patchpop.table(patchpop.load_result(path.with_name(f"{result}.nc")), name)
    if name in ("extinctions", "survival"):  # These have gained rows for the sums of species.
        rows = rows[rows["species"] != "trout"]
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(rows.to_csv(index=False))), pd.read_csv(path)
    )


@pytest.mark.parametrize("name, table", [("diagram.nc", "K.csv"), ("map.nc", "map.csv")])
def test_a_saved_diagram_holds_its_table_and_plots(name, table):
    saved, table = (DATA / "release-0.2.0" / each for each in (name, table))
    rows = load_diagram(saved).table
    # A diagram's CSV file has one more column, which names the parameter.
    written = pd.read_csv(table).drop(columns="parameter", errors="ignore")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(rows.to_csv(index=False))), written)
    assert experiments.plot(saved).axes
    with warnings.catch_warnings(action="ignore"):  # It warns that a table has only the branches.
        assert experiments.plot(table).axes


@pytest.mark.verify
def test_a_saved_diagram_holds_its_model_points_and_cycles():
    saved = load_diagram(DATA / "release-0.2.0" / "diagram.nc")
    again = patchpop.bifurcate(saved.model, {"K": (1, 9)}, aggregated=True)
    assert saved.points and len(saved.cycles)
    assert [(point.kind, pytest.approx(point.value)) for point in saved.points] == [
        (point.kind, point.value) for point in again.points
    ]


def test_a_saved_run_holds_its_model_and_start():
    saved = patchpop.load_result(RELEASE / "run.nc")
    assert patchpop.loads(saved.attrs["model"]) == LOGISTIC
    assert saved.counts.sel(time=0).values.tolist() == [[[10, 10]]] * 2


def test_a_saved_solution_is_found_again_from_either_file():
    saved = patchpop.load_result(RELEASE / "solution.nc")
    assert patchpop.load_result(RELEASE / "solution.csv").equals(saved)
    with pytest.warns(patchpop.PatchpopWarning, match="it is from patchpop 0.1.0"):
        again = patchpop.rerun(saved)
    xr.testing.assert_allclose(again, saved, rtol=1e-4)


def test_a_saved_sweep_holds_its_points():
    saved = patchpop.load_result(RELEASE / "sweep.nc")
    rows = patchpop.table(saved, "points")
    assert rows["K"].tolist() == [25, 50] and rows["failure"].tolist() == ["", ""]
    assert rows["final_predicted"].tolist() == pytest.approx([1300 / 19, 2600 / 19], rel=1e-5)
    assert len(patchpop.table(saved, "extinctions")) == 4
