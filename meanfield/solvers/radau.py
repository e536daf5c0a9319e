"""The quick solver's kernel: Radau IIA collocation, on equations that are written as a tape.

The method is implicit, so it takes stiff equations, and has one step, so it loses nothing at a
jump in a rate (Hairer and Wanner 1996, section IV.8). Every step ends at or before an output time.
Each equation's error is relative to its own size. The kernel gives up, with HANDS_OVER, wherever it
cannot be sure of its answer. It stops, with CROSSED, just past each place where the condition of an
intervention may have changed.

This file runs as plain Python on lists, and compiled by numba on arrays, with the same result to
the last bit. So it keeps to loops over numbers, and indexes one axis at a time. Functions take
single arrays where they can, since whole tuples of them are slow to compile.
"""

import math
from typing import Any, NamedTuple

FINISHED, PAUSED, HANDS_OVER, CROSSED = range(4)
# The fields of `Work.progress`. The time is ORIGIN, where the leg began, plus OFFSET, so that steps
# can be as short as they need to be however late the leg is. A leg ends where a rate jumps.
ORIGIN, OFFSET, LEG, ROW, STEP, LAST_STEP, ACCEPTED, REJECTED = range(8)
AIM = 8  # the next step's length, if it is to end at a crossing, or else 0
FACTORISED = 9  # the step that `Work.matrices` are for, or 0 if they are out of date
# These follow `patchpop.expressions.tape.OPERATIONS`.
MULTIPLY, ADD, SUBTRACT, DIVIDE, NEGATIVE, POWER, WHERE, MINIMUM, MAXIMUM, LESS = range(10)
LESS_EQUAL, EQUAL, NOT_EQUAL, ABSOLUTE, SIGN, EXP, LOG, SQRT, SIN, COS = range(10, 20)
TANH, COSH, FLOOR, CEIL, REMAINDER, SERIES = range(20, 26)

_LEAST, _MOST = 1e-250, 1e100  # densities beyond these need the careful solver's reports
NO_FLOOR = 1e-280
_LARGEST_EXPONENT = 709.0
_MOST_ITERATIONS, _DIVERGING = 12, 0.7  # of Newton's method, and the ratio of its corrections
_ALIKE = 1.3  # matrices serve again for steps and sizes within this ratio, while they serve well
_SERVING_WELL = 0.02  # the ratio of Newton's corrections
_FAILED = 256.0  # as an error, it a little more than halves the step
_OF_THE_TOLERANCE = 1e-3  # that may be left by Newton's method, whose errors add up
_MARGIN = 0.25  # a guard that is not nearly straight must stay this share of its change away from 0
_JUST_PAST = 1e-10  # of a step: far enough beyond a crossing that rounding cannot undo it
_SHORT_OF = 0.999  # of the way to a crossing, so that each try comes a thousand times as close
_FREE_REJECTIONS = 60


class Method(NamedTuple):
    """The constants of the method. A *mode* is an eigenvector of `slopes`, and the first is real."""

    nodes: Any  # [stage]: its place in the step, up to 1
    slopes: Any  # [stage][stage]: the polynomial's slope at a node, from its rise at each
    start_slope: Any  # [stage]: the same at the start of the step
    weights: Any  # [stage]: of barycentric interpolation
    eigenvalues: Any  # [mode]
    to_modes: Any  # [mode][stage]
    from_modes: Any  # [stage][mode]


class Equations(NamedTuple):
    """Register 0 holds the time, and those after it the state."""

    code: Any
    without_jacobian: int  # how many instructions give the change, the guards and the alarm
    change: Any  # [equation]: its register
    jacobian: Any  # [entry]: its row, its column and its register
    guards: Any  # registers that change sign where a rate, or else a condition, jumps or bends
    of_rates: int  # how many of them, the first, are the rates'
    alarm: int  # a register that is not 0 where plain arithmetic will not do
    series: Any  # the packed tables, one after another
    signed: Any  # [equation]: whether it may be negative


class Task(NamedTuple):
    times: Any  # of the outputs
    ends: Any  # [leg]
    latest: Any  # [leg]: the last time at which its rates hold
    longest: Any  # [leg]: a step of this length sees every change in time
    tolerance: float


