"""This module finds the maximum of a likelihood that has no noise, and an interval for each parameter."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from experiments.fitting.answer import Fit
from experiments.fitting.climbing import Peak
from experiments.fitting.likelihoods.base import ODE, Setting
from experiments.fitting.procedures.evaluation import Wishes
from experiments.fitting.procedures.intervals import Sides, at_point, only_started, with_intervals
from experiments.fitting.procedures.search import Search, polished, search
from experiments.fitting.profiles import DEPTH, FINDS_HIGHER, UNSETTLED, Side
from experiments.fitting.space import Space
from experiments.fitting.workers import Workers
from patchpop.arrays import Array

# The profiles are begun again at most this many times, if they keep finding a higher peak.
_MOST_RESTARTS = 5


def maximise(workers: Workers, fit: Fit, wishes: Wishes, hints: list[Array]) -> Iterator[Fit]:
    """Find the highest peak from several starts, among them the `hints`, and then follow its profiles."""
    setting, space = fit.setting, workers.study(fit.setting).space

    for found in search(workers, setting, wishes.starts, False, hints):
        yield _at_peak(fit if found.has_climbed else only_started(fit), space, found.peaks[0])
    fit = replace(fit, notes=[*fit.notes, *_about_search(setting, found)])
    peak, every_side = found.peaks[0], list(itertools.product(range(len(space)), (-1, 1)))
    for _ in range(_MOST_RESTARTS):
        sides = _followed(workers, setting, peak, dict.fromkeys(every_side, peak))
        higher = [side.end for side in sides.values() if side.ends == FINDS_HIGHER]
        if not higher:
            break
        peak, sides = polished(workers, setting, Peak.at(higher[0], peak.value)), {}
        yield _at_peak(fit, space, peak)
    fit = _at_peak(fit, space, peak)
    yield with_intervals(fit, space, peak, sides, workers.rng)
    workers.check()
    rivals = _rivals(found, peak, sides)
    for key, side in _followed(workers, setting, peak, rivals).items():
        points, values = (
            np.vstack([sides[key].points, side.points]),
            [sides[key].values, side.values],
        )
        sides[key] = side._replace(points=points, values=np.hstack(values))
    fit = with_intervals(fit, space, peak, sides, workers.rng)
    fit = _with_rivals(fit, sorted({space.names[index] for index, _ in rivals}))
    yield fit
    workers.check()
    unsettled = [key for key in every_side if key not in sides or sides[key].ends == UNSETTLED]
    yield replace(fit, reason=_doubt(peak, sorted({space.names[index] for index, _ in unsettled})))


def _at_peak(fit: Fit, space: Space, peak: Peak) -> Fit:
    """Return `fit` with the estimates and the log-likelihood at `peak`."""
    fit = at_point(fit, space, peak.point)
    return replace(fit, log_likelihood=peak.value, log_likelihood_se=0.0)


def _with_rivals(fit: Fit, names: list[str]) -> Fit:
    """Return `fit` with the parameters `names` marked as having good values at another peak too."""
    if not names:
        return fit
    note = (
        f"Another peak fits about as well, with other values of {', '.join(names)}. The intervals "
        "span both."
    )
    loose = {name: replace(fit.estimates[name], identifiable=False) for name in names}
    return replace(fit, estimates={**fit.estimates, **loose}, notes=[*fit.notes, note], draws=None)


def _doubt(peak: Peak, unsettled: list[str]) -> str | None:
    """Return why the fit has not converged, given the parameters with `unsettled` profiles."""
    if not peak.is_settled:
        return (
            "the search stopped where the likelihood was still rising. Put these estimates in the file "
            "and fit again, or fix a parameter"
        )
    if unsettled:
        return f"the profile of {', '.join(unsettled)} did not settle, so its interval may be too short"
    return None


def _followed(
    workers: Workers, setting: Setting, top: Peak, starts: dict[tuple[int, int], Peak]
) -> dict[tuple[int, int], Side]:
    """Follow each side from its peak in `starts`, and return those that the budget allowed."""
    tasks = [
        {"peak": peak._asdict(), "index": index, "sign": sign, "top": top.value}
        for (index, sign), peak in starts.items()
    ]
    with workers.stage("Following the profiles") as report:
        answers = workers.map(setting, "profile", tasks, report, may_be_cut=True)
    return {
        key: Side(**answer["side"])
        for key, answer in zip(starts, answers, strict=True)
        if answer and "is_cut" not in answer
    }


def _rivals(found: Search, peak: Peak, sides: Sides) -> dict[tuple[int, int], Peak]:
    """Return, by side, the furthest other peak that fits about as well and yet lies beyond its end."""
    good = [each for each in found.peaks if each.value > peak.value - DEPTH**2 / 2]
    rivals = {}
    for (index, sign), side in sides.items():
        furthest = max(good, key=lambda each: sign * each.point[index], default=peak)
        # A climb that merely stopped short on the same peak lies next to the end, if beyond it at all.
        beyond = sign * (furthest.point[index] - side.end[index])
        if beyond > abs(side.end[index] - peak.point[index]) / 10:
            rivals[index, sign] = furthest
    return rivals


def _about_search(setting: Setting, found: Search) -> list[str]:
    """Return the notes on how the search went."""
    notes = []
    if found.agreeing == 1 < len(found.peaks):
        notes.append(
            f"Only one of {len(found.peaks)} starts reached this peak, so there may be a higher one. Raise "
            "--starts, or narrow the ranges."
        )
    if setting.likelihood == ODE and not found.is_exact:
        notes.append(
            "The gradients came from differences, since this model has no exact sensitivities."
        )
    return notes
