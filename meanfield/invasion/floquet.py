"""The Floquet exponent: the growth rate of a linear system whose rates and pulses repeat.

It multiplies matrix exponentials over one period, by the commutator-free Magnus method of order four
(Blanes and Moan 2006), which is exact between jumps where the rates are constant.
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

_GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_HEAVY, _LIGHT = 0.25 + math.sqrt(3) / 6, 0.25 - math.sqrt(3) / 6
_MOST_DENSE, _MOST_WORK = 600, 2e9  # variables; multiplications in one period


class _Factor:
    """`exp(matrix)`, or with `is_jump` the matrix itself, as it acts on row vectors."""

    def __init__(self, matrix: Any, is_jump: bool = False) -> None:
        count, self._matrix, self._is_jump = matrix.shape[0], matrix, is_jump
        self._shift = 0.0 if is_jump else max(0.0, -matrix.diagonal().min())
        self.norm = 0.0 if is_jump else abs(float(matrix.sum(axis=1).max()) + self._shift)
        is_sparse = sparse.issparse(matrix)
        self._is_dense = not is_jump and (
            not is_sparse or (count <= _MOST_DENSE and self.norm > 60)
        )
        if not self._is_dense:
            self._positive = matrix + self._shift * sparse.eye_array(count)
        self.work = 0 if self._is_dense else (1 + 3 * self.norm) * matrix.size

    def times(self, vectors: Array, backward: bool) -> Array:
        """`vectors[variable, ...]`. Backward, it carries reproductive values back in time."""
        if self._is_dense:
            return (self._dense if backward else self._dense.T) @ vectors
        matrix = self._positive if backward else self._positive.T
        if self._is_jump:
            return matrix @ vectors
        # Uniformisation. SciPy's expm_multiply would spend most of its time on estimating norms.
        pieces = max(1, math.ceil(self.norm / 50))
        for _ in range(pieces):
            term, total = vectors, vectors.copy()
            for order in itertools.count(1):
                term = matrix @ term / (order * pieces)
                total += term
                if (
                    order > self.norm / pieces
                    and not np.abs(term).max() > 1e-14 * np.abs(total).max()
                ):
                    break
            vectors = total * math.exp(-self._shift / pieces)
        return vectors

    @cached_property
    def _dense(self) -> Array:
        matrix = self._matrix.toarray() if sparse.issparse(self._matrix) else self._matrix
        return np.maximum(linalg.expm(matrix), 0)


class _Step(NamedTuple):
    """A factor, and how much of the period the state after it stands for."""

    factor: _Factor
    weight: float = 0.0
    linear: Linear | None = None


def floquet_mode(system: RareSystem, others: Callable[[Array], Array]) -> Mode:
    """By cell, as means over the period, which is the model's whole run.

    `others` gives the other species' densities at some times.
    """
    period, due = system.model.until, pulse_times(system.model)
    just_before = np.array(sorted(due)) * (1 - 1e-9)
    jumps = {}
    for time, before, density in zip(sorted(due), just_before, others(just_before), strict=True):
        linear = system.at(before, density)
        jump = linear.spread @ system.jump(due[time], time, density) @ linear.gather
        jumps[time] = _Step(_Factor(jump, is_jump=True))
    is_small = system.is_small
    before, start = math.nan, None
    for count in 2 ** np.arange(6 if is_small else 2, 12):
        steps = _steps(system, others, jumps, int(count))
        if sum(step.factor.work for step in steps) > _MOST_WORK:
            raise _too_hard(system)
        mode, start = _over_period(system, steps, start)
        rate = mode.value / period
        error = abs(rate - before) if np.isfinite(rate) else 0.0
        if error <= (1e-8 if is_small else 1e-5) * (abs(rate) + 1 / period) + mode.error:
            break
        before = rate
    mode = _averaged(system, steps, mode) if np.isfinite(rate) else mode
    return mode._replace(value=rate, error=error + mode.error)


def _steps(
    system: RareSystem, others: Callable[[Array], Array], jumps: dict[float, _Step], count: int
) -> list[_Step]:
    model, period = system.model, system.model.until
    intervals = smooth_intervals(model.formulas, period)
    edges = np.unique([0.0, *(each.end for each in intervals), *jumps])
    longest = min(period / count, 4 / count * min(each.longest for each in intervals))
    pieces = [
        np.linspace(start, end, 1 + math.ceil((end - start) / longest))[1:]
        for start, end in itertools.pairwise(edges)
        if end in jumps or end - start > 1e-13 * period
    ]
    ends = np.concatenate(pieces)
    widths = np.diff(ends, prepend=0)
    nodes = (ends - widths)[:, None] + widths[:, None] * _GAUSS
    times, at = np.unique(nodes, return_inverse=True)
    states, steps = others(times), []
    made: dict[tuple[int, str], _Factor] = {}
    for end, width, pair in zip(ends.tolist(), widths, at.reshape(-1, 2), strict=True):
        early, late = (system.at(times[node], states[node]) for node in pair)
        if early is late:
            if (key := (id(early), f"{width:.13g}")) not in made:
                made[key] = _Factor(width / 2 * early.matrix)
            first = second = made[key]
        else:
            first = _Factor(width * (_HEAVY * early.matrix + _LIGHT * late.matrix))
            second = _Factor(width * (_LIGHT * early.matrix + _HEAVY * late.matrix))
        steps += [_Step(first, width / period, early), _Step(second)]
        steps += [jumps[end]] if end in jumps else []
    return steps


def _carried(vectors: Array, steps: Iterable[_Step], backward: bool = False) -> tuple[Array, float]:
    """Scaled to a largest entry of 1, with the logarithm of the scale."""
    logarithm = 0.0
    for step in steps:
        vectors = step.factor.times(vectors, backward)
        if not (largest := np.abs(vectors).max()):
            return vectors, -math.inf
        vectors, logarithm = vectors / largest, logarithm + math.log(largest)
    return vectors, logarithm


def _over_period(system: RareSystem, steps: list[_Step], start: Any) -> tuple[Mode, Any]:
    """Its value is the logarithm of the multiplier, and its `importance` the reproductive values."""
    assert steps[0].linear is not None
    count = steps[0].linear.matrix.shape[0]
    rounding = 1e-15 * sum(1 + step.factor.norm for step in steps) / system.model.until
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
            own, logarithm = _carried(vector, steps[::-1] if back else steps, back)
            return own * math.exp(logarithm - scale)

        try:
            operator = LinearOperator((count, count), multiplied, dtype=float)
            first = np.ones(count) if start is None else start[back]
            (root,), found = eigs(operator, 1, which="LR", v0=first, tol=1e-9, ncv=30, maxiter=60)
        except ArpackError:
            raise _too_hard(system) from None
        vectors.append(np.abs(found[:, 0]))
    if vectors[0] @ vectors[1] < 1e-5:  # the eigenvalue is then ill-conditioned
        raise _too_hard(system)
    error = 1e-9 / (vectors[0] @ vectors[1]) / system.model.until
    return Mode(scale + math.log(root.real), vectors[0], vectors[1], error), vectors


def _averaged(system: RareSystem, steps: list[_Step], mode: Mode) -> Mode:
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
    return LimitError(
        f"{system.model.source}: the growth over one period could not be found for {len(system.cells):,} "
        "species times patches. If the moves are far faster than the seasons, give --aggregated; or "
        "else use `solve` from a small start."
    )