class Work(NamedTuple):
    """All that changes. A pause keeps it, and so leaves no trace."""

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
    earlier: Any  # those of the last step
    residuals: Any
    guarded: Any  # [guard]: its value at the start of the step, and then at each stage


def advance(method: Method, equations: Equations, task: Task, work: Work, budget: int) -> int:
    """Try up to `budget` steps, and return the status."""
    progress, state, times = work.progress, work.state, task.times
    for _ in range(budget):
        leg, row = int(progress[LEG]), int(progress[ROW])
        goal = min(times[row], task.ends[leg])
        left = (goal - progress[ORIGIN]) - progress[OFFSET]
        if left > 0:
            if not begin_step(equations, work, task.latest[leg]):
                return HANDS_OVER
            wanted = min(progress[STEP], task.longest[leg])
            step = left if 0.95 * left <= wanted else min(wanted, left / 2)
            shortest = _JUST_PAST * step + 1e-15 * progress[OFFSET]
            if progress[AIM]:
                step = min(max(progress[AIM], shortest), left)
            error = try_step(method, equations, work, step, task.latest[leg], task.tolerance)
            share, progress[AIM] = 2.0, 0.0
            for guard in range(len(equations.guards) if 0 <= error <= 1 else 0):
                own = crossing(work.guarded[guard], method.nodes)
                if 0 <= own <= 1 and guard < equations.of_rates:
                    return HANDS_OVER
                if own < 0 and step > shortest:
                    error = _FAILED
                share = min(share, abs(own))
            if share <= 1 and error <= 1 and step > shortest:
                progress[AIM] = _SHORT_OF * share * step + _LEAST
                continue
            is_stuck = step < left and not wanted > 1e-14 * progress[OFFSET] + _LEAST
            if error < 0 or is_stuck or progress[REJECTED] > _FREE_REJECTIONS + progress[ACCEPTED]:
                return HANDS_OVER
            growth = 0.8 * math.pow(error + 1e-30, -1 / (len(method.nodes) + 1))
            progress[STEP] = step * min(max(growth, 0.2), 4.0)
            if error > 1:
                progress[REJECTED], progress[FACTORISED] = progress[REJECTED] + 1, 0.0
                continue
            if not accept(state, work.rises, work.earlier, work.floors, equations.signed):
                return HANDS_OVER
            if growth > 1:  # a step that an output time cut short says nothing against a longer one
                progress[STEP] = max(progress[STEP], wanted)
            progress[LAST_STEP], progress[ACCEPTED] = step, progress[ACCEPTED] + 1
            progress[OFFSET] = progress[OFFSET] + step if step < left else goal - progress[ORIGIN]
            if share <= 1:
                return CROSSED
            if step < left:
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
    """Work out the change and its Jacobian at the present state. False if they cannot be trusted."""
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
        if not 1e-3 * size < work.units[i] < 1e3 * size:
            progress[FACTORISED] = 0.0
    for at in range(len(equations.jacobian)):
        entry = equations.jacobian[at]
        # Newton's method can do without an infinite slope, such as that of a square root at 0.
        slope = registers[entry[2]] if abs(registers[entry[2]]) < math.inf else 0.0
        work.jacobian[entry[0]][entry[1]] = slope
        if entry[0] == entry[1] and not progress[ACCEPTED] and slope:
            progress[STEP] = min(progress[STEP], 1 / abs(slope))  # as the quickest process takes
    for guard in range(len(equations.guards)):
        work.guarded[guard][0] = registers[equations.guards[guard]]
    return is_sound


