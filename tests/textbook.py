"""Textbook models, each with its ODE and its answers worked out apart from the product."""

from collections.abc import Callable
from math import exp, log, sqrt
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

STABLE, NOT = True, False


class Textbook(NamedTuple):
    text: str
    ode: Callable  # of the densities, in the file's order
    equilibria: dict | None  # {densities: whether stable}; None for a continuum
    vary: dict
    bifurcations: list  # (kind, value), by rising value


def positive_roots(*coefficients):
    return sorted(root.real for root in np.roots(coefficients) if not root.imag and root.real > 0)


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


_MATES = positive_roots(1, -5, 2)
_MATES_FOLD = (sqrt(0.5) + 0.5) ** 2
_BUDWORM = positive_roots(-0.05, 0.5, -1.05, 0.5)
_TREATED = positive_roots(25, -12.5, 0.5)
_PLANTS = positive_roots(0.45, -2, 0.45)
_SIR_S, _SEIR_S = 5e6 * 26.02 / 400, 1e7 * 0.12505 * 0.20005 / (3.4 * 0.125)
_SIR_I, _SEIR_E = 0.02 * (2.5e6 - _SIR_S) / 26.02, 5e-5 * (1e7 - _SEIR_S) / 0.12505
_HOSTS = 44 / 46.5
_VECTORS = 0.15 * _HOSTS / (0.15 * _HOSTS + 0.1)

