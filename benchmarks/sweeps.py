"""What a sweep costs beyond its engine, its memory, and two Dask workers against one."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import distributed
import numpy as np

import patchpop
from benchmarks.measuring import Row, interleaved, python
from ibm import Options, plan
from ibm.runtime.buffers import ResultBuffers
from ibm.runtime.driver import Driver
from ibm.selection import compiled_engine

LOGISTIC = patchpop.load("two-patch-logistic")
VALUES = np.linspace(40, 60, 1000)
PARTS = 10


def overhead(size: float) -> tuple[float, float]:
    """Seconds of the sweep and of the driver alone. They take turns, a tenth of the points at a time."""
    model, seconds = LOGISTIC.replace(size=size), np.zeros(2)
    patchpop.sweep(model, {"K": [50]})
    with tempfile.TemporaryDirectory() as folder:
        for part, values in enumerate(VALUES.reshape(PARTS, -1)):
            began = time.perf_counter()
            swept = patchpop.sweep(model, {"K": values}, threads=1, out=Path(folder, f"{part}.nc"))
            seconds[0] += time.perf_counter() - began
            for value, seed, events in zip(
                values, swept.seed.values, swept.events.values, strict=True
            ):
                buffers = ResultBuffers(
                    replace(
                        plan(model.replace(K=value), Options(replicates=100, seed=seed)),
                        is_one_of_many=True,
                    )
                )
                driver = Driver(buffers, compiled_engine(buffers))
                began = time.perf_counter()
                driver.run(1, lambda _: None)
                seconds[1] += time.perf_counter() - began
                assert buffers.fired.sum() == events
    return seconds[0], seconds[1]


def compiles() -> int:
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "patchpop",
            "sweep",
            "two-patch-logistic",
            "--vary",
            "K=40:60:1000",
        ]
        subprocess.run(
            command,
            cwd=folder,
            env={**os.environ, "PATCHPOP_CACHE": folder},
            check=True,
            capture_output=True,
        )
        return len(list(Path(folder).glob("*.zip")))


def megabytes(points: int, replicates: int) -> float:
    args = [
        "two-patch-logistic",
        "--until",
        "1",
        "--vary",
        f"K=40:60:{points}",
        "--replicates",
        str(replicates),
    ]
    return python("-m", "patchpop", "sweep", *args)[1]


def workers() -> float:
    def started(count: int) -> distributed.LocalCluster:
        return distributed.LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        )

    model, vary = LOGISTIC.replace(size=100), {"K": VALUES[::25]}
    with (
        started(1) as one,
        started(2) as two,
        one.get_client() as first,
        two.get_client() as second,
    ):
        calls = [
            lambda seed, c=c: patchpop.sweep(model, vary, seed=seed, scheduler=c)
            for c in (first, second)
        ]
        (slow, alone), (fast, together) = interleaved(*calls, repeats=3)
    assert alone[0].identical(together[0])
    return slow / fast


def rows() -> Iterator[Row]:
    yield Row("Compiles for 1,000 points by 100 runs", str(compiles()))
    for size in (1, 60):
        whole, bare = overhead(size)
        measured = f"{whole / bare - 1:+.0%}: {whole:.1f} s against {bare:.1f} s"
        yield Row(f"That sweep against its bare engine, size {size}", measured)
    base = megabytes(1000, 100)
    for work, larger in (
        ("10,000 points", megabytes(10_000, 100)),
        ("1,000 runs", megabytes(1000, 1000)),
    ):
        measured = f"{larger / base:.2f} times: {larger:.0f} MB against {base:.0f} MB"
        yield Row(f"Its memory with {work}", measured)
    yield Row("Two Dask workers against one", f"{workers():.2f} times")
