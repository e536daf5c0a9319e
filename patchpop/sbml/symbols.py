"""This module writes what each id of an SBML model stands for, as the text of a patchpop formula.

In SBML's formulas a species usually means its concentration, whereas patchpop keeps its amount. An
argument called `symbol` is `_now` or `_at_start`: it returns the text for an id, or for the time if it
is given None.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from patchpop.errors import InputError
from patchpop.expressions.binding import RESERVED
from patchpop.sbml.formulas import as_text, numeral


class Symbols:
    """This class indexes the parts of a libSBML model by id, and gives each quantity a patchpop name.

    `rules`, `rate_rules` and `assigned` hold the assignment rules, the rate rules and the initial
    assignments, by the id that each sets. `targets` are the ids that events set, and `counted` are the
    species that reactions may change. `references` are the reactants and products that have ids of
    their own. `names` maps ids to patchpop names. `locals` collects the values of the kinetic laws'
    local parameters as the laws are read.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.species, self.compartments, self.parameters, self.reactions = (
            {each.getId() or f"unnamed_{at}": each for at, each in enumerate(listing)}
            for listing in (model.species, model.compartments, model.parameters, model.reactions)
        )
        self.references = {
            r.getId(): r
            for each in model.reactions
            for r in (*each.reactants, *each.products)
            if r.getId()
        }
        # From level 3 version 2 on, a rule that has no math does nothing.
        rules = [rule for rule in model.rules if rule.isSetMath()]
        self.rules = {rule.getVariable(): rule for rule in rules if rule.isAssignment()}
        self.rate_rules = {rule.getVariable(): rule for rule in rules if rule.isRate()}
        self.assigned = {a.getSymbol(): a for a in model.initial_assignments if a.isSetMath()}
        self.targets = {
            each.getVariable()
            for event in model.events
            for each in event.event_assignments
            if each.isSetMath()
        }
        ruled = {*self.rules, *self.rate_rules}
        self.counted = [
            id_
            for id_, each in self.species.items()
            if not (each.getBoundaryCondition() or each.getConstant() or id_ in ruled)
        ]
        changing = {*ruled, *self.targets, *self.assigned}
        ids = [*self.species, *self.compartments, *self.parameters]
        ids += [id_ for id_ in self.references if id_ in changing]
        self._taken, self.locals = {*RESERVED}, {}  # type: ignore[var-annotated]
        # Reserved ids are named last, so that their new names cannot displace other ids.
        self.names = {id_: self._free(id_) for id_ in sorted(ids, key=RESERVED.__contains__)}
        # Where a rule gives a concentration's change and the volume changes too, that is the variable.
        self.concentrations = {
            id_: self._free(f"{id_}_concentration")
            for id_ in self.rate_rules
            if self._is_concentration(id_) and self.species[id_].getCompartment() in ruled
        }
        self._expanding: list[str] = []

    def _free(self, name: str) -> str:
        """Reserve and return an unused name, made by adding underscores to `name` if it is taken."""
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _text(self, math_node: Any, symbol: Callable[[str | None], str]) -> str:
        """Return libSBML's syntax tree `math_node` as the text of a patchpop formula."""
        return as_text(math_node, self.model, symbol)

    def _is_concentration(self, id_: str) -> bool:
        """Say whether `id_` is a species that stands for its concentration in SBML's formulas."""
        if id_ not in self.species or self.species[id_].getHasOnlySubstanceUnits():
            return False
        compartment = self.compartments.get(self.species[id_].getCompartment())
        return compartment is not None and compartment.getSpatialDimensionsAsDouble() != 0

    def _as_amount(self, id_: str, text: str, symbol: Callable[[str | None], str]) -> str:
        """Return the formula `text`, times the compartment's size if `id_` is a concentration."""
        return (
            f"{text} * {symbol(self.species[id_].getCompartment())}"
            if self._is_concentration(id_)
            else text
        )

    def _now(self, id_: str | None) -> str:
        """Return the text for the current value of `id_`, or for the time if it is None."""
        if id_ is None:
            return "t"
        if id_ not in self.names:
            return self._stoichiometry_or_rate(id_, self._now)
        if id_ in self.concentrations:
            return self.concentrations[id_]
        name = self.names[id_]
        return (
            f"({name} / {self._now(self.species[id_].getCompartment())})"
            if self._is_concentration(id_)
            else name
        )

    def _at_start(self, id_: str | None) -> str:
        """Return the text for the value of `id_` at time 0, or for that time if it is None.

        A quantity that may change is written out, so that an initial assignment does not follow it.
        """
        if id_ is None:
            return "0"
        if id_ not in self.names:
            return self._stoichiometry_or_rate(id_, self._at_start)
        changes = any(
            id_ in ids for ids in (self.counted, self.rules, self.rate_rules, self.targets)
        )
        amount = f"({self._first_amount(id_)})" if changes else self.names[id_]
        return (
            f"({amount} / {self._at_start(self.species[id_].getCompartment())})"
            if self._is_concentration(id_)
            else amount
        )

    def _stoichiometry_or_rate(self, id_: str, symbol: Callable[[str | None], str]) -> str:
        """Return the text for an id with no patchpop name: a fixed stoichiometry, or a reaction's rate."""
        if id_ in self.references:
            return _stoichiometry(self.references[id_])
        if id_ not in self.reactions:
            raise InputError(f"it uses {id_}, which the model does not define. Add it.")
        return self._expand_unless_circular(id_, partial(self._law, self.reactions[id_], symbol))

    def _expand_unless_circular(self, id_: str, expand: Callable[[], str]) -> str:
        """Return `expand()`, which writes out the definition of `id_`, and refuse a circular one."""
        if id_ in self._expanding:
            raise InputError(f"{id_} is defined by itself. Give it a value.")
        self._expanding.append(id_)
        text = expand()
        self._expanding.pop()
        return text

    def _first_amount(self, id_: str) -> str:
        """Return the text for the initial value of `id_`, which for a species is its amount."""
        if formula := self.rules.get(id_) or self.assigned.get(id_):
            return self._expand_unless_circular(
                id_,
                lambda: self._as_amount(
                    id_, self._text(formula.getMath(), self._at_start), self._at_start
                ),
            )
        if id_ in self.references:
            return _stoichiometry(self.references[id_])
        if id_ in self.compartments:
            return numeral(
                self.compartments[id_].getSize() if self.compartments[id_].isSetSize() else 1
            )
        if species := self.species.get(id_):
            if species.isSetInitialConcentration():
                volume = self._at_start(species.getCompartment())
                return f"{numeral(species.getInitialConcentration())} * {volume}"
            if species.isSetInitialAmount():
                return numeral(species.getInitialAmount())
        elif self.parameters[id_].isSetValue():
            return numeral(self.parameters[id_].getValue())
        raise InputError("it has no value. Give it one.")

    def _coefficient(self, reference: Any) -> str:
        """Return the text for how much of a reactant or product one unit of its reaction changes."""
        if reference.isSetStoichiometryMath():
            stoichiometry = self._text(reference.getStoichiometryMath().getMath(), self._now)
        else:
            stoichiometry = self.names.get(reference.getId()) or _stoichiometry(reference)
        # A species' own conversion factor takes precedence over the model's.
        owners = self.species[reference.getSpecies()], self.model
        factors = [each.getConversionFactor() for each in owners if each.isSetConversionFactor()]
        return f"({stoichiometry} * {self._now(factors[0])})" if factors else stoichiometry

    def _follows_events(self, id_: str) -> bool:
        """Say whether an event sets `id_`, or anything on which its assignment rule depends."""
        seen, pending = set(), [id_]

        def note(name: str | None) -> str:
            """Queue an id to be examined, and return a placeholder for its text."""
            pending.append(name or "")
            return "0"

        while pending:
            each = pending.pop()
            if each not in seen and each in self.rules:
                # The rule is translated only so that `note` sees each id in it.
                self._text(self.rules[each].getMath(), note)
            seen.add(each)
        return bool(seen & self.targets)

    def _law(self, reaction: Any, symbol: Callable[[str | None], str]) -> str:
        """Return the text of a reaction's kinetic law, and add its local parameters to `locals`."""
        law, local_names = reaction.getKineticLaw(), {}
        if law is None:
            raise InputError("it has no kinetic law. Add one.")
        for parameter in law.local_parameters if self.model.getLevel() > 2 else law.parameters:
            if not parameter.isSetValue():
                raise InputError(f"its parameter {parameter.getId()} has no value. Give it one.")
            name = f"{reaction.getId()}_{parameter.getId()}"
            while (
                name in self._taken
                or self.locals.get(name, parameter.getValue()) != parameter.getValue()
            ):
                name += "_"
            local_names[parameter.getId()], self.locals[name] = name, parameter.getValue()
        return self._text(law.getMath(), lambda id_: local_names.get(id_) or symbol(id_))


def _stoichiometry(reference: Any) -> str:
    """Return the fixed stoichiometry of a reactant or product as text. It is 1 if it is not set."""
    value = reference.getStoichiometry()
    return numeral(1 if math.isnan(value) else value / reference.getDenominator())
