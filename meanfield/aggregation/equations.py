"""The aggregated equations in readable form, with like terms collected."""

import graphlib
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy

from meanfield.aggregation.groups import Group
from meanfield.aggregation.symbolic import Opaque, as_latex, as_text, at_site, number, tidy
from meanfield.systems.moves import elimination_of, move_order, moves_of
from patchpop.errors import RateError
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import Density, Time, TraitValue, patch_of
from patchpop.model.core import Model
from patchpop.model.processes import Process

MOST_SHOWN = 12  # equations, or terms in one
_MOST_EXPANDED = 32
# Closed forms swell quickly with the number of patches.
_MOST_PATCHES_IN_CLOSED_FORM = 4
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
    def side(self) -> Any:
        return sympy.Add(*(number(weight) * term for term, weight in self.terms.items()))

    def text(self, most_terms: float = math.inf) -> str:
        return self._written(as_text, "{r}*{x}*(1 - {x}/{K})", most_terms).removeprefix("1*")

    def latex(self) -> str:
        side = self._written(as_latex, r"{r} {x} \left(1 - \frac{{{x}}}{{{K}}}\right)", MOST_SHOWN)
        return rf"\frac{{d{as_latex(sympy.Symbol(self.name))}}}{{dt}} &= {side}"

    def _written(self, write: Any, logistic_form: str, most_terms: float) -> str:
        total, terms, parts = sympy.Symbol(self.name), dict(self.terms), []
        if terms.get(total, 0) > 0 > terms.get(total**2, 0):
            r = terms.pop(total)
            capacity = -r / terms.pop(total**2)
            parts.append(
                logistic_form.format(r=write(number(r)), x=write(total), K=write(number(capacity)))
            )
        for term, weight in sorted(terms.items(), key=lambda item: item[1] < 0):
            if len(parts) >= most_terms / 2 and len(terms) > most_terms:
                parts.append(f"+ ... ({len(terms):,} terms in all)")
                break
            parts.append(f"{'-' if weight < 0 else '+'} {write(number(abs(weight)) * term)}")
        return " ".join(parts).removeprefix("+ ") or "0"


