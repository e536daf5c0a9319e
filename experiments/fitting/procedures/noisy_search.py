"""This module finds the maximum of a likelihood that only a particle filter can estimate, with its intervals.

It first *approaches* the peak by an evolution strategy (CMA-ES; Hansen 2016), which needs only the
order of the values. It then works in *rounds*: it smooths all values so far into a surrogate, and runs
new filters where that is high and at the ends of its intervals. Unlike iterated filtering, this also
serves parameters that act only at the start, or through the spread of a random environment.

Each interval is widened for the error that is left in the surrogate (Ionides and others 2017).
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from experiments.fitting.answer import UNFINISHED, Fit
from experiments.fitting.charts import root_of_spread
from experiments.fitting.climbing import Peak, climb
from experiments.fitting.likelihoods.base import Setting
from experiments.fitting.procedures.evaluation import (
    SECONDS_FOR_A_FIT,
    Wishes,
    affordable,
    tuning,
    with_log_likelihood,
)
from experiments.fitting.procedures.intervals import at_point, with_intervals
from experiments.fitting.procedures.search import impossible
from experiments.fitting.procedures.surrogate import Surrogate, smoothed
from experiments.fitting.profiles import (
    DEPTH,
    FINDS_HIGHER,
    REACHES_BOUND,
    UNSETTLED,
    Side,
    follow_side,
)
from experiments.fitting.workers import Workers
from patchpop.arrays import Array
from patchpop.deadline import OutOfTime

# One filter may take about this many seconds in the approach, and this many in the rounds.
_SECONDS_TO_APPROACH, _SECONDS_IN_ROUNDS = 0.08, 0.15
# The approach may take this share of the time that is left, and then the rounds this share.
_SHARE_TO_APPROACH, _SHARE_FOR_ROUNDS = 0.45, 0.8
# It starts by default from this many points, among this many for each parameter.
_STARTS, _POINTS_PER_PARAMETER = 2, 6
# A generation has this many points, and two more for each parameter. Their first spread is this share
# of that of the ranges.
_GENERATION, _FIRST_SPREAD, _MOST_GENERATIONS = 4, 0.4, 60
# It has arrived when the median of so many generations lies within this many log-likelihood units of
# their best, for each parameter, beyond the noise.
_RECENT_GENERATIONS, _ARRIVED = 3, 1.0
# A filter is given up once it is this many times as bad as the best so far, and worse by the second.
_HOPELESS_FACTOR, _HOPELESS_MARGIN = 2, 200
# A round has this many points for each of the quadratic's coefficients, and at least the second number.
_POINTS_PER_COEFFICIENT, _LEAST_POINTS = 3, 30
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 16
# The first round spreads this many times as wide as the approach's end. The cloud is of so many rounds.
_FIRST_WIDENING, _ROUNDS_IN_CLOUD = 1.5, 3
# The points spread like a likelihood at this temperature, or at this many times the noise if that is more.
_TEMPERATURE, _TEMPERATURE_PER_NOISE = 3.0, 1.5
# The rounds end once no fall to an end has a larger standard error than this. It widens an interval by 2%.
_LARGEST_ERROR = 0.4
# They also end once their filters are forecast to have taken this many seconds, if all ends are found.
_SECONDS_FOR_ROUNDS = 75.0
# A larger error than this is remarked on.
_NOTABLE_ERROR = 0.9
# One that outweighs the data's own, and is also above this share of a filter's noise, is not due to that
# noise. The surrogate has then failed to follow the likelihood.
_SHARE_OF_NOISE = 0.5
# A filter with no noise, as of a model in which nothing happens, is taken to have this much.
_LEAST_NOISE = 0.05


class Round(NamedTuple):
    """The `surrogate` after a round, and its `peak`. The `setting` has the particles that were used.

    `seconds` is a forecast of the time that all rounds have taken, which is the same on any machine.
    `invalid` says why the model could not be run at a point that the surrogate takes to fit well.
    """

    setting: Setting
    surrogate: Surrogate
    peak: Peak
    seconds: float
    invalid: str | None


def maximise_noisy(workers: Workers, fit: Fit, wishes: Wishes, hints: list[Array]) -> Iterator[Fit]:
    """Find the peak and its intervals, and then the log-likelihood there. `hints` are further starts."""
    space, cloud = workers.study(fit.setting).space, None
    with workers.within_share(_SHARE_TO_APPROACH):
        for cloud in approach(workers, fit.setting, wishes, False, hints):
            yield at_point(fit, space, cloud.mean(axis=0))
    if cloud is None:
        raise OutOfTime("the budget is spent.")
    found = at_point(fit, space, cloud.mean(axis=0))
    with workers.within_share(_SHARE_FOR_ROUNDS):
        for found in _mapped(workers, fit, wishes, cloud):
            yield replace(found, reason=UNFINISHED)
    point = space.point_of(np.array([each.value for each in found.estimates.values()]))
    for final in with_log_likelihood(workers, found, point, wishes, SECONDS_FOR_A_FIT):
        yield replace(final, reason=UNFINISHED)
    if final.log_likelihood is None and final.converged:
        final = replace(final, reason="the filters lost all their particles even at the estimates")
    yield final


def _mapped(workers: Workers, fit: Fit, wishes: Wishes, cloud: Array) -> Iterator[Fit]:
    """Yield the estimates and their intervals after each round, until those are known well enough."""
    space, ends = workers.study(fit.setting).space, list[Array]()
    with workers.stage("Mapping the likelihood") as report:
        for count, each in enumerate(rounds(workers, fit.setting, wishes, cloud, False, ends), 1):
            sides, error = _sides_of(each.surrogate, each.peak)
            ends[:] = [side.end for side in sides.values()]
            known = {key: side for key, side in sides.items() if _is_known(each.surrogate, side)}
            unknown = sorted({space.names[index] for index, _ in sides.keys() - known.keys()})
            found = with_intervals(
                replace(fit, setting=each.setting), space, each.peak, known, workers.rng
            )
            if each.invalid:
                reason = (
                    "the model cannot be run at some values that would fit well. Leave them out of the "
                    f"ranges in [fit]. At one of them, {each.invalid}"
                )
                yield replace(at_point(fit, space, each.surrogate.best), reason=reason)
                return
            tolerable = max(DEPTH, _SHARE_OF_NOISE * each.surrogate.noise)
            yield _qualified(found, unknown, error, tolerable)
            done = max(
                (_LARGEST_ERROR / max(error, _LARGEST_ERROR)) ** 2,
                each.seconds / _SECONDS_FOR_ROUNDS,
            )
            done = min(done, count / _LEAST_ROUNDS)
            report(done)
            if count == _MOST_ROUNDS or (done >= 1 and not unknown and error <= tolerable):
                return


def _qualified(fit: Fit, unknown: list[str], error: float, tolerable: float) -> Fit:
    """Return `fit` with what follows from the surrogate's largest `error`, and from `unknown` ends."""
    if unknown or error > tolerable:
        what = f"both ends for {', '.join(unknown)}" if unknown else "the shape of the likelihood"
        reason = (
            f"the filters did not make out {what}, so the intervals may be too short. There may be a "
            "ridge: fix a parameter, or raise --particles"
        )
        # An interval that reaches a bound would only be longer, but no other can be trusted.
        estimates = {
            name: replace(each, identifiable=None) if each.identifiable else each
            for name, each in fit.estimates.items()
        }
        return replace(fit, reason=reason, estimates=estimates, draws=None)
    if error > _NOTABLE_ERROR:
        note = (
            f"The filters' noise makes the intervals up to {np.hypot(DEPTH, error) / DEPTH:.1f} times as "
            "wide. More --particles would narrow them."
        )
        fit = replace(fit, notes=[*fit.notes, note])
    return replace(fit, reason=None)


