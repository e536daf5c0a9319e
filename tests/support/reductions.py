"""Published reductions with their answers, and random models that mix the same scalings."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from patchpop import Model, Move, Reaction, Species


class Published(NamedTuple):
    """`change` is the published ODE from `start`, and `species` turns its state into totals by name."""

    model: Model
    start: list[float]
    change: Callable
    species: Callable


def network(starts, fast=(), slow=(), until=3, **keys):
    return Model(
        until=until,
        epsilon=0.01,
        species={
            name: start if isinstance(start, Species) else Species(initial=start)
            for name, start in starts.items()
        },
        reactions=[
            *(Reaction(*each, fast=True) for each in fast),
            *(Reaction(*each) for each in slow),
        ],
        **keys,
    )


def enzyme(substrate, free, bound, product, on, off, cat):
    return [
        (f"{substrate} + {free} -> {bound}", f"{on} * {substrate} * {free}"),
        (f"{bound} -> {substrate} + {free}", f"{off} * {bound}"),
        (f"{bound} -> {free} + {product}", f"{cat} * {bound}"),
    ]


def moran(advantage_of_a, advantage_of_b="0"):
    return [
        ("A + B -> 2 A", f"(1 + epsilon * ({advantage_of_a})) * A * B"),
        ("A + B -> 2 B", f"(1 + epsilon * ({advantage_of_b})) * A * B"),
    ]


ESCAPED = brentq(lambda s: np.log(s) + 2 * (1 - s), 0.01, 0.4)  # the final size relation at R0 = 2
OUTBREAK = network(
    {"S": "1 - epsilon", "I": "epsilon", "R": 0},
    [("S + I -> 2 I", "2 * S * I"), ("I -> R", "I")],
    [("R -> S", "0.1 * R")],
)
TITRATION = network(
    {"M": 0.2, "R": 1.2},
    [("M + R ->", "M * R")],
    [("-> M", 2), ("-> R", 1), ("M ->", "0.5 * M"), ("R ->", "0.25 * R")],
)
PUBLISHED = {
    "competitive inhibition": Published(
        network(
            {"S": 3, "I": 2, "E": "1.5 * epsilon", "C": 0, "D": 0, "P": 0},
            [
                *enzyme("S", "E", "C", "P", 2, 1, 1),
                ("I + E -> D", "I * E"),
                ("D -> I + E", "4 * D"),
            ],
        ),
        [3],
        lambda S: [-1.5 * S / (1 * (1 + 2 / 4) + S)],
        lambda S: {"S": S, "P": 3 - S, "I": 2},
    ),
    "the Goldbeter-Koshland switch": Published(
        network(
            {"W": 1, "X": 0, "E": "epsilon", "C": 0, "F": "0.8 * epsilon", "D": 0},
            [*enzyme("W", "E", "C", "X", 10, 1, 1), *enzyme("X", "F", "D", "W", 20, 1, 1)],
        ),
        [0],
        lambda X: [(1 - X) / (0.2 + 1 - X) - 0.8 * X / (0.1 + X)],
        lambda X: {"X": X, "W": 1 - X},
    ),
    "Rosenzweig-MacArthur from scarce, quick predators": Published(
        network(
            {
                "N": Species(initial=2, birth=1, death="N / 4"),
                "S": Species(initial="0.5 * epsilon", death=0.3),
                "H": Species(death=0.3),
            },
            [("S + N -> H", "S * N"), ("H -> S", "H")],
            [("H -> H + S", "0.8 * H")],
            until=8,
        ),
        [2, 0.5],
        lambda N, P: [N * (1 - N / 4) - N * P / (1 + N), 0.8 * N * P / (1 + N) - 0.3 * P],
        lambda N, P: {"N": N, "H": 0.01 * P * N / (1 + N)},
    ),
    "the replicator equation from a weak game": Published(
        network({"A": 0.1, "B": 0.9}, moran("-A + 4 * B", "2 * B")),
        [0.1],
        lambda A: [A * (1 - A) * (-A + 2 * (1 - A))],
        lambda A: {"A": A, "B": 1 - A},
    ),
    "selection with a seed bank": Published(
        network(
            {"A": 0.2, "B": 0.8, "a": 0, "b": 0},
            [
                *moran("3"),
                ("A -> a", "A"),
                ("a -> A", "2 * a"),
                ("B -> b", "B"),
                ("b -> B", "2 * b"),
            ],
        ),
        [0.2],
        lambda x: [3 * (2 / 3) ** 2 * x * (1 - x)],
        lambda x: {"A": 2 * x / 3, "b": (1 - x) / 3},
    ),
    "the threshold-linear response to a small RNA": Published(
        TITRATION,
        [-1],
        lambda D: [1 - 0.5 * max(D, 0) + 0.25 * max(-D, 0)],
        lambda D: {"M": max(D, 0), "R": max(-D, 0)},
    ),
    "the ion product of water": Published(
        network({"H": 2, "O": 1}, [("-> H + O", 0.75), ("H + O ->", "H * O")], [("-> O", 1)]),
        [1.5],
        lambda H: [-(H**2) / (H**2 + 0.75)],
        lambda H: {"H": H, "O": 0.75 / H},
    ),
    "Lindemann's unimolecular decay": Published(
        network(
            {"A": 2, "X": 0, "P": 0},
            [("A + X -> 2 A", "3 * A * X"), ("X -> P", "2 * X")],
            [("2 A -> A + X", "A^2")],
        ),
        [2],
        lambda A: [-2 * A**2 / (3 * A + 2)],
        lambda A: {"A": A, "P": 2 - A, "X": 0},
    ),
    "two strains with one R0 and unequal turnover": Published(
        network(
            {"S": 0.5, "I": 0.1, "J": 0.4},
            [
                ("S + I -> 2 I", "6 * S * I"),
                ("I -> S", "3 * I"),
                ("S + J -> 2 J", "2 * S * J"),
                ("J -> S", "J"),
            ],
            [("S + I -> 2 I", "4 * S * I")],
        ),
        [0.1],
        lambda x: [2 * x * (0.5 - x) / (3 * x + 0.5 - x)],
        lambda x: {"I": x, "J": 0.5 - x, "S": 0.5},
    ),
    "a Kermack-McKendrick outbreak, then waning": Published(
        OUTBREAK, [ESCAPED], lambda S: [0.1 * (1 - S)], lambda S: {"S": S, "I": 0, "R": 1 - S}
    ),
}


def random_scaled_model(seed):
    """Two competitors, with any of: fast rates that cancel, unequal turnover and a scarce consumer."""
    rng = np.random.default_rng(seed)
    patches = ["p", "q"][: rng.integers(1, 3)]

    def draw(low=0.3, high=2):
        return round(float(rng.uniform(low, high)), 2)

    def moves():
        return [Move(to="all", rate=draw(), fast=bool(rng.integers(2)))] * (len(patches) - 1)

    kind = ["cancelling", "turnover", "replacement"][seed % 3]
    species, fast = {}, []
    for name in "AB":
        turnover, crowding = draw(), "(A + B)" if kind == "turnover" else "1"
        birth, death = f"r * {draw()}", f"{draw()} * (A + B)"
        if kind != "replacement":
            birth = f"{turnover} * (1 + epsilon * {birth}) / epsilon"
            death = f"{turnover} * {crowding} / epsilon + {death}"
        start = [f"{draw(0.2, 0.8)} + {draw()} * epsilon" for _ in patches]
        species[name] = Species(initial=start, birth=birth, death=death, moves=moves())
    if kind == "replacement":
        fast += [
            ("A + B -> 2 A", f"A * B * exp(epsilon * {draw()} * r)"),
            ("A + B -> 2 B", f"A * B / (1 + epsilon * {draw()} * A)"),
        ]
    if rng.integers(3):
        species["S"] = Species(initial=f"{draw(0.1, 0.5)} * epsilon", death=0.2, moves=moves())
        species["H"] = Species(death=0.2)
        fast += [("S + A -> H", f"{draw()} * S * A"), ("H -> S", f"{draw()} * H")]
        fast += [("H -> H + S", f"epsilon * {draw()} * H")]
    return network(
        species, fast, until=2, patches=patches, parameters={"r": [draw() for _ in patches]}
    )