def try_step(
    method: Method, equations: Equations, work: Work, step: float, latest: float, tolerance: float
) -> float:
    """Fill `work.rises`. Return the error over the tolerance, or -1 to hand over."""
    progress, state, live, units = work.progress, work.state, work.live, work.units
    rises, residuals, registers = work.rises, work.residuals, work.registers
    predict(method.nodes, method.weights, work.earlier, rises, progress[LAST_STEP] / step)
    iteration, last, ratio, has_converged = 0, 1.0, 0.0, False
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
            registers[0], own, residual = min(time, latest), rises[stage], residuals[stage]
            for i in range(len(state)):
                registers[1 + i] = state[i] + own[i]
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
        ratio = size / last if iteration else 0.5
        if size * ratio <= _OF_THE_TOLERANCE * tolerance * (1 - min(ratio, 0.9)):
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
        iteration, last = iteration + 1, size
    if iteration and ratio > _SERVING_WELL:
        progress[FACTORISED] = 0.0
    # The error follows from how far the polynomial's slope is from the true one at the start.
    subtract_slope(work.change, method.start_slope, rises, step)
    errors, error, whole = work.modes[0], 0.0, rises[len(rises) - 1]
    for i in range(len(state)):
        errors[i] = complex(work.change[i] / units[i], 0.0)
    substitute(work.matrices[0], work.pivots[0], errors)
    for i in range(len(state)):
        end = state[i] + whole[i]
        own_error = abs(errors[i].real) * live[i] * (units[i] / max(work.sizes[i], abs(end)))
        if not own_error < math.inf or (end < -work.floors[i] and not equations.signed[i]):
            return _FAILED
        error = max(error, own_error / tolerance)
    return -1.0 if is_alarmed and error <= 1 else error


def predict(nodes: Any, weights: Any, earlier: Any, rises: Any, ratio: float) -> None:
    """Start the stages on the last step's polynomial, if the `ratio` of that step to this allows."""
    for stage in range(len(nodes)):
        own = rises[stage]
        for i in range(len(own)):
            own[i] = 0.0
        if not 0.5 <= ratio < 100:
            continue
        product = place = 1 + nodes[stage] / ratio
        for other in range(len(nodes)):
            product *= place - nodes[other]
        for other in range(len(nodes)):
            weight, before = product * weights[other] / (place - nodes[other]), earlier[other]
            if other == len(nodes) - 1:  # this step starts where that stage lies
                weight -= 1
            for i in range(len(own)):
                own[i] += weight * before[i]


def subtract_slope(change: Any, weights: Any, rises: Any, step: float) -> None:
    """Take from `change` the polynomial's slope at the place that `weights` are for."""
    for stage in range(len(weights)):
        weight, own = weights[stage] / step, rises[stage]
        for i in range(len(change)):
            change[i] -= weight * own[i]


def crossing(values: Any, nodes: Any) -> float:
    """Return the share of the step at which a guard's `values` first change sign.

    It is 2 if they surely do not, and -1 if the step is too long to tell.
    """
    least = most = values[0]
    gentlest, steepest, share, before = math.inf, -math.inf, 2.0, 0.0
    for stage in range(len(nodes)):
        value, rise = values[1 + stage], values[1 + stage] - values[stage]
        least, most, slope = min(least, value), max(most, value), rise / (nodes[stage] - before)
        gentlest, steepest = min(gentlest, slope), max(steepest, slope)
        if share > 1 and least != most and not (least > 0 or most < 0):
            share = before - values[stage] / slope if slope else before
        before = nodes[stage]
    is_straight = steepest - gentlest <= min(abs(steepest), abs(gentlest))
    is_clear = share > 1 and min(abs(least), abs(most)) >= _MARGIN * (most - least)
    return share if is_straight or is_clear or share <= 1 else -1.0


def to_mode(weights: Any, residuals: Any, units: Any, values: Any) -> None:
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
    """Add one correction of Newton's method to the `rises`, and return its relative size."""
    largest, stages = 0.0, len(rises)
    for i in range(len(state)):
        total = 0.0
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
    """Move the state to the end of the step. False if it has left the range that is followed."""
    is_in_range = True
    for i in range(len(state)):
        rise = 0.0
        for stage in range(len(rises)):
            rise = earlier[stage][i] = rises[stage][i]
        value = state[i] + rise
        if not signed[i]:
            value = max(value, 0.0)
            if value > floors[i]:  # it has arrived, and is followed however low it sinks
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
    """Eliminate with partial pivoting, in place. The diagonal ends up holding its own inverse."""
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
    """Solve the linear equations of a factorised matrix, in place."""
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
    """Return what NumPy would, also where Python's own functions would raise an error."""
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
    """Read the table that starts at `first`, which is packed as in `patchpop.expressions.series`."""
    rows, period, is_linear = int(series[first]), series[first + 1], series[first + 2]
    low = first + 5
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
