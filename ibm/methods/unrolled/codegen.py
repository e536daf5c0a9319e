"""This module writes the unrolled kernel's functions and tables for one model.

The kernel runs Gillespie's direct method, with a few lines of code for each *channel*, which is one
process in one patch or on one link. A *cell* is one species in one patch. A rate that reads the
time is bounded over a window of time, and thinned. A *span* is the interval that a part of a rate,
which depends on the time alone, covers in that window.

A generated function is a list of its signature and the lines of its body. `generated.pyi` says what
each one returns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ibm.codegen.kernel_source import KernelSource
from ibm.codegen.source import Propensity, cases, flattened, write_interval
from ibm.kernels.windows import END, START
from ibm.methods.program import CountProgram
from ibm.methods.unrolled import lanes
from ibm.methods.unrolled.kernel import Tables
from patchpop.arrays import Array
from patchpop.expressions.tree import Density, Node, forcing_terms
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process


@dataclass(frozen=True)
class _Channel:
    """One process at one site, with the source text for what its rate reads.

    `offset` is where its coefficients start. `spans` maps each part of its rate that depends on the
    time alone to the source for that part's interval.
    """

    rate: Propensity
    process: int
    patch: int
    dest: int
    patches: int
    offset: int
    spans: dict[Node, str]
    time: str = "clock"

    def span(self, node: Node) -> str | None:
        """Return the source for this part's interval, or None if it has none."""
        return self.spans.get(node)

    def count(self, node: Density) -> str:
        """Return the source for the count behind a density, less the actor if it is left out."""
        named = {"here": [self.patch], "dest": [self.dest], "total": range(self.patches)}
        seen = [node.where] if isinstance(node.where, int) else named[node.where]
        text = " + ".join(f"counts[{node.species * self.patches + patch}]" for patch in seen)
        return f"({text} - 1.0)" if node.without_actor and self.patch in seen else f"({text})"

    def number(self, index: int) -> str:
        """Return the source for the channel's coefficient with this index."""
        return f"numbers[{self.offset + index}]"


_KERNEL = "methods/unrolled/kernel"
_PREAMBLE = "numbers, size = tables.numbers, tables.size"


def program(model: LoweredModel) -> CountProgram:
    """Return the unrolled kernel for the `model`, with its tables.

    If the model neither reads the time nor has interventions, the result also has a kernel that
    runs replicates side by side, in vector lanes.
    """
    patches = len(model.patches)
    channels: list[_Channel] = []
    numbers: list[float] = []
    for index, process in enumerate(model.processes):
        rate = Propensity(model, process)
        for patch, dest, values in zip(process.patch, process.dest, rate.numbers.T, strict=True):
            first = sum(len(channel.spans) for channel in channels)
            parts = dict.fromkeys(
                part for factor, _ in rate.factors for part in forcing_terms(factor)
            )
            spans = {part: f"spans[{first + k}]" for k, part in enumerate(parts)}
            channels.append(
                _Channel(rate, index, int(patch), int(dest), patches, len(numbers), spans)
            )
            numbers.extend(values)
    changes, newborn = np.zeros((2, len(channels), *model.initial.shape))
    for row, channel in enumerate(channels):
        process = channel.rate.process
        for (species, place), change in process.stoichiometry.items():
            changes[row, species, channel.dest if place == "dest" else channel.patch] = change
        if process.brood is not None:
            newborn[row, process.actor, channel.patch] = 1
    shape = (len(channels), model.initial.size)
    tables = Tables(
        size=model.size,
        numbers=np.array(numbers, dtype=float),
        process=np.array([channel.process for channel in channels], dtype=np.uint64),
        changes=changes.reshape(shape),
        newborn=newborn.reshape(shape),
        breeds=newborn.any(axis=(1, 2)),
        patches=patches,
    )
    functions = [*_state_functions(*model.initial.shape), *_rate_functions(channels)]
    timed = any(channel.spans for channel in channels)
    functions += _time_functions(channels)
    files = _KERNEL, "kernels/replicates"
    alone = KernelSource(functions, files, {"TIMED": timed}, "methods/unrolled/interpreted")
    together = None
    if channels and not (model.reads_time or model.resolved_interventions):
        functions += _lane_functions(channels, tables)
        fired = lanes.COUNTS + model.initial.size
        rows = fired + len(model.processes)
        constants = {"TIMED": False, "FIRED": fired, "ROWS": rows}
        together = KernelSource(functions, (_KERNEL, "methods/unrolled/lanes"), constants)

    def numbers_for(processes: Sequence[Process]) -> Array:
        """Return the rates' coefficients for the model's processes with other values."""
        return flattened(Propensity(model, process).numbers for process in processes)

    return CountProgram(alone, lambda: tables, numbers_for, together)


def _state_functions(species: int, patches: int) -> list[list[str]]:
    """Return the functions that load, store, sum and change the tuple of all cells' counts."""

    def each(pattern: str) -> list[str]:
        """Return the pattern once for each cell, with the cell's index filled in."""
        return [pattern.format(cell) for cell in range(species * patches)]

    terms = each("counts[{0}]")
    totals = [" + ".join(terms[s * patches : (s + 1) * patches]) for s in range(species)]
    gone = [f"((are[{s}] == 0) & (were[{s}] > 0))" for s in range(species)]
    bits = [f"({total} > 0) * {1 << s}" for s, total in enumerate(totals)]
    return [
        ["present(counts, tables)", f"return {' + '.join(bits)}"],
        ["totals_of(counts)", f"return {', '.join(totals)},"],
        [
            "dies_out(before, after)",
            "were, are = totals_of(before), totals_of(after)",
            f"return {' | '.join(gone)}",
        ],
        ["load(row)", f"return {', '.join(each('row[{0}]'))},"],
        ["store(counts, row)", *each("row[{0}] = counts[{0}]")],
        ["tally(counts)", f"return {' + '.join(f'({total})' for total in totals)}"],
        [
            "changed(counts, row, times)",
            f"return {', '.join(each('counts[{0}] + row[{0}] * times'))},",
        ],
    ]


