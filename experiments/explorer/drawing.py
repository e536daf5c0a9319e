"""This module draws the explorer's figure, which has three panels.

They show the individuals on a map, their totals over both ODEs, and each patch's share of a species
against the share that the aggregated model predicts.

A *setup* holds a model and the solutions of its full and aggregated ODEs, either of which may be
None. `model.home[species, patch]` says where each species can live.
"""

import io
import threading
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image
from scipy.spatial import cKDTree

from experiments.explorer.settings import Setup
from experiments.plots import style
from experiments.plots.landscape.scene import capacity_in, flows_of, layout_of
from patchpop.arrays import Array

# Beyond this many dots in all, a dot stands for more individuals.
_MOST_DOTS = 5000
# The same happens beyond this many dots for one species in one patch.
_MOST_IN_A_PATCH = 600
# Patches are labelled if there are at most this many.
_MOST_NAMED = 15
# At most this many links are drawn for each species.
_MOST_LINKS = 3000
# A disc's radius is this share of the usual spacing of patches, so that neighbours do not quite touch.
_RADIUS_SHARE = 0.45
# That spacing is taken to be at least the map's span over this number, so that discs stay visible.
_MOST_SPACINGS_ACROSS = 50
# A patch's capacity scales its radius by a factor between these two.
_LEAST_SCALE, _MOST_SCALE = 0.4, 3
# Dots lie within this share of a disc's radius.
_DOT_REACH = 0.93
# Each species and patch starts at its own place in the list of spots (the positions that dots
# can take in a disc), so that their patterns differ.
_SPECIES_STRIDE, _PATCH_STRIDE = 1699, 613
# An axis that the data outgrow is raised to this multiple of their largest value.
_HEADROOM = 1.2
_DASHED, _DOTTED = (0, (5, 2)), (0, (1, 1.2))


