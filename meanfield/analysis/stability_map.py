"""What is stable, over a grid of two parameters."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meanfield.analysis.continuation import Span
from meanfield.analysis.equilibria import judged
from meanfield.analysis.parametrised import ParametrisedSystem
from meanfield.analysis.search import find, from_neighbours
from patchpop.model.core import Model

OUTCOMES = (
    "no stable equilibrium",
    "stable, all species",
    "stable, some species absent",
    "several stable",
)


@dataclass(frozen=True, eq=False, repr=False)
class StabilityMap:
    """What is stable over two parameters, as `bifurcate` makes it.

    Parameters
    ----------
    model
        The model.
    aggregated
        Whether it is the aggregated ODE, in place of the full one.
    spans
        Each parameter's range, by its name.
    table
        The two parameters, the number of `stable equilibria`, and the `outcome`. Its `growth rate` is
        the real part of the leading eigenvalue at the most stable equilibrium, and `species present`
        are those at the stable one, if there is just one.
    notes
        Sentences on what was left out, or is in doubt.
    order
        1 keeps the aggregated model's terms of first order in epsilon.
    """

    model: Model
    aggregated: bool
    spans: dict[str, Span]
    table: pd.DataFrame
    notes: list[str]
    order: int = 0

    def to_dict(self) -> dict[str, Any]:
        cells = self.table.astype(object).where(self.table.notna(), None).to_dict("records")
        return {
            "title": self.model.title,
            "aggregated": self.aggregated,
            "order": self.order,
            "vary": list(self.spans),
            "points": [],
            "map": cells,
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        shares = pd.Series(self.regions()).value_counts(normalize=True)
        lines = [f"{region}: {share:.1%} of the map" for region, share in shares.items()]
        return "\n".join([*lines, *self.notes])

    def regions(self) -> list[str]:
        """Each cell's outcome, naming who is left where some are absent."""
        return [
            outcome
            if outcome != OUTCOMES[2]
            else f"stable, only {present}"
            if present
            else "stable, none left"
            for present, outcome in self.table.to_numpy()[:, -2:]
        ]


def _judged(
    parametrised: ParametrisedSystem, settings: Any, found: list[Any]
) -> tuple[Any, Any, Any, Any]:
    """By equilibrium: its cell of the map, its totals, its eigenvalues, and whether it is stable."""
    cell, states = np.repeat(np.arange(len(found)), [len(each) for each in found]), np.vstack(found)
    verdicts = judged(parametrised, states, settings[cell])
    stable = np.array([each.kind.startswith("stable") for each in verdicts], dtype=bool)
    totals = parametrised.totals(states, settings[cell])
    return cell, totals, [each.spectrum.values for each in verdicts], stable


def outcomes_at(
    parametrised: ParametrisedSystem,
    names: list[str],
    axes: list[Any],
    report: Callable[[float], None],
) -> pd.DataFrame:
    settings, shape = np.array(list(itertools.product(*axes))), tuple(map(len, axes))
    found = find(parametrised, settings, 12, twice=False, report=lambda done: report(0.8 * done))
    # Where one may be missing, as just past a threshold of invasion, the neighbours' are good starts.
    found = from_neighbours(parametrised, settings, found, shape)
    cell, totals, spectra, stable = _judged(parametrised, settings, found)
    doubtful = np.setdiff1d(np.arange(len(found)), cell[stable | (totals > 0).all(axis=1)])
    if 0 < len(doubtful) < len(found) / 10:
        for at, more in zip(doubtful, find(parametrised, settings[doubtful], 120), strict=True):
            found[at] = more
        cell, totals, spectra, stable = _judged(parametrised, settings, found)
    count = np.bincount(cell[stable], minlength=len(found))
    whole = np.bincount(cell[stable & (totals > 0).all(axis=1)], minlength=len(found))
    outcome = np.array(OUTCOMES)[np.select([count == 0, count > 1, whole == 1], [0, 3, 1], 2)]
    growth = np.full(len(found), np.nan)
    np.fmin.at(growth, cell, [values.real.max(initial=-np.inf) for values in spectra])
    present = [""] * len(found)
    for at, own in zip(cell[stable], totals[stable], strict=True):
        alive = (name for name, total in zip(parametrised.model.species, own, strict=True) if total)
        present[at] = " + ".join(alive) if count[at] == 1 else ""
    rows = zip(*settings.T, count, growth, present, outcome.tolist(), strict=True)
    return pd.DataFrame(
        rows, columns=[*names, "stable equilibria", "growth rate", "species present", "outcome"]
    )
