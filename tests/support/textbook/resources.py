"""Chemostats, and other consumers of a resource."""

from math import sqrt

import numpy as np

from tests.support.textbook.entry import NOT, STABLE, Textbook, positive_roots

_PLANTS = positive_roots(0.45, -2, 0.45)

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
