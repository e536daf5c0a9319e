"""This module translates formulas between SBML and patchpop.

`as_text` turns libSBML's syntax trees into the text of a model file, and `as_mathml` turns patchpop's
trees into MathML. The `kind` of a libSBML node is the name of its type without "AST_", such as "PLUS".
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from patchpop.errors import InputError
from patchpop.expressions.parser import MAX_LENGTH
from patchpop.expressions.tree import COMPARISONS, LOGIC, Apply, Node, Number, Time
from patchpop.sbml import library

_RELATIONS = {"LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">=", "EQ": "==", "NEQ": "!="}
# These operators take any number of arguments. Each has a sign, and a value for no arguments.
_CHAINS = {
    "PLUS": ("+", "0"),
    "TIMES": ("*", "1"),
    "LOGICAL_AND": ("and", "1"),
    "LOGICAL_OR": ("or", "0"),
}
_COSH = "((exp({0}) + exp(-{0})) / 2)"
# These are the templates of the operators that take a fixed number of arguments.
_FORMS = {
    **{
        f"FUNCTION_{name.upper()}": f"{name}({{0}})"
        for name in ("exp", "sin", "cos", "tanh", "abs", "floor")
    },
    **dict.fromkeys(("POWER", "FUNCTION_POWER"), "({0}^{1})"),
    "DIVIDE": "({0} / {1})",
    "LOGICAL_NOT": "(not {0})",
    "LOGICAL_IMPLIES": "((not {0}) or {1})",
    "FUNCTION_CEILING": "ceil({0})",
    "FUNCTION_LN": "log({0})",
    "FUNCTION_LOG": "(log({1}) / log({0}))",
    "FUNCTION_ROOT": "({1}^(1 / {0}))",
    "FUNCTION_TAN": "(sin({0}) / cos({0}))",
    "FUNCTION_SEC": "(1 / cos({0}))",
    "FUNCTION_CSC": "(1 / sin({0}))",
    "FUNCTION_COT": "(cos({0}) / sin({0}))",
    "FUNCTION_SINH": f"(tanh({{0}}) * {_COSH})",  # a difference of exponentials cancels near 0
    "FUNCTION_COSH": _COSH,
    "FUNCTION_SECH": f"(1 / {_COSH})",
    "FUNCTION_CSCH": f"(1 / tanh({{0}}) / {_COSH})",
    "FUNCTION_COTH": "(1 / tanh({0}))",
    "FUNCTION_QUOTIENT": "(floor({0} / {1}) if {0} / {1} > 0 else ceil({0} / {1}))",
    "FUNCTION_REM": "(mod({0}, abs({1})) if {0} > 0 else -mod(-{0}, abs({1})))",
    "CONSTANT_TRUE": "1",
    "CONSTANT_FALSE": "0",
    "CONSTANT_E": repr(math.e),
    "CONSTANT_PI": repr(math.pi),
    "NAME_AVOGADRO": "6.02214179e23",  # SBML fixes this value.
}
# To keep the parsed tree shallow, a chain with more operands than this is bracketed in groups.
_LONGEST_CHAIN = 24
_GROUP_SIZE = 8  # Each such group has at most this many operands.
# More subtractions in a row than this are written as a sum of negated terms, which can be grouped.
_MOST_SUBTRACTIONS = 8


def numeral(value: float) -> str:
    """Return `value` as the text of a formula, even if it is negative, infinite or NaN."""
    if math.isnan(value):
        return "(0 / 0)"
    text = "1e999" if math.isinf(value) else repr(abs(float(value))).removesuffix(".0")
    return f"(-{text})" if value < 0 else text


@functools.cache
def _kinds() -> dict[int, str]:
    """Return the kind of node that each of libSBML's type codes stands for."""
    sbml = library()
    return {
        getattr(sbml, name): name.removeprefix("AST_")
        for name in dir(sbml)
        if name.startswith("AST_") and not name.startswith("AST_TYPECODE")
    }


def as_text(
    node: Any, model: Any, symbol: Callable[[str | None], str], calling: tuple[str, ...] = ()
) -> str:
    """Return libSBML's syntax tree `node` as the text of a patchpop formula.

    `symbol` returns the text for an id, or for the time if it is given None. Calls of the functions
    that `model` defines are written out in place. `calling` names the functions that are being written
    out already, so that recursion can be refused.
    """
    if node is None:
        raise InputError("its math is missing. Add it.")
    kind = _kinds().get(node.getType(), "")
    if node.isNumber():
        return numeral(node.getValue())
    if kind in ("NAME", "NAME_TIME"):
        return symbol(node.getName() if kind == "NAME" else None)
    # A difference a - b - c - ... nests as deeply as a sum, so it is unrolled without recursion.
    subtracted: list[str] = []
    while kind == "MINUS" and _kinds().get(node.getType()) == kind and node.getNumChildren() == 2:
        subtracted.insert(0, as_text(node.getChild(1), model, symbol, calling))
        node = node.getChild(0)
    if subtracted:
        first = as_text(node, model, symbol, calling)
        if len(subtracted) > _MOST_SUBTRACTIONS:
            kind = "PLUS"
            args = [first, *(f"(-{term})" for term in subtracted)]
        else:
            args = [first, *subtracted]
    else:
        args = [as_text(child, model, symbol, calling) for child in _operands(node, kind)]
    text = (
        _inlined_call(node.getName(), args, model, symbol, calling)
        if kind == "FUNCTION"
        else _operator_text(kind, args)
    )
    if text is None:
        name = (
            "a delay"
            if kind == "FUNCTION_DELAY"
            else f"{node.getName() or kind.lower()} with {len(args)} arguments"
        )
        raise InputError(f"it uses {name}, which patchpop cannot simulate. Rewrite it without.")
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"written out, it passes {MAX_LENGTH:,} characters, the limit. Simplify it."
        )
    return text


