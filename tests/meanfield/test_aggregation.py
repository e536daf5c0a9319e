import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from meanfield import aggregate, solve
from patchpop import AggregationError, Model, Move, RateError, Reaction, Species
from tests.support.models import LOGISTIC, PLANKTON, awkward
from tests.support.references import SIX_DECIMALS, plankton


def test_2005_is_logistic():
    reduced = aggregate(LOGISTIC)
    assert reduced.shares.values.tolist() == [[0.25, 0.75]]
    assert reduced.logistic["N"] == pytest.approx((3.25, 2600 / 19, True))
    assert "dN/dt = 3.25*N*(1 - N/136.8421)" in str(reduced)
    assert "logistic, with r = 3.25 and K = 136.8421" in str(reduced)
    assert r"\frac{N}{136.8421}" in reduced._repr_latex_()


@pytest.mark.parametrize(
    ("ratio", "gains"), [(0.99, False), (1.01, True), (9.9, True), (10.1, False)]
)
def test_2005_window_in_which_moves_raise_capacity(ratio, gains):
    assert gains == (aggregate(LOGISTIC.replace(leave=ratio)).logistic["N"].K > 100)


@pytest.mark.parametrize(("r", "at_surface"), [([6, 1], 6), (1, 1)])
def test_2008_prey_is_logistic_when_alone(r, at_surface):
    reduced, expected = aggregate(PLANKTON.replace(r=r)), plankton.prey_logistic(at_surface)
    assert reduced.logistic == {"phyto": pytest.approx((*expected, False), abs=SIX_DECIMALS)}


def test_other_laws_are_not_called_logistic():
    for death in ("r * (N / K)^2", "0.5", "r * N / (K + N)"):
        assert not aggregate(LOGISTIC.replace({"N.death": death})).logistic


ODD_RATES = LOGISTIC.replace(
    {
        "N.birth": "r * exp(-N / K) if N < 40 or N[rich] > 90 else 0.3",
        "N.death": "min(total(N), 99)^1.5 / 900",
    }
)


@pytest.mark.parametrize("model", [LOGISTIC, PLANKTON.replace(until=10), ODD_RATES])
def test_the_printed_equations_are_the_ones_solved(model):
    reduced = aggregate(model)
    starts = zip(model.species, model.initial.sum(axis=1), strict=True)
    typed_in = Model(
        until=model.until,
        species={name: Species(initial=start) for name, start in starts},
        # The large inflow and outflow keep each rate positive.
        reactions=[
            reaction
            for name, side in reduced.to_dict()["equations"].items()
            for reaction in (Reaction(f"-> {name}", f"999 + {side}"), Reaction(f"{name} ->", 999))
        ],
    )
    assert solve(typed_in).density.sum("patch").values == pytest.approx(
        solve(reduced).density.sum("patch").values, rel=1e-5
    )


def test_equations_are_plain_sympy():
    side = aggregate(ODD_RATES).equations["N"]
    (total,) = side.free_symbols
    births = 25 * 10 * np.exp(-0.5) + 75 * 0.3
    assert float(side.subs(total, 100)) == pytest.approx(births - 100 * 99**1.5 / 900)


def network(rates, initial=1, **vital):
    names = [chr(65 + i) for i in range(len(rates))]
    moves = [Move(names[i], names[j], rates[i][j]) for i, j in np.argwhere(rates) if i != j]
    parameters = {"r": list(range(1, len(names) + 1))}
    species = {"N": Species(initial=initial, moves=moves, **vital)}
    return Model(patches=names, until=1, parameters=parameters, species=species)


def test_each_closed_group_keeps_its_own_total():
    reduced = aggregate(network([[0, 0, 0], [1, 0, 3], [0, 0, 0]], [1, 8, 0], birth="r"))
    assert reduced.totals == {"N[A]": ["A"], "N[C]": ["C"]}
    assert solve(reduced).density[-1, 0].values == pytest.approx([3 * np.e, 0, 6 * np.e**3])
    assert "0.25 of those in B" in str(reduced)


def test_a_one_way_ring():
    shares = aggregate(network([[0, 1, 0], [0, 0, 2], [4, 0, 0]])).shares.values[0]
    assert shares == pytest.approx(np.array([4, 2, 1]) / 7)


def test_shares_keep_their_accuracy_over_many_orders():
    rates = np.diag([1e8] * 25, 1) + np.diag([1e-4] * 25, -1)
    shares = aggregate(network(rates)).shares.values[0]
    assert shares[1:] / shares[:-1] == pytest.approx(1e12, rel=1e-12)


@pytest.mark.verify
@settings(max_examples=30)
@given(st.lists(st.sampled_from([0, 0, 0, 0.3, 1, 7]), min_size=25, max_size=25))
def test_any_network_aggregates_to_the_limit_of_the_full_ode(rates):
    model = network(np.reshape(rates, (5, 5)), birth="r", death="N").replace(epsilon=1e-8)
    full, reduced = (
        solve(model, times=[0.5, 1], aggregated=a, max_steps=5000).density.values
        for a in (False, True)
    )
    assert full == pytest.approx(reduced, abs=1e-5)


def test_bad_rates_are_refused():
    with pytest.raises(RateError, match=r"move of N.*negative"):
        aggregate(LOGISTIC.replace(leave=-3))
    with pytest.raises(RateError, match=r"death of N.*infinite"):
        str(aggregate(LOGISTIC.replace(K=0)))


def test_a_formula_with_a_negative_rate_says_so():
    assert "negative" not in str(aggregate(LOGISTIC))
    assert (
        "birth of N, '-r', is negative"
        in aggregate(LOGISTIC.replace({"N.birth": "-r"})).notes()[-1]
    )


def test_a_fixed_harvest_where_animals_only_pass_is_refused():
    passing = network([[0, 1], [0, 0]]).to_dict()
    harvest = Model.from_dict({**passing, "reactions": [{"equation": "N ->", "rate": "r"}]})
    with pytest.raises(AggregationError, match="only passes through"):
        aggregate(harvest)
    assert str(aggregate(harvest.replace(r=[0, 1]))).startswith("dN/dt = -1")


def test_states_written_as_patches_have_shares():
    reduced = aggregate(awkward("states-as-patches"))
    assert reduced.shares.sel(patch="I").item() == pytest.approx(1 / 3, abs=1e-3)
    json.dumps(reduced.to_dict(), allow_nan=False)


def test_a_repelling_equilibrium_of_the_moves_is_no_obstacle():
    reduced = aggregate(awkward("hawk-dove-as-patches"))
    assert reduced.shares.sel(patch="hawk").item() == pytest.approx(0.4)
    assert (reduced.logistic["N"].r, reduced.logistic["N"].K) == pytest.approx((0.6, 6))
