"""This module searches for the highest peak of a likelihood that has no noise, from several starts.

The starts are the file's own values, and the best of some points that are spread over the ranges.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from experiments.fitting.climbing import TOLERANCE, Peak
from experiments.fitting.likelihoods.base import ODE, Score, Setting
from experiments.fitting.workers import Workers
from patchpop.arrays import Array
from patchpop.errors import InputError

# This many points are tried for each parameter, and at least twice as many as there may be starts.
_POINTS_PER_PARAMETER = 6
# By default the starts go in batches, until two agree on the best peak or there have been five batches.
# The master equation costs more than an ODE, and seldom has several peaks.
_ODE_BATCH, _MASTER_BATCH, _MOST_BATCHES = 5, 1, 5
# Two climbs that end this close in log-likelihood agree.
_AGREEMENT = 0.01
# The last climb goes on until it could gain less than this.
_LAST_TOLERANCE = 1e-9
# Any finite floor lets the ODE's likelihood pass over values whose solution is hard to find.
_ANY_FLOOR = -1e300


class Search(NamedTuple):
    """The `peaks` that were reached, highest first. `is_exact` says that the gradients were.

    Unless it `has_climbed`, its one peak is only a start.
    """

    peaks: list[Peak]
    is_exact: bool = False
    has_climbed: bool = True

    @property
    def agreeing(self) -> int:
        """The number of climbs that reached the highest peak."""
        return sum(each.value > self.peaks[0].value - _AGREEMENT for each in self.peaks)


def search(
    workers: Workers, setting: Setting, starts: int | None, with_prior: bool, hints: list[Array]
) -> Iterator[Search]:
    """Yield the peaks as they are found. `hints` are further starts, and `with_prior` adds the prior."""
    space, given = workers.study(setting).space, [*hints, workers.study(setting).space.start]
    batch = starts or (_ODE_BATCH if setting.likelihood == ODE else _MASTER_BATCH)
    most, found = starts or batch * _MOST_BATCHES, Search([])
    scores = workers.scores(setting, given)
    possible = [point for point, score in zip(given, scores, strict=True) if not score.failure]
    # These come first, so that a short budget still improves on the file's values.
    if possible:
        best = int(np.argmax([each.value for each in scores]))
        yield Search([Peak.at(given[best], scores[best].value)], has_climbed=False)
        found = _climbed(workers, setting, found, possible, with_prior, False)
        yield found
        workers.check()
    wanted = most - (not scores[-1].failure)
    tries = max(_POINTS_PER_PARAMETER * len(space), 2 * most)
    others = _screened(workers, setting, tries, with_prior)[:wanted] if wanted else []
    for first in range(0, len(others), batch):
        found = _climbed(workers, setting, found, others[first : first + batch], with_prior, True)
        yield found
        workers.check()
        if found.agreeing > 1:
            break
    if not found.peaks or found.peaks[0].value == -np.inf:
        raise impossible(workers.study(setting).model.source, scores[-1])
    best_peak = polished(workers, setting, found.peaks[0], with_prior)
    yield found._replace(peaks=[best_peak, *found.peaks[1:]])


def _climbed(
    workers: Workers,
    setting: Setting,
    found: Search,
    starts: list[Array],
    with_prior: bool,
    may_go_by_parts: bool,
) -> Search:
    """Return the peaks `found`, with those that are reached from `starts` within the budget."""
    tasks = [{"start": each, "tolerance": TOLERANCE, "with_prior": with_prior} for each in starts]
    for index, task in enumerate(tasks):
        # One in three fits all the surveys at once, in case the early ones mislead.
        task["by_parts"] = may_go_by_parts and setting.likelihood == ODE and index % 3 > 0
    with workers.stage("Climbing") as report:
        answers = workers.map(setting, "climb", tasks, report, may_be_cut=True)
    answers = [each for each in answers if "peak" in each]
    if not answers:
        workers.check()
    peaks = [*found.peaks, *(Peak(**each["peak"]) for each in answers)]
    is_exact = all(each["is_exact"] for each in answers)
    return Search(sorted(peaks, key=lambda each: -each.value), is_exact)


def polished(workers: Workers, setting: Setting, peak: Peak, with_prior: bool = False) -> Peak:
    """Return the peak near `peak`, to as many digits as the likelihood has."""
    task = {"start": peak.point, "tolerance": _LAST_TOLERANCE, "with_prior": with_prior}
    (answer,) = workers.map(setting, "climb", [task])
    found = Peak(**answer["peak"])
    return found._replace(is_settled=found.is_settled or peak.is_settled)


def impossible(source: str, score: Score) -> InputError:
    """Return the error for surveys that no values could give. `score` is that of the file's own values."""
    return InputError(
        f"{source}: the likelihood is 0 at all the values that were tried. At the file's own, "
        f"{score.failure}. Check the surveys and their error, or put likelier values in the file."
    )


def _screened(workers: Workers, setting: Setting, count: int, with_prior: bool) -> list[Array]:
    """Return those of `count` points, spread over the ranges, that are possible, with the best first."""
    space = workers.study(setting).space
    points = space.spread(count, workers.rng)
    for floor in (_ANY_FLOOR, -np.inf) if setting.likelihood == ODE else (-np.inf,):
        with workers.stage(f"Trying {count} values") as report:
            values = np.array(
                [each.value for each in workers.scores(setting, points, floor, report)]
            )
        if np.isfinite(values).any():
            break
    values += space.log_priors(points).sum(axis=1) if with_prior else 0
    return [
        points[index] for index in np.argsort(-values, kind="stable") if np.isfinite(values[index])
    ]
