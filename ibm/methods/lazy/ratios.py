"""This module rewrites rates as ratios of polynomials in the densities, which `lazy` can sample.

A density is a total times the chance that one individual, picked uniformly, is in the patch. So
each density in a product is estimated by a *sample* of one individual, and a term counts if all its
samples are found in their patches.

An event's *actor* is the individual whose rate it is, and its *brood* is the offspring that the
actor has in it. A process's *sites* are the patches in which it occurs.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import (
    COMPARISONS,
    Apply,
    Density,
    Node,
    Number,
    Slot,
    TraitValue,
    densities,
    trait_values,
)
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process

# A bound is found by trying every outcome of the samples, so their number must be small.
MOST_SAMPLES = 6
# A denominator is sampled until a term counts, which would take too long if its constant term
# were no more than this share of the sum of its coefficients.
_LEAST_CONSTANT_SHARE = 0.01
_ONE: Node = Number(1.0)
# A polynomial maps the densities in each product to its coefficient, which contains no density.
Polynomial = dict[tuple[Density, ...], Node]


class NotLazyError(InputError):
    """The lazy method does not apply to the model, for the reason that the message gives."""


class Term(NamedTuple):
    """One product in a polynomial: the samples for its densities, and its coefficient."""

    samples: int  # This has one bit for each sample that the term needs.
    coefficient: Node


@dataclass(frozen=True, eq=False)
class Ratio:
    """A process's rate per actor, as the terms `above` divided by the terms `below`.

    `below` is empty for a polynomial. `samples` lists the density that each sample estimates.
    """

    process: Process
    samples: list[Density]
    above: list[Term]
    below: list[Term]
    partners: list[int]  # These samples find the others whom the event needs.

    def values(self, term: Term, traits: Array | None = None) -> Array:
        """Return the coefficient of `term` at each of the process's sites.

        Given `traits[individual, column]`, a coefficient that reads them is `[individual, site]`.
        """
        patch = self.process.patch

        def leaf(node: TraitValue) -> object:
            """Return a function that gives the trait's values, and ignores its argument."""
            assert traits is not None
            return lambda _: traits[:, np.atleast_1d(node.column_at(patch, patch))]

        with np.errstate(all="ignore"):
            value = Formula(term.coefficient, self.process.rate.values).evaluator(leaf)(None)  # type: ignore[arg-type]
        return value + np.zeros(len(patch))


def ratio_of(model: LoweredModel, process: Process) -> Ratio:
    """Return the rate per actor of `process`, which belongs to `model`, as a ratio of polynomials.

    Raise `NotLazyError` if the rate has no such form that can be sampled, or if the brood depends
    on densities.
    """
    key, text = process.written[0]
    if process.is_fast:  # Its speed becomes one more constant factor.
        tree, values = process.rate.tree, process.rate.values
        speed = np.full((1, values.shape[1]), model.epsilon**-process.time_scale)
        rate = Formula(Apply("*", (Slot(len(values)), tree)), np.vstack([values, speed]))
        process = replace(process, rate=rate, time_scale=0)
    try:
        above, below = _fraction(process.rate.tree)
        if not process.per_capita and process.actor is not None:
            above = _divided(above, Density(process.actor), model)
        ratio = _with_samples(model, process, above, below)
        _check_coefficients(model, ratio)
    except NotLazyError as error:
        raise NotLazyError(f"{key}, {text!r}, {error}") from None
    if process.brood and densities(process.brood.tree):
        raise NotLazyError(f"the conversion of {process.label} depends on densities")
    return ratio


def _fraction(node: Node) -> tuple[Polynomial, Polynomial]:
    """Return the expression's numerator and denominator, as polynomials in the densities."""
    one: Polynomial = {(): _ONE}
    if not densities(node):
        return {(): node}, one
    match node:
        case Density():
            return {(node,): _ONE}, one
        case Apply("^", (base, Number(power))):
            if power > 1:
                return _fraction(Apply("*", (base, Apply("^", (base, Number(power - 1))))))
            return _fraction(base)
        case Apply("/", (left, right)) if not densities(right):
            above, below = _fraction(left)
            return {product: Apply("/", (c, right)) for product, c in above.items()}, below
        case Apply("+" | "*" | "/" as operation, (left, right)):
            (a, b), (c, d) = _fraction(left), _fraction(right)
            if operation == "*":
                return _times(a, c), _times(b, d)
            if operation == "/":
                return _times(a, d), _times(b, c)
            if b == d:
                return _plus(a, c), b
            return _plus(_times(a, d), _times(c, b)), _times(b, d)
    raise NotLazyError("does more with densities than add, multiply and divide them")


def _plus(left: Polynomial, right: Polynomial) -> Polynomial:
    """Return the sum of two polynomials."""
    both = {p: Apply("+", (left[p], right[p])) for p in left if p in right}
    return {**left, **right, **both}