POPULATIONS = {
    "harvest by effort": Textbook(
        """until = 30
        parameters = { r = 0.8, K = 5000, E = 0.3 }
        species.N = { initial = 200, birth = "r", death = "E + r * others(N) / K" }""",
        lambda n: [0.8 * n * (1 - n / 5000) - 0.3 * n],
        {(0,): NOT, (3125,): STABLE},
        {"E": (0.1, 1.5)},
        [("transcritical", 0.8)],
    ),
    "harvest by quota": Textbook(
        """until = 20
        parameters = { K = 1000, H = 160 }
        species.N = { initial = 400, birth = 1, death = "others(N) / K" }
        reactions = [{ equation = "N ->", rate = "H * (N > 0)" }]""",
        lambda n: [n * (1 - n / 1000) - 160 * (n > 0)],
        {(0,): STABLE, (200,): NOT, (800,): STABLE},
        {"H": (50, 400)},
        [("fold", 250)],
    ),
    "Gompertz": Textbook(
        """until = 40
        parameters = { r = 0.2, K = 1e4 }
        species.N = { initial = 50, birth = "r * log(K)", death = "r * log(N)" }""",
        lambda n: [0.2 * n * log(1e4 / n) if n else 0],
        {(0,): NOT, (1e4,): STABLE},
        {"r": (0.1, 1)},
        [],
    ),
    "theta-logistic": Textbook(
        """until = 60
        parameters = { K = 800, theta = 0.3, m = 0.2 }
        species.N = { initial = 30, birth = 1, death = "m + (N / K)^theta" }""",
        lambda n: [n * (0.8 - (n / 800) ** 0.3)],
        {(0,): NOT, (800 * 0.8 ** (1 / 0.3),): STABLE},
        {"m": (0, 2)},
        [("transcritical", 1)],
    ),
    "Ricker births": Textbook(
        """until = 60
        parameters = { p = 8, N0 = 600, d = 0.175 }
        species.N = { initial = 100, birth = "p * exp(-N / N0)", death = "d" }""",
        lambda n: [n * (8 * exp(-n / 600) - 0.175)],
        {(0,): NOT, (600 * log(8 / 0.175),): STABLE},
        {"p": (0.01, 10)},
        [("transcritical", 0.175)],
    ),
    "strong Allee effect": Textbook(
        """until = 20
        parameters = { r = 0.1, A = 20, K = 1000, m = 0 }
        [species.N]
        initial = 60
        birth = "r * N * (1 / A + 1 / K)"
        death = "r + m + r * N^2 / (A * K)" """,
        lambda n: [0.1 * n * (n / 20 - 1) * (1 - n / 1000)],
        {(0,): STABLE, (20,): NOT, (1000,): STABLE},
        {"m": (0, 2)},
        [("fold", 0.1 * 980**2 / 80_000)],
    ),
    "finding mates": Textbook(
        """until = 20
        size = 100
        parameters = { b = 2 }
        species.N = { initial = 2, birth = "b * N / (1 + N)", death = "0.5 + N / 4" }""",
        lambda n: [n * (2 * n / (1 + n) - 0.5 - n / 4)],
        {(0,): STABLE, (_MATES[0],): NOT, (_MATES[1],): STABLE},
        {"b": (1, 3)},
        [("fold", _MATES_FOLD)],
    ),
    "budworm": Textbook(
        """until = 50
        size = 100
        parameters = { r = 0.5, K = 10 }
        species.N = { initial = 4, birth = "r", death = "r * N / K + N / (1 + N^2)" }""",
        lambda n: [0.5 * n * (1 - n / 10) - n * n / (1 + n * n)],
        {(0,): NOT, (_BUDWORM[0],): STABLE, (_BUDWORM[1],): NOT, (_BUDWORM[2],): STABLE},
        {"r": (0.1, 1)},
        [("fold", 2 * n**3 / (1 + n * n) ** 2) for n in positive_roots(2, -10, 0, 10)[::-1]],
    ),
    "Levins with lost habitat": Textbook(
        """until = 60
        size = 1000
        parameters = { c = 0.5, e = 0.1, D = 0.3 }
        species.p = { initial = 0.05, birth = "c * (1 - D)", death = "e + c * p" }""",
        lambda p: [0.5 * p * (0.7 - p) - 0.1 * p],
        {(0,): NOT, (0.5,): STABLE},
        {"D": (0, 1)},
        [("transcritical", 0.8)],
    ),
    "juveniles and adults": Textbook(
        """until = 30
        parameters = { b = 2 }
        species.J = { death = 0.5 }
        species.A = { initial = 40, death = "0.2 + A / 1000" }
        reactions = [{ equation = "A -> A + J", rate = "b * A" }, { equation = "J -> A", rate = "J / 2" }]""",
        lambda j, a: [2 * a - j, j / 2 - 0.2 * a - a * a / 1000],
        {(0, 0): NOT, (1600, 800): STABLE},
        {"b": (0.1, 3)},
        [("transcritical", 0.4)],
    ),
    "source and sink": Textbook(
        """until = 30
        size = 500
        patches = ["source", "sink"]
        parameters = { b = [1, 0], m = [0, 2], c = [1, 0], d = 1 }
        [species.N]
        initial = 0.1
        birth = "b"
        death = "m + c * N"
        moves = [{ to = "all", rate = "d" }]""",
        lambda x, y: [x * (1 - x) + y - x, -2 * y + x - y],
        {(0, 0): NOT, (1 / 3, 1 / 9): STABLE},
        {"d": (0.1, 5)},
        [("transcritical", 2)],
    ),
}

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
        {(0, 0): STABLE, (_MATES[0],) * 2: NOT, (_MATES[1],) * 2: STABLE},
        {"b": (1, 3)},
        [("fold", _MATES_FOLD)],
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

