"""What a study repeats: solves, runs with pulses, and the steps of a particle filter."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import roadrunner
from scipy.linalg import expm

import ibm
import patchpop
from benchmarks.measuring import Row, interleaved, python
from ibm.selection import particles_of
from meanfield.solvers.sensitivities import path_of
from patchpop import Model, Reaction, Species
from patchpop.errors import quietly
from patchpop.model.parameter_map import ParameterMap

MODELS = Path(__file__).parents[1] / "tests/data/models"
RUNS = 2000
AGED = Model(
    until=20,
    species={
        "N": Species(
            initial=1,
            initial_age="exponential(2)",
            birth="2 if 1 <= age < 3 else 0",
            death="0.05 * exp(0.3 * age) + 0.1 * others(N)",
        )
    },
)


def rows() -> Iterator[Row]:
    yield from _solves()
    yield from _pulses()
    yield _filter()


def _solves() -> Iterator[Row]:
    seconds = {}
    for path in sorted((Path(patchpop.__file__).parent / "models").glob("*.toml")):
        if pair := _against_roadrunner(patchpop.load(path.stem)):
            seconds[path.stem] = pair
    ours, theirs = seconds["plankton"]
    measured = f"{ours / theirs:.1f} times ({ours * 1e3:.1f} against {theirs * 1e3:.1f} ms)"
    yield Row("`solve plankton`, over libRoadRunner's time", measured)
    ratios = [ours / theirs for ours, theirs in seconds.values()]
    measured = f"{statistics.median(ratios):.1f} times; at worst {max(ratios):.0f}"
    yield Row(f"The same, as the median of the {len(ratios)} bundled models that export", measured)

    model, free = patchpop.load("plankton"), {"K": 3.0, "zoo.initial": 0.4}
    numbers, times = ParameterMap(model, free), np.linspace(0, model.until, 101)
    values = np.array([*free.values()])
    nudged = [values + sign * step for step in 1e-5 * np.eye(2) for sign in (1, -1)]
    (ours, _), (theirs, _) = interleaved(
        lambda _: path_of(numbers.at(values), times),
        lambda _: [patchpop.solve(numbers.at(each).model) for each in (values, *nudged)],
    )
    measured = f"{ours / theirs:.2f} times ({ours * 1e3:.0f} ms)"
    yield Row("`plankton` with exact slopes by two values, over central differences", measured)

    script = (
        f"import time, patchpop; model = patchpop.loads({AGED.to_toml()!r}); patchpop.solve(model);"
        "began = time.perf_counter(); patchpop.solve(model); print(time.perf_counter() - began)"
    )
    ours, theirs = (python("-c", script, released=old, self_timed=True)[0] for old in (False, True))
    yield Row(
        "`solve` with age, against 0.2.0", f"{theirs / ours:.1f} times quicker ({ours:.2f} s)"
    )
    for name in ("plankton", "river-trout"):
        ours, theirs = (
            statistics.median(
                python("-m", "patchpop", "solve", name, cold=True, released=old)[0]
                for _ in range(3)
            )
            for old in (False, True)
        )
        measured = f"{ours / theirs:.2f} times ({ours:.1f} s)"
        yield Row(f"The command `solve {name}` with an empty cache, over 0.2.0", measured)


def _against_roadrunner(model: Model) -> tuple[float, float] | None:
    """Return our seconds and the peer's, or None if the model cannot be exported."""
    with tempfile.TemporaryDirectory() as folder, quietly():
        try:
            text = patchpop.export(model, Path(folder, "model.xml")).read_text()
        except patchpop.InputError:
            return None
    peer = roadrunner.RoadRunner(text)
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-10, 1e-12
    peer.timeCourseSelections = peer.model.getFloatingSpeciesIds()

    def theirs(_: int) -> float:
        peer.reset()
        return float(peer.simulate(0, model.until, 101)[-1].sum())

    start = peer.model.getFloatingSpeciesAmounts().sum()
    with quietly():
        (ours, results), (seconds, ends) = interleaved(
            lambda _: patchpop.solve(model), theirs, repeats=21
        )
    totals = results[0].density.values.sum(axis=(1, 2))
    if np.isclose(start, totals[0] * model.size):  # an export starts from whole individuals
        assert np.isclose(ends[0], totals[-1] * model.size, rtol=1e-4), model.source
    return ours, seconds


