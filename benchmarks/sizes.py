"""Time against size, for each method and peer, on one core."""

import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import patchpop
from benchmarks import peers
from benchmarks.measuring import Row, interleaved
from benchmarks.race import LOGISTIC, PLANKTON
from experiments.plots import style
from experiments.reports.pictures import save_figure
from patchpop import Reaction, Species

LOTKA_VOLTERRA = patchpop.Model(
    until=10,
    species={"R": Species(initial=0.5, birth=1), "F": Species(initial=0.5, death=1)},
    reactions=[Reaction("R + F -> 2 F", "R * F")],
)
MODELS = {"Lotka-Volterra": LOTKA_VOLTERRA, "Logistic": LOGISTIC, "Plankton": PLANKTON}
RUNNERS = {
    **{name: partial(peers.ours, method=name) for name in ("leap", "direct", "lazy")},
    "rebop": peers.in_rebop,
    "batss": peers.in_batss,
}
# Each model's largest power of ten: for `leap`, and for those whose cost follows the events.
POWERS = {"Lotka-Volterra": (9, 7), "Logistic": (7, 4), "Plankton": (6, 4)}
COMPARED = [
    ("Lotka-Volterra", 8, "batss"),
    ("Logistic", 4, "rebop"),
    ("Logistic", 6, "rebop"),
    ("Plankton", 6, "rebop"),
]
Seconds = dict[str, dict[int, float]]  # by runner and power of ten


def rows() -> Iterator[Row]:
    seconds = {name: _climb(name) for name in MODELS}
    for name, power, peer in COMPARED:
        ours, measured = seconds[name]["leap"][power], min(power, max(seconds[name][peer]))
        ratio = seconds[name][peer][measured] * 10 ** (power - measured) / ours
        scaled = f", scaled from size 1e{measured}" * (measured < power)
        found = f"{ours:.2g} s: {ratio:,.0f} times {peer}{scaled}"
        yield Row(f"{name} at size 1e{power}", found)
    ladder = seconds["Lotka-Volterra"]["leap"]
    worst = max(ladder[b] / ladder[a] for a, b in pairwise(range(4, 10)))
    low, high = (_peak_kilobytes(LOTKA_VOLTERRA.replace(size=size)) for size in (1e5, 1e9))
    found = (
        f"at most {worst:.1f} times; {high:,.0f} kB allocated at 1e9, against {low:,.0f} kB at 1e5"
    )
    yield Row("Lotka-Volterra, ten times the size, from 1e4 to 1e9", found)
    _plot(seconds)


def _climb(name: str) -> Seconds:
    seconds: Seconds = {}
    most, stepwise = POWERS[name]
    is_plain = name == "Lotka-Volterra"  # so there are no moves for `lazy` to skip
    tops = {"leap": most, "direct": stepwise, "rebop": stepwise}
    tops |= {"batss": 8} if is_plain else {"lazy": stepwise}
    for power in range(stepwise - 3, most + 1):
        model, means = MODELS[name].replace(size=10.0**power), {}
        for runner in (runner for runner, top in tops.items() if power <= top):
            run = partial(RUNNERS[runner](model), count=1)
            if runner in ("rebop", "batss") and power >= stepwise:  # they need no warming up
                began, totals = time.perf_counter(), run(1)
                spent = time.perf_counter() - began
            else:
                ((spent, (totals, *_)),) = interleaved(run, repeats=3)
            seconds.setdefault(runner, {})[power], means[runner] = spent, totals.mean()
        if power >= stepwise and np.ptp([*means.values()]) > 0.03 * means["leap"]:
            raise SystemExit(f"{name} at size 1e{power}: the mean counts disagree: {means}")
    return seconds


def _peak_kilobytes(model: patchpop.Model) -> float:
    tracemalloc.start()
    patchpop.simulate(model, method="leap", seed=1, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e3


def _plot(seconds: dict[str, Seconds]) -> None:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for ax, (name, own) in zip(figure.subplots(1, 3, sharey=True), seconds.items(), strict=True):
        style.prepared(ax, f"Size ({name})", "Seconds on one core" * (name == "Lotka-Volterra"))
        entries = []
        for index, runner in enumerate(RUNNERS):
            if runner in own:
                sizes, look = [10.0**power for power in own[runner]], "osD^v"[index] + "-"
                (line,) = ax.loglog(
                    sizes, list(own[runner].values()), look, color=style.colour(index)
                )
                entries.append((line, runner))
        style.legend(ax, entries, columns=4)
    for ax in figure.axes:
        ax.yaxis.set_major_formatter("{x:g}")
    save_figure(figure, Path(__file__).parents[1] / "docs/sizes.png")
