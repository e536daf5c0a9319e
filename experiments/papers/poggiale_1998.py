"""This module redraws Poggiale (1998).

Functional responses emerge from mass action on a hunting patch, and moves that respond to densities.

The `Sheet` collects the output: `check(claim, expected, computed)` records a comparison, `figure`
saves panels, `run(model, replicates, points)` simulates, and `course(model, replicates)` returns a
function that draws runs over both ODEs.
"""

from functools import partial

import experiments
import patchpop
from experiments.papers.sheet import Sheet

HEADING = "Poggiale 1998: functional responses that emerge from movement"
# Each bundled model has its response's name, its equilibrium, and the aggregated totals at t = 10.
MECHANISMS = {
    "holling-resting-predator": ("Holling II", (0.7500, 1.0312), (0.6357, 0.9381)),
    "holling-crowded-prey": ("Holling II", (0.8571, 0.9143), (0.8279, 0.8288)),
    "beddington-interference": ("Beddington-DeAngelis", (1.1079, 1.4315), (1.1864, 1.5066)),
    "beddington-wary-prey": ("Beddington-DeAngelis", (1.0400, 0.8533), (1.0885, 0.7713)),
    "emergent-response": ("none of the classic forms", (1.3458, 0.9308), (1.0816, 0.9087)),
}
# Those values have four decimals, and this relative tolerance allows for their rounding.
_TOLERANCE = 1e-4


def redraw(sheet: Sheet) -> None:
    """Add the paper's figures, and the checks of its claims, to `sheet`."""
    for name, (form, equilibrium, at_ten) in MECHANISMS.items():
        model = patchpop.load(name)
        reduced = patchpop.aggregate(model)
        (response,) = reduced.responses
        sheet.check(f"{name}: the response", form, response.name or "none of the classic forms")
        stable = [
            list(each.totals.values()) for each in patchpop.equilibria(reduced) if each.stable
        ]
        sheet.check(f"{name}: the stable (N, P)", equilibrium, stable, _TOLERANCE)
        sheet.check(
            f"{name}: (N, P) at t = 10",
            at_ten,
            patchpop.solve(reduced, times=[10]).density.sum("patch"),
            _TOLERANCE,
        )
        course = sheet.course(model, 30)
        sheet.figure(
            name,
            f"{model.title}: (a) g = {response.to_dict()['functional']}, against kills "
            "counted at fixed totals; "
            "(b, c) the totals at size 500.",
            partial(experiments.plot_response, model, seed=sheet.seed),
            *(partial(course, species=species) for species in model.species),
            cases=["Kills at fixed totals", "The prey at size 500", "The predator at size 500"],
        )
    model = patchpop.load("emergent-response")
    diagram = patchpop.bifurcate(model, {"d[refuge]": (0.1, 0.9)}, aggregated=True)
    sheet.check("The Hopf point lies at d = mu", 0.5, [point.value for point in diagram.points])
    sheet.check(
        "Its kind", "degenerate", ", ".join(str(point.criticality) for point in diagram.points)
    )
    centre = model.replace({"d[refuge]": 0.5}, size=5000, until=30)
    sheet.figure(
        "Hopf point",
        "(a) Stability is lost where the refuge's death rate reaches the predator's, and no cycle follows. "
        "(b) At that point the orbits are closed, and individuals (size 5000) wander among them.",
        partial(experiments.plot_bifurcation, diagram, species="P"),
        partial(
            experiments.plot_phase,
            patchpop.equilibria(centre, aggregated=True),
            runs=sheet.run(centre, replicates=1, points=1001),
        ),
        cases=["The aggregated model", "At the Hopf point, size 5000"],
    )
