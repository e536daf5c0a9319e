"""A small run of rates that have never been seen, against the same run again."""

import itertools
import secrets
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import patchpop
from benchmarks.measuring import Row, python
from patchpop import Reaction, Species

EDITED = {"Counts": "two-patch-logistic", "Traits": "random-growth", "A landscape": "ponds"}


def rows() -> Iterator[Row]:
    for label, name in EDITED.items():
        model = patchpop.load(name).replace(size=1)
        owner, species = next(iter(model.species.items()))
        edits = [
            model.replace({f"{owner}.death": f"({species.death}) * {_new_factor(owner)}"})
            for _ in range(4)
        ]
        pairs = [_twice(each) for each in edits][1:]  # the first puts the engine in the cache
        first, again = map(statistics.median, zip(*pairs, strict=True))
        measured = f"{first / again:.2f} times ({first:.1f} against {again:.1f} s)"
        yield Row(f"{label}: `run {name}` with a new rate, against again", measured)
    seconds = _twice(_community(50))[0]
    yield Row("Fifty species with 2,500 reactions", f"{seconds:.1f} s")


def _new_factor(species: str) -> str:
    """Near 1, and of a form that no cache holds."""
    text = species
    for _ in range(12):
        text = f"{secrets.choice(['sin', 'cos', 'tanh', 'abs'])}({text})"
    return f"(1 + 0.001 * tanh({text}))"


def _community(count: int) -> patchpop.Model:
    """Each competes with each, from 20 individuals apiece."""
    names = [f"S{k}" for k in range(count)]
    reactions = [
        Reaction(f"{a} + {b} -> {b}", f"0.001 * {a} * {f'others({b})' if a == b else b}")
        for a, b in itertools.product(names, repeat=2)
    ]
    species = {name: Species(initial=20, birth=1) for name in names}
    return patchpop.Model(until=10, species=species, reactions=reactions)


def _twice(model: patchpop.Model) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.toml")
        path.write_text(model.to_toml(), encoding="utf-8")
        return [python("-m", "patchpop", "run", str(path), "--seed", "1")[0] for _ in range(2)]
