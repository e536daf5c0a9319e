"""Check along the solution that the fast processes settle, in one way only, and without delay."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from meanfield.aggregation.attraction import Fault, check_layer, examined
from meanfield.aggregation.safety_net import Path, compare_with_full, comparison_times
from meanfield.aggregation.variables import Total
from meanfield.solvers.integration import Integration
from meanfield.solvers.piecewise import PiecewiseSolver
from meanfield.systems.full import FullSystem
from meanfield.systems.moves import representative_times
from meanfield.systems.rate_checks import check_rates
from meanfield.systems.reduced.aggregated import reduced_from
from meanfield.systems.reduced.corrected import CorrectedSystem
from meanfield.systems.reduced.fast_equilibrium import FastEquilibrium
from meanfield.systems.reduced.projected import ProjectedSystem
from meanfield.systems.reduced.varying import VaryingSystem
from meanfield.systems.traits.trait_classes import Resolution
from patchpop.arrays import Array, first_true
from patchpop.deadline import OutOfTime
from patchpop.errors import AggregationError, LimitError, RateError, listed, quietly
from patchpop.model.acting_limit import acting_at_limit, acts_with_epsilon
from patchpop.model.core import Model
from patchpop.model.interventions.schedule import InterventionState, Schedule

MOST_STEPS = 20_000
_FIRST_STEPS = 1500  # past a fault the solver may crawl, so the first stretch is checked early
_MOST_STAGES_EXAMINED = 12
_ACCURACY = 1e-8  # the solver's relative error, since the checks need only a few figures


class NotFromThisStart(AggregationError):
    """The reduction fails on the way from the model's start, though its equilibria stand."""

    time = 0.0  # up to which it holds


class Course(NamedTuple):
    """Some places along the aggregated solution."""

    times: Array
    totals: Array
    ratios: Array  # of the fast rates to the slow ones
    changes: list[str]  # where the fast equilibrium changes its kind
    compared_until: float  # with the full ODE at a tiny epsilon


class _Stretch(NamedTuple):
    system: VaryingSystem
    full: FullSystem  # at the model's own epsilon
    times: Array
    totals: Array
    before: Array  # the cells that it starts from


def checked_course(model: Model, variables: Sequence[Total]) -> Course:
    """Raises `AggregationError` if aggregation does not apply."""
    full = FullSystem(model)
    system = reduced_from(full, varies=True)
    assert isinstance(system, VaryingSystem)
    check, parts, changes, compared = _Check(model, variables), [], [], []
    with np.errstate(all="ignore"), quietly():
        check_rates(system.full, np.zeros(1), full.start[None])
        check.ratios(system, np.zeros(1), system.start[None])
        delay = None
        can_change = not (_is_linear(system) or isinstance(system, ProjectedSystem))
        for count, stretch in enumerate(_stretches(system, full)):
            if count < _MOST_STAGES_EXAMINED or not count & (count - 1):
                parts.append(check.along(stretch))
            try:
                changes += check.changes(stretch) if can_change and not delay else []
            except NotFromThisStart as error:
                delay = error
            compared.append(stretch)
        times, totals, ratios = (np.concatenate(each) for each in zip(*parts, strict=True))
        if not delay and (fault := check_layer(system)):
            raise check.refusal(fault, 0.0, system.start)
        path = _path(model, compared, delay.time if delay else np.inf)
        compared_until = compare_with_full(model, path, float(np.median(ratios)))
    if delay:
        raise delay
    return Course(times, totals, ratios, changes, compared_until)


def _path(model: Model, stretches: list[_Stretch], end: float) -> Path:
    """Return the densities before `end`, at the times that the safety net looks at."""
    found: dict[float, Array] = {}
    for stretch in stretches:
        is_wanted = np.isin(stretch.times, comparison_times(model)) & (stretch.times < end)
        if is_wanted.any():
            times = stretch.times[is_wanted]
            cells = _occupied(stretch.system, times, stretch.totals[is_wanted])[0]
            found |= dict(zip(times.tolist(), cells, strict=True))
    density = np.array([*found.values()]).reshape(-1, *model.initial.shape)
    return Path(np.array([*found]), density, _goes_in_stages(stretches[0].system, model))


