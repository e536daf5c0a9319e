"""The range of epsilon that holds at the user's size, where a smaller one is not always better."""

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

_MOST_RUNGS = 10
_MOST_RUNS = 1024
_MORE = 4  # times the runs, when an ensemble leaves it open which side of the tolerance it is on
_SHARE = 0.2  # of the budget


class EpsilonRange(NamedTuple):
    """`trials` are at the user's size, by falling epsilon, and `holding` are those within the range."""

    trials: list[Trial]
    holding: list[Trial]
    failing: Trial | None  # the first below the range that is surely outside the tolerance

    def to_dict(self) -> dict[str, float | None]:
        return {
            "low": self.holding[-1].epsilon if self.holding else None,
            "high": self.holding[0].epsilon if self.holding else None,
            "fails_at": self.failing.epsilon if self.failing else None,
        }


def find(
    simulator: Simulator, ladder: EpsilonLadder, top: float, own: Trial | None, tolerance: float
) -> EpsilonRange:
    """Simulate ever smaller epsilons, until one fails for being too small or the time is spent.

    From `top` down, the ODEs alone are well within the tolerance. `own` is at the user's settings.
    """
    limit = simulator.spent + min(simulator.left, _SHARE * simulator.budget)
    epsilons = {top, *itertools.islice(round_numbers(top, -1), _MOST_RUNGS)}
    epsilons |= {rung.epsilon for rung in ladder.within(tolerance) if top < rung.epsilon <= 1}
    if own and own.replicates >= FEWEST_RUNS:
        epsilons |= {own.epsilon}
    trials: list[Trial] = []
    for epsilon in sorted(epsilons, reverse=True):
        trial = own if own and own.epsilon == epsilon and own.replicates >= FEWEST_RUNS else None
        if trial is None and not (trial := _decided(simulator, epsilon, limit, tolerance)):
            break
        trials.append(trial)
        # Above `top` the fault may be that epsilon is still too large.
        if trial.gap.low > tolerance and epsilon <= top:
            break
    from_first = itertools.dropwhile(lambda trial: not trial.shows_within(tolerance), trials)
    holding = list(itertools.takewhile(lambda trial: trial.shows_within(tolerance), from_first))
    has_failed = trials and trials[-1].gap.low > tolerance and trials[-1].epsilon <= top
    return EpsilonRange(trials, holding, trials[-1] if has_failed else None)


def _decided(simulator: Simulator, epsilon: float, limit: float, tolerance: float) -> Trial | None:
    """Take more runs for as long as the gap's interval spans the tolerance."""
    try:
        rung: Rung | None = simulator.attempt(partial(rung_at, simulator.curves, epsilon))
    except PatchpopError:  # the model breaks down at this epsilon
        return None
    size, wanted, trial = simulator.curves.model.size, USUAL_RUNS, None
    while rung and wanted <= _MOST_RUNS:
        # Half is left for the next epsilon, which may be the one that fails.
        seconds = (limit - simulator.spent) / (2 if trial else 1)
        if simulator.affordable(rung, size, seconds, wanted) < wanted:
            break
        trial = simulator.trial(rung, size, wanted) or trial
        if trial is None or not trial.gap.low <= tolerance < trial.gap.high:
            break
        wanted *= _MORE
    return trial
