"""SBML that only the ODEs can take, and events as its specification orders them."""

import json

import numpy as np
import pytest
from scipy import stats

import patchpop
from patchpop import InputError, PatchpopWarning
from tests.patchpop.test_sbml import math, reaction
from tests.support.exact import ALPHA


@pytest.fixture
def read(tmp_path):
    def load(species=(), parameters=(), assigned=(), head="", extra="", **lists):
        attributes = 'compartment="c" hasOnlySubstanceUnits="true"'
        lists = {
            "Compartments": '<compartment id="c" size="1"/>',
            "Species": "".join(
                f'<species id="{n}" initialAmount="{v}" {attributes}/>'
                for n, v in dict(species).items()
            ),
            "Parameters": "".join(
                f'<parameter id="{n}" value="{v}"/>' for n, v in dict(parameters).items()
            ),
            "InitialAssignments": "".join(
                f'<initialAssignment symbol="{n}">{text}</initialAssignment>'
                for n, text in dict(assigned).items()
            ),
        } | lists
        body = "".join(
            f"<listOf{name}>{items}</listOf{name}>" for name, items in lists.items() if items
        )
        space = 'xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"'
        (tmp_path / "m.xml").write_text(
            f"<sbml {space} {head}><model>{extra}{body}</model></sbml>", "utf-8"
        )
        return patchpop.load(tmp_path / "m.xml").replace(until=4)

    return load


def rule(kind, variable, formula):
    return f'<{kind}Rule variable="{variable}">{math(formula)}</{kind}Rule>'


def event(id_, trigger, variable, value, priority=None, persistent=True, at_trigger=True):
    ranked = "" if priority is None else f"<priority>{math(priority)}</priority>"
    return (
        f'<event id="{id_}" useValuesFromTriggerTime="{json.dumps(at_trigger)}">'
        f'<trigger initialValue="true" persistent="{json.dumps(persistent)}">'
        f"{math(trigger)}</trigger>{ranked}"
        f'<listOfEventAssignments><eventAssignment variable="{variable}">{math(value)}</eventAssignment>'
        "</listOfEventAssignments></event>"
    )


def ends(model):
    last = patchpop.solve(model, points=2).isel(time=-1, patch=0)
    return {**last.density.to_series(), **(last.outputs.to_series() if "outputs" in last else {})}


DECAY = {"species": {"X": 1}, "Reactions": reaction("R1", "X", "", "X")}


def test_rate_rules_go_below_zero(read):
    rules = rule("rate", "u", "v") + rule("rate", "v", "-u")
    model = read(
        parameters={"u": -1, "v": 0, "n": 0},
        Rules=rules,
        Events=event("E", "u < -0.5", "n", "n + 1"),
    )
    assert ends(model.replace(until=17)) == pytest.approx(
        {"u": -np.cos(17), "v": np.sin(17), "n": 2}
    )
    with pytest.raises(InputError, match="the rate rule for u cannot be simulated as whole"):
        patchpop.simulate(model)


def test_the_analyses_take_rate_rules_and_fractions(read):
    half = reaction("R1", "X", "Y", "k * X").replace('"Y"', '"Y" stoichiometry="0.5"')
    model = read({"X": 1, "Y": 0}, {"k": 1}, Reactions=half)
    assert ends(model)["Y"] == pytest.approx(0.5 * (1 - np.exp(-4)))
    assert patchpop.equilibria(model)[0].totals == pytest.approx({"X": 0, "Y": 0.5})
    with pytest.raises(InputError, match=r"reaction R1, .* fractional stoichiometry"):
        patchpop.simulate(model)
    logistic = read(parameters={"u": 1, "K": 3}, Rules=rule("rate", "u", "u * (K - u)"))
    found = patchpop.equilibria(logistic)
    assert [(each.totals["u"], each.stable) for each in found] == [
        (0, False),
        (pytest.approx(3), True),
    ]
    diagram = str(patchpop.bifurcate(logistic, {"K": (-1, 2)}))
    assert "transcritical" in diagram and "u can be negative" in diagram
    wells = read(
        parameters={"u": 2, "v": 0},
        Rules=rule("rate", "u", "u - u^3") + rule("rate", "v", "-1 - v"),
    )
    states = sorted(
        (round(e.totals["u"], 6), round(e.totals["v"], 6), e.stable)
        for e in patchpop.equilibria(wells)
    )
    assert states == [(-1, -1, True), (0, -1, False), (1, -1, True)]


