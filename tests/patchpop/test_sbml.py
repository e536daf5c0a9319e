"""SBML: small cases with closed forms, the published stochastic suite, and export against libRoadRunner."""

import libsbml
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ibm.forecast
import patchpop
from patchpop import InputError, Model
from tests.support.exact import ALPHA, final, fit
from tests.support.models import HUNT, PLANKTON, RANDOM_GROWTH


def math(formula):
    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return text[text.index("<math") :]


def reaction(id_, reactants, products, law, attributes="", local=""):
    def side(tag, names):
        return (
            f"<listOf{tag}>{''.join(f'<speciesReference species={chr(34)}{n}{chr(34)}/>' for n in names)}</listOf{tag}>"
            * bool(names)
        )

    return f'<reaction id="{id_}" {attributes}>{side("Reactants", reactants)}{side("Products", products)}<kineticLaw>{math(law)}{local}</kineticLaw></reaction>'


def event(trigger, variable, value, more=""):
    assignment = f'<eventAssignment variable="{variable}">{math(value)}</eventAssignment>'
    return f'<event id="e"><trigger>{math(trigger)}</trigger>{more}<listOfEventAssignments>{assignment}</listOfEventAssignments></event>'


@pytest.fixture
def read(tmp_path):
    """Immigration from a boundary species, and death by concentration, with many attributes left out."""

    def load(level=3, reactions="", rules="", events="", encoding="utf-8"):
        tag = "LocalParameter" if level == 3 else "Parameter"
        local = f'<listOf{tag}s><{tag[0].lower() + tag[1:]} id="k" value="0.5"/></listOf{tag}s>'
        lists = {
            "FunctionDefinitions": f'<functionDefinition id="f">{math("lambda(a, b, a * b)")}</functionDefinition>',
            "Compartments": '<compartment id="V" size="2"/>',
            "Species": '<species id="X" compartment="V"/><species id="Y" compartment="V" hasOnlySubstanceUnits="true"/>'
            '<species id="S" compartment="V" initialConcentration="1.5" boundaryCondition="true"/>',
            "Parameters": '<parameter id="k" value="4"/><parameter id="size" value="3"/>',
            "InitialAssignments": f'<initialAssignment symbol="X">{math("size - 3 + 0 * k")}</initialAssignment>',
            "Rules": f'<assignmentRule variable="Y">{math("X + time")}</assignmentRule>{rules}',
            "Reactions": reaction("come", "S", "X", "f(k, S)")
            + reaction("go", "X", "", "k * X * V", local=local)
            + reactions,
            "Events": events,
        }
        body = "".join(
            f"<listOf{name}>{items}</listOf{name}>" for name, items in lists.items() if items
        )
        space = (
            'level3/version2/core" level="3" version="2'
            if level == 3
            else 'level2/version4" level="2" version="4'
        )
        text = f'<?xml version="1.0" encoding="{encoding}"?>\n<sbml xmlns="http://www.sbml.org/sbml/{space}"><model name="Étang">{body}</model></sbml>'
        (tmp_path / "m.xml").write_text(text, encoding=encoding)
        return patchpop.load(tmp_path / "m.xml").replace(until=2)

    return load


def poisson(mean):
    return {(k,): stats.poisson.pmf(k, mean) for k in range(200)}


@pytest.mark.parametrize(("level", "encoding"), [(2, "iso-8859-1"), (3, "utf-16"), (3, "utf-8")])
def test_immigration_and_death(read, level, encoding):
    model, mean = read(level, encoding=encoding), 12 * (1 - np.exp(-1))
    curve = patchpop.solve(model).isel(time=-1, patch=0)
    assert curve.density.item() == pytest.approx(mean) and model.title == "Étang"
    assert curve.outputs.to_series().to_dict() == pytest.approx({"Y": mean / 2 + 2, "S": 3})
    for size in (1, 5):
        ends = final(
            patchpop.simulate(model.replace(size=size), replicates=10_000, seed=1, points=2)
        )
        assert fit(ends, poisson(mean * size)) > ALPHA > fit(ends, poisson(1.03 * mean * size))


