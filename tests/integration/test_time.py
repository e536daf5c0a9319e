"""Rates that use the time: exact in every engine, and never missed by a solver."""

import numpy as np
import pytest
from scipy import integrate, stats

import ibm
import meanfield
import patchpop
from patchpop import (
    AggregationError,
    InputError,
    Landscape,
    Model,
    Move,
    Random,
    RateError,
    Species,
    Trait,
)
from patchpop.expressions.discontinuities import jump_times
from tests.support.exact import ALPHA, Z, final, fit, mean_z
from tests.support.models import one_patch

# Options of `simulate`, and the number of replicates that it can afford.
ENGINES = [
    pytest.param({}, 20_000, id="unrolled"),
    pytest.param({"occupancy": True}, 20_000, id="tree"),
    pytest.param({"individuals": True}, 4000, id="individuals", marks=pytest.mark.verify),
    pytest.param({"method": "mesa"}, 300, id="mesa", marks=pytest.mark.verify),
]
STEP = "(2 if mod(t, 1) < 0.5 else 0)"
PULSES = "1e6 * (1.2 < t < 1.200001) + 1e4 * exp(-((t - 0.7) * 1e4)^2)"


def poisson(mean):
    return {(k,): stats.poisson.pmf(k, mean) for k in range(60)}


def seasonal(a=0.0, b=0.0, c=0.0, d=0.0, **rates):
    """One form of model, and so one compile, for every kind of season."""
    inflow = f"a * t + b * {STEP} + c * ({PULSES}) + d * (t >= 5)"
    parameters = {"a": a, "b": b, "c": c, "d": d, "m": 0}
    content = one_patch(0, 2, [("-> N", 1)], death=0, **rates).to_dict() | {
        "parameters": parameters
    }
    content["reactions"][0]["rate"], content["species"]["N"]["death"] = (
        inflow,
        "m * (1 + sin(9 * t))",
    )
    return Model.from_dict(content)


CASES = {
    "rising": (seasonal(a=2), 4),
    "steps": (seasonal(b=1).replace(until=2.25), 2.5),
    "pulses": (seasonal(c=1), 1 + np.sqrt(np.pi)),
    "waking": (seasonal(d=3).replace(until=6), 3),
}


@pytest.mark.verify
@pytest.mark.parametrize(("options", "count"), ENGINES)
@pytest.mark.parametrize("case", CASES)
def test_immigration_is_poisson_whatever_the_outputs(options, count, case):
    model, mean = CASES[case]
    for points in (2, 200) if case == "rising" else (2,):
        ends = final(ibm.simulate(model, replicates=count, seed=1, points=points, **options))
        assert fit(ends, poisson(mean)) > ALPHA > fit(ends, poisson(mean * (1 + 6 / count**0.5)))


@pytest.mark.parametrize(("options", "count"), ENGINES)
def test_seasonal_deaths_are_binomial(options, count):
    def exact(m):
        return {
            (k,): stats.binom.pmf(k, 8, np.exp(-m * (2 + (1 - np.cos(18)) / 9))) for k in range(9)
        }

    ends = final(
        ibm.simulate(
            seasonal().replace({"N.initial": 8}, m=0.4),
            replicates=count,
            seed=2,
            points=2,
            **options,
        )
    )
    assert fit(ends, exact(0.4)) > ALPHA > fit(ends, exact(0.4 * (1 + 5 / count**0.5)))


@pytest.mark.parametrize("kernel", ["unrolled", "tree"], indirect=True)  # leaps end at outputs
def test_the_output_times_do_not_change_a_path(kernel):
    model = seasonal(a=9, b=9).replace(m=1)
    few, many = (ibm.simulate(model, replicates=5, seed=3, points=n) for n in (3, 201))
    assert few.counts.equals(many.counts.sel(time=few.time))


@pytest.mark.verify
def test_time_together_with_traits_and_totals():
    species = Species(
        initial=4,
        death="x * t * (1 + 0 * total(N))",
        moves=[Move(to="neighbours", rate=STEP)],
        traits={"x": Trait("uniform(0, 2)")},
    )
    model = Model(patches=Landscape(ring=50), until=1.5, species={"N": species})
    alive = 200 * (1 - np.exp(-2.25)) / 2.25
    ends = final(ibm.simulate(model, replicates=500, seed=4, points=2)).sum(axis=(1, 2))
    assert mean_z(ends, alive) < Z < mean_z(ends, 1.03 * alive)
    assert meanfield.solve(model).density[-1].sum() == pytest.approx(alive, rel=1e-6)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("aggregated", [False, True])
