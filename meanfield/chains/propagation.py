"""This module follows a probability distribution through time, on a fixed set of states.

It solves dp/dt = A p, where the *generator* A has the rate from state j to state i in row i and
column j, and columns that add up to 0. Of three methods it takes the cheapest that applies:

- A Chebyshev series (Tal-Ezer and Kosloff 1984) needs only products with A. Their number grows as
  the square root of the jumps of the busiest state, unless the distribution drifts far.
- The shift-and-invert Arnoldi method (van den Eshof and Hochbruck 2006) needs one sparse LU
  factorisation, however fast the jumps are.
- If the rates depend on the time, one of SciPy's Runge-Kutta solvers does it.

A likelihood may need chances far below what those can resolve. For that there is uniformisation
(Jensen 1953), which only adds positive numbers, but needs a product for each jump of the busiest state.

Each function yields the distribution at each of the rising `times`, starting from `p` at `start`.
`tolerance` is the error allowed in a step, as a sum over the states.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853, Radau
from scipy.linalg import blas, expm
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu
from scipy.special import gammaln, ive

from meanfield.chains.space import TooManyStates
from patchpop import deadline
from patchpop.arrays import Array
from patchpop.expressions.discontinuities import SmoothInterval

# A product with the generator takes about this many seconds, and this many more for each entry.
_SECONDS_PER_PRODUCT, _SECONDS_PER_ENTRY = 1e-5, 1.5e-9
# Factorising, with the solves that follow, takes about this many seconds for each state, and this
# many for each cube of the number of states that cut the set in two.
_SECONDS_PER_STATE, _SECONDS_PER_CUBE = 3e-5, 4e-9
# It also takes at least this many, for the small dense matrices.
_LEAST_SECONDS = 0.03
# With a wider cut than this, the factors would take gigabytes.
_WIDEST_CUT = 4000
# Work that is forecast to take longer than this is refused.
_MOST_SECONDS = 900
# One Chebyshev series serves up to this many times, and is added up so many terms at once.
_TIMES_PER_SERIES, _TERMS_PER_BLOCK = 16, 12
# It is forecast to need this many terms for each square root of the jumps, which allows for drift.
_TERMS_PER_ROOT = 16
# It is taken unless forecast to be this many times slower, since it wastes less if states must be added.
_FAVOUR = 3
# It ends when the terms are this many times below the tolerance, and fails if they pass the second.
_TAIL_MARGIN, _LARGEST_TERM = 100, 1e4
# After each series that succeeds, the next may span this many times as long.
_SPAN_GROWTH = 1.2
# The Krylov basis has up to this many vectors, and is tested each time that it gains this many.
_MOST_VECTORS, _VECTORS_BETWEEN_TESTS = 42, 6
# The shift is the mean step between the times, but the whole span has at least this many.
_LEAST_SHIFTS = 10
# Rounding cannot change the total probability by this much.
_MOST_MASS_CHANGE = 1e-5
# A new vector that is shorter than this after orthogonalising shows that the basis is complete.
_BREAKDOWN = 1e-14
# A step that does not converge is cut into this many, but not beyond this share of the whole span.
_CUTS, _SHORTEST_STEP = 4, 1e-12
# Steps whose lengths agree to this many digits share a matrix exponential.
_DIGITS_ALIKE = 12
# With more jumps of the busiest state than this, an implicit solver is the quicker.
_STIFF_JUMPS = 20_000
# An explicit solver needs about this many products for each such jump, and this many at least.
_PRODUCTS_PER_JUMP, _LEAST_PRODUCTS = 4, 1000
# Working out rates anew makes a product about this many times as slow.
_COST_OF_NEW_RATES = 20
# Squaring a dense matrix takes about this many seconds for each cube of its states. The series before
# that takes about this many for each state.
_SECONDS_PER_DENSE_STEP, _LEAST_DENSE_SECONDS = 1e-10, 3e-5
# Uniformisation looks at the deadline after this many products.
_PRODUCTS_BETWEEN_CHECKS = 100
# SciPy's solvers are given a relative tolerance of this many times `tolerance`.
_RELATIVE_TOLERANCE = 10


def generator_of(rates: Any) -> Any:
    """Return the generator of the sparse `rates[from, to]`."""
    return (rates.T - sparse.diags_array(rates.sum(axis=1))).tocsr()


def seconds_to_factorise(matrix: Any) -> float:
    """Forecast the seconds for the LU factors of `matrix`, or return infinity if they would not fit.

    The cost grows as the cube of the states that cut the set in two. Those at one distance from an
    outermost state make such a cut.
    """
    links, outermost = abs(matrix).tocsr(), 0
    # Older versions of SciPy search only graphs with 32-bit indices.
    links.indices, links.indptr = links.indices.astype(np.int32), links.indptr.astype(np.int32)
    for _ in range(2):
        distances = dijkstra(links, directed=False, indices=outermost, unweighted=True)
        distances[np.isinf(distances)] = 0
        outermost = distances.argmax()
    cut = float(np.bincount(distances.astype(np.int64))[1:].max(initial=1))
    if cut > _WIDEST_CUT:
        return np.inf
    return _LEAST_SECONDS + _SECONDS_PER_STATE * matrix.shape[0] + _SECONDS_PER_CUBE * cut**3


def factorised(matrix: Any) -> Any:
    """Return the LU factors of a matrix whose diagonal outweighs the rest, which needs no pivoting."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def with_constant_rates(
    generator: Any, p: Array, start: float, times: Array, tolerance: float
) -> Iterator[Array]:
    """Follow the distribution under a `generator` that does not change."""
    fastest = -generator.diagonal().min()
    series = math.ceil(len(times) / _TIMES_PER_SERIES)
    products = series * _TERMS_PER_ROOT * (1 + math.sqrt(fastest * (times[-1] - start) / series))
    explicit = products * (_SECONDS_PER_PRODUCT + _SECONDS_PER_ENTRY * generator.nnz)
    may_be_quicker = explicit > _FAVOUR * (_LEAST_SECONDS + _SECONDS_PER_STATE * len(p))
    implicit = seconds_to_factorise(generator) if may_be_quicker else np.inf
    _refuse_if_slow(min(explicit, implicit), generator)
    if explicit <= _FAVOUR * implicit:
        return _by_chebyshev(generator, fastest or 1.0, p, start, times, tolerance)
    deadline.spend(implicit)
    return _by_arnoldi(generator, p, start, times, tolerance)


