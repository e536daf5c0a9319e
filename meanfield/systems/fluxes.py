"""This module evaluates a process's flux in the ODE, and the flux's slopes.

The flux is the number of events per unit time, as a density, at each site. A *site* is a patch
where the process happens, or a link for a move. A *slope* is a derivative by a density.

The *actor* is the species whose individuals act, and a *brood* is the offspring of one event where
a formula gives their number. A *signed* species is one that may be negative.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from meanfield.systems.rates import DIFFERENTIATING, PLAIN, Clock, Rate
from meanfield.systems.scales import Scales, limiting_reactants
from meanfield.systems.switches import RAMP_AT_ZERO, Switch
from patchpop.arrays import Array
from patchpop.expressions.derivatives import value_of
from patchpop.expressions.tree import Density
from patchpop.model.lowered.processes import Process

# A species has run out when it is far below its scale, and a flux would take what is left of it
# within this share of the run.
_INSTANT = 1e-8
# A slope's limit from above is taken at this share of the species' scale, in place of 0.
_TRACE = 1e-50
# A flux counts as held back if the part withheld would, over the whole run, exceed this share of
# the species' scale.
_NOTICEABLE = 1e-6


class Flux:
    """This is the flux `[..., site]` of `process`, given densities `[..., species, patch]`.

    It leaves out the 1/epsilon of a fast process. `scales` gives each species' typical density, and
    `clock` gives the time. With `traits[class, column]`, it gives for each class the flux if all
    actors were of that class. The attribute `brood` is the mean number of offspring of an event, if
    the process has a brood.
    """

    def __init__(
        self,
        process: Process,
        scales: Scales,
        traits: Array | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.process, self.scales, self.traits = process, scales, traits
        self.clock = clock or Clock()
        self.rate = Rate(process.rate, process, scales, traits, self.clock)
        self.brood = (
            Rate(process.brood, process, scales, traits, self.clock) if process.brood else None
        )
        # The gates are the reactants whose absence would not by itself bring the flux to 0.
        self.gates = [s for s in limiting_reactants(process) if not scales.signed[s]]
        # A negative flux runs backward, and then uses up these species.
        self.products = [s for s in process.newborn if not (process.per_capita or scales.signed[s])]
        # These are the species whose running out has held the flux back so far.
        self.stopped_by: set[int] = set()
        self._actor = Density(process.actor or 0)

    def __call__(self, density: Array) -> Array:
        return self._flux(density, False)

    def able(self, density: Array) -> Array:
        """Return a mask `[..., site]` of the sites where `density` holds all of the reactants.

        A species that may be negative always counts as present.
        """
        needed = density[..., list(self.process.reactants), :].take(self.process.patch, -1)
        is_signed = self.scales.signed[list(self.process.reactants), None]
        return np.asarray(((needed > 0) | is_signed).all(axis=-2))

    @property
    def switches(self) -> list[Switch]:
        """Return the conditions on densities at which the rate or the brood jumps or bends."""
        return self.rate.switches + (self.brood.switches if self.brood else [])

    @cached_property
    def reads(self) -> list[Density]:
        """Return the densities that the flux can depend on, in the order of its slopes."""
        participants = [Density(species) for species in (*self.process.reactants, *self.products)]
        return list(
            dict.fromkeys(participants + self.rate.reads + (self.brood.reads if self.brood else []))
        )

    def differentiated(self, density: Array) -> Any:
        """Return the flux at `density` as a dual number, which carries its slopes by `reads`."""
        return self._flux(density, True)

    def slopes(self, density: Array, of: Callable[[Array], Any]) -> list[Array]:
        """Return the slope at `density` of the function `of`, by each of `reads`.

        `of` maps densities to a dual number, as `differentiated` does. At a density of 0 the
        formula may give 0/0, or jump, as `N > 0` does. The slope is then its limit from above.
        """

        def at(density: Array) -> list[Array]:
            slopes = getattr(of(density), "slopes", {})
            return [slopes.get(read, 0.0) for read in self.reads]

        slopes = at(density)
        for index, read in enumerate(self.reads):
            is_usable = np.isfinite(slopes[index])
            if read.species in self.rate.tested_for_presence:
                is_usable = is_usable & (self.rate.density(read, density, False) > 0)
            if not is_usable.all():
                raised, trace = density.copy(), _TRACE * self.scales.typical[read.species]
                present = density[..., read.species, :]
                raised[..., read.species, :] = np.where(np.abs(present) > trace, present, trace)
                limit = np.nan_to_num(at(raised)[index], posinf=0, neginf=0)
                slopes[index] = np.where(is_usable, slopes[index], limit)
        return slopes

    def _flux(self, density: Array, with_slopes: bool) -> Any:
        """Return the flux, held back where a species that it takes has run out.

        If `with_slopes` is true, the result is a dual number.
        """
        rate, operations = self.rate, DIFFERENTIATING if with_slopes else PLAIN
        flux = rate.differentiated(density) if with_slopes else rate(density)
        if self.process.per_capita:
            flux = operations["*"](flux, rate.density(self._actor, density, with_slopes))
        for species in self.gates:
            flux = self._limited(flux, species, density, with_slopes)
        if self.products and np.any(value_of(flux) < 0):  # Run backward, it uses up the products.
            flux = operations["negate"](flux)
            for species in self.products:
                flux = self._limited(flux, species, density, with_slopes)
            flux = operations["negate"](flux)
        return flux

    def _limited(self, flux: Any, species: int, density: Array, with_slopes: bool) -> Any:
        """Return `flux`, capped so that it falls linearly to 0 as the `species` it takes runs out.

        The cap can act only below a tiny share of the species' scale. If it withholds a noticeable
        amount, the species is added to `stopped_by`.
        """
        present = self.rate.density(Density(species), density, with_slopes)
        width = RAMP_AT_ZERO * self.scales.typical[species]
        if (value_of(present) >= width).all():
            return flux
        operations = DIFFERENTIATING if with_slopes else PLAIN
        per_head = operations["max"](
            operations["/"](flux, width), 1 / (_INSTANT * self.scales.duration)
        )
        ceiling = operations["*"](per_head, present)
        if np.any(
            (value_of(flux) - value_of(ceiling)) * self.scales.duration
            > _NOTICEABLE * self.scales.typical[species]
        ):
            self.stopped_by.add(species)
        return operations["if"](1.0 * (value_of(ceiling) < value_of(flux)), ceiling, flux)
