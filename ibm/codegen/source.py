"""This module writes rates, and bounds on them by interval arithmetic, as Python source.

Only indices reach the source, and no name, text or number from the model. A model's numbers are held
in numbered *slots*, which the kernel reads from an array, so new values need no compile.

Functions that write code append statements to a list `lines`, and return the source for the result.
Where they take two sites, `low` and `high` give the source for the lower and the upper ends of the
counts and of the time.

An argument `site` is a `Site`, which gives that source for one kernel (a compiled simulation
loop). As an array axis, a site is a patch or a link where a process happens. The actor is the
individual that performs an event, and its brood is the offspring that the event gives it. A span is
an interval (least, largest).
"""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np

from patchpop.arrays import Array
from patchpop.expressions.formula import Formula
from patchpop.expressions.intervals import RISING
from patchpop.expressions.series import table_of
from patchpop.expressions.tree import (
    COMPARISONS,
    NUMPY_NAMES,
    Apply,
    Density,
    Node,
    Number,
    Slot,
    Time,
    TraitValue,
    densities,
    factors_of,
    patch_of,
    reads_time,
    series_slots,
)
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process


class Site(Protocol):
    """The source text by which one kernel refers to the time, the counts and the coefficients."""

    @property
    def time(self) -> str: ...

    def span(self, node: Node) -> str | None:
        """Return the name of this subexpression's interval, if the kernel has already worked it out."""

    def count(self, node: Density) -> str:
        """Return the source for the number of individuals behind this density."""

    def number(self, index: int) -> str:
        """Return the source for the coefficient with this index."""


def cases(selector: str, items: Iterable[Any], write: Callable[[Any, list[str]], Any]) -> list[str]:
    """Return the lines of a branch `if selector == index:` for each item.

    `write(item, lines)` appends the branch's statements, and returns the source for the value that
    the branch returns. An item for which that is empty or false gets no branch.
    """
    branches = []
    for index, item in enumerate(items):
        lines: list[str] = []
        value = write(item, lines)
        if value:
            branches += [f"if {selector} == {index}:", *indented([*lines, f"return {value}"])]
    return branches


def indented(lines: Iterable[str]) -> list[str]:
    """Return the lines, indented by one level."""
    return [f"    {line}" for line in lines]


