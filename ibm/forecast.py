"""This module roughly forecasts a simulation's work, and so which exact method is faster.

It compares the direct method with `lazy`, which does not simulate each move. `lazy` proposes events
at an upper bound, and estimates each density in a rate by sampling where one individual is.

The costs are formulas and not timings, so that a seed gives the same result on every machine.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ibm.methods import counts
from ibm.methods.individuals import batch as individuals
from ibm.methods.lazy.codegen import LazyModel, lazy_model
from ibm.methods.lazy.ratios import NotLazyError, Ratio, Term
from ibm.methods.leap.batch import seconds_in_leaps
from ibm.runtime.event_log import record_width
from patchpop.arrays import Array
from patchpop.model.core import Model
from patchpop.model.rates import at_counts

# The forecast follows the totals through a run in this many steps.
_STEPS = 40
# With more processes than this, the forecast itself would take seconds.
_MOST_PROCESSES = 200
# A run of fewer events than the first number is short, and one of more than the second is long.
_SHORT_AND_LONG_RUNS = 1e6, 8e6
# These are the costs in `lazy` of proposing an event, and of finding an individual at an output time.
_SECONDS_PER_PROPOSAL, _SECONDS_PER_SAMPLE = 3.5e-8, 7e-9
# Those costs grow by their own size for each so many patches, and by this share if there are traits.
_PATCHES_PER_EXTRA_COST, _EXTRA_COST_OF_TRAITS = 16, 0.3
# Each run of `lazy` is charged this, since it starts from Python and first needs a longer compile.
_SECONDS_PER_LAZY_RUN = 2e-4
# A stop for an intervention has a fixed cost, and on counts a further cost for each action.
_SECONDS_PER_STOP, _SECONDS_PER_ACTION = 1e-4, 6e-5
# On stored individuals, an action instead has a cost for each patch and for each individual.
_SECONDS_PER_PATCH_ACTED_ON, _SECONDS_PER_INDIVIDUAL_ACTED_ON = 1.2e-4, 5e-8
# These are added to densities and to weights, so that an absent species still has an average.
_TRACE_DENSITY, _TRACE_WEIGHT = 1e-9, 1e-9
# The first keeps a total of 0 from being a divisor, and the second keeps growth from overflowing.
_LEAST_TOTAL, _LARGEST_TOTAL = 1e-300, 1e30
# A step is damped if its gains and losses are more than this many times the population.
_FAST_TURNOVER = 4
# Rates that depend on traits are estimated from this many drawn individuals.
_TRAIT_SAMPLE_SIZE = 200
# `lazy` stores each individual, where `direct` may need only counts.
MOST_LAZY_INDIVIDUALS = 2e7


class Forecast(NamedTuple):
    """The expected work of one run. Each number grows in proportion to the model's size."""

    moves: float
    events: float  # These are the events other than moves.
    lazy_seconds: float  # `lazy` takes this long over the events.
    census_seconds: float  # `lazy` takes this long to count every patch at one output time.
    most_alive: float
    scarcest: float  # This is the least of the species' mean counts.


def seconds_per_event(model: Model, records: bool = False) -> float:
    """Forecast the time for one event of the direct method, in an ensemble, on one core.

    Parameters
    ----------
    model
        The model.
    records
        Whether each individual is stored.

    Returns
    -------
    float
        Seconds.
    """
    return (individuals if model.traits or records else counts).seconds_per_event(model)


def seconds_at_stops(model: Model, stored: float | None) -> float:
    """Forecast what the interventions of one run take.

    Parameters
    ----------
    model
        The model.
    stored
        The individuals that the engine stores, if it keeps more than counts.

    Returns
    -------
    float
        Seconds.
    """
    seconds = 0.0
    for each in model.resolved_interventions:
        stops = len(each.times) if each.rates is None else each.rates.sum() * model.until
        by_row = each.rates is not None or (each.timetable and each.timetable.patches is not None)
        patches, steps = 1 if by_row else len(each.patches), max(len(each.actions), 1)
        if stored is None:
            acting = _SECONDS_PER_ACTION * steps
        else:
            acting = steps * (
                _SECONDS_PER_PATCH_ACTED_ON * patches + _SECONDS_PER_INDIVIDUAL_ACTED_ON * stored
            )
        seconds += stops * (_SECONDS_PER_STOP + acting)
    return float(seconds)


