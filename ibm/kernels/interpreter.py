"""The loop of `ibm.kernels.machine`, as a C function of pointers."""

from typing import TYPE_CHECKING, Any

from numba import cfunc, types

from ibm.kernels.machine import COUNTS, EXTRA, NUMBERS, ON_INTERVALS, ON_NUMBERS, RETURN, WINDOW

if TYPE_CHECKING:  # `ibm.codegen.kernel_source` writes these

    def operate(operation: int, a: float, b: float, c: float) -> float: ...
    def operate_on_intervals(operation: int, a: Any, b: Any, c: Any) -> tuple[float, float]: ...


_SIGNATURE = types.int64(
    types.int64, types.CPointer(types.uint32), *[types.CPointer(types.float64)] * 5
)


@cfunc(_SIGNATURE, cache=True, error_model="numpy")
def advance(
    at: int, code: Any, held: Any, counts: Any, numbers: Any, window: Any, extra: Any
) -> int:
    while True:
        operation, into = code[5 * at], code[5 * at + 1]
        first, second, third = code[5 * at + 2], code[5 * at + 3], code[5 * at + 4]
        a, b = held[first], held[second]
        at += 1
        if ON_NUMBERS <= operation < ON_INTERVALS:
            held[into] = operate(operation - ON_NUMBERS, a, b, held[third])
        elif operation == NUMBERS:
            held[into] = numbers[int(a + b)]
        elif operation == COUNTS:
            held[into] = counts[int(a + b)]
        elif operation == RETURN:
            return into
        elif operation >= ON_INTERVALS:
            ends = (a, held[first + 1]), (b, held[second + 1]), (held[third], held[third + 1])
            held[into], held[into + 1] = operate_on_intervals(operation - ON_INTERVALS, *ends)
        elif operation == WINDOW:
            held[into] = window[int(a + b)]
        elif operation == EXTRA:
            held[into] = extra[int(a + b)]
        elif a == 0:
            at = into
