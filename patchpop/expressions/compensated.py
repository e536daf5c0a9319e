"""This module does compensated arithmetic, which keeps differences such as `1 - exp(-N)` accurate.

A number is a `Pair` of floats or arrays: a value, and the remainder that the value cannot hold
(Dekker 1971). So exp(-1e-19) is (1, -1e-19), and taking it from 1 gives 1e-19 and not 0.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from patchpop.expressions.evaluation import Operations

# Multiplying by this splits the 53 bits of a float into two halves.
_SPLITTER = 2.0**27 + 1

Pair = tuple[Any, Any]


def rounded(number: Any) -> Any:
    """Return a pair as one float or array, by adding its parts. Any other value is returned as it is."""
    return number[0] + number[1] if isinstance(number, tuple) else number


def _finite(remainder: Any) -> Any:
    """Return `remainder` with 0 in place of any infinity or NaN, so that it cannot spoil the value."""
    return np.where(np.isfinite(remainder), remainder, 0.0)


def _sum(a: Any, b: Any) -> Pair:
    """Return the sum of two plain values and its rounding error, by Knuth's two-sum algorithm."""
    total = a + b
    part = total - a
    return total, _finite((a - (total - part)) + (b - part))


def _product(a: Any, b: Any) -> Pair:
    """Return the product of two plain values and its rounding error, by Dekker's algorithm."""

    def halves(x: Any) -> Pair:
        """Split `x` into a high and a low part, each short enough for their products to be exact."""
        high = _SPLITTER * x - (_SPLITTER * x - x)
        return high, x - high

    (a1, a2), (b1, b2), product = halves(a), halves(b), a * b
    return product, a1 * b1 - product + a1 * b2 + a2 * b1 + a2 * b2


def _add(a: Pair, b: Pair) -> Pair:
    """Return the sum of two pairs."""
    total, remainder = _sum(a[0], b[0])
    return _sum(total, remainder + a[1] + b[1])


def _multiply(a: Pair, b: Pair) -> Pair:
    """Return the product of two pairs, without the negligible product of their remainders."""
    product, remainder = _product(a[0], b[0])
    return product, _finite(remainder + a[0] * b[1] + a[1] * b[0])


def _divide(a: Pair, b: Pair) -> Pair:
    """Return `a / b`, with a remainder from the residual `a - ratio * b` of the rounded ratio."""
    ratio = np.divide(a[0], b[0])
    product, remainder = _product(ratio, b[0])
    return ratio, _finite((a[0] - product - remainder + a[1] - ratio * b[1]) / b[0])


def _where(test: Any, yes: Pair, no: Pair) -> Pair:
    """Return the pair `yes` where `test` is true, and the pair `no` elsewhere."""
    return np.where(test, yes[0], no[0]), np.where(test, yes[1], no[1])


def _exp(a: Pair) -> Pair:
    """Return exp(a). For a small `a` it is 1 + expm1(a), which keeps the difference from 1."""
    return _where(np.abs(a[0]) < 0.5, _sum(1.0, np.expm1(rounded(a))), (np.exp(a[0]), 0.0))


def _log(a: Pair) -> Pair:
    """Return log(a), with the remainder of `a` included in the value to first order."""
    return np.log(a[0]) + _finite(np.divide(a[1], a[0])), 0.0


def _power(a: Pair, b: Pair) -> Pair:
    """Return a^b, with the first-order effect of the remainders of `a` and `b` as its remainder."""
    power = np.power(a[0], b[0])
    return power, _finite(power * (b[0] * np.divide(a[1], a[0]) + _finite(b[1] * np.log(a[0]))))


def _tanh(a: Pair) -> Pair:
    """Return tanh(a). For |a| > 1, the pair keeps the amount by which it falls short of 1 or -1."""
    sign, shortfall = np.sign(a[0]), 2 / (1 + np.exp(2 * np.abs(a[0])))
    return _where(np.abs(a[0]) > 1, _sum(sign, -sign * shortfall), (np.tanh(a[0]), 0.0))


def _power_accurate_near_one(a: Pair, b: Pair) -> Pair:
    """Return a^b, as exp(b * log(a)) if it is near 1, which keeps more of the difference from 1."""
    exponent = _multiply(b, _log(a))
    return _where(np.abs(exponent[0]) < 0.5, _exp(exponent), _power(a, b))


def _sqrt(a: Pair) -> Pair:
    """Return the square root of `a`, with one step of Newton's method as its remainder."""
    root = np.sqrt(a[0])
    square, remainder = _product(root, root)
    return root, _finite((a[0] - square - remainder + a[1]) / (2 * root))


# These are the operations that work on pairs, by their names in an expression's tree.
_RULES: dict[str, Callable[..., Pair]] = {
    "+": _add,
    "-": lambda a, b: _add(a, (-b[0], -b[1])),
    "*": _multiply,
    "/": _divide,
    "^": _power_accurate_near_one,
    "negate": lambda a: (-a[0], -a[1]),
    "exp": _exp,
    "log": _log,
    "sqrt": _sqrt,
    "tanh": _tanh,
    "cos": lambda a: _sum(1.0, -2 * np.sin(a[0] / 2) ** 2),
}


def compensated(operations: Operations) -> Operations:
    """Return versions of `operations` that take pairs as well as plain values.

    `operations` maps the name of each operator or function to its implementation. The new ones may
    return pairs, so an expression's final result must be passed to `rounded`.
    """

    def lifted(name: str) -> Callable[..., Any]:
        """Return the operation `name` for pairs. One with no rule works on its rounded arguments."""
        if name not in _RULES:
            return lambda *args: operations[name](*map(rounded, args))
        return lambda *args: _RULES[name](*(a if isinstance(a, tuple) else (a, 0.0) for a in args))

    return {name: lifted(name) for name in operations}
