"""This module divides a species into classes: every combination of a few values of each trait.

Those values are the *nodes* of an *axis*. They come from Gaussian quadrature, or from a grid if the
trait mutates. A *law* is the distribution that a trait is drawn from, with its bounds. A *family*
is a set of traits of different species that inherit from each other.

A *rule* is a law's nodes and weights. The *founders* are the individuals at the start, a *site* is
a patch or a link, and the *actors* are the individuals that carry out a process.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from meanfield.systems.sparse import is_large
from meanfield.systems.traits import quadrature
from meanfield.systems.traits.age_classes import NEWBORN, AgeClasses, AgeRange, age_range
from patchpop.arrays import Array
from patchpop.errors import LimitError
from patchpop.model.lowered.ages import rounded
from patchpop.model.lowered.distributions import Distribution
from patchpop.model.lowered.heredity import families
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.traits import ResolvedTrait

# The classes multiply with each continuous dimension, so a species may have only this many.
MOST_DIMENSIONS = 4
# This limits the equations that take dense matrices.
MOST_EQUATIONS = 3000
# This limits the nodes that a trait may be given.
_MOST_NODES = 1000
# By default, the nodes are thinned until the equations are no more than this.
_USUAL_EQUATIONS = 1200
# These are the usual and the most equations on a large landscape, whose matrices are sparse.
_ON_LANDSCAPES = 30_000, 500_000
# With age, the usual number of equations is at least this.
_WITH_AGE = 10_000
# These are the usual and the least number of age classes.
_AGE_CLASSES, _LEAST_AGE_CLASSES = 600, 12
# A large landscape starts with this share of the usual nodes, since its patches multiply them.
_LANDSCAPE_SCALE = 0.3
# Each thinning keeps this share of the nodes.
_THINNING = 0.8
# Thinning stops once less than this share of the usual nodes is left.
_LEAST_SCALE = 0.1
# On a large landscape, more laws than this share one grid.
_MOST_SEPARATE_LAWS = 3
# Each of those laws is first reduced to this many nodes.
_POOLED_NODES = 8
# This is added to a divisor that may be 0.
_TINY = 1e-300
# For each number of continuous dimensions, this gives the Gaussian nodes of each, and the grid
# nodes of one that mutates.
_USUAL_NODES = {0: (1, 1), 1: (48, 201), 2: (16, 24), 3: (7, 8), 4: (4, 5)}

Law = tuple[Distribution, float, float]  # These are a distribution and its bounds.


class Resolution(NamedTuple):
    """This says how finely the ODEs follow traits and age.

    Parameters
    ----------
    nodes
        The number of values for each dimension. With None, the number of dimensions decides.
    fraction
        The share of those that is taken.
    reach
        How far a mutating trait's grid extends beyond the draws, in typical mutations.
    mean_only
        Whether everyone has the mean traits.
    ages
        The range that the age classes cover.
    """

    nodes: int | None = None
    fraction: float = 1.0
    reach: float = 20.0
    mean_only: bool = False
    ages: AgeRange | None = None


@dataclass(frozen=True, eq=False)
class Axis:
    """This is one dimension of the classes: a `trait`, or its value for one `patch` if it has many.

    `nodes` holds its values, and `fresh[node, patch]` the chances of a draw made in each patch.
    Each of `mutations` is a matrix `[parent's node, child's node]`, and for each patch whether it
    applies. `open_ends` says whether the grid stops short of the lower and the upper bound. `ages`
    is set only for the age, which is the last axis.
    """

    trait: ResolvedTrait
    patch: int | None
    nodes: Array
    fresh: Array
    mutations: list[tuple[Array, Array]]
    open_ends: tuple[bool, bool] = (False, False)
    ages: AgeClasses | None = None


class Classes:
    """This holds one species' classes, which combine the nodes of `axes`, in so many `patches`.

    `values[class, column]` holds their traits. `fresh[class, patch]` gives the shares of newly
    drawn individuals, and `founders` those at the start. In the methods, flows of individuals have
    the shape `[..., class, site]`, and `place[site]` is the patch where they end up.
    """

    def __init__(self, axes: list[Axis], patches: int) -> None:
        self.axes, self.shape = axes, tuple(len(axis.nodes) for axis in axes)
        self.count = math.prod(self.shape)
        # `node_of[axis, class]` is the index of each class's node on each axis.
        self.node_of = np.indices(self.shape).reshape(len(axes), self.count)
        columns = max((a.trait.column_in(patches - 1) + 1 for a in axes), default=0)
        self.values = np.full((self.count, columns), np.nan)
        self.fresh = np.ones((self.count, patches))
        for axis, nodes in zip(axes, self.node_of, strict=True):
            self.values[:, axis.trait.column_in(axis.patch or 0)] = axis.nodes[nodes]
            self.fresh *= axis.fresh[nodes]
        self.ages = axes[-1].ages if axes else None
        self.founders = self.fresh
        # Rates are taken at these values `[part * class, column]`, and then `averaged`. The parts
        # are the ages within an age class at which a rate is sampled.
        self.rated, self._weights = self.values, np.ones((1, self.count, 1))
        if self.ages:
            along = self._along(self.fresh, len(axes) - 1).sum(axis=-3, keepdims=True)
            self.founders = (along * self.ages.founders()[:, None]).reshape(self.fresh.shape)
            ages, weights = (each[:, self.node_of[-1]] for each in self.ages.parts())
            self.rated, self._weights = np.tile(self.values, (len(ages), 1)), weights[..., None]
            self.rated[:, -1] = ages.ravel()

    def averaged(self, rates: Array) -> Array:
        """Return `rates[..., part * class, site]` averaged over the parts of each age class.

        A rate that is the same for all, or whose classes have one part, is returned as it is.
        """
        if len(self._weights) == 1 or np.shape(rates)[-2:-1] != (len(self.rated),):
            return rates
        parts = rates.reshape(*rates.shape[:-2], len(self._weights), self.count, -1)
        return (parts * self._weights).sum(axis=-3)

    def values_at(self, time: float, offset: float) -> Array:
        """Return the traits `[class, column]` at `time`, which is `offset` past an age step."""
        values = self.values.copy()
        if self.ages:
            values[:, -1] = rounded(np.maximum(values[:, -1] + offset, 0), time)
        return values

    def born_at(self, young: Array, offset: float) -> Array:
        """Return the flow `young`, placed so that its age is 0 at `offset` past an age step."""
        return self.ages.born_at(young, offset) if self.ages else young

    def offspring(self, parents: Array, place: Array) -> Array:
        """Return the flow of offspring by their own class, with one for each of the flow `parents`.

        Inherited traits pass on with any mutation, and the others are drawn afresh in `place`.
        """
        if not any(axis.trait.inherit for axis in self.axes):
            return parents.sum(axis=-2, keepdims=True) * self.fresh[:, place]
        for index, axis in enumerate(self.axes):
            if not axis.trait.inherit:
                parents = self._redraw(parents, index, place)
            else:
                parents = self._mutated(parents, index, place)
        return parents

    def descended(self, flow: Array, actors: "Classes", place: Array, matures: bool) -> Array:
        """Return the newcomers, by their class, that a `flow` of another species' `actors` makes.

        An inherited trait has the same nodes in both species, so its value passes from one to the
        other. It then mutates, unless the actor itself `matures` into the newcomer. The other
        traits are drawn afresh in `place`.
        """
        actor_axes = [(axis.trait.kind, axis.patch) for axis in actors.axes]
        # This maps each inherited axis to the actors' axis that it comes from.
        sources = {
            index: actor_axes.index((axis.trait.kind, axis.patch))
            for index, axis in enumerate(self.axes)
            if axis.trait.inherit and (axis.trait.kind, axis.patch) in actor_axes
        }
        # The flow is summed over the actors' other axes, and then read at each class's nodes.
        by_axis = flow.reshape(*flow.shape[:-2], *actors.shape, flow.shape[-1])
        first_axis = flow.ndim - 2
        dropped = tuple(
            first_axis + at for at in range(len(actor_axes)) if at not in sources.values()
        )
        pooled = by_axis.sum(axis=dropped, keepdims=True)
        nodes = [np.zeros(self.count, int)] * len(actor_axes)
        for index, source in sources.items():
            nodes[source] = self.node_of[index]
        young = pooled[(..., *nodes, slice(None))]
        for index, axis in enumerate(self.axes):
            if index not in sources:
                young = young * axis.fresh[:, place][self.node_of[index]]
        if not matures:
            for index in sources:
                young = self._mutated(young, index, place)
        return young

    def _mutated(self, flow: Array, index: int, place: Array) -> Array:
        """Return `flow` after mutation along the axis at `index`."""
        mutations = self.axes[index].mutations
        if not mutations:
            return flow
        along = self._along(flow, index)
        flat = along.reshape(*along.shape[:-2], -1)
        return np.sum(
            [
                (matrix.T @ flat).reshape(flow.shape) * applies[place]
                for matrix, applies in mutations
            ],
            axis=0,
        )

    def arrived(self, flow: Array, place: Array) -> Array:
        """Return `flow` after the traits that are drawn on arrival have been drawn in `place`."""
        for index, axis in enumerate(self.axes):
            if axis.trait.on_arrival:
                redrawn = self._redraw(flow, index, place)
                flow = (
                    redrawn if axis.patch is None else np.where(place == axis.patch, redrawn, flow)
                )
        return flow

    def redrawn(self, flow: Array, trait: str, place: Array) -> Array:
        """Return `flow` after the trait named `trait` has been drawn afresh in `place`."""
        for index, axis in enumerate(self.axes):
            if axis.trait.name == trait:
                flow = self._redraw(flow, index, place)
        return flow

    def share_at_open_ends(self, amounts: Array) -> float:
        """Return the largest share of `amounts[time, class]` that is at an open end of a grid.

        An end is open if the trait's bounds allow values beyond it.
        """
        edge = np.zeros(self.count, dtype=bool)
        for axis, nodes in zip(self.axes, self.node_of, strict=True):
            edge |= (axis.open_ends[0] & (nodes == 0)) | (
                axis.open_ends[1] & (nodes == nodes.max())
            )
        return float((amounts[:, edge].sum(axis=1) / (amounts.sum(axis=1) + _TINY)).max())

    def _along(self, flow: Array, index: int) -> Array:
        """Return `flow` as `[..., earlier axes, node, later axes, site]` for axis `index`."""
        before = math.prod(self.shape[:index])
        return flow.reshape(*flow.shape[:-2], before, self.shape[index], -1, flow.shape[-1])

    def _redraw(self, flow: Array, index: int, place: Array) -> Array:
        """Return `flow` with the value on the axis at `index` drawn afresh in `place`."""
        pooled = self._along(flow, index).sum(axis=-3, keepdims=True)
        return (pooled * self.axes[index].fresh[:, None, place]).reshape(flow.shape)


def classes_of(model: LoweredModel, resolution: Resolution) -> list[Classes]:
    """Return the classes of each species of `model`, at this `resolution`.

    If that gives no number of nodes, fewer are taken when the equations would be many. It raises a
    `LimitError` if the equations, nodes or dimensions are too many.
    """
    patches, scale = (
        len(model.patches),
        _LANDSCAPE_SCALE if is_large(model) and not resolution.nodes else 1.0,
    )
    usual, limit = _ON_LANDSCAPES if is_large(model) else (_USUAL_EQUATIONS, MOST_EQUATIONS)
    if model.has_traits_besides_age and (resolution.nodes or 0) > _MOST_NODES:
        raise LimitError(
            f"{model.source}: a trait takes up to {_MOST_NODES} classes. Lower --classes."
        )
    if model.ages:
        usual, limit = max(usual, _WITH_AGE), _ON_LANDSCAPES[1]
        resolution = resolution._replace(ages=resolution.ages or age_range(model))
    while True:
        axes = [_axes(model, s, resolution, scale, 1) for s in range(len(model.species))]
        equations = patches * sum(
            math.prod(len(a.nodes) for a in species_axes) for species_axes in axes
        )
        if equations <= usual or resolution.nodes or scale < _LEAST_SCALE:
            break
        scale *= _THINNING
    if equations > limit:
        raise LimitError(
            f"{model.source}: carrying these traits takes {equations:,} equations, and the limit is "
            f"{limit:,}. Use fewer traits, patches or --classes. `run` has no such limit."
        )
    if resolution.fraction != 1:
        axes = [
            _axes(model, s, resolution, scale, resolution.fraction)
            for s in range(len(model.species))
        ]
    return [Classes(species_axes, patches) for species_axes in axes]


def _axes(
    model: LoweredModel, species: int, resolution: Resolution, scale: float, fraction: float
) -> list[Axis]:
    """Return a species' axes, with its age last.

    `scale` multiplies the usual numbers of nodes, and `fraction` is the share of those to take.
    """
    axes = _trait_axes(model, species, resolution, scale * fraction)
    for age, oldest in zip(
        model.ages, resolution.ages.oldest if resolution.ages else (), strict=True
    ):
        if age.species == species and resolution.ages:
            count = resolution.nodes or max(round(_AGE_CLASSES * scale), _LEAST_AGE_CLASSES)
            step = resolution.ages.step(model.until, count, fraction)
            ages = AgeClasses(model, age, oldest, step, resolution.ages.origin)
            fresh = np.eye(len(ages.nodes), 1, -NEWBORN) * model.home[species]
            axes.append(Axis(age, None, ages.nodes, fresh, [], ages=ages))
    return axes


def _trait_axes(
    model: LoweredModel, species: int, resolution: Resolution, scale: float
) -> list[Axis]:
    """Return the axes of a species' traits besides age, with `scale` times the usual nodes.

    The traits of one family get the same nodes, so that values can pass between species.
    """
    family_of, patches, axes = families(model), len(model.patches), []
    for trait, patch in _dimensions(model, species):
        family = family_of[trait]
        laws = list(dict.fromkeys(t.law_in(p) for t in family for p in _sources(t, patch)))
        if resolution.mean_only:
            axes.append(_mean_axis(trait, patch, patches, laws))
            continue
        mutates = any(each.mutation for each in family)
        dimensions = max(_continuous_dimensions(model, each.species, family_of) for each in family)
        usual = resolution.nodes or _USUAL_NODES[dimensions][mutates]
        count = max(2 if resolution.nodes or resolution.fraction < 1 else 4, round(usual * scale))
        if resolution.fraction < 1 and count % 2 == round(usual * scale / resolution.fraction) % 2:
            # The coarser rule gets the other parity. Two rules with both odd or both even counts
            # can agree on a symmetric jump by luck, which would hide the error.
            count -= 1 if count > 2 else 0
        if mutates:
            axes.append(_grid_axis(trait, family, patch, patches, count, resolution.reach))
        elif patch is None and is_large(model) and len(laws) > _MOST_SEPARATE_LAWS:
            axes.append(_pooled_axis(trait, laws, patches, count))
        else:
            rules = {law: quadrature.gauss(*law, count) for law in laws}
            axes.append(_joined_axis(trait, patch, patches, rules))
    return axes


def _dimensions(model: LoweredModel, species: int) -> list[tuple[ResolvedTrait, int | None]]:
    """Return a species' traits besides age, as pairs of a trait and a patch.

    A per-patch trait comes once for each patch that it is drawn in. Any other has None for its
    patch.
    """
    traits = [trait for trait in model.traits if trait.species == species and not trait.is_age]
    return [(t, patch) for t in traits for patch in (t.draw if t.per_patch else [None])]


def _continuous_dimensions(
    model: LoweredModel, species: int, kin: Mapping[ResolvedTrait, list[ResolvedTrait]]
) -> int:
    """Return how many of a species' dimensions need many nodes, up to `MOST_DIMENSIONS`.

    Age counts as one. It raises a `LimitError` if the other traits alone exceed the limit. `kin`
    gives each trait's family.
    """
    continuous = sum(
        any(
            t.mutation or t.draw[p].kind != "choice" for t in kin[trait] for p in _sources(t, patch)
        )
        for trait, patch in _dimensions(model, species)
    )
    if continuous > MOST_DIMENSIONS:
        raise LimitError(
            f"{model.source}: species.{list(model.species)[species]}.traits: these have {continuous} "
            "continuous dimensions (a per-patch trait has one for each patch), and the mean field's "
            f"limit is {MOST_DIMENSIONS}. Use fewer, or choice(...). `run` has no such limit."
        )
    return min(continuous + any(age.species == species for age in model.ages), MOST_DIMENSIONS)


def _pooled_axis(trait: ResolvedTrait, laws: list[Law], patches: int, count: int) -> Axis:
    """Return an axis of up to `count` nodes, at quantiles of the values of all the `laws`.

    Separate nodes for each of many patches' laws would be too many, so they share one grid.
    """
    rules = [quadrature.gauss(*law, _POOLED_NODES) for law in laws]
    values, weights = np.zeros((2, len(rules), max(len(rule_nodes) for rule_nodes, _ in rules)))
    for at, (rule_nodes, chances) in enumerate(rules):
        values[at], weights[at, : len(rule_nodes)] = np.resize(rule_nodes, values.shape[1]), chances
    nodes = np.unique(np.quantile(values, np.linspace(0, 1, count)))
    chances = (
        quadrature.on_grid(values, weights, nodes) if len(nodes) > 1 else np.ones((len(laws), 1))
    )
    fresh, by_law = np.zeros((len(nodes), patches)), dict(zip(laws, chances, strict=True))
    for place in trait.draw:
        fresh[:, place] = by_law[trait.law_in(place)]
    return Axis(trait, None, nodes, fresh, [])


def _sources(trait: ResolvedTrait, patch: int | None) -> list[int]:
    """Return the patches whose parameters an axis is drawn with."""
    return list(trait.draw) if patch is None else [patch]


def _mean_axis(trait: ResolvedTrait, patch: int | None, patches: int, laws: list[Law]) -> Axis:
    """Return an axis whose nodes are the means of the `laws`."""
    rules = {law: (np.array([np.dot(*law[0].points(*law[1:]))]), np.ones(1)) for law in laws}
    return _joined_axis(trait, patch, patches, rules)


def _joined_axis(
    trait: ResolvedTrait, patch: int | None, patches: int, rules: dict[Law, tuple[Array, Array]]
) -> Axis:
    """Return an axis with the nodes of all the `rules`, which give each law's nodes and weights."""
    nodes = np.unique(np.concatenate([values for values, _ in rules.values()]))
    fresh = np.zeros((len(nodes), patches))
    for place in trait.draw:
        values, weights = rules[trait.law_in(place if patch is None else patch)]
        np.add.at(fresh[:, place], np.searchsorted(nodes, values), weights)
    return Axis(trait, patch, nodes, fresh, [])


