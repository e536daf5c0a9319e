"""This module asks whether the surveys can tell the full model from the aggregated one.

The aggregated model is the full one at an epsilon of 0, so the two are compared by their *ratio*: twice
the full model's gain in log-likelihood. Since epsilon cannot go below 0, the ratio is 0 half the time if
the aggregated model is right, and otherwise chi-squared (Self and Liang 1987). That fails if other
parameters have no effect at an epsilon of 0 (Davies 1977). So a ratio that is neither small nor very
large is judged against surveys that are simulated from the aggregated model, where that is affordable.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from experiments.fitting.answer import UNFINISHED, Comparison, Fit
from experiments.fitting.likelihoods.base import ODE
from experiments.fitting.space import Space
from experiments.fitting.study import written_value
from experiments.fitting.workers import Workers
from patchpop.arrays import Array
from patchpop.errors import InputError, quietly
from patchpop.model.core import Model

LEVEL = 0.05
# If the ratio is 0 or chi-squared, it passes this with that chance.
_THRESHOLD = chdtri(1, 2 * LEVEL)
# A ratio whose chance is below this, even if every loose parameter adds a degree of freedom, is decisive.
_DECISIVE = 1e-3
# Unless [fit] gives its range, epsilon goes down to this for the ODE, and to the second for individuals,
# whose cost grows as it shrinks. It goes up to the third. The range always holds the file's own value.
_LEAST_FOR_ODE, _LEAST_FOR_INDIVIDUALS, _LARGEST = 1e-5, 1e-2, 100.0
# Up to this many surveys are simulated, in batches, until so many have a ratio as large as the real one
# (Besag and Clifford 1991).
_MOST_SIMULATIONS, _BATCH, _ENOUGH_LARGER = 99, 11, 5
# The aggregated model's fit may take this share of the budget.
_SHARE_FOR_AGGREGATED = 0.4
Maximise = Callable[[Fit, list[Array]], Iterator[Fit]]


def with_free_epsilon(model: Model, likelihood: str) -> Model:
    """Return `model` with epsilon among the parameters to estimate, or refuse one with nothing fast."""
    if not any(process.is_fast for process in model.processes):
        raise InputError(
            f"{model.source}: it has no moves or other fast processes, so the aggregated model is the same. "
            "Leave out --compare."
        )
    if "epsilon" in model.fit:
        return model
    least = _LEAST_FOR_ODE if likelihood == ODE else _LEAST_FOR_INDIVIDUALS
    with quietly():
        return replace(
            model,
            fit={**model.fit, "epsilon": [min(least, model.epsilon), max(_LARGEST, model.epsilon)]},
        )


def compare(workers: Workers, full: Fit, reduced: Fit, maximise: Maximise) -> Iterator[Fit]:
    """Fit the `reduced` model and then the `full` one by `maximise`, and judge their ratio."""
    waiting = Comparison("Undecided, since the two fits have not both settled.")
    with workers.within_share(_SHARE_FOR_AGGREGATED):
        for progress in maximise(reduced, []):
            reduced = progress
            yield replace(full, aggregated=reduced, comparison=waiting)
    space = workers.study(full.setting).space
    hints = [
        _point_of(space, reduced, epsilon) for epsilon in (0, written_value(full.given, "epsilon"))
    ]
    for found in maximise(full, hints):
        yield replace(
            found,
            aggregated=reduced,
            comparison=waiting,
            reason=found.reason or UNFINISHED,
        )
    # The verdict says what an epsilon at the end of its range means.
    notes = [
        note
        for note in found.notes
        if not note.startswith(("The estimate of epsilon sits", "For epsilon, an end"))
    ]
    found = replace(found, aggregated=reduced, comparison=waiting, notes=notes)
    if reduced.reason and not found.reason:
        found = replace(found, reason=f"for the aggregated model, {reduced.reason}")
    if found.log_likelihood is None or reduced.log_likelihood is None or workers.was_cut:
        yield found
        return
    ratio = 2 * (found.log_likelihood - reduced.log_likelihood)
    undecided = Comparison("Undecided, since the test did not finish.", None, ratio)
    yield replace(found, comparison=undecided, reason=found.reason or UNFINISHED)
    test = _tested(workers, found, reduced, ratio, [*hints, _point_of(space, found, None)])
    yield replace(found, comparison=_verdict(found, ratio, test))


def _point_of(space: Space, fit: Fit, epsilon: float | None) -> Array:
    """Return the point of the full model that has a fit's estimates, and this `epsilon` if one is given."""
    values = dict(zip(space.names, space.values_at(space.start), strict=True))
    values |= {name: each.value for name, each in fit.estimates.items()}
    values["epsilon"] = values["epsilon"] if epsilon is None else epsilon
    return space.clipped(space.point_of(np.array([values[name] for name in space.names])))


