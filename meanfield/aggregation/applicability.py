"""Check along the aggregated solution that the fast processes settle uniquely and without delay.

The aggregated ODE is solved, and its fast equilibrium is examined at a sample of points. A cell is
one species in one patch, and a state of the full ODE is a flat array of the cells' densities. The
totals are the slow variables, and a reduced system's `spread` turns them into the cells' densities
at the fast equilibrium. A *stretch* is a part of the solution that is solved and checked in one go.
"""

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

# A solve that only serves a check is given up after this many steps.
MOST_STEPS = 20_000
# Past a fault the solver may crawl, so the solution is first checked after this many steps.
_FIRST_STEPS = 1500
# After this many stretches, only those whose index is a power of two are examined.
_MOST_STAGES_EXAMINED = 12
# This relative error of the solver is enough, since the checks need only a few figures.
_ACCURACY = 1e-8
# With fixed shares the solution is followed in one go, for at most this many steps.
_MOST_STEPS_FOR_FIXED_SHARES = 5000
# The solution is kept at these fractions of the run, which are denser near the start.
_GRID = np.union1d(np.linspace(0, 1, 401), np.geomspace(1e-5, 0.1, 80))
# At most this many times of interventions are added to that grid.
_MOST_STOPS = 1000
# The fast equilibrium is examined at this many points, evenly spaced along a stretch's path.
_LANDMARKS = 40
# This many points between two landmarks are examined, to say when a fault begins.
_CLOSER_LOOKS = 60
# A ratio of fast to slow rates below this means that settling is slower than exponential.
_LEAST_RATIO = 1e-6
# A density below this fraction of the one that it is compared with counts as absent.
_PRESENT = 1e-7
# A cell is given at least this fraction of its usual density, to see which others it can feed.
_SEED = 1e-9
# This is added to a divisor that can be 0.
_TINY = 1e-300
_CHANGE_POINTS = 41  # A change of the fast equilibrium is timed at this many points.
# They are fewer where rates depend on the time, since each must then be worked out apart.
_CHANGE_POINTS_WITH_TIME = 9


class NotFromThisStart(AggregationError):
    """The reduction fails on the way from the model's start, though its equilibria are valid."""

    time = 0.0  # The reduction holds up to this time.


class Course(NamedTuple):
    """Some points along the aggregated solution, and what the checks found there.

    `totals` is `[time, total]`, and `ratios` holds the slowest fast rate over the fastest slow one at
    each time. `changes` are sentences that say when a cell enters or leaves the fast equilibrium. The
    solution was compared with the full ODE, at a tiny epsilon, up to the time `compared_until`.
    """

    times: Array
    totals: Array
    ratios: Array
    changes: list[str]
    compared_until: float


class _Stretch(NamedTuple):
    """A part of the aggregated solution that one reduced `system` describes.

    `full` is the full ODE at the model's own epsilon, `totals` is `[time, total]`, and `before` holds
    the cells' densities from which the stretch starts.
    """

    system: VaryingSystem
    full: FullSystem
    times: Array
    totals: Array
    before: Array


def checked_course(model: Model, variables: Sequence[Total]) -> Course:
    """Solve the aggregated ODE, check it on the way, and return the points that were examined.

    `variables` are the model's totals, which messages name. It raises `AggregationError` if aggregation
    does not apply.
    """
    full = FullSystem(model)
    system = reduced_from(full, varies=True)
    assert isinstance(system, VaryingSystem)
    check, examined_points, changes, stretches = _Checker(model, variables), [], [], []
    with np.errstate(all="ignore"), quietly():
        check_rates(system.full, np.zeros(1), full.start[None])
        check.ratios(system, np.zeros(1), system.start[None])
        delayed_return = None
        can_change = not (_is_linear(system) or isinstance(system, ProjectedSystem))
        for count, stretch in enumerate(_stretches(system, full)):
            is_power_of_two = not count & (count - 1)
            if count < _MOST_STAGES_EXAMINED or is_power_of_two:
                examined_points.append(check.along(stretch))
            try:
                if can_change and not delayed_return:
                    changes += check.changes(stretch)
            # This is raised last, so that any other fault is reported first.
            except NotFromThisStart as error:
                delayed_return = error
            stretches.append(stretch)
        times, totals, ratios = (
            np.concatenate(each) for each in zip(*examined_points, strict=True)
        )
        if not delayed_return and (fault := check_layer(system)):
            raise check.refusal(fault, 0.0, system.start)
        path = _path(model, stretches, delayed_return.time if delayed_return else np.inf)
        compared_until = compare_with_full(model, path, float(np.median(ratios)))
    if delayed_return:
        raise delayed_return
    return Course(times, totals, ratios, changes, compared_until)