def _grid_axis(
    trait: ResolvedTrait,
    family: list[ResolvedTrait],
    patch: int | None,
    patches: int,
    count: int,
    reach: float,
) -> Axis:
    """Return an axis for a trait whose `family` mutates, on a grid of `count` nodes.

    The grid covers the family's draws and `reach` typical mutations beyond them, within the bounds.
    A typical mutation is the largest root mean square among the family's mutations.
    """
    sources = [(each, place) for each in family for place in _sources(each, patch)]
    laws = list(dict.fromkeys(each.law_in(place) for each, place in sources))
    draws = {law: law[0].points(*law[1:]) for law in laws}
    drawn = np.concatenate([values for values, _ in draws.values()])
    changes = {each.mutation[place] for each, place in sources if each.mutation}
    typical_mutation = max(math.sqrt(w @ v**2) for v, w in (law.points() for law in changes))
    # Beyond the draws, values come only from mutations, which keep to their own trait's bounds.
    bounds = np.array([each.bounds[place] for each, place in sources if each.mutation])
    lower_bound, upper_bound = min(bounds.min(), drawn.min()), max(bounds.max(), drawn.max())
    low, high = (
        max(lower_bound, drawn.min() - reach * typical_mutation),
        min(upper_bound, drawn.max() + reach * typical_mutation),
    )
    if low == high:
        return _mean_axis(trait, patch, patches, laws)
    nodes = np.linspace(low, high, count)
    if np.ptp(drawn) == 0 and low < drawn[0] < high and count > 2:
        # When all start at one value, the grid is bent so that a node lies on it.
        at = int(np.clip(round((count - 1) * (drawn[0] - low) / (high - low)), 1, count - 2))
        nodes = np.interp(range(count), [0, at, count - 1], [low, drawn[0], high])
    fresh = np.zeros((count, patches))
    mutations: dict[tuple[object, ...], tuple[Array, Array]] = {}
    spread = {law: quadrature.on_grid(v[None], w[None], nodes)[0] for law, (v, w) in draws.items()}
    for place in trait.draw:
        source = place if patch is None else patch
        fresh[:, place] = spread[trait.law_in(source)]
        if not trait.mutation:
            continue
        key = (trait.mutation[source], *trait.bounds[source])
        if key not in mutations:
            mutations[key] = quadrature.mutation_matrix(*key, tuple(nodes)), np.zeros(patches)
        mutations[key][1][place] = 1
    return Axis(
        trait,
        patch,
        nodes,
        fresh,
        list(mutations.values()),
        (low > lower_bound, high < upper_bound),
    )
