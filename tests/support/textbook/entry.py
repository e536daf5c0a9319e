"""The form of an entry, and what several entries share."""

from collections.abc import Callable
from math import sqrt
from typing import NamedTuple

import numpy as np

STABLE, NOT = True, False


class Textbook(NamedTuple):
    text: str
    ode: Callable  # of the densities, in the file's order
    equilibria: dict | None  # {densities: whether stable}; None for a continuum
    vary: dict
    bifurcations: list  # (kind, value), by rising value


def positive_roots(*coefficients):
    return sorted(root.real for root in np.roots(coefficients) if not root.imag and root.real > 0)


# Where births of b N / (1 + N) meet deaths of 0.5 + N / 4: N at b = 2, and b at the fold.
MATES = positive_roots(1, -5, 2)
MATES_FOLD = (sqrt(0.5) + 0.5) ** 2
