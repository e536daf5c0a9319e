"""A model's ODE as a function of its state and of chosen parameters, for many of each at once."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from meanfield.aggregation import Aggregation, aggregate
from meanfield.analysis.conservation import Held, conserved_weights
from meanfield.full import FullSystem
from meanfield.reduced import AggregatedSystem, VaryingSystem
from meanfield.separation import MOST_CELLS
from meanfield.shares import moves_vary, reduction_of
from patchpop.arrays import Array
from patchpop.errors import InputError, LimitError, unknown
from patchpop.files.model_file import ModelLike, load
from patchpop.model.core import Model
from patchpop.model.overrides import split_target
from patchpop.model.values import names_in

MOST_UNITS, MOST_WITH_FIXED_SHARES = 10, 1000


def unpack(model: ModelLike | Aggregation, aggregated: bool) -> tuple[Model, bool]:
    return (model.model, True) if isinstance(model, Aggregation) else (load(model), aggregated)


def left_out(model: Model) -> list[str]:
    noise = ["Noise is left out, and random parameters are at their means."]
    return noise * bool(model.noises or model.random) + ["Interventions are left out."] * bool(
        model.interventions
    )


class Family:
    """States are `[..., point, equation]`, and settings `[point, parameter]`."""

    def __init__(self, model: Model, aggregated: bool, varied: Sequence[str] = ()) -> None:
        if model.reads_time:
            raise InputError(
                f"{model.source}: rates that use the time t have no equilibria. Use `solve`."
            )
        if model.traits:
            raise InputError(
                f"{model.source}: this analysis cannot take traits. Use `solve` with a long --until."
            )
        self.model, self.aggregated = model, aggregated
        self._targets = [self._target(name) for name in varied]
        has_fixed_shares = aggregated and not (moves_vary(model) or self._varies_moves())
        if model.initial.size > (
            most := MOST_WITH_FIXED_SHARES if has_fixed_shares else MOST_CELLS
        ):
            raise LimitError(
                f"{model.source}: this analysis takes up to {most:,} species times patches, and this has "
                f"{model.initial.size:,}. With --aggregated, and moves that neither change nor are varied, "
                f"it takes {MOST_WITH_FIXED_SHARES:,}. Or use `solve` with a long --until."
            )
        full = FullSystem(aggregate(model).model if aggregated else model)
        self.system: FullSystem | AggregatedSystem | VaryingSystem = (
            AggregatedSystem(full)
            if has_fixed_shares
            else VaryingSystem(full)
            if aggregated
            else full
        )
        self.scale, self.size = full.typical_density, len(self.system.start)
        self.held: Held | None = None
        # A unit is a set of equations that are all 0 or all positive. -1 is for those always 0.
        self.units = np.arange(self.size)
        if not aggregated:
            parts = [
                s * self.size + reduction_of(model, s).component for s in range(len(model.species))
            ]
            labels = np.where(model.home, parts, -1).ravel()
            self.units = np.unique(labels, return_inverse=True)[1] - (labels.min() < 0)
        if self.units.max() >= MOST_UNITS:
            raise LimitError(
                f"{model.source}: it has {self.units.max() + 1} separate populations, each present or "
                f"absent, and the limit is {MOST_UNITS}. Link the patches, or use `solve`."
            )

    def at(self, settings: Array) -> Any:
        system = self.system.varied(self._overrides(settings)) if self._targets else self.system
        return replace(self.held, system=system) if self.held else system

    def hold_conserved(self, settings: Array) -> list[str]:
        """If one sum of totals is conserved at all these settings, hold it at its start, and say so."""
        settings = np.repeat(settings, 4 * len(self.model.species), axis=0)
        spread = np.random.default_rng(0).uniform(-2, 2, (len(settings), self.size))
        states = self.system.start.max() * 10**spread * (self.units >= 0)
        with np.errstate(all="ignore"):
            weights = conserved_weights(self.totals(self.at(settings).derivative(states)))
        if weights is None or not (level := float(self.totals(self.system.start) @ weights)):
            return []
        self.held = Held(self.system, weights[self.system.owners], level)
        terms = (
            f"{w:.6g} {name}".removeprefix("1 ")
            for w, name in zip(weights, self.model.species, strict=True)
            if w
        )
        return [f"{' + '.join(terms)} is conserved, and is held at its start, {level:.7g}."]

    def _overrides(self, settings: Array) -> dict[str, Array]:
        overrides: dict[str, Array] = {}
        for (name, patches), values in zip(
            self._targets, np.moveaxis(settings, -1, 0), strict=True
        ):
            overrides[name] = np.where(patches, values[..., None], overrides.get(name, np.nan))
        return overrides

    def _varies_moves(self) -> bool:
        moves = (p for p in self.model.processes if p.kind == "move")
        used = set().union(*(names_in(text) for move in moves for _, text in set(move.written)))
        while (
            more := set().union(*(names_in(self.model.parameters.get(name)) for name in used))
            - used
        ):
            used |= more
        return any(name in used for name, _ in self._targets)

    def linearised(self, states: Array, settings: Array, order: int = 2) -> tuple[Array, Array]:
        """The derivative and its Jacobian. Differences look upward only, since 0 is a boundary."""
        reach = states @ (self.system.owners[:, None] == self.system.owners)
        steps = (1e-5 if order == 2 else 1e-7) * np.maximum(
            states, np.where(reach > 0, 1e-2 * reach, 1e-2 * self.scale)
        )
        nudges = np.eye(self.size)[:, None] * steps * (self.units >= 0)
        stacked = np.concatenate(
            [states[None], *(states + k * nudges for k in range(1, order + 1))]
        )
        with np.errstate(all="ignore"):
            values = self.at(settings).derivative(stacked)
            here, once, twice = values[0], values[1 : self.size + 1], values[self.size + 1 :]
            rise = once - here if order == 1 else 2 * (once - here) - (twice - here) / 2
        return here, np.moveaxis(rise, 0, -1) / steps[:, None]

    def spectra(self, states: Array, settings: Array) -> Array:
        return self.eigenvalues(self.linearised(states, settings)[1]) if len(states) else states

    def eigenvalues(self, jacobians: Array) -> Array:
        """By falling real part."""
        used = self.units >= 0
        values = np.linalg.eigvals(
            np.nan_to_num(jacobians[..., used, :][..., used], posinf=1e300, neginf=-1e300)
        )
        return -np.sort_complex(-values)

    def totals(self, states: Array) -> Array:
        """`[..., species]`"""
        return states @ (self.system.owners[:, None] == np.arange(len(self.model.species)))

    def _target(self, target: str) -> tuple[str, Array]:
        name, patch = split_target(target)
        if name not in self.model.values:
            raise InputError(
                f"{self.model.source}: cannot vary {target}: {unknown('parameter', name, self.model.values)}"
            )
        if name == "epsilon" and self.aggregated:
            raise InputError("the aggregated model has no epsilon to vary. Leave out --aggregated.")
        return name, np.array([patch in (None, each) for each in self.model.patches])
