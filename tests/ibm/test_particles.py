"""Runs that go through their stops together, and that a particle filter can copy."""

import numpy as np
import pytest
from scipy import stats

import ibm
import ibm.methods.particles
from ibm.runtime.many_pulses import Draws, pulse_streams
from ibm.selection import particles_of
from patchpop import (
    Action,
    InputError,
    Intervention,
    Model,
    Move,
    Random,
    RateError,
    Species,
    simulate,
)
from tests.support.exact import ALPHA, Z, final, fit, mean_z, moment_z
from tests.support.models import awkward


def particles(model, count, free=(), seed=1):
    return particles_of(ibm.plan(model, ibm.Options(replicates=count, seed=seed, points=2)), free)


def draws(count):
    return Draws(pulse_streams(1, range(count)), np.arange(count))


@pytest.mark.parametrize(("trials", "chance"), [(7, 0.3), (40, 0.5), (90, 0.7), (5000, 0.006)])
def test_binomial_draws(trials, chance):
    drawn = draws(40_000).binomial(np.full(40_000, trials), np.full(40_000, chance)).astype(int)
    right, wrong = (
        {(k,): mass for k, mass in enumerate(stats.binom.pmf(range(trials + 1), trials, each))}
        for each in (chance, 1.03 * chance)
    )
    assert fit(drawn, right) > ALPHA > fit(drawn, wrong)


def test_binomial_draws_keep_their_variance_at_the_limit():
    drawn = draws(80_000).binomial(np.full(80_000, 1e14), np.full(80_000, 0.4))
    scores = (drawn - 4e13) / np.sqrt(2.4e13)
    assert moment_z(scores, 0, 1) < Z < moment_z(scores, 0, 0.98)


def test_a_certain_chance_needs_no_luck():
    assert draws(3).binomial(np.array([5, 5, 0]), np.array([0, 1, 0.5])).tolist() == [0, 5, 0]


@pytest.mark.parametrize("together", [1, 7])
def test_a_run_depends_on_the_seed_and_its_number_alone(together, monkeypatch):
    model, stop = awkward("two-sex-viability").replace(until=12, cat=0.3), "total(all) < 60"
    many = simulate(model.replace(n0=12), replicates=20, seed=1, stop=stop, occupancy=True)
    monkeypatch.setattr(ibm.methods.particles, "_MOST_TOGETHER", together)
    few = simulate(model.replace(n0=12), replicates=12, seed=1, stop=stop, occupancy=True)
    assert 0 < few.stopped.notnull().sum() < 12
    assert few.equals(many.isel(replicate=slice(12)))


def test_rounds_meet_the_same_parameters_as_one_run_at_a_time(monkeypatch):
    model = awkward("two-sex-viability").replace(until=8)
    together = simulate(model, replicates=4, seed=1).outputs
    monkeypatch.setattr(ibm.methods.particles, "takes", lambda job: False)
    alone = simulate(model, replicates=4, seed=1).outputs
    assert together.std() > 0.1 and together.values == pytest.approx(alone.values)


def test_the_first_run_to_fail_is_the_one_reported():
    cull = Intervention(at=1, every=1, apply=[Action("N ->", chance="u")])
    species, luck = {"N": Species(initial=1e6)}, {"u": Random("uniform(0, 1.05)", every=1)}
    model = Model(until=9, species=species, random=luck, interventions=[cull])
    messages = []
    for replicates in (50, 300):
        with pytest.raises(RateError, match=r"chance is 1\.0") as caught:
            simulate(model, replicates=replicates, seed=1)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_a_checkpoint_does_not_keep_a_failed_run_as_a_finished_one(tmp_path):
    cull = Intervention(at=1, every=1, apply=[Action("N ->", chance="u")])
    species, luck = {"N": Species(initial=1e6)}, {"u": Random("uniform(0, 1.01)", every=1)}
    model = Model(until=9, species=species, random=luck, interventions=[cull])
    options = {"replicates": 400, "seed": 1, "threads": 1, "checkpoint_every": 1e-9}
    messages = []
    for _ in range(2):
        with pytest.raises(RateError) as caught:
            simulate(model, checkpoint=tmp_path / "kept", **options)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


