"""This is the quick solver's kernel: Radau IIA collocation, on equations written as a tape.

The method is implicit, so it takes stiff equations, and has one step, so it loses nothing at a
jump in a rate (Hairer and Wanner 1996, section IV.8). Every step ends at or before an output time.
Each equation's error is relative to its own size. The kernel gives up, with HANDS_OVER, wherever it
cannot be sure of its answer. It stops, with CROSSED, just past each place where the condition of an
intervention may have changed.

A *stage* is one of the collocation points in a step, and its *rise* is the state there less that at
the step's start. A *tape* is a list of arithmetic instructions on numbered registers. A *guard* is a
value on the tape that changes sign where a rate or a condition jumps or bends.

This file runs as plain Python on lists, and compiled by numba on arrays, with the same result to
the last bit. So it keeps to loops over numbers, and indexes one axis at a time. Functions take
single arrays where they can, since whole tuples of them are slow to compile.

A *leg* is a stretch of time in which no rate jumps because of the time. A *crossing* is a guard's
change of sign. The *careful* solver is the general one in `integration`, which takes over when this
one gives up.
"""

import math
from typing import Any, NamedTuple

FINISHED, PAUSED, HANDS_OVER, CROSSED = range(4)
# These index `Work.progress`. The time is ORIGIN, where the leg began, plus OFFSET, so that steps
# can be as short as they need to be however late the leg is. A leg ends where a rate jumps.
# ROW is the next output, STEP is the length to try next, and ACCEPTED and REJECTED count steps.
ORIGIN, OFFSET, LEG, ROW, STEP, LAST_STEP, ACCEPTED, REJECTED = range(8)
AIM = 8  # This holds the next step's length, if it is to end at a crossing, or else 0.
FACTORISED = 9  # This holds the step that `Work.matrices` are for, or 0 if they are out of date.
# These follow `patchpop.expressions.tape.OPERATIONS`.
MULTIPLY, ADD, SUBTRACT, DIVIDE, NEGATIVE, POWER, WHERE, MINIMUM, MAXIMUM, LESS = range(10)
LESS_EQUAL, EQUAL, NOT_EQUAL, ABSOLUTE, SIGN, EXP, LOG, SQRT, SIN, COS = range(10, 20)
TANH, COSH, FLOOR, CEIL, REMAINDER, SERIES = range(20, 26)

_LEAST, _MOST = 1e-250, 1e100  # Densities beyond these need the careful solver's reports.
NO_FLOOR = 1e-280  # A floor this low keeps an equation's error relative at every size.
_LARGEST_EXPONENT = 709.0  # The exponential overflows a little above this.
# Newton's method fails after this many iterations, or at this ratio of successive corrections.
_MOST_ITERATIONS, _DIVERGING = 12, 0.7
_ALIKE = 1.3  # Factorised matrices are used again for steps within this ratio of their own.
_SERVING_WELL = 0.02  # They are made afresh if the ratio of Newton's corrections is above this.
_FAILED = 256.0  # A failed step reports this error, which a little more than halves the step.
_OF_THE_TOLERANCE = 1e-3  # Newton's method may leave only this share, since its errors add up.
# A guard that is not nearly straight must stay this share of its change away from 0.
_MARGIN = 0.25
_JUST_PAST = 1e-10  # This share of a step is so far past a crossing that rounding cannot undo it.
# A try goes this share of the way to a crossing, and so comes 1,000 times as close.
_SHORT_OF = 0.999
_FREE_REJECTIONS = 60  # The kernel hands over once rejected steps outnumber accepted ones by more.
_TIME_ROUNDING = 1e-15  # A step below this share of the elapsed time would be lost to rounding.
_STUCK_STEP = 1e-14  # A step below this share of the elapsed time means that the solver is stuck.
# A step that covers this share of the way to the goal is stretched to reach it.
_NEARLY_THERE = 0.95
_SAFETY = 0.8  # The next step is this share of the longest that the error allows.
_LEAST_ERROR = 1e-30  # This keeps an error of 0 from being raised to a negative power.
_LEAST_GROWTH = 0.2  # The next step is at least this share of the last.
_MOST_GROWTH = 4.0  # The error control lengthens a step by at most this factor.
# Matrices are made afresh if an equation's unit is below this share of its size.
_SMALLEST_UNIT = 1e-3
_LARGEST_UNIT = 1e3  # They are also made afresh if its unit is above this multiple of its size.
_ASSUMED_RATIO = 0.5  # This stands for the ratio of Newton's corrections until there are two.
# The ratio is capped at this when the sum of all later corrections is estimated.
_SLOWEST_RATIO = 0.9
_SERIES_HEAD = 5  # A packed table has this many numbers before its times.


