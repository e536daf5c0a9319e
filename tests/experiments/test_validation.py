import json

import numpy as np
import pytest
from scipy import stats

import ibm
from experiments import validate
from experiments.validation.estimates import Margins, largest_distance, margins_of, order_of
from patchpop import InputError, Model, Move, PatchpopWarning, Species
from tests.support.exact import ALPHA
from tests.support.models import LOGISTIC, PLANKTON, one_patch

SHORT = LOGISTIC.replace(until=2)


def reduced_logistic(capacity):
    return one_patch(birth=f"3.25 * (1 - N / {capacity})")


@pytest.fixture(scope="module")
def logistic():
    return validate(LOGISTIC, seed=1, budget=15)


def test_the_logistic_model_converges(logistic):
    assert logistic.converges is True
    low, high = logistic.gap_interval
    assert low < 0.046 < high < low + 0.02
    assert logistic.epsilon_order == pytest.approx(1, abs=0.02)
    assert logistic.size_order == pytest.approx(-0.5, abs=0.1)
    assert "not safely" in " ".join(str(logistic).split())


def test_the_gap_splits_into_signed_parts(logistic):
    trial = logistic.trial
    assert trial.size_part < 0 < trial.epsilon_part
    assert trial.size_part + trial.epsilon_part == pytest.approx(logistic.gap)
    assert logistic.ode_gap == pytest.approx(7.32 / 136.842, abs=1e-4)


@pytest.mark.verify
def test_a_correction_that_makes_it_worse_says_so(logistic):
    slow = validate(LOGISTIC.replace(epsilon=3), seed=1, budget=20)
    assert slow.corrected_gap > slow.ode_gap
    said = ["more than without them" in " ".join(str(each).split()) for each in (slow, logistic)]
    assert said == [True, False]


def test_true_rests_on_individuals_at_a_small_epsilon_and_a_large_size(logistic):
    corner = logistic.joint_trials[-1]
    assert corner.epsilon <= 1e-4 and corner.size > 1 and corner.events > 0
    assert corner.gap.high < 0.05
    assert logistic.epsilon_within == (0.03, True)
    assert logistic.size_within.simulated


@pytest.mark.verify
def test_a_seed_fixes_the_report_whatever_the_threads_and_points():
    one = validate(SHORT, seed=2, budget=1, threads=1)
    other = validate(SHORT, seed=2, budget=1, threads=2, points=3)
    assert one.to_dict() == other.to_dict()
    assert other.runs.time.values.tolist() == [0, 1, 2]


def test_the_naive_logistic_does_not_converge():
    report = validate(LOGISTIC, against=reduced_logistic(100), seed=1, budget=2)
    assert report.converges is False
    assert report.epsilon_ladder.floor == pytest.approx(0.36842, abs=1e-3)
    assert report.epsilon_within is None


@pytest.mark.verify
@pytest.mark.parametrize(("capacity", "converges"), [(136.84, True), (134, False)])
def test_a_rounded_constant_passes_and_a_small_error_does_not(capacity, converges):
    assert (
        validate(SHORT, against=reduced_logistic(capacity), seed=1, budget=5).converges is converges
    )


def test_the_reduced_model_must_fit():
    with pytest.raises(InputError, match="one patch"):
        validate(LOGISTIC, against=LOGISTIC)
    with pytest.raises(InputError, match="same species"):
        validate(PLANKTON, against=reduced_logistic(100))


WRONG_RATES = [{"leave": 3.3}, {"back": 0.9}, {"r[poor]": 1.1}, {"r[rich]": 9}, {"K[rich]": 55}]


def validate_with_wrong_individuals(monkeypatch, change, model=SHORT, **options):
    simulate = ibm.simulate
    monkeypatch.setattr(
        ibm, "simulate", lambda model, **given: simulate(model.replace(change), **given)
    )
    return validate(model, **options)


@pytest.mark.verify
@pytest.mark.parametrize(
    ("seed", "budget"), [(3, 5), (4, 0.3), (4, 1), pytest.param(4, 50, marks=pytest.mark.lengthy)]
)
def test_right_individuals_get_true_where_wrong_ones_must_not(monkeypatch, seed, budget):
    """Without this, a validation that was always undecided would pass the next two tests."""
    report = validate_with_wrong_individuals(monkeypatch, {}, seed=seed, budget=budget)
    assert report.converges is True


@pytest.mark.verify
@pytest.mark.parametrize("change", WRONG_RATES[::2])
def test_individuals_with_a_tenth_off_one_rate_get_no_true(monkeypatch, change):
    assert (
        validate_with_wrong_individuals(monkeypatch, change, seed=3, budget=5).converges is not True
    )


@pytest.mark.verify
@pytest.mark.parametrize("budget", [0.3, 1, pytest.param(50, marks=pytest.mark.lengthy)])
@pytest.mark.parametrize("change", WRONG_RATES)
def test_wrong_individuals_get_no_true_on_any_budget(monkeypatch, change, budget):
    report = validate_with_wrong_individuals(monkeypatch, change, seed=4, budget=budget)
    assert report.converges is not True


@pytest.mark.verify
@pytest.mark.lengthy
def test_wrong_individuals_get_no_true_in_stretches(monkeypatch):
    report = validate_with_wrong_individuals(monkeypatch, {"r[deep]": 1.1}, PLANKTON, seed=4)
    assert report.in_stretches and report.converges is not True
    monkeypatch.undo()
    right = validate(PLANKTON, seed=4)
    assert right.in_stretches and right.converges is True


