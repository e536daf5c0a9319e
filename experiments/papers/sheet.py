"""This module collects one paper's figures and claims, and saves each figure as PNG, PDF and CSV."""

import base64
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection, QuadMesh
from matplotlib.contour import ContourSet
from matplotlib.quiver import Quiver

import patchpop
from experiments.plots import style
from experiments.plots.courses import plot_totals
from experiments.plots.layout import Panel, figure_of
from experiments.reports.pictures import save_figure
from patchpop.files.atomic import write_text

# A function of this type draws one panel on the axes `ax`, and returns them.
Draw = Callable[..., Axes]
# By default, a computed number must match the expected one to this relative tolerance.
_TOLERANCE = 1e-5
# A mean may miss by this many standard errors, which chance alone very seldom exceeds.
_STANDARD_ERRORS = 4.5
# Runs and ODEs are drawn through this many times by default.
_POINTS = 301
# One panel is this wide on the page, in the CSS unit rem.
_PANEL_WIDTH = 28


class Claim(NamedTuple):
    """A claim is a statement, with its expected and computed values as text, and whether they agree."""

    claim: str
    expected: str
    computed: str
    holds: bool


@dataclass
class Sheet:
    """A sheet collects the figures and claims of the paper of one `year`, and saves figures in `folder`."""

    folder: Path
    year: str
    seed: int
    threads: int | None
    figures: list[dict[str, str]] = field(default_factory=list)
    claims: list[Claim] = field(default_factory=list)

    def run(self, model: patchpop.Model, replicates: int, points: int = _POINTS) -> xr.Dataset:
        """Return `replicates` runs of `model` at `points` output times, with the sheet's seed."""
        return patchpop.simulate(
            model,
            replicates=replicates,
            points=points,
            seed=self.seed,
            threads=self.threads,
            progress=False,
        )

    def course(self, model: patchpop.Model, replicates: int) -> Draw:
        """Simulate `model`, and return a function that draws its runs' totals over both ODEs."""
        odes = {"Full ODE": False, "Aggregated ODE": True}
        beside = {
            label: patchpop.solve(model, aggregated=aggregated, points=_POINTS, seed=self.seed)
            for label, aggregated in odes.items()
        }
        runs = self.run(model, replicates)
        return lambda ax, species=None: plot_totals(runs, beside=beside, species=species, ax=ax)

    def check(self, claim: str, expected: Any, computed: Any, within: float = _TOLERANCE) -> None:
        """Record the `claim`, and whether `computed` matches `expected`.

        Text must be equal, and numbers must agree to the relative tolerance `within`.
        """
        if isinstance(expected, str):
            self.claims.append(Claim(claim, expected, str(computed), expected == computed))
            return
        wanted, got = np.ravel(expected), np.ravel(computed)
        holds = wanted.shape == got.shape and np.allclose(got, wanted, rtol=within, atol=0)
        texts = [", ".join(f"{x:.7g}" for x in each) or "none" for each in (wanted, got)]
        self.claims.append(Claim(claim, texts[0], texts[1], holds))

    def check_mean(self, claim: str, expected: float, samples: Any) -> None:
        """Record the `claim`, which holds if the mean of `samples` is close to `expected`.

        The two must differ by less than `_STANDARD_ERRORS` standard errors of that mean.
        """
        mean = float(np.mean(samples))
        error = float(np.std(samples, ddof=1) / np.sqrt(np.size(samples)))
        self.claims.append(
            Claim(
                claim,
                f"{expected:.7g}",
                f"{mean:.5g} ± {error:.2g}",
                abs(mean - expected) < _STANDARD_ERRORS * error,
            )
        )

    def figure(self, name: str, caption: str, *draws: Draw, cases: Sequence[str]) -> None:
        """Draw and save the figure `name`, and record it with its `caption` for the page.

        Each of `draws` draws one panel, and `cases` say what each panel shows, under its axis.
        """
        figure = figure_of(
            [Panel(partial(_named, *pair), "") for pair in zip(draws, cases, strict=True)]
        )
        stem = f"{self.year}-{name.lower().replace(' ', '-')}"
        for ending in ("png", "pdf"):
            save_figure(figure, self.folder / f"{stem}.{ending}")
        panels = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
        parts = [
            part.assign(panel=chr(ord("a") + i))
            for i, ax in enumerate(panels)
            for part in _drawn(ax)
        ]
        table = pd.concat(parts).reindex(columns=["panel", "series", "x", "y", "value"])
        write_text(
            self.folder / f"{stem}.csv",
            table.to_csv(index=False, lineterminator="\n", float_format="%.7g"),
        )
        picture = base64.b64encode((self.folder / f"{stem}.png").read_bytes()).decode()
        width = f"{figure.get_figwidth() / style.PANEL[0] * _PANEL_WIDTH:g}rem"
        self.figures.append(
            {"name": name, "caption": caption, "stem": stem, "picture": picture, "width": width}
        )


def _named(draw: Draw, case: str, ax: Axes) -> Axes:
    """Call `draw` on `ax`, and write `case` in bold under the label of its horizontal axis."""
    draw(ax=ax)
    looks: dict[str, Any] = {"ha": "center", "va": "top", "weight": "bold", "size": "medium"}
    ax.annotate(style.plain(case), (0.5, 0), (0, -5), ax.xaxis.label, "offset points", **looks)
    return ax


def _drawn(ax: Axes) -> Iterator[pd.DataFrame]:
    """Yield a table of the numbers behind each line, band and map on `ax`. A band gives its outline."""
    for number, artist in enumerate([*ax.lines, *ax.collections], 1):
        label, values = str(artist.get_label()), {}
        points: Any
        if isinstance(artist, QuadMesh):
            # A heat map gives the centre and the value of each cell.
            corners = np.asarray(artist.get_coordinates())
            points = (corners[1:, 1:] + corners[:-1, :-1]).reshape(-1, 2) / 2
            values = {"value": np.ravel(np.asarray(artist.get_array()))}
        # Arrows and filled contours are left out.
        elif isinstance(artist, Quiver) or getattr(artist, "filled", False):
            continue
        elif isinstance(artist, PolyCollection | LineCollection | ContourSet):
            points = np.vstack(
                [np.empty((0, 2)), *(np.asarray(path.vertices) for path in artist.get_paths())]
            )
        else:
            points = np.column_stack(artist.get_data())  # type: ignore[attr-defined]
        series = f"series {number}" if label.startswith("_") or not label else label
        yield pd.DataFrame({"series": series, "x": points[:, 0], "y": points[:, 1], **values})
