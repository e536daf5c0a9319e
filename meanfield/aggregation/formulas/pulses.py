"""Derive what a pulse does to the totals, when it finds the densities at the fast equilibrium.

A *pulse* is an intervention made of instantaneous *actions*, such as deaths, births or moves. An
action's *actor* is the species that performs it, or None. A *cell* is one species in one patch,
with the index `species * patches + patch`.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import sympy

from meanfield.aggregation.formulas.derivation import Derivation
from meanfield.aggregation.formulas.symbolic import number, opaque, readable
from meanfield.aggregation.formulas.terms import added, collect, shortened
from meanfield.systems.full import MOST_CELLS
from patchpop.model.lowered.interventions import ResolvedIntervention


def pulses_of(derivation: Derivation) -> dict[str, dict[Any, Any]]:
    """Return, by the key of each pulse, a formula for each total of `derivation` just after it.

    A pulse is left out if it sets values, comes from a table, occurs at random times, or is one of
    the `unsettled_pulses`. The result is empty for a model with traits, with a `lives_in` that
    interventions can change, or with very many species and patches.
    """
    model = derivation.model
    if model.traits or model.habitats or model.initial.size > MOST_CELLS:
        return {}
    unsettled = unsettled_pulses(derivation)
    return {
        each.key: _totals_after(derivation, each)
        for each in model.resolved_interventions
        if each.actions and not (each.assignments or each.timetable) and each.rates is None
        if each.key not in unsettled
    }


def unsettled_pulses(derivation: Derivation) -> list[str]:
    """Return the keys of the pulses that follow another intervention at the same time.

    The densities have no time to return to the fast equilibrium before those. That does not matter
    if every total of `derivation` is a single density, so the list is then empty.
    """
    if all(len(weights) == 1 for weights in derivation.settled.weights):
        return []
    keys, earlier = [], np.zeros(0)
    for each in derivation.model.resolved_interventions:
        if each.actions and np.isin(each.times, earlier).any():
            keys.append(each.key)
        earlier = np.concatenate([earlier, each.times])
    return keys


def _totals_after(derivation: Derivation, pulse: ResolvedIntervention) -> dict[Any, Any]:
    """Return each total just after the intervention `pulse`, in terms of the state before it.

    Actions on a fixed number come last, and are limited to the individuals that are available.
    """
    model, density, changes = derivation.model, derivation.density, defaultdict(list)
    patch_count = len(model.patches)
    for patch in pulse.patches.tolist():
        remaining = {species: density(species, patch) for species in range(len(model.species))}
        for action in sorted(pulse.actions, key=lambda action: action.kind == "number"):
            actor, dest = action.actor, action.to if isinstance(action.to, int) else patch
            # An action does not happen if those who would arrive cannot live there.
            if not model.home[action.arrivals, dest].all():
                continue
            events = derivation.rates.amount(action, patch, density)
            if actor is not None:
                available = remaining[actor] if action.uses_up_actor else density(actor, patch)
                if action.kind == "number":
                    events = opaque("min", events, available)
                else:
                    events = events * density(actor, patch)
                if action.uses_up_actor:
                    remaining[actor] -= events
                    changes[actor * patch_count + patch].append(-events)
                if action.carries_actor:
                    changes[actor * patch_count + dest].append(events)
            for species, born in action.newborn.items():
                changes[species * patch_count + dest].append(born * events)
    after = {}
    for total, weights in zip(derivation.totals, derivation.settled.weights, strict=True):
        weighted_changes = (
            (1.0, (weight if isinstance(weight, sympy.Basic) else number(weight)) * change)
            for cell, weight in weights.items()
            for change in changes[cell]
        )
        terms = collect([(1.0, total), *weighted_changes])
        for relation in derivation.settled.relations:
            terms = shortened(terms, *relation)
        formula = readable(added(terms)) if derivation.symbolic else added(terms)
        after[total] = sympy.collect(formula, derivation.totals) if derivation.symbolic else formula
    return after