@pytest.mark.verify
@pytest.mark.lengthy
def test_wrong_individuals_on_another_cycle_do_not_converge(monkeypatch):
    report = validate_with_wrong_individuals(monkeypatch, {"m": 0.55}, PLANKTON, seed=4)
    assert report.converges is False


@pytest.mark.verify
@pytest.mark.parametrize("replicates", [1, 2, 5])
def test_a_thin_ensemble_is_undecided(replicates):
    report = validate(
        SHORT.replace(epsilon=0.01, size=100), seed=1, replicates=replicates, budget=2
    )
    assert report.converges is None and not report.within_tolerance
    assert "--replicates" in report.reason
    json.dumps(report.to_dict(), allow_nan=False)


def test_settings_beyond_the_budget_are_not_simulated():
    report = validate(SHORT.replace(epsilon=1e-8, size=1e6), seed=1, budget=5)
    assert report.gap is None and not report.within_tolerance
    assert report.converges is True
    assert report.epsilon_order == pytest.approx(1, abs=0.02)
    assert sum(t.events for t in (*report.size_ladder.trials, *report.joint_trials)) < 5 / 10e-9


@pytest.mark.parametrize("model", [SHORT.replace(r=3, leave=1), one_patch(50, death=1)])
def test_odes_that_agree_exactly_have_no_order(model):
    report = validate(model, seed=1, budget=5)
    assert report.converges is True and report.epsilon_order is None
    assert "agree exactly" in str(report)


def test_totals_that_never_change():
    model = Model(
        patches=["a", "b"], until=1, species={"N": Species(initial=5, moves=[Move("a", "b", 1)])}
    )
    report = validate(model, seed=1, budget=1)
    assert (report.converges, report.size_order) == (True, None)
    assert report.gap < 1e-9


def test_the_share_that_died_out():
    report = validate(one_patch(2, death=1), seed=1, budget=2)
    count, chance = report.trial.replicates, (1 - np.exp(-1)) ** 2
    died = round(report.died_out["N"] * count)
    assert (
        stats.binomtest(died, count, chance).pvalue
        > ALPHA
        > stats.binomtest(died, count, 0.47).pvalue
    )


def test_a_start_that_rounds_away_is_undecided():
    with pytest.warns(PatchpopWarning, match="rounds to 0"):
        report = validate(one_patch(0.2, birth=1), seed=1, budget=1)
    assert report.converges is None and "--size" in report.reason


@pytest.mark.verify
def test_plankton_cycles_and_is_outside_the_tolerance():
    report = validate(PLANKTON, seed=1, budget=5, replicates=12)
    assert report.ode_gap == pytest.approx(0.19, abs=0.01)
    assert report.converges is None and "--budget" in report.reason
    assert not report.within_tolerance and not report.epsilon_within.simulated
    cycles = report.cycles["phyto"]
    assert cycles.full.period == pytest.approx(12.31, abs=0.02)
    assert cycles.aggregated.amplitude == pytest.approx((2.842 - 0.756) / 2, abs=0.01)
    assert cycles.period.value == pytest.approx(12.31, rel=0.1)


@pytest.mark.parametrize("count", [10, 100])
def test_the_gap_interval_covers_the_truth_where_a_pointwise_one_fails(count):
    rng, covered, naive = np.random.default_rng(1), 0, 0
    for _ in range(200):
        runs = rng.standard_normal((count, 60)).cumsum(axis=1)[:, 10:]
        runs = runs - np.roll(runs, 5, axis=1)
        mean = runs.mean(axis=0)
        covered += largest_distance(mean, margins_of(runs)).low == 0
        naive += largest_distance(mean, Margins(*[1.96 * stats.sem(runs)] * 2)).low == 0
    p_values = [stats.binom.cdf(hits, 200, 0.95) for hits in (covered, naive)]
    assert p_values[0] > ALPHA > p_values[1]


def test_order_of_a_power_law():
    assert order_of([1, 10, 100], [3, 0.3, 0.03]) == pytest.approx((-1, -1, -1))


@pytest.mark.verify
def test_a_lost_species_passes_no_tolerance():
    model = PLANKTON.replace({"zoo.initial": 0.001}, size=100, until=2)
    with pytest.warns(PatchpopWarning, match="rounds to 0"):
        report = validate(model, seed=1, budget=1, tolerance=0.5)
    assert not report.within_tolerance and report.size_within is None


@pytest.mark.verify
def test_the_size_needed_is_no_more_than_one_shown_to_do():
    report = validate(one_patch(0, 10, [("-> N", 2)], size=100, death=2), seed=1, budget=2)
    assert report.within_tolerance and report.size_within.value <= 100


def test_no_budget_is_suggested_for_an_explosion():
    assert "No practical budget" in validate(one_patch(until=20, birth=2), seed=1, budget=1).reason


def test_a_negative_rate_is_not_hidden():
    with pytest.warns(PatchpopWarning, match="negative"):
        validate(one_patch(until=50, death=-1), seed=1, budget=1)


def test_the_gaps_upper_bound_holds_where_the_bare_estimate_fails():
    rng, truth = np.random.default_rng(2), 3 * np.exp(-(np.linspace(-9, 9, 19) ** 2))
    found = []
    for _ in range(1000):
        runs = truth + rng.standard_normal((10, len(truth)))
        found.append(largest_distance(runs.mean(axis=0), margins_of(runs)))
    value, _, high = np.array(found).T
    assert (
        stats.binom.cdf((high >= 3).sum(), 1000, 0.975)
        > ALPHA
        > stats.binom.cdf((value >= 3).sum(), 1000, 0.975)
    )
