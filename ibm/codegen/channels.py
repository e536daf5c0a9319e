"""This module lists a model's channels, for the kernels whose code does not grow with the landscape.

A *channel* is one process at one *site*, which is a patch or a link between patches. Where the rates
along a patch's links differ only by a constant factor, the links make one channel, a *fan*. The
destination is then drawn after the event, at a cost that grows with the logarithm of their number.

A kernel is a compiled simulation loop, and `tables` holds the arrays that it reads. A *slot* is a
constant in a rate's formula, with a value for each site. Slots become the channel's coefficients,
which are also called its numbers. The actor is the individual that performs an event.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ibm.codegen.source import flattened
from ibm.kernels.fans import CHANNEL
from patchpop.arrays import Array
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import (
    Apply,
    Density,
    Node,
    Slot,
    densities,
    factors_of,
    patch_of,
    walk,
)
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process

# A generated function starts with these lines, which look up its channel.
PREAMBLE = [
    "site = tables.channels[channel]",
    "process, patch, dest, offset = site.process, site.patch, site.dest, np.uint64(site.offset)",
    "patches, size = tables.patches, tables.size",
]


@dataclass(frozen=True)
class AnyChannel:
    """The source text for what a rate reads, at a channel that is known only when the kernel runs.

    `cell` is a format string that takes the index of a species in a patch, and gives its count.
    `total` takes a species, and gives its total count. `time` is the text for the time.
    """

    cell: str
    total: Callable[[int], str]
    time: str = "clock"

    def count(self, node: Density) -> str:
        """Return the source for the count behind a density, less the actor if the density leaves it out."""
        if node.where == "total":
            text, actor = self.total(node.species), "1.0"
        else:
            patch = patch_of(node.where, "patch", "dest")
            text = self.cell.format(f"np.uint64({node.species} * patches + {patch})")
            actor = f"({patch} == patch)"
        return f"({text} - {actor})" if node.without_actor else text

    def number(self, index: int) -> str:
        """Return the source for the channel's coefficient with this index."""
        return f"tables.numbers[offset + np.uint64({index})]"

    def span(self, node: Node) -> None:
        """Return None, since no part of a rate has its interval worked out beforehand."""
        return


class Fanned(NamedTuple):
    """A process with each patch's links merged into a fan, and the tables for drawing a link."""

    process: Process  # If it has fans, it has one site for each patch that has links.
    links: Array  # [site]: the number of links, or 0 if the site is not a fan
    ends: Array  # [link]: the destination
    running: Array  # [..., link]: running sums of the weights within each site


class Channels:
    """The channels of a model: `table` has a record for each, and `link_ends` the fans' destinations.

    `stack` takes the model and a process, and returns that process's coefficients, `[number, ...,
    site]`.
    """

    def __init__(
        self, model: LoweredModel, stack: Callable[[LoweredModel, Process], Array]
    ) -> None:
        self._model, self._stack = model, stack
        fans = [fanned(process) for process in model.processes]
        self.processes = [fan.process for fan in fans]
        self.link_ends = joined([fan.ends for fan in fans]).astype(np.int32)
        sites = [len(process.patch) for process in self.processes]
        coefficient_counts = np.repeat(
            np.array([len(stack(model, p)) for p in self.processes], np.int64), sites
        )
        table = self.table = np.zeros(sum(sites), CHANNEL)
        table["process"] = np.repeat(np.arange(len(sites)), sites)
        table["patch"] = joined([process.patch for process in self.processes])
        links = table["links"] = joined([fan.links for fan in fans])
        # For a fan, `dest` is the place of its first link in `link_ends`.
        table["dest"] = np.where(
            links, np.cumsum(links) - links, joined([p.dest for p in self.processes])
        )
        # A channel's coefficients follow the links' weights and those of the earlier channels.
        table["offset"] = len(self.link_ends) + np.cumsum(coefficient_counts) - coefficient_counts

    def numbers(self, processes: Sequence[Process]) -> Array:
        """Return the fans' running weights and then the coefficients, as an array `[..., number]`.

        `processes` are the model's own, or the same processes with other values.
        """
        fans = [fanned(process) for process in processes]
        weights = [fan.running[None] for fan in fans]
        return flattened([*weights, *(self._stack(self._model, fan.process) for fan in fans)])

    def readings(self) -> tuple[Array, Array]:
        """Return `(channels, patches)`, which pair each channel with further patches that it reads.

        Those are the destination, or a patch that the rate names, if the rate reads a density
        there.
        """
        channels, patches = [], []
        for index, process in enumerate(self.processes):
            for where in {node.where for node in densities(process.rate.tree)} - {"here", "total"}:
                channels.append(np.flatnonzero(self.table["process"] == index))
                patches.append(
                    np.full(len(process.patch), where) if isinstance(where, int) else process.dest
                )
        return joined(channels), joined(patches)