def check_first_order(model: Model, course: Course) -> None:
    """The correction needs the fast processes to settle exponentially, and by themselves."""
    reasons = list(course.changes)
    if course.ratios.min() < 1e-6:
        reasons.append("The fast processes settle more slowly than exponentially.")
    system = reduced_from(full := FullSystem(model), varies=True)
    CorrectedSystem.check_base(system)
    with np.errstate(all="ignore"):
        is_seeded = _unfed(full, full.start, full.start == 0, full.fast)
        settled = system.spread(system.start)
    if (settled[is_seeded] > 1e-7 * settled.max()).any():
        reasons.append("What starts absent enters the fast equilibrium only by a slow process.")
    if reasons:
        raise NotFromThisStart(
            f"{model.source}: there is no correction of first order. {reasons[0]} The error there "
            "is not of the order of epsilon. Leave out --order, or change the start or --until."
        )


def _is_linear(system: VaryingSystem) -> bool:
    """Whether the fast equilibrium is that of Markov chains, and so is unique and attracts."""
    equilibrium = system.manifold
    return isinstance(equilibrium, FastEquilibrium) and equilibrium.order is not None


def _goes_in_stages(system: VaryingSystem, model: Model) -> bool:
    """Say whether interventions, or jumps of a fast rate, can decide if the reduction holds."""
    if isinstance(system, ProjectedSystem) and system.full.is_driven:
        return True
    is_plain = _is_linear(system) and model.for_aggregation() is model
    return bool(model.interventions) and (not is_plain or acts_with_epsilon(model))


def _stretches(system: VaryingSystem, full: FullSystem) -> Iterator[_Stretch]:
    model = full.model
    grid = model.until * np.union1d(np.linspace(0, 1, 401), np.geomspace(1e-5, 0.1, 80))
    grid = np.union1d(grid, comparison_times(model))
    if _goes_in_stages(system, model):
        yield _Stretch(system, full, grid[:1], system.start[None], system.spread(system.start))
        yield from _stages(system, acting_at_limit(model).deterministic(), grid)
        return
    followed = reduced_from(full)
    state, before = system.start, full.start
    for steps in (_FIRST_STEPS, MOST_STEPS) if isinstance(followed, VaryingSystem) else (5000,):
        integration = Integration(followed, steps, state, grid[0], accuracy=_ACCURACY)
        times, totals = integration.as_far_as_possible(grid)
        if len(times) < len(grid) and integration.steps <= steps and not _is_linear(system):
            # The fast equilibrium may have been lost just ahead.
            ahead = np.linspace(0, grid[len(times)] - times[-1], 5)[1:] * 1.5
            system.clock.now = times[-1]
            least = np.where(system.scales.signed[system.owners], -np.inf, 0)
            beyond = np.maximum(totals[-1] + ahead[:, None] * system.derivative(totals[-1]), least)
            times, totals = np.append(times, times[-1] + ahead), np.vstack([totals, beyond])
        yield _Stretch(system, full, times, totals, before)
        if len(times) >= len(grid) or integration.steps <= steps:
            return
        system.clock.now = times[-1]
        grid, state, before = grid[len(times) - 1 :], totals[-1], system.spread(totals[-1])


