"""An aggregated equation, laid out as a paper would have it."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import sympy

from meanfield.aggregation.formulas.symbolic import number
from meanfield.aggregation.formulas.writing import Writer

MOST_SHOWN = 12  # equations, or terms in one


class Logistic(NamedTuple):
    """`exact` is False if the law holds only while the other totals are 0."""

    r: Any
    K: Any
    exact: bool


class Bracket(NamedTuple):
    """r x (1 - x / K)"""

    r: Any
    x: Any
    K: Any


@dataclass(frozen=True)
class Equation:
    """Its side is the `brackets`, the other `terms`, and `epsilon` times the `correction`."""

    name: str
    brackets: Sequence[Bracket]
    terms: Sequence[Any]
    logistic: Logistic | None
    writer: Writer
    epsilon: Any = sympy.S.Zero
    correction: Any = sympy.S.Zero

    @property
    def side(self) -> Any:
        brackets = []
        for r, x, K in self.brackets:
            brackets += [r * x, -(number(r / K) if (r / K).is_Number else r / K) * x**2]
        return sympy.Add(*brackets, *self.terms, self.epsilon * self.correction)

    def mapped(self, change: Callable[[Any], Any]) -> "Equation":
        brackets = [Bracket(*map(change, each)) for each in self.brackets]
        return Equation(
            *(self.name, brackets, [*map(change, self.terms)], self.logistic, self.writer),
            *(self.epsilon, change(self.correction)),
        )

    def text(self, most_terms: float = math.inf) -> str:
        write = self.writer.text

        def bracket(r: Any, x: Any, K: Any) -> str:
            product = f"({write(r * x)})" if (r * x).is_Add else write(r * x)
            top = f"({write(x)})" if x.is_Add else write(x)
            bottom = write(K) if K.is_Symbol or K.is_Float or K.is_Integer else f"({write(K)})"
            return f"{product}*(1 - {top}{f'/{bottom}' * (K != 1)})"

        return self._written(write, bracket, "{}*({})", most_terms)

    def line(self) -> str:
        return f"d{self.writer.text(sympy.Symbol(self.name))}/dt = {self.text(MOST_SHOWN)}"

    def latex(self, most_terms: float = MOST_SHOWN) -> str:
        write = self.writer.latex

        def bracket(r: Any, x: Any, K: Any) -> str:
            ratio = write(x) if K == 1 else rf"\frac{{{write(x)}}}{{{write(K)}}}"
            return rf"{write(r * x)} \left(1 - {ratio}\right)"

        side = self._written(write, bracket, r"{} \left({}\right)", most_terms)
        return rf"\frac{{d {write(sympy.Symbol(self.name))}}}{{dt}} &= {side}"

    def _written(self, write: Any, bracket: Any, product: str, most_terms: float) -> str:
        parts = [f"+ {bracket(*each)}" for each in self.brackets]
        signed = [(term.as_coeff_Mul()[0].is_negative, term) for term in self.terms]
        for is_loss, term in sorted(signed, key=lambda each: each[0]):
            if len(parts) >= most_terms / 2 and len(signed) > most_terms:
                parts.append(f"+ ... ({len(signed):,} terms in all)")
                break
            size = -term if is_loss else term
            own = product.format("", write(size)).lstrip("* ") if size.is_Add else write(size)
            parts.append(f"{'-' if is_loss else '+'} {own}")
        if self.correction != 0:
            is_loss = self.correction.as_coeff_Mul()[0].is_negative
            size = write(-self.correction if is_loss else self.correction)
            parts.append(f"{'-' if is_loss else '+'} {product.format(write(self.epsilon), size)}")
        return re.sub(r"^\+ |^(-) ", r"\1", " ".join(parts)) or "0"
