"""This module holds `Fit`, the result of fitting a model to its surveys."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from experiments.fitting.likelihoods.base import Setting
from experiments.fitting.study import with_values
from patchpop.arrays import Array
from patchpop.model.core import Model

EVALUATION, MAXIMUM, POSTERIOR = "evaluation", "maximum likelihood", "posterior"
UNFINISHED = "it has not finished"
_LIKELIHOODS = {
    "ode": "the {} ODE",
    "master": "the master equation of the {} model",
    "particles": "a particle filter of the {} model",
    "blocks": "a block particle filter of the {} model",
}


@dataclass(frozen=True)
class Estimate:
    """One parameter's `value`, and its 95% interval from `low` to `high`.

    An end is None if there is none, or if it was not found. `identifiable` says whether the data fix
    the parameter. A posterior also has a standard deviation, R-hat and an effective sample size.
    """

    value: float
    low: float | None = None
    high: float | None = None
    identifiable: bool | None = None
    sd: float | None = None
    rhat: float | None = None
    ess: float | None = None


@dataclass(frozen=True)
class Comparison:
    """Whether the data can tell the full model from the aggregated one, with the `verdict` in words.

    `ratio` is twice the full model's gain in log-likelihood. `p_value` is the chance of so large a one
    if the aggregated model is right, and `epsilon` is the range that the data allow.
    """

    verdict: str
    distinguishable: bool | None = None
    ratio: float | None = None
    p_value: float | None = None
    epsilon: Sequence[float | None] = (None, None)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model fitted to its surveys. Printing it gives the estimates and all that qualifies them.

    Parameters
    ----------
    given
        The model as it was given. `model` has the estimates put in.
    setting
        The likelihood, whether the model was aggregated, and the number of particles.
    method
        "maximum likelihood", "posterior" or "evaluation".
    seed
        The seed, given or drawn.
    observations
        The number of surveyed values that were scored.
    log_likelihood
        The log-likelihood at the estimates, with all constants, or None if it is not known.
    log_likelihood_se
        Its standard error, which is 0 unless particles were used.
    estimates
        By name: the `value`, `low`, `high` and `identifiable`; for a posterior also `sd`, `rhat` and `ess`.
    reason
        Why the search or the chains did not settle, or None if they did.
    approximation
        What was approximated, or None.
    combinations
        The combinations that the data fix, of parameters that they do not fix singly.
    notes
        Other things that qualify the estimates.
    profiles
        By name, two rows: values of the parameter, and the profile log-likelihood less its maximum.
    chains
        A posterior's draws, by chain, draw and parameter.
    draws
        A table of likely values, for the option `draws` of other calls, or None.
    aggregated
        After `compare`, the fit of the aggregated model.
    comparison
        After `compare`, its verdict. `distinguishable` is the short answer.
    """

    given: Model
    setting: Setting
    method: str
    seed: int
    observations: int
    log_likelihood: float | None = None
    log_likelihood_se: float | None = None
    estimates: Mapping[str, Estimate] = field(default_factory=dict)
    reason: str | None = UNFINISHED
    approximation: str | None = None
    combinations: Sequence[str] = ()
    notes: Sequence[str] = ()
    profiles: Mapping[str, Array] = field(default_factory=dict)
    chains: Array | None = None
    draws: pd.DataFrame | None = None
    aggregated: "Fit | None" = None
    comparison: Comparison | None = None

    @cached_property
    def model(self) -> Model:
        """The model with the estimates put in."""
        return with_values(self.given, {name: each.value for name, each in self.estimates.items()})

    @property
    def converged(self) -> bool:
        """Whether the search or the chains settled. If not, `reason` says why."""
        return self.reason is None

    @property
    def distinguishable(self) -> bool | None:
        """After `compare`, whether the data tell the two models apart, or None if that is undecided."""
        return self.comparison.distinguishable if self.comparison else None

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion: twice the number of parameters, less twice the log-likelihood."""
        count = len(self.estimates) if self.method != EVALUATION else len(self.given.free)
        return None if self.log_likelihood is None else 2 * count - 2 * self.log_likelihood

    @property
    def table(self) -> pd.DataFrame:
        """The estimates, with a row for each parameter."""
        rows = [{"parameter": name, **entries} for name, entries in self._estimates().items()]
        return pd.DataFrame(rows, columns=None if rows else ["parameter", "value"])

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data, as `--json` prints it."""
        keys = (
            "log_likelihood",
            "log_likelihood_se",
            "aic",
            "converged",
            "reason",
            "approximation",
        )
        found = {
            "title": self.given.title,
            "method": self.method,
            "likelihood": self.setting.likelihood,
            "model": "aggregated" if self.setting.aggregated else "full",
            "particles": self.setting.particles or None,
            "observations": self.observations,
            "estimates": self._estimates(),
            **{key: getattr(self, key) for key in keys},
            "combinations": list(self.combinations),
            "notes": list(self.notes),
            "seed": self.seed,
        }
        if self.comparison:
            comparison = asdict(self.comparison)
            comparison["epsilon_range"] = list(comparison.pop("epsilon"))
            found |= {"aggregated": self.aggregated and self.aggregated.to_dict(), **comparison}
        return found

    def findings(self) -> list[tuple[str, str]]:
        """Return the result as rows, each with a label and its sentence, but without the estimates."""
        rows = [("Verdict", self.comparison.verdict)] if self.comparison else []
        if self.reason:
            rows.append(("Not converged", f"{self.reason[0].upper()}{self.reason[1:]}."))
        source = _LIKELIHOODS[self.setting.likelihood].format(
            "aggregated" if self.setting.aggregated else "full"
        )
        particles = f", with {self.setting.particles:,} particles" if self.setting.particles else ""
        rows.append(
            (
                "Method",
                f"{self.method}, by {source}{particles}, on {self.observations:,} surveyed values",
            )
        )
        if self.approximation:
            rows.append(("Approximation", self.approximation))
        rows.append(("Log-likelihood", self._fit_in_words()))
        if self.aggregated:
            rows.append(("Aggregated log-likelihood", self.aggregated._fit_in_words()))
        loose = [name for name, each in self.estimates.items() if each.identifiable is False]
        if self.comparison and "epsilon" in loose:  # The verdict has dealt with it.
            loose.remove("epsilon")
        if loose:
            fixed = f" They do fix {'; and '.join(self.combinations)}." if self.combinations else ""
            rows.append(("Not identifiable", f"The data do not fix {', '.join(loose)}.{fixed}"))
        return [*rows, *(("Note", note) for note in self.notes), ("Seed", str(self.seed))]

    def estimates_in_words(self) -> str:
        """Return the table of estimates as text, with that of any aggregated model below it."""
        if not self.estimates:
            return ""
        table = self.table.set_index("parameter").rename_axis(None)
        shown = (
            table.drop(columns="identifiable")
            .astype(float)
            .map(lambda v: "none" if np.isnan(v) else f"{v:.5g}")
        )
        if self.method == POSTERIOR:
            shown["rhat"], shown["ess"] = (
                table["rhat"].astype(float).round(3),
                table["ess"].astype(float).round(),
            )
        shown["fixed by the data"] = (
            table["identifiable"].map({True: "yes", False: "no"}).fillna("unknown")
        )
        names = {
            "value": "mean" if self.chains is not None else "estimate",
            "low": "95% from",
            "high": "to",
        }
        text = shown.rename(columns=names).to_string(
            na_rep="none", formatters={"ess": "{:,.0f}".format}
        )
        if not (self.aggregated and self.aggregated.estimates):
            return text
        return f"The full model\n{text}\n\nThe aggregated model\n{self.aggregated.estimates_in_words()}"

    def __repr__(self) -> str:
        findings = "\n".join(f"{label}: {text}" for label, text in self.findings())
        return "\n\n".join(filter(None, (self.given.title, self.estimates_in_words(), findings)))

    def _estimates(self) -> dict[str, dict[str, Any]]:
        keys = ["value", "low", "high", "identifiable"]
        if self.method == POSTERIOR:
            keys += ["sd", "rhat", "ess"]
        return {
            name: {key: getattr(each, key) for key in keys} for name, each in self.estimates.items()
        }

    def _fit_in_words(self) -> str:
        if self.log_likelihood is None:
            return "not known"
        error = (
            f", with a standard error of {self.log_likelihood_se:.2g}"
            if self.log_likelihood_se
            else ""
        )
        digits = 2 if self.setting.is_noisy else 6
        return f"{self.log_likelihood:.{digits}f}{error}; AIC {self.aic:.2f}"
