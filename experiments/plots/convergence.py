"""Plot how a validation converges as epsilon shrinks and as size grows, on logarithmic axes.

A *ladder* is the series of values of epsilon or of size that was tried, and a *rung* is one of them.

A *trial* holds the measures of one ensemble of runs. A *gap* is the largest distance from the
reduced model, as a share of its peak. Distances below `EXACT` count as 0, and are not drawn.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from matplotlib.transforms import offset_copy

from experiments.plots import style
from experiments.validation.estimates import Estimate
from experiments.validation.ladders.epsilon_ladder import EXACT

if TYPE_CHECKING:
    from experiments.validation.evidence import Evidence


def plot_epsilon_convergence(report: "Evidence", *, ax: Axes | None = None) -> Axes:
    """Plot the gap between the ODEs against epsilon, and the individuals' gap where they were run.

    Parameters
    ----------
    report
        A result of `validate`.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    meaning = "faster moves" if report.model.only_moves_are_fast else "faster settling"
    ax = style.prepared(ax, f"ε (smaller means {meaning})", "Gap (% of peak)")
    ladder = report.epsilon_ladder
    rungs = [rung for rung in ladder.rungs if rung.gap >= EXACT]
    if not rungs:
        style.remark(ax, "The ODEs agree exactly at every ε")
        return ax
    (odes,) = ax.plot(
        [r.epsilon for r in rungs], [r.gap for r in rungs], "s", color=style.FULL, markersize=5
    )
    entries: list[tuple[Any, str]] = [(odes, "Full ODE")]
    entries += _draw_fit(
        ax, [r.epsilon for r in ladder.fitted], [r.gap for r in ladder.fitted], ladder.order
    )
    # These are (epsilon, gap) pairs for the aggregated model with its first-order terms.
    corrected = sorted(pair for pair in report.first_order.gaps.items() if pair[1] >= EXACT)
    if corrected:
        marks = ax.plot(*np.transpose(corrected), "D-.", color=style.colour(2), ms=4, linewidth=1)
        entries.append((marks[0], "Full ODE, from first order"))
    _set_log_axes(ax)
    trials = [
        t
        for t in (report.trial, *report.joint_trials)
        if t and t.replicates > 1 and t.gap.value > 0
    ]
    # Each of the first three sizes gets a marker shape.
    markers = dict(zip(dict.fromkeys(trial.size for trial in trials), "o^v", strict=False))
    for shift, (size, marker) in enumerate(markers.items(), 1):
        epsilon, value, low, high = np.array(
            [(t.epsilon, *t.gap) for t in trials if t.size == size]
        ).T
        look: dict[str, Any] = {
            "color": style.INDIVIDUALS,
            "markerfacecolor": "white",
            "capsize": 3,
        }
        # Marks at one epsilon are set a few points apart, so that they do not hide each other.
        aside = offset_copy(ax.transData, ax.get_figure(root=True), x=3.5 * shift, units="points")
        ax.update_datalim(np.column_stack([[*epsilon, *epsilon * 1.5], [*value, *high]]))
        bars = ax.errorbar(
            epsilon, value, [value - low, high - value], fmt=marker, transform=aside, **look
        )
        entries.append((bars, f"Individuals, size {size:g}"))
    entries.insert(
        2, (ax.axhline(report.tolerance, color="0.5", linestyle="--", linewidth=1), "Tolerance")
    )
    style.legend(ax, entries, columns=2)
    return ax


def plot_size_convergence(report: "Evidence", *, ax: Axes | None = None) -> Axes:
    """Plot the root-mean-square distance of single runs from the full ODE, against size.

    Parameters
    ----------
    report
        A result of `validate`.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    ax = style.prepared(
        ax, "Size (individuals per unit of density)", "RMS distance from full ODE\n(% of peak)"
    )
    ladder = report.size_ladder
    trials = [trial for trial in ladder.trials if trial.rms >= EXACT]
    if not trials:
        style.remark(
            ax, "Runs follow the full ODE exactly" if ladder.exact else "No size fits in the budget"
        )
        return ax
    # `errors` are the relative standard errors of `rms`.
    sizes, rms, errors = np.array([(t.size, t.rms, t.early_rms(1)[1]) for t in trials]).T
    margins = 2 * rms * np.nan_to_num(errors, posinf=0)
    bars = ax.errorbar(
        sizes, rms, margins, fmt="o", color=style.INDIVIDUALS, markersize=5, capsize=3
    )
    fit = _draw_fit(
        ax, [t.size for t in ladder.fitted], [t.rms for t in ladder.fitted], ladder.order
    )
    _set_log_axes(ax)
    # At most seven sizes get a tick.
    named = sizes[:: -(-len(sizes) // 7)]
    ax.set_xticks(named, [f"{size:g}" for size in named])
    style.legend(ax, [(bars, f"Single runs at ε = {trials[0].epsilon:g}"), *fit], columns=1)
    return ax


def _draw_fit(
    ax: Axes, x: Sequence[float], y: Sequence[float], order: Estimate | None
) -> list[tuple[Any, str]]:
    """Draw a power law with the exponent `order` through the points' geometric mean.

    Return its entry for the legend, in a list that is empty if there is no estimate.
    """
    if order is None:
        return []
    ends = np.array([min(x) / 1.4, max(x) * 1.4])
    line = np.exp(np.log(y).mean() + order.value * (np.log(ends) - np.log(x).mean()))
    label = f"Slope {order.value:z.2f} ± {max(order.high - order.value, 0.01):.2f}".replace(
        "-", "−"
    )
    return [(ax.plot(ends, line, color=style.REDUCED, linewidth=1, zorder=1)[0], label)]


def _set_log_axes(ax: Axes) -> None:
    """Make both axes logarithmic, and label the vertical one in percent."""
    ax.set(xscale="log", yscale="log")
    low, high = ax.get_ylim()
    steps = (1, 2, 3, 5, 7) if high / low < 10 else (1, 2, 5) if high / low < 100 else (1,)
    ax.yaxis.set_major_locator(LogLocator(subs=steps))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.xaxis.set_minor_formatter(NullFormatter())