class Method(NamedTuple):
    """This holds the method's constants. A *mode* is an eigenvector of `slopes`, and the first is real."""

    nodes: Any  # [stage]: its place in the step, up to 1
    slopes: Any  # [stage][stage]: the polynomial's slope at a node, from its rise at each
    start_slope: Any  # [stage]: the same at the start of the step
    weights: Any  # [stage]: of barycentric interpolation
    eigenvalues: Any  # [mode]
    to_modes: Any  # [mode][stage]
    from_modes: Any  # [stage][mode]


class Equations(NamedTuple):
    """This holds the ODEs as a tape. Register 0 holds the time, and those after it the state."""

    code: Any  # [instruction]: its operation, the register that it writes, and three that it reads
    without_jacobian: int  # how many instructions give the change, the guards and the alarm
    change: Any  # [equation]: its register
    jacobian: Any  # [entry]: its row, its column and its register
    guards: Any  # registers that change sign where a rate, or else a condition, jumps or bends
    of_rates: int  # how many of them, the first, are the rates'
    alarm: int  # a register that is not 0 where plain arithmetic will not do
    series: Any  # the packed tables, one after another
    signed: Any  # [equation]: whether it may be negative


class Task(NamedTuple):
    """This says what to solve for: the output times, the legs, and the relative tolerance."""

    times: Any  # of the outputs
    ends: Any  # [leg]: the time at which it ends
    latest: Any  # [leg]: the last time at which its rates hold
    longest: Any  # [leg]: a step of this length sees every change in time
    tolerance: float


class Work(NamedTuple):
    """This holds all that changes during a solution, so that a pause does not alter the result."""

    progress: Any
    outputs: Any  # [time][equation]
    state: Any
    floors: Any  # [equation]: below this size, its error is absolute
    live: Any  # [equation]: 0 while it has never left 0, which rounding must not make it do
    registers: Any
    change: Any  # at the start of the step
    jacobian: Any
    sizes: Any  # [equation]: what its error is relative to
    units: Any  # [equation]: its size when `matrices` were made
    matrices: Any  # [mode][row][column], factorised
    pivots: Any
    modes: Any  # [mode][equation]
    rises: Any  # [stage][equation]: from the start of the step
    earlier: Any  # [stage][equation]: the rises of the last step
    residuals: Any  # [stage][equation]: the derivative less the polynomial's slope
    guarded: Any  # [guard]: its value at the start of the step, and then at each stage


