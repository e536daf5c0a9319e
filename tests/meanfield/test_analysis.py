import json

import numpy as np
import pytest

from meanfield import aggregate, bifurcate, equilibria, solve
from patchpop import InputError, LimitError, Model, Predation, Reaction, Species, load
from tests.support.models import PLANKTON, RANDOM_GROWTH, one_patch

REFUGE = load("prey-refuge")


def flight(rate, capacities):
    content = REFUGE.replace(K=capacities).to_dict()
    content["species"]["N"]["moves"][0]["rate"] = rate
    return Model.from_dict(content)


@pytest.mark.parametrize(
    ("rate", "capacities", "expected"),
    [
        ("alpha * P^2", [0.8, 2], [(0.8, 0, True)]),
        (
            "alpha * P^2",
            [0.8, 20],
            [(0.8, 0, True), (4.084341, 2.483683, False), (12.405906, 4.776171, True)],
        ),
        ("alpha * P^2", [3, 2], [(3, 0, False), (1.086607, 0.416190, True)]),
        (
            "alpha * P^2",
            [3, 20],
            [
                (3, 0, False),
                (1.089027, 0.421964, True),
                (2.540867, 1.755487, False),
                (13.546079, 5.009207, True),
            ],
        ),
        (0.5, [3, 20], [(8.372093, 0, False), (1.5, 0.820833, True)]),
        (0.5, [0.8, 0.5], [(1.333333, 0, True)]),
        (
            "4 * P",
            [0.8, 20],
            [(0.8, 0, True), (1.168561, 0.042140, False), (15.831439, 3.707860, True)],
        ),
    ],
)
def test_2000_equilibria(rate, capacities, expected):
    found = equilibria(flight(rate, capacities), aggregated=True)
    rows = [(*each.totals.values(), each.stable) for each in found]
    assert np.array(rows) == pytest.approx(np.array([(0, 0, False), *expected]), abs=1e-6)
    assert {each.kind for each in found if not each.stable} == {"saddle"}


def test_the_full_model_has_an_equilibrium_with_an_empty_refuge():
    assert equilibria(REFUGE)[1].density == pytest.approx(np.array([[3, 0], [0, 0]]))
    assert len(equilibria(REFUGE)) == 5


def test_2000_flips():
    low, high = np.array([1.089027, 0.421964]), np.array([13.546079, 5.009207])
    starts = [high * (0.03, 1), high * (0.1, 1), np.add(low, (5, 0)), np.add(low, (2, 0))]
    assert aggregate(REFUGE).follow(starts, [0, 200])[-1] == pytest.approx(
        np.array([low, high, high, low]), rel=1e-4
    )


@pytest.mark.parametrize(
    ("name", "rest", "at_ten"),
    [
        ("holling-resting-predator", (0.7500, 1.0312), (0.6357, 0.9381)),
        ("holling-crowded-prey", (0.8571, 0.9143), (0.8279, 0.8288)),
        ("beddington-interference", (1.1079, 1.4315), (1.1864, 1.5066)),
        ("beddington-wary-prey", (1.0400, 0.8533), (1.0885, 0.7713)),
        ("emergent-response", (1.3458, 0.9308), (1.0816, 0.9087)),
    ],
)
def test_1998_values(name, rest, at_ten):
    reduced = aggregate(name)
    (stable,) = (each for each in equilibria(reduced) if each.stable)
    assert list(stable.totals.values()) == pytest.approx(rest, abs=5.1e-5)
    assert solve(reduced, times=[10]).density.sum("patch").values[0] == pytest.approx(
        at_ten, abs=5e-5
    )


def values(diagram, kind):
    return [point.value for point in diagram.points if point.kind == kind]


