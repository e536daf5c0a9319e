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
from patchpop.model.core import Model
from patchpop.model.lowered.slips import without_slips
from patchpop.model_file import ModelLike, load

# About this many events are simulated for each pair of totals.
_EVENTS_PER_POINT = 4e6
# They are divided among this many runs, whose scatter gives the standard error.
_RUNS = 12
# The predators are held at these multiples of their peak.
_PREDATOR_LEVELS = (0.25, 1, 2)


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
    responses = [
        r for r in reduced.responses if predator in (None, r.predator) and prey in (None, r.prey)
    ]
    if not responses:
        raise InputError(
            f"{model.source}: it has no such functional response. That needs a [[predation]] "
            "between two species, no traits, and one total for each species."
        )
    names = list(reduced.totals)
    predator_index, prey_index = names.index(responses[0].predator), names.index(responses[0].prey)
    trajectory = reduced.totals_of(meanfield.solve(reduced).density.values)
    # A total that stays at 0 takes the largest peak of any.
    peaks, rows = np.where(trajectory.max(axis=0) > 0, trajectory.max(axis=0), trajectory.max()), []
    # This is what one individual of each species adds to each total, with the shape [species, total].
    contributions = (
        reduced.totals_of(np.eye(len(model.species))[..., None] * model.home)
        / model.home.sum(1)[:, None]
    )
    # The two dicts give each species' weight in the predators' total and in the prey's.
    held_model, weights = _with_totals_held(
        model,
        *(
            {s: w for s, w in zip(model.species, contributions[:, at], strict=True) if w}
            for at in (predator_index, prey_index)
        ),
    )
    # The prey are held at a quarter of their peak, at half of it, and so on up to twice the peak.
    for index, (predator_level, prey_level) in enumerate(
        itertools.product(_PREDATOR_LEVELS, np.arange(1, 9) / 4)
    ):
        totals = trajectory.mean(axis=0)
        totals[[predator_index, prey_index]] = (
            predator_level * peaks[predator_index],
            prey_level * peaks[prey_index],
        )
        # The start is the fast equilibrium for these totals, rounded up to whole individuals.
        start = np.ceil(reduced.spread(totals) * model.size) / model.size
        totals = reduced.totals_of(start)
        experiment = held_model.replace(
            {f"{name}.initial": row for name, row in zip(model.species, start, strict=True)}
        )
        counted = _kill_rates(experiment, seed + index * _RUNS, weights) / (
            totals[predator_index] * model.size
        )
        predicted = float(kills_per_predator(model, predator_index, prey_index, totals))
        rows.append(
            (
                totals[prey_index],
                totals[predator_index],
                counted.mean(),
                counted.std(ddof=1) / _RUNS**0.5,
                predicted,
            )
        )
    table = pd.DataFrame(rows, columns=["prey", "predators", "counted", "error", "predicted"])
    table.attrs = {
        "predator": names[predator_index],
        "prey": names[prey_index],
        "seed": seed,
        "name": responses[0].name,
    }
    return table


def _with_totals_held(
    model: Model, predators: dict[str, float], prey: dict[str, float]
) -> tuple[Model, dict[str, float]]:
    """Return a model that has only the fast processes, and hunts that change no count.

    `predators` and `prey` give each species' weight in the two totals. The second result maps the
    label of each hunt to the amount of the prey's total that one kill stands for.
    """
    content, weights = model.to_dict(), {}
    # These are the keys, in the model file, of the rates of the slow processes.
    slow = {key for p in model.processes if not p.is_fast for key in p.trees}
    hunts = [h for h in model.predation if h.predator in predators and h.prey in prey]
    content.pop("interventions", None)

    def fast_among(table: dict[str, Any], key: str, place: str = "") -> list[Any]:
        """Return the entries of `table[key]` that are not slow. `place` is the table's path in the file."""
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
    # Each hunt comes back as a reaction that leaves the predator and the prey as they were.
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
    # The model is odd on purpose, so the warnings about likely mistakes are turned off.
    with without_slips():
        return Model.from_dict(content, source=model.source), weights


def _kill_rates(model: Model, seed: int, weights: dict[str, float]) -> Any:
    """Simulate the model, and return each run's kills per unit time, with each hunt weighted by `weights`."""
    rates = FullSystem(model).event_rates(model.initial.ravel())
    speeds = [model.epsilon**-process.time_scale for process in model.processes]
    # The runs are as long as gives the wanted number of events, at the starting rates.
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
