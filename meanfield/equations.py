"""The aggregated equations in readable form, with like terms collected."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import sympy

from meanfield.shares import Group
from meanfield.symbolic import Opaque, as_latex, as_text, at_site, native, number
from patchpop.errors import RateError
from patchpop.expressions.tree import Density, TraitValue
from patchpop.model.core import Model
from patchpop.model.processes import Process

_MOST_EXPANDED = 32
Terms = dict[Any, float]


class Logistic(NamedTuple):
    """`exact` is False if the law holds only while the other totals are 0."""

    r: float
    K: float
    exact: bool


@dataclass(frozen=True)
class Equation:
    name: str
    terms: Terms
    logistic: Logistic | None

    @property
    def expression(self) -> Any:
        return native(sympy.Add(*(number(weight) * term for term, weight in self.terms.items())))

    def text(self) -> str:
        return self._written(as_text, "{r}*{x}*(1 - {x}/{K})").removeprefix("1*")

    def latex(self) -> str:
        side = self._written(as_latex, r"{r} {x} \left(1 - \frac{{{x}}}{{{K}}}\right)")
        return rf"\frac{{d{as_latex(sympy.Symbol(self.name))}}}{{dt}} &= {side}"

    def _written(self, write: Any, logistic_form: str) -> str:
        total, terms, parts = sympy.Symbol(self.name), dict(self.terms), []
        if terms.get(total, 0) > 0 > terms.get(total**2, 0):
            r = terms.pop(total)
            capacity = -r / terms.pop(total**2)
            parts.append(
                logistic_form.format(r=write(number(r)), x=write(total), K=write(number(capacity)))
            )
        for term, weight in sorted(terms.items(), key=lambda item: item[1] < 0):
            parts.append(f"{'-' if weight < 0 else '+'} {write(number(abs(weight)) * term)}")
        return " ".join(parts).removeprefix("+ ") or "0"


def derive(model: Model, groups: Sequence[Group]) -> list[Equation]:
    totals = [sympy.Symbol(group.name) for group in groups]
    density = [[sympy.S.Zero] * len(model.patches) for _ in model.species]
    for group, total in zip(groups, totals, strict=True):
        for patch in group.members:
            named = sympy.Symbol(f"share_{group.name}[{model.patches[patch]}]")
            density[group.species][patch] = total * (
                named if group.shares is None else number(group.shares[patch])
            )
    # Whom a mean is over: a whole group, or those in one patch if traits differ between patches.
    several = {g.species for g in groups if g.name not in model.species}
    over = {
        (g.species, patch): f"mean_in[{model.patches[patch]}]"
        if g.shares is None or g.species in several
        else "mean"
        for g in groups
        for patch in g.members
    }
    changes: dict[int | None, list[tuple[int, Any]]] = defaultdict(list)
    for process in model.processes:
        for site, patch in enumerate(process.patch if process.kind != "move" else ()):
            if all(density[species][patch] != 0 for species in process.needs):
                for species, change in _changes(model, process, site, density):
                    mean = over.get((process.actor or 0, patch), "mean")
                    changes[species].append((patch, _averaged(change, mean)))
    equations = []
    for group, total in zip(groups, totals, strict=True):
        gathered = ((group.chances[patch], change) for patch, change in changes[group.species])
        terms = _collect(gathered)
        equations.append(
            Equation(group.name, terms, _logistic(terms, total, set(totals) - {total}))
        )
    return equations


def _changes(
    model: Model, process: Process, site: int, density: list[list[Any]]
) -> list[tuple[int | None, Any]]:
    """How fast the process changes each species, at one site."""
    patch = process.patch[site]

    def seen(node: Density | TraitValue) -> Any:
        if isinstance(node, TraitValue):
            trait = next(
                t for t in model.traits if (t.species, t.column) == (process.actor, node.column)
            )
            place = model.patches[node.column_at(patch, patch) - node.column]
            return _TraitSymbol(f"{trait.name}[{place}]" if trait.per_patch else trait.name)
        if node.where == "total":
            return sympy.Add(*density[node.species])
        return density[node.species][node.where if isinstance(node.where, int) else patch]

    flux = at_site(process.rate, site, seen)
    if process.per_capita and process.actor is not None:
        flux *= density[process.actor][patch]
    changes: list[tuple[int | None, Any]] = [(s, n * flux) for s, n in process.changes.items()]
    if process.brood:
        changes.append((process.actor, flux * at_site(process.brood, site, seen)))
    if any(
        c.has(sympy.nan, sympy.zoo, sympy.I) or c.as_coeff_Mul()[0].is_infinite for _, c in changes
    ):
        key, text = process.written[site]
        raise RateError(
            f"{model.source}: {key}: the rate of {process.label}, {text!r}, is infinite or NaN in "
            f"patch {model.patches[patch]!r} once the moves have settled. Look for a division by zero."
        )
    return changes


class _TraitSymbol(sympy.Symbol):
    pass


def _averaged(change: Any, mean: str) -> Any:
    """Put what depends on the actor's traits inside a mean."""
    traits = change.atoms(_TraitSymbol)
    if not traits:
        return change
    parts = (part.as_independent(*traits, as_Add=False) for part in _summands(change))
    return sympy.Add(
        *(rest if own == 1 else rest * Opaque(sympy.Symbol(mean), own) for rest, own in parts)
    )


def _collect(weighted: Iterable[tuple[float, Any]]) -> Terms:
    weights = defaultdict(list)
    for weight, expression in weighted:
        for product in _summands(expression) if weight else ():
            coefficient, term = product.as_coeff_Mul()
            weights[term].append(weight * float(coefficient))
    sums = {term: math.fsum(parts) for term, parts in weights.items()}
    # What is left of terms that cancel is rounding.
    return {t: s for t, s in sums.items() if abs(s) > 1e-13 * max(map(abs, weights[t]))}


def _summands(expression: Any) -> list[Any]:
    """Multiply out the numerator. SymPy's `expand` would take the denominator apart too."""
    if expression.is_Add:
        return [part for arg in expression.args for part in _summands(arg)]
    if expression.is_Mul:
        factors = [_summands(arg) for arg in expression.args]
        if math.prod(map(len, factors)) <= _MOST_EXPANDED:
            return [sympy.Mul(*choice) for choice in itertools.product(*factors)]
    return [expression]


def _logistic(terms: Terms, total: Any, others: set[Any]) -> Logistic | None:
    absent = dict.fromkeys(others, sympy.S.Zero)
    alone = [(weight, term.xreplace(absent)) for term, weight in terms.items()]
    if any(term.has(sympy.nan, sympy.zoo) for _, term in alone):
        return None
    own = _collect(alone)
    if own.keys() != {total, total**2} or not own[total] > 0 > own[total**2]:
        return None
    return Logistic(own[total], -own[total] / own[total**2], terms.keys() == own.keys())
