"""Solve and cache the ODEs with which a validation compares the individuals.

All solutions start from whole numbers of individuals and share one grid of times. They are compared
by their observables, which are weighted sums of densities such as each species' total.

Epsilon is the ratio of the fast time scale to the slow one, and the size is the number of
individuals per unit of density. "Totals" are the values of the observables. The fast processes
"settle" in the first instants after the start or a shock, which a reduced model skips.
"""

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
# The grid keeps this many even intervals. The first solutions are on a grid that is finer by a
# factor.
_EVEN_INTERVALS = 200
# The factor is this, but it is 2 for a landscape, and 1 if that has this many densities or more.
_FINENESS = 20
_MANY_DENSITIES = 2000
# To resolve the fast start, times are added geometrically between these shares of the run.
_EARLIEST = 1e-6
_END_OF_EARLY = 0.02
# The grid keeps this many more times for each change as large as a peak.
_TIMES_PER_PEAK = 40
# It keeps at least this many such times.
_FEWEST_ADDED_TIMES = 200
# It keeps at most this many such times.
_MOST_ADDED_TIMES = 2000
# Starts that agree to this relative tolerance differ only by floating-point error.
_SAME_START = 1e-12
# This keeps a denominator above zero.
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Curve:
    """A curve is one ODE's solution on the grid, its observables, and the solver's own record of it."""

    solution: xr.Dataset
    totals: Array  # Its shape is [time, observable].
    solved: Solution


