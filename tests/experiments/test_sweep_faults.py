"""A sweep loses nothing, and mixes nothing."""

import re
import resource
import signal
import subprocess
import sys
import threading

import pytest
import xarray as xr

import patchpop
from experiments.sweeps import dispatcher, prediction
from patchpop import InputError, sweep
from patchpop.deadline import OutOfTime
from patchpop.files import journal
from tests.support.models import HUNT, LOGISTIC
from tests.support.processes import VARY, has_begun, start, stop_when, wait_until

ARGS = [
    "sweep",
    "two-patch-logistic",
    "--vary",
    f"K={VARY['K']}",
    "--size",
    2,
    "--seed",
    1,
    "--out",
    "s.nc",
]


@pytest.fixture(scope="module")
def unbroken():
    return sweep(LOGISTIC.replace(size=2), VARY, seed=1)


def assert_resumes(command, folder, unbroken):
    assert not (folder / "s.nc").exists()
    counts = re.search(r"Took ([\d,]+) runs .* computed ([\d,]+)", command(*ARGS).stderr).groups()
    taken, computed = (int(count.replace(",", "")) for count in counts)
    assert taken > 0 and computed > 0 and taken + computed == 6000
    xr.testing.assert_identical(patchpop.load_result(folder / "s.nc"), unbroken)


@pytest.mark.verify
@pytest.mark.parametrize(("how", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_it_resumes_after_a_signal(how, status, command, tmp_path, unbroken):
    assert stop_when(start(tmp_path, *ARGS), has_begun(tmp_path), how) == status
    assert_resumes(command, tmp_path, unbroken)


@pytest.mark.verify
def test_it_resumes_after_a_full_disk(command, tmp_path, unbroken):
    done = subprocess.run(
        [sys.executable, "-m", "patchpop", *map(str, ARGS)],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (600_000, 600_000)),
    )
    assert done.returncode == 2 and "make room" in done.stderr and "Traceback" not in done.stderr
    assert_resumes(command, tmp_path, unbroken)


@pytest.mark.verify
def test_a_second_command_on_one_output_is_turned_away(tmp_path, unbroken):
    first = start(tmp_path, *ARGS)
    try:
        wait_until(has_begun(tmp_path))
        first.send_signal(signal.SIGSTOP)
        with pytest.raises(InputError, match="another command is using it"):
            sweep(HUNT, {"K": [2]}, out=tmp_path / "s.nc", restart=True)
        first.send_signal(signal.SIGCONT)
        assert first.wait(120) == 0
    finally:
        first.kill()
    xr.testing.assert_identical(patchpop.load_result(tmp_path / "s.nc"), unbroken)


def test_only_new_replicates_and_points_are_computed(tmp_path):
    seed = None
    for values, replicates, computed in (
        ([2, 3], 40, 80),
        ([2, 3], 90, 100),
        ([2, 3, 4], 90, 90),
        ([3], 55, 15),
        ([3], 100, 45),
    ):
        swept = sweep(HUNT, {"K": values}, replicates=replicates, out=tmp_path / "s.csv", threads=1)
        seed = swept.attrs["seed"] if seed is None else seed
        assert swept.encoding["computed"] <= computed
        xr.testing.assert_identical(
            swept, sweep(HUNT, {"K": values}, replicates=replicates, seed=seed)
        )


def test_other_work_is_noticed_and_never_mixed_in(tmp_path, monkeypatch):
    def run(model=HUNT, **options):
        return sweep(model, {"K": [2]}, replicates=5, out=tmp_path / "s.nc", **options)

    run(seed=1)
    for word, options in {
        "model": {"model": HUNT.replace(m=0.6)},
        "seed": {"seed": 2},
        "stop": {"stop": "P"},
    }.items():
        with pytest.raises(InputError, match=f"another {word}.*--restart"):
            run(**options)
    assert run().encoding["computed"] == 0
    monkeypatch.setattr(journal, "release", lambda: "9.9")
    saved = (tmp_path / "s.nc").read_bytes()
    with pytest.raises(InputError, match="another release"):
        run()
    assert (tmp_path / "s.nc").read_bytes() == saved and run(restart=True).encoding["computed"] == 5


def test_a_refused_sweep_does_not_block_the_next(tmp_path):
    options = {"stop": "total(N) > 4", "replicates": 3, "out": tmp_path / "s.nc"}
    with pytest.raises(InputError, match="lazy does not apply"):
        sweep(HUNT, {"K": [2]}, method="lazy", **options)
    assert sweep(HUNT, {"K": [2]}, method="mesa", **options).encoding["computed"] == 3


def test_ctrl_c_in_python_hands_over_the_finished_points_and_drops_the_rest(monkeypatch):
    """It comes as the second point's ODE begins. Left to go on, that would hold up the next solve."""
    settle, solve = dispatcher.Dispatcher._settle, prediction.solve
    begun, interrupted = threading.Event(), threading.Event()
    workers, dropped = [], []

    def late_solve(*args, **options):
        workers.append(threading.current_thread())
        if len(workers) > 1:
            begun.set()
            interrupted.wait(60)
        try:
            return solve(*args, **options)
        except OutOfTime:
            dropped.append(len(workers))
            raise

    def settle_and_stop(*args):
        settle(*args)
        assert begun.wait(60)
        raise KeyboardInterrupt

    monkeypatch.setattr(prediction, "solve", late_solve)
    monkeypatch.setattr(dispatcher.Dispatcher, "_settle", settle_and_stop)
    with pytest.raises(patchpop.Interrupted) as stop:
        sweep(HUNT, {"K": [2, 3, 4]}, replicates=5, threads=1)
    interrupted.set()
    workers[0].join()
    assert dropped == [2]
    partial = stop.value.partial
    assert partial.final_mean.notnull().all("species").values.tolist() == [True, False, False]
    assert "interrupted" in partial.failure[2].item()
