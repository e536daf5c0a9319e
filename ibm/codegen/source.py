"""Write rates as Python source. Only indices reach it: no name, text or number from the model."""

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
from patchpop.model.core import Model
from patchpop.model.lowered.processes import Process


class Site(Protocol):
    """How a kernel spells what a rate reads."""

    @property
    def time(self) -> str: ...

    def span(self, node: Node) -> str | None:
        """The name of this part's interval, if the kernel has it ready."""

    def count(self, node: Density) -> str: ...

    def number(self, index: int) -> str: ...


def cases(selector: str, items: Iterable[Any], write: Callable[[Any, list[str]], Any]) -> list[str]:
    """A branch for each item, which returns what `write` works out, if anything."""
    branches = []
    for index, item in enumerate(items):
        lines: list[str] = []
        if value := write(item, lines):
            branches += [f"if {selector} == {index}:", *indented([*lines, f"return {value}"])]
    return branches


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]


class Propensity:
    """Events per unit time at a process's sites: one constant, times and over other factors.

    Folding the constants, `size` among them, spares most divisions. Only the outermost product
    is rearranged, so that `1 - N/K` and `N > 0.3` are exact at their thresholds.
    """

    def __init__(self, model: Model, process: Process) -> None:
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
        return self._if_able(self._product(self.factors, site, lines), site, lines)

    def write_bounds(self, low: Site, high: Site, lines: list[str]) -> tuple[str, str]:
        """The names of the least rate, and of a bound on its size, so that a negative one is proposed."""
        exact = [each for each in self.factors if not needs_bounds(each[0])]
        known = self._product(exact, low, lines)
        span = _span([each for each in self.factors if each not in exact], low, high, lines)
        one, other = (assign(f"{known} * {span}[{end}]", lines) for end in (0, 1))
        least, most = (
            assign(f"{a} if {one} < {other} else {b}", lines)
            for a, b in ((one, other), (other, one))
        )
        bound = assign(
            f"max({most}, -{least}) if ({most} >= 0) & ({least} <= {most}) else np.nan", lines
        )
        return self._if_able(f"max({least}, 0.0)", low, lines), self._if_able(bound, low, lines)

    def write_over_box(self, low: Site, high: Site, lines: list[str]) -> tuple[str, ...]:
        """The names of the least and the largest propensity, and mean brood, between two states."""
        rising = [each for each in self.factors if isinstance(each[0], Density) and not each[1]]
        ends = ", ".join(self._product(rising, site, lines) for site in (low, high))
        if rest := [each for each in self.factors if each not in rising]:
            ends = f"intervals.multiply(({ends}), {_span(rest, low, high, lines)})"
        both, brood = assign(ends, lines), self.process.brood
        first_slot = 1 + len(self.process.rate.values)
        born = write_interval(brood.tree, low, high, lines, first_slot) if brood else "(0.0, 0.0)"
        least, most = (
            self._if_able(f"{both}[0]", low, lines),
            self._if_able(f"{both}[1]", high, lines),
        )
        return least, most, f"{born}[0]", f"{born}[1]"

    def _product(self, factors: list[tuple[Node, bool]], site: Site, lines: list[str]) -> str:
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
        actor = self.process.actor if self.process.per_capita else None
        return site.number(0) + ("" if actor is None else f" * {site.count(Density(actor))}")

    def _if_able(self, value: str, site: Site, lines: list[str]) -> str:
        needs = [f"({site.count(Density(s))} >= {n:d})" for s, n in self._unmet_needs()]
        return assign(f"pick({' & '.join(needs)}, {value}, 0.0)" if needs else value, lines)

    def _unmet_needs(self) -> list[tuple[int, int]]:
        """The needs to test. A plain product of counts is 0 without them, and faster untested."""
        plain = all(isinstance(factor, Density) and not divides for factor, divides in self.factors)
        present = {factor for factor, _ in self.factors}
        if self.process.per_capita and self.process.actor is not None:
            present.add(Density(self.process.actor))
        if not (plain and self._stays_finite):
            present.clear()
        return [
            (s, n) for s, n in self.process.reactants.items() if n > 1 or Density(s) not in present
        ]

    def write_brood(self, brood: Formula, site: Site, lines: list[str]) -> str:
        return write_value(brood.tree, site, 1 + len(self.process.rate.values), lines)


def _span(factors: list[tuple[Node, bool]], low: Site, high: Site, lines: list[str]) -> str:
    """The name of the interval of their product, with densities taken as counts."""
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
    """Whether it can change with no event in its own patch."""
    return reads_time(node) or any(density.where == "total" for density in densities(node))


def stacked(scale: Any, process: Process) -> Array:
    """`[number, ..., site]`: the scale, the rate's slots, then the brood's."""
    first = np.broadcast_to(scale, process.rate.values.shape[1:])[None]
    return np.concatenate(
        [first, *(_with_addresses(f) for f in (process.rate, process.brood) if f)]
    )


def _with_addresses(formula: Formula) -> Array:
    """In place of the keys of its series, whose tables the model keeps alive."""
    values = formula.values.copy() if (slots := series_slots(formula.tree)) else formula.values
    for slot in slots:
        keys, at = np.unique(formula.values[slot], return_inverse=True)
        values[slot] = np.array([table_of(key).packed.ctypes.data for key in keys])[at].reshape(
            values[slot].shape
        )
    return values


def flattened(blocks: Iterable[Array]) -> Array:
    """`[..., number]`, by process and then by site, as every kernel reads them."""
    rows = [
        np.moveaxis(block, 0, -1).reshape(*block.shape[1:-1], len(block) * block.shape[-1])
        for block in blocks
    ]
    return np.concatenate(rows, axis=-1) if rows else np.empty(0)


def write_value(node: Node, site: Site, first_slot: int, lines: list[str]) -> str:
    match node:
        case Slot(index):
            return site.number(first_slot + index)
        case Time():
            return site.time
        case Number(value):  # one that patchpop put there
            return f"{value:.1f}"
        case TraitValue():
            return f"traits[{trait_column(node)}]"
        case Density():
            return assign(f"{site.count(node)} / size", lines)
        case Apply("^", (base, Number(power))):
            return assign(
                " * ".join([write_value(base, site, first_slot, lines)] * int(power)), lines
            )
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
    if ready := low.span(node):
        return ready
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
    if node.operation in RISING:
        ends = (f"np.{name}({', '.join(f'{arg}[{end}]' for arg in args)})" for end in (0, 1))
        return assign(", ".join(ends), lines)
    return assign(f"intervals.{name}({', '.join(args)})", lines)


def trait_column(node: TraitValue) -> str:
    return (
        f"{node.column} + {patch_of(node.where, 'patch', 'dest')}"
        if node.per_patch
        else str(node.column)
    )


def assign(text: str, lines: list[str]) -> str:
    name = f"v{len(lines)}"
    lines.append(f"{name} = {text}")
    return name