def advance(method: Method, equations: Equations, task: Task, work: Work, budget: int) -> int:
    """Try up to `budget` steps, updating `work` in place, and return the status.

    It is FINISHED after the last output, PAUSED if the budget ran out, CROSSED just past a change of
    sign in a condition's guard, and HANDS_OVER if the careful solver must take the problem.
    """
    progress, state, times = work.progress, work.state, task.times
    for _ in range(budget):
        leg, row = int(progress[LEG]), int(progress[ROW])
        goal = min(times[row], task.ends[leg])
        time_left = (goal - progress[ORIGIN]) - progress[OFFSET]
        if time_left > 0:
            if not begin_step(equations, work, task.latest[leg]):
                return HANDS_OVER
            wanted_step = min(progress[STEP], task.longest[leg])
            step = (
                time_left
                if _NEARLY_THERE * time_left <= wanted_step
                else min(wanted_step, time_left / 2)
            )
            shortest = _JUST_PAST * step + _TIME_ROUNDING * progress[OFFSET]
            if progress[AIM]:
                step = min(max(progress[AIM], shortest), time_left)
            error = try_step(method, equations, work, step, task.latest[leg], task.tolerance)
            # `share` is how far into the step the first guard changes sign. Above 1, none does.
            share, progress[AIM] = 2.0, 0.0
            for guard in range(len(equations.guards) if 0 <= error <= 1 else 0):
                guard_share = crossing(work.guarded[guard], method.nodes)
                if 0 <= guard_share <= 1 and guard < equations.of_rates:
                    return HANDS_OVER
                if guard_share < 0 and step > shortest:
                    error = _FAILED
                share = min(share, abs(guard_share))
            # The step is tried again, aimed just short of the crossing.
            if share <= 1 and error <= 1 and step > shortest:
                progress[AIM] = _SHORT_OF * share * step + _LEAST
                continue
            is_stuck = (
                step < time_left and not wanted_step > _STUCK_STEP * progress[OFFSET] + _LEAST
            )
            if error < 0 or is_stuck or progress[REJECTED] > _FREE_REJECTIONS + progress[ACCEPTED]:
                return HANDS_OVER
            growth = _SAFETY * math.pow(error + _LEAST_ERROR, -1 / (len(method.nodes) + 1))
            progress[STEP] = step * min(max(growth, _LEAST_GROWTH), _MOST_GROWTH)
            if error > 1:
                progress[REJECTED], progress[FACTORISED] = progress[REJECTED] + 1, 0.0
                continue
            if not accept(state, work.rises, work.earlier, work.floors, equations.signed):
                return HANDS_OVER
            # A step that an output time cut short says nothing against a longer one.
            if growth > 1:
                progress[STEP] = max(progress[STEP], wanted_step)
            progress[LAST_STEP], progress[ACCEPTED] = step, progress[ACCEPTED] + 1
            progress[OFFSET] = (
                progress[OFFSET] + step if step < time_left else goal - progress[ORIGIN]
            )
            if share <= 1:
                return CROSSED
            if step < time_left:
                continue
        if goal == times[row]:
            output, progress[ROW] = work.outputs[row], row + 1.0
            for i in range(len(state)):
                output[i] = state[i]
            if row + 1 == len(times):
                return FINISHED
        if goal == task.ends[leg]:
            progress[ORIGIN], progress[OFFSET], progress[LEG] = goal, 0.0, leg + 1.0
            progress[LAST_STEP] = 0.0
    return PAUSED


def begin_step(equations: Equations, work: Work, latest: float) -> bool:
    """Evaluate the derivative, its Jacobian and the guards at the present state, into `work`.

    The rates are read no later than the time `latest`. Return whether the derivative can be trusted.
    """
    registers, state, progress = work.registers, work.state, work.progress
    registers[0] = min(progress[ORIGIN] + progress[OFFSET], latest)
    for i in range(len(state)):
        registers[1 + i] = state[i]
    run_tape(equations.code, len(equations.code), registers, equations.series)
    is_sound = registers[equations.alarm] == 0
    for i in range(len(state)):
        work.change[i] = registers[equations.change[i]]
        size = work.sizes[i] = max(abs(state[i]), work.floors[i])
        is_sound &= abs(work.change[i]) < math.inf
        if not _SMALLEST_UNIT * size < work.units[i] < _LARGEST_UNIT * size:
            progress[FACTORISED] = 0.0
    for at in range(len(equations.jacobian)):
        entry = equations.jacobian[at]
        # Newton's method can do without an infinite slope, such as that of a square root at 0.
        slope = registers[entry[2]] if abs(registers[entry[2]]) < math.inf else 0.0
        work.jacobian[entry[0]][entry[1]] = slope
        if entry[0] == entry[1] and not progress[ACCEPTED] and slope:
            # The first step is no longer than the quickest process takes.
            progress[STEP] = min(progress[STEP], 1 / abs(slope))
    for guard in range(len(equations.guards)):
        work.guarded[guard][0] = registers[equations.guards[guard]]
    return is_sound


