"""This module lists the links that depend on the exact shapes in a GIS file.

They must be listed as the file is read, because a model keeps only simplified outlines.

`read` is the result of reading the file. Its `sites` are the measured shapes, one for each row of
the file, or None if it was no GIS file. `as_listed` names every row, and `rows` gives the row of
each patch that was kept.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from patchpop import checks
from patchpop.errors import quietly
from patchpop.expressions.binding import Scope
from patchpop.landscapes import geometry
from patchpop.landscapes.landscape import Landscape
from patchpop.landscapes.link_table import ENDS, Lists
from patchpop.landscapes.links import NEIGHBOURS, links_of
from patchpop.landscapes.patch_table import Patches
from patchpop.parts import Move


def with_neighbours(read: Patches, moves: Sequence[Move]) -> Landscape:
    """Return the landscape of `read`, with the patches that touch listed as its neighbours.

    They are listed only if it came from a GIS file, has none yet, and one of the `moves` needs them.
    """
    is_wanted = any(move.to in NEIGHBOURS for move in moves)
    if not (read.sites and is_wanted and read.landscape.neighbours is None):
        return read.landscape
    return replace(read.landscape, neighbours=_named_pairs(read, read.sites.neighbours()))


def with_gaps(move: Move, read: Patches) -> Move:
    """Return `move` with its links listed, each with the distance between the edges of its two patches.

    The move is unchanged unless the patches in `read` come from a GIS file and have `between =
    "edges"`, and the move gives no distances of its own.
    """
    landscape, sites = read.landscape, read.sites
    if not sites or landscape.between != "edges" or "distance" in (move.links or ()):
        return move
    radius = np.inf if move.within is None else checks.positive("within", move.within)
    # List the candidate links without `within`, which is applied to the gaps afterwards.
    unlimited = replace(move, within=None, to="all" if move.to is None else move.to)
    if (move.to, move.within, move.links) == (None, None, None):
        return move  # Such a move is refused later.
    if move.within is not None and move.links is None and move.to not in NEIGHBOURS:
        starts, ends = sites.near(radius)
        if move.self_links:
            starts, ends = np.append(starts, read.rows), np.append(ends, read.rows)
        unlimited = replace(unlimited, links=_named_pairs(read, (starts, ends)), both_ways=None)
    scope = Scope({name: at for at, name in enumerate(landscape)}, {}, ())
    with quietly():  # The model gives these warnings later.
        links = links_of(
            unlimited, replace(landscape, between=None), scope, np.ones(len(landscape), bool)
        )
    rows = read.rows
    gaps = sites.gaps(rows[links.patch], rows[links.dest])
    kept = geometry.are_within(gaps, radius)
    lists = _named_pairs(read, (rows[links.patch[kept]], rows[links.dest[kept]]))
    lists |= {name: values[kept] for name, values in {**links.measures, "distance": gaps}.items()}
    return replace(move, links=lists, from_=None, to=None, both_ways=None)


def _named_pairs(read: Patches, pairs: geometry.Pairs) -> Lists:
    """Return `pairs` of rows of the file as lists of names under "from" and "to", without dropped rows.

    These are left out by position, because a dropped row may share its id with one that is kept.
    """
    names, kept = np.array(read.as_listed, dtype=object), np.isin(pairs, read.rows).all(axis=0)
    return {end: names[rows[kept]] for end, rows in zip(ENDS, pairs, strict=True)}
