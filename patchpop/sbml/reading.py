"""This module translates an SBML model into the content of a model file.

The result has one patch, and its densities are SBML's amounts. Reactions and rate rules become
reactions, events become interventions, and assignment rules become outputs. A *net* rate may be
negative, and so may a *signed* species.
"""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from patchpop.errors import InputError, quietly, warn, within
from patchpop.model.core import Model
from patchpop.model.lowered.slips import without_slips
from patchpop.model.rates import at_counts
from patchpop.sbml import NAMESPACE
from patchpop.sbml.document import model_in
from patchpop.sbml.symbols import Symbols

DEFAULT_UNTIL = 100.0
_NUMERAL = re.compile(r"\(?(-?\d[\d.]*(?:e[-+]?\d+)?)\)?")
# A reversible reaction's rate is tried in this many random states, for a negative value.
_PROBES = 100
# Each count in such a state is one of these, which range from none to very many.
_PROBE_COUNTS = (0, 1, 2, 10, 1e3, 1e6, 1e12)
# A larger stoichiometry than this is written into the rate, and not into the equation.
_LARGEST_STOICHIOMETRY = 1e6


def content_of(text: str) -> dict[str, Any]:
    """Return the SBML document `text` as a dictionary that `Model.from_dict` accepts."""
    document, model = model_in(text)  # The document owns the model, and must outlive it.
    content = _Reader(model).content()
    del document
    return _with_true_net_rates(content)


def _with_true_net_rates(content: dict[str, Any]) -> dict[str, Any]:
    """Return `content` with `net` set on each reversible reaction whose rate is seen to go negative.

    SBML level 2 calls every reaction reversible by default, so the flag alone proves nothing. Each such
    rate is therefore tried at random counts and times.
    """
    doubtful = [each.pop("reversible", False) for each in content["reactions"]]
    if any(doubtful):
        with quietly(), without_slips():
            model = Model.from_dict(content, source="as it is read")
        rng = np.random.default_rng(0)
        probes = rng.choice(_PROBE_COUNTS, (_PROBES, *model.initial.shape))
        for at in np.flatnonzero(doubtful).tolist():
            process = model.processes[at]
            rates = (
                at_counts(process.rate, process, probe, 1.0, None, model.until * rng.random())
                for probe in probes
            )
            if any(rate[0] < 0 for rate in rates):
                content["reactions"][at]["net"] = True
    return content


