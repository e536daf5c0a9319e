"""Split a process into terms that are each on one time scale.

A birth rate of `1 / epsilon + 1` is a fast process and a slow one. Aggregation needs them apart,
since the slow term is all that is left where the fast terms of several processes cancel.

A species whose amount is of the order of epsilon is *small*. Its density is read as epsilon times
an ordinary amount, so a process acts one time scale faster on it than on the others. Densities keep
their units: the ordinary amount is the density over the model's own epsilon.

A process's *sites* are the patches or links where it happens. Its *actor* is the species whose
individuals have the rate, and its *brood* is the mean number of the actor's offspring in one event.
A time scale is a power of 1/epsilon, so 0 is slow.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.expressions.binding import Scope, bind, parameters_in, seen_from
from patchpop.expressions.evaluation import constant
from patchpop.expressions.expansion import (
    ONE,
    ZERO,
    Expander,
    NoSeries,
    Series,
    monomial,
    plus,
    times,
)
from patchpop.expressions.formula import hoist
from patchpop.expressions.tree import (
    Apply,
    Density,
    Node,
    Parameter,
    densities,
    is_constant,
    patch_of,
)
from patchpop.model.lowered.processes import Place, Process
from patchpop.model.lowered.time_scales import OWN_EPSILON, without_traces
from patchpop.model.written.dependencies import dependents

# Moves, and rates whose power of epsilon differs between patches, become a process for each site.
# One with more sites than this is not split.
_MOST_SITES_APART = 400


@dataclass(frozen=True, eq=False)
class RateTerm:
    """A flux of `(limit + epsilon * remainder) / epsilon^time_scale` at some of a process's sites.

    Only a slow term has a remainder, which the correction of first order needs. A term that is not
    the leading one of its process is `net`: it may be negative.

    `sites` index the process's sites. `stoichiometry` is the change in each species, by the species
    and the place ("here" or "dest").
    """

    sites: Array
    stoichiometry: Mapping[tuple[int, Place], int]
    time_scale: int
    limit: Node
    remainder: Node
    net: bool

    def as_process(self, whole: Process, values: Mapping[str, Array], is_limit: bool) -> Process:
        """Return this term of the process `whole` as a process, at the parameter `values`.

        `is_limit` says that epsilon is vanishingly small in `values`. Constants that are negligible
        for that reason are then made 0.
        """
        tree = plus(self.limit, times(Parameter("epsilon"), self.remainder))
        patch, dest = whole.patch[self.sites], whole.dest[self.sites]
        rate, varies = hoist(tree, values, patch, dest), self.remainder != ZERO
        written = tuple(whole.written[site] for site in self.sites)
        return replace(
            whole,
            stoichiometry=self.stoichiometry,
            rate=without_traces(rate) if is_limit and varies else rate,
            patch=patch,
            dest=dest,
            written=written,
            brood=None,
            brood_tree=None,
            net=whole.net or self.net,
            time_scale=self.time_scale,
            varies_with_epsilon=varies,
            trees={written[0][0]: tree},
            link_terms={},
        )


class Splitter:
    """Splits the processes of one model, given its parameters as written and their `values`."""

    def __init__(
        self, written: Mapping[str, Any], scope: Scope, values: Mapping[str, Array]
    ) -> None:
        self._written, self._scope, self._values = written, scope, values
        # The parameters that depend on epsilon.
        self.varying = dependents(written, {"epsilon"}) - {"epsilon"}
        # Those of them that have a formula for each patch, and then all that use such a one.
        by_patch = {name for name in self.varying if not isinstance(written[name], str)}
        self._by_patch = dependents(written, by_patch)

    def terms(self, process: Process, small: Collection[int]) -> list[RateTerm]:
        """Split a process, given the `small` species. Raises `NoSeries` if that cannot be done."""
        sites = np.arange(len(process.patch))
        trees = [*process.trees.values(), process.brood_tree or ONE]
        used = set().union(*map(parameters_in, trees))
        if not (process.changes_patch or process.link_terms or used & self._by_patch):
            return list(self._terms_at(process, sites, small))
        if len(sites) > _MOST_SITES_APART:
            raise NoSeries
        return [term for site in sites[:, None] for term in self._terms_at(process, site, small)]

    def _terms_at(
        self, process: Process, sites: Array, small: Collection[int]
    ) -> Iterator[RateTerm]:
        """Expand a process in powers of epsilon at `sites` that share one formula, and yield its terms."""
        patch, dest = process.patch[sites], process.dest[sites]

        def is_zero(node: Node) -> bool:
            return is_constant(node) and not constant(node, self._values, patch, dest).any()

        def leaf(node: Node) -> Series | None:
            """Return the series of a name that depends on epsilon, or None for any other."""
            match node:
                case Parameter("epsilon", where):
                    count = len(self._scope.patches) if where == "total" else 1
                    return monomial(bind(count, self._scope), 1)
                case Parameter(name, "total") if name in self.varying:
                    parts = [leaf(Parameter(name, each)) for each in self._scope.patches.values()]
                    return sum(filter(None, parts), monomial(ZERO))
                case Parameter(name, where) if name in self.varying:
                    place = int(patch_of(where, patch[0], dest[0]))
                    return expander.expand(seen_from(self._definition(name, place), where))
                case Density(species) if species in small:
                    return monomial(node) * _smallness(1)
            return None

        expander = Expander(leaf, is_zero)
        # The whole rate, with its power of 1/epsilon put back.
        rate = expander.expand(process.tree_at(int(sites[0]), guarded=True)).shifted(
            -process.time_scale
        )
        flows = [(process.stoichiometry, rate)]
        if process.brood_tree is not None and process.actor is not None:
            flows.append(({(process.actor, "here"): 1}, rate * expander.expand(process.brood_tree)))
        has_small_actor = process.per_capita and process.actor in small
        # The changes to small species and to the others are on different time scales.
        for stoichiometry, flow in flows:
            for is_small in (False, True):
                part = {key: n for key, n in stoichiometry.items() if (key[0] in small) == is_small}
                if part:
                    series = flow * _smallness(int(has_small_actor) - int(is_small))
                    yield from _terms_of(series, sites, part)

    def _definition(self, name: str, patch: int) -> Node:
        """Return the bound formula of a parameter in one patch."""
        written = self._written[name]
        if isinstance(written, Mapping):
            written = next(v for key, v in written.items() if self._scope.patch(key) == patch)
        elif isinstance(written, tuple):
            written = written[patch]
        return bind(written, self._scope)


def involves(process: Process, small: Collection[int]) -> bool:
    """Say whether the process's time scale, or its rate, changes if these species are small."""
    formulas = [formula for formula in (process.rate, process.brood) if formula]
    if any(read.species in small for formula in formulas for read in densities(formula.tree)):
        return True
    has_small_actor = process.per_capita and process.actor in small
    return any((species in small) != has_small_actor for species, _ in process.stoichiometry)


def _smallness(power: int) -> Series:
    """Return (epsilon / the model's own epsilon)^power, for a power of -1, 0 or 1."""
    model_epsilon = Parameter(OWN_EPSILON)
    return monomial({-1: model_epsilon, 0: ONE, 1: Apply("/", (ONE, model_epsilon))}[power], power)


def _terms_of(
    series: Series, sites: Array, stoichiometry: Mapping[tuple[int, Place], int]
) -> Iterator[RateTerm]:
    """Yield a term for each power of 1/epsilon in a flux's `series`, down to the slow one."""
    is_leading = True
    for power in range(min(series.lowest, 0), 1):
        remainder = ZERO if power else series[1]
        if series[power] != ZERO or remainder != ZERO:
            yield RateTerm(sites, stoichiometry, -power, series[power], remainder, not is_leading)
            is_leading = False
