"""The equilibrium of any fast processes in closed form, where elimination finds one.

The numerical equilibrium at many totals says which factor of an equation, and which root, is the
one that attracts. A formula is kept only if it agrees with all of them.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components

from meanfield.aggregation.formulas.rates import TIME, Rates
from meanfield.aggregation.formulas.settled import MOST_OPERATIONS, Settled, Sum
from meanfield.aggregation.formulas.symbolic import (
    exact,
    number,
    opaque,
    simplest,
    tidied,
    value_at,
)
from meanfield.aggregation.formulas.time_limit import TimeLimit
from meanfield.aggregation.variables import Total, total_with
from meanfield.systems.full import FullSystem
from meanfield.systems.moves import representative_times
from meanfield.systems.reduced.slow_manifold import Level, levels_of
from patchpop.arrays import Array

PROBES = 60


class NoClosedForm(Exception):
    """Elimination finds no formula that agrees with the numerical equilibrium."""


class Probes(NamedTuple):
    """The numerical equilibrium at many totals."""

    values: dict[Any, Any]  # by symbol
    sizes: dict[Any, Array]  # by unknown: what its error is measured against

    def where(self, chosen: Array) -> "Probes":
        return Probes(*({k: v[chosen] if np.ndim(v) else v for k, v in d.items()} for d in self))

    def vanishes(self, polynomial: Any) -> bool:
        terms = [value_at(term, self.values) for term in sympy.Add.make_args(polynomial)]
        return bool(np.all(np.abs(sum(terms)) <= 1e-6 * sum(map(np.abs, terms))))

    def agree(self, unknown: Any, formula: Any) -> bool:
        error = np.abs(value_at(formula, self.values) - self.values[unknown])
        return bool(np.all(error <= 1e-6 * self.sizes[unknown]))


class FastBalance:
    """Builds `settled`. `seen[row, total]` are totals along the solution."""

    def __init__(
        self, rates: Rates, totals: Sequence[Total], seen: Array, limit: TimeLimit
    ) -> None:
        self.rates, self.model, self._seen = rates, rates.model, seen
        self.full, self.count = FullSystem(self.model), len(self.model.patches)
        self.levels = levels_of(self.full)
        self._totals = [sympy.Symbol(total.name) for total in totals]
        home = np.flatnonzero(self.model.home).tolist()
        self._cells = {
            cell: self._symbol(row)
            for cell, row in zip(home, self.levels[0].variables, strict=True)
        }
        self.has_numeric_weights = False
        self._sums = [[{cell: 1} for cell in home]]
        for level in self.levels:
            self._sums.append([self._weights(level, row, limit) for row in level.weights])
        solved = limit.attempt(self._solved, 0.5)
        self.settled = solved or self._unsolved()
        for level, variables in zip(self.levels, self._sums, strict=False):
            spare = qr(level.sums, pivoting=True)[2][: len(level.sums)]
            own = [each for at, each in enumerate(variables) if at not in spare]
            self.settled.balanced[level.time_scale] = own

    def density(self, species: int, patch: int | None) -> Any:
        return density_in(self.settled.densities, self.count, species, patch)

    def _symbol(self, weights: Array) -> Any:
        same = (np.allclose(row, weights, 1e-9, 0) for row in self.levels[-1].weights)
        own = next((t for t, is_same in zip(self._totals, same, strict=True) if is_same), None)
        return own or sympy.Symbol(total_with(self.model, weights).name)

    def _unsolved(self) -> Settled:
        """Each density goes by its own name."""
        densities = [self._cells.get(cell, sympy.S.Zero) for cell in range(len(self.full.start))]
        settled = Settled(densities, self._sums[-1])
        settled.unsolved = [name for name in self._cells.values() if name not in self._totals]
        for total, weights in zip(self._totals, self._sums[-1], strict=True):
            if total not in self._cells.values():
                settled.relations.append(({densities[c]: w for c, w in weights.items()}, total))
        return settled

    def _weights(self, level: Level, row: Array, limit: TimeLimit) -> Sum:
        """A conversion, or the chance of one way out of several, can be a weight."""
        own = {int(cell): exact(number(row[cell])) for cell in np.flatnonzero(row)}
        if not self.rates.symbolic:
            return own
        found = limit.attempt(partial(self._weights_in_symbols, level, own), 0.2)
        self.has_numeric_weights |= found is None
        return found or own

    def _weights_in_symbols(self, level: Level, own: Sum) -> Sum | None:
        by_cell = self._unsolved_densities()
        rows: dict[Any, Sum] = defaultdict(lambda: dict.fromkeys(own, 0))
        for each in self.levels[: self.levels.index(level) + 1]:
            for cell, change in changes_on(self.rates, each.time_scale, by_cell):
                if cell in own:
                    factor, shape = exact(change).as_independent(*by_cell, TIME, as_Add=False)
                    rows[each.time_scale, shape][cell] += factor
        matrix = sympy.Matrix([[0] * len(own), *(list(row.values()) for row in rows.values())])
        if all(sympy.cancel(x) == 0 for x in matrix @ sympy.Matrix(list(own.values()))):
            return own
        if len(kernel := matrix.nullspace(simplify=sympy.cancel)) != 1:
            return None
        fixed = max(range(len(own)), key=lambda at: (list(own.values())[at] == 1, at))
        scale = list(own.values())[fixed] / kernel[0][fixed]
        return {cell: sympy.factor(x * scale) for cell, x in zip(own, kernel[0], strict=True)}

    def _unsolved_densities(self) -> list[Any]:
        return [self._cells.get(cell, sympy.S.Zero) for cell in range(len(self.full.start))]

    def _solved(self) -> Settled | None:
        settled = Settled(self._unsolved_densities(), self._sums[-1])
        unknowns = list(self._cells.values())
        for level, variables, sums in zip(self.levels, self._sums, self._sums[1:], strict=False):
            totals = [self._symbol(row) for row in level.weights]
            changes = changes_on(self.rates, level.time_scale, settled.densities)
            balances = [weighted(changes, variable) for variable in variables]
            relations = [
                (self._in_variables(level, row, own, unknowns, variables), total)
                for row, own, total in zip(level.sums, sums, totals, strict=True)
            ]
            balances += [sum(w * x for x, w in terms.items()) - total for terms, total in relations]
            try:
                probes = self._probes(level, unknowns, totals)
                forms, branches = solution_of(
                    balances, [x for x in unknowns if x not in totals], probes
                )
            except (NoClosedForm, sympy.PolynomialError):
                return None
            if level is self.levels[-1]:
                symbolic = self.rates.symbolic
                settled.definitions = {x: tidied(f, totals, symbolic) for x, f in forms.items()}
                settled.relations = [each for each in relations if each[1] not in each[0]]
                settled.branches = branches
            elif branches:
                return None
            else:
                settled.densities = [each.xreplace(forms) for each in settled.densities]
            unknowns = totals
        return settled

    def _in_variables(
        self, level: Level, row: Array, weights: Sum, names: list[Any], variables: list[Sum]
    ) -> Sum:
        """A sum of cells as one of the level's variables."""
        terms = {}
        for at in np.flatnonzero(row).tolist():
            is_own = (level.variables[at] > 0) & (np.count_nonzero(level.variables, axis=0) == 1)
            cell = int(is_own.argmax())
            own = weights[cell] / variables[at][cell] if is_own.any() else exact(number(row[at]))
            terms[names[at]] = own
        return terms

    def _probes(self, level: Level, unknowns: list[Any], totals: list[Any]) -> Probes:
        rng, typical = np.random.default_rng(0), np.abs(level.sums) @ level.typical
        decades = np.array([0.5, 2, 5])[np.arange(PROBES) % 3, None]
        points = typical * 10 ** (decades * rng.uniform(-1, 1, (PROBES, len(totals))))
        points[:, level.is_signed] *= rng.choice([-1, 1], (PROBES, level.is_signed.sum()))
        if level is self.levels[-1]:
            points = np.vstack(
                [points, self._seen[(np.abs(self._seen) > 1e-30 * typical).all(axis=1)]]
            )
        times = representative_times(self.model)[::6] if self.model.reads_time else np.zeros(1)
        found = []
        with np.errstate(all="ignore"):
            for self.full.clock.now in times.tolist():
                rest = level.steady_state(self.full, points)
                found.append(rest.variables * ~rest.is_absent)
        points, states = np.tile(points, (len(times), 1)), np.vstack(found)
        sizes = np.where(level.is_free, states + 1e-6 * level.typical, level.ceilings(points))
        values = {TIME: np.repeat(times, len(found[0])), **dict(zip(totals, points.T, strict=True))}
        values |= {**self.rates.values, **dict(zip(unknowns, states.T, strict=True))}
        probes = Probes(values, dict(zip(unknowns, sizes.T, strict=True)))
        return probes.where(np.isfinite(states).all(axis=1))


