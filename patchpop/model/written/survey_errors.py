"""This module reads the text of `error` in `[observed]`, as far as is needed to check a table's values."""

from collections.abc import Collection, Mapping
from typing import Any

from patchpop import checks
from patchpop.errors import InputError, unknown, within
from patchpop.expressions.parser import parse
from patchpop.expressions.tree import Call
from patchpop.laws import LAWS, Law, Presence
from patchpop.parts import Observed

_EXAMPLE = '{ N = "poisson(effort * N * size)" }'


def errors_of(part: Observed, names: Collection[str]) -> Mapping[str, Any]:
    """Return the written error of each species or sum that has one. `names` are those surveyed."""
    if isinstance(part.error, str) and len(names) == 1:
        return dict.fromkeys(names, part.error)
    with within("error"):
        errors = checks.table({} if part.error is None else part.error, _EXAMPLE)
        for name in errors.keys() - {*names}:
            raise unknown("surveyed species", name, names)
    return errors


def law_in(written: Any, kind: str | None) -> Law:
    """Return the law that a `written` error names, for surveys of this `kind`."""
    call = parse(written) if isinstance(written, str) else None
    if not isinstance(call, Call):
        raise InputError(f'must be a distribution, such as "poisson(N * size)", not {written!r}.')
    if call.function not in LAWS:
        raise unknown("distribution", call.function, LAWS)
    law = LAWS[call.function]
    if kind != "occupied":
        return law
    if not law.is_discrete:
        raise InputError(
            f"{call.function} cannot give occupancy. Use bernoulli, as in bernoulli(p * (N > 0)), or a "
            "distribution of counts."
        )
    return Presence(law)