def try_step(
    method: Method, equations: Equations, work: Work, step: float, latest: float, tolerance: float
) -> float:
    """Solve for the stages of a step of length `step`, into `work.rises`, by Newton's method.

    Return the error over the tolerance, so that up to 1 is acceptable. Return `_FAILED` if the
    iteration fails or a density turns negative, and -1 to hand over.
    """
    progress, state, live, units = work.progress, work.state, work.live, work.units
    rises, residuals, registers = work.rises, work.residuals, work.registers
    predict(method.nodes, method.weights, work.earlier, rises, progress[LAST_STEP] / step)
    iteration, last_size, ratio, has_converged = 0, 1.0, 0.0, False
    while True:
        if not step / _ALIKE < progress[FACTORISED] < step * _ALIKE:
            progress[FACTORISED], iteration = step, 0
            for i in range(len(state)):
                units[i] = work.sizes[i]
            for mode in range(len(method.eigenvalues)):
                shift = method.eigenvalues[mode]
                fill_matrix(
                    work.jacobian,
                    units,
                    live,
                    shift.real / step,
                    shift.imag / step,
                    work.matrices[mode],
                )
                factorise(work.matrices[mode], work.pivots[mode])
        is_alarmed = False
        for stage in range(len(rises)):
            time = progress[ORIGIN] + (progress[OFFSET] + method.nodes[stage] * step)
            registers[0], rise, residual = min(time, latest), rises[stage], residuals[stage]
            for i in range(len(state)):
                registers[1 + i] = state[i] + rise[i]
            run_tape(equations.code, equations.without_jacobian, registers, equations.series)
            is_alarmed |= registers[equations.alarm] != 0
            for i in range(len(state)):
                residual[i] = registers[equations.change[i]]
                if residual[i] != 0 and not live[i]:
                    live[i], progress[FACTORISED] = 1, 0.0
            subtract_slope(residual, method.slopes[stage], rises, step)
            for guard in range(len(equations.guards)):
                work.guarded[guard][1 + stage] = registers[equations.guards[guard]]
        if not progress[FACTORISED]:
            has_converged = False
            continue
        if has_converged:
            break
        for mode in range(len(method.eigenvalues)):
            to_mode(method.to_modes[mode], residuals, units, work.modes[mode])
            substitute(work.matrices[mode], work.pivots[mode], work.modes[mode])
        size = correct(method.from_modes, work.modes, units, live, state, work.sizes, rises)
        ratio = size / last_size if iteration else _ASSUMED_RATIO
        if size * ratio <= _OF_THE_TOLERANCE * tolerance * (1 - min(ratio, _SLOWEST_RATIO)):
            # Guards need one more pass, or one could change sign unseen in that last correction.
            has_converged = True
            if len(equations.guards):
                continue
            break
        if (
            not size < math.inf
            or iteration == _MOST_ITERATIONS
            or (iteration > 1 and ratio > _DIVERGING)
        ):
            return _FAILED
        iteration, last_size = iteration + 1, size
    if iteration and ratio > _SERVING_WELL:
        progress[FACTORISED] = 0.0
    # The error follows from how far the polynomial's slope is from the true one at the start.
    subtract_slope(work.change, method.start_slope, rises, step)
    errors, error, final_rise = work.modes[0], 0.0, rises[len(rises) - 1]
    for i in range(len(state)):
        errors[i] = complex(work.change[i] / units[i], 0.0)
    substitute(work.matrices[0], work.pivots[0], errors)
    for i in range(len(state)):
        end = state[i] + final_rise[i]
        equation_error = abs(errors[i].real) * live[i] * (units[i] / max(work.sizes[i], abs(end)))
        if not equation_error < math.inf or (end < -work.floors[i] and not equations.signed[i]):
            return _FAILED
        error = max(error, equation_error / tolerance)
    return -1.0 if is_alarmed and error <= 1 else error


def predict(nodes: Any, weights: Any, earlier: Any, rises: Any, ratio: float) -> None:
    """Write a first guess into `rises`, by extrapolating the last step's polynomial.

    `earlier` holds that step's rises, and `ratio` is its length over this one's. The guess is 0 if
    the two lengths are too unlike.
    """
    for stage in range(len(nodes)):
        rise = rises[stage]
        for i in range(len(rise)):
            rise[i] = 0.0
        if not 0.5 <= ratio < 100:
            continue
        product = place = 1 + nodes[stage] / ratio
        for other in range(len(nodes)):
            product *= place - nodes[other]
        for other in range(len(nodes)):
            weight, before = product * weights[other] / (place - nodes[other]), earlier[other]
            if other == len(nodes) - 1:  # This step starts where that stage lies.
                weight -= 1
            for i in range(len(rise)):
                rise[i] += weight * before[i]


def subtract_slope(change: Any, weights: Any, rises: Any, step: float) -> None:
    """Take from `change` the polynomial's slope at the place that `weights` are for."""
    for stage in range(len(weights)):
        weight, rise = weights[stage] / step, rises[stage]
        for i in range(len(change)):
            change[i] -= weight * rise[i]


