"""A rough forecast of the work, and so of which exact method is faster.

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

_STEPS, _MOST_PROCESSES = 40, 200
_SHORT_AND_LONG_RUNS = 1e6, 8e6  # in events
_SECONDS_PER_PROPOSAL, _SECONDS_PER_SAMPLE = 3.5e-8, 7e-9
# `lazy` stores each individual, where `direct` may need only counts.
MOST_LAZY_INDIVIDUALS = 2e7


class Forecast(NamedTuple):
    """For one run. Each grows in proportion to size."""

    moves: float
    events: float  # the others
    lazy_seconds: float
    census_seconds: float  # for one output time that has every patch
    most_alive: float
    scarcest: float  # the least of the species' mean counts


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
        own = 6e-5 * steps if stored is None else steps * (1.2e-4 * patches + 5e-8 * stored)
        seconds += stops * (1e-4 + own)
    return float(seconds)


def first_pace(model: Model, with_moves: bool) -> float:
    """The events in a run, if its rates stayed as at the start."""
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
    """A parameter might be set to what rules `lazy` out, halfway through a run. And with hundreds of
    processes the forecast takes seconds."""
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
    """The choice must not depend on the number of runs. Short runs are costed as in vector lanes, since
    they mostly come in ensembles, and long ones as alone."""
    work = forecast(lazy)
    events = work.moves + work.events
    in_lanes = not (records or lazy.model.traits) and counts.runs_in_lanes(lazy.model)
    slower = np.interp(events, _SHORT_AND_LONG_RUNS, (1, counts.GAIN_IN_LANES)) if in_lanes else 1
    direct = events * seconds_per_event(lazy.model, records) * slower
    if events and not records:
        direct = min(direct, events * seconds_in_leaps(lazy.model, work.scarcest))
    # Replicates start from Python, and the first use needs a longer compile.
    seconds = work.lazy_seconds + censuses * work.census_seconds + 2e-4
    if not (records or lazy.model.traits):
        seconds += seconds_at_stops(lazy.model, work.most_alive) - seconds_at_stops(
            lazy.model, None
        )
    return bool(seconds < direct) and work.most_alive < MOST_LAZY_INDIVIDUALS


def forecast(lazy: LazyModel) -> Forecast:
    """Follow the totals in a few crude steps, with everyone spread as at the end."""
    model, step = lazy.model, lazy.model.until / _STEPS
    starts = model.initial + 1e-9 * model.home
    ends = [np.diff(walk.transitions[-1, -1], prepend=0) for walk in lazy.walks]
    shares = np.array([start @ end / start.sum() for start, end in zip(starts, ends, strict=True)])
    totals, trajectory = model.initial.sum(axis=1), []
    flows = [_Flow(model, ratio, shares) for ratio in lazy.ratios]
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            effects = np.array([flow.events(totals) * flow.changes for flow in flows])
            gain, loss = np.maximum(effects, 0).sum(axis=0), np.maximum(-effects, 0).sum(axis=0)
            # Stable for any step: a fast population goes halfway to where gain meets loss.
            after = (totals + step * gain) / (1 + step * loss / np.maximum(totals, 1e-300))
            totals = np.minimum(
                np.sqrt(after * totals)
                if step * (gain + loss).sum() > 4 * totals.sum() > 0
                else after,
                1e30,
            )
            trajectory.append(totals)
        mean, scale = np.mean(trajectory, axis=0), model.size * model.until
        moves = mean @ (shares * lazy.move_rates.sum(axis=-1)).sum(axis=1)
        events = sum(float(flow.events(mean)) for flow in flows)
        proposals = sum(flow.proposals(mean) for flow in flows)
    slower = 1 + len(model.patches) / 16 + 0.3 * bool(model.traits)
    return Forecast(
        moves * scale,
        events * scale,
        proposals * scale * _SECONDS_PER_PROPOSAL * slower,
        mean.sum() * model.size * _SECONDS_PER_SAMPLE * slower,
        float(np.sum(trajectory, axis=1).max()) * model.size,
        float(mean.min()) * model.size,
    )


class _Flow:
    """One process, as densities per unit time."""

    def __init__(self, model: Model, ratio: Ratio, shares: Array) -> None:
        self.ratio, process = ratio, ratio.process
        traits = _sample_traits(model, process.actor)
        self.above, self.below = (
            [(self._bits(term), np.atleast_2d(ratio.values(term, traits))) for term in terms]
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
        seen = totals[self.species, None] * self.found
        rates = self._sum(self.above, seen) / self._sum(self.below, seen)
        return float((rates * self.actors).sum(axis=-1).mean()) * self._total(totals)

    def proposals(self, totals: Array) -> float:
        """Counting a further round of samples as one more."""
        full = totals[self.species, None] * np.ones_like(self.found)
        corners = (
            full * np.reshape(on, (-1, 1)) for on in itertools.product((0, 1), repeat=len(full))
        )
        bound = max((self._sum(self.above, c) / self._sum(self.below, c)).max() for c in corners)
        rounds = self._sum(self.below, full) / self._sum(self.below, full * self.found)
        pool = len(self.actors) if self.ratio.process.actor is None else self._total(totals)
        return float(bound * pool * np.average(np.mean(rounds, axis=0), weights=self.actors + 1e-9))

    def _total(self, totals: Array) -> float:
        return 1.0 if self.ratio.process.actor is None else float(totals[self.ratio.process.actor])

    def _bits(self, term: Term) -> list[bool]:
        return [bool(term.samples >> k & 1) for k in range(len(self.ratio.samples))]

    def _sum(self, terms: list[tuple[list[bool], Array]], seen: Array) -> Array:
        parts = (values * seen[np.array(bits, dtype=bool)].prod(axis=0) for bits, values in terms)
        return sum(parts, np.full((1, seen.shape[1]), float(not terms)))


def _sample_traits(model: Model, species: int | None) -> Array:
    sample, rng = np.zeros((200, record_width(model))), np.random.default_rng(0)
    for trait in (trait for trait in model.traits if trait.species == species):
        for patch in trait.drawn_in(next(iter(trait.draw))):
            draws = trait.draw[patch].sample(rng, len(sample))
            sample[:, trait.column_in(patch)] = np.clip(draws, *trait.bounds[patch])
    return sample
