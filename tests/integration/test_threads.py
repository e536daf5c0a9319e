"""Python has one set of warning filters for all threads, and a sweep's workers must not spoil it."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import patchpop
from ibm.runtime import cache
from meanfield.solvers.integration import Integration
from tests.support.models import LOGISTIC

STAGES = patchpop.loads("""
patches = ["a"]
until = 2
reactions = [{ equation = "J -> A", rate = 1, per_capita = true }]
totals = { all = "J + A" }
species.J = { initial = 1 }
species.A = { death = 1 }
""")


@pytest.mark.filterwarnings("error")
def test_sums_need_no_filter_that_another_thread_could_undo(monkeypatch):
    runs = patchpop.simulate(STAGES, replicates=50, seed=1, points=3)

    def refuse(*_, **__):
        raise AssertionError("the filters were touched")

    with monkeypatch.context() as patched:
        patched.setattr(warnings, "catch_warnings", refuse)
        sums = patchpop.combined(runs)
    left = runs.counts.values.sum(axis=(2, 3))
    expected = np.select([left[:, 1] == 0, left[:, 2] == 0], [1, 2], np.nan)
    np.testing.assert_array_equal(sums.extinction_time[:, 0], expected)
    assert np.isnan(expected).any() and {1, 2} <= set(expected)


def test_warnings_are_still_heard_after_a_solve_meets_a_compile(monkeypatch):
    """If it is let in, the solve begins within the compile and ends after it."""
    compiling, solving, compiled = (threading.Event() for _ in range(3))
    states_at = Integration._states_at

    def build(*_):
        with warnings.catch_warnings(record=True):  # as numba does
            compiling.set()
            solving.wait(0.5)
        compiled.set()

    def late_states_at(*arguments):
        solving.set()
        assert compiled.wait(60)
        return states_at(*arguments)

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
