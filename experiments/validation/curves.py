"""The ODE solutions that a validation compares with, all from whole individuals and on one grid."""

import itertools
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from experiments.validation.settling import Settling
from experiments.validation.starts import rounded_to, starting_at
from experiments.validation.troughs import Trough, trough_of
from meanfield import (
    Observables,
    Problem,
    Resolution,
    Solution,
    is_large,
    never_changes,
    observables_of,
    slow_variables,
)
from patchpop.arrays import Array
from patchpop.errors import InputError, LimitError, listed, quietly
from patchpop.model.core import Model
from patchpop.model.written.dependencies import names_in

# With random parameters, the ODEs are means over this many draws, which the runs meet too.
ENVIRONMENTS = 100


@dataclass(frozen=True, eq=False)
class Curve:
    solution: xr.Dataset
    totals: Array  # [time, observable]
    solved: Solution


class Curves:
    """Solves on demand and remembers. `reference` is the reduced model under test."""

    def __init__(
        self, model: Model, against: Model | None, resolution: Resolution, max_steps: int, seed: int
    ) -> None:
        self.model = rounded_to(model.deterministic(keep_random=True), model.mean_start())
        self.seed = seed
        starts = zip(model.species, model.initial, self.model.initial, strict=True)
        self.lost = [name for name, asked, kept in starts if asked.any() and not kept.any()]
        with quietly():
            self.observables, self._variables = observables_of(model), slow_variables(model)
        self.against = against and against.deterministic(keep_random=True)
        self.not_compared: list[str] = []  # the observables that the user's reduced model lacks
        if self.against:
            self._keep_those_of(self.against, model)
        self.names = self.observables.names
        self.must_settle = self.observables.must_settle(model)
        self._is_small = (self.observables.weights.any(axis=-1) & model.is_small).any(axis=-1)
        self.max_steps = max_steps
        self._resolution = resolution
        self._solved: dict[Any, Curve] = {}
        self.uses_size = mentions(model, "size")
        # A landscape's solutions take room at each time.
        self._fineness = 20 if not is_large(model) else 2 if model.initial.size < 2000 else 1
        early = np.geomspace(1e-6, 0.02, 10 * self._fineness)
        self.times = np.union1d(np.linspace(0, 1, 200 * self._fineness + 1), early) * model.until
        # The only solution that may warn: a negative rate here will stop the individuals.
        self._solve(self._full_key(self.model), self.model, False, nullcontext)
        self._coarsen([self.reference(self.model), self.limit(self.model), self.full(self.model)])
        own, full = (
            curve.totals.max(axis=0)
            for curve in (self.reference(self.model), self.full(self.model))
        )
        # A species that the reduced model lacks is measured against the full one's peak.
        self.peak = np.where(own > 0, own, np.where(full > 0, full, 1 / model.size))
        # What the fast processes keep at 0 is of the order of epsilon, which is no failure in itself.
        least = own[own > 0].min() if own.any() else 0
        self.peak = np.where(self.must_settle & (own == 0), np.maximum(self.peak, least), self.peak)

    def at(self, epsilon: float, size: float) -> Model:
        """The model at other scales, with a start of whole individuals."""
        model = self.model.replace(epsilon=epsilon, size=size)
        with quietly():
            start = model.mean_start()
        return model if np.allclose(start, model.initial, 1e-12, 0) else rounded_to(model, start)

    def stretch(self, index: int, count: int) -> "Curves":
        """For one of `count` equal parts of the run, from the aggregated state at its start."""
        model, length = self.model, self.model.until / count
        if index:
            settled = self.limit(model).solution.density.sel(time=index * length, method="nearest")
            model = starting_at(model, settled.values)
        with quietly():
            part = Curves(
                model.replace(until=length),
                self.against,
                self._resolution,
                self.max_steps,
                self.seed,
            )
        part.peak = self.peak
        return part

    def full(self, model: Model) -> Curve:
        return self._solve(self._full_key(model), model, False)

    def limit(self, model: Model) -> Curve:
        """The derived aggregated model, as at the user's settings, from `model`'s start."""
        starts = dict(zip(model.species, model.initial, strict=True))
        for name in itertools.compress(model.species, self.model.starts_use("epsilon")):
            del starts[name]  # at the user's epsilon, and never rounded away
        own = self.model.replace({f"{name}.initial": row for name, row in starts.items()})
        return self._solve("limit", own, True)

    def reference(self, model: Model) -> Curve:
        if self.against is None:
            return self.limit(model)
        return self._solve("against", self.against_from(model), False)

    def against_from(self, model: Model) -> Model:
        """Return the user's reduced model, from where `model` starts once it has settled."""
        assert self.against is not None
        totals = self.observables.of(model.initial)
        if self.must_settle.any() or self.model.starts_use("epsilon").any():
            totals = self.limit(model).totals[0]
        start = {f"{name}.initial": total for name, total in zip(self.names, totals, strict=True)}
        return self.against.replace(start, until=model.until)

    def units(self, model: Model) -> Array:
        """Return factors that bring observables of the order of epsilon to the user's epsilon."""
        return np.where(self._is_small, self.model.epsilon / model.epsilon, 1.0)

    def once_settled(self, curve: Curve, model: Model) -> Array:
        """Return a reduced model's totals, with the full ODE's wherever those are still settling."""
        if not self.must_settle.any():
            return curve.totals
        is_early = self.settling.is_under_way(self.times, model.epsilon)[:, None]
        return np.where(is_early & self.must_settle, self.full(model).totals, curve.totals)

    @cached_property
    def settling(self) -> Settling:
        density = self.limit(self.model).solution.density.values
        return Settling(self.model, density.reshape(-1, *self.model.initial.shape)[0])

    def corrected(self, model: Model) -> Curve:
        """The aggregated model with its terms of first order in `model`'s epsilon."""
        return self._solve(("corrected", model.epsilon), model, True, order=1)

    def trough(self, model: Model) -> Trough | None:
        return trough_of(self.full(model).solution, self._variables)

    def distance(self, one: Array, other: Array) -> float:
        """Return the largest distance between two sets of totals, over the peak."""
        return float((np.abs(one - other) / self.peak).max())

    def mean_traits(self) -> xr.Dataset | None:
        """The aggregated model if everyone had the mean of the draws, unless there are too many means."""
        with quietly(), suppress(LimitError):
            return self._task(self.model, True).solve(Resolution(mean_only=True)).result
        return None

    def class_error(self) -> float:
        if not self.model.traits:
            return 0.0
        limit = self.limit(self.model)
        return self._task(self.model, True).class_error(
            replace(limit.solved, result=limit.solution)
        )

    def _keep_those_of(self, against: Model, model: Model) -> None:
        """Compare only what the user's reduced model has. It needs each slow variable that changes."""
        if len(against.patches) != 1:
            raise InputError(
                f"{against.source}: patches: a reduced model has one patch, and this has "
                f"{len(against.patches)}. Remove the key and the moves."
            )
        names, weights = self.observables
        needed = names
        if not model.only_moves_are_fast:
            is_constant = never_changes(model, (weights * model.home).reshape(len(names), -1))
            is_optional = is_constant | self.observables.must_settle(model)
            needed = list(itertools.compress(names, ~is_optional))
        if not set(needed) <= against.species.keys() <= set(names):
            kind = "names: a reduced model's species are the slow variables"
            raise InputError(
                f"{against.source}: species: it has {listed(against.species)}, and {model.source} has "
                f"{listed(names)}. Give both the same {'species' if model.only_moves_are_fast else kind}."
            )
        self.not_compared = [name for name in names if name not in against.species]
        kept = [at for at, name in enumerate(names) if name in against.species]
        self.observables = Observables([names[at] for at in kept], weights[kept])

    def _full_key(self, model: Model) -> Any:
        return "full", model.epsilon, self.uses_size and model.size

    def _task(self, model: Model, aggregated: bool, order: int = 0) -> Problem:
        return Problem(
            model, aggregated, self.times, self.max_steps, ENVIRONMENTS, self.seed, order
        )

    def _solve(
        self, label: Any, model: Model, aggregated: bool, manner: Any = quietly, order: int = 0
    ) -> Curve:
        key = (label, model.initial.tobytes())
        if key not in self._solved:
            with manner():
                solved = self._task(model, aggregated, order).solve(self._resolution)
            self._resolution = solved.resolution  # a grid that had to widen stays wide
            if label == "against":
                solution = solved.result.sel(species=self.names)
                totals = solution.density.values.sum(axis=-1)
            else:
                solution = solved.result
                totals = self.observables.of(solution.density.values) * self.units(model)
            self._solved[key] = Curve(
                solution, totals.mean(axis=0) if totals.ndim == 3 else totals, solved
            )
        return self._solved[key]

    def _coarsen(self, curves: list[Curve]) -> None:
        """Keep 201 even times, more wherever a total changes fast, and the deepest troughs."""
        totals = np.hstack([curve.totals for curve in curves])
        steps = np.abs(np.diff(totals, axis=0)) / np.maximum(totals.max(axis=0), 1e-300)
        travelled = np.append(0, np.cumsum(steps.max(axis=1)))
        marks = np.linspace(0, travelled[-1], int(np.clip(40 * travelled[-1], 200, 2000)))
        even = np.searchsorted(
            self.times,
            np.linspace(0, 1, 200 * self._fineness + 1)[:: self._fineness] * self.model.until,
        )
        troughs = (trough_of(curve.solution, self._variables) for curve in curves[1:])
        bottoms = np.searchsorted(self.times, [each.time for each in troughs if each])
        kept = np.unique([*even, *np.searchsorted(travelled, marks), *bottoms])
        self.times = self.times[kept]
        self._solved = {
            key: Curve(c.solution.isel(time=kept), c.totals[kept], c.solved)
            for key, c in self._solved.items()
        }


def mentions(model: Model, name: str) -> bool:
    """Whether a parameter or a rate uses `name`."""
    written = [text for process in model.processes for text in process.texts]
    written += model.outputs.values()
    written += [predation.conversion for predation in model.predation]
    return any(name in names_in(text) for text in (*written, *model.parameters.values()))
