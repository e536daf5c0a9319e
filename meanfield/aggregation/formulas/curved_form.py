"""A curved manifold of fast equilibria, and the projection onto it, in closed form.

`systems.curved_manifold` has both in numbers. A formula is kept only if it agrees with those.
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

_PRESENT = 1e-9  # of its scale: a coordinate below this says little of the manifold's shape
_AGREES = 1e-6  # of the terms of a weight's effect


class CurvedBalance:
    """Builds `settled`, whose weights are the projection. `seen[row, total]` lie along the solution."""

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
        self._home = np.flatnonzero(self.model.home).tolist()
        self._cells = [self._symbol(cell) for cell in range(self.model.initial.size)]
        # A manifold that moves with the time adds a term that has no formula here.
        solved = None if system.full.is_driven else limit.attempt(self._solved, 0.6)
        self.settled = solved or self._unsolved()

    def density(self, species: int, patch: int | None) -> Any:
        return density_in(self.settled.densities, len(self.model.patches), species, patch)

    def _symbol(self, cell: int) -> Any:
        if cell not in self._home:
            return sympy.S.Zero
        alone = 1.0 * (np.arange(self.model.initial.size) == cell)
        for total, weights in zip(self._totals, self._coordinates, strict=True):
            if np.array_equal(weights, alone):
                return total
        return sympy.Symbol(total_with(self.model, alone).name)

    def _unsolved(self) -> Settled:
        """Each density goes by its own name, and so does each weight of the projection."""
        settled = Settled(self._cells, [])
        settled.unsolved = [
            self._cells[c] for c in self._home if self._cells[c] not in self._totals
        ]
        patches = len(self.model.patches)
        names = [total_with(self.model, row).name for row in np.eye(len(self._cells))[self._home]]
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
            own = np.column_stack([value_at(w, probes.values) + 0 * values[:, 0] for w in formulas])
            errors = np.abs(own - values[:, self._home])
            if not (errors <= _AGREES * np.abs(own).max(axis=1, keepdims=True)).all():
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
        """Solve W Df = 0 and W Dh = I, where h gives the densities from the coordinates."""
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
        """Return the manifold at points near the solution, and its weights `[probe, total, cell]`."""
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
