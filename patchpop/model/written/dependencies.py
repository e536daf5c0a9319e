"""Find which names an expression uses, and so which parameters depend on which."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from patchpop.errors import within
from patchpop.expressions.parser import parse
from patchpop.expressions.tree import Name, walk


def names_in(written: Any) -> set[str]:
    """Return the names in an expression, or in a list or table of them. A number has none."""
    written = tuple(written.values()) if isinstance(written, Mapping) else written
    texts = written if isinstance(written, tuple) else [written]
    return {
        node.text
        for text in texts
        if isinstance(text, str)
        for node in walk(parse(text))
        if isinstance(node, Name)
    }


def used_by(texts: Iterable[Any], parameters: Mapping[str, Any]) -> set[str]:
    """Return the names that these `texts` use, directly or through `parameters`."""
    # Each pass adds the names in the definitions of those that the last pass found.
    found = new = set().union(*map(names_in, texts))
    while new := set().union(*(names_in(parameters.get(name)) for name in new)) - found:
        found = found | new
    return found


def dependents(parameters: Mapping[str, Any], names: Collection[str]) -> set[str]:
    """Return these `names`, and the `parameters` that use them, directly or through others."""
    found, uses = set(names), {}
    for name, value in parameters.items() if names else ():
        with within(f"parameters.{name}"):
            uses[name] = names_in(value)
    while more := {name for name, used in uses.items() if used & found} - found:
        found |= more
    return found


def following_time(parameters: Mapping[str, Any], changing: Collection[str]) -> dict[str, str]:
    """Return the text of each parameter that depends on the time or on a `changing` name.

    A parameter that is written as a list or a table is left out.
    """
    found = dependents(parameters, {"t", *changing})
    return {
        name: text for name, text in parameters.items() if name in found and isinstance(text, str)
    }


def words_in(part: Any) -> set[str]:
    """Return every word in the texts of some parts of a model, whether they are expressions or not."""
    return {word for text in _texts(part) for word in re.findall(r"\w+", text)}


def _texts(part: Any) -> Iterator[str]:
    """Yield every string within a part of a model, except those in its `table` of data."""
    if isinstance(part, str):
        yield part
    elif isinstance(part, Mapping | tuple | list):
        for item in part.values() if isinstance(part, Mapping) else part:
            yield from _texts(item)
    elif hasattr(part, "__dataclass_fields__"):
        yield from _texts(
            [getattr(part, name) for name in part.__dataclass_fields__ if name != "table"]
        )
