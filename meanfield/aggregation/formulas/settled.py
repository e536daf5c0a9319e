"""Hold the fast equilibrium in symbols, and derive it for models in which only moves are fast.

A *cell* is one species in one patch. With fast moves, a cell holds a *share* of its species' total
in a closed group of patches. The shares are the stationary distribution of the moves, found by
Grassmann-Taksar-Heyman (GTH) elimination. An *absorption chance* is the chance that an individual
in a given patch ends up in a given group. A group's `own_shares` are its shares in numbers, or None
if they vary.
"""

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

Sum = dict[Any, Any]  # This maps each term of a sum to its weight.
# Closed forms swell quickly, so they are sought only for a species in at most this many patches.
_MOST_PATCHES_IN_NUMBERS = 4  # This applies if the parameters are numbers.
_MOST_PATCHES_IN_SYMBOLS = 12  # This applies if they are symbols.
MOST_OPERATIONS = 400  # Nobody would read a formula with more operations than this.
# A chance that is this close to 1 is a certainty, apart from rounding.
_ROUNDING = 1e-12
# One species gets only this share of the time that is left, so that the others have some too.
_TIME_FOR_SHARES = 0.5


@dataclass
class Settled:
    """Each density at the fast equilibrium, in the totals and in quantities that have names."""

    densities: list[Any]  # This has a formula for each cell.
    weights: list[Sum]  # For each total, this gives each cell's weight in it.
    # For each time scale, these are independent sums of cells whose change on that scale is 0.
    balanced: dict[int, list[Sum]] = field(default_factory=dict)
    definitions: dict[Any, Any] = field(default_factory=dict)  # Later ones may use earlier ones.
    unsolved: list[Any] = field(default_factory=list)  # These names have no closed form.
    constants: set[Any] = field(default_factory=set)  # These names stand for parameters alone.
    # Each relation is a weighted sum of names, and the value that it equals.
    relations: list[tuple[Sum, Any]] = field(default_factory=list)
    # Where only moves are fast, this gives each cell's share of its total.
    shares: dict[int, Any] = field(default_factory=dict)
    # Where a curved manifold moves with the time, this names the resulting change of each total.
    drifts: dict[Any, Any] = field(default_factory=dict)
    # Where there are two forms, this holds the condition for the first, and each one's definitions.
    branches: list[tuple[Any, dict[Any, Any], dict[Any, Any]]] = field(default_factory=list)

    def written_out(self, expression: Any, keep_constants: bool = False) -> Any:
        """Return `expression` with each defined name replaced by its formula.

        If `keep_constants` is true, names that stand for parameters alone are kept.
        """
        for name, value in reversed(self.definitions.items()):
            if not (keep_constants and name in self.constants):
                expression = expression.xreplace({name: value})
        return expression


