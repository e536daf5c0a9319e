"""Interventions with their names bound: when each one acts, where, and what it sets."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, unknown, within
from patchpop.expressions.binding import SCALES, Scope, bind, truth
from patchpop.expressions.discontinuities import STEPS
from patchpop.expressions.evaluation import constant
from patchpop.expressions.formula import Formula, hoist
from patchpop.expressions.tree import (
    Apply,
    Node,
    Number,
    Parameter,
    Time,
    densities,
    forcing_terms,
    reads_time,
    walk,
)
from patchpop.model.parts import Intervention
from patchpop.model.processes import Process

MOST_TIMES = 100_000
# Kept among the parameters' values, under names that no parameter can have.
LAST_STOP = " time"
STOP = "stop"  # the key of the one that ends a run


@dataclass(frozen=True, eq=False)
class ResolvedIntervention:
    key: str
    times: Array
    condition: Node | None
    at_start: bool
    patches: Array
    sites: Array  # where the condition is tested: each of the patches, or one for them all
    assignments: Mapping[str, Node]
    missed: tuple[float, ...] = ()  # the times given that lie after the end

    @property
    def memory(self) -> str:
        """The name of the condition's last known value."""
        return f" {self.key}"

    def until_next_stop(self, values: Mapping[str, Array]) -> Formula:
        assert self.condition is not None
        return hoist(_at_last_stop(self.condition), values, self.sites, self.sites)

    def trigger(self, values: Mapping[str, Array]) -> Process:
        """A process whose rate is infinite once the condition has changed, which stops any kernel."""
        assert self.condition is not None
        changed = Apply("!=", (_at_last_stop(self.condition), Parameter(self.memory)))
        rate = hoist(
            Apply("if", (changed, Number(np.inf), Number(0.0))), values, self.sites, self.sites
        )
        written = ((f"{self.key}.when", ""),) * len(self.sites)
        return Process("trigger", self.key, None, {}, {}, rate, self.sites, self.sites, written)


def resolve_intervention(
    key: str,
    part: Intervention,
    until: float,
    values: Mapping[str, Array],
    scope: Scope,
    home: Array,
    fixed: Collection[str],
) -> ResolvedIntervention:
    """`fixed` are the parameters that cannot be set."""
    changing = replace(scope, is_rate=True, random=())
    with within(key):
        if (part.at is None) == (part.when is None):
            raise InputError("give either at, a time, or when, a condition.")
        if part.when is not None and part.every is not None:
            raise InputError(
                "`when` acts each time that it turns true, and takes no `every`. Remove that."
            )
        if not isinstance(part.at_start, bool | None) or (
            part.when is None and part.at_start is not None
        ):
            raise InputError("at_start is true or false, and goes with `when`.")
    with within(f"{key}.patch"):
        names = part.patch if isinstance(part.patch, tuple) else [part.patch]
        patches = (
            np.arange(len(scope.patches))
            if part.patch is None
            else np.unique([scope.patch(n) for n in names]).astype(int)
        )
        if not len(patches):
            raise InputError("the list is empty. Name a patch, or leave the key out for all.")
    with within(f"{key}.when"):
        condition = (
            None if part.when is None else _checked_condition(truth(bind(part.when, changing)))
        )
        condition = condition and _despite_rounding(condition, until)
    with within(f"{key}.set"):
        if not checks.table(part.set, '{ N = "0.5 * N" }'):
            raise InputError("it is empty. Name a species or a parameter.")
    assignments = {}
    for name, written in part.set.items():
        with within(f"{key}.set.{name}"):
            _check_target(name, scope, fixed, home[:, patches])
            assignments[name] = bind(written, changing)
    times, missed = _times(key, part, until, values, scope)
    return ResolvedIntervention(
        key,
        times,
        condition,
        part.at_start is not False,
        patches,
        _sites(condition, patches),
        assignments,
        missed,
    )


def resolve_stop(written: str, scope: Scope) -> ResolvedIntervention:
    with within(STOP):
        condition = truth(bind(written, replace(scope, is_rate=True)))
        if not densities(condition):
            raise InputError(
                'give "extinction", species, or a condition on densities, such as "total(N) > 30".'
            )
        _checked_condition(condition)
    every = np.arange(len(scope.patches))
    return ResolvedIntervention(
        STOP, np.empty(0), condition, True, every, _sites(condition, every), {}
    )


