"""This module holds the Mesa model behind the page, which plays runs on the compiled engine."""

from collections import deque
from typing import Any

import mesa

import ibm
from experiments.explorer.drawing import Drawing
from patchpop.arrays import Array
from patchpop.errors import PatchpopError, quietly

_SECONDS_PER_STEP = 0.15  # A step simulates for about this long before it draws a frame.
_RUNS_KEPT = 10  # This many earlier runs stay in the figure.
_LONGEST_SEED = 17  # A typed seed may have this many characters, which fit well within 64 bits.


class Runs(mesa.Model):
    """This Mesa model plays one run after another, and keeps the latest frame in `picture`.

    The setup (a model with its ODEs solved) is passed as `current.value`, because Mesa's Reset
    builds the model again with its first arguments. `seed_text` is the seed as the user typed it,
    or blank for a new one. `problem` is an error message, or "". `earlier` holds the total counts
    `[time, species]` of the latest finished runs.
    """

    def __init__(self, current: Any, seed_text: str = "") -> None:
        super().__init__()
        self.setup, self.seed_text, self.problem = current.value, seed_text, ""
        self.earlier: deque[Array] = deque(maxlen=_RUNS_KEPT)
        self._drawing = Drawing(self.setup)
        is_seed = seed_text.strip().isdecimal() and len(seed_text) <= _LONGEST_SEED
        if seed_text.strip() and not is_seed:
            self.problem = f"The seed must be a whole number of 0 or more, not {seed_text!r}."
        self._begin(int(seed_text) if is_seed else None)
        self._draw()

    def step(self) -> None:
        """Advance the run for a moment and redraw it. A finished run gives way to one with the next seed."""
        if self.problem:
            return
        try:
            # `course` holds the counts `[time, species, patch]` at the output times reached.
            if len(self.run.course) == len(self.run.job.times):
                self.earlier.append(self.run.course.sum(axis=-1))
                self._begin(self.run.job.seed + 1)
            self.run.step_for(_SECONDS_PER_STEP)
        except PatchpopError as error:
            self.problem = str(error)
        self._draw()

    def _draw(self) -> None:
        """Draw the frame now, since a page that drew it while rendering would fall behind the steps."""
        self.picture = self._drawing.png(self.run.job.times, self.run.course, list(self.earlier))

    def _begin(self, seed: int | None) -> None:
        """Start a new run with `seed`, or with a random seed if it is None."""
        with quietly():  # The setup has already noted the model's warnings.
            self.run = ibm.CompiledModel(self.setup.model, seed=seed)
