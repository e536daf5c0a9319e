"""This module applies an intervention to a whole distribution of counts, with no simulation.

A *pulse* is one firing of an intervention's `apply`, and an *action* is one of its entries. The
*actor* is the species on the left of an action's equation. The rules are those of
`patchpop.model.lowered.pulses`, with every outcome listed in place of one being drawn.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from meanfield.chains import outcomes
from patchpop.arrays import Array
from patchpop.expressions.evaluation import in_state
from patchpop.expressions.tree import densities
from patchpop.model.core import Model
from patchpop.model.interventions.schedule import Firing, Schedule, firing_of
from patchpop.model.lowered.model import whole_individuals
from patchpop.model.lowered.pulses import Pulse, ResolvedAction

# A number of individuals is rounded to this many decimals before its fraction is drawn, as in runs.
_DECIMALS = 9


def firings_at(schedule: Schedule, time: float) -> list[Firing]:
    """Return the firings of a model's interventions that are set for `time`, in the file's order."""
    firings = []
    for each in schedule.model.resolved_interventions:
        if each.timetable:
            patches, rounds = len(schedule.model.patches), each.timetable.rounds(time)
            firings += [firing_of(each, each.timetable, rows, patches) for rows in rounds]
        elif each in schedule.due.get(time, ()):
            firings.append(Firing(each, each.patches))
    return firings


@dataclass
class _Branches:
    """The ways in which a firing can have gone so far. Each array has one row for each.

    `before` and `after` are the counts `[species, patch]`. `unused` is the number of the present
    actors whom no action has yet used up.
    """

    before: Array
    after: Array
    unused: Array
    chance: Array

    def split(self, drawn: outcomes.Outcomes) -> Array:
        """Branch each row into its outcomes, and return the count that each new row has drawn."""
        chance = self.chance[drawn.draw] * drawn.chance
        kept = chance > outcomes.NEGLIGIBLE_CHANCE
        self._keep(drawn.draw[kept], chance[kept])
        return drawn.number[kept]

    def merge(self) -> None:
        """Add together the rows that are alike."""
        columns = [each.reshape(len(each), -1) for each in (self.before, self.after, self.unused)]
        first, kind = outcomes.distinct_rows(np.hstack(columns))
        self._keep(first, np.bincount(kind, self.chance))

    def _keep(self, rows: Array, chance: Array) -> None:
        self.before, self.after, self.unused = (
            self.before[rows],
            self.after[rows],
            self.unused[rows],
        )
        self.chance = chance


def after_firing(
    model: Model, firing: Firing, time: float, counts: Array, chance: Array
) -> tuple[Array, Array]:
    """Return the counts `[row, species, patch]` after a `firing` at `time`, and their chances.

    `counts` and `chance` are the distribution before it. Negligible outcomes are left out, so the
    new chances may add up to a little less.
    """
    intervention, values = firing.intervention, {**model.values, **firing.numbers}
    branches = _Branches(counts.copy(), counts.copy(), np.zeros(len(counts), np.int64), chance)
    trees = [*(each.amount for each in intervention.actions), *intervention.assignments.values()]
    is_read = np.isin(
        np.arange(len(model.species)), [each.species for tree in trees for each in densities(tree)]
    )
    actors = list(dict.fromkeys(action.actor for action in intervention.actions))
    # The fewer old counts are remembered, the more branches merge.
    branches.before[:, ~is_read & ~np.array([s in actors for s in range(len(is_read))])] = 0
    for actor in actors:
        for site, patch in enumerate(firing.patches):
            for pulse, action, times in _acting(model, firing, time, branches, actor, site):
                end = pulse.ends(action)[0]
                if action.uses_up_actor:
                    branches.after[:, actor, patch] -= times
                    branches.unused -= times
                if action.carries_actor:
                    branches.after[:, actor, end] += times
                for species, count in action.newborn.items():
                    branches.after[:, species, end] += int(count) * times
                branches.merge()
            branches.unused[:] = 0
            if actor is not None and not is_read[actor]:
                branches.before[:, actor, patch] = 0
            branches.merge()
    for name, tree in intervention.assignments.items():
        species, patches = list(model.species).index(name), firing.patches
        wanted = in_state(tree, values, branches.before / model.size, time, patches)
        wanted = np.where(model.home[species, patches], np.maximum(wanted, 0), 0)
        if not (wanted < np.inf).all():
            site = np.nonzero(~(wanted < np.inf))[-1][0]
            value, place = wanted[..., site].max(), model.patches[patches[site]]
            raise intervention.bad_value(model.source, name, value, place, time)
        branches.after[:, species, patches] = whole_individuals(wanted * model.size)
    branches.before[:] = 0
    branches.merge()
    return branches.after, branches.chance


def _acting(
    model: Model, firing: Firing, time: float, branches: _Branches, actor: int | None, site: int
) -> Iterator[tuple[Pulse, ResolvedAction, Array]]:
    """Branch on each action of one `actor` in one of the firing's patches, and yield how often it acts.

    The pulse that comes with it covers only that patch. Actions with a `number` come last.
    """
    patches, values = firing.patches[[site]], {**model.values, **firing.numbers}
    destinations = {name: column[[site]] for name, column in firing.destinations.items()}
    actions = [each for each in firing.intervention.actions if each.actor == actor]
    actions.sort(key=lambda action: action.kind == "number")
    if actor is not None:
        branches.unused = branches.before[:, actor, patches[0]].copy()
    for action in actions:
        # The rows of the branches stand in the place of a pulse's classes of individuals.
        state = values, branches.before / model.size, model.home, time, model.size
        pulse = Pulse(actions, patches, destinations, *state, model.source, model.patches)
        present = np.ones((len(branches.chance), 1), np.int64)
        if actor is not None:
            present = branches.before[:, actor, patches]
        amount = dict(pulse.amounts(actor, present))[action][:, 0]
        pool = branches.unused if action.uses_up_actor else present[:, 0]
        if action.kind == "chance":
            drawn = outcomes.binomial(pool, amount)
        elif action.kind == "mean":
            drawn = outcomes.poisson(amount * (model.size if actor is None else pool))
        else:
            number = amount * model.size if actor is None else np.minimum(amount * model.size, pool)
            drawn = outcomes.rounded_by_chance(number.round(_DECIMALS))
        yield pulse, action, branches.split(drawn)