def _path(model: Model, stretches: list[_Stretch], end: float) -> Path:
    """Return the aggregated densities at the times of comparison with the full ODE, up to `end`."""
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
    """Raise `NotFromThisStart` if there is no correction of first order along `course`.

    The correction needs the fast processes to settle exponentially, and without the help of a slow one.
    """
    reasons = list(course.changes)
    if course.ratios.min() < _LEAST_RATIO:
        reasons.append("The fast processes settle more slowly than exponentially.")
    full = FullSystem(model)
    system = reduced_from(full, varies=True)
    CorrectedSystem.check_base(system)
    with np.errstate(all="ignore"):
        stays_empty = _cells_that_stay_empty(full, full.start, full.start == 0, full.fast)
        settled = system.spread(system.start)
    if (settled[stays_empty] > _PRESENT * settled.max()).any():
        reasons.append("What starts absent enters the fast equilibrium only by a slow process.")
    if reasons:
        raise NotFromThisStart(
            f"{model.source}: there is no correction of first order. {reasons[0]} The error there "
            "is not of the order of epsilon. Leave out --order, or change the start or --until."
        )


def _is_linear(system: VaryingSystem) -> bool:
    """Say whether the fast equilibrium is that of Markov chains, and so is unique and attracts."""
    equilibrium = system.manifold
    return isinstance(equilibrium, FastEquilibrium) and equilibrium.order is not None


def _goes_in_stages(system: VaryingSystem, model: Model) -> bool:
    """Say whether interventions, or jumps of a fast rate, can decide if the reduction holds."""
    if isinstance(system, ProjectedSystem) and system.full.is_driven:
        return True
    is_plain = _is_linear(system) and model.for_aggregation() is model
    return bool(model.interventions) and (not is_plain or acts_with_epsilon(model))


def _stretches(system: VaryingSystem, full: FullSystem) -> Iterator[_Stretch]:
    """Yield the aggregated solution in stretches, so that each is checked before the next is solved.

    Where the solver fails, a few points are extrapolated beyond its last, so that the checks can say
    why.
    """
    model = full.model
    grid = model.until * _GRID
    grid = np.union1d(grid, comparison_times(model))
    if _goes_in_stages(system, model):
        yield _Stretch(system, full, grid[:1], system.start[None], system.spread(system.start))
        yield from _stages(system, acting_at_limit(model).deterministic(), grid)
        return
    followed = reduced_from(full)
    state, before = system.start, full.start
    step_limits = [_MOST_STEPS_FOR_FIXED_SHARES]
    if isinstance(followed, VaryingSystem):
        step_limits = [_FIRST_STEPS, MOST_STEPS]
    for steps in step_limits:
        integration = Integration(followed, steps, state, grid[0], accuracy=_ACCURACY)
        times, totals = integration.as_far_as_possible(grid)
        if len(times) < len(grid) and integration.steps <= steps and not _is_linear(system):
            # The fast equilibrium may have been lost just ahead.
            ahead = np.linspace(0, grid[len(times)] - times[-1], 5)[1:] * 1.5
            system.clock.now = times[-1]
            # Only a signed variable, which can be negative, may be extrapolated below 0.
            lower_bounds = np.where(system.scales.signed[system.owners], -np.inf, 0)
            beyond = np.maximum(
                totals[-1] + ahead[:, None] * system.derivative(totals[-1]), lower_bounds
            )
            times, totals = np.append(times, times[-1] + ahead), np.vstack([totals, beyond])
        yield _Stretch(system, full, times, totals, before)
        if len(times) >= len(grid) or integration.steps <= steps:
            return
        system.clock.now = times[-1]
        grid, state, before = grid[len(times) - 1 :], totals[-1], system.spread(totals[-1])


def _stages(first: VaryingSystem, model: Model, grid: Array) -> Iterator[_Stretch]:
    """Yield a stretch for each stage between interventions or jumps, as far as the solver gets.

    `first` is the reduced system at the start, and `grid` holds the output times.
    """
    schedule = Schedule(model)
    # True selects the aggregated ODE.
    solver = PiecewiseSolver(InterventionState(schedule), True, Resolution(), MOST_STEPS)
    stages = solver.stages(np.union1d(grid, np.array(schedule.stops)[:_MOST_STOPS]))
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


