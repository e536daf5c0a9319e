"""This module translates generated functions into instructions for `ibm.kernels.machine`.

It reads the very text that would be compiled, so the two cannot come to differ. That text holds only
assignments, and branches that end in a return. An instruction is five whole numbers: the operation,
the register for its result, and the registers of three operands. A register holds one float, and an
interval takes two registers in a row.

The generated functions compute a model's rates and bounds on them. An interval is a pair (least,
largest), and `pick(test, a, b)` is `a if test else b` without a branch.
"""

import ast
import gc
import itertools
import threading
from collections import ChainMap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ibm.kernels import machine
from ibm.kernels.machine import Machine
from patchpop.expressions import intervals
from patchpop.expressions.tree import NUMPY_NAMES

_PARSING = threading.Lock()
Value = Any  # A value is the index of a register, or a tuple of values.
# Each operation is named by its Python source, in terms of the operands a, b and c.
_SYMBOLS: dict[type, str] = {
    ast.Mult: "a * b",
    ast.Add: "a + b",
    ast.Sub: "a - b",
    ast.Div: "a / b",
    ast.BitAnd: "(a != 0) & (b != 0)",
    ast.Lt: "a < b",
    ast.LtE: "a <= b",
    ast.GtE: "a >= b",
    ast.Eq: "a == b",
    ast.NotEq: "a != b",
    ast.USub: "-a",
}
_COPY, _SELECT = "a", "pick(a != 0, b, c)"
# The commonest pairs of operations each take a single instruction.
_PRODUCT, _LESSER = "a * b * c", "pick(a < b, a, b)"
# This is the number of operands of each NumPy function that a rate can call.
_ARITY = {name: getattr(np, name).nin for name in sorted({*NUMPY_NAMES.values()})}


def _call(name: str, arity: int) -> str:
    """Return the source of a call with this many operands, such as "max(a, b)"."""
    return f"{name}({', '.join('abc'[:arity])})"


# An operation's place in one of these two lists gives its code.
ON_NUMBERS = [_PRODUCT, _LESSER, *_SYMBOLS.values(), _COPY, _SELECT, "max(a, b)"]
ON_NUMBERS += [_call(f"np.{name}", arity) for name, arity in _ARITY.items()]
ON_NUMBERS += ["series.value_at(a, b)"]
ON_INTERVALS = [
    _call(f"intervals.{name}", arity)
    for name, arity in (_ARITY | {"choice": 3}).items()
    if hasattr(intervals, name)
]
ON_INTERVALS += ["series.range_over(a, b)"]
# This says which of the interpreter's arrays each name in the source means.
_ARRAYS = {
    **dict.fromkeys(("counts", "ranges", "tables.fixed"), machine.COUNTS),
    **dict.fromkeys(("numbers", "tables.numbers"), machine.NUMBERS),
    **dict.fromkeys(("tables.totals", "traits", "box"), machine.EXTRA),
    "window": machine.WINDOW,
}


def assemble(functions: Sequence[str], constants: Sequence[int]) -> Machine:
    """Return a machine that runs `functions`, which are given as source and called by their index.

    `constants` are the model's whole numbers that a compiled kernel would have in its source.
    """
    assembler = _Assembler()
    entries = [assembler.function(_parsed(text)) for text in functions]
    return Machine(
        np.array(assembler.code, dtype=np.uint32),
        np.array(entries, dtype=np.int64),
        np.array(constants, dtype=np.int64),
        # One spare register follows, since an operation on intervals reads one past each operand.
        np.array([*assembler.registers, 0.0]),
    )


def _parsed(text: str) -> ast.stmt:
    """Return the syntax tree of one function's source.

    Python 3.11's parser fails if a garbage collection lets another thread into it. So this holds a
    lock, and suspends collection.
    """
    with _PARSING:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return ast.parse(text).body[0]
        finally:
            if was_collecting:
                gc.enable()


def _registers_of(value: Value) -> Iterator[int]:
    """Yield the registers of a value in order, however its tuples are nested."""
    if isinstance(value, tuple):
        for part in value:
            yield from _registers_of(part)
    else:
        yield value


