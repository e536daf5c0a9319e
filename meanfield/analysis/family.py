"""A model's ODE as a function of its state and of chosen parameters, for many of each at once."""

from collections.abc import Sequence

import numpy as np

from meanfield.aggregation import Aggregation, aggregate
from meanfield.full import FullSystem
from meanfield.reduced import VaryingSystem
from meanfield.separation import MOST_CELLS
from meanfield.shares import reduction_of
from patchpop.arrays import Array
from patchpop.errors import InputError, LimitError, unknown
from patchpop.files.model_file import ModelLike, load
from patchpop.model.core import Model
from patchpop.model.overrides import split_target

MOST_UNITS = 10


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
        if model.initial.size > MOST_CELLS:
            raise LimitError(
                f"{model.source}: this analysis takes up to {MOST_CELLS} species times patches, and "
                f"this has {model.initial.size}. Use `solve` with a long --until."
            )
        self.model, self.aggregated, full = model, aggregated, FullSystem(model)
        self.system: FullSystem | VaryingSystem = (
            VaryingSystem(FullSystem(aggregate(model).model)) if aggregated else full
        )
        self.scale, self.size = full.typical_density, len(self.system.start)
        self._targets = [self._target(name) for name in varied]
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

    def at(self, settings: Array) -> FullSystem | VaryingSystem:
        if not self._targets:
            return self.system
        overrides: dict[str, Array] = {}
        for (name, patches), values in zip(
            self._targets, np.moveaxis(settings, -1, 0), strict=True
        ):
            overrides[name] = np.where(patches, values[..., None], overrides.get(name, np.nan))
        return self.system.varied(overrides)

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
