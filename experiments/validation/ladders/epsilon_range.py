"""Find the range of epsilon in which the runs match the reduced model at the user's size.

It is needed where the limits of small epsilon and large size do not commute, so that a smaller
epsilon is not always better.

A trial is the measures of one ensemble of runs. Its gap is the largest distance of their mean from
the reduced model, as a share of the peak, with a 95% interval. A rung is the ODEs' gap and numbers
of events at one epsilon, and the ladder is a series of rungs.
"""

import itertools
from functools import partial
from typing import NamedTuple

from experiments.validation.ladders.epsilon_ladder import (
    EpsilonLadder,
    Rung,
    round_numbers,
    rung_at,
)
from experiments.validation.ladders.trials import FEWEST_RUNS, USUAL_RUNS, Simulator, Trial
from patchpop.errors import PatchpopError

# At most this many epsilons are tried below the top one.
_MOST_RUNGS = 10
# No ensemble has more runs than this.
_MOST_RUNS = 1024
# The runs are multiplied by this when an ensemble leaves open which side of the tolerance it is on.
_GROWTH_OF_RUNS = 4
# The search may take this share of the budget.
_SHARE_OF_BUDGET = 0.2


class EpsilonRange(NamedTuple):
    """A range holds the ensembles that were simulated at the user's size, by falling epsilon.

    `trials` are all of them, and `holding` are the first unbroken series within the tolerance.
    `failing` is the first below the range that is surely outside the tolerance.
    """

    trials: list[Trial]
    holding: list[Trial]
    failing: Trial | None

    def to_dict(self) -> dict[str, float | None]:
        """Return the ends of the range and the epsilon that fails, each None if it is not known."""
        return {
            "low": self.holding[-1].epsilon if self.holding else None,
            "high": self.holding[0].epsilon if self.holding else None,
            "fails_at": self.failing.epsilon if self.failing else None,
        }


def find(
    simulator: Simulator, ladder: EpsilonLadder, top: float, own: Trial | None, tolerance: float
) -> EpsilonRange:
    """Simulate ever smaller epsilons until one fails or the time is spent, and return the range.

    From the epsilon `top` down, the ODEs alone are well within `tolerance`. Larger epsilons of
    `ladder` are tried too if they are within it. `own` is the trial at the user's settings, which is
    reused.
    """
    spending_limit = simulator.spent + min(simulator.left, _SHARE_OF_BUDGET * simulator.budget)
    epsilons = {top, *itertools.islice(round_numbers(top, -1), _MOST_RUNGS)}
    epsilons |= {rung.epsilon for rung in ladder.within(tolerance) if top < rung.epsilon <= 1}
    if own and own.replicates >= FEWEST_RUNS:
        epsilons |= {own.epsilon}
    trials: list[Trial] = []
    for epsilon in sorted(epsilons, reverse=True):
        trial = own if own and own.epsilon == epsilon and own.replicates >= FEWEST_RUNS else None
        if trial is None:
            trial = _decisive_trial(simulator, epsilon, spending_limit, tolerance)
        if trial is None:
            break
        trials.append(trial)
        # Above `top` the fault may be that epsilon is still too large.
        if trial.gap.low > tolerance and epsilon <= top:
            break
    from_first = itertools.dropwhile(lambda trial: not trial.shows_within(tolerance), trials)
    holding = list(itertools.takewhile(lambda trial: trial.shows_within(tolerance), from_first))
    has_failed = trials and trials[-1].gap.low > tolerance and trials[-1].epsilon <= top
    return EpsilonRange(trials, holding, trials[-1] if has_failed else None)


def _decisive_trial(
    simulator: Simulator, epsilon: float, spending_limit: float, tolerance: float
) -> Trial | None:
    """Return a trial at `epsilon`, with more runs for as long as the gap's interval spans the tolerance.

    The simulator may spend until its total reaches `spending_limit` seconds. The result is None if
    no ensemble was made.
    """
    try:
        rung: Rung | None = simulator.attempt(partial(rung_at, simulator.curves, epsilon))
    except PatchpopError:  # The model breaks down at this epsilon.
        return None
    size, replicates, trial = simulator.curves.model.size, USUAL_RUNS, None
    while rung and replicates <= _MOST_RUNS:
        # Half is left for the next epsilon, which may be the one that fails.
        seconds = (spending_limit - simulator.spent) / (2 if trial else 1)
        if simulator.affordable(rung, size, seconds, replicates) < replicates:
            break
        trial = simulator.trial(rung, size, replicates) or trial
        if trial is None or not trial.gap.low <= tolerance < trial.gap.high:
            break
        replicates *= _GROWTH_OF_RUNS
    return trial
