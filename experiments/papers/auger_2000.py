"""This module redraws Auger, Charles, Viala and Poggiale (2000).

Prey that flee to a refuge as predators grow common give the totals two stable states.

The `Sheet` collects the output: `check(claim, expected, computed)` records a comparison, `figure`
saves panels, and `run(model, replicates, points)` simulates. N is the prey and P the predator.
"""

from functools import partial
from typing import Any

import xarray as xr

import experiments
import patchpop
from experiments.papers.sheet import Draw, Sheet

HEADING = "Auger, Charles, Viala and Poggiale 2000: a refuge makes two stable states"
# These are the totals (N, P) at the three equilibria of figure 3b.
LOW, SADDLE, HIGH = (1.089027, 0.421964), (2.540867, 1.755487), (13.546079, 5.009207)
# Each figure has its capacities, its equilibria with both species, and a sentence on what it shows.
FIGURES: dict[str, tuple[list[float], list[Any], str]] = {
    "2a": ([0.8, 2], [], "The predator cannot persist."),
    "2b": (
        [0.8, 20],
        [(4.084341, 2.483683), (12.405906, 4.776171)],
        "It persists, but only at high densities.",
    ),
    "3a": ([3, 2], [(1.086607, 0.416190)], "Both coexist at low densities."),
    "3b": ([3, 20], [LOW, SADDLE, HIGH], "They coexist at low or at high densities."),
}
# Each case has a rate of flight, the capacities, and the equilibria with both species.
FLIGHTS: list[tuple[str, list[float], list[Any]]] = [
    ("0.5", [3, 20], [(1.5, 0.820833)]),
    ("0.5", [0.8, 0.5], []),
    ("4 * P", [0.8, 20], [(1.168561, 0.042140), (15.831439, 3.707860)]),
]
# Each case has a description, the new density of prey in each patch, the starting state, and
# whether the totals then move to the other state.
DEEDS = [
    ("Removing 97% of the prey", "0.03 * N", HIGH, True),
    ("Removing 90% of the prey", "0.1 * N", HIGH, False),
    ("Adding 5 to the prey", "N + 2.5", LOW, True),
    ("Adding 2 to the prey", "N + 1", LOW, False),
]
_RUNS = 50  # Each of those cases is simulated this many times.
# These relative tolerances allow for the rounding of the expected values.
_FOLD_TOLERANCE, _EQUILIBRIUM_TOLERANCE = 5e-4, 2e-5


def redraw(sheet: Sheet) -> None:
    """Add the paper's figures, and the checks of its claims, to `sheet`."""
    model = patchpop.load("prey-refuge")
    for name, (capacities, expected, shows) in FIGURES.items():
        case = model.replace(K=capacities)
        _check(sheet, f"Figure {name}", case, expected)
        has_large_refuge = capacities[1] > 2
        portrait = _portrait(
            sheet,
            case,
            [(1.5, 0.5), (8, 2) if has_large_refuge else (2.5, 1.5)],
            (17, 7) if has_large_refuge else (3.3, 1.8),
        )
        sheet.figure(
            f"Figure {name}",
            f"K = {capacities[0]:g} and {capacities[1]:g}. {shows}",
            portrait,
            cases=[f"K = {capacities[0]:g} and {capacities[1]:g}"],
        )
    starts = [(1.5, 0.5), (4, 0.2), (2, 3), (8, 0.2), (5, 6), (16, 1)]
    portrait = _portrait(sheet, model, starts, (19, 7.5))
    diagram = patchpop.bifurcate(model, {"K[refuge]": (2, 20)}, aggregated=True)
    sheet.figure(
        "Figure 4",
        "(a) The separatrix of figure 3b divides the starts. (b) The high state appears at a "
        "fold in the refuge's capacity.",
        portrait,
        partial(experiments.plot_bifurcation, diagram),
        cases=["K = 3 and 20", "K = 3, and the refuge's varied"],
    )
    sheet.check(
        "The fold in the refuge's capacity",
        10.18,
        [point.value for point in diagram.points],
        _FOLD_TOLERANCE,
    )
    portraits = []
    for rate, capacities, expected in FLIGHTS:
        content = model.replace(K=capacities).to_dict()
        content["species"]["N"]["moves"][0]["rate"] = rate
        del content["parameters"]["alpha"]
        case = patchpop.Model.from_dict(content)
        _check(sheet, f"Flight rate {rate}, K = {capacities}", case, expected)
        starts = [(1.5, 0.5), (0.6, 0.03)] if len(expected) > 1 else [(1.5, 0.5)]
        portraits.append(_portrait(sheet, case, starts, None))
    sheet.figure(
        "Flight rates",
        "A constant flight rate gives one stable state, (a) with the predator or (b) "
        "without. (c) A linear one gives two.",
        *portraits,
        cases=[f"Flight rate {rate}, K = {pair[0]:g} and {pair[1]:g}" for rate, pair, _ in FLIGHTS],
    )
    _flips(sheet, model)


def _flips(sheet: Sheet, model: patchpop.Model) -> None:
    """Check and draw whether removing or adding prey moves the totals to the other stable state."""
    draws, captions = [], []
    for letter, (description, change, start, flips) in zip("abcd", DEEDS, strict=True):
        content = model.replace(
            {"N.initial": start[0] / 2, "P.initial": start[1]}, until=100
        ).to_dict()
        case = patchpop.Model.from_dict(
            content | {"interventions": [{"at": 10, "set": {"N": change}}]}
        )
        runs, reduced = sheet.run(case, _RUNS), patchpop.solve(case, aggregated=True, points=301)
        # The totals have flipped if the predator ends on the other side of its saddle value.
        flipped = [
            (result.density[..., -1, 1, :].sum("patch") > SADDLE[1]) != (start == HIGH)
            for result in (reduced, runs)
        ]
        sheet.check(
            f"{description} flips the aggregated model",
            "yes" if flips else "no",
            "yes" if flipped[0] else "no",
        )
        captions.append(
            f"({letter}) {description} flips {float(flipped[1].mean()):.0%} of {_RUNS} runs."
        )
        draws.append(partial(experiments.plot_totals, runs, beside={"Aggregated ODE": reduced}))
    sheet.figure(
        "Harvest and inflow",
        " ".join(captions),
        *draws,
        cases=[description for description, *_ in DEEDS],
    )


def _check(sheet: Sheet, name: str, model: patchpop.Model, expected: list[Any]) -> None:
    """Check that the aggregated model's equilibria with both species are the `expected` (N, P)."""
    # `all(t)` below keeps the equilibria at which neither total is 0.
    found = [list(each.totals.values()) for each in patchpop.equilibria(model, aggregated=True)]
    sheet.check(
        f"{name}: (N, P) of each equilibrium with both",
        expected,
        sorted(t for t in found if all(t)),
        _EQUILIBRIUM_TOLERANCE,
    )


def _portrait(sheet: Sheet, model: patchpop.Model, starts: list[Any], limits: Any) -> Draw:
    """Return a function that draws the aggregated phase portrait, with a run from each of `starts`.

    Each start is a pair of totals (N, P). `limits` are the axes' upper ends, or None.
    """
    cases = [model.replace({"N.initial": n / 2, "P.initial": p}, size=1000) for n, p in starts]
    runs = xr.concat([sheet.run(case, replicates=1, points=2001) for case in cases], "replicate")
    return partial(
        experiments.plot_phase,
        patchpop.equilibria(cases[0], aggregated=True),
        runs=runs,
        limits=limits,
    )
