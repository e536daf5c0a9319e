"""The values that a model's random parameters take in one replicate, and its random times."""

import numpy as np

from patchpop.errors import LimitError
from patchpop.model.core import Model
from patchpop.model.lowered.interventions import ResolvedIntervention
from patchpop.model.written.timetables import Timetable

# The limit on how many times random parameters are drawn in one run.
MOST_CHANGES = 100_000
# A time that is this share of a period short of a draw is that draw's time, but for rounding.
_ROUNDING = 1e-6
# This tells the random times' streams from those of the parameters, which count up from 0.
_TIMES_STREAM = 2**31 + 3


def change_times(model: Model) -> np.ndarray:
    """Return the times at which any random parameter is drawn, from 0 on."""
    periods = [part.every for part in model.random.values() if part.every]
    if sum(model.until / every for every in periods) > MOST_CHANGES:
        raise LimitError(
            f"{model.source}: random: the parameters are drawn more than {MOST_CHANGES:,} times in a "
            "run, the limit. Raise `every`, or lower --until."
        )
    times = np.concatenate([[0.0], *(np.arange(0, model.until, every) for every in periods)])
    # Twelve figures, as for output times, so that times meant to coincide do.
    return np.unique([t for t in (float(f"{t:.12g}") for t in times) if t < model.until])


def random_timetables(
    model: Model, seed: int, replicate: int
) -> dict[ResolvedIntervention, Timetable]:
    """Draw the times and patches of each intervention that has a rate, as a Poisson process.

    Return a table of times and patches for each such intervention. The tables depend on the seed
    and the replicate alone, so they are the same in every engine.
    """
    tables = {}
    for index, each in enumerate(model.resolved_interventions):
        if each.rates is not None:
            key = replicate, _TIMES_STREAM, index
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
            patches = rng.permutation(
                np.repeat(each.patches, rng.poisson(each.rates * model.until))
            )
            tables[each] = Timetable(np.sort(rng.uniform(0, model.until, len(patches))), patches)
    return tables


def draw_numbers(model: Model, starts: np.ndarray) -> dict[str, np.ndarray]:
    """Return, by random parameter, which of its draws holds from each of the times `starts` on."""
    return {
        name: (starts / (part.every or np.inf) + _ROUNDING).astype(int)
        for name, part in model.random.items()
    }


class Environment:
    """The draws of one replicate: `values[name][interval, patch]` holds from `starts[interval]` on.

    `starts` are the times from `change_times`. Each parameter has a random stream of its own in
    each patch, so replicate k meets the same draws in every engine.
    """

    def __init__(self, model: Model, starts: np.ndarray, seed: int, replicate: int) -> None:
        self.model, self.starts, self.values = model, starts, {}
        self.draw_numbers = draw_numbers(model, starts)
        for index, (name, draw_number) in enumerate(self.draw_numbers.items()):
            by_patch = []
            for patch, distribution in model.random_draws[name].items():
                stream = np.random.SeedSequence(seed, spawn_key=(replicate, index, patch))
                by_patch.append(
                    distribution.sample(np.random.default_rng(stream), draw_number[-1] + 1)
                )
            self.values[name] = np.column_stack(by_patch)[draw_number]
