"""This module finds an expression's exact derivatives, by forward-mode automatic differentiation.

That applies the chain rule at each node. To use it, give `patchpop.expressions.evaluation.evaluator`
the operations from `differentiating`, and leaves that return a `Dual` for each variable.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from patchpop.expressions.evaluation import Operations


class Dual(NamedTuple):
    """A value, and its derivative with respect to each variable that it depends on."""

    value: Any
    slopes: Mapping[Hashable, Any]


def value_of(part: Any) -> Any:
    """Return the value of a `Dual`, or `part` itself if it is not one."""
    return part.value if isinstance(part, Dual) else part


def _share(left: Any, right: Any) -> Any:
    """Return how much of a maximum follows `left`. At a tie it is half, the mean of the two sides."""
    return (1 + np.sign(left - right)) / 2


# For each argument of an operation, this gives the partial derivative, from the result `y` and the
# arguments.
_PARTIALS: Mapping[str, tuple[Callable[..., Any], ...]] = {
    "+": (lambda y, a, b: 1.0, lambda y, a, b: 1.0),
    "-": (lambda y, a, b: 1.0, lambda y, a, b: -1.0),
    "*": (lambda y, a, b: b, lambda y, a, b: a),
    "/": (lambda y, a, b: np.divide(1.0, b), lambda y, a, b: -y / b),
    "^": (
        lambda y, a, b: np.where(b == 0, 0.0, b * np.power(a, b - 1.0)),
        lambda y, a, b: np.where(y == 0, 0.0, y * np.log(a)),
    ),
    "negate": (lambda y, a: -1.0,),
    "exp": (lambda y, a: y,),
    "log": (lambda y, a: np.divide(1.0, a),),
    "sqrt": (lambda y, a: 0.5 / y,),
    "sin": (lambda y, a: np.cos(a),),
    "cos": (lambda y, a: -np.sin(a),),
    "tanh": (lambda y, a: np.cosh(a) ** -2.0,),
    "abs": (lambda y, a: np.sign(a),),
    "mod": (lambda y, a, b: 1.0, lambda y, a, b: -np.floor(a / b)),
    **dict.fromkeys(("max", "or"), (lambda y, a, b: _share(a, b), lambda y, a, b: _share(b, a))),
    **dict.fromkeys(("min", "and"), (lambda y, a, b: _share(b, a), lambda y, a, b: _share(a, b))),
    "if": (lambda y, c, a, b: a - b, lambda y, c, a, b: c, lambda y, c, a, b: 1 - c),
}
# These operations choose one of their arguments as the result.
_CHOICES = ("max", "min", "and", "or", "if")


def chained(value: Any, terms: Iterable[tuple[Any, Any]], chooses: bool = False) -> Dual:
    """Return `value` as a `Dual`, with its slopes by the chain rule.

    Each of `terms` is a partial derivative and the argument that it is for. If the operation
    `chooses` one of its arguments, as `max` does, one that is not chosen adds nothing, even where
    it is NaN.
    """
    slopes: dict[Hashable, Any] = {}
    for partial, argument in terms:
        for key, slope in argument.slopes.items() if isinstance(argument, Dual) else ():
            term = partial * slope
            if chooses:
                term = np.where((partial == 0) | (slope == 0), 0.0, term)
            slopes[key] = slopes[key] + term if key in slopes else term
    return Dual(value, slopes)


def differentiating(operations: Operations) -> Operations:
    """Return the same operations, made to take `Dual`s too. A step function has a slope of 0."""

    def lifted(name: str) -> Callable[..., Any]:
        """Return the operation `name`, which gives a `Dual` if its result depends on one."""

        def apply(*args: Any) -> Any:
            values = [value_of(arg) for arg in args]
            result = operations[name](*values)
            terms = [
                (partial(result, *values), arg)
                for partial, arg in zip(_PARTIALS.get(name, ()), args, strict=False)
                if isinstance(arg, Dual)
            ]
            return chained(result, terms, name in _CHOICES) if terms else result

        return apply

    return {name: lifted(name) for name in operations}
