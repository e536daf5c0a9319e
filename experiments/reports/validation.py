"""What a validation found."""

import math
import os
import textwrap
from dataclasses import dataclass
from typing import Any

import xarray as xr

from experiments.validation.cycles import Cycle, Cycles
from experiments.validation.epsilon_ladder import EpsilonLadder
from experiments.validation.estimates import Estimate
from experiments.validation.long_run import LongRun
from experiments.validation.scatter import Spread
from experiments.validation.size_ladder import SizeLadder
from experiments.validation.thresholds import Threshold
from experiments.validation.trials import Trial
from experiments.validation.troughs import Trough
from experiments.validation.wording import findings
from meanfield import Aggregation
from patchpop.model.core import Model
from patchpop.model.display import html_table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation:
    """Prints as a few plain lines. Gaps are shares of the aggregated peak: 0.05 is 5%."""

    model: Model
    aggregation: Aggregation
    against: Aggregation | None
    seed: int
    tolerance: float
    budget: float
    converges: bool | None
    reason: str
    epsilon_within: Threshold | None
    size_within: Threshold | None
    died_out: dict[str, float]
    cycles: dict[str, Cycles]
    spreads: list[Spread]  # at the user's size and at the largest
    basins: list[dict[str, Any]]
    long_run: LongRun
    trough: Trough | None  # of the full ODE
    notes: list[str]
    lost_at_start: list[str]  # species whose start rounds to no individuals
    # The three levels at the user's settings. `runs` is None if they cost too much.
    runs: xr.Dataset | None
    full: xr.Dataset
    aggregated: xr.Dataset
    limit: xr.Dataset  # the derived aggregated model, also when `aggregated` is the user's own
    mean_traits: xr.Dataset | None  # the aggregated model with mean traits, if there are traits
    # The evidence. `trial` measures `runs`; `joint_trials` change both epsilon and size.
    trial: Trial | None
    joint_trials: list[Trial]
    in_stretches: Trial | None  # the worst of them, if the verdict rests on stretches of the run
    epsilon_ladder: EpsilonLadder
    size_ladder: SizeLadder

    @property
    def gap(self) -> float | None:
        return self.trial.gap.value if self.trial else None

    @property
    def gap_interval(self) -> tuple[float, float] | None:
        return self.trial.gap[1:] if self.trial else None

    @property
    def ode_gap(self) -> float:
        return self.epsilon_ladder.at(self.model.epsilon).gap

    @property
    def within_tolerance(self) -> bool:
        """Whether the gap at the user's settings is shown to be inside the tolerance."""
        shown = self.trial is not None and self.trial.shows_within(self.tolerance)
        return shown and not self.lost_at_start

    @property
    def same_long_run(self) -> bool | None:
        """Whether the full and the aggregated ODE end up alike; None if that is not known."""
        return self.long_run.same

    @property
    def epsilon_order(self) -> float | None:
        return order.value if (order := self.epsilon_ladder.order) else None

    @property
    def size_order(self) -> float | None:
        return order.value if (order := self.size_ladder.order) else None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report (`.html`), its figure (`.png`, `.svg`, `.pdf`) or its runs (`.nc`, `.csv`)."""
        from experiments.reports.output import save

        save(self, path)

    def to_dict(self) -> dict[str, Any]:
        """What `validate --json` prints."""
        trial, separation = self.trial, self.aggregation.separation
        return {
            "title": self.model.title,
            "converges": self.converges,
            "reason": self.reason,
            **_estimate("gap", trial.gap if trial else None),
            "gap_species": trial and trial.species,
            "gap_time": trial and trial.time,
            "gap_from_size": trial and trial.size_part,
            "gap_from_epsilon": trial and trial.epsilon_part,
            **_estimate("offset", trial.offset if trial else None),
            "offset_species": trial and trial.offset_species,
            "offset_time": trial and trial.offset_time,
            "extinction": trial and trial.extinction and trial.extinction._asdict(),
            "trough": self.trough
            and {**self.trough._asdict(), "size_needed": self.trough.size_needed},
            "same_long_run": self.same_long_run,
            "long_run": self.long_run.text,
            "ode_gap": self.ode_gap,
            "tolerance": self.tolerance,
            "within_tolerance": self.within_tolerance,
            "odes_agree_exactly": self.epsilon_ladder.exact,
            **_estimate("epsilon_order", self.epsilon_ladder.order),
            **_estimate("size_order", self.size_ladder.order),
            "epsilon_within": self.epsilon_within and self.epsilon_within._asdict(),
            "size_within": self.size_within and self.size_within._asdict(),
            "spreads": [
                {"size": each.size, **_estimate("ratio", each.ratio)} for each in self.spreads
            ],
            "basins": self.basins,
            "separation": separation and separation.to_dict(),
            "one_population": self.aggregation.unity and self.aggregation.unity[0],
            "died_out": self.died_out,
            "cycles": {name: _cycles(cycles) for name, cycles in self.cycles.items()},
            "epsilon": self.model.epsilon,
            "size": self.model.size,
            "replicates": trial.replicates if trial else 0,
            "seed": self.seed,
            "budget": self.budget,
            "against": self.against and self.against.model.source,
            "epsilon_ladder": [
                {"epsilon": r.epsilon, "gap": r.gap} for r in self.epsilon_ladder.rungs
            ],
            "size_ladder": [_trial(trial) for trial in self.size_ladder.trials],
            "joint_trials": [_trial(trial) for trial in self.joint_trials],
            "in_stretches": self.in_stretches and _trial(self.in_stretches),
            "notes": self.notes,
        }

    def _repr_html_(self) -> str:
        equations = [("Equation", line) for line in (self.against or self.aggregation).lines()]
        return html_table(self.model.title, [*equations, *findings(self)])

    def __repr__(self) -> str:
        rows = findings(self)
        width = max(len(label) for label, _ in rows) + 2
        lines = [
            self.model.title,
            *(f"  {line}" for line in (self.against or self.aggregation).lines()),
            "",
        ]
        for label, text in rows:
            lead = f"{label}:".ljust(width)
            lines += textwrap.wrap(
                text,
                100,
                initial_indent=lead,
                subsequent_indent=" " * width,
                break_on_hyphens=False,
            )
        return "\n".join(lines)


def _estimate(name: str, estimate: Estimate | None) -> dict[str, Any]:
    if estimate is None:
        return {name: None, f"{name}_interval": None}
    ends = [end if math.isfinite(end) else None for end in estimate[1:]]  # JSON has no infinity
    return {name: estimate.value, f"{name}_interval": ends}


def _trial(trial: Trial) -> dict[str, Any]:
    kept = ("epsilon", "size", "replicates", "events", "spread", "rms", "stretches")
    plain = {key: getattr(trial, key) for key in kept}
    return {**plain, **_estimate("gap", trial.gap), **_estimate("offset", trial.offset)}


def _cycles(cycles: Cycles) -> dict[str, Any]:
    def ode(cycle: Cycle | None) -> dict[str, float] | None:
        return {**cycle._asdict(), "amplitude": cycle.amplitude} if cycle else None

    individuals = {**_estimate("period", cycles.period), **_estimate("amplitude", cycles.amplitude)}
    return {
        "aggregated": ode(cycles.aggregated),
        "full": ode(cycles.full),
        "individuals": {**individuals, "cycling": cycles.cycling},
    }
