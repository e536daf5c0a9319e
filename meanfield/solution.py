"""The public call that solves a model's ODE."""

import json
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from meanfield.aggregation.timescales import slow_rates
from meanfield.aggregation.totals import Aggregation, aggregate
from meanfield.solvers import rosenbrock
from meanfield.solvers.piecewise import Passage, Stage
from meanfield.systems.full import FullSystem
from meanfield.systems.rate_checks import check_rates
from meanfield.systems.sparse import sampled_rows
from meanfield.systems.switches import has_window
from meanfield.systems.trait_classes import Resolution
from meanfield.systems.trait_structured import ClassSystem
from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, LimitError, quietly, warn
from patchpop.expressions.discontinuities import legs_of
from patchpop.files.model_file import ModelLike, load
from patchpop.model.core import Model
from patchpop.model.schedule import Agenda, Course, outputs_of
from patchpop.results.dataset import (
    DEFAULT_MAX_MEMORY,
    at_times_asked,
    labelled,
    output_times,
    totals_of,
)

if TYPE_CHECKING:
    import xarray as xr

DEFAULT_MAX_STEPS = 200_000
_MOST_WIDENINGS = 8


def solve(
    model: ModelLike | Aggregation,
    *,
    aggregated: bool = False,
    points: int | None = None,
    times: ArrayLike | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    classes: int | None = None,
    mean_traits: bool = False,
    totals_only: bool = False,
    max_steps: int = DEFAULT_MAX_STEPS,
    max_memory: float = DEFAULT_MAX_MEMORY,
) -> "xr.Dataset":
    """Solve the full ODE; or the aggregated one, if asked or if given an `Aggregation`.

    Returns `density` by time, species and patch, at `points` even times (101 by default) or at
    the given `times`. Aggregated totals are spread over the patches by their shares, so
    `result.density.sum("patch")` gives the totals in both cases. `totals_only` keeps those alone.

    With `noise` or random parameters it gives an ensemble of `replicates` (100), whose replicate k
    meets the same parameters as in `simulate` with that `seed`.

    Traits are carried as `classes` values for each dimension, and `attrs["class_error"]` estimates
    the error from that. `mean_traits` gives everyone the mean of the draws instead, which is the
    usual shortcut and is in general wrong.
    """
    if isinstance(model, Aggregation):
        model, aggregated = model.model, True
    model = aggregate(model).model if aggregated else load(model)
    bytes_per_time = 16 * model.initial.size + max(32_000, 160 * len(model.patches)) * bool(
        model.traits
    )
    count = 1
    if model.noises or model.random:
        count, seed = (
            checks.whole("replicates", 100 if replicates is None else replicates, 1),
            checks.chosen_seed(seed),
        )
    elif replicates not in (None, 1):
        warn(f"{model.source}: it has no noise and no random parameter, so there is one solution.")
    grid = output_times(model, points, times, count * bytes_per_time, max_memory)
    task = Task(model, aggregated, grid, checks.whole("max_steps", max_steps, 1), count, seed or 0)
    solved = task.solve(resolution_of(classes, mean_traits))
    if model.traits and not mean_traits:
        error = solved.result.attrs["class_error"] = task.class_error(solved)
        if error > 0.005:
            warn(
                f"{model.source}: fewer trait classes change the totals by {error:.1%}. Raise --classes."
            )
    options = {
        "aggregated": aggregated,
        "classes": classes,
        "mean_traits": mean_traits,
        "totals_only": totals_only,
    }
    solved.result.attrs["options"] = json.dumps(options, default=lambda value: value.item())
    result = at_times_asked(solved.result, times)
    return totals_of(result) if totals_only else result


def _has_windows(model: Model) -> bool:
    conditions = [each.condition for each in model.resolved_interventions if each.condition]
    return any(map(has_window, [*conditions, *(formula.tree for formula in model.formulas)]))


def resolution_of(classes: int | None, mean_traits: bool = False) -> Resolution:
    return Resolution(
        None if classes is None else checks.whole("classes", classes, 3, 1000),
        mean_only=mean_traits,
    )


@dataclass(frozen=True, eq=False)
class Solved:
    result: "xr.Dataset"
    resolution: Resolution
    # How many events individuals on this course would take, per unit of size.
    moves: float
    other_events: float