def test_an_event_changes_a_parameter_and_outputs_reach_the_csv(read, tmp_path):
    model, mean = read(events=event("time >= 1", "k", "0")), 12 * (1 - np.exp(-0.5)) * np.exp(-0.5)
    runs = patchpop.simulate(model, replicates=4000, seed=2, points=3)
    assert fit(final(runs), poisson(mean)) > ALPHA > fit(final(runs), poisson(1.07 * mean))
    patchpop.save_result(runs.isel(replicate=[0]), tmp_path / "r.csv")
    rows = pd.read_csv(tmp_path / "r.csv")
    assert rows[rows["species"] == "k"]["density"].tolist() == [4, 0, 0]
    assert patchpop.load_result(tmp_path / "r.csv").counts.equals(runs.counts[:1])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"rules": f"<algebraicRule>{math('k - 1')}</algebraicRule>"}, "an algebraic rule"),
        (
            {"events": event("X > 1", "k", "0", f"<delay>{math('1')}</delay>")},
            "the delay of the event e",
        ),
        ({"reactions": reaction("late", "X", "", "delay(X, 1)")}, "reaction late: it uses a delay"),
        ({"reactions": reaction("odd", "X", "", "q")}, "reaction odd: it uses q"),
        ({"reactions": reaction("go", "X", "", "1")}, "the id go is used 2 times"),
        ({"reactions": "<reaction>"}, "line .* is not valid SBML"),
    ],
)
def test_what_is_not_read_is_refused_by_name(read, parts, message):
    with pytest.raises(InputError, match=message):
        read(**parts)


def test_only_solve_takes_a_net_rate(read):
    model = read(reactions=reaction("back", "S", "X", "0.1 * S - X", 'reversible="true"'))
    assert patchpop.solve(model.replace(until=50)).density[-1].item() == pytest.approx(6.15)
    backward = read(2, reaction("back", "X", "", "X - 100")).replace(k=0, until=50)
    assert patchpop.solve(backward).density[-1].item() == pytest.approx(100)
    for each in (model, backward):
        with pytest.raises(InputError, match="reversible net rate"):
            patchpop.simulate(each)
    assert not any(p.net for p in read(2, reaction("pair", "XX", "", "X * (2 * X - 1)")).processes)


BUSY = Model.from_dict(
    patchpop.load("vertical-migration").replace(until=2, size=1e7).to_dict()
    | {
        "interventions": [
            {"at": 0.3, "every": 1, "patch": "deep", "set": {"zoo": "zoo / 2", "K": 3}},
            {"when": "total(zoo) > 0.9", "set": {"zoo": "0.7 * zoo"}},
        ]
    }
)


def exported(model, folder):
    path = str(patchpop.export(model, folder / "out.xml"))
    document = libsbml.readSBMLFromFile(path)
    document.checkConsistency()
    assert not document.getNumErrors(libsbml.LIBSBML_SEV_ERROR), document.getErrorLog().toString()
    return path


@pytest.mark.parametrize(
    "model",
    [PLANKTON.replace(until=20), HUNT.replace(size=1e6), BUSY, patchpop.load("river")],
    ids=["plankton", "hunt", "busy", "river"],
)
def test_an_export_is_valid_and_reads_back(model, tmp_path):
    read = patchpop.load(exported(model, tmp_path))
    back = patchpop.solve(read, points=4, max_steps=10_000).density.values[..., 0]
    ours = patchpop.solve(model, points=4).density.values[:, model.home]
    assert back / model.size == pytest.approx(ours, rel=1e-5)


def test_an_export_refuses_what_sbml_cannot_state(tmp_path):
    for model, name in ((RANDOM_GROWTH, "traits"), (HUNT.replace({"N.noise": 1}), "noise")):
        with pytest.raises(InputError, match=f"cannot state {name}"):
            patchpop.export(model, tmp_path / "out.xml")


def test_the_export_command(command, tmp_path):
    command("export", "two-patch-logistic")
    command("export", "two-patch-logistic.xml")
    assert "exists" in command("export", "two-patch-logistic.xml", status=2).stderr
    assert list(patchpop.load(tmp_path / "two-patch-logistic.toml").species) == ["N_rich", "N_poor"]


