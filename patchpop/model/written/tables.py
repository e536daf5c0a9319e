"""This module reads the data files and tables that a model refers to, while the model is built.

Their contents are copied into the model as lists, so that neither the model nor its saved results
need the files afterwards. The functions change the `model` in place. `within` adds the name of a
part of the model to any error that is raised inside it.
"""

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
    """Copy the data of every table that `model` refers to into it, and return the paths of the files.

    The tables may hold patches, links between patches, time series, interventions and observations.
    """
    if isinstance(model.patches, Mapping):
        _set(model, patches=document.landscape(model.patches))
    source, read = getattr(model.patches, "file", None), _read_patches(model)
    check_outline(model)
    moves = [move for species in model.species.values() for move in species.moves]
    sources = [source, *(table for move in moves for table in (move.links, move.matrix))]
    sources += [each.file for each in model.series.values()]
    sources += [each.table for each in model.interventions]
    # A single patch called "patch" is the default, for a model that lists none.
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
    """Read a table, a GIS file or a graph of patches into the model, with its columns as parameters.

    Return the patches and columns that were read, or None if the model gives only patch names. The
    result's `as_listed` names every row, including those that were dropped for missing values.
    """
    with within("patches"):
        if (given := as_landscape(model.patches)) is None:
            return None
        read, parameters = read_patches(given), checks.table(model.parameters, "[parameters]")
        if clashes := given.columns.keys() & parameters.keys():
            raise InputError(
                f"the column {min(clashes)!r} is also a parameter. Rename one of them."
            )
    # A column that the user did not ask for, such as the area of GIS shapes, is left out if the
    # model already uses its name.
    named_parts = model.species, model.random, model.series, model.outputs, model.totals
    names_in_use = {name for table in named_parts if isinstance(table, Mapping) for name in table}
    columns = {n: v for n, v in read.columns.items() if n in given.columns or n not in names_in_use}
    _set(model, patches=read.landscape, parameters={**columns, **parameters})
    return read


def _take_patches_from_links(model: WrittenModel) -> None:
    """Give a model that lists no patches those that its moves' tables of links mention.

    They are in numerical order if all their names are whole numbers, and otherwise in the order in
    which they are found.
    """
    names: dict[str, None] = {}
    for name, species in model.species.items():
        for number, move in enumerate(species.moves, 1):
            # `_read_links` reads the table again, and gives any warnings then.
            with within(f"species.{name}.moves[{number}]"), quietly():
                names |= dict.fromkeys(patches_named_by(move))
    if names.keys() - {"patch"}:
        ids = sorted(names, key=int) if all(map(str.isdecimal, names)) else list(names)
        _set(model, patches=Landscape(id=ids))


def _read_links(model: WrittenModel, read: Patches | None, moves: Sequence[Move]) -> None:
    """Replace each move's table or matrix of links with lists.

    `read` is the result of `_read_patches`, and `moves` are the moves of all species. For patches
    from a GIS file, this also finds which shapes touch and the distances between their edges, if
    the moves need them. Links to patches that were dropped for missing values are dropped too.
    """
    as_listed = read.as_listed if read else model.patches
    if read:
        landscape = with_neighbours(read, moves)
        if landscape.neighbours is not None and len(as_listed) > len(landscape):
            landscape = replace(landscape, neighbours=among(landscape.neighbours, landscape))
        _set(model, patches=landscape)
        read = read._replace(landscape=landscape)
    species = {}
    for name, part in model.species.items():
        listed_moves = []
        for number, move in enumerate(part.moves, 1):
            with within(f"species.{name}.moves[{number}]"):
                with_links = with_listed_links(move, model.patches, as_listed)
                listed_moves.append(with_gaps(with_links, read) if read else with_links)
        species[name] = replace(part, moves=listed_moves)
    _set(model, species=species)


def _read_timetables(model: WrittenModel) -> None:
    """Replace the files of interventions and of time series with lists of their values."""
    interventions, series = [], {}
    # An intervention may not use a column that has one of the model's own names.
    names_in_use = {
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
            interventions.append(with_listed_rows(part, model.patches, names_in_use, traits))
    for name, each in model.series.items():
        with within(f"series.{name}"):
            series[name] = with_listed_values(name, each, model.patches)
    _set(model, interventions=interventions, series=series)
