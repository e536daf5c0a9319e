"""Exact Jacobians, and analyses of models whose variables or rates differ widely in scale."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import brentq

import experiments
import patchpop
from meanfield.systems.full import FullSystem
from meanfield.systems.reduced.aggregated import reduced_from
from tests.support.models import awkward, one_patch
from tests.support.references import SIX_DECIMALS, epidemics
from tests.support.rewriting import random_model

FORMS = [
    "exp(-N) + log(1 + N) * sqrt(N)",
    "N^N / (1 + N^2.5)",
    "2 + sin(N) * cos(2 * N) + tanh(N - 1)",
    "abs(N - 3) + min(N, 1, 2 * N) + max(N, 1)",
    "mod(N, 0.7) + floor(N) * N + ceil(N)",
    "N^2 if N > 1 else 2^N",
]


@pytest.mark.parametrize(
    "model",
    [
        *(one_patch(1, death=form) for form in FORMS),
        *map(random_model, range(6)),
        *map(awkward, ["closed-epidemic", "hawk-dove-as-patches", "states-as-patches"]),
    ],
)
def test_the_jacobian_is_the_limit_of_differences(model):
    full, rng = FullSystem(model), np.random.default_rng(1)
    for system in (full, reduced_from(full)):
        for state in rng.uniform(0.3, 2.5, (4, len(system.start))):
            steps = 1e-5 * np.eye(len(state))
            columns = [system.derivative(state + h) - system.derivative(state - h) for h in steps]
            expected = np.array(columns).T / 2e-5
            np.testing.assert_allclose(system.jacobian(state), expected, rtol=1e-6, atol=1e-6)


def stable_states(model):
    return [each for each in patchpop.equilibria(model) if each.stable]


def test_an_epidemic_in_head_counts_has_its_stable_focus():
    (endemic,) = stable_states(awkward("sir-in-counts"))
    assert endemic.kind == "stable focus"
    assert endemic.totals == pytest.approx({"S": 100_040, "I": 0.02 * 899_960 / 50.02})


def test_the_phase_portrait_follows_an_outbreak_that_is_over_in_a_moment():
    ax = Figure().subplots()
    experiments.plot_phase(patchpop.equilibria(awkward("sir-in-counts")), ax=ax)
    (path,) = (line for line in ax.lines if line.get_label() == "Full ODE")
    assert path.get_ydata().max() == pytest.approx(1e6 * (1 - (1 + np.log(10)) / 10), rel=2e-3)


def test_a_conserved_sum_is_held_at_its_start():
    (endemic,) = stable_states(awkward("closed-epidemic"))
    susceptible, infected = epidemics.closed_epidemic_at_rest()
    assert endemic.totals == pytest.approx({"S": susceptible, "I": infected}, abs=SIX_DECIMALS)


def test_equilibria_whose_totals_tie_show_their_patches():
    rows = str(patchpop.equilibria(awkward("allee"))).splitlines()
    assert len(rows) == len(set(rows)) == 10 and "By patch" in rows[0]


def test_at_a_kink_the_eigenvalues_are_those_of_a_side():
    found = patchpop.equilibria(awkward("kink"))
    assert found[-1].stable and found[-1].eigenvalues[0] == pytest.approx(-1.249, abs=1e-3)
    assert "kink" in str(found)


def test_a_rate_that_jumps_at_0_is_judged_from_above():
    found = patchpop.equilibria(one_patch(1, birth="2 * (N > 0)", death="1 + N"))
    assert [each.eigenvalues[0] for each in found] == pytest.approx([1, -1])


def test_a_fold_a_thousand_times_below_the_start():
    (fold,) = patchpop.bifurcate(awkward("budworm"), {"r": (0.1, 1)}).points
    assert fold.kind == "fold"
    # At equilibrium r = N / ((1 + N^2) (1 - N / 1000)), and the fold is where dr/dN vanishes.
    N = brentq(lambda N: 1 - N**2 + 2 * N**3 / 1000, 0, 2)
    r = N / ((1 + N**2) * (1 - N / 1000))
    assert (fold.value, fold.totals["N"]) == pytest.approx((r, N))


def test_two_complex_pairs_that_cross_together_are_a_hopf_point():
    points = patchpop.bifurcate(awkward("ring-of-three"), {"K": (2, 6)}).points
    assert [(p.kind, p.multiplicity) for p in points] == [("hopf", 1), ("hopf", 2)]
    # One patch has the trace (1 - 3 / K) / 2. In the two uneven modes of the ring, moves damp
    # each of the two species at three times the move rate.
    damping = 2 * 3 * 0.02
    assert [p.value for p in points] == pytest.approx([3, 3 / (1 - 2 * damping)])


def test_slow_eigenvalues_are_judged_against_slow_rates():
    model = awkward("tiny-epsilon").replace(epsilon=1e-8)
    assert [each.stable for each in patchpop.equilibria(model)] == [False, False, True]
    points = patchpop.bifurcate(model, {"K": (0.5, 3.2)}).points
    assert [p.kind for p in points] == ["transcritical", "hopf"]
    assert [p.value for p in points] == pytest.approx([1, 3])
    (focus,) = stable_states(patchpop.load("neutral-refuge").replace(epsilon=1e-8))
    assert focus.eigenvalues[0].real == pytest.approx(-5 / 18 * 1e-8, rel=1e-4)
