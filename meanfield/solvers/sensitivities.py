"""Solve an ODE together with its exact derivatives by some parameters and starts, as a fit needs them.

The derivatives, or *sensitivities*, obey the linearised equations, which the quick solver (a
Radau IIA kernel for small systems) follows beside the solution. A *cell* is one species in one
patch, and a *free* value is a parameter or a starting density by which derivatives are taken.
"""

from typing import Any, NamedTuple

import numpy as np

from meanfield.solvers import quick
from meanfield.solvers.integration import legs_of
from meanfield.systems.full import FullSystem
from meanfield.systems.reduced.aggregated import AggregatedSystem, has_fixed_shares
from meanfield.systems.sparse import is_large
from meanfield.systems.switches import JUMPS
from meanfield.systems.taped import Slopes, taped
from patchpop.arrays import Array
from patchpop.errors import InputError, LimitError
from patchpop.expressions.tree import Slot, reads_time, walk
from patchpop.model.lowered.processes import Process
from patchpop.model.parameter_map import ParameterMap

_MOST_STEPS = 200_000  # By default, the solver gives up after this many steps.


class Path(NamedTuple):
    """A solution, with its derivatives by each free parameter or starting density."""

    density: Array  # [time, species, patch]
    slopes: Array  # [time, free, species, patch]
    start_slopes: Array  # [free, species, patch], before the fast moves have settled
    steps: int


def path_of(
    numbers: ParameterMap, times: Array, aggregated: bool = False, max_steps: int = _MOST_STEPS
) -> Path:
    """Return the solution at `times`, with its derivatives by the free values of `numbers`.

    It solves the full ODE of `numbers.model`, or the aggregated one if `aggregated` is true. It
    raises `InputError` if the model is not of a kind that it takes, and `LimitError` if it cannot
    follow this solution, or not within `max_steps`.
    """
    model = numbers.model
    is_plain = not (model.interventions or model.random or model.traits or model.noises)
    is_plain &= not is_large(model)
    if not is_plain or (
        aggregated and not (has_fixed_shares(model) and model.for_aggregation() is model)
    ):
        raise InputError(
            f"{model.source}: exact sensitivities take no landscapes, interventions, traits or "
            "randomness, and aggregate only moves with constant rates."
        )
    all_start_slopes, by_process = numbers.slopes()
    if any(_moves_a_jump(process, slopes) for process, slopes in by_process.items()):
        raise InputError(
            f"{model.source}: exact sensitivities take no parameter that sets when a rate jumps."
        )
    of_epsilon = np.array([name == "epsilon" and not aggregated for name in numbers.free], float)
    # A parameter of the observations alone has no effect here, and would only cost equations.
    matters = all_start_slopes.any(axis=(1, 2)) | (of_epsilon > 0)
    for by_slot in (each for by_formula in by_process.values() for each in by_formula):
        matters |= by_slot.any(axis=(1, 2))
    by_process = {
        process: [each[matters] for each in found] for process, found in by_process.items()
    }
    full, count = FullSystem(model), int(matters.sum())
    start_slopes = all_start_slopes[matters].reshape(count, len(full.start))
    system: FullSystem | AggregatedSystem = full
    # `spread` turns the state into densities by cell, and `gather` turns those into the state.
    # Unless the model is aggregated, both are the identity and their derivatives are 0.
    spread = gather = np.eye(len(full.start))
    share_slopes: Any = np.zeros((2, count, *spread.shape))
    if aggregated:
        system = AggregatedSystem(full)
        spread, gather = system.spread(np.eye(len(system.start))), system.gather_at(0.0, gather)
        share_slopes = _slopes_of_shares(full, spread, gather, by_process, count)
    slopes = Slopes(by_process, share_slopes[0], share_slopes[1], of_epsilon[matters])
    # The solver's state is the system's own, followed by its derivative by each free value.
    start = np.append(system.start, start_slopes @ gather + full.start @ slopes.gather)
    tape = taped(system, slopes=slopes if count else None)
    found = tape and quick.integrate(system, tape, start, 0.0, times, legs_of(model), max_steps)
    if not found:
        raise LimitError(
            f"{model.source}: exact sensitivities need a small model whose rates stay smooth and finite "
            "along its solution."
        )
    states = found.states.reshape(len(times), 1 + count, -1)
    # The densities are `state @ spread`, so their derivatives follow by the product rule.
    by_cell = np.zeros((len(times), len(matters), len(full.start)))
    by_cell[:, matters] = states[:, 1:] @ spread + np.einsum(
        "te,fec->tfc", states[:, 0], slopes.spread
    )
    return Path(
        full.density(states[:, 0] @ spread),
        by_cell.reshape(*by_cell.shape[:2], *model.initial.shape),
        all_start_slopes,
        found.steps,
    )


def _moves_a_jump(process: Process, slopes: list[Array]) -> bool:
    """Say whether a free value sets the time at which the process's rate or brood jumps.

    The linearised equations would miss that effect. `slopes` are those of the formulas' slots.
    """
    for formula, by_slot in zip((process.rate, process.brood), slopes, strict=False):
        nodes = walk(formula.tree) if formula else ()
        for jump in (n for n in nodes if getattr(n, "operation", "") in (*JUMPS, "mod")):
            slots = [node.index for node in walk(jump) if isinstance(node, Slot)]
            if reads_time(jump) and by_slot[:, slots].any():
                return True
    return False


def _slopes_of_shares(
    full: FullSystem,
    spread: Array,
    gather: Array,
    by_process: dict[Process, list[Array]],
    count: int,
) -> tuple[Array, Array]:
    """Return the derivatives of `spread` and `gather` by each of `count` free values.

    `spread[total, cell]` shares each total out over the patches, and `gather[cell, total]` sums them
    again. `by_process` holds the derivatives of the processes' rates. The method uses the group
    inverse of the matrix of moves (Meyer 1975).
    """
    patches = len(full.model.patches)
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
