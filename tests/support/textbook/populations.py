"""One species: harvests, Allee effects and outbreaks."""

from math import exp, log

from tests.support.textbook.entry import MATES, MATES_FOLD, NOT, STABLE, Textbook, positive_roots

_BUDWORM = positive_roots(-0.05, 0.5, -1.05, 0.5)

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
        {(0,): STABLE, (MATES[0],): NOT, (MATES[1],): STABLE},
        {"b": (1, 3)},
        [("fold", MATES_FOLD)],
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
