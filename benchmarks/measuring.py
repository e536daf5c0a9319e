"""Timing of calls and of whole commands."""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import ibm.runtime.runner
import meanfield.solvers.quick
import patchpop

# Calls are timed as they run once compiled. Whole commands, in their own processes, choose for themselves.
ibm.runtime.runner.STEPS_WORTH_COMPILING = 0
meanfield.solvers.quick.SECONDS_BEFORE_COMPILING = 0
RELEASE = "5872089"  # 0.2.0


class Row(NamedTuple):
    work: str
    measured: str


def interleaved(*calls: Callable[[int], Any], repeats: int = 7) -> list[tuple[float, list[Any]]]:
    """Each call's median seconds and its results. Taking turns spreads the machine's noise evenly."""
    for call in calls:
        call(0)  # compiles
    timed: list[list[tuple[float, Any]]] = [[] for _ in calls]
    for seed in range(1, repeats + 1):
        for call, record in zip(calls, timed, strict=True):
            began = time.perf_counter()
            result = call(seed)
            record.append((time.perf_counter() - began, result))
    return [(statistics.median(t for t, _ in record), [r for _, r in record]) for record in timed]


@cache
def _release() -> tempfile.TemporaryDirectory[str]:
    """Return a folder with the source of the last release, from git."""
    folder = tempfile.TemporaryDirectory()
    packed = subprocess.check_output(["git", "archive", RELEASE], cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder.name, filter="data")
    return folder


def python(
    *args: str,
    cold: bool = False,
    released: bool = False,
    self_timed: bool = False,
    kernels: str | None = None,
) -> tuple[float, float]:
    """Return the wall seconds and peak megabytes of a new Python process.

    `cold` empties the cache of kernels, and `kernels` names a folder for it. `released` runs the last
    release. A process that is `self_timed` prints its own seconds.
    """
    # A child's peak includes its parent's at the fork, so a small go-between does the forking.
    go_between = (
        "import resource, subprocess, sys, time; began = time.perf_counter();"
        "done = subprocess.run([sys.executable, *sys.argv[1:]], check=True, capture_output=True);"
        f"print(float(done.stdout) if {self_timed} else time.perf_counter() - began,"
        "resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    with tempfile.TemporaryDirectory() as folder:
        environment = dict(os.environ)
        if cold or kernels:
            environment["PATCHPOP_CACHE"] = kernels or folder
        if released:
            environment["PYTHONPATH"] = _release().name
        command = [sys.executable, "-c", go_between, *args]
        printed = subprocess.check_output(command, cwd=folder, env=environment)
    seconds, peak = map(float, printed.split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def seconds_per_event(
    *works: tuple[patchpop.Model, dict[str, Any]], repeats: int = 3
) -> list[float]:
    calls = [
        lambda seed, m=m, o=o: patchpop.simulate(m, seed=seed, threads=1, **o).attrs["events"]
        for m, o in works
    ]
    return [
        seconds * len(events) / sum(events)
        for seconds, events in interleaved(*calls, repeats=repeats)
    ]