def _stages(first: VaryingSystem, model: Model, grid: Array) -> Iterator[_Stretch]:
    schedule = Schedule(model)
    solver = PiecewiseSolver(InterventionState(schedule), True, Resolution(), MOST_STEPS)
    stages = solver.stages(np.union1d(grid, np.array(schedule.stops)[:1000]))
    systems = {model: first}
    while True:
        try:
            full, times, cells, before = next(stages)
        except OutOfTime:
            raise
        except (StopIteration, LimitError, RateError):
            return
        assert isinstance(full, FullSystem)
        if full.model not in systems:
            systems[full.model] = reduced_from(full, varies=True)  # type: ignore[assignment]
        system = systems[full.model]
        system.clock.now = times[0]
        # The cells have settled already, so they need not be taken to a curve of equilibria again.
        if isinstance(system, ProjectedSystem):
            totals = cells @ system.manifold.weights.T
        else:
            totals = system.gather_at(times[0], cells)
        yield _Stretch(system, full, times, totals, before)


class _Check:
    def __init__(self, model: Model, variables: Sequence[Total]) -> None:
        self.model, self.variables = model, variables

    def along(self, stretch: _Stretch) -> tuple[Array, Array, Array]:
        """Times, totals and ratios at some landmarks."""
        system, _, every_time, every_total, _ = stretch
        rows = _landmarks(every_total)
        if self.model.reads_time:
            phases = representative_times(self.model)
            phases = phases[(phases >= every_time[0]) & (phases <= every_time[-1])]
            nearest = np.abs(every_time - phases[:, None]).argmin(axis=1)
            times, rows = np.append(every_time[rows], phases), np.append(rows, nearest)
            times, rows = np.sort(times), rows[np.argsort(times)]
        else:
            times = every_time[rows]
        ratios, fault = self._examined(system, times, every_total[rows])
        if fault:
            if fault.row and not self.model.reads_time:  # look closer, to say when
                between = np.linspace(times[fault.row - 1], times[fault.row], 60)
                self.ratios(system, between, _interpolated(stretch, between))
            raise self.refusal(fault, times[fault.row], every_total[rows[fault.row]])
        return times, every_total[rows], ratios

    def ratios(self, system: VaryingSystem, times: Array, totals: Array) -> Array:
        ratios, fault = self._examined(system, times, totals)
        if fault:
            raise self.refusal(fault, times[fault.row], totals[fault.row])
        return ratios

    def refusal(self, fault: Fault, time: float, totals: Array) -> AggregationError:
        remedy = "lower --until to stop before that, or " * bool(time)
        return AggregationError(
            f"{self.model.source}: aggregation does not apply. {self._when(time, totals)}, "
            f"{fault.why} The totals alone then do not fix what happens; {remedy}use `run` and `solve`."
        )

    def changes(self, stretch: _Stretch) -> list[str]:
        """Where something vanishes from the fast equilibrium, or returns to it.

        What only its own kind can make, such as an infection, decays at a rate of 1/epsilon while it
        is absent. It then needs as long to return, whatever epsilon is (Neishtadt 1987).
        """
        system, full, times, totals, before = stretch
        cells, is_there = _occupied(system, times, totals)
        was_there, notes = (
            np.vstack([before > 1e-7 * _is_moves(system) * before.max(), is_there]),
            [],
        )
        for row in np.flatnonzero((was_there[:-1] != is_there).any(axis=1)).tolist():
            system.clock.now = full.clock.now = times[row]
            stays_away = _unfed(
                full, np.maximum(cells[row], before * (row == 0)), ~was_there[row], full.derivative
            )
            time, state, changed = times[row], totals[row], was_there[row] != is_there[row]
            if row:
                between = np.linspace(
                    times[row - 1], time, 1 + 40 // (1 + 4 * self.model.reads_time)
                )
                path = _interpolated(stretch, between)
                differs = (_occupied(system, between, path)[1] != is_there[row - 1]).any(axis=1)
                at = first_true(differs) or -1
                time, state = (between[at] + between[at - 1]) / 2, (path[at] + path[at - 1]) / 2
            if (cell := first_true(stays_away & is_there[row])) is not None:
                delay = NotFromThisStart(self._delay(cell, time, state, cells[row]))
                delay.time = time
                raise delay
            # A total that arrives or runs out takes its parts with it, which is no change of kind.
            if row and ((totals[row] == 0) == (totals[row - 1] == 0)).all():
                cell = int(changed.argmax())
                notes.append(
                    f"{self._when(time, state)}, the fast equilibrium changes: "
                    f"{self._cell(cell)} {'enters it' if is_there[row, cell] else 'vanishes from it'}."
                )
        return notes

    def _delay(self, cell: int, time: float, totals: Array, cells: Array) -> str:
        model, name = self.model, self._cell(cell)
        if time:
            return (
                f"{model.source}: aggregation holds only up to t = {time:.3g}. "
                f"{self._when(time, totals)}, the fast equilibrium changes, since {name} can grow "
                "again. By then it has fallen so low that it returns late, by a time that does not "
                f"shrink with epsilon. Lower --until to stop before that, give {name} a slow source, "
                "or use `run` and `solve`."
            )
        species, patch = divmod(cell, len(model.patches))
        place = f" from {model.patches[patch]!r}" * (len(model.patches) > 1)
        return (
            f"{model.source}: aggregation does not apply. {list(model.species)[species]} starts "
            f"absent{place}, and nothing brings it there, though the fast processes would keep it at "
            f"{cells[cell]:.3g} once some were. Start with some{' in that patch' * bool(place)}."
        )

    def _examined(
        self, system: VaryingSystem, times: Array, totals: Array
    ) -> tuple[Array, Fault | None]:
        ratios = np.full(len(times), np.inf)
        for rows in system.clock.moments(times):
            ratios[rows], fault = examined(
                system, totals[rows], not times[rows][0] or self.model.reads_time
            )
            if fault:
                return ratios, fault._replace(row=fault.row + (rows.start or 0))
        return ratios, None

    def _when(self, time: float, totals: Array) -> str:
        state = listed(f"{v.name} = {x:.4g}" for v, x in zip(self.variables, totals, strict=False))
        return f"At t = {time:.3g}, where {state}"

    def _cell(self, cell: int) -> str:
        species, patch = divmod(cell, len(self.model.patches))
        place = f"[{self.model.patches[patch]}]" * (len(self.model.patches) > 1)
        return list(self.model.species)[species] + place


