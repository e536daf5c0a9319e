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
from patchpop.model.lowered.slips import without_slips

_EVENTS_PER_POINT = 4e6
_RUNS = 12


def count_kills(
    model: ModelLike,
    *,
    predator: str | None = None,
    prey: str | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Count the kills per predator and unit time, at totals that span the model's own run.

    The fast processes go on as in the model, at its epsilon and size, but no slow one does, and each
    prey eaten is replaced.

    Parameters
    ----------
    model
        A `Model`, a model file, an SBML file, or a bundled model's name.
    predator
        The predator's name. By default the first.
    prey
        The prey's name. By default the first.
    seed
        It fixes the result, within one release. By default one is drawn and recorded.

    Returns
    -------
    pandas.DataFrame
        A table with the columns `prey`, `predators`, `counted`, `error` (one standard error) and
        `predicted`.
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
    names = list(reduced.totals)
    hunter, hunted = names.index(fitting[0].predator), names.index(fitting[0].prey)
    course = reduced.totals_of(meanfield.solve(reduced).density.values)
    top, rows = np.where(course.max(axis=0) > 0, course.max(axis=0), course.max()), []
    # By species: what one of it adds to each total.
    each = (
        reduced.totals_of(np.eye(len(model.species))[..., None] * model.home)
        / model.home.sum(1)[:, None]
    )
    frozen, weights = _frozen(
        model,
        *(
            {s: w for s, w in zip(model.species, each[:, at], strict=True) if w}
            for at in (hunter, hunted)
        ),
    )
    for index, (many, share) in enumerate(itertools.product((0.25, 1, 2), np.arange(1, 9) / 4)):
        totals = course.mean(axis=0)
        totals[[hunter, hunted]] = many * top[hunter], share * top[hunted]
        start = (
            np.ceil(reduced.spread(totals) * model.size) / model.size
        )  # settled, in whole individuals
        totals = reduced.totals_of(start)
        trial = frozen.replace(
            {f"{name}.initial": row for name, row in zip(model.species, start, strict=True)}
        )
        counted = _kill_rates(trial, seed + index * _RUNS, weights) / (totals[hunter] * model.size)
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


def _frozen(
    model: Model, predators: dict[str, float], prey: dict[str, float]
) -> tuple[Model, dict[str, float]]:
    """Its fast processes, and hunts that change nothing; and what each hunt takes, by its label."""
    content, weights = model.to_dict(), {}
    slow = {key for p in model.processes if not p.is_fast for key in p.trees}
    hunts = [h for h in model.predation if h.predator in predators and h.prey in prey]
    content.pop("interventions", None)

    def fast_among(table: dict[str, Any], key: str, place: str = "") -> list[Any]:
        parts = enumerate(table.get(key, ()), 1)
        return [
            part for n, part in parts if part.get("sbml", f"{place}{key}[{n}].rate") not in slow
        ]

    for name, species in content["species"].items():
        species["moves"] = fast_among(species, "moves", f"species.{name}.")
        for key in ("birth", "death"):
            if f"species.{name}.{key}" in slow:
                del species[key]
    content |= {key: fast_among(content, key) for key in ("predation", "reactions")}
    for hunt in hunts:
        equation = f"{hunt.predator} + {hunt.prey} -> {hunt.predator} + {hunt.prey}"
        content["reactions"].append(
            {
                "equation": equation,
                "rate": f"{hunt.predator} * ({hunt.rate})",
                "fast": hunt.fast or 0,
            }
        )
        weights[f"reaction {equation}"] = prey[hunt.prey]
    with without_slips():
        return Model.from_dict(content, source=model.source), weights


def _kill_rates(model: Model, seed: int, weights: dict[str, float]) -> Any:
    rates = FullSystem(model).event_rates(model.initial.ravel())
    speeds = [model.epsilon**-process.time_scale for process in model.processes]
    until = _EVENTS_PER_POINT / _RUNS / (model.size * float(rates @ speeds) or 1)
    with quietly():
        runs = [
            ibm.simulate(
                model.replace(until=until), seed=(seed + k) % 2**63, points=2, progress=False
            )
            for k in range(_RUNS)
        ]
    tallies = (json.loads(run.attrs["events_by_process"]) for run in runs)
    kills = [sum(n * weights.get(key, 0) for key, n in each.items()) for each in tallies]
    return np.array(kills) / until
