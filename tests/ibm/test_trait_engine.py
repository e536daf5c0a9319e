"""The individuals' kernel. Each form of model takes a while to compile, so the tests share a few."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

import ibm
import ibm.runtime.driver
import meanfield
import patchpop
from patchpop import LimitError, Model, RateError, Reaction, Species, Trait, table
from patchpop.expressions import intervals
from tests.support.exact import ALPHA, Z, final, fit, master_equation, mean_z
from tests.support.models import (
    ALIKE_HUNT,
    NICHE,
    RANDOM_GROWTH,
    VARIED_HUNT,
    hunt_transitions,
    niche_distribution,
    two_valued_counts,
)
from tests.support.tables import check_tables


def p_value(samples_of, right, wrong, exact):
    assert fit(samples_of(wrong), exact) < ALPHA
    return fit(samples_of(right), exact)


@pytest.mark.verify
def test_a_rate_that_does_not_factor():
    def samples(model):
        return two_valued_counts(
            ibm.simulate(model, replicates=15_000, seed=1, points=2, threads=1), 1, 2.5
        )

    assert p_value(samples, NICHE, NICHE.replace(b=2.2), niche_distribution()) > ALPHA


@pytest.mark.verify
def test_traits_with_no_spread_give_the_counts_distribution():
    def samples(model):
        return final(ibm.simulate(model, replicates=15_000, seed=2, points=2, threads=1))

    exact = master_equation((3, 1, 2, 0), hunt_transitions, 1, most=32)
    assert p_value(samples, ALIKE_HUNT, ALIKE_HUNT.replace({"P.a.draw": 1.7}), exact) > ALPHA


@pytest.mark.verify
def test_reactions_totals_and_a_rate_with_a_pole():
    # Strains pass from the infecting individual. No interval bounds the death rate near I = 2.5.
    infected = Species(
        initial=1,
        death="0.2 * v / abs(total(I) - 2.5)",
        traits={"v": Trait("choice([1, 3])", inherit=True)},
    )
    model = Model(
        until=1,
        parameters={"k": 0.3},
        species={"I": infected, "S": Species(initial=3)},
        reactions=[
            Reaction("I + S -> 2 I", "k * v * I * S"),
            Reaction("-> I", 0.5),
            Reaction("S + I -> 2 I", "0.1 * S"),
        ],
    )

    def transitions(mild, harsh, s):
        n = mild + harsh
        for count, v, step in ((mild, 1, np.array([1, 0, 0])), (harsh, 3, np.array([0, 1, 0]))):
            state = np.array([mild, harsh, s])
            yield count * 0.2 * v / abs(n - 2.5), tuple(state - step)
            yield count * s * (0.3 * v + 0.1 / max(n, 1)), tuple(state + step - [0, 0, 1])
            yield 0.25, tuple(state + step)

    halves = [master_equation(start, transitions, 1, most=14) for start in ((1, 0, 3), (0, 1, 3))]
    exact = {
        state: sum(half.get(state, 0) for half in halves) / 2 for state in halves[0] | halves[1]
    }

    def samples(model):
        runs = ibm.simulate(model, replicates=15_000, seed=3, points=2, threads=1)
        return np.column_stack([two_valued_counts(runs, 1, 3, "I"), final(runs)[:, 1]])

    assert p_value(samples, model, model.replace(k=0.34), exact) > ALPHA


def late_means(model, replicates):
    runs = ibm.simulate(
        model, replicates=replicates, seed=4, times=np.linspace(model.until / 2, model.until, 50)
    )
    total = runs.density.sum(["species", "patch"]).mean("time").values
    return total, *runs.trait_mean.mean("time").values[:, 0].T


@pytest.mark.lengthy
@pytest.mark.verify
@pytest.mark.parametrize(
    ("epsilon", "expected"), [(0.1, (135.3757, 6.975, 0.7197)), (0.01, (135.9929, 7.111, 0.7288))]
)
def test_2005_fixed_traits(epsilon, expected):
    # By t = 150 the pile-up's tail has nearly filled, and finite size shifts the total by 0.03.
    total, rich, poor = late_means(RANDOM_GROWTH.replace(epsilon=epsilon, size=4, until=300), 64)
    assert max(map(mean_z, (total, rich, poor), expected)) < Z
    assert mean_z(total, expected[0] + 0.65) > Z  # about where mean traits would put it
    assert mean_z(rich, 1.02 * expected[1]) > Z


def replicator(times):
    """Inherited rates on a 40 by 40 grid, written apart from the product."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    r = np.array(np.meshgrid(10 * (nodes + 1), nodes + 1)).reshape(2, -1)

    def change(_, state):
        n = state.reshape(2, -1)
        net = (3 * n[0] - n[1]) / 0.1
        return (r * n * (1 - n.sum(axis=1, keepdims=True) / 50) + [-net, net]).ravel()

    start = np.tile(10 * np.outer(weights, weights).ravel() / 4, 2)
    n = solve_ivp(change, (0, times[-1]), start, t_eval=times, rtol=1e-9, atol=1e-12).y.T.reshape(
        len(times), 2, -1
    )
    return n.sum(axis=(1, 2)), (n * r).sum(axis=2) / n.sum(axis=2)


