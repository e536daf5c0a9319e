"""The page: Mesa's SolaraViz plays, pauses and resets, and the rest chooses what it plays."""

import time
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import solara
import solara.lab
from mesa.visualization import SolaraViz
from mesa.visualization.utils import update_counter

from experiments.explorer.runs import Runs
from experiments.explorer.server import OFFERED
from experiments.explorer.settings import Dial, dials_of, setup_of
from patchpop.errors import PatchpopError
from patchpop.files.model_file import load
from patchpop.model.written.overrides import parse_assignment

_SECONDS_TO_SETTLE = 0.2  # a slider that is being dragged sends a stream of values
_SEED = {"type": "InputText", "value": "", "label": "Seed at Reset (blank for a new one)"}


@solara.component
def Page() -> None:
    name, changes = solara.use_reactive(next(iter(OFFERED))), solara.use_reactive({})
    base = solara.use_memo(lambda: load(OFFERED[name.value]), [name.value])
    current = solara.use_memo(lambda: SimpleNamespace(value=None), [])
    runs, problem = solara.use_reactive(None), solara.use_reactive("")
    chosen = (name.value, changes.value)

    def prepare() -> None:
        def is_wanted() -> bool:
            return chosen == (name.peek(), changes.peek())

        time.sleep(_SECONDS_TO_SETTLE)
        try:
            if (setup := setup_of(base, chosen[1], is_wanted)) and is_wanted():
                current.value = setup
                runs.value = Runs(current, runs.peek().seed_text if runs.peek() else "")
                problem.value = ""
        except PatchpopError as error:
            if is_wanted():
                problem.value = str(error)

    def choose(other: str) -> None:
        changes.value, name.value = {}, other

    task = solara.lab.use_task(prepare, dependencies=[chosen], prefer_threaded=True)
    solara.Title("patchpop")
    with solara.Column(style={"padding": "12px"}):
        if runs.value is not None:
            parameters = {"current": current, "seed_text": _SEED}
            SolaraViz(runs, model_params=parameters, name="patchpop", play_interval=20)
        with solara.Row(style={"align-items": "center"}):
            solara.Select("Model", values=list(OFFERED), value=name.value, on_value=choose)
            solara.Button(
                "Undo all changes", on_click=lambda: changes.set({}), disabled=not changes.value
            )
            with solara.FileDownload(
                lambda: current.value.model.to_toml(), f"{Path(name.value).stem}-explored.toml"
            ):
                is_ready = runs.value is not None and not (problem.value or task.pending)
                solara.Button("Save as a model file", disabled=not is_ready)
        solara.ProgressLinear(task.pending)
        if problem.value:
            solara.Error(problem.value)
        if runs.value is not None:
            View(runs.value)
        with solara.GridFixed(columns=2, column_gap="40px", row_gap="0"):
            for dial in dials_of(base):
                Control(dial, changes).key(f"{name.value} {dial.name}")


@solara.component
def View(runs: Runs) -> None:
    update_counter.get()
    with solara.Column():
        if runs.problem:
            solara.Error(runs.problem)
        solara.Text(
            f"{runs.setup.model.title}: t = {runs.run.clock:.4g}, seed {runs.run.job.seed}",
            classes=["status"],
        )
        solara.Image(runs.picture, width="100%", classes=["figure"])
        for note in runs.setup.notes:
            solara.Warning(note, dense=True)


@solara.component
def Control(dial: Dial, changes: Any) -> None:
    value = changes.value.get(dial.name, dial.value)

    def slide(position: float) -> None:
        # The slider reports its own rounding of a typed value too.
        if abs(position - dial.position(value)) > 0.6 * step:
            changes.value = {**changes.value, dial.name: dial.value_at(position)}

    def enter(text: str) -> None:
        typed = (
            parse_assignment(f"x={text}")[1] if text.strip() and text.isprintable() else dial.value
        )
        changes.value = {**changes.value, dial.name: typed}

    step = (dial.high - dial.low) / 200
    with solara.Row(style={"align-items": "center"}):
        with solara.Column(style={"flex": "0 0 120px"}):
            solara.InputText(
                dial.name,
                value=f"{value:.12g}" if isinstance(value, float) else str(value),
                on_value=enter,
            )
        with solara.Column(style={"flex": "1"}):
            solara.SliderFloat(
                "",
                value=dial.position(value),
                on_value=slide,
                min=dial.low,
                max=dial.high,
                step=step,
                thumb_label=False,
            )
