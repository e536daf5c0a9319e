"""Read an equation such as "S + I -> 2 I"."""

import re
from collections import Counter
from typing import Any

from patchpop import checks
from patchpop.errors import InputError
from patchpop.expressions.binding import Scope

MAX_COEFFICIENT = 1_000_000


def sides_of(equation: Any, scope: Scope, fractions: bool = False) -> list[Counter[int]]:
    """Return how many of each species are reactants, and how many are products.

    Coefficients must be whole, unless `fractions` is set. Only an ODE can take those. Each of the
    two counters is by the species' index in `scope`.
    """
    if not isinstance(equation, str) or equation.count("->") != 1 or "<" in equation:
        raise InputError(
            f'must have one arrow, as in "S + I -> 2 I", not {equation!r}. '
            "Write a reversible reaction as two."
        )
    sides: list[Counter[int]] = [Counter(), Counter()]
    for side, text in zip(sides, equation.split("->"), strict=True):
        for term in text.split("+") if text.strip() else ():
            # A term is an optional coefficient, with an optional *, and then a name.
            match = re.fullmatch(
                r"(?:([0-9]{1,20}(?:\.[0-9]{1,340})?)\s*\*?\s*)?([^\s\d.]\S*)", term.strip()
            )
            if not match:
                raise InputError(
                    f"cannot read {term.strip()!r} in {equation!r}. Write a species, with a "
                    "number in front if need be, or leave the side empty."
                )
            count: Any = float(match[1] or 1)
            if not (count % 1 and fractions):
                count = checks.whole(
                    "a coefficient", count if count % 1 else int(count), 1, MAX_COEFFICIENT
                )
            side[scope.species_index(match[2])] += count
    if not any(sides):
        raise InputError("both sides are empty. Name a species on at least one.")
    return sides