@pytest.mark.verify
def test_plankton_in_libroadrunner(tmp_path):
    import roadrunner

    peer = roadrunner.RoadRunner(exported(PLANKTON, tmp_path))
    peer.integrator.relative_tolerance = peer.integrator.absolute_tolerance = 1e-11
    ours = patchpop.solve(PLANKTON).density.values.reshape(101, 4)
    assert np.array(peer.simulate(0, 100, 101))[:, 1:] / 1000 == pytest.approx(ours, rel=1e-5)

    small = PLANKTON.replace(size=6, until=2, epsilon=0.5)
    peer, ends = roadrunner.RoadRunner(exported(small, tmp_path)), []
    peer.integrator = "gillespie"
    peer.integrator.seed, peer.integrator.variable_step_size = 1, False
    for _ in range(20_000):
        peer.reset()
        ends.append(peer.simulate(0, 2, 2)[-1, 1:])

    def p_value(model):
        ours = final(patchpop.simulate(model, replicates=100_000, seed=1, points=2)).reshape(-1, 4)
        return min(
            stats.ks_2samp(a, b).pvalue for a, b in zip(ours.T, np.transpose(ends), strict=True)
        )

    assert p_value(small) > ALPHA / 4 > p_value(small.replace({"phyto.death": "r * phyto / K"}))


RUNS = 10_000


def misses(case, model, options, seed):
    """Those of the suite's tests that fail: the statistic, the variable and the time."""
    exact = pd.read_csv(case / f"{case.name}-results.csv")
    runs = patchpop.simulate(model, replicates=RUNS, seed=seed, points=51, **options).isel(patch=0)
    found = set()
    for name in (column.removesuffix("-mean") for column in exact if column.endswith("-mean")):
        values = (
            runs.density.sel(species=name)
            if name in model.species
            else runs.outputs.sel(output=name)
        ).values
        mean, sd = exact[f"{name}-mean"].to_numpy(), exact[f"{name}-sd"].to_numpy()
        found |= {
            ("equal", name, t) for t in np.flatnonzero((sd == 0) & (values != mean).any(axis=0))
        }
        scores = (values - mean) / np.where(sd > 0, sd, np.nan)
        found |= {
            ("Z", name, t) for t in np.flatnonzero(np.abs(RUNS**0.5 * scores.mean(axis=0)) >= 3)
        }
        found |= {
            ("Y", name, t)
            for t in np.flatnonzero(np.abs((RUNS / 2) ** 0.5 * ((scores**2).mean(axis=0) - 1)) >= 5)
        }
    return found


def lasting_misses(case, model, options):
    lasting = misses(case, model, options, 1)
    for seed in (2, 3):
        lasting = lasting and lasting & misses(case, model, options, seed)
    return lasting


@pytest.mark.verify
@pytest.mark.parametrize(
    "number",
    [
        n if n in (1, 20, 28, 30, 37) else pytest.param(n, marks=pytest.mark.lengthy)
        for n in range(1, 40)
    ],
)
@pytest.mark.parametrize(
    "leaps", [False, pytest.param(True, marks=pytest.mark.forced_leaps)], ids=["events", "leaps"]
)
def test_the_stochastic_test_suite(data_folder, number, leaps):
    case = data_folder / "dsmts" / f"{number:05}"
    model = patchpop.load(case / f"{case.name}-sbml-l3v2.xml").replace(until=50)
    methods = [{"method": "direct"}, {"method": "direct", "occupancy": True}]
    if leaps:
        methods = [{"method": "leap"}]
    elif ibm.forecast.lazy_forecast(model):
        methods.append({"method": "lazy"})
    for options in methods:
        # Case 3 is so skewed that the suite's own test of the variance fails a correct simulator.
        assert not {
            miss for miss in lasting_misses(case, model, options) if (number, miss[0]) != (3, "Y")
        }, options


@pytest.mark.verify
def test_the_suite_rejects_a_slightly_wrong_model(data_folder):
    case = data_folder / "dsmts/00001"
    assert lasting_misses(
        case, patchpop.load(case / "00001-sbml-l3v2.xml").replace(until=50, Mu=0.111), {}
    )
