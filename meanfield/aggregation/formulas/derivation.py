"""Derive each total's equation, by substituting the fast equilibrium into the slow rates.

This is the aggregation of variables, or quasi-steady-state reduction, done in symbols. A *cell* is
one species in one patch. The *shape* of a term is the product of its factors that change with the
state or the time, and the remaining factors are its coefficient. `Terms` maps each product to its
numerical weight. A cell's *share* is the fraction of its total that it holds.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import sympy

from meanfield.aggregation.formulas.closed_form import FastBalance
from meanfield.aggregation.formulas.correction import corrections_of
from meanfield.aggregation.formulas.curved_form import CurvedBalance
from meanfield.aggregation.formulas.equations import Bracket, Equation, Logistic
from meanfield.aggregation.formulas.legibility import as_one_fraction, joined, with_ordinary_numbers
from meanfield.aggregation.formulas.rates import EPSILON, TIME, Rates, TraitSymbol
from meanfield.aggregation.formulas.settled import Settled, Shares
from meanfield.aggregation.formulas.symbolic import (
    Opaque,
    exact,
    number,
    readable,
    simplest,
    tidy,
    value_at,
    with_positive_front,
)
from meanfield.aggregation.formulas.terms import (
    Terms,
    added,
    collect,
    replaced,
    shortened,
    split,
    summands,
    without_seasons_that_cancel,
)
from meanfield.aggregation.formulas.time_limit import TimeLimit
from meanfield.aggregation.formulas.writing import Writer, is_sum
from meanfield.aggregation.variables import Total
from meanfield.systems.full import FullSystem
from meanfield.systems.reduced.aggregated import reduced_from
from meanfield.systems.reduced.projected import ProjectedSystem
from patchpop.arrays import Array
from patchpop.errors import RateError
from patchpop.model.core import Model
from patchpop.model.lowered.processes import Process

_SHORT = 14  # A formula with at most this many operations reads better in place than under a name.
_MOST_TERMS_FACTORED = 6  # Common factors are not taken out of a longer sum.
# K is not factored if its denominator holds named shares and has more terms than this.
_MOST_CROWDING_TERMS = 3
# Factoring gets this share of the time that is left. It is only cosmetic, so it gets little.
_TIME_FOR_FACTORING = 0.2
_TIME_FOR_CORRECTION = 0.8  # The correction in epsilon gets this share.


class Derivation:
    """The aggregated equations of `model`, with one in `equations` for each of the `totals`.

    The equations use the names that the fast equilibrium, `settled`, defines. `seen()` returns the
    totals along the solution, against which closed forms are checked. If `symbolic` is true,
    parameters appear by name. An `order` of 1 adds the correction in epsilon. The algebra that
    could run for long is limited to `seconds` in all.
    """

    def __init__(
        self,
        model: Model,
        totals: Sequence[Total],
        seen: Callable[[], Array],
        symbolic: bool,
        order: int,
        seconds: float,
    ) -> None:
        self.model, self.symbolic = model.for_aggregation(), symbolic
        self.rates, self.limit = Rates(self.model, symbolic), TimeLimit(seconds)
        self.totals = [sympy.Symbol(total.name) for total in totals]
        # A total has a group of patches if only moves are fast.
        self.of_moves = totals[0].group is not None
        shares = Shares(self.rates, totals, self.limit) if self.of_moves else None
        source: Shares | FastBalance | CurvedBalance
        if shares:
            source = shares
        elif isinstance(system := reduced_from(FullSystem(self.model)), ProjectedSystem):
            source = CurvedBalance(self.rates, system, totals, seen(), self.limit)
        else:
            source = FastBalance(self.rates, totals, seen(), self.limit)
        self.is_curved = isinstance(source, CurvedBalance)
        # If the moves depend on the densities in a cycle, general elimination may still succeed.
        if shares and symbolic and shares.is_circular and not model.traits:
            balance = FastBalance(self.rates, totals, seen(), self.limit)
            source = shares if balance.settled.unsolved else balance
        self.settled: Settled = source.settled
        self.has_numeric_weights = getattr(source, "has_numeric_weights", False)
        self.density, self._all_totals = source.density, set(self.totals)
        names = {*self.settled.definitions, *self.settled.unsolved}
        # These symbols change with the state or the time.
        self._changing = {*self.totals, TIME, *(names - self.settled.constants)}
        self.writer = Writer([names, self._all_totals])
        # A mean is over a whole group, unless its traits can differ between patches.
        self._mean_over = {
            (total.group.species, patch): "mean" + total.place.replace("[", "_in[", 1)
            for total in totals
            if model.traits and total.group and total.group.own_shares is not None
            for patch in total.group.members
        }
        # These are the slow processes' rates of change, wherever all their reactants are present.
        self._changes = [
            (process, cell, change)
            for process in self.model.processes
            for site in range(len(process.patch) if not process.is_fast else 0)
            if all(self.density(s, int(process.patch[site])) != 0 for s in process.reactants)
            for cell, change in self._changes_at(process, site)
        ]
        self._in_cell = defaultdict(list)
        for _, cell, change in self._changes:
            self._in_cell[cell].append(change)
        self.growth_laws: dict[Any, Any] = {}  # This maps the names of r and K to their formulas.
        self.equations = [*map(self._equation, self.totals, self.settled.weights)]
        self.sides_at_order_zero = [equation.side for equation in self.equations]
        self.lacks_correction = False
        if order:
            self._add_corrections()

    @property
    def closed(self) -> bool:
        """Whether every name in the fast equilibrium has a closed form."""
        return not self.settled.unsolved

    def written_out(self, expression: Any, keep_constants: bool = False) -> Any:
        """Return `expression` in the totals and parameters, as far as there are closed forms.

        If `keep_constants` is true, shares and weights that depend only on parameters keep their
        names.
        """
        return self.settled.written_out(expression.xreplace(self.growth_laws), keep_constants)

    def simplified(self, expression: Any) -> Any:
        """Return a shorter form of `expression`, as far as one can be found quickly."""
        if not self.symbolic:
            return tidy(expression)
        found = self.limit.attempt(
            partial(simplest, sympy.Add(*summands(expression))), _TIME_FOR_FACTORING
        )
        return with_ordinary_numbers(readable(expression if found is None else found))

    def kills(self, predator: int, prey: int) -> Any:
        """Return the rate at which predation by one total removes members of another.

        `predator` and `prey` are the indices of those totals.
        """
        hunters, hunted = (self.settled.weights[index] for index in (predator, prey))
        patch_count = len(self.model.patches)
        hunts = (
            hunted[cell] * change
            for process, cell, change in self._changes
            if process.kind == "predation" and cell in hunted
            # This is the predator's cell in the patch of the prey's cell.
            if (process.actor or 0) * patch_count + cell % patch_count in hunters
        )
        return -sympy.Add(*hunts)

    def _add_corrections(self) -> None:
        """Add the term of first order in epsilon to each equation.

        If it has no closed form, a named function stands for it and `lacks_correction` is set.
        """
        work = partial(corrections_of, self.rates, self.settled, self.totals)
        found = self.limit.attempt(work, _TIME_FOR_CORRECTION) if self.closed else None
        self.lacks_correction = found is None
        epsilon = EPSILON if self.symbolic else number(self.model.epsilon)
        for at, total in enumerate(self.totals):
            unknown = Opaque(sympy.Symbol(f"correction_{total.name}"), *self.totals)
            correction = unknown if found is None else with_ordinary_numbers(found[at])
            self.equations[at] = replace(self.equations[at], epsilon=epsilon, correction=correction)

    def _equation(self, total: Any, weights: dict[int, Any]) -> Equation:
        """Return the equation of `total`, which is the sum of the cells with these `weights`.

        Like terms are collected and shortened, and a pair of terms that makes up logistic growth is
        written as r x (1 - x / K).
        """
        terms = collect(
            (1.0, weight * change)
            if getattr(weight, "free_symbols", None)
            else (float(weight), change)
            for cell, weight in weights.items()
            for change in self._in_cell[cell]
        )
        if total in self.settled.drifts:
            terms[self.settled.drifts[total]] = 1.0
        for relation in self.settled.relations:
            if any(term.free_symbols & relation[0].keys() for term in terms):
                terms = shortened(terms, *relation)
        if not self.settled.shares:
            forms = self.settled.definitions.items()
            short = {x: f for x, f in forms if sympy.count_ops(f) <= _SHORT and not f.has(Opaque)}
            terms = replaced(terms, short, powers=True)
        terms = without_seasons_that_cancel(terms, self.model)
        by_shape, logistic = self._by_shape(terms), self._logistic(terms, total)
        brackets = []
        for shape in list(by_shape):
            if shape.has(total) and (law := self._r_and_K(by_shape, shape)):
                del by_shape[shape], by_shape[shape**2]
                r, K = law
                if shape == total:
                    r, K = self._named("r", total, r), self._named("K", total, K)
                brackets.append(Bracket(r, shape, K))
        rest = [self._product(factor, shape) for shape, factor in by_shape.items()]
        rest = joined(rest, self._changing)
        if self.is_curved:  # The projection gives back a part of what a process takes.
            rest = as_one_fraction(rest)
        return Equation(total.name, brackets, rest, logistic, self.writer)

    def _by_shape(self, terms: Terms) -> dict[Any, Any]:
        """Return a mapping from each shape among `terms` to its coefficient in the parameters."""
        if not self.symbolic:
            return {term: number(weight) for term, weight in terms.items()}
        by_shape: dict[Any, Terms] = defaultdict(lambda: defaultdict(float))
        for term, weight in terms.items():
            factor, shape = split(term, self._changing | term.atoms(TraitSymbol))
            by_shape[readable(shape)][factor] += weight
        factors = {
            shape: self._coefficient(factor_terms) for shape, factor_terms in by_shape.items()
        }
        return {shape: factor for shape, factor in factors.items() if factor != 0}

    def _coefficient(self, terms: Terms) -> Any:
        """Return the sum of `terms`, which hold only constants, in a short form."""
        total = readable(added(terms))
        has_shares = total.free_symbols & self.settled.constants
        if has_shares or len(terms) == 1:
            return sympy.factor_terms(total) if len(terms) <= _MOST_TERMS_FACTORED else total
        return self.simplified(total)

    def _product(self, factor: Any, shape: Any) -> Any:
        """Return `factor` times `shape`, with the minus sign of a negative sum put in front."""
        if factor.is_Add and value_at(factor, self.rates.values) < 0:
            return sympy.Mul(-1, -factor, shape) if shape != 1 else factor
        return factor * shape

    def _r_and_K(self, by_shape: dict[Any, Any], shape: Any) -> tuple[Any, Any] | None:
        """Return r and K of logistic growth in `shape`, or None if there is no such growth.

        It needs a positive coefficient of `shape`, and a negative one of its square, in `by_shape`.
        """
        r, crowding = by_shape.get(shape), by_shape.get(shape**2)
        if r is None or crowding is None:
            return None
        if not value_at(r, self.rates.values) > 0 > value_at(crowding, self.rates.values):
            return None
        if not self.symbolic:
            return r, number(-float(r) / float(crowding))
        is_short = (
            len(summands(crowding)) <= _MOST_CROWDING_TERMS
            or not crowding.free_symbols & self.settled.constants
        )
        found = None
        if is_short:
            found = self.limit.attempt(
                lambda: sympy.factor(exact(-r / crowding)), _TIME_FOR_FACTORING
            )
        K = with_ordinary_numbers(readable(r / -crowding if found is None else found))
        return with_positive_front(r), with_positive_front(K)

    def _named(self, letter: str, total: Any, formula: Any) -> Any:
        """Return a name such as r_N for a long `formula`, and record it in `growth_laws`.

        The formula itself is returned if it is short, or if a parameter already has that name.
        """
        name = f"{letter}_{self.totals.index(total) + 1 if is_sum(total.name) else total.name}"
        is_short = sympy.count_ops(formula) <= 1 and not formula.is_Add
        if is_short or formula.is_Number or name in self.model.parameters:
            return formula
        self.growth_laws[sympy.Symbol(name)] = formula
        return sympy.Symbol(name)

    def _logistic(self, terms: Terms, total: Any) -> Logistic | None:
        """Return the logistic law that `total` follows while the others are 0, or else None."""
        written_out = [
            (weight, self.written_out(term, keep_constants=True)) for term, weight in terms.items()
        ]
        symbols = {s for _, term in written_out for s in term.free_symbols}
        others = symbols & self._all_totals - {total}
        absent = dict.fromkeys(others, sympy.S.Zero)
        without_others = [(weight, term.xreplace(absent)) for weight, term in written_out]
        if any(term.has(sympy.nan, sympy.zoo) for _, term in without_others):
            return None
        by_shape = self._by_shape(collect(without_others))
        if by_shape.keys() != {total, total**2} or not (law := self._r_and_K(by_shape, total)):
            return None
        r, K = (self.written_out(each) if self.symbolic else float(each) for each in law)
        return Logistic(r, K, not others)

    def _changes_at(self, process: Process, site: int) -> list[tuple[int, Any]]:
        """Return pairs of a cell and its rate of change by `process` at one patch or link.

        The rates are taken at the fast equilibrium and averaged over traits. Raise `RateError` if
        one is not finite and real.
        """
        model, patch = self.model, process.patch[site]
        changes = self.rates.changes(process, site, self.density)
        if any(
            c.has(sympy.nan, sympy.zoo, sympy.I) or c.as_coeff_Mul()[0].is_infinite
            for _, c in changes
        ):
            key, text = process.written[site]
            raise RateError(
                f"{model.source}: {key}: the rate of {process.label}, {text!r}, is infinite or NaN in "
                f"patch {model.patches[patch]!r} once the moves have settled. Look for a division by zero."
            )
        mean = self._mean_over.get((process.actor or 0, patch), f"mean_in[{model.patches[patch]}]")
        return [(cell, _averaged(change, mean)) for cell, change in changes]


def _averaged(change: Any, mean: str) -> Any:
    """Return `change` with the factors that hold traits inside a function named `mean`."""
    traits = change.atoms(TraitSymbol)
    if not traits:
        return change
    parts = (part.as_independent(*traits, as_Add=False) for part in summands(change))
    return sympy.Add(
        *(
            rest if with_traits == 1 else rest * Opaque(sympy.Symbol(mean), with_traits)
            for rest, with_traits in parts
        )
    )
