"""The unrolled kernel's functions: a few lines for each process at each site."""

from dataclasses import dataclass

import numpy as np

from ibm.codegen.source import EventRate, Program, indented, program_source
from ibm.kernels import lanes
from ibm.kernels.unrolled import Tables
from patchpop.arrays import Array
from patchpop.expressions.tree import Density
from patchpop.model.core import Model


@dataclass(frozen=True)
class _Channel:
    rate: EventRate
    process: int
    patch: int
    dest: int
    patches: int
    offset: int

    def count(self, node: Density) -> str:
        named = {"here": [self.patch], "dest": [self.dest], "total": range(self.patches)}
        seen = [node.where] if isinstance(node.where, int) else named[node.where]
        text = " + ".join(f"counts[{node.species * self.patches + patch}]" for patch in seen)
        return f"({text} - 1.0)" if node.without_actor and self.patch in seen else f"({text})"

    def number(self, index: int) -> str:
        return f"numbers[{self.offset + index}]"


def program(model: Model) -> Program:
    patches = len(model.patches)
    channels: list[_Channel] = []
    numbers: list[float] = []
    for index, process in enumerate(model.processes):
        rate = EventRate(model, process)
        for patch, dest, values in zip(process.patch, process.dest, rate.numbers.T, strict=True):
            channels.append(_Channel(rate, index, int(patch), int(dest), patches, len(numbers)))
            numbers.extend(values)
    changes, newborn = np.zeros((2, len(channels), *model.initial.shape))
    for row, channel in enumerate(channels):
        process = channel.rate.process
        for species, change in process.changes.items():
            changes[row, species, channel.patch] = change
        if process.kind == "move":
            changes[row, process.actor, channel.dest] = 1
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
    )
    functions = [*_state_functions(model.initial.size), *_rate_functions(channels)]
    functions += _lane_functions(channels, tables)
    fired = lanes.COUNTS + model.initial.size
    layout = f"FIRED, ROWS = {fired}, {fired + len(model.processes)}"
    alone, together = (program_source(functions, "unrolled", f) for f in ("replicates", "lanes"))
    return Program(alone, lambda: tables, f"{together}\n\n{layout}\n" if channels else None)


def _state_functions(cells: int) -> list[list[str]]:
    def each(pattern: str) -> list[str]:
        return [pattern.format(cell) for cell in range(cells)]

    return [
        ["load(row)", f"return {', '.join(each('row[{0}]'))},"],
        ["store(counts, row)", *each("row[{0}] = counts[{0}]")],
        ["tally(counts)", f"return {' + '.join(each('counts[{0}]'))}"],
        [
            "changed(counts, row, times)",
            f"return {', '.join(each('counts[{0}] + row[{0}] * times'))},",
        ],
    ]


def _rate_functions(channels: list[_Channel]) -> list[list[str]]:
    lines = ["lowest = 0.0"]
    broods: list[str] = []
    sums: list[str] = []
    for index, channel in enumerate(channels):
        rate = channel.rate.write(channel, lines)
        lines.append(f"lowest = {rate} if {rate} < lowest else lowest")
        lines.append(f"sum{index} = {' + '.join([*sums[-1:], rate])}")
        sums.append(f"sum{index}")
        if brood := channel.rate.process.brood:
            own: list[str] = []
            mean = channel.rate.write_brood(brood, channel, own)
            broods += [f"if channel == {index}:", *indented([*own, f"return {mean}"])]
    # Counting the sums passed needs no branch, and a branch here would be a coin toss.
    passed = ["0", *(f"(running[{index}] <= target)" for index in range(len(channels) - 1))]
    return [
        [
            "running_rates(counts, numbers, size)",
            *lines,
            f"return ({', '.join(sums) or 0.0},), lowest",
        ],
        ["choose(running, target)", f"return {' + '.join(passed)}"],
        ["brood(channel, counts, numbers, size)", *broods, "return 0.0"],
    ]


def _lane_functions(channels: list[_Channel], tables: Tables) -> list[list[str]]:
    """With the changes written out, since a table would need a different row for each lane."""
    passed = [
        f"p{i + 1} = 1.0 if running[{i}] <= target else 0.0" for i in range(len(channels) - 1)
    ]
    chosen = "".join(f"p{i} - p{i + 1}, " for i in range(len(channels)))
    lines = ["breeds, mean = False, 0.0"]
    for index, channel in enumerate(channels):
        if brood := channel.rate.process.brood:
            value = channel.rate.write_brood(brood, channel, lines)
            lines += [
                f"breeds |= chosen[{index}] > 0",
                f"mean = {value} if chosen[{index}] > 0 else mean",
            ]

    def weighted(weights: Array) -> str:
        return " + ".join(f"{weights[i]:.1f} * chosen[{i}]" for i in np.flatnonzero(weights))

    after = ""
    for cell, (changes, newborn) in enumerate(zip(tables.changes.T, tables.newborn.T, strict=True)):
        parts = [
            f"counts[{cell}]",
            weighted(changes),
            newborn.any() and f"born * ({weighted(newborn)})",
        ]
        after += " + ".join(part for part in parts if part) + ", "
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
        ["count_fired(chosen, times, fired)", *fired, "return"],
    ]
