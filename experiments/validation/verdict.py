"""Decide whether the individuals converge to the reduced model, and give the reason.

The evidence is the epsilon ladder (the two ODEs as epsilon shrinks), the size ladder (runs against
the full ODE as the size grows), and the joint limit (runs at a small epsilon and a large size). An
offset is the distance of the runs' mean from the full ODE.

The gap is the distance from the reduced model, and a trial's spread is the largest standard
deviation among its runs. All three are shares of the peak. A trial is the measures of one ensemble,
and a ladder levels off if its distance stops falling.
"""

import math
from typing import NamedTuple

from experiments.validation.ladders import size_ladder
from experiments.validation.ladders.epsilon_ladder import EpsilonLadder
from experiments.validation.ladders.joint_limit import JointLimit
from experiments.validation.ladders.size_ladder import SizeLadder
from experiments.validation.ladders.trials import FEWEST_RUNS, USUAL_RUNS, Simulator, Trial
from experiments.validation.scatter import Spread
from experiments.validation.small_counts import SmallCount
from experiments.validation.wording import at_settings, percent
from meanfield import has_kinks, limiting_reactants
from patchpop.errors import listed
from patchpop.model.core import Model

# A budget of more seconds than this is not worth suggesting.
_HOPELESS_SECONDS = 1e7
# A gap that levels off below this multiple of the error of the trait classes may be due to them.
_CLASS_ERROR_MARGIN = 5
# The runs' scatter, over the predicted one, must not be surely above this.
_WIDEST_SPREAD = 1.2
# Nor must it be surely below this.
_NARROWEST_SPREAD = 0.7
# Scatter persists only if it exceeds this share of the peak.
_WIDE_SCATTER = 0.2
# It must also exceed this share of its value two sizes down.
_SCATTER_STAYS = 0.8
# A size ladder costs about this many ensembles at its least size.
_LADDER_COST = 15
# The suggested budget is raised by this factor, so that rounding to two figures does not lower it.
_BUDGET_MARGIN = 1.05


class Verdict(NamedTuple):
    """A verdict says whether the individuals converge (None if that is undecided), and why."""

    converges: bool | None
    reason: str


