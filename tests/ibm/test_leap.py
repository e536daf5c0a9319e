"""Exact leaps against exact answers, at counts large enough for boxes to have width."""

import json

import numba
import numpy as np
import pytest
from scipy import integrate, stats

import ibm
import ibm.methods.leap.batch
import ibm.methods.leap.codegen
import ibm.runtime.driver
import patchpop
from ibm.kernels.poisson import poisson
from ibm.kernels.streams import load_stream, seed_streams
from patchpop import (
    InputError,
    LimitError,
    Model,
    Move,
    Predation,
    RateError,
    Reaction,
    Species,
)
from tests.support.exact import ALPHA, Z, final, fit, master_equation, mean_z, moment_z
from tests.support.models import LOGISTIC, one_patch

forced = pytest.mark.forced_leaps


def leaps(model, replicates=1, seed=1, points=2, **options):
    return ibm.simulate(
        model, method="leap", replicates=replicates, seed=seed, points=points, **options
    )


@pytest.fixture(params=[3.0, -1.0], ids=["usual box", "box often left"])
def margin(request, monkeypatch):
    monkeypatch.setattr(ibm.methods.leap.codegen, "MARGIN", request.param)


@numba.njit
def poisson_draws(mean, words, count):
    draws, stream = np.empty(count), load_stream(words)
    for k in range(count):
        draws[k], stream = poisson(mean, stream)
    return draws


@pytest.mark.parametrize("mean", [0.01, 3, 9.99, 10, 14.5, 31, 400.25, 1e7, 1e11, 1e15])
def test_poisson_draws_have_their_law(mean):
    draws = poisson_draws(float(mean), seed_streams(1, range(1))[0], 1_000_000)
    edges = np.unique(np.floor(mean + np.sqrt(mean) * np.linspace(-3.5, 3.5, 57)).clip(0))
    seen = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)

    def p_value(mean):
        # Beyond 1e9 the normal law is right to 1e-5, and SciPy's Poisson law is not.
        below = (
            stats.poisson.cdf(edges, mean)
            if mean < 1e9
            else stats.norm.cdf(edges + 0.5, mean, mean**0.5)
        )
        return stats.chisquare(seen, np.diff([0, *below, 1]) * len(draws)).pvalue

    assert p_value(mean) > ALPHA > p_value(mean + 0.02 * mean**0.5)


def tau_leap_of_deaths(start, replicates, step):
    """A plain tau-leap to time 1. `step` gives its length from the count."""
    counts, clock, rng = np.full(replicates, start), np.zeros(replicates), np.random.default_rng(1)
    while (clock < 1).any():
        length = np.minimum(step(counts), 1 - clock)
        counts, clock = counts - rng.poisson(counts * length), clock + length
    return counts


@forced
def test_deaths_are_binomial_and_a_tau_leap_of_the_same_steps_is_not(margin, monkeypatch):
    exact, steps = {(k,): stats.binom.pmf(k, 400, np.exp(-1)) for k in range(401)}, []
    advance = ibm.methods.leap.batch.LeapBatch.advance

    def counted(batch, *args):
        steps.append((done := advance(batch, *args))[0])
        return done

    monkeypatch.setattr(ibm.methods.leap.batch.LeapBatch, "advance", counted)
    runs = leaps(one_patch(400, until=1, death=1), 20_000)
    each = sum(steps) / 3 / 20_000  # a leap counts as two steps for each channel, and one more
    assert each < runs.attrs["events"] / 20_000 / 3
    approximate = tau_leap_of_deaths(400, 20_000, lambda _: 1 / each)
    assert fit(final(runs), exact) > ALPHA > fit(approximate, exact)


