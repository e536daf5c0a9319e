"""The points of a branch at which eigenvalues cross the imaginary axis, and what kind each is."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from meanfield.analysis.continuation import Continuation, Point, Span
from meanfield.analysis.oscillation import criticality
from meanfield.analysis.parametrised import ParametrisedSystem
from meanfield.analysis.stability import ROUNDING, deflated
from meanfield.systems.switches import has_kinks
from patchpop.arrays import Array

_TOGETHER = 1e-6  # of the range


@dataclass(frozen=True)
class Bifurcation:
    """A place where equilibria appear, vanish or change their stability.

    Parameters
    ----------
    kind
        "hopf", "fold", "transcritical", "pitchfork", "branch point" or "kink".
    value
        The parameter's value there.
    totals
        Each species' total there.
    criticality
        That of a Hopf point of one pair.
    changes_stability
        False where the branch is unstable on both sides.
    multiplicity
        The eigenvalues, or complex pairs, that cross together.
    """

    kind: str
    value: float
    totals: dict[str, float]
    criticality: str | None = None
    changes_stability: bool = True  # False where the branch is unstable on both sides
    multiplicity: int = 1

    @property
    def degenerate(self) -> bool:
        return self.criticality == "degenerate"


def bifurcations_on(continuation: Continuation, branch: list[Point]) -> Iterator[Bifurcation]:
    for before, after in itertools.pairwise(branch):
        turns = before.tangent[-1] * after.tangent[-1] < 0
        crossings: list[tuple[Point, Point]] = []
        while before.growing != after.growing and len(crossings) <= continuation.parametrised.size:
            early, before = continuation.crossing(before, after)
            # Rounding can part eigenvalues that symmetry makes equal.
            if (
                crossings
                and np.abs((before.place - crossings[-1][1].place) / before.units).max() < _TOGETHER
            ):
                early = crossings.pop()[0]
            crossings.append((early, before))
        for early, late in crossings:
            yield from _named(continuation, early, late, turns and abs(late.tangent[-1]) < 1e-3)


def merged(points: list[Bifurcation], span: Span) -> list[Bifurcation]:
    """By rising value. Branches that meet at a point, or mirror each other, report it once."""
    kept: list[Bifurcation] = []
    for point in sorted(points, key=lambda point: point.value):
        near = _TOGETHER * (
            point.value * np.log(span.high / span.low) if span.logarithmic else span.high - span.low
        )
        for index, other in enumerate(kept):
            same_place = np.allclose(
                list(point.totals.values()), list(other.totals.values()), 1e-4, 0
            )
            if same_place and other.kind == point.kind and point.value - other.value < near:
                kept[index] = replace(
                    other, changes_stability=other.changes_stability or point.changes_stability
                )
                break
        else:
            kept.append(point)
    return kept


def _named(
    continuation: Continuation, early: Point, late: Point, turns: bool
) -> Iterator[Bifurcation]:
    parametrised = continuation.parametrised
    state = late.place[:-1]
    setting = continuation.span.value(late.place[-1:])
    crossing = slice(*sorted((early.growing, late.growing)))
    values, turning = late.spectrum.values[crossing], late.spectrum.turning[crossing]
    amounts = parametrised.totals(state[None], setting[None])[0]
    totals = dict(zip(parametrised.model.species, amounts.tolist(), strict=True))
    point = Bifurcation("kink", setting.item(), totals, None, not (early.growing and late.growing))
    jump = np.abs(values.real - early.spectrum.values[crossing].real)
    if (jump > 1e-2 / ROUNDING * late.spectrum.band[crossing]).any() and has_kinks(
        parametrised.model
    ):
        yield point
        return
    turning = turning & (np.abs(values.imag) > 100 * np.abs(values.real))
    if pairs := int(turning.sum()) // 2:
        how = criticality(parametrised, state, setting) if pairs == 1 else None
        yield replace(point, kind="hopf", criticality=how, multiplicity=pairs)
    count, is_inside = int((~turning).sum()), _TOGETHER < late.place[-1] < 1 - _TOGETHER
    if (
        count
        and is_inside
        and (kind := "fold" if turns else _branching(parametrised, state, setting, count))
    ):
        yield replace(point, kind=kind, multiplicity=count)


def _branching(
    parametrised: ParametrisedSystem, state: Array, setting: Array, count: int
) -> str | None:
    """None where the branch that crosses has negative densities on both sides."""
    parts, used = parametrised.linearised(state[None], setting[None]), parametrised.units >= 0
    values, vectors = np.linalg.eig((parts.jacobian + deflated(parts)[0])[0])
    modes = vectors[:, np.argsort(np.abs(values))[:count]].real
    entering = modes[state[used] == 0]
    if np.abs(entering).max(initial=0) > 1e-6:
        is_mixed = count == 1 and (entering > 1e-6).any() and (entering < -1e-6).any()
        return None if is_mixed else "transcritical"
    if count > 1:
        return "branch point"
    # Along its own direction the eigenvalue changes sign, or, at a pitchfork, is alike on both sides.
    along = np.zeros(len(state))
    along[used] = modes[:, 0] * parametrised.sizes(state)[used]
    along = np.where(state > 0, along, 0) / np.abs(along[state > 0] / state[state > 0]).max()
    spectra = parametrised.spectra(
        state + np.outer([-1e-3, 0, 1e-3], along), np.tile(setting, (3, 1))
    ).values
    below, at, above = spectra[range(3), np.abs(spectra).argmin(axis=1)].real
    return "pitchfork" if abs(above - below) < abs(above + below - 2 * at) else "transcritical"
