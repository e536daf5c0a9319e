"""Each group's bounds on its members' rates, kept valid as counts and members change."""

from typing import TYPE_CHECKING

import numpy as np

from ibm.kernels.common import Status, helper, routine
from ibm.kernels.intrinsics import keep_apart
from ibm.kernels.population import TRAITS, State, Tables, copy, row_of, widen
from ibm.methods.individuals.sum_tree import set_leaf
from patchpop.arrays import Array

if TYPE_CHECKING:
    from ibm.methods.individuals.generated import bound_on, rate_of

WIDEST_SLACK = 1 / 16


@helper
def reweigh(state: State, index: int) -> None:
    group = state.groups[index]
    each = state.bounds[group.bounds + group.channels] if group.size else 0.0
    set_leaf(state.sums, index, group.size * each)


@helper
def blame(state: State, index: int, record: Array) -> None:
    now = state.now[0]
    if not now.fault:
        now.fault, now.culprit = Status.BAD_RATE, index
        copy(state, record, state.parents[-1])


@helper
def checked_rate(tables: Tables, state: State, index: int, channel: int, record: Array) -> float:
    rate = rate_of(tables, state.counts, state.now[0].clock, record[TRAITS:], channel)
    if 0 <= rate < np.inf:
        return rate
    blame(state, index, record)
    return 0.0


@routine
def rebound(tables: Tables, state: State, arena: Array, first: int, last: int) -> None:
    """Work out the bounds of these groups.

    Where intervals give none, as near a pole, the group is fragile: its members are looked at one
    by one, and again after every event.
    """
    keep_apart()
    now = state.now[0]
    for index in range(first, last):
        group = state.groups[index]
        now.fragile -= group.fragile
        group.fragile, running = 0, 0.0
        if not group.size:
            reweigh(state, index)  # an intervention may have emptied it
            continue
        for k in range(group.channels):
            channel = group.first + k
            low, high = bound_on(tables, state.ranges, state.window, state.boxes[index], channel)
            bound = np.maximum(high, -low)  # a negative rate is proposed too, and so is caught
            if not bound < np.inf:
                group.fragile, bound = 1, 0.0
                for member in range(group.size):
                    record = arena[row_of(state, index, member)]
                    bound = max(bound, checked_rate(tables, state, index, channel, record))
            running += bound
            state.bounds[group.bounds + k + 1] = running
        now.fragile += group.fragile
        reweigh(state, index)


@helper
def centre(state: State, cell: int) -> None:
    count, slack = state.counts[cell], state.now[0].slack
    reach = np.floor(count * slack) + (slack == WIDEST_SLACK and count > 0)
    # Reaching 0 always leaves the window, so that what needs this species stops being proposed.
    state.ranges[cell, 0] = max(count - reach, min(count, 1.0))
    state.ranges[cell, 1] = count + reach


@helper
def has_left(state: State, cell: int) -> bool:
    return not state.ranges[cell, 0] <= state.counts[cell] <= state.ranges[cell, 1]


@routine
def follow_counts(tables: Tables, state: State, arena: Array, patch: int, dest: int) -> None:
    """Renew the windows that an event's counts have left, and the bounds that rested on them."""
    keep_apart()
    species_count = len(tables.kinds) - 1
    for end in range(1 + (dest != patch)):
        place, moved = dest if end else patch, False
        for species in range(species_count):
            if tables.kinds[species].read and has_left(state, species * tables.patches + place):
                centre(state, species * tables.patches + place)
                moved = True
        if moved:
            for at in range(tables.first_watcher[place], tables.first_watcher[place + 1]):
                first = tables.watchers[at] * tables.strata
                rebound(tables, state, arena, first, first + tables.strata)


@helper
def renew_all(tables: Tables, state: State, arena: Array) -> None:
    for cell in range(len(state.counts)):
        centre(state, cell)
    rebound(tables, state, arena, 0, len(state.groups))


@helper
def tighten(state: State, arena: Array, index: int) -> None:
    """Boxes only grow as members come, so one that draws many rejections is measured again."""
    for member in range(state.groups[index].size):
        widen(state.boxes[index], arena[row_of(state, index, member)], member == 0)


@helper
def adapt_slack(state: State) -> None:
    """Narrow the windows while most proposals fail, as with a steep rate, and widen them after."""
    now = state.now[0]
    before = now.slack
    if now.rejected > 0.8 * now.proposals:
        now.slack = max(before / 4, 2.0**-40)
    elif now.rejected < 0.5 * now.proposals:
        now.slack = min(before * 2, WIDEST_SLACK)
    now.stale |= now.slack != before
    now.proposals = now.rejected = 0
