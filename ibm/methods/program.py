"""This module defines what the code generators return for a kernel that keeps only counts.

A *kernel* is the compiled loop over events of a simulation method.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ibm.codegen.kernel_source import KernelSource
from patchpop.arrays import Array
from patchpop.model.lowered.processes import Process


@dataclass(frozen=True)
class CountProgram:
    """A kernel for counts, made for one model.

    `source` is the kernel's source code. `tables` returns the arrays that it reads. They may hold
    scratch space, so each block of replicates asks for its own. `numbers` returns the rates'
    coefficients for the model's processes with other parameter values. `in_lanes`, if there is one,
    is the source of a kernel that runs many replicates side by side, with the same results.
    """

    source: KernelSource
    tables: Callable[[], Any]
    numbers: Callable[[Sequence[Process]], Array]
    in_lanes: KernelSource | None = None
