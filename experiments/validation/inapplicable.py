"""What `validate` returns when there is no aggregated model to test, or no time to solve it."""

import os
from dataclasses import dataclass
from typing import Any

import xarray as xr

from patchpop.model.core import Model


@dataclass(frozen=True, eq=False, repr=False)
class NotApplicable:
    """It gives no verdict. Its report shows the reason and the full ODE."""

    model: Model
    reason: str
    full: xr.Dataset
    converges = gap = gap_interval = epsilon_order = size_order = same_long_run = None
    within_tolerance = False

    def save(self, path: str | os.PathLike[str]) -> None:
        from experiments.reports.output import save

        save(self.full.assign_attrs(remark=self.reason), path)

    def to_dict(self) -> dict[str, Any]:
        names = (
            "converges",
            "reason",
            "gap",
            "gap_interval",
            "epsilon_order",
            "size_order",
            "within_tolerance",
            "same_long_run",
        )
        return {"title": self.model.title, **{name: getattr(self, name) for name in names}}

    def __repr__(self) -> str:
        return f"{self.model.title}\n\nVerdict: None. {self.reason}"
