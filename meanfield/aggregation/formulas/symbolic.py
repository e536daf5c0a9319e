"""Convert expression trees to SymPy, and evaluate and simplify the results.

No text is ever parsed here.
"""

import operator
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import partial, reduce
from typing import Any

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from patchpop.expressions.evaluation import OPERATIONS, evaluator
from patchpop.expressions.formula import Formula
from patchpop.expressions.series import table_of
from patchpop.expressions.tree import Apply, Node, Number, Slot

# Whole numbers from this size on stay floats, which print more briefly.
_INTEGER_LIMIT = 1e6
# A larger exponent stays a float, so that SymPy does not multiply the power out.
_LARGEST_EXACT_EXPONENT = 16
_LARGEST_DENOMINATOR = 10**6  # A float can be taken for a fraction with at most this denominator.
_ROUNDING = 1e-14  # The two may differ by this share, which is rounding.
# A fraction with a larger denominator is easier to read as a decimal.
_READABLE_DENOMINATOR = 1000
# Within these limits, cancelling a fraction is quick enough to need no time limit.
_QUICK_OPERATIONS = 150
_QUICK_SYMBOLS = 3
_QUICK_DEGREE = 4  # This limits the size of any exponent.
# An exponent that is not whole counts as this degree, which is too high to be quick.
_FRACTIONAL_DEGREE = 99
# A single fraction is easier to read, so it may be longer by this many operations.
_EXTRA_OPERATIONS = 2


class Opaque(sympy.Function):
    """An operation that SymPy carries without reasoning about it, which can take unbounded time.

    Its first argument is a symbol with the operation's name, and the rest are the operands.
    """

    @classmethod
    def eval(cls, operation: Any, *args: Any) -> Any:
        """Return the result if numbers decide it, or None to leave the operation unevaluated."""
        if operation.name == "if" and args[0].is_Number:
            return args[2] if args[0].is_zero else args[1]
        if operation.name in OPERATIONS and all(arg.is_Number for arg in args):
            with np.errstate(all="ignore"):
                return number(OPERATIONS[operation.name](*map(float, args)))
        return None

    def _eval_derivative(self, symbol: Any) -> Any:
        """Return the derivative by `symbol`, which is 0 for steps and unknown operations."""
        name, first, last = self.args[0].name, self.args[1], self.args[-1]
        slopes = [arg.diff(symbol) for arg in self.args[1:]]
        if name in ("if", "min", "max"):
            test = first if name == "if" else opaque("<" if name == "min" else ">", first, last)
            return opaque("if", test, *slopes[-2:]) if slopes[-2] != slopes[-1] else slopes[-1]
        # These are the derivatives of the functions of one argument, for the chain rule.
        outer = {
            "exp": lambda: self,
            "log": lambda: 1 / first,
            "sqrt": lambda: 1 / (2 * self),
            "sin": lambda: opaque("cos", first),
            "cos": lambda: -opaque("sin", first),
            "tanh": lambda: 1 - self**2,
            "abs": lambda: 2 * opaque(">", first, sympy.S.Zero) - 1,
        }
        if name == "mod":
            return slopes[0] - opaque("floor", first / last) * slopes[1]
        return outer[name]() * slopes[0] if name in outer else sympy.S.Zero


def opaque(name: str, *args: Any) -> Any:
    """Return the operation `name` applied to `args`, in a form that SymPy does not analyse."""
    return Opaque(sympy.Symbol(name), *args)


def number(value: Any) -> Any:
    """Return `value` as a SymPy integer if it is a small whole number, or else as a float."""
    value = float(value)
    if value.is_integer() and abs(value) < _INTEGER_LIMIT:
        return sympy.Integer(int(value))
    return sympy.Float(value)


def _power(base: Any, exponent: Any) -> Any:
    """Return `base` to the power `exponent`, which is exact only if it is small and whole."""
    exponent = sympy.Float(exponent) if isinstance(exponent, float) else exponent
    if exponent.is_Number:  # An exact power with a huge exponent would never finish.
        exponent = (
            number(exponent) if abs(exponent) <= _LARGEST_EXACT_EXPONENT else sympy.Float(exponent)
        )
    return base**exponent


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(opaque, name) for name in OPERATIONS},
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    "^": _power,
    "series": lambda key, time: opaque(table_of(key).label, time),
    "negate": operator.neg,
}


