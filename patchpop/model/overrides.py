"""Change named values in a model's dict: what `--set` and `Model.replace` do."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from patchpop.errors import InputError, unknown, within
from patchpop.model.parts import Trait, freeze

_SETTINGS = ("epsilon", "size", "until", "title")
_SPECIES_KEYS = ("initial", "birth", "death", "noise", "initial_age", "initial_draw")
_NAME = r"""([^\[\]=]+?)\s*(?:\[\s*("[^"]*"|'[^']*'|[^\]]*?)\s*\])?"""


def parse_assignment(text: str) -> tuple[str, Any]:
    """Split `NAME=VALUE`. The value is read as in a model file, or else as an expression."""
    match = re.fullmatch(rf"\s*({_NAME})\s*=(.*\S.*)", text)
    if not match:
        raise InputError(f"cannot read --set {text!r}. Write NAME=VALUE, as in K=60 or 'r=[6,1]'.")
    try:
        return match[1], tomllib.loads(f"value = {match[4]}")["value"]
    except (ValueError, RecursionError):
        return match[1], match[4].strip()


def apply(
    content: dict[str, Any],
    patches: Sequence[str],
    changes: Mapping[str, Any],
    named: Mapping[str, Any],
) -> dict[str, Any]:
    """A parameter may be called `until`: `changes` then means it, and `named` the setting."""
    for name, value in changes.items():
        _assign(content, patches, name, value)
    for name, value in named.items():
        if name in _SETTINGS:
            content[name] = value
        else:
            _assign(content, patches, name, value)
    return content


def split_target(target: str) -> tuple[str, str | None]:
    """The name and the patch in `r[deep]`."""
    match = re.fullmatch(_NAME, target.strip())
    name, patch = match.groups() if match else (target, None)
    return name, patch[1:-1] if patch and patch[0] in "'\"" else patch


def owners_in(content: dict[str, Any]) -> dict[str, tuple[dict[str, Any], str]]:
    """Each name that can be set, with the table and the key that hold it."""
    owners = {key: (content, key) for key in _SETTINGS}
    owners |= {key: (content["parameters"], key) for key in content.get("parameters", ())}
    for random, table in content.get("random", {}).items():
        owners |= {f"{random}.{key}": (table, key) for key in ("draw", "every")}
    for species, table in content["species"].items():
        owners |= {f"{species}.{key}": (table, key) for key in _SPECIES_KEYS}
        for name_of_trait, trait in table.get("traits", {}).items():
            owners |= {
                f"{species}.{name_of_trait}.{key.name}": (trait, key.name) for key in fields(Trait)
            }
    return owners


def _assign(content: dict[str, Any], patches: Sequence[str], target: str, value: Any) -> None:
    (name, patch), owners = split_target(target), owners_in(content)
    with within(f"cannot set {target}"):
        if name in content["species"]:
            raise InputError(f"{name} is a species. Did you mean '{name}.initial'?")
        if name not in owners:
            raise unknown("name", name, owners)
        owner, key = owners[name]
        if patch is None:
            owner[key] = value
            return
        if owner is not content.get("parameters") and key != "initial":
            raise InputError("only a parameter or a start has a value for each patch.")
        if patch not in patches:
            raise unknown("patch", patch, patches)
        covered = owner.get("lives_in", patches) if "." in name else patches
        if isinstance(covered, str):  # a condition on the patches
            if not isinstance(owner[key], Mapping | list):
                owner[key] = f"({owner[key]}) if {covered} else 0"
            covered = patches
        owner[key] = {
            **_by_patch(freeze(owner[key]), patches, list(map(str, covered))),
            patch: value,
        }


def _by_patch(written: Any, patches: Sequence[str], covered: Sequence[str]) -> Mapping[str, Any]:
    if isinstance(written, Mapping):
        return written
    if not isinstance(written, tuple):
        return dict.fromkeys(covered, written)
    if len(written) != len(patches):
        raise InputError(f"its list has length {len(written)} but needs length {len(patches)}.")
    return dict(zip(patches, written, strict=True))
