"""The frozen, checked model that every engine takes."""

import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import tomli_w

from patchpop.arrays import Array
from patchpop.errors import LimitError, noted, warn, within
from patchpop.expressions.binding import Scope
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import Node, reads_time
from patchpop.files.atomic import write_text
from patchpop.landscapes.links import Links
from patchpop.model import display
from patchpop.model.limit.rates import refuse_lethal_moves
from patchpop.model.lowered.distributions import Distribution
from patchpop.model.lowered.interventions import ResolvedIntervention
from patchpop.model.lowered.model import Lowered
from patchpop.model.lowered.processes import Process
from patchpop.model.lowered.slips import warn_of_slips, without_slips
from patchpop.model.lowered.traits import ResolvedTrait
from patchpop.model.lowered.values import Overrides
from patchpop.model.written import document, overrides
from patchpop.model.written.dependencies import used_by
from patchpop.model.written.frozen import Part
from patchpop.model.written.parts import (
    Expression,
    Intervention,
    Observed,
    PerPatch,
    Predation,
    Random,
    Reaction,
    Series,
    Species,
)
from patchpop.model.written.surveys import Survey, surveys_of
from patchpop.model.written.tables import read_tables
from patchpop.sbml import ENDINGS

# Kernels count in floats, which hold whole numbers exactly up to 9e15.
MAX_COUNT = 10**14


