"""The full ODE against the reduced one, as epsilon shrinks."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from experiments.validation.budget import Budget
from experiments.validation.curves import Curve, Curves
from experiments.validation.estimates import Estimate, order_of
from meanfield import FullSystem
from patchpop.errors import LimitError, RateError
from patchpop.model.core import Model

# Gaps below this are the solver's own error.
EXACT = 2e-6
_MOST_RUNGS = 24
_STEEPEST = 3  # a gap that falls faster than this power of epsilon falls exponentially
# Fast events for each slow one: the least that counts as fast, and what is ample at any epsilon.
_FAST, _AMPLE = 3, 30
_MOST_EVENTS_EACH = 1e11  # per individual and run; beyond it the ODE is too stiff to trust


class Rung(NamedTuple):
    epsilon: float
    gap: float  # from the reduced model under test
    to_limit: float  # from the derived aggregated model
    fast_events: float  # per unit of size
    slow_events: float
    moves: float  # among both

    @property
    def fast_per_slow(self) -> float:
        return self.fast_events / self.slow_events if self.slow_events else math.inf


@dataclass(frozen=True)
class EpsilonLadder:
    rungs: list[Rung]  # by rising epsilon
    settled: bool  # the full ODE has stopped changing at the bottom
    negligible: float  # a gap this small counts as none, so that rounded constants pass
    own: float  # the model's epsilon
    has_slow_processes: bool = True

    @property
    def floor(self) -> float:
        return self.rungs[0].gap

    @property
    def exact(self) -> bool:
        return self.settled and all(rung.gap < EXACT for rung in self.rungs)

    @property
    def vanishes(self) -> bool:
        return self.settled and self.floor <= self.negligible

    @property
    def levels_off(self) -> bool:
        return self.settled and self.floor > self.negligible

    @property
    def fitted(self) -> list[Rung]:
        """The four lowest rungs whose gap stands clear of the solver's error and of rounding."""
        rounding = 0 if self.levels_off else self.floor - self.rungs[0].to_limit
        return [rung for rung in self.rungs if rung.gap > 10 * max(EXACT / 2, rounding)][:4]

    @property
    def is_power_law(self) -> bool:
        """Whether an order means anything. With no slow process, the gap falls exponentially."""
        epsilons, gaps = np.log([rung[:2] for rung in self.fitted]).reshape(-1, 2).T
        slopes = np.diff(gaps) / np.diff(epsilons)
        if self.levels_off:
            return True
        return self.has_slow_processes and not (slopes > _STEEPEST).any()

    @property
    def order(self) -> Estimate | None:
        if len(self.fitted) < 3 or not self.is_power_law:
            return None
        return order_of([rung.epsilon for rung in self.fitted], [rung.gap for rung in self.fitted])

    @property
    def fast(self) -> list[Rung]:
        """The rungs at which runs can speak for the limit. A small gap alone does not make one: alike
        patches have none however slowly they mix."""
        fast = [
            rung
            for rung in self.rungs
            if rung.fast_per_slow >= (_FAST if rung.epsilon <= self.own else _AMPLE)
        ]
        # Moves that stop once they have settled stay few at every epsilon.
        return fast or [r for r in self.rungs if r.epsilon <= self.own / 10] or self.rungs[:1]

    def within(self, bound: float) -> list[Rung]:
        """The rungs, from the bottom up, for as long as the gap stays within `bound`."""
        return list(itertools.takewhile(lambda rung: rung.gap <= bound, self.rungs))

    def at(self, epsilon: float) -> Rung:
        return next(rung for rung in self.rungs if rung.epsilon == epsilon)


