"""`[observed]`: surveys, read once into lists that a model holds, and a start taken from one."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, listed, reading, unknown, warn, within
from patchpop.files.dates import times_in
from patchpop.files.sheet import Sheet, called, read_sheet
from patchpop.landscapes.columns import column_of, values_in
from patchpop.landscapes.link_table import as_known
from patchpop.model.parts import Observed, Species
from patchpop.model.timetables import columns_of, in_twelve_figures

if TYPE_CHECKING:
    from patchpop.model.core import Model

KINDS = ("occupied", "count", "density")


class Survey(NamedTuple):
    """What was seen of one species, or one sum, at one time."""

    time: float
    patches: Array | None  # those visited; None if only the landscape's total was seen
    values: Array


def with_listed_surveys(model: "Model", as_listed: Sequence[str]) -> dict[str, Any]:
    """The `model`'s new `observed` and `species`. `as_listed` also has the patches that were dropped."""
    part = model.observed
    assert part is not None
    _check_keys(part)
    if part.file is None:
        return {}
    columns = checks.table(part.columns, '{ N = "Nests" }')
    if not columns:
        raise InputError('say which column holds each species, as in columns = { N = "Nests" }.')
    for name in columns.keys() - {*model.species, *model.totals}:
        raise unknown("species", name, [*model.species, *model.totals])
    wanted = [column_of(name, written) for name, written in columns.items()]
    with reading(os.fspath(part.file) if isinstance(part.file, str | os.PathLike) else "file"):
        titles = [part.time or "time", part.patch or "patch"]
        if not all(isinstance(title, str) for title in titles):
            raise InputError("time and patch name columns by their headers, in quotes.")
        sheet = read_sheet(part.file, titles + wanted, part.sheet, part.encoding, part.decimal)
        table = _lists(part, sheet, model.patches, as_listed)
    listed_part = Observed(table=table, kind=part.kind, start=part.start)
    species = dict(model.species)
    for name in (name for name in table if name in species and part.start):
        species[name] = _started(name, species[name], table[name], part, model.patches)
    if part.start and not table.keys() & species.keys():
        raise InputError(
            "a run starts from surveys of species, and not of their sums. Remove start."
        )
    return {"observed": listed_part, "species": species}


def surveys_of(model: "Model") -> dict[str, list[Survey]]:
    """By species or sum, in the order of time."""
    surveys: dict[str, list[Survey]] = {}
    for name, lists in checks.table(model.observed.table if model.observed else {}, "{}").items():
        with within(f"observed.table.{name}"):
            numbers, places = columns_of(lists, model.scope.patches)
            if "value" not in numbers or name not in {*model.species, *model.totals}:
                raise InputError("it needs a species' name, and lists of time and value.")
        times, firsts = np.unique(
            in_twelve_figures(numbers["time"], model.until), return_index=True
        )
        rows = np.split(np.arange(len(numbers["time"])), firsts[1:])
        surveys[name] = [
            Survey(time, places["patch"][own] if places else None, numbers["value"][own])
            for time, own in zip(times.tolist(), rows, strict=True)
        ]
    return surveys


def _check_keys(part: Observed) -> None:
    if not isinstance(part, Observed):
        raise InputError(f"takes a patchpop.Observed, not {part!r:.60}.")
    if part.kind not in KINDS:
        raise InputError('say what was seen: kind is "occupied", "count" or "density".')
    if (part.file is None) == (part.table is None):
        raise InputError('give its table, as file = "surveys.csv".')
    if not isinstance(part.start, bool | None):
        raise InputError(f"start must be true or false, not {part.start!r}.")
    if part.unvisited not in (None, "empty", "initial") or (part.unvisited and not part.start):
        raise InputError('unvisited is "empty" or "initial", and goes with start = true.')