@pytest.mark.verify
def test_1998_hopf_point_is_degenerate_and_has_no_cycle():
    diagram = bifurcate("emergent-response", {"d[refuge]": (0.1, 0.9)}, aggregated=True)
    (point,) = diagram.points
    assert (point.kind, point.value, point.degenerate) == (
        "hopf",
        pytest.approx(0.5, rel=1e-6),
        True,
    )
    assert diagram.cycles.empty
    rest = equilibria("emergent-response", aggregated=True)[-1]
    u = rest.density[0, 0] / rest.totals["N"]
    assert rest.eigenvalues.sum().real == pytest.approx((1 - u) * (0.2 - 0.5))


@pytest.mark.verify
def test_2000_fold_from_either_end():
    up, down = (
        bifurcate(REFUGE, {"K[refuge]": ends}, aggregated=True) for ends in ((2, 20), (20, 2))
    )
    assert up.to_dict() == down.to_dict() and values(up, "fold") == pytest.approx([10.18], abs=5e-3)
    counts = [
        len(equilibria(REFUGE.replace(K=[3, values(up, "fold")[0] * f]), aggregated=True))
        for f in (0.9999, 1.0001)
    ]
    assert counts == [3, 5]


def slow(*args):
    return pytest.param(*args, marks=pytest.mark.verify)


@pytest.mark.verify
@pytest.mark.parametrize(
    ("r", "epsilon", "expected"),
    [
        (1, 0, 3.037072),
        slow(1, 0.01, 3.035921),
        slow(1, 0.05, 3.031338),
        slow(1, 0.8, 2.953338),
        slow(1, 1, 2.935805),
        (1, 10, 8.994452),
        slow(6, 0, 1.965164),
        (6, 0.01, 1.963881),
        slow(6, 0.05, 1.960900),
        slow(6, 0.8, 3.722502),
        slow(6, 1, 8.279494),
        slow(6, 10, 11.744776),
    ],
)
def test_2008_hopf_points(r, epsilon, expected):
    diagram = bifurcate(
        PLANKTON.replace(r=[r, 1], epsilon=epsilon or 1), {"K": (1.1, 12)}, aggregated=not epsilon
    )
    assert values(diagram, "hopf")[0] == pytest.approx(expected, rel=2e-6)


@pytest.mark.verify
@pytest.mark.parametrize(
    ("r", "capacity", "window"),
    [
        slow(1, 5, (8.122262, 23.859901)),
        slow(2, 5, (3.081442, 22.075697)),
        slow(6, 4, (0.824615, 36.631400)),
        (6, 5, (0.887429, 22.543659)),
        slow(6, 6, (0.929835, 17.362681)),
    ],
)
def test_2008_stable_windows(r, capacity, window):
    diagram = bifurcate(PLANKTON.replace(r=[r, 1], K=capacity), {"epsilon": (0.1, 38)})
    assert [point.value for point in diagram.points] == pytest.approx(window, rel=2e-6)


@pytest.mark.verify
def test_2008_one_patch_and_its_cycle():
    content = PLANKTON.replace(r=1).to_dict()
    for species in content["species"].values():
        del species["moves"]
    model = Model.from_dict({**content, "patches": ["pond"]})
    diagram = bifurcate(model, {"K": (0.5, 5)})
    assert [(p.kind, p.criticality) for p in diagram.points] == [
        ("transcritical", None),
        ("hopf", "supercritical"),
    ]
    assert [point.value for point in diagram.points] == pytest.approx(
        [0.978261, 2.856522], abs=1e-6
    )
    for cycle in diagram.cycles.query("species == 'phyto'").iloc[[0, -1]].itertuples():
        late = solve(
            model.replace(K=cycle.value, until=1500), times=np.linspace(1400, 1500, 5000)
        ).density.values[:, 0]
        assert (cycle.low, cycle.high) == pytest.approx(
            (late.min(), late.max()), abs=0.02 * float(late.max())
        )
    assert (
        pytest.approx(4.466283, abs=2e-6)
        == aggregate(PLANKTON.replace(K=1.965164)).logistic["phyto"].K
    )


