"""A Mesa model whose steps run on the compiled engine."""

from typing import Any

from ibm.agents.stepping import SteppedModel, job_from
from ibm.harvest import Harvest
from ibm.planning import compiled_engine
from patchpop.files.model_file import ModelLike

_STEPS_BETWEEN_CHECKS = 200_000  # for Ctrl-C


class CompiledModel(SteppedModel):
    """Gives replicate 0 of `simulate` for the same seed, a step at a time. It has no agent objects.

    Further keywords change parameters, as in `Model.replace`, so `mesa.batch_run` can vary them.
    """

    def __init__(
        self,
        model: ModelLike,
        *,
        seed: int | None = None,
        rng: Any = None,
        points: int | None = None,
        **changes: Any,
    ) -> None:
        super().__init__(job_from(model, seed, rng, points, changes))
        self._harvest = Harvest(self.job)
        self._batch = compiled_engine(self._harvest).start(range(1))
        if self.spec.interventions:  # one may act at the start
            self._reach(0)
        self.datacollector.collect(self)

    def _reach(self, row: int) -> None:
        self._batch.done = 0
        while not self._batch.done:
            self._batch.advance(_STEPS_BETWEEN_CHECKS, row + 1)
        self.clock = float(self.job.times[row])
        self.counts = self._harvest.counts[0, row].reshape(self.counts.shape)
