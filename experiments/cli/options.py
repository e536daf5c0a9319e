"""This module declares the flags that commands share, and turns them into a model and checked paths."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import patchpop
from experiments.reports.output import ENDINGS
from patchpop.files.atomic import check_target
from patchpop.model.lowered.slips import warn_of_slips, without_slips
from patchpop.model.written.overrides import parse_assignment, split_target
from patchpop.model_file import is_sbml
from patchpop.results import features
from patchpop.results.draws import read_draws
from patchpop.results.result_file import table_endings

ModelName = Annotated[
    str, Argument(metavar="MODEL", help="A model file, an SBML file, or a bundled model's name.")
]
Sets = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help='As in K=60, "r=[6,1]", "r[deep]=6", N.initial=5, "area*=0.5", '
        '"N.moves[1].rate=2" or removed=a,b. Repeatable.',
    ),
]
Epsilon = Annotated[
    float | None, Option(help="Fast processes run 1/epsilon times faster than written.")
]
Size = Annotated[float | None, Option(help="Individuals per unit of density.")]
Until = Annotated[float | None, Option(help="End time.")]
Points = Annotated[int | None, Option(help="Evenly spaced output times, both ends included.")]
Replicates = Annotated[int | None, Option(help="Number of independent runs.")]
Seed = Annotated[int | None, Option(help="Fixes the result. By default one is drawn and reported.")]
Threads = Annotated[int | None, Option(help="By default all cores. It never changes the result.")]
Out = Annotated[
    list[Path] | None,
    Option(
        metavar="FILE",
        help="Data (.nc .csv), a figure (.png .svg .pdf), an animated map (.gif), "
        "a report (.html) or a GIS layer (.gpkg .geojson). Repeatable.",
    ),
]
Width = Annotated[
    float | None, Option(metavar="MM", help="The figure's width: about 85 for a journal's column.")
]
TotalsOnly = Annotated[
    bool, Option("--totals-only", help="Keep each total, and no patches, to save memory.")
]
Order = Annotated[
    int, Option(help="1 keeps the aggregated model's terms of first order in epsilon.")
]
Json = Annotated[bool, Option("--json", help="Print JSON in place of text.")]
MaxMemory = Annotated[float | None, Option(help="The largest result, in gigabytes. By default 2.")]
MaxSteps = Annotated[int | None, Option(help="The most steps for one ODE. By default 200,000.")]
Classes = Annotated[
    int | None, Option(help="Values that stand for each trait dimension in the ODEs.")
]

Method = Annotated[
    str,
    Option(help="auto, direct, leap, lazy or mesa, which are exact; or aggregated, which is not."),
]
Stop = Annotated[
    str | None,
    Option(
        metavar="WHEN", help="End a run at `extinction`, at that of a species, or on a condition."
    ),
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
Draws = Annotated[
    Path | None,
    Option(
        metavar="FILE", help="A fit (.nc), or a table of parameters. Each replicate takes one row."
    ),
]
Restart = Annotated[
    bool, Option("--restart", help="Discard the work kept from an earlier command.")
]
MaxPopulation = Annotated[
    float | None, Option(help="The most individuals in a run. The default depends on the engine.")
]


def table(content: str) -> Any:
    """Return an option that names a CSV file to write. `content` begins its help text."""
    return Option(metavar="FILE.csv", help=f"{content}, as a table.")


Traits = Annotated[Path | None, table("Each trait's mean and spread by time and patch")]


def given(**options: Any) -> dict[str, Any]:
    """Return the options that are not None, so that defaults are stated only in the public calls."""
    return {name: value for name, value in options.items() if value is not None}


def chosen_model(
    name: str,
    sets: list[str] | None,
    epsilon: float | None,
    size: float | None,
    until: float | None,
) -> patchpop.Model:
    """Load the model `name`, and return it with --set, --epsilon, --size and --until applied."""
    changes = [parse_assignment(text) for text in sets or ()]
    if [target.strip() for target, _ in changes].count("removed") > 1:
        raise patchpop.InputError(
            "--set gives removed twice. Give it once, with all that is meant."
        )
    # Warn of likely mistakes (slips) only after applying the flags, which may fix or cause one.
    with without_slips():
        model = patchpop.load(name).replace(
            changes, **given(epsilon=epsilon, size=size, until=until)
        )
    if not is_sbml(name):
        warn_of_slips(model)
    return model


def assignments(flag: str, texts: list[str] | None, example: str) -> dict[str, str]:
    """Return the NAME=VALUE `texts` of a repeatable flag as a dictionary, with the values as text.

    `flag` and `example` are used in the message about a text that cannot be read.
    """
    found = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not (name and value):
            raise patchpop.InputError(f"cannot read {flag} {text!r}. Write it as in {example}.")
        if name in found:
            raise patchpop.InputError(f"{flag} names {name} twice. Give it once.")
        found[name] = value
    return found


def spare(read: Iterable[str | Path], paths: Iterable[Path]) -> None:
    """Raise an error if writing any of `paths` would overwrite one of the input files `read`."""
    inputs = {Path(path).expanduser().resolve() for path in read}
    if wrong := [path for path in paths if path.expanduser().resolve() in inputs]:
        raise patchpop.InputError(
            f"{wrong[0]}: this file is an input. Choose another name for the output."
        )


def checked_draws(
    model: patchpop.Model, path: Path | None, sets: list[str] | None, targets: Iterable[Path]
) -> Any:
    """Return the draws in the file at `path`, if any. They may not undo a --set, nor be overwritten."""
    if path is None:
        return None
    spare([path], targets)
    draws = read_draws(model, path)
    drawn = {split_target(name)[0]: name for name in draws}
    for target, _ in map(parse_assignment, sets or ()):
        name, patch = split_target(target)
        if name in drawn and (
            patch is None
            or any(split_target(each) in ((name, None), (name, patch)) for each in draws)
        ):
            raise patchpop.InputError(
                f"{path}: its {drawn[name]} would undo --set {target}. Leave that out; or to change a drawn "
                f'value, use `sweep`, as in --vary "{name}*=0.5,1".'
            )
    return draws


def checked_targets(
    paths: list[Path] | None,
    totals_only: bool = False,
    model: patchpop.Model | None = None,
    endings: Sequence[str] = ENDINGS,
) -> list[Path]:
    """Return the `paths` given with --out, after checking that each can be written.

    Each must have one of the `endings`. With `totals_only`, formats that need the patches are refused.
    If `model` is given, the paths are also checked against its input files and its coordinates.
    """
    if model:
        _check_outputs(model, paths or [])
    endings_by_patch = (".gif", *features.ENDINGS) if totals_only else ()
    if wrong := [path for path in paths or () if path.suffix.lower() in endings_by_patch]:
        raise patchpop.InputError(
            f"{wrong[0]}: an animation or a layer needs the patches. Leave out --totals-only."
        )
    return [check_target(path, endings) for path in paths or ()]


def checked_tables(
    model: patchpop.Model, totals_only: bool, **paths: Path | None
) -> dict[str, Path]:
    """Return the checked path of each table that was asked for, by the table's name.

    `paths` holds None for a table that was not asked for. One that `model` cannot give, or that
    `totals_only` rules out, is an error.
    """
    if paths.get("traits") and totals_only:
        raise patchpop.InputError("--traits is by patch. Leave out --totals-only.")
    if paths.get("traits") and not model.traits:
        raise patchpop.InputError(
            f"{model.source}: --traits needs a model with traits. Leave it out."
        )
    if paths.get("surveys") and not model.surveys:
        raise patchpop.InputError(f"{model.source}: --surveys needs [observed]. Leave it out.")
    _check_outputs(model, list(given(**paths).values()))
    return {name: check_target(path, table_endings(name)) for name, path in given(**paths).items()}


def _check_outputs(model: patchpop.Model, paths: list[Path]) -> None:
    """Refuse a path that is one of the model's tables, or a GIS layer if it lacks coordinates."""
    spare(model.tables, paths)
    for path in (path for path in paths if path.suffix.lower() in features.ENDINGS):
        features.check_placed(model, path)
