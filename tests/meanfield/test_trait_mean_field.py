import numpy as np
import pytest
from scipy import stats

import patchpop
from meanfield import aggregate, solve
from patchpop import InputError, LimitError, Model, Move, PatchpopWarning, RateError, Species, Trait
from tests.support.models import ALIKE_HUNT, HUNT, LOGISTIC, RANDOM_GROWTH


def total(model, **options):
    return solve(model, **options).density.sum(["species", "patch"]).values


def growing(trait, until=1, **rates):
    return Model(until=until, species={"N": Species(initial=1, traits={"x": trait}, **rates)})


@pytest.mark.verify
@pytest.mark.parametrize(
    ("epsilon", "density", "rich", "poor"),
    [(0.1, 135.3757, 6.975, 0.7197), (0.01, 135.9929, 7.111, 0.7288)],
)
def test_2005_fixed_traits(epsilon, density, rich, poor):
    end = solve(RANDOM_GROWTH.replace(epsilon=epsilon, until=1e5), points=2).isel(time=-1)
    assert end.density.sum() == pytest.approx(density, abs=5e-5)
    assert [float(f"{mean:.4g}") for mean in end.trait_mean.values[0]] == [rich, poor]


@pytest.mark.verify
def test_2005_limit_and_the_wrong_answer_from_mean_traits():
    model = RANDOM_GROWTH.replace(until=1e5)
    assert total(model, aggregated=True)[-1] == pytest.approx(136.0452, abs=5e-5)
    naive = solve(RANDOM_GROWTH, mean_traits=True)
    assert naive.density.values == pytest.approx(solve(LOGISTIC).density.values, rel=1e-6)
    assert "mean traits" in naive.attrs["method"]
    assert "0.25*N*mean(r[rich])" in str(aggregate(model))


def test_inherited_rates_move_the_total_toward_200():
    assert (
        198
        < total(RANDOM_GROWTH.replace({"N.r.inherit": True}, until=200), aggregated=True)[-1]
        < 200
    )


def test_traits_with_no_spread_give_the_plain_ode():
    assert solve(ALIKE_HUNT).density.values == pytest.approx(solve(HUNT).density.values, rel=1e-6)


@pytest.mark.parametrize(
    ("draw", "exact"),
    [
        ("normal(8, 1)", stats.norm(8, 1)),
        ("gamma(0.5, 2)", stats.gamma(0.5, scale=2)),
        ("lognormal(0, 1)", stats.lognorm(1)),
        ("beta(2, 3)", stats.beta(2, 3)),
    ],
)
def test_a_cohort_dies_as_the_laplace_transform(draw, exact):
    assert total(growing(Trait(draw), death="x"))[-1] == pytest.approx(
        exact.expect(lambda x: np.exp(-x), lb=0), rel=1e-5
    )


def test_mutation_spreads_a_neutral_trait_without_bounds():
    # The line of each individual alive has had Poisson(2t) mutations.
    trait = Trait(3, inherit=True, mutation="normal(0.1, 0.2)")
    end = solve(growing(trait, until=20, birth=2, death=2), points=2).isel(time=-1)
    assert (end.trait_mean.item(), end.trait_sd.item() ** 2) == pytest.approx(
        (3 + 40 * 0.1, 40 * 0.05), rel=1e-4
    )


def wanderer(**trait):
    moves = [Move("a", "b", "x"), Move("b", "a", 1)]
    species = Species(
        initial=[1, 0],
        birth="r",
        death="N",
        moves=moves,
        traits={"x": Trait("uniform(1, 3)", **trait)},
    )
    return Model(patches=["a", "b"], until=2, parameters={"r": [3, 0.5]}, species={"N": species})


@pytest.mark.parametrize(
    ("trait", "share"),
    [
        ({}, np.log(2) / 2),
        ({"inherit": True}, np.log(2) / 2),
        ({"redraw": "on-arrival"}, np.log(3) / (2 + np.log(3))),
    ],
)
def test_moves_that_depend_on_traits_aggregate(trait, share):
    model = wanderer(**trait).replace(epsilon=1e-7)
    assert aggregate(model).shares[0, 0] == pytest.approx(share)
    assert total(model, aggregated=True) == pytest.approx(total(model), rel=1e-5)


def test_too_few_classes_are_not_silent():
    with pytest.warns(PatchpopWarning, match="Raise --classes"):
        solved = solve(growing(Trait("uniform(0, 1)"), death="5 * (x > 0.3)"), classes=6)
    assert solved.attrs["classes"] == 6 and solved.attrs["class_error"] > 0.005


def test_too_many_dimensions_name_the_limit():
    species = Species(initial=1, birth="x", traits={"x": Trait("uniform(0, 1)", per_patch=True)})
    for call in (solve, aggregate, patchpop.validate):
        with pytest.raises(LimitError, match=r"5 continuous dimensions.*limit is 4"):
            call(Model(patches=list("abcde"), until=1, species={"N": species}))


def test_a_draw_that_makes_a_rate_negative_names_the_trait():
    with pytest.raises(RateError, match=r"with x = -.*bounds"):
        solve(growing(Trait("normal(1, 1)"), death="x"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"N.r.draw": "unifrom(0, 1)"}, "traits.r.draw: unknown distribution .* 'uniform'"),
        ({"N.r.draw": "normal(1)"}, r"normal\(mean, sd\)"),
        ({"N.r.draw": "normal(1, -1)"}, "sd >= 0"),
        ({"N.r.draw": "choice([1, 2], [0.5, 0.6])"}, "add up to 1"),
        ({"N.r.draw": "choice(1, 2)"}, r"\[values\]"),
        ({"N.r.draw": "uniform(0, N)"}, "only a rate"),
        ({"N.r.bounds": [5, 1]}, "bounds: .*low end first"),
        ({"N.r.bounds": [5, 9]}, "patch 'poor' .* chance 0"),
        ({"N.r.mutation": 1}, "inherit = true"),
        ({"N.r.redraw": "on_arrival"}, '"on-arrival"'),
        ({"N.r.inherit": "yes"}, "true or false"),
        ({"N.r.per_patch": False, "N.birth": "r[rich]"}, "per_patch = true"),
    ],
)
def test_bad_traits_are_caught_on_loading(change, message):
    with pytest.raises(InputError, match=message):
        RANDOM_GROWTH.replace(change)


def test_a_trait_of_another_species_is_caught_on_loading():
    with pytest.raises(InputError, match=r"species.N.death: 'a' is a trait of P"):
        ALIKE_HUNT.replace({"N.death": "a"})
    assert patchpop.loads(ALIKE_HUNT.to_toml()) == ALIKE_HUNT
