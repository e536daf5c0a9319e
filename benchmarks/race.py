"""The same work on patchpop and on its peers, one core each. It checks that their answers agree."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import patchpop
from benchmarks import peers
from benchmarks.measuring import Row, interleaved
from experiments.plots import style
from experiments.reports.pictures import save_figure

LOGISTIC, PLANKTON = (
    patchpop.load("two-patch-logistic"),
    patchpop.load("plankton").replace(until=50),
)
PEERS: dict[str, Callable[[patchpop.Model], peers.Runs]] = {
    "rebop": peers.in_rebop,
    "libRoadRunner": peers.in_roadrunner,
    "GillesPy2": peers.in_gillespy,
}


class Work(NamedTuple):
    name: str
    model: patchpop.Model
    runs: int
    with_agents: bool = False


WORKS = [
    Work("Logistic, one run", LOGISTIC.replace(size=100, epsilon=0.01), 1),
    Work("Plankton, one run", PLANKTON, 1),
    Work("Logistic, 256 runs at size 10", LOGISTIC.replace(size=10, epsilon=0.01), 256),
    Work("Plankton, 256 runs at size 100", PLANKTON.replace(size=100), 256),
    Work("Logistic, one run at epsilon 0.001", LOGISTIC.replace(size=100, epsilon=0.001), 1),
    Work("Logistic, 8 runs at size 1", LOGISTIC, 8, True),
]


def rows() -> Iterator[Row]:
    seconds: dict[str, dict[str, float]] = {}
    for work in WORKS:
        makers = {"patchpop": peers.ours, **PEERS}
        if work.with_agents:  # the agents would take hours over the others
            makers["Mesa agents"] = partial(peers.ours, method="mesa")
        own = seconds[work.name] = _race(
            work, {name: make(work.model) for name, make in makers.items()}
        )
        ratios = ", ".join(
            f"{own[name] / own['patchpop']:,.{int(own[name] < 30 * own['patchpop'])}f} times {name}"
            for name in list(own)[1:]
        )
        yield Row(work.name, f"{own['patchpop']:.2g} s: {ratios}")
    set_up = {name: _timed(partial(make, PLANKTON)) for name, make in PEERS.items()}
    yield Row(
        "The peers' own compile, for plankton",
        ", ".join(f"{name} {s:.2f} s" for name, s in set_up.items()),
    )
    _plot(seconds)


def _race(work: Work, runners: dict[str, peers.Runs]) -> dict[str, float]:
    """patchpop and rebop take turns. The slower peers are timed once."""
    close = {name: runners[name] for name in ("patchpop", "rebop")}
    timed = interleaved(
        *(partial(runs, count=work.runs) for runs in close.values()),
        repeats=7 if work.runs < 256 else 3,
    )
    seconds = {name: each for name, (each, _) in zip(close, timed, strict=True)}
    totals = {"rebop": np.vstack(timed[1][1])}
    for name in (name for name in runners if name not in close):
        began, totals[name] = time.perf_counter(), runners[name](1, work.runs)
        seconds[name] = time.perf_counter() - began
    reference = runners["patchpop"](99, max(work.runs, 40)).mean(axis=1)
    for name, theirs in totals.items():
        if stats.ttest_ind(reference, theirs.mean(axis=1)).pvalue < 1e-4:
            raise SystemExit(
                f"{work.name}: patchpop and {name} disagree: {reference.mean()}, {theirs.mean()}"
            )
    return seconds


def _timed(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def _plot(seconds: dict[str, dict[str, float]]) -> None:
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    ax, entries = style.prepared(figure.add_subplot(), "Seconds on one core", ""), {}
    for row, own in enumerate(seconds.values()):
        for index, (name, value) in enumerate(own.items()):
            (entries[name],) = ax.plot(value, row, "osD^v"[index], color=style.colour(index))
    ax.set(xscale="log", ylim=(len(seconds) - 0.5, -0.5))
    ax.set_yticks(range(len(seconds)), list(seconds))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.grid(axis="y", color="0.9")
    style.legend(ax, [(line, name) for name, line in entries.items()], columns=5)
    save_figure(figure, Path(__file__).parents[1] / "docs/speed.png")
