"""Traits that pass from one species to another, as between stages or sexes."""

import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import patchpop
from patchpop import (
    Action,
    Intervention,
    Model,
    Move,
    PatchpopWarning,
    Reaction,
    SlipWarning,
    Species,
    Trait,
    simulate,
    solve,
)
from tests.support.exact import Z, mean_z
from tests.support.models import SLOW, awkward

ENGINES = [
    pytest.param({"method": "direct"}, id="individuals"),
    pytest.param({"method": "lazy"}, id="lazy", marks=SLOW),
    pytest.param({"method": "mesa"}, id="mesa", marks=SLOW),
]
BIRTH, MATURING, DEATH, FOUNDERS = 0.8, 1.5, 0.7, 6


def stages(**dynamics):
    """A mutation adds exactly 1, so x counts generations. It has another column in each stage."""
    young = Trait(50, inherit=True, mutation=1)
    old = {"luck": Trait("choice([1, 2])"), "x": Trait(0, inherit=True, mutation=1)}
    species = {"J": Species(traits={"x": young}), "A": Species(initial=FOUNDERS, traits=old)}
    return Model(until=2, species=species, **dynamics)


REACTING = stages(
    reactions=[
        Reaction(equation, rate, per_capita=True)
        for equation, rate in (("A -> A + J", BIRTH), ("J -> A", MATURING), ("A ->", DEATH))
    ]
)
CENSUS = [
    Action("A -> A + J", mean=BIRTH),
    Action("J -> A", chance=0.6),
    Action("A ->", chance=0.3),
]
PULSED = stages(interventions=[Intervention(at=0.5, every=0.5, apply=CENSUS)])


def sum_of_x(model, gain_at_maturing=0):
    """The mean sum of x over the adults, from the linear equations of J, A and their two sums."""
    maturing, death = (MATURING, DEATH) if model is REACTING else (0.6, 0.3)
    change = np.array(
        [
            [-maturing, BIRTH, 0, 0],
            [maturing, -death, 0, 0],
            [0, BIRTH, -maturing, BIRTH],
            [maturing * gain_at_maturing, 0, maturing, -death],
        ]
    )
    step = expm(2 * change) if model is REACTING else np.linalg.matrix_power(np.eye(4) + change, 4)
    return FOUNDERS * step[3, 1]


def adults_x(result):
    end = result.isel(time=-1, patch=0)
    return np.nan_to_num(
        end.trait_mean.sel(trait="A.x").values * end.density.sel(species="A").values
    )


@pytest.mark.parametrize("model", [REACTING, PULSED], ids=["reactions", "pulses"])
@pytest.mark.parametrize("options", ENGINES)
def test_the_young_mutate_and_maturing_does_not(model, options):
    sums = adults_x(simulate(model, replicates=200, points=2, seed=1, **options))
    assert mean_z(sums, sum_of_x(model)) < Z < mean_z(sums, sum_of_x(model, gain_at_maturing=1))


@pytest.mark.parametrize("model", [REACTING, PULSED], ids=["reactions", "pulses"])
def test_the_mean_field_agrees(model):
    assert adults_x(solve(model, points=2)) == pytest.approx(sum_of_x(model), rel=1e-6)


@pytest.mark.parametrize("model", [REACTING, PULSED], ids=["reactions", "pulses"])
@pytest.mark.parametrize("options", ENGINES)
def test_the_line_of_descent_is_unbroken(model, options):
    runs = simulate(model, seed=2, histories=True, **options)
    lives = patchpop.table(runs, "histories").set_index("id")
    later = lives[lives["born"] > 0]
    parents = lives.loc[later["parent"].to_numpy(int)]
    assert {*later["species"]} == {"J", "A"}
    assert (later["species"].to_numpy() != parents["species"].to_numpy()).all()
    assert (later["x"].to_numpy() - parents["x"].to_numpy() == (later["species"] == "J")).all()
    assert later.loc[later["species"] == "A", "luck"].isin([1, 2]).all()


def test_only_the_large_breed_so_all_the_young_are_large():
    model = awkward("stage-heredity")
    young = patchpop.table(simulate(model, seed=1, individuals=True), "individuals")
    assert young.loc[young["species"] == "J", "x"].min() > 5.5
    # The parents are the part of a normal law that lies half a standard deviation above its mean.
    mean_of_the_tail = stats.truncnorm.mean(0.5, np.inf, loc=5)
    with pytest.warns(PatchpopWarning, match="Raise --classes"):  # a step converges slowly
        solved = solve(model, classes=400).trait_mean.sel(trait="J.x")
    assert solved[-1].item() == pytest.approx(mean_of_the_tail, rel=0.012)


@pytest.mark.parametrize("aggregated", [False, True])
def test_a_value_for_each_patch_passes_on_whole(aggregated):
    moves, fresh = [Move(to="all", rate=1)], Trait(9, per_patch=True, inherit=True)
    species = {
        "F": Species(initial=5, moves=moves, traits={"x": Trait("q", per_patch=True)}),
        "M": Species(moves=moves, traits={"x": fresh}),
    }
    model = Model(
        patches=["a", "b"],
        until=1,
        parameters={"q": [2, 3]},
        species=species,
        reactions=[Reaction("F -> F + M", 3, per_capita=True)],
    )
    result = solve(model, aggregated=True) if aggregated else simulate(model, seed=1)
    assert result.trait_mean.sel(trait="M.x").isel(time=-1).values.ravel() == pytest.approx([2, 3])


@pytest.mark.parametrize(
    ("young", "old", "message"),
    [
        ({"x": Trait(1, inherit=True)}, {}, "J.traits.x.inherit has no effect"),
        ({"x": Trait(1, inherit=True)}, {"x": Trait(1, per_patch=True)}, "same per_patch"),
        (
            {"x": Trait(1, inherit=True)},
            {"x": Trait(1, inherit=True, mutation=1)},
            "A.traits.x.mutation has no effect",
        ),
    ],
)
def test_heredity_that_cannot_act_is_pointed_out(young, old, message):
    species = {"J": Species(traits=young), "A": Species(initial=1, traits=old)}
    with pytest.warns(SlipWarning, match=message):
        Model(until=1, species=species, reactions=REACTING.reactions)


def test_heredity_that_acts_is_not():
    with warnings.catch_warnings():
        warnings.simplefilter("error", SlipWarning)
        for model in (REACTING, PULSED, awkward("stage-heredity"), patchpop.load("random-growth")):
            assert not patchpop.loads(model.to_toml()).warnings