class Curves:
    """This solves a model's ODEs on demand and remembers the solutions.

    `full` is the full ODE, `limit` the derived aggregated model, and `reference` the reduced model
    under test, which is `against` if the user gave one. Their argument is the model at the epsilon,
    size and start that are wanted.

    `peak` holds the scale of each observable, by which distances are divided. `must_settle` marks the
    observables that the fast processes change, and `lost` names the species whose start rounds to no
    individuals.

    `resolution` says how traits are divided into classes, `max_steps` limits the solver, and `seed`
    fixes the draws of a random environment.
    """

    def __init__(
        self, model: Model, against: Model | None, resolution: Resolution, max_steps: int, seed: int
    ) -> None:
        self.model = rounded_to(model.deterministic(keep_random=True), model.mean_start())
        self.seed = seed
        starts = zip(model.species, model.initial, self.model.initial, strict=True)
        self.lost = [name for name, asked, rounded in starts if asked.any() and not rounded.any()]
        with quietly():
            self.observables, self._variables = observables_of(model), slow_variables(model)
        self.against = against and against.deterministic(keep_random=True)
        self.not_compared: list[str] = []  # The user's reduced model lacks these observables.
        if self.against:
            self._keep_those_of(self.against, model)
        self.names = self.observables.names
        self.must_settle = self.observables.must_settle(model)
        # This marks the observables that include a species whose amount is of the order of epsilon.
        self._is_small = (self.observables.weights.any(axis=-1) & model.is_small).any(axis=-1)
        self.max_steps = max_steps
        self._resolution = resolution
        self._solved: dict[Any, Curve] = {}
        self.uses_size = mentions(model, "size")
        # A landscape (a model with many patches) gets a coarser grid, to save memory.
        self._fineness = (
            _FINENESS if not is_large(model) else 2 if model.initial.size < _MANY_DENSITIES else 1
        )
        early = np.geomspace(_EARLIEST, _END_OF_EARLY, 10 * self._fineness)
        self.times = (
            np.union1d(np.linspace(0, 1, _EVEN_INTERVALS * self._fineness + 1), early) * model.until
        )
        # Only this solution may warn, because a negative rate here will stop the individuals.
        self._solve(
            self._full_key(self.model), self.model, aggregated=False, warning_context=nullcontext
        )
        self._coarsen([self.reference(self.model), self.limit(self.model), self.full(self.model)])
        reduced_peak, full_peak = (
            curve.totals.max(axis=0)
            for curve in (self.reference(self.model), self.full(self.model))
        )
        # A species that the reduced model lacks is measured against the full one's peak.
        self.peak = np.where(
            reduced_peak > 0, reduced_peak, np.where(full_peak > 0, full_peak, 1 / model.size)
        )
        # What the fast processes keep at 0 is of the order of epsilon, which is no failure in itself.
        smallest_peak = reduced_peak[reduced_peak > 0].min() if reduced_peak.any() else 0
        self.peak = np.where(
            self.must_settle & (reduced_peak == 0), np.maximum(self.peak, smallest_peak), self.peak
        )

    def at(self, epsilon: float, size: float) -> Model:
        """Return the model at another epsilon and size, with a start of whole individuals."""
        model = self.model.replace(epsilon=epsilon, size=size)
        with quietly():
            start = model.mean_start()
        return (
            model if np.allclose(start, model.initial, _SAME_START, 0) else rounded_to(model, start)
        )

    def stretch(self, index: int, count: int) -> "Curves":
        """Return the curves for part `index` of `count` equal parts of the run.

        The part starts from the aggregated model's state at that time, and keeps the whole run's
        peaks.
        """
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
        """Return the solution of the full ODE of `model`."""
        return self._solve(self._full_key(model), model, aggregated=False)

    def limit(self, model: Model) -> Curve:
        """Return the derived aggregated model's solution at the user's settings, from `model`'s start."""
        starts = dict(zip(model.species, model.initial, strict=True))
        for name in itertools.compress(model.species, self.model.starts_use("epsilon")):
            # Such a start keeps its value at the user's epsilon, so it is never rounded away.
            del starts[name]
        restarted = self.model.replace({f"{name}.initial": row for name, row in starts.items()})
        return self._solve("limit", restarted, aggregated=True)

    def reference(self, model: Model) -> Curve:
        """Return the solution of the reduced model under test, from `model`'s start."""
        if self.against is None:
            return self.limit(model)
        return self._solve("against", self.against_from(model), aggregated=False)

    def against_from(self, model: Model) -> Model:
        """Return the user's reduced model, from where `model` starts once it has settled."""
        assert self.against is not None
        totals = self.observables.of(model.initial)
        if self.must_settle.any() or self.model.starts_use("epsilon").any():
            totals = self.limit(model).totals[0]
        start = {f"{name}.initial": total for name, total in zip(self.names, totals, strict=True)}
        return self.against.replace(start, until=model.until)

    def units(self, model: Model) -> Array:
        """Return, by observable, the factor that scales `model`'s values to the user's epsilon.

        It is 1 except for observables that are of the order of epsilon.
        """
        return np.where(self._is_small, self.model.epsilon / model.epsilon, 1.0)

    def once_settled(self, curve: Curve, model: Model) -> Array:
        """Return a reduced model's totals, with the full ODE's wherever those are still settling."""
        if not self.must_settle.any():
            return curve.totals
        is_early = self.settling.is_under_way(self.times, model.epsilon)[:, None]
        return np.where(is_early & self.must_settle, self.full(model).totals, curve.totals)

    @cached_property
    def settling(self) -> Settling:
        """Return the object that says at which times the fast processes are still settling."""
        density = self.limit(self.model).solution.density.values
        return Settling(self.model, density.reshape(-1, *self.model.initial.shape)[0])

    def corrected(self, model: Model) -> Curve:
        """Return the solution of the aggregated model with its terms of first order in `model`'s epsilon."""
        return self._solve(("corrected", model.epsilon), model, aggregated=True, order=1)

    def trough(self, model: Model) -> Trough | None:
        """Return the lowest total from which the full ODE of `model` recovers, if there is one."""
        return trough_of(self.full(model).solution, self._variables)

    def distance(self, one: Array, other: Array) -> float:
        """Return the largest distance between two sets of totals, over the peak."""
        return float((np.abs(one - other) / self.peak).max())

    def mean_traits(self) -> xr.Dataset | None:
        """Return the aggregated solution if everyone had the mean traits, or None if that is too large."""
        with quietly(), suppress(LimitError):
            return (
                self._problem(self.model, aggregated=True).solve(Resolution(mean_only=True)).result
            )
        return None

    def class_error(self) -> float:
        """Return how much fewer classes of traits or age change the aggregated totals (0 if none)."""
        if not self.model.traits:
            return 0.0
        limit = self.limit(self.model)
        return self._problem(self.model, aggregated=True).class_error(
            replace(limit.solved, result=limit.solution)
        )

    def _keep_those_of(self, against: Model, model: Model) -> None:
        """Drop the observables that the user's reduced model, `against`, has no species for.

        Raise an InputError if it has several patches or a species that is no observable, or if it
        lacks a required observable. Only those that are constant or must settle are optional, and
        none is if only moves are fast.
        """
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
        """Return the label under which the full ODE is cached. It holds the size only if rates use that."""
        return "full", model.epsilon, self.uses_size and model.size

    def _problem(self, model: Model, aggregated: bool, order: int = 0) -> Problem:
        """Return the problem of solving the full or the aggregated ODE of `model` on the grid."""
        return Problem(
            model, aggregated, self.times, self.max_steps, ENVIRONMENTS, self.seed, order
        )

    def _solve(
        self,
        label: Any,
        model: Model,
        aggregated: bool,
        warning_context: Any = quietly,
        order: int = 0,
    ) -> Curve:
        """Return the curve cached under `label` and the model's start, after solving for it if it is new.

        The solver runs inside `warning_context()`, which by default silences warnings. `order` is the
        order in epsilon of an aggregated model. In a random environment, the totals are means over
        draws.
        """
        key = (label, model.initial.tobytes())
        if key not in self._solved:
            with warning_context():
                solved = self._problem(model, aggregated, order).solve(self._resolution)
            self._resolution = solved.resolution  # A grid of traits that had to widen stays wide.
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
        """Thin the grid to 201 even times, more wherever a total changes fast, and the deepest troughs."""
        totals = np.hstack([curve.totals for curve in curves])
        # `travelled` adds up the largest relative change of any total, and times are kept at even
        # marks along it.
        steps = np.abs(np.diff(totals, axis=0)) / np.maximum(totals.max(axis=0), _TINY)
        travelled = np.append(0, np.cumsum(steps.max(axis=1)))
        marks = np.linspace(
            0,
            travelled[-1],
            int(np.clip(_TIMES_PER_PEAK * travelled[-1], _FEWEST_ADDED_TIMES, _MOST_ADDED_TIMES)),
        )
        even = np.searchsorted(
            self.times,
            np.linspace(0, 1, _EVEN_INTERVALS * self._fineness + 1)[:: self._fineness]
            * self.model.until,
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
    """Return whether a parameter, a rate, an output or a conversion of the model uses `name`."""
    written = [text for process in model.processes for text in process.texts]
    written += model.outputs.values()
    written += [predation.conversion for predation in model.predation]
    return any(name in names_in(text) for text in (*written, *model.parameters.values()))