def _rate_functions(channels: list[_Channel]) -> list[list[str]]:
    """Return the functions that sum the rates, choose a channel, and give its mean brood."""
    lines, sums, sure = ["lowest = 0.0"], [], []
    for index, channel in enumerate(channels):
        if channel.spans:
            least, rate = channel.rate.write_bounds(channel, channel, lines)
        else:
            least = rate = channel.rate.write(channel, lines)
        lines.append(f"lowest = pick({rate} < lowest, {rate}, lowest)")
        earlier = f"sum{index - 1} + " if index > 0 else ""
        lines.append(f"sum{index} = {earlier}{rate}")
        sure.append(f"{earlier}{least}" if channel.spans else f"sum{index}")
        sums.append(f"sum{index}")

    def brood(channel: _Channel, lines: list[str]) -> str:
        formula = channel.rate.process.brood
        return channel.rate.write_brood(formula, channel, lines) if formula else ""

    # Counting the sums passed needs no branch, which the processor could not predict.
    passed = ["0", *(f"(running[{index}] <= target)" for index in range(len(channels) - 1))]
    totals, surely = (", ".join(each) or 0.0 for each in (sums, sure))
    return [
        [
            "running_rates(counts, tables, spans)",
            _PREAMBLE,
            *lines,
            f"return ({totals},), ({surely},), lowest",
        ],
        ["choose(running, target)", f"return {' + '.join(passed)}"],
        [
            "brood(channel, counts, tables, clock)",
            _PREAMBLE,
            *cases("channel", channels, brood),
            "return 0.0",
        ],
    ]


def _time_functions(channels: list[_Channel]) -> list[list[str]]:
    """Return the functions that bound and thin the rates that depend on the time."""
    lines: list[str] = []
    spans = []
    for channel in channels:
        low, high = (replace(channel, spans={}, time=f"window[{end}]") for end in (START, END))
        spans += [write_interval(part, low, high, lines) for part in channel.spans]
    timed = [index for index, channel in enumerate(channels) if channel.spans]
    doubts = [f"((sure[{i}] <= target) & (target < running[{i}]))" for i in timed]
    rates = cases(
        "channel", channels, lambda each, lines: each.spans and each.rate.write(each, lines)
    )
    starts = [f"running[{i - 1}] * (channel == {i})" for i in timed if i]
    return [
        ["spans_in(window, tables)", _PREAMBLE, *lines, f"return {', '.join(spans) or 0.0},"],
        ["in_doubt(running, sure, target)", f"return {' | '.join(doubts) or False}"],
        ["rate_now(channel, counts, tables, clock)", _PREAMBLE, *rates, "return 0.0"],
        ["start_of(running, channel)", f"return {' + '.join(starts) or 0.0}"],
    ]


def _lane_functions(channels: list[_Channel], tables: Tables) -> list[list[str]]:
    """Return the functions that take one event without a branch, for use in vector lanes.

    The changes to the counts are written out, since a table would need a different row for each
    lane.
    """
    passed = [
        f"p{i + 1} = pick(running[{i}] <= target, 1.0, 0.0)" for i in range(len(channels) - 1)
    ]
    # p{i} is 1 if the target is past the first i channels, so only one difference below is 1.
    chosen = "".join(f"p{i} - p{i + 1}, " for i in range(len(channels)))
    lines = ["breeds, mean = False, 0.0"]
    for index, channel in enumerate(channels):
        brood = channel.rate.process.brood
        if brood:
            value = channel.rate.write_brood(brood, channel, lines)
            lines += [
                f"breeds |= chosen[{index}] > 0",
                f"mean = pick(chosen[{index}] > 0, {value}, mean)",
            ]

    def weighted(weights: Array) -> str:
        """Return the source for the chosen channel's entry in `weights`, or "" if all are 0."""
        return " + ".join(f"{weights[i]:.1f} * chosen[{i}]" for i in np.flatnonzero(weights))

    after = ""
    for cell, (changes, newborn) in enumerate(zip(tables.changes.T, tables.newborn.T, strict=True)):
        parts = [f"counts[{cell}]", weighted(changes)]
        if newborn.any():
            parts.append(f"born * ({weighted(newborn)})")
        after += " + ".join(part for part in parts if part) + ", "
    cells = range(tables.changes.shape[1])
    moved = (f"counts[{c}] + pick(goes, after[{c}] - counts[{c}], 0.0)" for c in cells)
    fired = [
        f"fired[{process}] += times * ({weighted(1.0 * (tables.process == process))})"
        for process in np.unique(tables.process)
    ]
    return [
        [
            "indicators(running, target)",
            f"p0, p{len(channels)} = 1.0, 0.0",
            *passed,
            f"return {chosen}",
        ],
        ["mean_brood(chosen, counts, numbers, size)", *lines, "return breeds, mean"],
        ["stepped(counts, chosen, born)", f"return {after}"],
        ["moved_toward(counts, after, goes)", f"return {', '.join(moved)},"],
        ["count_fired(chosen, times, fired)", *fired, "return"],
    ]
