"""This module reads cells as numbers, with a decimal point or a decimal comma.

It never guesses between them: where 1,250 could be read either way, it is refused.
"""

import re
from collections.abc import Iterable

from patchpop.errors import InputError

# These cells, in lower case, mean that a value is missing.
MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "-", ".", "?", "<na>"])
_PLAIN = re.compile(
    r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf(inity)?)", re.ASCII | re.IGNORECASE
)
# This matches digits in groups of three, once the pattern of their separator is filled in.
_GROUPS = r"[-+]?[1-9]\d{{0,2}}({0}\d{{3}})+"
# In a number such as 1,250 or 1.250, the mark may be for decimals or for thousands.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# This makes a typographic minus plain, and turns other marks for thousands into spaces.
_SPACES = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "'": " ", "’": " "}
)


def decimal_mark(cells: Iterable[str], separator: str, given: str | None) -> str:
    """Return the decimal mark, "." or ",", that these `cells` of one file use.

    `given` is the user's own choice, if there is one. The file's `separator` is a clue, since
    semicolons usually go with decimal commas. Cells that leave the mark in doubt are refused.
    """
    if given is not None:
        if given not in (".", ","):
            raise InputError(f'decimal is "." or ",", not {given!r}.')
        return given
    marked = [cell for cell in cells if "," in cell or "." in cell]
    with_comma = [cell for cell in marked if "," in cell]
    if not with_comma:
        if separator == ";" and marked and all(map(_AMBIGUOUS.fullmatch, marked)):
            raise _ambiguous(marked[0])
        return "."
    for cell in marked:
        readable = [mark for mark in ".," if number(cell, mark) is not None]
        if len(readable) == 1:
            return readable[0]
    if separator == ";" or not any(map(_AMBIGUOUS.fullmatch, with_comma)):
        return ","
    raise _ambiguous(with_comma[0])


def check_thousands(column: list[str], mark: str) -> None:
    """Refuse a `column` whose only marks would be read as thousands but could be decimal.

    The file's decimal `mark` then comes from another column, which is too weak a reason to read
    1.250 as 1250.
    """
    marked = [cell for cell in column if "," in cell or "." in cell]
    if marked and all(_AMBIGUOUS.fullmatch(cell) and mark not in cell for cell in marked):
        raise _ambiguous(marked[0])


def _ambiguous(cell: str) -> InputError:
    """Return the error for a `cell` whose mark may be for decimals or for thousands."""
    return InputError(
        f"{cell!r} may have a decimal mark or a mark for thousands. "
        'In a model file, add decimal = "," or decimal = "." to say which; or end a decimal with one more 0.'
    )


def number(cell: str, mark: str) -> float | None:
    """Return the number in `cell`, read with this decimal `mark`, or None if it is no number.

    Thousands may be set off by spaces, apostrophes or the other mark.
    """
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    integer_part, point, fraction = cell.translate(_SPACES).partition(mark)
    other_mark = "," if mark == "." else "."
    if re.fullmatch(_GROUPS.format(f"[ {other_mark}]"), integer_part):
        integer_part = integer_part.replace(" ", "").replace(other_mark, "")
    text = f"{integer_part}.{fraction}" if point else integer_part
    return (
        float(text)
        if other_mark not in integer_part + fraction and _PLAIN.fullmatch(text)
        else None
    )


def is_number(cell: str) -> bool:
    """Say whether a cell is a number with either decimal mark."""
    return any(number(cell, mark) is not None for mark in ".,")