def judge(
    class_error: float | None,
    spread: Spread | None,
    simulator: Simulator,
    epsilons: EpsilonLadder,
    sizes: SizeLadder,
    joint: JointLimit,
    tolerance: float,
    few: SmallCount | None,
) -> Verdict:
    """Return the verdict that the two ladders and the joint limit support, at this `tolerance`.

    `class_error` is the error from dividing traits into classes, or None if it is not known. `spread`
    compares the scatter at the largest size with the predicted one. `few` is a count that does not
    grow with the size, if there is one.
    """
    if lost := simulator.curves.lost:
        return Verdict(None, f"The start of {listed(lost)} rounds to no individuals. Raise --size.")
    if not simulator.curves.full(simulator.curves.model).totals.any():
        return Verdict(None, "Nobody is ever there. Give a species an `initial` density.")
    # This is the distance at which a ladder levels off, or infinity if neither does.
    floor = sizes.trials[-1].offset.value if sizes.levels_off else math.inf
    floor = epsilons.floor if epsilons.levels_off else floor
    if floor < _CLASS_ERROR_MARGIN * (math.inf if class_error is None else class_error):
        return Verdict(
            None,
            f"The gap levels off at {percent(floor)}, as too few classes can cause. Raise --classes.",
        )
    if epsilons.levels_off:
        return Verdict(
            False,
            f"As epsilon shrinks, the gap between the ODEs levels off at {percent(epsilons.floor)}, "
            "which no size removes.",
        )
    if few and few.stays and _stays_away(sizes, tolerance):
        largest = sizes.trials[-1]
        return Verdict(
            False,
            f"No size will help: {few.text()} At size {largest.size:g} the runs' mean is still "
            f"{percent(largest.offset.value)} from the full ODE, which is not their limit.",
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
    if doubt := doubt_in(epsilons, sizes, joint.trial, tolerance):
        if simulator.account.is_interrupted:
            return Verdict(None, "It was interrupted before the evidence was in.")
        if few:
            return Verdict(None, f"{doubt} A larger size may not help: {few.text()}")
        top = sizes.trials[-1] if sizes.trials else None
        if epsilons.vanishes and top and top.trough and top.is_too_small and top.extinction:
            return Verdict(
                None,
                f"The ODEs converge, but up to size {top.size:g} runs die out in a trough, which is an "
                f"effect of finite size. {top.trough.text()} Lower --until to stop before it, or "
                "raise --budget.",
            )
        return Verdict(None, f"{doubt} {_remedy(simulator, epsilons, sizes, joint)}")
    if (
        spread
        and (spread.ratio.low > _WIDEST_SPREAD or spread.ratio.high < _NARROWEST_SPREAD)
        and _is_smooth(simulator.curves.model)
    ):
        return Verdict(
            None,
            f"The means converge, but at size {spread.size:g} the runs scatter {spread.ratio.value:.2g} "
            "times as widely as predicted. Raise --budget, for a larger size.",
        )
    assert joint.trial is not None
    reason = (
        f"The gap shrinks along both ladders, and individuals {at_settings(joint.trial)} have a "
        f"gap of at most {percent(joint.trial.gap.high)}"
    )
    if (count := joint.trial.stretches) > 1:
        reason += (
            f" in each of {count} stretches of the run, each started from the aggregated state. Showing "
            "that over the whole run at once needs a larger --budget"
        )
    if simulator.limits_commute is False:
        reason += ". But the size must grow as epsilon shrinks"
    return Verdict(True, f"{reason}.")


def _stays_away(sizes: SizeLadder, tolerance: float) -> bool:
    """Return whether the runs' mean is surely off the full ODE, and no nearer at a tenfold size."""
    if not sizes.trials or sizes.trials[-1].replicates < FEWEST_RUNS:
        return False
    top = sizes.trials[-1]
    smaller = [trial for trial in sizes.trials if 10 * trial.size <= top.size]
    return bool(smaller) and top.offset.low > max(tolerance / 10, smaller[-1].offset.value / 2)


def _is_smooth(model: Model) -> bool:
    """Return whether the linear noise approximation applies.

    It fails where a rate has a jump or a kink, or a harvest runs dry.
    """
    return not has_kinks(model) and not any(map(limiting_reactants, model.processes))


def _remedy(
    simulator: Simulator, epsilons: EpsilonLadder, sizes: SizeLadder, joint: JointLimit
) -> str:
    """Return advice on how to settle an undecided verdict, such as the budget that should be enough."""
    spreads = [trial.spread for trial in sizes.trials[-3:]]
    if len(spreads) == 3 and spreads[-1] > max(_WIDE_SCATTER, _SCATTER_STAYS * spreads[0]):
        return (
            "Runs scatter as widely at each size: they may split between outcomes, or drift out of "
            "phase. Change the start, lower --until, or raise --budget."
        )
    # The joint limit and the size ladder each get about a third of the budget.
    least_size = next(size_ladder.sizes(simulator.curves.model))
    ladder_seconds = _LADDER_COST * USUAL_RUNS * simulator.cost(epsilons.fast[-1], least_size)
    enough = 3 * max(simulator.budget, joint.seconds_needed or 0, ladder_seconds)
    if enough > _HOPELESS_SECONDS:
        # This is the number of individuals if every observable is at its peak.
        largest = simulator.curves.peak.sum() * simulator.curves.model.size
        return (
            f"No practical budget is enough, with up to {largest:.2g} individuals. Lower --until."
        )
    return (
        f"Raise --budget to about {float(f'{enough * _BUDGET_MARGIN:.2g}'):.15g}, or lower --until."
    )


def doubt_in(
    epsilons: EpsilonLadder, sizes: SizeLadder, joint: Trial | None, tolerance: float
) -> str | None:
    """Return a sentence on what prevents the verdict "converges", or None if nothing does.

    `joint` is the trial at a small epsilon and a large size, or None if none was simulated.
    """
    if not epsilons.vanishes:
        lowest = epsilons.rungs[0]
        return f"At epsilon {lowest.epsilon:g} the gap, {percent(lowest.gap)}, has not settled."
    if joint is None:
        return (
            "The ODEs converge, but individuals at a small epsilon and a large size cost too much."
        )
    where = f"The ODEs converge, but individuals {at_settings(joint)}"
    if not joint.shows_within(tolerance):
        return f"{where} bound the gap only to {percent(joint.gap.high)}."
    if joint.spread > tolerance:
        return f"{where} still scatter by {percent(joint.spread)}, so that size is not large."
    for trial in (joint, sizes.trials[-1]):
        if trial.strays:
            return f"Individuals {at_settings(trial)} stray {percent(trial.offset.value)} from the full ODE."
    if not sizes.shrinks_over(joint.stretches):
        return "The size ladder does not yet show single runs closing in on the full ODE."
    # A small error in a rate would hide inside a wide interval.
    closest = min(trial.offset.high for trial in (joint, sizes.trials[-1]))
    if closest > tolerance / 2:
        return f"The ODEs converge, but individuals are tied to the full ODE only within {percent(closest)}."
    return None
