"""A move's `kernel` and `survival`, as the rates of arriving along each link and of dying on the way."""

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
KERNEL_SUM, LOST_SUM = "  kernel", "  lost"
_PEAK = "  peak"  # by patch: the largest exponent in its kernel
AWAY = "away"  # a measure of each link: 0 for one from a patch to itself, and else 1
MOST_WRITTEN_OUT = 200  # links
_ONE = Number(1.0)


@dataclass(frozen=True, eq=False)
class LinkTerms:
    """What the rates of one entry of `moves` read of its `links`: their measures, and `sums`."""

    links: Links
    sums: Mapping[str, Node] = field(default_factory=dict)
    has_no_way_out: Array | None = None  # by patch: whether its kernel adds up to 0

    def written_out(self, tree: Node, patch: int, dest: int, guarded: bool) -> Node:
        """With numbers for the link's measures, and each sum term by term.

        A `guarded` tree stays finite if the kernel should vanish.
        """
        guarded = guarded or bool(self.has_no_way_out is not None and self.has_no_way_out[patch])

        def at(node: Node, end: int, is_term: bool) -> Node:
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
                    return Apply("max", (total, Number(1e-300))) if is_divisor else total
                case Parameter(where="dest") | Density(where="dest") | TraitValue(where="dest"):
                    return changed(node, where=end) if is_term else node
            return node

        return at(tree, dest, False)


@dataclass(frozen=True, eq=False)
class Dispersal:
    arriving: Node  # the rate along each link
    dying: Node | None  # the rate in each patch that has links
    terms: LinkTerms
    sums: Mapping[str, Array]  # by patch: those of `terms.sums` that stay the same through a run

    def is_by_link(self, tree: Node) -> bool:
        """Whether it has a sum that changes during a run, which must then be written out."""
        return any(Parameter(name) in walk(tree) for name in self.terms.sums.keys() - self.sums)


def dispersal_of(
    rate: Node,
    kernel: Node | None,
    survival: Node | None,
    habitat: Node | None,
    links: Links,
    values: Mapping[str, Array],
) -> Dispersal:
    """`habitat` is whether the far end can be entered, if that can change."""
    sums: dict[str, Node] = {}
    leaving = rate if habitat is None else Apply("*", (rate, habitat))
    peaks: dict[str, Array] = {}
    if kernel is not None:
        kernel, peaks = _without_underflow(kernel, links, values)
        values = {**values, **peaks}
        sums[KERNEL_SUM] = kernel if habitat is None else Apply("*", (kernel, habitat))
        leaving = Apply("*", (rate, Apply("/", (sums[KERNEL_SUM], Parameter(KERNEL_SUM)))))
    arriving, dying = leaving, None
    if survival is not None and survival != _ONE:
        factors = [*factors_of(leaving), *factors_of(_complement(survival))]
        if AWAY in links.measures:  # those who stay run no risk
            factors.append((Parameter(measure_key(AWAY), "link"), False))
        sums[LOST_SUM] = _product([each for each in factors if reads_link(each[0])])
        local = _product([each for each in factors if not reads_link(each[0])])
        arriving, dying = Apply("*", (leaving, survival)), Apply("*", (local, Parameter(LOST_SUM)))
    known = {
        name: _by_patch(constant(tree, values, *links[:2]), links, values["size"].shape[-1])
        for name, tree in sums.items()
        if is_constant(tree)
    }
    is_closed = None
    if KERNEL_SUM in known:
        is_closed = (known[KERNEL_SUM] == 0).reshape(-1, known[KERNEL_SUM].shape[-1]).any(axis=0)
        known[KERNEL_SUM] = np.where(known[KERNEL_SUM] == 0, 1, known[KERNEL_SUM])
    if len(known) < len(sums) and len(links.patch) > MOST_WRITTEN_OUT:
        raise InputError(
            f"with a kernel or a survival, a part that differs between links can follow densities, "
            f"traits or the time for up to {MOST_WRITTEN_OUT} links, and this has {len(links.patch):,}. "
            "Make what changes a separate factor of rate, with no dest, distance or weight in it."
        )
    return Dispersal(arriving, dying, LinkTerms(links, sums, is_closed), known | peaks)


def with_measures(values: Mapping[str, Array], links: Links) -> dict[str, Array]:
    return {**values, **{measure_key(name): each for name, each in links.measures.items()}}


def reads_link(node: Node) -> bool:
    return any(getattr(part, "where", None) in ("dest", "link") for part in walk(node))


def check_range(
    tree: Node, most: float, links: Links, values: Mapping[str, Array], names: Sequence[str]
) -> None:
    """Of a kernel or a survival, if it is known before a run."""
    own = constant(tree, values, *links[:2]) if is_constant(tree) else np.empty(0)
    if (at := first_true(~((own >= 0) & (own <= most)))) is not None:
        raise InputError(
            f"is {own[at]:g} from patch {names[links.patch[at]]!r} to {names[links.dest[at]]!r}. "
            f"Keep it {'between 0 and 1' if most == 1 else 'finite and 0 or more'}."
        )


def _without_underflow(
    kernel: Node, links: Links, values: Mapping[str, Array]
) -> tuple[Node, dict[str, Array]]:
    """A steep exponential is 0 on every link of a remote patch, unless it is taken from its peak."""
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
    """That of `1 - epsilon * c` must be seen to be of the order of epsilon."""
    match chance:
        case Apply("-", (Number(1.0), rest)):
            return rest
    return Apply("-", (_ONE, chance))


def _product(factors: list[tuple[Node, bool]]) -> Node:
    if factors and not factors[0][1]:
        (first, _), *factors = factors
    else:
        first = _ONE
    return reduce(
        lambda tree, each: Apply("/" if each[1] else "*", (tree, each[0])), factors, first
    )


def _added(terms: list[Node]) -> Node:
    while len(terms) > 1:  # in pairs, to keep the tree shallow
        terms = [*terms[2:], Apply("+", tuple(terms[:2]))]
    return terms[0]


def _by_patch(by_link: Array, links: Links, patches: int, join: np.ufunc = np.add) -> Array:
    sums = np.zeros((*by_link.shape[:-1], patches))
    starts, firsts = np.unique(links.patch, return_index=True)
    sums[..., starts] = join.reduceat(by_link, firsts, axis=-1)
    return sums