class Propensity:
    """A process's events per unit time at each site, as one constant times or over other factors.

    Each of `factors` is an expression, and whether it divides. Folding the constants together, `size`
    among them, spares most divisions. Only the outermost product is rearranged, so that `1 - N/K` and
    `N > 0.3` are exact at their thresholds.

    That constant is called the scale. `numbers` holds it and the slots, as `stacked` returns them.
    """

    def __init__(self, model: LoweredModel, process: Process) -> None:
        self.process = process
        scale = np.full(len(process.patch), process.scaled(1.0, model.epsilon, model.size))
        self.factors: list[tuple[Node, bool]] = []
        with np.errstate(all="ignore"):
            for factor, divides in factors_of(process.rate.tree):
                if isinstance(factor, Slot):
                    value = process.rate.values[factor.index]
                    scale = scale / value if divides else scale * value
                    continue
                if isinstance(factor, Density):
                    scale = scale * model.size if divides else scale / model.size
                self.factors.append((factor, divides))
        self.numbers = stacked(scale, process)
        # A scale that changes in a run may become infinite, as 1/K does when a patch is lost.
        self._stays_finite = np.isfinite(scale).all() and not (
            model.sets_parameters or model.random
        )

    def write(self, site: Site, lines: list[str]) -> str:
        """Append the lines that work out the rate, and return its name."""
        return self._zero_without_reactants(self._product(self.factors, site, lines), site, lines)

    def write_bounds(self, low: Site, high: Site, lines: list[str]) -> tuple[str, str]:
        """Append the lines that bound the rate, and return the names of a lower and an upper bound.

        The lower bound is at least 0. The upper one bounds the rate's absolute value, so that a
        negative rate is proposed and found out. It is NaN if the whole interval is negative or
        undefined.
        """
        # Factors that read neither the time nor a total are evaluated, and only the rest are
        # bounded.
        exact = [each for each in self.factors if not needs_bounds(each[0])]
        exact_product = self._product(exact, low, lines)
        span = _write_product_interval(
            [each for each in self.factors if each not in exact], low, high, lines
        )
        one, other = (assign(f"{exact_product} * {span}[{end}]", lines) for end in (0, 1))
        lower, upper = (
            assign(f"{a} if {one} < {other} else {b}", lines)
            for a, b in ((one, other), (other, one))
        )
        bound = assign(
            f"max({upper}, -{lower}) if ({upper} >= 0) & ({lower} <= {upper}) else np.nan", lines
        )
        return self._zero_without_reactants(
            f"max({lower}, 0.0)", low, lines
        ), self._zero_without_reactants(bound, low, lines)

    def write_over_box(self, low: Site, high: Site, lines: list[str]) -> tuple[str, ...]:
        """Append the lines that bound the process over all states between `low` and `high`.

        Return the source for the least and the largest rate, and for the least and the largest mean
        brood.
        """
        # A product of counts rises with each of them, so its ends come from the ends of the counts.
        rising = [each for each in self.factors if isinstance(each[0], Density) and not each[1]]
        ends = ", ".join(self._product(rising, site, lines) for site in (low, high))
        others = [each for each in self.factors if each not in rising]
        if others:
            ends = (
                f"intervals.multiply(({ends}), {_write_product_interval(others, low, high, lines)})"
            )
        rate_span, brood = assign(ends, lines), self.process.brood
        first_slot = 1 + len(self.process.rate.values)
        brood_span = (
            write_interval(brood.tree, low, high, lines, first_slot) if brood else "(0.0, 0.0)"
        )
        lower = self._zero_without_reactants(f"{rate_span}[0]", low, lines)
        upper = self._zero_without_reactants(f"{rate_span}[1]", high, lines)
        return lower, upper, f"{brood_span}[0]", f"{brood_span}[1]"

    def _product(self, factors: list[tuple[Node, bool]], site: Site, lines: list[str]) -> str:
        """Append the lines that multiply or divide the scale by `factors`, and return the result's name."""
        text = self._scale(site)
        for factor, divides in factors:
            term = (
                site.count(factor)
                if isinstance(factor, Density)
                else write_value(factor, site, 1, lines)
            )
            text += f" {'/' if divides else '*'} {term}"
        return assign(text, lines)

    def _scale(self, site: Site) -> str:
        """Return the source for the constant, times the number of actors if the rate is per capita."""
        actor = self.process.actor if self.process.per_capita else None
        return site.number(0) + ("" if actor is None else f" * {site.count(Density(actor))}")

    def _zero_without_reactants(self, value: str, site: Site, lines: list[str]) -> str:
        """Append a line that gives `value`, or 0 if the patch lacks a reactant, and return its name."""
        needs = [f"({site.count(Density(s))} >= {n:d})" for s, n in self._reactants_to_test()]
        return assign(f"pick({' & '.join(needs)}, {value}, 0.0)" if needs else value, lines)

    def _reactants_to_test(self) -> list[tuple[int, int]]:
        """Return the species whose presence must be tested, each with the number that is needed.

        A finite, plain product of counts is already 0 when one of them is, and is faster without a
        test.
        """
        is_plain_product = all(
            isinstance(factor, Density) and not divides for factor, divides in self.factors
        )
        zero_when_absent = {factor for factor, _ in self.factors}
        if self.process.per_capita and self.process.actor is not None:
            zero_when_absent.add(Density(self.process.actor))
        if not (is_plain_product and self._stays_finite):
            zero_when_absent.clear()
        return [
            (s, n)
            for s, n in self.process.reactants.items()
            if n > 1 or Density(s) not in zero_when_absent
        ]

    def write_brood(self, brood: Formula, site: Site, lines: list[str]) -> str:
        """Append the lines that work out the mean brood, and return the source for its value."""
        return write_value(brood.tree, site, 1 + len(self.process.rate.values), lines)


def _write_product_interval(
    factors: list[tuple[Node, bool]], low: Site, high: Site, lines: list[str]
) -> str:
    """Append the lines that bound the factors' product, with densities as counts, and return its name."""
    span = ""
    for factor, divides in factors:
        if isinstance(factor, Density):
            term = f"({low.count(factor)}, {high.count(factor)})"
        else:
            term = write_interval(factor, low, high, lines)
        operation = (
            f"intervals.{'divide' if divides else 'multiply'}({span or '(1.0, 1.0)'}, {term})"
        )
        span = assign(operation if span or divides else term, lines)
    return span


def needs_bounds(node: Node) -> bool:
    """Return whether an expression reads the time or a total, and so can change with no local event."""
    return reads_time(node) or any(density.where == "total" for density in densities(node))


