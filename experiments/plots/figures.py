"""Which panels show a result or a validation, and the figure that holds them."""

import os
import textwrap
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import xarray as xr
from matplotlib.figure import Figure

from experiments.plots import style
from experiments.plots.convergence import plot_epsilon_convergence, plot_size_convergence
from experiments.plots.courses import (
    Plottable,
    main_result,
    plot_occupancy,
    plot_shares,
    plot_totals,
    species_in,
)
from experiments.plots.individuals import plot_paths, plot_traits
from patchpop.files.atomic import replacing
from patchpop.files.model_file import loads
from patchpop.files.result_file import load_result

_MOST_SPECIES = 12


class Panel(NamedTuple):
    draw: Callable[..., Any]
    caption: str


def plot(
    source: Plottable | str | os.PathLike[str], *, out: str | os.PathLike[str] | None = None
) -> Figure:
    """One figure of a result, a saved result or a validation. `out` saves it, as `save` does."""
    source = load_result(source) if isinstance(source, str | os.PathLike) else source
    if out is not None:
        from experiments.output import save

        save(source, out)
    facts = main_result(source).attrs
    title = str(facts.get("title", ""))
    if "epsilon" in facts:
        title += f" (ε = {facts['epsilon']:g}, size {facts['size']:g})"
    return figure_of(panels(source), title)


def panels(source: Plottable) -> list[Panel]:
    result, names = main_result(source), species_in(source)
    chosen = []
    for name in names[:_MOST_SPECIES]:
        chosen.append(
            Panel(
                partial(plot_totals, source, species=name), f"The total of {name} over all patches."
            )
        )
        if result.sizes["patch"] > 1:
            chosen.append(
                Panel(partial(plot_shares, source, species=name), f"Each patch's share of {name}.")
            )
    if rest := names[_MOST_SPECIES:]:
        chosen.append(Panel(partial(plot_totals, result.sel(species=rest)), "The other species."))
    chosen += _trait_panels(source)
    if "paths" in result:
        chosen.append(Panel(partial(plot_paths, result), "Where a sample of individuals lived."))
    if not isinstance(source, xr.Dataset):
        return [
            *chosen,
            Panel(
                partial(plot_epsilon_convergence, source),
                "The gap as moves get faster, with 95% intervals, set a little aside.",
            ),
            Panel(
                partial(plot_size_convergence, source),
                "How far single runs stray as the population grows.",
            ),
        ]
    if "counts" in result:
        chosen.append(
            Panel(partial(plot_occupancy, source), "The share of patches with anyone in them.")
        )
    return chosen


def _trait_panels(source: Plottable) -> list[Panel]:
    """A per-patch trait gets a panel for each patch, if those are few."""
    result, chosen = main_result(source), []
    traits = loads(result.attrs["model"]).traits if "trait_mean" in result else ()
    for trait in traits[:_MOST_SPECIES]:
        apart = trait.per_patch and len(trait.draw) <= 4
        for patch in [str(result.patch.values[p]) for p in trait.draw] if apart else [None]:
            caption = f"The trait {trait.name} of the living {trait.owner}" + (
                f" in {patch}." if patch else "."
            )
            chosen.append(
                Panel(partial(plot_traits, source, trait=trait.label, patch=patch), caption)
            )
    return chosen


def figure_of(chosen: list[Panel], title: str = "") -> Figure:
    """A figure apart from pyplot, so that it needs no screen and is freed when dropped."""
    columns = len(chosen) if len(chosen) <= 3 else 2
    rows = -(-len(chosen) // columns)
    figure = Figure(figsize=(style.PANEL[0] * columns, style.PANEL[1] * rows), layout="constrained")
    for number, panel in enumerate(chosen, 1):
        ax = panel.draw(ax=figure.add_subplot(rows, columns, number))
        if 1 < len(chosen) <= 26:
            ax.annotate(
                chr(96 + number),
                (0, 1),
                (-42, 10),
                "axes fraction",
                "offset points",
                weight="bold",
                size=13,
            )
    if title:
        figure.suptitle(style.plain(textwrap.fill(title, 45 * columns)))
    return figure


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    # Journals reject Type 3 fonts, matplotlib's default in a PDF.
    with replacing(path) as scratch, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=200)
