"""Weigh the ladders and the corner."""

import math
from typing import NamedTuple

from experiments.validation.corner import Corner
from experiments.validation.epsilon_ladder import EpsilonLadder
from experiments.validation.size_ladder import SizeLadder
from experiments.validation.trials import FEWEST_RUNS, Simulator, Trial
from experiments.validation.wording import at_settings, percent
from patchpop.errors import listed
from patchpop.model.core import Model


class Verdict(NamedTuple):
    converges: bool | None
    reason: str


def judge(
    model: Model,
    simulator: Simulator,
    epsilons: EpsilonLadder,
    sizes: SizeLadder,
    corner: Corner,
    tolerance: float,
) -> Verdict:
    rounded = simulator.curves.model.initial
    lost = [
        n
        for n, a, b in zip(model.species, model.initial, rounded, strict=True)
        if a.any() and not b.any()
    ]
    if lost:
        return Verdict(None, f"The start of {listed(lost)} rounds to no individuals. Raise --size.")
    if epsilons.levels_off:
        return Verdict(
            False,
            f"As epsilon shrinks, the gap between the ODEs levels off at {percent(epsilons.floor)}, "
            "which no size removes.",
        )
    if sizes.levels_off:
        return Verdict(
            False,
            "As size grows, the individuals' distance from the full ODE levels off at "
            f"{percent(sizes.trials[-1].offset.value)}.",
        )
    if simulator.most_runs < FEWEST_RUNS:
        return Verdict(
            None,
            f"The ensembles are too thin to tell. Raise --replicates to {FEWEST_RUNS} or more.",
        )
    if doubt := _doubt(epsilons, sizes, corner.trial, tolerance):
        # The corner gets about a third of the budget.
        enough = max(3 * simulator.budget, 3 * (corner.seconds_needed or 0))
        rounded_up = float(f"{enough * 1.05:.2g}") if math.isfinite(enough) else enough
        return Verdict(
            None, f"{doubt} Raise --budget to about {rounded_up:.15g}, or lower --until."
        )
    assert corner.trial is not None
    return Verdict(
        True,
        f"The gap shrinks along both ladders, and individuals {at_settings(corner.trial)} have a "
        f"gap of at most {percent(corner.trial.gap.high)}.",
    )


def _doubt(
    epsilons: EpsilonLadder, sizes: SizeLadder, corner: Trial | None, tolerance: float
) -> str | None:
    if not epsilons.vanishes:
        lowest = epsilons.rungs[0]
        return f"At epsilon {lowest.epsilon:g} the gap, {percent(lowest.gap)}, has not settled."
    if corner is None:
        return (
            "The ODEs converge, but individuals at a small epsilon and a large size cost too much."
        )
    where = f"The ODEs converge, but individuals {at_settings(corner)}"
    if not corner.shows_within(tolerance):
        return f"{where} bound the gap only to {percent(corner.gap.high)}."
    if corner.spread > tolerance:
        return f"{where} still scatter by {percent(corner.spread)}, so that size is not large."
    for trial in (corner, sizes.trials[-1]):
        if trial.strays:
            return f"Individuals {at_settings(trial)} stray {percent(trial.offset.value)} from the full ODE."
    if not sizes.shrinks:
        return "The size ladder does not yet show single runs closing in on the full ODE."
    # A small error in a rate would hide inside a wide interval.
    closest = min(trial.offset.high for trial in (corner, sizes.trials[-1]))
    if closest > tolerance / 2:
        return f"The ODEs converge, but individuals are tied to the full ODE only within {percent(closest)}."
    return None
