"""The aggregated model: one equation for each total that the moves conserve."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from meanfield.full import FullSystem
from meanfield.shares import Group, closed_groups
from patchpop.arrays import Array
from patchpop.errors import listed
from patchpop.files.model_file import ModelLike, load
from patchpop.model.core import Model

if TYPE_CHECKING:
    import xarray as xr

    from meanfield.equations import Equation, Logistic


def aggregate(model: ModelLike) -> "Aggregation":
    """Derive the model of the totals, which the full ODE approaches as epsilon shrinks."""
    model = load(model)
    return Aggregation(model, tuple(closed_groups(model)))


@dataclass(frozen=True, eq=False, repr=False)
class Aggregation:
    """Prints as equations, renders as LaTeX in a notebook, and is solved by `solve`."""

    model: Model
    _groups: tuple[Group, ...]

    @property
    def totals(self) -> dict[str, list[str]]:
        """Each total's name, and the closed group of patches that it counts."""
        return {g.name: [self.model.patches[p] for p in g.members] for g in self._groups}

    @property
    def shares(self) -> "xr.DataArray":
        """By species and patch: the patch's share of its group's total."""
        import xarray as xr

        shares = np.zeros(self.model.initial.shape)
        for group in self._groups:
            shares[group.species] += group.shares
        labels = {"species": list(self.model.species), "patch": list(self.model.patches)}
        return xr.DataArray(shares, coords=labels, name="share")

    @property
    def equations(self) -> dict[str, Any]:
        """Each total's rate of change, as a SymPy expression of symbols named like the totals."""
        return {equation.name: equation.expression for equation in self._equations}

    @property
    def logistic(self) -> dict[str, "Logistic"]:
        """`r` and `K` of each total that grows logistically, at least when it is alone."""
        return {e.name: e.logistic for e in self._equations if e.logistic}

    def to_dict(self) -> dict[str, Any]:
        """What `aggregate --json` prints."""
        patches = self.model.patches
        return {
            "title": self.model.title,
            "equations": {equation.name: equation.text() for equation in self._equations},
            "logistic": {name: law._asdict() for name, law in self.logistic.items()},
            "shares": {g.name: {patches[p]: g.shares[p] for p in g.members} for g in self._groups},
        }

    def __repr__(self) -> str:
        lines = [f"d{equation.name}/dt = {equation.text()}" for equation in self._equations]
        return "\n".join([*lines, "", *self._notes()]).rstrip()

    def _repr_latex_(self) -> str:
        rows = r" \\ ".join(equation.latex() for equation in self._equations)
        return rf"$$\begin{{aligned}} {rows} \end{{aligned}}$$"

    @cached_property
    def _equations(self) -> list["Equation"]:
        from meanfield.equations import derive  # SymPy is slow to load, and solving needs none

        return derive(self.model, self._groups)

    def _notes(self) -> list[str]:
        notes, patches = [], self.model.patches
        for name, law in self.logistic.items():
            when = "" if law.exact else " when alone"
            notes.append(f"{name} is logistic{when}, with r = {law.r:.7g} and K = {law.K:.7g}.")
        for group in self._groups if len(patches) > 1 else ():
            spread = listed((f"{patches[p]} {group.shares[p]:.6g}" for p in group.members), 20)
            notes.append(f"Shares of {group.name}: {spread}.")
            feeders = np.setdiff1d(np.flatnonzero(group.chances), group.members)
            if len(feeders):
                parts = (f"{group.chances[p]:.6g} of those in {patches[p]}" for p in feeders)
                notes.append(f"  It takes in {listed(parts)}.")
        return notes


class AggregatedSystem:
    """Its state is the totals. It spreads them by the shares, and gathers the slow changes."""

    def __init__(self, aggregation: Aggregation) -> None:
        self.model = aggregation.model
        self._full = FullSystem(self.model)
        self.typical_density = self._full.typical_density
        self.check_rates = self._full.check_rates
        groups = aggregation._groups
        spread, gather = np.zeros((2, len(groups), *self.model.initial.shape))
        for row, group in enumerate(groups):
            spread[row, group.species], gather[row, group.species] = group.shares, group.chances
        self._spread = spread.reshape(len(groups), -1)
        self._gather = gather.reshape(len(groups), -1).T
        self.start = self._full.start @ self._gather

    def density(self, state: Array) -> Array:
        return self._full.density(state @ self._spread)

    def derivative(self, state: Array) -> Array:
        return self._full.slow(state @ self._spread) @ self._gather