def density_in(densities: Sequence[Any], patches: int, species: int, patch: int | None) -> Any:
    own = densities[species * patches : (species + 1) * patches]
    return sympy.Add(*own) if patch is None else own[patch]


def changes_on(
    rates: Rates, time_scale: int, densities: Sequence[Any], order: int = 0
) -> list[tuple[int, Any]]:
    """Each cell with each change that the processes of one time scale make to it."""
    density = partial(density_in, densities, len(rates.model.patches))
    return [
        change
        for process in rates.model.processes
        if process.time_scale == time_scale
        for site, patch in enumerate(process.patch.tolist())
        if all(density(species, patch) != 0 for species in process.reactants)
        for change in rates.changes(process, site, density, order)
    ]


def weighted(changes: list[tuple[int, Any]], weights: Sum) -> Any:
    return sympy.Add(*(exact(weights[c]) * exact(change) for c, change in changes if c in weights))


def solution_of(
    balances: list[Any], unknowns: list[Any], probes: Probes
) -> tuple[dict[Any, Any], list[Any]]:
    """Each set of unknowns that share equations is solved apart, with each pattern of absence."""
    balances = [each for each in balances if each.free_symbols & set(unknowns)]
    uses = np.array([[each.has(x) for x in unknowns] for each in balances], dtype=float)
    uses = uses.reshape(len(balances), len(unknowns))
    labels, branches = connected_components(uses.T @ uses)[1], []
    forms: dict[Any, Any] = {}
    for label in np.unique(labels):
        own = [x for x, at in zip(unknowns, labels, strict=True) if at == label]
        equations = [each for each in balances if each.has(*own)]
        is_absent = np.array([probes.values[x] == 0 for x in own]).T
        patterns = sorted(np.unique(is_absent, axis=0).tolist(), key=sum)
        if len(patterns) not in (1, 2):
            raise NoClosedForm
        each = [
            _eliminated(
                equations,
                dict(zip(own, pattern, strict=True)),
                probes.where((is_absent == pattern).all(axis=1)),
            )
            for pattern in patterns
        ]
        if len(each) == 2:
            leader = next(x for x in own if each[0][x] != 0 and each[1][x] == 0)
            branch = (opaque(">", each[0][leader], sympy.S.Zero), each[0], each[1])
            branches.append(branch)
            each = [{x: _joined(x, *branch, probes) for x in own}]
        if not all(probes.agree(x, each[0][x]) for x in own):
            raise NoClosedForm
        forms |= each[0]
    return {x: forms[x] for x in unknowns}, branches


