"""This module hands a fit's tasks to a pool, within a budget, and keeps their answers in a journal.

A fit makes the same tasks in the same order whenever it has the same seed. So a fit that is started
again reads its answers from the journal up to where it stopped, and then goes on.
"""

import hashlib
import json
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from experiments.fitting.likelihoods.base import Score, Setting
from experiments.fitting.study import Study
from experiments.fitting.tasks import Order, study_of
from experiments.pools import Cluster, Threads
from patchpop.arrays import Array
from patchpop.deadline import OutOfTime
from patchpop.errors import LimitError
from patchpop.files.journal import Journal

# The wait for an answer is this long at a time, so that Ctrl-C is heard.
_SECONDS_TO_WAIT = 0.1
# Without particles, one task evaluates this many points, since each is quick and can reuse the last.
_POINTS_PER_TASK = 8
# The first evaluation compiles, and up to this many seconds of it are not counted in the budget.
_SECONDS_TO_COMPILE = 20.0


class Workers:
    """The `pool` that does the tasks of an `order`, for `budget` seconds, with a progress `bar`.

    `was_cut` says that the budget has cut some work short. `rng` serves the choices between tasks.
    """

    def __init__(
        self,
        order: Order,
        pool: Threads | Cluster,
        journal: Journal | None,
        seed: int,
        budget: float,
        bar: Callable[[float, str], None],
    ) -> None:
        self._order, self._pool, self._journal, self._bar = order, pool, journal, bar
        self._seed, self._tasks, self.rng = seed, 0, np.random.default_rng(seed)
        self._end, self.was_cut = time.monotonic() + budget, False
        self._is_cut = False  # This is for the last tasks alone.

    def study(self, setting: Setting) -> Study:
        return study_of(self._order, setting.aggregated)

    def map(
        self,
        setting: Setting,
        kind: str,
        tasks: Sequence[dict[str, Any]],
        report: Callable[[float], None] = lambda share: None,
        may_be_cut: bool = False,
    ) -> list[dict[str, Any]]:
        """Return the answers to `tasks` of one `kind`, and `report` the share that is done.

        If the budget ends, it raises `OutOfTime`; or with `may_be_cut`, returns answers that lack keys.
        """
        texts = []
        for task in tasks:
            self._tasks += 1
            whole = {
                "kind": kind,
                "setting": asdict(setting),
                "seed": [self._seed, self._tasks],
                **task,
            }
            texts.append(json.dumps(whole, default=lambda array: array.tolist()))
        answers = [self._journal and self._journal.get(_key(text)) for text in texts]
        waiting = [index for index, answer in enumerate(answers) if not answer][::-1]
        running: dict[Any, int] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        while running or (waiting and time.monotonic() < self._end):
            if waiting and len(running) < self._pool.slots() and time.monotonic() < self._end:
                future = self._pool.submit(texts[waiting[-1]], self._end - time.monotonic())
                running[future] = waiting.pop()
                future.add_done_callback(finished.put)
                continue
            with suppress(queue.Empty):
                future = finished.get(timeout=_SECONDS_TO_WAIT)
                index = running.pop(future)
                answers[index] = self._kept(texts[index], self._pool.result(future))
            report(1 - (len(waiting) + len(running)) / len(texts))
        self._is_cut = any(not answer or "is_cut" in answer for answer in answers)
        if self._is_cut:
            self.was_cut = True
            if not may_be_cut:
                self.check()
        return [answer or {} for answer in answers]

    def check(self) -> None:
        """Raise `OutOfTime` if the last tasks were cut short."""
        if self._is_cut:
            raise OutOfTime("the budget is spent.")

    def scores(
        self,
        setting: Setting,
        points: Sequence[Array] | Array,
        floor: float = -np.inf,
        report: Callable[[float], None] = lambda share: None,
    ) -> list[Score]:
        """Evaluate the likelihood at each of `points`. One that is below `floor` may be rough."""
        size = 1 if setting.is_noisy else _POINTS_PER_TASK
        tasks = [
            {"points": points[at : at + size], "floor": floor} for at in range(0, len(points), size)
        ]
        return [
            Score(**score)
            for answer in self.map(setting, "scores", tasks, report)
            for score in answer["scores"]
        ]

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Leave the work inside out of the budget, as far as it could be due to compiling."""
        end, began = self._end, time.monotonic()
        self._end += _SECONDS_TO_COMPILE
        try:
            yield
        finally:
            self._end = end + min(time.monotonic() - began, _SECONDS_TO_COMPILE)

    @contextmanager
    def within_share(self, share: float) -> Iterator[None]:
        """Give the work inside only a `share` of the time that is left, and go on after it if it runs out."""
        end = self._end
        self._end -= (1 - share) * max(end - time.monotonic(), 0)
        try:
            with suppress(OutOfTime):
                yield
        finally:
            self._end = end

    @contextmanager
    def stage(self, label: str) -> Iterator[Callable[[float], None]]:
        """Give the progress bar this `label`, and yield the function that moves it."""
        self._bar(0.0, label)
        yield lambda share: self._bar(share, label)

    def _kept(self, task: str, answer: dict[str, Any]) -> dict[str, Any]:
        """Put a complete `answer` in the journal, and return it."""
        if "failure" in answer:
            raise LimitError(f"{self._order.source}: a part of the fit failed: {answer['failure']}")
        if self._journal and "is_cut" not in answer:
            self._journal.put(_key(task), answer)
        return answer


def _key(task: str) -> str:
    return hashlib.sha256(task.encode()).hexdigest()