def test_the_solver_misses_nothing(case, aggregated):
    model, mean = CASES[case]
    assert meanfield.solve(model, points=2, aggregated=aggregated).density[
        -1
    ].item() == pytest.approx(mean, rel=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_an_ensemble_of_odes_misses_nothing(case):
    model, mean = CASES[case]
    model = Model.from_dict(model.to_dict() | {"random": {"unused": {"draw": "uniform(0, 1)"}}})
    assert meanfield.solve(model, points=2, replicates=2, seed=1).density[
        1, -1
    ].item() == pytest.approx(mean, rel=1e-3)


def test_jumps_are_found_to_the_last_bit():
    model = one_patch(until=2, death=f"{STEP} + (t > 0.3) + floor(t / 1.25)")
    assert jump_times(model.formulas, 2).tolist() == [np.nextafter(0.3, 1), 0.5, 1, 1.25, 1.5, 2]


@pytest.mark.parametrize("options", [{}, {"occupancy": True}, {"method": "mesa"}])
def test_a_rate_that_turns_negative_in_time_is_named(options):
    with pytest.raises(RateError, match=r"reactions\[1\].rate.*negative"):
        ibm.simulate(seasonal(a=-30, b=9), seed=1, **options)


def test_vertical_migration_aggregates_to_shares_that_follow_the_time():
    model = patchpop.load("vertical-migration").replace(until=2)

    def change(t, n):
        up = 10 / 11 if t % 1 < 0.5 else 1 / 11
        return n * (
            3 * up
            + 0.2 * (1 - up)
            - 0.3
            - 2.5 * up * (t % 1 >= 0.5)
            - n * (3 * up**2 + 0.2 * (1 - up) ** 2) / 2
        )

    expected = integrate.solve_ivp(change, (0, 2), [0.4], rtol=1e-10, atol=1e-12, max_step=0.01).y[
        0, -1
    ]
    reduced = meanfield.solve(meanfield.aggregate(model), times=[0.25, 0.75, 2]).density.values[
        :, 0
    ]
    assert reduced[:2, 0] / reduced[:2].sum(axis=1) == pytest.approx([10 / 11, 1 / 11])
    assert reduced[-1].sum() == pytest.approx(expected, rel=1e-7)
    assert meanfield.solve(model.replace(epsilon=1e-7)).density[-1].sum() == pytest.approx(
        expected, rel=1e-5
    )
    assert "mod(t, 1)" in str(meanfield.aggregate(model))


@pytest.mark.verify
@pytest.mark.lengthy
def test_vertical_migration_converges():
    assert patchpop.validate("vertical-migration", seed=1).converges is True


def test_moves_that_stop_do_not_aggregate():
    moves = [Move(to="all", rate=STEP)]
    with pytest.raises(AggregationError, match="move rates vanish"):
        meanfield.aggregate(
            Model(
                patches=["a", "b"], until=2, species={"N": Species(initial=1, death=1, moves=moves)}
            )
        )


def test_where_the_time_cannot_stand():
    with pytest.raises(InputError, match="no equilibria"):
        meanfield.equilibria(seasonal())
    with pytest.raises(InputError, match=r"initial.*'wave' changes during a run"):
        Model(until=1, parameters={"wave": "sin(t)"}, species={"N": Species(initial="wave")})
    with pytest.raises(InputError, match=r"random.r.draw.*the time"):
        Model(until=1, random={"r": Random("uniform(0, t)")}, species={"N": Species()})


def test_a_short_pulse_does_not_set_the_step_of_a_whole_ensemble():
    model = one_patch(1, 10, death="1e4 * (5 <= t < 5.0001)", noise=0)
    result = meanfield.solve(model, replicates=2, seed=1)
    assert (
        result.density[0, -1].item() == pytest.approx(np.exp(-1), rel=1e-3)
        and result.attrs["steps"] < 2000
    )
