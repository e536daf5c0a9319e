"""Period and amplitude. Runs drift out of phase, so their mean flattens while each still cycles."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from experiments.validation.estimates import Estimate, mean_with_interval
from patchpop.arrays import Array

_SMALLEST_SWING = 0.01  # of the peak


class Cycle(NamedTuple):
    period: float
    low: float
    high: float

    @property
    def amplitude(self) -> float:
        """Half the distance from trough to crest."""
        return (self.high - self.low) / 2


@dataclass(frozen=True)
class Cycles:
    """One species' cycle at each level. `cycling` is the share of runs that show one."""

    aggregated: Cycle | None
    full: Cycle | None
    period: Estimate | None
    amplitude: Estimate | None
    cycling: float | None


def compare(times: Array, aggregated: Array, full: Array, runs: Array | None) -> Cycles | None:
    """None unless one of the ODEs cycles. `runs` is by run and time."""
    smooth = [cycle_of(times, total) for total in (aggregated, full)]
    if not any(smooth):
        return None
    found = [] if runs is None else [c for run in runs if (c := cycle_of(times, run))]
    if not found:
        return Cycles(smooth[0], smooth[1], None, None, None if runs is None else 0.0)
    assert runs is not None
    period, amplitude = (
        mean_with_interval(v) for v in np.array([(c.period, c.amplitude) for c in found]).T
    )
    return Cycles(smooth[0], smooth[1], period, amplitude, len(found) / len(runs))


def cycle_of(times: Array, total: Array) -> Cycle | None:
    """The mean of the whole cycles in the second half of the run."""
    late = times >= times[-1] / 2
    peak, times, total = total.max(), times[late], total[late]
    span = times[-1] - times[0]
    level = np.trapezoid(total, times) / span
    # A rise counts only from well below the mean to well above it, so that noise adds no cycles.
    margin = 0.7 * np.trapezoid(np.abs(total - level), times) / span
    outside = np.flatnonzero(np.abs(total - level) > margin)
    above = total[outside] > level
    rises = outside[1:][above[1:] & ~above[:-1]]
    if len(rises) < 2:
        return None
    passed = [np.interp(level + margin, total[i - 1 : i + 1], times[i - 1 : i + 1]) for i in rises]
    low, high = np.mean(
        [(total[a:b].min(), total[a:b].max()) for a, b in itertools.pairwise(rises)], axis=0
    )
    if high - low < _SMALLEST_SWING * peak:
        return None
    return Cycle(float(np.diff(passed).mean()), float(low), float(high))
