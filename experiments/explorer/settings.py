"""What the page lets the user change, and all that follows from one choice of it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import ibm
import meanfield
from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import PatchpopError, quietly
from patchpop.model.core import Model

_MOST_PATCHES_WITH_SLIDERS, _CURVE_POINTS = 4, 401


class Dial(NamedTuple):
    """One slider. Its positions are the values, or their logarithms."""

    name: str
    value: float
    low: float
    high: float
    is_log: bool = False

    def position(self, value: Any) -> float:
        """The nearest that the slider has. A typed value may be beyond its ends, or an expression."""
        value = value if checks.is_number(value) and math.isfinite(value) else self.value
        place = math.log10(max(value, 1e-300)) if self.is_log else value
        return min(max(place, self.low), self.high)

    def value_at(self, position: float) -> float:
        return float(f"{10**position:.2g}" if self.is_log else f"{position:.4g}")


def dials_of(model: Model) -> list[Dial]:
    """For both scales, and each parameter that is written as numbers."""
    epsilon, size = math.log10(model.epsilon), math.log10(model.size)
    dials = [
        Dial("epsilon", model.epsilon, epsilon - 2, epsilon + 2, True),
        Dial("size", model.size, min(0, size - 1), size + 2, True),
    ]
    for name, written in model.parameters.items():
        if isinstance(written, tuple):
            written = dict(zip(model.patches, written, strict=True))
        numbers: dict[str, Any] = {name: written}
        if isinstance(written, Mapping) and len(written) <= _MOST_PATCHES_WITH_SLIDERS:
            numbers = {f"{name}[{patch}]": value for patch, value in written.items()}
        numbers = {k: v for k, v in numbers.items() if checks.is_number(v) and math.isfinite(v)}
        reach = 4 * max(map(abs, numbers.values()), default=0) or 1
        dials += [Dial(k, v, -reach * (v < 0), reach) for k, v in numbers.items()]
    return dials


class Curve(NamedTuple):
    times: Array
    density: Array  # [time, species, patch]


@dataclass(frozen=True, eq=False)
class Setup:
    """An ODE that cannot be solved is None, and `notes` says why."""

    model: Model
    full: Curve | None
    aggregated: Curve | None
    notes: list[str]


def setup_of(
    base: Model, changes: Mapping[str, Any], is_wanted: Callable[[], bool] = lambda: True
) -> Setup | None:
    """Raises for a bad value. None if a later choice has overtaken this one."""
    with quietly() as notes:
        model = base.replace(changes)
        ibm.CompiledModel(model).step_for(0)  # it compiles, and meets any rate that starts badly
        if model.has_random_environment:
            notes.append(
                "The ODEs take each random parameter at its mean, and leave out random times."
            )
        curves: list[Curve | None] = []
        for aggregated in (False, True):
            if not is_wanted():
                return None
            try:
                solved = meanfield.solve(
                    model.deterministic(), aggregated=aggregated, points=_CURVE_POINTS
                )
                curves.append(Curve(solved.time.values, solved.density.values))
            except PatchpopError as error:
                notes.append(f"No {'aggregated' if aggregated else 'full'} ODE. {error}")
                curves.append(None)
    return Setup(model, curves[0], curves[1], list(dict.fromkeys(notes)))