def first_pace(model: Model, with_moves: bool) -> float:
    """Return the number of events that a run would have, if its rates stayed as at the start.

    Moves are counted only if `with_moves` is true.
    """
    counts, pace = model.initial * model.size, 0.0
    traits: Any = sum(
        _sample_traits(model, s).mean(axis=0) for s in {t.species for t in model.traits}
    )
    for process in model.processes:
        has_actors = process.per_capita and process.actor is not None
        actors = counts[process.actor, process.patch] if has_actors else 1.0
        with np.errstate(all="ignore"):
            rates = at_counts(process.rate, process, counts, model.size, traits) * actors
            rates = np.nan_to_num(rates, posinf=0, neginf=0)
        if with_moves or not process.changes_patch:
            pace += process.scaled(float(rates.sum()), model.epsilon, model.size)
    return pace * model.until


def is_worth_a_forecast(model: Model) -> bool:
    """Return whether `lazy` should be considered for a model without being asked for.

    An intervention that sets a parameter might rule `lazy` out halfway through a run. With hundreds
    of processes, the forecast itself takes seconds.
    """
    return not model.sets_parameters and len(model.processes) <= _MOST_PROCESSES


def lazy_forecast(model: Model) -> Forecast | None:
    """Forecast the work of the method `lazy`.

    Parameters
    ----------
    model
        The model.

    Returns
    -------
    Forecast | None
        The forecast, or None if the method does not apply or could not pay.
    """
    try:
        return forecast(lazy_model(model)) if is_worth_a_forecast(model) else None
    except NotLazyError:
        return None


def lazy_is_faster(lazy: LazyModel, censuses: int, records: bool) -> bool:
    """Return whether `lazy` should beat the direct method and leaps, with few enough individuals.

    `censuses` is the number of output times at which every patch is counted, and `records` says
    whether tables of individuals are kept.

    The choice must not depend on the number of runs. So short runs, which mostly come in ensembles,
    are costed as if they ran side by side in vector lanes, and long runs as if they ran alone.
    """
    work = forecast(lazy)
    events = work.moves + work.events
    in_lanes = not (records or lazy.model.traits) and counts.runs_in_lanes(lazy.model)
    slower = np.interp(events, _SHORT_AND_LONG_RUNS, (1, counts.GAIN_IN_LANES)) if in_lanes else 1
    direct = events * seconds_per_event(lazy.model, records) * slower
    if events and not records:
        direct = min(direct, events * seconds_in_leaps(lazy.model, work.scarcest))
    seconds = work.lazy_seconds + censuses * work.census_seconds + _SECONDS_PER_LAZY_RUN
    if not (records or lazy.model.traits):
        seconds += seconds_at_stops(lazy.model, work.most_alive) - seconds_at_stops(
            lazy.model, None
        )
    return bool(seconds < direct) and work.most_alive < MOST_LAZY_INDIVIDUALS


def forecast(lazy: LazyModel) -> Forecast:
    """Return the forecast for one run, by following the species' totals in a few crude steps.

    Each species is taken to be spread over the patches as its moves alone would leave it at the end.
    """
    model, step = lazy.model, lazy.model.until / _STEPS
    starts = model.initial + _TRACE_DENSITY * model.home
    ends = [np.diff(walk.transitions[-1, -1], prepend=0) for walk in lazy.walks]
    shares = np.array([start @ end / start.sum() for start, end in zip(starts, ends, strict=True)])
    totals, trajectory = model.initial.sum(axis=1), []
    flows = [_Flow(model, ratio, shares) for ratio in lazy.ratios]
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            effects = np.array([flow.events(totals) * flow.changes for flow in flows])
            gain, loss = np.maximum(effects, 0).sum(axis=0), np.maximum(-effects, 0).sum(axis=0)
            # Losses are taken implicitly, so that no step makes a total negative.
            after = (totals + step * gain) / (1 + step * loss / np.maximum(totals, _LEAST_TOTAL))
            if step * (gain + loss).sum() > _FAST_TURNOVER * totals.sum() > 0:
                # A fast population goes only halfway, on a log scale, so that it does not oscillate.
                after = np.sqrt(after * totals)
            totals = np.minimum(after, _LARGEST_TOTAL)
            trajectory.append(totals)
        mean, scale = np.mean(trajectory, axis=0), model.size * model.until
        moves = mean @ (shares * lazy.move_rates.sum(axis=-1)).sum(axis=1)
        events = sum(float(flow.events(mean)) for flow in flows)
        proposals = sum(flow.proposals(mean) for flow in flows)
    slower = 1 + len(model.patches) / _PATCHES_PER_EXTRA_COST
    if model.traits:
        slower += _EXTRA_COST_OF_TRAITS
    return Forecast(
        moves * scale,
        events * scale,
        proposals * scale * _SECONDS_PER_PROPOSAL * slower,
        mean.sum() * model.size * _SECONDS_PER_SAMPLE * slower,
        float(np.sum(trajectory, axis=1).max()) * model.size,
        float(mean.min()) * model.size,
    )


