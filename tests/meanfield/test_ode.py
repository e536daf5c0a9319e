"""The ODE solver is held to the papers' equations, solved apart from it, and to closed forms."""

import numpy as np
import pytest

from experiments.validation.cycles import cycle_of
from meanfield import solve
from patchpop import LimitError, Model, Move, PatchpopWarning, Predation, RateError, Species
from tests.support.models import LOGISTIC, PLANKTON, one_patch
from tests.support.references import SIX_DECIMALS, logistic, plankton


def totals(model, **options):
    return solve(model, **options).density.sum("patch").squeeze().values


@pytest.mark.parametrize("epsilon", [0.1, 0.01, 0.001])
def test_2005_values(epsilon):
    model = LOGISTIC.replace(epsilon=epsilon)
    assert totals(model.replace(until=50), times=[1, 50]) == pytest.approx(
        logistic.two_patch_totals(epsilon, [1, 50]), abs=SIX_DECIMALS
    )
    difference = totals(model, points=5001) - totals(model, points=5001, aggregated=True)
    gap = logistic.two_patch_gap(epsilon, np.linspace(0, 5, 5001))
    assert np.abs(difference).max() == pytest.approx(gap, abs=SIX_DECIMALS)


def test_the_aggregated_solution_is_the_logistic_curve():
    t, capacity = np.linspace(0, 5, 101), 2600 / 19
    exact = capacity / (1 + (capacity / 20 - 1) * np.exp(-3.25 * t))
    assert totals(LOGISTIC, aggregated=True) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("model", [LOGISTIC, PLANKTON])
def test_stiff_at_epsilon_1e_8(model):
    fast = model.replace(epsilon=1e-8)
    assert totals(fast, max_steps=10_000) == pytest.approx(totals(fast, aggregated=True), rel=1e-6)


@pytest.mark.parametrize("aggregated", [False, True])
def test_2008_cycle(aggregated):
    period, low, high = plankton.cycle(r=6, epsilon=0 if aggregated else 0.05)
    phyto = totals(PLANKTON.replace(until=400), points=20_001, aggregated=aggregated)[:, 0]
    cycle = cycle_of(np.linspace(0, 400, 20_001), phyto)
    assert (round(cycle.period, 2), round(cycle.low, 3), round(cycle.high, 3)) == (
        round(period, 2),
        round(low, 3),
        round(high, 3),
    )


def test_2008_stable_cases():
    apart = solve(PLANKTON.replace(epsilon=100, until=5000), points=2).density[-1].values
    assert apart.ravel() == pytest.approx(
        plankton.layers_at_rest(r=6, epsilon=100), abs=SIX_DECIMALS
    )
    even = totals(PLANKTON.replace(r=1, until=1000), points=2, aggregated=True)[-1]
    assert even == pytest.approx(plankton.totals_at_rest(r=1), abs=SIX_DECIMALS)


def test_a_flux_stops_when_its_reactant_runs_out():
    harvest = [("N ->", 2)]
    assert totals(one_patch(3, 4, harvest), points=5) == pytest.approx([3, 1, 0, 0, 0], abs=1e-8)
    restocked = one_patch(3, 4, [*harvest, ("-> N", 1)])
    assert totals(restocked, points=5) == pytest.approx([3, 2, 1, 0, 0], abs=1e-8)
    species = {"N": Species(initial=1), "P": Species(initial=1)}
    hunted = Model(until=10, species=species, predation=[Predation("P", "N", 1, 0.5)])
    assert totals(hunted)[-1] == pytest.approx([0, 1.5], abs=1e-8)


@pytest.mark.parametrize("birth", ["3 if N < 6 else 0", "max(0, 6.5 - floor(N))"])
def test_a_solution_can_rest_on_a_jump(birth):
    assert totals(one_patch(3, 20, birth=birth, death=1))[-1] == pytest.approx(6, rel=1e-5)


def test_an_absent_species_stays_absent_and_a_rare_one_returns():
    assert not totals(PLANKTON.replace({"zoo.initial": 0}, until=1000, epsilon=1e-6))[:, 1].any()
    rare = Model(until=40, species={"N": Species(initial=1e-15, birth=1)})
    assert totals(rare)[-1] == pytest.approx(1e-15 * np.exp(40), rel=1e-7)


def test_a_patch_that_is_reached_late():
    mover = Species(initial=[1, 0], moves=[Move("a", "b", "1 if C > 1 else 0")])
    model = Model(
        patches=["a", "b"], until=2, species={"N": mover, "C": Species(initial=np.exp(-1), birth=1)}
    )
    assert solve(model).density[-1, 0, 1] == pytest.approx(1 - np.exp(-1), rel=1e-5)


def test_no_rate_is_evaluated_where_nobody_is():
    model = Model(
        patches=["a", "b"], until=1, species={"N": Species(initial=[3, 0], death="1 / N")}
    )
    assert totals(model)[-1] == pytest.approx(2)


def test_a_net_rate_is_solved_with_a_warning():
    with pytest.warns(PatchpopWarning, match="individuals cannot"):
        assert totals(one_patch(3, 20, birth="1 - N / 2"))[-1] == pytest.approx(2)


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        (one_patch(3, birth="N"), {}, LimitError, "without bound.*t = 0.333333"),
        (one_patch(3, birth="1 + sqrt(4 - N)"), {}, RateError, "birth of N.*NaN"),
        (LOGISTIC.replace(K=0), {}, RateError, "death of N.*infinite in patch 'rich' at t = 0 "),
        (LOGISTIC.replace(back=-1, until=0.01), {}, RateError, "move of N.*negative"),
        (LOGISTIC, {"max_steps": 10}, LimitError, "--max-steps"),
        (LOGISTIC, {"points": 10**10}, LimitError, "--max-memory"),
    ],
)
def test_failures_are_explained(model, options, error, message):
    with pytest.raises(error, match=message):
        solve(model, **options)