@forced
def test_a_hunt_with_changing_broods_has_its_master_equation(margin):
    model = Model(
        until=0.25,
        parameters={"a": 3},
        species={"N": Species(initial=70, birth=0.3), "P": Species(initial=25, death=2)},
        predation=[Predation("P", "N", "a * N / (30 + N)", "N / 64")],
    )

    def transitions(n, p):
        whole, part = divmod(n / 64, 1)
        yield 0.3 * n, (n + 1, p)
        yield 2 * p, (n, p - 1)
        yield p * 3 * n / (30 + n) * (1 - part), (n - 1, p + int(whole))
        yield p * 3 * n / (30 + n) * part, (n - 1, p + int(whole) + 1)

    exact = master_equation((70, 25), transitions, 0.25, most=135)
    right, wrong = (final(leaps(model.replace(a=a), 40_000)) for a in (3, 3.09))
    assert fit(right, exact) > ALPHA > fit(wrong, exact)


@pytest.mark.verify
@forced
def test_crowded_moves_and_pairs_have_their_master_equation(margin):
    model = Model(
        patches=["a", "b"],
        until=0.4,
        parameters={"k": 0.01},
        species={
            "N": Species(
                initial=[90, 30],
                moves=[Move("a", "b", "total(N) / (20 + dest(N))"), Move("b", "a", 1)],
            )
        },
        reactions=[Reaction("2 N ->", "k * N * others(N)")],
    )

    def transitions(a, b):
        yield a * (a + b) / (20 + b), (a - 1, b + 1)
        yield b, (a + 1, b - 1)
        yield 0.01 * a * (a - 1), (a - 2, b)
        yield 0.01 * b * (b - 1), (a, b - 2)

    exact = master_equation((90, 30), transitions, 0.4)
    right, wrong = (final(leaps(model.replace(k=k), 30_000)) for k in (0.01, 0.0102))
    assert fit(right, exact) > ALPHA > fit(wrong, exact)


@forced
def test_extinction_times_and_occupancy(margin):
    runs = leaps(one_patch(300, until=40, death=1), 4000, occupancy=True)
    times = runs.extinction_time.values.ravel()
    right, wrong = (
        stats.kstest(times, lambda t, r=r: (1 - np.exp(-r * t)) ** 300).pvalue for r in (1, 1.03)
    )
    assert right > ALPHA > wrong
    assert runs.time_occupied.values.ravel() == pytest.approx(times / 40)
    assert (runs.extinctions == 1).all() and runs.attrs["events"] == 300 * 4000


@pytest.mark.verify
@forced
def test_a_stop_falls_on_the_very_event(margin):
    runs = leaps(one_patch(2000, until=9, death=1), 3000, stop="N < 1000")
    assert (final(runs) == 999).all()
    waits = 1 / np.arange(1000, 2001)
    times, sd = runs.stopped.values, np.sqrt((waits**2).sum())
    assert moment_z(times, waits.sum(), sd) < Z < moment_z(times, 1.005 * waits.sum(), sd)


@pytest.mark.verify
def test_the_stationary_law_at_a_large_count():
    """With immigration and deaths it is Poisson in each patch, however the moves go."""
    moves = [Move("a", "b", 2), Move("b", "a", 1)]
    model = Model(
        patches=["a", "b"],
        size=1e6,
        until=300,
        parameters={"inflow": [1, 2]},
        species={"N": Species(initial=[0.25, 0.5], death=4, moves=moves)},
        reactions=[Reaction("-> N", "inflow")],
    )
    counts = leaps(model, points=201).counts.values[0, 1:, 0]  # six lifetimes apart
    for patch, mean in enumerate((2.5e5, 5e5)):
        assert moment_z(counts[:, patch], mean, mean**0.5) < Z
        assert moment_z(counts[:, patch], 1.001 * mean, mean**0.5) > Z


@pytest.mark.verify
def test_the_variance_of_births_and_deaths_at_a_large_count():
    start, growth = 1e7, np.exp(0.01)
    totals = final(leaps(one_patch(start, until=0.01, birth=3, death=2), 4000)).ravel()
    mean, sd = start * growth, np.sqrt(start * 5 * growth * (growth - 1))
    assert (
        moment_z(totals, mean, sd)
        < Z
        < min(moment_z(totals, mean, 1.1 * sd), mean_z(totals, mean + 100))
    )


