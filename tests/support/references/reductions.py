"""These references solve the reduced equations of models whose slow variables are not sums."""

import numpy as np
from scipy.special import lambertw

from tests.support.references.logistic import curve
from tests.support.references.numerics import follow


def weak_selection(time):
    """Return A of `moran` or N of `feller`, where the fast rates cancel and leave logistic growth."""
    return curve(0.2, 1, 1, time)


def substrate(time):
    """Return S of `briggs`, where dS/dt = -S / (1 + S), so that S exp(S) falls as exp(-t)."""
    return lambertw(3 * np.exp(3 - time)).real


def faster_type(time):
    """Return A of `parsons`, whose turnover is twice that of B and whose advantage is 0.3."""
    return follow(lambda a: 0.3 * a * (1 - a) / (1 + a), [0.3], [time]).item()


def settled_adults(time):
    """Return A of `intermediate`, whose propagules settle at rate 1 - A and die at rate 1."""
    return follow(lambda a: 4 * a * (1 - a) / ((1 - a) + 1) - a, [0.1], [time]).item()