RESOURCES = {
    "Monod chemostat": Textbook(
        """until = 50
        size = 10
        parameters = { D = 0.3, Y = 1000 }
        species = { S = { initial = 10, death = "D" }, X = { initial = 20, death = "D" } }
        reactions = [{ equation = "-> S", rate = "10 * D" }]
        predation = [{ predator = "X", prey = "S", rate = "S / (0.5 + S) / Y", conversion = "Y" }]""",
        lambda s, x: [0.3 * (10 - s) - x * s / (0.5 + s) / 1000, x * (s / (0.5 + s) - 0.3)],
        {(10, 0): NOT, (3 / 14, 1000 * (10 - 3 / 14)): STABLE},
        {"D": (0.05, 1.5)},
        [("transcritical", 10 / 10.5)],
    ),
    "Haldane chemostat": Textbook(
        """until = 50
        size = 100
        parameters = { D = 0.4 }
        species = { S = { initial = 2, death = "D" }, X = { initial = 6, death = "D" } }
        reactions = [
          { equation = "-> S", rate = "10 * D" },
          { equation = "X + S -> 2 X", rate = "X * S / (1 + S + S^2 / 4)" },
        ]""",
        lambda s, x: [
            0.4 * (10 - s) - x * s / (1 + s + s * s / 4),
            x * (s / (1 + s + s * s / 4) - 0.4),
        ],
        {(10, 0): STABLE, (3 - sqrt(5), 7 + sqrt(5)): STABLE, (3 + sqrt(5), 7 - sqrt(5)): NOT},
        {"D": (0.1, 0.8)},
        [("transcritical", 10 / 36), ("fold", 0.5)],
    ),
    "gleaner and opportunist": Textbook(
        """until = 100
        size = 100
        parameters = { D = 0.3 }
        species.S = { initial = 5, death = "D" }
        species.A = { initial = 0.5, death = "D" }
        species.B = { initial = 0.5, death = "D" }
        reactions = [
          { equation = "-> S", rate = "5 * D" },
          { equation = "A + S -> 2 A", rate = "A * S / (1 + S)" },
          { equation = "B + S -> 2 B", rate = "0.6 * B * S / (0.2 + S)" },
        ]""",
        lambda s, a, b: [
            0.3 * (5 - s) - a * s / (1 + s) - 0.6 * b * s / (0.2 + s),
            a * (s / (1 + s) - 0.3),
            b * (0.6 * s / (0.2 + s) - 0.3),
        ],
        {(5, 0, 0): NOT, (3 / 7, 32 / 7, 0): NOT, (0.2, 0, 4.8): STABLE},
        {"D": (0.1, 0.9)},
        [("transcritical", d) for d in (0.5, 0.5, 3 / 5.2, 5 / 6)],
    ),
    "essential resources": Textbook(
        """until = 30
        size = 200
        parameters = { supply = 3 }
        species.A = { initial = 3, death = 0.5 }
        species.B = { initial = 1, death = 0.5 }
        species.N = { initial = 0.2, death = 0.5 }
        reactions = [
          { equation = "-> A", rate = "supply / 2" },
          { equation = "-> B", rate = 2 },
          { equation = "N + A + B -> 2 N", rate = "N * min(A, 2 * B)" },
        ]""",
        lambda a, b, n: (
            np.array([3 - a, 4 - b, -n]) / 2 + n * min(a, 2 * b) * np.array([-1, -1, 1])
        ),
        {(3, 4, 0): NOT, (0.5, 1.5, 2.5): STABLE},
        {"supply": (0.2, 6)},
        [("transcritical", 0.5)],
    ),
    "nutrient, algae and grazers": Textbook(
        """until = 60
        size = 200
        parameters = { v = 1 }
        species = { N = { initial = 2 }, P = { initial = 1 }, Z = { initial = 2 } }
        reactions = [
          { equation = "P + N -> 2 P", rate = "v * N * P" },
          { equation = "Z + P -> 2 Z", rate = "P * Z / 2" },
          { equation = "P -> N", rate = "0.1 * P" },
          { equation = "Z -> N", rate = "0.2 * Z" },
        ]""",
        lambda n, p, z: [0.1 * p + 0.2 * z - n * p, p * (n - z / 2 - 0.1), z * (p / 2 - 0.2)],
        {(5, 0, 0): NOT, (0.1, 4.9, 0): NOT, (1.6, 0.4, 3): STABLE},
        {"v": (0.01, 1)},
        [("transcritical", 0.02), ("transcritical", 0.1 / 4.6)],
    ),
    "Klausmeier's dryland": Textbook(
        """until = 30
        size = 200
        parameters = { rain = 2 }
        species = { W = { initial = 1, death = 1 }, N = { initial = 2, death = 0.45 } }
        reactions = [
          { equation = "-> W", rate = "rain" },
          { equation = "N + W -> 2 N", rate = "W * N^2" },
        ]""",
        lambda w, n: [2 - w - w * n * n, w * n * n - 0.45 * n],
        {
            (2, 0): STABLE,
            (0.45 / _PLANTS[0], _PLANTS[0]): NOT,
            (0.45 / _PLANTS[1], _PLANTS[1]): STABLE,
        },
        {"rain": (0.5, 3)},
        [("fold", 0.9)],
    ),
}

