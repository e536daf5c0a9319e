"""The ODE sees what individuals see: narrow windows, deep troughs and exact times."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import patchpop
from patchpop import Intervention, Model, PatchpopWarning, Reaction, Species
from tests.support.models import ENGINES, awkward, one_patch
from tests.support.references import FIVE_DECIMALS


def final(model, name, **options):
    return patchpop.solve(model, points=2, **options).density.sel(species=name).values[-1].sum()


def rising(rate=0, when=None):
    """X = 1 + t, and F adds up the rate or counts the times that `when` turns true."""
    return Model(
        until=100,
        species={"X": Species(initial=1), "F": Species()},
        reactions=[Reaction("-> X", 1), Reaction("-> F", rate)],
        interventions=[Intervention(when=when, set={"F": "F + 1"})] if when else [],
    )


@pytest.mark.parametrize(
    ("name", "expected"), [("band", 5), ("window", 1), ("yearly-condition", 10)]
)
def test_no_window_is_stepped_over(name, expected):
    model = awkward(name)
    for aggregated in (False, True):
        found = final(model, list(model.species)[-1], aggregated=aggregated)
        assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("width", [1e-2, 1e-5])
@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("40 < X < 40 + W", 1),
        ("abs(X - 40) < W", 2),
        ("(X - 40)^2 < W^2", 2),
        ("max(0, 1 - abs(X - 40) / W)", 1),
        ("exp(-((X - 40) / W)^2)", np.sqrt(np.pi)),
    ],
)
def test_a_window_in_a_rate_counts_in_full(rate, area, width):
    model = rising(rate.replace("W", str(width)))
    assert final(model, "F") == pytest.approx(area * width, rel=1e-4)


@pytest.mark.parametrize(
    ("when", "count"),
    [("abs(X - 40) < 1e-9", 1), ("mod(X, 10) > 9.9999", 10), ("sin(X) > 0.999999", 16)],
)
def test_a_brief_condition_acts_each_time(when, count):
    assert final(rising(when=when), "F") == count


def test_steps_in_a_rate_are_each_seen():
    assert final(rising("floor(X) == 40"), "F") == pytest.approx(1)
    assert final(rising("mod(X, 10) < 1e-3"), "F") == pytest.approx(0.01)


def test_a_condition_that_holds_only_at_the_top_of_a_peak():
    # Y = t exp(-t), whose peak is 1/e.
    for margin, count in ((-1e-7, 1), (1e-7, 0)):
        model = Model(
            until=5,
            species={"X": Species(initial=1), "Y": Species(death=1), "F": Species()},
            reactions=[Reaction("X -> Y", "X")],
            interventions=[Intervention(when=f"Y > {np.exp(-1) + margin}", set={"F": "F + 1"})],
        )
        assert final(model, "F") == count


def test_prey_in_a_deep_trough_is_still_eaten():
    def in_logarithms(_, logs):
        n, p = np.exp(logs)
        return 1 - n / 15 + p * np.expm1(-n) / n, -0.6 * np.expm1(-n) - 0.2

    solution = patchpop.solve(awkward("ivlev"), points=401)
    logs = solve_ivp(
        in_logarithms, (0, 400), np.log([5, 1]), "DOP853", range(401), rtol=1e-13, atol=1e-13
    ).y
    assert logs.min() < np.log(2e-19)
    np.testing.assert_allclose(solution.density.values[..., 0], np.exp(logs.T), rtol=1e-4)


def test_a_population_returns_from_any_depth_or_it_is_said():
    def dipping(depth):
        return one_patch(1, 2, birth=f"{depth} * (t > 1)", death=f"{depth} * (t < 1)")

    assert final(dipping(500), "N") == pytest.approx(1, rel=1e-5)
    with pytest.warns(PatchpopWarning, match="sank below"):
        final(dipping(800), "N")


def test_a_source_that_starts_as_rounding_noise_takes_few_steps():
    # The source follows X = 0.01 + t, and what it makes at t survives to the end with exp(t - 10).
    left, _ = quad(lambda t: (1 + np.tanh(10 * (0.01 + t - 5))) * np.exp(t - 10), 0, 10)
    found = final(awkward("tanh-switch"), "Y", max_steps=3000)
    assert found == pytest.approx(left, abs=FIVE_DECIMALS)


def test_times_that_differ_by_rounding_are_the_same():
    doses = [Intervention(at=0.3, every=0.3, set={"N": "N + 1"})]
    model = Model(until=3, species={"N": Species()}, interventions=doses)
    times = np.linspace(0, 3, 11)
    for result in (patchpop.simulate(model, times=times), patchpop.solve(model, times=times)):
        assert result.density.values.ravel().tolist() == list(range(11))
        assert result.time.values.tolist() == times.tolist()


@pytest.mark.parametrize("options", [*ENGINES, None])
def test_a_rate_counts_only_where_its_actor_is(options):
    model = awkward("emptied-patch")
    if options is None:
        assert patchpop.solve(model).density.values[-1, 0].tolist() == pytest.approx([50, 0])
    elif options.get("method") == "lazy":
        with pytest.raises(patchpop.InputError, match="lazy"):
            patchpop.simulate(model, **options)
    else:
        kept, emptied = patchpop.simulate(model, seed=1, **options).counts.values[0, -1, 0]
        assert abs(kept - 50) < 4 * np.sqrt(50) and emptied == 0
