"""This module keeps the upper bounds on the rates that thinning needs, as the population changes.

A *group* holds the individuals of one species in one patch that have similar traits, and a
*channel* is one process at one site. Interval arithmetic bounds each channel's rate for a group
over three ranges: the *box* that holds its members' traits, a range around each count, and a window
of time. The *slack* is how far a count may stray within its range, as a share of the count.

In these functions, `tables` holds the model's numbers, `state` is the replicate's state, and
`arena` holds the individuals' records, one in each row.

Thinning proposes events at the bound, and accepts each with the chance rate / bound. A `cell` is
the index of one species' count in one patch, or of its total. A *site* is a patch, or for a move a
link between two patches. `state.now[0]` holds the replicate's scalars, such as the clock.
"""

from typing import TYPE_CHECKING

import numpy as np

from ibm.kernels.common import Status, helper, routine
from ibm.kernels.intrinsics import keep_apart
from ibm.kernels.population import TRAITS, State, Tables, copy, row_of, widen
from ibm.methods.individuals.sum_tree import set_leaf
from patchpop.arrays import Array

if TYPE_CHECKING:
    # These are written for each model. `rate_of` returns a channel's rate for one individual, and
    # `bound_on` its least and largest value over the three ranges.
    from ibm.methods.individuals.generated import bound_on, rate_of

# A run starts with this slack and never exceeds it, since wider ranges give looser bounds.
WIDEST_SLACK = 1 / 16
# The slack stops shrinking here, so that it never reaches 0 and doubling can restore it.
NARROWEST_SLACK = 2.0**-40
# Above the first share of rejected proposals the slack narrows, and below the second it widens.
# The gap between them keeps it from changing at every review.
_REJECTED_TO_NARROW, _REJECTED_TO_WIDEN = 0.8, 0.5


@helper
def reweigh(state: State, index: int) -> None:
    """Set the weight of group `index` in the sum tree to its size times its bound per member.

    The *sum tree* is a binary tree of partial sums, which picks a group in proportion to its
    weight.
    """
    group = state.groups[index]
    # The cumulative sums of its channels' bounds start from 0 at `group.bounds`. This is the last.
    bound_per_member = state.bounds[group.bounds + group.channels] if group.size else 0.0
    set_leaf(state.sums, index, group.size * bound_per_member)


@helper
def blame(state: State, index: int, record: Array) -> None:
    """Note that the individual with this `record`, in group `index`, has an invalid rate.

    Only the first fault is kept. The record is saved for the error message.
    """
    now = state.now[0]
    if not now.fault:
        now.fault, now.culprit = Status.BAD_RATE, index
        copy(state, record, state.parents[-1])


@helper
def checked_rate(tables: Tables, state: State, index: int, channel: int, record: Array) -> float:
    """Return the present rate of `channel` for the individual with this `record`, in group `index`.

    If the rate is negative or not finite, note the fault and return 0.
    """
    rate = rate_of(tables, state.counts, state.now[0].clock, record[TRAITS:], channel)
    if 0 <= rate < np.inf:
        return rate
    blame(state, index, record)
    return 0.0


@routine
def rebound(tables: Tables, state: State, arena: Array, first: int, last: int) -> None:
    """Recompute the bounds of the groups from index `first` up to, but not including, `last`.

    Where interval arithmetic gives no finite bound, as near a pole, the group is marked *fragile*.
    Its bound is then the largest of its members' present rates, and is recomputed after every
    event.
    """
    keep_apart()  # This stops the compiler from inlining the function.
    now = state.now[0]
    for index in range(first, last):
        group = state.groups[index]
        now.fragile -= group.fragile
        group.fragile, running = 0, 0.0
        if not group.size:
            reweigh(state, index)  # An intervention may have emptied it.
            continue
        for k in range(group.channels):
            channel = group.first + k
            low, high = bound_on(tables, state.ranges, state.window, state.boxes[index], channel)
            # A negative rate is proposed too, so that it is caught and reported.
            bound = np.maximum(high, -low)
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
    """Centre the range of the count with index `cell` on its present value."""
    count, slack = state.counts[cell], state.now[0].slack
    half_width = np.floor(count * slack) + (slack == WIDEST_SLACK and count > 0)
    # A fall to 0 always leaves the range, so that events that need the species are not proposed.
    state.ranges[cell, 0] = max(count - half_width, min(count, 1.0))
    state.ranges[cell, 1] = count + half_width


@helper
def has_left(state: State, cell: int) -> bool:
    """Return whether the count with index `cell` is outside the range in which the bounds hold."""
    return not state.ranges[cell, 0] <= state.counts[cell] <= state.ranges[cell, 1]


@routine
def follow_counts(tables: Tables, state: State, arena: Array, patch: int, dest: int) -> None:
    """Centre the ranges that an event's counts have left, and recompute the bounds that used them.

    The event changed counts in `patch` and `dest`, which are the same unless it was a move.
    """
    keep_apart()  # This stops the compiler from inlining the function.
    # `kinds` describes each species, and has one more entry for events with no actor. A species'
    # `read` says whether any rate depends on its count in a patch.
    species_count = len(tables.kinds) - 1
    for end in range(1 + (dest != patch)):
        place, was_recentred = dest if end else patch, False
        for species in range(species_count):
            if tables.kinds[species].read and has_left(state, species * tables.patches + place):
                centre(state, species * tables.patches + place)
                was_recentred = True
        if was_recentred:
            # The watchers are the patches whose rates read this one. Each has `strata` groups.
            for at in range(tables.first_watcher[place], tables.first_watcher[place + 1]):
                first = tables.watchers[at] * tables.strata
                rebound(tables, state, arena, first, first + tables.strata)


@helper
def renew_all(tables: Tables, state: State, arena: Array) -> None:
    """Centre the range of every count, and recompute the bounds of every group."""
    for cell in range(len(state.counts)):
        centre(state, cell)
    rebound(tables, state, arena, 0, len(state.groups))


@helper
def tighten(state: State, arena: Array, index: int) -> None:
    """Shrink the box of group `index` to just hold its present members' traits.

    A box grows when members arrive but does not shrink when they leave, so its bounds become loose.
    """
    for member in range(state.groups[index].size):
        widen(state.boxes[index], arena[row_of(state, index, member)], member == 0)


@helper
def adapt_slack(state: State) -> None:
    """Adjust the slack to the share of proposals rejected since the last call.

    The counts' ranges narrow while most proposals fail, as with a steep rate, and widen again
    after. If the slack changes, the bounds are marked `stale`, so that they will be recomputed. The
    counts of proposals and rejections start again from 0.
    """
    now = state.now[0]
    before = now.slack
    if now.rejected > _REJECTED_TO_NARROW * now.proposals:
        now.slack = max(before / 4, NARROWEST_SLACK)
    elif now.rejected < _REJECTED_TO_WIDEN * now.proposals:
        now.slack = min(before * 2, WIDEST_SLACK)
    now.stale |= now.slack != before
    now.proposals = now.rejected = 0
