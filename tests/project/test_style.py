"""Rules of the code's style that ruff and import-linter cannot hold."""

import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]
SOURCE = [
    path
    for package in ("patchpop", "ibm", "meanfield", "experiments")
    for path in sorted((ROOT / package).rglob("*.py"))
]
MOST_FILES = 20
# A float outside this range is nearly always a tolerance or a limit, and so needs a name.
PLAIN_NUMBERS = 1e-3, 1e6


def is_unnamed_tolerance(node):
    low, high = PLAIN_NUMBERS
    is_float = isinstance(node, ast.Constant) and isinstance(node.value, float)
    return is_float and node.value != 0 and not low < node.value < high


def is_sequence_times_condition(node):
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    sides = node.left, node.right
    has_sequence = any(
        isinstance(side, ast.List | ast.Tuple | ast.JoinedStr)
        or (isinstance(side, ast.Constant) and isinstance(side.value, str))
        for side in sides
    )
    has_condition = any(
        isinstance(side, ast.Compare | ast.BoolOp)
        or ast.unparse(side).startswith(("bool(", "not "))
        for side in sides
    )
    return has_sequence and has_condition


def faults_in(text):
    """Return the lines of a module's functions that break either rule."""
    functions = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.FunctionDef)]
    nodes = [node for function in functions for node in ast.walk(function)]
    return sorted(
        {
            node.lineno
            for node in nodes
            if is_unnamed_tolerance(node) or is_sequence_times_condition(node)
        }
    )


def test_no_folder_has_too_many_modules():
    counts = Counter(path.parent for path in [*SOURCE, *(ROOT / "tests").rglob("*.py")])
    assert [folder for folder, count in counts.items() if count > MOST_FILES] == []


def test_tolerances_have_names_and_conditions_are_spelt_out():
    found = {path.relative_to(ROOT): faults_in(path.read_text("utf-8")) for path in SOURCE}
    assert {path: lines for path, lines in found.items() if lines} == {}


def test_those_faults_are_found():
    text = (
        "SMALL = 1e-9\ndef f(x):\n    y = x + 1e-9\n    z = [x] * (y > SMALL)\n    return [z] * 2"
    )
    assert faults_in(text) == [3, 4]
