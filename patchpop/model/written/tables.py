"""Read the tables that a model names, once, so that it and its results stand without them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from patchpop import checks
from patchpop.errors import InputError, quietly, within
from patchpop.expressions.binding import SCALES
from patchpop.frozen import freeze
from patchpop.landscapes.landscape import Landscape
from patchpop.landscapes.link_table import among, patches_named_by, with_listed_links
from patchpop.landscapes.measured import with_gaps, with_neighbours
from patchpop.landscapes.patch_table import Patches, as_landscape, read_patches
from patchpop.model.written import document
from patchpop.model.written.model import WrittenModel
from patchpop.model.written.outline import check_outline
from patchpop.model.written.surveys import with_listed_surveys
from patchpop.model.written.timetables import with_listed_rows, with_listed_values
from patchpop.parts import Move


def read_tables(model: WrittenModel) -> tuple[str, ...]:
    """Replace the tables of a `model` that is being built with lists. Return the files that were read."""
    if isinstance(model.patches, Mapping):
        _set(model, patches=document.landscape(model.patches))
    source, read = getattr(model.patches, "file", None), _read_patches(model)
    check_outline(model)
    moves = [move for species in model.species.values() for move in species.moves]
    sources = [source, *(table for move in moves for table in (move.links, move.matrix))]
    sources += [each.file for each in model.series.values()]
    sources += [each.table for each in model.interventions]
    if read is None and model.patches == ("patch",):
        _take_patches_from_links(model)
    _read_links(model, read, moves)
    _read_timetables(model)
    if model.observed is not None:
        sources.append(getattr(model.observed, "file", None))
        with within("observed"):
            _set(model, **with_listed_surveys(model, read.as_listed if read else model.patches))
    return tuple(os.fspath(each) for each in sources if isinstance(each, str | os.PathLike))


def _set(model: WrittenModel, **values: Any) -> None:
    """Set fields of a frozen model while it is being built."""
    for name, value in values.items():
        object.__setattr__(model, name, freeze(value))


def _read_patches(model: WrittenModel) -> Patches | None:
    """Read a table or a map of patches into the model, with its columns as parameters."""
    with within("patches"):
        if (given := as_landscape(model.patches)) is None:
            return None
        read, own = read_patches(given), checks.table(model.parameters, "[parameters]")
        if twice := given.columns.keys() & own.keys():
            raise InputError(f"the column {min(twice)!r} is also a parameter. Rename one of them.")
    # The user's own names hide those that shapes bring, such as area.
    tables = model.species, model.random, model.series, model.outputs, model.totals
    taken = {name for table in tables if isinstance(table, Mapping) for name in table}
    columns = {n: v for n, v in read.columns.items() if n in given.columns or n not in taken}
    _set(model, patches=read.landscape, parameters={**columns, **own})
    return read


def _take_patches_from_links(model: WrittenModel) -> None:
    """Name the patches after the ends of the links, for a network that comes as its edges alone."""
    names: dict[str, None] = {}
    for name, species in model.species.items():
        for number, move in enumerate(species.moves, 1):
            with within(f"species.{name}.moves[{number}]"), quietly():  # it is read again
                names |= dict.fromkeys(patches_named_by(move))
    if names.keys() - {"patch"}:
        ids = sorted(names, key=int) if all(map(str.isdecimal, names)) else list(names)
        _set(model, patches=Landscape(id=ids))


def _read_links(model: WrittenModel, read: Patches | None, moves: Sequence[Move]) -> None:
    """Replace each move's table of links with lists, and measure what the shapes give."""
    as_listed = read.as_listed if read else model.patches
    if read:
        landscape = with_neighbours(read, moves)
        if landscape.neighbours is not None and len(as_listed) > len(landscape):
            landscape = replace(landscape, neighbours=among(landscape.neighbours, landscape))
        _set(model, patches=landscape)
        read = read._replace(landscape=landscape)
    species = {}
    for name, part in model.species.items():
        listed = []
        for number, move in enumerate(part.moves, 1):
            with within(f"species.{name}.moves[{number}]"):
                own = with_listed_links(move, model.patches, as_listed)
                listed.append(with_gaps(own, read) if read else own)
        species[name] = replace(part, moves=listed)
    _set(model, species=species)


def _read_timetables(model: WrittenModel) -> None:
    """Replace the files of interventions and series with lists."""
    interventions, series = [], {}
    taken = {
        *model.species,
        *model.parameters,
        *model.random,
        *model.series,
        *model.outputs,
        *SCALES,
    }
    traits = {name for each in model.species.values() for name in each.traits}
    for number, part in enumerate(model.interventions, 1):
        with within(f"interventions[{number}]"):
            interventions.append(with_listed_rows(part, model.patches, taken, traits))
    for name, each in model.series.items():
        with within(f"series.{name}"):
            series[name] = with_listed_values(name, each, model.patches)
    _set(model, interventions=interventions, series=series)