@pytest.mark.verify
def test_inherited_traits_follow_the_replicator_equation():
    model, times = RANDOM_GROWTH.replace({"N.r.inherit": True}, size=200, until=2), [0.3, 1, 2]
    totals, means = replicator(times)
    solved = meanfield.solve(model, times=times)
    assert solved.density.sum(["species", "patch"]).values == pytest.approx(totals, rel=1e-6)
    assert solved.trait_mean.values[:, 0] == pytest.approx(means, rel=1e-6)
    runs = ibm.simulate(model, replicates=24, seed=5, times=times)
    seen = np.column_stack(
        [runs.density.sum(["species", "patch"]), runs.trait_mean.values.reshape(24, -1)]
    )
    expected = np.append(totals, means)
    assert max(map(mean_z, seen.T, expected)) < Z
    assert min(map(mean_z, seen.T, 1.04 * expected)) > Z


@pytest.mark.verify
def test_individuals_follow_the_mean_field_with_mutation_redraws_and_predation():
    model = VARIED_HUNT.replace(size=3000, until=2)
    solved, runs = (
        meanfield.solve(model, points=2).isel(time=-1),
        ibm.simulate(model, replicates=240, seed=6, points=2),
    )
    for name in ("density", "trait_mean", "trait_sd"):
        expected, seen = (
            solved[name].values.ravel()[:3],
            runs[name].values[:, -1].reshape(240, -1).T[:3],
        )
        assert max(map(mean_z, seen, expected)) < Z
        assert min(map(mean_z, seen, 1.05 * expected)) > Z


@pytest.mark.parametrize(
    ("draw", "bounds", "exact"),
    [
        ("uniform(1, 3)", None, stats.uniform(1, 2)),
        ("normal(9, 1)", None, stats.norm(9, 1)),
        ("normal(0, 2)", [1, 4], stats.truncnorm(0.5, 2, scale=2)),
        ("lognormal(1, 2)", None, stats.lognorm(2, scale=np.e)),
        ("exponential(2)", None, stats.expon(scale=2)),
        ("gamma(0.3, 2)", None, stats.gamma(0.3, scale=2)),
        ("gamma(4, 0.5)", None, stats.gamma(4, scale=0.5)),
        ("beta(0.5, 3)", None, stats.beta(0.5, 3)),
    ],
)
def test_draws(draw, bounds, exact):
    model = RANDOM_GROWTH.replace({"N.r.draw": draw, "N.r.bounds": bounds}, size=5000, until=1e-12)
    values = table(ibm.simulate(model, seed=7, points=2, individuals=True), "individuals")[
        "r[poor]"
    ]
    assert (
        stats.kstest(values, exact.cdf).pvalue
        > ALPHA
        > stats.kstest(1.1 * values, exact.cdf).pvalue
    )


