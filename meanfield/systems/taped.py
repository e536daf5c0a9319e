"""This module writes a small system's equations and exact Jacobian for the quick solver.

They are written as a *tape*, which is a list of arithmetic instructions on numbered registers. The
tape holds the equations' shape. Their numbers, the *coefficients*, come apart from it, so one tape
serves every point of a sweep. Derivatives, or *slopes*, come from dual numbers.

A *guard* is a value that changes sign where a formula jumps or bends. An *alarm* is a value that is
not 0 where the tape's plain arithmetic will not do, so that the careful solver must take over. A
*cell* is one species in one patch, a *site* is a patch or a link where a process happens, and a
*slot* is a constant of a formula, with a value for each site.

The *quick solver* is the Radau IIA kernel that runs tapes, and the *careful solver* is the general
one. A *flux* is a process's events per unit time, and its *brood* is the formula, if it has one,
for the offspring of each event. Its *gates* and *products* are the species whose running out must
stop it, when it runs forward and backward respectively.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from meanfield.systems.fluxes import Flux
from meanfield.systems.full import FullSystem
from meanfield.systems.rates import Rate
from meanfield.systems.reduced.aggregated import AggregatedSystem
from meanfield.systems.switches import RAMP_AT_ZERO, Condition, bends_in
from meanfield.systems.system import System
from patchpop.arrays import Array
from patchpop.expressions.derivatives import Dual, differentiating
from patchpop.expressions.evaluation import OPERATIONS, evaluator
from patchpop.expressions.series import table_of
from patchpop.expressions.tape import Tape
from patchpop.expressions.tree import (
    Apply,
    Density,
    Node,
    Slot,
    densities,
    patch_of,
    series_slots,
    walk,
)
from patchpop.model.lowered.processes import Process

# This limits the equations, since the quick solver's matrices are dense.
MOST_EQUATIONS = 32
# This limits the sites, and the cells, since the tape has instructions for each.
_MOST_SITES = 600
_ORDERINGS = ("<", "<=", ">", ">=")
# No single guard can watch these operations.
_MANY_JUMPS = ("==", "!=", "floor", "ceil", "mod")
# A sum this much smaller than its first term has lost too many digits.
_CANCELLED = 1e-4
# Beyond this many moves of each individual in a run, the fast flows are summed exactly.
_ROUNDING_MATTERS = 1e5
# A flow is the events per unit time at one site, with the cells that it changes and by how much.
Flow = tuple[Any, Sequence[tuple[int, float]]]


class TapedSystem(NamedTuple):
    """This is a system as a tape, with its coefficients in place.

    `code` holds the instructions, of which the first `without_jacobian` give all but the Jacobian.
    `change`, `guards` and `alarm` name the registers of those results, and the first `of_rates`
    guards belong to rates. Each row of `jacobian` is an entry's row, column and register.
    `registers` holds the time, the state, any sensitivities, the coefficients, and then the tape's
    own values. `series` holds the packed tables of time series.
    """

    code: Array
    without_jacobian: int
    change: Array
    jacobian: Array
    guards: Array
    of_rates: int
    alarm: int
    registers: Array
    series: Array = np.zeros(0)


class Slopes(NamedTuple):
    """This holds the derivatives of a system's coefficients by some free parameters.

    The parameters lie along each first axis. `by_process` has the derivatives of the slots of each
    process's rate, and then of its brood. `spread` and `gather` have those of the matrices that
    share totals among cells and add cells into totals, and `epsilon` has those of epsilon.
    """

    by_process: Mapping[Process, Sequence[Array]]
    spread: Array
    gather: Array
    epsilon: Array


@dataclass(frozen=True)
class _Shape:
    """This is a system as a key of the cache: it equals any that differs only in its coefficients.

    `spread[equation, cell]` turns the state into densities, and `gather[cell, equation]` turns
    their changes into the state's. `coefficients` is a count. `depends[free, coefficient]` says
    whether a coefficient has a slope by a free parameter.
    """

    key: tuple[Any, ...]
    full: FullSystem = field(compare=False)
    spread: Array = field(compare=False)
    gather: Array = field(compare=False)
    is_aggregated: bool
    sums_exactly: bool
    coefficients: int
    depends: Array = field(compare=False)
    conditions: Sequence[Condition] = field(compare=False)

    @property
    def fluxes(self) -> list[Flux]:
        return _fluxes_of(self.full, self.is_aggregated)


def taped(
    system: System, conditions: Sequence[Condition] = (), slopes: Slopes | None = None
) -> TapedSystem | None:
    """Return `system` as a tape with its coefficients in place, or None if it is not fit for one.

    It must be a small full or aggregated ODE without traits, whose jumps guards can watch.
    `conditions` are those of interventions. With `slopes`, the state goes on with its sensitivities
    to each free parameter in turn.
    """
    is_aggregated = type(system) is AggregatedSystem
    full = getattr(system, "full", None) if is_aggregated else system
    if type(full) is not FullSystem or not 0 < len(system.start) <= MOST_EQUATIONS:
        return None
    fluxes = _fluxes_of(full, is_aggregated)
    if (
        sum(len(flux.process.patch) for flux in fluxes) > _MOST_SITES
        or len(full.start) > _MOST_SITES
    ):
        return None
    spread = gather = np.eye(len(full.start))
    if isinstance(system, AggregatedSystem):
        spread = system.spread(np.eye(len(system.start)))
        gather = system.gather_at(0.0, np.eye(len(full.start)))
    formulas = [rate.formula for flux in fluxes for rate in _rates_of(flux)]
    values, series = _with_places_of_series([*formulas, *(each.formula for each in conditions)])
    speeds = [1 / full.epsilon**scale for scale in full.fast_scales]
    widths = RAMP_AT_ZERO * full.scales.typical
    shares = [spread[spread != 0], gather[gather != 0]] if is_aggregated else []
    # The coefficients are: the density at which each species has run out, the backward flow that is
    # negligible for each, each fast time scale's speed, the entries of `spread` and `gather`, and
    # the slots.
    coefficients = np.concatenate(
        [widths, -widths / full.scales.duration, speeds, *shares, *values]
    )
    fastest = max((np.abs(f.process.rate.values).max(initial=1) for f in fluxes), default=0)
    sums_exactly = max(speeds, default=0) * fastest * full.model.until > _ROUNDING_MATTERS
    key: tuple[Any, ...] = (
        full.model.initial.shape,
        (spread != 0).tobytes(),
        (gather != 0).tobytes(),
    )
    key += (tuple(full.fast_scales), *map(_shape_of, fluxes))
    # `by_free[free, coefficient]` holds the coefficients' slopes by the free parameters.
    by_free = np.zeros((0, len(coefficients)))
    if slopes:
        by_epsilon = [-scale / full.epsilon ** (scale + 1) for scale in full.fast_scales]
        parts = [np.outer(slopes.epsilon, by_epsilon)]
        if is_aggregated:
            parts += [slopes.spread[:, spread != 0], slopes.gather[:, gather != 0]]
        parts += [
            slot_slopes.reshape(len(slot_slopes), -1)
            for f in fluxes
            for slot_slopes in slopes.by_process[f.process]
        ]
        by_free = np.hstack(parts)
        by_free = np.pad(by_free, ((0, 0), (len(coefficients) - by_free.shape[1], 0)))
    depends = by_free != 0
    key += (depends.tobytes(), *((each.formula.tree, each.patch.tobytes()) for each in conditions))
    blank_tape = _write_tape(
        _Shape(
            key=key,
            full=full,
            spread=spread,
            gather=gather,
            is_aggregated=is_aggregated,
            sums_exactly=sums_exactly,
            coefficients=len(coefficients),
            depends=depends,
            conditions=conditions,
        )
    )
    if blank_tape is None:
        return None
    # The coefficients' registers come after those of the time, the state and any sensitivities.
    numbers, first = np.append(coefficients, by_free[depends]), 1 + len(blank_tape.change)
    registers = blank_tape.registers.copy()
    registers[first : first + len(numbers)] = numbers
    return blank_tape._replace(registers=registers, series=series)


def _fluxes_of(full: FullSystem, is_aggregated: bool) -> list[Flux]:
    """Return the fluxes that the tape needs, which leave out the fast ones if it is aggregated."""
    return [flux for flux in full.fluxes if not (is_aggregated and flux.process.is_fast)]


def _rates_of(flux: Flux) -> list[Rate]:
    """Return the flux's rate, followed by its brood if it has one."""
    return [flux.rate, flux.brood] if flux.brood else [flux.rate]


