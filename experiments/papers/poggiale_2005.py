"""This module redraws Poggiale, Auger, Nérini, Manté and Gilbert (2005).

Moves between a rich and a poor patch raise the total capacity.

The `Sheet` collects the output: `check(claim, expected, computed)` records a comparison, `figure`
saves panels, `run(model, replicates, points)` simulates, and `course(model, replicates)` returns a
function that draws runs over both ODEs.
"""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from scipy.optimize import brentq

import experiments
import patchpop
from experiments.papers.sheet import Draw, Sheet

HEADING = "Poggiale, Auger, Nérini, Manté and Gilbert 2005: heterogeneity raises capacity"
# Each pair is an epsilon, and the full ODE's expected total at t = 1.
_TOTALS_AT_ONE = ((0.1, 116.593088), (0.01, 112.203361), (0.001, 111.633901))
# The expected mean growth rates have four figures, and this relative tolerance allows for that.
_TRAIT_TOLERANCE = 1e-4
# With no moves, the total settles at the sum of the two capacities.
_SUMMED_CAPACITY = 100
# Panels that are compared share this upper limit of density.
_TOP_OF_SCALE = 205
# The figure of capacity against the ratio of the move rates has this many runs at each ratio.
_WINDOW_RUNS = 20


def redraw(sheet: Sheet) -> None:
    """Add the paper's figures, and the checks of its claims, to `sheet`."""
    model = patchpop.load("two-patch-logistic")
    sheet.check(
        "Aggregated r and K", (3.25, 136.842105), patchpop.aggregate(model).logistic["N"][:2]
    )
    for epsilon, expected in _TOTALS_AT_ONE:
        total = patchpop.solve(model.replace(epsilon=epsilon), times=[1]).density.sum()
        sheet.check(f"Full ODE at t = 1, ε = {epsilon}", expected, total)
    counts = sheet.run(model, 1000, points=6).counts.sel(time=1).sum("patch")
    sheet.check_mean("Individuals at t = 1, against the master equation", 115.253, counts)
    sheet.figure(
        "Figure 1",
        "The total follows the aggregated logistic, (a) at ε = 0.1 and (b) more closely at ε = 0.01.",
        *(sheet.course(model.replace(epsilon=epsilon), 200) for epsilon in (0.1, 0.01)),
        cases=["ε = 0.1", "ε = 0.01"],
    )
    no_moves = model.replace(leave=0, back=0, until=10)
    sheet.check(
        "Capacity with no moves",
        _SUMMED_CAPACITY,
        patchpop.solve(no_moves.replace(until=50)).density[-1].sum(),
    )
    sheet.figure(
        "Figure 2",
        "(a) With moves the total settles near 137. (b) Without, it stops at the summed capacities, 100.",
        *(
            partial(_on_one_scale, sheet.course(each, 200))
            for each in (model.replace(until=10), no_moves)
        ),
        cases=["With moves", "Without moves"],
    )

    noisy = patchpop.solve(
        model.replace({"N.noise": "3 / sqrt(epsilon)"}), points=301, seed=sheet.seed
    )
    late = noisy.density.sum("patch").sel(time=slice(3, None))
    sheet.check_mean(
        "Stationary variance under noise, linearised",
        5.122**2,
        ((late - late.mean()) ** 2).mean("time"),
    )
    beside = {"Aggregated ODE": patchpop.solve(model, aggregated=True, points=301)}
    sheet.figure(
        "Figure 3",
        "(a) White noise of strength 3 in fast time. (b) Individuals, whose own scatter at "
        "size 1 is twice as wide.",
        partial(_on_one_scale, partial(experiments.plot_totals, noisy, beside=beside)),
        partial(_on_one_scale, sheet.course(model, 100)),
        cases=["White noise", "Individuals"],
    )

    content = model.replace(size=10).to_dict()
    content["parameters"]["mean_r"] = content["parameters"].pop("r")
    draw = {"draw": "uniform(0, 2 * mean_r)"}
    shared = [
        patchpop.Model.from_dict({**content, "random": {"r": how}})
        for how in (draw | {"every": 0.05}, draw)
    ]
    individual_rates = patchpop.load("random-growth").replace(size=10)
    sheet.figure(
        "Figure 4",
        "Random growth rates at size 10, in three readings: (a) shared and redrawn every "
        "0.05, (b) shared and "
        "drawn once in each run, (c) drawn by each individual for life. In a and b the ODEs "
        "are means over the same draws.",
        *(partial(_on_one_scale, sheet.course(each, 100)) for each in (*shared, individual_rates)),
        cases=["Shared, redrawn every 0.05", "Shared, drawn once", "Each its own, for life"],
    )
    end = patchpop.solve(individual_rates.replace(until=1e4), points=2).isel(time=-1)
    sheet.check("Own rates: equilibrium total", 135.3757, end.density.sum())
    sheet.check(
        "Own rates: mean r on each patch", (6.975, 0.7197), end.trait_mean, _TRAIT_TOLERANCE
    )
    _window(sheet, model)


def _on_one_scale(draw: Draw, ax: Axes) -> Axes:
    """Call `draw` on `ax`, and give it the vertical range that the compared panels share."""
    draw(ax=ax).set_ylim(0, _TOP_OF_SCALE)
    return ax


def _window(sheet: Sheet, model: patchpop.Model) -> None:
    """Check and draw the range of ratios of the two move rates over which the total capacity rises."""

    def capacity(ratio: float) -> float:
        """Return the aggregated K when the rate of leaving is `ratio` times that of returning."""
        return float(patchpop.aggregate(model.replace(leave=ratio)).logistic["N"].K)

    ends = [
        brentq(lambda ratio: capacity(ratio) - _SUMMED_CAPACITY, *bracket)
        for bracket in ((0.3, 3), (3, 30))
    ]
    sheet.check("Move ratios between which capacity rises", (1, 10), ends)

    def draw(ax: Axes) -> Axes:
        """Plot the total at equilibrium against the ratio, for the aggregated ODE and for runs."""
        ratios, simulated_ratios = np.geomspace(0.1, 100, 61), np.geomspace(0.1, 100, 13)
        ax.axvspan(*ends, color="0.92")
        ax.axhline(_SUMMED_CAPACITY, color="0.5", linestyle="--", linewidth=1, label="No moves")
        ax.plot(
            ratios, [capacity(ratio) for ratio in ratios], color="black", label="Aggregated ODE"
        )
        runs = [
            sheet.run(model.replace(leave=ratio, epsilon=0.01, until=15), _WINDOW_RUNS, 31)
            for ratio in simulated_ratios
        ]
        # This is `[ratio, run]`: the total of each run, averaged from t = 8 on.
        means = np.array(
            [run.density.sum("patch").sel(time=slice(8, None)).mean("time") for run in runs]
        )[..., 0]
        errors = 2 * means.std(axis=1, ddof=1) / np.sqrt(_WINDOW_RUNS)
        ax.errorbar(
            simulated_ratios,
            means.mean(axis=1),
            errors,
            fmt="o",
            color="#0072B2",
            markersize=4,
            label="Individuals",
        )
        ax.set(
            xscale="log",
            xlabel="Rate of leaving the rich patch, over that of returning",
            ylabel="Total at equilibrium",
        )
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False, fontsize="small")
        return ax

    sheet.figure(
        "Window",
        "Capacity rises for move ratios from 1 to 10 (shaded). Individuals are at ε = 0.01 and size 1.",
        draw,
        cases=["ε = 0.01, size 1"],
    )
