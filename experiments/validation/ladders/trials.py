"""Simulate ensembles of individuals within a time budget, and measure them against both ODEs.

A trial is one ensemble at one epsilon and one size (the number of individuals per unit of density).
It is compared with the full ODE, and with the reduced model under test. A rung is one value of
epsilon, with the numbers of events that the full ODE predicts there.

The method "direct" simulates every event, "leap" takes many events at a time, and "lazy" does not
simulate each move between patches. To charge work is to add its forecast seconds to what the budget
has spent. Stretches are equal parts of the run's time.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

import ibm
from experiments.validation.budget import Budget, Result
from experiments.validation.curves import Curves
from experiments.validation.estimates import Estimate, largest_distance, margins_of
from experiments.validation.ladders.epsilon_ladder import Rung
from experiments.validation.troughs import SAFE_COUNT, Extinction, Trough, extinction_behind
from ibm import lazy_forecast, runs_in_lanes, seconds_at_stops, seconds_in_leaps, seconds_per_event
from patchpop import deadline
from patchpop.arrays import Array
from patchpop.errors import EventLimitError, quietly
from patchpop.model.core import Model
from patchpop.model.interventions.environment import change_times
from patchpop.model.lowered.model import MAX_COUNT
from patchpop.results.dataset import bytes_per_time

# Fewer runs than this say too little about their own spread to support any claim.
FEWEST_RUNS = 10
# An ensemble has this many runs unless there is a reason for more.
USUAL_RUNS = 16
# An ensemble of more than the usual number of runs must fit in this much memory.
_BYTES_PER_ENSEMBLE = 6e7
# The runs record the traits of only this many individuals, since only totals are compared.
_TRAIT_SAMPLE = 4
# Some measures are kept separately for each of this many equal parts of the run.
PARTS = 20
# This keeps a denominator above zero.
_TINY = 1e-300
# A mean may be off by this many individuals, beyond the runs' scatter, without counting as astray.
_STRAY_INDIVIDUALS = 3
# Individuals are simulated down to this epsilon where a smaller epsilon costs no more.
_FREE_EPSILON = 1e-4
# Forecast costs are in seconds on one core. This is the cost of setting up any run.
_SECONDS_PER_RUN = 2e-5
# This is added for a run by the lazy method.
_SECONDS_PER_LAZY_RUN = 2e-4
# This is added for a run in a random environment.
_SECONDS_PER_RANDOM_ENVIRONMENT = 3e-3
# This is added for each time at which that environment changes.
_SECONDS_PER_ENVIRONMENT_CHANGE = 4e-5
# This is the cost of reading one trait of one individual at an output time.
_SECONDS_PER_TRAIT_READ = 3e-9
# This is the cost of recording one count at an output time.
_SECONDS_PER_RECORDED_COUNT = 5e-8
# Methods that keep each individual in memory are not planned for larger populations than this.
_MOST_STORED_INDIVIDUALS = 5e6
# A run is stopped when its population exceeds the largest that is planned for by this factor.
_POPULATION_HEADROOM = 20
# A lazy run's cost is spread over at least this many events, so that its cap on events is not tiny.
_FEWEST_LAZY_EVENTS = 1e4
# An ensemble at the user's settings is abandoned at twice its forecast cost plus this share of the
# budget.
_OVERRUN_AT_OWN_SETTINGS = 0.2
# Any other ensemble gets this share instead.
_OVERRUN_ELSEWHERE = 0.01


@dataclass(frozen=True)
class Trial:
    """A trial holds the measures of one ensemble of runs.

    Distances are shares of each species' peak. Unless noted, each is the largest over species and
    times.
    """

    epsilon: float
    size: float
    replicates: int
    events: int
    gap: Estimate  # This is the distance of the runs' mean from the reduced model.
    # The gap is largest for this species at this time, where it is the sum of two signed parts.
    species: str
    time: float
    size_part: float  # This is the runs' mean minus the full ODE.
    epsilon_part: float  # This is the full ODE minus the reduced model.
    offset: Estimate  # This is the distance of the runs' mean from the full ODE.
    spread: float  # This is the largest standard deviation among runs.
    spread_by_part: Array  # This is the same, within each of the `PARTS` parts of the run.
    squares: Array  # These are mean square distances from the full ODE, by run and part.
    one_individual: float  # This is the largest share of a peak that one individual makes up.
    scatter: Array  # This is each run's mean square distance from the runs' mean.
    offset_species: str  # The offset is largest for this species, at `offset_time`.
    offset_time: float
    trough: Trough | None  # This is the deepest trough of the full ODE at these settings.
    extinction: Extinction | None  # It is set if extinction causes the offset.
    stretches: int = 1  # The run was cut into this many stretches, each started afresh.

    @property
    def rms(self) -> float:
        """Return the root mean square distance of single runs from the full ODE, over times and species."""
        return math.sqrt(self.squares.mean())

    def early_rms(self, stretches: int) -> tuple[float, float]:
        """Return `rms` over the first of `stretches` equal stretches, and its relative standard error."""
        squares = self.squares[:, : PARTS // stretches].mean(axis=1)
        error = squares.std(ddof=1) / math.sqrt(len(squares))
        return math.sqrt(squares.mean()), float(error / (2 * squares.mean() + _TINY))

    def shows_within(self, tolerance: float) -> bool:
        """Return whether there are enough runs, and the gap's whole interval is within `tolerance`."""
        return self.replicates >= FEWEST_RUNS and self.gap.high <= tolerance

    @property
    def is_too_small(self) -> bool:
        """Return whether the size leaves too few individuals to survive the ODE's trough reliably."""
        return self.trough is not None and self.trough.density * self.size < SAFE_COUNT

    @property
    def strays(self) -> bool:
        """Return whether the mean is surely further from the full ODE than single runs scatter.

        Scatter falls as size^-1/2 and a true finite-size offset as 1/size, so at a large size this
        marks individuals that follow some other equation.
        """
        return (
            self.replicates >= FEWEST_RUNS
            and self.offset.low > self.spread + _STRAY_INDIVIDUALS * self.one_individual
        )


