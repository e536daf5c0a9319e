"""Small models that several tests use."""

from patchpop import Model, Move, Predation, Reaction, Species, load

LOGISTIC = load("two-patch-logistic")
PLANKTON = load("plankton")


def one_patch(initial=10, until=1, reactions=(), size=1, **rates):
    return Model(
        until=until,
        size=size,
        species={"N": Species(initial=initial, **rates)},
        reactions=[Reaction(*reaction) for reaction in reactions],
    )


# Saturating hunting, a fractional brood, a predator confined to one patch, and prey that flee it.
HUNT = Model(
    patches=["open", "refuge"],
    until=1,
    size=2,
    epsilon=0.5,
    parameters={"r": [0.6, 0.3], "K": 2, "a": 1.5, "e": 1.3, "m": 0.7, "flee": 0.4},
    species={
        "N": Species(
            initial=[1.5, 0.5],
            birth="r",
            death="r * others(N) / K",
            moves=[Move("open", "refuge", "flee * P"), Move("refuge", "open", 0.5)],
        ),
        "P": Species(initial=1, death="m", lives_in=["open"]),
    },
    predation=[Predation("P", "N", "a * N / (1 + N)", "e")],
)


def hunt_transitions(n, hidden, p, nobody):
    kills = p * 1.5 * (n / 2) / (1 + n / 2)
    for rate, after in (
        (0.6 * n, (n + 1, hidden, p)),
        (0.3 * hidden, (n, hidden + 1, p)),
        (0.6 * n * (n - 1) / 4, (n - 1, hidden, p)),
        (0.3 * hidden * (hidden - 1) / 4, (n, hidden - 1, p)),
        (n * 0.4 * (p / 2) / 0.5, (n - 1, hidden + 1, p)),
        (hidden * 0.5 / 0.5, (n + 1, hidden - 1, p)),
        (0.7 * p, (n, hidden, p - 1)),
        (0.7 * kills, (n - 1, hidden, p + 1)),
        (0.3 * kills, (n - 1, hidden, p + 2)),
    ):
        yield rate, (*after, nobody)
