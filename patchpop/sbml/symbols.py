"""What an SBML model's ids stand for, now and at the start, as text of a model file."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from patchpop.errors import InputError
from patchpop.expressions.binding import RESERVED
from patchpop.sbml.formulas import as_text, numeral


class Symbols:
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
        self.rules = {rule.getVariable(): rule for rule in model.rules if rule.isAssignment()}
        self.assigned = {each.getSymbol(): each for each in model.initial_assignments}
        self.targets = {
            each.getVariable() for event in model.events for each in event.event_assignments
        }
        self.counted = [
            id_
            for id_, each in self.species.items()
            if not (each.getBoundaryCondition() or each.getConstant() or id_ in self.rules)
        ]
        ids = [*self.species, *self.compartments, *self.parameters]
        self._taken, self.locals = {*RESERVED}, {}  # type: ignore[var-annotated]
        self.names = {id_: self._free(id_) for id_ in sorted(ids, key=RESERVED.__contains__)}
        self._expanding: list[str] = []

    def _free(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _text(self, math_node: Any, symbol: Callable[[str | None], str]) -> str:
        return as_text(math_node, self.model, symbol)

    def _is_concentration(self, id_: str) -> bool:
        if id_ not in self.species or self.species[id_].getHasOnlySubstanceUnits():
            return False
        compartment = self.compartments.get(self.species[id_].getCompartment())
        return compartment is not None and compartment.getSpatialDimensionsAsDouble() != 0

    def _as_amount(self, id_: str, text: str, symbol: Callable[[str | None], str]) -> str:
        return (
            f"{text} * {symbol(self.species[id_].getCompartment())}"
            if self._is_concentration(id_)
            else text
        )

    def _now(self, id_: str | None) -> str:
        if id_ is None:
            return "t"
        if id_ not in self.names:
            return self._other(id_, self._now)
        name = self.names[id_]
        return (
            f"({name} / {self._now(self.species[id_].getCompartment())})"
            if self._is_concentration(id_)
            else name
        )

    def _at_start(self, id_: str | None) -> str:
        """What may change is written out, so that an initial assignment does not follow it."""
        if id_ is None:
            return "0"
        if id_ not in self.names:
            return self._other(id_, self._at_start)
        changes = id_ in self.counted or id_ in self.rules or id_ in self.targets
        amount = f"({self._first_amount(id_)})" if changes else self.names[id_]
        return (
            f"({amount} / {self._at_start(self.species[id_].getCompartment())})"
            if self._is_concentration(id_)
            else amount
        )

    def _other(self, id_: str, symbol: Callable[[str | None], str]) -> str:
        if id_ in self.references:
            return numeral(stoichiometry(self.references[id_]))
        if id_ not in self.reactions:
            raise InputError(f"it uses {id_}, which the model does not define. Add it.")
        return self._once(id_, partial(self._law, self.reactions[id_], symbol))

    def _once(self, id_: str, expand: Callable[[], str]) -> str:
        if id_ in self._expanding:
            raise InputError(f"{id_} is defined by itself. Give it a value.")
        self._expanding.append(id_)
        text = expand()
        self._expanding.pop()
        return text

    def _first_amount(self, id_: str) -> str:
        if formula := self.rules.get(id_) or self.assigned.get(id_):
            return self._once(
                id_,
                lambda: self._as_amount(
                    id_, self._text(formula.getMath(), self._at_start), self._at_start
                ),
            )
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

    def _law(self, reaction: Any, symbol: Callable[[str | None], str]) -> str:
        law, own = reaction.getKineticLaw(), {}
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
            own[parameter.getId()], self.locals[name] = name, parameter.getValue()
        return self._text(law.getMath(), lambda id_: own.get(id_) or symbol(id_))


def stoichiometry(reference: Any) -> int:
    value = 1 if math.isnan(reference.getStoichiometry()) else reference.getStoichiometry()
    if reference.isSetStoichiometryMath() or value % 1 or value < 0:
        raise InputError(
            f"the stoichiometry of {reference.getSpecies()} is no plain whole number. Individuals need one."
        )
    return int(value)