def _pulses() -> Iterator[Row]:
    for name, loop in (("two-sex-viability", _two_sexes), ("yearly-pulse", _yearly_pulse)):
        model = patchpop.load(MODELS / f"{name}.toml")

        def simulated(seed: int, model: Model = model) -> np.ndarray:
            runs = patchpop.simulate(model, replicates=RUNS, seed=seed, threads=1)
            return runs.counts.values[:, -1].sum(axis=(1, 2))

        (ours, ends), (theirs, others) = interleaved(simulated, loop, repeats=3)
        assert abs(np.mean(ends) / np.mean(others) - 1) < 0.02
        measured = f"{ours / theirs:.1f} times ({ours / RUNS * 1e3:.2f} ms a run)"
        yield Row(f"`{name}`, {RUNS:,} runs, over a NumPy loop across replicates", measured)
    seconds = []
    for patches in (3000, 100_000):
        content = patchpop.load(MODELS / "catastrophes.toml").to_dict() | {
            "patches": {"ring": patches}
        }
        content["species"]["N"]["death"] = 0
        models = [
            Model.from_dict(content | {"until": strikes * 10 / patches}) for strikes in (200, 2200)
        ]
        options = {"threads": 1, "points": 2, "totals_only": True}
        calls = [lambda seed, m=m, o=options: patchpop.simulate(m, seed=seed, **o) for m in models]
        (few, _), (many, _) = interleaved(*calls, repeats=3)
        seconds.append((many - few) / 2000)
    measured = f"{seconds[1] / seconds[0]:.1f} times ({seconds[1] * 1e3:.2f} ms)"
    yield Row("A strike on one of 100,000 patches, over one of 3,000", measured)


def _moved(rng: np.random.Generator, counts: np.ndarray, rate: float) -> np.ndarray:
    """Return `counts[run, patch]` after a year of moves at this rate along each link of three patches."""
    return rng.multinomial(counts, expm(rate * (np.ones((3, 3)) - 3 * np.eye(3)))).sum(axis=1)


def _yearly_pulse(seed: int) -> np.ndarray:
    rng, counts = np.random.default_rng(seed), np.full((RUNS, 3), 30)
    for _ in range(100):
        counts = _moved(rng, counts, 0.02)
        counts = rng.poisson(counts * np.maximum(0, 1 - counts / 60)) + rng.binomial(counts, 0.7)
    return counts.sum(axis=1)


def _two_sexes(seed: int) -> np.ndarray:
    """It gathers each year's catastrophes at the year's end, as such a script would."""
    rng, capacity, shape = np.random.default_rng(seed), np.array([60, 40, 30]), (RUNS, 3)
    young, (females, males), shared = np.zeros(shape, int), np.full((2, *shape), 10), 0.0
    for _ in range(100):
        spared = 0.5 ** rng.poisson(0.05, shape)
        young = rng.binomial(young, spared)
        females, males = (
            rng.binomial(_moved(rng, each, 0.025), spared) for each in (females, males)
        )
        shared = 0.5 * shared + 0.75**0.5 * rng.normal(size=(RUNS, 1))
        luck = np.exp(0.4 * (0.7**0.5 * shared + 0.3**0.5 * rng.normal(size=shape)) - 0.08)
        room = np.maximum(0, 1 - (females + males) / (2 * capacity))
        grown = rng.multinomial(young, [0.225, 0.225, 0.55])
        young = rng.poisson(2.2 * luck * np.minimum(females, males) * room)
        females, males = (
            rng.binomial(each, 0.8) + grown[..., k] for k, each in enumerate((females, males))
        )
    return (young + females + males).sum(axis=1)


def _filter() -> Row:
    steps = ("X -> 2 X", "X"), ("X + Y -> 2 Y", "0.005 * X * Y"), ("Y ->", "0.6 * Y")
    species = {"X": Species(initial=50), "Y": Species(initial=100)}
    model = Model(until=30, species=species, reactions=[Reaction(*each) for each in steps])

    def advanced(seed: int, parts: int) -> None:
        runs = particles_of(ibm.plan(model, ibm.Options(replicates=1000, seed=seed, points=2)))
        rng = np.random.default_rng(seed)
        for time in np.linspace(0, 15, parts + 1)[1:]:
            runs.run_to(time)
            runs.reorder(rng.permutation(1000))

    (many, _), (one, _) = interleaved(
        lambda seed: advanced(seed, 100), lambda seed: advanced(seed, 1)
    )
    measured = f"{many / one:.2f} times ({many:.2f} s)"
    return Row("1,000 runs in 100 steps with a reordering after each, over one step", measured)
