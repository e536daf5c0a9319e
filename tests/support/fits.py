"""Models with surveys: the published ones, and helpers that make surveys up."""

from dataclasses import replace

import numpy as np
import pandas as pd

from patchpop import Model, Move, Observed, Reaction, Species

GROWING = Model(
    until=8,
    parameters={"b": 0.5, "d": 0.3},
    species={"N": Species(initial=10, birth="b", death="d")},
)
MOVES = [Move("a", "b", 1), Move("b", "a", 1)]
LINKED = Model(
    patches=["a", "b"],
    until=2,
    epsilon=0.1,
    parameters={"d": 0.5},
    species={"N": Species(initial=[400, 0], death="d", moves=MOVES)},
)


def surveyed(model, table, fit=None, **keys):
    """Return `model` with the surveys in a dict of columns, which are counts unless `keys` say otherwise."""
    columns = {name: name for name in table if name in {*model.species, *model.totals}}
    observed = Observed(file=pd.DataFrame(table), columns=columns, **{"kind": "count", **keys})
    return replace(model, observed=observed, fit=fit or {})


def by_patch(model, times, values):
    """Return the columns of a table from the counts `values[time, patch]` of the species N."""
    patches = list(model.patches)
    return {
        "time": np.repeat(times, len(patches)),
        "patch": patches * len(times),
        "N": np.ravel(values),
    }


def hare_and_lynx(folder):
    rate, meeting = (
        {"prior": f"normal({m}, {s})", "bounds": [0, np.inf]} for m, s in ((1, 0.5), (0.05, 0.05))
    )
    start, sd = "lognormal(log(10), 1)", "lognormal(-1, 1)"
    return Model(
        until=20,
        parameters={"a": 1, "b": 0.05, "c": 1, "d": 0.05, "s1": 0.4, "s2": 0.4},
        species={
            "hare": Species(initial=10, birth="a", death="b * lynx"),
            "lynx": Species(initial=10, birth="d * hare", death="c"),
        },
        observed=Observed(
            file=folder / "hare-lynx" / "hare_lynx.csv",
            time="year",
            origin=1900,
            kind="density",
            columns={"hare": "hare", "lynx": "lynx"},
            error={"hare": "lognormal(log(hare), s1)", "lynx": "lognormal(log(lynx), s2)"},
        ),
        fit={
            "a": rate,
            "b": meeting,
            "c": rate,
            "d": meeting,
            "hare.initial": start,
            "lynx.initial": start,
            "s1": sd,
            "s2": sd,
        },
    )


def eyam(folder):
    return Model(
        until=4,
        parameters={"alpha": 3.39, "beta": 0.0212},
        species={"S": Species(), "I": Species(death="alpha")},
        reactions=[Reaction("S + I -> 2 I", rate="beta * S * I")],
        observed=Observed(
            file=folder / "eyam" / "eyam.csv",
            kind="count",
            start=True,
            columns={"S": "S", "I": "I"},
        ),
        fit={"alpha": [0.5, 10], "beta": [0.001, 0.1]},
    )


def lotka_volterra(folder):
    return Model(
        until=30,
        parameters={"a": 1, "b": 0.005, "c": 0.6},
        species={
            "prey": Species(initial=50, initial_draw="poisson", birth="a"),
            "predator": Species(initial=100, initial_draw="poisson", death="c"),
        },
        reactions=[Reaction("prey + predator -> 2 predator", rate="b * prey * predator")],
        observed=Observed(
            file=folder / "smfsb-lv" / "LVnoise10.csv",
            kind="count",
            columns={"prey": "prey", "predator": "predator"},
            error={"prey": "normal(prey, 10)", "predator": "normal(predator, 10)"},
        ),
        fit={"a": [0.1, 5], "b": [0.0005, 0.05], "c": [0.1, 5]},
    )


def gause(folder):
    effects = {"a11": -0.01, "a12": -0.005, "a21": -0.005, "a22": -0.01}
    return Model(
        until=22,
        parameters={"r1": 1, "r2": 1, **effects, "sd": 10},
        species={
            "A": Species(initial=4, birth="r1", death="-a11 * A - a12 * B"),
            "B": Species(initial=4, birth="r2", death="-a21 * A - a22 * B"),
        },
        observed=Observed(
            file=folder / "gause" / "gause_1934_science_f02_03.csv",
            time="Day",
            origin=2,
            where={"Treatment": "Mixture"},
            kind="density",
            columns={"A": "Volume_Species1", "B": "Volume_Species2"},
            error={"A": "normal(A, sd)", "B": "normal(B, sd)"},
        ),
        fit={
            **{name: [0.1, 5] for name in ("r1", "r2")},
            **{name: [-0.1, 0] for name in effects},
            **{name: [0.01, 20] for name in ("A.initial", "B.initial")},
            "sd": [1, 50],
        },
    )


def bodie(folder):
    folder = folder / "bodie-pika"
    moves = [Move(within=300, rate="m", kernel="exp(-distance / 150)")]
    return Model(
        patches={"file": str(folder / "patch_coordinates.txt"), "x": "xcoor1", "y": "ycoor1"},
        until=38,
        parameters={"b": 1, "K": 10, "m": 0.2, "k": 3},
        species={"N": Species(initial=1, birth="b", death="0.4 + others(N) / K", moves=moves)},
        observed=Observed(
            file=folder / "sampled_census_bodie.txt",
            wide=True,
            patch=False,
            origin=1972,
            kind="count",
            start=True,
            unvisited="initial",
            error="negative_binomial(N + 0.02, k)",
        ),
        fit={"b": [0.2, 3], "K": [2, 200], "m": [0.005, 2], "k": [0.5, 100]},
    )
