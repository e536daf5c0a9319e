"""A validation's clock, as users have it, with a stand-in for the time of day."""

from types import SimpleNamespace

import pytest
from numba.core import event

import ibm
from experiments import validate
from experiments.validation import budget
from patchpop import deadline
from tests.support.models import LOGISTIC

pytestmark = pytest.mark.usefixtures("shipped_policy")


@pytest.fixture
def clock(monkeypatch):
    """The time that a budget sees. It passes only when a test adds to `now`."""
    clock = SimpleNamespace(now=1000.0)
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def can_work(account):
    return account.attempt(lambda: deadline.spend() or True) is True


def test_work_ends_when_the_seconds_asked_for_are_well_past(clock):
    account = budget.Budget(100)
    clock.now += 100
    assert can_work(account)
    clock.now += 25
    assert not can_work(account) and account.is_late


def test_compiling_is_off_the_clock(clock):
    account = budget.Budget(100)
    with account.running():
        with event.trigger_event("numba:compiler_lock"):
            clock.now += 500
        assert can_work(account)
        clock.now += 500
        assert not can_work(account)


def test_work_that_was_asked_for_is_off_the_clock(clock):
    account = budget.Budget(100)
    with account.unlimited():
        clock.now += 500
        assert can_work(account)
    assert can_work(account)
    clock.now += 125
    assert not can_work(account)


@pytest.mark.verify
@pytest.mark.parametrize(("seconds_per_ensemble", "converges"), [(0.1, True), (100, None)])
def test_a_very_slow_machine_gets_no_verdict(clock, monkeypatch, seconds_per_ensemble, converges):
    simulate = ibm.simulate

    def slowly(*args, **options):
        clock.now += seconds_per_ensemble
        return simulate(*args, **options)

    monkeypatch.setattr(ibm, "simulate", slowly)
    report = validate(LOGISTIC.replace(until=2), seed=1, budget=5)
    assert report.converges is converges
    assert ("clock" in str(report)) == (converges is None)
