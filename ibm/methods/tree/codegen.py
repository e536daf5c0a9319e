"""This module writes the tree kernel's functions and tables for one model.

The kernel runs Gillespie's direct method, with the rates in a sum tree. The code has a few lines
for each process, however many patches there are. Each patch is a *leaf* of the tree. Moves whose
rates differ between a patch's links only by a constant weight form a *fan*, which belongs to the
patch's leaf. For any other move, each link is a *lone link*, and a leaf of its own.

A generated function is a list of its signature and the lines of its body. Functions that take
`lines` append statements to it, and return the source for the result.

The *tables* are the arrays that the kernel reads. A *brood* is the offspring of one event. A rate
that reads the time or a total is *bounded*: events are proposed at an upper bound, and thinned. The
bound holds in a *window*, which is a range for the time and for each total. `k` is always the index
of a process.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ibm.codegen.channels import AnyChannel, fanned, joined, watcher_lists
from ibm.codegen.kernel_source import KernelSource
from ibm.codegen.source import Propensity, cases, flattened, needs_bounds
from ibm.kernels.population import fields
from ibm.kernels.windows import END, MISSES, START
from ibm.methods.program import CountProgram
from ibm.methods.tree.kernel import LAST_SUMMED_BIT, Tables
from ibm.methods.tree.wide_tree import empty_tree
from patchpop.arrays import Array
from patchpop.expressions.tree import densities, reads_time
from patchpop.model.core import Model
from patchpop.model.lowered.processes import Process

# `arrives` is the species that a move or a brood adds, and `fan` its row in `fans`; each may be -1.
_PROCESS = fields(i8="arrives breeds bounded fan")
# `offset` is where the link's coefficients start.
_LINK = fields(i4="process patch dest offset")
_PREAMBLE = "patches, size = tables.patches, tables.size"
# An event changes one patch, or two if it is a move, so the forecast of speed takes the middle.
_PATCHES_PER_EVENT = 1.5


@dataclass(frozen=True)
class _Site(AnyChannel):
    """The source text for what the rate of one process reads.

    `places` maps a process and the index of its coefficient to a position in a row of coefficients.
    Positions are given out as the code asks for them, so that unused ones waste no room in the
    cache.
    """

    process: int = 0
    places: dict[tuple[int, int], int] = field(default_factory=dict)

    def number(self, index: int) -> str:
        """Return the source for the coefficient with this index, and give it a place if needed."""
        return super().number(self.places.setdefault((self.process, index), len(self.places)))


class _Layout:
    """The generated functions of a model, and the positions of the coefficients that they read.

    `local` lists the processes in a patch's leaf, and `lone` those with lone links. `places` holds
    each process's positions. The local processes share theirs, which are `in_patch`.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.fans = model, [fanned(process) for process in model.processes]
        self.rates = [Propensity(model, fan.process) for fan in self.fans]
        self.lone = [
            k
            for k, process in enumerate(model.processes)
            if _has_lone_links(process, self.fans[k].links)
        ]
        self.local = [k for k in range(len(self.rates)) if k not in self.lone]
        self.in_patch: dict[tuple[int, int], int] = {}
        self.places = [{} if k in self.lone else self.in_patch for k in range(len(self.rates))]
        self.functions = self._functions()

    def numbers(self, processes: Sequence[Process]) -> Array:
        """Return the array `[..., number]` that the kernel reads, for these values of `processes`.

        It holds the fans' running weights, a row for each patch, and a row for each lone link.
        """
        fans = [fanned(process) for process in processes]
        stacks = [Propensity(self.model, fan.process).numbers for fan in fans]
        leading = stacks[0].shape[1:-1] if stacks else ()
        rows = np.zeros((len(self.in_patch), *leading, len(self.model.patches)))
        for row, (k, index) in zip(rows, self.in_patch, strict=True):
            row[..., fans[k].process.patch] = stacks[k][index]
        by_link = [stacks[k][[index for _, index in self.places[k]]] for k in self.lone]
        return flattened([*(fan.running[None] for fan in fans), rows, *by_link])

    def _functions(self) -> list[list[str]]:
        """Return the generated functions, which `generated.pyi` describes."""
        lines, sums = ["dest = patch", "lowest = 0.0"], ["0.0"]
        for k in self.local:
            bound = self._bound(k, lines)
            lines += [
                f"lowest = {bound} if {bound} < lowest else lowest",
                f"sum{k} = {sums[-1]} + {bound}",
            ]
            sums.append(f"sum{k}")
        sums_passed = " + ".join(
            ["0", *(f"(running[{i + 1}] <= target)" for i in range(len(self.local) - 1))]
        )
        all_processes = range(len(self.rates))
        at_site = "tables, counts, {}, process, patch, dest, offset"

        def by_process(name: str, given: str, write: Callable[[int, list[str]], Any]) -> list[str]:
            """Return a function with a branch for each process, whose body `write` supplies."""
            branches = cases("process", all_processes, write)
            return [f"{name}({at_site.format(given)})", _PREAMBLE, *branches, "return 0.0"]

        def link_bound(k: int, lines: list[str]) -> Any:
            """Write the bound for process `k`, or return False if it has no lone links."""
            return k in self.lone and self._bound(k, lines)

        def bounded_rate(k: int, lines: list[str]) -> Any:
            """Write the exact rate of process `k`, or return False if it is not bounded."""
            return _is_bounded(self.rates[k].process) and self._rate(k, lines)

        lines.append(f"return ({', '.join(sums)},), {sums[-1]} if lowest >= 0 else np.nan")
        return [
            ["patch_bounds(tables, counts, window, patch, offset)", _PREAMBLE, *lines],
            ["choose(running, target)", f"return {sums_passed}"],
            by_process("link_bound", "window", link_bound),
            by_process("rate_at", "clock", bounded_rate),
            by_process("brood_at", "clock", self._brood),
        ]

    def _exact(self, k: int) -> _Site:
        """Return the site at which process `k` reads the true totals and time, and not bounds."""
        return _Site("counts[{}]", "tables.totals[{}]".format, "clock", k, self.places[k])

    def _rate(self, k: int, lines: list[str]) -> str:
        """Write the exact rate of process `k`."""
        return self.rates[k].write(self._exact(k), lines)

    def _brood(self, k: int, lines: list[str]) -> str:
        """Write the mean brood of process `k`, or return an empty string if it has none."""
        brood = self.rates[k].process.brood
        return self.rates[k].write_brood(brood, self._exact(k), lines) if brood else ""

    def _bound(self, k: int, lines: list[str]) -> str:
        """Write an upper bound on the rate of process `k`, which holds throughout the window.

        The window is a range for the time and for each total. If the rate reads neither, the bound
        is the rate itself.
        """
        site, process = self._exact(k), self.rates[k].process
        if _is_bounded(process):
            # After its field MISSES, the window holds a low and a high end for each species' total.
            low = replace(
                site, total=lambda s: f"window[{MISSES + 1 + 2 * s}]", time=f"window[{START}]"
            )
            high = replace(
                site, total=lambda s: f"window[{MISSES + 2 + 2 * s}]", time=f"window[{END}]"
            )
            bound = self.rates[k].write_bounds(low, high, lines)[1]
        else:
            bound = self._rate(k, lines)
        if k in self.local and len(process.patch) < len(self.model.patches):
            # In a patch where the process does not occur, its first coefficient is 0.
            lines.append(f"{bound} = {bound} if {site.number(0)} else 0.0")
        return bound


