"""Make bifurcation diagrams in one parameter, and maps of stability in two.

A diagram searches for equilibria at a few values, and follows each by continuation. A *position*
runs from 0 to 1 along a parameter's range. A *branch* is a list of equilibria along one curve, and
each one's `place` is its state with its position appended. A `ParametrisedSystem` is the model's
ODE as a function of its state and of the varied parameters.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from meanfield.aggregation.totals import Aggregation, unpack
from meanfield.analysis.continuation import Continuation, Point, Span, lies_on
from meanfield.analysis.critical import Bifurcation, bifurcations_on, merged
from meanfield.analysis.equilibria import kinds_of
from meanfield.analysis.oscillation import cycle_ranges
from meanfield.analysis.parametrised import ParametrisedSystem, left_out
from meanfield.analysis.search import find
from meanfield.analysis.stability_map import StabilityMap, outcomes_at
from meanfield.analysis.validity import fault_at, notes_on
from patchpop import checks
from patchpop.errors import InputError, listed
from patchpop.model.core import Model
from patchpop.model_file import ModelLike
from patchpop.progress import progress_bar

# Conserved sums are looked for at these positions, which are unlikely to be special ones.
_CONSERVATION_POSITIONS = [0.13, 0.52, 0.94]
# A map has this many steps along a parameter by default.
_USUAL_STEPS = 41
# It may have at most this many.
_MOST_STEPS = 1000
# A positive range whose ends differ by this factor is logarithmic.
_LOGARITHMIC_RATIO = 100
# Branches are searched for at positions that are unlikely to be special ones, and at the two ends.
_SEARCH_POSITIONS = [*(np.arange(9) + 0.618) / 9.3, 0, 1]
# The search takes this many starts for each choice of the populations that are present.
_STARTS = 32
# Orbits are followed from at most this many unstable foci.
_MOST_FOCI = 30
# A spiral whose log amplitude grows by more than this in a turn has had the time to settle.
_STEEP_GROWTH = 0.15


@dataclass(frozen=True, eq=False, repr=False)
class Diagram:
    """A bifurcation diagram, as `bifurcate` makes it for one parameter.

    Parameters
    ----------
    model
        The model.
    aggregated
        Whether it is the aggregated ODE, in place of the full one.
    spans
        The parameter's range, by its name.
    points
        The bifurcations that were found.
    table
        A row for each species at each point of each branch.
    cycles
        The ranges of the cycles.
    notes
        Sentences on what was left out, or is in doubt.
    order
        1 keeps the aggregated model's terms of first order in epsilon.
    """

    model: Model
    aggregated: bool
    spans: dict[str, Span]
    points: list[Bifurcation]
    table: pd.DataFrame
    cycles: pd.DataFrame
    notes: list[str]
    order: int = 0

    def to_dict(self) -> dict[str, Any]:
        """Return the bifurcations, cycles and notes as plain lists and dictionaries."""
        return {
            "title": self.model.title,
            "aggregated": self.aggregated,
            "order": self.order,
            "vary": list(self.spans),
            "points": [{**asdict(point), "degenerate": point.degenerate} for point in self.points],
            "cycles": self.cycles.to_dict("records"),
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        """Return a line for each bifurcation, and then the notes."""
        (name,), lines = self.spans, []
        for point in self.points:
            where = ", ".join(f"{species} = {total:.6g}" for species, total in point.totals.items())
            how = f" ({point.criticality})" if point.criticality else ""
            lines.append(f"{point.kind}{how} at {name} = {point.value:.7g}, where {where}")
            if point.multiplicity > 1:
                what = "complex pairs" if point.kind == "hopf" else "eigenvalues"
                lines[-1] += f"; {point.multiplicity} {what} cross together"
            if not point.changes_stability:
                lines[-1] += "; the branch is unstable on both sides"
        nothing = (
            "No bifurcation was found on the branches that were followed. A short branch, or two "
            "bifurcations close together, can be missed: a narrower range looks more closely."
        )
        return "\n".join([*(lines or [nothing]), *self.notes])


def bifurcate(
    model: ModelLike | Aggregation,
    vary: Mapping[str, Sequence[Any]],
    *,
    aggregated: bool = False,
    order: int | None = None,
    progress: bool | None = None,
) -> Diagram | StabilityMap:
    """Follow the equilibria as one parameter varies, or map their stability over two.

    Parameters
    ----------
    model
        A `Model`, a model file, an SBML file, or a bundled model's name.
    vary
        Like `{"K": (1, 10)}`. A range may go on with a count of a map's steps (41), and with "log". One
        that spans a factor of 100 or more is logarithmic anyway.
    aggregated
        Whether it is the aggregated ODE, in place of the full one.
    order
        1 keeps the aggregated model's terms of first order in epsilon.
    progress
        Whether to show a progress bar. By default only terminals and notebooks do.

    Returns
    -------
    Diagram | StabilityMap
        A `Diagram` for one parameter, and a `StabilityMap` for two.
    """
    model, aggregated, order = unpack(model, aggregated, order)
    if not 1 <= len(checks.table(vary, '{"K": (1, 10)}')) <= 2:
        raise InputError("vary one parameter for a diagram, or two for a map, as in --vary K=1:10.")
    ranges = {name: _range(name, given) for name, given in vary.items()}
    spans = {name: span for name, (span, _) in ranges.items()}
    lowest, middle = (  # Building both checks the names and the range.
        model.deterministic().replace({name: float(span.value(at)) for name, span in spans.items()})
        for at in (0, 0.5)
    )
    parametrised = ParametrisedSystem(middle, aggregated, list(spans), order)
    notes = left_out(model)
    places = itertools.product(
        *(span.value(np.array(_CONSERVATION_POSITIONS)) for span in spans.values())
    )
    start_varies = not np.array_equal(lowest.initial, middle.initial)
    notes += parametrised.hold_conserved(np.array(list(places)), start_varies)
    if len(spans) == 1:
        return _diagram(model, parametrised, spans, notes)
    axes = [span.value(np.linspace(0, 1, count)) for span, count in ranges.values()]
    for corner in itertools.product(*(axis[[0, -1]] for axis in axes)):
        if why := fault_at(parametrised, parametrised.system.start, np.array(corner)):
            place = listed(f"{name} = {x:.3g}" for name, x in zip(spans, corner, strict=True))
            notes.append(f"Near {place}, aggregation does not apply: {why}")
    with progress_bar(f"{len(axes[0])} by {len(axes[1])} settings", progress) as report:
        outcomes = outcomes_at(parametrised, list(spans), axes, report)
    return StabilityMap(model, aggregated, spans, outcomes, notes, order)


def _range(name: str, given: Sequence[Any]) -> tuple[Span, int]:
    """Check the range given for the parameter `name`, and return its span and a map's count of steps."""
    numbers = [item for item in checks.sequence(given, "(1, 10)") if item != "log"]
    if (
        len(numbers) not in (2, 3)
        or not all(checks.is_number(n) and np.isfinite(n) for n in numbers)
        or numbers[0] == numbers[1]
    ):
        raise InputError(f"the range of {name} needs two different ends, as in --vary {name}=1:10.")
    # The ends are sorted, so that their order cannot change the result.
    low, high = sorted(map(float, numbers[:2]))
    if "log" in given and low <= 0:
        raise InputError(f"a logarithmic range of {name} must lie above 0.")
    count = checks.whole(f"the count of {name}", (*numbers, _USUAL_STEPS)[2], 2, _MOST_STEPS)
    return Span(low, high, "log" in given or 0 < _LOGARITHMIC_RATIO * low <= high), count


