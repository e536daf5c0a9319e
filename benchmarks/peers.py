"""Other simulators, each set up from a patchpop model at its fastest setting that we know.

Each gives a function from a seed and a number of runs to the totals `[run, time]` of the first species.
"""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import patchpop
from patchpop.arrays import Array

Runs = Callable[[int, int], Array]
POINTS = 101


class Step(NamedTuple):
    """Mass action has a number for its rate, over ordered pairs, and anything else a formula."""

    reactants: list[str]
    products: list[str]
    rate: float | str


def steps_of(model: patchpop.Model) -> Iterator[Step]:
    """`two-patch-logistic`, `plankton` or Lotka-Volterra, written out."""
    if "F" in model.species:
        yield Step(["x00"], ["x00", "x00"], 1.0)
        yield Step(["x00", "x10"], ["x10", "x10"], 1 / model.size)
        yield Step(["x10"], [], 1.0)
        return
    value, size, is_plankton = model.values, model.size, "zoo" in model.species
    for patch, move in enumerate(("sink", "rise") if is_plankton else ("leave", "back")):
        prey, hunter, r = f"x0{patch}", f"x1{patch}", float(value["r"][patch])
        for species in range(len(model.species)):
            yield Step(
                [f"x{species}{patch}"],
                [f"x{species}{1 - patch}"],
                float(value[move][0]) / model.epsilon,
            )
        yield Step([prey], [prey, prey], r)
        yield Step([prey, prey], [prey], r / float(value["K"][patch]) / size)
        if is_plankton:
            a, b, e, m = (float(value[name][patch]) for name in "abem")
            yield Step([hunter], [], m)
            for chance, hunters in ((e, 2), (1 - e, 1)):
                yield Step(
                    [prey, hunter],
                    [hunter] * hunters,
                    f"{a * chance} * {prey} * {hunter} / ({b * size} + {prey})",
                )


def _start(model: patchpop.Model) -> dict[str, int]:
    return {f"x{s}{p}": int(n) for (s, p), n in np.ndenumerate(model.initial_counts())}


def _formula(step: Step) -> str:
    if isinstance(step.rate, str):
        return step.rate
    return " * ".join(
        [
            repr(step.rate),
            *(f"({name} - 1)" if at else name for at, name in enumerate(step.reactants)),
        ]
    )


def ours(model: patchpop.Model, method: str = "auto") -> Runs:
    def runs(seed: int, count: int) -> Array:
        options = {
            "seed": seed,
            "replicates": count,
            "threads": 1,
            "method": method,
            "progress": False,
        }
        return patchpop.simulate(model, **options).counts.values[:, :, 0].sum(axis=-1)

    return runs


def in_rebop(model: patchpop.Model) -> Runs:
    import rebop

    peer = rebop.Gillespie()
    for step in steps_of(model):
        peer.add_reaction(step.rate, step.reactants, step.products)

    def runs(seed: int, count: int) -> Array:
        each = (
            peer.run(_start(model), model.until, POINTS - 1, rng=1000 * seed + k, sparse=True)
            for k in range(count)
        )
        return np.array([run.x00.values + np.asarray(run.get("x01", 0)) for run in each])

    return runs


def in_batss(model: patchpop.Model) -> Runs:
    """Lotka-Volterra alone, since batss takes only mass action. Its volume is the size."""
    import batss

    prey, hunter = batss.species("R F")
    reactions = [prey + hunter >> 2 * hunter, prey >> 2 * prey, hunter >> None]
    start = dict(zip((prey, hunter), _start(model).values(), strict=True))

    def run(seed: int) -> Array:
        peer = batss.Simulation(start, reactions, seed=seed, volume=model.size)
        peer.run(model.until, model.until / (POINTS - 1), timer=False)
        return np.interp(
            np.linspace(0, model.until, POINTS), peer.history.index, peer.history["R", False]
        )

    return lambda seed, count: np.array([run(1000 * seed + k) for k in range(count)])


def in_roadrunner(model: patchpop.Model) -> Runs:
    """From the plain laws, which it runs faster than an export's guarded ones."""
    import roadrunner

    content = {
        "until": model.until,
        "species": {name: {"initial": count} for name, count in _start(model).items()},
        "reactions": [
            {
                "equation": f"{' + '.join(s.reactants)} -> {' + '.join(s.products)}",
                "rate": _formula(s),
                "net": True,
            }
            for s in steps_of(model)
        ],
    }
    with tempfile.TemporaryDirectory() as folder:
        text = patchpop.export(
            patchpop.Model.from_dict(content), Path(folder, "model.xml")
        ).read_text()
    peer = roadrunner.RoadRunner(text.replace('reversible="true"', 'reversible="false"'))
    peer.integrator = "gillespie"
    peer.integrator.variable_step_size, peer.integrator.max_output_rows = False, 10**9

    def runs(seed: int, count: int) -> Array:
        peer.integrator.seed, totals = seed + 1, []
        for _ in range(count):
            peer.reset()
            totals.append(
                np.array(peer.simulate(0, model.until, POINTS, ["x00", "x01"])).sum(axis=1)
            )
        return np.array(totals)

    return runs


def in_gillespy(model: patchpop.Model) -> Runs:
    """Its C++ solver, which needs g++ and finds its build tool on the PATH."""
    import gillespy2

    os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)
    peer = gillespy2.Model(name="model")
    peer.add_species(
        [gillespy2.Species(name, count, mode="discrete") for name, count in _start(model).items()]
    )
    for number, step in enumerate(steps_of(model)):
        reactants, products = ({name: side.count(name) for name in side} for side in step[:2])
        peer.add_reaction(
            gillespy2.Reaction(
                f"r{number}", reactants, products, propensity_function=_formula(step)
            )
        )
    peer.timespan(np.linspace(0, model.until, POINTS))
    solver = gillespy2.SSACSolver(model=peer)

    def runs(seed: int, count: int) -> Array:
        return np.array(
            [
                run["x00"] + run["x01"]
                for run in solver.run(number_of_trajectories=count, seed=seed + 1)
            ]
        )

    return runs
