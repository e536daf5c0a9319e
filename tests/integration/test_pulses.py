"""Interventions that act on individuals, against exact laws."""

import math
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import stats

import patchpop
from patchpop import (
    Action,
    InputError,
    Intervention,
    Model,
    Move,
    PatchpopWarning,
    RateError,
    Reaction,
    Species,
    Trait,
    simulate,
    solve,
)
from tests.support.exact import ALPHA, Z, final, fit, master_equation, mean_z
from tests.support.models import ENGINES, WATCHING, awkward, changed
from tests.support.references import SIX_DECIMALS, invasion


def pulsed(*actions, species=None, timing=None, **more):
    return Model(
        species=species or {"N": Species(initial=4)},
        interventions=[Intervention(apply=actions, **(timing or {"at": 1}))],
        **{"until": 2} | more,
    )


def runs_of(model, options=None, replicates=1500, **more):
    return simulate(model, replicates=replicates, seed=1, points=2, **(options or {}), **more)


def law(distribution, most=60):
    return {(k,): distribution.pmf(k) for k in range(most)}


@pytest.mark.verify
def test_vaccination_conserves_individuals():
    species = {"S": Species(initial=5), "V": Species()}
    model = pulsed(
        Action("S -> V", chance=0.5), species=species, patches=patchpop.Landscape(chain=30)
    )
    counts = final(runs_of(model)).sum(axis=-1)
    assert (counts.sum(axis=1) == 150).all()
    assert fit(counts[:, 1], law(stats.binom(150, 0.5), 151)) > ALPHA
    assert fit(counts[:, 1], law(stats.binom(150, 0.49), 151)) < ALPHA


@pytest.mark.verify
def test_a_yearly_cull_of_four_animals():
    model = pulsed(Action("N ->", chance=0.1), timing={"at": 1, "every": 1}, until=20)
    assert solve(model).density[-1].item() == pytest.approx(4 * 0.9**20)
    counts = final(runs_of(model, replicates=600))
    assert (
        fit(counts, law(stats.binom(4, 0.9**20)))
        > ALPHA
        > fit(counts, law(stats.binom(4, 0.88**20)))
    )


@pytest.mark.parametrize("wanted", [{"N": "0.9 * N"}, {"N": "0.625 * N"}])
def test_set_warns_once_when_rounding_changes_its_effect(wanted):
    model = changed(pulsed(Action("N ->", chance=1)), interventions=[{"at": 1, "set": wanted}])
    with pytest.warns(PatchpopWarning, match=r"interventions\[1\]: rounding.*`apply`") as heard:
        simulate(model, replicates=5, seed=1)
    assert len(heard) == 1
    simulate(
        model.replace(size=1001), seed=1
    )  # where it matters little, any warning fails the test


CENSUS = pulsed(
    Action("A -> A + J", mean=0.6),
    Action("A ->", chance=0.3),
    Action("J -> A", chance=0.5),
    Action("J ->", chance=0.2),
    Action("J -> J", number=1, to="b"),
    species={"J": Species(initial=[2, 0]), "A": Species(initial=[2, 0])},
    patches=["a", "b"],
)


def census_law(eggs):
    chances = Counter()
    for grown, dead, born, lost in np.ndindex(3, 3, 12, 3):
        if (left := 2 - grown - dead) >= 0:
            chance = stats.multinomial.pmf([grown, dead, left], 2, [0.5, 0.2, 0.3])
            chance *= stats.poisson.pmf(born, 2 * eggs) * stats.binom.pmf(lost, 2, 0.3)
            chances[left - min(left, 1) + born, min(left, 1), 2 - lost + grown, 0] += chance
    return chances


@pytest.mark.parametrize("options", ENGINES)
def test_entries_see_the_state_before_and_compete(options):
    counts = final(runs_of(CENSUS, options, 3000))
    assert fit(counts, census_law(0.6)) > ALPHA > fit(counts, census_law(0.75))


def test_the_ode_applies_the_means():
    assert solve(CENSUS).density[-1].values.ravel() == pytest.approx([1.2, 0.6, 2.4, 0])