def climb(curves: Curves, tolerance: float, budget: Budget, down_to: float) -> EpsilonLadder:
    """Go down until the full ODE meets its limit and `down_to`, then up until it leaves the tolerance."""
    model, negligible = curves.model, min(0.002, tolerance / 10)
    near, most = negligible / 6, budget.solving + min(0.45 * budget.whole, 0.7 * budget.left)
    rungs = [rung_at(curves, model.epsilon)]
    if not any(process.is_fast for process in model.processes) and rungs[0].to_limit < EXACT:
        return EpsilonLadder(rungs, True, negligible, model.epsilon)

    def more(direction: int) -> Iterator[Rung]:
        for epsilon in itertools.islice(round_numbers(model.epsilon, direction), _MOST_RUNGS):
            try:
                # The runs need their turn, and the verdict needs only the way down.
                by = 0.65 if direction < 0 and rungs[0].to_limit >= near else 0.4
                rung = budget.attempt(partial(rung_at, curves, epsilon), most - budget.solving, by)
            except (LimitError, RateError):  # the model breaks down at this epsilon
                return
            if rung is None:
                return
            yield rung

    individuals = max(curves.peak.sum(), 1e-300)
    if rungs[0].fast_events / individuals < _MOST_EVENTS_EACH:
        for rung in more(-1):
            rungs.insert(0, rung)
            may_get_fast = (
                1.5 * rungs[1].fast_events < rung.fast_events and rung.fast_per_slow < _FAST
            )
            if (
                rung.to_limit < near
                and len(rungs) > 2
                and rung.epsilon <= down_to
                and not may_get_fast
            ) or rung.fast_events / individuals > _MOST_EVENTS_EACH:
                break
    settled = rungs[0].to_limit < near or _stopped_changing(curves, rungs, individuals)
    if rungs[-1].to_limit <= tolerance:
        for rung in more(+1):
            rungs.append(rung)
            if rung.to_limit > tolerance or rung.fast_events / individuals < 0.1:
                break
    has_slow = any(not process.is_fast for process in model.for_aggregation().processes)
    return EpsilonLadder(rungs, settled, negligible, model.epsilon, has_slow)


def rung_at(curves: Curves, epsilon: float) -> Rung:
    model = curves.model.replace(epsilon=epsilon)
    full = curves.full(model)
    gap, to_limit = (
        curves.distance(full.totals, curves.once_settled(other, model))
        for other in (curves.reference(model), curves.limit(model))
    )
    solved = full.solved
    hidden = min(_slow_events_of_fast_processes(model, full), solved.fast_events)
    fast, slow = solved.fast_events - hidden, solved.slow_events + hidden
    return Rung(epsilon, gap, to_limit, fast, slow, solved.moves)


def _slow_events_of_fast_processes(model: Model, curve: Curve) -> float:
    """Count the events that a rate such as 1/epsilon + 1 has at any epsilon, however large."""
    is_mixed = any(process.is_fast and process.varies_with_epsilon for process in model.processes)
    if not is_mixed or model.traits or model.is_small.any():
        return 0.0
    terms, times = FullSystem(model.for_aggregation(order=1)), curve.solution.time.values
    fast_keys = {process.written[0] for process in model.processes if process.is_fast}
    is_hidden = [not p.is_fast and p.written[0] in fast_keys for p in terms.model.processes]
    states = curve.solution.density.values.reshape(-1, len(times), model.initial.size)[0]
    rates = [terms.event_rates(states[rows])[is_hidden] for rows in terms.clock.moments(times)]
    return float(np.trapezoid(np.hstack(rates).sum(axis=0), times))


def _stopped_changing(curves: Curves, rungs: list[Rung], individuals: float) -> bool:
    # Solutions also stop changing when nobody moves, so the ladder must have gone far down.
    if len(rungs) < 3 or (rungs[0].fast_events / individuals < 1e6 and len(rungs) < _MOST_RUNGS):
        return False
    models = [curves.model.replace(epsilon=rung.epsilon) for rung in rungs[:3]]
    # Each is taken from the limit, since the first instants differ in length.
    lowest, _, third = (
        curves.full(model).totals - curves.once_settled(curves.limit(model), model)
        for model in models
    )
    return curves.distance(lowest, third) < 0.01 * rungs[0].gap


def round_numbers(start: float, direction: int) -> Iterator[float]:
    """..., 0.01, 0.03, 0.1, 0.3, ..., going away from `start`."""
    for step in itertools.count(round(2 * math.log10(start)), direction):
        value = float(f"{3 if step % 2 else 1}e{step // 2}")
        if (value / start) ** direction > 1.5:
            yield value
