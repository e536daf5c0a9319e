"""This module holds the jumps of a Markov chain out of some states, and works out their rates.

A *state* is a row of whole numbers. A *site* is a patch or a link where a process can happen, and
the *actor* is the individual that it happens to. A *brood* is the number of offspring of one event.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from meanfield.chains.outcomes import Outcomes, distinct_rows, rounded_by_chance
from patchpop.arrays import Array, first_true
from patchpop.errors import RateError, listed
from patchpop.expressions.discontinuities import interval_of
from patchpop.expressions.evaluation import evaluator
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import Density, Slot, Time, reads_time
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process
from patchpop.model.rates import MAX_BROOD, remedy_for


@dataclass(frozen=True)
class Situations:
    """The situations in which one process can happen, each with all that its rate reads.

    Each array has one entry for each situation. `source` is the index of its state, and `seen` holds
    the value of each density. Its rate of events is `weight` times the process's rate.
    """

    model: LoweredModel
    process: Process
    source: Array
    site: Array
    seen: Mapping[Density, Array]
    weight: Array

    def rates(self, time: Array | float = 0.0) -> Array:
        """Return the rates of events at one time, or at a time for each state. An invalid one is NaN."""
        rates = self._values(self.process.rate, time)
        is_valid = (rates >= 0) & (rates < np.inf) & self._broods()[1]
        return np.where(is_valid, rates, np.nan) * self.weight

    def upper_bounds(self, start: float, end: float) -> Array:
        """Return a bound on each rate of events from `start` to `end`, by interval arithmetic."""

        def leaf(node: Any) -> tuple[Any, Any]:
            if isinstance(node, Time):
                return start, end
            value = self._leaf(self.process.rate, node)
            return value, value

        with np.errstate(all="ignore"):
            low, high = interval_of(self.process.rate.tree, leaf)
        # A rate that can be negative gets a positive bound, so that it is tried and found out.
        return np.maximum(high, np.negative(low)) * self.weight

    def broods(self) -> Outcomes:
        """Return the possible sizes of the brood in each situation, with their chances."""
        if self.process.brood is None:
            count = len(self.source)
            return Outcomes(np.arange(count), np.zeros(count, np.int64), np.ones(count))
        means, is_valid = self._broods()
        return rounded_by_chance(np.where(is_valid, means, 0))

    def check(self, time: float) -> None:
        """Raise a `RateError` for the first situation whose rate or brood is invalid at `time`."""
        row = first_true(np.isnan(self.rates(time)))
        if row is None:
            return
        process, site, names = self.process, self.site[row], list(self.model.species)
        key, text = process.written[site]
        value = self._values(process.rate, time)[row]
        subject, remedy = (
            f"the rate of {process.label}, {text!r},",
            remedy_for(process, text, value),
        )
        if 0 <= value < np.inf:
            key, value = key.removesuffix("rate") + "conversion", self._broods()[0][row]
            subject = f"the conversion of {process.label}"
            remedy = f"Keep it between 0 and {MAX_BROOD:g}."
        state = listed(
            f"{'others of ' if node.without_actor else ''}{names[node.species]} = {values[row]:.6g}"
            for node, values in self.seen.items()
        )
        place = f"in patch {self.model.patches[process.patch[site]]!r} by t = {time:.6g}"
        place += f", where it reads {state}" if self.seen else ""
        raise RateError(f"{self.model.source}: {key}: {subject} is {value:.6g} {place}. {remedy}")

    def _broods(self) -> tuple[Array, Array | bool]:
        """Return the mean brood in each situation, and whether it is valid."""
        if self.process.brood is None:
            return np.zeros(0), True
        means = self._values(self.process.brood, 0.0)
        return means, (means >= 0) & (means < MAX_BROOD)

    def _values(self, formula: Formula, time: Array | float) -> Array:
        """Return the value of `formula` in each situation, at one time or a time for each state."""
        now = time[self.source] if isinstance(time, np.ndarray) else np.float64(time)

        def leaf(node: Any) -> Any:
            return lambda _: now if isinstance(node, Time) else self._leaf(formula, node)

        with np.errstate(all="ignore"):
            return evaluator(formula.tree, leaf)(None) + np.zeros(len(self.source))

    def _leaf(self, formula: Formula, node: Slot | Density) -> Array:
        """Return one of a formula's constants, or a density, in each situation."""
        return formula.values[node.index, self.site] if isinstance(node, Slot) else self.seen[node]


