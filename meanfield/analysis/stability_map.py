"""What is stable, over a grid of two parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meanfield.analysis.continuation import Span
from meanfield.analysis.equilibria import kind_of
from meanfield.analysis.family import Family
from meanfield.analysis.search import find
from patchpop.model.core import Model

OUTCOMES = (
    "no stable equilibrium",
    "stable, all species",
    "stable, some species absent",
    "several stable",
)


@dataclass(frozen=True, eq=False, repr=False)
class StabilityMap:
    """`table` has the two parameters, the number of stable equilibria, and the `outcome`.

    Its `growth rate` is the real part of the leading eigenvalue at the most stable equilibrium.
    """

    model: Model
    aggregated: bool
    spans: dict[str, Span]
    table: pd.DataFrame

    def to_dict(self) -> dict[str, Any]:
        cells = self.table.astype(object).where(self.table.notna(), None).to_dict("records")
        return {
            "title": self.model.title,
            "aggregated": self.aggregated,
            "vary": list(self.spans),
            "points": [],
            "map": cells,
        }

    def __repr__(self) -> str:
        shares = self.table.iloc[:, -1].value_counts(normalize=True)
        return "\n".join(f"{outcome}: {share:.1%} of the map" for outcome, share in shares.items())


def outcomes_at(family: Family, names: list[str], settings: Any) -> pd.DataFrame:
    found = find(family, settings, 12)
    cell, states = np.repeat(np.arange(len(found)), [len(each) for each in found]), np.vstack(found)
    spectra = family.spectra(states, settings[cell])
    stable = np.array([kind_of(values).startswith("stable") for values in spectra], dtype=bool)
    count = np.bincount(cell[stable], minlength=len(found))
    whole = np.bincount(
        cell[stable & (family.totals(states) > 0).all(axis=1)], minlength=len(found)
    )
    outcome = np.array(OUTCOMES)[np.select([count == 0, count > 1, whole == 1], [0, 3, 1], 2)]
    growth = np.full(len(found), np.nan)
    np.fmin.at(growth, cell, [values[0].real for values in spectra])
    rows = zip(*settings.T, count, growth, outcome.tolist(), strict=True)
    return pd.DataFrame(rows, columns=[*names, "stable equilibria", "growth rate", "outcome"])