def _lists(
    part: Observed, sheet: Sheet, patches: Sequence[str], as_listed: Sequence[str]
) -> dict[str, dict[str, Any]]:
    times = times_in(sheet, part.time or "time", part.origin, part.unit, part.day_first)[0]
    kept, places = times >= 0, None
    if part.patch is not None or sheet.has("patch"):
        places = np.array(as_known(sheet.labels(part.patch or "patch"), set(as_listed)), object)
        kept &= _is_among(sheet, places, patches, as_listed)
    if not kept.any():
        raise InputError("no survey is at t = 0 or later. Set origin to the table's time at t = 0.")
    table = {}
    for name, values in values_in(sheet, part.columns).items():
        title, seen = called(column_of(name, part.columns[name])), kept & ~np.isnan(values)
        if (faults := seen & ((values < 0) | np.isinf(values))).any():
            raise InputError(
                f"{sheet.rows_where(faults)}: {title} is negative or infinite. For a patch that was "
                "not visited, leave the cell empty."
            )
        if not seen.any():
            raise InputError(f"{title} is empty. Fill it in, or leave it out of columns.")
        _check_once(sheet, seen, times, places)
        values = (values > 0) * 1 if part.kind == "occupied" else values
        table[name] = {"time": times[seen], "value": values[seen]}
        table[name] |= {} if places is None else {"patch": places[seen]}
    return table


def _is_among(
    sheet: Sheet, places: Array, patches: Sequence[str], as_listed: Sequence[str]
) -> Array:
    strangers = set(places) - set(as_listed)
    if strangers == set(places):
        raise InputError(f"it names none of the patches: {unknown('patch', places[0], patches)}")
    if strangers:
        warn(
            f"left out the surveys of {listed(map(repr, sorted(strangers)), 5)}, which are not among "
            f"the patches: {sheet.rows_where(place in strangers for place in places)}."
        )
    known = set(patches)
    return np.array([place in known for place in places])


def _check_once(sheet: Sheet, seen: Array, times: Array, places: Array | None) -> None:
    first_row: dict[Any, int] = {}
    keys = zip(times.tolist(), [""] * len(times) if places is None else places, strict=True)
    for line, key, is_seen in zip(sheet.rows, keys, seen.tolist(), strict=True):
        if is_seen and first_row.setdefault(key, line) != line:
            raise InputError(
                f"rows {first_row[key]} and {line} are of the same time"
                + (
                    '. Keep one, or name the column of patches, as in patch = "Site".'
                    if places is None
                    else " and patch. Keep one, or add them up."
                )
            )


def _started(
    name: str, species: Species, lists: Mapping[str, Array], part: Observed, patches: Sequence[str]
) -> Species:
    first = lists["time"] == 0
    if not first.any():
        raise InputError(
            f"start needs a survey of {name} at t = 0, and the first is at {lists['time'].min():g}. "
            "Set origin to its time in the table."
        )
    if "patch" not in lists and len(patches) > 1:
        raise InputError('start needs surveys by patch. Name their column, as in patch = "Site".')
    given: Any = species.initial
    if isinstance(given, tuple) and len(given) != len(patches):
        return species  # it is refused later, by its key
    if not isinstance(given, Mapping):
        given = dict(
            zip(patches, given if isinstance(given, tuple) else [given] * len(patches), strict=True)
        )
    places = lists["patch"][first] if "patch" in lists else patches
    seen = dict(zip(places, lists["value"][first].tolist(), strict=True))
    if part.kind == "occupied":
        starts = {patch: given.get(patch, 0) for patch, value in seen.items() if value}
        if starts and not any(starts.values()):
            raise InputError(f"an occupied patch starts from species.{name}.initial. Give it one.")
    else:
        as_density = "{!r} / size".format if part.kind == "count" else float
        starts = {patch: as_density(value) for patch, value in seen.items() if value}
    if (missed := len(patches) - len(seen)) and part.unvisited is None:
        warn(
            f"{missed:,} of {len(patches):,} patches have no survey of {name} at t = 0, and start empty. "
            'To confirm or change that, add unvisited = "empty" or "initial" to [observed].'
        )
    if part.unvisited == "initial":
        starts |= {patch: value for patch, value in given.items() if patch not in seen}
    return replace(species, initial=starts or 0)