class _Checker:
    """The checks on one model's fast equilibrium, with the messages that report a failure."""

    def __init__(self, model: Model, variables: Sequence[Total]) -> None:
        self.model, self.variables = model, variables

    def along(self, stretch: _Stretch) -> tuple[Array, Array, Array]:
        """Check a sample of a stretch's points, and return their times, totals and fast-to-slow ratios."""
        system, _, every_time, every_total, _ = stretch
        rows = _landmarks(every_total)
        if self.model.reads_time:
            # Rates that vary in time are also examined at typical times, with the nearest totals.
            phases = representative_times(self.model)
            phases = phases[(phases >= every_time[0]) & (phases <= every_time[-1])]
            nearest = np.abs(every_time - phases[:, None]).argmin(axis=1)
            times, rows = np.append(every_time[rows], phases), np.append(rows, nearest)
            times, rows = np.sort(times), rows[np.argsort(times)]
        else:
            times = every_time[rows]
        ratios, fault = self._ratios_and_fault(system, times, every_total[rows])
        if fault:
            if fault.row and not self.model.reads_time:  # Look closer, to say when it begins.
                between = np.linspace(times[fault.row - 1], times[fault.row], _CLOSER_LOOKS)
                self.ratios(system, between, _interpolated(stretch, between))
            raise self.refusal(fault, times[fault.row], every_total[rows[fault.row]])
        return times, every_total[rows], ratios

    def ratios(self, system: VaryingSystem, times: Array, totals: Array) -> Array:
        """Return the fast-to-slow ratio at each row of `totals[time, total]`, or raise at the first
        fault.
        """
        ratios, fault = self._ratios_and_fault(system, times, totals)
        if fault:
            raise self.refusal(fault, times[fault.row], totals[fault.row])
        return ratios

    def refusal(self, fault: Fault, time: float, totals: Array) -> AggregationError:
        """Return the error that reports a fault found at this time and these totals."""
        remedy = "lower --until to stop before that, or " if time else ""
        return AggregationError(
            f"{self.model.source}: aggregation does not apply. {self._when(time, totals)}, "
            f"{fault.why} The totals alone then do not fix what happens; {remedy}use `run` and `solve`."
        )

    def changes(self, stretch: _Stretch) -> list[str]:
        """Return a sentence for each time that a cell vanishes from the fast equilibrium, or enters it.

        What only its own kind can make, such as an infection, decays at a rate of 1/epsilon while it is
        absent. It then needs as long to return, whatever epsilon is (Neishtadt 1987). Such a delayed
        return raises `NotFromThisStart`.
        """
        system, full, times, totals, before = stretch
        cells, is_occupied = _occupied(system, times, totals)
        # Row i of this is the mask just before row i of `is_occupied`.
        was_occupied = np.vstack(
            [before > _PRESENT * _only_moves_are_fast(system) * before.max(), is_occupied]
        )
        notes = []
        for row in np.flatnonzero((was_occupied[:-1] != is_occupied).any(axis=1)).tolist():
            system.clock.now = full.clock.now = times[row]
            stays_empty = _cells_that_stay_empty(
                full,
                np.maximum(cells[row], before * (row == 0)),
                ~was_occupied[row],
                full.derivative,
            )
            time, state, changed = times[row], totals[row], was_occupied[row] != is_occupied[row]
            if row:
                # Narrow down the time of the change, on a finer grid since the last row.
                points = _CHANGE_POINTS_WITH_TIME if self.model.reads_time else _CHANGE_POINTS
                between = np.linspace(times[row - 1], time, points)
                path = _interpolated(stretch, between)
                differs = (_occupied(system, between, path)[1] != is_occupied[row - 1]).any(axis=1)
                at = first_true(differs) or -1
                time, state = (between[at] + between[at - 1]) / 2, (path[at] + path[at - 1]) / 2
            if (cell := first_true(stays_empty & is_occupied[row])) is not None:
                delay = NotFromThisStart(self._delay_message(cell, time, state, cells[row]))
                delay.time = time
                raise delay
            # A total that arrives or runs out takes its parts with it, which is no change of kind.
            if row and ((totals[row] == 0) == (totals[row - 1] == 0)).all():
                cell = int(changed.argmax())
                notes.append(
                    f"{self._when(time, state)}, the fast equilibrium changes: "
                    f"{self._cell_name(cell)} "
                    f"{'enters it' if is_occupied[row, cell] else 'vanishes from it'}."
                )
        return notes

    def _delay_message(self, cell: int, time: float, totals: Array, cells: Array) -> str:
        """Return the message for an empty cell that the fast equilibrium fills, though nothing seeds it."""
        model, name = self.model, self._cell_name(cell)
        if time:
            return (
                f"{model.source}: aggregation holds only up to t = {time:.3g}. "
                f"{self._when(time, totals)}, the fast equilibrium changes, since {name} can grow "
                "again. By then it has fallen so low that it returns late, by a time that does not "
                f"shrink with epsilon. Lower --until to stop before that, give {name} a slow source, "
                "or use `run` and `solve`."
            )
        species, patch = divmod(cell, len(model.patches))
        place = f" from {model.patches[patch]!r}" if len(model.patches) > 1 else ""
        return (
            f"{model.source}: aggregation does not apply. {list(model.species)[species]} starts "
            f"absent{place}, and nothing brings it there, though the fast processes would keep it at "
            f"{cells[cell]:.3g} once some were. Start with some{' in that patch' if place else ''}."
        )

    def _ratios_and_fault(
        self, system: VaryingSystem, times: Array, totals: Array
    ) -> tuple[Array, Fault | None]:
        """Return the fast-to-slow ratio at each row of `totals`, and the first fault if there is one."""
        ratios = np.full(len(times), np.inf)
        for rows in system.clock.moments(times):
            ratios[rows], fault = examined(
                system, totals[rows], not times[rows][0] or self.model.reads_time
            )
            if fault:
                return ratios, fault._replace(row=fault.row + (rows.start or 0))
        return ratios, None

    def _when(self, time: float, totals: Array) -> str:
        """Return the start of a message, such as "At t = 2, where N = 1.5"."""
        state = listed(f"{v.name} = {x:.4g}" for v, x in zip(self.variables, totals, strict=False))
        return f"At t = {time:.3g}, where {state}"

    def _cell_name(self, cell: int) -> str:
        """Return a name such as "N[east]", or "N" in a model with one patch."""
        species, patch = divmod(cell, len(self.model.patches))
        place = f"[{self.model.patches[patch]}]" if len(self.model.patches) > 1 else ""
        return list(self.model.species)[species] + place


