import json
import signal
import subprocess
import sys
import time

import pytest

import patchpop
from tests.support.models import LOGISTIC
from tests.support.processes import start


def test_help_loads_nothing_heavy(command):
    done = command("--help", PYTHONPROFILEIMPORTTIME="1")
    assert "validate" in done.stdout
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numba", "scipy", "sympy", "pandas", "xarray", "matplotlib"}


def test_run_is_the_public_call_and_plot_reads_it(command, tmp_path):
    flags = ["--set", "r[poor]=2", "--size", 2, "--until", 1, "--points", 3, "--replicates", 4]
    facts = json.loads(
        command("run", "two-patch-logistic", *flags, "--out", "x.nc", "--json").stdout
    )
    model = LOGISTIC.replace({"r[poor]": 2}, size=2, until=1)
    expected = patchpop.simulate(model, replicates=4, points=3, seed=facts["seed"])
    assert patchpop.load_result(tmp_path / "x.nc").identical(expected)
    command("plot", "x.nc")
    assert (tmp_path / "x.png").exists()


@pytest.mark.verify
def test_new_models_aggregate_and_solve(command, tmp_path):
    assert "two-patch-logistic" in command("models").stdout
    assert command("new", "my model", "--from", "plankton").stderr == "Wrote my model.toml\n"
    assert "and its table, étangs.csv" in command("new", "étangs", "--from", "ponds").stderr
    assert "exists" in command("new", "my model.toml", status=2).stderr
    assert "r = 2 and K = 4.772727" in command("aggregate", "my model.toml").stdout
    facts = json.loads(command("solve", "two-patch-logistic", "--aggregated", "--json").stdout)
    assert facts["final"]["N"]["mean"] == pytest.approx(136.842, abs=1e-3)


@pytest.mark.verify
@pytest.mark.parametrize(
    ("flags", "status"), [([], 0), (["--tolerance", 0.02], 1), (["--tolerance", 0.2], 0)]
)
def test_validate_writes_a_report_and_checks_a_tolerance(command, tmp_path, flags, status):
    done = command(
        "validate",
        "two-patch-logistic",
        "--budget",
        1,
        "--seed",
        1,
        "--json",
        *flags,
        status=status,
    )
    assert {"converges", "gap", "epsilon_order", "size_order"} <= json.loads(done.stdout).keys()
    assert (tmp_path / "two-patch-logistic-validation.html").exists()


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["run", "missing.toml"], "missing.toml"),
        (["run", "plankton", "--set", "K"], "NAME=VALUE"),
        (["run", "plankton", "--until", 1e9, "--out", "x.txt"], ".nc, .csv"),
        (["run", "plankton", "--until", 1e9, "--out", "no/x.csv"], "does not exist"),
        (["run", "plankton", "--replicates", "many"], "--replicates"),
        (["validate", "plankton", "--tolerance", 5], "0.05"),
    ],
)
def test_bad_input_exits_with_2_before_any_work(command, args, message):
    done = command(*args, status=2)
    assert message in done.stderr and not done.stdout


def test_a_users_own_experiments_module_is_explained(command, tmp_path):
    (tmp_path / "experiments.py").write_text("raise SystemExit('must not run')")
    assert "hidden by" in command("models", status=2).stderr


@pytest.mark.verify
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_exits_with_130_and_saves_what_finished(command, tmp_path):
    args, began = ["run", "two-patch-logistic", "--size", 30, "--points", 2], time.monotonic()
    command(*args, "--replicates", 1000)  # the same kernel, and more than the first batches
    seconds = time.monotonic() - began
    args += ["--replicates", 10**6, "--out", "x.nc"]
    with start(tmp_path, *args, stderr=subprocess.PIPE, text=True) as process:
        time.sleep(seconds + 2)
        process.send_signal(signal.SIGINT)
        assert "Keeping" in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert 0 < patchpop.load_result(tmp_path / "x.nc").sizes["replicate"] < 10**6