def test_seasons_and_a_pulse_at_a_large_count():
    model = one_patch(
        1e6, until=1, death="0.1 * (1 + sin(9 * t)) + (5 if 0.5 < t and t < 0.501 else 0)"
    )
    lasting = np.exp(-0.005 - integrate.quad(lambda t: 0.1 * (1 + np.sin(9 * t)), 0, 1)[0])
    mean, sd = 1e6 * lasting, np.sqrt(1e6 * lasting * (1 - lasting))
    totals = final(leaps(model, 400)).ravel()
    assert moment_z(totals, mean, sd) < Z < moment_z(totals, mean * 1.0002, sd)


@pytest.mark.verify
def test_ten_predators_among_a_billion_prey():
    model = Model(
        until=0.02,
        species={
            "N": Species(initial=1e9, birth=1, death="N / 1e9"),
            "P": Species(initial=10, death=200),
        },
        predation=[Predation("P", "N", "1e-3 * N", 0)],
    )
    runs = leaps(model, 500)
    lasting = np.exp(-4)
    exact = {(k,): stats.binom.pmf(k, 10, lasting) for k in range(11)}
    assert fit(final(runs)[:, 1], exact) > ALPHA
    times = runs.extinction_time.values[:, 1]
    gone = times[times >= 0]

    def p_value(rate):
        return stats.kstest(
            gone, lambda t: (np.expm1(-rate * t) / np.expm1(-rate * 0.02)) ** 10
        ).pvalue

    assert p_value(200) > ALPHA > p_value(250)
    assert runs.attrs["events"] > 1e10  # one by one, these would take minutes


GROWING = LOGISTIC.replace({"N.initial": [0.001, 0]}, size=4000, until=2, epsilon=1)
CULLED = Model.from_dict(
    GROWING.to_dict()
    | {
        "interventions": [
            {"when": "total(N) > 70", "set": {"N": "N / 50"}},
            {"at": 1.5, "set": {"K": 60}},
        ],
        "random": {"back": {"draw": "uniform(1, 2)", "every": 0.3}},
        "parameters": {
            key: value for key, value in GROWING.to_dict()["parameters"].items() if key != "back"
        },
    }
)


@pytest.mark.verify
@pytest.mark.parametrize("model", [GROWING, CULLED], ids=["plain", "culled"])
@pytest.mark.parametrize("occupancy", [False, True])
def test_changing_over_depends_on_neither_pauses_nor_company(
    monkeypatch, tmp_path, model, occupancy
):
    model, options = model.replace(until=4), {"seed": 2, "points": 9, "occupancy": occupancy}
    many = ibm.simulate(model, method="leap", replicates=12, **options)
    assert many.counts.sum(["species", "patch"]).max() > 2e5
    monkeypatch.setattr(ibm.runtime.driver, "_SLICE_SECONDS", 0.0001)
    few = ibm.simulate(
        model, method="leap", replicates=2, threads=1, checkpoint=tmp_path / "c", **options
    )
    assert few.equals(many.isel(replicate=[0, 1]))


def test_auto_leaps_only_when_large_and_says_so():
    small, large = (ibm.simulate(LOGISTIC.replace(size=size), seed=1) for size in (1, 1e4))
    assert (small.attrs["method"], large.attrs["method"]) == ("direct", "leap")
    assert small.counts.equals(leaps(LOGISTIC, points=101).counts)
    assert patchpop.rerun(large).equals(large)
    fired = json.loads(large.attrs["events_by_process"])
    totals = large.counts.sum(["species", "patch"]).values[0]
    assert fired["birth of N"] - fired["death of N"] == totals[-1] - totals[0]


def test_counts_alone_may_pass_a_hundred_million():
    growing = one_patch(1000, until=14, birth=1)
    assert final(ibm.simulate(growing, seed=1)).item() > 1e9
    with pytest.raises(LimitError, match="passed the limit of 5,000,000"):
        ibm.simulate(growing, seed=1, max_population=5e6)


def test_a_rate_that_turns_negative_is_reported():
    with pytest.raises(RateError, match=r"species\.N\.birth"):
        leaps(one_patch(1e6, until=9, birth="N / 1e6 - 0.8", death=1))


def test_it_refuses_traits():
    with pytest.raises(InputError, match="leap does not apply: it follows counts"):
        leaps("random-growth")
