"""Find counts that do not grow with the size, such as one copy of a gene. No ODE is their limit.

The size is the number of individuals per unit of density. An observable is a weighted sum of
densities, such as a species' total.
"""

from typing import NamedTuple

import numpy as np

from experiments.validation.curves import Curves
from patchpop.errors import PatchpopError, quietly

# The model is solved again at this many times its size.
_LARGER = 1000
# A count that then grows by less than this factor does not follow the size.
_GROWN = 10
# A count is rounded to this many decimals before it is tested for being exactly one.
_COUNT_DECIMALS = 6


class SmallCount(NamedTuple):
    """This names an observable that has the same few individuals at every size.

    `stays` is false if only its start is small, as with one founder.
    """

    name: str
    individuals: float
    stays: bool

    def text(self) -> str:
        """Return the report's sentence about this count."""
        noun = "individual" if round(self.individuals, _COUNT_DECIMALS) == 1 else "individuals"
        how_many = f"{self.individuals:.3g} {noun}"
        if self.stays:
            return f"{self.name} is at most {how_many} at every size, so its chance never averages out."
        return f"{self.name} starts from {how_many} at every size, so its first steps stay random."


def small_count(curves: Curves) -> SmallCount | None:
    """Return the first observable whose peak, or else starting, count does not grow with size.

    The counts are the full ODE's. The result is None if there is no such observable, or if the ODE
    cannot be solved at the larger size.
    """
    model = curves.model
    if not (curves.uses_size or model.starts_use("size").any()):
        return None
    try:
        with quietly():
            larger = model.replace(size=_LARGER * model.size)
            counts = [curves.full(each).totals * each.size for each in (model, larger)]
    except PatchpopError:
        return None
    # `counts` is [size, time, observable], and these two are [size, observable].
    peaks, starts = np.max(counts, 1), np.array(counts)[:, 0]
    for stays, (at_model_size, at_larger_size) in ((True, peaks), (False, starts)):
        for name, count, larger_count in zip(
            curves.names, at_model_size, at_larger_size, strict=True
        ):
            if 0 < larger_count < _GROWN * count:
                return SmallCount(name, float(count), stays)
    return None
