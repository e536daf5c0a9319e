"""What emerges from predation once the moves have settled."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from meanfield.aggregation.equations import Derivation
from meanfield.aggregation.groups import Group
from meanfield.aggregation.symbolic import as_text, native, tidy
from meanfield.systems.aggregated import VaryingSystem
from meanfield.systems.full import FullSystem
from patchpop.arrays import Array
from patchpop.model.core import Model

_FORMS = {
    "A": "Lotka-Volterra",
    "AB": "Holling II",
    "AC": "Beddington-DeAngelis",
    "ABC": "Beddington-DeAngelis",
}


@dataclass(frozen=True)
class Response:
    """For one predator and its prey, as SymPy expressions of the totals.

    `functional` is g, the prey eaten per predator. `name` and `constants` are set if it has the
    form A N / (1 + B N + C P). `numerical` is the predator's growth per head, and `proportional`
    holds e and mu if that is e g - mu. `beyond_killing` is G - g, where G is what each predator
    takes from the prey's growth in all.
    """

    predator: str
    prey: str
    name: str | None
    constants: dict[str, float]
    proportional: dict[str, float] | None
    _sides: tuple[Any, Any, Any]

    @property
    def functional(self) -> Any:
        return native(self._sides[0])

    @property
    def numerical(self) -> Any:
        return native(self._sides[1])

    @property
    def beyond_killing(self) -> Any:
        return None if self._sides[2] is None else native(self._sides[2])

    def to_dict(self) -> dict[str, Any]:
        texts = (None if side is None else as_text(side) for side in self._sides)
        named = {
            key: getattr(self, key)
            for key in ("predator", "prey", "name", "constants", "proportional")
        }
        return named | dict(zip(("functional", "numerical", "beyond_killing"), texts, strict=True))

    def __str__(self) -> str:
        facts, n, p = self.to_dict(), self.prey, self.predator
        lines = [f"Each {p} eats g = {facts['functional']} of {n}."]
        if self.name:
            form = {"A": f"A*{n}", "AB": f"A*{n}/(1 + B*{n})"}.get(
                "".join(self.constants), f"A*{n}/(1 + B*{n} + C*{p})"
            )
            values = ", ".join(f"{key} = {value:.7g}" for key, value in self.constants.items())
            lines.append(f"  That is {self.name}, {form}, with {values}.")
        if self.proportional:
            lines.append(
                "  Numerical response: {e:.7g}*g - {mu:.7g} per head.".format(**self.proportional)
            )
        else:
            lines.append(
                f"  Numerical response, not proportional to g: {facts['numerical']} per head."
            )
        if facts["beyond_killing"] is not None:
            lines.append(f"  Effect on {n} beyond killing: G - g = {facts['beyond_killing']}.")
        return "\n".join(lines)


def kills_per_predator(model: Model, predator: int, prey: int, totals: Array) -> Array:
    """At `totals[..., species]`, for a model where each species has one total."""
    system = VaryingSystem(FullSystem(model))
    density, kills = system.density(totals), np.zeros(totals.shape[:-1])
    for flux in system.full.fluxes:
        if (
            flux.process.kind == "predation"
            and flux.process.actor == predator
            and prey in flux.process.changes
        ):
            kills += np.where(flux.able(density), flux(density), 0).sum(axis=-1)
    return kills / totals[..., predator]


def responses_of(model: Model, groups: Sequence[Group], derivation: Derivation) -> list[Response]:
    names = list(model.species)
    if model.traits or len(groups) != len(names):
        return []
    pairs = dict.fromkeys((names.index(p.predator), names.index(p.prey)) for p in model.predation)
    return [_response(model, derivation, *pair) for pair in pairs if pair[0] != pair[1]]


def _response(model: Model, derivation: Derivation, predator: int, prey: int) -> Response:
    system, names = VaryingSystem(FullSystem(model)), list(model.species)
    # A form is recognised by its values, over four decades of every total, not by algebra.
    totals = system.scales.typical * 10 ** np.random.default_rng(0).uniform(-2, 2, (40, len(names)))
    alone = totals * (np.arange(len(names)) != predator)
    with np.errstate(all="ignore"):
        g, change = kills_per_predator(model, predator, prey, totals), system.derivative(totals)
        n, p, one = totals[:, prey], totals[:, predator], np.ones(len(totals))
        inverse = _exact_fit(n / g, [one, n, p])
        linear = _exact_fit(change[:, predator] / p, [g, -one])
        beyond = (system.derivative(alone) - change)[:, prey] / p - g
    constants = {}
    if inverse is not None and inverse[0] > 0 and inverse.min() >= 0:
        values = (1 / inverse[0], inverse[1] / inverse[0], inverse[2] / inverse[0])
        constants = {key: float(value) for key, value in zip("ABC", values, strict=True) if value}
    hunters, eaten = derivation.totals[predator], derivation.kills(predator, prey)
    growth = derivation.equations[prey].side
    without = growth.xreplace({hunters: sympy.S.Zero})
    extra = None
    if np.abs(beyond).max() <= 1e-8 * np.abs(change[:, prey] / p).max():
        extra = sympy.S.Zero
    elif derivation.closed and not without.has(sympy.nan, sympy.zoo):
        extra = tidy((without - growth - eaten) / hunters)
    sides = tidy(eaten / hunters), tidy(derivation.equations[predator].side / hunters), extra
    proportional = None if linear is None else {"e": float(linear[0]), "mu": float(linear[1])}
    return Response(
        names[predator], names[prey], _FORMS.get("".join(constants)), constants, proportional, sides
    )


def _exact_fit(values: Array, terms: list[Array]) -> Array | None:
    """The weights with which the terms add up to the values, if any do."""
    matrix = np.column_stack(terms)
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=0).all()):
        return None
    norms, top = np.abs(matrix).max(axis=0), np.abs(values).max()
    weights = np.linalg.lstsq(matrix / norms, values)[0]
    if np.abs(matrix / norms @ weights - values).max() > 1e-9 * top:
        return None
    return np.where(np.abs(weights) > 1e-10 * top, weights / norms, 0.0)