def approach(
    workers: Workers, setting: Setting, wishes: Wishes, with_prior: bool, hints: list[Array]
) -> Iterator[Array]:
    """Yield ever better clouds of points, `[point, coordinate]`, of which the last lies about the peak."""
    space, starts = workers.study(setting).space, wishes.starts or _STARTS
    given = workers.scores(setting, [*hints, space.start])
    if wishes.particles is None:
        most = affordable(setting, given, _SECONDS_TO_APPROACH)
        setting = replace(setting, particles=min(setting.particles, most))
    best = max(each.guide for each in given)
    spread = space.spread(max(_POINTS_PER_PARAMETER * len(space), 2 * starts), workers.rng)
    points = np.vstack([*hints, space.start, spread])
    with workers.stage(f"Trying {len(spread)} values"):
        values = _guides(workers, setting, spread, with_prior, best)
    of_given = _priors(workers, setting, points[: len(given)], with_prior)
    values = np.append(of_given + [each.guide for each in given], values)
    if not np.isfinite(values).any():
        raise impossible(workers.study(setting).model.source, given[-1])
    units, best_median = spread.std(axis=0), -np.inf
    for start in points[np.argsort(-values, kind="stable")[:starts]]:
        for cloud, median in _generations(workers, setting, start, units, with_prior, values.max()):
            if median > best_median:
                best_median = median
                yield cloud


