"""Fast reactions, slow moves and a third time scale, against the master equation."""

from functools import cache

import pytest

import ibm
from patchpop import Model, Move, Predation, Reaction, Species
from tests.support.exact import ALPHA, Z, final, fit, master_equation, mean_z
from tests.support.models import ENGINES, awkward
from tests.support.references import logistic

EPSILON = 0.5
MODEL = Model(
    patches=["a", "b"],
    until=0.7,
    epsilon=EPSILON,
    species={
        "S": Species(initial=[3, 1], moves=[Move("a", "b", 0.5, fast=False)]),
        "I": Species(
            initial=[1, 0], death="0.2 / epsilon", moves=[Move(to="all", rate=0.3, fast=2)]
        ),
    },
    reactions=[Reaction("I -> S", "0.4 * I", fast=True)],
    predation=[Predation("I", "S", "0.5 * S", 1, fast=True)],
)


@cache
def exact(epsilon):
    def transitions(s, t, i, j):
        yield 0.5 * s, (s - 1, t + 1, i, j)
        yield 0.3 / epsilon**2 * i, (s, t, i - 1, j + 1)
        yield 0.3 / epsilon**2 * j, (s, t, i + 1, j - 1)
        yield 0.2 / epsilon * i, (s, t, i - 1, j)
        yield 0.2 / epsilon * j, (s, t, i, j - 1)
        yield 0.4 / epsilon * i, (s + 1, t, i - 1, j)
        yield 0.4 / epsilon * j, (s, t + 1, i, j - 1)
        yield 0.5 / epsilon * s * i, (s - 1, t, i + 1, j)
        yield 0.5 / epsilon * t * j, (s, t - 1, i, j + 1)

    return master_equation((3, 1, 1, 0), transitions, MODEL.until)


@pytest.mark.parametrize("options", ENGINES)
def test_each_engine_follows_the_master_equation(options):
    runs = final(ibm.simulate(MODEL, replicates=4000, seed=1, points=2, **options))
    assert fit(runs, exact(EPSILON)) > ALPHA
    assert fit(runs, exact(0.8 * EPSILON)) < ALPHA


def test_the_totals_alone_keep_slow_moves():
    model = awkward("slow-link").replace(size=3000)
    runs = ibm.simulate(model, method="aggregated", replicates=200, seed=1, points=2)
    totals = runs.density.values[:, -1].sum(axis=(1, 2))
    expected = logistic.slow_link_total(model.until)
    assert mean_z(totals, expected) < Z < mean_z(totals, expected * 1.01)
