"""Where few individuals are left: the ODE's deepest trough, and the patches that runs lose."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from meanfield import Total
from patchpop.arrays import Array

# With this many individuals at the bottom, a population seldom dies out there.
SAFE_COUNT = 100
_RECOVERY, _NOTICEABLE = 10, 0.02  # a rise by this factor, to this share of the species' peak


class Trough(NamedTuple):
    """The least total from which a population in the ODE recovers. It may be its start."""

    name: str
    density: float
    time: float

    @property
    def size_needed(self) -> float:
        return float(f"{SAFE_COUNT / self.density:.1g}")

    def text(self) -> str:
        how = f"falls to {self.density:.2g} at t = {self.time:.3g} and recovers"
        how = how if self.time else f"starts from {self.density:.2g}"
        return (
            f"In the ODE, {self.name} {how}. That is one individual at size {1 / self.density:.1g}, "
            f"so smaller runs die out there. Crossing it takes a size of about {self.size_needed:.1g}, "
            f"which leaves {SAFE_COUNT}."
        )


def trough_of(solution: xr.Dataset, variables: Sequence[Total]) -> Trough | None:
    density = solution.density.values
    density = density.mean(axis=0) if density.ndim == 4 else density
    peaks, troughs = density.sum(axis=-1).max(axis=0), []
    for variable in (each for each in variables if (each.weights > 0).all()):
        total, peak = variable.of(density), peaks[variable.cells // density.shape[-1]].max()
        ahead = np.maximum.accumulate(total[::-1])[::-1]
        low = (total > 0) & (ahead > _RECOVERY * total) & (ahead > _NOTICEABLE * peak)
        # A rise from nothing is a supply from outside, which no extinction can end.
        low &= (total[0] > 0) | (np.maximum.accumulate(total) > 2 * total)
        if low.any():
            at = int(np.where(low, total, np.inf).argmin())
            troughs.append(Trough(variable.name, float(total[at]), float(solution.time[at])))
    return min(troughs, key=lambda trough: trough.density, default=None)


class Extinction(NamedTuple):
    """`share`: of the runs that have lost the species, or if local, of its density in empty patches."""

    species: str
    is_local: bool
    share: float


def extinction_behind(
    counts: Array, expected: Array, worst: int, names: list[str]
) -> Extinction | None:
    """If that is why `counts[run, species, patch]` are far from those `expected` for species `worst`."""
    # A patch with few individuals is sometimes empty just by chance.
    emptied = np.maximum((counts == 0).mean(axis=0) - np.exp(-expected), 0)
    lost, gone = (emptied * expected).sum(axis=-1), (counts.sum(axis=-1) == 0).mean(axis=0)
    shortfall = expected[worst].sum() - counts[:, worst].sum(axis=-1).mean()
    if 0 < shortfall < 2 * lost[worst]:
        share = float(lost[worst] / expected[worst].sum())
        is_local = gone[worst] < 0.8 * share
        return Extinction(names[worst], bool(is_local), share if is_local else float(gone[worst]))
    gone = gone * (expected.sum(axis=-1) > 0) * (np.arange(len(names)) != worst)
    return Extinction(names[gone.argmax()], False, float(gone.max())) if gone.max() > 0.5 else None
