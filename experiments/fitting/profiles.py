"""This module finds the ends of an interval from the profile likelihood.

A parameter's *profile* is the highest log-likelihood at each of its values, when the others are free.
Its *depth* is the root of twice its fall from the maximum, which grows about in proportion to the
distance. A 95% interval holds the values whose depth is below 1.96 (Wilks 1938).
"""

from typing import NamedTuple

import numpy as np

from experiments.fitting.climbing import Objective, Peak, climb, covariance_of
from patchpop.arrays import Array

DEPTH = 1.959963984540054
# An end is found once the depth is this close, and a last interpolation then does the rest.
_DEPTH_TOLERANCE = 0.02
# The other parameters are fitted until they could gain less than this, which is then added.
_TOLERANCE = 3e-3
# A point that is higher than the peak by this much shows that the peak was not the maximum.
_HIGHER = 0.02
_MOST_POINTS = 40
# The first step is no longer than the first of these. Later ones are at most the second, and at most
# the third times as long as the last.
_FIRST_STEP, _LONGEST_STEP, _MOST_GROWTH = 0.7, 2.0, 2.5
# An end that is bracketed this closely, as a share of its distance, is a jump in the profile.
_NARROWEST = 2e-3
# In a flat direction, the standard deviation is taken to be this.
_WIDEST = 10.0
# These are the ways in which one side of a profile can end.
CROSSES, REACHES_BOUND, JUMPS = "crosses", "bound", "jumps"
UNSETTLED, FINDS_HIGHER = "unsettled", "higher"


class Side(NamedTuple):
    """One side of a profile: its `points` outward from the peak, their `values`, and how it `ends`.

    `end` is the point at the end of the interval, or the higher point that was found.
    """

    points: Array
    values: Array
    end: Array
    ends: str


def follow_side(
    objective: Objective, peak: Peak, index: int, sign: int, top: float, depth: float = DEPTH
) -> Side:
    """Follow the profile of the parameter `index` from `peak`, up if `sign` is 1 and down if it is -1.

    It ends at `depth` below the highest log-likelihood, `top`.
    """
    space = objective.space
    room = abs((space.high if sign > 0 else space.low)[index] - peak.point[index])
    covariance = covariance_of(peak.information, _WIDEST)
    # These lists are by distance from the peak. `inside` is the last entry within the interval.
    distances, found, inside = [0.0], [peak], 0
    distance = min(depth * np.sqrt(covariance[index, index]), _FIRST_STEP, room)

    def depth_of(each: Peak) -> float:
        return float(np.sqrt(2 * max(top - each.value - each.gain, 0)))

    def side(end: Array, ends: str) -> Side:
        kept = [each for each in found if each.value > -np.inf]
        points = np.array([each.point for each in kept])
        return Side(points, np.array([each.value + each.gain for each in kept]), end, ends)

    for _ in range(_MOST_POINTS):
        if distances[inside] >= room:
            return side(found[inside].point, REACHES_BOUND)
        # The other parameters start where the last two points inside, or else the curvature, lead.
        trend = sign * covariance[index] / covariance[index, index]
        if inside:
            last_step = distances[inside] - distances[inside - 1]
            trend = (found[inside].point - found[inside - 1].point) / last_step
        start = found[inside].point + trend * (distance - distances[inside])
        here = climb(objective, start, index, _TOLERANCE)
        if here.value > top + _HIGHER:
            return side(here.point, FINDS_HIGHER)
        place = int(np.searchsorted(distances, distance))
        distances.insert(place, distance)
        found.insert(place, here)
        inside = place if depth_of(here) < depth else inside
        # The next distance lies on the line through the two points that bracket the end, or the last two.
        is_bracketed = inside + 1 < len(found)
        near, far = (inside, inside + 1) if is_bracketed else (inside - 1, inside)
        rise, gap = depth_of(found[far]) - depth_of(found[near]), distances[far] - distances[near]
        share = (depth - depth_of(found[near])) / rise if rise > 0 else np.inf
        is_close = abs(depth_of(here) - depth) < _DEPTH_TOLERANCE
        if is_close and 0 < share < _MOST_GROWTH:
            end = space.clipped(found[near].point + share * (found[far].point - found[near].point))
            if space.is_on_bound(end)[index]:
                return side(end, REACHES_BOUND)
            return side(end, CROSSES if here.is_settled else UNSETTLED)
        if not is_bracketed:
            step = min((share - 1) * gap, _MOST_GROWTH * gap, _LONGEST_STEP)
            distance = min(distances[far] + step, room)
        elif gap > _NARROWEST * distances[far]:
            is_steep = depth_of(found[far]) > 2 * depth
            distance = distances[near] + gap * (max(share, 1 / 3) if is_steep else share)
        else:
            # The point beyond was reached by a long step, so it may have missed the ridge. Try again.
            again = climb(objective, found[near].point + trend * gap, index, _TOLERANCE)
            if depth_of(again) >= depth:
                return side(found[near].point, JUMPS)
            found[far], inside = again, far
            del found[far + 1 :], distances[far + 1 :]
            distance = min(distances[far] * (1 + 1 / 4), room)
    return side(found[inside].point, UNSETTLED)
