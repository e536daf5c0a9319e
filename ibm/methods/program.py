"""A count kernel, made for one model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ibm.codegen.kernel_source import KernelSource
from patchpop.arrays import Array
from patchpop.model.lowered.processes import Process


@dataclass(frozen=True)
class CountProgram:
    source: KernelSource
    # Tables may hold scratch space, so each block of replicates asks for its own.
    tables: Callable[[], Any]
    numbers: Callable[[Sequence[Process]], Array]  # for the same processes with other values
    in_lanes: KernelSource | None = None  # it gives the same numbers for many replicates at once
