"""Whether the full and the reduced ODE end up alike, and where the runs are heading."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

import meanfield
from experiments.validation.curves import Curves
from experiments.validation.cycles import cycle_of
from meanfield import Equilibria, Equilibrium, FullSystem, follow, reduced_from
from patchpop.arrays import Array
from patchpop.deadline import OutOfTime
from patchpop.errors import PatchpopError, listed, quietly

_MOST_RUNS_FOLLOWED = 200


class LongRun(NamedTuple):
    same: bool | None
    text: str
    full: Equilibria | None = None
    reduced: Equilibria | None = None
    unshared: tuple[Equilibrium, ...] = ()  # the stable states that only the full model has
    twins: tuple[tuple[Equilibrium, Equilibrium], ...] = ()  # the full one's, and the same reduced


def compare(curves: Curves, tolerance: float) -> LongRun:
    """From the equilibria of each, and from where the model's own start leads."""
    model, against = curves.model, curves.against
    if model.traits or model.reads_time or model.random or model.interventions:
        return LongRun(
            None, "Not compared: that needs fixed rates, and no traits, age or interventions."
        )
    try:
        full = meanfield.equilibria(model)
        with quietly():  # the report has its own line on the time scales
            if against:
                reduced = meanfield.equilibria(curves.against_from(model))
            else:
                reduced = meanfield.equilibria(model, aggregated=True)
    except OutOfTime:
        raise
    except PatchpopError:
        return LongRun(None, "Not compared: the model is too large for a search of its equilibria.")
    return _Comparison(curves, full, reduced, tolerance).result()


class _Comparison:
    def __init__(
        self, curves: Curves, full: Equilibria, reduced: Equilibria, tolerance: float
    ) -> None:
        self.curves, self.full, self.reduced, self.tolerance = curves, full, reduced, tolerance
        self.name = "reduced" if curves.against else "aggregated"
        self.own, self.others = (
            [each for each in found if each.stable] for found in (full, reduced)
        )
        costs = np.array([[self._apart(a, b) for b in self.others] for a in self.own])
        rows, columns = linear_sum_assignment(costs.reshape(len(self.own), len(self.others)))
        self.pairs = {self.own[i]: self.others[j] for i, j in zip(rows, columns, strict=True)}
        self.unshared = tuple(each for each in self.own if each not in self.pairs)

    def result(self) -> LongRun:
        same, text = self._neutral() or self._stable_states() or self._fates() or self._cycling()
        twins = tuple(pair for pair in self.pairs.items() if self._apart(*pair) <= self.tolerance)
        return LongRun(same, text, self.full, self.reduced, self.unshared, twins)

    def _neutral(self) -> tuple[bool | None, str] | None:
        for ours, theirs, names in (
            (self.reduced, self.full, (self.name, "full")),
            (self.full, self.reduced, ("full", self.name)),
        ):
            for centre in (each for each in ours if each.kind == "centre" and len(theirs)):
                twin = min(theirs, key=lambda each: self._apart(each, centre))
                if twin.kind not in ("centre", "degenerate", "continuum"):
                    fate = "die away" if twin.stable else "grow"
                    return False, (
                        f"Different. The {names[0]} model has a centre at {place(centre.totals)}, and "
                        f"cycles for ever. The {names[1]} model has {with_article(twin.kind)} there, "
                        f"so its cycles {fate}, by a factor e in a time of "
                        f"{1 / abs(twin.eigenvalues[0].real):.3g}."
                    )
        if any(is_neutral(each) and each.kind != "centre" for each in (*self.full, *self.reduced)):
            return None, "Not settled: the eigenvalues leave the stability of some equilibria open."
        return None

    def _stable_states(self) -> tuple[bool, str] | None:
        missing = [each for each in self.others if each not in self.pairs.values()]
        parts = [
            f"Only the {name} model has a stable state at "
            + " and at ".join(list(dict.fromkeys(place(each.totals) for each in own))[:4])
            + "."
            for name, own in (("full", self.unshared), (self.name, missing))
            if own
        ]
        for ours, theirs in self.pairs.items():
            # Of what the fast processes keep at 0, the full model has an amount of the order of epsilon.
            differs = (self._totals(ours) > 0) != (self._totals(theirs) > 0)
            same_species = not (differs & ~self.curves.must_settle).any()
            if not same_species or self._apart(ours, theirs) > self.tolerance:
                parts.append(
                    f"The full model is stable at {place(ours.totals)}, and the {self.name} one at "
                    f"{place(theirs.totals)}."
                )
        return (False, f"Different. {' '.join(parts[:3])}") if parts else None

    def _fates(self) -> tuple[bool | None, str] | None:
        if not self.own:
            return None
        model = self.curves.model
        totals = self.curves.reference(model).solution.density.values[-1]
        if self.curves.against:
            totals = totals[[self.curves.names.index(name) for name in self.reduced.model.species]]
        ends = (self.curves.full(model).solution.density.values[-1], totals)
        ours, theirs = (
            destinations(found, end[None])[0]
            for found, end in zip((self.full, self.reduced), ends, strict=True)
        )
        if ours and theirs and self.pairs[ours] is theirs:
            return (
                True,
                f"Alike. Both settle near {place(theirs.totals)}, and have the same stable states.",
            )
        if ours and theirs:
            return False, (
                f"Different. From this start the full model settles at {place(ours.totals)}, and the "
                f"{self.name} one at {place(theirs.totals)}."
            )
        return (
            None,
            "Not settled: they have the same stable states, but were not both seen to reach one.",
        )

    def _cycling(self) -> tuple[bool | None, str]:
        model, times = self.curves.model, self.curves.times
        cycle = all(
            any(cycle_of(times, total) for total in curve.totals.T)
            for curve in (self.curves.full(model), self.curves.reference(model))
        )
        if cycle and len(self.full) == len(self.reduced):
            return True, "Alike in kind. Neither has a stable state, and both keep oscillating."
        return None, "Not settled: neither has a stable state that the search found."

    def _totals(self, each: Equilibrium) -> Array:
        if each.totals.keys() == set(self.curves.names):
            return np.array([each.totals[name] for name in self.curves.names])
        return self.curves.observables.of(each.density)

    def _apart(self, one: Equilibrium, other: Equilibrium) -> float:
        a, b = self._totals(one), self._totals(other)
        return float((np.abs(a - b) / np.maximum(self.curves.peak, np.maximum(a, b))).max())