def crossing(values: Any, nodes: Any) -> float:
    """Return the share of the step at which a guard's `values` first change sign.

    It is 2 if they surely do not, and -1 if the step is too long to tell.

    `values` holds the guard at the step's start, and then at each of the `nodes`.
    """
    lowest = highest = values[0]
    gentlest, steepest, share, before = math.inf, -math.inf, 2.0, 0.0
    for stage in range(len(nodes)):
        value, rise = values[1 + stage], values[1 + stage] - values[stage]
        lowest, highest, slope = (
            min(lowest, value),
            max(highest, value),
            rise / (nodes[stage] - before),
        )
        gentlest, steepest = min(gentlest, slope), max(steepest, slope)
        if share > 1 and lowest != highest and not (lowest > 0 or highest < 0):
            share = before - values[stage] / slope if slope else before
        before = nodes[stage]
    is_straight = steepest - gentlest <= min(abs(steepest), abs(gentlest))
    is_clear = share > 1 and min(abs(lowest), abs(highest)) >= _MARGIN * (highest - lowest)
    return share if is_straight or is_clear or share <= 1 else -1.0


def to_mode(weights: Any, residuals: Any, units: Any, values: Any) -> None:
    """Project `residuals[stage][equation]` onto one mode by its `weights`, into `values`.

    Each equation is divided by its unit.
    """
    for i in range(len(values)):
        real = imaginary = 0.0
        for stage in range(len(weights)):
            weight, residual = weights[stage], residuals[stage][i]
            real += weight.real * residual
            imaginary += weight.imag * residual
        values[i] = complex(real / units[i], imaginary / units[i])


def correct(
    from_modes: Any, modes: Any, units: Any, live: Any, state: Any, sizes: Any, rises: Any
) -> float:
    """Add one correction of Newton's method to the `rises`, and return its relative size.

    The correction is given in `modes`, with each equation in its unit. The size is infinite if the
    correction is not finite.
    """
    largest, stages = 0.0, len(rises)
    for i in range(len(state)):
        total = 0.0
        # The range is empty for an equation that has never left 0.
        for stage in range(stages * live[i]):
            correction, weights = 0.0, from_modes[stage]
            for mode in range(len(weights)):
                correction += (weights[mode] * modes[mode][i]).real
            rises[stage][i] += correction * units[i]
            total += abs(correction) * units[i]
        if not total < math.inf:
            return math.inf
        size = max(sizes[i], abs(state[i] + rises[stages - 1][i]))
        largest = max(largest, total / (stages * size))
    return largest


def accept(state: Any, rises: Any, earlier: Any, floors: Any, signed: Any) -> bool:
    """Move the state to the end of the step, and copy `rises` to `earlier`.

    Return whether the state is still in the range that this kernel follows.
    """
    is_in_range = True
    for i in range(len(state)):
        rise = 0.0
        for stage in range(len(rises)):
            rise = earlier[stage][i] = rises[stage][i]
        value = state[i] + rise
        if not signed[i]:
            value = max(value, 0.0)
            if value > floors[i]:  # It has arrived, and is now followed however low it sinks.
                floors[i] = NO_FLOOR
            is_in_range &= not 0 < value < _LEAST
        state[i] = value
        is_in_range &= abs(value) < _MOST
    return is_in_range


def fill_matrix(
    jacobian: Any, units: Any, live: Any, real: float, imaginary: float, matrix: Any
) -> None:
    """Write one mode's matrix of Newton's method: its eigenvalue over the step, less the Jacobian.

    Each equation is in its own unit, so that a population in a deep trough keeps its digits.
    """
    for i in range(len(units)):
        row, slopes = matrix[i], jacobian[i]
        for j in range(len(units)):
            slope = slopes[j] * units[j] / units[i] if live[i] and live[j] else 0.0
            row[j] = complex(real - slope, imaginary) if i == j else complex(-slope, 0.0)


def factorise(matrix: Any, pivots: Any) -> None:
    """Replace `matrix` by its LU factors, with partial pivoting, and record the swaps in `pivots`.

    The diagonal ends up holding the reciprocals of U's diagonal.
    """
    count = len(pivots)
    for k in range(count):
        pivot, largest = k, _LEAST
        for i in range(k, count):
            entry = matrix[i][k]
            if abs(entry.real) + abs(entry.imag) > largest:
                pivot, largest = i, abs(entry.real) + abs(entry.imag)
        pivots[k], top, other = pivot, matrix[k], matrix[pivot]
        for j in range(k, count if pivot != k else 0):
            top[j], other[j] = other[j], top[j]
        real, imaginary = top[k].real / largest, top[k].imag / largest
        square = max(real * real + imaginary * imaginary, 0.25) * largest
        inverse = top[k] = complex(real / square, -imaginary / square)
        for i in range(k + 1, count):
            row = matrix[i]
            factor = row[k] = row[k] * inverse
            for j in range(k + 1, count if factor.real or factor.imag else 0):
                row[j] -= factor * top[j]