def test_a_heavy_tail_is_exact():
    # With K huge and no moves, each founder of rate r has Poisson(r t) children of its own.
    model = RANDOM_GROWTH.replace(
        {"N.r.draw": "lognormal(0, 1.5)"}, K=1e300, leave=0, back=0, size=2000, until=0.1
    )
    lives = table(ibm.simulate(model, seed=8, points=2, histories=True), "histories")
    founders = lives[lives.parent.isna() & (lives.patch == "rich")]
    children = lives.parent.value_counts().reindex(founders.id, fill_value=0).to_numpy()
    expected = 0.1 * founders["r[rich]"].to_numpy()
    for chosen in (expected < 1, expected >= 1):
        seen, mean = children[chosen].sum(), expected[chosen].sum()
        assert abs(seen - mean) < Z * np.sqrt(mean) < abs(seen - 1.3 * mean)


@pytest.fixture(scope="module")
def lives():
    return ibm.simulate(
        VARIED_HUNT.replace(size=60, until=3),
        replicates=3,
        seed=9,
        points=7,
        individuals=True,
        histories=True,
        paths=True,
        follow=15,
    )


def test_the_tables_agree_with_the_counts_and_each_other(lives):
    check_tables(lives)


def test_tables_survive_saving(lives, tmp_path):
    patchpop.save_result(lives, tmp_path / "x.nc")
    assert table(patchpop.load_result(tmp_path / "x.nc"), "histories").equals(
        table(lives, "histories")
    )
    assert set(table(lives.sel(replicate=[1]), "paths").replicate) == {1}


def test_a_replicate_does_not_depend_on_threads_pauses_or_tables(lives, monkeypatch):
    monkeypatch.setattr(ibm.runtime.driver, "_SLICE_SECONDS", 0)
    again = ibm.simulate(
        VARIED_HUNT.replace(size=60, until=3), replicates=2, seed=9, points=7, threads=1
    )
    assert again.equals(lives[list(again.data_vars)].isel(replicate=[0, 1]))


def test_records_survive_a_growing_population():
    model = RANDOM_GROWTH.replace({"N.r.inherit": True}, K=2e4, epsilon=1, until=2)
    alive = table(runs := ibm.simulate(model, seed=1, individuals=True), "individuals")
    assert len(alive) == alive.id.nunique() == final(runs).sum() > 20_000
    assert len(alive[["r[rich]", "r[poor]"]].drop_duplicates()) <= 20


def test_a_draw_that_makes_a_rate_negative_names_the_trait():
    with pytest.raises(RateError, match=r"negative.*with r = -.*bounds in species.N.traits.r"):
        ibm.simulate(RANDOM_GROWTH.replace({"N.r.draw": "normal(mean_r, 1)"}), seed=1)


def test_limits():
    with pytest.raises(
        LimitError, match=r"histories pass the memory limit of 0.001 GB.*--max-memory"
    ):
        ibm.simulate(RANDOM_GROWTH.replace(size=50), seed=1, histories=True, max_memory=0.001)
    with pytest.raises(LimitError, match="--max-population"):
        ibm.simulate(RANDOM_GROWTH, seed=1, max_population=50)
    stuck = {"N.r.inherit": True, "N.r.mutation": 100, "N.r.bounds": [0, 20]}
    with pytest.raises(RateError, match=r"mutations in a row"):
        ibm.simulate(RANDOM_GROWTH.replace(stuck), seed=1)


UNARY = ["negative", "absolute", "sqrt", "log", "sin", "cos"]
BINARY = [
    "add",
    "subtract",
    "multiply",
    "divide",
    "power",
    "mod",
    "less",
    "less_equal",
    "greater",
    "greater_equal",
    "equal",
    "not_equal",
]
three_points = st.lists(
    st.integers(-4, 4).map(float) | st.floats(-9, 9), min_size=3, max_size=3
).map(sorted)


@pytest.mark.parametrize("name", UNARY + BINARY)
def test_intervals_hold_every_value(name):
    operation = getattr(intervals, name)
    bound = numba.njit(
        (lambda a, b: operation(a)) if name in UNARY else (lambda a, b: operation(a, b))
    )

    @given(three_points, three_points | st.integers(-3, 3).map(lambda n: [float(n)] * 3))
    def holds(a, b):
        with np.errstate(all="ignore"):
            value = float(getattr(np, name)(*([a[1]] if name in UNARY else [a[1], b[1]])))
        low, high = bound((a[0], a[2]), (b[0], b[2]))
        slack = 1e-12 * (1 + abs(value))
        assert not (value < low - slack or value > high + slack)

    holds()
