"""What was released keeps working. Each `data/release-*` was written by that release."""

import io
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import experiments
import patchpop
from tests.support import surface
from tests.support.models import LOGISTIC

RELEASE = Path(__file__).parents[1] / "data" / "release-0.1.0"
FACTS = set((RELEASE / "surface.txt").read_text("utf-8").splitlines())
WRITTEN = {fact for fact in FACTS if fact.startswith("JSON") or ".csv:" in fact or ".nc:" in fact}
# The budget counts the seconds that really pass, so the same work needs a larger number.
CHANGED = {f"{package}.validate: budget = 50.0" for package in ("patchpop", "experiments")}
CHANGED |= {"patchpop.Intervention: needs ['set']"}  # `apply` can stand in its place


def test_every_name_argument_and_flag_is_kept():
    assert FACTS - WRITTEN - {*surface.names(), *surface.parts(), *surface.flags()} == CHANGED


@pytest.mark.verify
def test_every_key_and_column_is_kept(tmp_path):
    assert WRITTEN and not WRITTEN - set(surface.outputs(tmp_path))


@pytest.mark.parametrize("path", sorted(RELEASE.glob("*.nc")), ids=lambda path: path.stem)
def test_a_saved_result_opens_whole_and_plots(path):
    saved = patchpop.load_result(path)
    assert saved.identical(xr.load_dataset(path))
    assert patchpop.loads(saved.attrs["model"]).title == saved.attrs["title"]
    assert experiments.plot(saved).axes


@pytest.mark.parametrize("path", sorted(RELEASE.glob("*.*.csv")), ids=lambda path: path.stem)
def test_a_saved_result_gives_the_tables_that_it_gave(path):
    result, name = path.stem.split(".")
    rows = patchpop.table(patchpop.load_result(RELEASE / f"{result}.nc"), name)
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(rows.to_csv(index=False))), pd.read_csv(path)
    )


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
