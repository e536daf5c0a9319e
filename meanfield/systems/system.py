"""This module says what the solvers ask of a system of ODEs, and forecasts what that costs."""

from collections.abc import Iterator
from typing import Protocol

from meanfield.systems.fluxes import Flux
from meanfield.systems.rates import Clock
from meanfield.systems.scales import Scales
from meanfield.systems.switches import Switch
from patchpop.arrays import Array
from patchpop.model.core import Model

# These are rough costs in seconds.
_SECONDS_PER_CALL = 1e-5  # Each call costs this, whatever the number of states.
_SECONDS_PER_PROCESS = 1.2e-5  # Each process adds this to a call.
_SECONDS_PER_RATE = 2e-8  # Each state adds this for a rate at one site and trait class.
_SECONDS_PER_ENTRY = 3e-10  # Each state adds this for an entry of a dense matrix.
# Trait classes multiply a process's overhead by about this.
_TRAIT_OVERHEAD = 4
# Larger systems mostly take sparse matrices, so the matrix's cost stops growing here.
_MOST_DENSE_EQUATIONS = 1000


class System(Protocol):
    """This is a system of ODEs that begins at `start`.

    States may have leading axes, such as time.

    A *flux* is a process's events per unit time, and a *site* is a patch or a link where it
    happens.
    """

    model: Model
    start: Array
    owners: Array  # This gives the species of each equation.
    scales: Scales
    clock: Clock

    @property
    def populations(self) -> Array:
        """Return a label for each equation. Those that share one rise and fall together."""

    @property
    def switches(self) -> list[Switch]:
        """Return the conditions on densities that a step must not pass over."""

    def derivative(self, state: Array) -> Array:
        """Return the right-hand side of the ODEs at `state`."""

    def jacobian(self, state: Array) -> Array:
        """Return the Jacobian `[equation, equation]` of `derivative` at `state`."""

    def density(self, state: Array) -> Array:
        """Return the densities `[..., species, patch]` that `state` stands for."""

    def rates(self, states: Array) -> Iterator[tuple[Flux, Array, Array]]:
        """Yield each flux, the densities of `states`, and a mask of the sites where it can act.

        The densities are `[time, 1, species, patch]`.
        """


def seconds_per_evaluation(system: System, states: int = 1) -> float:
    """Return a forecast of the seconds that the derivative of `system` takes at so many `states`.

    It includes a solver's work on the result.
    """
    model = system.model
    classes = len(getattr(system, "full", system).start) / model.initial.size
    sites = sum(len(process.patch) for process in model.processes)
    overhead = _TRAIT_OVERHEAD if model.traits else 1
    entries = min(len(system.start), _MOST_DENSE_EQUATIONS) ** 2
    seconds = _SECONDS_PER_CALL + _SECONDS_PER_PROCESS * len(model.processes) * overhead
    seconds += states * (_SECONDS_PER_RATE * sites * classes + _SECONDS_PER_ENTRY * entries)
    # A system's `effort`, if it has one, is its cost relative to the full ODE's.
    return seconds * getattr(system, "effort", 1)
