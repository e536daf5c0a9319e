"""Read-only copies of what a user gives, so that a checked model cannot change."""

import datetime
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np


class FrozenTable(Mapping[str, Any]):
    """A read-only dict that, unlike MappingProxyType, can be hashed and pickled."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def freeze(value: Any) -> Any:
    """Return a read-only copy of a value, in plain Python types.

    Lists and arrays become tuples, mappings become `FrozenTable`s, and dates become ISO text.
    Anything else is returned as it is.
    """
    if isinstance(value, datetime.date):  # TOML has dates of its own
        return value.isoformat()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple) and {*map(type, value)} <= {int, float, str}:
        return tuple(value)  # at once, since a landscape's lists are long
    if isinstance(value, Mapping):
        return FrozenTable({freeze(key): freeze(item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        return tuple(freeze(item) for item in value)
    return value


@dataclass(frozen=True)
class Part:
    """The base of a model and its parts. It replaces each argument with a read-only copy."""

    def __post_init__(self) -> None:
        for each in fields(self):
            if each.init:
                object.__setattr__(self, each.name, freeze(getattr(self, each.name)))