@dataclass(frozen=True)
class Jumps:
    """Jumps out of some states. The first four arrays have one entry for each jump.

    A jump leads from the state with the index `source` to the state `target`, by the process with
    the index `process`. Its rate is `constant`, plus a part that depends on the time. For that part,
    each item of `timed` has some situations and the sparse weights `[jump, situation]` of their
    rates. An invalid rate is NaN, and `faulty` keeps the situations that explain a constant one.
    """

    source: Array
    target: Array
    process: Array
    constant: Array
    timed: Sequence[tuple[Situations, Any]] = ()
    faulty: Sequence[Situations] = ()

    @classmethod
    def of(
        cls, situations: Situations, process: int, broods: Outcomes, kind: Array, target: Array
    ) -> "Jumps":
        """Return the jumps of one process, which has the index `process`.

        Each of the `broods` adds to the jump that `kind` gives, which leads to that row of `target`.
        """
        source = np.zeros(len(target), np.int64)
        source[kind] = situations.source[broods.draw]
        jumps = cls(source, target, np.full(len(target), process), np.zeros(len(target)))
        if reads_time(situations.process.rate.tree):
            shape = len(target), len(situations.source)
            weights = sparse.csr_array((broods.chance, (kind, broods.draw)), shape)
            return replace(jumps, timed=[(situations, weights)])
        rates = np.bincount(kind, situations.rates()[broods.draw] * broods.chance, len(target))
        return replace(jumps, constant=rates, faulty=[situations] if np.isnan(rates).any() else [])

    @classmethod
    def joined(cls, parts: Sequence["Jumps"], width: int) -> "Jumps":
        """Return all the jumps of `parts`, which leave the same states of `width` numbers."""
        none = np.zeros(0, np.int64)
        parts = [cls(none, none.reshape(0, width), none, np.zeros(0)), *parts]
        ends = np.cumsum([len(part.source) for part in parts])
        timed = [
            (situations, sparse.eye_array(ends[-1], len(part.source), k=-first).tocsr() @ weights)
            for part, first in zip(parts[1:], ends.tolist(), strict=False)
            if len(part.source)
            for situations, weights in part.timed
        ]
        return cls(
            np.concatenate([part.source for part in parts]),
            np.concatenate([part.target for part in parts]),
            np.concatenate([part.process for part in parts]),
            np.concatenate([part.constant for part in parts]),
            timed,
            [situations for part in parts for situations in part.faulty],
        )

    def rates(self, time: Array | float = 0.0) -> Array:
        """Return each jump's rate at one time, or at a time for each source."""
        return sum((weights @ each.rates(time) for each, weights in self.timed), self.constant)

    def upper_bounds(self, start: float, end: float) -> Array:
        """Return a bound on each jump's rate from the time `start` to `end`."""
        timed = (weights @ each.upper_bounds(start, end) for each, weights in self.timed)
        return sum(timed, self.constant)

    def nominal_rates(self) -> Array:
        """Return rates that are 0 only for jumps that never happen. A timed part counts as 1."""
        return sum(
            (weights @ np.ones(weights.shape[1]) for _, weights in self.timed), self.constant
        )

    def check(self, time: float) -> None:
        """Raise a `RateError` if any rate is invalid at `time`."""
        for situations in (*self.faulty, *(each for each, _ in self.timed)):
            situations.check(time)

    def redirected(self, jump: Array, source: Array, target: Array, chance: Array) -> "Jumps":
        """Return other jumps, each with the share `chance` of the rate of the old `jump`.

        Those with the same source, process and target are added together.
        """
        process = self.process[jump]
        first, kind = distinct_rows(np.column_stack([source, process, target]))
        shares = sparse.csr_array((chance, (kind, jump)), (len(first), len(self.source)))
        timed = [(situations, shares @ weights) for situations, weights in self.timed]
        constant = shares @ self.constant
        return Jumps(source[first], target[first], process[first], constant, timed, self.faulty)