def _is_moves(system: VaryingSystem) -> bool:
    return isinstance(system.manifold, FastEquilibrium)


def _occupied(system: VaryingSystem, times: Array, totals: Array) -> tuple[Array, Array]:
    """The settled cells, and which hold anyone. The moves' equilibrium leaves a trace for nobody."""
    cells = np.concatenate([system.spread(totals[rows]) for rows in system.clock.moments(times)])
    by_species = system.full.density(cells).sum(axis=-1)[:, system.full.owners]
    return cells, cells > 1e-7 * _is_moves(system) * by_species


def _unfed(
    full: FullSystem, cells: Array, is_empty: Array, change: Callable[[Array], Array]
) -> Array:
    """The empty cells that stay so, since nothing but each other can fill them."""
    cells = np.maximum(cells, 1e-9 * full.scales.density.ravel()) * full.model.home.ravel()
    while (is_fed := is_empty & (change(cells * ~is_empty) > 0)).any():
        is_empty = is_empty & ~is_fed
    return is_empty


def _interpolated(stretch: _Stretch, times: Array) -> Array:
    return np.column_stack([np.interp(times, stretch.times, own) for own in stretch.totals.T])


def _landmarks(totals: Array) -> Array:
    """Rows evenly along the path, and at each total's extremes."""
    steps = np.abs(np.diff(totals, axis=0)) / (np.abs(totals).max(axis=0) + 1e-300)
    travelled = np.append(0, steps.sum(axis=1).cumsum())
    along = np.searchsorted(travelled, np.linspace(0, travelled[-1], 40))
    return np.unique([*along, *totals.argmin(axis=0), *totals.argmax(axis=0), len(totals) - 1])
