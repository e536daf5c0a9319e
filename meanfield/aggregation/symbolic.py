"""Expression trees as SymPy objects, and those as text and LaTeX. No text is ever parsed here."""

import operator
import re
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from patchpop.expressions.evaluation import OPERATIONS, evaluator
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import COMPARISONS, LOGIC, Node, Slot

_LATEX_SIGNS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "and": r"\land", "or": r"\lor"}


class Opaque(sympy.Function):
    """An operation that SymPy carries without reasoning about it, which can take unbounded time."""

    @classmethod
    def eval(cls, operation: Any, *args: Any) -> Any:
        if operation.name == "if" and args[0].is_Number:
            return args[2] if args[0].is_zero else args[1]
        if operation.name in OPERATIONS and all(arg.is_Number for arg in args):
            with np.errstate(all="ignore"):
                return number(OPERATIONS[operation.name](*map(float, args)))
        return None


def number(value: Any) -> Any:
    value = float(value)
    return (
        sympy.Integer(int(value)) if value.is_integer() and abs(value) < 1e6 else sympy.Float(value)
    )


def _power(base: Any, exponent: Any) -> Any:
    exponent = sympy.Float(exponent) if isinstance(exponent, float) else exponent
    if exponent.is_Number:  # an exact power of a huge exponent would never finish
        exponent = number(exponent) if abs(exponent) <= 16 else sympy.Float(exponent)
    return base**exponent


def _opaque(name: str) -> Callable[..., Any]:
    return lambda *args: Opaque(sympy.Symbol(name), *args)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _opaque(name) for name in OPERATIONS},
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    "^": _power,
    "negate": operator.neg,
}


def at_site(formula: Formula, site: int, density: Callable[[Any], Any]) -> Any:
    def leaf(node: Node) -> Callable[[Any], Any]:
        if isinstance(node, Slot):
            return lambda _: number(formula.values[node.index, site])
        return lambda _: density(node)

    return evaluator(formula.tree, leaf, _OPERATIONS)(None)


def native(expression: Any) -> Any:
    """With SymPy's own functions in place of the opaque ones, for users' algebra."""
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
        if operation.name == "if":
            return args[0] * args[1] + (1 - args[0]) * args[2]
        if operation.name not in OPERATIONS:  # a mean over individuals
            return sympy.Function(operation.name)(*args)
        if operation.name in tests:
            return sympy.Piecewise((1, tests[operation.name](*args)), (0, True))
        return getattr(sympy, names.get(operation.name, operation.name))(*args)

    return expression.replace(Opaque, convert)


def tidy(expression: Any) -> Any:
    """One fraction in lowest terms, if that is sure to be quick and is no longer."""
    powers = (
        abs(power.exp) if power.exp.is_Integer else 99 for power in expression.atoms(sympy.Pow)
    )
    small = sympy.count_ops(expression) <= 150 and len(expression.free_symbols) <= 3
    if expression.is_Number or expression.has(Opaque) or not small or max(powers, default=1) > 3:
        return expression
    exact = {
        f: sympy.Rational(
            Fraction(float(f)).limit_denominator(10**7)
            if abs(f) > 1e-3
            else Fraction(repr(float(f)))
        )
        for f in expression.atoms(sympy.Float)
    }
    if any(abs(float(new) / float(old) - 1) > 1e-12 for old, new in exact.items()):
        return expression
    top, bottom = sympy.fraction(sympy.cancel(sympy.together(expression.xreplace(exact))))
    factor, parts = sympy.factor_list(bottom)
    bottom = sympy.S.One
    for part, power in parts:  # each with its lowest term scaled to 1
        lowest = sympy.Poly(part).coeffs(order="grlex")[-1]
        factor = factor * lowest**power
        bottom = bottom * _decimal(sympy.expand(part / lowest)) ** power
    result = _decimal(sympy.expand(top / factor)) / bottom
    return result if sympy.count_ops(result) <= sympy.count_ops(expression) + 2 else expression


def _decimal(polynomial: Any) -> Any:
    terms = (term.as_coeff_Mul() for term in sympy.Add.make_args(polynomial))
    return sympy.Add(*(number(weight) * rest for weight, rest in terms))


def as_text(expression: Any) -> str:
    """In the language of model files, to seven figures."""
    return str(_Text().doprint(expression))


def as_exact_text(expression: Any) -> str:
    """The same, with every figure."""
    return str(_ExactText().doprint(expression))


def as_latex(expression: Any) -> str:
    return str(_Latex().doprint(expression))


class _Text(StrPrinter):
    def _print_Float(self, value: Any) -> str:
        return f"{float(value):.7g}"

    def _print_Pow(self, power: Any, rational: bool = False) -> str:
        return str(super()._print_Pow(power, rational)).replace("**", "^")

    def _print_Opaque(self, call: Any) -> str:
        name, *args = map(self._print, call.args)
        if name == "if":
            return f"({args[1]} if {args[0]} else {args[2]})"
        if name in COMPARISONS or name in LOGIC:
            return f"({args[0]} {name} {args[1]})"
        return f"{name}({', '.join(args)})"


class _ExactText(_Text):
    def _print_Float(self, value: Any) -> str:
        return repr(float(value))


class _Latex(LatexPrinter):
    def _print_Float(self, value: Any) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", f"{float(value):.7g}")

    def _print_Symbol(self, symbol: Any, style: str = "plain") -> str:
        name, _, place = symbol.name.partition("[")
        text = name if len(name) == 1 and name.isalpha() else _upright(name)
        return rf"\,{text}_{{{_upright(place[:-1])}}}" if place else rf"\,{text}"

    def _print_Opaque(self, call: Any, exp: str | None = None) -> str:
        name, args = call.args[0].name, [self._print(arg) for arg in call.args[1:]]
        if name == "if":
            text = rf"\left({args[1]} \text{{ if }} {args[0]} \text{{ else }} {args[2]}\right)"
        elif name in COMPARISONS or name in LOGIC:
            text = rf"\left[{args[0]} {_LATEX_SIGNS.get(name, name)} {args[1]}\right]"
        else:
            text = rf"{_upright(name)}\left({', '.join(args)}\right)"
        return text if exp is None else f"{{{text}}}^{{{exp}}}"


def _upright(text: str) -> str:
    plain = re.sub(r"[^\w+=.,\[\]-]", " ", text).replace("_", r"\_").replace(" ", r"\ ")
    return rf"\mathrm{{{plain}}}"
