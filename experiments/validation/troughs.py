"""Find where few individuals are left: the ODE's deepest trough, and the extinctions in the runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from meanfield import Total
from patchpop.arrays import Array

# With this many individuals at the bottom, a population seldom dies out there.
SAFE_COUNT = 100
# A total recovers only if it later rises by more than this factor.
_RECOVERY = 10
# It must also rise above this share of the species' peak.
_NOTICEABLE = 0.02
# An extinction is local if runs that lost the whole species explain less than this share of the loss.
_GONE_EVERYWHERE = 0.8
# The loss of another species is blamed if it is gone from more than this share of the runs.
_GONE_OFTEN = 0.5


class Trough(NamedTuple):
    """A trough is the least total from which a population in the ODE recovers. It may be the start."""

    name: str
    density: float
    time: float

    @property
    def size_needed(self) -> float:
        """Return the size, to one figure, that leaves a safe number of individuals in the trough."""
        return float(f"{SAFE_COUNT / self.density:.1g}")

    def text(self) -> str:
        """Return the report's sentences about this trough."""
        how = f"falls to {self.density:.2g} at t = {self.time:.3g} and recovers"
        how = how if self.time else f"starts from {self.density:.2g}"
        return (
            f"In the ODE, {self.name} {how}. That is one individual at size {1 / self.density:.1g}, "
            f"so smaller runs die out there. Crossing it takes a size of about {self.size_needed:.1g}, "
            f"which leaves {SAFE_COUNT}."
        )


def trough_of(solution: xr.Dataset, variables: Sequence[Total]) -> Trough | None:
    """Return the deepest trough in `solution` among the totals `variables`, or None if none recovers.

    Only totals with positive weights count. Solutions for several environments are averaged first.
    """
    density = solution.density.values
    density = density.mean(axis=0) if density.ndim == 4 else density
    peaks, troughs = density.sum(axis=-1).max(axis=0), []
    for variable in (each for each in variables if (each.weights > 0).all()):
        # A cell is species * patches + patch, so the division gives the species in this total.
        total, peak = variable.of(density), peaks[variable.cells // density.shape[-1]].max()
        later_peak = np.maximum.accumulate(total[::-1])[::-1]
        recovers = (
            (total > 0) & (later_peak > _RECOVERY * total) & (later_peak > _NOTICEABLE * peak)
        )
        # A rise from nothing is a supply from outside, which no extinction can end.
        recovers &= (total[0] > 0) | (np.maximum.accumulate(total) > 2 * total)
        if recovers.any():
            at = int(np.where(recovers, total, np.inf).argmin())
            troughs.append(Trough(variable.name, float(total[at]), float(solution.time[at])))
    return min(troughs, key=lambda trough: trough.density, default=None)


class Extinction(NamedTuple):
    """This describes a species that the runs have lost, everywhere or only in some patches.

    `share` is the share of runs that have lost it. If the loss is local, it is instead the share of
    the ODE's density that lies in emptied patches.
    """

    species: str
    is_local: bool
    share: float


def extinction_behind(
    counts: Array, expected: Array, worst: int, names: list[str]
) -> Extinction | None:
    """Return the extinction that explains why the runs are far from the ODE, or None if none does.

    `counts[run, species, patch]` are the runs at one time, and `expected[species, patch]` are the
    ODE's counts then. `worst` is the index in `names` of the species that is furthest off. The
    extinction may be of that species or of another.
    """
    # A patch with few individuals is sometimes empty just by chance.
    emptied = np.maximum((counts == 0).mean(axis=0) - np.exp(-expected), 0)
    lost_count, share_gone = (
        (emptied * expected).sum(axis=-1),
        (counts.sum(axis=-1) == 0).mean(axis=0),
    )
    shortfall = expected[worst].sum() - counts[:, worst].sum(axis=-1).mean()
    # The species itself is blamed if emptied patches explain over half of its shortfall.
    if 0 < shortfall < 2 * lost_count[worst]:
        share = float(lost_count[worst] / expected[worst].sum())
        is_local = share_gone[worst] < _GONE_EVERYWHERE * share
        return Extinction(
            names[worst], bool(is_local), share if is_local else float(share_gone[worst])
        )
    # Otherwise the candidates are the other species that the ODE still has.
    share_gone = share_gone * (expected.sum(axis=-1) > 0) * (np.arange(len(names)) != worst)
    return (
        Extinction(names[share_gone.argmax()], False, float(share_gone.max()))
        if share_gone.max() > _GONE_OFTEN
        else None
    )
