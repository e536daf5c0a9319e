"""Cells as numbers, with a decimal point or a decimal comma, and never a guess between them."""

import re
from collections.abc import Iterable

from patchpop.errors import InputError

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "-", ".", "?", "<na>"])
_PLAIN = re.compile(
    r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf(inity)?)", re.ASCII | re.IGNORECASE
)
_GROUPS = r"[-+]?[1-9]\d{{0,2}}({0}\d{{3}})+"
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SPACES = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "'": " ", "’": " "}
)


def decimal_mark(cells: Iterable[str], separator: str, given: str | None) -> str:
    """The mark that these cells, all of one file, use."""
    if given is not None:
        if given not in (".", ","):
            raise InputError(f'decimal is "." or ",", not {given!r}.')
        return given
    marked = [cell for cell in cells if "," in cell or "." in cell]
    with_comma = [cell for cell in marked if "," in cell]
    if not with_comma:
        if separator == ";" and marked and all(map(_EITHER.fullmatch, marked)):
            raise _ambiguous(marked[0])
        return "."
    for cell in marked:
        readable = [mark for mark in ".," if number(cell, mark) is not None]
        if len(readable) == 1:
            return readable[0]
    if separator == ";" or not any(map(_EITHER.fullmatch, with_comma)):
        return ","
    raise _ambiguous(with_comma[0])


def check_thousands(column: list[str], mark: str) -> None:
    """Another column's decimal mark is too weak a reason to read 1.250 as 1250."""
    marked = [cell for cell in column if "," in cell or "." in cell]
    if marked and all(_EITHER.fullmatch(cell) and mark not in cell for cell in marked):
        raise _ambiguous(marked[0])


def _ambiguous(cell: str) -> InputError:
    return InputError(
        f"{cell!r} may have a decimal mark or a mark for thousands. "
        'In a model file, add decimal = "," or decimal = "." to say which; or end a decimal with one more 0.'
    )


def number(cell: str, mark: str) -> float | None:
    """None if the cell is no number."""
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    whole, point, fraction = cell.translate(_SPACES).partition(mark)
    other = "," if mark == "." else "."
    if re.fullmatch(_GROUPS.format(f"[ {other}]"), whole):
        whole = whole.replace(" ", "").replace(other, "")
    text = whole + "." * len(point) + fraction
    return float(text) if other not in whole + fraction and _PLAIN.fullmatch(text) else None


def is_number(cell: str) -> bool:
    """Say whether a cell is a number with either decimal mark."""
    return any(number(cell, mark) is not None for mark in ".,")