def _diagram(
    model: Model, parametrised: ParametrisedSystem, spans: dict[str, Span], notes: list[str]
) -> Diagram:
    """Return the diagram over the one parameter in `spans`, adding to the `notes` given."""
    ((name, span),) = spans.items()
    positions = np.array(_SEARCH_POSITIONS)
    branches: list[list[Point]] = []
    points: list[Bifurcation] = []
    # Each equilibrium that the search finds starts a branch, unless it is not isolated, is
    # degenerate, or lies on a branch that has been traced already.
    for position, states in zip(
        positions, find(parametrised, span.value(positions)[:, None], _STARTS), strict=True
    ):
        for state, (_, kind, _) in kinds_of(parametrised, states, span.value(position)[None]):
            seed = np.append(state, position)
            if kind in ("continuum", "centre") and 0 < position < 1:
                notes.append(
                    f"Along a branch there is a {kind}, which is neutral and has no bifurcations."
                )
            if kind in ("continuum", "degenerate") or any(
                lies_on(branch, seed) for branch in branches
            ):
                continue
            continuation = Continuation(parametrised, span, seed)
            branch = continuation.trace()
            if len(branch) == 1 and position in (0, 1):
                continue  # It exists at this end alone, as when a move rate is 0 there.
            branches.append(branch)
            points += bifurcations_on(continuation, branch)
            notes += notes_on(continuation, branch, name)
            for lost in continuation.lost_at:
                notes.append(
                    f"A branch is lost at {name} = {span.value(lost.place[-1]):.6g}, where its "
                    f"largest density is {lost.place[:-1].max():.3g}."
                )
    if not branches:
        notes.append("No isolated equilibrium was found in this range.")
    if any(point.kind == "kink" for point in points):
        notes.append("At a kink in a rate, stability changes at once, with no eigenvalue at 0.")
    if any(point.degenerate for point in points):
        notes.append(
            "A degenerate Hopf point is a centre to third order, and need not give rise to a cycle."
        )
    rows = []
    for index, branch in enumerate(branches):
        places = np.array([point.place for point in branch])
        values = span.value(places[:, -1:])
        totals = parametrised.totals(places[:, :-1], values)
        for point, (value,), point_totals in zip(branch, values.tolist(), totals, strict=True):
            rows += [
                (index, value, *pair, point.stable)
                for pair in zip(model.species, point_totals, strict=True)
            ]
    table = pd.DataFrame(rows, columns=["branch", "value", "species", "total", "stable"])
    points = merged(points, span)
    cycles, unsettled = _cycles(parametrised, span, branches)
    if len(unsettled) > 1:
        notes.append(
            f"Between {name} = {min(unsettled):.4g} and {max(unsettled):.4g}, some orbits from an "
            "unstable focus did not settle on a simple cycle, and have no range. They may be slow, "
            "chaotic, or bound elsewhere."
        )
    return Diagram(
        model,
        parametrised.aggregated,
        spans,
        points,
        table,
        cycles,
        list(dict.fromkeys(notes)),
        parametrised.order,
    )


