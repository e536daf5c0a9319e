"""Competitors, mutualists and food chains."""

import numpy as np
from scipy.optimize import brentq

from tests.support.textbook.entry import MATES, MATES_FOLD, NOT, STABLE, Textbook, positive_roots


def _hastings_powell_interior(b):
    (x,) = positive_roots(b, 1 - b, 5 / 8 - 1)
    return x, 1 / 8, (5 * x / (1 + b * x) - 0.4) * 12.5


def _hastings_powell_hurwitz(b):
    x, y, z = _hastings_powell_interior(b)
    eaten, slope, top, top_slope = 5 * x / (1 + b * x), 5 / (1 + b * x) ** 2, 0.01, 0.064
    jacobian = [
        [1 - 2 * x - slope * y, -eaten, 0],
        [slope * y, eaten - 0.4 - top_slope * z, -top],
        [0, top_slope * z, 0],
    ]
    _, first, second, third = np.poly(jacobian)
    return first * second - third


COMMUNITIES = {
    "competitors that coexist": Textbook(
        """until = 60
        parameters = { a12 = 0.5, a21 = 0.6 }
        species.A = { initial = 50, birth = 1, death = "(A + a12 * B) / 1000" }
        species.B = { initial = 50, birth = 1, death = "(B + a21 * A) / 800" }""",
        lambda a, b: [a * (1 - (a + 0.5 * b) / 1000), b * (1 - (b + 0.6 * a) / 800)],
        {(0, 0): NOT, (1000, 0): NOT, (0, 800): NOT, (6000 / 7, 2000 / 7): STABLE},
        {"a21": (0.2, 1.2)},
        [("transcritical", 0.8)],
    ),
    "founder control": Textbook(
        """until = 40
        size = 500
        parameters = { a12 = 1.5, a21 = 1.4 }
        species.A = { initial = 0.5, birth = 1, death = "A + a12 * B" }
        species.B = { initial = 0.1, birth = 1, death = "B + a21 * A" }""",
        lambda a, b: [a * (1 - a - 1.5 * b), b * (1 - b - 1.4 * a)],
        {(0, 0): NOT, (1, 0): STABLE, (0, 1): STABLE, (5 / 11, 4 / 11): NOT},
        {"a12": (0.5, 2)},
        [("transcritical", 1)],
    ),
    "May-Leonard": Textbook(
        """until = 60
        size = 500
        parameters = { a = 0.6, b = 1.2 }
        species.X = { initial = 0.5, birth = 1, death = "X + a * Y + b * Z" }
        species.Y = { initial = 0.3, birth = 1, death = "Y + a * Z + b * X" }
        species.Z = { initial = 0.2, birth = 1, death = "Z + a * X + b * Y" }""",
        lambda *n: n * (1 - np.array(n) - 0.6 * np.roll(n, -1) - 1.2 * np.roll(n, 1)),
        {(0, 0, 0): NOT, (1, 0, 0): NOT, (0, 1, 0): NOT, (0, 0, 1): NOT, (1 / 2.8,) * 3: STABLE},
        {"b": (1.05, 1.6)},
        [("hopf", 1.4)],
    ),
    "mutual inhibition": Textbook(
        """until = 30
        size = 200
        parameters = { a = 3 }
        species = { X = { initial = 2, death = 1 }, Y = { initial = 0.5, death = 1 } }
        reactions = [
          { equation = "-> X", rate = "a / (1 + Y^2)" },
          { equation = "-> Y", rate = "a / (1 + X^2)" },
        ]""",
        lambda x, y: [3 / (1 + y * y) - x, 3 / (1 + x * x) - y],
        {
            tuple(positive_roots(1, -3, 1)): STABLE,
            tuple(positive_roots(1, -3, 1)[::-1]): STABLE,
            tuple(positive_roots(1, 0, 1, -3) * 2): NOT,
        },
        {"a": (1, 4)},
        [("pitchfork", 2)],
    ),
    "obligate mutualists": Textbook(
        """until = 20
        size = 100
        parameters = { b = 2 }
        species.X = { initial = 1, birth = "b * Y / (1 + Y)", death = "0.5 + X / 4" }
        species.Y = { initial = 3, birth = "b * X / (1 + X)", death = "0.5 + Y / 4" }""",
        lambda x, y: [x * (2 * y / (1 + y) - 0.5 - x / 4), y * (2 * x / (1 + x) - 0.5 - y / 4)],
        {(0, 0): STABLE, (MATES[0],) * 2: NOT, (MATES[1],) * 2: STABLE},
        {"b": (1, 3)},
        [("fold", MATES_FOLD)],
    ),
    "Lotka-Volterra": Textbook(
        """until = 30
        parameters = { r = 1 }
        species = { N = { initial = 3000, birth = "r" }, P = { initial = 400, death = 0.5 } }
        predation = [{ predator = "P", prey = "N", rate = "0.002 * N", conversion = 0.1 }]""",
        lambda n, p: [n - 0.002 * n * p, 0.0002 * n * p - 0.5 * p],
        {(0, 0): NOT, (2500, 500): NOT},
        {"r": (0.5, 2)},
        [],
    ),
    "Rosenzweig-MacArthur in millions": Textbook(
        """until = 300
        parameters = { K = 2e6, a = 1e-6 }
        species.N = { initial = 1e6, birth = 1, death = "N / K" }
        species.P = { initial = 5e5, death = 0.04 }
        predation = [{ predator = "P", prey = "N", rate = "a * N / (1 + a * N)", conversion = 0.1 }]""",
        lambda n, p: [n * (1 - n / 2e6 - p / (1e6 + n)), p * (0.1 * n / (1e6 + n) - 0.04)],
        {(0, 0): NOT, (2e6, 0): NOT, (2e6 / 3, 1e7 / 9): STABLE},
        {"K": (2e5, 3e6)},
        [("transcritical", 2e6 / 3), ("hopf", 7e6 / 3)],
    ),
    "Leslie-Gower": Textbook(
        """until = 30
        size = 200
        parameters = { a = 1 }
        species.N = { initial = 5, birth = 1, death = "N / 10 + a * P" }
        species.P = { initial = 0.5, birth = 0.5, death = "0.5 * P / (0.4 * N)" }""",
        lambda n, p: [n * (1 - n / 10 - p), 0.5 * p * (1 - p / (0.4 * n)) if p else 0],
        {(0, 0): NOT, (10, 0): NOT, (2, 0.8): STABLE},
        {"a": (0.2, 3)},
        [],
    ),
    "ratio-dependent predation": Textbook(
        """until = 80
        size = 500
        parameters = { m = 0.2 }
        species = { N = { initial = 0.5, birth = 1, death = "N" }, P = { initial = 0.1, death = "m" } }
        predation = [{ predator = "P", prey = "N", rate = "0.8 * N / (N + P)", conversion = 0.5 }]""",
        lambda n, p: [
            n * (1 - n - 0.8 * p / (n + p or 1)),
            p * (0.4 * n / (n + p or 1) - 0.2),
        ],
        {(0, 0): NOT, (1, 0): NOT, (0.6, 0.6): STABLE},
        {"m": (0.1, 0.6)},
        [("transcritical", 0.4)],
    ),
    "linear food chain": Textbook(
        """until = 100
        size = 200
        parameters = { K = 10 }
        species.R = { initial = 5, birth = 1, death = "R / K" }
        species.C = { initial = 1, death = 0.2 }
        species.P = { initial = 3, death = 0.05 }
        predation = [
          { predator = "C", prey = "R", rate = "R", conversion = 0.5 },
          { predator = "P", prey = "C", rate = "C / 2", conversion = 0.2 },
        ]""",
        lambda r, c, p: [r * (1 - r / 10 - c), c * (r / 2 - 0.2 - p / 2), p * (c / 10 - 0.05)],
        {(0, 0, 0): NOT, (10, 0, 0): NOT, (0.4, 0.96, 0): NOT, (5, 0.5, 4.6): STABLE},
        {"K": (0.1, 5)},
        [("transcritical", 0.4), ("transcritical", 0.8)],
    ),
    "Hastings-Powell": Textbook(
        """until = 200
        size = 1000
        parameters = { b = 2 }
        species.X = { initial = 0.8, birth = 1, death = "X" }
        species.Y = { initial = 0.15, death = 0.4 }
        species.Z = { initial = 13, death = 0.01 }
        predation = [
          { predator = "Y", prey = "X", rate = "5 * X / (1 + b * X)", conversion = 1 },
          { predator = "Z", prey = "Y", rate = "0.1 * Y / (1 + 2 * Y)", conversion = 1 },
        ]""",
        lambda x, y, z: [
            x * (1 - x - 5 * y / (1 + 2 * x)),
            y * (5 * x / (1 + 2 * x) - 0.4 - 0.1 * z / (1 + 2 * y)),
            z * (0.1 * y / (1 + 2 * y) - 0.01),
        ],
        {
            (0, 0, 0): NOT,
            (1, 0, 0): NOT,
            (2 / 21, 19 / 21 * 25 / 21 / 5, 0): NOT,
            _hastings_powell_interior(2): STABLE,
        },
        {"b": (1.5, 2.5)},
        [("hopf", brentq(_hastings_powell_hurwitz, 2, 2.5))],
    ),
    "Brusselator": Textbook(
        """until = 30
        size = 300
        parameters = { b = 1.5 }
        species = { X = { initial = 2, death = 1 }, Y = { initial = 1 } }
        reactions = [
          { equation = "-> X", rate = 1 },
          { equation = "X -> Y", rate = "b * X" },
          { equation = "2 X + Y -> 3 X", rate = "X^2 * Y" },
        ]""",
        lambda x, y: [1 - 2.5 * x + x * x * y, 1.5 * x - x * x * y],
        {(1, 1.5): STABLE},
        {"b": (1, 3)},
        [("hopf", 2)],
    ),
}