@pytest.mark.verify
def test_strikes_on_a_landscape_renew_the_rates_of_their_own_patch():
    """Arrivals at rate 1 that die at rate 1 leave Poisson counts."""
    arrival = Intervention(rate=0.02, apply=[Action("-> N", number=1)])
    species = {"N": Species(death=1, moves=[Move(to="neighbours", rate=1)])}
    model = Model(patches={"ring": 2500}, until=2, species=species, interventions=[arrival])
    totals = final(simulate(model, replicates=60, points=2, seed=1)).sum(axis=(1, 2))
    mean = 50 * (1 - np.exp(-2))
    assert mean_z(totals, mean) < Z < mean_z(totals, 1.15 * mean)


DYING = Model(until=1, parameters={"d": 1}, species={"N": Species(initial=1, death="d")})


def likelihoods(after_reordering=lambda runs, before: None):
    """Estimates of the chance that one individual is seen alive at ten times, which is exp(-1)."""
    estimates = []
    for seed in range(30):
        runs, rng, estimate = particles(DYING, 300, seed=seed), np.random.default_rng(seed), 1.0
        for time in np.arange(1, 11) / 10:
            streams = runs._block.streams.copy()
            runs.run_to(time)
            alive = np.flatnonzero(runs.counts[:, 0, 0])
            estimate *= len(alive) / 300
            runs.reorder(index := rng.choice(alive, 300))
            after_reordering(runs, streams[index])
        estimates.append(estimate)
    return estimates


def test_a_filter_gives_the_likelihood_of_a_pure_death_process():
    def clock_of_the_last_event(runs, _):
        runs.clock[:] = 0

    def wait_left_unspent(runs, streams):
        runs._block.streams[:] = streams

    assert mean_z(likelihoods(), np.exp(-1)) < Z
    for wrong in (clock_of_the_last_event, wait_left_unspent):
        assert mean_z(likelihoods(wrong), np.exp(-1)) > Z


@pytest.mark.verify
def test_each_particle_has_its_own_parameters_and_a_bad_one_fails_alone():
    runs = particles(DYING.replace({"N.initial": 1e4}), 3, free=["d"])
    runs.set_parameters({"d": np.array([[0], [-1], [2]])})
    runs.run_to(0.5)
    assert list(runs.errors) == [1] and "negative" in str(runs.errors[1])
    runs.reorder(np.array([2, 0, 0]))
    runs.run_to(1)
    assert not runs.errors and runs.counts.ravel()[1:].tolist() == [1e4, 1e4]
    assert stats.binomtest(int(runs.counts[0].item()), 10_000, np.exp(-2)).pvalue > ALPHA


def test_a_copy_keeps_the_present_draw_and_then_meets_its_own():
    filling = Intervention(at=0.5, every=1, set={"N": "round"})
    luck = {"round": Random("choice([1, 2, 3, 4], [0.25, 0.25, 0.25, 0.25])", every=1)}
    runs = particles(
        Model(until=2, species={"N": Species()}, random=luck, interventions=[filling]), 40
    )
    runs.run_to(0.25)
    runs.reorder(np.zeros(40, int))
    runs.run_to(0.75)
    assert len(np.unique(runs.counts)) == 1
    runs.run_to(2)
    assert len(np.unique(runs.counts)) == 4


def test_what_cannot_go_together_is_refused():
    watching = Intervention(when="N < 1", set={"N": 1})
    with pytest.raises(InputError, match="`when`"):
        particles(
            Model(until=1, species=DYING.species, parameters={"d": 1}, interventions=[watching]), 2
        )