def at_site(formula: Formula, site: int, density: Callable[[Any], Any]) -> Any:
    """Return `formula` in SymPy, with the parameter values of one patch or link, `site`.

    `density` translates every other leaf of the tree, such as a density or the time.
    """

    def leaf(node: Node) -> Callable[[Any], Any]:
        if isinstance(node, Slot):
            return lambda _: number(formula.values[node.index, site])
        return lambda _: density(node)

    return evaluator(formula.tree, leaf, _OPERATIONS)(None)


def from_tree(node: Node, leaf: Callable[[Any], Any]) -> Any:
    """Return the tree `node` in SymPy. `leaf` translates each leaf that is not a number."""
    if isinstance(node, Apply):
        return _OPERATIONS[node.operation](*(from_tree(arg, leaf) for arg in node.args))
    return number(node.value) if isinstance(node, Number) else leaf(node)


def value_at(expression: Any, values: Mapping[Any, Any]) -> Any:
    """Evaluate `expression` with the numbers or arrays that `values` gives for its symbols.

    A symbol without a value, or an unknown operation, gives NaN.
    """
    if expression.is_Atom:
        return np.float64(expression) if expression.is_real else values.get(expression, np.nan)
    is_opaque = isinstance(expression, Opaque)
    operands = expression.args[1:] if is_opaque else expression.args
    args = [value_at(arg, values) for arg in operands]
    with np.errstate(all="ignore"):
        if is_opaque:
            return OPERATIONS.get(expression.args[0].name, lambda *_: np.nan)(*args)
        if expression.is_Add or expression.is_Mul:
            return reduce(np.add if expression.is_Add else np.multiply, args)
        if expression.is_Pow:
            return np.power(*args)
        # SymPy's own logarithm arises in the derivative of a power such as 2^N.
        return np.log(*args) if isinstance(expression, sympy.log) else np.nan


def exact(expression: Any) -> Any:
    """Return `expression` with a fraction in place of each float."""

    def fraction(value: float) -> Any:
        """Return a simple fraction if one equals `value` to rounding, or else its 15 figures."""
        simple = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
        is_same = abs(simple - Fraction(value)) <= _ROUNDING * abs(value)
        return sympy.Rational(simple if is_same else Fraction(f"{value:.15g}"))

    expression = sympy.S.One * expression
    return expression.xreplace({f: fraction(float(f)) for f in expression.atoms(sympy.Float)})


def readable(expression: Any) -> Any:
    """Return `expression` with fractions such as 1/3 exact, and the others as decimals.

    A fraction becomes a decimal if its denominator is large, or if it is a short decimal such as
    0.2 or 0.35.
    """
    expression = exact(expression)
    long = (
        each
        for each in expression.atoms(sympy.Rational)
        if each.q > _READABLE_DENOMINATOR
        or (each.q % 5 == 0 and _READABLE_DENOMINATOR % each.q == 0)
    )
    return expression.xreplace({each: sympy.Float(each) for each in long})


def simplest(expression: Any) -> Any:
    """Return `expression` factored as a whole or term by term, whichever is shorter.

    This can take any amount of time, so callers must limit it.
    """
    expression = exact(expression)
    forms = [sympy.factor(expression)]
    if expression.is_Add:
        forms.append(sympy.Add(*map(sympy.factor, expression.args)))
    return min(forms, key=sympy.count_ops)


def with_positive_front(product: Any) -> Any:
    """Return `product` with a leading minus moved into a difference: c (b - a) for -c (a - b)."""
    factors = sympy.Mul.make_args(product)
    sums = [each for each in factors if each.is_Add or (each.is_Pow and each.exp == -1)]
    difference = next((x for x in sums if any(map(_is_loss, x.as_base_exp()[0].args))), None)
    if difference is None or not _is_loss(product):
        return product
    base, power = difference.as_base_exp()
    return sympy.Mul(-1, (-base) ** power, *(each for each in factors if each is not difference))


def _is_loss(term: Any) -> bool:
    """Say whether `term` has a negative numerical coefficient."""
    return bool(term.as_coeff_Mul()[0].is_negative)


