"""Find the equilibrium of the fast processes in closed form, by eliminating unknowns one by one.

The equilibrium is first computed numerically at many values of the totals, called *probes*. They
show which factor of an equation, and which root, is the one that attracts. A formula is kept only
if it agrees with all of them.

A *cell* is one species in one patch. A *level* is one fast time scale: its variables are the sums
of cells that faster processes conserve, and its totals are the sums that it conserves too. A `Sum`
maps each cell, or each symbol, to its weight.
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

PROBES = 60  # A formula is checked at this many random values of the totals.
# A relative error below this is put down to the numerical equilibrium, and not to the formula.
_PROBE_TOLERANCE = 1e-6
# Two sums are the same if their weights differ by less than this share, which is rounding.
_SAME_WEIGHTS = 1e-9
# A total below this share of its typical size has died out, so that row makes no useful probe.
_ABSENT = 1e-30
# This share of a variable's typical size is added to its error scale, which must not reach 0.
_SIZE_FLOOR = 1e-6
# Solving gets only this share of the time that is left, so that later algebra has some too.
_TIME_FOR_SOLVING = 0.5
_TIME_FOR_WEIGHTS = 0.2  # The search for one sum's weights gets this share.


class NoClosedForm(Exception):
    """Elimination finds no formula that agrees with the numerical equilibrium."""


class Probes(NamedTuple):
    """The numerical equilibrium at many values of the totals.

    `values` maps each symbol to its value at every probe, or to one number for all. `sizes` maps
    each unknown to the scale against which its error is measured.
    """

    values: dict[Any, Any]
    sizes: dict[Any, Array]

    def where(self, chosen: Array) -> "Probes":
        """Return the probes that the mask `chosen` selects."""

        def selected(by_symbol: dict[Any, Any]) -> dict[Any, Any]:
            return {x: value[chosen] if np.ndim(value) else value for x, value in by_symbol.items()}

        return Probes(selected(self.values), selected(self.sizes))

    def vanishes(self, polynomial: Any) -> bool:
        """Say whether the terms of `polynomial` cancel at every probe."""
        terms = [value_at(term, self.values) for term in sympy.Add.make_args(polynomial)]
        return bool(np.all(np.abs(sum(terms)) <= _PROBE_TOLERANCE * sum(map(np.abs, terms))))

    def agree(self, unknown: Any, formula: Any) -> bool:
        """Say whether `formula` gives the numerical value of `unknown` at every probe."""
        error = np.abs(value_at(formula, self.values) - self.values[unknown])
        return bool(np.all(error <= _PROBE_TOLERANCE * self.sizes[unknown]))


class FastBalance:
    """Solve for the fast equilibrium in terms of conserved totals, and store it in `settled`.

    `rates` gives the model's formulas, `totals` are the slow variables, and `seen[row, total]`
    holds their values along the solution. If no closed form is found within the time `limit`, each
    density keeps a name of its own. `has_numeric_weights` says that the weights of some total could
    not be found in terms of the parameters.
    """

    def __init__(
        self, rates: Rates, totals: Sequence[Total], seen: Array, limit: TimeLimit
    ) -> None:
        self.rates, self.model, self._seen = rates, rates.model, seen
        self.full, self.count = FullSystem(self.model), len(self.model.patches)
        self.levels = levels_of(self.full)
        self._totals = [sympy.Symbol(total.name) for total in totals]
        habitable_cells = np.flatnonzero(self.model.home).tolist()
        self._cells = {
            cell: self._symbol(row)
            for cell, row in zip(habitable_cells, self.levels[0].variables, strict=True)
        }
        self.has_numeric_weights = False
        # Entry i holds the variables of level i as sums of cells, and the last holds the totals.
        self._sums = [[{cell: 1} for cell in habitable_cells]]
        for level in self.levels:
            self._sums.append([self._weights(level, row, limit) for row in level.weights])
        solved = limit.attempt(self._solved, _TIME_FOR_SOLVING)
        self.settled = solved or self._unsolved()
        for level, variables in zip(self.levels, self._sums, strict=False):
            # Each conserved sum makes one balance redundant. Pivoted QR chooses which to drop.
            dependent = qr(level.sums, pivoting=True)[2][: len(level.sums)]
            independent = [each for at, each in enumerate(variables) if at not in dependent]
            self.settled.balanced[level.time_scale] = independent

    def density(self, species: int, patch: int | None) -> Any:
        """Return the equilibrium density of `species` in `patch`, or its total for None."""
        return density_in(self.settled.densities, self.count, species, patch)

    def _symbol(self, weights: Array) -> Any:
        """Return the symbol for the sum of cells with these weights, which may be a total's."""
        same = (np.allclose(row, weights, _SAME_WEIGHTS, 0) for row in self.levels[-1].weights)
        matching_total = next(
            (t for t, is_same in zip(self._totals, same, strict=True) if is_same), None
        )
        return matching_total or sympy.Symbol(total_with(self.model, weights).name)

    def _unsolved(self) -> Settled:
        """Return an equilibrium without closed forms, in which each density has its own name."""
        densities = [self._cells.get(cell, sympy.S.Zero) for cell in range(len(self.full.start))]
        settled = Settled(densities, self._sums[-1])
        settled.unsolved = [name for name in self._cells.values() if name not in self._totals]
        for total, weights in zip(self._totals, self._sums[-1], strict=True):
            if total not in self._cells.values():
                settled.relations.append(({densities[c]: w for c, w in weights.items()}, total))
        return settled

    def _weights(self, level: Level, row: Array, limit: TimeLimit) -> Sum:
        """Return the weight of each cell in a conserved sum, given in numbers by `row`.

        With symbolic rates a weight can be a formula, such as a conversion efficiency or the chance
        of one way out of several. It stays a number if no formula is found in time.
        """
        numeric_weights = {int(cell): exact(number(row[cell])) for cell in np.flatnonzero(row)}
        if not self.rates.symbolic:
            return numeric_weights
        found = limit.attempt(
            partial(self._weights_in_symbols, level, numeric_weights), _TIME_FOR_WEIGHTS
        )
        self.has_numeric_weights |= found is None
        return found or numeric_weights

    def _weights_in_symbols(self, level: Level, numeric_weights: Sum) -> Sum | None:
        """Return weights of the same cells whose sum is conserved for all parameter values.

        They are `numeric_weights` itself if that is conserved. Otherwise they span the null space
        of the changes on this and all faster levels, scaled so that one weight keeps its value.
        Return None if that space does not have exactly one dimension.
        """
        by_cell = self._unsolved_densities()
        # The terms that depend on the state and time in the same way must cancel: one row for each.
        rows: dict[Any, Sum] = defaultdict(lambda: dict.fromkeys(numeric_weights, 0))
        for each in self.levels[: self.levels.index(level) + 1]:
            for cell, change in changes_on(self.rates, each.time_scale, by_cell):
                if cell in numeric_weights:
                    factor, shape = exact(change).as_independent(*by_cell, TIME, as_Add=False)
                    rows[each.time_scale, shape][cell] += factor
        matrix = sympy.Matrix(
            [[0] * len(numeric_weights), *(list(row.values()) for row in rows.values())]
        )
        if all(sympy.cancel(x) == 0 for x in matrix @ sympy.Matrix(list(numeric_weights.values()))):
            return numeric_weights
        null_space = matrix.nullspace(simplify=sympy.cancel)
        if len(null_space) != 1:
            return None
        # The weight that keeps its value is the last that equals 1, or else simply the last.
        anchor = max(
            range(len(numeric_weights)),
            key=lambda at: (list(numeric_weights.values())[at] == 1, at),
        )
        scale = list(numeric_weights.values())[anchor] / null_space[0][anchor]
        return {
            cell: sympy.factor(x * scale)
            for cell, x in zip(numeric_weights, null_space[0], strict=True)
        }

    def _unsolved_densities(self) -> list[Any]:
        """Return each cell's symbol, or 0 where the species cannot live."""
        return [self._cells.get(cell, sympy.S.Zero) for cell in range(len(self.full.start))]

    def _solved(self) -> Settled | None:
        """Solve each level in turn, from the fastest, and return the equilibrium.

        Return None if a level has no closed form, or if any level but the slowest has branches.
        """
        settled = Settled(self._unsolved_densities(), self._sums[-1])
        unknowns = list(self._cells.values())
        for level, variables, sums in zip(self.levels, self._sums, self._sums[1:], strict=False):
            totals = [self._symbol(row) for row in level.weights]
            changes = changes_on(self.rates, level.time_scale, settled.densities)
            balances = [weighted(changes, variable) for variable in variables]
            relations = [
                (self._in_variables(level, row, cell_weights, unknowns, variables), total)
                for row, cell_weights, total in zip(level.sums, sums, totals, strict=True)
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
        """Return the weights of a conserved sum on the level's variables, keyed by `names`.

        `row` holds those weights in numbers. `weights` gives the sum by cell, and `variables` gives
        each variable by cell, so a cell that lies in only one variable yields an exact ratio.
        """
        terms = {}
        for at in np.flatnonzero(row).tolist():
            is_exclusive = (level.variables[at] > 0) & (
                np.count_nonzero(level.variables, axis=0) == 1
            )
            cell = int(is_exclusive.argmax())
            weight = (
                weights[cell] / variables[at][cell]
                if is_exclusive.any()
                else exact(number(row[at]))
            )
            terms[names[at]] = weight
        return terms

    def _probes(self, level: Level, unknowns: list[Any], totals: list[Any]) -> Probes:
        """Return the numerical equilibrium of `level` at random totals of many magnitudes.

        The slowest fast level is also probed along the solution. Rates that depend on the time are
        probed at several times, and probes without a finite equilibrium are dropped.
        """
        rng, typical = np.random.default_rng(0), np.abs(level.sums) @ level.typical
        # The probes take turns to lie within 0.5, 2 and 5 powers of ten of the typical totals.
        decades = np.array([0.5, 2, 5])[np.arange(PROBES) % 3, None]
        points = typical * 10 ** (decades * rng.uniform(-1, 1, (PROBES, len(totals))))
        # A signed total is one that can be negative.
        points[:, level.is_signed] *= rng.choice([-1, 1], (PROBES, level.is_signed.sum()))
        if level is self.levels[-1]:
            points = np.vstack(
                [points, self._seen[(np.abs(self._seen) > _ABSENT * typical).all(axis=1)]]
            )
        times = representative_times(self.model)[::6] if self.model.reads_time else np.zeros(1)
        found = []
        with np.errstate(all="ignore"):
            # The loop sets the time at which the rates are evaluated.
            for self.full.clock.now in times.tolist():
                steady = level.steady_state(self.full, points)
                found.append(steady.variables * ~steady.is_absent)
        points, states = np.tile(points, (len(times), 1)), np.vstack(found)
        # A free variable is one that no conserved sum bounds. The others have a ceiling.
        sizes = np.where(
            level.is_free, states + _SIZE_FLOOR * level.typical, level.ceilings(points)
        )
        values = {TIME: np.repeat(times, len(found[0])), **dict(zip(totals, points.T, strict=True))}
        values |= {**self.rates.values, **dict(zip(unknowns, states.T, strict=True))}
        probes = Probes(values, dict(zip(unknowns, sizes.T, strict=True)))
        return probes.where(np.isfinite(states).all(axis=1))


def density_in(densities: Sequence[Any], patches: int, species: int, patch: int | None) -> Any:
    """Return the density of `species` in `patch`, or its sum over the patches for None.

    `densities` holds a formula for each cell, and `patches` is the number of patches.
    """
    by_patch = densities[species * patches : (species + 1) * patches]
    return sympy.Add(*by_patch) if patch is None else by_patch[patch]


def changes_on(
    rates: Rates, time_scale: int, densities: Sequence[Any], order: int = 0
) -> list[tuple[int, Any]]:
    """Return pairs of a cell and a rate of change, for all the processes of `time_scale`.

    The formulas come from `rates`, evaluated at `densities` by cell. Each is the coefficient of
    epsilon^`order`, and a cell can appear many times.
    """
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
    """Return the rate of change of the sum of cells with `weights`, given pairs (cell, change)."""
    return sympy.Add(*(exact(weights[c]) * exact(change) for c, change in changes if c in weights))


def solution_of(
    balances: list[Any], unknowns: list[Any], probes: Probes
) -> tuple[dict[Any, Any], list[Any]]:
    """Solve `balances` = 0 for `unknowns`, choosing the solution that agrees with `probes`.

    Each set of unknowns that share equations is solved on its own, once for each pattern of absent
    (zero) unknowns among the probes. A set with two patterns has two branches.

    Return each unknown's formula, and a list of branches as (condition, formulas where it holds,
    formulas elsewhere). Raise `NoClosedForm` if a set has more patterns or no formula fits.
    """
    balances = [each for each in balances if each.free_symbols & set(unknowns)]
    uses = np.array([[each.has(x) for x in unknowns] for each in balances], dtype=float)
    uses = uses.reshape(len(balances), len(unknowns))
    labels, branches = connected_components(uses.T @ uses)[1], []
    forms: dict[Any, Any] = {}
    for label in np.unique(labels):
        coupled = [x for x, at in zip(unknowns, labels, strict=True) if at == label]
        equations = [each for each in balances if each.has(*coupled)]
        is_absent = np.array([probes.values[x] == 0 for x in coupled]).T
        patterns = sorted(np.unique(is_absent, axis=0).tolist(), key=sum)
        if len(patterns) not in (1, 2):
            raise NoClosedForm
        solutions = [
            _eliminated(
                equations,
                dict(zip(coupled, pattern, strict=True)),
                probes.where((is_absent == pattern).all(axis=1)),
            )
            for pattern in patterns
        ]
        if len(solutions) == 2:
            # The first branch holds where an unknown that the second lacks is positive.
            leader = next(x for x in coupled if solutions[0][x] != 0 and solutions[1][x] == 0)
            branch = (opaque(">", solutions[0][leader], sympy.S.Zero), solutions[0], solutions[1])
            branches.append(branch)
            solutions = [{x: _across_branches(x, *branch, probes) for x in coupled}]
        if not all(probes.agree(x, solutions[0][x]) for x in coupled):
            raise NoClosedForm
        forms |= solutions[0]
    return {x: forms[x] for x in unknowns}, branches


def _across_branches(unknown: Any, test: Any, inner: Any, outer: Any, probes: Probes) -> Any:
    """Return one formula for `unknown` that is `inner` where `test` holds, and `outer` elsewhere.

    It is the maximum or minimum of the two if that agrees with the probes, or else a conditional.
    """
    pair = outer[unknown], inner[unknown]
    if pair[0] == pair[1]:
        return pair[0]
    extremes = (opaque(name, *pair) for name in ("max", "min"))
    return next((x for x in extremes if probes.agree(unknown, x)), opaque("if", test, *pair[::-1]))


def _eliminated(equations: list[Any], is_absent: dict[Any, bool], probes: Probes) -> dict[Any, Any]:
    """Return a formula for each unknown in `is_absent`, where the absent ones are 0.

    Unknowns are eliminated one at a time, from the simplest equation that is linear in one of them,
    or else from a quadratic in a single unknown. Raise `NoClosedForm` if there is no such equation
    or the result is too long.
    """
    forms = {x: sympy.S.Zero for x in is_absent if is_absent[x]}
    equations = [each.xreplace(forms) for each in equations]
    while remaining := [x for x in is_absent if x not in forms]:
        factors = [_vanishing_factor(each, remaining, probes) for each in equations]
        equations = [factor for factor in factors if factor]
        # An option is (degree, length of the equation, index of the unknown, polynomial).
        options: list[tuple[int, int, int, Any]] = []
        for equation in equations:
            for at, x in enumerate(remaining):
                polynomial = equation.as_poly(x) if equation.has(x) else None
                # Solving divides by the leading coefficient, so that must not vanish.
                if polynomial is None or probes.vanishes(sympy.expand(polynomial.LC())):
                    continue
                if polynomial.degree() == 1 or len(equation.free_symbols & set(remaining)) == 1:
                    options.append((polynomial.degree(), sympy.count_ops(equation), at, polynomial))
        degree, _, at, polynomial = min(options, key=lambda each: each[:3], default=(3, 0, 0, None))
        if degree > 2:
            raise NoClosedForm
        root = _root(polynomial, probes)
        forms = {x: form.xreplace({remaining[at]: root}) for x, form in forms.items()} | {
            remaining[at]: root
        }
        equations = [each.xreplace({remaining[at]: root}) for each in equations]
    forms = {x: simplest(form) for x, form in forms.items()}
    if max(map(sympy.count_ops, forms.values())) > MOST_OPERATIONS:
        raise NoClosedForm
    return forms


def _vanishing_factor(equation: Any, unknowns: list[Any], probes: Probes) -> Any:
    """Return a factor of the equation's numerator that holds an unknown and is 0 at the probes.

    Return None if there is no such factor.
    """
    if equation.has(sympy.nan, sympy.zoo):
        raise NoClosedForm
    if not equation.has(*unknowns):
        return None
    numerator = sympy.factor(sympy.fraction(sympy.together(equation))[0])
    factors = (each.as_base_exp()[0] for each in sympy.Mul.make_args(numerator))
    candidates = (sympy.expand(each) for each in factors if each.has(*unknowns))
    return next((each for each in candidates if probes.vanishes(each)), None)


def _root(polynomial: Any, probes: Probes) -> Any:
    """Return the root of a linear polynomial, or that of a quadratic which is nearer the probes."""
    if polynomial.degree() == 1:
        return -polynomial.nth(0) / polynomial.nth(1)
    a, b, c = polynomial.all_coeffs()
    radical = opaque("sqrt", sympy.expand(b**2 - 4 * a * c))
    roots = [(sign * radical - b) / (2 * a) for sign in (1, -1)]
    errors = [
        np.abs(value_at(root, probes.values) / probes.values[polynomial.gen] - 1) for root in roots
    ]
    return roots[int(np.median(errors, axis=1).argmin())]
