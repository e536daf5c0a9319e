"""Which form of a kernel a job asks for, with the thresholds that users have."""

import itertools
from collections import defaultdict
from types import SimpleNamespace

import pytest

import ibm
import ibm.runtime.runner
import patchpop.compiling
from tests.support.models import one_patch

pytestmark = pytest.mark.usefixtures("shipped_policy")
# A run of this model has about 1,000 events.
STEADY = one_patch(500, 1, birth=1, death=1)


class Compiles(Exception):
    """A job has asked for a kernel with its own rates. The argument is that kernel's source."""


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch):
    """Start with nothing interpreted or compiled, and end a job that would compile its rates."""
    compiled = patchpop.compiling.compiled

    def general_only(source, *rest):
        if "INTERPRETED" in source or "@cfunc" in source:
            return compiled(source, *rest)
        raise Compiles(source)

    monkeypatch.setattr(patchpop.compiling, "holds", lambda source: False)
    monkeypatch.setattr(patchpop.compiling, "compiled", general_only)
    monkeypatch.setattr(ibm.runtime.runner, "_interpreted", defaultdict(float))


def let_each_call_take(seconds, monkeypatch):
    clock = itertools.count(0, seconds)
    monkeypatch.setattr(ibm.runtime.runner, "time", SimpleNamespace(perf_counter=clock.__next__))


def simulate(model, replicates):
    return ibm.simulate(model, replicates=replicates, method="direct", seed=1, threads=1, points=2)


def test_a_million_events_are_interpreted(monkeypatch):
    let_each_call_take(0, monkeypatch)
    assert simulate(STEADY, 1000).attrs["events"] > 9e5


def test_ten_million_events_in_one_run_are_compiled_at_once_without_lanes():
    with pytest.raises(Compiles) as asked:
        simulate(STEADY.replace(size=1e4), 1)
    assert "def indicators" not in asked.value.args[0]


def test_ten_million_events_in_many_runs_are_compiled_at_once_with_lanes():
    with pytest.raises(Compiles) as asked:
        simulate(STEADY, 10_000)
    assert "def indicators" in asked.value.args[0]


def test_small_jobs_are_compiled_once_they_add_up_to_a_second(monkeypatch):
    let_each_call_take(0.3, monkeypatch)
    for _ in range(4):
        simulate(STEADY.replace(until=0.01), 1)
    with pytest.raises(Compiles):
        simulate(STEADY.replace(until=0.01), 1)