class _Assembler:
    """The instructions (`code`) and the registers' first values, built up one function at a time."""

    def __init__(self) -> None:
        self.code: list[list[int]] = []
        self.registers = [0.0] * len(machine.INPUTS)
        self._constants: dict[str, int] = {}
        self._inputs: dict[Any, Value] = {name: k for k, name in enumerate(machine.INPUTS)}
        # A function's argument `channel` or `term` is read from register 0.
        self._inputs |= {"channel": 0, "term": 0}
        # This finds the registers that hold a variable, or the result of an earlier instruction.
        self._known: ChainMap[Any, Value] = ChainMap()
        self._results: Value = None  # The present function returns its value in these registers.

    def function(self, node: Any) -> int:
        """Translate a function's syntax tree, and return the index of its first instruction."""
        entry, self._known, self._results = len(self.code), ChainMap({}, self._inputs), None
        self._block(node.body)
        # Later functions can read these results by name, as `spans` holds what `spans_in` last gave.
        self._inputs[node.name.removesuffix("_in")] = self._results
        return entry

    def _block(self, statements: list[Any]) -> None:
        """Translate assignments, branches and returns. A function's returns all fill the same registers."""
        for node in statements:
            match node:
                case ast.Assign([ast.Name(name)], value) if name not in ("site", *machine.INPUTS):
                    self._known[name] = self._value(value)
                case ast.Assign():
                    pass  # This unpacks the inputs, which the caller has already set.
                case ast.If(test, body):
                    skip = [machine.SKIP_UNLESS, 0, self._value(test), 0, 0]
                    self.code.append(skip)
                    # The branch may be skipped, so what it works out is forgotten after it.
                    self._known = self._known.new_child()
                    self._block(body)
                    self._known = self._known.parents
                    skip[1] = len(self.code)  # The jump goes to the instruction after the branch.
                case _:  # This is a return statement.
                    value = self._value(node.value)
                    self._results = self._copied(value, self._results)
                    self.code.append([machine.RETURN, next(_registers_of(self._results)), 0, 0, 0])

    def _value(self, node: Any) -> Value:
        """Add the instructions that work out an expression, and return the registers of its value."""
        match node:
            case ast.Name(name):
                return self._known[name]
            case ast.Constant():
                return self._constant(node.value)
            case ast.Attribute(ast.Name("np"), name):
                return self._constant(getattr(np, name))
            case ast.Tuple(parts):
                return tuple(map(self._value, parts))
            case ast.BinOp(ast.BinOp(a, ast.Mult(), b), ast.Mult(), c):
                return self._apply(_PRODUCT, *map(self._value, (a, b, c)))
            case ast.IfExp(ast.Compare(ast.Name(a), [ast.Lt()], [ast.Name(b)]), yes, no) if (
                a == _name(yes) and b == _name(no)
            ):
                return self._apply(_LESSER, self._known[a], self._known[b])
            case ast.BinOp(left, symbol, right) | ast.Compare(left, [symbol], [right]):
                return self._apply(_SYMBOLS[type(symbol)], self._value(left), self._value(right))
            case ast.UnaryOp(symbol, operand):
                return self._apply(_SYMBOLS[type(symbol)], self._value(operand))
            case ast.IfExp(test, yes, no) | ast.Call(ast.Name("pick"), [test, yes, no]):
                return self._apply(_SELECT, *map(self._value, (test, yes, no)))
            case ast.Call(ast.Attribute(_, "uint64"), [index]):
                return self._value(index)
            case ast.Call(function, args):
                return self._apply(_call(_name(function), len(args)), *map(self._value, args))
            case ast.Subscript(array, index) if _name(array) in _ARRAYS:
                return self._emit(_ARRAYS[_name(array)], *self._addends(_name(array), index))
        # What remains is an element of a tuple, such as one end of an interval.
        return self._value(node.value)[node.slice.value]

    def _addends(self, array: str, index: Any) -> tuple[int, int]:
        """Return two registers whose sum is the place of `array[index]` in the flattened array."""
        match index:
            case ast.Tuple([row, column]):
                # "ranges" and "box" have the two ends of an interval in each row. Any other array
                # with two axes has a column for each patch.
                width = self._constant(2) if array in ("ranges", "box") else self._known["patches"]
                return self._apply("a * b", self._value(row), width), self._value(column)
            case ast.BinOp(left, ast.Add(), right):
                return self._value(left), self._value(right)
        return self._value(index), self._constant(0)

    def _apply(self, operation: str, *args: Value) -> Value:
        """Add an operation on numbers or on intervals, and return the register or the pair for its result."""
        if operation not in ON_INTERVALS:
            return self._emit(machine.ON_NUMBERS + ON_NUMBERS.index(operation), *args)
        # An interval whose ends are not in adjacent registers is first copied into two that are.
        lows = [low if high == low + 1 else self._copied((low, high))[0] for low, high in args]
        low = self._emit(machine.ON_INTERVALS + ON_INTERVALS.index(operation), *lows, width=2)
        return low, low + 1

    def _emit(self, operation: int, *args: int, width: int = 1) -> int:
        """Add an instruction whose result takes `width` new registers, and return the first of them.

        If the same instruction has already been worked out, its result is used again.
        """
        key = (operation, *args)
        if key not in self._known:
            self._known[key] = len(self.registers)
            operands = (*args, 0, 0, 0)[:3]  # Unused operands are given as register 0.
            self.code.append([operation, len(self.registers), *operands])
            self.registers.extend(itertools.repeat(0.0, width))
        return self._known[key]

    def _copied(self, value: Value, into: Value = None) -> Value:
        """Copy `value` to the registers `into`, or to new adjacent ones, and return those registers."""
        if isinstance(value, tuple):
            return tuple(map(self._copied, value, into or [None] * len(value)))
        if into is None:
            into = len(self.registers)
            self.registers.append(0.0)
        self.code.append([machine.ON_NUMBERS + ON_NUMBERS.index(_COPY), into, value, 0, 0])
        return into

    def _constant(self, number: Any) -> int:
        """Return the register that holds this number, and add one if there is none."""
        key = repr(float(number))
        if key not in self._constants:
            self._constants[key] = len(self.registers)
            self.registers.append(float(number))
        return self._constants[key]


def _name(node: Any) -> str:
    """Return the dotted name of a variable or an attribute, or an empty string for any other node."""
    if isinstance(node, ast.Attribute):
        return f"{_name(node.value)}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""
