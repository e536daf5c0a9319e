"""This module follows a probability distribution through time, on a fixed set of states.

It solves dp/dt = A p, where the *generator* A has the rate from state j to state i in row i and
column j, and columns that add up to 0. Of three methods it takes the cheapest that applies:

- Uniformisation (Jensen 1953) needs about one product with A for each jump of the busiest state.
- The shift-and-invert Arnoldi method (van den Eshof and Hochbruck 2006) needs one sparse LU
  factorisation, however fast the jumps are.
- If the rates depend on the time, one of SciPy's Runge-Kutta solvers does it.

Each function yields the distribution at each of the rising `times`, starting from `p` at `start`.
`tolerance` is the error allowed in a step, as a sum over the states.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853, Radau
from scipy.linalg import expm
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from meanfield.chains import outcomes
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
# The Krylov basis has up to this many vectors, and is tested each time that it gains this many.
_MOST_VECTORS, _VECTORS_BETWEEN_TESTS = 42, 6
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
    links, outermost = abs(matrix), 0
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
    jumps = fastest * np.diff(times, prepend=start)
    products = (jumps + outcomes.most_outcomes(4 * jumps, 0.5) / 2).sum()
    explicit = products * (_SECONDS_PER_PRODUCT + _SECONDS_PER_ENTRY * generator.nnz)
    implicit = seconds_to_factorise(generator) if explicit > _LEAST_SECONDS else np.inf
    _refuse_if_slow(min(explicit, implicit), generator)
    if explicit <= implicit:
        return _uniformised(generator, fastest, p, jumps)
    deadline.spend(implicit)
    return _by_arnoldi(generator, p, start, times, tolerance)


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


def _uniformised(generator: Any, fastest: float, p: Array, jumps: Array) -> Iterator[Array]:
    """Yield the distribution after each span of time, in which a clock ticks `jumps` times on average.

    The clock has the rate `fastest`, and at each tick the chain may jump or stay.
    """
    tick = (sparse.eye_array(len(p)) + generator / (fastest or 1)).tocsr()
    for mean in jumps:
        _, ticks, chances = outcomes.poisson(np.array([mean]))
        deadline.spend(ticks[-1] * (_SECONDS_PER_PRODUCT + _SECONDS_PER_ENTRY * tick.nnz))
        for _ in range(ticks[0]):
            p = tick @ p
        total = chances[0] * p
        for chance in chances[1:]:
            p = tick @ p
            total += chance * p
        p = total
        yield p


def _by_arnoldi(
    generator: Any, p: Array, start: float, times: Array, tolerance: float
) -> Iterator[Array]:
    """Yield the distribution at `times`, from Krylov bases of the inverse of I - shift A.

    One basis serves as many of the times as it can. If it serves none, the step is cut.
    """
    span = times[-1] - start
    shift, factors, done = span / len(times), None, 0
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
    length = np.linalg.norm(p)
    basis[0], earlier, converged = p / length, np.zeros((len(spans), 0)), 0
    for count in range(1, _MOST_VECTORS + 1):
        sizes[count - 1], vector = np.abs(basis[count - 1]).sum(), solve(basis[count - 1])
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
