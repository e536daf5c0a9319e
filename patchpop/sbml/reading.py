"""An SBML model as the content of a model file: one patch, whose densities are amounts."""

import math
import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from patchpop.errors import InputError, warn, within
from patchpop.expressions.binding import RESERVED
from patchpop.model.values import names_in
from patchpop.sbml import NAMESPACE, library
from patchpop.sbml.formulas import as_text, numeral

DEFAULT_UNTIL = 100.0


def content_of(text: str) -> dict[str, Any]:
    sbml = library()
    # The text is decoded already, so its own word on the encoding no longer holds.
    body = re.sub(r"^\s*<\?xml[^>]*\?>", "", text)
    if "<!DOCTYPE" in body or "<!ENTITY" in body:
        raise InputError("SBML has no DOCTYPE. Remove it.")
    document = sbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{body}')
    for error in map(document.getError, range(document.getNumErrors())):
        # An omitted attribute is an error too, but each has an evident default.
        is_damage = error.isXML() and error.getErrorId() != sbml.MissingXMLRequiredAttribute
        if error.isFatal() or (
            error.isError() and (is_damage or error.getErrorId() in _misreadings(sbml))
        ):
            raise InputError(
                f"line {error.getLine()} is not valid SBML: {error.getShortMessage()}. Mend "
                "it, or export it again."
            )
    if document.getModel() is None or document.getLevel() < 2:
        raise InputError("it holds no model of SBML level 2 or 3. Convert it to one.")
    for prefix in re.findall(r"""(\w+):required\s*=\s*["']true""", body):
        raise InputError(
            f"it needs the SBML package {prefix}, which patchpop cannot simulate. Flatten the model first."
        )
    return _Reader(document.getModel()).content()