EPIDEMICS = {
    "SIS in a country": Textbook(
        """until = 200
        parameters = { beta = 0.3, pop = 6e7 }
        species = { S = { initial = "pop - 1" }, I = { initial = 1 } }
        reactions = [
          { equation = "S + I -> 2 I", rate = "beta * S * I / pop" },
          { equation = "I -> S", rate = "0.1 * I" },
        ]""",
        lambda s, i: np.array([-1, 1]) * i * (0.3 * s / 6e7 - 0.1),
        {(6e7, 0): NOT, (2e7, 4e7): STABLE},
        {"beta": (0.01, 0.5)},
        [("transcritical", 0.1)],
    ),
    "Kermack-McKendrick": Textbook(
        """until = 30
        parameters = { beta = 1.66 }
        species = { S = { initial = 760 }, I = { initial = 3 }, R = {} }
        reactions = [
          { equation = "S + I -> 2 I", rate = "beta * S * I / 763" },
          { equation = "I -> R", rate = "0.45 * I" },
        ]""",
        lambda s, i, r: [-1.66 * s * i / 763, i * (1.66 * s / 763 - 0.45), 0.45 * i],
        None,
        {"beta": (1, 2)},
        [],
    ),
    "SIRS": Textbook(
        """until = 400
        parameters = { beta = 0.5 }
        species = { S = { initial = 99990 }, I = { initial = 10 }, R = {} }
        reactions = [
          { equation = "S + I -> 2 I", rate = "beta * S * I / (S + I + R)" },
          { equation = "I -> R", rate = "0.2 * I" },
          { equation = "R -> S", rate = "0.01 * R" },
        ]""",
        lambda s, i, r: [0.01 * r - 5e-6 * s * i, i * (5e-6 * s - 0.2), 0.2 * i - 0.01 * r],
        {(1e5, 0, 0): NOT, (4e4, 6e4 / 21, 6e4 * 20 / 21): STABLE},
        {"beta": (0.05, 1)},
        [("transcritical", 0.2)],
    ),
    "SIR with vaccination": Textbook(
        """until = 40
        parameters = { pop = 5e6, p = 0.5, mu = 0.02 }
        species.S = { initial = 5e5, death = "mu" }
        species.I = { initial = 100, death = "mu" }
        species.R = { initial = 4499900, death = "mu" }
        reactions = [
          { equation = "-> S", rate = "(1 - p) * mu * pop" },
          { equation = "-> R", rate = "p * mu * pop" },
          { equation = "S + I -> 2 I", rate = "400 * S * I / pop" },
          { equation = "I -> R", rate = "26 * I" },
        ]""",
        lambda s, i, r: [
            5e4 - 0.02 * s - 8e-5 * s * i,
            i * (8e-5 * s - 26.02),
            5e4 + 26 * i - 0.02 * r,
        ],
        {(2.5e6, 0, 2.5e6): NOT, (_SIR_S, _SIR_I, 5e6 - _SIR_S - _SIR_I): STABLE},
        {"p": (0, 0.99)},
        [("transcritical", 1 - 26.02 / 400)],
    ),
    "SEIR measles in days": Textbook(
        """until = 2000
        parameters = { pop = 1e7, beta = 3.4, mu = 5e-5 }
        species.S = { initial = 6.5e5, death = "mu" }
        species.E = { death = "mu" }
        species.I = { initial = 1000, death = "mu + 0.2" }
        reactions = [
          { equation = "-> S", rate = "mu * pop" },
          { equation = "S + I -> E + I", rate = "beta * S * I / pop" },
          { equation = "E -> I", rate = "E / 8" },
        ]""",
        lambda s, e, i: [
            500 - 5e-5 * s - 3.4e-7 * s * i,
            3.4e-7 * s * i - 0.12505 * e,
            e / 8 - 0.20005 * i,
        ],
        {(1e7, 0, 0): NOT, (_SEIR_S, _SEIR_E, _SEIR_E / 8 / 0.20005): STABLE},
        {"beta": (0.05, 4)},
        [("transcritical", 0.12505 * 0.20005 * 8)],
    ),
    "treatment that saturates": Textbook(
        """until = 20
        size = 1000
        parameters = { beta = 2.5 }
        species = { S = { initial = 0.8 }, I = { initial = 0.2 } }
        reactions = [
          { equation = "S + I -> 2 I", rate = "beta * S * I" },
          { equation = "I -> S", rate = "I + 2 * I / (1 + 10 * I)" },
        ]""",
        lambda s, i: np.array([-1, 1]) * i * (2.5 * s - 1 - 2 / (1 + 10 * i)),
        {
            (1, 0): STABLE,
            (1 - _TREATED[0], _TREATED[0]): NOT,
            (1 - _TREATED[1], _TREATED[1]): STABLE,
        },
        {"beta": (1, 4)},
        [("fold", positive_roots(121, -300, 100)[1]), ("transcritical", 3)],
    ),
    "Ross-Macdonald": Textbook(
        """until = 100
        parameters = { a = 0.3 }
        species = { S = { initial = 980 }, I = { initial = 20 }, U = { initial = 1e4 }, V = {} }
        reactions = [
          { equation = "S + V -> I + V", rate = "0.5 * a * S * V / 1000" },
          { equation = "U + I -> V + I", rate = "0.5 * a * U * I / 1000" },
          { equation = "I -> S", rate = "0.05 * I" },
          { equation = "V -> U", rate = "0.1 * V" },
        ]""",
        lambda s, i, u, v: np.kron([1.5e-4 * s * v - 0.05 * i, 1.5e-4 * u * i - 0.1 * v], [-1, 1]),
        {
            (1000, 0, 1e4, 0): NOT,
            (1000 * (1 - _HOSTS), 1000 * _HOSTS, 1e4 * (1 - _VECTORS), 1e4 * _VECTORS): STABLE,
        },
        {"a": (0.01, 0.5)},
        [("transcritical", sqrt(0.002))],
    ),
    "virus in a host": Textbook(
        """until = 60
        parameters = { beta = 2e-7 }
        species.X = { initial = 1e6, death = 0.1 }
        species.Y = { death = 0.5 }
        species.V = { initial = 100, death = 5 }
        reactions = [
          { equation = "-> X", rate = 1e5 },
          { equation = "X + V -> Y + V", rate = "beta * X * V" },
          { equation = "Y -> Y + V", rate = "100 * Y" },
        ]""",
        lambda x, y, v: [1e5 - 0.1 * x - 2e-7 * x * v, 2e-7 * x * v - 0.5 * y, 100 * y - 5 * v],
        {(1e6, 0, 0): NOT, (125_000, 175_000, 3.5e6): STABLE},
        {"beta": (1e-9, 1e-6)},
        [("transcritical", 2.5e-8)],
    ),
}

TEXTBOOK = POPULATIONS | COMMUNITIES | RESOURCES | EPIDEMICS
