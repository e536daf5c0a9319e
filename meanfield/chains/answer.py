"""This module holds what `master_equation` returns, with its printed and saved forms."""

import json
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import quietly
from patchpop.model.core import Model
from patchpop.model_file import loads
from patchpop.results.dataset import FORMAT, versions

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# Printed chances below the error bound, or below this, are not told from 0.
_ROUNDING = 1e-11


class Law(NamedTuple):
    """The distribution of one total: the `probability[..., value]` of each of the rising `counts`."""

    counts: Array
    probability: Array

    @property
    def mean(self) -> Array:
        return self.probability @ self.counts / self.probability.sum(axis=-1)

    @property
    def sd(self) -> Array:
        squares = (self.counts - self.mean[..., None]) ** 2
        return np.sqrt((self.probability * squares).sum(axis=-1) / self.probability.sum(axis=-1))

    @property
    def at_zero(self) -> Array:
        return self.probability @ (self.counts == 0)


@dataclass(frozen=True, eq=False, repr=False)
class MasterSolution:
    """The probabilities of a model's counts, as `master_equation` finds them.

    A *total* is a species summed over the patches, or a sum in `[totals]`. The *end* is when `stop`
    first holds, or else when all have died out.

    Parameters
    ----------
    model
        The model.
    aggregated
        Whether this is the limit of small epsilon.
    stop
        What ends a run, or None.
    times
        The output times.
    laws
        By total: its `counts`, their `probability` by time and count, and its `mean` and `sd` by time.
    ended
        By time: the chance that `stop` has held, or else that nobody is alive.
    states
        The number of states that were kept up to the last time.
    error_bound
        The most probability that can lie outside those states.
    mean_extinction_time
        The mean time to the end, or None.
    quasi_stationary
        By total: its law after a long time, given that the end has not come. Or None.
    rate
        The rate at which the end comes from that law, or None.
    notes
        Sentences that say why anything is missing.
    """

    model: Model
    aggregated: bool
    stop: str | None
    times: Array
    laws: Mapping[str, Law]
    ended: Array
    states: int
    error_bound: float
    mean_extinction_time: float | None
    quasi_stationary: Mapping[str, Law] | None
    rate: float | None
    notes: tuple[str, ...]

    @cached_property
    def table(self) -> "pd.DataFrame":
        """The columns `time`, `species`, `count` and `probability`, with no rows of probability 0."""
        import pandas as pd

        parts = []
        for name, law in self.laws.items():
            time, value = np.nonzero(law.probability)
            columns = {"time": self.times[time], "species": name, "count": law.counts[value]}
            parts.append(pd.DataFrame(columns | {"probability": law.probability[time, value]}))
        return pd.concat(parts).sort_values("time", kind="stable", ignore_index=True)

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        settled: dict[str, Any] | None = None
        if self.quasi_stationary is not None:
            settled = {
                name: {"mean": float(law.mean), "sd": float(law.sd)}
                for name, law in self.quasi_stationary.items()
            }
            # A species that is itself called "rate" keeps its place.
            settled.setdefault("rate", self.rate)
        return {
            "title": self.model.title,
            "aggregated": self.aggregated,
            "until": float(self.times[-1]),
            "stop": self.stop,
            "states": self.states,
            "error_bound": self.error_bound,
            "species": {
                name: {
                    "mean": float(law.mean[-1]),
                    "sd": float(law.sd[-1]),
                    "extinct": float(law.at_zero[-1]),
                }
                for name, law in self.laws.items()
            },
            "ended": float(self.ended[-1]),
            "mean_extinction_time": self.mean_extinction_time,
            "quasi_stationary": settled,
            "notes": list(self.notes),
        }

    def to_dataset(self) -> "xr.Dataset":
        """Return the probabilities by time, species and count, with the summary in its attributes."""
        import xarray as xr

        counts = np.unique(np.concatenate([law.counts for law in self.laws.values()]))
        variables: dict[str, Any] = {"ended": ("time", self.ended)}
        if self.quasi_stationary is not None:
            counts = np.union1d(
                counts, np.concatenate([c for c, _ in self.quasi_stationary.values()])
            )
            variables["quasi_stationary"] = ("species", "count"), _on(counts, self.quasi_stationary)
        variables["probability"] = ("time", "species", "count"), _on(counts, self.laws)
        attributes = {
            "format": FORMAT,
            "title": self.model.title,
            "model": self.model.to_toml(),
            "method": "master equation",
            "master": json.dumps(self.to_dict()),
            "versions": versions(),
            **({} if self.rate is None else {"rate": self.rate}),
        }
        coordinates = {"time": self.times, "species": list(self.laws), "count": counts}
        return xr.Dataset(variables, coordinates, attributes)

    @classmethod
    def from_dataset(cls, saved: "xr.Dataset") -> "MasterSolution":
        """Return the solution that `to_dataset` has made a dataset of.

        Parameters
        ----------
        saved
            The dataset, as `xarray.load_dataset` reads it from a .nc file.

        Returns
        -------
        MasterSolution
            The solution.
        """
        facts = json.loads(saved.attrs["master"])

        def laws(name: str) -> dict[str, Law]:
            by_total = zip(
                saved.species.values, saved[name].transpose("species", ...).values, strict=True
            )
            return {str(total): Law(saved["count"].values, each) for total, each in by_total}

        with quietly():
            model = loads(saved.attrs["model"])
        copied = ("aggregated", "stop", "states", "error_bound", "mean_extinction_time")
        return cls(
            model=model,
            times=saved.time.values,
            laws=laws("probability"),
            ended=saved.ended.values,
            quasi_stationary=laws("quasi_stationary") if "quasi_stationary" in saved else None,
            rate=saved.attrs.get("rate"),
            notes=tuple(facts["notes"]),
            **{key: facts[key] for key in copied},
        )

    def findings(self) -> list[tuple[str, str]]:
        """Return the printed summary, as pairs of a label and a sentence."""
        until, size = f"t = {self.times[-1]:g}", f"size {self.model.size:g}"
        chain = f"The individuals at epsilon {self.model.epsilon:g} and {size}"
        if self.aggregated:
            chain = f"The individuals' limit of small epsilon, at {size}"
        outside = f"At most {self.error_bound:.2g} of the probability lies outside them."
        lines = [("Solved", f"{chain}, on {self.states:,} states. {outside}")]
        for name, law in self.laws.items():
            moments = (
                f"the mean count is {law.mean[-1]:.7g} and its standard deviation {law.sd[-1]:.6g}"
            )
            empty = f"The chance that there are none is {self._chance(law.at_zero[-1])}."
            lines.append((name, f"At {until} {moments}. {empty}"))
        end = f"the stop, {self.stop}" if self.stop else "the extinction of all"
        if self.stop:
            chance = self._chance(self.ended[-1])
            lines.append(("Stop", f"The chance of reaching {end}, by {until} is {chance}."))
        if self.mean_extinction_time is not None:
            end += "," if self.stop else ""
            lines.append(
                ("Mean time", f"The mean time to {end} is {self.mean_extinction_time:.7g}.")
            )
        if self.quasi_stationary is not None:
            means = "; ".join(
                f"{name} has the mean {law.mean:.7g} and the standard deviation {law.sd:.6g}"
                for name, law in self.quasi_stationary.items()
            )
            ending = f"Such runs end at the rate {self.rate:.6g}."
            lines.append(("Quasi-stationary", f"In runs that have lasted long, {means}. {ending}"))
        return lines + [("Note", note) for note in self.notes]

    def __repr__(self) -> str:
        findings = self.findings()
        indent = max(len(label) for label, _ in findings) + 2
        lines = (
            textwrap.fill(
                text, 100, initial_indent=label.ljust(indent), subsequent_indent=" " * indent
            )
            for label, text in findings
        )
        return "\n".join([self.model.title, *lines])

    def _chance(self, chance: float) -> str:
        """Return a chance as text, with no digits that the errors could have made."""
        least = self.error_bound + _ROUNDING
        return f"{chance:.6g}" if chance > least else f"below {2 * least:.1g}"


def _on(counts: Array, laws: Mapping[str, Law]) -> Array:
    """Return the probabilities `[..., total, count]` of these `laws`, at the shared `counts`."""
    leading = next(iter(laws.values())).probability.shape[:-1]
    probability = np.zeros((*leading, len(laws), len(counts)))
    for index, law in enumerate(laws.values()):
        probability[..., index, np.searchsorted(counts, law.counts)] = law.probability
    return probability
