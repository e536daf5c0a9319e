"""All the equilibria that can be found, with their eigenvalues and kinds."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meanfield.aggregation import Aggregation
from meanfield.analysis.family import Family, left_out, unpack
from meanfield.analysis.search import find
from patchpop.arrays import Array
from patchpop.files.model_file import ModelLike
from patchpop.model.core import Model

_NOTES = {
    "continuum": "Equilibria of the kind 'continuum' are not isolated: one point of each set is shown.",
    "centre": "A centre is neutral: to first order, a continuum of cycles surrounds it.",
}


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """`kind` is a stable or unstable node or focus, saddle, centre, degenerate, or continuum."""

    totals: dict[str, float]
    density: Array  # [species, patch]
    eigenvalues: Array
    kind: str

    @property
    def stable(self) -> bool:
        return self.kind.startswith("stable")


@dataclass(frozen=True, eq=False, repr=False)
class Equilibria:
    """A sequence of `Equilibrium`, which prints as a table."""

    model: Model
    aggregated: bool
    found: tuple[Equilibrium, ...]
    notes: list[str]

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self.found)

    def __len__(self) -> int:
        return len(self.found)

    def __getitem__(self, index: int) -> Equilibrium:
        return self.found[index]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each species at each equilibrium."""
        rows = [
            (i, *item, e.kind, e.stable) for i, e in enumerate(self) for item in e.totals.items()
        ]
        return pd.DataFrame(rows, columns=["equilibrium", "species", "total", "kind", "stable"])

    def to_dict(self) -> dict[str, Any]:
        rows = [
            {
                "totals": each.totals,
                "stable": each.stable,
                "kind": each.kind,
                "eigenvalues": [[value.real, value.imag] for value in each.eigenvalues],
                "density": {
                    name: dict(zip(self.model.patches, row, strict=True))
                    for name, row in zip(self.model.species, each.density.tolist(), strict=True)
                },
            }
            for each in self
        ]
        return {
            "title": self.model.title,
            "aggregated": self.aggregated,
            "equilibria": rows,
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        rows = [[*self.model.species, "Kind", "Leading eigenvalues"]]
        for each in self:
            values = (
                f"{v.real:.4g}" + (f" ± {v.imag:.4g}i" if v.imag else "")
                for v in each.eigenvalues[:4]
                if v.imag >= 0
            )
            rows.append(
                [*(f"{total:.7g}" for total in each.totals.values()), each.kind, ", ".join(values)]
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*(table if self.found else ()), *self.notes])


def equilibria(model: ModelLike | Aggregation, *, aggregated: bool = False) -> Equilibria:
    """The equilibria of the full ODE, or of the aggregated one, with those on the boundary."""
    model, aggregated = unpack(model, aggregated)
    family, found = Family(model.deterministic(), aggregated), []
    (states,) = find(family, np.empty((1, 0)), max(12, 1200 >> (family.units.max() + 1)))
    spectra = family.spectra(states, np.empty(0))
    for state, values, kind in kinds_of(states, spectra):
        totals = dict(zip(model.species, family.totals(state).tolist(), strict=True))
        found.append(Equilibrium(totals, family.system.density(state), values, kind))
    notes = [note for kind, note in _NOTES.items() if any(each.kind == kind for each in found)]
    if not found:
        notes.append("No equilibrium was found: some density may grow without bound.")
    elif not any(each.stable for each in found) and not notes:
        notes.append("None is stable: the densities cycle, wander, or grow without bound.")
    notes += left_out(model)
    return Equilibria(model, aggregated, tuple(found), notes)


def kinds_of(states: Array, spectra: Any) -> Iterator[tuple[Array, Array, str]]:
    """Each equilibrium with its kind. Many with a zero eigenvalue on one face are one continuum."""
    kinds = [kind_of(values) for values in spectra]
    faces = [
        tuple(state > 0) if kind == "degenerate" else None
        for state, kind in zip(states, kinds, strict=True)
    ]
    for index, (state, values, kind, face) in enumerate(
        zip(states, spectra, kinds, faces, strict=True)
    ):
        alike = [i for i, other in enumerate(faces) if face and other == face]
        if len(alike) < 4 or np.ptp(states[alike], axis=0).max() < 1e-2 * states[alike].max():
            if not alike or len(alike) < 4 or index == alike[0]:
                yield state, values, kind
        elif index == alike[len(alike) // 2]:
            yield state, values, "continuum"


def neutral_band(values: Array) -> Array:
    """Real parts within this of 0 cannot be told from it."""
    return 1e-9 * np.abs(values).max(axis=-1, keepdims=True) + 1e-7 * np.abs(values)


def kind_of(values: Array) -> str:
    neutral = np.abs(values.real) <= neutral_band(values)
    turning = np.abs(values.imag) > 1e-4 * np.abs(values) + neutral_band(values)
    if (neutral & ~turning).any():
        return "degenerate"
    if neutral.any() and not (values.real[~neutral] > 0).any():
        return "centre"
    growing = (values.real > 0) & ~neutral
    shape = "focus" if turning[0] else "node"
    if not growing.any():
        return f"stable {shape}"
    # Fast moves always contract, so an outward spiral is a focus whatever else shrinks.
    return f"unstable {shape}" if growing.all() or (turning[0] and growing.sum() == 2) else "saddle"