def _misreadings(sbml: Any) -> tuple[int, ...]:
    """Errors after which libSBML goes on without a part of the model."""
    return (
        sbml.UnrecognizedElement,
        sbml.InvalidMathElement,
        sbml.DisallowedMathMLSymbol,
        sbml.BadCsymbolDefinitionURLValue,
    )


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model = model
        self.species, self.compartments, self.parameters, self.reactions = (
            {each.getId(): each for each in listing}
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

    def content(self) -> dict[str, Any]:
        self._refuse_the_inexact()
        outputs, values = {}, {}
        for id_, name in self.names.items():
            with within(id_):
                if id_ in self.rules:
                    outputs[name] = self._as_amount(
                        id_, self._text(self.rules[id_].getMath(), self._now), self._now
                    )
                else:
                    values[name] = _number_if_plain(self._first_amount(id_))
                    outputs |= (
                        {name: name}
                        if id_ not in self.counted and id_ in {*self.species, *self.targets}
                        else {}
                    )
        species = {
            self.names[id_]: {"initial": values.pop(self.names[id_])} for id_ in self.counted
        }
        reactions = [
            found for reaction in self.reactions.values() if (found := self._reaction(reaction))
        ]
        until = re.search(
            rf'xmlns:patchpop="{NAMESPACE}" until="([0-9.e+-]+)"',
            self.model.getAnnotationString() or "",
        )
        title = self.model.getName() or self.model.getId()
        return {
            **({"title": title} if title else {}),
            "until": float(until[1]) if until else DEFAULT_UNTIL,
            "parameters": values | self.locals,
            "species": species,
            "reactions": reactions,
            "interventions": self._interventions(),
            "outputs": outputs,
        }

    def _free(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _refuse_the_inexact(self) -> None:
        model, changing = self.model, {*self.rules, *self.targets}
        found = [
            *(f"the rate rule for {rule.getVariable()}" for rule in model.rules if rule.isRate()),
            *("an algebraic rule" for rule in model.rules if rule.isAlgebraic()),
            *(
                f"the delay of the event {event.getId()}"
                for event in model.events
                if _is_delayed(event)
            ),
            *(
                f"the fast reaction {id_}"
                for id_, each in self.reactions.items()
                if each.isSetFast() and each.getFast()
            ),
            *(
                f"the conversion factor of {each.getId()}"
                for each in (model, *model.species)
                if each.isSetConversionFactor()
            ),
            *(
                f"the changing stoichiometry {id_}"
                for id_ in self.references
                if id_ in {*changing, *self.assigned}
            ),
            *(
                f"an event that resizes the compartment {id_}"
                for id_ in self.compartments
                if id_ in self.targets
            ),
        ]
        if found:
            raise InputError(
                f"{found[0]} cannot be simulated exactly as whole individuals. Remove it, or "
                "state it by reactions."
            )
        if model.getNumConstraints():
            warn("the SBML file's constraints are not checked. They do not affect the dynamics.")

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
            return numeral(_stoichiometry(self.references[id_]))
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

    def _reaction(self, reaction: Any) -> dict[str, Any] | None:
        with within(f"reaction {reaction.getId()}"):
            sides, rate = [], self._law(reaction, self._now)
            for references in (reaction.reactants, reaction.products):
                side: Counter[str] = Counter()
                for each in references:
                    if each.getSpecies() not in self.species:
                        raise InputError(
                            f"it uses {each.getSpecies()}, which is no species. Add it."
                        )
                    if each.getSpecies() in self.counted:
                        side[self.names[each.getSpecies()]] += _stoichiometry(each)
                sides.append(
                    " + ".join(f"{n} {name}".removeprefix("1 ") for name, n in (+side).items())
                )
        # Level 2 calls every reaction reversible by default, so the law itself must show a flux back.
        products = {self.names[each.getSpecies()] for each in reaction.products}
        subtracts = bool(re.search(r" - |\(-", rate)) or bool(
            names_in(rate) & {self.names.get(id_) for id_ in self.rules}
        )
        is_meant = self.model.getLevel() > 2 and reaction.isSetReversible()
        reactants = {self.names[each.getSpecies()] for each in reaction.reactants}
        net = (
            reaction.getReversible()
            and subtracts
            and (bool(names_in(rate) & (products - reactants)) or (is_meant and " - " in rate))
        )
        return (
            {"equation": " -> ".join(sides), "rate": rate, **({"net": True} if net else {})}
            if any(sides)
            else None
        )

    def _interventions(self) -> list[dict[str, Any]]:
        found: list[tuple[float, dict[str, Any]]] = []
        for number, event in enumerate(self.model.events, 1):
            with within(f"event {event.getId() or number}"):
                trigger, rank = (
                    event.getTrigger(),
                    event.isSetPriority() and event.getPriority().getMath(),
                )
                if rank and not rank.isNumber():
                    raise InputError(
                        "a priority that is no plain number cannot be followed. Make it one."
                    )
                when, assignments = self._text(trigger and trigger.getMath(), self._now), {}
                for each in event.event_assignments:
                    if each.getVariable() not in self.names:
                        raise InputError(
                            f"it sets {each.getVariable()}, which the model does not define. Add it."
                        )
                    value = self._as_amount(
                        each.getVariable(), self._text(each.getMath(), self._now), self._now
                    )
                    assignments[self.names[each.getVariable()]] = value
                reads = set().union(*map(names_in, assignments.values()))
                from_before = (
                    not event.isSetUseValuesFromTriggerTime() or event.getUseValuesFromTriggerTime()
                )
                if from_before and any(
                    other["when"] == when and reads & {*other["set"]} for _, other in found
                ):
                    raise InputError(
                        "it reads what an event with the same trigger sets. Merge the two."
                    )
                is_true_before = self.model.getLevel() == 2 or (
                    trigger.isSetInitialValue() and trigger.getInitialValue()
                )
                table = {
                    "when": when,
                    "set": assignments,
                    **({"at_start": False} if is_true_before else {}),
                }
                found += [(-rank.getValue() if rank else 0.0, table)] if assignments else []
        return [table for _, table in sorted(found, key=lambda ranked: ranked[0])]


def _is_delayed(event: Any) -> bool:
    delay = event.isSetDelay() and event.getDelay().getMath()
    return bool(delay) and not (delay.isNumber() and delay.getValue() == 0)


def _stoichiometry(reference: Any) -> int:
    value = 1 if math.isnan(reference.getStoichiometry()) else reference.getStoichiometry()
    if reference.isSetStoichiometryMath() or value % 1 or value < 0:
        raise InputError(
            f"the stoichiometry of {reference.getSpecies()} is no plain whole number. Individuals need one."
        )
    return int(value)


def _number_if_plain(text: str) -> float | str:
    try:
        return float(text.removeprefix("(").removesuffix(")"))
    except ValueError:
        return text