def _only_moves_are_fast(system: VaryingSystem) -> bool:
    return isinstance(system.manifold, FastEquilibrium)


def _occupied(system: VaryingSystem, times: Array, totals: Array) -> tuple[Array, Array]:
    """Return the densities `[time, cell]` at the fast equilibrium, and a mask of the occupied cells.

    The equilibrium of moves leaves a trace in a cell that is empty, so there a threshold is used.
    """
    cells = np.concatenate([system.spread(totals[rows]) for rows in system.clock.moments(times)])
    by_species = system.full.density(cells).sum(axis=-1)[:, system.full.owners]
    return cells, cells > _PRESENT * _only_moves_are_fast(system) * by_species


def _cells_that_stay_empty(
    full: FullSystem, cells: Array, is_empty: Array, change: Callable[[Array], Array]
) -> Array:
    """Return a mask of the empty cells that stay empty, since nothing but each other can fill them.

    `change` gives the cells' rates of change from their densities.
    """
    cells = np.maximum(cells, _SEED * full.scales.density.ravel()) * full.model.home.ravel()
    while (is_fed := is_empty & (change(cells * ~is_empty) > 0)).any():
        is_empty = is_empty & ~is_fed
    return is_empty


def _interpolated(stretch: _Stretch, times: Array) -> Array:
    """Return a stretch's totals `[time, total]` at other times, by linear interpolation."""
    return np.column_stack([np.interp(times, stretch.times, column) for column in stretch.totals.T])


def _landmarks(totals: Array) -> Array:
    """Return the indices of the rows of `totals[time, total]` that are to be examined.

    They are evenly spaced along the path, with each total's extremes and the last row added.
    """
    steps = np.abs(np.diff(totals, axis=0)) / (np.abs(totals).max(axis=0) + _TINY)
    travelled = np.append(0, steps.sum(axis=1).cumsum())
    along = np.searchsorted(travelled, np.linspace(0, travelled[-1], _LANDMARKS))
    return np.unique([*along, *totals.argmin(axis=0), *totals.argmax(axis=0), len(totals) - 1])
