"""Timing of calls and of whole commands."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import ibm.runtime.runner
import patchpop

# Calls are timed as they run once compiled. Whole commands, in their own processes, choose for themselves.
ibm.runtime.runner.STEPS_WORTH_COMPILING = 0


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


def python(*args: str, cold: bool = False) -> tuple[float, float]:
    """The wall seconds and peak megabytes of a new Python process. `cold` empties the kernel cache."""
    # A child's peak includes its parent's at the fork, so a small go-between does the forking.
    go_between = (
        "import resource, subprocess, sys, time; began = time.perf_counter();"
        "subprocess.run([sys.executable, *sys.argv[1:]], check=True, capture_output=True);"
        "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, **({"PATCHPOP_CACHE": folder} if cold else {})}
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
