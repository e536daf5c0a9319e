"""Individuals against the full ODE, as size grows."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from experiments.validation.estimates import Estimate, order_of
from experiments.validation.ladders.epsilon_ladder import EXACT, EpsilonLadder, Rung
from experiments.validation.ladders.trials import USUAL_RUNS, Simulator, Trial
from meanfield import is_large
from patchpop.model.core import Model

_SMALLEST_START = 10
_MOST_RUNGS = 24


@dataclass(frozen=True)
class SizeLadder:
    trials: list[Trial]  # by rising size

    @property
    def exact(self) -> bool:
        """Nothing random touches the totals."""
        return bool(self.trials) and all(trial.rms < EXACT for trial in self.trials)

    @property
    def fitted(self) -> list[Trial]:
        """The top four, or three if the lowest is so far off that its distance saturates."""
        top = [trial for trial in self.trials if trial.rms >= EXACT and trial.replicates > 1][-4:]
        return top[-3:] if top and top[0].rms > 0.2 else top

    @property
    def order(self) -> Estimate | None:
        return self._order_over(1)

    @property
    def shrinks(self) -> bool:
        return self.shrinks_over(1)

    def shrinks_over(self, stretches: int) -> bool:
        """Over the first of so many stretches."""
        order = self._order_over(stretches)
        return self.exact or (order is not None and order.high < -0.25)

    def _order_over(self, stretches: int) -> Estimate | None:
        if len(self.fitted) < 3:
            return None
        distances, errors = np.array([trial.early_rms(stretches) for trial in self.fitted]).T
        return order_of([trial.size for trial in self.fitted], distances + 1e-300, errors)

    @property
    def levels_off(self) -> bool:
        """Whether runs close in on some other curve than the full ODE.

        Runs that die out in a trough, or drift out of phase, also stay far from it, but only
        because their size is finite.
        """
        if len(self.trials) < 2:
            return False
        below, top = self.trials[-2:]
        stays = below.strays and top.strays and top.offset.value > 0.7 * below.offset.value
        gathers = top.spread < min(0.8 * below.spread, top.offset.value / 4)
        return stays and gathers and not (below.is_too_small or top.is_too_small)


def sizes(model: Model) -> Iterator[float]:
    """The user's size times ..., 0.3, 1, 3, 10, ..., from the least that starts with enough."""
    totals = model.initial.sum(axis=1)
    least = min(model.size, _SMALLEST_START / totals[totals > 0].min(initial=np.inf) or 1.0)
    if is_large(model) and model.initial.any():  # or most patches' starts would round to nobody
        least = min(model.size, max(least, 1 / np.median(model.initial[model.initial > 0])))
    for step in itertools.count(int(2 * np.log10(least / model.size)) - 1):
        size = float(f"{model.size * (3 if step % 2 else 1) * 10.0 ** (step // 2):.15g}")
        if size >= least * (1 - 1e-9):
            yield size


def climb(
    simulator: Simulator,
    epsilons: EpsilonLadder,
    below: SizeLadder,
    tolerance: float,
    seconds: float,
) -> SizeLadder:
    """Go on up from `below` until single runs lie well inside the tolerance, or `seconds` are spent."""
    model, limit = simulator.curves.model, simulator.spent + seconds
    rung = _working_rung(epsilons, model.epsilon, tolerance)
    least = int(min(USUAL_RUNS, simulator.most_runs))
    trials = list(below.trials)
    for size in itertools.islice(sizes(model), _MOST_RUNGS):
        if simulator.has_ended:
            break
        if trials and size <= trials[-1].size:
            continue
        if len(trials) >= 4 and trials[-1].spread < min(tolerance, 0.05) / 6:
            break
        # Equal work gives each rung's mean the same precision.
        replicates = max(least, simulator.affordable(rung, size, seconds / 20, 1000))
        if simulator.spent + replicates * simulator.cost(rung, size) > limit:
            break
        if trial := simulator.trial(rung, size, replicates):
            trials.append(trial)
    return SizeLadder(trials)


def _working_rung(ladder: EpsilonLadder, epsilon: float, tolerance: float) -> Rung:
    """The user's epsilon, unless it is far from the limit or slow, or needlessly dear."""
    rungs, at = ladder.rungs, ladder.rungs.index(ladder.at(epsilon))
    while at > 0 and (rungs[at].to_limit > 0.25 or rungs[at] not in ladder.fast):
        at -= 1
    while at + 1 < len(rungs) and rungs[at + 1].to_limit <= tolerance / 2:
        if rungs[at].fast_per_slow < 100 or rungs[at + 1] not in ladder.fast:
            break
        at += 1
    return rungs[at]
