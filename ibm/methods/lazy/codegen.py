"""This module builds the lazy kernel's tables, and writes the coefficients that depend on traits.

The lazy method draws positions only when they matter. It needs moves at constant rates, and every
other rate as a ratio of polynomials in the densities. A *term* is one product in such a polynomial,
a *sample* picks one individual to estimate one density, and a *slot* is one of a rate's constants.

A *site* is a patch in which a process occurs. An event's *actor* is the individual whose rate it
is, and its *brood* is the offspring that the actor has in it. The *tables* are the arrays that
describe the model to the kernel.
"""

from collections.abc import Iterator, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ibm.codegen import lineage
from ibm.codegen.channels import AnyChannel
from ibm.codegen.kernel_source import KernelSource
from ibm.codegen.source import indented, write_value
from ibm.methods.lazy.ratios import NotLazyError, Ratio, Term, ratio_of
from ibm.methods.lazy.state import HERE, PROCESS, SAMPLE, TOTAL, WALK, Tables
from ibm.methods.lazy.transitions import Walk, digit_bits, walk_of
from ibm.methods.table import LAZY
from patchpop.arrays import Array
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import Slot, trait_values
from patchpop.model.core import Model
from patchpop.model.features import Feature
from patchpop.model.lowered.processes import Process

# A move's rate times the run's length must be below this, so that the number of small time steps
# (ticks) into which the run is divided does not overflow.
_MOST_MOVES = 1e300


class _AnyPatch(AnyChannel):
    """The source text for what a coefficient reads, in a patch that is known only at run time."""

    def number(self, index: int) -> str:
        return f"tables.numbers[{index}, patch]"


@dataclass(frozen=True, eq=False)
class LazyModel:
    """A model split into its rates of moving, and a ratio for each of its other processes."""

    model: Model
    ratios: list[Ratio]
    move_rates: Array  # [species, from, to], in slow time

    @cached_property
    def walks(self) -> list[Walk]:
        """The tables from which each species' moves are drawn."""
        return [walk_of(rates, self.model.until) for rates in self.move_rates]

    def source(self, tables: Tables, records: bool) -> KernelSource:
        """Return the kernel's source, with parts of the model's `tables` written in as constants.

        `records` says whether individuals have identities and traits.
        """
        cases, index, first_slot = [], 0, 0
        for ratio in self.ratios:
            for term, offset in _terms(ratio):
                if trait_values(term.coefficient):
                    lines: list[str] = []
                    value = write_value(
                        term.coefficient, _AnyPatch("", str), first_slot + offset, lines
                    )
                    cases += [f"if term == {index}:", *indented([*lines, f"return {value}"])]
                index += 1
            first_slot += len(_slots(ratio))
        function = [
            "coefficient(tables, term, patch, traits)",
            *cases,
            "return tables.fixed[term, patch]",
        ]
        # This function picks a process from the cumulative rates, and proposes an event of it.
        dispatch = ["dispatch(tables, state, population, target, stream)"]
        for index in range(len(self.ratios)):
            call = f"return propose(tables, state, population, {index}, stream)"
            if index + 1 == len(self.ratios):
                dispatch.append(call)
            else:
                dispatch += [f"if target < state.running[{index}]:", f"    {call}"]
        constants = {
            "PROCESSES": f"np.array({tables.processes.tolist()}, PROCESS)",
            "SAMPLES": f"np.array({[*tables.samples.tolist(), (0, 0, 0, 0)]}, SAMPLE)",
            "NEEDS_SAMPLES": f"np.array({tables.needs_samples.tolist()})",
            "EFFECTS": f"np.array({tables.effects.tolist()})",
        }
        files = [f"methods/lazy/{name}" for name in ("bounds", "census", "kernel")]
        fixed = f"from ibm.methods.lazy.state import PROCESS, SAMPLE\nRECORDS = {records}"
        return KernelSource(
            [function, dispatch], files, constants, "methods/lazy/interpreted", fixed
        )

    def trait_terms(self, traits: Array, alive: Array) -> Iterator[tuple[int, Ratio, Array]]:
        """Yield the index, the ratio and the values of each term of a rate that depends on traits.

        `traits` is `[species, row, column]`, and `alive` is the number of rows in use for each
        species. The values are `[individual, site]`. Terms with no living actor are left out.
        """
        terms = ((ratio, term) for ratio in self.ratios for term, _ in _terms(ratio))
        for index, (ratio, term) in enumerate(terms):
            actor = ratio.process.actor
            in_rate = any(term is each for each in (*ratio.above, *ratio.below))
            if in_rate and trait_values(term.coefficient) and alive[actor]:
                yield index, ratio, ratio.values(term, traits[actor, : alive[actor]])

    def tables(self, histories: bool) -> Tables:
        """Return the kernel's tables. `histories` says whether every death is logged."""
        model, patches = self.model, len(self.model.patches)
        samples: list[tuple[Any, ...]] = []
        terms: list[tuple[int, int]] = []
        processes, fixed, numbers = [], [], []
        present = np.zeros((len(self.ratios), patches), dtype=np.int64)
        for ratio, sites in zip(self.ratios, present, strict=True):
            process, first_sample, above = ratio.process, len(samples), len(terms)
            actor = -1 if process.actor is None else process.actor
            sites[process.patch] = 1
            for k, density in enumerate(ratio.samples):
                place = {"here": HERE, "total": TOTAL}.get(str(density.where), density.where)
                partner = density.species if k in ratio.partners else len(model.species)
                samples.append((density.species, place, density.without_actor, partner))
            for term, offset in _terms(ratio):
                by_trait, row = bool(trait_values(term.coefficient)), np.zeros(patches)
                if not by_trait:
                    row[process.patch] = _fixed_value(model, ratio, term, offset)
                terms.append((term.samples, actor if by_trait else -1))
                fixed.append(row)
            numbers.append(np.zeros((len(_slots(ratio)), patches)))
            numbers[-1][:, process.patch] = _slots(ratio)
            # These are its first and last sample, and where its numerator, denominator and brood
            # start.
            index_ranges = (
                first_sample,
                len(samples),
                above,
                above + len(ratio.above),
                len(terms) - 1,
            )
            flags = process.actor_dies, bool(process.brood), lineage.redrawn_trait(model, process)
            processes.append((actor, *flags, *index_ranges))
        # The species' tables of transition matrices are joined, and these are where each one's
        # start.
        digits = np.cumsum([0, *(len(walk.transitions) for walk in self.walks)])
        walks = [(w.ticks, w.longest, *digits[i : i + 2]) for i, w in enumerate(self.walks)]
        needs_samples, trait_species = np.array(terms).T
        return Tables(
            size=model.size,
            patches=patches,
            per_digit=2.0 ** -digit_bits(patches),
            histories=histories,
            follow=0,
            processes=np.array(processes, PROCESS),
            present=present,
            effects=lineage.effects(model, [ratio.process for ratio in self.ratios]),
            samples=np.array(samples, SAMPLE),
            needs_samples=needs_samples,
            by_trait=trait_species,
            fixed=np.array(fixed),
            numbers=np.concatenate(numbers),
            walks=np.array(walks, WALK),
            leaving=np.array([walk.leaving for walk in self.walks]),
            kinds=lineage.kinds(model),
            traits=lineage.traits(model),
            draws=lineage.draw_rows(model),
        )