def program(model: Model) -> CountProgram:
    """Return the tree kernel for the `model`, with its tables."""
    layout = _Layout(model)
    tables = _tables(model, layout)

    def with_own_scratch() -> Tables:
        """Return the tables, with new copies of the arrays that the kernel changes."""
        leaves = len(model.patches) + len(tables.links)
        return tables._replace(
            owner=np.full(1, -1),
            struck=np.full(1, -1),
            ahead=np.zeros(1),
            totals=tables.totals.copy(),
            tree=empty_tree(leaves),
        )

    read = [node for process in model.processes for node in densities(process.rate.tree)]
    # These replace names in the kernel's text. SUMMED is a bit mask of the species whose totals are
    # read, and TIMED says whether a rate reads the time. WATCHED says whether a leaf can depend on
    # a patch other than itself. ROW is the number of coefficients for each patch, and LOCAL lists
    # the processes in a patch's leaf.
    constants = {
        "SPECIES": len(model.species),
        "SUMMED": sum(
            {1 << min(node.species, LAST_SUMMED_BIT) for node in read if node.where == "total"}
        ),
        "TIMED": any(reads_time(process.rate.tree) for process in model.processes),
        "WATCHED": bool(layout.lone) or any(isinstance(node.where, int) for node in read),
        "ROW": len(layout.in_patch),
        "LOCAL": f"np.array({tables.local.tolist()})",
    }
    files = "methods/tree/kernel", "kernels/replicates"
    source = KernelSource(layout.functions, files, constants, "methods/tree/interpreted")
    return CountProgram(source, with_own_scratch, layout.numbers)


