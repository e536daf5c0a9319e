"""The tree kernel's functions: a few lines for each process, however many patches there are."""

import numpy as np

from ibm.codegen.source import EventRate, Program, flattened, indented, patch_at, program_source
from ibm.kernels.sum_tree import empty_tree
from ibm.kernels.tree import Tables
from patchpop.arrays import Array
from patchpop.expressions.tree import Density, densities
from patchpop.model.core import Model
from patchpop.model.processes import Process

_PREAMBLE = [
    "process, offset, dest = tables.process[channel], tables.offset[channel], tables.dest[channel]",
    "patches, size = len(tables.first) - 1, tables.size",
]


class _AnyChannel:
    def count(self, node: Density) -> str:
        if node.where == "total":
            text, actor = f"tables.totals[{node.species}]", "1.0"
        else:
            patch = patch_at(node.where)
            text, actor = f"counts[{node.species} * patches + {patch}]", f"({patch} == patch)"
        return f"({text} - {actor})" if node.without_actor else text

    def number(self, index: int) -> str:
        return f"tables.numbers[offset + {index}]"


def program(model: Model) -> Program:
    rates = [EventRate(model, process) for process in model.processes]
    tables = _tables(model, rates)

    def with_own_scratch() -> Tables:
        scratch = {name: getattr(tables, name).copy() for name in ("totals", "running", "sums")}
        return tables._replace(**scratch)

    return Program(program_source(_functions(rates), "tree", "replicates"), with_own_scratch)


def _functions(rates: list[EventRate]) -> list[list[str]]:
    site = _AnyChannel()
    rate_cases: list[str] = []
    brood_cases: list[str] = []
    for index, rate in enumerate(rates):
        lines: list[str] = []
        value = rate.write(site, lines)
        rate_cases += [f"if process == {index}:", *indented([*lines, f"return {value}"])]
        if brood := rate.process.brood:
            lines = []
            mean = rate.write_brood(brood, site, lines)
            brood_cases += [f"if process == {index}:", *indented([*lines, f"return {mean}"])]
    return [
        [f"{name}(tables, counts, channel, patch)", *_PREAMBLE, *cases, "return 0.0"]
        for name, cases in (("rate_at", rate_cases), ("brood_at", brood_cases))
    ]


def _tables(model: Model, rates: list[EventRate]) -> Tables:
    processes, patches = model.processes, len(model.patches)
    sites = [len(process.patch) for process in processes]
    patch = joined([process.patch for process in processes])
    order = np.argsort(patch, kind="stable")
    widths = np.repeat(np.array([len(rate.numbers) for rate in rates], dtype=np.int64), sites)
    changes = np.zeros((len(processes), len(model.species)))
    for row, process in zip(changes, processes, strict=True):
        row[list(process.changes)] = list(process.changes.values())
    watched, watchers = watching(model)
    summed = {d.species for p in processes for d in densities(p.rate.tree) if d.where == "total"}
    return Tables(
        size=model.size,
        numbers=flattened(rate.numbers for rate in rates),
        first=np.searchsorted(patch[order], np.arange(patches + 1)),
        process=np.repeat(np.arange(len(processes)), sites)[order],
        dest=joined([process.dest for process in processes])[order],
        offset=(np.cumsum(widths) - widths)[order],
        changes=changes,
        mover=np.array([p.actor if p.kind == "move" else -1 for p in processes], dtype=np.int64),
        breeder=np.array([p.actor if p.brood else -1 for p in processes], dtype=np.int64),
        first_watcher=np.searchsorted(watched, np.arange(patches + 1)),
        watchers=watchers,
        stirs_all=np.array([bool(summed & _totals_changed(p)) for p in processes], dtype=bool),
        totals=np.zeros(len(model.species)),
        running=np.zeros(len(patch)),
        sums=empty_tree(patches),
    )


def joined(indices: list[Array]) -> Array:
    return np.concatenate([np.empty(0, dtype=np.int64), *indices])


def _totals_changed(process: Process) -> set[int | None]:
    if process.kind == "move":
        return set()
    return {*process.changes, process.actor if process.brood else None}


def watching(model: Model) -> tuple[Array, Array]:
    """Sorted pairs of a patch and a patch whose rates read it."""
    patches = len(model.patches)
    pairs = [np.arange(patches) * (patches + 1)]
    for process in model.processes:
        for where in {node.where for node in densities(process.rate.tree)} - {"here", "total"}:
            watched = where if isinstance(where, int) else process.dest
            pairs.append(watched * patches + process.patch)
    return np.divmod(np.unique(joined(pairs)), patches)


def patches_per_event(model: Model) -> float:
    """About how many patches have their rates recomputed after an event."""
    if any(d.where == "total" for p in model.processes for d in densities(p.rate.tree)):
        return len(model.patches)
    return len(watching(model)[0]) / len(model.patches)