def is_neutral(each: Equilibrium) -> bool:
    """Whether the least change to the model could decide its stability."""
    grows = (each.eigenvalues.real > 1e-6 * np.abs(each.eigenvalues)).any()
    return each.kind == "centre" or (each.kind in ("degenerate", "continuum") and not grows)


def destinations(found: Equilibria, densities: Array) -> list[Equilibrium | None]:
    """The stable state that the ODE leads to from each of `densities[start, species, patch]`."""
    stable, full = [each for each in found if each.stable], FullSystem(found.model)
    system: Any = reduced_from(full) if found.aggregated else full
    starts, places = (
        system.gather_at(0.0, cells) if found.aggregated else cells
        for cells in (
            densities.reshape(len(densities), -1),
            np.array([e.density.ravel() for e in stable]),
        )
    )
    wait = 40 / min(-each.eigenvalues.real.max() for each in stable)
    sizes = np.maximum(
        np.abs(places).max(axis=0),
        1e-3 * np.maximum(np.abs(starts).max(axis=0), full.scales.typical[system.owners]),
    )
    signed = system.scales.signed[system.owners] if system.scales.signed.any() else None
    ceiling = 1e9 * sizes.max()
    ends = follow(system.derivative, starts, [0, wait], ceiling, 1e-6, system.jacobian, signed)[-1]
    distances = (np.abs(ends[:, None] - places) / sizes).max(axis=-1)
    return [stable[row.argmin()] if row.min() < 1e-2 else None for row in distances]


def basins_of(long_run: LongRun, runs: xr.Dataset | None) -> list[dict[str, Any]]:
    """If the full model has several stable states: the totals at each, and the share of runs bound there."""
    found = long_run.full
    if runs is None or found is None or sum(each.stable for each in found) < 2:
        return []
    finals, which = np.unique(
        runs.density.values[:_MOST_RUNS_FOLLOWED, -1], axis=0, return_inverse=True
    )
    ends = np.array([each and place(each.totals) for each in destinations(found, finals)])[
        which.ravel()
    ]
    states = {place(each.totals): each for each in found if each.stable}
    return [
        {
            "totals": dict(long_run.twins).get(each, each).totals,
            "share": float((ends == name).mean()),
            "only_in_full": each in long_run.unshared,
        }
        for name, each in states.items()
    ]


def place(totals: dict[str, float]) -> str:
    return listed(f"{name} = {total:.4g}" for name, total in totals.items())


def with_article(kind: str) -> str:
    return f"{'an' if kind.startswith('un') else 'a'} {kind}"
