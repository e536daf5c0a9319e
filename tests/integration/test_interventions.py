"""Interventions in every engine and solver, and the edges that have tripped other simulators."""

import numpy as np
import pytest
from scipy import stats

import ibm
import meanfield
import patchpop
from patchpop import (
    InputError,
    Intervention,
    LimitError,
    Model,
    Move,
    Random,
    Reaction,
    Species,
    Trait,
)
from tests.support.exact import ALPHA, Z, final, fit, master_equation, mean_z
from tests.support.models import ENGINES, SLOW, WATCHING, one_patch
from tests.support.references import refuges

SOLVERS = [
    {},
    {"aggregated": True},
    {"replicates": 2, "seed": 1},
    {"replicates": 2, "seed": 1, "aggregated": True},
]


def pond(*interventions, until=10, initial=(0, 0), **values):
    moves = [Move("a", "b", "v"), Move("b", "a", "2 * v")]
    return Model(
        patches=["a", "b"],
        until=until,
        parameters={"b": 0, "d": 0, "v": 1, "twice": "2 * b", **values},
        species={"N": Species(initial=list(initial), birth="twice / 2", death="d", moves=moves)},
        interventions=[Intervention(**each) for each in interventions],
        outputs={"b": "b", "double": "2 * total(N)"},
    )


def totals(result):
    return result.density.sum(["species", "patch"]).values.reshape(-1, result.sizes["time"])


def solved(model, options, points):
    if "seed" in options:
        model = Model.from_dict(model.to_dict() | {"random": {"unused": {"draw": "uniform(0, 1)"}}})
    return meanfield.solve(model, points=points, **options)


# One at the start, one at the end, several between two outputs, and two at one time, in their order.
TIMETABLE = pond(
    {"at": 0, "patch": "a", "set": {"N": "N + 1"}},
    {"at": 10, "patch": "b", "set": {"N": "N + 20"}},
    {"at": 6.1, "every": 1.3, "patch": "a", "set": {"N": "N + 2"}},
    {"at": [5, 99], "set": {"N": "total(N) + 1"}},
    {"at": 5, "set": {"N": "3 * N"}},
)
AFTER = [1, 12, 40]


@pytest.mark.parametrize("options", ENGINES)
def test_each_acts_once_and_outputs_show_the_state_after(options):
    assert (
        totals(ibm.simulate(TIMETABLE, replicates=3, seed=1, points=3, **options)).tolist()
        == [AFTER] * 3
    )


@pytest.mark.parametrize("options", SOLVERS)
def test_the_same_in_every_solver(options):
    result = solved(TIMETABLE, options, 3)
    assert totals(result)[-1] == pytest.approx(AFTER)
    assert result.outputs.sel(output="double", patch="a").values.ravel()[-3:] == pytest.approx(
        np.multiply(2, AFTER)
    )


@pytest.mark.parametrize("options", ENGINES)
def test_an_empty_system_wakes_when_animals_are_released(options):
    count = 300 if options.get("method") == "mesa" else 3000
    model = pond({"at": 5, "patch": "a", "set": {"N": 6}}, until=6, d=0.5)
    counts = ibm.simulate(
        model, replicates=count, seed=2, times=[4.9, 5, 6], **options
    ).counts.values
    assert not counts[:, 0].any() and (counts[:, 1, 0] == [6, 0]).all()

    def exact(d):
        return master_equation(
            (6, 0),
            lambda a, b: (
                (a, (a - 1, b + 1)),
                (2 * b, (a + 1, b - 1)),
                (d * a, (a - 1, b)),
                (d * b, (a, b - 1)),
            ),
            1,
        )

    assert fit(counts[:, 2], exact(0.5)) > ALPHA > fit(counts[:, 2], exact(0.5 + 4 / count**0.5))


STERILE = pond({"at": 1, "set": {"b": 0}}, until=3, initial=(5, 5), b=1)


@pytest.mark.parametrize("options", ENGINES)
def test_nobody_is_born_once_the_birth_rate_is_0(options):
    runs = ibm.simulate(STERILE, replicates=20, seed=3, points=7, **options)
    assert (totals(runs)[:, 2:] == totals(runs)[:, 2:3]).all() and (totals(runs)[:, 2] > 10).all()
    assert runs.outputs.sel(output="b", patch="a").values.tolist() == [[1, 1, 0, 0, 0, 0, 0]] * 20