def _sites(condition: Node | None, patches: Array) -> Array:
    is_local = condition and any(getattr(node, "where", None) == "here" for node in walk(condition))
    return patches if is_local else patches[:1]


def _times(
    key: str, part: Intervention, until: float, values: Mapping[str, Array], scope: Scope
) -> tuple[Array, tuple[float, ...]]:
    def number(name: str, written: Any) -> float:
        with within(f"{key}.{name}"):
            every = np.arange(len(scope.patches))
            value = constant(bind(written, scope), values, every, every)
            if (
                not (value == value[0]).all()
                or not value[0] >= 0
                or (name == "every" and not value[0])
            ):
                raise InputError(
                    f"must be one time, {'above 0' if name == 'every' else '0 or more'}, not {written!r}."
                )
        return float(value[0])

    starts = [
        number("at", at)
        for at in (part.at if isinstance(part.at, tuple) else [part.at] * (part.at is not None))
    ]
    missed = tuple(start for start in starts if start > until * (1 + 5e-12))
    if part.every is not None:
        every = number("every", part.every)
        if len(starts) * until / every > MOST_TIMES:
            raise InputError(
                f"{key}: it acts more than {MOST_TIMES:,} times, the limit. Raise `every`."
            )
        starts = [
            start + n * min(every, 2 * until)
            for start in starts
            for n in range(int(until / every) + 2)
        ]
    # Twelve figures, as for output times, so that times meant to coincide do.
    rounded = np.array([float(f"{time:.12g}") for time in starts])
    rounded[rounded == float(f"{until:.12g}")] = until
    return np.unique(rounded[rounded <= until]), missed


def _check_target(name: str, scope: Scope, fixed: Collection[str], home: Array) -> None:
    if name in scope.species:
        if not home[scope.species[name]].any():
            raise InputError("lives_in leaves out that patch. Add it there, or choose another.")
    elif name in fixed or name in SCALES or name in scope.inlined:
        raise InputError(
            "only a species or a plain parameter can be set: not a scale, an output, one that is random or "
            "follows the time, or one that a draw uses."
        )
    elif name not in scope.parameters:
        raise unknown("species or parameter", name, [*scope.species, *scope.parameters])


def _checked_condition(condition: Node) -> Node:
    if not all(map(_is_stepped, forcing_terms(condition))):
        raise InputError('compare t with numbers and not with densities, as in "t > 5 and N < 2".')
    if (
        not densities(condition)
        and not reads_time(condition)
        and not any(isinstance(n, Parameter) for n in walk(condition))
    ):
        raise InputError(
            'it never changes. Give a condition, such as "total(N) > 30", or use `at`.'
        )
    return condition


def _despite_rounding(node: Node, until: float) -> Node:
    """Few times make `mod(t, 1) == 0.3` hold in floating point, so it holds for an instant round each."""
    if not (isinstance(node, Apply) and reads_time(node)):
        return node
    timed = [arg for arg in node.args if reads_time(arg)]
    if (
        node.operation not in ("==", "!=", ">=", "<")
        or timed == [Time()]
        or all(map(_is_stepped, timed))
    ):
        return Apply(node.operation, tuple(_despite_rounding(arg, until) for arg in node.args))
    # A little ahead, so that what is due at a time has happened by then.
    sides = tuple(_with_time(arg, Apply("*", (Time(), Number(1 + 2e-15)))) for arg in node.args)
    if node.operation in (">=", "<"):
        return Apply(node.operation, sides)
    fixed = next((arg for arg in node.args if not reads_time(arg)), Number(0.0))
    slack = Apply("+", (Apply("*", (Number(1e-12), Apply("abs", (fixed,)))), Number(1e-14 * until)))
    return Apply(
        "<=" if node.operation == "==" else ">", (Apply("abs", (Apply("-", sides),)), slack)
    )


def _is_stepped(node: Node) -> bool:
    return not reads_time(node) or (
        isinstance(node, Apply) and (node.operation in STEPS or all(map(_is_stepped, node.args)))
    )


def _with_time(node: Node, time: Node) -> Node:
    if isinstance(node, Apply):
        return Apply(node.operation, tuple(_with_time(arg, time) for arg in node.args))
    return time if isinstance(node, Time) else node


def _at_last_stop(node: Node) -> Node:
    """A run stops wherever a comparison of the time changes, so between stops any time will do."""
    return _with_time(node, Parameter(LAST_STOP))
