"""Store and read the model and the warnings that a result carries in its attributes."""

import json
from collections.abc import Iterable
from functools import lru_cache
from typing import TYPE_CHECKING

from patchpop.errors import InputError, quietly
from patchpop.model.core import Model
from patchpop.model_file import loads

if TYPE_CHECKING:
    import xarray as xr


def model_of(result: "xr.Dataset") -> Model:
    """Return the model that made a result, read from the text that the result carries."""
    if "model" not in result.attrs:
        raise InputError("this needs the model, which a .csv result lacks. Save the result as .nc.")
    return _loaded(result.attrs["model"])


@lru_cache(maxsize=2)
def _loaded(text: str) -> Model:
    """Return the model in this TOML text, without repeating its warnings."""
    with quietly():
        return loads(text)


def with_warnings(result: "xr.Dataset", model: Model, heard: Iterable[str] = ()) -> "xr.Dataset":
    """Record the model's warnings, and those `heard` during the work, in the result, and return it."""
    if messages := list(dict.fromkeys([*model.warnings, *heard])):
        result.attrs["warnings"] = json.dumps(messages)
    return result


def warnings_of(result: "xr.Dataset") -> list[str]:
    """Return the warnings that are recorded in a result."""
    return json.loads(result.attrs.get("warnings", "[]"))