def _generations(
    workers: Workers, setting: Setting, start: Array, units: Array, with_prior: bool, best: float
) -> Iterator[tuple[Array, float]]:
    """Run the evolution strategy from `start`. Yield the better half of its last points, and their median."""
    import cmaes  # It is slow to load, and only particles need it.

    space = workers.study(setting).space
    strategy = cmaes.CMA(
        start / units,
        _FIRST_SPREAD,
        np.column_stack([space.low, space.high]) / units[:, None],
        seed=int(workers.rng.integers(2**31)),
        population_size=_GENERATION + 2 * len(space),
    )
    recent: deque[tuple[Array, Array, float]] = deque(maxlen=_RECENT_GENERATIONS)
    with workers.stage("Approaching the peak") as report:
        for generation in range(_MOST_GENERATIONS):
            asked = np.array([strategy.ask() for _ in range(strategy.population_size)])
            points = space.clipped(asked * units)
            # The first point is filtered twice, which shows the noise.
            found = _guides(workers, setting, np.vstack([points, points[0]]), with_prior, best)
            values, twins = found[:-1], found[[0, -1]]
            strategy.tell(list(zip(asked, -np.nan_to_num(values), strict=True)))
            recent.append((points, values, twins.std(ddof=1) if np.isfinite(twins).all() else 0.0))
            every, heights, noises = (np.array(each) for each in zip(*recent, strict=True))
            median, best = float(np.sort(heights, None)[heights.size // 2]), max(best, values.max())
            yield every[heights >= median], median
            report(generation / _MOST_GENERATIONS)
            near = _ARRIVED * (2 + len(space)) + 2 * np.median(noises)
            if len(recent) == _RECENT_GENERATIONS and median > heights.max() - near:
                return


def rounds(
    workers: Workers,
    setting: Setting,
    wishes: Wishes,
    cloud: Array,
    with_prior: bool,
    extra: list[Array],
) -> Iterator[Round]:
    """Yield a better surrogate after each round, for ever. Filters are also run at the points `extra`."""
    space, rng, centre = workers.study(setting).space, workers.rng, cloud.mean(axis=0)
    count = max(_POINTS_PER_COEFFICIENT * (len(space) + 1) * (len(space) + 2) // 2, _LEAST_POINTS)
    if wishes.particles is None:
        most = affordable(setting, workers.scores(setting, [centre]), _SECONDS_IN_ROUNDS)
        setting = replace(setting, particles=min(setting.particles, most))
    is_fixed = wishes.particles is not None
    setting, noise, pilots, _ = list(
        tuning(workers, setting, centre, _SECONDS_IN_ROUNDS, is_fixed)
    )[-1]
    if noise == np.inf:
        failed = next(each for each in pilots if each.failure)
        raise impossible(workers.study(setting).model.source, failed)
    noise = max(noise, _LEAST_NOISE)
    scatter = rng.standard_normal((count, len(space))) @ root_of_spread(cloud).T
    new = space.reflected(centre + _FIRST_WIDENING * scatter)
    points, values = np.zeros((0, len(space))), np.zeros(0)
    while True:
        points = np.vstack([points, new])
        scores = workers.scores(setting, new, _floor_below(pilots[0].guide))
        # Where no particle can be run at all, the guide is a cliff that would only distort the rest.
        guides = [each.guide if each.dropped < 1 else -np.inf for each in scores]
        values = np.append(values, guides + _priors(workers, setting, new, with_prior))
        temperature = max(_TEMPERATURE, _TEMPERATURE_PER_NOISE * noise)
        # Most points at that temperature lie within this depth of the top.
        depth = temperature * (len(space) / 2 + np.sqrt(2 * len(space))) + 2 * noise
        surrogate = smoothed(space, points, values, noise, depth, _ROUNDS_IN_CLOUD * count)
        peak = climb(surrogate, surrogate.best)
        is_good = surrogate.values(new) > peak.value - DEPTH**2 / 2
        reasons = [scores[index].failure for index in np.flatnonzero(is_good & np.isinf(guides))]
        yield Round(
            setting, surrogate, peak, len(points) * pilots[0].seconds, next(iter(reasons), None)
        )
        noise = surrogate.noise
        new = np.vstack([surrogate.drawn(count, temperature, rng), peak.point, peak.point, *extra])


def _sides_of(surrogate: Surrogate, peak: Peak) -> tuple[dict[tuple[int, int], Side], float]:
    """Return the sides of the surrogate's profiles, widened for its error, and the largest such error."""
    sides, largest = {}, 0.0
    for index in range(len(peak.point)):
        for sign in (-1, 1):
            side = follow_side(surrogate, peak, index, sign, peak.value)
            error = surrogate.error_of_fall(peak.point, side.end)
            # At a bound, the fall only has to be known well enough to tell that it is too small.
            spare = (
                DEPTH**2 / 2 - (peak.value - side.values[-1]) if side.ends == REACHES_BOUND else 0.0
            )
            largest = max(largest, error - spare / 2)
            sides[index, sign] = follow_side(
                surrogate, peak, index, sign, peak.value, np.hypot(DEPTH, error)
            )
    return sides, largest


def _is_known(surrogate: Surrogate, side: Side) -> bool:
    return side.ends not in (FINDS_HIGHER, UNSETTLED) and surrogate.covers(side.end)


def _guides(
    workers: Workers, setting: Setting, points: Array, with_prior: bool, best: float
) -> Array:
    """Return a filter's guide at each of `points`. One that is far below the `best` so far is only rough."""
    guides = np.array([each.guide for each in workers.scores(setting, points, _floor_below(best))])
    return guides + _priors(workers, setting, points, with_prior)


def _floor_below(best: float) -> float:
    """Return the guide at which a filter is given up, when the `best` so far is this."""
    return _HOPELESS_FACTOR * min(best, 0) - _HOPELESS_MARGIN


def _priors(workers: Workers, setting: Setting, points: Array, with_prior: bool) -> Array:
    """Return the log prior at each of `points`, or zeros unless it is wanted."""
    found = (
        workers.study(setting).space.log_priors(points).sum(axis=1)
        if with_prior
        else np.zeros(len(points))
    )
    return np.where(np.isfinite(found), found, -np.inf)
