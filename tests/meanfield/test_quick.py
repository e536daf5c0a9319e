"""The quick solver: its accuracy, its two forms, and that it hands over when it is out of its depth."""

import itertools

import numpy as np
import pytest

import patchpop
from meanfield.solvers import integration, quick, radau
from patchpop import Intervention, Model, Move, Reaction, Series, Species, solve
from patchpop.expressions import tape
from tests.support.models import LOGISTIC, awkward


@pytest.fixture
def handed_over(monkeypatch):
    """It has an entry for each time that the careful solver begins."""
    begun, prepare = [], integration.Integration._prepare_with_care
    monkeypatch.setattr(
        integration.Integration, "_prepare_with_care", lambda self: begun.append(prepare(self))
    )
    return begun


def one(until=3, **keys):
    return Model(until=until, species={"N": Species(**keys)})


def test_every_operation_is_numpys():
    values = [-np.inf, -2.5, -1.0, 0.0, 0.5, 2.0, 3.0]
    for code, name in enumerate(tape.OPERATIONS[:-1]):
        assert getattr(radau, name.upper()) == code
        function = getattr(np, name)
        own = values[1:] if name in ("power", "remainder", "floor", "ceil") else values
        for operands in itertools.product(own, repeat=getattr(function, "nin", 3)):
            registers = [*operands, *[0.0] * (4 - len(operands))]
            radau.run_tape([[code, 3, 0, 1, 2]], 1, registers, [])
            with np.errstate(all="ignore"):
                expected = float(function(*operands))
            assert registers[3] == pytest.approx(expected, nan_ok=True), (name, operands)


@pytest.mark.parametrize("epsilon", [1, 1e-3, 1e-9])
def test_it_has_ten_digits_however_stiff(epsilon, handed_over):
    """Two patches with the same rates have the total of one logistic equation."""
    species = Species(
        initial=[3, 0], birth=2, death="total(N) / 50", moves=[Move(to="all", rate=1)]
    )
    solved = solve(Model(patches=["a", "b"], epsilon=epsilon, until=8, species={"N": species}))
    times = solved.time.values
    total = 100 / (1 + 97 / 3 * np.exp(-2 * times))
    first = total * (1 + np.exp(-2 * times / epsilon)) / 2
    assert solved.density.values[:, 0, 0] == pytest.approx(first, rel=1e-10)
    assert not handed_over


def test_a_deep_trough_keeps_its_digits_and_the_absent_stay_absent(handed_over):
    species = {
        "N": Species(initial=1, birth="40 * t", death=200),
        "M": Species(initial=1e6, birth="N", death="N"),
        "Q": Species(birth="50 * M / 1e6"),
    }
    solved = solve(Model(until=10, species=species)).density.values[..., 0]
    times = np.linspace(0, 10, 101)
    assert solved[:, 0] / np.exp(20 * times**2 - 200 * times) == pytest.approx(1, rel=1e-8)
    assert solved[:, 0].min() < 1e-200 and not solved[:, 2].any() and not handed_over


def test_a_long_chain_fills_from_one_end(handed_over):
    names = [f"S{k}" for k in range(12)]
    species = {name: Species(initial=1.0 * (name == "S0")) for name in names}
    steps = [Reaction(f"{a} -> {b}", a) for a, b in itertools.pairwise(names)]
    end = solve(Model(until=2, species=species, reactions=steps)).density.values[-1, :-1, 0]
    poisson = np.exp(-2) * np.cumprod([1, *(2 / k for k in range(1, 11))])
    assert end == pytest.approx(poisson, rel=1e-9) and not handed_over


@pytest.mark.parametrize(
    ("model", "end"),
    [
        (one(initial=1, birth="1 if N < 2 else 0"), 2),
        (one(initial=2, death="1 / N"), 0),
        (one(initial=1, birth="1 / N", death="5 / N * (abs(N - 3) < 1e-4)"), 3 - 1e-4),
        (one(initial=1, death=400), 0),
    ],
    ids=["a jump", "running out", "a narrow window", "underflow"],
)
def test_it_hands_over_what_it_cannot_do(model, end, handed_over):
    assert solve(model).density[-1].item() == pytest.approx(end, rel=1e-5, abs=1e-9)
    assert handed_over


def test_a_condition_that_never_changes_is_no_obstacle(handed_over):
    solved = solve(one(initial=1, birth="1 if N < 99 else 0", death="min(2, max(N - 50, 0))"))
    assert solved.density[-1].item() == pytest.approx(np.exp(3), rel=1e-10) and not handed_over


@pytest.mark.parametrize("when", ["N >= 8", "8 < N < 8.000001", "(N - 8.0001)^2 < 1e-8"])
def test_it_finds_each_moment_at_which_a_condition_turns_true(when, handed_over):
    """Three doublings bring each cull, which leaves an eighth."""
    cull = Intervention(when=when, set={"N": "N / 8"})
    species = {"N": Species(initial=1, birth="log(2)")}
    solved = solve(Model(until=29.5, species=species, interventions=[cull]), points=8)
    assert solved.density.values.ravel() == pytest.approx(2 ** (solved.time.values % 3), rel=1e-9)
    assert not handed_over


def test_no_threshold_slips_between_two_steps(handed_over):
    for threshold in np.random.default_rng(1).uniform(1.1, 19, 25).tolist():
        noting = Intervention(when=f"N > {threshold!r}", set={"moment": "t"})
        species = {"N": Species(initial=1, birth=1), "moment": Species()}
        solved = solve(Model(until=3, species=species, interventions=[noting]), points=4)
        assert solved.density[-1, 1].item() == pytest.approx(np.log(threshold), abs=1e-9)
    assert not handed_over


SEASONS = Model(
    until=3,
    series={"rain": Series(table={"time": [0, 0.3, 0.7], "value": [1, 3, 2]}, repeat=1)},
    species={"N": Species(initial=2, birth="rain^1.5 + sin(t)", death="exp(N / 9) * tanh(N)")},
)


@pytest.mark.verify
@pytest.mark.parametrize("model", [LOGISTIC, SEASONS, patchpop.load("plankton"), awkward("trough")])
def test_plain_python_and_the_compiled_kernel_agree_to_the_bit(model, monkeypatch):
    compiled = quick._compiled
    monkeypatch.setattr(quick, "SECONDS_BEFORE_COMPILING", 0)
    monkeypatch.setattr(quick, "SECONDS_BEFORE_LOADING", 0)
    whole = solve(model)
    assert quick.compiling.is_loaded(quick._source())
    for calls_in_python in (np.inf, 3):
        calls = itertools.count()
        monkeypatch.setattr(
            quick,
            "_compiled",
            lambda *own, n=calls, most=calls_in_python: next(n) >= most and compiled(*own),
        )
        assert solve(model).identical(whole)


@pytest.mark.parametrize("aggregated", [False, True])
@pytest.mark.parametrize("name", ["two-patch-logistic", "river"])
def test_it_agrees_with_the_careful_solver(name, aggregated, handed_over, monkeypatch):
    quickly = solve(name, aggregated=aggregated).density.values
    assert not handed_over
    monkeypatch.setattr(integration, "taped", lambda *_: None)
    assert quickly == pytest.approx(solve(name, aggregated=aggregated).density.values, rel=1e-7)
    assert handed_over