def seconds_to_uniformise(generator: Any, span: float) -> float:
    """Forecast the seconds that `by_uniformisation` takes over a `span` of time."""
    jumps = -generator.diagonal().min() * span
    return jumps * (_SECONDS_PER_PRODUCT + _SECONDS_PER_ENTRY * generator.nnz)


def by_uniformisation(
    generator: Any, p: Array, start: float, times: Array, tolerance: float
) -> Iterator[Array]:
    """Follow the distribution as a Poisson mixture of the powers of I + A / q, for the fastest rate q.

    Even the smallest chances keep their digits, down to `tolerance`.
    """
    fastest = -generator.diagonal().min() or 1.0
    step = sparse.csr_array(sparse.eye_array(len(p)) + generator / fastest)
    for span in np.diff(times, prepend=start):
        mean, surprise = fastest * span, -math.log(tolerance)
        # By Bernstein's inequality, more jumps than these have a chance below the tolerance.
        jumps = np.arange(int(mean + math.sqrt(2 * mean * surprise) + 2 * surprise / 3) + 2)
        weights = np.exp(jumps * math.log(mean) - mean - gammaln(jumps + 1))
        power, p = p, np.zeros(p.shape)
        for count, weight in enumerate(
            np.trim_zeros(weights * (weights > tolerance / len(jumps)), "b")
        ):
            if count % _PRODUCTS_BETWEEN_CHECKS == 0:
                deadline.spend()
            if weight:
                p += weight * power
            power = step @ power
        yield p


def seconds_for_transitions(generator: Any, span: float) -> float:
    """Forecast the seconds that `transitions` takes."""
    states = generator.shape[0]
    return (
        _SECONDS_PER_DENSE_STEP * states**3 * _squarings(generator, span)
        + _LEAST_DENSE_SECONDS * states
    )


def transitions(generator: Any, span: float, tolerance: float) -> Array:
    """Return the dense chances `[to, from]` after a `span` of time, by uniformisation and squaring.

    Like `by_uniformisation` it only adds, and its cost hardly grows with the rates.
    """
    squarings = _squarings(generator, span)
    tolerance, short = tolerance / 2**squarings, np.array([span / 2**squarings])
    (matrix,) = by_uniformisation(generator, np.eye(generator.shape[0]), 0.0, short, tolerance)
    for _ in range(squarings):
        deadline.spend()
        # Numbers near the least that a float can hold would make the product many times slower.
        matrix[matrix < tolerance / len(matrix)] = 0
        matrix = matrix @ matrix
    return matrix


def _squarings(generator: Any, span: float) -> int:
    """Return how often `span` must be halved until the busiest state makes at most one jump in it."""
    return math.ceil(math.log2(max(-generator.diagonal().min() * span, 1)))


