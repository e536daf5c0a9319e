"""What the solver asks of a system of ODEs. States may have leading axes, such as time."""

from collections.abc import Iterator
from typing import Protocol

from meanfield.fluxes import Clock, Flux
from patchpop.arrays import Array
from patchpop.model.core import Model


class System(Protocol):
    model: Model
    start: Array
    owners: Array  # the species of each equation
    typical_density: float
    clock: Clock

    def derivative(self, state: Array) -> Array: ...

    def density(self, state: Array) -> Array:
        """`[..., species, patch]`"""

    def rates(self, states: Array) -> Iterator[tuple[Flux, Array, Array]]:
        """Each flux, the densities `[time, 1, species, patch]`, and where it can act."""
