"""Measure a functional response as an experimenter would: hold the totals, and count the kills."""

import itertools
import json
from typing import Any

import numpy as np
import pandas as pd

import ibm
import meanfield
from meanfield import FullSystem, kills_per_predator
from patchpop.checks import chosen_seed
from patchpop.errors import InputError, quietly
from patchpop.files.model_file import ModelLike, load
from patchpop.model.core import Model
from patchpop.model.slips import without_slips

_EVENTS_PER_POINT = 4e6
_RUNS = 12


def count_kills(
    model: ModelLike,
    *,
    predator: str | None = None,
    prey: str | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Kills per predator and unit time, at totals that span the model's own run.

    Individuals move as in the model, at its epsilon and size, but none is born or dies, and each
    prey eaten is replaced. The columns are `prey`, `predators`, `counted`, `error` (one standard
    error) and `predicted`. By default it takes the first predator and prey.
    """
    model, seed = load(model).deterministic(), chosen_seed(seed)
    reduced = meanfield.aggregate(model)
    fitting = [
        r for r in reduced.responses if predator in (None, r.predator) and prey in (None, r.prey)
    ]
    if not fitting:
        raise InputError(
            f"{model.source}: it has no such functional response. That needs a [[predation]] "
            "between two species, no traits, and one total for each species."
        )
    names = list(model.species)
    hunter, hunted = names.index(fitting[0].predator), names.index(fitting[0].prey)
    course = meanfield.solve(reduced).density.values.sum(axis=-1)
    top, rows = np.where(course.max(axis=0) > 0, course.max(axis=0), course.max()), []
    frozen = _frozen(model, names[hunter], names[hunted])
    for index, (many, share) in enumerate(itertools.product((0.25, 1, 2), np.arange(1, 9) / 4)):
        totals = course.mean(axis=0)
        totals[[hunter, hunted]] = many * top[hunter], share * top[hunted]
        start = (
            np.ceil(reduced.spread(totals) * model.size) / model.size
        )  # settled, in whole individuals
        totals = start.sum(axis=1)
        trial = frozen.replace(
            {f"{name}.initial": row for name, row in zip(names, start, strict=True)}
        )
        counted = _kill_rates(trial, seed + index * _RUNS) / (totals[hunter] * model.size)
        predicted = float(kills_per_predator(model, hunter, hunted, totals))
        rows.append(
            (
                totals[hunted],
                totals[hunter],
                counted.mean(),
                counted.std(ddof=1) / _RUNS**0.5,
                predicted,
            )
        )
    table = pd.DataFrame(rows, columns=["prey", "predators", "counted", "error", "predicted"])
    table.attrs = {
        "predator": names[hunter],
        "prey": names[hunted],
        "seed": seed,
        "name": fitting[0].name,
    }
    return table


def _frozen(model: Model, predator: str, prey: str) -> Model:
    content = model.to_dict()
    content.pop("interventions", None)
    for species in content["species"].values():
        for key in ("birth", "death"):
            species.pop(key, None)
    hunts = [
        hunt
        for hunt in content.pop("predation")
        if (hunt["predator"], hunt["prey"]) == (predator, prey)
    ]
    equation = f"{predator} + {prey} -> {predator} + {prey}"
    content["reactions"] = [
        {"equation": equation, "rate": f"{predator} * ({hunt['rate']})"} for hunt in hunts
    ]
    with without_slips():
        return Model.from_dict(content, source=model.source)


def _kill_rates(model: Model, seed: int) -> Any:
    per_time = FullSystem(model).event_rates(model.initial.ravel())
    until = (
        _EVENTS_PER_POINT
        / _RUNS
        / (model.size * float(per_time[0] / model.epsilon + per_time[1]) or 1)
    )
    with quietly():
        runs = [
            ibm.simulate(
                model.replace(until=until), seed=(seed + k) % 2**63, points=2, progress=False
            )
            for k in range(_RUNS)
        ]
    tallies = (json.loads(run.attrs["events_by_process"]) for run in runs)
    kills = [sum(n for key, n in each.items() if key.startswith("reaction")) for each in tallies]
    return np.array(kills) / until
