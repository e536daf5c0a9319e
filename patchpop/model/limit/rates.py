"""A model's rates and start as epsilon shrinks to nothing, which is what aggregation works on."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

import numpy as np

from patchpop.arrays import Array, first_true
from patchpop.errors import AggregationError, InputError
from patchpop.expressions.expansion import NoSeries
from patchpop.expressions.tree import densities
from patchpop.model.limit.rate_terms import RateTerm, Splitter, involves
from patchpop.model.limit.small_species import Terms, small_species
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process
from patchpop.model.lowered.resolved import ResolvedParts
from patchpop.model.lowered.time_scales import (
    NEARLY_VANISHING,
    OWN_EPSILON,
    SETTLED,
    TRACE,
    VANISHING,
    follows_fast_time,
    has_limit,
)

TAKEN_AS_IT_IS = "`run` and `solve` take it as it is."


class Limit:
    """How one model behaves as epsilon shrinks. Raises `AggregationError` if it has no limit.

    `small` holds the species that stay of the order of epsilon. `start` has the limit of each
    starting density, and for a small species the leading term, at the model's own epsilon.
    """

    def __init__(self, model: LoweredModel, resolved: ResolvedParts) -> None:
        self._model, self._resolved = model, resolved
        self._own, self._nearly, self._last = (
            resolved.with_rates_at(epsilon).processes
            for epsilon in (model.epsilon, NEARLY_VANISHING, VANISHING)
        )
        self._values = {**resolved.values, OWN_EPSILON: resolved.values["epsilon"]}
        self._splitter = Splitter(resolved.written, resolved.scope, self._values)
        nearly, last = (self._start_at(epsilon) for epsilon in (NEARLY_VANISHING, VANISHING))
        trace = TRACE * np.abs(resolved.initial)
        self._check_start(np.abs(nearly - last) <= SETTLED * np.abs(last) + trace)
        leading = last / VANISHING * model.epsilon
        is_scarce = np.abs(leading) <= np.abs(nearly) / NEARLY_VANISHING * model.epsilon * 2
        is_scarce = (is_scarce & (np.abs(last) <= trace)).all(axis=1) & ~model.signed
        self.small = self._small_among(np.flatnonzero(is_scarce).tolist())
        last[list(self.small)] = leading[list(self.small)]
        self.start = np.where(np.abs(last) > trace, last, 0.0)
        self._terms = [self._terms_of(index) for index in range(len(self._own))]

    def split(
        self,
        processes: Sequence[Process],
        own: Mapping[str, Array],
        seen: Mapping[str, Array],
        overrides: Collection[str],
    ) -> tuple[Process, ...]:
        """Put their terms in place of the processes that span several time scales.

        `own` are the parameters' values at the model's epsilon, and `seen` are those that the rates
        see. `overrides` names the parameters that do not have their written values.
        """
        if any(self._terms) and (lost := self._splitter.varying & set(overrides)):
            raise InputError(
                f"{self._model.source}: {min(lost)} depends on epsilon, so the aggregated model has "
                "no one value of it to vary. Vary a parameter in its formula."
            )
        values, result = {**seen, OWN_EPSILON: own["epsilon"]}, []
        for process, terms in zip(processes, self._terms, strict=True):
            if terms is None:
                result.append(process)
            else:
                result += [term.as_process(process, values, seen is not own) for term in terms]
        return tuple(result)

    def _start_at(self, epsilon: float) -> Array:
        try:
            return self._resolved.initial_at(epsilon)
        except InputError as error:
            raise AggregationError(
                f"{self._model.source}: aggregation does not apply, since a start has no valid limit "
                f"as epsilon shrinks: {error}"
            ) from None

    def _check_start(self, has_settled: Array) -> None:
        if (species := first_true(~has_settled.all(axis=1))) is not None:
            name = list(self._model.species)[species]
            raise AggregationError(
                f"{self._model.source}: species.{name}.initial: aggregation does not apply, since this "
                f"start has no limit as epsilon shrinks. Measure {name} in units in which it has one, "
                f"or write it as a number. {TAKEN_AS_IT_IS}"
            )

    def _small_among(self, candidates: list[int]) -> frozenset[int]:
        """Return the `candidates`, which start scarce, that stay small and still matter to the others."""
        if self._model.traits or not candidates:
            return frozenset()
        local = [process for process in self._own if not process.changes_patch]

        def terms_if(small: Collection[int]) -> Terms:
            terms = []
            for process in local:
                # Such a process is refused later, by its key, if a species that it involves is small.
                with suppress(NoSeries):
                    terms += [(process, term) for term in self._splitter.terms(process, small)]
            return terms

        start, until = self._resolved.initial, self._model.until
        return small_species(candidates, terms_if, self._values, start, until)

    def _terms_of(self, index: int) -> list[RateTerm] | None:
        """Return the terms of a process, or None if its rate's limit is all that counts."""
        process = self._own[index]
        is_rescaled = involves(process, self.small)
        if not (process.varies_with_epsilon or is_rescaled):
            return None
        unsettled = self._part_without_limit(index)
        # What is left of a move that stays fast only takes individuals where it takes them anyway.
        reads_own_kind = process.actor in {read.species for read in densities(process.rate.tree)}
        may_cancel = process.is_fast and (reads_own_kind or not process.changes_patch)
        if may_cancel or is_rescaled or unsettled:
            with suppress(NoSeries):
                terms = self._splitter.terms(process, self.small)
                built = [term.as_process(process, self._values, False) for term in terms]
                if all(np.isfinite(each.rate.values).all() for each in built):
                    return terms
                if not np.isfinite(process.rate.values).all():  # as with K = inf
                    return terms
        if unsettled or is_rescaled:
            raise self._refusal(process, unsettled or "rate")
        return None

    def _part_without_limit(self, index: int) -> str | None:
        """Return "rate" or "brood", if that is on no one time scale."""
        process = self._own[index]
        if self._follows_fast_time(process, only_jumps=True):
            return "rate"
        for part in ("rate", "brood") if process.brood else ("rate",):
            own, nearly, last = (
                getattr(each[index], part) for each in (self._own, self._nearly, self._last)
            )
            if not has_limit(own, nearly, last, process.is_fast, self._model.until):
                return part
        return None

    def _follows_fast_time(self, process: Process, only_jumps: bool) -> bool:
        powers = self._resolved.powers
        return any(follows_fast_time(tree, powers, only_jumps) for tree in process.trees.values())

    def _refusal(self, process: Process, part: str) -> AggregationError:
        """Return the error for a process whose `part`, "rate" or "brood", has no limit."""
        key, text = process.written[0]
        if part == "brood":
            key, subject = key.removesuffix("rate") + "conversion", "it"
        else:
            subject = repr(text)
        if self._follows_fast_time(process, only_jumps=False):
            why = (
                "repeats ever faster as epsilon shrinks, so it has no limit. Write its mean over one "
                "period in its place."
            )
        else:
            why = (
                "is on no one time scale as epsilon shrinks. Write it as a sum of terms, each a whole "
                "power of epsilon times a rate."
            )
        return AggregationError(
            f"{self._model.source}: {key}: aggregation does not apply, since {subject} {why} "
            f"{TAKEN_AS_IT_IS}"
        )


def parts_for_aggregation(
    model: LoweredModel, resolved: ResolvedParts, order: int
) -> ResolvedParts:
    """Put each flow on one time scale, and at order 0 take each rate and start to its limit."""
    limit = Limit(model, resolved)
    other = resolved.with_rates_at(model.epsilon if order else VANISHING, limit)
    other.start = resolved.initial if order else limit.start
    return other


def refuse_lethal_moves(model: LoweredModel) -> None:
    """Refuse deaths on the way that are as fast as the moves, since they kill everyone in the limit."""
    for process in (each for each in model.processes if each.kind == "death" and each.is_fast):
        key, text = process.written[0]
        if key.endswith(".survival"):
            raise AggregationError(
                f"{model.source}: {key}: aggregation does not apply. The moves are fast and "
                f"each is survived by the chance {text!r}, so the rate of deaths on the way grows as "
                "1/epsilon, and any who keep moving die at once as epsilon shrinks. If a move costs "
                'less the quicker it is, write survival = "1 - epsilon * cost", which becomes a slow '
                "death rate. Or give the move fast = false. `run`, `solve` and `growth` take it as it is."
            )
