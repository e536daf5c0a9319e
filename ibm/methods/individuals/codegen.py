"""This module writes the rate functions and builds the tables for the kernel of individuals.

The functions give each process's rate for one actor, its mean brood, and bounds on the rate by
interval arithmetic. A *channel* is one process at one site. A species' individuals are split into
*strata* by their traits, and each stratum in each patch is a *group* with bounds of its own.

An event's *actor* is the individual whose rate it is, and its *brood* is the offspring that the
actor has in it. A *site* is a patch or a link. The *tables* are the arrays that describe the model
to the kernel, and a *slot* is a place for one of a rate's coefficients.
"""

import numpy as np

from ibm.codegen import lineage
from ibm.codegen.channels import PREAMBLE, AnyChannel, Channels, joined, watcher_lists
from ibm.codegen.kernel_source import KernelSource
from ibm.codegen.source import cases, stacked, write_interval, write_value
from ibm.kernels import population as store
from ibm.kernels.windows import END, START
from patchpop.arrays import Array
from patchpop.expressions.tree import (
    Apply,
    Density,
    Node,
    Slot,
    densities,
    reads_time,
)
from patchpop.model.lifespans import usual_oldest
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process
from patchpop.model.lowered.traits import ResolvedTrait

# Strata need only rough places, so small samples of a trait's values and its mutations serve.
_TRAIT_DRAWS, _MUTATION_DRAWS = 256, 16
# The central stratum reaches the interquartile range divided by this to each side of the median,
# so that it holds nearly half of the individuals.
_QUARTILE_RANGE_DIVISOR = 2.2
# It reaches at least this many mean mutations, since mutation spreads a trait beyond its draws.
_MUTATIONS_PER_WIDTH = 3


def source(model: LoweredModel, channels: Channels) -> KernelSource:
    """Return the kernel's source for `model`, whose processes are listed by site in `channels`."""

    def site(pattern: str, time: str) -> AnyChannel:
        """Return how a rate reads counts, by the format string `pattern`, and reads the `time`."""
        return AnyChannel(
            pattern, lambda s: pattern.format(f"{len(model.species)} * patches + {s}"), time
        )

    exact = site("counts[{}]", "clock")
    low, high = (site(f"ranges[{{}}, {k}]", f"window[{end}]") for k, end in enumerate((START, END)))

    def rate(process: Process, lines: list[str]) -> str:
        """Append the statements for the rate to `lines`, and return its expression."""
        _write_reactant_checks(process, exact, "0.0", lines)
        return write_value(_per_actor(process), exact, 1, lines)

    def brood(process: Process, lines: list[str]) -> str:
        """Append the statements for the mean brood to `lines`, and return its expression or ""."""
        first = 1 + len(process.rate.values)
        return write_value(process.brood.tree, exact, first, lines) if process.brood else ""

    def bound(process: Process, lines: list[str]) -> str:
        """Append the statements for the rate's bounds to `lines`, and return their expression."""
        _write_reactant_checks(process, high, "0.0, 0.0", lines)
        return write_interval(_per_actor(process), low, high, lines)

    functions = [
        [head, *PREAMBLE, *cases("process", channels.processes, write), f"return {nothing}"]
        for head, write, nothing in (
            ("rate_of(tables, counts, clock, traits, channel)", rate, "0.0"),
            ("brood_of(tables, counts, clock, traits, channel)", brood, "0.0"),
            ("bound_on(tables, ranges, window, box, channel)", bound, "0.0, 0.0"),
        )
    ]
    timed = any(reads_time(process.rate.tree) for process in model.processes)
    files = "methods/individuals/thinning", "methods/individuals/kernel"
    return KernelSource(functions, files, {"TIMED": timed}, "methods/individuals/interpreted")


def channels_of(model: LoweredModel) -> Channels:
    """Return the channels of `model`. Each one's coefficients start with its scale factor."""
    return Channels(model, lambda model, process: stacked(_scale(model, process), process))


def _per_actor(process: Process) -> Node:
    """Return the expression for the process's rate for one actor.

    Slot -1 holds the process's scale factor. A reaction's flux is shared among those who could act.
    """
    rate = Apply("*", (Slot(-1), process.rate.tree))
    if process.per_capita or process.actor is None:
        return rate
    return Apply("/", (rate, Density(process.actor)))


def _scale(model: LoweredModel, process: Process) -> float:
    """Return the factor that converts the process's rate to events per unit of slow time.

    It includes the system size only if there is no actor. Otherwise the rate is per capita already,
    or is divided by the actor's density, which cancels the size.
    """
    return process.scaled(1.0, model.epsilon, model.size if process.actor is None else 1.0)


def _others_needed(process: Process) -> dict[int, int]:
    """Return the count needed of each species of which the event needs more than its actor."""
    return {s: n for s, n in process.reactants.items() if n > (s == process.actor)}


def _write_reactant_checks(
    process: Process, site: AnyChannel, nothing: str, lines: list[str]
) -> None:
    """Append source to `lines` that returns `nothing` if the patch has too few reactants."""
    for species, needed in _others_needed(process).items():
        lines += [f"if {site.count(Density(species))} < {needed:d}:", f"    return {nothing}"]


