"""All the equilibria that can be found, with their eigenvalues and kinds."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from meanfield.aggregation.totals import Aggregation, unpack
from meanfield.analysis.mirror import mirror_images
from meanfield.analysis.parametrised import ParametrisedSystem, left_out
from meanfield.analysis.search import find
from meanfield.analysis.stability import ROUNDING, Spectrum
from meanfield.analysis.validity import fault_at
from meanfield.systems.switches import has_kinks
from patchpop.arrays import Array
from patchpop.errors import listed
from patchpop.files.model_file import ModelLike
from patchpop.model.core import Model

_NOTES = {
    "continuum": "Equilibria of the kind 'continuum' are not isolated: one point of each set is shown.",
    "degenerate": "The eigenvalues do not settle whether a degenerate equilibrium is stable.",
    "centre": "A centre is neutral: to first order, a continuum of cycles surrounds it.",
}


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """One state at which the ODE rests.

    Parameters
    ----------
    totals
        By species.
    density
        `[species, patch]`
    eigenvalues
        Those of the Jacobian, the leading one first.
    kind
        A stable or unstable node or focus, saddle, centre, degenerate, or continuum.
    sums
        The slow variables, if more than moves are fast and the model is aggregated.
    """

    totals: dict[str, float]
    density: Array  # [species, patch]
    eigenvalues: Array
    kind: str
    sums: dict[str, float] = field(default_factory=dict)

    @property
    def stable(self) -> bool:
        return self.kind.startswith("stable")


@dataclass(frozen=True, eq=False, repr=False)
class Equilibria:
    """A sequence of `Equilibrium`, as `equilibria` makes it. It prints as a table.

    Parameters
    ----------
    model
        The model.
    aggregated
        Whether it is the aggregated ODE, in place of the full one.
    found
        The equilibria.
    notes
        Sentences on what was left out, or is in doubt.
    order
        1 keeps the aggregated model's terms of first order in epsilon.
    """

    model: Model
    aggregated: bool
    found: tuple[Equilibrium, ...]
    notes: list[str]
    order: int = 0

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
                "sums": each.sums,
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
            "order": self.order,
            "equilibria": rows,
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        shown = [{**each.totals, **each.sums} for each in self]
        totals = [[f"{total:.7g}" for total in own.values()] for own in shown]
        ties = len(set(map(tuple, totals))) < len(totals)
        rows = [[*next(iter(shown), ()), "Kind", "Leading eigenvalues", *["By patch"] * ties]]
        for each, own in zip(self, totals, strict=True):
            values = (
                f"{v.real:.4g}" + (f" ± {v.imag:.4g}i" if v.imag else "")
                for v in each.eigenvalues[:4]
                if v.imag >= 0
            )
            rows.append([*own, each.kind, ", ".join(values), *[self._by_patch(each)] * ties])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*(table if self.found else ()), *self.notes])

    def _by_patch(self, each: Equilibrium) -> str:
        return "; ".join(
            f"{name}: "
            + listed(f"{p} {d:.4g}" for p, d in zip(self.model.patches, row, strict=True))
            for name, row in zip(self.model.species, each.density, strict=True)
            if row.any()
        )


def equilibria(
    model: ModelLike | Aggregation, *, aggregated: bool = False, order: int | None = None
) -> Equilibria:
    """Find an ODE's equilibria and their stability, with those at which some species are absent.

    Parameters
    ----------
    model
        A `Model`, a model file, an SBML file, or a bundled model's name.
    aggregated
        Whether it is the aggregated ODE, in place of the full one.
    order
        1 keeps the aggregated model's terms of first order in epsilon.

    Returns
    -------
    Equilibria
        The equilibria.

    Examples
    --------
    >>> [each.kind for each in equilibria("two-patch-logistic", aggregated=True)]
    ['unstable node', 'stable node']
    """
    model, aggregated, order = unpack(model, aggregated, order)
    found: list[Equilibrium] = []
    notes: list[str] = []
    images, is_whole = mirror_images(model.deterministic())
    for image, signs in images:
        own, more = _found_in(image, signs, list(model.species), aggregated, order)
        found, notes = found + own, notes + more
    notes += [note for kind, note in _NOTES.items() if any(each.kind == kind for each in found)]
    if not found:
        notes.append(
            "No equilibrium was found. Some density may grow without bound: `solve` shows it."
        )
    elif not any(each.stable or each.kind in _NOTES for each in found):
        notes.append(
            "None is stable among those found. The densities may cycle, wander or grow without "
            "bound, or settle where the search did not reach: `solve` shows which."
        )
    notes = list(dict.fromkeys(notes)) + left_out(model, is_whole)
    return Equilibria(model, aggregated, tuple(found), notes, order)


def _found_in(
    model: Model, signs: Array, names: list[str], aggregated: bool, order: int
) -> tuple[list[Equilibrium], list[str]]:
    """With their notes. The `model`'s species are those `names`, times these `signs`."""
    parametrised = ParametrisedSystem(model, aggregated, order=order)
    found = []
    fixed = np.empty((1, 0))
    notes: list[str] = []
    for state, turn, (spectrum, kind, is_kinked) in _searched(parametrised, notes):
        amounts = parametrised.totals(state, fixed) * signs
        if not amounts[signs < 0].all():  # the model itself has it
            continue
        totals = dict(zip(names, amounts.tolist(), strict=True))
        sums = {
            each.name: x
            for each, x in zip(parametrised.variables, (state * turn).tolist(), strict=False)
        }
        density = parametrised.system.density(state) * signs[:, None]
        found.append(Equilibrium(totals, density, spectrum.values, kind, sums))
        is_out = parametrised.system.scales.runs_out & (amounts == 0)
        if is_out.any() and (spectrum.values.real * model.until < -1e6).any():
            notes.append(
                "A vast negative eigenvalue stands for a fixed flux that holds a species at 0."
            )
        place = listed(f"{name} = {total:.7g}" for name, total in totals.items())
        if why := fault_at(parametrised, state, fixed[0]):
            notes.append(f"At {place}, aggregation does not apply: {why}")
        if is_kinked:
            notes.append(
                f"The rates have a kink at {place}. The eigenvalues shown are those of its least "
                f"stable side{', and the sides disagree' * (kind == 'degenerate')}."
            )
    if parametrised.has_dropped:
        notes.append("Equilibria at which the correction is not small are left out, as not real.")
    return found, notes


