"""This module writes a model as SBML level 3, version 2.

Each species in each patch becomes an SBML species, counted in individuals, in a single compartment.
A *process* is one kind of event, a *site* is a patch or link where it happens, and the *actor* is
the individual that it happens to. A *net* rate may be negative.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

from patchpop.errors import InputError, LimitError
from patchpop.expressions.binding import bind
from patchpop.expressions.evaluation import constant as evaluated
from patchpop.expressions.tree import (
    Apply,
    Density,
    Node,
    Number,
    Parameter,
    Time,
    is_constant,
    walk,
)
from patchpop.files.text import printable
from patchpop.model.features import Feature, features_of
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process
from patchpop.model.lowered.time_scales import times_epsilon
from patchpop.model.written.dependencies import used_by
from patchpop.sbml import NAMESPACE, library
from patchpop.sbml.formulas import applied, as_mathml, as_test, chosen, constant

# An exported file may have at most this many reactions and events.
MOST_PARTS = 50_000
# One file must serve both kinds of simulator: others(N) is n - 1 for individuals, and n in the ODE.
_N = "<ci>n</ci>"
_OTHERS = chosen(applied("minus", _N, constant(1)), applied("eq", _N, applied("floor", _N)), _N)
# An intervention with no priority gets a multiple of this, so that it follows those that have one.
_LOWEST_PRIORITY = -1e300
# SBML cannot state these features.
_UNSUPPORTED_FEATURES = Feature.SERIES, Feature.POISSON_STARTS, Feature.PULSES, Feature.TIMETABLES


def sbml_of(model: LoweredModel) -> str:
    """Return the text of an SBML file for `model`, or raise an error if SBML cannot state it."""
    uses_feature: dict[str, Any] = {
        "age": model.ages,
        "traits": model.traits,
        "noise": model.noises,
        "random parameters": model.random,
    }
    uses_feature |= {
        feature.value: True for feature in _UNSUPPORTED_FEATURES if feature in features_of(model)
    }
    uses_feature["a `lives_in` that changes"] = model.habitats
    if unsupported := [name for name, used in uses_feature.items() if used]:
        raise InputError(
            f"{model.source}: SBML cannot state {unsupported[0]}. Export a model without them."
        )
    events = sum(len(each.times) + len(each.sites) for each in model.resolved_interventions)
    parts = events + sum(len(process.patch) for process in model.processes)
    if parts > MOST_PARTS:
        raise LimitError(
            f"{model.source}: it makes {parts:,} reactions and events, and the limit is {MOST_PARTS:,}."
        )
    return _Writer(model).text()


class _Writer:
    """A writer builds the libSBML document for one model. `target` is the SBML model within it."""

    def __init__(self, model: LoweredModel) -> None:
        self.model, self.sbml = model, library()
        self.document = self.sbml.SBMLDocument(3, 2)
        self.target = self.document.createModel()
        self._ids: dict[Any, str] = {}
        self._taken: Counter[str] = Counter()  # For each id in use, this is its last suffix.
        self._settable = model.names_set  # Interventions set these species and parameters.

    def text(self) -> str:
        """Add the species, reactions, outputs and events to the document, and return it as XML."""
        model, target = self.model, self.target
        _fill(
            target,
            Id=self._id("model", "model"),
            Name=model.title,
            SubstanceUnits="item",
            ExtentUnits="item",
        )
        target.setAnnotation(
            f'<patchpop:run xmlns:patchpop="{NAMESPACE}" until="{model.until!r}"/>'
        )
        _fill(
            target.createCompartment(),
            Id=self._id("place", "landscape"),
            Size=1,
            Constant=True,
            SpatialDimensions=3,
        )
        others = self._math(f"<lambda><bvar>{_N}</bvar>{_OTHERS}</lambda>")
        _fill(target.createFunctionDefinition(), Id=self._id("others", "others"), Math=others)
        for species, (name, counts) in enumerate(
            zip(model.species, model.initial_counts(), strict=True)
        ):
            for patch in model.home[species].nonzero()[0].tolist():
                _fill(
                    target.createSpecies(),
                    Id=self._id((species, patch), self._placed(name, patch)),
                    Compartment=self._ids["place"],
                    InitialAmount=float(counts[patch]),
                    HasOnlySubstanceUnits=True,
                    BoundaryCondition=False,
                    Constant=False,
                )
        for process in model.processes:
            for site in range(len(process.patch)):
                self._reactions(process, site)
        for name, tree in zip(model.outputs, model.output_trees, strict=True):
            if name in model.parameters:
                continue
            for patch in range(len(model.patches)):
                self._add_assignment_rule(
                    self._id(("output", name, patch), self._placed(name, patch)), tree, patch
                )
        self._events()
        return str(self.sbml.writeSBMLToString(self.document))

    def _id(self, key: Any, wanted: str) -> str:
        """Return the SBML id for `key`, making a unique one from the name `wanted` on first use.

        SBML's ids are ASCII, so any other letter is spelled by its code point.
        """
        if key not in self._ids:
            id_ = re.sub(
                r"[^A-Za-z0-9_]",
                lambda odd: f"u{ord(odd[0]):x}" if odd[0].isalpha() else "_",
                wanted,
            )
            while self._taken[id_]:
                self._taken[id_] += 1
                id_ = f"{id_}_{self._taken[id_]}"
            self._ids[key], self._taken[id_] = id_, 1
        return self._ids[key]

    def _placed(self, name: str, patch: int) -> str:
        """Return `name` with the patch's name appended, if the model has several patches."""
        return f"{name}_{self.model.patches[patch]}" if len(self.model.patches) > 1 else name

    def _math(self, mathml: str) -> Any:
        """Parse the text `mathml` into libSBML's syntax tree."""
        namespaces = self.document.getNamespaces()
        return self.sbml.readMathMLFromStringWithNamespaces(
            f'<math xmlns="http://www.w3.org/1998/Math/MathML">{mathml}</math>', namespaces
        )

    def _leaf(self, patch: int, dest: int, node: Density | Parameter) -> str:
        """Return the MathML of a density or a parameter, in a formula that applies in `patch`.

        `dest` is the patch in which a move ends. A density is written as a count over the size.
        """
        places = {"here": [patch], "dest": [dest], "total": range(len(self.model.patches))}.get(
            str(node.where), [node.where]
        )
        if isinstance(node, Parameter):
            return _sum([self._parameter(node.name, place) for place in places])  # type: ignore[arg-type]
        count = _sum(
            [
                f"<ci>{self._ids[node.species, p]}</ci>"
                for p in places
                if (node.species, p) in self._ids
            ]
        )
        if node.without_actor and patch in places:
            count = f"<apply><ci>{self._ids['others']}</ci>{count}</apply>"
        return (
            count if self.model.size == 1 else applied("divide", count, self._parameter("size", 0))
        )

    def _parameter(self, name: str, patch: int) -> str:
        """Return the MathML of the parameter `name` in `patch`, and declare it on first use.

        All patches share one SBML parameter if its value is the same in each and never changes.
        """
        values, written = self.model.values[name], self.model.parameters.get(name)
        follows = self._follows_a_setting(name)
        shared = (values == values[0]).all() and not follows and name not in self._settable
        key = ("parameter", name, None if shared else patch)
        if key not in self._ids:
            id_ = self._id(key, name if shared else self._placed(name, patch))
            if follows and (name in self._settable or not isinstance(written, str)):
                raise InputError(
                    f"{self.model.source}: SBML cannot state {name}, which follows a "
                    "parameter that is set. Write it out in the rates."
                )
            if follows:
                self._add_assignment_rule(id_, bind(written, self.model.scope), patch)
            else:
                _fill(
                    self.target.createParameter(),
                    Id=id_,
                    Value=float(values[patch]),
                    Constant=name not in self._settable,
                )
        return f"<ci>{self._ids[key]}</ci>"

    def _follows_a_setting(self, name: str) -> bool:
        """Say whether the definition of the parameter `name` uses one that an intervention sets."""
        parameters = self.model.parameters
        return bool(
            self._settable and used_by([parameters.get(name)], parameters) & {*self._settable}
        )

    def _add_assignment_rule(self, id_: str, tree: Node, patch: int) -> None:
        """Declare the parameter `id_`, with an assignment rule that gives it `tree` in `patch`."""
        _fill(self.target.createParameter(), Id=id_, Constant=False)
        math_node = self._math(as_mathml(tree, partial(self._leaf, patch, patch)))
        _fill(self.target.createAssignmentRule(), Variable=id_, Math=math_node)

    def _reactions(self, process: Process, site: int) -> None:
        """Add the reactions for `process` at one `site`, which is one of its patches or links.

        There is a reaction for each possible number of offspring. Unless the rate is a net rate, it is
        0 while too few of a reactant are present.
        """
        model, patch, dest = self.model, int(process.patch[site]), int(process.dest[site])
        tree = times_epsilon(process.tree_at(site, guarded=True), -process.time_scale)
        leaf = partial(self._leaf, patch, dest)
        count = {species: f"<ci>{self._ids[species, patch]}</ci>" for species in process.reactants}
        rate = applied(
            "times",
            as_mathml(tree, leaf),
            count[process.actor or 0] if process.per_capita else self._parameter("size", 0),
        )
        present = [
            applied("gt", count[species], constant(needed - 1))
            for species, needed in process.reactants.items()
        ]
        rate = (
            chosen(rate, applied("and", *present), constant(0))
            if present and not process.net
            else rate
        )
        for born, chance in self._broods(process, patch):
            ends = {"here": patch, "dest": dest}
            products = Counter({(s, ends[place]): n for (s, place), n in process.products.items()})
            products[process.actor or 0, patch] += born
            name = self._placed(process.label, patch) + (
                f"_to_{model.patches[dest]}" if dest != patch else ""
            )
            reaction = _fill(
                self.target.createReaction(),
                Id=self._id((process, site, born), re.sub(r"\W+", "_", name)),
                Reversible=process.net,
            )
            for create, side in (
                (reaction.createReactant, {(s, patch): n for s, n in process.reactants.items()}),
                (reaction.createProduct, +products),
            ):
                for cell, n in side.items():
                    _fill(create(), Species=self._ids[cell], Stoichiometry=n, Constant=True)
            law = rate if chance == 1 else applied("times", constant(chance), rate)
            # SBML requires any other species that the law reads to be listed as a modifier.
            for id_ in sorted(set(re.findall("<ci>(.*?)</ci>", law))):
                if self.target.getSpecies(id_) and not (
                    reaction.getReactant(id_) or reaction.getProduct(id_)
                ):
                    _fill(reaction.createModifier(), Species=id_)
            _fill(reaction.createKineticLaw(), Math=self._math(law))

    def _broods(self, process: Process, patch: int) -> Iterator[tuple[int, float]]:
        """Return each number of offspring that `process` can make in `patch`, with its probability.

        These are the whole numbers on either side of the mean, weighted so as to give that mean.
        """
        mean = 0.0
        if (tree := process.brood_tree) is not None:
            key = process.written[0][0].removesuffix("rate") + "conversion"
            names = {node.name for node in walk(tree) if isinstance(node, Parameter)}
            if (
                not is_constant(tree)
                or names & self._settable
                or any(map(self._follows_a_setting, names))
            ):
                raise InputError(
                    f"{self.model.source}: {key}: SBML cannot state a conversion that "
                    "changes. Make it a constant."
                )
            sites = process.patch[process.patch == patch]
            mean = float(evaluated(tree, self.model.values, sites, sites)[0])
        rounded_down = math.floor(mean)
        return (
            (n, chance)
            for n, chance in (
                (rounded_down, 1 - (mean - rounded_down)),
                (rounded_down + 1, mean - rounded_down),
            )
            if chance
        )

    def _events(self) -> None:
        """Add an event for each time of each intervention, and for each place that tests its condition."""
        model, species = self.model, list(self.model.species)
        for rank, intervention in enumerate(model.resolved_interventions):
            parts = (node for tree in intervention.assignments.values() for node in walk(tree))
            if (
                intervention.condition
                and len(intervention.sites) > 1
                and any(getattr(node, "where", "here") != "here" for node in parts)
            ):
                raise InputError(
                    f"{model.source}: {intervention.key}: SBML cannot state a condition that is "
                    "tested in each patch, and "
                    "then reads other patches. Give it one patch, or a condition on a total."
                )
            # Each test is a trigger, the patch where it is read, and the patches that it acts on.
            tests: list[Any] = [
                (Apply(">=", (Time(), bind(time, model.scope))), 0, intervention.patches)
                for time in intervention.times.tolist()
            ]
            for site in intervention.sites.tolist() if intervention.condition else ():
                tests.append(
                    (
                        intervention.condition,
                        site,
                        intervention.patches if len(intervention.sites) == 1 else [site],
                    )
                )
            for number, (test, site, patches) in enumerate(tests):
                event = _fill(
                    self.target.createEvent(),
                    Id=self._id((intervention, number), f"intervention_{rank + 1}"),
                    UseValuesFromTriggerTime=intervention.values_at_trigger,
                )
                trigger = self._math(as_test(test, partial(self._leaf, site, site)))
                _fill(
                    event.createTrigger(),
                    Math=trigger,
                    Persistent=intervention.persistent,
                    InitialValue=not intervention.at_start,
                )
                # Unless priorities are given, the earlier intervention acts first.
                priority = constant(len(model.interventions) - rank)
                if any(other.priority for other in model.resolved_interventions):
                    priority_tree = intervention.priority or Number(_LOWEST_PRIORITY * (1 + rank))
                    priority = as_mathml(priority_tree, partial(self._leaf, site, site))
                _fill(event.createPriority(), Math=self._math(priority))
                for name, tree in intervention.assignments.items():
                    for patch in map(int, patches):
                        value = as_mathml(tree, partial(self._leaf, patch, patch))
                        if name not in species:
                            reference = self._parameter(name, patch)
                            variable = reference.removeprefix("<ci>").removesuffix("</ci>")
                        elif variable := self._ids.get((species.index(name), patch), ""):
                            # A density becomes a count. It is rounded and kept from going negative,
                            # unless it came from SBML or the species may be negative.
                            exact = applied("times", value, self._parameter("size", 0))
                            rounded = applied("floor", applied("plus", exact, constant(0.5)))
                            is_exact = intervention.is_from_sbml or model.species[name].signed
                            value = exact if is_exact else applied("max", constant(0), rounded)
                        if variable:
                            _fill(
                                event.createEventAssignment(),
                                Variable=variable,
                                Math=self._math(value),
                            )


def _fill(element: Any, **attributes: Any) -> Any:
    """Call libSBML's setter on `element` for each of the `attributes`, and return `element`."""
    for name, value in attributes.items():
        status = getattr(element, f"set{name}")(
            printable(value) if isinstance(value, str) else value
        )
        assert status == 0, f"libSBML refused {name}"
    return element


def _sum(terms: list[str]) -> str:
    """Return the MathML of the sum of `terms`, which is 0 if there are none."""
    if not terms:
        return constant(0)
    return terms[0] if len(terms) == 1 else applied("plus", *terms)
