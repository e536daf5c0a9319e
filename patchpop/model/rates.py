"""Evaluate a process's rates in a given state, and word the error for one that is not valid.

A *site* is a patch or link where a process happens, and the *actor* is the individual that it
happens to. A *brood* is the mean number of offspring of one event. A *kernel* is the compiled
simulation loop. `when` is the phrase that gives the time in a message.
"""

import itertools
import re
from typing import NamedTuple

import numpy as np

from patchpop.arrays import Array, first_true
from patchpop.errors import InputError, RateError, listed
from patchpop.expressions.evaluation import Evaluator, read
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import Density, Time, TraitValue, trait_values
from patchpop.model.lowered.ages import with_ages
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process

# A brood must fit in a count.
MAX_BROOD = 1e9
_AT_AN_AGE = "Keep it finite at every age, as in (age + 1e-6)^-0.5."
# This matches r * (1 - N / K), and captures the three names.
_LOGISTIC = re.compile(r"\s*([\w.]+)\s*\*\s*\(\s*1(?:\.0)?\s*-\s*(\w+)\s*/\s*([\w.]+)\s*\)\s*")
# The search for a bad rate goes this many floating-point steps past the kernel's time.
_FLOATS_AHEAD = 8


def check_is_countable(model: LoweredModel) -> None:
    """Raise an error if a process or a species of the model makes no sense for whole individuals."""
    for process in model.processes:
        # The key says where the model file states the process. A `net` rate is one that may be
        # negative.
        key = process.written[0][0].removesuffix(".rate")
        if process.net and not key.startswith("reaction"):
            problem = f"{key} cannot be simulated as whole individuals. State it by plain reactions"
        elif any(count % 1 for count in (*process.reactants.values(), *process.changes.values())):
            problem = (
                f"{key}, {process.label}, has a fractional stoichiometry, and individuals are whole. "
                "Make it whole"
            )
        elif process.net:
            problem = (
                f"{key}, {process.label}, has a reversible net rate, which individuals cannot follow. "
                "Split it into one reaction each way"
            )
        else:
            continue
        raise InputError(f"{model.source}: {problem}, or use `solve`.")
    for name, species in model.species.items():
        if species.signed:
            raise InputError(
                f"{model.source}: species.{name} is signed, so it is no count. Use `solve`."
            )


def at_counts(
    formula: Formula,
    process: Process,
    counts: Array,
    size: float,
    traits: Array | None = None,
    time: float = 0.0,
) -> Array:
    """Return a formula's value at each site of a process, given the `counts[species, patch]`.

    `traits` are the actor's values, by column or by column and the actor's patch. A density is a
    count over `size`.
    """

    def leaf(node: Density | TraitValue | Time) -> Evaluator:
        """Return the function that gives one density, one trait's value or the time."""
        if isinstance(node, Time):
            return lambda _: np.float64(time)
        if isinstance(node, TraitValue):
            assert traits is not None
            columns = node.column_at(process.patch, process.dest)
            return lambda _: traits[columns, process.patch] if traits.ndim == 2 else traits[columns]
        seen = read(counts[node.species], node.where, process.patch, process.dest)
        if node.without_actor:
            # others(N) leaves out the actor, wherever the count includes its patch.
            seen = seen - (1 if node.where in ("here", "total") else process.patch == node.where)
        return lambda _: seen / size

    with np.errstate(all="ignore"):
        return np.broadcast_to(formula.evaluator(leaf)(None), process.patch.shape)


def can_fire(process: Process, counts: Array) -> Array:
    """Say at each site whether the individuals that the event needs are there."""
    able = np.ones(len(process.patch), dtype=bool)
    for species, needed in process.reactants.items():
        able &= counts[species, process.patch] >= needed
    return able


class Actor(NamedTuple):
    """The individual whose rate was not valid."""

    species: int | None
    patch: int
    traits: Array  # by column