@pytest.mark.parametrize("options", SOLVERS)
def test_a_solver_takes_a_new_parameter(options):
    assert totals(solved(STERILE, options, 4))[-1] == pytest.approx(
        [10, *[10 * np.e] * 3], rel=1e-4
    )


CULL = {"when": "total(N) >= 6", "patch": "a", "set": {"N": 0}}


@pytest.mark.parametrize("options", WATCHING)
def test_a_condition_is_met_at_the_very_event(options):
    def transitions(birth):
        def after(a, b):
            born = ((birth * a, (a + 1, b)), (birth * b, (a, b + 1)))
            yield from ((rate, (0, state[1]) if sum(state) == 6 else state) for rate, state in born)
            yield from ((a, (a - 1, b + 1)), (2 * b, (a + 1, b - 1)))

        return master_equation((3, 1), after, 0.7, most=40)

    count = 400 if options.get("method") == "mesa" else 4000
    ends = final(
        ibm.simulate(
            pond(CULL, until=0.7, initial=(3, 1), b=0.7),
            replicates=count,
            seed=4,
            points=2,
            **options,
        )
    )
    assert fit(ends, transitions(0.7)) > ALPHA > fit(ends, transitions(0.7 * (1 + 12 / count**0.5)))


@pytest.mark.parametrize("options", SOLVERS)
def test_a_solver_finds_each_crossing(options):
    model = pond({"when": "total(N) > 8", "set": {"N": "N / 4"}}, until=4, initial=(2, 0), b=1)
    expected = 2 * np.exp(np.arange(5) % np.log(4))
    assert totals(solved(model, options, 5))[-1] == pytest.approx(
        expected, rel=1e-4 if "seed" in options else 1e-7
    )


CONDITIONS = pond(
    {"when": "N > 2", "set": {"N": "N + 10"}},
    {"when": "N > 2", "at_start": False, "set": {"N": "N + 100"}},
    {"when": "t >= 5 and total(N) > 0", "patch": "b", "set": {"N": 3}},
    initial=(3, 0),
    v=0,
)


@pytest.mark.parametrize("options", [*WATCHING, None])
def test_conditions_at_the_start_in_one_patch_and_on_the_time(options):
    result = (
        meanfield.solve(CONDITIONS, points=3)
        if options is None
        else ibm.simulate(CONDITIONS, points=3, **options)
    )
    assert result.density.values.reshape(3, 2).tolist() == [[13, 0], [13, 113], [13, 113]]


@pytest.mark.parametrize("call", [ibm.simulate, meanfield.solve])
def test_one_that_keeps_triggering_itself_is_an_error(call):
    model = pond(
        {"when": "total(N) > 5", "set": {"N": 0}}, {"when": "total(N) < 1", "set": {"N": 9}}
    )
    with pytest.raises(
        LimitError, match=r"interventions\[1\], interventions\[2\].*keeps triggering itself"
    ):
        call(model)


def test_an_ode_that_chatters_on_a_threshold_is_an_error():
    with pytest.raises(LimitError, match="keeps triggering itself"):
        meanfield.solve(pond({"when": "N > 4", "set": {"N": 4}}, initial=(1, 0), b=1, v=0))


@SLOW
@pytest.mark.parametrize("method", ["direct", "lazy"])
def test_those_removed_are_drawn_evenly_and_newcomers_draw_afresh(method):
    species = Species(initial=400, death="x", traits={"x": Trait("choice([0, 50])")})
    steps = [Intervention(at=1, set={"N": "N + 200"}), Intervention(at=1, set={"N": "N / 2"})]
    model = Model(until=1, species={"N": species}, interventions=steps)
    runs = ibm.simulate(model, replicates=400, seed=5, points=2, histories=True, method=method)
    means = runs.trait_mean[:, -1].values.ravel()
    assert mean_z(means, 12.5) < Z < mean_z(means, 13)
    assert meanfield.solve(model).trait_mean[-1].item() == pytest.approx(12.5)
    lives = patchpop.table(runs, "histories")
    assert lives["died"].isna().sum() == final(runs).sum() and set(
        lives[lives["cause"] == "intervention"]["died"]
    ) == {1}


