"""A run that is cut off and continued equals the unbroken one, and a result can be run again."""

import signal
import sqlite3
from dataclasses import replace

import hypothesis
import numpy as np
import pytest
import xarray as xr
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import patchpop
from patchpop import Action, InputError, Intervention, LimitError, Random, simulate
from patchpop.files import journal as journal_module
from patchpop.files.journal import Journal
from tests.support.models import ENGINES, HUNT, LOGISTIC, RANDOM_GROWTH, SLOW, VARIED_HUNT
from tests.support.processes import start, stop_when

HARVESTED = replace(
    LOGISTIC,
    interventions=[Intervention(at=0.5, every=0.7, set={"N": "0.5 * N", "K": "K + 1"})],
    outputs={"crowding": "N / K"},
)
SEASONS = replace(
    LOGISTIC,
    random={"luck": Random("uniform(0.5, 1.5)", every=0.3)},
).replace({"N.birth": "r * luck * (1 + sin(6 * t))"})
AGEING = replace(
    LOGISTIC.replace({"N.birth": "r * (age > 0.1)", "N.initial_draw": "poisson", "size": 20}),
    interventions=[
        Intervention(rate=2, apply=[Action("N -> N", chance="0.5 * (age < 1)", to="poor")]),
        Intervention(at=1, every=1, apply=[Action("N -> 2 N", mean=0.3)]),
    ],
)


def in_pieces(model, path, **options):
    """The event limit cuts each call short, as a kill would."""
    whole = simulate(model, **options)
    for calls in range(1, 100):
        try:
            limit = whole.attrs["events"] / 9
            runs = simulate(
                model, checkpoint=path, max_events=limit, threads=1 + calls % 2, **options
            )
        except LimitError:
            continue
        assert calls > 3
        return xr.testing.assert_identical(runs, whole)
    raise AssertionError("it makes no progress")


@pytest.mark.parametrize("model", [LOGISTIC, HARVESTED], ids=["plain", "harvested"])
@pytest.mark.parametrize("engine", [each for each in ENGINES if each.id != "mesa"])
def test_a_continued_run_equals_the_unbroken_one(model, engine, tmp_path):
    in_pieces(model, tmp_path / "state", seed=1, replicates=2, **engine)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        pytest.param(LOGISTIC.replace(size=3), {"replicates": 100, "method": "direct"}, id="lanes"),
        pytest.param(LOGISTIC, {"method": "aggregated"}, id="aggregated"),
        pytest.param(SEASONS, {}, id="seasons", marks=SLOW),
        pytest.param(SEASONS, {"occupancy": True, "stop": "total(N) > 150"}, id="stop", marks=SLOW),
        pytest.param(RANDOM_GROWTH, {"method": "lazy"}, id="lazy-traits", marks=SLOW),
        pytest.param(VARIED_HUNT.replace(size=3000), {"paths": True}, id="traits", marks=SLOW),
        pytest.param(AGEING, {"histories": True}, id="age-and-pulses", marks=SLOW),
        pytest.param(patchpop.load("ponds"), {}, id="landscape", marks=SLOW),
    ],
)
def test_other_states_are_kept_whole(model, options, tmp_path):
    in_pieces(model, tmp_path / "state", seed=1, **options)


@SLOW
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_the_command_goes_on_after_a_signal(how, command, tmp_path):
    args = ["run", "two-patch-logistic", "--method", "direct", "--size", 300, "--epsilon", 0.003]
    kept = [*args, "--checkpoint", "state", "--checkpoint-every", 0.05, "--out", "kept.nc"]
    log = tmp_path / "state-wal"
    status = stop_when(
        start(tmp_path, *kept), lambda: log.exists() and log.stat().st_size > 60_000, how
    )
    assert status == (130 if how == signal.SIGINT else -9) and not (tmp_path / "kept.nc").exists()
    with Journal(tmp_path / "state") as journal:
        assert 0 < journal.get("range(0, 1)")["batch"]["clock"] < 4.9
    command(*kept)
    continued = patchpop.load_result(tmp_path / "kept.nc")
    model = LOGISTIC.replace(size=300, epsilon=0.003)
    xr.testing.assert_equal(
        continued, simulate(model, method="direct", seed=continued.attrs["seed"])
    )


