"""Rewrite formulas so that a reader can take them in. Their values stay the same."""

from collections import defaultdict
from collections.abc import Sequence, Set
from typing import Any

import sympy

from meanfield.aggregation.formulas.symbolic import (
    Opaque,
    exact,
    number,
    readable,
    with_positive_front,
)

# Beyond these, factoring could take long, and the result would be no easier to read.
_MOST_TERMS = 40
_MOST_OPERATIONS = 80
_LARGEST_ORDINARY = 999  # A larger coefficient inside a bracket is hard to read.
_ORDINARY_FACTORS = (1e-3, 1e4)  # A factor in front of brackets reads well in this range.


def joined(terms: Sequence[Any], changing: Set[Any]) -> list[Any]:
    """Return `terms` with those that share a denominator combined into one cancelled fraction.

    Only a denominator that is a sum, and holds one of the `changing` symbols, counts.
    """
    if len(terms) > _MOST_TERMS:
        return list(terms)
    by_denominator: dict[Any, list[Any]] = defaultdict(list)
    for at, term in enumerate(terms):
        divisors = (factor.base for factor in sympy.Mul.make_args(term) if _divides(factor))
        sums = frozenset(x for x in divisors if x.is_Add and x.free_symbols & changing)
        # A term without such a denominator is keyed by its index, and so stays on its own.
        by_denominator[sums or at].append(term)
    result = []
    for key, fractions in by_denominator.items():
        total = sympy.Add(*fractions)
        if isinstance(key, int) or sympy.count_ops(total) > _MOST_OPERATIONS or _has_roots(total):
            result += fractions
            continue
        result += [_factored(total)] if len(fractions) > 1 or _cancels(total) else fractions
    return [term for term in result if term != 0]


def as_one_fraction(terms: Sequence[Any]) -> list[Any]:
    """Return `terms` as a list of one fraction if that is shorter, and otherwise unchanged."""
    total = sympy.Add(*terms)
    if len(terms) < 2 or sympy.count_ops(total) > _MOST_OPERATIONS or _has_roots(total):
        return list(terms)
    fraction = _factored(total)
    is_shorter = fraction.is_Mul and sympy.count_ops(fraction) < sympy.count_ops(total)
    return [fraction] if is_shorter else list(terms)


def _factored(expression: Any) -> Any:
    """Return `expression` in factors, with its sign and its numbers made easy to read."""
    return with_ordinary_numbers(readable(with_positive_front(sympy.factor(exact(expression)))))


def with_ordinary_numbers(formula: Any) -> Any:
    """Return `formula` without the very large or small numbers that factoring can leave.

    If a product has such numbers, each bracket is scaled so that its lowest term has the
    coefficient 1.
    """
    if isinstance(formula, Opaque):
        return formula.func(formula.args[0], *map(with_ordinary_numbers, formula.args[1:]))
    if not formula.is_Mul:
        return formula
    front, rest = formula.as_coeff_Mul()
    factors = [factor.as_base_exp() for factor in sympy.Mul.make_args(rest)]
    sums = [base for base, power in factors if base.is_Add and power.is_Integer]
    numbers = [abs(term.as_coeff_Mul()[0]) for base in sums for term in base.args]
    low, high = _ORDINARY_FACTORS
    if not sums or (max(numbers) <= _LARGEST_ORDINARY and low <= abs(front) <= high):
        return formula
    scaled = []
    for base, power in factors:
        if base in sums:
            lead = _lowest_term(base).as_coeff_Mul()[0]
            parts = (term.as_coeff_Mul() for term in base.args)
            base = sympy.Add(*(number(weight / lead) * term for weight, term in parts))
            front *= lead**power
        scaled.append(base**power)
    return sympy.Mul(number(front), *scaled)


def _lowest_term(total: Any) -> Any:
    """Return the term of least degree, and of those the one with the largest coefficient."""

    def rank(term: Any) -> tuple[float, float]:
        weight, rest = term.as_coeff_Mul()
        powers = (power for base, power in rest.as_powers_dict().items() if base != 1)
        return sum(float(p) if p.is_Number else 1 for p in powers), -abs(float(weight))

    return min(total.args, key=rank)


def _cancels(fraction: Any) -> bool:
    """Say whether a denominator's terms share a factor, or it shares one with the numerator."""
    top, bottom = sympy.fraction(exact(fraction))
    for total in bottom.atoms(sympy.Add):
        weights = {abs(term.as_coeff_Mul()[0]) for term in total.args}
        if len(weights) == 1 and weights != {1}:
            return True
    return bool(sympy.gcd(top, bottom).free_symbols)


def _divides(factor: Any) -> bool:
    """Say whether `factor` has a negative exponent, and so belongs to the denominator."""
    return bool(factor.is_Pow and factor.exp.is_negative)


def _has_roots(formula: Any) -> bool:
    """Say whether `formula` has a power whose exponent is not a whole number.

    Such formulas are not factored, since N^1.37 would be treated as a polynomial of vast degree.
    """
    return any(not power.exp.is_Integer for power in formula.atoms(sympy.Pow))