def substitute(matrix: Any, pivots: Any, values: Any) -> None:
    """Replace the right-hand side `values` by the solution, for a matrix from `factorise`."""
    count = len(values)
    for k in range(count):
        value = values[pivots[k]]
        values[pivots[k]], values[k] = values[k], value
        for i in range(k + 1, count):
            values[i] -= matrix[i][k] * value
    for back in range(count):
        k = count - 1 - back
        row, value = matrix[k], values[k]
        for j in range(k + 1, count):
            value -= row[j] * values[j]
        values[k] = value * row[k]


def run_tape(code: Any, count: int, registers: Any, series: Any) -> None:
    """Carry out the first `count` instructions of `code`, which read and write `registers`."""
    for at in range(count):
        operation, into, first, second, third = code[at]
        a, b = registers[first], registers[second]
        if operation == MULTIPLY:
            registers[into] = a * b
        elif operation == ADD:
            registers[into] = a + b
        elif operation == SUBTRACT:
            registers[into] = a - b
        elif operation == DIVIDE:
            registers[into] = a / b if b != 0 else a * math.copysign(math.inf, b)
        elif operation == SERIES:
            registers[into] = series_value(series, int(a), b)
        else:
            registers[into] = function_of(operation, a, b, registers[third])


def function_of(operation: int, a: float, b: float, c: float) -> float:
    """Return the result of one of the rarer operations on `a`, `b` and `c`.

    It is what NumPy would return, also where Python's own functions would raise an error.
    """
    if operation == NEGATIVE:
        return -a
    if operation == WHERE:
        return b if a != 0 else c
    if math.isnan(a) or (operation <= NOT_EQUAL and math.isnan(b)):
        return math.nan
    if operation == POWER:
        if a == 0 or not abs(a) < math.inf:
            return 1.0 if b == 0 else 0.0 if (b > 0) == (a == 0) else math.inf
        if (a < 0 and b % 1 != 0) or not b * math.log(abs(a)) < _LARGEST_EXPONENT:
            return math.nan
        return a * a if b == 2 else math.pow(a, b)
    if operation <= MAXIMUM:
        return min(a, b) if operation == MINIMUM else max(a, b)
    if operation <= LESS_EQUAL:
        return 1.0 if a < b or (operation == LESS_EQUAL and a == b) else 0.0
    if operation <= NOT_EQUAL:
        return 1.0 if (a == b) == (operation == EQUAL) else 0.0
    if operation <= SIGN:
        return abs(a) if operation == ABSOLUTE or a == 0 else math.copysign(1.0, a)
    if operation == EXP:
        return math.exp(a) if a < _LARGEST_EXPONENT else math.inf
    if operation == LOG:
        return math.log(a) if a > 0 else -math.inf if a == 0 else math.nan
    if operation == SQRT:
        return math.sqrt(a) if a >= 0 else math.nan
    if operation == TANH:
        return math.tanh(a)
    if operation == COSH:
        return math.cosh(a) if abs(a) < _LARGEST_EXPONENT else math.inf
    if not abs(a) < math.inf:
        return math.nan
    if operation <= COS:
        return math.sin(a) if operation == SIN else math.cos(a)
    if operation <= CEIL:
        return a // 1.0 if operation == FLOOR else -(-a // 1.0)
    return a % b if b != 0 else math.nan


def series_value(series: Any, first: int, time: float) -> float:
    """Return the value at `time` of the table that starts at index `first` of `series`.

    The table is packed as in `patchpop.expressions.series`: a head that starts with the number of
    rows, the period and whether to interpolate, then the times, and then the values.
    """
    rows, period, is_linear = int(series[first]), series[first + 1], series[first + 2]
    low = first + _SERIES_HEAD
    high = last = low + rows - 1
    if period:
        time -= ((time - series[low]) / period) // 1.0 * period
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if series[middle] <= time else (low, middle - 1)
    value = series[low + rows]
    if low == last or not is_linear:
        return value
    share = max((time - series[low]) / (series[low + 1] - series[low]), 0.0)
    return value + share * (series[low + rows + 1] - value)
