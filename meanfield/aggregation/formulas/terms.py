"""Collect like terms in sums of products, and cancel those that add up to something simpler.

A *season* is a factor that depends on the time alone.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
import sympy

from meanfield.aggregation.formulas.rates import TIME
from meanfield.aggregation.formulas.symbolic import Opaque, number, value_at
from patchpop.arrays import Array
from patchpop.expressions.discontinuities import smooth_intervals
from patchpop.model.lowered.model import LoweredModel

Terms = dict[Any, float]  # This maps each product to its coefficient.
_MOST_EXPANDED = 32  # A product that would give more terms is not multiplied out.
_MOST_TRIED = 6  # Only this many of the names in an identity are tried as the one to eliminate.
# A sum below this share of its largest part is what rounding leaves of terms that cancel.
_CANCELLED = 1e-13
# A sum of seasons is constant to rounding if it swings by less than this share of any part's swing.
_CONSTANT_SWING = 1e-12
# Two jumps at one time can differ by this share of the run, through rounding.
_SAME_TIME = 1e-12
# Seasons are compared at about this many times, and at least once between any two jumps.
_SAMPLE_TIMES = 2000
# Multiples of this number, modulo 1, spread evenly and do not fall in step with a season.
_GOLDEN_RATIO = 0.6180339887


def collect(weighted: Iterable[tuple[float, Any]], powers: bool = False) -> Terms:
    """Multiply out the pairs (weight, expression) in `weighted`, and add up their like terms.

    Return each product's coefficient, without the products that cancel. If `powers` is true,
    squares and cubes of sums are multiplied out too.
    """
    weights = defaultdict(list)
    for weight, expression in weighted:
        for product in summands(expression, powers) if weight else ():
            coefficient, term = product.as_coeff_Mul()
            weights[_rounded(term)].append(weight * float(coefficient))
    sums = {term: math.fsum(parts) for term, parts in weights.items()}
    return {t: s for t, s in sums.items() if abs(s) > _CANCELLED * max(map(abs, weights[t]))}


def _rounded(term: Any) -> Any:
    """Round the numbers in a term, so that two which differ only in the last bits are alike."""
    if term.is_Atom:
        return term
    floats = term.atoms(sympy.Float)
    if not floats:
        return term
    return term.xreplace({each: sympy.Float(float(f"{float(each):.14g}")) for each in floats})


def summands(expression: Any, powers: bool = False) -> list[Any]:
    """Return the terms of `expression`, with its numerator multiplied out unless that is long.

    SymPy's `expand` would take the denominator apart too. If `powers` is true, squares and cubes of
    sums are also multiplied out.
    """
    if expression.is_Add:
        return [part for arg in expression.args for part in summands(arg, powers)]
    args = expression.args if expression.is_Mul else ()
    if powers and expression.is_Pow and expression.exp in (2, 3) and expression.base.is_Add:
        args = (expression.base,) * int(expression.exp)
    factors = [summands(arg, powers) for arg in args]
    if factors and math.prod(map(len, factors)) <= _MOST_EXPANDED:
        return [sympy.Mul(*choice) for choice in itertools.product(*factors)]
    return [expression]


def added(terms: Terms) -> Any:
    """Return the sum of `terms` as one expression."""
    return sympy.Add(*(number(weight) * term for term, weight in terms.items()))


def replaced(terms: Terms, forms: Mapping[Any, Any], powers: bool = False) -> Terms:
    """Substitute `forms` for their symbols in `terms`, and return the collected result.

    If `powers` is true, squares and cubes of sums are multiplied out.
    """
    return collect(((weight, term.xreplace(forms)) for term, weight in terms.items()), powers)


def split(product: Any, symbols: Set[Any]) -> tuple[Any, Any]:
    """Return two parts of `product`: the factors without any of the `symbols`, and the rest."""
    factors = sympy.Mul.make_args(product)
    holds = [any(symbol in symbols for symbol in each.free_symbols) for each in factors]
    pairs = list(zip(factors, holds, strict=True))
    free = sympy.Mul(*(factor for factor, has_symbol in pairs if not has_symbol))
    dependent = sympy.Mul(*(factor for factor, has_symbol in pairs if has_symbol))
    return free, dependent


def shortened(terms: Terms, weights: Mapping[Any, Any], value: Any) -> Terms:
    """Return `terms` shortened with the identity that sum(weight * name) equals `value`.

    `weights` maps each name to its weight. The names are eliminated in turn, and the shortest form
    of each group of terms is kept.
    """
    weighted_sum = sympy.Add(*(weight * name for name, weight in weights.items()))
    substitutions = [
        {name: sympy.expand(name + (value - weighted_sum) / weights[name])}
        for name in list(weights)[:_MOST_TRIED]
    ]

    def inside(part: Any) -> Any:
        """Return the shortest of the sum `part` and its forms with one name eliminated."""
        options = (part, *(part.xreplace(substitution) for substitution in substitutions))
        return min(options, key=sympy.count_ops)

    by_other_factors: dict[Any, Terms] = defaultdict(lambda: defaultdict(float))
    for term, weight in terms.items():
        if term.free_symbols & weights.keys() and term.atoms(sympy.Add):
            term = term.replace(lambda part: part.is_Add, inside)
        rest, group = split(term, weights.keys())
        by_other_factors[rest][group] += weight
    shortest = []
    for rest, group in by_other_factors.items():
        options = (
            [replaced(group, substitution, True) for substitution in substitutions]
            if len(group) > 1
            else []
        )
        # In a tie, a total reads better than its parts, but a share better than 1 minus the rest.
        options = [group, *options] if value == 1 else [*options, group]
        shortest += [(weight, rest * term) for term, weight in min(options, key=len).items()]
    return collect(shortest)


def without_seasons_that_cancel(terms: Terms, model: LoweredModel) -> Terms:
    """Return `terms` with a constant in place of seasonal factors that add up to one value.

    This happens when one patch's good season is the other's bad one. It is tested numerically, at
    times throughout the run of `model`.
    """
    if not model.reads_time:
        return terms
    terms = collect((weight, term.replace(Opaque, _as_switch)) for term, weight in terms.items())
    by_other_factors: dict[Any, Terms] = defaultdict(dict)
    for term, weight in terms.items():
        factors = sympy.Mul.make_args(term)
        season = sympy.Mul(*(each for each in factors if _symbols(each) == {TIME}))
        by_other_factors[sympy.Mul(*(each for each in factors if _symbols(each) != {TIME}))][
            season
        ] = weight
    times, kept = {TIME: _times_throughout(model)}, []
    for rest, seasons in by_other_factors.items():
        sampled = {s: w * value_at(s, times) for s, w in seasons.items() if s != 1}
        summed, swings = sum(sampled.values()), [np.ptp(each) for each in sampled.values()]
        if len(sampled) > 1 and np.ptp(summed) < _CONSTANT_SWING * min(swings):
            kept += [(float(np.mean(summed)), rest), (seasons.get(sympy.S.One, 0.0), rest)]
        else:
            kept += [(weight, season * rest) for season, weight in seasons.items()]
    return collect(kept)


def _symbols(expression: Any) -> set[Any]:
    """Return the symbols in `expression`, without the names of its opaque operations."""
    operations = {call.args[0] for call in expression.atoms(Opaque)}
    return expression.free_symbols - operations


def _as_switch(operation: Any, *args: Any) -> Any:
    """Return `a if test else b` as b + (a - b) * test for numbers, and anything else unchanged."""
    if operation.name == "if" and args[1].is_Number and args[2].is_Number:
        return args[2] + (args[1] - args[2]) * args[0]
    return Opaque(operation, *args)


def _times_throughout(model: LoweredModel) -> Array:
    """Return sample times that cover every interval between the jumps of the model's rates."""
    ends = np.array([0.0, *(each.end for each in smooth_intervals(model.formulas, model.until))])
    starts, lengths = ends[:-1], np.diff(ends)
    is_long = lengths > _SAME_TIME * model.until
    shares = (np.arange(1, 2 + _SAMPLE_TIMES // len(ends)) * _GOLDEN_RATIO % 1)[:, None]
    return (starts + shares * lengths)[:, is_long].ravel()
