"""Derive the terms of first order in epsilon of the aggregated equations, as formulas.

The slow manifold is expanded as h0 + epsilon h1, where h0 is the fast equilibrium, and h1 solves a
linear system. `systems.reduced.corrected` computes the same terms in numbers. A *cell* is one
species in one patch, and `weights` map cells to their weights in a sum. Time scale 0 is the slow
one, and the rates of time scale k are of order 1/epsilon^k.
"""

from collections.abc import Sequence
from typing import Any

import sympy
from sympy.polys.matrices import DomainMatrix
from sympy.polys.matrices.exceptions import DMError

from meanfield.aggregation.formulas.closed_form import changes_on, weighted
from meanfield.aggregation.formulas.rates import TIME, Rates
from meanfield.aggregation.formulas.settled import MOST_OPERATIONS, Settled
from meanfield.aggregation.formulas.symbolic import Opaque, exact, opaque, readable

# A correction is built from derivatives of the equilibrium, so it may be longer than that is.
_MOST_CORRECTION_OPERATIONS = 3 * MOST_OPERATIONS


def corrections_of(rates: Rates, settled: Settled, totals: Sequence[Any]) -> list[Any] | None:
    """Return the coefficient of epsilon in the equation of each of the `totals`.

    `rates` gives the model's formulas, and `settled` is the fast equilibrium. Return None if that
    has more than one condition between branches, or if there is no finite closed form of a readable
    length.
    """
    if len(settled.branches) > 1:
        return None
    test, *branch_definitions = settled.branches[0] if settled.branches else (None, {})
    by_branch = []
    for definitions in branch_definitions:
        densities = [exact(settled.written_out(x.xreplace(definitions))) for x in settled.densities]
        try:
            by_branch.append(_on_branch(rates, settled, totals, densities))
        except (DMError, ZeroDivisionError):
            return None
    found = [
        pair[0] if pair[0] == pair[-1] else opaque("if", test, *pair)
        for pair in zip(*by_branch, strict=True)
    ]
    is_sound = not any(x.has(sympy.nan, sympy.zoo) for x in found)
    is_short = max(map(sympy.count_ops, found)) <= _MOST_CORRECTION_OPERATIONS
    return [readable(x) for x in found] if is_sound and is_short else None


def _on_branch(rates: Rates, settled: Settled, totals: Sequence[Any], h0: list[Any]) -> list[Any]:
    """Return each total's coefficient of epsilon, where the fast equilibrium is `h0` by cell.

    h1 is the shift of the densities that keeps the manifold invariant to first order and leaves the
    totals unchanged. The coefficient is the response of the slow rates to h1, plus their own
    derivative with respect to epsilon.
    """
    is_habitable = rates.model.home.ravel().tolist()
    cells = [sympy.Dummy() if is_home else sympy.S.Zero for is_home in is_habitable]
    at_equilibrium = {x: value for x, value in zip(cells, h0, strict=True) if x != 0}

    def change(time_scale: int, weights: dict[int, Any], order: int = 0) -> Any:
        """Return the coefficient of epsilon^order in a sum's rate of change on one time scale."""
        return settled.written_out(weighted(changes_on(rates, time_scale, cells, order), weights))

    def slopes(time_scale: int, weights: dict[int, Any]) -> list[Any]:
        """Return the gradient of that rate of change by the densities, at the fast equilibrium."""
        rate = change(time_scale, weights)
        return [rate.diff(x).xreplace(at_equilibrium) for x in at_equilibrium]

    slow = [change(0, weights).xreplace(at_equilibrium) for weights in settled.weights]
    # This is how fast each cell of h0 moves, through the time and the slow change of the totals.
    velocity = [
        (cell, x.diff(TIME) + sum(x.diff(y) * dy for y, dy in zip(totals, slow, strict=True)))
        for cell, x in enumerate(h0)
    ]
    # The first rows of the system for h1 keep the manifold invariant.
    rows = []
    for scale, sums in settled.balanced.items():
        for weights in sums:
            forcing = (change(scale - 1, weights) + change(scale, weights, 1)).xreplace(
                at_equilibrium
            )
            motion = settled.written_out(weighted(velocity, weights)) if scale == 1 else 0
            rows.append([*slopes(scale, weights), motion - forcing])
    for weights in settled.weights:  # These rows say that h1 changes no total.
        cell_weights = [
            exact(weights.get(cell, 0)) for cell, is_home in enumerate(is_habitable) if is_home
        ]
        rows.append([*map(settled.written_out, cell_weights), 0])
    h1 = _solved(sympy.Matrix(rows))
    return [
        sympy.factor(
            change(0, weights, 1).xreplace(at_equilibrium)
            + sum(a * b for a, b in zip(slopes(0, weights), h1, strict=True))
        )
        for weights in settled.weights
    ]


def _solved(rows: Any) -> list[Any]:
    """Return the solution of the linear system whose augmented matrix is `rows`.

    Each `Opaque` call, such as a min or an exp, counts as one more symbol.
    """
    hidden = {part: sympy.Dummy() for part in rows.atoms(Opaque)}
    matrix = DomainMatrix.from_Matrix(rows.xreplace(hidden)).to_field()
    solution = matrix[:, :-1].lu_solve(matrix[:, -1:]).to_Matrix()
    return list(solution.xreplace({dummy: part for part, dummy in hidden.items()}))
