"""The aggregated model: one equation for each total that the moves conserve."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from meanfield.aggregation.applicability import MOST_CELLS
from meanfield.aggregation.groups import Group, closed_groups
from meanfield.aggregation.timescales import Separation, separation_of, well_mixed
from meanfield.solvers.paths import follow
from meanfield.systems.aggregated import AggregatedSystem, VaryingSystem, reduced_from
from meanfield.systems.full import FullSystem
from meanfield.systems.moves import moves_vary
from meanfield.systems.scales import scales_of
from meanfield.systems.switches import has_kinks
from meanfield.systems.trait_classes import Resolution, classes_of
from meanfield.systems.trait_structured import TraitStructuredSystem
from patchpop.arrays import Array
from patchpop.errors import InputError, LimitError, listed
from patchpop.files.model_file import ModelLike, load
from patchpop.landscapes.landscape import Landscape
from patchpop.model.core import Model
from patchpop.model.totals import Aggregated

if TYPE_CHECKING:
    import xarray as xr

    from meanfield.aggregation.equations import Derivation, Equation, Logistic
    from meanfield.aggregation.reduced_model import ReducedModel
    from meanfield.aggregation.responses import Response

_FEW_PATCHES = 12


def aggregate(model: ModelLike) -> "Aggregation":
    """Derive the model of the totals, which the full ODE approaches as epsilon shrinks.

    Raises `AggregationError`, with the reason, if there is none.
    """
    model = load(model)
    if model.traits:
        classes_of(model, Resolution())  # refuses too many dimensions
    if moves_vary(model) and model.initial.size > MOST_CELLS:
        raise LimitError(
            f"{model.source}: moves that depend on densities or the time are aggregated "
            f"for up to {MOST_CELLS} "
            f"species times patches, and this has {model.initial.size:,}. `run` and `solve` take it."
        )
    groups = tuple(closed_groups(model))
    if not moves_vary(model):
        return Aggregation(model, groups)
    aggregation = Aggregation(model, _with_steady_shares(model, groups))
    aggregation.separation  # noqa: B018 (it raises if aggregation does not apply)
    return aggregation


def _with_steady_shares(model: Model, groups: tuple[Group, ...]) -> tuple[Group, ...]:
    """Moves that depend on proportions alone, as in a game, give the same shares at any totals."""
    system = VaryingSystem(FullSystem(model))
    if system.fast_equilibrium.order is not None or model.reads_time or has_kinks(model):
        return groups
    decades = np.random.default_rng(0).uniform(-6, 6, (40, len(groups)))
    with np.errstate(all="ignore"):
        shares = system.fast_equilibrium.stationary(
            system.full, system.scales.typical[system.owners] * 10**decades
        )[0]
    if not np.ptp(shares, axis=0).max() < 1e-10:
        return groups
    steady = np.where(shares[0] > 1e-10, shares[0], 0)
    return tuple(
        replace(group, own_shares=steady[group.species, group.members]) for group in groups
    )


@dataclass(frozen=True, eq=False, repr=False)
class Aggregation(Aggregated):
    """Prints as equations, renders as LaTeX in a notebook, and is taken by `solve` and `simulate`."""

    model: Model
    _groups: tuple[Group, ...]

    @property
    def totals(self) -> dict[str, list[str]]:
        """Each total's name, and the closed group of patches that it counts."""
        return {g.name: [self.model.patches[p] for p in g.members] for g in self._groups}

    @property
    def shares(self) -> "xr.DataArray":
        """By species and patch: the patch's share of its group's total.

        Where moves depend on traits, densities or the time, shares change with time; these are the start's.
        """
        import xarray as xr

        shares = np.zeros(self.model.initial.shape)
        for group in self._groups:
            shares[group.species, group.members] = self._shares(group)
        labels = {"species": list(self.model.species), "patch": list(self.model.patches)}
        return xr.DataArray(shares, coords=labels, name="share")

    @property
    def equations(self) -> dict[str, Any]:
        """Each total's rate of change, as a SymPy expression of symbols named like the totals."""
        from meanfield.aggregation.symbolic import native

        return {equation.name: native(equation.side) for equation in self._equations}

    @cached_property
    def logistic(self) -> dict[str, "Logistic"]:
        """`r` and `K` of each total that grows logistically, at least when it is alone."""
        return {e.name: e.logistic for e in self._equations if e.logistic}

    def change(self, totals: ArrayLike) -> Array:
        """The rates of change at `totals[..., total]`, in the order of `totals`."""
        return self._system.derivative(np.asarray(totals, dtype=float))

    def jacobian(self, totals: ArrayLike) -> Array:
        """`[..., i, j]`: the derivative of total i's rate of change with respect to total j."""
        return self._system.jacobian(np.asarray(totals, dtype=float))

    def spread(self, totals: ArrayLike) -> Array:
        """The settled densities `[..., species, patch]` at these totals."""
        return self._system.density(np.asarray(totals, dtype=float))

    def follow(self, starts: ArrayLike, times: ArrayLike, *, ceiling: float = 1e30) -> Array:
        """Totals `[time, start, total]` from many starts, to about five figures. Times may fall."""
        starts = np.array(starts, dtype=float, ndmin=2)
        return follow(self.change, starts, times, ceiling, 1e-7, self.jacobian)

    @cached_property
    def _system(self) -> AggregatedSystem | VaryingSystem:
        if self.model.traits or self.model.reads_time:
            raise InputError(
                f"{self.model.source}: with traits or time, the totals alone do not fix their change. "
                "Use `solve`."
            )
        return reduced_from(FullSystem(self.model))

    def to_dict(self) -> dict[str, Any]:
        """What `aggregate --json` prints."""
        patches = self.model.patches
        return {
            "title": self.model.title,
            "equations": {equation.name: equation.text() for equation in self._equations},
            "logistic": {name: law._asdict() for name, law in self.logistic.items()},
            "responses": [response.to_dict() for response in self.responses],
            "separation": self.separation and self.separation.to_dict(),
            "one_population": self.well_mixed and self.well_mixed[0],
            "shares": {
                g.name: {
                    patches[p]: share for p, share in zip(g.members, self._shares(g), strict=True)
                }
                for g in self._groups
            },
        }

    def chain(self) -> "ReducedModel":
        """The model of the totals as whole individuals, which `simulate` runs. Its file is `.model`."""
        from meanfield.aggregation.reduced_model import reduced_model_of

        return reduced_model_of(self.model, self._groups, self._derivation)

    def lines(self) -> list[str]:
        """The equations as they are printed: those of the largest groups, if there are many."""
        from meanfield.aggregation.equations import MOST_SHOWN

        lines = [
            f"d{self._equations[at].name}/dt = {self._equations[at].text(MOST_SHOWN)}"
            for at in self._shown
        ]
        rest = len(self._groups) - len(lines)
        return (
            [*lines, f"... and {rest:,} for smaller groups; --json gives them all."]
            if rest
            else lines
        )

    def __repr__(self) -> str:
        return "\n".join([*self.lines(), "", *self._notes()]).rstrip()

    def _repr_latex_(self) -> str:
        rows = r" \\ ".join(self._equations[at].latex() for at in self._shown)
        return rf"$$\begin{{aligned}} {rows} \end{{aligned}}$$"

    @cached_property
    def separation(self) -> Separation | None:
        """How much faster mixing is than demography. None for traits in a few named patches."""
        return separation_of(self.model, self._is_landscape)

    @cached_property
    def well_mixed(self) -> tuple[bool | None, str] | None:
        """For a landscape: whether it acts as one population, and why."""
        return well_mixed(self.model, self._groups, self.separation) if self._is_landscape else None

    unity = property(lambda self: self.well_mixed, doc="Another name for `well_mixed`.")

    @property
    def _is_landscape(self) -> bool:
        return isinstance(self.model.patches, Landscape) or len(self.model.patches) > _FEW_PATCHES

    @property
    def _shown(self) -> list[int]:
        by_size = sorted(range(len(self._groups)), key=lambda at: -len(self._groups[at].members))
        return sorted(
            by_size if len(by_size) <= _FEW_PATCHES else by_size[: max(4, len(self.model.species))]
        )

    @cached_property
    def responses(self) -> list["Response"]:
        """For each predator and prey, if no species has traits or more than one total."""
        from meanfield.aggregation.responses import responses_of

        if self.model.initial.size > MOST_CELLS or self.model.reads_time:
            return []
        return responses_of(self.model, self._groups, self._derivation)

    @cached_property
    def _derivation(self) -> "Derivation":
        from meanfield.aggregation.equations import (
            Derivation,  # SymPy is slow to load, and solving needs none
        )

        return Derivation(self.model, self._groups)

    @property
    def _equations(self) -> list["Equation"]:
        return self._derivation.equations

    def _shares(self, group: Group) -> Array:
        """By member."""
        if group.own_shares is not None:
            return group.own_shares
        start = self._settled_start[group.species, group.members]
        return start / (start.sum() or 1)

    @cached_property
    def _settled_start(self) -> Array:
        """Densities once the moves have settled. An absent species is given a trace."""
        trace = 1e-12 * scales_of(self.model).density * self.model.home
        starts = np.where(self.model.initial.any(axis=1, keepdims=True), self.model.initial, trace)
        seeded = {
            f"{name}.initial": row for name, row in zip(self.model.species, starts, strict=True)
        }
        model = self.model.replace(seeded)
        system = reduced_from(
            TraitStructuredSystem(model, Resolution()) if model.traits else FullSystem(model)
        )
        return system.density(system.start)

    def _notes(self) -> list[str]:
        from meanfield.aggregation.symbolic import as_text

        notes, patches = [], self.model.patches
        groups = [self._groups[at] for at in self._shown]
        for name, law in (
            (g.name, self.logistic[g.name]) for g in groups if g.name in self.logistic
        ):
            when = "" if law.exact else " when alone"
            notes.append(f"{name} is logistic{when}, with r = {law.r:.7g} and K = {law.K:.7g}.")
        for group in groups if len(patches) > 1 else ():
            shares, when = self._shares(group), ""
            spread = listed(
                (f"{patches[p]} {u:.6g}" for p, u in zip(group.members, shares, strict=True)), 20
            )
            if len(shares) > 20:
                least, most = (
                    f"{shares[at]:.3g} in {patches[group.members[at]]}"
                    for at in (shares.argmin(), shares.argmax())
                )
                spread = (
                    f"from {least} to {most}"
                    if np.ptp(shares) > 1e-9 * shares.max()
                    else f"{shares[0]:.6g} each"
                )
                spread += f", over {len(shares):,} patches"
            if group.own_shares is None and self._derivation.closed:
                forms = self._derivation.shares[group.species]
                spread = listed(f"{patches[p]} {as_text(forms[p])}" for p in group.members)
            elif group.own_shares is None:
                when = " at the start (they change, and are solved for numerically)"
            notes.append(f"Shares of {group.name}{when}: {spread}.")
            feeds = ~np.isin(group.sources, group.members)
            if feeds.any():
                feeders = sorted(zip(group.sources[feeds], group.absorption[feeds], strict=True))
                notes.append(
                    f"  It takes in {listed(f'{c:.6g} of those in {patches[p]}' for p, c in feeders)}."
                )
        if self.model.random:
            notes.append(
                f"Here {listed(self.model.random)} takes its mean; `solve` and `validate` draw it."
            )
        notes += ["The patches' noises add up in each total."] if self.model.noises else []
        if self.model.interventions:
            span = (
                "until an intervention sets a parameter"
                if self.model.sets_parameters
                else "between interventions"
            )
            notes.append(f"These hold {span}. `solve` and `validate` apply each one.")
        notes += map(str, self.responses)
        notes += [self.separation.text()] if self.separation else []
        notes += [f"The landscape: {self.well_mixed[1]}"] if self.well_mixed else []
        if self.model.traits:
            notes.append(
                "mean(...) is over those alive, whose traits drift from the draws as the slow live "
                "longer and the fit breed more. `solve` and `validate` carry their whole distribution."
            )
        return notes
