"""Measure the period and amplitude of cycles, from the times at which a total rises past its mean.

Each run is measured separately, because runs drift out of phase, so that their mean flattens while
each of them still cycles.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from experiments.validation.estimates import Estimate, mean_with_interval
from patchpop.arrays import Array

# A swing smaller than this share of the peak does not count as a cycle.
_SMALLEST_SWING = 0.01
# A total is well above or below its mean beyond this share of its mean absolute deviation.
_CROSSING_MARGIN = 0.7


class Cycle(NamedTuple):
    """A cycle has a mean period, and mean totals at its troughs and at its crests."""

    period: float
    low: float
    high: float

    @property
    def amplitude(self) -> float:
        """Return half the distance from trough to crest."""
        return (self.high - self.low) / 2


@dataclass(frozen=True)
class Cycles:
    """This holds one species' cycle in each ODE, and its mean period and amplitude in the runs.

    `cycling` is the share of runs that show a cycle.
    """

    aggregated: Cycle | None
    full: Cycle | None
    period: Estimate | None
    amplitude: Estimate | None
    cycling: float | None


def compare(times: Array, aggregated: Array, full: Array, runs: Array | None) -> Cycles | None:
    """Return the cycles of one total in both ODEs and in the runs, or None if neither ODE cycles.

    `aggregated` and `full` hold the total at `times`, and `runs` has the shape [run, time].
    """
    ode_cycles = [cycle_of(times, total) for total in (aggregated, full)]
    if not any(ode_cycles):
        return None
    run_cycles = [] if runs is None else [c for run in runs if (c := cycle_of(times, run))]
    if not run_cycles:
        return Cycles(ode_cycles[0], ode_cycles[1], None, None, None if runs is None else 0.0)
    assert runs is not None
    period, amplitude = (
        mean_with_interval(v) for v in np.array([(c.period, c.amplitude) for c in run_cycles]).T
    )
    return Cycles(ode_cycles[0], ode_cycles[1], period, amplitude, len(run_cycles) / len(runs))


def cycle_of(times: Array, total: Array) -> Cycle | None:
    """Return the mean of the whole cycles of `total` in the run's second half, or None if it has none."""
    late = times >= times[-1] / 2
    peak, times, total = total.max(), times[late], total[late]
    span = times[-1] - times[0]
    mean = np.trapezoid(total, times) / span
    # A rise counts only from well below the mean to well above it, so that noise adds no cycles.
    margin = _CROSSING_MARGIN * np.trapezoid(np.abs(total - mean), times) / span
    outside = np.flatnonzero(np.abs(total - mean) > margin)
    above = total[outside] > mean
    # These are the indices at which the total is first well above, after being well below.
    rises = outside[1:][above[1:] & ~above[:-1]]
    if len(rises) < 2:
        return None
    crossing_times = [
        np.interp(mean + margin, total[i - 1 : i + 1], times[i - 1 : i + 1]) for i in rises
    ]
    low, high = np.mean(
        [(total[a:b].min(), total[a:b].max()) for a, b in itertools.pairwise(rises)], axis=0
    )
    if high - low < _SMALLEST_SWING * peak:
        return None
    return Cycle(float(np.diff(crossing_times).mean()), float(low), float(high))