class Derivation:
    """`shares[species][patch]` is a number, a closed form, or else a symbol; `closed` if none is."""

    def __init__(self, model: Model, groups: Sequence[Group]) -> None:
        self.model, self.closed = model, True
        self.totals = [sympy.Symbol(group.name) for group in groups]
        self.shares = [[sympy.S.Zero] * len(model.patches) for _ in model.species]
        self._total_in = [[sympy.S.Zero] * len(model.patches) for _ in model.species]
        self._groups, self._all_totals = groups, set(self.totals)
        # A mean is over a whole group, unless its traits can differ between patches.
        self._mean_over = {
            (group.species, patch): "mean"
            + group.name.removeprefix(list(model.species)[group.species]).replace("[", "_in[", 1)
            for group in groups
            if model.traits and group.own_shares is not None
            for patch in group.members
        }
        for group, total in zip(groups, self.totals, strict=True):
            for at, patch in enumerate(group.members):
                self.shares[group.species][patch] = (
                    sympy.Symbol(f"share_{group.name}[{model.patches[patch]}]")
                    if group.own_shares is None
                    else number(group.own_shares[at])
                )
                self._total_in[group.species][patch] = total
        self._whole = [sympy.Add(*set(totals)) for totals in self._total_in]
        self._close_shares()
        self._changes = [
            (process, process.patch[site], species, change)
            for process in model.processes
            for site in range(len(process.patch) if not process.is_fast else 0)
            if all(self.shares[species][process.patch[site]] != 0 for species in process.reactants)
            for species, change in self._changes_at(process, site)
        ]
        self._in_cell = defaultdict(list)
        for _, patch, species, change in self._changes:
            self._in_cell[species, patch].append(change)
        self.equations = [self._equation(*pair) for pair in zip(groups, self.totals, strict=True)]

    def kills(self, predator: int, prey: int) -> Any:
        hunts = (
            change
            for process, _, species, change in self._changes
            if process.kind == "predation" and (process.actor, species) == (predator, prey)
        )
        return -sympy.Add(*hunts)

    def _equation(self, group: Group, total: Any) -> Equation:
        terms = collect(
            (chance, change)
            for patch, chance in zip(group.sources, group.absorption, strict=True)
            for change in self._in_cell[group.species, patch]
        )
        others = {symbol for term in terms for symbol in term.free_symbols} & self._all_totals - {
            total
        }
        return Equation(group.name, terms, _logistic(terms, total, others))

    def _close_shares(self) -> None:
        """Where each species' moves read only totals and species already settled, solve in turn."""
        model, varying = self.model, {g.species for g in self._groups if g.own_shares is None}
        try:
            order = [species for species in move_order(model) if species in varying]
        except graphlib.CycleError:
            order = None
        if (
            order is None
            or model.traits
            or any(model.home[s].sum() > _MOST_PATCHES_IN_CLOSED_FORM for s in order)
        ):
            self.closed = not varying
            return
        for species in order:
            rates = np.full((len(model.patches),) * 2, sympy.S.Zero)
            for process in moves_of(model, species):
                for site, link in enumerate(zip(process.patch, process.dest, strict=True)):
                    rates[link] += self._value(process.rate, process, site)
            shares = elimination_of(model, species).stationary(rates)[0].sum(axis=0)
            self.shares[species] = [tidy(sympy.S.One * share) for share in shares]

    def _density(self, species: int, patch: int) -> Any:
        return self.shares[species][patch] * self._total_in[species][patch]

    def _value(self, formula: Formula, process: Process, site: int) -> Any:
        model, patch, dest = self.model, process.patch[site], process.dest[site]

        def seen(node: Density | TraitValue | Time) -> Any:
            if isinstance(node, Time):
                return sympy.Symbol("t")
            if isinstance(node, TraitValue):
                trait = next(
                    t for t in model.traits if (t.species, t.column) == (process.actor, node.column)
                )
                place = model.patches[node.column_at(patch, dest) - node.column]
                return _TraitSymbol(f"{trait.name}[{place}]" if trait.per_patch else trait.name)
            if node.where == "total":
                return self._whole[node.species]
            where = patch_of(node.where, patch, dest)
            return self._density(node.species, where)

        return at_site(formula, site, seen)

    def _changes_at(self, process: Process, site: int) -> list[tuple[int | None, Any]]:
        """How fast the process changes each species, at one site."""
        model = self.model
        patch = process.patch[site]
        flux = self._value(process.rate, process, site)
        if process.per_capita and process.actor is not None:
            flux *= self._density(process.actor, patch)
        changes: list[tuple[int | None, Any]] = [(s, n * flux) for s, n in process.changes.items()]
        if process.brood:
            changes.append((process.actor, flux * self._value(process.brood, process, site)))
        if any(
            c.has(sympy.nan, sympy.zoo, sympy.I) or c.as_coeff_Mul()[0].is_infinite
            for _, c in changes
        ):
            key, text = process.written[site]
            raise RateError(
                f"{model.source}: {key}: the rate of {process.label}, {text!r}, is infinite or NaN in "
                f"patch {model.patches[patch]!r} once the moves have settled. Look for a division by zero."
            )
        mean = self._mean_over.get((process.actor or 0, patch), f"mean_in[{model.patches[patch]}]")
        return [(species, _averaged(change, mean)) for species, change in changes]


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


def collect(weighted: Iterable[tuple[float, Any]]) -> Terms:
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
    own = collect(alone)
    if own.keys() != {total, total**2} or not own[total] > 0 > own[total**2]:
        return None
    return Logistic(own[total], -own[total] / own[total**2], terms.keys() == own.keys())
