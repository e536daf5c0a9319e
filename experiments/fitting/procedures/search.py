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
# By default the starts go in batches, until two agree on the best peak or there have been four batches.
# The master equation costs more than an ODE, and seldom has several peaks.
_ODE_BATCH, _MASTER_BATCH, _MOST_BATCHES = 6, 2, 4
# Two climbs that end this close in log-likelihood agree.
_AGREEMENT = 0.01
# The last climb goes on until it could gain less than this.
_LAST_TOLERANCE = 1e-9
# Any finite floor lets the ODE's likelihood pass over values whose solution is hard to find.
_ANY_FLOOR = -1e300


class Search(NamedTuple):
    """The `peaks` that were reached, highest first. `is_exact` says that the gradients were."""

    peaks: list[Peak]
    is_exact: bool = False

    @property
    def agreeing(self) -> int:
        """The number of climbs that reached the highest peak."""
        return sum(each.value > self.peaks[0].value - _AGREEMENT for each in self.peaks)


def search(
    workers: Workers, setting: Setting, starts: int | None, with_prior: bool, hints: list[Array]
) -> Iterator[Search]:
    """Yield the peaks as they are found. `hints` are further starts, and `with_prior` adds the prior."""
    space, is_ode = workers.study(setting).space, setting.likelihood == ODE
    batch = starts or (_ODE_BATCH if is_ode else _MASTER_BATCH)
    most = starts or batch * _MOST_BATCHES
    given = [*hints, space.start]
    scores = workers.scores(setting, given)
    candidates = [point for point, score in zip(given, scores, strict=True) if not score.failure]
    if candidates:
        best = max(range(len(given)), key=lambda index: scores[index].value)
        yield Search([Peak.at(given[best], scores[best].value)])
    if len(candidates) < most:
        tries = max(_POINTS_PER_PARAMETER * len(space), 2 * most)
        candidates += _screened(workers, setting, tries, with_prior)
    if not candidates:
        raise impossible(workers.study(setting).model.source, scores[-1])
    found, candidates = Search([]), candidates[: most + len(hints)]
    while candidates and (starts or not found.peaks or found.agreeing < 2):
        count = batch + (0 if found.peaks else len(hints))
        # The given starts, and one in three of the others, fit all the surveys at once.
        by_parts = [is_ode and index > len(hints) and index % 3 > 0 for index in range(count)]
        tasks = [
            {"start": point, "tolerance": TOLERANCE, "with_prior": with_prior, "by_parts": each}
            for point, each in zip(candidates, by_parts, strict=False)
        ]
        with workers.stage(f"Climbing from {len(tasks)} starts") as report:
            answers = workers.map(setting, "climb", tasks, report, may_be_cut=True)
        answers = [each for each in answers if "peak" in each]
        if answers:
            peaks = [*found.peaks, *(Peak(**each["peak"]) for each in answers)]
            is_exact = all(each["is_exact"] for each in answers)
            found = Search(sorted(peaks, key=lambda each: -each.value), is_exact)
            yield found
        workers.check()
        candidates = candidates[count:]
    yield found._replace(
        peaks=[polished(workers, setting, found.peaks[0], with_prior), *found.peaks[1:]]
    )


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
