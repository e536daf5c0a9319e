"""Compute the Floquet exponent: the growth rate of a linear system whose rates and pulses repeat.

It multiplies matrix exponentials over one period, by the commutator-free Magnus method of order
four (Blanes and Moan 2006), which is exact between jumps where the rates are constant. A *cell* is
one species in one patch.

A `RareSystem` is the ODE of the rare species, linearised at zero density, and a `Linear` is that
system at one time. Its *variables* are the cells, or their totals if it is aggregated; `spread` and
`gather` convert between the two. A *pulse* is an intervention that changes the densities at once.
The *monodromy matrix* carries the variables through one period. A `Mode` holds an eigenvalue, its
error, and two vectors: `shares` and `importance`.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from meanfield.invasion.linearised import Linear, RareSystem
from meanfield.invasion.periods import pulse_times
from meanfield.markov.perron import Mode, leading_mode
from patchpop.arrays import Array
from patchpop.errors import LimitError
from patchpop.expressions.discontinuities import smooth_intervals

# These are the Gauss points of a step, and the weights with which the Magnus method mixes them.
_GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_HEAVY, _LIGHT = 0.25 + math.sqrt(3) / 6, 0.25 - math.sqrt(3) / 6
_MOST_DENSE = 600  # Dense matrices are affordable for up to this many variables.
_MOST_WORK = 2e9  # One pass through the period may take at most this many multiplications.
# Above this norm the series needs so many terms that a dense exponential is preferred.
_DENSE_NORM = 60
# The series is summed in pieces of at most this norm, so that its terms cannot overflow.
_PIECE_NORM = 50
# The series ends once a term is below this share of the sum, which is near rounding.
_SERIES_TOLERANCE = 1e-14
# The residents are read this share of the time before a pulse, so that it has not yet acted.
_JUST_BEFORE = 1e-9
# These are the relative tolerances of the exponent in small and large systems. The steps of a large
# system cost more, so it gets the looser one.
_SMALL_TOLERANCE, _LARGE_TOLERANCE = 1e-8, 1e-5
# An interval below this share of the period is rounding between two jumps at one time.
_SAME_TIME = 1e-13
# Each factor adds about this relative error for each unit of its norm.
_ROUNDING = 1e-15
# ARPACK aims at this relative error, with this many basis vectors and at most this many restarts.
_ARNOLDI_TOLERANCE, _ARNOLDI_VECTORS, _ARNOLDI_RESTARTS = 1e-9, 30, 60
# If the left and right eigenvectors overlap less than this, the eigenvalue is ill-conditioned.
_LEAST_OVERLAP = 1e-5


class _Factor:
    """One factor of the monodromy matrix: `exp(matrix)`, or the matrix itself if `is_jump`.

    It acts on row vectors. `work` estimates the multiplications needed to apply a sparse factor.
    """

    def __init__(self, matrix: Any, is_jump: bool = False) -> None:
        count, self._matrix, self._is_jump = matrix.shape[0], matrix, is_jump
        # Adding this to the diagonal leaves no negative entry there, so the series does not cancel.
        self._shift = 0.0 if is_jump else max(0.0, -matrix.diagonal().min())
        self.norm = 0.0 if is_jump else abs(float(matrix.sum(axis=1).max()) + self._shift)
        is_sparse = sparse.issparse(matrix)
        self._is_dense = not is_jump and (
            not is_sparse or (count <= _MOST_DENSE and self.norm > _DENSE_NORM)
        )
        if not self._is_dense:
            self._positive = matrix + self._shift * sparse.eye_array(count)
        self.work = 0 if self._is_dense else (1 + 3 * self.norm) * matrix.size

    def times(self, vectors: Array, backward: bool) -> Array:
        """Return `vectors[variable, ...]` carried through this factor.

        Forward, the vectors are densities. If `backward` is true, they are reproductive values,
        which are carried back in time.
        """
        if self._is_dense:
            return (self._dense if backward else self._dense.T) @ vectors
        matrix = self._positive if backward else self._positive.T
        if self._is_jump:
            return matrix @ vectors
        # This is uniformisation. SciPy's expm_multiply would spend most of its time on norms.
        pieces = max(1, math.ceil(self.norm / _PIECE_NORM))
        for _ in range(pieces):
            term, total = vectors, vectors.copy()
            for order in itertools.count(1):
                term = matrix @ term / (order * pieces)
                total += term
                if (
                    order > self.norm / pieces
                    and not np.abs(term).max() > _SERIES_TOLERANCE * np.abs(total).max()
                ):
                    break
            vectors = total * math.exp(-self._shift / pieces)
        return vectors

    @cached_property
    def _dense(self) -> Array:
        """The dense exponential, without the negative entries that rounding can leave."""
        matrix = self._matrix.toarray() if sparse.issparse(self._matrix) else self._matrix
        return np.maximum(linalg.expm(matrix), 0)


class _Step(NamedTuple):
    """A factor, with the share of the period that the state after it stands for.

    That share is `weight`. Steps that have one also hold the `linear` system at about their time.
    """

    factor: _Factor
    weight: float = 0.0
    linear: Linear | None = None


def floquet_mode(system: RareSystem, others: Callable[[Array], Array]) -> Mode:
    """Return the Floquet exponent of `system`, with each cell's mean share and importance.

    The period is the model's whole run. `others` gives the other species' densities at an array of
    times. The number of steps is doubled until the exponent converges, or up to a limit, and the
    last change counts toward its error.
    """
    period, due = system.model.until, pulse_times(system.model)
    just_before = np.array(sorted(due)) * (1 - _JUST_BEFORE)
    jumps = {}
    for time, before, density in zip(sorted(due), just_before, others(just_before), strict=True):
        linear = system.at(before, density)
        jump = linear.spread @ system.jump(due[time], time, density) @ linear.gather
        jumps[time] = _Step(_Factor(jump, is_jump=True))
    is_small = system.is_small
    tolerance = _SMALL_TOLERANCE if is_small else _LARGE_TOLERANCE
    previous_rate, start = math.nan, None
    for count in 2 ** np.arange(6 if is_small else 2, 12):
        steps = _steps(system, others, jumps, int(count))
        if sum(step.factor.work for step in steps) > _MOST_WORK:
            raise _too_hard(system)
        mode, start = _monodromy_mode(system, steps, start)
        rate = mode.value / period
        error = abs(rate - previous_rate) if np.isfinite(rate) else 0.0
        if error <= tolerance * (abs(rate) + 1 / period) + mode.error:
            break
        previous_rate = rate
    mode = _averaged(system, steps, mode) if np.isfinite(rate) else mode
    return mode._replace(value=rate, error=error + mode.error)


def _steps(
    system: RareSystem, others: Callable[[Array], Array], jumps: dict[float, _Step], count: int
) -> list[_Step]:
    """Return the factors of one period, in order, for at least `count` Magnus steps.

    Steps end wherever a rate jumps, and at the pulses, whose factors `jumps` gives by time. Each
    Magnus step has two factors, built from the rates at its two Gauss points.
    """
    model, period = system.model, system.model.until
    intervals = smooth_intervals(model.formulas, period)
    edges = np.unique([0.0, *(each.end for each in intervals), *jumps])
    longest = min(period / count, 4 / count * min(each.longest for each in intervals))
    pieces = [
        np.linspace(start, end, 1 + math.ceil((end - start) / longest))[1:]
        for start, end in itertools.pairwise(edges)
        if end in jumps or end - start > _SAME_TIME * period
    ]
    ends = np.concatenate(pieces)
    widths = np.diff(ends, prepend=0)
    nodes = (ends - widths)[:, None] + widths[:, None] * _GAUSS
    times, at = np.unique(nodes, return_inverse=True)
    states, steps = others(times), []
    made: dict[tuple[int, str], _Factor] = {}
    for end, width, pair in zip(ends.tolist(), widths, at.reshape(-1, 2), strict=True):
        early, late = (system.at(times[node], states[node]) for node in pair)
        # The rates are constant here, so steps of equal width can share one factor.
        if early is late:
            key = (id(early), f"{width:.13g}")
            if key not in made:
                made[key] = _Factor(width / 2 * early.matrix)
            first = second = made[key]
        else:
            first = _Factor(width * (_HEAVY * early.matrix + _LIGHT * late.matrix))
            second = _Factor(width * (_LIGHT * early.matrix + _HEAVY * late.matrix))
        steps += [_Step(first, width / period, early), _Step(second)]
        if end in jumps:
            steps.append(jumps[end])
    return steps


def _carried(vectors: Array, steps: Iterable[_Step], backward: bool = False) -> tuple[Array, float]:
    """Carry `vectors` through `steps`, and return them scaled to a largest entry of 1.

    The second result is the logarithm of the scale that was divided out.
    """
    logarithm = 0.0
    for step in steps:
        vectors = step.factor.times(vectors, backward)
        largest = np.abs(vectors).max()
        if not largest:
            return vectors, -math.inf
        vectors, logarithm = vectors / largest, logarithm + math.log(largest)
    return vectors, logarithm


def _monodromy_mode(system: RareSystem, steps: list[_Step], start: Any) -> tuple[Mode, Any]:
    """Return the leading mode of the monodromy matrix, and the `start` for the next call.

    The mode's value is the logarithm of the Floquet multiplier, and its `importance` holds the
    reproductive values. A small system forms the whole matrix. A large one uses Arnoldi iteration
    from the two vectors in `start`, if there are any.
    """
    assert steps[0].linear is not None
    count = steps[0].linear.matrix.shape[0]
    rounding = _ROUNDING * sum(1 + step.factor.norm for step in steps) / system.model.until
    if count <= _MOST_DENSE:
        monodromy, scale = _carried(np.eye(count), steps)
        if not np.isfinite(monodromy).all():
            raise _too_hard(system)
        forward, backward = leading_mode(monodromy.T), leading_mode(monodromy)
        if not forward.value > 0:
            even = np.full(len(system.cells), 1 / len(system.cells))
            return Mode(-math.inf, even, even, 0), None
        value = scale + math.log(forward.value)
        return Mode(value, forward.shares, backward.shares, rounding, forward.ties), None
    scale, vectors = _carried(np.ones(count), steps)[1], []
    for back in (False, True):

        def multiplied(vector: Array, back: bool = back) -> Array:
            """Return `vector` carried through the period, and divided by exp(`scale`)."""
            carried, logarithm = _carried(vector, steps[::-1] if back else steps, back)
            return carried * math.exp(logarithm - scale)

        try:
            operator = LinearOperator((count, count), multiplied, dtype=float)
            first = np.ones(count) if start is None else start[back]
            (root,), found = eigs(
                operator,
                1,
                which="LR",
                v0=first,
                tol=_ARNOLDI_TOLERANCE,
                ncv=_ARNOLDI_VECTORS,
                maxiter=_ARNOLDI_RESTARTS,
            )
        except ArpackError:
            raise _too_hard(system) from None
        vectors.append(np.abs(found[:, 0]))
    if vectors[0] @ vectors[1] < _LEAST_OVERLAP:
        raise _too_hard(system)
    error = _ARNOLDI_TOLERANCE / (vectors[0] @ vectors[1]) / system.model.until
    return Mode(scale + math.log(root.real), vectors[0], vectors[1], error), vectors


def _averaged(system: RareSystem, steps: list[_Step], mode: Mode) -> Mode:
    """Return `mode` with each cell's share and importance averaged over the period.

    At each time, a cell's importance is its density times its reproductive value, scaled to add up
    to 1.
    """
    values = [mode.importance]
    for step in steps[:0:-1]:
        values.append(_carried(values[-1], [step], backward=True)[0])
    state, (shares, importance) = mode.shares, np.zeros((2, len(system.cells)))
    for step, value in zip(steps, values[::-1], strict=True):
        state = _carried(state, [step])[0]
        if step.linear:
            cells = state @ step.linear.spread
            both = cells * (step.linear.gather @ value)
            shares += step.weight * cells / cells.sum()
            importance += step.weight * (both / both.sum() if both.any() else cells / cells.sum())
    return mode._replace(shares=shares, importance=importance)


def _too_hard(system: RareSystem) -> LimitError:
    """Return the error for a system whose Floquet exponent cannot be computed."""
    return LimitError(
        f"{system.model.source}: the growth over one period could not be found for {len(system.cells):,} "
        "species times patches. If the moves are far faster than the seasons, give --aggregated; or "
        "else use `solve` from a small start."
    )
