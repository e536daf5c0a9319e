"""Ensembles of individuals, measured against both ODEs and paid for from a budget."""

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
USUAL_RUNS = 16
_BYTES_PER_ENSEMBLE = 6e7
_TRAIT_SAMPLE = 4
PARTS = 20  # of the run, for which some measures are kept apart


@dataclass(frozen=True)
class Trial:
    """One ensemble. Distances are over each species' peak, for the worst species and time."""

    epsilon: float
    size: float
    replicates: int
    events: int
    gap: Estimate  # the mean against the reduced model
    species: str
    time: float
    size_part: float  # there: the mean less the full ODE
    epsilon_part: float  # and the full ODE less the reduced model
    offset: Estimate  # the mean against the full ODE
    spread: float  # the largest standard deviation
    spread_by_part: Array
    squares: Array  # [run, part]: the mean square distance from the full ODE
    one_individual: float
    scatter: Array  # by run: the mean square distance from the runs' mean
    offset_species: str  # where the offset is largest
    offset_time: float
    trough: Trough | None  # of its full ODE
    extinction: Extinction | None  # if that is the cause of the offset
    stretches: int = 1  # into which the run was cut, each started afresh

    @property
    def rms(self) -> float:
        """Single runs against the full ODE, over all times and species."""
        return math.sqrt(self.squares.mean())

    def early_rms(self, stretches: int) -> tuple[float, float]:
        """The same over the first of some stretches, and its relative standard error."""
        squares = self.squares[:, : PARTS // stretches].mean(axis=1)
        error = squares.std(ddof=1) / math.sqrt(len(squares))
        return math.sqrt(squares.mean()), float(error / (2 * squares.mean() + 1e-300))

    def shows_within(self, tolerance: float) -> bool:
        return self.replicates >= FEWEST_RUNS and self.gap.high <= tolerance

    @property
    def is_too_small(self) -> bool:
        """To be sure of crossing the trough."""
        return self.trough is not None and self.trough.density * self.size < SAFE_COUNT

    @property
    def strays(self) -> bool:
        """Whether the mean is surely further from the full ODE than single runs scatter.

        Scatter falls as size^-1/2 and a true finite-size offset as 1/size, so at a large size
        this marks individuals that follow some other equation.
        """
        return (
            self.replicates >= FEWEST_RUNS
            and self.offset.low > self.spread + 3 * self.one_individual
        )


@dataclass
class Simulator:
    """Its costs are in seconds on one core, counted in events so that a seed fixes the plan."""

    curves: Curves
    account: Budget
    seed: int
    most_runs: float
    options: dict[str, Any]
    limits_commute: bool | None = True
    notes: list[str] = field(default_factory=list)
    _ensembles: int = 0

    def __post_init__(self) -> None:
        model = self.curves.model
        self._per_event, self._lazy = seconds_per_event(model), lazy_forecast(model)
        # Most processors gain less from vector lanes than that forecast assumes.
        self._per_event *= 2 if not model.traits and runs_in_lanes(model) else 1
        # Each output time that has every patch looks at the traits of everyone alive.
        self._per_size = 3e-9 * self.curves.full(model).totals.sum() * len(model.traits)
        by_species = self.curves.full(model).solution.density.sum("patch").values
        self._alive = float(by_species.sum(axis=-1).mean())
        self._scarcest = by_species.reshape(-1, len(model.species)).mean(axis=0).min()
        self._per_run = 2e-5 + bool(model.has_random_environment) * (
            3e-3 + 4e-5 * len(change_times(model))
        )

    @property
    def left(self) -> float:
        return self.account.left_to_simulate

    @property
    def budget(self) -> float:
        return self.account.asked

    @property
    def spent(self) -> float:
        return self.account.simulating

    @property
    def has_ended(self) -> bool:
        return self.account.has_ended

    def attempt(self, work: Callable[[], Result]) -> Result | None:
        return self.account.attempt(work, self.account.left)

    @property
    def free_epsilon(self) -> float:
        """How far down individuals are taken, if that costs nothing because the moves are skipped."""
        return (
            1e-4
            if self._lazy and self._lazy.moves and self.curves.model.only_moves_are_fast
            else math.inf
        )

    def on(self, curves: Curves) -> "Simulator":
        """A simulator of other curves, that spends from this budget."""
        return replace(self, curves=curves, seed=self._next_seed(), _ensembles=0)

    def cost(self, rung: Rung, size: float, by_patch: bool = False) -> float:
        """Of one run, by the faster method."""
        return min(self._costs(rung, size, by_patch).values())

    def affordable(
        self, rung: Rung, size: float, seconds: float, most: int, by_patch: bool = False
    ) -> int:
        each = len(self.curves.times) * bytes_per_time(
            self.curves.model,
            _TRAIT_SAMPLE,
            not (by_patch or self.curves.observables.needs_patches),
        )
        fitting = max(USUAL_RUNS, _BYTES_PER_ENSEMBLE / each)
        return int(
            max(0, min(seconds / self.cost(rung, size, by_patch), fitting, most, self.most_runs))
        )

    def trial(self, rung: Rung, size: float, replicates: int) -> Trial | None:
        """An ensemble with a seed of its own, or None if it overran."""
        seed = (
            self.seed if self.curves.model.has_random_environment else self._next_seed()
        )  # the draws that the ODEs met
        curves, model = self.curves, self.curves.at(rung.epsilon, size)
        if self.has_ended or not self.attempt(
            lambda: (curves.full(model), curves.reference(model))
        ):
            return None
        runs = self.simulate(rung, size, replicates, seed, curves.times, False)
        return None if runs is None else measure(curves, model, runs)

    def simulate(
        self, rung: Rung, size: float, replicates: int, seed: int, times: Array, by_patch: bool
    ) -> xr.Dataset | None:
        if self.has_ended:
            return None
        costs = self._costs(rung, size, by_patch)
        method = min(costs, key=costs.__getitem__)
        planned = replicates * costs[method]
        events = (rung.fast_events + rung.slow_events - rung.moves * (method == "lazy")) * size
        per_event = (
            costs[method] / max(events, 1e4) if method == "lazy" else self._per_event_at(size)
        )
        # Individuals can outrun the ODE, as when predators die out and free their prey.
        allowed = 2 * planned + (0.2 if by_patch else 0.01) * self.budget
        options: dict[str, Any] = {
            "method": method,
            "totals_only": not (by_patch or self.curves.observables.needs_patches),
            "occupancy": None if by_patch and method != "lazy" else False,
            "max_events": allowed / per_event,
            "max_population": 20 * self._most_individuals(method),
            "trait_sample": _TRAIT_SAMPLE,
            **self.options,
        }
        model = self.curves.at(rung.epsilon, size)

        def run() -> xr.Dataset:
            deadline.spend()  # a short ensemble would not look at the clock itself
            return ibm.simulate(model, replicates=replicates, seed=seed, times=times, **options)

        try:
            with quietly(), self.account.timed():
                runs = self.attempt(run)
                if runs is not None:
                    self.account.simulating += max(planned, runs.attrs["events"] * per_event)
        except EventLimitError:
            self.account.simulating += allowed
            self.notes.append(
                f"The runs at epsilon {rung.epsilon:g} and size {size:g} were abandoned: they took "
                "far more events than the ODE predicts, as when some escape to a larger population. "
                "Raise --budget, or look at them with `patchpop run`."
            )
            return None
        return runs

    def _next_seed(self) -> int:
        self._ensembles += 1
        return int(np.random.SeedSequence([self.seed, self._ensembles]).generate_state(1)[0])

    def _per_event_at(self, size: float) -> float:
        return min(self._per_event, seconds_in_leaps(self.curves.model, size * self._scarcest))

    def _most_individuals(self, method: str) -> float:
        return 5e6 if self.curves.model.traits or method == "lazy" else MAX_COUNT

    def _costs(self, rung: Rung, size: float, by_patch: bool) -> dict[str, float]:
        model, times = self.curves.model, len(self.curves.times)
        events = rung.fast_events + rung.slow_events
        by_patch = by_patch or self.curves.observables.needs_patches
        stepwise = events * self._per_event_at(size)
        per_size = {"direct" if model.traits else "leap": stepwise + by_patch * self._per_size}
        fixed = self._per_run + 5e-8 * times * (
            model.initial.size if by_patch else len(model.species)
        )
        if lazy := self._lazy:
            per_size["lazy"] = (
                lazy.lazy_seconds
                * max(events - rung.moves, rung.slow_events)
                / max(lazy.events, 1e-300)
                + (1 + by_patch * times) * lazy.census_seconds / model.size
            )
        stored = dict.fromkeys(("lazy", "direct"), self._alive * size)
        return {
            method: size * seconds
            + fixed
            + 2e-4 * (method == "lazy")
            + seconds_at_stops(model, stored.get(method))
            if self.curves.peak.sum() * size <= self._most_individuals(method)
            else math.inf
            for method, seconds in per_size.items()
        }


def measure(curves: Curves, model: Model, runs: xr.Dataset) -> Trial:

    def observed(density: Array) -> Array:
        return curves.observables.of(density) * curves.units(model)

    totals = observed(runs.density.values) / curves.peak
    if model.has_random_environment:  # each run is compared with the ODE that met the same draws
        paired = curves.full(model)
        own = observed(paired.solution.density.values[: len(totals)])
        totals = totals - (own - paired.totals) / curves.peak
    full = curves.full(model).totals / curves.peak
    reference = curves.once_settled(curves.reference(model), model) / curves.peak
    mean, margin, count = totals.mean(axis=0), margins_of(totals), len(totals)
    worst = np.unravel_index(np.abs(mean - reference).argmax(), mean.shape)
    when, who = map(int, np.unravel_index(np.abs(mean - full).argmax(), mean.shape))
    expected = curves.full(model).solution.density.values[..., when, :, :] * model.size
    expected = expected.mean(axis=0) if model.has_random_environment else expected
    counts = runs.counts.values[:, when]
    expected = expected if counts.shape[-1] > 1 else expected.sum(axis=-1, keepdims=True)
    counts, expected = (
        (curves.observables.weights * each[..., None, :, :]).sum(axis=-2)
        for each in (counts, expected)
    )
    edges = np.abs(curves.times[:, None] - np.linspace(0, model.until, PARTS + 1)).argmin(axis=0)
    parts = [slice(first, last + 1) for first, last in itertools.pairwise(edges)]
    squares, sd = ((totals - full) ** 2).mean(axis=-1), totals.std(axis=0, ddof=min(1, count - 1))
    by_part = np.column_stack(
        [np.trapezoid(squares[:, part], curves.times[part]) for part in parts]
    )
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
        offset_species=curves.names[who],
        offset_time=float(curves.times[when]),
        trough=curves.trough(model),
        extinction=extinction_behind(counts, expected, who, curves.names),
        spread=float(sd.max()),
        spread_by_part=np.array([sd[part].max() for part in parts]),
        squares=by_part * PARTS / model.until,
        scatter=np.trapezoid(((totals - mean) ** 2).mean(axis=-1), curves.times)
        / model.until
        * count
        / max(count - 1, 1),
        one_individual=float(
            1
            / (
                model.size
                * (curves.peak / curves.units(model))[full.any(axis=0)].min(initial=np.inf)
            )
        ),
    )
