"""Age against a trait, and a series against a formula."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import patchpop
from benchmarks.measuring import Row, interleaved, python, seconds_per_event
from patchpop import Model, Series, Species, Trait

_AGED = {
    "Gompertz deaths": Species(
        initial=1, birth=0.4, death="0.05 * exp(0.3 * age) + 0.3 * others(N)"
    ),
    "births from age 1 to 3": Species(
        initial=1, birth="2 * (1 <= age < 3)", death="0.5 + 0.24 * others(N)"
    ),
}
_TRAIT = Species(
    initial=1,
    birth="0.4 * x",
    death="0.2 * (x + others(N))",
    traits={"x": Trait("uniform(0.5, 1.5)")},
)


def rows() -> Iterator[Row]:
    options = {"points": 2, "method": "direct"}
    models = [Model(until=300, size=1e4, species={"N": each}) for each in (_TRAIT, *_AGED.values())]
    trait, *aged = seconds_per_event(*((model, options) for model in models))
    for name, seconds in zip(_AGED, aged, strict=True):
        yield _ratio(f"An event with {name}, against one with a trait", seconds, trait)
    few, many = (
        python(
            "-c", f"import patchpop; patchpop.simulate(patchpop.loads({text!r}), seed=1, points=2)"
        )[1]
        for text in (models[1].replace(size=size, until=15).to_toml() for size in (2e5, 4.2e6))
    )
    each = (many - few) / 4
    yield Row("Four million individuals with age, to t = 15", f"{each:.0f} bytes each")

    years = np.arange(3651) / 365
    weather = (
        1 + 0.5 * np.sin(2 * np.pi * years) + np.random.default_rng(0).normal(0, 0.1, len(years))
    )
    species = {"N": Species(initial=1, birth="10 * s", death="10 * others(N)")}
    formula = Model(
        until=10, size=100, parameters={"s": "1 + 0.5 * sin(2 * pi * t)"}, species=species
    )
    daily = replace(
        formula,
        parameters={},
        series={"s": Series(file=pd.DataFrame({"time": years, "s": weather}))},
    )
    ours, theirs = seconds_per_event(
        *((m, {**options, "replicates": 300}) for m in (daily, formula))
    )
    yield _ratio(
        "An event with ten years of daily values, against a seasonal formula", ours, theirs
    )
    (ours, _), (theirs, _) = interleaved(
        lambda _: patchpop.solve(daily), lambda _: patchpop.solve(formula), repeats=3
    )
    yield Row("The same, for `solve`", f"{ours / theirs:.1f} times ({ours * 1e3:.0f} ms)")


def _ratio(work: str, ours: float, theirs: float) -> Row:
    measured = f"{ours / theirs:.1f} times ({ours * 1e9:.0f} against {theirs * 1e9:.0f} ns)"
    return Row(work, measured)
