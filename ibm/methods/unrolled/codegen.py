"""This module generates the source code and the arrays of the unrolled kernel, for one model.

The kernel is a compiled loop for Gillespie's direct method. It is *unrolled* in that it has a few
lines of code for each *channel*, which is one process in one patch or on one link. A *cell* is one
species in one patch, and a *brood* is the number of offspring of one event. A second form of the
kernel runs several replicates at once, one in each *lane* of the vector (SIMD) instructions.

A rate that depends on the time is bounded over a window of time, and simulated by thinning. A
*span* is the interval of values that a part of a rate, which depends on the time alone, takes in
that window.

A generated function is a list of strings: its signature, and then the lines of its body. In that
code, `target` is a uniform draw between 0 and the total rate, and `pick(test, a, b)` is `a if test
else b` without a branch. `generated.pyi` documents each function.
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
    """This is one process in one patch or on one link. Its methods return source code for its rate.

    `process` is the process's index. `patch` is where it happens, `dest` is the destination of a
    move, and `patches` is the number of patches. `offset` is where its coefficients start in the
    kernel's array `numbers`. `spans` maps each part of its rate that depends on the time alone to
    the code for that part's interval, and `time` is the code for the time.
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
        """Return the code for the number of individuals that the density `node` refers to.

        For `others(N)`, one is subtracted for the individual whose rate this is, if its patch is
        among those counted.
        """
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
    """Return the unrolled kernel's source for `model`, with the `Tables` of arrays that it reads.

    If the model has no interventions and no rate that depends on the time, the result also has the
    source of the kernel that runs replicates in vector lanes.
    """
    patches = len(model.patches)
    channels: list[_Channel] = []
    numbers: list[float] = []
    for index, process in enumerate(model.processes):
        rate = Propensity(model, process)
        for patch, dest, values in zip(process.patch, process.dest, rate.numbers.T, strict=True):
            first_span = sum(len(channel.spans) for channel in channels)
            parts = dict.fromkeys(
                part for factor, _ in rate.factors for part in forcing_terms(factor)
            )
            spans = {part: f"spans[{first_span + k}]" for k, part in enumerate(parts)}
            channels.append(
                _Channel(rate, index, int(patch), int(dest), patches, len(numbers), spans)
            )
            numbers.extend(values)
    # For each channel, `changes` is its stoichiometry, and `newborn` marks the cell that gets its
    # brood.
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
    scalar_source = KernelSource(functions, files, {"TIMED": timed}, "methods/unrolled/interpreted")
    lanes_source = None
    if channels and not (model.reads_time or model.resolved_interventions):
        functions += _lane_functions(channels, tables)
        # A lane's state ends with a row for each cell's count, and one for each process's events.
        first_event_row = lanes.COUNTS + model.initial.size
        rows = first_event_row + len(model.processes)
        constants = {"TIMED": False, "FIRED": first_event_row, "ROWS": rows}
        lanes_source = KernelSource(functions, (_KERNEL, "methods/unrolled/lanes"), constants)

    def numbers_for(processes: Sequence[Process]) -> Array:
        """Return the array `numbers` for `processes`, the model's own with other parameter values."""
        return flattened(Propensity(model, process).numbers for process in processes)

    return CountProgram(scalar_source, lambda: tables, numbers_for, lanes_source)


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
    """Return the generated functions `running_rates`, `choose` and `brood`.

    `running_rates` gives the cumulative sums of the rates, with an upper bound for any rate that
    depends on the time. It also gives each channel's *sure* level, below which a target in that
    channel is accepted without the exact rate, and `lowest`, which is negative if any rate is.
    `choose` gives the channel in which the target falls, and `brood` gives a channel's mean number
    of offspring.
    """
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
        """Append the statements for the channel's mean brood to `lines`, and return its code or ""."""
        formula = channel.rate.process.brood
        return channel.rate.write_brood(formula, channel, lines) if formula else ""

    # Counting the sums passed needs no branch, which the processor could not predict.
    passed = ["0", *(f"(running[{index}] <= target)" for index in range(len(channels) - 1))]
    sums_text, sure_text = (", ".join(each) or 0.0 for each in (sums, sure))
    return [
        [
            "running_rates(counts, tables, spans)",
            _PREAMBLE,
            *lines,
            f"return ({sums_text},), ({sure_text},), lowest",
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
    """Return the generated functions that thin the rates that depend on the time.

    `spans_in` gives every span in a window of time. `in_doubt` says whether the target lies between
    a channel's lower and upper bounds. If it does, the kernel needs `rate_now`, the channel's exact
    rate, and `start_of`, the sum of the rates before that channel.
    """
    lines: list[str] = []
    spans = []
    for channel in channels:
        low, high = (replace(channel, spans={}, time=f"window[{end}]") for end in (START, END))
        spans += [write_interval(part, low, high, lines) for part in channel.spans]
    timed = [index for index, channel in enumerate(channels) if channel.spans]
    doubts = [f"((sure[{i}] <= target) & (target < running[{i}]))" for i in timed]

    def exact_rate(channel: _Channel, lines: list[str]) -> str:
        """Append the statements for a rate that depends on the time, and return its code or ""."""
        return channel.rate.write(channel, lines) if channel.spans else ""

    rates = cases("channel", channels, exact_rate)
    starts = [f"running[{i - 1}] * (channel == {i})" for i in timed if i]
    return [
        ["spans_in(window, tables)", _PREAMBLE, *lines, f"return {', '.join(spans) or 0.0},"],
        ["in_doubt(running, sure, target)", f"return {' | '.join(doubts) or False}"],
        ["rate_now(channel, counts, tables, clock)", _PREAMBLE, *rates, "return 0.0"],
        ["start_of(running, channel)", f"return {' + '.join(starts) or 0.0}"],
    ]


def _lane_functions(channels: list[_Channel], tables: Tables) -> list[list[str]]:
    """Return the generated functions that take one event without a branch, for use in vector lanes.

    `indicators` gives `chosen`, which is 1 for the channel that fires and 0 for the others.
    `mean_brood` gives that channel's mean brood, and `stepped` gives the counts after its event.
    `moved_toward` takes on those counts only if `goes` is true, and `count_fired` adds `times` to
    the tally of that process's events.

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