class _Flow:
    """One process's flow, as density per unit time, when each species has fixed shares of the patches.

    The rate per actor is a ratio of polynomials in the densities, with the terms `above` and `below`
    the line. `shares` is `[species, patch]`. `found[sample, site]` is the chance that a sampled
    individual is in the patch where the rate looks for it.
    """

    def __init__(self, model: Model, ratio: Ratio, shares: Array) -> None:
        self.ratio, process = ratio, ratio.process
        traits = _sample_traits(model, process.actor)
        self.above, self.below = (
            [(self._samples_in(term), np.atleast_2d(ratio.values(term, traits))) for term in terms]
            for terms in (ratio.above, ratio.below)
        )
        self.species = [aim.species for aim in ratio.samples]
        self.found = np.ones((len(ratio.samples), len(process.patch)))
        for row, aim in zip(self.found, ratio.samples, strict=True):
            if aim.where != "total":
                row[:] = shares[
                    aim.species, aim.where if isinstance(aim.where, int) else process.patch
                ]
        self.actors = (
            np.ones(len(process.patch))
            if process.actor is None
            else shares[process.actor, process.patch]
        )
        self.changes = process.changes_among(len(model.species))
        if process.brood:
            self.changes[process.actor] += (
                process.brood.values.mean() if process.brood.values.size else 1
            )

    def events(self, totals: Array) -> float:
        """Return the flow of events over all patches, given each species' total density."""
        seen = totals[self.species, None] * self.found
        rates = self._polynomial(self.above, seen) / self._polynomial(self.below, seen)
        return float((rates * self.actors).sum(axis=-1).mean()) * self._actor_total(totals)

    def proposals(self, totals: Array) -> float:
        """Return the flow of proposals, given each species' total density.

        The bound on the rate is its largest value over all ways for the samples to be found or
        missed. A denominator may need further rounds of samples, and each counts as one more
        proposal.
        """
        full = totals[self.species, None] * np.ones_like(self.found)
        corners = (
            full * np.reshape(on, (-1, 1)) for on in itertools.product((0, 1), repeat=len(full))
        )
        bound = max(
            (self._polynomial(self.above, c) / self._polynomial(self.below, c)).max()
            for c in corners
        )
        rounds = self._polynomial(self.below, full) / self._polynomial(
            self.below, full * self.found
        )
        pool = len(self.actors) if self.ratio.process.actor is None else self._actor_total(totals)
        mean_rounds = np.average(np.mean(rounds, axis=0), weights=self.actors + _TRACE_WEIGHT)
        return float(bound * pool * mean_rounds)

    def _actor_total(self, totals: Array) -> float:
        """Return the total density of the actor's species, or 1 if the process has no actor."""
        return 1.0 if self.ratio.process.actor is None else float(totals[self.ratio.process.actor])

    def _samples_in(self, term: Term) -> list[bool]:
        """Return, for each of the ratio's sampled densities, whether it is a factor of this term."""
        return [bool(term.samples >> k & 1) for k in range(len(self.ratio.samples))]

    def _polynomial(self, terms: list[tuple[list[bool], Array]], seen: Array) -> Array:
        """Return the sum of the terms, `[individual, site]`, at the densities `seen[sample, site]`.

        An empty list of terms gives 1, since it stands for a missing denominator.
        """
        parts = (values * seen[np.array(bits, dtype=bool)].prod(axis=0) for bits, values in terms)
        return sum(parts, np.full((1, seen.shape[1]), float(not terms)))


def _sample_traits(model: Model, species: int | None) -> Array:
    """Return trait values `[individual, column]` for the species, drawn with a fixed seed."""
    sample, rng = np.zeros((_TRAIT_SAMPLE_SIZE, record_width(model))), np.random.default_rng(0)
    for trait in (trait for trait in model.traits if trait.species == species):
        for patch in trait.drawn_in(next(iter(trait.draw))):
            draws = trait.draw[patch].sample(rng, len(sample))
            sample[:, trait.column_in(patch)] = np.clip(draws, *trait.bounds[patch])
    return sample