def _shape_of(flux: Flux) -> tuple[Any, ...]:
    """Return a hashable summary of all that decides a flux's instructions, without its numbers."""
    process = flux.process
    return (
        *(
            (rate.formula.tree, len(rate.formula.values), *rate.cancelling)
            for rate in _rates_of(flux)
        ),
        (process.patch.tobytes(), process.dest.tobytes(), *process.stoichiometry.items()),
        (process.actor, process.per_capita, process.time_scale),
        (tuple(flux.gates), tuple(flux.products)),
    )


def _with_places_of_series(formulas: Sequence[Any]) -> tuple[list[Array], Array]:
    """Return each formula's flattened slots, and the joined tables of all their time series.

    In a slot that names a series, the key is replaced by the series' place in the joined tables.
    """
    values, places, tables = [], {}, [np.zeros(0)]
    for formula in formulas:
        slots = formula.values.copy()
        for slot in series_slots(formula.tree):
            for site, key in enumerate(slots[slot].tolist()):
                if key not in places:
                    places[key] = sum(map(len, tables))
                    tables.append(table_of(key).packed)
                slots[slot, site] = places[key]
        values.append(slots.ravel())
    return values, np.concatenate(tables)


@lru_cache(maxsize=32)
def _write_tape(shape: _Shape) -> TapedSystem | None:
    """Return the tape for `shape` without its coefficients, or None if guards cannot watch it.

    The tape gives the change, the guards and the alarm; then the change of any sensitivities; and
    last the Jacobian.
    """
    trees = [rate.formula.tree for flux in shape.fluxes for rate in _rates_of(flux)]
    trees += [each.formula.tree for each in shape.conditions]
    steps = (n for tree in trees for n in walk(tree) if getattr(n, "operation", "") in _MANY_JUMPS)
    if any(map(densities, steps)):
        return None
    tape = Tape()
    (time,), state = tape.inputs(1), tape.inputs(len(shape.spread))
    sensitivities = [tape.inputs(len(state)) for _ in shape.depends]
    coefficients, coefficient_slopes = (
        tape.inputs(shape.coefficients),
        tape.inputs(int(shape.depends.sum())),
    )
    plain = _Writer(shape, tape, True, time, iter(coefficients))
    change = [tape.register_of(each) for each in plain.change(state)]
    of_rates = len(plain.guards)
    plain.watch()
    guards = [tape.register_of(each) for each in plain.guards]
    alarm = tape.register_of(sum(plain.alarms, 0.0))
    if sensitivities:
        # With the sensitivities as the state's slopes, the change's slopes are their derivatives.
        dual_state = [
            Dual(each, dict(enumerate(state_slopes)))
            for each, *state_slopes in zip(state, *sensitivities, strict=True)
        ]
        varied = _with_slopes(coefficients, coefficient_slopes, shape.depends)
        dual_change = _Writer(shape, tape, False, time, iter(varied)).change(dual_state)
        for free in range(len(sensitivities)):
            change += [
                tape.register_of(getattr(each, "slopes", {}).get(free, 0)) for each in dual_change
            ]
    without_jacobian = len(tape.instructions)
    variables = [Dual(each, {index: 1.0}) for index, each in enumerate(state)]
    slopes = _Writer(shape, tape, False, time, iter(coefficients)).change(variables)
    entries = [
        (first + row, first + column, tape.register_of(slope))
        # The sensitivities share the Jacobian. Newton's method can do without what couples them.
        for first in range(0, len(change), len(state))
        for row, each in enumerate(slopes)
        for column, slope in getattr(each, "slopes", {}).items()
    ]
    return TapedSystem(
        tape.code(),
        without_jacobian,
        np.array(change, np.int64),
        np.array(entries, np.int64).reshape(-1, 3),
        np.array(guards, np.int64),
        of_rates,
        alarm,
        np.array(tape.registers),
    )


