"""The individuals' kernel's functions, each process's rate and a bound on it, and its tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ibm.codegen import lineage
from ibm.codegen.source import (
    assign,
    flattened,
    indented,
    patch_at,
    program_source,
    stacked,
    trait_column,
    write_value,
)
from ibm.codegen.tree import joined, watching
from ibm.kernels import population as store
from patchpop.arrays import Array
from patchpop.expressions.tree import (
    NUMPY_NAMES,
    Apply,
    Density,
    Node,
    Number,
    Slot,
    TraitValue,
    densities,
)
from patchpop.model.core import Model
from patchpop.model.processes import Process
from patchpop.model.traits import ResolvedTrait

_PREAMBLE = [
    "site = tables.channels[channel]",
    "process, offset, dest = site.process, site.offset, site.dest",
    "patches, size = tables.patches, tables.size",
]
# Operations that rise with each argument act on the two ends apart.
_RISING = ("exp", "tanh", "floor", "ceil", "min", "max", "and", "or")


@dataclass(frozen=True)
class _AnyActor:
    species: int
    spelling: str = "counts[{}]"

    def count(self, node: Density) -> str:
        if node.where == "total":
            cell, actor = f"{self.species} * patches + {node.species}", "1.0"
        else:
            patch = patch_at(node.where)
            cell, actor = f"{node.species} * patches + {patch}", f"({patch} == patch)"
        text = self.spelling.format(cell)
        return f"({text} - {actor})" if node.without_actor else text

    def number(self, index: int) -> str:
        return f"tables.numbers[offset + {index}]"


def source(model: Model) -> str:
    exact = _AnyActor(len(model.species))
    low, high = (_AnyActor(len(model.species), f"windows[{{}}, {end}]") for end in (0, 1))

    def rate(process: Process, lines: list[str]) -> str:
        _unless_able(process, exact, "0.0", lines)
        return write_value(_per_actor(process), exact, 1, lines)

    def brood(process: Process, lines: list[str]) -> str:
        first = 1 + len(process.rate.values)
        return write_value(process.brood.tree, exact, first, lines) if process.brood else "0.0"

    def bound(process: Process, lines: list[str]) -> str:
        _unless_able(process, high, "0.0, 0.0", lines)
        return _write_interval(_per_actor(process), low, high, lines)

    functions = [
        ["rate_of(tables, counts, traits, channel, patch)", *_cases(model, rate), "return 0.0"],
        ["brood_of(tables, counts, traits, channel, patch)", *_cases(model, brood), "return 0.0"],
        [
            "bound_on(tables, windows, box, channel, patch)",
            *_cases(model, bound),
            "return 0.0, 0.0",
        ],
    ]
    return program_source(functions, "thinning", "individuals")


def _cases(model: Model, write: Callable[[Process, list[str]], str]) -> list[str]:
    cases = list(_PREAMBLE)
    for index, process in enumerate(model.processes):
        lines: list[str] = []
        value = write(process, lines)
        cases += [f"if process == {index}:", *indented([*lines, f"return {value}"])]
    return cases


def _per_actor(process: Process) -> Node:
    """Slot -1 is the process's scale. A reaction's flux is shared among those who could act."""
    rate = Apply("*", (Slot(-1), process.rate.tree))
    if process.per_capita or process.actor is None:
        return rate
    return Apply("/", (rate, Density(process.actor)))


def _scale(model: Model, process: Process) -> float:
    return (
        1 / model.epsilon
        if process.kind == "move"
        else model.size
        if process.actor is None
        else 1.0
    )


def _others_needed(process: Process) -> dict[int, int]:
    return {s: n for s, n in process.needs.items() if n > (s == process.actor)}


def _unless_able(process: Process, site: _AnyActor, nothing: str, lines: list[str]) -> None:
    for species, needed in _others_needed(process).items():
        lines += [f"if {site.count(Density(species))} < {needed:d}:", f"    return {nothing}"]


def _write_interval(node: Node, low: _AnyActor, high: _AnyActor, lines: list[str]) -> str:
    match node:
        case Slot(index):
            return assign(f"{low.number(1 + index)}, {low.number(1 + index)}", lines)
        case Number(power):
            return f"({power:.1f}, {power:.1f})"
        case Density():
            return assign(f"{low.count(node)} / size, {high.count(node)} / size", lines)
        case TraitValue():
            return assign(f"box[{trait_column(node)}, 0], box[{trait_column(node)}, 1]", lines)
    assert isinstance(node, Apply)
    args = [_write_interval(arg, low, high, lines) for arg in node.args]
    name = NUMPY_NAMES.get(node.operation, "choice")
    if node.operation in _RISING:
        ends = (f"np.{name}({', '.join(f'{arg}[{end}]' for arg in args)})" for end in (0, 1))
        return assign(", ".join(ends), lines)
    return assign(f"intervals.{name}({', '.join(args)})", lines)


def tables(model: Model, histories: bool, follow: int) -> tuple[store.Tables, Array]:
    """The kernel's tables, and its groups while they are empty."""
    processes, patches, sourceless = model.processes, len(model.patches), len(model.species)
    sites = [len(process.patch) for process in processes]
    numbers = [stacked(_scale(model, process), process) for process in processes]
    widths = np.repeat(np.array([len(block) for block in numbers], dtype=np.int64), sites)
    channels = np.zeros(sum(sites), store.CHANNEL)
    channels["process"] = np.repeat(np.arange(len(processes)), sites)
    channels["dest"] = joined([process.dest for process in processes])
    channels["offset"] = np.cumsum(widths) - widths
    owner = joined(
        [
            p.patch * (sourceless + 1) + (sourceless if p.actor is None else p.actor)
            for p in processes
        ]
    )
    order = np.argsort(owner, kind="stable")
    kinds = _kinds(model)
    groups = np.zeros(patches * kinds["strata"].sum(), store.GROUP)
    groups["species"] = np.tile(np.repeat(np.arange(len(kinds)), kinds["strata"]), patches)
    groups["patch"] = np.repeat(np.arange(patches), kinds["strata"].sum())
    key = groups["patch"] * (sourceless + 1) + groups["species"]
    groups["first"] = np.searchsorted(owner[order], key)
    groups["channels"] = np.searchsorted(owner[order], key, side="right") - groups["first"]
    groups["bounds"] = np.cumsum(groups["channels"] + 1) - groups["channels"] - 1
    groups["size"] = groups["species"] == sourceless  # its one member is row 0 of the arena
    watched, watchers = watching(model)
    return store.Tables(
        size=model.size,
        patches=patches,
        strata=len(groups) // patches,
        histories=histories,
        follow=follow,
        numbers=flattened(numbers),
        channels=channels[order],
        processes=np.array([_process_row(model, process) for process in processes], store.PROCESS),
        effects=lineage.effects(model, processes),
        kinds=kinds,
        traits=lineage.traits(model),
        draws=lineage.draw_rows(model),
        scales=np.array([_scales(trait, patches) for trait in model.traits]).reshape(
            -1, patches, 2
        ),
        first_watcher=np.searchsorted(watched, np.arange(patches + 1)),
        watchers=watchers,
    ), groups


