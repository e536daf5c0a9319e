"""Read the surveys of `[observed]` into lists that a model holds, and take a start from one."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, unknown, warn, within
from patchpop.model.written.model import WrittenModel
from patchpop.model.written.survey_tables import read_visits
from patchpop.model.written.timetables import columns_of, in_twelve_figures
from patchpop.parts import Observed, Species

KINDS = ("occupied", "count", "density")


class Survey(NamedTuple):
    """What was seen of one species, or one sum, at one time, with one visit to each patch at most."""

    time: float
    patches: Array | None  # those visited; None if only the landscape's total was seen
    values: Array  # what was seen in each of those patches, or in the whole landscape
    replicate: str = ""  # the population, if there are several
    visit: int = 1  # a second visit to a patch at this time belongs to a second survey


def with_listed_surveys(model: WrittenModel, as_listed: Sequence[str]) -> dict[str, Any]:
    """Return the `model`'s new `observed` and `species`, with the surveys read from their file.

    `as_listed` are the patches in the order of their own table, with those that were dropped. The
    result is empty if there is no file to read.
    """
    part = model.observed
    assert part is not None
    _check_keys(part)
    if part.file is None:
        return {}
    columns = checks.table(part.columns, '{ N = "Nests" }')
    if not columns and part.wide and len(model.species) == 1:
        columns = dict.fromkeys(model.species, "")
    if not columns:
        raise InputError('say which column holds each species, as in columns = { N = "Nests" }.')
    for name in columns.keys() - {*model.species, *model.totals}:
        raise unknown("species", name, [*model.species, *model.totals])
    table = read_visits(part, columns, model.patches, as_listed)
    listed_part = Observed(table=table, kind=part.kind, start=part.start, error=part.error)
    species = dict(model.species)
    for name in (name for name in table if name in species and part.start):
        species[name] = _started(name, species[name], table[name], part, model.patches)
    if part.start and not table.keys() & species.keys():
        raise InputError(
            "a run starts from surveys of species, and not of their sums. Remove start."
        )
    return {"observed": listed_part, "species": species}


def surveys_of(model: WrittenModel, patches: Mapping[str, int]) -> dict[str, list[Survey]]:
    """Return the surveys of each species or sum, in the order of time. `patches` gives each one's index."""
    surveys: dict[str, list[Survey]] = {}
    for name, lists in checks.table(model.observed.table if model.observed else {}, "{}").items():
        with within(f"observed.table.{name}"):
            lists = dict(checks.table(lists, "{ time = [1, 2], value = [5, 8] }"))
            labels = checks.sequence(lists.pop("replicate", ()), '["A", "B"]')
            codes = {str(label): code for code, label in enumerate(dict.fromkeys(labels))}
            if labels:
                lists["replicate"] = [codes[str(label)] for label in labels]
            numbers, places = columns_of(lists, patches)
            if "value" not in numbers or name not in {*model.species, *model.totals}:
                raise InputError("it needs a species' name, and lists of time and value.")
        surveys[name] = _as_surveys(numbers, places.get("patch"), list(codes) or [""], model.until)
    return surveys


def _as_surveys(
    numbers: Mapping[str, Array], patches: Array | None, replicates: Sequence[str], until: float
) -> list[Survey]:
    """Group visits by their time, their population, and how often the patch was visited then.

    `numbers` holds each visit's time, value and any index into `replicates`, and `patches` its
    patch. The second visits to patches at one time make a second survey, and so on.
    """
    times = in_twelve_figures(numbers["time"], until).tolist()
    populations = numbers.get("replicate", np.zeros(len(times))).astype(int).tolist()
    places = [0] * len(times) if patches is None else patches.tolist()
    visits: Counter[tuple[float, int, int]] = Counter()
    rows: dict[tuple[float, int, int], list[int]] = defaultdict(list)
    for row, (time, population, place) in enumerate(zip(times, populations, places, strict=True)):
        visits[time, population, place] += 1
        rows[time, population, visits[time, population, place]].append(row)
    return [
        Survey(
            time,
            None if patches is None else patches[survey_rows],
            numbers["value"][survey_rows],
            replicates[population],
            visit,
        )
        for (time, population, visit), survey_rows in sorted(rows.items())
    ]


def _check_keys(part: Observed) -> None:
    """Refuse keys of `[observed]` that are missing, of the wrong kind, or at odds with each other."""
    if not isinstance(part, Observed):
        raise InputError(f"takes a patchpop.Observed, not {part!r:.60}.")
    if part.kind not in KINDS:
        raise InputError('say what was seen: kind is "occupied", "count" or "density".')
    if (part.file is None) == (part.table is None):
        raise InputError('give its table, as file = "surveys.csv".')
    for key in ("start", "wide"):
        if not isinstance(value := getattr(part, key), bool | None):
            raise InputError(f"{key} must be true or false, not {value!r}.")
    if sum([part.time is not None, part.at is not None, bool(part.wide)]) > 1:
        raise InputError("time, wide and at each say where the times are. Keep one of them.")
    if part.unvisited not in (None, "empty", "initial") or (part.unvisited and not part.start):
        raise InputError('unvisited is "empty" or "initial", and goes with start = true.')


def _started(
    name: str, species: Species, lists: Mapping[str, Array], part: Observed, patches: Sequence[str]
) -> Species:
    """Return the species with its start taken from the surveys at t = 0 in `lists`."""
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
    places = lists["patch"][first] if "patch" in lists else [patches[0]] * first.sum()
    seen = _first_values(name, places, lists["value"][first].tolist(), part)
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


def _first_values(
    name: str, places: Sequence[str], values: Sequence[float], part: Observed
) -> dict[str, float]:
    """Return one value for each patch that was visited at t = 0, however often it was.

    That is the largest of its `values` for occupancy, and otherwise their mean. `places` names the
    patch of each value.
    """
    visits = defaultdict(list)
    for place, value in zip(places, values, strict=True):
        visits[place].append(value)
    differ = any(len(set(repeats)) > 1 for repeats in visits.values())
    if part.kind == "occupied":
        if differ and part.replicate is not None:
            warn(
                f"the replicates differ in where {name} is at t = 0. Runs start with it wherever any "
                "of them has it. To start from one, choose it with where."
            )
        return {place: max(repeats) for place, repeats in visits.items()}
    if differ:
        warn(
            f"the surveys of {name} at t = 0 differ, and runs start from their mean, though a fit starts "
            "each replicate from its own. To start runs from one, choose it with where."
        )
    return {place: fmean(repeats) for place, repeats in visits.items()}
