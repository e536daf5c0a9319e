"""Reach the packages built on this one, without importing them up front."""

import importlib.util
from pathlib import Path
from types import ModuleType

from patchpop.errors import PatchpopError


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
