"""Three kinds of model that are not bundled, against thresholds worked out by hand."""

import numpy as np
import pytest

import patchpop
from patchpop import Model, Move, Predation, Reaction, Species, bifurcate

MIXING = [Move(to="all", rate=1)]
# Each sits 3 to 1 in its own patch, so it meets its own kind at 10/16 and the other at 6/16.
COMPETITORS = Model(
    patches=["meadow", "marsh"],
    epsilon=0.1,
    size=50,
    until=30,
    parameters={"a12": 1.2, "a21": 1.2},
    species={
        "field": Species(
            initial=0.3,
            birth=1,
            death="others(field) + a12 * bank",
            moves=[Move("meadow", "marsh", 1), Move("marsh", "meadow", 3)],
        ),
        "bank": Species(
            initial=0.3,
            birth=1,
            death="others(bank) + a21 * field",
            moves=[Move("meadow", "marsh", 3), Move("marsh", "meadow", 1)],
        ),
    },
)
CHAIN = Model(
    patches=["shore", "open"],
    epsilon=0.1,
    size=100,
    until=20,
    parameters={"K": 0.5},
    species={
        "algae": Species(initial=0.4, birth=1, death="others(algae) / K", moves=MIXING),
        "daphnia": Species(initial=0.15, death=0.4, moves=MIXING),
        "fish": Species(initial=5, death=0.01, moves=MIXING),
    },
    predation=[
        Predation("daphnia", "algae", "5 * algae / (1 + 3 * algae)", 1),
        Predation("fish", "daphnia", "0.1 * daphnia / (1 + 2 * daphnia)", 1),
    ],
)


def epidemic(ponds):
    return Model(
        patches=patchpop.Landscape(ring=ponds),
        epsilon=0.01,
        until=10,
        parameters={"beta": 0.02, "gamma": 0.4},
        species={
            name: Species(initial=start, moves=[Move(to="neighbours", rate=1)])
            for name, start in (("S", 38), ("I", 2))
        },
        reactions=[Reaction("S + I -> 2 I", "beta * S * I"), Reaction("I -> S", "gamma * I")],
    )


def test_the_map_names_the_winner():
    chart = bifurcate(COMPETITORS, {"a12": (1.6, 1.7, 2), "a21": (1.6, 1.7, 2)}, aggregated=True)
    assert chart.regions() == [
        "stable, all species",
        "stable, only field",
        "stable, only bank",
        "several stable",
    ]


def test_the_chain_assembles_and_its_chaos_is_noted():
    diagram = bifurcate(CHAIN, {"K": (0.1, 1.3)}, aggregated=True)
    algae = 0.4 / 3.8
    by_hand = [algae, algae / (1 - 0.125 * 5 / (1 + 3 * algae)), 2 * algae + 1 / 3]
    assert [point.value for point in diagram.points[:3]] == pytest.approx(by_hand, rel=1e-5)
    assert [point.changes_stability for point in diagram.points] == [True, True, False, True]
    assert "did not settle" in str(diagram)


@pytest.mark.parametrize(("ponds", "aggregated"), [(4, False), (100, True)])
def test_a_closed_epidemic_has_its_threshold(ponds, aggregated):
    diagram = bifurcate(epidemic(ponds), {"beta": (0.001, 0.04)}, aggregated=aggregated)
    assert [(p.kind, p.value) for p in diagram.points] == [
        ("transcritical", pytest.approx(0.01, rel=1e-5))
    ]
    assert f"S + I is conserved, and is held at its start, {40 * ponds}." in diagram.notes
    endemic = diagram.table.query("species == 'I' and stable and value > 0.011")
    assert len(endemic) > 5
    np.testing.assert_allclose(endemic.total, ponds * (40 - 0.4 / endemic.value), rtol=1e-5)


def test_a_varied_move_rate_moves_the_shares():
    model = COMPETITORS.to_dict()
    model["parameters"] |= {"a12": 2, "a21": 0.5, "back": 3, "rate": "back"}
    model["species"]["field"]["moves"][1]["rate"] = "rate"
    (point,) = bifurcate(Model.from_dict(model), {"back": (1, 9)}, aggregated=True).points
    # field invades where 2 (u / 4 + 3 (1 - u) / 4) = 10 / 16, with u = back / (1 + back).
    assert point.value == pytest.approx(7, rel=1e-5)


@pytest.mark.verify
@pytest.mark.parametrize(
    ("model", "vary"),
    [
        (COMPETITORS, {"a12": [0.5, 1]}),
        (CHAIN, {"K": [0.4, 0.5]}),
        (epidemic(6), {"beta": [0.02, 0.03]}),
    ],
)
@pytest.mark.lengthy
def test_validate_and_sweep_agree_that_aggregation_holds(model, vary):
    assert patchpop.validate(model, seed=1, budget=50).converges
    assert (patchpop.sweep(model.replace(size=30 * model.size), vary, seed=1).holds == 1).all()


@pytest.mark.verify
@pytest.mark.lengthy
def test_the_thresholds_do_not_exclude_settings_that_were_shown_to_hold():
    for seed in (1, 2):
        report = patchpop.validate(COMPETITORS, seed=seed, budget=50)
        assert report.within_tolerance
        assert report.epsilon_within.value >= 0.1 and report.size_within.value <= 500


def test_two_slips_get_a_warning():
    with pytest.warns(patchpop.PatchpopWarning, match="any one patch"):
        patchpop.simulate(COMPETITORS.replace(until=0.1), stop="field == 0", method="mesa")
    with pytest.warns(patchpop.PatchpopWarning, match="'scenario' holds no numbers"):
        patchpop.sweep("two-patch-logistic", table={"scenario": ["mild"], "K": [5]}, replicates=2)