def test_a_checkpoint_is_never_mixed_with_other_work(tmp_path):
    path = tmp_path / "state"
    simulate(LOGISTIC, seed=1, checkpoint=path)
    for model, options, word in (
        (LOGISTIC.replace(K=51), {}, "model"),
        (LOGISTIC, {"seed": 2}, "seed"),
        (LOGISTIC, {"points": 5}, "times"),
        (LOGISTIC, {"stop": "N"}, "options"),
    ):
        with pytest.raises(InputError, match=f"another {word}.*--restart"):
            simulate(model, checkpoint=path, **options)
    assert simulate(LOGISTIC, seed=2, checkpoint=path, restart=True).equals(
        simulate(LOGISTIC, seed=2)
    )
    with pytest.raises(InputError, match="Mesa"):
        simulate(LOGISTIC, method="mesa", checkpoint=path)


def test_a_journal_leaves_other_files_alone(tmp_path):
    (tmp_path / "notes").write_text("my notes " * 100)
    with sqlite3.connect(tmp_path / "theirs") as theirs:
        theirs.execute("CREATE TABLE entries (x)")
    theirs.close()
    for path in (tmp_path / "notes", tmp_path / "theirs"):
        before = path.read_bytes()
        with pytest.raises(InputError, match="not patchpop's"):
            Journal(path, restart=True)
        assert path.read_bytes() == before


def test_a_damaged_entry_is_computed_again(tmp_path):
    path = tmp_path / "state"
    whole = simulate(LOGISTIC, seed=1, checkpoint=path)
    path.write_bytes(path.read_bytes().replace(b'"done": 1', b'"done": 0'))
    with pytest.warns(patchpop.PatchpopWarning, match="damaged"):
        assert simulate(LOGISTIC, checkpoint=path).equals(whole)


@hypothesis.settings(max_examples=40)
@hypothesis.given(
    st.lists(
        arrays.arrays(
            st.sampled_from(["f8", "f4", "i8", "u8", "?"]), arrays.array_shapes(min_side=0)
        )
    )
)
def test_arrays_come_back_from_a_journal(tmp_path_factory, given):
    with (
        pytest.MonkeyPatch.context() as patch,
        Journal(tmp_path_factory.mktemp("j") / "x") as journal,
    ):
        patch.setattr(journal_module, "_PART_BYTES", 50)
        journal.put("key", {"arrays": [array.T for array in given], "text": "a\nb"})
        found = journal.get("key")
    assert found["text"] == "a\nb"
    for array, back in zip(given, found["arrays"], strict=True):
        np.testing.assert_array_equal(back, array.T, strict=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda: simulate(HUNT, replicates=5, times=[0.1, 0.7], stop="P", occupancy=True),
        lambda: simulate(LOGISTIC, method="aggregated", totals_only=True),
        lambda: simulate(HUNT, method="mesa", paths=True, follow=3),
        lambda: patchpop.solve(HUNT, aggregated=True, points=7, totals_only=True),
        lambda: patchpop.solve(SEASONS.replace(until=0.5), replicates=3),
        lambda: patchpop.sweep(
            HUNT, {"K": [2, 3]}, table={"m": [0.5, 0.5]}, replicates=9, trajectories=True
        ),
    ],
)
def test_a_saved_result_is_rerun_from_what_it_holds(make, tmp_path):
    patchpop.save_result(made := make(), tmp_path / "saved.nc")
    xr.testing.assert_identical(patchpop.rerun(tmp_path / "saved.nc"), made)


@pytest.mark.verify
def test_rerun_says_when_the_numbers_differ(command, tmp_path):
    runs = simulate(LOGISTIC, seed=1)
    patchpop.save_result(runs, tmp_path / "same.nc")
    patchpop.save_result(runs.assign(counts=runs.counts + 1), tmp_path / "other.nc")
    patchpop.save_result(runs, tmp_path / "table.csv")
    assert "numbers equal" in command("rerun", "same.nc").stderr
    assert "numbers differ" in command("rerun", "other.nc", status=1).stderr
    with pytest.raises(InputError, match=r"kept as \.nc"):
        patchpop.rerun(tmp_path / "table.csv")
