"""Find a curved manifold of fast equilibria, and the projection onto it, in closed form.

The slow variables, here called totals, are coordinates on the manifold. The projection says how
much a slow change in each *cell* (one species in one patch) changes them, once the fast processes
have settled again. `systems.reduced.curved_manifold` computes both in numbers, and a formula is
kept only if it agrees with those. That is tested at *probes*, which are sample points on the
manifold.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
from sympy.polys.matrices.exceptions import DMError

from meanfield.aggregation.formulas.closed_form import (
    PROBES,
    NoClosedForm,
    Probes,
    changes_on,
    density_in,
    solution_of,
    weighted,
)
from meanfield.aggregation.formulas.rates import TIME, Rates
from meanfield.aggregation.formulas.settled import MOST_OPERATIONS, Settled
from meanfield.aggregation.formulas.symbolic import exact, number, row_reduced, tidied, value_at
from meanfield.aggregation.formulas.time_limit import TimeLimit
from meanfield.aggregation.variables import Total, total_with
from meanfield.systems.reduced.projected import ProjectedSystem
from patchpop.arrays import Array

# A coordinate below this share of its scale says little about the manifold's shape.
_PRESENT = 1e-9
# A formula may differ from the numerical projection by this share of a total's largest weight.
_AGREES = 1e-6
# Solving gets only this share of the time that is left, so that later algebra has some too.
_TIME_FOR_SOLVING = 0.6


class CurvedBalance:
    """Solve for a curved manifold, and store it in `settled`, whose weights are the projection.

    `rates` gives the model's formulas, and `system` is the numerical reduction. `totals` are the
    coordinates, and `seen[row, total]` holds their values along the solution. If no closed form is
    found within the time `limit`, densities and weights keep names of their own.
    """

    def __init__(
        self,
        rates: Rates,
        system: ProjectedSystem,
        totals: Sequence[Total],
        seen: Array,
        limit: TimeLimit,
    ) -> None:
        self.rates, self.model, self._system, self._seen = rates, rates.model, system, seen
        self._totals = [sympy.Symbol(total.name) for total in totals]
        self._coordinates = system.manifold.weights
        # These are the cells in which the species can live.
        self._home = np.flatnonzero(self.model.home).tolist()
        self._cells = [self._symbol(cell) for cell in range(self.model.initial.size)]
        # A manifold that moves with the time adds a term that has no formula here.
        solved = None if system.full.is_driven else limit.attempt(self._solved, _TIME_FOR_SOLVING)
        self.settled = solved or self._unsolved()

    def density(self, species: int, patch: int | None) -> Any:
        """Return the equilibrium density of `species` in `patch`, or its total for None."""
        return density_in(self.settled.densities, len(self.model.patches), species, patch)

    def _symbol(self, cell: int) -> Any:
        """Return the symbol of a cell, or 0 where its species cannot live.

        A cell that is itself a coordinate has that coordinate's symbol.
        """
        if cell not in self._home:
            return sympy.S.Zero
        unit_weights = 1.0 * (np.arange(self.model.initial.size) == cell)
        for total, weights in zip(self._totals, self._coordinates, strict=True):
            if np.array_equal(weights, unit_weights):
                return total
        return sympy.Symbol(total_with(self.model, unit_weights).name)

    def _unsolved(self) -> Settled:
        """Return an equilibrium in which each density and each weight is only a name."""
        settled = Settled(self._cells, [])
        settled.unsolved = [
            self._cells[c] for c in self._home if self._cells[c] not in self._totals
        ]
        patches = len(self.model.patches)
        names = [total_with(self.model, row).name for row in np.eye(len(self._cells))[self._home]]
        # A name such as "N[east]" becomes "N, east", to go inside the brackets of a weight.
        labels = [name.replace("[", ", ").rstrip("]") if patches > 1 else name for name in names]
        for index, total in enumerate(self._totals, 1):
            stem = f"W_{total.name}" if total.name.isidentifier() else f"W_{index}"
            weights = [sympy.Symbol(f"{stem}[{label}]") for label in labels]
            settled.weights.append(dict(zip(self._home, weights, strict=True)))
            settled.unsolved += weights
            if self._system.full.is_driven:
                settled.drifts[total] = sympy.Symbol(f"drift{stem[1:]}")
        settled.unsolved += settled.drifts.values()
        return settled

    def _solved(self) -> Settled | None:
        """Return the manifold and its projection as formulas.

        Return None if they cannot be found, disagree with the numerical ones, or are too long.
        """
        cells = [self._cells[cell] for cell in self._home]
        changes = changes_on(self.rates, self._system.manifold.time_scale, self._cells)
        flows = [weighted(changes, {cell: 1}) for cell in self._home]
        relations = [
            ({self._cells[c]: exact(number(row[c])) for c in np.flatnonzero(row)}, total)
            for row, total in zip(self._coordinates, self._totals, strict=True)
        ]
        sums = [sum(w * x for x, w in terms.items()) - total for terms, total in relations]
        unknowns = [cell for cell in cells if cell not in self._totals]
        probes, numerical = self._probes()
        try:
            forms = solution_of(flows + sums, unknowns, probes)[0] if unknowns else {}
            weights = self._projection(cells, flows, forms)
        except (NoClosedForm, sympy.PolynomialError, DMError, ZeroDivisionError):
            return None
        for formulas, values in zip(weights, np.moveaxis(numerical, 1, 0), strict=True):
            # Adding 0 times a column gives a constant weight a value at every probe.
            from_formulas = np.column_stack(
                [value_at(w, probes.values) + 0 * values[:, 0] for w in formulas]
            )
            errors = np.abs(from_formulas - values[:, self._home])
            if not (errors <= _AGREES * np.abs(from_formulas).max(axis=1, keepdims=True)).all():
                return None
        if max(sympy.count_ops(w) for row in weights for w in row) > MOST_OPERATIONS:
            return None
        settled = Settled(self._cells, [dict(zip(self._home, row, strict=True)) for row in weights])
        settled.definitions = {
            x: tidied(form, self._totals, self.rates.symbolic) for x, form in forms.items()
        }
        settled.relations = [each for each in relations if each[1] not in each[0]]
        return settled

    def _projection(
        self, cells: list[Any], flows: list[Any], forms: dict[Any, Any]
    ) -> list[list[Any]]:
        """Return the projection W by total and cell, which solves W Df = 0 and W Dh = I.

        f is the fast rate of change, `flows`, of the `cells`. h gives the densities from the
        coordinates, as in `forms`. Raise `NoClosedForm` if there is no unique solution.
        """
        count = len(self._totals)
        rows = [[*(flow.diff(x).xreplace(forms) for flow in flows), *[0] * count] for x in cells]
        for total, unit in zip(self._totals, sympy.eye(count).tolist(), strict=True):
            rows.append([*(x.xreplace(forms).diff(total) for x in cells), *unit])
        reduced, pivots = row_reduced(sympy.Matrix(rows))
        if list(pivots) != list(range(len(cells))):
            raise NoClosedForm
        solution = reduced[: len(cells), len(cells) :].T
        return [[sympy.factor(weight) for weight in row] for row in solution.tolist()]

    def _probes(self) -> tuple[Probes, Array]:
        """Return the manifold at points near the solution, and W as `[probe, total, cell]`."""
        system, rng = self._system, np.random.default_rng(0)
        manifold = system.manifold
        seen = np.maximum(self._seen, _PRESENT * manifold.typical)
        points = seen[rng.integers(len(seen), size=PROBES)] * rng.uniform(0.5, 1.1, (PROBES, 1))
        points = np.vstack([seen, points * rng.uniform(0.9, 1, points.shape)])
        cells, weights = system.fast_equilibrium(points)
        is_sound = np.isfinite(weights).all(axis=(1, 2)) & (cells >= 0).all(axis=1)
        # Where a density has all but run out, the formula for it is mostly rounding.
        is_sound &= ((cells == 0) == (cells[is_sound] == 0).all(axis=0)).all(axis=1)
        sizes = np.maximum(cells, system.scales.density.ravel())
        values = {TIME: 0.0, **self.rates.values, **dict(zip(self._cells, cells.T, strict=True))}
        values |= dict(zip(self._totals, points.T, strict=True))
        probes = Probes(values, dict(zip(self._cells, sizes.T, strict=True)))
        return probes.where(is_sound), weights[is_sound]