def leaves_per_event(model: Model) -> float:
    """Return about how many leaves' rates are worked out again after an event of the `model`."""
    reading = (p for p in model.processes if any(d.where == "dest" for d in densities(p.rate.tree)))
    return _PATCHES_PER_EVENT * (
        1 + 2 * sum(len(process.patch) for process in reading) / len(model.patches)
    )


def _is_bounded(process: Process) -> bool:
    """Return whether the rate reads the time or a total, and so is simulated by thinning."""
    return needs_bounds(process.rate.tree)


def _has_lone_links(process: Process, links: Array) -> bool:
    """Return whether the process is a move that has no fans. `links` are the sizes of its fans."""
    return process.changes_patch and not links.any()


def _tables(model: Model, layout: _Layout) -> Tables:
    """Return the kernel's tables, with placeholders for the arrays that the kernel changes."""
    processes, patches = [fan.process for fan in layout.fans], len(model.patches)
    link_ends = joined([fan.ends for fan in layout.fans]).astype(np.int32)
    fan_rows: list[Array] = []
    rows, changes = [], np.zeros((len(processes), len(model.species)))
    for k, (process, fan) in enumerate(zip(processes, layout.fans, strict=True)):
        changes[k] = process.changes_among(len(model.species))
        arrives = process.actor if process.changes_patch or process.brood else -1
        fan_row = len(fan_rows) if len(fan.ends) else -1
        rows.append((arrives, bool(process.brood), _is_bounded(process), fan_row))
        if len(fan.ends):
            before = sum(len(other.ends) for other in layout.fans[:k])
            fan_rows.append(
                before + np.append(0, np.bincount(process.patch, fan.links, patches).cumsum())
            )
    links = _lone_links(layout, processes, len(link_ends) + patches * len(layout.in_patch))
    return Tables(
        size=model.size,
        patches=patches,
        numbers=layout.numbers(model.processes),
        processes=np.array(rows, _PROCESS),
        changes=changes,
        fans=np.array(fan_rows, dtype=np.int32).reshape(-1, patches + 1),
        link_ends=link_ends,
        links=links,
        local=np.array([*layout.local, 0]),
        **_watchers(layout, processes, links),
        owner=np.full(1, -1),
        struck=np.full(1, -1),
        ahead=np.zeros(1),
        totals=np.zeros(len(model.species)),
        tree=empty_tree(1),
    )


def _lone_links(layout: _Layout, processes: list[Process], first_offset: int) -> Array:
    """Return a record for each lone link. Their coefficients begin at `first_offset`."""
    links = np.zeros(sum(len(processes[k].patch) for k in layout.lone), _LINK)
    links["process"] = joined([np.full(len(processes[k].patch), k) for k in layout.lone])
    links["patch"], links["dest"] = (
        joined([getattr(processes[k], end) for k in layout.lone]) for end in ("patch", "dest")
    )
    widths = np.array([len(places) for places in layout.places], dtype=np.int64)[links["process"]]
    links["offset"] = first_offset + np.cumsum(widths) - widths
    return links


def _watchers(layout: _Layout, processes: list[Process], links: Array) -> dict[str, Array]:
    """Return the tables that list, for each patch, the further leaves whose rates read it.

    `processes` have their fans merged, and `links` are the records of the lone links.
    """
    patches = len(layout.model.patches)
    watched, watchers = [links["patch"]], [patches + np.arange(len(links))]
    for k, process in enumerate(processes):
        leaves = (
            patches + np.flatnonzero(links["process"] == k) if k in layout.lone else process.patch
        )
        for where in {node.where for node in densities(process.rate.tree)} - {"here", "total"}:
            watched.append(np.full(len(leaves), where) if isinstance(where, int) else process.dest)
            watchers.append(leaves)
    return watcher_lists(joined(watched), joined(watchers), patches)
