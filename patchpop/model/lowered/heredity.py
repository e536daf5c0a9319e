"""Heredity between species, such as the stages or the sexes of one population.

An event may make a species that is not among its reactants. That species is an *heir* of the actor
if it has a trait with `inherit = true`, and the actor has a trait of the same name. An actor that
turns into one single heir *matures*, and keeps its values. Any other heir is born, and mutates.

An *event* is a process, or an action of an intervention's `apply`. Its *actor* is the species whose
individuals have its rate or chance, such as the first reactant. Species are indices.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process
from patchpop.model.lowered.pulses import ResolvedAction
from patchpop.model.lowered.traits import ResolvedTrait


class Descent(NamedTuple):
    """How the newcomers of one species descend from the actor of another."""

    actor: int
    matures: bool


def source_of(
    traits: Sequence[ResolvedTrait], trait: ResolvedTrait, parent: int
) -> ResolvedTrait | None:
    """Return the trait of the species `parent` that `trait` takes its value from, if there is one."""
    # Two traits are of one `kind` if they agree in name and in layout by patch.
    matching = (each for each in traits if each.species == parent and each.kind == trait.kind)
    return next(matching, None) if trait.inherit else None


def heirs_of(
    traits: Sequence[ResolvedTrait], event: Process | ResolvedAction
) -> dict[int, Descent]:
    """Return the heirs of an event's actor, each with how it descends from the actor."""
    if (actor := event.actor) is None:
        return {}
    heirs = {
        trait.species
        for trait in traits
        if trait.species in event.newborn
        and trait.species not in _reactants(event)
        and source_of(traits, trait, actor)
    }
    dies = event.actor_dies if isinstance(event, Process) else not event.survives
    matures = dies and sum(event.newborn[species] for species in heirs) == 1
    return dict.fromkeys(heirs, Descent(actor, matures))


def families(model: LoweredModel) -> Mapping[ResolvedTrait, list[ResolvedTrait]]:
    """Return, for each trait, all those that exchange values with it, in the model's order."""
    groups = {trait: {trait} for trait in model.traits}
    for heir, source, _ in _transfers(model):
        joined = groups[heir] | groups[source]
        groups |= dict.fromkeys(joined, joined)
    return {trait: [t for t in model.traits if t in group] for trait, group in groups.items()}


def slips_of_heredity(model: LoweredModel) -> Iterator[str]:
    """Yield a warning for each `inherit` or `mutation` that can have no effect."""
    if not any(trait.inherit for trait in model.traits):
        return
    transfers, kin = list(_transfers(model)), families(model)
    mutating = {heir for heir, _, matures in transfers if heir.mutation and not matures}
    for trait in (each for each in model.traits if each.inherit):
        is_heir = any(heir is trait for heir, _, _ in transfers)
        if not is_heir and len(kin[trait]) == 1:
            yield (
                f"{trait.key}.inherit has no effect, since no {trait.owner} is born of one that has "
                f"this trait. Give the species that makes {trait.owner} a trait {trait.name} too, "
                "with the same per_patch, and put it first in the equation; or remove inherit."
            )
        elif trait.mutation and not mutating.intersection(kin[trait]):
            yield (
                f"{trait.key}.mutation has no effect, since no {trait.owner} is born, and maturing "
                "keeps a value. Give the mutation to the stage that is born."
            )


def _transfers(model: LoweredModel) -> Iterator[tuple[ResolvedTrait, ResolvedTrait, bool]]:
    """Yield each trait that an event passes on: the heir's, its source, and whether it matures."""
    actions = [action for each in model.resolved_interventions for action in each.actions]
    events: list[Process | ResolvedAction] = [*model.processes, *actions]
    for event in events:
        # A newborn of a reactant's species, or a predator's brood, inherits from its own species.
        born = {species for species in event.newborn if species in _reactants(event)}
        if isinstance(event, Process) and event.brood and event.actor is not None:
            born.add(event.actor)
        descents = {species: Descent(species, False) for species in born}
        descents |= heirs_of(model.traits, event)
        for trait in (each for each in model.traits if each.species in descents):
            parent, matures = descents[trait.species]
            if source := source_of(model.traits, trait, parent):
                yield trait, source, matures


def _reactants(event: Process | ResolvedAction) -> Collection[int | None]:
    """Return an event's reactants. An action has only its actor, which may be None."""
    return event.reactants if isinstance(event, Process) else [event.actor]
