"""This module expands an expression in whole powers of epsilon, as a Laurent series.

The coefficients are expressions too. Each is worked out when it is first asked for, by the usual
recurrences of power series (Knuth 1997, The Art of Computer Programming 2, section 4.7).
"""

from collections.abc import Callable, Iterable
from functools import cache, reduce

import numpy as np

from patchpop.expressions.evaluation import OPERATIONS
from patchpop.expressions.tree import COMPARISONS, Apply, Node, Number

ZERO: Node = Number(0.0)
ONE: Node = Number(1.0)
# A series whose first terms all vanish is taken as 0. No rate is this many time scales deep.
_MOST_VANISHING_TERMS = 8
# A whole power up to this one is multiplied out, which needs no division by the leading term.
_LARGEST_WHOLE_POWER = 16


class NoSeries(Exception):
    """This is raised for an expression that has no series in whole powers of epsilon.

    Examples are `sqrt(epsilon)` and `exp(-1 / epsilon)`.
    """


class Series:
    """A Laurent series, in which `series[k]` is the coefficient of epsilon^k.

    Coefficients below the power `lowest` are 0. The function `coefficient` gives each of the others
    from its power, and is called at most once for each.
    """

    def __init__(self, lowest: int, coefficient: Callable[[int], Node]) -> None:
        self.lowest, self._coefficient = lowest, cache(coefficient)

    def __getitem__(self, power: int) -> Node:
        return ZERO if power < self.lowest else self._coefficient(power)

    def shifted(self, power: int) -> "Series":
        """Return the series multiplied by epsilon to this `power`."""
        return Series(self.lowest + power, lambda k: self[k - power])

    def __neg__(self) -> "Series":
        return Series(self.lowest, lambda k: _minus(ZERO, self[k]))

    def __add__(self, other: "Series") -> "Series":
        return Series(min(self.lowest, other.lowest), lambda k: plus(self[k], other[k]))

    def __sub__(self, other: "Series") -> "Series":
        return Series(min(self.lowest, other.lowest), lambda k: _minus(self[k], other[k]))

    def __mul__(self, other: "Series") -> "Series":
        def coefficient(k: int) -> Node:
            left_powers = range(self.lowest, k - other.lowest + 1)
            return _sum(times(self[j], other[k - j]) for j in left_powers)

        return Series(self.lowest + other.lowest, coefficient)


def monomial(coefficient: Node, power: int = 0) -> Series:
    """Return the series of `coefficient * epsilon^power`."""
    return Series(power, lambda k: coefficient if k == power else ZERO)