def native(expression: Any) -> Any:
    """Return `expression` with SymPy's own functions for the opaque ones, for users' algebra."""
    tests = {
        "<": sympy.Lt,
        "<=": sympy.Le,
        ">": sympy.Gt,
        ">=": sympy.Ge,
        "==": sympy.Eq,
        "!=": sympy.Ne,
    }
    names = {
        "abs": "Abs",
        "min": "Min",
        "and": "Min",
        "max": "Max",
        "or": "Max",
        "ceil": "ceiling",
        "mod": "Mod",
    }

    def convert(operation: Any, *args: Any) -> Any:
        """Return one opaque operation in SymPy's functions. A condition is 1 or 0."""
        if operation.name == "if":
            return args[0] * args[1] + (1 - args[0]) * args[2]
        if operation.name not in OPERATIONS:  # It is a mean over individuals, or a series.
            return sympy.Function(operation.name)(*args)
        if operation.name in tests:
            return sympy.Piecewise((1, tests[operation.name](*args)), (0, True))
        return getattr(sympy, names.get(operation.name, operation.name))(*args)

    return expression.replace(Opaque, convert)


def tidy(expression: Any) -> Any:
    """Return `expression` as one fraction in lowest terms, if that is quick and hardly longer."""
    powers = (
        abs(power.exp) if power.exp.is_Integer else _FRACTIONAL_DEGREE
        for power in expression.atoms(sympy.Pow)
    )
    small = (
        sympy.count_ops(expression) <= _QUICK_OPERATIONS
        and len(expression.free_symbols) <= _QUICK_SYMBOLS
    )
    if expression.is_Number or expression.has(Opaque) or not small:
        return expression
    if max(powers, default=1) > _QUICK_DEGREE:
        return expression
    return in_decimals(exact(expression), expression)


def in_decimals(fraction: Any, otherwise: Any = None) -> Any:
    """Return `fraction` in lowest terms with decimal numbers, or `otherwise` if clearly shorter."""
    if fraction.is_Number:
        return number(fraction)
    numerator, denominator = sympy.fraction(sympy.cancel(sympy.together(fraction)))
    factor, parts = sympy.factor_list(denominator)
    denominator = sympy.S.One
    for part, power in parts:  # Each factor is scaled so that its lowest term is 1.
        lowest = sympy.Poly(part).coeffs(order="grlex")[-1]
        factor = factor * lowest**power
        denominator = denominator * _decimal(sympy.expand(part / lowest)) ** power
    result = _decimal(sympy.expand(numerator / factor)) / denominator
    if (
        otherwise is None
        or sympy.count_ops(result) <= sympy.count_ops(otherwise) + _EXTRA_OPERATIONS
    ):
        return result
    return otherwise


def _decimal(polynomial: Any) -> Any:
    """Return `polynomial` with decimals in place of its fractional coefficients."""
    terms = (term.as_coeff_Mul() for term in sympy.Add.make_args(polynomial))
    return sympy.Add(*(number(weight) * rest for weight, rest in terms))


def tidied(form: Any, totals: list[Any], is_symbolic: bool) -> Any:
    """Return the formula `form` for a density in a tidy form.

    In numbers it becomes one fraction. If `is_symbolic`, a polynomial in the `totals` is collected
    by their powers, as in N - gamma/beta, unless the factored form is shorter.
    """
    if isinstance(form, Opaque):
        return form.func(form.args[0], *(tidied(arg, totals, is_symbolic) for arg in form.args[1:]))
    if not form.is_rational_function() or form.atoms(sympy.Function):
        return form
    if not is_symbolic:
        return in_decimals(form)
    forms = [sympy.factor(form)]
    if form.has(*totals) and form.is_polynomial(*totals):
        forms.insert(0, sympy.collect(sympy.expand(form), totals, sympy.factor))
    return readable(min(forms, key=sympy.count_ops))


def row_reduced(matrix: Any) -> tuple[Any, tuple[int, ...]]:
    """Return the reduced row echelon form of `matrix`, and its pivot columns.

    Each opaque part counts as one more symbol.
    """
    hidden = {part: sympy.Dummy() for part in matrix.atoms(Opaque)}
    reduced, pivots = DomainMatrix.from_Matrix(matrix.xreplace(hidden)).to_field().rref()
    return reduced.to_Matrix().xreplace({dummy: part for part, dummy in hidden.items()}), pivots
