"""Sparse algebra against the dense, and against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

import meanfield
import patchpop
from meanfield.markov.generator import slowest_mixing
from meanfield.markov.gth import GTHElimination
from meanfield.markov.sparse_gth import stationary
from patchpop import Landscape, LimitError, Model, Move, Predation, Random, Species, Trait
from tests.support.exact import Z, mean_z


@given(st.integers(0, 10**6), st.integers(1, 60), st.floats(0.3, 4), st.booleans())
def test_sparse_reduction_agrees_with_the_dense(seed, count, degree, balanced):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-9, 3, (count, count)) * (rng.random((count, count)) < degree / count)
    rates = (rates + rates.T) * rng.uniform(0.1, 9, count) if balanced else rates
    np.fill_diagonal(rates, 0)
    home = np.ones(count, bool)
    dense, found = GTHElimination(rates > 0, home), stationary(sparse.csr_array(rates), home)
    assert [list(group) for group in found.closed] == [list(group) for group in dense.closed]
    for ours, theirs in zip(found[1:], dense.stationary(rates), strict=True):
        assert ours.toarray() == pytest.approx(theirs, rel=1e-9, abs=0)


def ring(count, moves, **keys):
    parameters = {
        "r": [1, 3] * (count // 2),
        "K": np.linspace(2, 6, count),
        **keys.pop("parameters", {}),
    }
    rates = {
        "birth": "r",
        "death": "r * others(N) / K",
        "initial": {"1": 2},
        **keys.pop("rates", {}),
    }
    return Model(
        patches=Landscape(ring=count),
        until=4,
        parameters=parameters,
        species={"N": Species(moves=moves, **rates), **keys.pop("more", {})},
        **keys,
    )


STEP = [Move(to="neighbours", rate="r")]
MODELS = {
    "constant": ring(70, STEP, epsilon=1e-5),
    "crowded": ring(70, [Move(to="neighbours", rate="(1 + N) / (1 + dest(N))")], epsilon=1e-3),
    "hunted": ring(
        62,
        STEP,
        epsilon=0.01,
        more={"P": Species(initial=0.1, death="0.1 * total(P)")},
        predation=[Predation("P", "N", "N", 0.5)],
    ),
    "traits": ring(
        26,
        [Move(to="neighbours", rate="v")],
        epsilon=0.01,
        rates={"death": "v * N / K", "traits": {"v": Trait("choice([1, 3])", redraw="on-arrival")}},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_sparse_solver_agrees_with_the_dense(monkeypatch, name):
    found = meanfield.solve(MODELS[name], points=5).density
    for module in (
        "systems.full",
        "solvers.integration",
        "systems.traits.trait_structured",
        "systems.traits.trait_classes",
    ):
        monkeypatch.setattr(f"meanfield.{module}.is_large", lambda model: False)
    assert found.values == pytest.approx(
        meanfield.solve(MODELS[name], points=5).density.values, rel=1e-5, abs=1e-8
    )


def test_an_invasion_does_not_leak_upstream():
    moves = [Move(to="neighbours", rate="dest(K) > K")]
    model = Model(
        patches=Landscape(chain=200),
        until=200,
        parameters={"K": np.arange(1.0, 201)},
        species={"N": Species(initial={"100": 1}, birth=3, death="N / K", moves=moves)},
    )
    end = meanfield.solve(model, points=2).density.values[-1, 0]
    assert not end[:99].any() and end[99:].min() > 100


def test_a_large_ring_aggregates_to_the_logistic():
    model = ring(1000, STEP, epsilon=1e-9)
    shares = 1 / model.values["r"] / (1 / model.values["r"]).sum()
    r = shares @ model.values["r"]
    reduced = meanfield.aggregate(model)
    assert reduced.logistic["N"][:2] == pytest.approx(
        (r, r / (model.values["r"] * shares**2 / model.values["K"]).sum())
    )
    ends = [
        meanfield.solve(each, points=2, totals_only=True).density[-1].item()
        for each in (model, reduced)
    ]
    assert ends[0] == pytest.approx(ends[1], rel=1e-4)
    assert reduced.to_dict()["one_population"] is True
    assert "too large" in str(meanfield.aggregate(model.replace(epsilon=0.01)))


@pytest.mark.parametrize("count", [10, 2000])
def test_the_slowest_mixing_of_a_ring(count):
    one_way = sparse.csr_array((np.ones(count), (range(count), np.roll(range(count), 1))))
    assert slowest_mixing(one_way + 3 * one_way.T) == pytest.approx(
        4 * (1 - np.cos(2 * np.pi / count)), rel=1e-5
    )


def test_traits_drawn_with_each_patchs_own_parameters():
    species = Species(
        initial=1,
        death="v",
        moves=[Move(to="neighbours", rate=1)],
        traits={"v": Trait("uniform(0, top)")},
    )
    top = np.linspace(1, 2, 40)
    model = Model(
        patches=Landscape(chain=40), until=1, parameters={"top": top}, species={"N": species}
    )
    assert meanfield.solve(model).density[-1].sum() == pytest.approx(
        ((1 - np.exp(-top)) / top).sum(), rel=1e-3
    )


def test_an_ensemble_on_a_landscape():
    species = {"N": Species(initial={"1": 1}, death="d", moves=[Move(to="neighbours", rate=1)])}
    model = Model(
        patches=Landscape(ring=64),
        until=1,
        epsilon=0.1,
        species=species,
        random={"d": Random("choice([0.5])")},
    )
    one_way = np.roll(np.eye(64), 1, axis=1)
    exact = linalg.expm(10 * (one_way + one_way.T - 2 * np.eye(64)))[0] * np.exp(-0.5)
    assert meanfield.solve(model, replicates=2, seed=1).density.values[1, -1, 0] == pytest.approx(
        exact, abs=1e-6
    )
    drawn = model.replace({"d.draw": "uniform(0, 1)"})
    logs = np.log(
        meanfield.solve(drawn, aggregated=True, replicates=50, seed=1, points=2)
        .density[:, -1]
        .sum(["species", "patch"])
    )
    assert mean_z(logs, -0.5) < Z < mean_z(logs, -0.55)


def test_what_cannot_scale_names_its_limit():
    for call, model in (
        (meanfield.equilibria, MODELS["constant"]),
        (meanfield.linear_noise, MODELS["constant"]),
        (meanfield.aggregate, MODELS["crowded"]),
    ):
        with pytest.raises(LimitError, match=r"up to \d+ species times patches, and this has 70"):
            call(model)


@pytest.mark.lengthy
@pytest.mark.verify
def test_validate_says_when_a_landscape_is_not_one_population():
    report = patchpop.validate(patchpop.load("ponds").replace(until=10), seed=1, budget=10)
    assert report.to_dict()["one_population"] is False and report.converges is not False
    assert "too broken up" in " ".join(str(report).split()) and not report.within_tolerance
    river = patchpop.validate("river", seed=1)
    assert river.converges is river.to_dict()["one_population"] is True
