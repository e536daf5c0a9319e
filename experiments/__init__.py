"""What people do with individuals and ODEs together: validation, plots, reports and commands."""

import importlib
from typing import Any

# Each loads on first use, so that `patchpop --help` is instant.
_MODULES = {
    "main": "cli.main",
    "validate": "validation.study",
    "Validation": "validation.report",
    "save": "output",
    "plot": "plots.figures",
    "plot_totals": "plots.courses",
    "plot_shares": "plots.courses",
    "plot_occupancy": "plots.courses",
    "plot_epsilon_convergence": "plots.convergence",
    "plot_size_convergence": "plots.convergence",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'experiments' has no attribute {name!r}")
    return getattr(importlib.import_module(f"experiments.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