def _cycles(
    parametrised: ParametrisedSystem, span: Span, branches: list[list[Point]]
) -> tuple[pd.DataFrame, list[float]]:
    """Return a table of the ranges of the cycles around unstable foci, and where some are missing.

    The table gives each species' lowest and highest total, by branch and parameter value. The list
    holds the parameter's values at which an orbit had the time to settle on a cycle and did not.
    """
    foci = [
        (index, p)
        for index, branch in enumerate(branches)
        for p in branch
        if p.spectrum.kind == "unstable focus"
    ]
    foci, rows, unsettled = foci[:: len(foci) // _MOST_FOCI + 1], [], []
    if foci:
        places = np.array([point.place for _, point in foci])
        settings = span.value(places[:, -1:])
        leading = np.array([point.spectrum.values[0] for _, point in foci])
        ranges = cycle_ranges(parametrised, places[:, :-1], settings, leading)
        is_steep = 2 * np.pi * leading.real > _STEEP_GROWTH * np.abs(leading.imag)
        unsettled = settings[is_steep & np.isnan(ranges[:, 0, 0]), 0].tolist()
        rows = [
            (branch, value, species, *ends)
            for (branch, _), (value,), extremes in zip(foci, settings, ranges, strict=True)
            for species, ends in zip(parametrised.model.species, extremes.T, strict=True)
        ]
    return pd.DataFrame(
        rows, columns=["branch", "value", "species", "low", "high"]
    ).dropna(), unsettled
