"""The fast equilibrium in symbols; and for moves, its shares in closed form."""

import graphlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import sympy

from meanfield.aggregation.formulas.rates import Rates
from meanfield.aggregation.formulas.symbolic import exact, number, simplest, tidy
from meanfield.aggregation.formulas.time_limit import TimeLimit
from meanfield.aggregation.groups import Group
from meanfield.aggregation.variables import Total
from meanfield.systems.moves import elimination_of, move_order, moves_of
from patchpop.model.core import Model

Sum = dict[Any, Any]  # each term's weight
# Closed forms swell quickly with the number of patches.
_MOST_PATCHES_IN_NUMBERS, _MOST_PATCHES_IN_SYMBOLS = 4, 12
MOST_OPERATIONS = 400  # in a formula that anyone would read


@dataclass
class Settled:
    """Each density at the fast equilibrium, in the totals and in quantities that have names."""

    densities: list[Any]  # by cell
    weights: list[Sum]  # by total: each cell's weight in it
    # By time scale: independent sums of cells, whose change on that scale is 0.
    balanced: dict[int, list[Sum]] = field(default_factory=dict)
    definitions: dict[Any, Any] = field(default_factory=dict)  # later ones may use earlier ones
    unsolved: list[Any] = field(default_factory=list)  # names that have no closed form
    constants: set[Any] = field(default_factory=set)  # names that stand for parameters alone
    relations: list[tuple[Sum, Any]] = field(default_factory=list)  # sums of names, and their value
    shares: dict[int, Any] = field(default_factory=dict)  # by cell, where only moves are fast
    # By total: the name of its change where the time moves a curved manifold.
    drifts: dict[Any, Any] = field(default_factory=dict)
    # If it has two forms: the condition for the first, and the definitions in each.
    branches: list[tuple[Any, dict[Any, Any], dict[Any, Any]]] = field(default_factory=list)

    def written_out(self, expression: Any, keep_constants: bool = False) -> Any:
        for name, value in reversed(self.definitions.items()):
            if not (keep_constants and name in self.constants):
                expression = expression.xreplace({name: value})
        return expression