def test_a_subcritical_hopf_point():
    # The normal form about (2, 2), with a cubic term that pushes outward.
    x, y, square = "(X - 2)", "(Y - 2)", "((X - 2)^2 + (Y - 2)^2)"
    reactions = [
        Reaction("-> X", f"(m + {square}) * {x} - {y}"),
        Reaction("-> Y", f"(m + {square}) * {y} + {x}"),
    ]
    model = Model(
        until=1,
        parameters={"m": 0},
        species={"X": Species(initial=2), "Y": Species(initial=2)},
        reactions=reactions,
    )
    (point,) = (p for p in bifurcate(model, {"m": (-0.2, 0.3)}).points if p.kind == "hopf")
    assert (point.value, point.criticality) == (pytest.approx(0, abs=1e-6), "subcritical")


def test_a_map_agrees_with_the_stable_window():
    chart = bifurcate(PLANKTON, {"epsilon": (0.1, 100, 25), "K": (5, 6, 2)}).table.query("K == 5")
    assert (
        (chart.outcome == "stable, all species") == chart.epsilon.between(0.887429, 22.543659)
    ).all()


def test_trouble_is_reported_as_such():
    assert "No equilibrium" in str(equilibria(one_patch(reactions=[("-> N", 1)])))
    species = {"N": Species(initial=1, birth="b"), "P": Species(initial=1, death=1)}
    neutral = Model(
        until=1, parameters={"b": 1}, species=species, predation=[Predation("P", "N", "N", 1)]
    )
    assert [(each.kind, each.stable) for each in equilibria(neutral)] == [
        ("saddle", False),
        ("centre", False),
    ]
    assert "continuum" in str(equilibria(neutral))
    diagram = bifurcate(neutral, {"b": (0.5, 2)})
    assert not diagram.points and "centre" in str(diagram)
    epidemic = Model(
        until=1,
        species={"S": Species(initial=1), "I": Species(initial=0.1, death=1)},
        reactions=[Reaction("S + I -> 2 I", "2 * S * I")],
    )
    assert "continuum" in [each.kind for each in equilibria(epidemic)]
    runaway = Model(
        until=1,
        parameters={"b": 0},
        species={"N": Species(birth="b", death=1)},
        reactions=[Reaction("-> N", 1)],
    )
    assert "lost at b = 0.99" in str(bifurcate(runaway, {"b": (0, 2)}))


def test_what_cannot_be_analysed_is_named():
    with pytest.raises(InputError, match="traits"):
        equilibria(RANDOM_GROWTH)
    with pytest.raises(LimitError, match="limit is 10"):
        equilibria(Model(patches=list("abcdefghijk"), until=1, species={"N": Species(death=1)}))
    for vary, message in (
        ({"k": (1, 2)}, "Did you mean 'K'"),
        ({"K": (1, 1)}, "two different ends"),
        ({"epsilon": (0, 1)}, "above 0"),
    ):
        with pytest.raises(InputError, match=message):
            bifurcate(PLANKTON, vary)


@pytest.mark.verify
def test_commands(command, tmp_path):
    found = json.loads(
        command("equilibria", "prey-refuge", "--aggregated", "--json", "--out", "a.png").stdout
    )
    assert [row["stable"] for row in found["equilibria"]] == [False, False, True, False, True]
    flags = ["--vary", "K[refuge]=20:2", "--json", "--out", "b.png", "--out", "b.csv"]
    assert (
        json.loads(command("bifurcate", "prey-refuge", *flags).stdout)["points"][0]["kind"]
        == "fold"
    )
    command(
        "bifurcate",
        "plankton",
        "--vary",
        "K=1:9:6",
        "--vary",
        "epsilon=0.1:50:6:log",
        "--json",
        "--out",
        "c.pdf",
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.png", "b.csv", "b.png", "c.pdf"]


def test_a_patch_that_is_empty_only_while_a_move_is_shut_starts_no_branch():
    diagram = bifurcate("two-patch-logistic", {"leave": (0, 10)})
    assert not diagram.points and not diagram.notes and diagram.table.branch.nunique() == 2
