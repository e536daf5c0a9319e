"""This module checks that the rates along an ODE's solution are finite and not negative."""

import numpy as np

from meanfield.systems.system import System
from patchpop.arrays import Array
from patchpop.errors import RateError, warn
from patchpop.model.rates import describe

# A negative value within this share of the formula's largest is put down to numerical error.
_NEGLIGIBLE = 1e-6


def check_rates(system: System, times: Array, states: Array) -> bool:
    """Check the rates of `system` at these `times` and `states`, and return whether it warned.

    It raises a `RateError` for a rate that is not finite, a negative move, or a rate that is
    negative for some trait classes and positive for others. Other negative rates get a warning,
    since an ODE can take a net rate though individuals cannot. A process that is marked as net gets
    no warning, and may be a negative move. Nor is there a warning in a model whose densities may be
    negative.
    """
    negative, is_signed = None, system.model.signed.any()
    moments = (
        (times[rows], *each)
        for rows in system.clock.moments(times)
        for each in system.rates(states[rows])
    )
    for own_times, flux, density, able in moments:
        for is_brood, formula in enumerate(filter(None, (flux.rate, flux.brood))):
            with np.errstate(all="ignore"):
                values = np.where(able, formula(density), 0.0)
            finite = np.isfinite(values)
            faults = ~finite if not finite.all() else values < -_NEGLIGIBLE * np.abs(values).max()
            for row, group, site in np.argwhere(faults)[:1]:
                when, value = f"at t = {own_times[row]:.6g} in the ODE", values[row, group, site]
                traits = None if flux.traits is None else flux.traits[group]
                text = describe(
                    system.model,
                    flux.process,
                    site,
                    value,
                    density[row, 0],
                    when,
                    bool(is_brood),
                    traits,
                )
                some_classes = (values[row, :, site] > 0).any()
                is_move = flux.process.changes_patch and not flux.process.net
                if not np.isfinite(value) or is_move or some_classes:
                    raise RateError(text)
                negative = negative or (None if flux.process.net or is_signed else text)
    if negative:
        warn(f"the ODE takes a negative rate as it stands, but individuals cannot. {negative}")
    return bool(negative)
