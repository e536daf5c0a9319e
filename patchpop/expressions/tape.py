"""This module records arithmetic as a list of instructions, a *tape*, for a compiled loop to run.

A `Traced` value stands for a number. NumPy's functions add an instruction when they meet one, so
the ordinary evaluator of expressions, and its exact derivatives, write the tape themselves.
"""

from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from patchpop.arrays import Array

# An instruction's operation is its place in this list. The names are NumPy's, but for the last.
OPERATIONS = (
    *("multiply", "add", "subtract", "divide", "negative", "power", "where"),
    *("minimum", "maximum", "less", "less_equal", "equal", "not_equal", "absolute", "sign"),
    *("exp", "log", "sqrt", "sin", "cos", "tanh", "cosh", "floor", "ceil", "remainder", "series"),
)
# These comparisons need no instructions of their own, since their operands can be swapped.
_MIRRORED = {"greater": "less", "greater_equal": "less_equal"}
_LOGIC = {"bitwise_or": "maximum", "bitwise_and": "minimum"}  # Truth is 0 or 1.


class Tape:
    """A list of instructions, and the registers that they read and write.

    Each instruction is an operation's code, the register for its result, and three operands'
    registers, of which unused ones are 0.
    """

    def __init__(self) -> None:
        self.instructions: list[tuple[int, ...]] = []
        # These are the registers' starting values, with the constants in place.
        self.registers: list[float] = []
        # Each constant and instruction is recorded once, and its result is then reused.
        self._known: dict[Any, Traced] = {}

    def inputs(self, count: int) -> list["Traced"]:
        """Return `count` values in consecutive registers, for the tape's caller to fill."""
        return [self._register(0.0) for _ in range(count)]

    def register_of(self, value: Any) -> int:
        """Return the register that holds a traced value or a plain number."""
        if isinstance(value, Traced):
            return value.register
        number = float(value)
        if number not in self._known:
            self._known[number] = self._register(number)
        return self._known[number].register

    def apply(self, operation: str, *operands: Any) -> Any:
        """Return the result of an operation, with a new instruction only if one is needed."""
        if operation in _MIRRORED:
            operation, operands = _MIRRORED[operation], operands[::-1]
        operation = _LOGIC.get(operation, operation)
        # Multiplying by 1 or adding 0 needs no instruction.
        if operation in ("multiply", "add"):
            neutral = 1 if operation == "multiply" else 0
            for one, other in (operands, operands[::-1]):
                if not isinstance(one, Traced) and one == neutral:
                    return other
        registers = [self.register_of(each) for each in operands]
        key = (OPERATIONS.index(operation), *registers, *[0] * (3 - len(registers)))
        if key not in self._known:
            result = self._known[key] = self._register(0.0)
            self.instructions.append((key[0], result.register, *key[1:]))
        return self._known[key]

    def code(self) -> Array:
        """Return the instructions as an array, with one row of five integers for each."""
        return np.array(self.instructions, np.uint32).reshape(-1, 5)

    def _register(self, value: float) -> "Traced":
        """Add a register that starts at `value`, and return the traced value that it holds."""
        self.registers.append(value)
        return Traced(self, len(self.registers) - 1)


class Traced(NDArrayOperatorsMixin):
    """A number that will be known when the tape runs."""

    def __init__(self, tape: Tape, register: int) -> None:
        self.tape, self.register = tape, register

    def __array_ufunc__(self, function: Any, _: str, *operands: Any, **__: Any) -> Any:
        return self.tape.apply(function.__name__, *operands)

    def __array_function__(self, function: Any, _: Any, operands: Any, __: Any) -> Any:
        return self.tape.apply(function.__name__, *operands)
