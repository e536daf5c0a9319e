"""This module holds the commands plot, export, models and new. Their docstrings are their help text."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import experiments
import patchpop
from experiments.cli import options as flag
from experiments.cli.options import checked_targets, chosen_model, given, spare
from experiments.cli.printing import describe, show, tell, write_all
from patchpop import sbml
from patchpop.errors import quietly
from patchpop.model.written.overrides import parse_assignment


def plot(
    result: Annotated[
        list[Path],
        Argument(help="A .nc or .csv file that another command wrote. Several go side by side."),
    ],
    kind: Annotated[
        str | None,
        Option(
            help="totals, shares, occupancy, patches, turnover, survival, heatmap, map, traits, "
            "pyramid, survivorship or paths. "
            "For a sweep: totals, average, extinction, occupancy, gap or survival; "
            "and for scenarios, map."
        ),
    ] = None,
    species: Annotated[str | None, Option(help="By default all.")] = None,
    colour: Annotated[
        str | None,
        Option(
            "--colour",
            "--color",
            help="density or occupancy; on a map also colonisations or extinctions.",
        ),
    ] = None,
    size_by: Annotated[
        str | None,
        Option(metavar="PARAMETER", help="The patches' capacity. By default K, capacity or area."),
    ] = None,
    at: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Fix one of a sweep's parameters. Repeatable."),
    ] = None,
    out: flag.Out = None,
    width: flag.Width = None,
    title: Annotated[str | None, Option(help='The heading, or "" for none.')] = None,
) -> None:
    """Plot totals and patch occupancy from a saved result, or the figures of a sweep.

    The figure goes beside RESULT as a .png, unless --out names another file. With --kind, a .csv is
    the table behind the plot.
    """
    from experiments.plots.sweeps import sliced
    from experiments.reports.analysis_output import load_analysis

    # No output may overwrite an input.
    spare(result, out or ())
    stem = result[0].stem + ("-compared" if len(result) > 1 else "")
    default_path = result[0].with_name(f"{stem}{f'-{kind}' if kind and kind.isalpha() else ''}.png")
    choices = given(
        kind=kind, species=species, colour=colour, size_by=size_by, width=width, title=title
    )
    targets, fixed = checked_targets(out or [default_path]), dict(map(parse_assignment, at or ()))
    with quietly():
        is_analysis = len(result) == 1 and load_analysis(result[0])
    if is_analysis:
        for target in targets:
            experiments.plot(result[0], **choices, at=fixed, out=target)
            tell(f"Wrote {target}")
        return
    if len(result) > 1:
        loaded = patchpop.compare(result)
        describe(loaded, False)
    else:
        loaded = patchpop.load_result(result[0])
    write_all(sliced(loaded, fixed) if fixed else loaded, targets, **choices)


def export(
    model: flag.ModelName,
    sets: flag.Sets = None,
    epsilon: flag.Epsilon = None,
    size: flag.Size = None,
    until: flag.Until = None,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="SBML (.xml) or a model file (.toml). By default MODEL.xml."),
    ] = None,
) -> None:
    """Write a model as SBML, or an SBML model as a model file."""
    chosen = chosen_model(model, sets, epsilon, size, until)
    is_sbml = Path(model).suffix.lower() in sbml.ENDINGS
    target = out or Path(Path(model).stem + (".toml" if is_sbml else ".xml"))
    if out is None and target.exists():
        raise patchpop.InputError(f"{target}: this file exists. Name it with --out to replace it.")
    tell(f"Wrote {patchpop.export(chosen, target)}")


def models(as_json: flag.Json = False) -> None:
    """List the bundled models."""
    titles = patchpop.bundled_models()
    width = max(map(len, titles))
    show("\n".join(f"{name:{width}}  {title}" for name, title in titles.items()), titles, as_json)


def new(
    file: Annotated[str, Argument(help="The model file to create.")],
    template: Annotated[
        str | None,
        Option(
            "--from",
            "--template",
            metavar="MODEL",
            help="The bundled model to copy. By default two-patch-logistic.",
        ),
    ] = None,
) -> None:
    """Start a model file from a bundled model."""
    if template is None and file in patchpop.bundled_models():
        template = file
    target = patchpop.new(file, **given(template=template))
    # The template came with a table if the new file names that table, in quotes.
    table = target.with_suffix(".csv")
    uses_table = json.dumps(table.name) in target.read_text(encoding="utf-8")
    tell(f"Wrote {target} and its table, {table}" if uses_table else f"Wrote {target}")