class Shares:
    """Builds `settled`, for a model in which only moves are fast."""

    def __init__(self, rates: Rates, totals: Sequence[Total], limit: TimeLimit) -> None:
        self.rates, self.model, self.limit = rates, rates.model, limit
        self.count, zero = len(self.model.patches), sympy.S.Zero
        weights = [dict(zip(t.cells.tolist(), t.weights, strict=True)) for t in totals]
        self.settled = Settled([zero] * self.model.initial.size, weights)
        self._owned: list[list[tuple[int, Any, Group]]] = [[] for _ in self.model.species]
        for index, total in enumerate(totals):
            assert total.group is not None
            self._owned[total.group.species].append((index, sympy.Symbol(total.name), total.group))
        mobile = np.flatnonzero(self.model.home.sum(axis=1) > 1).tolist()
        mobile = [species for species in mobile if moves_of(self.model, species)]
        self._letters = dict(zip(mobile, _letters(self.model), strict=False))
        self._whole = cache(lambda s: sympy.Add(*(total for _, total, _ in self._owned[s])))
        try:
            order, self.is_circular = move_order(self.model), False
        except graphlib.CycleError:
            order, self.is_circular = list(range(len(self.model.species))), True
        for species in order:
            self._settle(species)
        roots = {g.species * self.count + g.members[0] for own in self._owned for *_, g in own}
        home = np.flatnonzero(self.model.home).tolist()
        self.settled.balanced = {1: [{cell: 1} for cell in home if cell not in roots]}

    def density(self, species: int, patch: int | None) -> Any:
        if patch is None:
            return self._whole(species)
        return self.settled.densities[species * self.count + patch]

    def _settle(self, species: int) -> None:
        owned, symbolic = self._owned[species], self.rates.symbolic
        groups, home = [group for *_, group in owned], self.model.home[species]
        varies = any(group.own_shares is None for group in groups)
        is_plain = all(len(group.sources) == 1 for group in groups) or not (varies or symbolic)
        is_plain = is_plain or (not varies and not self.is_circular and self._has_numbers(species))
        forms = None
        if not is_plain and not self.is_circular and not (varies and self.model.traits):
            if not symbolic and home.sum() <= _MOST_PATCHES_IN_NUMBERS:
                forms = self._stationary(species, tidy)
            elif symbolic and home.sum() <= _MOST_PATCHES_IN_SYMBOLS:
                forms = self.limit.attempt(partial(self._stationary, species, simplest), 0.5)
        letter = self._letters.get(species)
        for row, (index, total, group) in enumerate(owned):
            names = []
            for at, patch in enumerate(group.members.tolist()):
                if len(group.members) == 1 or (is_plain and group.own_shares is not None):
                    share = number(1 if group.own_shares is None else group.own_shares[at])
                elif forms is not None and forms[0][patch].is_Number:
                    share = forms[0][patch]
                else:
                    has_letter = letter and (forms is not None or symbolic)
                    stem = letter if has_letter else f"share_{total.name}"
                    names.append(share := sympy.Symbol(f"{stem}[{self.model.patches[patch]}]"))
                    self._define(share, None if forms is None else forms[0][patch], group, at)
                cell = species * self.count + patch
                self.settled.shares[cell], self.settled.densities[cell] = share, share * total
            if len(names) == len(group.members):
                self.settled.relations.append((dict.fromkeys(names, 1), sympy.S.One))
            if symbolic and not is_plain and len(owned) > 1:
                self._weigh(index, total, group, None if forms is None else forms[1][row])

    def _define(self, share: Any, form: Any, group: Group, at: int) -> None:
        if form is None:
            self.settled.unsolved.append(share)
        else:
            self.settled.definitions[share] = form
        if group.own_shares is not None:
            self.settled.constants.add(share)
            self.rates.values[share] = float(group.own_shares[at])

    def _weigh(self, index: int, total: Any, group: Group, chances: Any) -> None:
        """The chance of ending in the group, from each patch that is passed through."""
        for patch, chance in zip(group.sources.tolist(), group.absorption, strict=True):
            if chance < 1 - 1e-12:
                name = sympy.Symbol(f"to_{total.name}[{self.model.patches[patch]}]")
                self.settled.weights[index][group.species * self.count + patch] = name
                self.settled.constants.add(name)
                self.rates.values[name] = float(chance)
                if chances is None:
                    self.settled.unsolved.append(name)
                else:
                    self.settled.definitions[name] = chances[patch]

    def _has_numbers(self, species: int) -> bool:
        """Whether no parameter changes the shares: the move rates are in fixed ratios."""
        moves = moves_of(self.model, species)
        rates = (self.rates.rate(p, s, self.density) for p in moves for s in range(len(p.patch)))
        return len({rate.as_coeff_Mul()[1] for rate in rates if rate != 0}) <= 1

    def _stationary(self, species: int, simplify: Any) -> tuple[list[Any], list[list[Any]]] | None:
        """Shares by patch, and absorption chances by group and patch."""
        rates = np.full((self.count,) * 2, sympy.S.Zero)
        for process in moves_of(self.model, species):
            for site, link in enumerate(zip(process.patch, process.dest, strict=True)):
                rate = self.rates.rate(process, site, self.density)
                rates[link] += exact(rate) if self.rates.symbolic else rate
        shares, absorption = elimination_of(self.model, species).stationary(rates)
        forms = [simplify(sympy.S.One * share) for share in shares.sum(axis=0)]
        if not self.rates.symbolic:
            # The elimination divides by rates, and one that is switched off for a season is 0.
            forms = [sympy.together(form) if form.has(sympy.Function) else form for form in forms]
        if self.rates.symbolic and max(map(sympy.count_ops, forms)) > MOST_OPERATIONS:
            return None
        is_split = self.rates.symbolic and len(absorption) > 1
        return forms, [[simplify(sympy.S.One * x) for x in row] for row in absorption if is_split]


def _letters(model: Model) -> Iterator[str]:
    """For shares, as the literature has them, unless the model uses the name."""
    taken = {*model.parameters, *model.species, *model.random, *model.totals, *model.outputs}
    taken |= {trait.name for trait in model.traits}
    return (letter for letter in "uvw" if letter not in taken)
