"""Turn a move's `kernel` and `survival` into rates of arriving and of dying on the way.

With a kernel, the rate along a link is the rate of leaving, times the link's share of the kernel's sum
over all the links from its patch. A share `survival` of that arrives, and the rest dies.

A link's *measures* are its distance and weight. Expressions are trees with their names already
bound, and `values` are the parameters, with patches on the last axis. `links[:2]` are each link's
starting patch and destination.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from dataclasses import replace as changed
from functools import reduce

import numpy as np

from patchpop.arrays import Array, first_true
from patchpop.errors import InputError
from patchpop.expressions.binding import measure_key
from patchpop.expressions.evaluation import constant
from patchpop.expressions.tree import (
    Apply,
    Density,
    Node,
    Number,
    Parameter,
    TraitValue,
    factors_of,
    is_constant,
    walk,
)
from patchpop.landscapes.links import Links

# Sums over a patch's links, kept among the parameters' values under names that none can have.
KERNEL_SUM = "  kernel"  # the sum of the kernel
LOST_SUM = "  lost"  # the sum of those factors of the death rate that differ between links
_PEAK = "  peak"  # by patch: the largest exponent in its kernel
AWAY = "away"  # a measure of each link: 0 for one from a patch to itself, and else 1
# A sum that changes during a run is written term by term, for at most this many links.
MOST_WRITTEN_OUT = 200
_ONE = Number(1.0)
# A kernel's sum is kept above this, so that a patch with no way out gives 0 and not 0 / 0.
_LEAST_SUM = 1e-300


@dataclass(frozen=True, eq=False)
class LinkTerms:
    """The `links` of one entry of `moves`, and the terms of the `sums` over them that its rates use."""

    links: Links
    sums: Mapping[str, Node] = field(default_factory=dict)
    has_no_way_out: Array | None = None  # by patch: whether its kernel adds up to 0

    def written_out(self, tree: Node, patch: int, dest: int, guarded: bool) -> Node:
        """Return a rate on one link, with numbers for its measures and each sum written term by term.

        A `guarded` tree stays finite if the kernel should vanish.
        """
        guarded = guarded or bool(self.has_no_way_out is not None and self.has_no_way_out[patch])

        def at(node: Node, end: int, is_term: bool) -> Node:
            """Rewrite a node for the link to `end`. In a term of a sum, `dest` becomes that patch."""
            match node:
                case Apply(operation, args):
                    return Apply(operation, tuple(at(arg, end, is_term) for arg in args))
                case Parameter(name, "link"):
                    return Number(self.links.measures_of(patch, end)[name.strip()])
                case Parameter(name) if name == _PEAK:
                    return Number(0.0)  # it cancels
                case Parameter(name) if name in self.sums:
                    ends = self.links.dest[self.links.patch == patch].tolist()
                    total = _added([at(self.sums[name], each, True) for each in ends])
                    is_divisor = guarded and name == KERNEL_SUM
                    return Apply("max", (total, Number(_LEAST_SUM))) if is_divisor else total
                case Parameter(where="dest") | Density(where="dest") | TraitValue(where="dest"):
                    return changed(node, where=end) if is_term else node
            return node

        return at(tree, dest, False)


@dataclass(frozen=True, eq=False)
class Dispersal:
    """The rates of arriving and of dying on the way, for one entry of `moves`."""

    arriving: Node  # the rate along each link
    dying: Node | None  # the rate in each patch that has links, or None if all survive
    terms: LinkTerms
    sums: Mapping[str, Array]  # by patch: those of `terms.sums` that stay the same through a run

    def is_by_link(self, tree: Node) -> bool:
        """Say whether `tree` has a sum that changes during a run, which must then be written out."""
        return any(Parameter(name) in walk(tree) for name in self.terms.sums.keys() - self.sums)


def dispersal_of(
    rate: Node,
    kernel: Node | None,
    survival: Node | None,
    habitat: Node | None,
    links: Links,
    values: Mapping[str, Array],
) -> Dispersal:
    """Combine a move's bound `rate`, `kernel` and `survival` into its rates on the `links`.

    `habitat` says whether the far end can be entered, if that can change. `values` are the parameters.
    """
    sums: dict[str, Node] = {}
    leaving = rate if habitat is None else Apply("*", (rate, habitat))
    peaks: dict[str, Array] = {}
    if kernel is not None:
        kernel, peaks = _without_underflow(kernel, links, values)
        values = {**values, **peaks}
        sums[KERNEL_SUM] = kernel if habitat is None else Apply("*", (kernel, habitat))
        leaving = Apply("*", (rate, Apply("/", (sums[KERNEL_SUM], Parameter(KERNEL_SUM)))))
    arriving, dying = leaving, None
    # Deaths are summed over a patch's links. Factors that all its links share stay outside the sum.
    if survival is not None and survival != _ONE:
        factors = [*factors_of(leaving), *factors_of(_complement(survival))]
        if AWAY in links.measures:  # those who stay run no risk
            factors.append((Parameter(measure_key(AWAY), "link"), False))
        sums[LOST_SUM] = _product([each for each in factors if reads_link(each[0])])
        local = _product([each for each in factors if not reads_link(each[0])])
        arriving, dying = Apply("*", (leaving, survival)), Apply("*", (local, Parameter(LOST_SUM)))
    # Evaluate the sums that stay the same through a run.
    constant_sums = {
        name: _by_patch(constant(tree, values, *links[:2]), links, values["size"].shape[-1])
        for name, tree in sums.items()
        if is_constant(tree)
    }
    has_no_way_out = None
    # Where the kernel adds up to 0 nobody leaves, and dividing by 1 avoids 0 / 0.
    if KERNEL_SUM in constant_sums:
        has_no_way_out = (
            (constant_sums[KERNEL_SUM] == 0)
            .reshape(-1, constant_sums[KERNEL_SUM].shape[-1])
            .any(axis=0)
        )
        constant_sums[KERNEL_SUM] = np.where(
            constant_sums[KERNEL_SUM] == 0, 1, constant_sums[KERNEL_SUM]
        )
    if len(constant_sums) < len(sums) and len(links.patch) > MOST_WRITTEN_OUT:
        raise InputError(
            f"with a kernel or a survival, a part that differs between links can follow densities, "
            f"traits or the time for up to {MOST_WRITTEN_OUT} links, and this has {len(links.patch):,}. "
            "Make what changes a separate factor of rate, with no dest, distance or weight in it."
        )
    return Dispersal(arriving, dying, LinkTerms(links, sums, has_no_way_out), constant_sums | peaks)


def with_measures(values: Mapping[str, Array], links: Links) -> dict[str, Array]:
    """Return the parameters' `values` together with each link's measures, such as its distance."""
    return {**values, **{measure_key(name): each for name, each in links.measures.items()}}


def reads_link(node: Node) -> bool:
    """Say whether an expression uses the far end of a link, or one of its measures."""
    return any(getattr(part, "where", None) in ("dest", "link") for part in walk(node))


def check_range(
    tree: Node, most: float, links: Links, values: Mapping[str, Array], names: Sequence[str]
) -> None:
    """Refuse a kernel or a survival outside 0 to `most`, if its values are known before a run.

    `tree` is its expression, and `names` are the patches' names, for the message.
    """
    by_link = constant(tree, values, *links[:2]) if is_constant(tree) else np.empty(0)
    if (at := first_true(~((by_link >= 0) & (by_link <= most)))) is not None:
        raise InputError(
            f"is {by_link[at]:g} from patch {names[links.patch[at]]!r} to "
            f"{names[links.dest[at]]!r}. "
            f"Keep it {'between 0 and 1' if most == 1 else 'finite and 0 or more'}."
        )


def _without_underflow(
    kernel: Node, links: Links, values: Mapping[str, Array]
) -> tuple[Node, dict[str, Array]]:
    """Divide an exponential kernel by its largest value among the links from each patch.

    Otherwise a steep kernel would round to 0 on every link of a remote patch. Return the new
    kernel, and the parameter that it now reads, which is the largest exponent by patch. A kernel
    with no constant factor `exp(...)` comes back unchanged, with no parameter.
    """
    factors = list(factors_of(kernel))
    for at, (factor, divides) in enumerate(factors):
        if (
            isinstance(factor, Apply)
            and factor.operation == "exp"
            and is_constant(factor)
            and not divides
        ):
            exponents = constant(factor.args[0], values, *links[:2])
            peaks = _by_patch(exponents, links, values["size"].shape[-1], np.maximum)
            factors[at] = Apply("exp", (Apply("-", (factor.args[0], Parameter(_PEAK))),)), False
            return _product(factors), {_PEAK: np.nan_to_num(peaks, neginf=0)}
    return kernel, {}


def _complement(chance: Node) -> Node:
    """Return 1 - chance. For `1 - epsilon * c` it is `epsilon * c`, so that its order can be seen."""
    match chance:
        case Apply("-", (Number(1.0), rest)):
            return rest
    return Apply("-", (_ONE, chance))


def _product(factors: list[tuple[Node, bool]]) -> Node:
    """Multiply the factors. Each comes with a flag that says whether to divide by it instead."""
    if factors and not factors[0][1]:
        (first, _), *factors = factors
    else:
        first = _ONE
    return reduce(
        lambda tree, each: Apply("/" if each[1] else "*", (tree, each[0])), factors, first
    )


def _added(terms: list[Node]) -> Node:
    """Return the sum of the terms as one tree."""
    while len(terms) > 1:  # in pairs, to keep the tree shallow
        terms = [*terms[2:], Apply("+", tuple(terms[:2]))]
    return terms[0]


def _by_patch(by_link: Array, links: Links, patches: int, join: np.ufunc = np.add) -> Array:
    """Add up, or otherwise `join`, the values of the links that leave each patch.

    `by_link` is `[..., link]`, and the links are sorted by their start. The result is `[...,
    patch]`, with 0 for those of the `patches` (a count) that have no links.
    """
    sums = np.zeros((*by_link.shape[:-1], patches))
    starts, firsts = np.unique(links.patch, return_index=True)
    sums[..., starts] = join.reduceat(by_link, firsts, axis=-1)
    return sums
