"""This module binds the `error` of `[observed]`, which says how what is seen arises from the true state.

In a survey by patch, a species' name is its density in the patch visited. In a survey of the whole
landscape, it is its total density. A *slope* is a derivative by the parameters that are being fitted,
which lie along a first axis.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from patchpop.arrays import Array, first_true
from patchpop.errors import InputError, within
from patchpop.expressions.binding import Scope, parameters_in
from patchpop.expressions.derivatives import Dual, differentiating
from patchpop.expressions.evaluation import OPERATIONS, evaluator, read
from patchpop.expressions.parser import parse
from patchpop.expressions.tree import (
    Apply,
    Call,
    Density,
    Name,
    Node,
    Parameter,
    Time,
    densities,
)
from patchpop.laws import LAWS, Law
from patchpop.model.lowered.distributions import arguments_of
from patchpop.model.written.dependencies import dependents
from patchpop.model.written.model import WrittenModel
from patchpop.model.written.survey_errors import errors_of, law_in
from patchpop.model.written.surveys import Survey

_DIFFERENTIATING = differentiating(OPERATIONS)
# This is the key under which a dual number holds its slopes.
_FREE = "free"
_USAGES = {kind: law.usage for kind, law in LAWS.items()}


@dataclass(frozen=True)
class Observation:
    """How one species or sum is seen: by the `law` named `kind`, whose arguments are the bound `trees`.

    `is_exact` says that the model gives it no error.
    """

    kind: str
    law: Law
    trees: tuple[Node, ...]
    is_exact: bool = False

    @property
    def reads_patches(self) -> bool:
        """Whether it depends on where the individuals are, and not only on each species' total."""
        return any(node.where != "total" for tree in self.trees for node in densities(tree))

    def arguments(
        self, values: Mapping[str, Array], density: Array, time: Any, patches: Array | None
    ) -> list[Array]:
        """Return each of the law's arguments, as `[..., patch visited]`.

        `values` holds the parameters by patch, and `density` is `[..., species, patch]`. `patches`
        are those visited, or None for the whole landscape, which then has one column.
        """
        return self.with_slopes(values, density, time, patches)[0]

    def with_slopes(
        self,
        values: Mapping[str, Array],
        density: Array,
        time: Any,
        patches: Array | None,
        slopes: tuple[Mapping[str, Array], Array] | None = None,
    ) -> tuple[list[Array], list[Any]]:
        """Return the `arguments`, and the slopes of each, or 0 for one that has none.

        `slopes` are those of the parameters that have any, and of `density`. They must broadcast
        against it, after their first axis.
        """
        places = np.zeros(1, int) if patches is None else patches

        def leaf(node: Any) -> Any:
            if isinstance(node, Time):
                return lambda _: time
            if isinstance(node, Parameter):
                value, slope = values[node.name], slopes and slopes[0].get(node.name)
            else:
                value = density[..., node.species, :]
                slope = slopes and slopes[1][..., node.species, :]
            value = read(value, node.where, places, places)
            if slope is None:
                return lambda _: value
            return lambda _: Dual(value, {_FREE: read(slope, node.where, places, places)})

        operations = _DIFFERENTIATING if slopes else OPERATIONS
        with np.errstate(all="ignore"):
            found = [evaluator(tree, leaf, operations)(None) for tree in self.trees]
        zeros = np.zeros((*density.shape[:-2], len(places)))
        return (
            [zeros + (each.value if isinstance(each, Dual) else each) for each in found],
            [each.slopes[_FREE] if isinstance(each, Dual) else 0.0 for each in found],
        )


def observations_of(
    model: WrittenModel,
    surveys: Mapping[str, Sequence[Survey]],
    scope: Scope,
    values: Mapping[str, Array],
    with_exact: bool = False,
) -> dict[str, Observation]:
    """Return how each species or sum in `surveys` is seen, if it has an `error`.

    `scope` holds the names that an error may use, and `values` the parameters by patch. With
    `with_exact`, the others are included too, as counts that are seen exactly.
    """
    if model.observed is None:
        return {}
    with within("observed"):
        errors, found = errors_of(model.observed, surveys), {}
    for name, its_surveys in surveys.items():
        is_whole = its_surveys[0].patches is None and len(model.patches) > 1
        if name not in errors and not with_exact:
            continue
        with within(f"observed.error.{name}"):
            written = errors.get(name, f"choice([{name} * size])")
            call, law = parse(written), law_in(written, model.observed.kind)
            call = _of_totals(call, {*model.species, *model.totals}) if is_whole else call
            kind, trees = arguments_of(call, replace(scope, is_rate=True), _USAGES)
            if is_whole:
                trees = [_in_all_patches(tree, values) for tree in trees]
            _check_fixed(model, trees)
            _check_possible(model, law, its_surveys)
        found[name] = Observation(kind, law, tuple(trees), is_exact=name not in errors)
    return found


def _of_totals(node: Node, names: set[str]) -> Node:
    """Return a parsed tree in which each bare name among `names` has become its total."""
    if isinstance(node, Name) and node.text in names and node.patch is None:
        return Call("total", (node,))
    if isinstance(node, Apply) or (isinstance(node, Call) and node.function != "total"):
        return replace(node, args=tuple(_of_totals(arg, names) for arg in node.args))
    return node


def _in_all_patches(node: Node, values: Mapping[str, Array]) -> Node:
    """Return a bound tree as a survey of the whole landscape reads it, with totals for densities."""
    if isinstance(node, Apply):
        return replace(node, args=tuple(_in_all_patches(arg, values) for arg in node.args))
    if isinstance(node, Density) and node.where == "here":
        return replace(node, where="total")
    if isinstance(node, Parameter) and node.where == "here" and np.ptp(values[node.name]):
        raise InputError(
            f"{node.name.strip()} differs between patches, but the surveys are of all patches together. "
            "Name a patch after it in square brackets, or use another parameter."
        )
    return node


def _check_fixed(model: WrittenModel, trees: Sequence[Node]) -> None:
    """Refuse an error that reads a parameter which is random, or which an intervention sets."""
    changing = dependents(model.parameters, {*model.random, *model.names_set} - {*model.species})
    used = changing & set().union(*map(parameters_in, trees))
    if used:
        raise InputError(
            f"{min(used)} is random, or is set by an intervention. Use a fixed parameter or a series; "
            "or for counts that vary more than poisson allows, negative_binomial."
        )


def _check_possible(model: WrittenModel, law: Law, surveys: Sequence[Survey]) -> None:
    """Refuse a value that `law` can never give. Those in a file have already been checked, by row."""
    assert model.observed is not None
    for survey in (each for each in surveys if each.time > 0 or not model.observed.start):
        index = first_true(~law.can_give(survey.values))
        if index is not None:
            raise InputError(
                f"it gives {law.gives}, but the survey at t = {survey.time:g} has "
                f"{survey.values[index]:g}. Correct that value, or choose another distribution."
            )
