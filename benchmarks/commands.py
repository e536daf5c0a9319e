"""Whole commands, as a user waits for them."""

import statistics
import tempfile
from collections.abc import Iterator

from benchmarks.measuring import Row, python


def rows() -> Iterator[Row]:
    seconds = statistics.median(python("-m", "patchpop", "--help")[0] for _ in range(7))
    yield Row("`--help`", f"{seconds:.2f} s")
    warm = [
        python("-m", "patchpop", "run", "two-patch-logistic", "--out", "x.csv") for _ in range(6)
    ][1:]
    seconds, megabytes = map(statistics.median, zip(*warm, strict=True))
    measured = f"{seconds:.1f} s, {megabytes:.0f} MB"
    yield Row("`run two-patch-logistic --out x.csv`, cache warm", measured)
    for name in ("plankton", "random-growth"):
        first, again = _first_and_again("run", name)
        old_first, old_again = _first_and_again("run", name, released=True)
        measured = (
            f"{first / again:.1f} times ({first:.1f} s); in 0.2.0, {old_first / old_again:.1f}"
        )
        yield Row(f"A first `run {name}`, with its compile, over a repeat", measured)
    for name in ("two-patch-logistic", "plankton"):
        ours, theirs = (_first_and_again("validate", name, released=old) for old in (False, True))
        for state, seconds, old in zip(("empty", "warm"), ours, theirs, strict=True):
            measured = f"{seconds:.0f} s, {seconds / old:.2f} times 0.2.0"
            yield Row(f"`validate {name}`, cache {state}", measured)


def _first_and_again(*args: str, released: bool = False) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as kernels:
        first, again = (
            python("-m", "patchpop", *args, "--seed", "1", released=released, kernels=kernels)[0]
            for _ in range(2)
        )
    return first, again
