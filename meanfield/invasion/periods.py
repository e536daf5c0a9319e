"""The time after which a model's rates and interventions repeat."""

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

_MOST_CYCLES = 5000  # of the shortest kind, in one period
_SCATTERED = np.arange(1, 202) * 0.6180339887498949 % 1


def repeating(model: Model) -> Model:
    """With the interventions that have an `every` alone, each starting within its first cycle."""
    kept = {}
    for at, part in enumerate(model.interventions):
        if part.every is not None:
            every, starts = (
                _number(model, part.every),
                part.at if isinstance(part.at, tuple) else [part.at],
            )
            phases = {round(_number(model, start) / every % 1, 10) % 1 or 1 for start in starts}
            kept[at] = replace(part, at=[phase * every for phase in sorted(phases)], every=every)
    if not kept:
        return replace(model, interventions=()) if model.interventions else model
    # One that never acts holds each other place, so that messages keep their numbers.
    idle = replace(kept[min(kept)], at=(), every=None)
    return replace(
        model, interventions=[kept.get(at, idle) for at in range(len(model.interventions))]
    )


def period_of(model: Model) -> float | None:
    """Of a `repeating` model. None if nothing depends on the time."""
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
    for period in (common * n for n in range(1, 13)) if common else ():
        if all(_repeats(term, period, model.until) for _, term in terms):
            return float(f"{period:.15g}")
    lasting = [key for key, term in terms if not common or not _repeats(term, common, model.until)]
    culprit = f"{lasting[0]} changes with the time, and" if lasting else "an intervention"
    raise InputError(
        f"{model.source}: {culprit} never repeats with the rest of the model, so there is no "
        "one growth rate. Write seasons with mod, sin or cos of t, or give a series `repeat`, all with a "
        "common period; or use `solve` from a small start."
    )


def pulse_times(model: Model) -> dict[float, list[ResolvedIntervention]]:
    """Of a model that ends after one period."""
    due: dict[float, list[ResolvedIntervention]] = {}
    for each in model.resolved_interventions:
        for time in each.times.tolist():
            due.setdefault(time, []).append(each)
    return due


def _number(model: Model, written: Any) -> float:
    first = np.zeros(1, dtype=int)
    return float(constant(bind(written, model.scope), model.values, first, first)[0])


def _formulas(model: Model) -> Iterator[tuple[str, Formula]]:
    for process in model.processes:
        yield from ((process.written[0][0], each) for each in (process.rate, process.brood) if each)
    for part, each in zip(model.interventions, model.resolved_interventions, strict=True):
        for tree in (
            (*each.assignments.values(), *(a.amount for a in each.actions)) if part.every else ()
        ):
            yield each.key, hoist(tree, model.values, each.patches, each.patches)


def _at(term: Formula, node: Node, times: Any) -> Array:
    """`[time, site]`, at a sample of the sites."""
    values = term.values[..., :: 1 + term.values.shape[-1] // 5000]
    with np.errstate(all="ignore"):
        found = Formula(node, values).evaluator(lambda _: lambda _: np.array(times)[:, None])(None)
    return found + np.zeros((len(times), values.shape[-1]))


def _cycles_in(term: Formula) -> Iterator[float]:
    for node in (each for each in walk(term.tree) if isinstance(each, Apply)):
        length: Any = {"sin": math.tau, "cos": math.tau, "floor": 1, "ceil": 1}.get(node.operation)
        if node.operation == "mod" and not reads_time(node.args[1]):
            length = _at(term, node.args[1], [0.0])[0]
        if length is not None:
            start, near, far = _at(term, node.args[0], [0.0, 0.6180339887, 2.0**20])
            slope = (far - start) / 2.0**20
            is_linear = np.isclose(near - start, 0.6180339887 * slope, 1e-6, 0) & (slope != 0)
            cycles = np.abs(length / np.where(is_linear, slope, 1))[is_linear]
            yield from np.unique(cycles).tolist()


def _common_multiple(cycles: list[float]) -> float | None:
    common = cycles[-1] if cycles else 0
    for cycle in cycles:
        ratio = Fraction(common / cycle).limit_denominator(100)
        common *= ratio.denominator
        if (
            abs(ratio.numerator * cycle - common) > 1e-9 * common
            or common > _MOST_CYCLES * cycles[0]
        ):
            return None
    return common or None


def _repeats(term: Formula, period: float, until: float) -> bool:
    times = np.concatenate([_SCATTERED * period, _SCATTERED * until, _SCATTERED**8 * 1e3 * period])
    now, later = (_at(term, term.tree, each) for each in (times, times % period))
    return bool((np.abs(now - later) <= 1e-6 * np.abs(now).max(axis=0)).all())