class _Reader(Symbols):
    """A reader translates one libSBML model, with the names and formulas that `Symbols` gives it.

    `names` maps SBML's ids to patchpop's names. `rules` and `rate_rules` hold the assignment and
    rate rules by the id that they set, and `targets` are the ids that events set. `counted` are the
    species that reactions may change. `concentrations` names the extra variable of each species
    whose rate rule is for a concentration in a changing volume. `_now` and `_at_start` give the
    text for an id's current and initial value.
    """

    def content(self) -> dict[str, Any]:
        """Return the content of the model file. Each reaction still has SBML's flag "reversible"."""
        self._refuse_what_is_not_read()
        # Each SBML quantity becomes an output, a species or a parameter.
        outputs, values, species = {}, {}, {}
        for id_, name in self.names.items():
            with within(id_):
                if id_ in self.rules:
                    formula = self._text(self.rules[id_].getMath(), self._now)
                    outputs[name] = self._as_amount(id_, formula, self._now)
                elif concentration := self.concentrations.get(id_):
                    species[concentration] = {"initial": _number_if_plain(self._at_start(id_))}
                    outputs[name] = self._as_amount(id_, concentration, self._now)
                elif id_ in self.counted or id_ in self.rate_rules:
                    species[name] = {"initial": _number_if_plain(self._first_amount(id_))}
                else:
                    values[name] = _number_if_plain(self._first_amount(id_))
                    is_shown = id_ in {*self.species, *self.targets}
                    if is_shown or not (self.counted or self.rate_rules):
                        outputs[name] = name
        reactions = [
            each for reaction in self.reactions.values() for each in self._reactions(reaction)
        ]
        for id_ in self.rate_rules:
            name = self.concentrations.get(id_, self.names[id_])
            species[name]["signed"] = True
            reactions.append(self._rate_rule(id_, name))
        if not species:  # A model needs a species, even if it only has outputs.
            name = self._free("no_species")
            species[name] = {"initial": 0}
            reactions = [_net_reaction(name, "0", "a model in which no reaction changes a species")]
        until = re.search(
            rf'xmlns:patchpop="{NAMESPACE}" until="([0-9.e+-]+)"',
            self.model.getAnnotationString() or "",
        )
        title, events = self.model.getName() or self.model.getId(), self._interventions()
        counted_species = {self.names[id_]: species[self.names[id_]] for id_ in self.counted}
        return {
            **({"title": title} if title else {}),
            "until": float(until[1]) if until else DEFAULT_UNTIL,
            "parameters": values | self.locals,
            "species": counted_species | species,
            "reactions": reactions,
            "interventions": events,
            "outputs": outputs,
        }

    def _refuse_what_is_not_read(self) -> None:
        """Raise an error if the model uses a part of SBML that patchpop cannot simulate."""
        model = self.model
        # SBML leaves open which size counts, where events change both it and a concentration.
        resized = (
            self.species[id_].getCompartment()
            for id_ in {*self.targets, *self.concentrations}
            if self._is_concentration(id_)
        )
        found = [
            *("an algebraic rule" for rule in model.rules if rule.isAlgebraic()),
            *(
                f"the delay of the event {e.getId()}".strip()
                for e in model.events
                if _is_delayed(e)
            ),
            *(
                f"the fast reaction {id_}"
                for id_, each in self.reactions.items()
                if each.isSetFast() and each.getFast()
            ),
            *(
                f"an event that resizes the compartment {id_}, in which a concentration is also set"
                for id_ in resized
                if self._follows_events(id_)
            ),
        ]
        if found:
            raise InputError(
                f"patchpop cannot follow {found[0]}. Remove it, or state it by reactions."
            )
        for id_ in {*self.rules, *self.rate_rules, *self.targets} - self.names.keys():
            raise InputError(
                f"a rule or an event sets {id_}, which the model does not define. Add it."
            )
        if model.getNumConstraints():
            warn("the SBML file's constraints are not checked. They do not affect the dynamics.")

    def _reactions(self, reaction: Any) -> Iterator[dict[str, Any]]:
        """Yield the entries of `reactions` that stand for one SBML reaction.

        There is usually one, and none if it involves no counted species. If a stoichiometry is a
        formula, negative or huge, each reactant and product gets an entry of its own, with a net rate.
        """
        label = f"reaction {reaction.getId()}".strip()
        with within(label):
            rate = self._law(reaction, self._now)
            terms = []  # Each term has a side: 0 for a reactant, and 1 for a product.
            for side, references in enumerate((reaction.reactants, reaction.products)):
                for each in references:
                    if each.getSpecies() not in self.species:
                        raise InputError(
                            f"it uses {each.getSpecies()}, which is no species. Add it."
                        )
                    if each.getSpecies() in self.counted:
                        terms.append((side, self.names[each.getSpecies()], self._coefficient(each)))
        numbers = [_number_if_plain(coefficient) for _, _, coefficient in terms]
        if not all(
            isinstance(number, float) and 0 <= number <= _LARGEST_STOICHIOMETRY
            for number in numbers
        ):
            for side, name, coefficient in terms:
                change = f"{'' if side else '-'}{coefficient} * {rate}"
                yield _net_reaction(name, change, f"the formula for a stoichiometry in {label}")
            return
        sides: list[Any] = [Counter(), Counter()]
        for (side, name, _), number in zip(terms, numbers, strict=True):
            sides[side][name] += number
        texts = [
            " + ".join(f"{_decimal(n)} {name}".removeprefix("1 ") for name, n in (+side).items())
            for side in sides
        ]
        if any(texts):
            keys = {"sbml": label, "reversible": reaction.getReversible()}
            yield {"equation": " -> ".join(texts), "rate": rate, **keys}

    def _rate_rule(self, id_: str, name: str) -> dict[str, Any]:
        """Return the reaction that changes the species `name` as the rate rule for `id_` says."""
        label = f"the rate rule for {id_}"
        with within(label):
            rate = self._text(self.rate_rules[id_].getMath(), self._now)
            rate = rate if id_ in self.concentrations else self._as_amount(id_, rate, self._now)
        return _net_reaction(name, rate, label)

    def _interventions(self) -> list[dict[str, Any]]:
        """Return an entry of `interventions` for each event that has an effect."""
        found, ids = [], Counter(event.getId() for event in self.model.events)
        for number, event in enumerate(self.model.events, 1):
            is_named = event.getId() and ids[event.getId()] == 1
            label = f"event {event.getId() if is_named else number}"
            with within(label):
                if table := self._intervention(event):
                    found.append(table | {"sbml": label})
        return found

    def _intervention(self, event: Any) -> dict[str, Any] | None:
        """Return `event` as an entry of `interventions`, or None if it has no trigger or sets nothing."""
        trigger, assignments = event.getTrigger(), {}
        for each in (each for each in event.event_assignments if each.isSetMath()):
            id_, value = each.getVariable(), self._text(each.getMath(), self._now)
            if id_ in self.concentrations:
                assignments[self.concentrations[id_]] = value
            else:
                assignments[self.names[id_]] = self._as_amount(id_, value, self._now)
        if not (assignments and trigger and trigger.isSetMath()):
            return None
        is_level_2 = self.model.getLevel() == 2
        table: dict[str, Any] = {
            "when": self._text(trigger.getMath(), self._now),
            "set": assignments,
        }
        if is_level_2 or (trigger.isSetInitialValue() and trigger.getInitialValue()):
            table["at_start"] = False
        if not is_level_2 and trigger.isSetPersistent() and not trigger.getPersistent():
            table["persistent"] = False
        if not event.isSetUseValuesFromTriggerTime() or event.getUseValuesFromTriggerTime():
            table["values_at_trigger"] = True
        if event.isSetPriority() and event.getPriority().isSetMath():
            table["priority"] = _number_if_plain(
                self._text(event.getPriority().getMath(), self._now)
            )
        return table


def _net_reaction(name: str, rate: str, label: str) -> dict[str, Any]:
    """Return a reaction that changes the species `name` at a net `rate`, which may be negative.

    `label` names the part of the SBML file that it comes from.
    """
    return {"equation": f"-> {name}", "rate": rate, "net": True, "sbml": label}


def _is_delayed(event: Any) -> bool:
    """Say whether `event` has a delay other than the number 0."""
    delay = event.isSetDelay() and event.getDelay().getMath()
    return bool(delay) and not (delay.isNumber() and delay.getValue() == 0)


def _decimal(number: float) -> str:
    """Return `number` as text with no exponent and no trailing zeros."""
    return np.format_float_positional(number, trim="-")


def _number_if_plain(text: str) -> float | str:
    """Return the formula `text` as a float if it is only a numeral, and otherwise unchanged.

    A pattern decides, because `float` alone would also accept an id such as Inf.
    """
    return float(found[1]) if (found := _NUMERAL.fullmatch(text)) else text
