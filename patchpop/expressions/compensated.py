"""Arithmetic that keeps what rounding would drop, for differences such as `1 - exp(-N)`.

A number is a pair, whose second part is the remainder that the first cannot hold (Dekker 1971). So
exp(-1e-19) is (1, -1e-19), and taking it from 1 gives 1e-19 and not 0.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from patchpop.expressions.evaluation import Operations

Pair = tuple[Any, Any]


def rounded(number: Any) -> Any:
    return number[0] + number[1] if isinstance(number, tuple) else number


def _finite(remainder: Any) -> Any:
    return np.where(np.isfinite(remainder), remainder, 0.0)


def _sum(a: Any, b: Any) -> Pair:
    total = a + b
    part = total - a
    return total, _finite((a - (total - part)) + (b - part))


def _product(a: Any, b: Any) -> Pair:
    def halves(x: Any) -> Pair:
        high = 134217729.0 * x - (134217729.0 * x - x)  # 2^27 + 1 splits the 53 bits
        return high, x - high

    (a1, a2), (b1, b2), product = halves(a), halves(b), a * b
    return product, a1 * b1 - product + a1 * b2 + a2 * b1 + a2 * b2


def _add(a: Pair, b: Pair) -> Pair:
    total, remainder = _sum(a[0], b[0])
    return _sum(total, remainder + a[1] + b[1])


def _multiply(a: Pair, b: Pair) -> Pair:
    product, remainder = _product(a[0], b[0])
    return product, _finite(remainder + a[0] * b[1] + a[1] * b[0])


def _divide(a: Pair, b: Pair) -> Pair:
    ratio = np.divide(a[0], b[0])
    product, remainder = _product(ratio, b[0])
    return ratio, _finite((a[0] - product - remainder + a[1] - ratio * b[1]) / b[0])


def _where(test: Any, yes: Pair, no: Pair) -> Pair:
    return np.where(test, yes[0], no[0]), np.where(test, yes[1], no[1])


def _exp(a: Pair) -> Pair:
    return _where(np.abs(a[0]) < 0.5, _sum(1.0, np.expm1(rounded(a))), (np.exp(a[0]), 0.0))


def _log(a: Pair) -> Pair:
    return np.log(a[0]) + _finite(np.divide(a[1], a[0])), 0.0


def _power(a: Pair, b: Pair) -> Pair:
    power = np.power(a[0], b[0])
    return power, _finite(power * (b[0] * np.divide(a[1], a[0]) + _finite(b[1] * np.log(a[0]))))


def _tanh(a: Pair) -> Pair:
    sign, shortfall = np.sign(a[0]), 2 / (1 + np.exp(2 * np.abs(a[0])))
    return _where(np.abs(a[0]) > 1, _sum(sign, -sign * shortfall), (np.tanh(a[0]), 0.0))


def _near_one(a: Pair, b: Pair) -> Pair:
    """A power. One that is near 1 goes through its logarithm, which keeps more of the difference."""
    exponent = _multiply(b, _log(a))
    return _where(np.abs(exponent[0]) < 0.5, _exp(exponent), _power(a, b))


def _sqrt(a: Pair) -> Pair:
    root = np.sqrt(a[0])
    square, remainder = _product(root, root)
    return root, _finite((a[0] - square - remainder + a[1]) / (2 * root))


_RULES: dict[str, Callable[..., Pair]] = {
    "+": _add,
    "-": lambda a, b: _add(a, (-b[0], -b[1])),
    "*": _multiply,
    "/": _divide,
    "^": _near_one,
    "negate": lambda a: (-a[0], -a[1]),
    "exp": _exp,
    "log": _log,
    "sqrt": _sqrt,
    "tanh": _tanh,
    "cos": lambda a: _sum(1.0, -2 * np.sin(a[0] / 2) ** 2),
}


def compensated(operations: Operations) -> Operations:
    """The same operations, on pairs as well as on plain values. `rounded` gives the result."""

    def lifted(name: str) -> Callable[..., Any]:
        if name not in _RULES:
            return lambda *args: operations[name](*map(rounded, args))
        return lambda *args: _RULES[name](*(a if isinstance(a, tuple) else (a, 0.0) for a in args))

    return {name: lifted(name) for name in operations}
