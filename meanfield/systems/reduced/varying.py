"""The aggregated ODE where the fast equilibrium changes with the totals, as a system to solve."""

import copy
from collections.abc import Iterator

import numpy as np

from meanfield.systems.fluxes import Flux
from meanfield.systems.full import FullSystem
from meanfield.systems.jacobian import SlowParts
from meanfield.systems.reduced.fast_equilibrium import FastEquilibrium
from meanfield.systems.reduced.slow_manifold import SlowManifold
from meanfield.systems.switches import Switch
from patchpop.arrays import Array
from patchpop.model.lowered.values import Overrides


class VaryingSystem:
    """An aggregated ODE whose fast equilibrium is worked out afresh at each state.

    Its state is the totals that the fast processes conserve, and it takes no traits. A *cell* is
    one species in one patch.

    `owners` gives each total's main species, and `effort` the cost of an evaluation relative to the
    full ODE's. A Jacobian's *gross terms* are its entries with gains and losses both counted as
    positive.
    """

    def __init__(self, full: FullSystem, manifold: FastEquilibrium | SlowManifold) -> None:
        self.full, self.model, self.scales = full, full.model, full.scales
        self.clock, self.manifold = full.clock, manifold
        self.owners, self.effort = self.manifold.owners, self.manifold.effort
        self.populations = np.arange(len(self.owners))
        is_signed = signed_variables(self)
        if is_signed is not None:  # The solver must let differences pass through 0.
            signed = np.isin(np.arange(len(self.model.species)), self.owners[is_signed])
            self.scales = self.scales._replace(signed=signed)
        self.start = self.gather_at(0.0, full.start)

    def varied(self, overrides: Overrides) -> "VaryingSystem":
        """Return a copy with other values of some parameters, which must conserve the same totals."""
        other = copy.copy(self)
        other.full = self.full.varied(overrides)
        if isinstance(self.manifold, SlowManifold):
            self.manifold.check_conserved(other.full)
        return other

    def reverse(self, signs: Array) -> None:
        """Multiply each total by its entry in `signs`, as to turn A - B into B - A."""
        assert isinstance(self.manifold, SlowManifold)
        self.manifold.reverse(signs)
        self.start = self.start * signs

    def spread(self, state: Array) -> Array:
        """Return the densities `[..., cell]` at which the fast processes rest, at these totals."""
        return self.fast_equilibrium(state)[0]

    def gather_at(self, time: float, cells: Array) -> Array:
        """Set the clock to `time`, and return the totals of the densities `cells`."""
        self.clock.now = time
        return self.gather(np.ones((*cells.shape[:-1], len(self.owners))), cells)

    def gather(self, state: Array, by_cell: Array) -> Array:
        """Return what the amounts `by_cell` add to each total, with the weights that hold at `state`."""
        if isinstance(self.manifold, SlowManifold):
            return by_cell @ self.manifold.weights.T
        return (self.fast_equilibrium(state)[1] @ by_cell[..., None])[..., 0]

    def density(self, state: Array) -> Array:
        """Return the densities `[..., species, patch]` at these totals."""
        return self.full.density(self.spread(state))

    def derivative(self, state: Array) -> Array:
        """Return the totals' rate of change, from the slow processes at the fast equilibrium."""
        cells, weights = self.fast_equilibrium(state)
        return (weights @ self.full.slow(cells)[..., None])[..., 0]

    def jacobian(self, state: Array) -> Array:
        return self.slow_parts(state).jacobian

    def slow_parts(self, state: Array) -> SlowParts:
        """Return the totals' rate of change, its Jacobian, and that Jacobian's gross terms."""
        with np.errstate(all="ignore"):
            cells, weights, cells_by_total = self.manifold.linearised(self.full, state)
        change, jacobian, gross = self.full.slow_parts(cells)
        if isinstance(self.manifold, SlowManifold) and (state <= 0).any():
            change = self.full.slow(self.manifold.without_traces(self.full, state, cells))
        return SlowParts(
            (weights @ change[..., None])[..., 0],
            weights @ jacobian @ cells_by_total,
            weights @ gross @ np.abs(cells_by_total),
        )

    @property
    def switches(self) -> list[Switch]:
        """The conditions on densities at which a rate jumps or bends.

        The solver may freeze a condition's value between crossings, but not in a fast rate, since
        the fast equilibrium can lie on its threshold.
        """
        fast = [s for f in self.full.fluxes if f.process.is_fast for s in f.switches]
        return [each.unheld() if each in fast else each for each in self.full.switches]

    def rates(self, states: Array) -> Iterator[tuple[Flux, Array, Array]]:
        """Yield each process's flux, the densities at `states`, and a mask of where it can act."""
        return self.full.rates(self.spread(states))

    def fast_equilibrium(self, state: Array) -> tuple[Array, Array]:
        """Return the densities `[..., cell]` at rest, and the totals' weights `[..., total, cell]`."""
        with np.errstate(all="ignore"):
            return self.manifold.fast_equilibrium(self.full, state)


def signed_variables(system: object) -> Array | None:
    """Return a mask of the system's variables that are differences, or None if none is."""
    manifold = getattr(system, "manifold", None)
    if isinstance(manifold, SlowManifold) and manifold.is_signed.any():
        return manifold.is_signed
    return None
