"""This module holds the commands that sweep over settings and that compute a saved result again.

The docstring of each command is its help text.
"""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import experiments
import patchpop
from experiments.cli import options as flag
from experiments.cli.options import assignments, checked_targets, chosen_model, given, spare
from experiments.cli.printing import deliver, describe, tell
from patchpop.errors import WriteError


def sweep(
    model: flag.ModelName,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUES", help="FROM:TO:COUNT, FROM:TO:COUNT:log, or a,b,c. Repeatable."
        ),
    ] = None,
    table: Annotated[
        Path | None,
        Option(metavar="FILE", help="A row for each point, and a column for each name."),
    ] = None,
    replicates: Annotated[int | None, Option(help="Runs at each point. By default 100.")] = None,
    method: flag.Method = "auto",
    stop: flag.Stop = None,
    tolerance: Annotated[
        float | None, Option(help="The largest gap at which aggregation holds. By default 0.05.")
    ] = None,
    trajectories: Annotated[
        bool, Option("--trajectories", help="Keep every run's course in the .nc.")
    ] = False,
    totals_only: flag.TotalsOnly = False,
    sets: flag.Sets = None,
    epsilon: flag.Epsilon = None,
    size: flag.Size = None,
    until: flag.Until = None,
    points: flag.Points = None,
    seed: flag.Seed = None,
    threads: flag.Threads = None,
    scheduler: flag.Scheduler = None,
    draws: flag.Draws = None,
    out: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="Data (.nc .csv), a figure (.png .svg .pdf) or a report (.html). Repeatable.",
        ),
    ] = None,
    restart: flag.Restart = False,
    as_json: flag.Json = False,
    max_population: flag.MaxPopulation = None,
    max_events: Annotated[
        float | None, Option(help="The most events at one point. By default no limit.")
    ] = None,
    max_memory: flag.MaxMemory = None,
) -> None:
    """Simulate ensembles over a grid of settings, or over the rows of a table.

    The result goes to MODEL-sweep.nc, unless --out names another file. Finished work is kept beside it,
    and the same command goes on from there. It exits with 1 if a point fails.
    """
    chosen = chosen_model(model, sets, epsilon, size, until)
    targets = out or [Path(f"{Path(model).stem}-sweep.nc")]
    # No output may overwrite an input.
    spare([*chosen.tables, *([table] if table else [])], targets)
    try:
        result = experiments.sweep(
            chosen,
            assignments("--vary", vary, "K=1:10:20"),
            draws=flag.checked_draws(chosen, draws, sets, targets),
            out=targets,
            restart=restart,
            trajectories=trajectories,
            totals_only=totals_only,
            **given(
                table=table, replicates=replicates, method=method, stop=stop, tolerance=tolerance
            ),
            **given(points=points, seed=seed, threads=threads, scheduler=scheduler),
            **given(max_population=max_population, max_events=max_events, max_memory=max_memory),
        )
    except patchpop.Interrupted:
        tell("The finished work is kept. Give the same command to go on.")
        raise
    except WriteError as error:
        if error.result is None:
            raise
        # This tries again, and keeps the result elsewhere if it fails too.
        deliver(error.result, targets, {}, as_json)
        return
    if reused := result.encoding["reused"]:
        tell(
            f"Took {reused:,} runs from {targets[0]}.progress, and computed {result.encoding['computed']:,}."
        )
    for target in targets:
        tell(f"Wrote {target}")
    describe(result, as_json)
    if (result.failure != "").any():
        raise typer.Exit(1)


def rerun(
    result: Annotated[Path, Argument(help="A .nc file from run, solve or sweep.")],
    threads: flag.Threads = None,
    out: flag.Out = None,
    as_json: flag.Json = False,
    max_population: flag.MaxPopulation = None,
    max_memory: flag.MaxMemory = None,
) -> None:
    """Compute a saved result again from what it holds. It exits with 1 if the numbers differ."""
    spare([result], out or ())
    targets = checked_targets(out)
    again = experiments.rerun(
        result, **given(threads=threads, max_population=max_population, max_memory=max_memory)
    )
    deliver(again, targets, {}, as_json)
    comparison = experiments.difference(patchpop.load_result(result), again)
    tell(f"{result}: {comparison}")
    if not comparison.agrees:
        raise typer.Exit(1)
