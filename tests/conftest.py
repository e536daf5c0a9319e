import os
import signal
import subprocess
import sys
from pathlib import Path

import hypothesis
import pytest

import ibm.methods.counts
import ibm.methods.leap.batch
import ibm.methods.leap.codegen
import ibm.runtime.runner
import ibm.selection
from experiments.validation.budget import Budget

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["PATCHPOP_CACHE"] = str(shared / "cache")


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_is_heard():
    """A shell starts a background job with Ctrl-C ignored, and the job's children inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


# Each entry is an owner, a name, and the value that it has in most tests. A test's model is used
# once, so interpreting it for longer is quicker, and gives the same numbers. A validation must go as
# forecast, however busy the machine is, so its clock stands still.
_POLICY_IN_TESTS = [
    (ibm.runtime.runner, "STEPS_WORTH_COMPILING", 4e7),
    (ibm.methods.counts, "_STEPS_WORTH_LANES", 4e7),
    (ibm.runtime.runner, "_LEAST_SECONDS", 8),
    (Budget, "_elapsed", lambda _: 0.0),
]
_SHIPPED_POLICY = [(owner, name, getattr(owner, name)) for owner, name, _ in _POLICY_IN_TESTS]


@pytest.fixture(autouse=True, scope="session")
def late_compiles_and_no_clock():
    for owner, name, value in _POLICY_IN_TESTS:
        setattr(owner, name, value)


@pytest.fixture
def shipped_policy(monkeypatch):
    """Give one test the thresholds for compiling, and the budget's clock, that users have."""
    for owner, name, value in _SHIPPED_POLICY:
        monkeypatch.setattr(owner, name, value)


def force_leaps(monkeypatch):
    """Leap at any count, however little it pays."""
    monkeypatch.setattr(ibm.selection, "_lazy_if_chosen", lambda *_: None)
    monkeypatch.setattr(ibm.methods.leap.codegen, "fewest_events", lambda model: 0.01)
    monkeypatch.setattr(ibm.methods.leap.batch, "LEAST_EVENTS_BETWEEN_TRIES", 1)


@pytest.fixture(autouse=True)
def leaps_where_marked(request, monkeypatch):
    if request.node.get_closest_marker("forced_leaps"):
        force_leaps(monkeypatch)


@pytest.fixture(params=["unrolled", "tree", pytest.param("leap", marks=pytest.mark.verify)])
def kernel(request, monkeypatch):
    """Run a test on each count kernel."""
    monkeypatch.setattr(ibm.selection, "_lazy_if_chosen", lambda *_: None)
    if request.param == "tree":
        monkeypatch.setattr(ibm.methods.counts, "_fits_unrolled", lambda model: False)
    if request.param == "leap":
        force_leaps(monkeypatch)


@pytest.fixture
def command(tmp_path):
    """Run `patchpop ARGS` in a fresh folder, as a user would."""

    def run(*args, status=0, **environment):
        done = subprocess.run(
            [sys.executable, "-m", "patchpop", *map(str, args)],
            cwd=tmp_path,
            env={**os.environ, **environment},
            capture_output=True,
            text=True,
        )
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


def pytest_addoption(parser):
    parser.addoption(
        "--data", help="A folder with the published data sets; see docs/benchmarks.md."
    )


@pytest.fixture
def data_folder(request):
    if not request.config.getoption("--data"):
        pytest.skip("needs the published data sets: make verify DATA=folder")
    return Path(request.config.getoption("--data")).resolve()