def _searched(
    parametrised: ParametrisedSystem, notes: list[str]
) -> Iterator[tuple[Array, Array, "Judgement"]]:
    """Yield each equilibrium with the signs of its variables, and add to `notes` what is held."""
    fixed = np.empty((1, 0))
    for turn in parametrised.orientations():
        held = parametrised.hold_conserved(fixed)
        notes += held if (turn > 0).all() else []
        (states,) = find(parametrised, fixed, max(12, 1200 >> (parametrised.units.max() + 1)))
        states = states[states[:, turn < 0].all(axis=1)]  # a difference of 0 has been found already
        for state, judgement in kinds_of(parametrised, states, fixed[0]):
            yield state, turn, judgement


class Judgement(NamedTuple):
    spectrum: Spectrum
    kind: str
    is_kinked: bool = False


def judged(parametrised: ParametrisedSystem, states: Array, settings: Array) -> list[Judgement]:
    """Each equilibrium's kind. Where one Jacobian may not settle it, those on all sides are asked."""
    if not len(states):
        return []
    spectra = parametrised.spectra(states, settings)
    verdicts = [Judgement(own := spectra.of(at), own.kind) for at in range(len(states))]
    signs = np.random.default_rng(0).uniform(-1, 1, (6, parametrised.size))

    def around(chosen: Array, share: float) -> Iterator[tuple[int, list[Spectrum]]]:
        if not len(chosen):
            return
        nudged = states[chosen, None] * (1 + share * np.vstack([signs, -signs]))
        count = nudged.shape[1]
        found = parametrised.spectra(
            nudged.reshape(-1, parametrised.size), np.repeat(settings[chosen], count, 0)
        )
        for row, at in enumerate(chosen.tolist()):
            yield at, [found.of(row * count + side) for side in range(count)]

    # At a double root an eigenvalue is no larger than the error in the root makes it.
    small = np.abs(spectra.values) < 1e-3 / ROUNDING * spectra.band
    for at, sides in around(np.flatnonzero(small.any(axis=1)), 2e-5):
        least = [np.abs(side.values).min() for side in sides]
        if max(least) > 2 * np.abs(spectra.values[at]).min():
            verdicts[at] = Judgement(spectra.of(at), "degenerate")
    kinked = has_kinks(parametrised.model) and spectra.values.size
    for at, sides in around(np.arange(len(states) if kinked else 0), 1e-9):
        values = np.array([side.values for side in (*sides, spectra.of(at))])
        if (np.abs(values - values[0]) > 1e-2 * np.abs(values[0]) + 1e5 * sides[0].band).any():
            worst = max(sides, key=lambda side: side.values[0].real)
            agree = len({side.kind.startswith("stable") for side in sides}) == 1
            verdicts[at] = Judgement(worst, worst.kind if agree else "degenerate", True)
    return verdicts


def kinds_of(
    parametrised: ParametrisedSystem, states: Array, setting: Array
) -> Iterator[tuple[Array, Judgement]]:
    """Each equilibrium with its kind. Many with a zero eigenvalue on one face are one continuum."""
    verdicts = judged(parametrised, states, np.tile(setting, (len(states), 1)))
    faces = [
        tuple(state > 0) if verdict.kind == "degenerate" else None
        for state, verdict in zip(states, verdicts, strict=True)
    ]
    for index, (state, verdict, face) in enumerate(zip(states, verdicts, faces, strict=True)):
        alike = [i for i, other in enumerate(faces) if face and other == face]
        if len(alike) < 4:
            if not any(np.allclose(states[i], state, 1e-3, 0) for i in alike if i < index):
                yield state, verdict
        elif (np.ptp(states[alike], axis=0) <= 1e-2 * states[alike].max(axis=0)).all():
            if index == alike[0]:
                yield state, verdict
        elif index == alike[len(alike) // 2]:
            yield state, verdict._replace(kind="continuum")
