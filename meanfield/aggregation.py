"""The aggregated model: one equation for each total that the moves conserve."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from meanfield.class_system import ClassSystem
from meanfield.classes import Resolution, classes_of
from meanfield.reduced import AggregatedSystem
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
    if model.traits:
        classes_of(model, Resolution())  # refuses too many dimensions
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
        """By species and patch: the patch's share of its group's total.

        Where moves depend on traits, shares change with the mix of traits; these are the start's.
        """
        import xarray as xr

        shares = np.zeros(self.model.initial.shape)
        for group in self._groups:
            shares[group.species] += self._shares(group)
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
            "shares": {
                g.name: {patches[p]: self._shares(g)[p] for p in g.members} for g in self._groups
            },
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

    def _shares(self, group: Group) -> Array:
        if group.shares is not None:
            return group.shares
        start = self._settled_start[group.species]
        return start / start.sum()

    @cached_property
    def _settled_start(self) -> Array:
        """Densities once the moves have settled. An absent species is given a trace."""
        starts = np.where(
            self.model.initial.any(axis=1, keepdims=True), self.model.initial, self.model.home
        )
        seeded = {
            f"{name}.initial": row for name, row in zip(self.model.species, starts, strict=True)
        }
        system = AggregatedSystem(ClassSystem(self.model.replace(seeded), Resolution()))
        return system.density(system.start)

    def _notes(self) -> list[str]:
        notes, patches = [], self.model.patches
        for name, law in self.logistic.items():
            when = "" if law.exact else " when alone"
            notes.append(f"{name} is logistic{when}, with r = {law.r:.7g} and K = {law.K:.7g}.")
        for group in self._groups if len(patches) > 1 else ():
            spread = listed(
                (f"{patches[p]} {self._shares(group)[p]:.6g}" for p in group.members), 20
            )
            when = " at the start (they change with its traits)" if group.shares is None else ""
            notes.append(f"Shares of {group.name}{when}: {spread}.")
            feeders = np.setdiff1d(np.flatnonzero(group.chances), group.members)
            if len(feeders):
                parts = (f"{group.chances[p]:.6g} of those in {patches[p]}" for p in feeders)
                notes.append(f"  It takes in {listed(parts)}.")
        if self.model.traits:
            notes.append(
                "mean(...) is over those alive, whose traits drift from the draws as the slow live "
                "longer and the fit breed more. `solve` and `validate` carry their whole distribution."
            )
        return notes