def watcher_lists(patch: Array, watcher: Array, patches: int) -> dict[str, Array]:
    """Return the tables that say what must be worked out again when a patch's counts change.

    A watcher is the index of something, such as a channel, that reads those counts: `watcher[i]`
    reads `patch[i]`. `patches` is the number of patches. The watchers of patch p
    are `watchers[first_watcher[p] : first_watcher[p + 1]]`.
    """
    pairs = np.unique(np.column_stack([patch, watcher]), axis=0)
    first = np.searchsorted(pairs[:, 0], np.arange(patches + 1))
    return {"first_watcher": first, "watchers": np.ascontiguousarray(pairs[:, 1])}


def joined(indices: list[Array]) -> Array:
    """Return the arrays of indices end to end, or an empty array of integers if there are none."""
    return np.concatenate([np.empty(0, dtype=np.int64), *indices])


def fanned(process: Process) -> Fanned:
    """Return the process with each patch's links merged into one fan, where that is possible.

    It is possible for a move whose links differ only in constant factors of the rate, whose product
    is the link's weight. Any other process is returned unchanged, with no links.
    """
    rate, factors = process.rate, list(factors_of(process.rate.tree))
    variable_factors = [
        (factor, divides) for factor, divides in factors if not isinstance(factor, Slot)
    ]
    differs_by_link = any(
        getattr(node, "where", None) == "dest"
        or (isinstance(node, Slot) and node.index in rate.by_link)
        for factor, _ in variable_factors
        for node in walk(factor)
    )
    if not process.changes_patch or differs_by_link:
        return Fanned(
            process, 0 * process.patch, process.dest[:0], np.empty((*rate.values.shape[1:-1], 0))
        )
    # The links are sorted by their patch of origin. `running` first gets each link's weight.
    order = np.argsort(process.patch, kind="stable")
    patch, first_link, links = np.unique(
        process.patch[order], return_index=True, return_counts=True
    )
    running = np.ones(rate.values.shape[1:])
    with np.errstate(all="ignore"):
        for factor, divides in factors:
            if isinstance(factor, Slot):
                running = (np.divide if divides else np.multiply)(
                    running, rate.values[factor.index][..., order]
                )
    running[running < 0] = np.nan  # A sum must not hide a negative weight.
    # Each patch is summed apart, since one cumulative sum would round away an isolated patch's weights.
    unfinished = np.arange(len(patch))
    for rank in range(1, links.max()):
        unfinished = unfinished[links[unfinished] > rank]
        running[..., first_link[unfinished] + rank] += running[
            ..., first_link[unfinished] + rank - 1
        ]
    # The new rate is the patch's total weight, in a new last slot, times the remaining factors.
    kept_slots = sorted(
        {
            node.index
            for factor, _ in variable_factors
            for node in walk(factor)
            if isinstance(node, Slot)
        }
    )
    tree: Node = Slot(len(kept_slots))
    for factor, divides in variable_factors:
        tree = Apply("/" if divides else "*", (tree, _renumbered(factor, kept_slots)))
    values = np.concatenate(
        [
            rate.values[kept_slots][..., order[first_link]],
            running[None, ..., first_link + links - 1],
        ]
    )
    return Fanned(
        replace(process, rate=Formula(tree, values), patch=patch, dest=patch),
        links,
        process.dest[order],
        running,
    )


def _renumbered(node: Node, slots: list[int]) -> Node:
    """Return the expression with each slot's index replaced by its place in `slots`."""
    if isinstance(node, Apply):
        return Apply(node.operation, tuple(_renumbered(arg, slots) for arg in node.args))
    return Slot(slots.index(node.index)) if isinstance(node, Slot) else node
