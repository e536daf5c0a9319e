"""Ensembles of individuals, measured against both ODEs and paid for from a budget."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

import ibm
from experiments.validation.curves import Curves
from experiments.validation.epsilon_ladder import Rung
from experiments.validation.estimates import Estimate, largest_distance, margins_of
from ibm.job import bytes_per_time
from ibm.simulation import seconds_per_event
from patchpop.arrays import Array
from patchpop.errors import EventLimitError, quietly
from patchpop.model.core import MAX_COUNT, Model
from patchpop.model.environment import change_times

# Fewer runs than this say too little about their own spread to support any claim.
FEWEST_RUNS = 10
USUAL_RUNS = 16
_BYTES_PER_ENSEMBLE = 6e7
_TRAIT_SAMPLE = 4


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
    rms: float  # single runs against the full ODE, over all times and species
    rms_error: float  # its relative standard error
    one_individual: float
    scatter: Array  # by run: the mean square distance from the runs' mean

    def shows_within(self, tolerance: float) -> bool:
        return self.replicates >= FEWEST_RUNS and self.gap.high <= tolerance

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
    """The budget is in seconds on one core, counted in events so that a seed fixes the plan."""

    curves: Curves
    budget: float
    seed: int
    most_runs: float
    options: dict[str, Any]
    spent: float = 0.0
    notes: list[str] = field(default_factory=list)
    _ensembles: int = 0

    def __post_init__(self) -> None:
        self._most_individuals = 5e6 if self.curves.model.traits else MAX_COUNT
        self._per_event = seconds_per_event(self.curves.model)
        # Each output time looks at the traits of everyone alive.
        alive = self.curves.full(self.curves.model).totals.sum()
        self._per_size = 3e-9 * alive * len(self.curves.model.traits)
        self._bytes_per_run = len(self.curves.times) * bytes_per_time(
            self.curves.model, _TRAIT_SAMPLE
        )
        self._per_run = 2e-5 + bool(self.curves.model.random) * (
            3e-3 + 4e-5 * len(change_times(self.curves.model))
        )
        self._outputs = len(self.curves.times) * self.curves.model.initial.size

    @property
    def left(self) -> float:
        return self.budget - self.spent

    def cost(self, rung: Rung, size: float) -> float:
        """Of one run."""
        if self.curves.peak.sum() * size > self._most_individuals:
            return math.inf
        return (
            (rung.moves + rung.other_events) * size * self._per_event
            + size * self._per_size
            + 5e-8 * self._outputs
            + self._per_run
        )

    def affordable(self, rung: Rung, size: float, seconds: float, most: int) -> int:
        fitting = max(USUAL_RUNS, _BYTES_PER_ENSEMBLE / self._bytes_per_run)
        return int(max(0, min(seconds / self.cost(rung, size), fitting, most, self.most_runs)))

    def trial(self, rung: Rung, size: float, replicates: int) -> Trial | None:
        """An ensemble with a seed of its own, or None if it overran."""
        self._ensembles += 1
        seed = int(np.random.SeedSequence([self.seed, self._ensembles]).generate_state(1)[0])
        seed = self.seed if self.curves.model.random else seed  # the draws that the ODEs met
        runs = self.simulate(rung, size, replicates, seed, self.curves.times)
        return (
            None if runs is None else measure(self.curves, self.curves.at(rung.epsilon, size), runs)
        )

    def simulate(
        self, rung: Rung, size: float, replicates: int, seed: int, times: Array
    ) -> xr.Dataset | None:
        planned = replicates * self.cost(rung, size)
        # Individuals can outrun the ODE, as when predators die out and free their prey.
        allowed = 2 * planned + max(0.05 * self.budget, 0.2 * self.left)
        limits: dict[str, Any] = {
            "max_events": allowed / self._per_event,
            "max_population": 20 * self._most_individuals,
            "trait_sample": _TRAIT_SAMPLE,
        }
        model = self.curves.at(rung.epsilon, size)
        try:
            with quietly():
                runs = ibm.simulate(
                    model, replicates=replicates, seed=seed, times=times, **limits, **self.options
                )
        except EventLimitError:
            self.spent += allowed
            self.notes.append(
                f"The runs at epsilon {rung.epsilon:g} and size {size:g} were abandoned: they took "
                "far more events than the ODE predicts, as when some escape to a larger population. "
                "Raise --budget, or look at them with `patchpop run`."
            )
            return None
        self.spent += max(planned, runs.attrs["events"] * self._per_event)
        return runs


def measure(curves: Curves, model: Model, runs: xr.Dataset) -> Trial:
    totals = runs.density.values.sum(axis=-1) / curves.peak
    if model.random:  # each run is compared with the ODE that met the same draws
        paired = curves.full(model)
        own = paired.solution.density.values[: len(totals)].sum(axis=-1)
        totals = totals - (own - paired.totals) / curves.peak
    full, reference = (
        curve.totals / curves.peak for curve in (curves.full(model), curves.reference(model))
    )
    mean, margin, count = totals.mean(axis=0), margins_of(totals), len(totals)
    worst = np.unravel_index(np.abs(mean - reference).argmax(), mean.shape)
    squares = np.trapezoid(((totals - full) ** 2).mean(axis=-1), curves.times) / model.until
    square_error = squares.std(ddof=1) / math.sqrt(count) if count > 1 else math.inf
    return Trial(
        epsilon=model.epsilon,
        size=model.size,
        replicates=count,
        events=runs.attrs["events"],
        gap=largest_distance(mean - reference, margin),
        species=list(model.species)[worst[1]],
        time=float(curves.times[worst[0]]),
        size_part=float((mean - full)[worst]),
        epsilon_part=float((full - reference)[worst]),
        offset=largest_distance(mean - full, margin),
        spread=float(totals.std(axis=0, ddof=min(1, count - 1)).max()),
        rms=math.sqrt(squares.mean()),
        rms_error=float(square_error / (2 * squares.mean())) if squares.any() else 0.0,
        scatter=np.trapezoid(((totals - mean) ** 2).mean(axis=-1), curves.times)
        / model.until
        * count
        / max(count - 1, 1),
        one_individual=float(1 / (model.size * curves.peak[full.any(axis=0)].min(initial=np.inf))),
    )
