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
    since an ODE can take a net rate though individuals cannot. A process marked `net`, whose rate
    may have either sign, gets no warning and may be a negative move. Nor is there a warning in a
    model whose densities may be negative.
    """
    warning_text, is_signed = None, system.model.signed.any()
    moments = (
        (times[rows], *each)
        for rows in system.clock.moments(times)
        for each in system.rates(states[rows])
    )
    for row_times, flux, density, can_act in moments:
        # The rate is checked, and then any formula for the brood (the offspring of one event).
        for is_brood, formula in enumerate(filter(None, (flux.rate, flux.brood))):
            with np.errstate(all="ignore"):
                values = np.where(can_act, formula(density), 0.0)
            finite = np.isfinite(values)
            faults = ~finite if not finite.all() else values < -_NEGLIGIBLE * np.abs(values).max()
            # Only the first fault is reported. A site is a patch or a link.
            for row, trait_class, site in np.argwhere(faults)[:1]:
                when, value = (
                    f"at t = {row_times[row]:.6g} in the ODE",
                    values[row, trait_class, site],
                )
                traits = None if flux.traits is None else flux.traits[trait_class]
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
                is_positive_for_some = (values[row, :, site] > 0).any()
                is_move = flux.process.changes_patch and not flux.process.net
                if not np.isfinite(value) or is_move or is_positive_for_some:
                    raise RateError(text)
                warning_text = warning_text or (None if flux.process.net or is_signed else text)
    if warning_text:
        warn(f"the ODE takes a negative rate as it stands, but individuals cannot. {warning_text}")
    return bool(warning_text)
