"""Counts that do not grow with the size, such as one copy of a gene. No ODE is their limit."""

from typing import NamedTuple

import numpy as np

from experiments.validation.curves import Curves
from patchpop.errors import PatchpopError, quietly

_LARGER = 1000  # times the size
_GROWN = 10  # a count that grows less than this at that size does not follow the size


class SmallCount(NamedTuple):
    """`stays` is false if only the start is small, as with one founder."""

    name: str
    individuals: float
    stays: bool

    def text(self) -> str:
        how_many = (
            f"{self.individuals:.3g} individual{'' if round(self.individuals, 6) == 1 else 's'}"
        )
        if self.stays:
            return f"{self.name} is at most {how_many} at every size, so its chance never averages out."
        return f"{self.name} starts from {how_many} at every size, so its first steps stay random."


def small_count(curves: Curves) -> SmallCount | None:
    """Find the first of the observables whose count stays put as the size grows."""
    model = curves.model
    if not (curves.uses_size or model.starts_use("size").any()):
        return None
    try:
        with quietly():
            larger = model.replace(size=_LARGER * model.size)
            solutions = [curves.full(each).totals * each.size for each in (model, larger)]
    except PatchpopError:
        return None
    for stays, (own, other) in ((True, np.max(solutions, 1)), (False, np.array(solutions)[:, 0])):
        for name, count, later in zip(curves.names, own, other, strict=True):
            if 0 < later < _GROWN * count:
                return SmallCount(name, float(count), stays)
    return None