@pytest.mark.parametrize("options", WATCHING)
def test_a_pulse_on_a_condition(options):
    """Three are culled each time that there are five."""

    def transitions(culled):
        return lambda n: [(n, (n + 1 if n < 4 else 5 - culled,))]

    species = {"N": Species(initial=1, birth=1)}
    model = pulsed(Action("N ->", number=3), species=species, timing={"when": "N >= 5"})
    counts = final(runs_of(model, options, 600))
    assert fit(counts, master_equation((1,), transitions(3), 2)) > ALPHA
    assert fit(counts, master_equation((1,), transitions(2), 2)) < ALPHA


@pytest.mark.verify
@pytest.mark.parametrize("method", ["direct", "mesa", "lazy"])
def test_those_who_are_moved_keep_their_identity_and_traits(method):
    size = Trait("uniform(0, 1)", inherit=True)
    model = pulsed(
        Action("N -> N", chance="x > 0.5", to="east"),
        Action("N -> N + N", mean="2 * (x < 0.2)"),
        species={"N": Species(initial=[200, 0], traits={"x": size})},
        patches=["west", "east"],
    )
    before, after = (
        patchpop.table(
            runs_of(model.replace(until=end), None, 1, method=method, individuals=True),
            "individuals",
        )
        for end in (0.5, 2)
    )
    old, young = after[after["id"] < 200], after[after["id"] >= 200]
    assert old["x"].tolist() == before["x"].tolist()
    assert ((old["patch"] == "east") == (old["x"] > 0.5)).all()
    assert len(young) > 30 and (young["born"] == 1).all()
    assert young["x"].tolist() == before["x"][young["parent"].astype(int)].tolist()
    assert solve(model, classes=400).density[-1].values.ravel() == pytest.approx(
        [180, 100], rel=0.01
    )


@pytest.mark.parametrize("options", ENGINES)
def test_catastrophes_strike_each_patch_at_poisson_times(options):
    model = pulsed(
        Action("N ->", chance=1),
        patches=["a", "b"],
        timing={"rate": "k"},
        parameters={"k": [0.2, 0.7]},
    )
    counts = final(runs_of(model, options, 1000))

    def survivors(k):
        a, b = math.exp(-0.4), math.exp(-2 * k)
        return {
            (4 * i, 4 * j): (a if i else 1 - a) * (b if j else 1 - b) for i, j in np.ndindex(2, 2)
        }

    assert fit(counts, survivors(0.7)) > ALPHA > fit(counts, survivors(0.5))
    assert (solve(model, replicates=8, seed=1).density[:, -1] == counts[:8]).all()


def test_a_table_releases_and_transfers(tmp_path):
    (tmp_path / "moves.csv").write_text(
        "Time;Patch;released;sent;dest;note\n1,5;b;0;2;c;x\n1;a;10;0;a;\n1;b;7;0;b;\n1;a;1;3;b;\n9;a;5;0;a;\n"
    )
    (tmp_path / "model.toml").write_text(
        'patches = ["a", "b", "c"]\nuntil = 2\n[species.N]\n[[interventions]]\ntable = "moves.csv"\napply = ['
        '{ equation = "-> N", number = "released" }, { equation = "N -> N", number = "sent", to = "dest" }]'
    )
    model = patchpop.load(tmp_path / "model.toml")
    (tmp_path / "moves.csv").unlink()
    model = patchpop.loads(model.to_toml())
    expected = [[0, 0, 0], [8, 10, 0], [8, 8, 2]]
    assert simulate(model, times=[0.9, 1, 2], seed=1).counts[0, :, 0].values.tolist() == expected
    assert solve(model, times=[0.9, 1, 2]).density[:, 0].values == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("time,patch,n\n1,a,1\n2,d,1", r"rows\.csv: row 3: unknown patch 'd'"),
        ("time,patch,n\n1,a,\n2,b,1", r"rows\.csv: row 2: n is missing"),
        ("time,patch,n\n1,a,1\n-2,b,1", "row 3: that is before t = 0"),
        ("time,patch,n\n1,a,1\nsoon,b,1", "row 3: time is 'soon'"),
        ("time,site,n\n1,a,1", "no column is headed patch"),
        ("time,patch,m\n1,a,1", "unknown column 'n'"),
        ("time,patch,n\n2024-03-01,a,1", "origin"),
    ],
)
def test_a_bad_table_names_its_file_and_row(rows, message, tmp_path):
    (path := tmp_path / "rows.csv").write_text(rows)
    with pytest.raises(InputError, match=message):
        pulsed(Action("-> N", number="n"), timing={"table": path}, patches=["a", "b"])


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ([Action("N ->", chance=1.5)], r"apply\[1\]\.chance is 1.5"),
        ([Action("N ->", chance=0.6), Action("N ->", chance=0.6)], "add up to 1.2"),
        ([Action("N ->")], "give one of chance, mean and number"),
        ([Action("N ->", mean=1)], "Use chance"),
        ([Action("-> N", chance=0.5)], "Use number or mean"),
        ([Action("2 N -> N", chance=0.5)], "one individual at a time"),
        ([Action("N -> N", chance=0.5, to="moon")], "unknown patch 'moon'"),
        ([Action("N ->", number=-1)], "0 or more"),
    ],
)
def test_a_bad_action_names_its_key(actions, message):
    with pytest.raises(InputError, match=message):
        pulsed(*actions)


