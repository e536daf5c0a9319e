"""Sums of products: collecting like terms, and cancelling those that add up to something simpler."""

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
from patchpop.model.core import Model

Terms = dict[Any, float]  # each product's coefficient
_MOST_EXPANDED = 32
_MOST_TRIED = 6  # of the names in a relation, as the one to eliminate


def collect(weighted: Iterable[tuple[float, Any]], powers: bool = False) -> Terms:
    weights = defaultdict(list)
    for weight, expression in weighted:
        for product in summands(expression, powers) if weight else ():
            coefficient, term = product.as_coeff_Mul()
            weights[_rounded(term)].append(weight * float(coefficient))
    sums = {term: math.fsum(parts) for term, parts in weights.items()}
    # What is left of terms that cancel is rounding.
    return {t: s for t, s in sums.items() if abs(s) > 1e-13 * max(map(abs, weights[t]))}


def _rounded(term: Any) -> Any:
    """Round the numbers inside a term, so that two which differ only in the last bits are alike."""
    if term.is_Atom or not (floats := term.atoms(sympy.Float)):
        return term
    return term.xreplace({each: sympy.Float(float(f"{float(each):.14g}")) for each in floats})


def summands(expression: Any, powers: bool = False) -> list[Any]:
    """Multiply out the numerator. SymPy's `expand` would take the denominator apart too."""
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
    return sympy.Add(*(number(weight) * term for term, weight in terms.items()))


def replaced(terms: Terms, forms: Mapping[Any, Any], powers: bool = False) -> Terms:
    return collect(((weight, term.xreplace(forms)) for term, weight in terms.items()), powers)


def split(product: Any, symbols: Set[Any]) -> tuple[Any, Any]:
    """The factors that hold none of the `symbols`, and those that hold any."""
    factors = sympy.Mul.make_args(product)
    holds = [any(symbol in symbols for symbol in each.free_symbols) for each in factors]
    pairs = list(zip(factors, holds, strict=True))
    return sympy.Mul(*(f for f, own in pairs if not own)), sympy.Mul(
        *(f for f, own in pairs if own)
    )


def shortened(terms: Terms, weights: Mapping[Any, Any], value: Any) -> Terms:
    """Using that some names, with these `weights`, add up to `value`."""
    whole = sympy.Add(*(weight * name for name, weight in weights.items()))
    ways = [
        {name: sympy.expand(name + (value - whole) / weights[name])}
        for name in list(weights)[:_MOST_TRIED]
    ]

    def inside(part: Any) -> Any:
        options = (part, *(part.xreplace(way) for way in ways))
        return min(options, key=sympy.count_ops)

    alike: dict[Any, Terms] = defaultdict(lambda: defaultdict(float))
    for term, weight in terms.items():
        if term.free_symbols & weights.keys() and term.atoms(sympy.Add):
            term = term.replace(lambda part: part.is_Add, inside)
        rest, own = split(term, weights.keys())
        alike[rest][own] += weight
    shortest = []
    for rest, own in alike.items():
        options = [replaced(own, way, True) for way in ways] if len(own) > 1 else []
        # In a tie, a total says more than its parts; but a share says more than 1 less the others.
        options = [own, *options] if value == 1 else [*options, own]
        shortest += [(weight, rest * term) for term, weight in min(options, key=len).items()]
    return collect(shortest)


def without_seasons_that_cancel(terms: Terms, model: Model) -> Terms:
    """As when one patch's good season is the other's bad one."""
    if not model.reads_time:
        return terms
    terms = collect((weight, term.replace(Opaque, _as_switch)) for term, weight in terms.items())
    alike: dict[Any, Terms] = defaultdict(dict)
    for term, weight in terms.items():
        factors = sympy.Mul.make_args(term)
        season = sympy.Mul(*(each for each in factors if _symbols(each) == {TIME}))
        alike[sympy.Mul(*(each for each in factors if _symbols(each) != {TIME}))][season] = weight
    times, kept = {TIME: _times_throughout(model)}, []
    for rest, seasons in alike.items():
        courses = {s: w * value_at(s, times) for s, w in seasons.items() if s != 1}
        whole, swings = sum(courses.values()), [np.ptp(each) for each in courses.values()]
        if len(courses) > 1 and np.ptp(whole) < 1e-12 * min(swings):
            kept += [(float(np.mean(whole)), rest), (seasons.get(sympy.S.One, 0.0), rest)]
        else:
            kept += [(weight, season * rest) for season, weight in seasons.items()]
    return collect(kept)


def _symbols(expression: Any) -> set[Any]:
    operations = {call.args[0] for call in expression.atoms(Opaque)}
    return expression.free_symbols - operations


def _as_switch(operation: Any, *args: Any) -> Any:
    """A choice between two numbers, as one of them plus a step."""
    if operation.name == "if" and args[1].is_Number and args[2].is_Number:
        return args[2] + (args[1] - args[2]) * args[0]
    return Opaque(operation, *args)


def _times_throughout(model: Model) -> Array:
    ends = np.array([0.0, *(each.end for each in smooth_intervals(model.formulas, model.until))])
    starts, lengths = ends[:-1], np.diff(ends)
    is_long = lengths > 1e-12 * model.until  # two jumps at one time can differ by rounding
    shares = (np.arange(1, 2 + 2000 // len(ends)) * 0.6180339887 % 1)[:, None]
    return (starts + shares * lengths)[:, is_long].ravel()