def lazy_model(model: Model, asked: Set[Feature] = frozenset()) -> LazyModel:
    """Return `model` in the form that the lazy kernel needs, for a run with the features `asked`.

    Raise `NotLazyError`, with the reason, if the method does not apply.
    """
    obstacle = LAZY.obstacle(model, asked)
    if obstacle:
        raise NotLazyError(obstacle)
    rates = np.zeros((*model.initial.shape, len(model.patches)))
    for move in (process for process in model.processes if process.changes_patch):
        is_constant = isinstance(move.rate.tree, Slot)
        values = move.scaled(move.rate.values[0], model.epsilon) if is_constant else np.nan
        if not np.all((values >= 0) & (values * model.until < _MOST_MOVES)):
            key, text = move.written[0]
            raise NotLazyError(f"{key}, {text!r}, is not a constant rate of 0 or more")
        np.add.at(rates[move.actor], (move.patch, move.dest), values)
    local = [process for process in model.processes if not process.changes_patch]
    return LazyModel(model, [ratio_of(model, process) for process in local or [_idle()]], rates)


def _idle() -> Process:
    """Return a process that never happens.

    The kernel needs at least one process, though a model may have only moves and pulses.
    """
    first = np.zeros(1, dtype=np.int64)
    never = Formula(Slot(0), np.zeros((1, 1)))
    return Process("death", "", 0, {0: 1}, {(0, "here"): -1}, never, first, first, (("", 0),))


def _terms(ratio: Ratio) -> list[tuple[Term, int]]:
    """Return the rate's terms and then one for the brood, each with the index of its first slot."""
    brood = ratio.process.brood
    last = Term(0, brood.tree if brood else Slot(0)), len(ratio.process.rate.values)
    return [*((term, 0) for term in (*ratio.above, *ratio.below)), last]


def _slots(ratio: Ratio) -> Array:
    """Return the rate's constants and then the brood's, or a 0 for no brood, as `[slot, site]`."""
    rate, brood = ratio.process.rate, ratio.process.brood
    return np.concatenate(
        [rate.values, brood.values if brood else np.zeros((1, rate.values.shape[1]))]
    )


def _fixed_value(model: Model, ratio: Ratio, term: Term, offset: int) -> Array:
    """Return the value at each site of a term's coefficient that depends on no trait.

    Its slots start at `offset`. The numerator of a process with no actor is a flux of density, so
    it is multiplied by the system size to give events.
    """
    with np.errstate(all="ignore"):
        value = Formula(term.coefficient, _slots(ratio)[offset:]).evaluator(lambda _: _)(None)
    is_flux = ratio.process.actor is None and any(term is each for each in ratio.above)
    return value * (model.size if is_flux else 1.0)