def _with_slopes(coefficients: Sequence[Any], slopes: Sequence[Any], depends: Array) -> list[Any]:
    """Return the coefficients, as dual numbers where they depend on free parameters.

    `slopes` come in the order of the true entries of `depends[free, coefficient]`.
    """
    by_coefficient: list[dict[Any, Any]] = [{} for _ in coefficients]
    for (free, index), slope in zip(np.argwhere(depends).tolist(), slopes, strict=True):
        by_coefficient[index][free] = slope
    pairs = zip(coefficients, by_coefficient, strict=True)
    return [Dual(each, by_free) if by_free else each for each, by_free in pairs]


class _Writer:
    """This writes the instructions for each equation's rate of change on a tape.

    If `is_plain` is true, it collects `guards` and `alarms` too. Otherwise it works on dual
    numbers, and so writes the slopes.
    """

    def __init__(
        self,
        shape: _Shape,
        tape: Tape,
        is_plain: bool,
        time: Any,
        coefficients: Iterator[Any],
    ) -> None:
        self._shape, self._time, self._coefficients = shape, time, coefficients
        self._is_plain = is_plain
        operations = {**OPERATIONS, "series": lambda place, at: tape.apply("series", place, at)}
        self._operations = operations if self._is_plain else differentiating(operations)
        self._add, self._multiply = self._operations["+"], self._operations["*"]
        self._species, self._patches = shape.full.model.initial.shape
        self.guards: list[Any] = []
        self.alarms: list[Any] = []

    def change(self, state: Sequence[Any]) -> list[Any]:
        """Write and return the rate of change of each variable in `state`.

        It takes the coefficients in the order in which `taped` joins them.
        """
        shape, full = self._shape, self._shape.full
        self._widths, self._least_flows = self._take(self._species), self._take(self._species)
        speeds = dict(zip(full.fast_scales, self._take(len(full.fast_scales)), strict=True))
        self._cells = list(state)
        if shape.is_aggregated:
            self._cells = self._product(state, self._matrix(shape.spread), len(full.start))
            gather = self._matrix(shape.gather)
        flows: dict[int, list[Flow]] = {}
        for flux in shape.fluxes:
            flows.setdefault(flux.process.time_scale, []).extend(self._flows(flux))
        change: list[Any] = [0.0] * len(full.start)
        for scale, scale_flows in flows.items():
            is_exact = bool(scale) and shape.sums_exactly and self._is_plain
            for cell, net in enumerate(
                self._net_exactly(scale_flows) if is_exact else self._net(scale_flows)
            ):
                change[cell] = self._add(change[cell], self._multiply(net, speeds.get(scale, 1.0)))
        return self._product(change, gather, len(state)) if shape.is_aggregated else change

    def watch(self) -> None:
        """Add the guards of the interventions' conditions. It must be called after `change`."""
        for condition in self._shape.conditions:
            slots, sites = self._take(condition.formula.values.size), condition.patch.tolist()
            for site, patch in enumerate(sites):
                self._value(condition.formula.tree, (), slots[site :: len(sites)], (patch, patch))

    def _take(self, count: int) -> list[Any]:
        """Return the next `count` coefficients."""
        return [next(self._coefficients) for _ in range(count)]

    def _matrix(self, pattern: Array) -> list[Any]:
        """Return a row, a column and the next coefficient for each nonzero entry of `pattern`."""
        return [(row, column, *self._take(1)) for row, column in np.argwhere(pattern).tolist()]

    def _product(self, vector: Sequence[Any], matrix: list[Any], count: int) -> list[Any]:
        """Return the `count` entries of `vector @ matrix`, for a list of (row, column, entry)."""
        result: list[Any] = [0.0] * count
        for row, column, entry in matrix:
            result[column] = self._add(result[column], self._multiply(vector[row], entry))
        return result

    def _flows(self, flux: Flux) -> Iterator[Flow]:
        """Yield the flow of `flux` at each site, and then that of its offspring if it has a brood.

        A plain writer also adds an alarm for each species that the flow could use up.
        """
        process, sites = flux.process, len(flux.process.patch)
        slots = [self._take(rate.formula.values.size) for rate in _rates_of(flux)]
        for site, place in enumerate(
            zip(process.patch.tolist(), process.dest.tolist(), strict=True)
        ):
            flow, *brood = (
                self._value(rate.formula.tree, rate.cancelling, rate_slots[site::sites], place)
                for rate, rate_slots in zip(_rates_of(flux), slots, strict=True)
            )
            actor = (process.actor or 0) * self._patches + place[0]
            if process.per_capita:
                flow = self._multiply(flow, self._cells[actor])
            watched = (*flux.gates, *flux.products) if self._is_plain else ()
            for species in watched:
                # The careful solver holds back a flow that would take more than there is.
                has_run_out = (
                    self._cells[species * self._patches + place[0]] < self._widths[species]
                )
                takes_it = flow != 0 if species in flux.gates else flow < self._least_flows[species]
                self.alarms.append(has_run_out * takes_it)
            jumps = [(s * self._patches + int(at[site]), n) for s, at, n in process.jumps()]
            yield flow, jumps
            for mean in brood:
                yield self._multiply(flow, mean), [(actor, 1)]

    def _value(
        self, tree: Node, cancelling: Sequence[Apply], slots: Sequence[Any], place: tuple[int, int]
    ) -> Any:
        """Write and return a formula at one site, whose patch and destination are `place`.

        A plain writer also adds a guard for each jump and bend, and an alarm for each of the sums
        in `cancelling`.
        """

        def leaf(node: Any) -> Any:
            if isinstance(node, Slot):
                return lambda _: slots[node.index]
            if not isinstance(node, Density):
                return lambda _: self._time
            cells = self._cells[node.species * self._patches :][: self._patches]
            if node.where == "total":
                return lambda _: reduce(self._add, cells)
            return lambda _: cells[patch_of(node.where, *place)]

        def value(node: Node) -> Any:
            return evaluator(node, leaf, self._operations)(None)

        if self._is_plain:
            jumps = [n for n in walk(tree) if isinstance(n, Apply) and n.operation in _ORDERINGS]
            for node in (node for node in (*jumps, *bends_in(tree)) if densities(node)):
                self.guards.append(value(node.args[0]) - value(node.args[1]))
            for node in cancelling:
                self.alarms.append(abs(value(node)) < _CANCELLED * abs(value(node.args[0])))
        return value(tree)

    def _net(self, flows: Sequence[Flow]) -> list[Any]:
        """Return the net rate of change that `flows` cause in each cell."""
        net: list[Any] = [0.0] * len(self._cells)
        for flow, jumps in flows:
            for cell, count in jumps:
                if count:
                    operation = self._operations["+" if count > 0 else "-"]
                    net[cell] = operation(net[cell], self._multiply(abs(count), flow))
        return net

    def _net_exactly(self, flows: Sequence[Flow]) -> list[Any]:
        """Return the net change in each cell, summed so that rounding makes no individuals.

        As in `FullSystem.change_on`, each flow is split into a coarse part and a small rest. The
        coarse parts share one unit in the last place, so that they add up exactly.
        """
        large = 2 * sum(abs(flow) for flow, _ in flows)
        coarse = [((flow + large) - large, jumps) for flow, jumps in flows]
        rest = [
            (flow - part, jumps) for (flow, jumps), (part, _) in zip(flows, coarse, strict=True)
        ]
        return [a + b for a, b in zip(self._net(coarse), self._net(rest), strict=True)]
