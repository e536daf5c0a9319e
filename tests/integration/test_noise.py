import numpy as np
import pytest
from scipy import stats

import ibm
import patchpop
from meanfield import linear_noise, solve
from patchpop import InputError, Model, PatchpopWarning, Random, RateError, Species
from tests.support.exact import ALPHA, Z, final, fit, mean_z, moment_z
from tests.support.models import HUNT, LOGISTIC, one_patch

NOISY = LOGISTIC.replace({"N.noise": "3 / sqrt(epsilon)"})


def ends(model, replicates, seed=1, **options):
    return (
        solve(model, replicates=replicates, seed=seed, points=2, **options)
        .density[:, -1]
        .sum(["species", "patch"])
        .values
    )


@pytest.mark.verify
def test_2005_stationary_spread():
    totals = ends(NOISY, 4000)
    variance = (totals - totals.mean()) ** 2
    assert mean_z(variance, 5.122**2) < Z < mean_z(variance, (1.1 * 5.122) ** 2)


@pytest.mark.verify
@pytest.mark.parametrize(("epsilon", "aggregated"), [(1e-8, False), (1, True)])
def test_the_patches_noises_add_up_at_any_epsilon(epsilon, aggregated):
    model = LOGISTIC.replace(
        {"N.birth": 0, "N.death": 1, "N.initial": 100, "N.noise": "r"}, epsilon=epsilon, until=1
    )
    totals, sd = ends(model, 2000, aggregated=aggregated), np.sqrt(101 * (1 - np.exp(-2)) / 2)
    assert moment_z(totals, 200 / np.e, sd) < Z < moment_z(totals, 200 / np.e, 1.12 * sd)


def test_noise_is_itos_and_stops_at_zero():
    logs = np.log(ends(one_patch(1, noise="0.8 * N"), 3000))
    assert moment_z(logs, -0.32, 0.8) < Z < moment_z(logs, 0, 0.8)
    assert solve(one_patch(0, noise=1), seed=1).density.min() == 0


def test_a_solution_does_not_depend_on_the_others():
    assert ends(NOISY.replace(until=1), 2) == pytest.approx(
        ends(NOISY.replace(until=1), 5)[:2], rel=1e-12
    )


def test_run_and_validate_say_that_they_leave_noise_out():
    with pytest.warns(PatchpopWarning, match="without it"):
        ibm.simulate(NOISY)
    assert "left out" in str(patchpop.validate(NOISY.replace(until=1), seed=1, budget=0.5))


def changing(every=0.25, draw="choice([0, 2])", **more):
    random = {"x": Random(draw, every)}
    return Model(
        until=1,
        parameters={"y": "x / 2"},
        random=random,
        species={"N": Species(initial=3, death="2 * y")},
        **more,
    )


def survivors(high):
    chances = stats.binom.pmf(range(5), 4, 0.5)
    return {
        (k,): chances @ stats.binom.pmf(k, 3, np.exp(-np.arange(5) * high / 4)) for k in range(4)
    }


@pytest.mark.verify
def test_individuals_under_a_changing_parameter(kernel):
    samples = final(ibm.simulate(changing(), replicates=3000, seed=1, points=2, threads=1))
    assert fit(samples, survivors(2)) > ALPHA > fit(samples, survivors(2.4))


@pytest.mark.verify
@pytest.mark.parametrize("options", [{"method": "mesa"}, {"individuals": True}])
def test_agents_under_a_changing_parameter(options):
    samples = final(ibm.simulate(changing(), replicates=1200, seed=1, points=3, **options))
    assert fit(samples, survivors(2)) > ALPHA > fit(samples, survivors(2.7))


@pytest.mark.parametrize("every", [None, 0.3])
def test_run_and_solve_meet_the_same_draws(every):
    model = changing(every, "uniform(0, 2)", size=1e5)
    runs = ibm.simulate(model, replicates=6, seed=2, points=7).density.values[:, 1:].ravel()

    def worst(seed):
        mean = solve(model, replicates=6, seed=seed, points=7).density.values[:, 1:].ravel()
        return (np.abs(runs - mean) / np.sqrt(mean * (1 - mean / 3) / 1e5)).max()

    assert worst(2) < stats.norm.isf(ALPHA / 2 / len(runs)) < worst(3)


def test_validate_pairs_the_draws():
    report = patchpop.validate(changing(None, "uniform(0, 2)", size=100), seed=1, budget=5)
    assert report.converges is True and report.gap_interval[1] < 0.02


def test_bad_randomness_is_named():
    with pytest.raises(InputError, match=r"species.N.initial: 'y' is random"):
        changing().replace({"N.initial": "y"})
    with pytest.raises(InputError, match=r"random.x.every"):
        changing(0)
    with pytest.raises(RateError, match=r"death of N.*negative \(-1\)"):
        ibm.simulate(changing(draw="choice([-1, 2])"), replicates=5, seed=1)
    with pytest.warns(PatchpopWarning, match=r"death of N.*negative \(-1\)"):
        solve(changing(draw="choice([-1, 2])"), replicates=5, seed=1)
    assert patchpop.loads(changing().to_toml()) == changing()


def test_the_noise_approximation():
    assert linear_noise(LOGISTIC.replace(until=20)).sd[-1].item() == pytest.approx(
        11.5789, abs=5e-5
    )
    model = HUNT.replace(size=2000)
    predicted = linear_noise(model, points=2).isel(time=-1)
    totals = (
        ibm.simulate(model, replicates=5000, seed=1, points=2).density[:, -1].sum("patch").values.T
    )
    for total, sd in zip(totals, predicted.sd.values, strict=True):
        assert moment_z(total, total.mean(), sd) < Z < moment_z(total, total.mean(), 1.08 * sd)


@pytest.mark.verify
def test_runs_that_scatter_too_widely_get_no_true(monkeypatch):
    # More births and as many more deaths leave the mean as it is, and triple the variance.
    model, simulate = one_patch(50, birth=1, death=2), ibm.simulate
    assert patchpop.validate(model, seed=1, budget=5).converges is True
    monkeypatch.setattr(
        ibm,
        "simulate",
        lambda m, **given: simulate(m.replace({"N.birth": 4, "N.death": 5}), **given),
    )
    report = patchpop.validate(model, seed=1, budget=5)
    assert report.converges is None and "scatter" in report.reason
