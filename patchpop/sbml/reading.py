"""An SBML model as the content of a model file: one patch, whose densities are amounts."""

import re
from collections import Counter
from typing import Any

import numpy as np

from patchpop.errors import InputError, quietly, warn, within
from patchpop.model.core import Model
from patchpop.model.dependencies import names_in
from patchpop.model.rates import at_counts
from patchpop.sbml import NAMESPACE, library
from patchpop.sbml.symbols import Symbols, stoichiometry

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
    if required := re.search(
        r"(\w+):required\s*=\s*[\"']true", "".join(re.findall("<sbml[^>]*", body))
    ):
        prefix = required[1]
        raise InputError(
            f"it needs the SBML package {prefix}, which patchpop cannot simulate. Flatten the model first."
        )
    model = document.getModel()
    listings = (
        model.species,
        model.compartments,
        model.parameters,
        model.reactions,
        model.function_definitions,
    )
    for id_, count in Counter(
        each.getId() for listing in listings for each in listing if each.getId()
    ).most_common(1):
        if count > 1:
            raise InputError(f"the id {id_} is used {count} times. Give each its own.")
    return _with_true_net_rates(_Reader(model).content())


def _with_true_net_rates(content: dict[str, Any]) -> dict[str, Any]:
    """Level 2 calls every reaction reversible by default, so the law itself must show a flux back."""
    if any(reaction["net"] for reaction in content["reactions"]):
        with quietly():
            model, rng = Model.from_dict(content, source="as it is read"), np.random.default_rng(0)
        probes = rng.choice([0, 1, 2, 10, 1e3, 1e6, 1e12], (100, *model.initial.shape))
        for reaction, process in zip(content["reactions"], model.processes, strict=True):
            rates = (
                at_counts(process.rate, process, probe, 1.0, None, model.until * rng.random())
                for probe in probes
            )
            reaction["net"] = reaction["net"] and any(rate[0] < 0 for rate in rates)
    for reaction in (reaction for reaction in content["reactions"] if not reaction["net"]):
        del reaction["net"]
    return content


def _misreadings(sbml: Any) -> tuple[int, ...]:
    """Errors after which libSBML goes on without a part of the model."""
    return (
        sbml.UnrecognizedElement,
        sbml.InvalidMathElement,
        sbml.DisallowedMathMLSymbol,
        sbml.BadCsymbolDefinitionURLValue,
    )


class _Reader(Symbols):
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
                        side[self.names[each.getSpecies()]] += stoichiometry(each)
                sides.append(
                    " + ".join(f"{n} {name}".removeprefix("1 ") for name, n in (+side).items())
                )
        return (
            {"equation": " -> ".join(sides), "rate": rate, "net": reaction.getReversible()}
            if any(sides)
            else None
        )

    def _interventions(self) -> list[dict[str, Any]]:
        found: list[tuple[float, dict[str, Any]]] = []
        for number, event in enumerate(self.model.events, 1):
            with within(f"event {event.getId() or number}"):
                trigger = event.getTrigger()
                rank = event.isSetPriority() and event.getPriority().getMath()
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
                if from_before and any(reads & {*other["set"]} for _, other in found):
                    warn(
                        f"the event {event.getId() or number} reads what an earlier one sets. "
                        "Should they fire at "
                        "one instant, it sees the new value, where SBML asks for the old."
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


def _number_if_plain(text: str) -> float | str:
    try:
        return float(text.removeprefix("(").removesuffix(")"))
    except ValueError:
        return text