@dataclass(frozen=True, eq=False)
class Task:
    model: Model
    aggregated: bool
    times: Array
    max_steps: int
    replicates: int = 1
    seed: int = 0

    def solve(self, resolution: Resolution) -> Solved:
        if self.model.noises or self.model.random:
            return self._ensemble(resolution)
        for _ in range(_MOST_WIDENINGS):
            passage = Passage(
                Course(Agenda(self.model)), self.aggregated, resolution, self.max_steps
            )
            stages = passage.stages(self.times)
            if all(
                isinstance(s.full, FullSystem) or s.full.share_at_open_ends(s.states) < 1e-6
                for s in stages
            ):
                return self._finish(passage, stages, resolution)
            resolution = resolution._replace(reach=2.5 * resolution.reach)
        raise LimitError(
            f"{self.model.source}: a mutating trait runs away further than the mean field can "
            "follow. Give it bounds, or lower --until."
        )

    def _ensemble(self, resolution: Resolution) -> Solved:
        model = self.model
        if model.traits:
            raise InputError(
                f"{model.source}: the ODEs cannot take traits together with noise or random "
                "parameters. `run` takes traits with random parameters."
            )
        # The course at the means sets the step, so that no replicate depends on the others.
        pilot = Task(
            model.deterministic(), self.aggregated, np.linspace(0, model.until, 101), self.max_steps
        ).solve(resolution)
        if not model.noises and _has_windows(model):
            return replace(pilot, result=self._one_by_one(resolution))
        full, course = FullSystem(model), pilot.result.density.values.reshape(101, -1)

        def longest_step(start: float, end: float) -> float:
            times = np.linspace(start, end, int(98 * (end - start) / model.until) + 5)[1:-1]
            states = (
                course[np.rint(100 * times / model.until).astype(int)]
                if model.reads_time
                else course
            )
            with np.errstate(all="ignore"):
                fastest = max(
                    slow_rates(full, states[rows]).max() for rows in full.clock.moments(times)
                )
            return min(model.until / 1000, 0.03 / (fastest + 1e-300))

        spans, start = [], 0.0
        for leg in legs_of(model.formulas, model.until):
            spans.append((start, leg.end, min(longest_step(start, leg.end), leg.longest / 8)))
            start = leg.end
        if _has_windows(model):
            warn(
                f"{model.source}: with noise, conditions are tested at steps of up to "
                f"{max(step for _, _, step in spans):.3g}, and one that holds for less can be missed."
            )
        variables, steps = rosenbrock.densities(
            model, self.aggregated, self.times, spans, self.replicates, self.seed, self.max_steps
        )
        method = pilot.result.attrs["method"].replace("ODE", "SDE" if model.noises else "ODE")
        result = labelled(
            model,
            self.times,
            variables,
            method=method,
            seed=self.seed,
            steps=steps,
            longest_step=max(step for _, _, step in spans),
        )
        return replace(pilot, result=result.assign_coords(replicate=np.arange(self.replicates)))

    def _one_by_one(self, resolution: Resolution) -> "xr.Dataset":
        """Steps that all replicates share could pass over a narrow range of densities."""
        agenda, each = Agenda(self.model), []
        for replicate in range(self.replicates):
            course = Course(agenda, self.seed, replicate)
            passage = Passage(course, self.aggregated, resolution, self.max_steps)
            with quietly() if replicate else nullcontext():
                each.append(self._finish(passage, passage.stages(self.times), resolution).result)
        return labelled(
            self.model,
            self.times,
            {str(name): np.stack([own[name].values for own in each]) for name in each[0]},
            replicates=np.arange(self.replicates),
            method=each[0].attrs["method"],
            seed=self.seed,
            steps=sum(own.attrs["steps"] for own in each),
        )

    def class_error(self, solved: Solved) -> float:
        """How far the totals move with a third fewer nodes, over their peaks."""
        with quietly():
            rough = self.solve(solved.resolution._replace(fraction=2 / 3))
        totals, others = (each.result.density.values.sum(axis=-1) for each in (solved, rough))
        return float((np.abs(totals - others) / (totals.max(axis=0) + 1e-300)).max())

    def _finish(self, passage: Passage, stages: list[Stage], resolution: Resolution) -> Solved:
        parts, checked, rates, warned = [], [], [], False
        for full, times, states in stages:
            parts.append(full.variables(states))
            rows = sampled_rows(self.model, states)
            with quietly() if warned else nullcontext():
                warned |= check_rates(full, times[rows], states[rows])
            checked.append(times[rows])
            rates += [full.event_rates(states[rows[at]]) for at in full.clock.moments(times[rows])]
        variables = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        if self.model.outputs:
            variables["outputs"] = outputs_of(
                self.model, self.times, variables["density"], passage.course.history
            )
        record: dict[str, Any] = {
            "method": "aggregated ODE" if self.aggregated else "full ODE",
            "steps": passage.steps,
        }
        if isinstance(full, ClassSystem):
            record["classes"] = sum(classes.count for classes in full.classes if classes.axes)
            record["method"] += " with mean traits" if resolution.mean_only else ""
        moves, others = (
            float(np.trapezoid(rate, np.concatenate(checked))) for rate in np.hstack(rates)
        )
        result = labelled(self.model, self.times, variables, **record)
        return Solved(result, resolution, moves / self.model.epsilon, others)
