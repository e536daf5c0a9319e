"""This module reads `[fit]`, which names what is estimated, with its bounds and its prior.

A *prior* is the distribution of a parameter before the data are seen. A *target* is a name as
`--set` takes it, such as `r`, `r[rich]` or `N.initial`.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from patchpop import checks
from patchpop.errors import InputError, unknown, within
from patchpop.expressions.binding import Scope
from patchpop.model.lowered.distributions import Distribution, distributions
from patchpop.model.written import document
from patchpop.model.written.model import WrittenModel
from patchpop.model.written.overrides import apply, split_target

_KEYS = ("prior", "bounds")
_FORMS = 'a range such as [0.1, 10], or a prior such as "lognormal(0, 1)"'
# These settings are no numbers, or decide which surveys there are.
_NOT_ESTIMATED = ("title", "until", "removed")
_KEYS_NOT_ESTIMATED = ("initial_draw", "signed", "draw", "within")


@dataclass(frozen=True)
class Free:
    """A `target` that is estimated between `low` and `high`. With no `prior`, that is uniform."""

    target: str
    low: float
    high: float
    prior: Distribution | None = None


def free_parameters(model: WrittenModel) -> tuple[Free, ...]:
    """Return the entries of the model's `[fit]`, or raise an error that names the one at fault."""
    with within("fit"):
        entries = list(fit_entries(checks.table(model.fit, "[fit]")))
    content = document.content(model) if entries else {}
    found: dict[tuple[Any, ...], Free] = {}
    for target, written in entries:
        with within(f"fit.{target}"):
            _check_target(model, content, target)
            if split_target(target) in found:
                raise InputError(
                    f"it is the same as {found[split_target(target)].target}. Keep one."
                )
            found[split_target(target)] = _free(target, written)
    return tuple(found.values())


def fit_entries(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each target with its entry, where a bare range or prior has become a table."""
    for key, written in table.items():
        # TOML reads `N.initial = ...` as a table within a table.
        is_nested = isinstance(written, Mapping) and written and not written.keys() & _KEYS
        if is_nested and all(isinstance(each, tuple | str | Mapping) for each in written.values()):
            yield from ((f"{key}.{rest}", inner) for rest, inner in fit_entries(written))
        elif isinstance(written, str | tuple):
            yield str(key), {"prior" if isinstance(written, str) else "bounds": written}
        else:
            yield str(key), written


def _check_target(model: WrittenModel, content: dict[str, Any], target: str) -> None:
    """Refuse a `target` that the model, whose dict is `content`, lacks or cannot estimate."""
    name = split_target(target)[0]
    is_setting = name in _NOT_ESTIMATED and name not in model.parameters
    if is_setting or ("." in name and name.rpartition(".")[2] in _KEYS_NOT_ESTIMATED):
        raise InputError("it cannot be estimated. Name a parameter, a start or a rate.")
    if name in model.random:
        raise InputError(
            f'{name} is random. Estimate the parameters in its draw, as m in "normal(m, 1)".'
        )
    # A species that starts from a survey would warn of being set, and has a start in any case.
    apply({**content, "observed": {}}, model.patches, [(target, 1.0)], {})


def _free(target: str, written: Any) -> Free:
    """Return one entry of `[fit]`, from its table of a prior, bounds or both."""
    if not isinstance(written, Mapping) or not written:
        raise InputError(f"must be {_FORMS}, not {written!r}.")
    for key in written.keys() - {*_KEYS}:
        raise unknown("key", key, _KEYS)
    bounds = written.get("bounds", (-math.inf, math.inf))
    is_pair = isinstance(bounds, tuple) and len(bounds) == 2 and all(map(checks.is_number, bounds))
    if not (is_pair and bounds[0] < bounds[1]):
        shown = list(bounds) if isinstance(bounds, tuple) else bounds
        raise InputError(
            f"a range is two numbers with the lower first, as [0.1, 10], not {shown!r}."
        )
    low, high = map(checks.as_float, bounds)
    if "prior" not in written:
        return Free(target, low, high)
    prior = distributions(
        written["prior"], {}, Scope({"every": 0}, {}, ()), np.zeros(1, int), False
    )[0]
    if prior.kind == "choice":
        raise InputError(
            f"the prior {written['prior']!r} is not spread over a range. Give {_FORMS}. To fix a value, "
            "leave it out of [fit]."
        )
    if not prior.chance_within(low, high) > 0:
        raise InputError(
            f"the prior has no weight between {low:g} and {high:g}. Change one of them."
        )
    return Free(target, max(low, prior.least), min(high, prior.largest), prior)