def test_rate_rules_at_any_scale_and_with_switches(read):
    rules = rule("rate", "big", "-big") + rule("rate", "tiny", "-1e-9 * cos(20 * time)")
    assert ends(read(parameters={"big": -1e3, "tiny": 0}, Rules=rules)) == pytest.approx(
        {"big": -1e3 * np.exp(-4), "tiny": -5e-11 * np.sin(80)}, rel=1e-6, abs=0
    )
    rules = rule("rate", "u", "-1") + rule("rate", "below", "piecewise(0, u > 0, abs(u))")
    assert ends(read(parameters={"u": 1, "below": 0}, Rules=rules))["below"] == pytest.approx(4.5)


def test_a_model_with_no_species(read):
    model = read(parameters={"p": 0, "k": 2}, Rules=rule("assignment", "p", "k * time"))
    assert ends(model)["p"] == 8
    with pytest.raises(InputError, match="no reaction changes a species"):
        patchpop.simulate(model)


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ({"trigger": "time >= 1 && q < 1", "value": "5", "persistent": False}, 0),
        ({"trigger": "time >= 1 && q < 1", "value": "5"}, 5),
        ({"trigger": "time >= 1", "value": "1 + twice"}, 1),
        ({"trigger": "time >= 1", "value": "1 + twice", "at_trigger": False}, 15),
        (
            {
                "trigger": "time >= 1",
                "value": "1 + twice",
                "at_trigger": False,
                "priority": "3 * time",
            },
            1,
        ),
    ],
)
def test_events_at_one_instant(read, second, expected):
    events = event("E1", variable="p", **{"priority": "1"} | second) + event(
        "E2", "time >= 1", "q", "7", "2"
    )
    parameters = {"p": 0, "q": 0, "twice": 0}
    model = read(
        **DECAY, parameters=parameters, Rules=rule("assignment", "twice", "2 * q"), Events=events
    )
    runs = patchpop.simulate(model, seed=1, points=2)
    assert ends(model)["p"] == runs.outputs.sel(output="p")[0, -1].item() == expected


def test_events_of_one_priority_go_in_a_random_order(read):
    events = event("A", "time >= 1", "p", "1", "1") + event("B", "time >= 1", "p", "2", "1")
    model = read(**DECAY, parameters={"p": 0}, Events=events)
    runs = patchpop.simulate(model, replicates=1000, seed=1, points=2)
    firsts = int((runs.outputs[:, -1] == 2).sum())
    assert stats.binomtest(firsts, 1000).pvalue > ALPHA > stats.binomtest(firsts, 1000, 0.6).pvalue
    with pytest.warns(PatchpopWarning, match="event A, event B fire with one priority"):
        patchpop.solve(model)


@pytest.mark.parametrize("threshold", np.linspace(0.55, 0.95, 9).round(2).tolist())
def test_an_event_that_leaves_its_trigger_true_fires_once(read, threshold):
    laws = reaction("R1", "XY", "Z", "0.8 * X * Y") + reaction("R2", "Z", "XY", "0.2 * Z")
    events = event("E", f"X < {threshold}", "Y", "3") + event("F", f"X < {threshold}", "n", "n + 1")
    assert ends(read({"X": 1, "Y": 2, "Z": 1}, {"n": 0}, Reactions=laws, Events=events))["n"] == 1


