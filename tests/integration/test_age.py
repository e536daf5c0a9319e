"""Rates that depend on age, against the laws of Gompertz and of Euler and Lotka."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import brentq

import experiments
import patchpop
from patchpop import (
    Action,
    InputError,
    Intervention,
    Model,
    Move,
    Reaction,
    Species,
    Trait,
    simulate,
    solve,
)
from tests.support.exact import ALPHA, Z, final, fit, mean_z
from tests.support.models import changed, one_patch

GOMPERTZ = one_patch(initial=1, death="0.05 * exp(0.3 * age)", until=25)
BREEDING = one_patch(initial=1, birth="2 if 1 <= age < 3 else 0", death=0.5, until=30)
METHODS = ["direct", "mesa"]
# The mean field cuts age into classes, which may cost this much in each kind of result.
SURVIVAL_ERROR, GROWTH_ERROR, RELATIVE_DENSITY_ERROR = 2e-5, 1e-4, 1e-3


def survival(age, slope=0.3):
    return np.exp(-0.05 / slope * np.expm1(slope * age))


def euler_lotka_rate():
    """Return the growth rate of BREEDING, at which a newborn's discounted births add up to 1."""

    def births(rate):
        return quad(lambda age: 2 * math.exp(-(0.5 + rate) * age), 1, 3)[0]

    return brentq(lambda rate: births(rate) - 1, 0, 1)


@pytest.mark.parametrize(("method", "size", "runs"), [("direct", 20_000, 1), ("mesa", 2, 1000)])
@pytest.mark.verify
def test_lives_follow_gompertz(method, size, runs):
    runs = simulate(
        GOMPERTZ.replace(size=size), method=method, replicates=runs, seed=1, histories=True
    )
    lives = patchpop.table(runs, "histories")["died"]
    assert stats.kstest(lives, lambda age: 1 - survival(age)).pvalue > ALPHA
    near = 0.31 if method == "direct" else 0.36
    assert stats.kstest(lives, lambda age: 1 - survival(age, near)).pvalue < ALPHA
    mean_life, _ = quad(survival, 0, GOMPERTZ.until)
    assert mean_z(lives, mean_life) < Z


def test_the_mean_field_follows_gompertz():
    solved = solve(GOMPERTZ, points=501)
    alive = solved.density.values.ravel()
    assert alive[100] == pytest.approx(survival(5), abs=SURVIVAL_ERROR)
    assert (
        np.abs(alive - survival(solved.time.values)).max()
        < max(solved.attrs["class_error"], 1e-5)
        < 1e-3
    )
    assert solved.trait_mean.sel(time=5, trait="N.age").item() == pytest.approx(5)


def test_the_output_times_do_not_set_the_range_of_ages():
    """All are culled before the end, so only the states between show how old they get."""
    cull = {"at": 8, "apply": [{"equation": "N -> D", "chance": 1}]}
    species = GOMPERTZ.to_dict()["species"] | {"D": {}}
    solved = solve(
        changed(GOMPERTZ.replace(until=9), species=species, interventions=[cull]), points=2
    )
    assert solved.density[-1, 1].item() == pytest.approx(survival(8), rel=1e-3)


def test_the_mean_field_grows_at_the_euler_lotka_rate():
    totals = solve(BREEDING, times=[25, 30]).density.values.ravel()
    assert math.log(totals[1] / totals[0]) / 5 == pytest.approx(
        euler_lotka_rate(), abs=GROWTH_ERROR
    )


@pytest.mark.verify
def test_crowding_settles_where_growth_stops():
    solved = solve(BREEDING.replace({"N.death": "0.5 + 0.01 * others(N)", "until": 80}))
    crowd = euler_lotka_rate() / 0.01
    assert solved.density[-1].item() == pytest.approx(crowd, rel=RELATIVE_DENSITY_ERROR)


