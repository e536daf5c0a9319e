"""Epidemics, most of them in head counts."""

from math import sqrt

import numpy as np

from tests.support.textbook.entry import NOT, STABLE, Textbook, positive_roots

_TREATED = positive_roots(25, -12.5, 0.5)
_SIR_S, _SEIR_S = 5e6 * 26.02 / 400, 1e7 * 0.12505 * 0.20005 / (3.4 * 0.125)
_SIR_I, _SEIR_E = 0.02 * (2.5e6 - _SIR_S) / 26.02, 5e-5 * (1e7 - _SEIR_S) / 0.12505
_HOSTS = 44 / 46.5
_VECTORS = 0.15 * _HOSTS / (0.15 * _HOSTS + 0.1)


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