@dataclass
class Simulator:
    """A simulator forecasts the cost of ensembles, runs them, and charges them to `account`.

    Costs are seconds on one core. They are computed from numbers of events and not read from a clock,
    so that a seed fixes the plan. `most_runs` caps each ensemble, `options` go to `ibm.simulate`, and
    `notes` collects sentences about ensembles that were abandoned.
    """

    curves: Curves
    account: Budget
    seed: int
    most_runs: float
    options: dict[str, Any]
    limits_commute: bool | None = True
    notes: list[str] = field(default_factory=list)
    _ensembles: int = 0

    def __post_init__(self) -> None:
        """Work out the model's costs per event, per run and per unit of size."""
        model = self.curves.model
        self._per_event, self._lazy = seconds_per_event(model), lazy_forecast(model)
        # Most processors gain less than that forecast assumes from running several replicates side
        # by side in vector instructions.
        self._per_event *= 2 if not model.traits and runs_in_lanes(model) else 1
        # Each output time that has every patch looks at the traits of everyone alive.
        self._per_size = (
            _SECONDS_PER_TRAIT_READ * self.curves.full(model).totals.sum() * len(model.traits)
        )
        by_species = self.curves.full(model).solution.density.sum("patch").values
        # These are time means of the density of everyone, and of the scarcest species.
        self._alive = float(by_species.sum(axis=-1).mean())
        self._scarcest = by_species.reshape(-1, len(model.species)).mean(axis=0).min()
        self._per_run = _SECONDS_PER_RUN + bool(model.has_random_environment) * (
            _SECONDS_PER_RANDOM_ENVIRONMENT
            + _SECONDS_PER_ENVIRONMENT_CHANGE * len(change_times(model))
        )

    @property
    def left(self) -> float:
        """Return the seconds that may still be spent on simulating."""
        return self.account.left_to_simulate

    @property
    def budget(self) -> float:
        """Return the seconds that the user allowed for the whole validation."""
        return self.account.asked

    @property
    def spent(self) -> float:
        """Return the seconds that have been charged for simulating."""
        return self.account.simulating

    @property
    def has_ended(self) -> bool:
        """Return whether the validation was interrupted, or its clock has run out."""
        return self.account.has_ended

    def attempt(self, work: Callable[[], Result]) -> Result | None:
        """Return the result of `work`, or None if it does not fit in the rest of the budget."""
        return self.account.attempt(work, self.account.left)

    @property
    def free_epsilon(self) -> float:
        """Return the epsilon to go down to if that is free because moves are skipped, or else infinity."""
        if self._lazy and self._lazy.moves and self.curves.model.only_moves_are_fast:
            return _FREE_EPSILON
        return math.inf

    def on(self, curves: Curves) -> "Simulator":
        """Return a simulator for other curves, which has a new seed and spends from the same budget."""
        return replace(self, curves=curves, seed=self._next_seed(), _ensembles=0)

    def cost(self, rung: Rung, size: float, by_patch: bool = False) -> float:
        """Return the forecast seconds of one run at this rung and size, by the fastest method.

        `by_patch` says whether the run records every patch, and not only the totals.
        """
        return min(self._costs(rung, size, by_patch).values())

    def affordable(
        self, rung: Rung, size: float, seconds: float, most: int, by_patch: bool = False
    ) -> int:
        """Return how many runs at this rung and size fit in `seconds` and in memory, up to `most`."""
        bytes_per_run = len(self.curves.times) * bytes_per_time(
            self.curves.model,
            _TRAIT_SAMPLE,
            not (by_patch or self.curves.observables.needs_patches),
        )
        fit_in_memory = max(USUAL_RUNS, _BYTES_PER_ENSEMBLE / bytes_per_run)
        return int(
            max(
                0,
                min(seconds / self.cost(rung, size, by_patch), fit_in_memory, most, self.most_runs),
            )
        )

    def trial(self, rung: Rung, size: float, replicates: int) -> Trial | None:
        """Simulate and measure an ensemble at this rung and size. Return None if it did not finish."""
        # In a random environment, the runs must meet the same draws as the ODEs did.
        seed = self.seed if self.curves.model.has_random_environment else self._next_seed()
        curves, model = self.curves, self.curves.at(rung.epsilon, size)
        if self.has_ended or not self.attempt(
            lambda: (curves.full(model), curves.reference(model))
        ):
            return None
        runs = self.simulate(rung, size, replicates, seed, curves.times, by_patch=False)
        return None if runs is None else measure(curves, model, runs)

    def simulate(
        self, rung: Rung, size: float, replicates: int, seed: int, times: Array, by_patch: bool
    ) -> xr.Dataset | None:
        """Return `replicates` runs at this rung and size, recorded at `times`, and charge for them.

        `by_patch` says whether to record every patch. The result is None if time ran out, or if the
        runs took far more events than forecast.
        """
        if self.has_ended:
            return None
        costs = self._costs(rung, size, by_patch)
        method = min(costs, key=costs.__getitem__)
        planned = replicates * costs[method]
        # The lazy method skips the moves, so they do not count among its events.
        events = (rung.fast_events + rung.slow_events - rung.moves * (method == "lazy")) * size
        per_event = (
            costs[method] / max(events, _FEWEST_LAZY_EVENTS)
            if method == "lazy"
            else self._per_event_at(size)
        )
        # Individuals can outrun the ODE, as when predators die out and free their prey.
        seconds_allowed = (
            2 * planned
            + (_OVERRUN_AT_OWN_SETTINGS if by_patch else _OVERRUN_ELSEWHERE) * self.budget
        )
        options: dict[str, Any] = {
            "method": method,
            "totals_only": not (by_patch or self.curves.observables.needs_patches),
            "occupancy": None if by_patch and method != "lazy" else False,
            "max_events": seconds_allowed / per_event,
            "max_population": _POPULATION_HEADROOM * self._most_individuals(method),
            "trait_sample": _TRAIT_SAMPLE,
            **self.options,
        }
        model = self.curves.at(rung.epsilon, size)

        def run() -> xr.Dataset:
            deadline.spend()  # A short ensemble would not look at the clock itself.
            return ibm.simulate(model, replicates=replicates, seed=seed, times=times, **options)

        try:
            with quietly(), self.account.timed():
                runs = self.attempt(run)
                if runs is not None:
                    self.account.simulating += max(planned, runs.attrs["events"] * per_event)
        except EventLimitError:
            self.account.simulating += seconds_allowed
            self.notes.append(
                f"The runs at epsilon {rung.epsilon:g} and size {size:g} were abandoned: they took "
                "far more events than the ODE predicts, as when some escape to a larger population. "
                "Raise --budget, or look at them with `patchpop run`."
            )
            return None
        return runs

    def _next_seed(self) -> int:
        """Return a new seed for the next ensemble, derived from the validation's seed."""
        self._ensembles += 1
        return int(np.random.SeedSequence([self.seed, self._ensembles]).generate_state(1)[0])

    def _per_event_at(self, size: float) -> float:
        """Return the forecast seconds per event at this size, with leaps if they are cheaper."""
        return min(self._per_event, seconds_in_leaps(self.curves.model, size * self._scarcest))

    def _most_individuals(self, method: str) -> float:
        """Return the largest population for which runs by `method` are planned."""
        return (
            _MOST_STORED_INDIVIDUALS if self.curves.model.traits or method == "lazy" else MAX_COUNT
        )

    def _costs(self, rung: Rung, size: float, by_patch: bool) -> dict[str, float]:
        """Return the forecast seconds of one run by each method, or infinity with too many individuals."""
        model, times = self.curves.model, len(self.curves.times)
        events = rung.fast_events + rung.slow_events
        by_patch = by_patch or self.curves.observables.needs_patches
        event_seconds = events * self._per_event_at(size)
        per_size = {"direct" if model.traits else "leap": event_seconds + by_patch * self._per_size}
        fixed = self._per_run + _SECONDS_PER_RECORDED_COUNT * times * (
            model.initial.size if by_patch else len(model.species)
        )
        if lazy := self._lazy:
            per_size["lazy"] = (
                lazy.lazy_seconds
                * max(events - rung.moves, rung.slow_events)
                / max(lazy.events, _TINY)
                + (1 + by_patch * times) * lazy.census_seconds / model.size
            )
        # These methods keep each individual in memory, which makes interventions cost more.
        stored = dict.fromkeys(("lazy", "direct"), self._alive * size)
        costs: dict[str, float] = {}
        for method, seconds in per_size.items():
            if self.curves.peak.sum() * size <= self._most_individuals(method):
                setup = _SECONDS_PER_LAZY_RUN if method == "lazy" else 0.0
                at_stops = seconds_at_stops(model, stored.get(method))
                costs[method] = size * seconds + fixed + setup + at_stops
            else:
                costs[method] = math.inf
        return costs


