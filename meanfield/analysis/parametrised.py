"""A model's ODE as a function of its state and of chosen parameters, for many of each at once.

A *setting* holds a value for each varied parameter. A *held sum* is one that every process
conserves. It is held at its starting level, so that the equilibria are isolated.
"""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from meanfield.aggregation.applicability import NotFromThisStart
from meanfield.aggregation.totals import aggregate
from meanfield.aggregation.variables import Total, slow_variables
from meanfield.analysis.stability import Linearisation, Spectrum, spectra_of
from meanfield.markov.classes import communicating_classes
from meanfield.systems.conservation import conserved_weights, sum_text
from meanfield.systems.full import MOST_CELLS, FullSystem
from meanfield.systems.moves import (
    elimination_of,
    moves_of,
    moves_vary,
    open_links,
    sparse_move_rates,
)
from meanfield.systems.reduced.aggregated import has_fixed_shares, reduced_from
from meanfield.systems.reduced.corrected import CorrectedSystem
from meanfield.systems.reduced.projected import ProjectedSystem
from meanfield.systems.reduced.slow_manifold import SlowManifold, levels_of
from meanfield.systems.reduced.varying import signed_variables
from patchpop.arrays import Array
from patchpop.errors import AggregationError, InputError, LimitError, listed, quietly, unknown
from patchpop.model.core import Model
from patchpop.model.written.dependencies import used_by
from patchpop.model.written.overrides import split_target

# These limit the separate populations, each of which doubles the search, and the species times
# patches of an aggregated model with fixed shares.
MOST_UNITS, MOST_WITH_FIXED_SHARES = 10, 1000

# A species that is absent is measured in this share of its scale.
_SIZE_WHEN_ABSENT = 1e-6
# This arbitrary factor and offset give other values of the parameters, to test that sums stay
# conserved.
_OTHER_FACTOR = 1.37
_OTHER_OFFSET = 0.01
# Conserved sums are found from this many random states for each equation, and for a few spare ones.
_PROBES_PER_EQUATION = 12
_SPARE_EQUATIONS = 4
# Those states lie, by turns, within so many decades of the model's scales.
_PROBE_DECADES = [1, 3, 6]
# The first-order correction is small if it is within this share of the gross slow flows, or all but
# 0.
_SMALL_CORRECTION = 0.25
_TINY = 1e-300


def left_out(model: Model, has_all_signs: bool = False) -> list[str]:
    """Return sentences on the parts of a model that the analysis leaves out.

    `has_all_signs` says whether the negative values of signed species were searched too.
    """
    notes = []
    if model.noises or model.random:
        notes.append("Noise is left out, and random parameters are at their means.")
    if model.interventions:
        notes.append("Interventions are left out.")
    signed = listed(name for name, each in model.species.items() if each.signed)
    if signed and not has_all_signs:
        notes.append(f"{signed} can be negative, and states in which that is so were not searched.")
    return notes


class Equations(NamedTuple):
    """The residuals `[point, row]` that are 0 at an equilibrium, and their Jacobian.

    The rows are each equation's change, then the change of each sum that the fast processes
    conserve, and then each held sum's distance from its level. The sums' rows keep the slow
    changes, which rounding in the fast ones would drown.
    """

    residual: Array
    jacobian: Array
    terms: Array  # the size of what cancels in each row