class Shares:
    """Derive the fast equilibrium of a model in which only moves are fast, as `settled`.

    `rates` gives the model's formulas, `totals` has one total for each closed group of patches, and
    `limit` bounds the time for the algebra. `is_circular` says that the move rates depend on the
    densities in a cycle, so the species cannot be solved one after another.
    """

    def __init__(self, rates: Rates, totals: Sequence[Total], limit: TimeLimit) -> None:
        self.rates, self.model, self.limit = rates, rates.model, limit
        self.count, zero = len(self.model.patches), sympy.S.Zero
        weights = [dict(zip(t.cells.tolist(), t.weights, strict=True)) for t in totals]
        self.settled = Settled([zero] * self.model.initial.size, weights)
        # For each species, this lists (index, symbol, group) of each of its totals.
        self._totals_of_species: list[list[tuple[int, Any, Group]]] = [
            [] for _ in self.model.species
        ]
        for index, total in enumerate(totals):
            assert total.group is not None
            self._totals_of_species[total.group.species].append(
                (index, sympy.Symbol(total.name), total.group)
            )
        mobile = np.flatnonzero(self.model.home.sum(axis=1) > 1).tolist()
        mobile = [species for species in mobile if moves_of(self.model, species)]
        self._letters = dict(zip(mobile, _letters(self.model), strict=False))
        self._species_total = cache(
            lambda s: sympy.Add(*(total for _, total, _ in self._totals_of_species[s]))
        )
        try:
            order, self.is_circular = move_order(self.model), False
        except graphlib.CycleError:
            order, self.is_circular = list(range(len(self.model.species))), True
        for species in order:
            self._settle(species)
        # A group's total is conserved, so the balance of one of its cells is redundant.
        first_cells = {
            g.species * self.count + g.members[0]
            for species_totals in self._totals_of_species
            for *_, g in species_totals
        }
        home = np.flatnonzero(self.model.home).tolist()
        self.settled.balanced = {1: [{cell: 1} for cell in home if cell not in first_cells]}

    def density(self, species: int, patch: int | None) -> Any:
        """Return the equilibrium density of `species` in `patch`, or its total for None."""
        if patch is None:
            return self._species_total(species)
        return self.settled.densities[species * self.count + patch]

    def _settle(self, species: int) -> None:
        """Record the shares and densities of one species in `settled`.

        A share is a number if no formula is needed. Otherwise it gets a name, which is defined by a
        closed form where one is found.
        """
        species_totals, symbolic = self._totals_of_species[species], self.rates.symbolic
        groups, home = [group for *_, group in species_totals], self.model.home[species]
        varies = any(group.own_shares is None for group in groups)
        is_numeric = all(len(group.sources) == 1 for group in groups) or not (varies or symbolic)
        is_numeric = is_numeric or (
            not varies and not self.is_circular and self._has_fixed_ratios(species)
        )
        # If it is found, this is the pair (shares by patch, absorption chances by group and patch).
        forms = None
        if not is_numeric and not self.is_circular and not (varies and self.model.traits):
            if not symbolic and home.sum() <= _MOST_PATCHES_IN_NUMBERS:
                forms = self._stationary(species, tidy)
            elif symbolic and home.sum() <= _MOST_PATCHES_IN_SYMBOLS:
                forms = self.limit.attempt(
                    partial(self._stationary, species, simplest), _TIME_FOR_SHARES
                )
        letter = self._letters.get(species)
        for row, (index, total, group) in enumerate(species_totals):
            names = []
            for at, patch in enumerate(group.members.tolist()):
                if len(group.members) == 1 or (is_numeric and group.own_shares is not None):
                    share = number(1 if group.own_shares is None else group.own_shares[at])
                elif forms is not None and forms[0][patch].is_Number:
                    share = forms[0][patch]
                else:
                    has_letter = letter and (forms is not None or symbolic)
                    stem = letter if has_letter else f"share_{total.name}"
                    share = sympy.Symbol(f"{stem}[{self.model.patches[patch]}]")
                    names.append(share)
                    self._define(share, None if forms is None else forms[0][patch], group, at)
                cell = species * self.count + patch
                self.settled.shares[cell], self.settled.densities[cell] = share, share * total
            if len(names) == len(group.members):
                self.settled.relations.append((dict.fromkeys(names, 1), sympy.S.One))
            if symbolic and not is_numeric and len(species_totals) > 1:
                self._name_absorption_chances(
                    index, total, group, None if forms is None else forms[1][row]
                )

    def _define(self, share: Any, form: Any, group: Group, at: int) -> None:
        """Record `form` as the formula of `share`, or list the share as unsolved for None.

        A constant share also gets its numerical value, which is that of member `at` of `group`.
        """
        if form is None:
            self.settled.unsolved.append(share)
        else:
            self.settled.definitions[share] = form
        if group.own_shares is not None:
            self.settled.constants.add(share)
            self.rates.values[share] = float(group.own_shares[at])

    def _name_absorption_chances(self, index: int, total: Any, group: Group, chances: Any) -> None:
        """Name the chances of ending in `group`, from patches that also lead to other groups.

        They become weights of `total`, which has this `index`. `chances` holds their formulas by
        patch, or is None if they have no closed form.
        """
        for patch, chance in zip(group.sources.tolist(), group.absorption, strict=True):
            if chance < 1 - _ROUNDING:
                name = sympy.Symbol(f"to_{total.name}[{self.model.patches[patch]}]")
                self.settled.weights[index][group.species * self.count + patch] = name
                self.settled.constants.add(name)
                self.rates.values[name] = float(chance)
                if chances is None:
                    self.settled.unsolved.append(name)
                else:
                    self.settled.definitions[name] = chances[patch]

    def _has_fixed_ratios(self, species: int) -> bool:
        """Say whether the move rates are in fixed ratios, so no parameter changes the shares."""
        moves = moves_of(self.model, species)
        rates = (self.rates.rate(p, s, self.density) for p in moves for s in range(len(p.patch)))
        return len({rate.as_coeff_Mul()[1] for rate in rates if rate != 0}) <= 1

    def _stationary(self, species: int, simplify: Any) -> tuple[list[Any], list[list[Any]]] | None:
        """Return the shares by patch, and the absorption chances by group and patch.

        `simplify` is applied to each. The chances are given only for symbolic rates and several
        groups. Return None if a symbolic share is too long to read.
        """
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
    """Yield the letters that the literature uses for shares, except those that the model uses."""
    used_names = {*model.parameters, *model.species, *model.random, *model.totals, *model.outputs}
    used_names |= {trait.name for trait in model.traits}
    return (letter for letter in "uvw" if letter not in used_names)
