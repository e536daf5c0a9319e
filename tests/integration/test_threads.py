"""Work on several threads gives the same warnings as work on one, and loses none."""

import threading
import warnings
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import patchpop
from experiments.sweeps import dispatcher, portions
from meanfield.solvers.integration import Integration
from patchpop import compiling as cache
from patchpop.results.origin import warnings_of
from tests.support.models import LOGISTIC, STAGES


@pytest.mark.filterwarnings("error")
def test_sums_need_no_filter_that_another_thread_could_undo(monkeypatch):
    runs = patchpop.simulate(STAGES, replicates=50, seed=1, points=3)

    def refuse(*_, **__):
        raise AssertionError("the filters were touched")

    with monkeypatch.context() as patched:
        patched.setattr(warnings, "catch_warnings", refuse)
        sums = patchpop.combined(runs)
    left, times = runs.counts.values[:, -1].sum(axis=(1, 2)), sums.extinction_time[:, 0].values
    np.testing.assert_array_equal(np.isnan(times), left > 0)
    assert 0 < np.isnan(times).sum() < 50


def test_warnings_are_still_heard_after_a_solve_meets_a_compile(monkeypatch):
    """If it is let in, the solve begins within the compile and ends after it."""
    compiling, solving, compiled = (threading.Event() for _ in range(3))
    states_at, tester = Integration._states_at, threading.current_thread()

    def build(*_):
        with warnings.catch_warnings(record=True):  # as numba does
            compiling.set()
            solving.wait(0.5)
        compiled.set()

    def late_states_at(*arguments):
        if threading.current_thread() is tester:
            solving.set()
            assert compiled.wait(60)
        return states_at(*arguments)

    monkeypatch.setattr(Integration, "_quickly", lambda *_: None)  # it hides no warning
    patchpop.solve(LOGISTIC)  # so that its imports do not hold the next one up
    monkeypatch.setattr(cache, "_loaded", {})
    monkeypatch.setattr(cache, "_build", build)
    monkeypatch.setattr(Integration, "_states_at", late_states_at)
    with pytest.warns(UserWarning, match="heard"), ThreadPoolExecutor(1) as pool:
        building = pool.submit(cache.compiled, "", None, None)
        assert compiling.wait(60)
        patchpop.solve(LOGISTIC)
        building.result()
        warnings.warn("heard", stacklevel=1)
    assert solving.is_set()


CULLS = patchpop.loads("""
until = 1
parameters = { d = 1 }
species.N = { initial = 1, death = "d" }
interventions = [
  { at = 0.5, set = { N = "0.9 * N" } },
  { at = 0.75, set = { N = "N + 0.1 * (1 - N)" } },
]
""")


@pytest.mark.parametrize("is_split", [False, True])
def test_a_sweep_warns_alike_however_its_work_is_shared_out(is_split, monkeypatch):
    """One `set` is rounded away in the runs that have their individual, and the other in the rest."""
    if is_split:  # into single runs, and the last point finishes first
        monkeypatch.setattr(portions, "SECONDS", 0)
        monkeypatch.setattr(dispatcher, "deque", lambda points=(): deque(reversed(points)))
    with pytest.warns(patchpop.PatchpopWarning) as heard:
        swept = patchpop.sweep(CULLS, {"d": [1, 2]}, replicates=30, seed=1, points=2, threads=1)
    first, second = (str(each.message) for each in heard)
    assert first.startswith("at d = 1:") and "interventions[1]: rounding" in first
    assert second.startswith("at d = 1:") and "interventions[2]: rounding" in second
    assert second.endswith("2 points warn in all.") and warnings_of(swept) == [first, second]
