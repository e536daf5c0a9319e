"""Exact derivatives of a solution by parameters and starts."""

import numpy as np
import pytest

import patchpop
from meanfield.solvers.sensitivities import path_of
from patchpop import InputError, Intervention, Model, Move, Species, solve
from patchpop.model.parameter_map import ParameterMap


def test_the_logistic_equation_against_its_closed_form():
    species = {"N": Species(initial=5, birth="r", death="crowding * others(N)")}
    model = Model(until=6, parameters={"r": 1, "K": 1, "crowding": "r / K"}, species=species)
    times, (r, capacity, start) = np.linspace(0, 6, 7), (1.3, 40, 3)
    numbers = ParameterMap(model, ["r", "K", "N.initial"]).at([r, capacity, start])
    path = path_of(numbers, times)
    fading = np.exp(-r * times)
    exact = capacity / (1 + (capacity / start - 1) * fading)
    by_each = (
        times * exact * (1 - exact / capacity),
        (exact / capacity) ** 2 * (1 - fading),
        (exact / start) ** 2 * fading,
    )
    assert path.density.ravel() == pytest.approx(exact, rel=1e-10)
    assert path.slopes[..., 0, 0] == pytest.approx(np.column_stack(by_each), rel=1e-8, abs=1e-12)


SPILL = Model(
    patches=["spring", "pool", "marsh"],
    epsilon=0.01,
    until=3,
    parameters={"pull": [1, 2, 3], "r": [0.5, 1, 2], "n": 4},
    species={
        "N": Species(
            initial={"spring": "n^2"},
            birth="r",
            death="others(N) / 20",
            moves=[Move("spring", "all", 1, kernel="dest(pull)")],
        )
    },
)


@pytest.mark.parametrize("aggregated", [False, True])
@pytest.mark.parametrize(
    ("model", "free"),
    [
        (
            patchpop.load("two-patch-logistic"),
            {"r[rich]": 5, "K": 50, "back": 2, "N.initial[poor]": 9},
        ),
        (SPILL, {"pull[pool]": 2, "r[marsh]": 1.5, "n": 3}),
        (patchpop.load("plankton").replace(until=5), {"K": 3, "zoo.initial": 0.4}),
    ],
)
def test_they_agree_with_differences_of_solve(model, free, aggregated):
    times, numbers = np.linspace(0, model.until, 4), ParameterMap(model, free)
    values = np.array([*free.values()], float)
    path = path_of(numbers.at(values), times, aggregated)
    for index, step in enumerate(1e-4 * np.diag(values)):
        above, below = (
            solve(
                numbers.at(values + sign * step).model, aggregated=aggregated, times=times
            ).density
            for sign in (1, -1)
        )
        difference = (above - below).values / (2 * step[index])
        assert np.abs(difference).max() > 1e-3
        assert path.slopes[:, index] == pytest.approx(
            difference, abs=1e-6 * np.abs(difference).max()
        )


def test_what_has_none_is_refused():
    cull = Intervention(at=1, set={"N": "N / 2"})
    model = Model(until=2, species={"N": Species(initial=1)}, interventions=[cull])
    with pytest.raises(InputError, match="take no landscapes, interventions"):
        path_of(ParameterMap(model, ["N.initial"]), np.array([2.0]))
    with pytest.raises(InputError, match="unknown parameter or start 'k'"):
        ParameterMap(SPILL, ["k"])