class Expander:
    """This class expands expressions as series in epsilon.

    `leaf` gives the series of a leaf that depends on epsilon, and None for any other. `is_zero`
    says whether a coefficient is 0 at the model's values, so that nothing is divided by it.
    """

    def __init__(
        self, leaf: Callable[[Node], Series | None], is_zero: Callable[[Node], bool]
    ) -> None:
        self._leaf, self._is_zero = leaf, is_zero

    def expand(self, node: Node) -> Series:
        """Return the expression's series, or raise `NoSeries`."""
        return self._series_if_varying(node) or monomial(node)

    def _series_if_varying(self, node: Node) -> Series | None:
        """Return the series of `node`, or None if it does not depend on epsilon."""
        if not isinstance(node, Apply):
            return self._leaf(node)
        found = [self._series_if_varying(arg) for arg in node.args]
        if not any(found):
            return None
        args = [series or monomial(arg) for series, arg in zip(found, node.args, strict=True)]
        if node.operation == "^" and found[1] is None:
            return self._power(args[0], node.args[1])
        return self._series_of_operation(node.operation, args)

    def _series_of_operation(self, operation: str, args: list[Series]) -> Series:
        """Return the series of an `operation` on the series `args`, or raise `NoSeries`."""
        first, last = args[0], args[-1]
        match operation:
            case "+":
                return first + last
            case "-":
                return first - last
            case "*":
                return first * last
            case "/":
                return self._quotient(first, last)
            case "negate":
                return -first
            case "sqrt":
                return self._power(first, Number(0.5))
            case "^":
                return self._smooth("exp", last * self._smooth("log", first))
            case "exp" | "log" | "sin" | "cos" | "tanh":
                return self._smooth(operation, first)
            case "if":
                return _choice(first[0], args[1], last)
            case "abs":
                return self._extreme("max", first, -first)
            case "min" | "max":
                return self._extreme(operation, first, last)
            case "and" | "or":
                return monomial(Apply(operation, (first[0], last[0])))
            case "floor" | "ceil":
                return monomial(_apply(operation, self._bounded(first)[0]))
            case "mod":
                return first - last * self._series_of_operation(
                    "floor", [self._quotient(first, last)]
                )
            case _ if operation in COMPARISONS:
                return monomial(self._comparison(operation, first, last))
        raise NoSeries

    def _leading(self, series: Series) -> Series:
        """Return the same series, with `lowest` at its first term that is not 0."""
        for power in range(series.lowest, series.lowest + _MOST_VANISHING_TERMS):
            if not self._is_zero(series[power]):
                return Series(power, series.__getitem__)
        return monomial(ZERO)

    def _bounded(self, series: Series) -> Series:
        """Return `series` from the power 0 on, or raise `NoSeries` if it has a pole at 0."""
        if self._leading(series).lowest < 0:
            raise NoSeries
        return Series(0, series.__getitem__)

    def _quotient(self, top: Series, bottom: Series) -> Series:
        """Return the series of `top / bottom`, by long division."""
        bottom = self._leading(bottom)
        lowest = top.lowest - bottom.lowest

        def coefficient(k: int) -> Node:
            known = _sum(times(result[j], bottom[k + bottom.lowest - j]) for j in range(lowest, k))
            return _divided(_minus(top[k + bottom.lowest], known), bottom[bottom.lowest])

        result = Series(lowest, coefficient)
        return result

    def _power(self, base: Series, exponent: Node) -> Series:
        """Return the series of `base` to an `exponent` that does not depend on epsilon.

        A small whole power is multiplied out. Otherwise the leading power of epsilon is factored
        out, and the rest is expanded from its derivative.
        """
        if isinstance(exponent, Apply) and exponent.operation == "negate":
            return self._quotient(monomial(ONE), self._power(base, exponent.args[0]))
        value = exponent.value if isinstance(exponent, Number) else np.nan
        if value in range(_LARGEST_WHOLE_POWER + 1):
            return reduce(Series.__mul__, [base] * int(value), monomial(ONE))
        base = self._leading(base)
        lowest = base.lowest * value if base.lowest else 0.0
        if not lowest.is_integer():
            raise NoSeries
        regular = base.shifted(-base.lowest)

        def slope() -> Series:
            return monomial(exponent) * self._power(regular, _minus(exponent, ONE))

        return _integral(_apply("^", regular[0], exponent), regular, slope).shifted(int(lowest))

    def _smooth(self, function: str, argument: Series) -> Series:
        """Return the series of exp, log, sin, cos or tanh of `argument`, from its derivative."""
        argument = self._bounded(argument)
        if function == "log" and self._is_zero(argument[0]):
            raise NoSeries
        slopes: dict[str, Callable[[], Series]] = {
            "exp": lambda: result,
            "log": lambda: self._quotient(monomial(ONE), argument),
            "sin": lambda: self._smooth("cos", argument),
            "cos": lambda: -self._smooth("sin", argument),
            "tanh": lambda: monomial(ONE) - result * result,
        }
        result = _integral(_apply(function, argument[0]), argument, slopes[function])
        return result

    def _comparison(self, operation: str, left: Series, right: Series) -> Node:
        """Return the expression that compares two series as epsilon tends to 0.

        The first terms that differ decide.
        """
        power = self._leading(left - right).lowest
        return _apply(operation, left[power], right[power])

    def _extreme(self, operation: str, left: Series, right: Series) -> Series:
        """Return the series of the "min" or the "max" of two series as epsilon tends to 0."""
        is_left = self._comparison(">" if operation == "max" else "<", left, right)
        # The two series agree below the power `first`.
        chosen, first = _choice(is_left, left, right), self._leading(left - right).lowest

        def coefficient(k: int) -> Node:
            return _apply(operation, left[k], right[k]) if k == first else chosen[k]

        return Series(chosen.lowest, coefficient)


def _integral(first: Node, argument: Series, slope: Callable[[], Series]) -> Series:
    """Return the series y that starts at `first`, and has y' = slope * argument'.

    The derivatives are with respect to epsilon. `slope` is a function that returns the series, so
    that it can refer to y itself.
    """
    slope = cache(slope)

    def coefficient(k: int) -> Node:
        if k == 0:
            return first
        return _sum(
            times(times(Number(j / k), argument[j]), slope()[k - j]) for j in range(1, k + 1)
        )

    return Series(0, coefficient)


def _choice(condition: Node, yes: Series, no: Series) -> Series:
    """Return the series that is `yes` where `condition` holds, and `no` elsewhere."""
    if isinstance(condition, Number):
        return yes if condition.value else no

    def coefficient(k: int) -> Node:
        return yes[k] if yes[k] == no[k] else Apply("if", (condition, yes[k], no[k]))

    return Series(min(yes.lowest, no.lowest), coefficient)


def _apply(operation: str, *args: Node) -> Node:
    """Return the tree of an `operation` on `args`.

    If all are numbers it is worked out at once, so that terms which cancel are seen to be 0.
    """
    numbers = [arg.value for arg in args if isinstance(arg, Number)]
    if len(numbers) < len(args):
        return Apply(operation, args)
    with np.errstate(all="ignore"):
        return Number(float(OPERATIONS[operation](*numbers)))


def plus(left: Node, right: Node) -> Node:
    """Add two expressions, and leave out one that is 0."""
    if ZERO in (left, right):
        return right if left == ZERO else left
    return _apply("+", left, right)


def times(left: Node, right: Node) -> Node:
    """Multiply two expressions, and simplify a factor of 0 or 1."""
    if ZERO in (left, right):
        return ZERO
    if ONE in (left, right):
        return right if left == ONE else left
    return _apply("*", left, right)


def _minus(left: Node, right: Node) -> Node:
    """Subtract two expressions, and simplify if they are equal or one is 0."""
    if left == right:
        return ZERO
    if right == ZERO:
        return left
    return _apply("negate", right) if left == ZERO else _apply("-", left, right)


def _divided(top: Node, bottom: Node) -> Node:
    """Divide two expressions, and simplify a numerator of 0 or a denominator of 1."""
    return top if top == ZERO or bottom == ONE else _apply("/", top, bottom)


def _sum(terms: Iterable[Node]) -> Node:
    return reduce(plus, terms, ZERO)