def with_changing_rates(
    generator_at: Callable[[float], Any],
    change: Callable[[float, Array], Array],
    intervals: Sequence[SmoothInterval],
    p: Array,
    start: float,
    times: Array,
    tolerance: float,
) -> Iterator[Array]:
    """Follow the distribution under rates that depend on the time, and are smooth in `intervals`.

    `generator_at(t)` is the generator, and `change(t, p)` its product with `p`.
    """
    sample = generator_at(float(np.mean([start, times[-1]])))
    jumps = -sample.diagonal().min() * (times[-1] - start)
    is_stiff = jumps > _STIFF_JUMPS and seconds_to_factorise(sample) < np.inf
    seconds_each = _COST_OF_NEW_RATES * (_SECONDS_PER_PRODUCT + _SECONDS_PER_ENTRY * sample.nnz)
    products = _LEAST_PRODUCTS + _PRODUCTS_PER_JUMP * (_STIFF_JUMPS if is_stiff else jumps)
    _refuse_if_slow(products * seconds_each, sample)
    pending = list(times[::-1])
    for interval in (each for each in intervals if each.end > start):
        end = min(interval.end, times[-1])
        # The end belongs to the next interval, so the rates are read just before it.
        latest = np.nextafter(end, start)
        options = {"rtol": _RELATIVE_TOLERANCE * tolerance, "atol": tolerance / len(p)}
        if is_stiff:
            options["jac"] = lambda t, _, latest=latest: generator_at(min(t, latest)).tocsc()  # type: ignore[assignment]
        solver = (Radau if is_stiff else DOP853)(
            lambda t, p, latest=latest: change(min(t, latest), p),
            start,
            p,
            end,
            max_step=interval.longest,
            **options,
        )
        while solver.status == "running":
            deadline.spend(seconds_each * _PRODUCTS_PER_JUMP)
            if solver.step() is not None:
                raise TooManyStates(f"its rates change too sharply near t = {solver.t:.6g}")
            between = solver.dense_output() if pending and pending[-1] <= solver.t else None
            while between and pending and pending[-1] <= solver.t:
                yield between(pending.pop())
        p, start = solver.y, end
        if not pending:
            return


def _refuse_if_slow(seconds: float, generator: Any) -> None:
    if seconds > _MOST_SECONDS:
        raise TooManyStates(
            f"its {generator.shape[0]:,} states jump so fast that following them would take over "
            f"{_MOST_SECONDS // 60} minutes"
        )


def _by_chebyshev(
    generator: Any, fastest: float, p: Array, start: float, times: Array, tolerance: float
) -> Iterator[Array]:
    """Yield the distribution at `times`, from series in the Chebyshev polynomials of I + A / fastest.

    `fastest` is the largest rate of leaving a state. One series serves several times. If its terms
    grow so large that rounding would spoil their sum, it is given a shorter span.
    """
    doubled = sparse.csr_array(2 * (sparse.eye_array(len(p)) + generator / fastest))
    longest, done = np.inf, 0
    while done < len(times):
        outputs = times[done : done + _TIMES_PER_SERIES]
        outputs = outputs[outputs - start <= longest]
        wanted = outputs if len(outputs) else np.array([start + longest])
        sums = _chebyshev_sums(doubled, p, fastest * (wanted - start), tolerance)
        if sums is None:
            longest = (wanted[-1] - start) / 2
            continue
        yield from sums[: len(outputs)]
        p, start, done = sums[-1], wanted[-1], done + len(outputs)
        longest *= _SPAN_GROWTH


def _chebyshev_sums(doubled: Any, p: Array, jumps: Array, tolerance: float) -> Array | None:
    """Return exp(z (P - I)) p for each z of the rising `jumps`, or None if the terms grow too large.

    `doubled` is 2 P. The series is the sum over k of 2 exp(-z) I_k(z) T_k(P) p, with the first term
    halved, where I_k is a modified Bessel function and T_k a Chebyshev polynomial.
    """
    sums, block = np.zeros((len(jumps), len(p))), np.empty((_TERMS_PER_BLOCK, len(p)))
    # The coefficients fall off over about this many terms. T_-1 equals T_1, which starts the recurrence.
    width, before, now, first = 1 + math.sqrt(jumps[-1]), doubled @ p / 2, p, 0
    while True:
        deadline.spend(len(block) * (_SECONDS_PER_PRODUCT + _SECONDS_PER_ENTRY * doubled.nnz))
        for row in block:
            row[:] = now
            following = doubled @ now
            following -= before
            before, now = now, following
        orders, first = first + np.arange(len(block)), first + len(block)
        coefficients = np.where(orders > 0, 2, 1) * ive(orders, jumps[:, None])
        # This adds coefficients @ block in place, since a new array of that size is slow to get.
        sums = blas.dgemm(1.0, block.T, coefficients.T, 1.0, sums.T, overwrite_c=True).T
        size = width * coefficients[-1, -1] * np.abs(block[-2:]).sum()
        if not size < _LARGEST_TERM:
            return None
        if first > width and size < tolerance / _TAIL_MARGIN:
            return sums