class Drawing:
    """A drawing lays out the figure for one setup once, and each frame only updates its data."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._model, self._lock = setup, setup.model, threading.Lock()
        self._figure = Figure(figsize=(13, 4.4), dpi=100, layout="constrained")
        self._canvas = FigureCanvasAgg(self._figure)
        self._map, self._totals, self._shares = self._figure.subplots(1, 3)
        self._lay_out_map()
        self._lay_out_totals()
        self._lay_out_shares()
        self._figure.draw_without_rendering()
        self._figure.set_layout_engine("none")

    def png(self, times: Array, course: Array, earlier: list[Array]) -> bytes:
        """Return one frame as a PNG image.

        `times` are all of the run's output times, and `course[time, species, patch]` holds its counts
        so far. `earlier` holds the total counts `[time, species]` of each earlier run.
        """
        with self._lock:
            self._show_individuals(course[-1])
            self._show_totals(times, course, earlier)
            self._show_shares(times[: len(course)], course)
            self._canvas.draw()
            pixels = np.asarray(self._canvas.buffer_rgba())[..., :3]
            stream = io.BytesIO()
            Image.fromarray(pixels).save(stream, "PNG", compress_level=1)
        return stream.getvalue()

    def _lay_out_map(self) -> None:
        """Draw the patches as discs and their busiest links as lines, and prepare the dots."""
        model, ax, layout = self._model, self._map, layout_of(self._model)
        points = self._points = layout.points * [1, layout.aspect]
        span = float(np.ptp(points, axis=0).max()) or 1.0
        spacing = np.median(cKDTree(points).query(points, 2)[0][:, 1]) if len(points) > 1 else span
        # This is the name and the values by patch of a parameter such as K, or None.
        capacity = capacity_in(model, None)
        sizes = np.ones(len(points)) if capacity is None else np.sqrt(np.abs(capacity[1]))
        has_names = len(points) <= _MOST_NAMED
        self._radii = (
            _RADIUS_SHARE
            * max(spacing, span / _MOST_SPACINGS_ACROSS)
            * np.clip(
                sizes / (sizes.max() if has_names else sizes.mean()), _LEAST_SCALE, _MOST_SCALE
            )
        )
        # The links are ranked by their flow at a density of 1 in every habitable patch.
        linked = (flows_of(model, s, model.home * 1.0) for s in range(len(model.species)))
        pairs = np.concatenate(
            [pairs[np.argsort(-flows)[:_MOST_LINKS]] for pairs, flows, _ in linked]
        )
        ax.add_collection(
            LineCollection(
                list(points[pairs]), colors="0.75", linewidths=2 if has_names else 0.3, zorder=1
            )
        )
        looks: dict[str, Any] = {
            "facecolors": "#f4f4ee",
            "edgecolors": "0.5",
            "linewidths": 0.5,
            "zorder": 2,
        }
        ax.add_collection(
            EllipseCollection(
                2 * self._radii,
                2 * self._radii,
                0,
                units="xy",
                offsets=points,
                offset_transform=ax.transData,
                **looks,
            )
        )
        for name, (x, y), radius in (
            zip(model.patches, points, self._radii, strict=True) if has_names else ()
        ):
            ax.text(x, y - 1.08 * radius, style.plain(name), ha="center", va="top", size="small")
        ax.update_datalim(
            [points.min(axis=0) - 1.3 * self._radii.max(), points.max(axis=0) + self._radii.max()]
        )
        ax.set_aspect(1, adjustable="datalim")
        ax.margins(0.01)
        ax.autoscale_view()
        ax.set_axis_off()
        self._dots = [
            ax.plot(
                [],
                [],
                "o",
                markersize=2.6 if has_names else 1.4,
                mew=0,
                color=style.colour(s),
                zorder=3,
            )[0]
            for s in range(len(model.species))
        ]
        self._remark = "\nPositions are invented" if layout.is_invented and len(points) > 1 else ""
        self._caption, self._per_dot = ax.set_title(f" {self._remark}", size="medium"), 1
        angles, squared_radii = np.random.default_rng(0).random((2, _MOST_DOTS))
        # The spots are complex numbers, spread uniformly over a disc.
        self._spots = _DOT_REACH * np.sqrt(squared_radii) * np.exp(2j * np.pi * angles)

    def _show_individuals(self, counts: Array) -> None:
        """Draw `counts[species, patch]` as dots, each standing for several individuals if need be.

        Positions within a patch are not simulated, so each dot keeps a fixed spot there.
        """
        while True:
            dots = -(-counts // self._per_dot)  # This division rounds up.
            if dots.sum() <= max(_MOST_DOTS, counts.size) and dots.max() <= _MOST_IN_A_PATCH:
                break
            # The number of individuals in a dot goes up through 1, 2, 5, 10, 20, 50 and so on.
            self._per_dot = int(self._per_dot * (2.5 if str(self._per_dot)[0] == "2" else 2))
        for species, (line, dots_by_patch) in enumerate(zip(self._dots, dots, strict=True)):
            # Each dot has a patch, and a rank among the dots of that patch, which picks its spot.
            patch = np.repeat(np.arange(len(dots_by_patch)), dots_by_patch)
            rank = np.arange(len(patch)) - np.repeat(
                dots_by_patch.cumsum() - dots_by_patch, dots_by_patch
            )
            spots = (
                self._spots[(rank + _SPECIES_STRIDE * species + _PATCH_STRIDE * patch) % _MOST_DOTS]
                * self._radii[patch]
            )
            line.set_data(self._points[patch, 0] + spots.real, self._points[patch, 1] + spots.imag)
        worth = "one individual" if self._per_dot == 1 else f"up to {self._per_dot:,} individuals"
        self._caption.set_text(f"One dot is {worth}{self._remark}")

    def _lay_out_totals(self) -> None:
        """Draw the totals of both ODEs, and add empty lines for this run and for earlier ones."""
        ax, names = style.prepared(self._totals, "Time", "Total density"), list(self._model.species)
        entries: list[tuple[Any, str]] = [(Line2D([], [], color="0.2"), "Individuals")]
        top = self._model.initial.sum(axis=1).max()
        for curve, dashes, label in (
            (self._setup.full, _DASHED, "Full ODE"),
            (self._setup.aggregated, _DOTTED, "Aggregated ODE"),
        ):
            if curve is not None:
                totals = curve.density.sum(axis=-1)
                top = max(top, totals.max())
                for species, total in enumerate(totals.T):
                    ode_colour = style.FULL if dashes is _DASHED else style.REDUCED
                    shade = style.colour(species) if len(names) > 1 else ode_colour
                    ax.plot(curve.times, total, color=shade, linestyle=dashes, linewidth=1.2)
                entries.append(
                    (
                        Line2D([], [], color="0.2" if len(names) > 1 else shade, linestyle=dashes),
                        label,
                    )
                )
        self._lines = [
            ax.plot([], [], color=style.colour(s), linewidth=2)[0] for s in range(len(names))
        ]
        self._faint = LineCollection(
            [], alpha=0.15, linewidths=1, colors=list(map(style.colour, range(len(names))))
        )
        ax.add_collection(self._faint)
        entries[0][0].set_color("0.2" if len(names) > 1 else style.INDIVIDUALS)
        if len(names) > 1:
            entries += zip(self._lines, names, strict=True)
        style.legend(ax, entries)
        ax.set(xlim=(0, self._model.until), ylim=(0, 1.25 * top or 1))

    def _show_totals(self, times: Array, course: Array, earlier: list[Array]) -> None:
        """Update the total densities of this run and of earlier ones, and raise the axis if need be."""
        totals = course.sum(axis=-1) / self._model.size
        for line, total in zip(self._lines, totals.T, strict=True):
            line.set_data(times[: len(course)], total)
        self._faint.set_segments(
            [
                np.column_stack([times, total_counts / self._model.size])
                for run in earlier
                for total_counts in run.T
            ]
        )
        if totals.max() > self._totals.get_ylim()[1]:
            self._totals.set_ylim(0, _HEADROOM * totals.max())

    def _lay_out_shares(self) -> None:
        """Prepare the panel of each patch's share of a species.

        If there are enough colours, each share is a line over time. Otherwise each is a point, with the
        simulated share against the predicted one.
        """
        model, curve, names = self._model, self._setup.aggregated, list(self._model.species)
        # These are the (species, patch) pairs of the species that can live in several patches.
        self._cells = np.argwhere(model.home & (model.home.sum(axis=1, keepdims=True) > 1))
        self._predicted = None if curve is None else _shares(curve.density)
        self._marks: list[Line2D] = []
        if len(self._cells) <= len(style.COLOURS):
            ax = style.prepared(self._shares, "Time", "Share of the species")
            self._marks = [
                ax.plot([], [], color=style.colour(k))[0] for k in range(len(self._cells))
            ]
            labels = [f"{names[s]} in {model.patches[p]}" for s, p in self._cells]
            entries = list(zip(self._marks, labels, strict=True))
            if curve is not None and len(self._cells):
                predicted = _shares(curve.density)[:, *self._cells.T]
                lines = ax.plot(curve.times, predicted, color=style.REDUCED, ls=_DOTTED, lw=1.2)
                entries.append((lines[0], "Predicted"))
            style.legend(ax, entries, columns=3 if len(entries) < 4 else 2)
            ax.set(xlim=(0, model.until), ylim=(-0.02, 1.02))
            if not len(self._cells):
                style.remark(ax, "No species has two patches.")
        elif self._predicted is None:
            style.remark(self._shares, "No shares are predicted.")
        else:
            ax = style.prepared(self._shares, "Predicted share", "Share now")
            self._marks = [
                ax.plot([], [], "o", markersize=4, alpha=0.7, color=style.colour(s))[0]
                for s in range(len(names))
            ]
            equal = ax.axline(
                (0, 0), slope=1, color=style.REDUCED, linestyle=_DOTTED, linewidth=1.2
            )
            style.legend(ax, [(self._marks[0], "One patch"), (equal, "As predicted")])
            top = 1.3 * np.nan_to_num(self._predicted).max() or 1
            ax.set(xlim=(0, top), ylim=(0, top))

    def _show_shares(self, times: Array, course: Array) -> None:
        """Update the shares from the counts `course[time, species, patch]` at `times`."""
        if len(self._cells) <= len(style.COLOURS):
            for line, (species, patch) in zip(self._marks, self._cells, strict=True):
                line.set_data(times, _shares(course)[:, species, patch])
        elif self._predicted is not None:
            now = _shares(course[-1])
            row = round(times[-1] / self._model.until * (len(self._predicted) - 1))
            for line, predicted, simulated in zip(
                self._marks, self._predicted[row], now, strict=True
            ):
                line.set_data(predicted, simulated)
            top = np.nan_to_num(now).max()
            if top > self._shares.get_ylim()[1]:
                self._shares.set_ylim(0, _HEADROOM * top)


def _shares(amounts: Array) -> Array:
    """Return each patch's share of `amounts[..., patch]`, or NaN where their total is 0."""
    totals = amounts.sum(axis=-1, keepdims=True)
    return amounts / np.where(totals > 0, totals, np.nan)
