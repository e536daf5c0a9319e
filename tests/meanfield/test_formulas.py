"""The aggregated model in the parameters' names, and the form in which it is printed."""

import time

import numpy as np
import pytest
import sympy

import patchpop
from meanfield import aggregate
from meanfield.aggregation.formulas import symbolic
from patchpop import Model, Move, Species, load
from patchpop.expressions.derivatives import Dual, differentiating
from patchpop.expressions.evaluation import OPERATIONS, evaluator
from patchpop.expressions.tree import Apply, Parameter
from tests.support.fast import random_fast_model
from tests.support.models import LOGISTIC, awkward


def symbols(names):
    return [sympy.Symbol(name) for name in names.split()]


def assert_same(found, expected):
    assert sympy.cancel(sympy.nsimplify(found) - expected) == 0


def test_the_2005_capacity():
    reduced = aggregate(LOGISTIC.replace(K=[50, 50]), symbolic=True)
    r1, r2, K1, K2, leave, back = symbols("r[rich] r[poor] K[rich] K[poor] leave back")
    u1, u2 = back / (back + leave), leave / (back + leave)
    assert_same(reduced.logistic["N"].r, r1 * u1 + r2 * u2)
    K = K1 * K2 * (r1 * u1 + r2 * u2) / (K2 * r1 * u1**2 + K1 * r2 * u2**2)
    assert_same(reduced.logistic["N"].K, K)
    assert_same(reduced.shares.sel(species="N", patch="rich").item(), u1)
    printed = "\n".join(reduced.lines())
    assert printed.count("back/(back + leave)") == 1
    assert "K[poor]*r[rich]*u[rich]^2 + K[rich]*r[poor]*u[poor]^2" in printed


def test_the_capacity_of_two_well_mixed_patches():
    r1, r2, K1, K2 = symbols("r[p1] r[p2] K[p1] K[p2]")
    found = aggregate(awkward("total-biomass"), symbolic=True).logistic["N"].K
    assert_same(found, 2 * K1 * K2 * (r1 + r2) / (K1 * r2 + K2 * r1))


def test_holling_from_handling():
    N, P, r, K, a, h, e, mu = symbols("N P r K a h e mu")
    reduced, g = aggregate("search-and-handle", symbolic=True), a * N / (1 + a * h * N)
    assert_same(reduced.equations["N"], r * N * (1 - N / K) - g * P)
    assert_same(reduced.equations["P"], (e * g - mu) * P)
    assert r"\frac{a\,N\,P}{a\,h\,N + 1}" in reduced.latex()


def test_the_share_of_hawks():
    G, C = symbols("G C")
    assert_same(aggregate("hawk-dove", symbolic=True).shares.sel(species="H").item(), G / C)


def value_of(model, symbol):
    name, _, patch = symbol.name.rstrip("]").partition("[")
    return model.values[name][model.patches.index(patch) if patch else 0]


QUICK = ["prey-refuge", "fast-epidemic", "emergent-response"]
OTHERS = [
    *("plankton", "holling-resting-predator", "holling-crowded-prey", "beddington-interference"),
    *("beddington-wary-prey", "hawk-dove", "neutral-refuge", "three-scales"),
]


@pytest.mark.parametrize(
    "model",
    [
        *map(load, QUICK),
        *(pytest.param(load(name), marks=pytest.mark.verify) for name in OTHERS),
        *(
            pytest.param(model, marks=pytest.mark.verify)
            for model in (*map(awkward, ["fishery-price", "slow-link"]), random_fast_model(0))
        ),
    ],
    ids=lambda model: model.source.split("/")[-1],
)
def test_formulas_hold_at_other_values_of_the_parameters(model):
    formulas, rng = aggregate(model, symbolic=True).equations, np.random.default_rng(0)
    used = {x for side in formulas.values() for x in side.free_symbols if x.name not in formulas}
    values = {x: value_of(model, x) * rng.uniform(0.9, 1.1) for x in sorted(used, key=str)}
    other = aggregate(model.replace({x.name: value for x, value in values.items()}))
    for state in rng.uniform(0.3, 1.5, (3, len(formulas))) * [
        [1],
        [1],
        [1 + (len(formulas) == 1) * 4],
    ]:
        at = values | dict(zip(map(sympy.Symbol, formulas), state, strict=True))
        found = [float(side.subs(at)) for side in formulas.values()]
        assert found == pytest.approx(other.change(state), rel=1e-6)


def test_numbers_are_tidy():
    assert aggregate(awkward("two-sinks")).lines() == ["dN/dt = -0.25*N"]
    assert aggregate(awkward("roaming-predator")).lines()[2].endswith(" - 0.5*P")
    assert aggregate("prey-refuge").lines()[0].count("*(1 - ") == 2


def test_algebra_that_runs_out_of_time_names_the_shares_and_says_so():
    patches = [f"p{at}" for at in range(8)]
    links = [(a, b) for a in patches for b in patches if a != b]
    model = Model(
        patches=patches,
        until=1,
        parameters={f"m_{a}_{b}": 1 + at / 10 for at, (a, b) in enumerate(links)},
        species={
            "N": Species(
                initial=1, birth=1, death="N", moves=[Move(a, b, f"m_{a}_{b}") for a, b in links]
            )
        },
    )
    began = time.process_time()
    text = str(patchpop.aggregate(model, symbolic=True, time_limit=0.5))
    assert time.process_time() - began < 60  # the algebra would take days
    assert "u[p0]" in text and "m_p0_p1" not in text
    assert "--time-limit" in text


# A series depends only on the time, and `and` and `or` only join comparisons, which have no slope.
@pytest.mark.parametrize("name", sorted(set(OPERATIONS) - {"series", "and", "or"}))
def test_a_formula_has_the_slopes_that_the_solvers_use(name):
    """SymPy has its own rule for each operation, which must agree with that for dual numbers."""
    symbols = sympy.symbols("a b")
    operands = tuple(Parameter(symbol.name) for symbol in symbols)
    if name == "if":
        tree = Apply("if", (Apply("<", operands), *operands))
    else:
        tree = Apply(name, operands[: getattr(OPERATIONS[name], "nin", 2)])
    formula = symbolic.from_tree(tree, lambda leaf: sympy.Symbol(leaf.name))
    for point in np.random.default_rng(1).uniform(0.1, 3, (10, 2)):
        duals = {each.name: Dual(x, {each: 1.0}) for each, x in zip(symbols, point, strict=True)}
        result = evaluator(
            tree, lambda leaf: lambda values: values[leaf.name], differentiating(OPERATIONS)
        )(duals)
        for each in symbols:
            slope = symbolic.value_at(formula.diff(each), dict(zip(symbols, point, strict=True)))
            assert slope == pytest.approx(getattr(result, "slopes", {}).get(each, 0))