def test_what_stops_at_zero_says_so(read):
    model = read({"X": 1, "Y": 0}, Reactions=reaction("R1", "X", "Y", "1"))
    with pytest.warns(PatchpopWarning, match=r"reaction R1 stops while X is 0.*X\.signed=true"):
        assert ends(model)["Y"] == pytest.approx(1)
    assert ends(model.replace({"X.signed": True})) == pytest.approx({"X": -3, "Y": 4})
    with pytest.warns(PatchpopWarning, match="reaction R1 stops while X is 0"):
        ends(read({"X": 0, "Y": 0}, Reactions=reaction("R1", "X", "XY", "1")))
    lowered = read(**DECAY, Events=event("E", "time >= 1", "X", "-2"))
    with pytest.warns(PatchpopWarning, match="event E sets X below 0"):
        ends(lowered)
    assert ends(lowered.replace({"X.signed": True}))["X"] == pytest.approx(-2 * np.exp(-3))


def test_awkward_but_valid_files(read):
    named = '<math xmlns="http://www.w3.org/1998/Math/MathML"><ci>Inf</ci></math>'
    model = read(
        {"X": 1}, {"Inf": 0.5, "k": 0}, {"k": named}, Reactions=reaction("R", "X", "", "k * X")
    )
    assert ends(model)["X"] == pytest.approx(np.exp(-2))
    assert ends(read({"X": 0}, Reactions=reaction("R", "", "X", "sinh(1e-15) * 1e15")))[
        "X"
    ] == pytest.approx(4)
    head = 'xmlns:l="http://www.sbml.org/sbml/level3/version1/layout/version1" l:required="false"'
    drawn = read(**DECAY, head=head, extra="<l:listOfLayouts><l:nonsense/></l:listOfLayouts>")
    assert ends(drawn)["X"] == pytest.approx(np.exp(-4))
    with pytest.raises(patchpop.RateError, match="reaction R1: the rate"):
        patchpop.solve(read({"X": 1}, Reactions=reaction("R1", "X", "", "sqrt(-X)")))


@pytest.mark.parametrize("sign", "+-")
@pytest.mark.verify
def test_a_long_law(read, sign):
    law = f"2 * X {sign} " + f" {sign} ".join(f"{n} * X / 80200" for n in range(1, 401))
    model = read({"X": 1}, Reactions=reaction("R", "X", "", law)).replace(until=1)
    mean = np.exp(-3 if sign == "+" else -1)
    assert ends(model)["X"] == pytest.approx(mean)
    left = (
        patchpop.simulate(model.replace(size=20_000), seed=1, points=2, method="direct")
        .counts[0, -1]
        .item()
    )
    assert (
        stats.binomtest(left, 20_000, mean).pvalue
        > ALPHA
        > stats.binomtest(left, 20_000, 1.3 * mean).pvalue
    )


def test_an_imported_model_goes_on_patches(read, tmp_path):
    read({"X": 1}, {"k": 1}, Reactions=reaction("R1", "X", "", "k * X"))
    (tmp_path / "a.toml").write_text(
        'base = "m.xml"\npatches = ["a", "b"]\nuntil = 1\n[parameters]\nk = [1, 3]\n'
        '[species.X]\nmoves = [{ to = "all", rate = 1 }]\n'
    )
    totals = patchpop.solve(tmp_path / "a.toml", aggregated=True).density.sum("patch")
    assert totals[-1].item() == pytest.approx(2 * np.exp(-2))
    (tmp_path / "a.toml").write_text('base = "a.toml"')
    with pytest.raises(InputError, match="is built on this file"):
        patchpop.load(tmp_path / "a.toml")


def test_saving_by_the_ending_with_any_title(tmp_path):
    model = patchpop.load("plankton").replace(title="a\0b\x1b<c>", until=1)
    model.save(tmp_path / "x.xml")
    patchpop.save_result(patchpop.solve(model), tmp_path / "x.nc")
    titles = patchpop.load(tmp_path / "x.xml").title, patchpop.load_result(tmp_path / "x.nc").title
    assert titles == ("a b <c>",) * 2
