"""Models whose fast processes are not moves."""

import numpy as np

from meanfield import equilibria
from patchpop import Intervention, Model, Move, Predation, Reaction, Species, load

EPIDEMIC = load("fast-epidemic")


def stable(model, **options):
    (found,) = (each for each in equilibria(model, **options) if each.stable)
    return found


def random_fast_model(seed):
    """Three states of one population on one or two patches, with fast reactions that conserve it."""
    rng, names = np.random.default_rng(seed), "ABC"
    patches = ["p", "q"][: 1 + seed % 2]

    def draw(low=0.3, high=2):
        return round(float(rng.uniform(low, high)), 2)

    reactions = [
        Reaction(f"{a} -> {b}", f"{draw()} * {a}", fast=True) for a, b in ("AB", "BC", "CA")
    ]
    a, b, c = rng.permutation(list(names))
    catalysed = Reaction(f"{a} + {c} -> {b} + {c}", f"{draw()} * {a} * {c}", fast=True)
    contagious = Reaction(f"{a} + {b} -> 2 {b}", f"{draw()} * {a} * {b}", fast=True)
    moves = [Move(to="all", rate=draw(), fast=[True, False, 2][seed // 2 % 3])] * (len(patches) - 1)
    return Model(
        patches=patches,
        until=3,
        epsilon=0.01,
        parameters={"r": [draw() for _ in patches]},
        species={
            name: Species(
                initial=[draw(0.1, 1) for _ in patches],
                birth=f"{draw()} * r",
                death=f"{draw()} * {rng.choice(list(names))} + 0.1",
                moves=moves,
            )
            for name in names
        },
        reactions=[*reactions, catalysed if seed % 3 else contagious],
    )


def pair(*reactions, until=3, **tables):
    """A and B, which breed at different rates and compete."""
    species = {
        "A": Species(initial=0.3, birth=2, death="A + B"),
        "B": Species(initial=0.2, birth=0.5, death="A + B"),
    }
    fast = [Reaction(*each, fast=True) for each in reactions]
    return Model(until=until, epsilon=0.01, species=species, reactions=fast, **tables)


SWITCHING = (("A -> B", "A"), ("B -> A", "2 * B"))
UNUSUAL = {
    "pairs": pair(("2 A -> B", "A^2"), ("B -> 2 A", "B")),
    "one way": pair(("A -> B", "A")),
    "seasons": pair(("A -> B", "A * (1.2 + sin(3 * t))"), ("B -> A", "B")),
    "saturating": pair(("A -> B", "3 * A / (1 + A)"), ("B -> A", "B * exp(A)")),
    "a rate with a slow part": pair(("A -> B", "A * (1 + 5 * epsilon)"), ("B -> A", "B")),
    "a cull": pair(*SWITCHING, interventions=[Intervention(at=1, set={"A": "0.1 * A"})]),
    "a new rate": pair(
        ("A -> B", "k * A"),
        ("B -> A", "B"),
        parameters={"k": 1},
        interventions=[Intervention(at=1, set={"k": 5})],
    ),
    "millions": EPIDEMIC.replace(
        {"beta": 1e-7, "c": 1e-8, "S.initial": 2.9e7, "I.initial": 1e6, "until": 3}
    ),
    "fast grazing": Model(
        until=3,
        epsilon=0.01,
        species={
            "R": Species(initial=1, birth="1 / epsilon", death="R / epsilon"),
            "C": Species(initial=0.1, death=0.3),
        },
        predation=[Predation("C", "R", "R", "0.8 * epsilon", fast=True)],
    ),
    "two ways out": Model(
        until=2,
        epsilon=0.01,
        species={
            "E": Species(initial=1),
            "A": Species(initial=0.1, birth=1, death="A"),
            "B": Species(death=0.5),
        },
        reactions=[
            Reaction("E -> A", "E", fast=True),
            Reaction("E -> B", "3 * E", fast=True),
            Reaction("A -> A + E", "A"),
        ],
    ),
}