class _Test(NamedTuple):
    """Whether the models are told apart, the `grounds` as a clause, and the p-value if it is known."""

    answer: bool | None
    grounds: str
    p_value: float | None = None


def _tested(workers: Workers, full: Fit, reduced: Fit, ratio: float, starts: list[Array]) -> _Test:
    """Judge the `ratio` of the two fits. `starts` are for fitting the full model to simulated surveys."""
    # A loose parameter may have no effect on the aggregated model.
    loose = sum(each.identifiable is not True for each in reduced.estimates.values())
    # With particles, the ratio may be off by two of its standard errors.
    error = 2 * float(np.hypot(full.log_likelihood_se or 0, reduced.log_likelihood_se or 0))
    least, most, decisive = ratio - 2 * error, ratio + 2 * error, chdtri(1 + loose, _DECISIVE)
    p_value = None if loose else float(chdtrc(1, ratio) / 2 if ratio > 0 else 1)
    if least > decisive and reduced.converged:
        return _Test(
            True, f"which chance gives less than once in {1 / _DECISIVE:,.0f} times", p_value
        )
    if not full.converged:
        return _Test(None, "but the fits have not settled")
    if most < -decisive:
        return _Test(None, "so even its least epsilon is far from the limit. Lower that in [fit]")
    if most < _THRESHOLD:
        return _Test(False, f"and it takes {_THRESHOLD / 2:.2f} to tell them apart", p_value)
    if full.setting.likelihood == ODE:
        p_value, count = _by_simulation(workers, reduced, ratio, starts)
        grounds = f"which has a p-value of {p_value:.2g} among {count} simulated sets of surveys"
        return _Test(p_value <= LEVEL, grounds, p_value)
    if least <= _THRESHOLD:
        return _Test(None, "which the filters' noise leaves in doubt. Raise --replicates")
    if loose:
        return _Test(None, "which may be chance, as some parameters are loose. Fix those")
    return _Test(True, f"which has a p-value of {p_value:.2g}", p_value)


def _by_simulation(
    workers: Workers, reduced: Fit, ratio: float, starts: list[Array]
) -> tuple[float, int]:
    """Return the p-value of `ratio` among those of simulated surveys, and how many were simulated."""
    space, ratios = workers.study(reduced.setting).space, np.zeros(0)
    task = {
        "point": space.point_of(np.array([each.value for each in reduced.estimates.values()])),
        "full_starts": starts,
    }
    with workers.stage("Simulating the test") as report:
        while len(ratios) < _MOST_SIMULATIONS:
            answers = workers.map(reduced.setting, "ratio", [task] * _BATCH)
            ratios = np.append(ratios, [each["ratio"] for each in answers])
            report(len(ratios) / _MOST_SIMULATIONS)
            # A ratio that could not be found counts as larger, which errs towards the simple model.
            larger = np.flatnonzero(~(ratios < ratio))
            if len(larger) >= _ENOUGH_LARGER:
                count = int(larger[_ENOUGH_LARGER - 1]) + 1
                return _ENOUGH_LARGER / count, count
    return (len(larger) + 1) / (len(ratios) + 1), len(ratios)


def _verdict(full: Fit, ratio: float, test: _Test) -> Comparison:
    """Return the comparison, with its verdict in words."""
    opening = {
        True: "The data tell the two models apart, so the aggregated model will not do.",
        False: "The data cannot tell the two models apart, so the aggregated one will do for them.",
        None: "Undecided.",
    }[test.answer]
    gain = f"gains {max(ratio, 0) / 2:.2f}" if ratio > -_THRESHOLD else f"loses {-ratio / 2:.2f}"
    verdict = f"{opening} The full model {gain} in log-likelihood, {test.grounds}."
    low, high = _allowed_epsilon(full, test.answer)
    if full.converged and high is not None:
        verdict += f" The data allow an epsilon from {low or 0:.3g} to {high:.3g}."
    elif full.converged:
        verdict += f" The data allow any epsilon{f' above {low:.3g}' if low else ''}."
    return Comparison(verdict, test.answer, ratio, test.p_value, (low, high))


def _allowed_epsilon(full: Fit, is_told_apart: bool | None) -> tuple[float | None, float | None]:
    """Return the range of epsilon that the data allow. It has no upper end if that is only the bound."""
    estimate = full.estimates["epsilon"]
    free = next(each for each in full.given.free if each.target == "epsilon")
    high = None if estimate.high == free.high else estimate.high
    if is_told_apart is False or (is_told_apart is None and estimate.low == free.low):
        return 0.0, high
    if estimate.low != free.low:
        return estimate.low, high
    # The interval is two-sided and the test one-sided, so the test's own threshold sets this end.
    values, falls = full.profiles["epsilon"][:, full.profiles["epsilon"][0] <= estimate.value]
    return float(np.interp(-_THRESHOLD / 2, np.maximum.accumulate(falls), values)), high
