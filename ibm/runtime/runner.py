"""Interpret a model's rates until compiling them would repay the wait."""

import sys
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from ibm.codegen.kernel_source import KernelSource, interpreter_source
from ibm.kernels.machine import Machine
from ibm.runtime.job import Job
from patchpop import compiling

STEPS_WORTH_COMPILING = 4e6
_SECONDS_PER_LINE, _LEAST_SECONDS = 0.01, 1.0  # of interpreting, before it gives way
_interpreted: defaultdict[int, float] = defaultdict(float)  # seconds so far, by the source's hash


class Runner:
    """Calls a kernel for one thread. Which form it takes changes the speed, and never the numbers."""

    def __init__(self, source: KernelSource, job: Job, expected_steps: float) -> None:
        self._source, self._announce = source, None if job.progress is False else _announce
        self._is_long = job.is_one_of_many or expected_steps > STEPS_WORTH_COMPILING
        self._machine: Machine | None = None

    def __call__(self, arguments_for: Callable[[Machine | None], tuple[Any, ...]]) -> Any:
        """`arguments_for` gives the kernel's arguments: with the machine, if the rates are interpreted."""
        special, general = self._source.special, self._source.general
        patience = max(_LEAST_SECONDS, _SECONDS_PER_LINE * self._source.lines)
        is_repaid = self._is_long or _interpreted[hash(special)] > patience
        if general is None or is_repaid or compiling.holds(special):
            arguments = arguments_for(None)
            return compiling.compiled(special, arguments, self._announce)(*arguments)
        if self._machine is None:
            address = compiling.compiled(interpreter_source(), None, self._announce).address
            self._machine = self._source.machine()._replace(interpreter=address)
        arguments = arguments_for(self._machine)
        advance, began = compiling.compiled(general, arguments, self._announce), time.perf_counter()
        result = advance(*arguments)
        _interpreted[hash(special)] += time.perf_counter() - began
        return result


def _announce() -> None:
    print(compiling.NOTICE, file=sys.stderr)
