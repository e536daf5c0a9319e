"""This module lays out the explorer's page with Solara.

Mesa's SolaraViz plays, pauses and resets the runs, and the other controls choose the model it plays.
"""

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
from patchpop.model.written.overrides import parse_assignment
from patchpop.model_file import load

# A choice must last this long to be acted on, since a dragged slider sends a stream of values.
_SECONDS_TO_SETTLE = 0.2
# A slider has this many steps from end to end.
_SLIDER_STEPS = 200
# A slider has moved if it is more than this many steps from its value. Rounding gives at most half.
_LEAST_MOVE = 0.6
# The player waits this many milliseconds between steps.
_PLAY_INTERVAL = 20
_SEED = {"type": "InputText", "value": "", "label": "Seed at Reset (blank for a new one)"}


@solara.component
def Page() -> None:
    """Show the whole page, and prepare new runs whenever the model or one of its values changes."""
    name, changes = solara.use_reactive(next(iter(OFFERED))), solara.use_reactive({})
    base = solara.use_memo(lambda: load(OFFERED[name.value]), [name.value])
    # This holder of the latest setup (a model with its ODEs solved) is shared with `Runs`.
    current = solara.use_memo(lambda: SimpleNamespace(value=None), [])
    runs, problem = solara.use_reactive(None), solara.use_reactive("")
    chosen = (name.value, changes.value)

    def prepare() -> None:
        """Set up the chosen model in a background thread, unless a later choice overtakes it."""

        def is_wanted() -> bool:
            return chosen == (name.peek(), changes.peek())

        time.sleep(_SECONDS_TO_SETTLE)
        try:
            setup = setup_of(base, chosen[1], is_wanted)
            if setup and is_wanted():
                current.value = setup
                runs.value = Runs(current, runs.peek().seed_text if runs.peek() else "")
                problem.value = ""
        except PatchpopError as error:
            if is_wanted():
                problem.value = str(error)

    def choose(other: str) -> None:
        """Switch to the model named `other`, and drop all changes."""
        changes.value, name.value = {}, other

    task = solara.lab.use_task(prepare, dependencies=[chosen], prefer_threaded=True)
    solara.Title("patchpop")
    with solara.Column(style={"padding": "12px"}):
        if runs.value is not None:
            parameters = {"current": current, "seed_text": _SEED}
            SolaraViz(runs, model_params=parameters, name="patchpop", play_interval=_PLAY_INTERVAL)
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
    """Show the latest frame of `runs`, with its status line, any error and any warnings."""
    # Reading the counter makes Solara render this again after each step.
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
    """Show a text box and a slider for `dial`, and put their value in the reactive dict `changes`.

    A dial describes one setting: its name, its starting value and the range of its slider.
    """
    value = changes.value.get(dial.name, dial.value)

    def slide(position: float) -> None:
        # Ignore tiny moves: the slider also reports when it has only rounded a typed value.
        if abs(position - dial.position(value)) > _LEAST_MOVE * step:
            changes.value = {**changes.value, dial.name: dial.value_at(position)}

    def enter(text: str) -> None:
        """Record a typed value. Blank or unprintable text restores the starting value."""
        typed = (
            parse_assignment(f"x={text}")[1] if text.strip() and text.isprintable() else dial.value
        )
        changes.value = {**changes.value, dial.name: typed}

    step = (dial.high - dial.low) / _SLIDER_STEPS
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
