"""Results to standard output, and all else to standard error."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from experiments.reports import summary
from experiments.reports.output import save
from patchpop import save_table
from patchpop.results.sweep_table import is_sweep

if TYPE_CHECKING:
    import xarray as xr

    from experiments.plots.courses import Plottable


def tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def show(text: object, facts: Any, as_json: bool) -> None:
    print(json.dumps(facts, indent=2, allow_nan=False) if as_json else text, flush=True)


def write_all(source: "Plottable", targets: list[Path], **choices: Any) -> None:
    for target in targets:
        save(source, target, **choices)
        tell(f"Wrote {target}")


def deliver(
    result: "xr.Dataset", targets: list[Path], tables: dict[str, Path], as_json: bool
) -> None:
    # Files come first, so that a closed pipe loses nothing.
    for name, target in tables.items():
        save_table(result, name, target)
        tell(f"Wrote {target}")
    write_all(result, targets)
    describe(result, as_json)


def describe(result: "xr.Dataset", as_json: bool) -> None:
    lines = [
        result.attrs["title"],
        *(f"{label}: {text}" for label, text in summary.findings(result)),
    ]
    if is_sweep(result):
        from experiments.reports.sweep_summary import table

        lines.insert(1, f"\n{table(result)}\n")
    show("\n".join(lines), as_json and summary.summary(result), as_json)