@dataclass(frozen=True, kw_only=True)
class Model(Part):
    """A patch model, checked and frozen. The arguments are the model file's keys.

    Parameters
    ----------
    title
        A line for plots and reports.
    patches
        A list of names, a `Landscape` or a dict of its keys, a pandas table or a networkx graph.
    epsilon
        Fast processes, by default the moves, run `1 / epsilon` times faster than written.
    size
        The individuals in one unit of density.
    until
        The end time.
    parameters
        By name: a number or an expression, or one for each patch in a list or a dict.
    species
        Each `Species`, by name.
    predation
        A list of `Predation`.
    reactions
        A list of `Reaction`.
    random
        Each `Random` parameter, by name.
    interventions
        A list of `Intervention`.
    outputs
        Expressions to report, by name.
    totals
        Sums of species, such as "J + A", by name.
    series
        Each `Series`, by name.
    removed
        Patches where nothing can live, or a condition that picks them.
    observed
        Surveys to compare results with.
    source
        What messages call the model.

    Examples
    --------
    >>> decay = Model(until=5, species={"N": Species(initial=100, death=0.5)})
    >>> decay.replace(size=10).initial_counts().tolist()
    [[1000]]
    """

    title: str = "Untitled model"
    patches: Sequence[str] = ("patch",)
    epsilon: float = 1.0
    size: float = 1.0
    until: float
    parameters: Mapping[str, PerPatch] = field(default_factory=dict)
    species: Mapping[str, Species]
    predation: Sequence[Predation] = ()
    reactions: Sequence[Reaction] = ()
    random: Mapping[str, Random] = field(default_factory=dict)
    interventions: Sequence[Intervention] = ()
    outputs: Mapping[str, Expression] = field(default_factory=dict)
    totals: Mapping[str, str] = field(default_factory=dict)
    series: Mapping[str, Series] = field(default_factory=dict)
    removed: Sequence[str] | str = ()
    observed: Observed | None = None
    source: str = field(default="model", compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        with within(self.source):
            with noted() as of_tables:
                self.__dict__["tables"] = read_tables(self)
            with noted() as of_rates:
                self.__dict__["lowered"] = Lowered(self)
            self.__dict__["surveys"] = surveys_of(self)
        self.__dict__["heard"] = of_tables, of_rates
        warn_of_slips(self)

    @property
    def values(self) -> Mapping[str, Array]:
        """Each parameter's value in each patch; for a random one, its mean."""
        return self._lowered.values

    @property
    def written_parameters(self) -> Mapping[str, Any]:
        """The parameters that have values, as written, with the random ones at their means."""
        return self._lowered.written

    @property
    def initial(self) -> Array:
        """The starting densities, by species and patch."""
        return self._lowered.initial

    @property
    def home(self) -> Array:
        """By species and patch: whether the species can be there."""
        return self._lowered.home

    @property
    def traits(self) -> tuple[ResolvedTrait, ...]:
        return self._lowered.traits

    @property
    def ages(self) -> tuple[ResolvedTrait, ...]:
        """Those of `traits` that are a species' age."""
        return tuple(trait for trait in self.traits if trait.is_age)

    @property
    def has_traits_besides_age(self) -> bool:
        return any(not trait.is_age for trait in self.traits)

    @property
    def kinds_of_traits(self) -> str:
        """For messages: "traits", "ages", or both."""
        return " and ".join(
            sorted({"ages" if each.is_age else "traits" for each in self.traits})[::-1]
        )

    @property
    def is_dated(self) -> bool:
        """Whether its rates read each age from the time of birth, as `watching` makes them."""
        return self._lowered.is_dated

    @property
    def processes(self) -> tuple[Process, ...]:
        return self._lowered.processes

    @property
    def noises(self) -> tuple[Process, ...]:
        return self._lowered.noises

    @property
    def random_draws(self) -> Mapping[str, Mapping[int, Distribution]]:
        return self._lowered.random_draws

    @property
    def resolved_interventions(self) -> tuple[ResolvedIntervention, ...]:
        return self._lowered.interventions

    @property
    def tables(self) -> tuple[str, ...]:
        """The files that its tables were read from."""
        return self.__dict__["tables"]

    @property
    def warnings(self) -> list[str]:
        """What reading and checking it warned of, such as patches that were left out."""
        return [message for own in self.__dict__["heard"] for message in own]

    @property
    def surveys(self) -> Mapping[str, Sequence[Survey]]:
        """Those in `observed`, by species or sum."""
        return self.__dict__["surveys"]

    @property
    def is_removed(self) -> Array:
        """By patch."""
        return self._lowered.is_removed

    @property
    def scope(self) -> Scope:
        return self._lowered.scope

    @property
    def links(self) -> Mapping[str, Links]:
        """By the key of each entry of `moves`."""
        return self._lowered.links

    @property
    def output_trees(self) -> Sequence[Node]:
        return self._lowered.output_trees

    @property
    def total_weights(self) -> Mapping[str, Array]:
        """For each name in `totals`, the weights of its sum, by species and patch."""
        return self._lowered.totals

    @property
    def formulas(self) -> list[Formula]:
        return [
            f
            for process in self.processes + self.noises
            for f in (process.rate, process.brood)
            if f
        ]

    @cached_property
    def reads_time(self) -> bool:
        return any(reads_time(formula.tree) for formula in self.formulas)

    @property
    def only_moves_are_fast(self) -> bool:
        """And all on one time scale, so that their equilibrium is that of Markov chains."""
        return all(p.changes_patch and p.time_scale == 1 for p in self.processes if p.is_fast)

    @property
    def names_set(self) -> set[str]:
        """The species and parameters that interventions `set`."""
        tables = (each.set for each in self.interventions)  # a bad one is refused later, by its key
        return {name for table in tables if isinstance(table, Mapping) for name in table}

    @property
    def sets_parameters(self) -> bool:
        return any(name in self.parameters for name in self.names_set)

    @property
    def has_random_environment(self) -> bool:
        """Random parameters, or interventions at random times. Even its ODE then has replicates."""
        return bool(self.random) or self.has_random_times

    @property
    def has_random_times(self) -> bool:
        """Whether an intervention has a `rate`."""
        return any(each.rate is not None for each in self.interventions)

    @property
    def habitats(self) -> Mapping[int, Node]:
        """By species: its `lives_in`, if an intervention can change that. Its `home` is then everywhere."""
        return self._lowered.habitats

    @cached_property
    def signed(self) -> Array:
        """By species: whether it may be negative."""
        return np.array([bool(each.signed) for each in self.species.values()])

    @property
    def starts_by_chance(self) -> Array:
        """By species: whether its starting counts are Poisson."""
        return np.array([each.initial_draw == "poisson" for each in self.species.values()])

    @without_slips()
    def deterministic(self, *, keep_random: bool = False) -> "Model":
        """Copy the model without its `noise`, and by default without all else that is random.

        Parameters
        ----------
        keep_random
            Whether to keep random parameters and random times. If not, the parameters are fixed at
            their means, and those interventions never act.

        Returns
        -------
        Model
            The new model.
        """
        species = {name: replace(part, noise=None) for name, part in self.species.items()}
        if keep_random:
            return replace(self, species=species)
        means = {name: self.values[name].tolist() for name in self.random}
        timed = [
            each if each.rate is None else replace(each, rate=None, at=())
            for each in self.interventions
        ]
        parameters = {**self.parameters, **means}
        return replace(self, species=species, random={}, parameters=parameters, interventions=timed)

    def initial_counts(self) -> Array:
        """The start in whole individuals, halves up. Warns if that moves one by over 5%."""
        exact = self.initial * self.size
        if exact.max() > MAX_COUNT:
            raise LimitError(
                f"{self.source}: the start has {exact.max():.3g} individuals in one patch, and "
                f"the limit is {MAX_COUNT:.0e}. Lower size."
            )
        counts = whole_individuals(exact)
        moved = np.argwhere(
            (np.abs(counts - exact) > 0.05 * exact) & ~self.starts_by_chance[:, None]
        )
        if len(moved):
            species, patch = moved[0]
            rest = f" ({len(moved) - 1} more starts move as much)" if len(moved) > 1 else ""
            warn(
                f"{self.source}: species.{list(self.species)[species]}.initial is "
                f"{exact[species, patch]:g} individuals in patch {self.patches[patch]!r}, which "
                f"rounds to {counts[species, patch]}{rest}. Raise size to start closer."
            )
        return counts

    def mean_start(self) -> Array:
        """The densities that runs start from, on average."""
        rounded = self.initial_counts() / self.size
        return np.where(self.starts_by_chance[:, None], self.initial, rounded)

    @without_slips()
    def replace(
        self, changes: Mapping[str, Any] | Iterable[tuple[str, Any]] | None = None, /, **named: Any
    ) -> "Model":
        """Copy the model, with some values changed.

        Parameters
        ----------
        changes
            All that `--set` takes, as in `{"r[rich]": 6, "N.initial": 5, "area*": 0.5}`. They apply in
            order. A list of pairs can change one name more than once.
        **named
            New values for parameters, or for `epsilon`, `size`, `until`, `title` or `removed`.

        Returns
        -------
        Model
            The new model.
        """
        pairs = changes.items() if isinstance(changes, Mapping) else changes or ()
        with within(self.source):
            changed = overrides.apply(self.to_dict(), self.patches, pairs, named)
        model = Model.from_dict(changed, source=self.source)
        model.__dict__["tables"] = self.tables
        model.__dict__["heard"][0][:0] = self.__dict__["heard"][0]
        return model

    @classmethod
    def from_dict(cls, content: Mapping[str, Any], *, source: str = "model") -> "Model":
        """Build a model from a dict.

        Parameters
        ----------
        content
            Laid out like a model file.
        source
            What messages call the model.

        Returns
        -------
        Model
            The model.
        """
        with within(source):
            arguments = document.arguments(cls, content)
        return cls(**arguments, source=source)

    def to_dict(self) -> dict[str, Any]:
        return document.content(self)

    def to_toml(self) -> str:
        if "toml" not in self.__dict__:  # every result holds it, and a landscape's is long
            self.__dict__["toml"] = tomli_w.dumps(self.to_dict())
        return self.__dict__["toml"]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file.

        Parameters
        ----------
        path
            Where. If it ends in .xml or .sbml, SBML is written.
        """
        if os.fspath(path).lower().endswith(ENDINGS):
            from patchpop.sbml.writing import sbml_of

            write_text(path, sbml_of(self))
        else:
            write_text(path, self.to_toml())

    def _repr_html_(self) -> str:
        return display.as_html(self)

    def varied(
        self, overrides: Overrides, *, with_noise: bool = False
    ) -> tuple[Mapping[str, Array], tuple[Process, ...]]:
        """The values and the processes for many settings at once. For engines, not for users."""
        values, processes, noises = self._lowered.varied(overrides)
        return values, processes + noises * with_noise

    def values_with(self, overrides: Overrides) -> Mapping[str, Array]:
        return self._lowered.values_with(overrides)

    def watching(self, stop: str | None = None) -> "Model":
        """For kernels: the same, with a process that pauses them when a condition changes, and
        with ages read from the times of birth.

        The conditions are the interventions', and `stop`, which ends a run."""
        other = copy.copy(self)
        other.__dict__["lowered"] = self._lowered.watching(stop)
        other.__dict__.pop("reads_time", None)
        return other

    def for_aggregation(self, order: int = 0) -> "Model":
        """For derivations: the same model, with each process on one time scale.

        At `order` 0 each rate and start is at its limit as epsilon shrinks. Raises
        `AggregationError` if one has none.
        """
        varies = any(process.varies_with_epsilon for process in self.processes)
        if self._lowered.limit or not (varies or self.starts_use("epsilon").any()):
            refuse_lethal_moves(self)
            return self
        if (key := f"limit {order}") not in self.__dict__:
            other = copy.copy(self)
            other.__dict__["lowered"] = self._lowered.for_aggregation(order)
            other.__dict__.pop("reads_time", None)
            refuse_lethal_moves(other)
            self.__dict__[key] = other
        return self.__dict__[key]

    def starts_use(self, name: str) -> Array:
        """Say, by species, whether its start depends on a parameter, or on `epsilon` or `size`."""
        starts = (species.initial for species in self.species.values())
        return np.array([name in used_by([start], self.parameters) for start in starts])

    @property
    def start(self) -> Array:
        """Where an ODE starts. It is `initial`, except that `for_aggregation` takes its limit."""
        return self._lowered.start

    @property
    def is_small(self) -> Array:
        """By species: whether aggregation takes its amount to be of the order of epsilon."""
        limit = self.for_aggregation()._lowered.limit
        return np.isin(np.arange(len(self.species)), list(limit.small) if limit else [])

    @property
    def _lowered(self) -> Lowered:
        return self.__dict__["lowered"]


def whole_individuals(exact: Array) -> Array:
    # 0.285 * 100 falls a hair short of 28.5 in binary, and must still round up.
    return np.floor(exact * (1 + 2**-51) + 0.5).astype(np.int64)