class ParametrisedSystem:
    """A model's full or aggregated ODE, in which the parameters named in `varied` can be set.

    States are `[..., point, equation]`, and settings are `[point, parameter]`. An `order` of 1
    keeps the aggregated ODE's terms of first order in epsilon. `sums[sum, equation]` are the sums
    that the full ODE's fast processes conserve, and `units` numbers each equation's population.
    """

    def __init__(
        self, model: Model, aggregated: bool, varied: Sequence[str] = (), order: int = 0
    ) -> None:
        if model.reads_time:
            raise InputError(
                f"{model.source}: rates that use the time t have no equilibria. Use `solve`."
            )
        if model.traits:
            raise InputError(
                f"{model.source}: this analysis cannot take {model.kinds_of_traits}. "
                "Use `solve` with a long --until."
            )
        self.model, self.aggregated, self.order = model, aggregated, order
        self._targets = [self._target(name) for name in varied]
        is_fixed = aggregated and has_fixed_shares(model) and not self._varies_moves()
        most = MOST_WITH_FIXED_SHARES if is_fixed else MOST_CELLS
        if model.initial.size > most:
            raise LimitError(
                f"{model.source}: this analysis takes up to {most:,} species times patches, and this has "
                f"{model.initial.size:,}. With --aggregated, and moves that neither change nor are varied, "
                f"it takes {MOST_WITH_FIXED_SHARES:,}. Or use `solve` with a long --until."
            )
        self._names = [f"{name}[{patch}]" for name in model.species for patch in model.patches]
        full = FullSystem(model)
        self.system: Any = full
        # These are the slow variables, where they are not the species' totals.
        self.variables: list[Total] = []
        if aggregated:
            with suppress(NotFromThisStart):
                aggregate(model, order=order).warn_of_doubts()
            with quietly():
                variables = slow_variables(model)
            self._names = [variable.name for variable in variables]
            self.variables = [variable for variable in variables if not variable.group]
            varies = not is_fixed
            self.system = CorrectedSystem.of(model, varies) if order else reduced_from(full, varies)
        self.differences = signed_variables(self.system)
        if self.differences is not None and varied:
            raise LimitError(
                f"{model.source}: the slow variable {self._names[self.differences.argmax()]} can have "
                "either sign, which a diagram cannot follow. Leave out --aggregated, and give a small "
                "--epsilon."
            )
        self._owners = np.arange(len(self.variables)) if self.variables else self.system.owners
        self._owners_names = self._names if self.variables else list(model.species)
        self.has_dropped = False
        self.scale, self.size = full.scales.typical[self.system.owners], len(self.system.start)
        self.sums = np.empty((0, self.size)) if aggregated else self._fast_conserved_sums(full)
        self._varied, self._held = varied, np.empty((0, self.size))
        self._weights_vary = self._start_varies = False
        self._held_at: dict[bytes, tuple[Array, Array]] = {}
        # A unit is a set of equations that are all 0 or all positive. -1 is for those always 0.
        self.units = np.arange(self.size)
        if not aggregated:
            moves = [process for process in model.processes if process.changes_patch]
            links = (
                open_links(model, [p for p in moves if p.actor == s])
                for s in range(len(model.species))
            )
            parts = [s * self.size + communicating_classes(own)[0] for s, own in enumerate(links)]
            labels = np.where(model.home, parts, -1).ravel()
            self.units = np.unique(labels, return_inverse=True)[1] - (labels.min() < 0)
        if self.units.max() >= MOST_UNITS:
            raise LimitError(
                f"{model.source}: it has {self.units.max() + 1} separate populations, each present or "
                f"absent, and the limit is {MOST_UNITS}. Link the patches, or use `solve`."
            )

    def at(self, settings: Array) -> Any:
        """Return the system with the varied parameters at these settings."""
        return self.system.varied(self._overrides(settings)) if self._targets else self.system

    def orientations(self) -> Iterator[Array]:
        """Yield each choice of signs `[equation]` for the variables that are differences.

        A search finds only states that are not negative. So the system's variables are multiplied
        by the signs while each choice is yielded, and restored afterwards.
        """
        is_signed = (
            np.zeros(self.size, dtype=bool) if self.differences is None else self.differences
        )
        for choice in itertools.product((1.0, -1.0), repeat=is_signed.sum()):
            signs = np.ones(self.size)
            signs[is_signed] = choice
            if choice:
                self.system.reverse(signs)
            yield signs
            if choice:
                self.system.reverse(signs)

    def hold_conserved(self, settings: Array, start_varies: bool = False) -> list[str]:
        """Hold at its start each sum that is conserved at all these settings, and return a note on
        each.

        `start_varies` says whether the starting densities depend on the varied parameters.
        """
        self._held, self._start_varies = self._conserved(settings), start_varies
        if self._targets:
            each = min((self._conserved(row[None]) for row in settings), key=len)
            self._weights_vary = len(each) > len(self._held)
            self._held = each if self._weights_vary else self._held
        used, notes = self.units >= 0, []
        names = [name for name, is_used in zip(self._names, used, strict=True) if is_used]
        for weights in self._held:
            text = sum_text(weights[used], self._owners[used], self._owners_names, names)
            if self._weights_vary:
                text = f"A sum such as {text}, whose weights may follow the varied parameter,"
            level = (
                "" if self._weights_vary or start_varies else f", {weights @ self.system.start:.7g}"
            )
            notes.append(f"{text} is conserved, and is held at its start{level}.")
        return notes

    def equations(self, states: Array, settings: Array) -> Equations:
        """Return the conditions for an equilibrium, evaluated at each state and its setting."""
        (slow, slow_jacobian, gross), change, jacobian = self._derivatives(states, settings)
        held, levels = self._holding(settings, len(states))
        jacobian = np.concatenate([jacobian, self.sums @ slow_jacobian, held], axis=1)
        off_level = (held @ states[..., None])[..., 0] - levels
        sizes = np.concatenate([gross, self.sums @ gross, np.abs(held)], axis=1) + np.abs(jacobian)
        residual = np.concatenate([change, slow @ self.sums.T, off_level], axis=1)
        return Equations(residual, jacobian, (sizes @ states[..., None])[..., 0])

    def linearised(self, states: Array, settings: Array) -> Linearisation:
        """Return the linearisation at each state, in the units of `sizes`.

        Equations that are always 0 are left out.
        """
        (_, slow, gross), _, jacobian = self._derivatives(states, settings)
        used, sizes = self.units >= 0, self.sizes(states)
        ratios = sizes[:, None] / sizes[..., None]
        # A species that has run out is held at 0 by a ramp, whose steepness is no rate of the model.
        is_rate = (states > 0) | ~self.system.scales.runs_out[self.system.owners]
        return Linearisation(
            np.nan_to_num(jacobian * ratios)[:, used][..., used],
            np.nan_to_num(slow * ratios * (is_rate[:, None] | bool(len(self.sums))))[:, used][
                ..., used
            ],
            np.nan_to_num(gross.diagonal(axis1=1, axis2=2) * is_rate)[:, used],
            (self.sums * sizes[:, None])[..., used],
            (self._holding(settings, len(states))[0] * sizes[:, None])[..., used],
        )

    def spectra(self, states: Array, settings: Array) -> Spectrum:
        """Return the eigenvalues at each state, without those of the held sums."""
        return spectra_of(self.linearised(states, settings))

    def sizes(self, states: Array) -> Array:
        """Return each variable's own scale in these states: its species' total, or a trace if that
        is 0.
        """
        totals = states @ (self._owners[:, None] == self._owners)
        return np.where(totals > 0, totals, _SIZE_WHEN_ABSENT * self.scale)

    def _derivatives(self, states: Array, settings: Array) -> tuple[Any, Array, Array]:
        """Return the slow processes' `SlowParts`, the whole rate of change, and its Jacobian."""
        system = self.at(settings)
        with np.errstate(all="ignore"):
            slow = system.slow_parts(states)
            if self.aggregated or not system.fast_scales:
                return slow, slow.change, slow.jacobian
            fast = system.fast_jacobian(states) / np.expand_dims(system.epsilon, -1)
            return slow, slow.change + system.fast(states) / system.epsilon, slow.jacobian + fast

    def _fast_conserved_sums(self, full: FullSystem) -> Array:
        """Return the weights `[sum, equation]` of sums that the fast processes conserve.

        Each sum has several terms, of which at least one is in no other sum.
        """
        model = self.model
        if not model.only_moves_are_fast:
            sums = np.empty((0, self.size))
            with suppress(AggregationError):
                level = levels_of(full)[-1]
                sums = level.weights[~level.is_signed]
            has_own = ((sums > 0) & ((sums > 0).sum(axis=0) == 1)).any(axis=1).all()
            if not (has_own and self._stay_conserved(full, sums)):
                sums = sums[:0]
        elif moves_vary(model) or self._varies_moves():
            links = (open_links(model, moves_of(model, s)) for s in range(len(model.species)))
            labels = connected_components(block_diag(*links), connection="weak")[1]
            sums = 1.0 * (np.unique(labels)[:, None] == labels)
        else:
            species = range(len(model.species))
            sums = block_diag(
                *(
                    elimination_of(model, s).stationary(sparse_move_rates(model, s).toarray())[1]
                    for s in species
                )
            )
        return sums[np.count_nonzero(sums, axis=1) > 1]

    def _stay_conserved(self, full: FullSystem, sums: Array) -> bool:
        """Say whether the fast processes conserve the sums at other values of the varied parameters
        too.

        They may not, since a varied parameter can be a weight, as a conversion is.
        """
        own = [self.model.values[name][patches][0] for name, patches in self._targets]
        if not (own and len(sums)):
            return True
        other = full.varied(self._overrides(np.array([own]) * _OTHER_FACTOR + _OTHER_OFFSET))
        with suppress(LimitError):
            SlowManifold(full, levels_of(full)).check_conserved(other)
            return True
        return False

    def _conserved(self, settings: Array) -> Array:
        """Return the weights `[sum, equation]` of the sums that are conserved at all these settings.

        They are found from the changes in many states, near the model's scales and far from them.
        """
        count, used = _PROBES_PER_EQUATION * (self.size + _SPARE_EQUATIONS), self.units >= 0
        decades = np.array(_PROBE_DECADES)[np.arange(count) % len(_PROBE_DECADES), None]
        spread = decades * np.random.default_rng(0).uniform(-1, 1, (count, self.size))
        states = self.scale * 10**spread * used
        system = self.at(settings[np.arange(count) // len(_PROBE_DECADES) % len(settings)])
        with np.errstate(all="ignore"):
            changes, _, gross = system.slow_parts(states)
            gross = (gross @ states[..., None])[..., 0] + np.abs(changes)
            if not (self.aggregated or self.model.only_moves_are_fast):
                for scale in system.fast_scales:
                    fast = system.change_on(scale, states)
                    terms = np.abs(system.jacobian_on(scale, states)) @ states[..., None]
                    changes = np.vstack([changes, fast])
                    gross = np.vstack([gross, terms[..., 0] + np.abs(fast)])
                basis = np.eye(self.size)[used]
            elif len(self.sums):  # A held sum is then made of sums that the moves conserve.
                alone = np.eye(self.size)[used & ~self.sums.any(axis=0)]
                basis = np.vstack([self.sums, alone])
                basis = basis[np.argsort((basis != 0).argmax(axis=1))]
            else:
                basis = np.eye(self.size)[used]
            return conserved_weights(changes @ basis.T, gross @ basis.T) @ basis

    def _holding(self, settings: Array, count: int) -> tuple[Array, Array]:
        """Return the held sums' weights `[point, sum, equation]` and levels, for `count` points."""
        if len(self._held) and (self._weights_vary or self._start_varies):
            weights, own = zip(*map(self._holding_at, settings), strict=True)
            return np.array(weights), np.array(own)
        levels = self._held @ self.system.start
        return np.tile(self._held, (count, 1, 1)), np.tile(levels, (count, 1))

    def _holding_at(self, setting: Array) -> tuple[Array, Array]:
        """Return the held sums' weights and levels at one setting, and remember them."""
        if setting.tobytes() not in self._held_at:
            weights, start = self._held, self.system.start
            if self._weights_vary:
                # The weights nearest to those in hand are taken, so that they change smoothly.
                own = self._conserved(setting[None]) * self.scale
                weights = (weights * self.scale) @ np.linalg.pinv(own) @ own / self.scale
            if self._start_varies:
                with quietly():
                    model = self.model.replace(
                        dict(zip(self._varied, setting.tolist(), strict=True))
                    )
                start = model.initial.ravel()
                start = (
                    start
                    if isinstance(self.system, FullSystem)
                    else self.system.gather_at(0, start)
                )
            self._held_at[setting.tobytes()] = weights, weights @ start
        return self._held_at[setting.tobytes()]

    def _overrides(self, settings: Array) -> dict[str, Array]:
        """Return each varied parameter's values `[..., patch]`, with NaN where it is not varied."""
        overrides: dict[str, Array] = {}
        for (name, patches), values in zip(
            self._targets, np.moveaxis(settings, -1, 0), strict=True
        ):
            overrides[name] = np.where(patches, values[..., None], overrides.get(name, np.nan))
        return overrides

    def _varies_moves(self) -> bool:
        """Say whether a varied parameter is used by a move, or by any other fast process."""
        fast = (process for process in self.model.processes if process.is_fast)
        texts = [text for process in fast for text in process.texts]
        texts += [
            each.conversion for each in self.model.predation if not self.model.only_moves_are_fast
        ]
        used = used_by(texts, self.model.parameters)
        return any(name in used for name, _ in self._targets)

    def totals(self, states: Array, settings: Array) -> Array:
        """Return each species' total over the patches, as `[..., species]`."""
        if self.variables:
            return self.at(settings).density(states).sum(axis=-1)
        return states @ (self.system.owners[:, None] == np.arange(len(self.model.species)))

    def within_reach(self, states: Array, setting: Array) -> Array:
        """Return the equilibria in `states` that are real.

        Those beyond the end of a curved manifold are dropped. So are those made by a correction
        that is not small, which sets `has_dropped`.
        """
        if isinstance(self.system, ProjectedSystem) and len(states):
            return states[~self.at(setting[None]).is_off_the_edge(states)]
        if not (self.order and len(states)):
            return states
        system = self.at(setting[None])
        with np.errstate(all="ignore"):
            correction = system.terms(states)[1]
            slow, weights = system.base.fast_equilibrium(states)
            gross = (weights @ system.full.slow_parts(slow).gross @ slow[..., None])[..., 0]
        is_small = (np.abs(correction) <= _SMALL_CORRECTION * gross + _TINY).all(axis=1)
        self.has_dropped |= not is_small.all()
        return states[is_small]

    def _target(self, target: str) -> tuple[str, Array]:
        """Check a parameter to vary, and return its name and a mask of the patches where it varies."""
        name, patch = split_target(target)
        if name not in self.model.values:
            raise InputError(
                f"{self.model.source}: cannot vary {target}: {unknown('parameter', name, self.model.values)}"
            )
        if name == "epsilon" and self.aggregated and not self.order:
            raise InputError(
                "the aggregated model has no epsilon to vary. Leave out --aggregated, or add --order 1."
            )
        return name, np.array([patch in (None, each) for each in self.model.patches])
