"""Many solutions at once, under noise or random parameters.

The steps are those of ROS2 (Verwer and others), which is of second order and L-stable, so it needs
no smaller steps for fast moves. Noise enters as a force held through each step, with its strength
taken at the step's start, as Itô's integral has it. A density that would fall below 0 is set to 0.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from meanfield.fluxes import Flux
from meanfield.full import FullSystem
from meanfield.integration import MAX_DENSITY
from meanfield.rate_checks import check_rates
from meanfield.reduced import AggregatedSystem, VaryingSystem
from meanfield.sparse_algebra import factorised, is_large
from patchpop.arrays import Array
from patchpop.errors import LimitError, quietly
from patchpop.model.core import Model
from patchpop.model.environment import Environment, change_times

_GAMMA = 1 - math.sqrt(0.5)
_STEPS_PER_DRAW = 256
_NOISE_STREAM = 2**31


def densities(
    model: Model,
    aggregated: bool,
    times: Array,
    longest: float,
    replicates: int,
    seed: int,
    max_steps: int,
) -> tuple[Array, int]:
    """`[replicate, time, species, patch]`, and the number of steps, none longer than `longest`."""
    starts = change_times(model)
    if times[-1] / longest > max_steps:
        raise LimitError(
            f"{model.source}: the ensemble needs more than {max_steps:,} steps, the limit. "
            "Lower --until, or raise --max-steps."
        )
    # Short steps first, while the moves settle.
    marks = [np.arange(0, times[-1], longest), np.geomspace(1e-4, 10, 60) * longest]
    fixed = np.union1d(times, starts)
    free = np.concatenate(marks)
    nearest = np.abs(
        fixed[np.clip(np.searchsorted(fixed, free) + np.array([[-1], [0]]), 0, len(fixed) - 1)]
        - free
    ).min(axis=0)
    grid = np.union1d(fixed, free[nearest > 1e-6 * longest])
    grid = grid[grid <= times[-1]]
    environments = [Environment(model, starts, seed, k) for k in range(replicates)]
    streams = [
        np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(k, _NOISE_STREAM)))
        for k in range(replicates)
    ]
    full = FullSystem(model)
    base: Any = (
        full
        if not aggregated
        else AggregatedSystem(full)
        if is_large(model)
        else VaryingSystem(full)
    )
    implicit = _moves_alone(full, aggregated, environments[0]) if is_large(model) else None
    system, states = base, np.tile(base.start, (replicates, 1))
    output, row, interval = np.zeros((replicates, len(times), *model.initial.shape)), 0, -1
    warned, per_draw = False, 1 if is_large(model) else _STEPS_PER_DRAW
    for step, time in enumerate(grid):
        if model.random and interval + 1 < len(starts) and time >= starts[interval + 1]:
            interval += 1
            system = base.varied(
                {n: np.array([e.values[n][interval] for e in environments]) for n in model.random}
            )
            for replicate in _with_negative_rates(system, states)[:1]:
                alone = FullSystem(environments[replicate].realised(interval))
                with quietly() if warned else nullcontext():
                    check_rates(
                        alone, np.array([time]), system.density(states)[replicate].reshape(1, -1)
                    )
                warned = True
        if time == times[row]:
            output[:, row], row = system.density(states), row + 1
        if row == len(times):
            break
        length, force = grid[step + 1] - time, np.zeros_like(states)
        with np.errstate(all="ignore"):
            if model.noises:
                if step % per_draw == 0:
                    kicks = np.stack(
                        [rng.standard_normal((per_draw, *model.initial.shape)) for rng in streams],
                        axis=1,
                    )
                force = _noise(system, states, kicks[step % per_draw]) / math.sqrt(length)
            after = _step(system, states, force, length, implicit)
        for replicate in np.flatnonzero(~(after < MAX_DENSITY).all(axis=1)):
            alone = FullSystem(environments[replicate].realised(interval)) if model.random else full
            check_rates(alone, np.array([time]), system.density(states)[replicate].reshape(1, -1))
            raise LimitError(
                f"{model.source}: replicate {replicate} of seed {seed} cannot be followed past t = "
                f"{time:.6g}: it grows without bound, or its noise is not finite. "
                "Lower --until, or check both."
            )
        states = np.maximum(after, 0)
    return output, len(grid)


def _with_negative_rates(system: FullSystem | VaryingSystem, states: Array) -> Array:
    full, density = (
        system if isinstance(system, FullSystem) else system.full,
        system.density(states),
    )
    negative = np.zeros(len(states), dtype=bool)
    with np.errstate(all="ignore"):
        for flux in full.fluxes:
            if flux.process.kind == "move" and full.mixing is not None:
                continue
            negative |= ((flux.rate(density) < 0) & flux.able(density)).any(axis=-1)
    return np.flatnonzero(negative)


def _noise(system: FullSystem | VaryingSystem, states: Array, kicks: Array) -> Array:
    full = system if isinstance(system, FullSystem) else system.full
    density = system.density(states)
    force = np.zeros_like(density)
    for process in full.noises:
        force[:, process.actor, process.patch] = Flux(process, full.typical_density).rate(density)
    force = (force * kicks).reshape(len(states), -1)
    return force if isinstance(system, FullSystem) else system.gather(states, force)


def _moves_alone(
    full: FullSystem, aggregated: bool, environment: Environment
) -> Callable[[float], Any]:
    """For a landscape: by step length, the solver of a step's equations. ROS2 keeps its order with any
    Jacobian, so it takes that of the moves, which are what is stiff."""
    model = full.model
    drawn = model.varied({name: values[0] for name, values in environment.values.items()})[1]
    moves = [(a, b) for a, b in zip(model.processes, drawn, strict=True) if a.kind == "move"]
    if full.mixing is None or not all(
        np.array_equal(a.rate.values, b.rate.values) for a, b in moves
    ):
        raise LimitError(
            f"{model.source}: on more than 60 patches, an ensemble of ODEs needs moves with constant "
            "rates. `run` takes the model as it is."
        )

    @lru_cache(maxsize=8)
    def solver(length: float) -> Any:
        if aggregated:
            return lambda values: values
        matrix = sparse.eye_array(len(full.start)) - _GAMMA * length * full.mixing / model.epsilon
        factors = factorised(matrix)
        return lambda values: factors.solve(values.T).T

    return lambda length: solver(float(f"{length:.10g}"))


def _step(system: Any, states: Array, force: Array, length: float, implicit: Any) -> Array:
    if implicit:
        solve = implicit(length)
        first = solve(system.derivative(states) + force)
        again = system.derivative(states + length * first)
    else:
        size = states.shape[1]
        nudges = 1e-7 * (states + 1e-3 * system.typical_density)
        values = system.derivative(
            np.concatenate([states[None], states + np.eye(size)[:, None] * nudges])
        )
        jacobian = np.nan_to_num(np.moveaxis(values[1:] - values[0], 0, -1) / nudges[:, None])
        solve = partial(_solve_each, np.eye(size) - _GAMMA * length * jacobian)
        first = solve(values[0] + force)
        trial = states + length * first
        # Below 0 the rates are those at 0, so there the derivative is carried on in a straight line.
        again = system.derivative(trial) + (jacobian @ np.minimum(trial, 0)[..., None])[..., 0]
    return states + length * (1.5 * first + 0.5 * solve(again + force - 2 * first))


def _solve_each(matrices: Array, values: Array) -> Array:
    return np.linalg.solve(matrices, values[..., None])[..., 0]