def _by_arnoldi(
    generator: Any, p: Array, start: float, times: Array, tolerance: float
) -> Iterator[Array]:
    """Yield the distribution at `times`, from Krylov bases of the inverse of I - shift A.

    One basis serves as many of the times as it can. If it serves none, the step is cut.
    """
    span = times[-1] - start
    shift, factors, done = span / max(len(times), _LEAST_SHIFTS), None, 0
    while done < len(times):
        factors = factors or factorised(sparse.eye_array(len(p)) - shift * generator)
        # Times on the way to the next output let a basis be of use where it falls short of that.
        on_the_way = start + shift * 2.0 ** np.arange(_MOST_VECTORS)
        on_the_way = on_the_way[on_the_way + shift / 2 < times[done]]
        wanted = np.concatenate([on_the_way, times[done:]])
        basis, weights = _krylov(factors.solve, shift, p, wanted - start, tolerance)
        if not len(weights):
            shift, factors = shift / _CUTS, None
            if shift < _SHORTEST_STEP * span:
                raise TooManyStates(f"the distribution cannot be followed past t = {start:.6g}")
            continue
        for row in weights[len(on_the_way) :]:
            done += 1
            yield row @ basis
        p, start = weights[-1] @ basis, wanted[len(weights) - 1]


def _krylov(
    solve: Callable[[Array], Array], shift: float, p: Array, spans: Array, tolerance: float
) -> tuple[Array, Array]:
    """Return a basis `[vector, state]`, and the weights `[span, vector]` of the distribution.

    There are weights for as many of the first `spans` of time as have converged.
    """
    basis = np.empty((_MOST_VECTORS + 1, len(p)))
    hessenberg, sizes = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS)), np.zeros(_MOST_VECTORS)
    length, masses = np.linalg.norm(p), np.zeros(_MOST_VECTORS)
    basis[0], earlier, converged = p / length, np.zeros((len(spans), 0)), 0
    for count in range(1, _MOST_VECTORS + 1):
        sizes[count - 1], vector = np.abs(basis[count - 1]).sum(), solve(basis[count - 1])
        masses[count - 1] = basis[count - 1].sum()
        for _ in range(2):  # A second pass restores what rounding takes from the orthogonality.
            overlaps = basis[:count] @ vector
            vector -= overlaps @ basis[:count]
            hessenberg[:count, count - 1] += overlaps
        hessenberg[count, count - 1] = np.linalg.norm(vector)
        is_complete = hessenberg[count, count - 1] < _BREAKDOWN
        if is_complete or count % _VECTORS_BETWEEN_TESTS == 0:
            projected = (np.eye(count) - np.linalg.inv(hessenberg[:count, :count])) / shift
            weights = length * _first_columns(projected, spans)
            with np.errstate(all="ignore"):
                change = weights - np.pad(earlier, ((0, 0), (0, count - earlier.shape[1])))
                is_close = np.abs(change) @ sizes[:count] <= tolerance
                # Two bases that are far too small can agree by both losing all the probability.
                is_close &= np.abs(weights @ masses[:count] - p.sum()) < _MOST_MASS_CHANGE
            converged = len(spans) if is_complete else int(np.cumprod(is_close).sum())
            earlier = weights
            if converged == len(spans):
                break
        basis[count] = vector / hessenberg[count, count - 1]
    return basis[: earlier.shape[1]], earlier[:converged]


def _first_columns(matrix: Array, spans: Array) -> Array:
    """Return the first column of exp(span * matrix) for each of the rising `spans`."""
    column, columns, exponentials = np.eye(len(matrix))[0], [], {}
    # A basis that is too small can have modes that grow. The test of convergence rejects it.
    with np.errstate(all="ignore"):
        for step in np.diff(spans, prepend=0):
            key = f"{step:.{_DIGITS_ALIKE}g}"
            if key not in exponentials:
                exponentials[key] = expm(step * matrix)
            column = exponentials[key] @ column
            columns.append(column)
    return np.array(columns)
