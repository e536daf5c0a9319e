"""The Mesa model behind the page: one run after another, on the compiled engine."""

from collections import deque
from typing import Any

import mesa

import ibm
from experiments.explorer.drawing import Drawing
from patchpop.arrays import Array
from patchpop.errors import PatchpopError, quietly

_SECONDS_PER_STEP, _RUNS_KEPT = 0.15, 10


class Runs(mesa.Model):
    """Mesa's Reset calls this with the keywords of the first time, so `current.value` gives the setup."""

    def __init__(self, current: Any, seed_text: str = "") -> None:
        super().__init__()
        self.setup, self.seed_text, self.problem = current.value, seed_text, ""
        self.earlier: deque[Array] = deque(maxlen=_RUNS_KEPT)
        self._drawing = Drawing(self.setup)
        is_seed = seed_text.strip().isdecimal() and len(seed_text) < 18
        if seed_text.strip() and not is_seed:
            self.problem = f"The seed must be a whole number of 0 or more, not {seed_text!r}."
        self._begin(int(seed_text) if is_seed else None)
        self._draw()

    def step(self) -> None:
        if self.problem:
            return
        try:
            if len(self.run.course) == len(self.run.job.times):
                self.earlier.append(self.run.course.sum(axis=-1))
                self._begin(self.run.job.seed + 1)
            self.run.step_for(_SECONDS_PER_STEP)
        except PatchpopError as error:
            self.problem = str(error)
        self._draw()

    def _draw(self) -> None:
        """Not while the page renders, which would never catch up with the steps."""
        self.picture = self._drawing.png(self.run.job.times, self.run.course, list(self.earlier))

    def _begin(self, seed: int | None) -> None:
        with quietly():  # the setup has noted its warnings
            self.run = ibm.CompiledModel(self.setup.model, seed=seed)