def tables(
    model: LoweredModel, channels: Channels, histories: bool, follow: int
) -> tuple[store.Tables, Array]:
    """Return the kernel's tables for `model` and its `channels`, and its empty groups.

    `histories` says whether every death is logged, and `follow` is the number of individuals whose
    paths are kept. Events with no actor belong to an extra, last species with one member per patch.
    """
    processes, patches, no_actor = channels.processes, len(model.patches), len(model.species)
    # Channels are sorted by patch and then by the actor's species, so that each group's are
    # adjacent.
    channel_keys = joined(
        [p.patch * (no_actor + 1) + (no_actor if p.actor is None else p.actor) for p in processes]
    )
    order = np.argsort(channel_keys, kind="stable")
    kinds = _kinds(model)
    groups = np.zeros(patches * kinds["strata"].sum(), store.GROUP)
    groups["species"] = np.tile(np.repeat(np.arange(len(kinds)), kinds["strata"]), patches)
    groups["patch"] = np.repeat(np.arange(patches), kinds["strata"].sum())
    group_keys = groups["patch"] * (no_actor + 1) + groups["species"]
    groups["first"] = np.searchsorted(channel_keys[order], group_keys)
    groups["channels"] = (
        np.searchsorted(channel_keys[order], group_keys, side="right") - groups["first"]
    )
    # Each group stores a 0 and then one cumulative bound for each of its channels.
    groups["bounds"] = np.cumsum(groups["channels"] + 1) - groups["channels"] - 1
    groups["size"] = groups["species"] == no_actor  # Its one member is row 0 of the arena.
    # A patch's bounds depend on its own counts, and on those of any patch that its channels read.
    reader, read = channels.readings()
    all_patches = np.arange(patches)
    return store.Tables(
        size=model.size,
        patches=patches,
        strata=len(groups) // patches,
        histories=histories,
        follow=follow,
        numbers=channels.numbers(model.processes),
        channels=channels.table[order],
        link_ends=channels.link_ends,
        processes=np.array([_process_row(model, process) for process in processes], store.PROCESS),
        effects=lineage.effects(model, processes),
        kinds=kinds,
        traits=lineage.traits(model),
        draws=lineage.draw_rows(model),
        scales=np.array([_scales(model, trait) for trait in model.traits]).reshape(-1, patches, 2),
        **watcher_lists(
            np.append(all_patches, read),
            np.append(all_patches, channels.table["patch"][reader]),
            patches,
        ),
    ), groups


def _process_row(model: LoweredModel, process: Process) -> tuple[int, ...]:
    """Return whether the process moves, kills its actor and breeds, and the trait it redraws."""
    redraws = lineage.redrawn_trait(model, process)
    return process.changes_patch, process.actor_dies, process.brood is not None, redraws


def _kinds(model: LoweredModel) -> Array:
    """Return a record for each species that lays out its strata and says how rates read its counts.

    A species has one central stratum, strata for both tails of each trait but age, and birth
    cohorts if it has an age. `read` and `summed` mark a dependence on its count in a patch and on
    its total.
    """
    kinds = lineage.kinds(model)
    trait_counts = kinds["last_trait"] - kinds["first_trait"]
    aged = [age.species for age in model.ages]
    trait_counts[aged], kinds["cohorts"][aged] = trait_counts[aged] - 1, store.COHORTS
    kinds["strata"] = 1 + 2 * store.TAIL_STRATA * trait_counts + kinds["cohorts"]
    kinds["strata"][-1] = any(process.actor is None for process in model.processes)
    kinds["first_stratum"] = np.cumsum(kinds["strata"]) - kinds["strata"]
    for process in model.processes:
        kinds["read"][list(_others_needed(process))] = 1
        for node in densities(_per_actor(process)):
            kinds["summed" if node.where == "total" else "read"][node.species] = 1
    return kinds


def _scales(model: LoweredModel, trait: ResolvedTrait) -> Array:
    """Return the centre and the inverse width that place the trait's strata, as `[patch, 2]`.

    The centre is the median. For an age, the width is that of a birth cohort. Any choice gives an
    exact simulation, so a rough estimate from a sample with a fixed seed serves.
    """
    scales, rng = np.ones((len(model.patches), 2)), np.random.default_rng(0)
    if trait.is_age:
        return scales * store.COHORTS / usual_oldest(model, trait)
    found: dict[object, tuple[float, float]] = {}
    for patch, distribution in trait.draw.items():
        if distribution not in found:
            sample = np.clip(distribution.sample(rng, _TRAIT_DRAWS), *trait.bounds[patch])
            low, median, high = np.quantile(sample, [0.25, 0.5, 0.75])
            drift = 0.0
            if trait.mutation:
                drift = np.abs(trait.mutation[patch].sample(rng, _MUTATION_DRAWS)).mean()
            width = max((high - low) / _QUARTILE_RANGE_DIVISOR, _MUTATIONS_PER_WIDTH * drift)
            # If most draws are equal, their range gives the width. If all are, any width serves.
            found[distribution] = median, 1 / (width or np.ptp(sample) / 4 or 1)
        scales[patch] = found[distribution]
    return scales