def test_interventions_and_random_parameters_together():
    model = Model(
        until=2,
        random={"d": Random("uniform(0, 1)", 0.5)},
        species={"N": Species(death="d")},
        interventions=[Intervention(at=0.7, set={"N": 4000})],
    )
    runs, curves = (
        totals(call(model, replicates=30, seed=6, points=2))[:, -1]
        for call in (ibm.simulate, meanfield.solve)
    )
    scores = (runs - curves) / np.sqrt(curves * (1 - curves / 4000))
    assert (
        stats.chi2.sf(scores @ scores, 30)
        > ALPHA
        > stats.chi2.sf(((np.roll(runs, 1) - curves) ** 2 / curves).sum(), 30)
    )


@pytest.mark.parametrize(
    ("change", "flips"),
    [("0.03 * N", True), ("0.1 * N", False), ("N + 2.5", True), ("N + 1", False)],
)
def test_what_flips_the_refuge_model(change, flips):
    model, states = patchpop.load("prey-refuge"), refuges.prey_refuge_attractors()
    start, other = states[::-1] if "*" in change else states
    content = model.replace({"N.initial": start[0] / 2, "P.initial": start[1]}, until=400).to_dict()
    model = Model.from_dict(content | {"interventions": [{"at": 1, "set": {"N": change}}]})
    assert meanfield.solve(model, aggregated=True).density[-1].sum("patch").values == pytest.approx(
        other if flips else start, rel=1e-3
    )


@pytest.mark.parametrize("options", WATCHING)
def test_a_harvest_stops_when_too_few_are_left(options):
    model = Model(
        until=50,
        species={"A": Species(initial=3), "X": Species(initial=9)},
        reactions=[Reaction("A ->", 5), Reaction("2 X ->", 5)],
    )
    assert (final(ibm.simulate(model, replicates=5, seed=7, **options))[..., 0] == [0, 1]).all()


@pytest.mark.verify
@pytest.mark.parametrize("options", ENGINES)
def test_pure_death_ends_with_rates_sixteen_orders_apart(options):
    species = {"slow": Species(initial=5, death=1e-8), "fast": Species(initial=5, death=1e8)}
    counts = ibm.simulate(
        Model(until=1e11, species=species), replicates=5, seed=8, times=[1e-5, 1e11], **options
    ).counts.values
    assert (counts[..., 0] == [[5, 0], [0, 0]]).all()


def test_four_points_and_counts_beyond_32_bits(kernel):
    model = Model.from_dict(
        one_patch(2**40 + 1, 0.3, death=0).to_dict()
        | {"interventions": [{"at": 0.2, "set": {"N": "N + 2^33"}}]}
    )
    runs = ibm.simulate(model, points=4)
    assert runs.time.values.tolist() == [0, 0.1, 0.2, 0.3]
    assert runs.counts.values.ravel().tolist() == [2**40 + 1] * 2 + [2**40 + 2**33 + 1] * 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"set": {"N": 1}}, "either at"),
        ({"at": -1, "set": {"N": 1}}, "0 or more"),
        ({"at": 1, "set": {"M": 1}}, "unknown species or parameter 'M'"),
        ({"at": 1, "set": {"epsilon": 1}}, "not a scale"),
        ({"at": 1, "patch": "c", "set": {"N": 1}}, "unknown patch 'c'"),
        ({"at": 0, "every": 1e-9, "set": {"N": 1}}, "more than 100,000"),
        ({"when": "N > t", "set": {"N": 1}}, "compare t with numbers"),
    ],
)
def test_bad_interventions_are_named(keys, message):
    with pytest.raises(InputError, match=rf"interventions\[1\].*{message}"):
        pond(keys)


@pytest.mark.parametrize("rate", [1, "1 if N > 0 else 0"])
def test_a_solver_restocks_when_a_harvest_has_emptied_the_patch(rate):
    content = one_patch(1, 3, [("N ->", rate)]).to_dict() | {
        "interventions": [{"when": "N <= 0", "set": {"N": 5}}]
    }
    assert meanfield.solve(Model.from_dict(content)).density[-1].item() == pytest.approx(3)
