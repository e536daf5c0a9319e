"""What the solver asks of a system of ODEs. States may have leading axes, such as time."""

from collections.abc import Iterator
from typing import Protocol

from meanfield.systems.fluxes import Flux
from meanfield.systems.rates import Clock
from meanfield.systems.scales import Scales
from meanfield.systems.switches import Switch
from patchpop.arrays import Array
from patchpop.model.core import Model


class System(Protocol):
    model: Model
    start: Array
    owners: Array  # the species of each equation
    scales: Scales
    clock: Clock

    @property
    def populations(self) -> Array:
        """A number for each equation. Those that share one rise and fall together."""

    @property
    def switches(self) -> list[Switch]:
        """The conditions on densities that a step must not pass over."""

    def derivative(self, state: Array) -> Array: ...

    def jacobian(self, state: Array) -> Array:
        """`[equation, equation]`"""

    def density(self, state: Array) -> Array:
        """`[..., species, patch]`"""

    def rates(self, states: Array) -> Iterator[tuple[Flux, Array, Array]]:
        """Each flux, the densities `[time, 1, species, patch]`, and where it can act."""


def seconds_per_evaluation(system: System, states: int = 1) -> float:
    """A forecast for the derivative at so many states, and for a solver's work on it."""
    model = system.model
    classes = len(getattr(system, "full", system).start) / model.initial.size
    sites = sum(len(process.patch) for process in model.processes)
    seconds = 1e-5 + 1.2e-5 * len(model.processes) * (4 if model.traits else 1)
    seconds += states * (2e-8 * sites * classes + 3e-10 * min(len(system.start), 1000) ** 2)
    return seconds * getattr(system, "effort", 1)
