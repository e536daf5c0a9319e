"""Hold an aggregated equation, and lay it out as a paper would, in text or in LaTeX."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import sympy

from meanfield.aggregation.formulas.symbolic import number
from meanfield.aggregation.formulas.writing import Writer

MOST_SHOWN = 12  # No more equations than this are shown, and no more terms in one equation.


class Logistic(NamedTuple):
    """The growth rate `r` and carrying capacity `K` of a total that grows logistically.

    `exact` is False if the law holds only while the other totals are 0.
    """

    r: Any
    K: Any
    exact: bool


class Bracket(NamedTuple):
    """A logistic term, which is written as r x (1 - x / K)."""

    r: Any
    x: Any
    K: Any


@dataclass(frozen=True)
class Equation:
    """The differential equation of the total `name`, which `writer` prints.

    Its right-hand side is the sum of the `brackets`, the other `terms`, and `epsilon` times the
    `correction`. `logistic` is the logistic law that the total follows, if there is one.
    """

    name: str
    brackets: Sequence[Bracket]
    terms: Sequence[Any]
    logistic: Logistic | None
    writer: Writer
    epsilon: Any = sympy.S.Zero
    correction: Any = sympy.S.Zero

    @property
    def side(self) -> Any:
        """The right-hand side as one expression, with the logistic terms multiplied out."""
        brackets = []
        for r, x, K in self.brackets:
            brackets += [r * x, -(number(r / K) if (r / K).is_Number else r / K) * x**2]
        return sympy.Add(*brackets, *self.terms, self.epsilon * self.correction)

    def mapped(self, change: Callable[[Any], Any]) -> "Equation":
        """Return a copy with `change` applied to the brackets, the terms and the correction."""
        brackets = [Bracket(*map(change, each)) for each in self.brackets]
        terms = [change(term) for term in self.terms]
        return replace(self, brackets=brackets, terms=terms, correction=change(self.correction))

    def text(self, most_terms: float = math.inf) -> str:
        """Return the right-hand side as text, cut short if it has more than `most_terms` terms."""
        write = self.writer.text

        def bracket(r: Any, x: Any, K: Any) -> str:
            product = f"({write(r * x)})" if (r * x).is_Add else write(r * x)
            top = f"({write(x)})" if x.is_Add else write(x)
            bottom = write(K) if K.is_Symbol or K.is_Float or K.is_Integer else f"({write(K)})"
            ratio = f"{top}/{bottom}" if K != 1 else top
            return f"{product}*(1 - {ratio})"

        return self._written(write, bracket, "{}*({})", most_terms)

    def line(self) -> str:
        """Return the equation as one line, "dN/dt = ...", cut short if it is long."""
        return f"d{self.writer.text(sympy.Symbol(self.name))}/dt = {self.text(MOST_SHOWN)}"

    def latex(self, most_terms: float = MOST_SHOWN) -> str:
        """Return the equation as a row of aligned LaTeX, cut short beyond `most_terms` terms."""
        write = self.writer.latex

        def bracket(r: Any, x: Any, K: Any) -> str:
            ratio = write(x) if K == 1 else rf"\frac{{{write(x)}}}{{{write(K)}}}"
            return rf"{write(r * x)} \left(1 - {ratio}\right)"

        side = self._written(write, bracket, r"{} \left({}\right)", most_terms)
        return rf"\frac{{d {write(sympy.Symbol(self.name))}}}{{dt}} &= {side}"

    def _written(self, write: Any, bracket: Any, product: str, most_terms: float) -> str:
        """Join the logistic terms, the gains, the losses and the correction, in that order.

        `write` prints an expression, and `bracket` prints a logistic term. `product` is the format
        of a factor times a sum in parentheses. With more than `most_terms` terms, only half that
        many are shown.
        """
        parts = [f"+ {bracket(*each)}" for each in self.brackets]
        flagged_terms = [(term.as_coeff_Mul()[0].is_negative, term) for term in self.terms]
        for is_loss, term in sorted(flagged_terms, key=lambda each: each[0]):
            if len(parts) >= most_terms / 2 and len(flagged_terms) > most_terms:
                parts.append(f"+ ... ({len(flagged_terms):,} terms in all)")
                break
            magnitude = -term if is_loss else term
            text = (
                product.format("", write(magnitude)).lstrip("* ")
                if magnitude.is_Add
                else write(magnitude)
            )
            parts.append(f"{'-' if is_loss else '+'} {text}")
        if self.correction != 0:
            is_loss = self.correction.as_coeff_Mul()[0].is_negative
            magnitude = write(-self.correction if is_loss else self.correction)
            parts.append(
                f"{'-' if is_loss else '+'} {product.format(write(self.epsilon), magnitude)}"
            )
        # Drop a leading plus, and close up a leading minus.
        return re.sub(r"^\+ |^(-) ", r"\1", " ".join(parts)) or "0"