def diagnose(
    model: LoweredModel, counts: Array, clock: float, when: str, actor: Actor | None = None
) -> RateError:
    """Find the invalid rate or brood that stopped a kernel, and return the error for it.

    `counts[species, patch]` is the state at the time `clock`. If the kernel knows the `actor`, only
    that individual's rates are searched. If none is invalid, the error gives the likely causes.
    """
    traits = None if actor is None else actor.traits
    processes = [process for process in model.processes if process.kind != "trigger"]
    # A kernel may stop just short of the time at which a rate turns bad.
    steps = _FLOATS_AHEAD if model.reads_time else 0
    times = [clock, *(clock + k * np.spacing(clock) for k in range(1, steps + 1))]
    for time, is_brood, process in itertools.product(times, (False, True), processes):
        formula = process.brood if is_brood else process.rate
        if formula is None or (actor and actor.species != process.actor):
            continue
        values = at_counts(formula, process, counts, model.size, traits, time)
        valid = (values >= 0) & (values < (MAX_BROOD if is_brood else np.inf))
        able = can_fire(process, counts) & (actor is None or process.patch == actor.patch)
        if (site := first_true(able & ~valid)) is not None:
            density = counts / model.size
            traits = (
                traits if traits is None else with_ages(model.ages, process.actor, traits, time)
            )
            return RateError(
                describe(model, process, site, values[site], density, when, is_brood, traits)
            )
    if model.ages:
        return RateError(f"{model.source}: {when} a rate has no bound near some age. {_AT_AN_AGE}")
    if model.reads_time:
        return RateError(
            f"{model.source}: {when} a rate has no bound, or a part of it divides by zero. Keep that "
            "divisor away from 0, as in x / max(y, 1e-9); or if the rates add up to more than 1e308, "
            "lower them."
        )
    return RateError(
        f"{model.source}: {when} the rates add up to more than 1e308. "
        "Raise epsilon, or lower them; or look for a division by zero there."
    )


def describe(
    model: LoweredModel,
    process: Process,
    site: int | np.integer,
    value: float,
    density: Array,
    when: str,
    is_brood: bool = False,
    traits: Array | None = None,
) -> str:
    """Name the file, key, process, patch, time and state of a bad value, and a remedy.

    `value` is the process's rate at `site`, or its brood if `is_brood`. `density` is by species and
    patch, and `traits` are the actor's values by column, if they are known.
    """
    key, text = process.written[site]
    patch = process.patch[site]
    place = f"in patch {model.patches[patch]!r}"
    if process.changes_patch:
        place = f"from patch {model.patches[patch]!r} to {model.patches[process.dest[site]]!r}"
    state = listed(f"{name} = {density[s, patch]:.6g}" for s, name in enumerate(model.species))
    if is_brood:
        key, subject = key.removesuffix("rate") + "conversion", f"the conversion of {process.label}"
        remedy = f"Keep it between 0 and {MAX_BROOD:g}."
    else:
        subject = f"the rate of {process.label}, {text!r},"
        remedy = remedy_for(process, text, value)
    formula = process.brood if is_brood and process.brood else process.rate
    if traits is not None and (used := trait_values(formula.tree)):
        trait_by_column = {t.column: t for t in model.traits if t.species == process.actor}
        read_here = {
            trait_by_column[v.column]: traits[v.column_at(patch, process.dest[site])] for v in used
        }
        state += ", for an individual with " + listed(
            f"{t.name} = {v:.6g}" for t, v in read_here.items()
        )
        keys = " or ".join(trait.key for trait in read_here if not trait.is_age)
        if keys and not (_LOGISTIC.fullmatch(str(text)) and min(read_here.values()) >= 0):
            remedy = f"Keep the trait in range with bounds in {keys}, such as bounds = [0, inf]."
        if np.isinf(value) and any(trait.is_age for trait in read_here):
            remedy = _AT_AN_AGE
    fault = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"{value:.6g}"
    if -np.inf < value < 0:
        fault = f"negative ({fault})"
    return f"{model.source}: {key}: {subject} is {fault} {place} {when}, where {state}. {remedy}"


def remedy_for(process: Process, written: object, value: float) -> str:
    """Return the sentence that tells the user how to mend the rate `written`, which has this value."""
    text = str(written)
    if not np.isfinite(value):
        return "Look for a division by zero, or a log or root out of range; `x if c else y` can guard it."
    if process.kind != "birth":
        return (
            "A rate cannot be negative: bound it with max(0, ...), or split it into two processes."
        )
    if text.strip().isidentifier():
        return (
            "Births cannot be negative. For a sink, keep them at 0 or more, and raise the deaths."
        )
    logistic = _LOGISTIC.fullmatch(text)
    r, n, k = logistic.groups() if logistic else ("r", "N", "K")
    return (
        f"Individuals need births and deaths apart: split a net rate such as {r} * (1 - {n}/{k}) "
        f'into birth = "{r}" and death = "{r} * others({n}) / {k}".'
    )
