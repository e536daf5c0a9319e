"""This module works out which links between patches one entry of a model's `moves` stands for."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from patchpop import checks
from patchpop.arrays import Array, first_true
from patchpop.errors import InputError, listed, warn, within
from patchpop.expressions.binding import Scope
from patchpop.landscapes import geometry
from patchpop.landscapes.landscape import Landscape
from patchpop.landscapes.link_table import MEASURES, READING_KEYS, checked_lists
from patchpop.parts import Move

NEIGHBOURS = ("neighbours", "neighbors")


class Links(NamedTuple):
    """Link i goes from the patch with index `patch[i]` to the patch with index `dest[i]`.

    `measures` holds each link's "distance" and "weight", where they are known.
    """

    patch: Array
    dest: Array
    measures: Mapping[str, Array]

    def measures_of(self, patch: int, dest: int) -> dict[str, float]:
        """Return the measures of the link from `patch` to `dest`. The links must be sorted."""
        first, last = np.searchsorted(self.patch, [patch, patch + 1])
        at = first + np.searchsorted(self.dest[first:last], dest)
        return {name: float(values[at]) for name, values in self.measures.items()}

    def only(self, chosen: Array) -> "Links":
        """Return the links that `chosen` selects, as a mask or as indices."""
        return Links(
            self.patch[chosen], self.dest[chosen], {k: v[chosen] for k, v in self.measures.items()}
        )


def links_of(
    move: Move, patches: Sequence[str], scope: Scope, home: Array, removed: Array | bool = False
) -> Links:
    """Return the links of `move` among `patches`, sorted by their start and then by their end.

    The move's `from`, `to` and `within` narrow down whatever else it gives. `scope` finds a patch's
    index from its name. `home` marks the patches in which the moving species lives, and `removed` marks
    any whose links are to be left out.
    """
    _check_keys(move)
    landscape = patches if isinstance(patches, Landscape) else Landscape(id=patches)
    # A patch may itself be called "all".
    is_keyword = move.to in ("all", *NEIGHBOURS) and not (
        move.from_ is not None and move.to in scope.patches
    )
    start, end = (
        None if name is None else _end_index(name, scope, home)
        for name in (move.from_, None if is_keyword else move.to)
    )
    radius = None if move.within is None else checks.positive("within", move.within)
    if start is not None and start == end:
        raise InputError(f"goes from {move.to!r} to itself. Name two different patches.")
    # Gather candidate links: those listed, neighbours, pairs within the radius, or all pairs.
    if move.links is not None:
        with within("links"):
            links = _links_from_lists(move.links, scope)
    elif is_keyword and move.to in NEIGHBOURS:
        links = _neighbours(landscape, scope)
    elif (
        radius
        and start is None
        and end is None
        and (pairs := geometry.pairs_within(landscape, radius))
    ):
        links = Links(*pairs, {})
    else:
        starts, ends = (
            np.flatnonzero(home) if at is None else np.array([at]) for at in (start, end)
        )
        geometry.check_link_count(len(starts) * max(len(ends) - 1, 1))
        links = Links(np.repeat(starts, len(ends)), np.tile(ends, len(starts)), {})
    if move.self_links and move.links is None:
        links = _with_self_links(
            links, np.flatnonzero(home) if start is None else np.array([start])
        )
    if move.both_ways:
        links = _both_ways(links, len(landscape), patches)
    if landscape.between == "edges" and "distance" not in links.measures:
        raise InputError(
            "distances between edges are measured as the file of patches is read. Build the model "
            "from that file, with this move in it."
        )
    if (
        "distance" not in links.measures
        and (lengths := geometry.distances(landscape, *links[:2])) is not None
    ):
        links = links._replace(measures={**links.measures, "distance": lengths})
    # Narrow them down by where the species lives, by `from` and `to`, and by distance.
    kept = (
        home[links.patch] & home[links.dest] & (bool(move.self_links) | (links.patch != links.dest))
    )
    if move.links is not None or move.to in NEIGHBOURS:
        kept &= start is None or links.patch == start
        kept &= end is None or (links.dest == end) | (links.dest == links.patch)
    if radius:
        if "distance" not in links.measures:
            raise InputError("`within` needs distances. Give [patches] x and y, or lat and lon.")
        kept &= geometry.are_within(links.measures["distance"], radius)
    chosen = np.flatnonzero(kept)
    if not len(chosen) and home.sum() > 1:
        unit = " (in km, with lat and lon)" if landscape.lat and landscape.unit != "m" else ""
        warn(
            f"a move with the rate {move.rate!r} links no patches. Check its links, or raise `within`{unit}."
        )
    # Removed patches are left out only now, so that they do not cause the warning above.
    home = home & np.logical_not(removed)
    chosen = chosen[home[links.patch[chosen]] & home[links.dest[chosen]]]
    if move.kernel is not None and radius and start is None and end is None and len(chosen):
        _warn_of_isolated(
            patches, home & ~np.isin(np.arange(len(home)), links.patch[chosen]), radius
        )
    return links.only(chosen[np.lexsort((links.dest[chosen], links.patch[chosen]))])


def _warn_of_isolated(patches: Sequence[str], is_isolated: Array, radius: float) -> None:
    """Warn of the patches that the mask `is_isolated` marks as having none within `radius`."""
    if names := [patches[patch] for patch in np.flatnonzero(is_isolated).tolist()]:
        warn(
            f"{len(names):,} of the patches have no other within {radius:g}, so nobody leaves them "
            f"or dies on the way: {listed(names, 5)}. "
            "Raise `within` to link them."
        )


def _check_keys(move: Move) -> None:
    """Raise an error if a move lacks a key that it needs, or has one that does not apply."""
    if move.rate is None:
        raise InputError("the key 'rate' is missing. Add it.")
    if move.to is None and move.within is None and move.links is None:
        raise InputError("the key 'to' is missing. Add it, or one of within, links and matrix.")
    for key in READING_KEYS:
        if getattr(move, key) is not None:
            raise InputError(f"{key} is for a file of links or a matrix. Remove it.")
    for key in ("both_ways", "self_links"):
        if getattr(move, key) not in (None, True, False):
            raise InputError(f"{key} must be true or false, not {getattr(move, key)!r}.")
    if move.self_links and move.kernel is None:
        raise InputError(
            "self_links gives staying its share of a kernel. Add kernel, or remove it."
        )


def _with_self_links(links: Links, patches: Array) -> Links:
    """Give each of `patches` one link to itself, of no length."""
    if "weight" in links.measures:
        raise InputError(
            "self_links needs a weight for staying, which a graph does not give. List the links "
            "in a table, with those from a patch to itself."
        )
    away = links.only(links.patch != links.dest)
    measures = {
        key: np.append(values, np.zeros(len(patches))) for key, values in away.measures.items()
    }
    return Links(np.append(away.patch, patches), np.append(away.dest, patches), measures)


def _end_index(name: Any, scope: Scope, home: Array) -> int:
    """Return the index of the patch `name`, which must be one in which the species lives."""
    patch = scope.patch(name)
    if not home[patch]:
        raise InputError(f"lives_in leaves out {name!r}. Add it there, or remove this move.")
    return patch


def _links_from_lists(lists: Any, scope: Scope) -> Links:
    """Return the links in `lists`, with the patches' names turned into indices."""
    lists = checked_lists(lists)
    patch, dest = (
        np.array([scope.patch(name) for name in lists[end]], dtype=np.int64)
        for end in ("from", "to")
    )
    return Links(
        patch, dest, {key: np.array(lists[key], dtype=float) for key in MEASURES if key in lists}
    )