def _operands(node: Any, kind: str) -> Iterator[Any]:
    """Yield the operands of `node` in order, flattening nested uses of one associative operator.

    A long sum often comes as sums within sums, deeper than Python's recursion goes.
    """
    pending = [node.getChild(at) for at in reversed(range(node.getNumChildren()))]
    while pending:
        child = pending.pop()
        if kind in _CHAINS and child.getType() == node.getType() and child.getNumChildren():
            pending += [child.getChild(at) for at in reversed(range(child.getNumChildren()))]
        else:
            yield child


def _operator_text(kind: str, args: list[str]) -> str | None:
    """Return the text of the operator `kind` applied to `args`, or None if it cannot be translated."""
    if kind in _CHAINS:
        sign, neutral = _CHAINS[kind]
        separator = f" {sign} "
        while len(args) > _LONGEST_CHAIN:
            groups = [args[at : at + _GROUP_SIZE] for at in range(0, len(args), _GROUP_SIZE)]
            args = [f"({separator.join(group)})" for group in groups]
        if len(args) > 1:
            return f"({separator.join(args)})"
        return args[0] if args else neutral
    if kind == "MINUS" and args:
        return f"(-{args[0]})" if len(args) == 1 else f"({' - '.join(args)})"
    if sign := _RELATIONS.get(kind.removeprefix("RELATIONAL_"), ""):
        return _operator_text(
            "LOGICAL_AND", [f"({a} {sign} {b})" for a, b in itertools.pairwise(args)]
        )
    if kind == "LOGICAL_XOR":
        return f"mod({_operator_text('PLUS', [f'({arg} != 0)' for arg in args])}, 2)"
    if kind in ("FUNCTION_MIN", "FUNCTION_MAX") and args:
        return f"{kind[-3:].lower()}({', '.join(args)})" if len(args) > 1 else args[0]
    if kind == "FUNCTION_PIECEWISE":
        pieces = "".join(
            f"{value} if {test} else " for value, test in zip(args[::2], args[1::2], strict=False)
        )
        return f"({pieces}{args[-1] if len(args) % 2 else numeral(math.nan)})"
    form = _FORMS.get(kind, "")
    arity = ("{0}" in form) + ("{1}" in form)
    return form.format(*args) if form and len(args) == arity else None


def _inlined_call(
    name: str,
    args: list[str],
    model: Any,
    symbol: Callable[[str | None], str],
    calling: tuple[str, ...],
) -> str:
    """Return the body of the model's function `name` as text, with `args` in place of its arguments."""
    function = model.getFunctionDefinition(name)
    if function is None or name in calling or function.getNumArguments() != len(args):
        raise InputError(
            f"the function {name} is not defined with {len(args)} arguments, or calls itself."
        )
    given: Mapping[str | None, str] = {
        function.getArgument(i).getName(): arg for i, arg in enumerate(args)
    }
    return as_text(
        function.getBody(), model, lambda id_: given.get(id_) or symbol(id_), (*calling, name)
    )


# These are the MathML tags of the operations that MathML names differently from patchpop.
_TAGS = {
    **{sign: name.lower() for name, sign in _RELATIONS.items()},
    **{"+": "plus", "-": "minus", "*": "times", "/": "divide", "^": "power", "negate": "minus"},
    **{"log": "ln", "sqrt": "root", "ceil": "ceiling"},
}


def applied(tag: str, *args: str) -> str:
    """Return the MathML that applies the operator `tag` to `args`."""
    return f"<apply><{tag}/>{''.join(args)}</apply>"


def chosen(yes: str, test: str, no: str) -> str:
    """Return the MathML whose value is `yes` if `test` holds, and `no` otherwise."""
    return f"<piecewise><piece>{yes}{test}</piece><otherwise>{no}</otherwise></piecewise>"


def constant(value: float) -> str:
    """Return the MathML of the number `value`, which may be infinite."""
    if math.isinf(value):
        return "<infinity/>" if value > 0 else applied("minus", "<infinity/>")
    return f"<cn>{float(value)!r}</cn>"


def as_mathml(node: Node, leaf: Callable[[Any], str]) -> str:
    """Return patchpop's tree `node` as MathML whose value is a number.

    `leaf` returns the MathML of any node that is not a number, the time or an operation.
    """
    if isinstance(node, Number):
        return constant(node.value)
    if isinstance(node, Time):
        return '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
    if not isinstance(node, Apply):
        return leaf(node)
    if node.operation in COMPARISONS or node.operation in LOGIC:
        return chosen(constant(1), as_test(node, leaf), constant(0))
    if node.operation == "if":
        return chosen(
            as_mathml(node.args[1], leaf),
            as_test(node.args[0], leaf),
            as_mathml(node.args[2], leaf),
        )
    args = [as_mathml(arg, leaf) for arg in node.args]
    if node.operation == "mod":
        return applied(
            "minus", args[0], applied("times", args[1], applied("floor", applied("divide", *args)))
        )
    return applied(_TAGS.get(node.operation, node.operation), *args)


def as_test(node: Node, leaf: Callable[[Any], str]) -> str:
    """Return `node` as MathML whose value is true or false, since SBML keeps truth apart from numbers.

    Any number but 0 is true. `leaf` translates the nodes that are not numbers, the time or operations.
    """
    if isinstance(node, Apply) and node.operation in COMPARISONS:
        return applied(_TAGS[node.operation], *(as_mathml(arg, leaf) for arg in node.args))
    if isinstance(node, Apply) and node.operation in LOGIC:
        return applied(node.operation, *(as_test(arg, leaf) for arg in node.args))
    return applied("neq", as_mathml(node, leaf), constant(0))