def numbers_of(model: Model, processes: Sequence[Process]) -> Array:
    return flattened(stacked(_scale(model, process), process) for process in processes)


def _process_row(model: Model, process: Process) -> tuple[int, ...]:
    redraws = lineage.redrawn_trait(model, process)
    return process.kind == "move", process.actor_dies, process.brood is not None, redraws


def _kinds(model: Model) -> Array:
    kinds = lineage.kinds(model)
    owned = kinds["last_trait"] - kinds["first_trait"]
    kinds["strata"] = 1 + 2 * store.TAIL_STRATA * owned
    kinds["strata"][-1] = any(process.actor is None for process in model.processes)
    kinds["first_stratum"] = np.cumsum(kinds["strata"]) - kinds["strata"]
    for process in model.processes:
        kinds["read"][list(_others_needed(process))] = 1
        for node in densities(_per_actor(process)):
            kinds["summed" if node.where == "total" else "read"][node.species] = 1
    return kinds


def _scales(trait: ResolvedTrait, patches: int) -> Array:
    """Where the strata lie. Any choice is exact, so a rough one from a fixed sample serves."""
    scales, rng = np.ones((patches, 2)), np.random.default_rng(0)
    found: dict[object, tuple[float, float]] = {}
    for patch, distribution in trait.draw.items():
        if distribution not in found:
            sample = np.clip(distribution.sample(rng, 256), *trait.bounds[patch])
            low, median, high = np.quantile(sample, [0.25, 0.5, 0.75])
            drift = np.abs(trait.mutation[patch].sample(rng, 16)).mean() if trait.mutation else 0.0
            found[distribution] = (
                median,
                1 / (max((high - low) / 2.2, 3 * drift) or np.ptp(sample) / 4 or 1),
            )
        scales[patch] = found[distribution]
    return scales
