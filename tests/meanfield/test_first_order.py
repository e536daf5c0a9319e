"""The terms of first order in epsilon."""

import numpy as np
import pytest
import sympy

from meanfield import aggregate, bifurcate, equilibria, solve
from patchpop import AggregationError, InputError, load
from tests.support.fast import EPIDEMIC, UNUSUAL, random_fast_model, stable
from tests.support.models import LOGISTIC, RANDOM_GROWTH, awkward, changed
from tests.support.references import SIX_DECIMALS, plankton, refuges

REFUGE = load("neutral-refuge")
# The first order may miss a Hopf point at epsilon 0.05 by this much, a twentieth of its shift.
SECOND_ORDER = 3e-4


def test_the_correction_of_the_refuge_model():
    zero, first = aggregate(REFUGE), aggregate(REFUGE, order=1)
    N, P = sympy.symbols("N P")
    gains = [0.05 * 2 * N * (P - 1) ** 2 / 27, -0.05 * N * P * (P - 1) / 15]
    for state in ([1, 0.3], [4, 2.5]):
        at = dict(zip((N, P), state, strict=True))
        expected = [float(gain.subs(at)) for gain in gains]
        assert first.change(state) - zero.change(state) == pytest.approx(expected)
        printed = [float(side.subs(at)) for side in first.equations.values()]
        assert printed == pytest.approx(first.change(state))


def test_the_centre_becomes_a_stable_focus():
    assert "centre" in [each.kind for each in equilibria(REFUGE, aggregated=True)]
    focus = stable(REFUGE.replace(epsilon=1e-5), aggregated=True, order=1)
    assert focus.kind == "stable focus"
    assert focus.eigenvalues[0].real / 1e-5 == pytest.approx(-5 / 18, rel=1e-3)
    full, expected = stable(REFUGE).eigenvalues[0], refuges.neutral_refuge_eigenvalue(epsilon=0.05)
    assert (full.real, abs(full.imag)) == pytest.approx(
        (expected.real, abs(expected.imag)), abs=SIX_DECIMALS
    )


def test_the_total_biomass():
    found = stable(awkward("total-biomass").replace(epsilon=1e-4), aggregated=True, order=1)
    assert (found.totals["N"] - 10 / 3) / 1e-4 == pytest.approx(-1 / 27, rel=1e-2)


def test_the_correction_in_symbols():
    formulas = aggregate(REFUGE, symbolic=True, order=1).equations
    values = {"r[refuge]": 0.7, "r[field]": 2.2, "m1": 3, "m2": 0.6, "a": 1.3, "e": 0.4, "d": 1}
    other = aggregate(REFUGE.replace(values, epsilon=0.02), order=1)
    at = {sympy.Symbol(k): v for k, v in (values | {"epsilon": 0.02, "N": 2, "P": 3}).items()}
    found = [float(side.subs(at)) for side in formulas.values()]
    assert found == pytest.approx(other.change([2, 3]))


def error(model, epsilon, order):
    model, times = model.replace(epsilon=epsilon), model.until * np.array([0.25, 0.6, 1])
    full = solve(model, times=times).density.values
    reduced = solve(model, times=times, aggregated=True, order=order).density.values
    return np.abs(full - reduced).max() / full.max()


SLOW = {
    **{name: load(name) for name in ("plankton", "prey-refuge", "emergent-response")},
    **{name: load(name) for name in ("hawk-dove", "search-and-handle", "three-scales")},
    **{name: awkward(name) for name in ("fishery-price", "slow-link", "roaming-predator")},
    **{f"random {seed}": random_fast_model(seed) for seed in range(6)},
    **UNUSUAL,
}


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(LOGISTIC, id="logistic"),
        pytest.param(load("fast-epidemic"), id="epidemic"),
        *(pytest.param(model, id=name, marks=pytest.mark.verify) for name, model in SLOW.items()),
    ],
)
def test_the_error_falls_as_epsilon_squared(model):
    model = model.replace(until=min(model.until, 2))
    coarse, fine = (error(model, epsilon, 1) for epsilon in (3e-3, 1e-3))
    assert coarse / fine == pytest.approx(9, rel=0.15)
    assert fine < error(model, 1e-3, 0) / 10


@pytest.mark.verify
def test_a_hopf_point_moves_as_in_the_full_model():
    model = load("plankton").replace(r=[1, 1], epsilon=0.05)
    (hopf,) = bifurcate(model, {"K": (2.9, 3.1)}, aggregated=True, order=1).points
    assert hopf.value == pytest.approx(plankton.hopf_point(r=1, epsilon=0.05), abs=SECOND_ORDER)


def test_a_start_that_only_a_slow_process_seeds_has_no_correction():
    """The infection then takes a time of epsilon log(1/epsilon) to arrive."""
    reactions = [*EPIDEMIC.to_dict()["reactions"], {"equation": "S -> I", "rate": "0.1 * S"}]
    model = changed(EPIDEMIC.replace({"I.initial": 0, "until": 1}), reactions=reactions)
    assert error(model, 1e-5, 0) < 1e-3
    with pytest.raises(AggregationError, match="only by a slow process"):
        aggregate(model, order=1)


def test_what_has_no_correction_is_refused():
    with pytest.raises(InputError, match="no traits"):
        aggregate(RANDOM_GROWTH, order=1)
    with pytest.raises(InputError, match="Add --aggregated"):
        solve(LOGISTIC, order=1)
    with pytest.raises(InputError, match="order"):
        aggregate(LOGISTIC, order=2)
    with pytest.raises(AggregationError, match="I vanishes"):
        aggregate(load("fast-epidemic").replace(b=0.3), order=1)