def renewal(time, last=3):
    """The mean number alive from one newborn, added up over generations."""
    step = 5e-4
    ages = np.arange(0, time, step) + step / 2
    births = fertile = 2 * ((ages >= 1) & (ages < last)) * np.exp(-0.5 * ages)
    alive = math.exp(-0.5 * time)
    for _ in range(int(time)):
        alive += step * births @ np.exp(-0.5 * (time - ages))
        births = step * np.convolve(births, fertile)[: len(ages)]
    return alive


@pytest.mark.verify
@pytest.mark.parametrize(
    ("method", "size", "runs", "near"),
    [("direct", 10_000, 100, 2.95), pytest.param("mesa", 1, 1500, 2.3, marks=pytest.mark.lengthy)],
)
def test_births_in_a_window_of_ages(method, size, runs, near):
    model = BREEDING.replace(until=5, size=size)
    totals = final(simulate(model, method=method, replicates=runs, seed=1, points=2)).ravel() / size
    assert mean_z(totals, renewal(5)) < Z < mean_z(totals, renewal(5, near))
    assert solve(model).density[-1].item() == pytest.approx(renewal(5), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.verify
def test_age_starts_again_in_a_new_stage(method):
    """Eggs of age 0.5 hatch from age 1 on, and the young die at a rate of their age."""
    model = Model(
        until=2,
        species={"E": Species(initial=1, initial_age=0.5), "Y": Species(death="age")},
        reactions=[Reaction("E -> Y", "3 * (age > 1)", per_capita=True)],
    )

    def fates(start):
        def hatched(time):
            return 3 * math.exp(
                -3 * (time - 0.5) - ((2 - start(time)) ** 2 - (time - start(time)) ** 2) / 2
            )

        egg, young = math.exp(-4.5), quad(hatched, 0.5, 2)[0]
        return {(1, 0): egg, (0, 1): young, (0, 0): 1 - egg - young}

    counts = final(simulate(model, method=method, replicates=1000, seed=1, points=2))
    assert (
        fit(counts, fates(lambda time: time)) > ALPHA > fit(counts, fates(lambda time: time - 0.3))
    )
    assert solve(model).density[-1, 1].item() == pytest.approx(fates(lambda t: t)[0, 1], abs=1e-3)


MIXED = Model(
    patches=["nursery", "sea"],
    until=3,
    epsilon=0.2,
    parameters={"adult": "age > 1.1", "m": [0.1, 0.4]},
    species={
        "N": Species(
            initial=[1, 0],
            initial_age="exponential(1)",
            birth="adult * (1 + sin(2 * pi * t))",
            death="m * frailty * age + 0.1 * others(N)",
            moves=[Move("nursery", "sea", "0.2 + adult"), Move("sea", "nursery", 0.5)],
            traits={"frailty": Trait("choice([0.5, 2])", inherit=True)},
        )
    },
    interventions=[
        Intervention(
            at=1.3, apply=[Action("N ->", chance="0.2 * min(age, 2)"), Action("N -> 2 N", mean=0.3)]
        )
    ],
)


@pytest.mark.verify
@pytest.mark.lengthy
def test_age_with_traits_patches_seasons_and_pulses(tmp_path):
    runs = simulate(MIXED.replace(size=20_000), replicates=30, seed=1, points=2).isel(time=-1)
    solved, near = (
        solve(model, points=2).isel(time=-1) for model in (MIXED, MIXED.replace(adult="age > 1.15"))
    )
    for patch in MIXED.patches:
        own = runs.sel(patch=patch)
        right, wrong = (each.density.sel(patch=patch).item() for each in (solved, near))
        assert (
            mean_z(own.density.values.ravel(), right)
            < Z
            < mean_z(own.density.values.ravel(), wrong)
        )
        age = solved.trait_mean.sel(patch=patch, trait="N.age").item()
        assert own.trait_mean.sel(trait="N.age").mean() == pytest.approx(age, rel=0.01)
    limit = solve(MIXED, aggregated=True, times=[3]).density.values
    assert solve(MIXED.replace(epsilon=1e-4), times=[3]).density.values == pytest.approx(
        limit, rel=1e-3
    )


def test_yearly_pulses_meet_cohorts_at_their_exact_ages():
    """A Leslie model: those of age 2 breed, and those of age 3 die."""
    actions = [Action("N -> 2 N", mean="1.5 * (age == 2)"), Action("N ->", chance="age >= 3")]
    model = changed(one_patch(initial=1, until=6.5), interventions=[])
    model = Model(
        **{"until": 6.5, "species": model.species},
        interventions=[Intervention(at=1, every=1, apply=actions)],
    )
    assert solve(model).density[-1].item() == pytest.approx(1.5**2 + 1.5**3)
    totals = final(simulate(model.replace(size=100), replicates=50, seed=1)).ravel() / 100
    assert mean_z(totals, 1.5**2 + 1.5**3) < Z


@pytest.mark.parametrize(("at", "every"), [(0.3, 1), (0.1, 0.1), (0.123457, 0.7)])
def test_a_cohort_is_of_age_at_the_next_pulse_despite_rounding(at, every):
    actions = [Action("-> N", number=1), Action("N ->", chance=f"age >= {every}")]
    pulse = Intervention(at=at, every=every, apply=actions)
    model = Model(until=at + 3.5 * every, species={"N": Species()}, interventions=[pulse])
    times = at + every * (np.arange(4) + 0.4)
    for result in (simulate(model, times=times, seed=1), solve(model, times=times, classes=50)):
        assert result.density.values.ravel() == pytest.approx(1)


def test_a_hazard_that_is_steep_at_birth():
    weibull = one_patch(initial=1, death="0.5 * (age + 1e-12)^-0.5", until=3)
    assert solve(weibull, points=2).density[-1].item() == pytest.approx(
        math.exp(-(3**0.5)), rel=1e-3
    )
    with pytest.raises(patchpop.RateError, match="finite at every age"):
        simulate(weibull.replace({"N.death": "age^-0.5"}))


@pytest.mark.verify
@pytest.mark.lengthy
def test_a_model_with_age_converges():
    content = patchpop.load("two-patch-logistic").replace(
        {"N.birth": "r * (age > 0.1)", "until": 2}
    )
    report = patchpop.validate(content, seed=1)
    assert report.converges is True and "carry the ages" in " ".join(str(report).split())


def test_a_users_own_age_hides_it():
    model = Model(until=1, parameters={"age": 2}, species={"N": Species(initial=1, death="age")})
    assert not model.traits and solve(model).density[-1].item() == pytest.approx(math.exp(-2))


def test_what_cannot_take_age_says_so(tmp_path):
    for call in (
        lambda: simulate(GOMPERTZ, method="lazy"),
        lambda: simulate(GOMPERTZ, method="leap"),
        lambda: patchpop.equilibria(GOMPERTZ),
        lambda: patchpop.export(GOMPERTZ, tmp_path / "model.xml"),
        lambda: changed(GOMPERTZ, outputs={"old": "age"}),
        lambda: GOMPERTZ.replace({"N.initial_age": "normal(1, 1)"}),
    ):
        with pytest.raises(InputError, match=r"\bage|_age"):
            call()
    assert "mean(exp(0.3*age))" in str(patchpop.aggregate(GOMPERTZ))


def test_the_pyramid_and_the_survivorship_curve():
    model = GOMPERTZ.replace({"N.initial_age": "uniform(0, 4)", "until": 4, "size": 20_000})
    runs = simulate(model, seed=1, histories=True)
    ages, alive = experiments.plot_survivorship(runs).lines[0].get_data()
    # Founders enter late and survivors leave early, and the estimate allows for both.
    assert np.interp([2, 5, 7], ages, alive) == pytest.approx(
        survival(np.array([2, 5, 7])), abs=0.03
    )
    bars = experiments.plot_age_pyramid(runs).patches
    assert min(bar.get_y() for bar in bars if bar.get_width()) == pytest.approx(4, abs=0.5)
    assert sum(abs(bar.get_width()) for bar in bars) == pytest.approx(runs.density[0, -1].item())
