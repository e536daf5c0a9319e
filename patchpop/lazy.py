"""Import patchpop's other packages, its optional dependencies and its exports on first use."""

import importlib.util
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from patchpop.errors import InputError, PatchpopError


def sibling(package: str) -> ModuleType:
    """Import `ibm`, `meanfield` or `experiments`, unless a user's module of that name hides it."""
    spec = importlib.util.find_spec(package)
    origin = spec.origin if spec else None
    if origin is None or Path(origin).resolve().parents[1] != Path(__file__).resolve().parents[1]:
        raise PatchpopError(
            f"patchpop's package {package!r} is hidden by {origin or 'another of that name'}. "
            "Rename that, or work from another folder."
        )
    return importlib.import_module(package)


def extra(module: str, name: str, purpose: str) -> ModuleType:
    """Import a `module` that only the extra `name` installs, or say that `purpose` needs that extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs the extra {name!r}. Run: pip install "patchpop[{name}]"; or in a '
            f'checkout: pip install ".[{name}]"'
        ) from None


def exports(package: str, modules: Mapping[str, str]) -> Callable[[str], Any]:
    """Return a `__getattr__` for `package`, which imports each name on first use.

    `modules` gives each name's module, relative to the package.
    """

    def load(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{package}.{modules[name]}"), name)

    return load
