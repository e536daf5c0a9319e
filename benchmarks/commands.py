"""Whole commands, as a user waits for them."""

import statistics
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
    seconds, _ = python("-m", "patchpop", "run", "plankton", cold=True)
    yield Row("A first `run plankton`, with its compile", f"{seconds:.1f} s")
    seconds, _ = python("-m", "patchpop", "run", "random-growth", cold=True)
    yield Row("A first `run random-growth`, with its compile", f"{seconds:.1f} s")
    seconds, megabytes = python(
        "-m", "patchpop", "validate", "two-patch-logistic", "--seed", "1", cold=True
    )
    measured = f"{seconds:.0f} s, {megabytes:.0f} MB"
    yield Row("`validate two-patch-logistic`", measured)
    seconds, megabytes = python("-m", "patchpop", "validate", "plankton", "--seed", "1", cold=True)
    yield Row("`validate plankton`", f"{seconds:.0f} s, {megabytes:.0f} MB")