def _neighbours(landscape: Landscape, scope: Scope) -> Links:
    """Return the links between neighbours: those that are listed, or one step apart in a regular shape."""
    if landscape.neighbours is not None:
        with within("patches.neighbours"):
            return _links_from_lists(landscape.neighbours, scope)
    if landscape.shape and (pairs := geometry.pairs_within(landscape, 1)):
        return Links(*pairs, {})
    raise InputError(
        "only a grid, ring, chain, tree, graph or GIS file has neighbours. Use within, links, "
        'matrix or to = "all".'
    )


def _both_ways(links: Links, count: int, names: Sequence[str]) -> Links:
    """Return `links` with the reverse of each added, and refuse a pair that is linked both ways already.

    `count` is the number of patches, and `names` are their names.
    """
    twice = np.isin(links.patch * count + links.dest, links.dest * count + links.patch) & (
        links.patch != links.dest
    )
    if (at := first_true(twice)) is not None:
        raise InputError(
            f"{names[links.patch[at]]!r} and {names[links.dest[at]]!r} are linked both ways already. "
            "List each pair once, or remove both_ways."
        )
    back = links.only(links.patch != links.dest)
    measures = {
        key: np.append(values, back.measures[key]) for key, values in links.measures.items()
    }
    return Links(np.append(links.patch, back.dest), np.append(links.dest, back.patch), measures)
