"""Solve an ODE together with its exact derivatives by some parameters and starts, as a fit needs them.

The derivatives, or *sensitivities*, obey the linearised equations, which the quick solver (a
Radau IIA kernel for small systems) follows beside the solution. A *cell* is one species in one
patch, and a *free* value is a parameter or a starting density by which derivatives are taken.
"""

from typing import NamedTuple

import numpy as np

from meanfield.solvers import quick
from meanfield.solvers.integration import legs_of
from meanfield.systems.full import FullSystem
from meanfield.systems.reduced.aggregated import AggregatedSystem, has_fixed_shares
from meanfield.systems.taped import Slopes, taped
from patchpop.arrays import Array
from patchpop.errors import InputError, LimitError
from patchpop.model.lowered.processes import Process
from patchpop.model.parameter_map import ParameterMap

_MOST_STEPS = 200_000  # The solver gives up after this many steps.


class Path(NamedTuple):
    """A solution, with its derivatives by each free parameter or starting density."""

    density: Array  # [time, species, patch]
    slopes: Array  # [time, free, species, patch]


def path_of(numbers: ParameterMap, times: Array, aggregated: bool = False) -> Path:
    """Return the solution at `times`, with its derivatives by the free values of `numbers`.

    It solves the full ODE of `numbers.model`, or the aggregated one if `aggregated` is true.
    """
    model = numbers.model
    is_plain = not (model.interventions or model.random or model.traits or model.noises)
    if not is_plain or (
        aggregated and not (has_fixed_shares(model) and model.for_aggregation() is model)
    ):
        raise InputError(
            f"{model.source}: exact sensitivities take no interventions, traits or randomness, and "
            "aggregate only moves with constant rates."
        )
    start_slopes, by_process = numbers.slopes()
    start_slopes, full = start_slopes.reshape(len(numbers.free), -1), FullSystem(model)
    system: FullSystem | AggregatedSystem = full
    # `spread` turns the state into densities by cell, and `gather` turns those into the state.
    # Unless the model is aggregated, both are the identity and their derivatives are 0.
    spread = gather = np.eye(len(full.start))
    slopes = Slopes(by_process, *np.zeros((2, len(numbers.free), *spread.shape)))
    if aggregated:
        system = AggregatedSystem(full)
        spread, gather = system.spread(np.eye(len(system.start))), system.gather_at(0.0, gather)
        slopes = Slopes(by_process, *_slopes_of_shares(full, spread, gather, by_process))
    # The solver's state is the system's own, followed by its derivative by each free value.
    start = np.append(system.start, start_slopes @ gather + full.start @ slopes.gather)
    tape = taped(system, slopes=slopes)
    found = tape and quick.integrate(system, tape, start, 0.0, times, legs_of(model), _MOST_STEPS)
    if not found:
        raise LimitError(
            f"{model.source}: exact sensitivities need a small model whose rates stay smooth and finite "
            "along its solution."
        )
    states = found.states.reshape(len(times), 1 + len(numbers.free), -1)
    # The densities are `state @ spread`, so their derivatives follow by the product rule.
    by_cell = states[:, 1:] @ spread + np.einsum("te,fec->tfc", states[:, 0], slopes.spread)
    return Path(
        full.density(states[:, 0] @ spread),
        by_cell.reshape(*by_cell.shape[:2], *model.initial.shape),
    )


def _slopes_of_shares(
    full: FullSystem, spread: Array, gather: Array, by_process: dict[Process, list[Array]]
) -> tuple[Array, Array]:
    """Return the derivatives of `spread` and `gather` by each free value.

    `spread[total, cell]` shares each total out over the patches, and `gather[cell, total]` sums them
    again. `by_process` holds the derivatives of the processes' rates. The method uses the group
    inverse of the matrix of moves (Meyer 1975).
    """
    patches, count = len(full.model.patches), len(next(iter(by_process.values()))[0])
    # The first matrix holds the rates of the moves as `[from, to]`, and the others their derivatives.
    rates = np.zeros((1 + count, len(gather), len(gather)))
    for process in (each for each in by_process if each.is_fast):
        here, there = (
            (process.actor or 0) * patches + end for end in (process.patch, process.dest)
        )
        rate_and_slopes = np.vstack([process.rate.values[0], by_process[process][0][:, 0]])
        for matrix, values in zip(rates, rate_and_slopes, strict=True):
            np.add.at(matrix, (here, there), values)
            np.add.at(matrix, (here, here), -values)
    rates /= np.abs(rates[0]).max() or 1.0
    limit_matrix = gather @ spread
    group_inverse = np.linalg.pinv(rates[0] + limit_matrix) - limit_matrix
    return -spread @ rates[1:] @ group_inverse, -group_inverse @ rates[1:] @ gather