def measure(curves: Curves, model: Model, runs: xr.Dataset) -> Trial:
    """Return the measures of `runs`, which simulate `model` at `curves.times`, against both ODEs."""

    def observed(density: Array) -> Array:
        """Return the compared sums of `density[..., species, patch]`, at the user's epsilon."""
        return curves.observables.of(density) * curves.units(model)

    totals = observed(runs.density.values) / curves.peak  # [run, time, observable]
    if model.has_random_environment:  # Each run is compared with the ODE that met the same draws.
        paired = curves.full(model)
        ode_by_draw = observed(paired.solution.density.values[: len(totals)])
        totals = totals - (ode_by_draw - paired.totals) / curves.peak
    full = curves.full(model).totals / curves.peak
    reference = curves.once_settled(curves.reference(model), model) / curves.peak
    mean, margin, count = totals.mean(axis=0), margins_of(totals), len(totals)
    # This is the (time, observable) at which the gap is largest.
    worst = np.unravel_index(np.abs(mean - reference).argmax(), mean.shape)
    offset_time_index, offset_observable = map(
        int, np.unravel_index(np.abs(mean - full).argmax(), mean.shape)
    )
    # The counts at the time of the largest offset show whether extinction causes it.
    expected = curves.full(model).solution.density.values[..., offset_time_index, :, :] * model.size
    expected = expected.mean(axis=0) if model.has_random_environment else expected
    counts = runs.counts.values[:, offset_time_index]
    expected = expected if counts.shape[-1] > 1 else expected.sum(axis=-1, keepdims=True)
    counts, expected = (
        (curves.observables.weights * each[..., None, :, :]).sum(axis=-2)
        for each in (counts, expected)
    )
    # The parts of the run begin and end at the output times that are nearest to even divisions.
    edges = np.abs(curves.times[:, None] - np.linspace(0, model.until, PARTS + 1)).argmin(axis=0)
    parts = [slice(first, last + 1) for first, last in itertools.pairwise(edges)]
    squares, sd = ((totals - full) ** 2).mean(axis=-1), totals.std(axis=0, ddof=min(1, count - 1))
    by_part = np.column_stack(
        [np.trapezoid(squares[:, part], curves.times[part]) for part in parts]
    )
    scatter_integral = np.trapezoid(((totals - mean) ** 2).mean(axis=-1), curves.times)
    smallest_peak = (curves.peak / curves.units(model))[full.any(axis=0)].min(initial=np.inf)
    return Trial(
        epsilon=model.epsilon,
        size=model.size,
        replicates=count,
        events=runs.attrs["events"],
        gap=largest_distance(mean - reference, margin),
        species=curves.names[worst[1]],
        time=float(curves.times[worst[0]]),
        size_part=float((mean - full)[worst]),
        epsilon_part=float((full - reference)[worst]),
        offset=largest_distance(mean - full, margin),
        offset_species=curves.names[offset_observable],
        offset_time=float(curves.times[offset_time_index]),
        trough=curves.trough(model),
        extinction=extinction_behind(counts, expected, offset_observable, curves.names),
        spread=float(sd.max()),
        spread_by_part=np.array([sd[part].max() for part in parts]),
        squares=by_part * PARTS / model.until,
        scatter=scatter_integral / model.until * count / max(count - 1, 1),
        one_individual=float(1 / (model.size * smallest_peak)),
    )