def _joined(unknown: Any, test: Any, inner: Any, outer: Any, probes: Probes) -> Any:
    pair = outer[unknown], inner[unknown]
    if pair[0] == pair[1]:
        return pair[0]
    extremes = (opaque(name, *pair) for name in ("max", "min"))
    return next((x for x in extremes if probes.agree(unknown, x)), opaque("if", test, *pair[::-1]))


def _eliminated(equations: list[Any], is_absent: dict[Any, bool], probes: Probes) -> dict[Any, Any]:
    """One unknown at a time, from an equation that is linear in it, or else quadratic."""
    forms = {x: sympy.S.Zero for x in is_absent if is_absent[x]}
    equations = [each.xreplace(forms) for each in equations]
    while left := [x for x in is_absent if x not in forms]:
        equations = [own for each in equations if (own := _factor_met(each, left, probes))]
        options = [
            (polynomial.degree(), sympy.count_ops(each), at, polynomial)
            for each in equations
            for at, x in enumerate(left)
            if each.has(x)
            and (polynomial := each.as_poly(x)) is not None
            and not probes.vanishes(sympy.expand(polynomial.LC()))
            and (polynomial.degree() == 1 or len(each.free_symbols & set(left)) == 1)
        ]
        degree, _, at, polynomial = min(options, key=lambda each: each[:3], default=(3, 0, 0, None))
        if degree > 2:
            raise NoClosedForm
        root = _root(polynomial, probes)
        forms = {x: form.xreplace({left[at]: root}) for x, form in forms.items()} | {left[at]: root}
        equations = [each.xreplace({left[at]: root}) for each in equations]
    forms = {x: simplest(form) for x, form in forms.items()}
    if max(map(sympy.count_ops, forms.values())) > MOST_OPERATIONS:
        raise NoClosedForm
    return forms


def _factor_met(equation: Any, unknowns: list[Any], probes: Probes) -> Any:
    """The factor of its numerator that is 0 at the equilibrium, if any holds an unknown."""
    if equation.has(sympy.nan, sympy.zoo):
        raise NoClosedForm
    if not equation.has(*unknowns):
        return None
    top = sympy.factor(sympy.fraction(sympy.together(equation))[0])
    factors = (each.as_base_exp()[0] for each in sympy.Mul.make_args(top))
    own = (sympy.expand(each) for each in factors if each.has(*unknowns))
    return next((each for each in own if probes.vanishes(each)), None)


def _root(polynomial: Any, probes: Probes) -> Any:
    if polynomial.degree() == 1:
        return -polynomial.nth(0) / polynomial.nth(1)
    a, b, c = polynomial.all_coeffs()
    radical = opaque("sqrt", sympy.expand(b**2 - 4 * a * c))
    roots = [(sign * radical - b) / (2 * a) for sign in (1, -1)]
    errors = [
        np.abs(value_at(root, probes.values) / probes.values[polynomial.gen] - 1) for root in roots
    ]
    return roots[int(np.median(errors, axis=1).argmin())]