@pytest.mark.parametrize("call", [simulate, solve])
def test_a_chance_that_turns_bad_names_the_time(call):
    with pytest.raises(RateError, match=r"apply\[1\]: in patch 'patch' at t = 1, chance is 2"):
        call(pulsed(Action("N ->", chance="N / 2")))


def test_head_counts_in_billions_and_parts_of_an_individual():
    many = pulsed(Action("N ->", chance=0.25), species={"N": Species(initial=4e12)})
    assert mean_z(final(runs_of(many, None, 50)).ravel(), 3e12) < Z
    counts = final(runs_of(pulsed(Action("-> N", number=0.3)))).ravel()
    assert set(counts) == {4, 5} and mean_z(counts, 4.3) < Z < mean_z(counts, 4.2)


PONDS = Model(
    patches=["alder", "birch", "cress"],
    until=6,
    parameters={"habitat": [1, 1, 0]},
    species={
        "N": Species(
            lives_in="habitat > 0",
            initial=10,
            birth=1,
            death="others(N) / 10",
            moves=[Move(to="all", rate=1)],
        )
    },
    interventions=[
        Intervention(at=2, patch="birch", set={"habitat": 0}),
        Intervention(at=2, patch="cress", set={"habitat": 1}),
    ],
)


@pytest.mark.parametrize("options", ENGINES)
def test_habitat_is_destroyed_and_restored(options):
    counts = simulate(PONDS, replicates=5, seed=1, points=13, **options).counts.sum("replicate")[
        :, 0
    ]
    assert not counts[:4, 2].any() and counts[:4, 1].all()
    assert not counts[4:, 1].any() and counts[5:, 2].all()


@pytest.mark.parametrize("aggregated", [False, True])
def test_the_odes_follow_the_habitat(aggregated):
    density = solve(PONDS.replace(until=30), aggregated=aggregated, times=[1, 30]).density[:, 0]
    assert density.values == pytest.approx(np.array([[10, 10, 0], [10, 0, 10]]), abs=1e-6)


@pytest.mark.parametrize("epsilon", [1, 10, 0])
def test_the_trout_census(epsilon):
    multiplier = invasion.trout_multiplier(epsilon)
    model = awkward("trout-census").replace(epsilon=epsilon or 0.001, until=80)
    totals = solve(model, aggregated=not epsilon, times=[79, 80]).density.sum(["species", "patch"])
    assert (totals[1] / totals[0]).item() == pytest.approx(multiplier, abs=SIX_DECIMALS)


def two_patches(*interventions, rates=(1, 2)):
    moves = [Move(to="b", rate=rates[0], from_="a"), Move(to="a", rate=rates[1], from_="b")]
    species = {"N": Species(initial=1, death="1 if t > 9 else 0", moves=moves)}
    return Model(
        patches=["a", "b"], species=species, interventions=interventions, epsilon=0.01, until=2
    )