def stacked(scale: Any, process: Process) -> Array:
    """Return a process's coefficients `[number, ..., site]`: `scale`, the rate's slots, then the brood's."""
    first = np.broadcast_to(scale, process.rate.values.shape[1:])[None]
    return np.concatenate(
        [first, *(_with_addresses(f) for f in (process.rate, process.brood) if f)]
    )


def _with_addresses(formula: Formula) -> Array:
    """Return the formula's values, with the key of each time series replaced by its table's address.

    The addresses stay valid because the model keeps those tables alive.
    """
    slots = series_slots(formula.tree)
    values = formula.values.copy() if slots else formula.values
    for slot in slots:
        keys, at = np.unique(formula.values[slot], return_inverse=True)
        addresses = np.array([table_of(key).packed.ctypes.data for key in keys])
        values[slot] = addresses[at].reshape(values[slot].shape)
    return values


def flattened(blocks: Iterable[Array]) -> Array:
    """Join blocks `[number, ..., site]` into one array `[..., number]`, as every kernel reads them.

    The order is by block, then by site, and then by number.
    """
    rows = [
        np.moveaxis(block, 0, -1).reshape(*block.shape[1:-1], len(block) * block.shape[-1])
        for block in blocks
    ]
    return np.concatenate(rows, axis=-1) if rows else np.empty(0)


def write_value(node: Node, site: Site, first_slot: int, lines: list[str]) -> str:
    """Append the lines that work out an expression at `site`, and return the source for its value.

    `first_slot` is the index of the expression's slot 0 among the site's coefficients.
    """
    match node:
        case Slot(index):
            return site.number(first_slot + index)
        case Time():
            return site.time
        case Number(value):  # patchpop put this there, since the user's numbers are in slots.
            return f"{value:.1f}"
        case TraitValue():
            return f"traits[{trait_column(node)}]"
        case Density():
            return assign(f"{site.count(node)} / size", lines)
        case Apply("^", (base, Number(power))):
            factor = write_value(base, site, first_slot, lines)
            return assign(" * ".join(factor for _ in range(int(power))), lines)
    assert isinstance(node, Apply)
    args = [write_value(arg, site, first_slot, lines) for arg in node.args]
    if node.operation == "if":
        return assign(f"pick({args[0]} != 0, {args[1]}, {args[2]})", lines)
    if node.operation == "series":
        return assign(f"series.value_at({', '.join(args)})", lines)
    if node.operation in ("+", "-", "*", "/"):
        return assign(f" {node.operation} ".join(args), lines)
    call = f"np.{NUMPY_NAMES[node.operation]}({', '.join(args)})"
    return assign(f"1.0 * {call}" if node.operation in COMPARISONS else call, lines)


def write_interval(node: Node, low: Site, high: Site, lines: list[str], first_slot: int = 1) -> str:
    """Append the lines that bound an expression, and return the source for the pair (least, largest).

    `first_slot` is the index of the expression's slot 0 among the site's coefficients.
    """
    known_span = low.span(node)
    if known_span:
        return known_span
    match node:
        case Slot(index):
            return assign(
                f"{low.number(first_slot + index)}, {low.number(first_slot + index)}", lines
            )
        case Number(power):
            return f"({power:.1f}, {power:.1f})"
        case Time():
            return assign(f"{low.time}, {high.time}", lines)
        case Density():
            return assign(f"{low.count(node)} / size, {high.count(node)} / size", lines)
        case TraitValue():
            return assign(f"box[{trait_column(node)}, 0], box[{trait_column(node)}, 1]", lines)
    assert isinstance(node, Apply)
    args = [write_interval(arg, low, high, lines, first_slot) for arg in node.args]
    name = NUMPY_NAMES.get(node.operation, "choice")
    if node.operation == "series":
        return assign(f"series.range_over({', '.join(args)})", lines)
    # A function that rises with its arguments is bounded by its values at their ends.
    if node.operation in RISING:
        ends = (f"np.{name}({', '.join(f'{arg}[{end}]' for arg in args)})" for end in (0, 1))
        return assign(", ".join(ends), lines)
    return assign(f"intervals.{name}({', '.join(args)})", lines)


def trait_column(node: TraitValue) -> str:
    """Return the source for the column of an individual's traits that holds this value."""
    return (
        f"{node.column} + {patch_of(node.where, 'patch', 'dest')}"
        if node.per_patch
        else str(node.column)
    )


def assign(text: str, lines: list[str]) -> str:
    """Append a line that assigns the expression `text` to a new variable, and return that variable's name."""
    name = f"v{len(lines)}"
    lines.append(f"{name} = {text}")
    return name
