"""This module holds the loop that runs the register machine's instructions, as a C function."""

from typing import TYPE_CHECKING, Any

from numba import cfunc, types

from ibm.kernels.machine import COUNTS, EXTRA, NUMBERS, ON_INTERVALS, ON_NUMBERS, RETURN, WINDOW

if TYPE_CHECKING:  # `ibm.codegen.kernel_source` writes these two functions.
    # They apply the operation with this index to three numbers, or to three (low, high) pairs.
    def operate(operation: int, a: float, b: float, c: float) -> float: ...
    def operate_on_intervals(operation: int, a: Any, b: Any, c: Any) -> tuple[float, float]: ...


# An instruction holds its operation, its result's register, and its three operands' registers.
_INSTRUCTION_WORDS = 5
_SIGNATURE = types.int64(
    types.int64, types.CPointer(types.uint32), *[types.CPointer(types.float64)] * 5
)


@cfunc(_SIGNATURE, cache=True, error_model="numpy")
def advance(
    at: int, code: Any, registers: Any, counts: Any, numbers: Any, window: Any, extra: Any
) -> int:
    """Run the instructions in `code` from index `at`, and return the register of the first result.

    All arguments but `at` are pointers. Instructions can load from the last four.

    `registers` is the working memory. `numbers` holds the rates' coefficients, and `window` the
    ranges in which bounds on the rates must hold. The caller chooses `extra`, such as an
    individual's traits. A load's index is the sum of its first two operands. An interval takes two
    adjacent registers, for its low and high ends.
    """
    while True:
        word = _INSTRUCTION_WORDS * at
        operation, into = code[word], code[word + 1]
        first, second, third = code[word + 2], code[word + 3], code[word + 4]
        a, b = registers[first], registers[second]
        at += 1
        if ON_NUMBERS <= operation < ON_INTERVALS:
            registers[into] = operate(operation - ON_NUMBERS, a, b, registers[third])
        elif operation == NUMBERS:
            registers[into] = numbers[int(a + b)]
        elif operation == COUNTS:
            registers[into] = counts[int(a + b)]
        elif operation == RETURN:
            return into
        elif operation >= ON_INTERVALS:
            ends = (
                (a, registers[first + 1]),
                (b, registers[second + 1]),
                (registers[third], registers[third + 1]),
            )
            registers[into], registers[into + 1] = operate_on_intervals(
                operation - ON_INTERVALS, *ends
            )
        elif operation == WINDOW:
            registers[into] = window[int(a + b)]
        elif operation == EXTRA:
            registers[into] = extra[int(a + b)]
        elif a == 0:  # Only SKIP_UNLESS is left, and `into` is the instruction to jump to.
            at = into
