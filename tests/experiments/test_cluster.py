"""Sweeps on a real Dask scheduler, with worker processes on loopback."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import distributed
import pytest
import xarray as xr

import patchpop
from experiments import pools
from patchpop import InputError, Model, Species, fit, sweep
from patchpop.version import release
from tests.support.fits import surveyed
from tests.support.models import HUNT, LOGISTIC
from tests.support.processes import VARY, free_port, has_begun, start, wait_until


class Cluster:
    def __init__(self, folder):
        self.folder, self.address, self.workers = (
            folder,
            f"tcp://127.0.0.1:{(port := free_port())}",
            [],
        )
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        self._options = {"module": "dask", "stderr": subprocess.DEVNULL}
        self.scheduler, self._local = (
            start(folder, "scheduler", "--port", port, *local, **self._options),
            local,
        )
        self.client = distributed.Client(self.address, timeout=120, set_as_default=False)

    def add_worker(self, **environment):
        """With a folder and a cache of its own."""
        (home := self.folder / f"worker{len(self.workers)}").mkdir()
        own = {**os.environ, "PATCHPOP_CACHE": str(home / "cache"), **environment}
        args = ["worker", self.address, "--nthreads", 1, "--no-nanny", *self._local]
        self.workers.append(start(home, *args, env=own, **self._options))

    def close(self):
        self.client.close()
        for process in (*self.workers, self.scheduler):
            process.kill()
            process.wait()


@pytest.fixture
def cluster(tmp_path):
    yield (made := Cluster(tmp_path))
    made.close()


@pytest.mark.verify
def test_two_workers_give_the_same_numbers_though_one_is_killed(cluster, command, tmp_path):
    model = LOGISTIC.replace(size=2)
    cluster.add_worker()
    cluster.add_worker()
    cluster.client.wait_for_workers(2, timeout=120)
    expected = sweep(model, VARY, seed=1)
    xr.testing.assert_identical(sweep(model, VARY, seed=1, scheduler=cluster.client), expected)
    # Each worker compiles one kernel for all its points, and may compile the ODE solver too.
    compiled = [len(list(home.glob("cache/*.zip"))) for home in tmp_path.glob("worker*")]
    assert len(compiled) == 2 and set(compiled) <= {1, 2}
    args = ["sweep", "two-patch-logistic", "--vary", f"K={VARY['K']}", "--size", 2, "--seed", 1]
    running = start(tmp_path, *args, "--out", "s.nc", "--scheduler", cluster.address)
    wait_until(has_begun(tmp_path))
    cluster.workers[0].kill()
    assert not (tmp_path / "s.nc").exists() and running.wait(120) == 0
    xr.testing.assert_identical(patchpop.load_result(tmp_path / "s.nc"), expected)


@pytest.mark.verify
def test_a_worker_on_another_release_is_refused(cluster, tmp_path):
    other = tmp_path / "other"
    shutil.copytree(Path(patchpop.__file__).parent, other / "patchpop")
    with (other / "patchpop/version.py").open("a") as version:
        version.write('\n__version__ = "0.0.9"\n')
    cluster.add_worker(PYTHONPATH=str(other))
    cluster.client.wait_for_workers(1, timeout=120)
    with pytest.raises(InputError, match=r"tcp://.* has 0\.0\.9.*Install the same"):
        sweep(HUNT, {"K": [2]}, scheduler=cluster.address)
    cluster.workers[0].kill()
    wait_until(lambda: not cluster.client.nthreads())
    cluster.add_worker(PYTHONPATH=str(other))
    with (
        pytest.warns(patchpop.PatchpopWarning, match="no workers yet"),
        pytest.raises(InputError, match=r"joined later has 0\.0\.9"),
    ):
        sweep(HUNT, {"K": [2]}, scheduler=cluster.client)


@pytest.mark.verify
def test_a_lost_scheduler_loses_no_work(cluster, tmp_path):
    model, out = LOGISTIC.replace(size=2), tmp_path / "s.nc"
    cluster.add_worker()
    cluster.client.wait_for_workers(1, timeout=120)
    with ThreadPoolExecutor() as beside:
        beside.submit(lambda: (wait_until(has_begun(tmp_path)), cluster.scheduler.kill()))
        with pytest.raises(InputError, match="scheduler is lost"):
            sweep(model, VARY, seed=1, scheduler=cluster.address, out=out)
    resumed = sweep(model, VARY, out=out)
    assert resumed.encoding["reused"] and resumed.identical(sweep(model, VARY, seed=1))


def test_what_workers_run_goes_as_text_and_names_their_python():
    described = eval(pools._calling("describe()"), {})
    assert described == f"{release()} on Python {sys.version_info.major}.{sys.version_info.minor}"
    assert eval(pools._calling("work('another', None, None, ())"), {}) == described


def test_an_unreachable_scheduler_is_a_clear_error(monkeypatch, tmp_path):
    monkeypatch.setattr(pools, "_SECONDS_TO_CONNECT", 0.5)
    with pytest.raises(InputError, match="no Dask scheduler answers"):
        sweep(HUNT, {"K": [2]}, scheduler=f"127.0.0.1:{free_port()}", out=tmp_path / "s.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.verify
def test_a_fit_has_the_same_numbers_on_a_cluster(cluster):
    cluster.add_worker()
    cluster.client.wait_for_workers(1, timeout=120)
    model = Model(until=2, parameters={"d": 1}, species={"N": Species(initial=30, death="d")})
    model = surveyed(model, {"time": [1, 2], "N": [19, 11]}, {"d": [0.01, 5]}, error="poisson(N)")
    for options in ({}, {"posterior": True, "ess": 50}, {"likelihood": "master"}):
        there = fit(model, seed=1, scheduler=cluster.address, **options)
        assert there.converged and there.to_dict() == fit(model, seed=1, **options).to_dict()
