"""Find the period after which a model's rates and interventions repeat.

Candidates come from the interventions' `every`, from repeating series, and from periodic functions
of the time. Their common multiple is then checked numerically.

A *term* is a part of a formula that depends on the time. A *key* names an entry of the model file,
for messages, and a *brood* is a formula for the number of young in a birth.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError
from patchpop.expressions.binding import bind
from patchpop.expressions.evaluation import constant
from patchpop.expressions.formula import Formula, hoist
from patchpop.expressions.tree import Apply, Node, forcing_terms, reads_time, walk
from patchpop.model.core import Model
from patchpop.model.lowered.interventions import ResolvedIntervention

_MOST_CYCLES = 5000  # One period may hold at most this many of the shortest cycle.
# Multiples of the golden ratio, modulo 1, spread evenly and do not fall in step with a season.
_SCATTERED = np.arange(1, 202) * 0.6180339887498949 % 1
# Phases are rounded to this many decimals, so that those which differ by rounding merge.
_PHASE_DIGITS = 10
# A term can take several of the cycles found to repeat, so this many multiples are tried.
_MOST_MULTIPLES = 12
# Terms are evaluated at no more than about this many patches or links, to bound the work.
_MOST_SITES = 5000
# An argument's slope is measured up to the far time. The near time, which is not a round number,
# tests that it is linear.
_NEAR_TIME, _FAR_TIME = 0.6180339887, 2.0**20
# Values that differ by less than this share are equal, allowing for rounding at late times.
_SAME_VALUE = 1e-6
# Two cycles have a common multiple if their ratio is a fraction with at most this denominator.
_LARGEST_DENOMINATOR = 100
# The fraction must match to within this relative error.
_SAME_LENGTH = 1e-9


def repeating(model: Model) -> Model:
    """Return `model` with only its repeating interventions, each moved into its first cycle.

    An intervention repeats if it has an `every`.
    """
    kept = {}
    for at, part in enumerate(model.interventions):
        if part.every is not None:
            every = _number(model, part.every)
            starts = part.at if isinstance(part.at, tuple) else [part.at]
            # A phase of 0 becomes 1, so that the pulse comes at the end of its cycle.
            phases = {
                round(_number(model, start) / every % 1, _PHASE_DIGITS) % 1 or 1 for start in starts
            }
            kept[at] = replace(part, at=[phase * every for phase in sorted(phases)], every=every)
    if not kept:
        return replace(model, interventions=()) if model.interventions else model
    # An idle intervention replaces each one that is dropped, so that messages keep their numbers.
    idle = replace(kept[min(kept)], at=(), every=None)
    return replace(
        model, interventions=[kept.get(at, idle) for at in range(len(model.interventions))]
    )


def period_of(model: Model) -> float | None:
    """Return the period of a `model` from `repeating`, or None if nothing depends on the time.

    Raise `InputError` if its rates and interventions have no common period.
    """
    terms = [
        (key, Formula(term, formula.values))
        for key, formula in _formulas(model)
        for term in forcing_terms(formula.tree)
    ]
    cycles = {float(part.every) for part in model.interventions if part.every}
    if not (terms or cycles):
        return None
    cycles |= {float(each.repeat) for each in model.series.values() if each.repeat}
    cycles |= {cycle for _, term in terms for cycle in _cycles_in(term)}
    common = _common_multiple(sorted(cycles))
    for period in (common * n for n in range(1, _MOST_MULTIPLES + 1)) if common else ():
        if all(_repeats(term, period, model.until) for _, term in terms):
            return float(f"{period:.15g}")
    aperiodic = [
        key for key, term in terms if not common or not _repeats(term, common, model.until)
    ]
    culprit = f"{aperiodic[0]} changes with the time, and" if aperiodic else "an intervention"
    raise InputError(
        f"{model.source}: {culprit} never repeats with the rest of the model, so there is no "
        "one growth rate. Write seasons with mod, sin or cos of t, or give a series `repeat`, all with a "
        "common period; or use `solve` from a small start."
    )


def pulse_times(model: Model) -> dict[float, list[ResolvedIntervention]]:
    """Return the interventions that are due at each time, in a `model` that lasts one period."""
    due: dict[float, list[ResolvedIntervention]] = {}
    for each in model.resolved_interventions:
        for time in each.times.tolist():
            due.setdefault(time, []).append(each)
    return due


def _number(model: Model, written: Any) -> float:
    """Return the value of a number or a constant expression, as it is in the first patch."""
    first = np.zeros(1, dtype=int)
    return float(constant(bind(written, model.scope), model.values, first, first)[0])


def _formulas(model: Model) -> Iterator[tuple[str, Formula]]:
    """Yield the key and formula of each rate, each brood, and each repeating intervention."""
    for process in model.processes:
        yield from ((process.written[0][0], each) for each in (process.rate, process.brood) if each)
    for part, each in zip(model.interventions, model.resolved_interventions, strict=True):
        if not part.every:
            continue
        for tree in (*each.assignments.values(), *(a.amount for a in each.actions)):
            yield each.key, hoist(tree, model.values, each.patches, each.patches)


def _values_at(term: Formula, node: Node, times: Any) -> Array:
    """Return `[time, site]`: the value of `node`, a part of `term`, at these `times`.

    A site is a patch or a link. If there are very many, only a sample is evaluated.
    """
    values = term.values[..., :: 1 + term.values.shape[-1] // _MOST_SITES]
    with np.errstate(all="ignore"):
        found = Formula(node, values).evaluator(lambda _: lambda _: np.array(times)[:, None])(None)
    return found + np.zeros((len(times), values.shape[-1]))


def _cycles_in(term: Formula) -> Iterator[float]:
    """Yield the cycle length of each sin, cos, mod, floor or ceil of a linear function of time."""
    for node in (each for each in walk(term.tree) if isinstance(each, Apply)):
        length: Any = {"sin": math.tau, "cos": math.tau, "floor": 1, "ceil": 1}.get(node.operation)
        if node.operation == "mod" and not reads_time(node.args[1]):
            length = _values_at(term, node.args[1], [0.0])[0]
        if length is not None:
            start, near, far = _values_at(term, node.args[0], [0.0, _NEAR_TIME, _FAR_TIME])
            slope = (far - start) / _FAR_TIME
            is_linear = np.isclose(near - start, _NEAR_TIME * slope, _SAME_VALUE, 0) & (slope != 0)
            cycles = np.abs(length / np.where(is_linear, slope, 1))[is_linear]
            yield from np.unique(cycles).tolist()


def _common_multiple(cycles: list[float]) -> float | None:
    """Return the least common multiple of the sorted `cycles`, or None if none is short enough."""
    common = cycles[-1] if cycles else 0
    for cycle in cycles:
        ratio = Fraction(common / cycle).limit_denominator(_LARGEST_DENOMINATOR)
        common *= ratio.denominator
        if (
            abs(ratio.numerator * cycle - common) > _SAME_LENGTH * common
            or common > _MOST_CYCLES * cycles[0]
        ):
            return None
    return common or None


def _repeats(term: Formula, period: float, until: float) -> bool:
    """Say whether `term` repeats with `period`, at times within the run `until` and far beyond."""
    times = np.concatenate([_SCATTERED * period, _SCATTERED * until, _SCATTERED**8 * 1e3 * period])
    now, later = (_values_at(term, term.tree, each) for each in (times, times % period))
    return bool((np.abs(now - later) <= _SAME_VALUE * np.abs(now).max(axis=0)).all())