@pytest.mark.parametrize(("second", "left", "formulas"), [(1, 0.44, 1), (1.5, 0.36, 2)])
def test_no_formula_takes_shares_to_settle_within_an_instant(second, left, formulas):
    cull = {"patch": "a", "apply": [Action("N ->", chance=0.6)]}
    model = two_patches(Intervention(at=1, **cull), Intervention(at=second, **cull))
    assert solve(model, aggregated=True).density[-1].sum() == pytest.approx(2 * left)
    reduced = patchpop.aggregate(model)
    factors = [float(after["N"].coeff(sympy.Symbol("N"))) for after in reduced.pulses.values()]
    assert factors == pytest.approx([0.6] * formulas)
    assert ("same instant" in str(reduced)) == (formulas == 1)


def test_shares_stay_finite_when_a_move_is_switched_off():
    model = two_patches(rates=("1 if t < 1 else 0", "0 if t < 1 else 1"))
    shares = patchpop.aggregate(model).definitions
    values = [float(shares[f"u[{p}]"].subs("t", time)) for time in (0.5, 1.5) for p in "ab"]
    assert values == [0, 1, 1, 0]


def test_a_pulse_to_a_removed_patch_is_not_dropped_silently():
    model = two_patches(Intervention(at=1, apply=[Action("N -> N + N", mean=2, to="b")]))
    with pytest.warns(PatchpopWarning, match="its `to` patch, 'b', is removed"):
        model.replace(removed=["b"])


def test_the_aggregated_leslie_matrix():
    after = patchpop.aggregate(awkward("trout-census")).pulses["interventions[1]"]
    matrix = [[float(after[row].coeff(sympy.Symbol(column))) for column in "JA"] for row in "JA"]
    assert matrix == pytest.approx(np.array([[0, 13 / 6], [11 / 40, 19 / 30]]))


@pytest.mark.verify
@pytest.mark.lengthy
@pytest.mark.parametrize("model", [awkward("trout-census"), "river-trout"], ids=["two", "river"])
def test_the_trout_converge(model):
    assert patchpop.validate(model, seed=1).converges is True


def test_a_dam_lowers_the_trout():
    free, dammed = (
        solve(patchpop.load("river-trout").replace(dam=dam), aggregated=True).density[-1].sum()
        for dam in (0, 1)
    )
    assert dammed < 0.8 * free


@pytest.mark.parametrize("options", ENGINES)
def test_poisson_starts_and_per_capita_reactions(options):
    model = Model(
        until=1,
        size=2,
        species={"J": Species(initial=1.25, initial_draw="poisson"), "A": Species()},
        reactions=[Reaction("J -> A", 0.7, per_capita=True)],
    )

    def stages(start):
        means = start * np.array([math.exp(-0.7), 1 - math.exp(-0.7)])
        return {state: stats.poisson.pmf(state, means).prod() for state in np.ndindex(15, 15)}

    counts = final(runs_of(model, options))
    assert fit(counts, stages(2.5)) > ALPHA > fit(counts, stages(3))
    assert solve(model).density[-1, 0].item() == pytest.approx(1.25 * math.exp(-0.7))


def test_stages_have_a_combined_total_and_occupancy():
    runs = simulate(
        patchpop.load("river-trout").replace({"J.initial": 1, "A.initial": 1}, size=1, until=2),
        replicates=3,
        seed=1,
    )
    trout, both = patchpop.combined(runs).sel(species="trout"), runs.counts.sum("species")
    assert (trout.counts == both).all() and (trout.occupied == (both > 0).mean("patch")).all()
    assert (trout.occupied > (runs.counts > 0).mean("patch").max("species")).any()


def test_a_checkpoint_and_a_sweep_take_pulses(tmp_path):
    table = pd.DataFrame({"time": [0.5, 1.5], "n": [3, 4]})
    model = pulsed(Action("-> N", mean="n * k"), timing={"table": table}, parameters={"k": 1})
    saved = simulate(model, replicates=20, seed=1, checkpoint=tmp_path / "run.checkpoint")
    assert saved.counts.equals(simulate(model, replicates=20, seed=1).counts)
    swept = patchpop.sweep(model, {"k": [1, 2]}, replicates=5, seed=1)
    assert swept.final_predicted.values.ravel() == pytest.approx([11, 18])


def test_what_cannot_take_pulses_says_so(tmp_path):
    with pytest.raises(InputError, match="SBML cannot state interventions with `apply`"):
        patchpop.export(CENSUS, tmp_path / "model.xml")