def _times(left: Polynomial, right: Polynomial) -> Polynomial:
    """Return the product of two polynomials, or raise `NotLazyError` if it has too many terms."""
    result: Polynomial = {}
    for one, a in left.items():
        for other, b in right.items():
            coefficient = b if a == _ONE else a if b == _ONE else Apply("*", (a, b))
            result = _plus(result, {tuple(sorted(one + other, key=repr)): coefficient})
    if len(result) > 2**MOST_SAMPLES:
        raise NotLazyError("has too many terms")
    return result


def _divided(above: Polynomial, factor: Density, model: LoweredModel) -> Polynomial:
    """Return the polynomial divided by the density `factor`, which must be in every term."""
    if not all(factor in product for product in above):
        raise NotLazyError(f"lacks a factor {list(model.species)[factor.species]}")
    return {p[: p.index(factor)] + p[p.index(factor) + 1 :]: c for p, c in above.items()}


def _with_samples(
    model: LoweredModel, process: Process, above: Polynomial, below: Polynomial
) -> Ratio:
    """Return the ratio of `above` to `below`, with samples in place of the densities.

    Terms share samples, so each density gets as many as its highest power. A reactant other than
    the actor is found by one of them, so its density must be a factor of every term of the
    numerator.
    """
    highest_powers: Counter[Density] = Counter()
    for product in (*above, *below):
        highest_powers |= Counter(product)
    samples, partners = list(highest_powers.elements()), []
    if len(samples) > MOST_SAMPLES:
        raise NotLazyError(f"involves more than {MOST_SAMPLES + 1} individuals")
    for species, needed in process.reactants.items():
        is_actor, name = species == process.actor, list(model.species)[species]
        partner = Density(species, without_actor=is_actor)
        if needed - is_actor > 1:
            raise NotLazyError(f"needs more than one {name} besides its actor")
        if needed > is_actor:
            if not all(partner in product for product in above):
                raise NotLazyError(f"lacks a factor {f'others({name})' if is_actor else name}")
            partners.append(samples.index(partner))

    def terms(polynomial: Polynomial) -> list[Term]:
        """Return the polynomial's terms. A density to the power n takes its first n samples."""
        return [
            Term(sum((2**n - 1) << samples.index(d) for d, n in Counter(product).items()), c)
            for product, c in polynomial.items()
        ]

    return Ratio(
        process, samples, terms(above), [] if below == {(): _ONE} else terms(below), partners
    )


def _check_coefficients(model: LoweredModel, ratio: Ratio) -> None:
    """Raise `NotLazyError` if a coefficient may be negative, or the denominator may come near 0.

    A coefficient that depends on no trait must also be finite.
    """
    # This maps the samples of each trait-free term of the denominator to its coefficient for
    # counts. The key 0 is the constant term.
    fixed = {}
    for term in (*ratio.above, *ratio.below):
        if trait_values(term.coefficient):
            if not _never_negative(term.coefficient, model, ratio):
                raise NotLazyError(
                    "may be negative for some traits; bounds on them can rule that out"
                )
            continue
        values = ratio.values(term)
        if not ((values >= 0) & (values < np.inf)).all():
            raise NotLazyError("has a negative or infinite term")
        if term in ratio.below:
            fixed[term.samples] = values / model.size ** term.samples.bit_count()
    if ratio.below and not (
        0 in fixed and (fixed[0] > _LEAST_CONSTANT_SHARE * sum(fixed.values())).all()
    ):
        raise NotLazyError("divides by something that can come near 0")


def _never_negative(node: Node, model: LoweredModel, ratio: Ratio) -> bool:
    """Return whether the form of the expression shows that it is never negative, for any traits.

    False means only that this could not be shown.
    """
    if not trait_values(node):
        return bool((ratio.values(Term(0, node)) >= 0).all())
    match node:
        case TraitValue(column):
            actor = ratio.process.actor
            trait = next(t for t in model.traits if (t.species, t.column) == (actor, column))
            laws = {*trait.draw.values(), *(trait.mutation or {}).values()}
            return bool(trait.bounds[:, 0].min() >= 0) or all(law.least >= 0 for law in laws)
        case Apply("exp" | "abs" | "sqrt") | Apply("^", (_, Number(2.0 | 4.0))):
            return True
        case Apply("max", args):
            return any(_never_negative(arg, model, ratio) for arg in args)
        case Apply("+" | "*" | "/" | "min", args) | Apply("if", (_, *args)):
            return all(_never_negative(arg, model, ratio) for arg in args)
        case Apply("^", (base, _)):
            return _never_negative(base, model, ratio)
    return isinstance(node, Apply) and node.operation in COMPARISONS
