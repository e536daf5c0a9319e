"""The page's figure: individuals on the map, totals over both ODEs, and shares against the predicted."""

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
from experiments.plots.scene import capacity_in, flows_of, layout_of
from patchpop.arrays import Array

_MOST_DOTS, _MOST_IN_A_PATCH, _MOST_NAMED, _MOST_LINKS = 5000, 600, 15, 3000
_DASHED, _DOTTED = (0, (5, 2)), (0, (1, 1.2))


class Drawing:
    """The figure is laid out once, and each frame only moves its data."""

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
        """`course[time, species, patch]` holds the counts so far, and `earlier` the totals of other runs."""
        with self._lock:
            self._show_individuals(course[-1])
            self._show_totals(times, course, earlier)
            self._show_shares(times[: len(course)], course)
            self._canvas.draw()
            pixels = np.asarray(self._canvas.buffer_rgba())[..., :3]
            Image.fromarray(pixels).save(stream := io.BytesIO(), "PNG", compress_level=1)
        return stream.getvalue()

    def _lay_out_map(self) -> None:
        model, ax, layout = self._model, self._map, layout_of(self._model)
        points = self._points = layout.points * [1, layout.aspect]
        span = float(np.ptp(points, axis=0).max()) or 1.0
        nearest = np.median(cKDTree(points).query(points, 2)[0][:, 1]) if len(points) > 1 else span
        capacity = capacity_in(model, None)
        sizes = np.ones(len(points)) if capacity is None else np.sqrt(np.abs(capacity[1]))
        is_few = len(points) <= _MOST_NAMED
        self._radii = (
            0.45
            * max(nearest, span / 50)
            * np.clip(sizes / (sizes.max() if is_few else sizes.mean()), 0.4, 3)
        )
        linked = (flows_of(model, s, model.home * 1.0) for s in range(len(model.species)))
        pairs = np.concatenate(
            [pairs[np.argsort(-flows)[:_MOST_LINKS]] for pairs, flows, _ in linked]
        )
        ax.add_collection(
            LineCollection(
                list(points[pairs]), colors="0.75", linewidths=2 if is_few else 0.3, zorder=1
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
            zip(model.patches, points, self._radii, strict=True) if is_few else ()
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
                markersize=2.6 if is_few else 1.4,
                mew=0,
                color=style.colour(s),
                zorder=3,
            )[0]
            for s in range(len(model.species))
        ]
        self._remark = "\nPositions are invented" * (layout.is_invented and len(points) > 1)
        self._caption, self._per_dot = ax.set_title(f" {self._remark}", size="medium"), 1
        angles, reaches = np.random.default_rng(0).random((2, _MOST_DOTS))
        self._spots = 0.93 * np.sqrt(reaches) * np.exp(2j * np.pi * angles)

    def _show_individuals(self, counts: Array) -> None:
        """Only the patch is simulated, so each dot keeps a fixed spot in it."""
        while (dots := -(-counts // self._per_dot)).sum() > max(
            _MOST_DOTS, counts.size
        ) or dots.max() > _MOST_IN_A_PATCH:
            self._per_dot = int(self._per_dot * (2.5 if str(self._per_dot)[0] == "2" else 2))
        for species, (line, own) in enumerate(zip(self._dots, dots, strict=True)):
            patch = np.repeat(np.arange(len(own)), own)
            place = np.arange(len(patch)) - np.repeat(own.cumsum() - own, own)
            spots = (
                self._spots[(place + 1699 * species + 613 * patch) % _MOST_DOTS]
                * self._radii[patch]
            )
            line.set_data(self._points[patch, 0] + spots.real, self._points[patch, 1] + spots.imag)
        worth = "one individual" if self._per_dot == 1 else f"up to {self._per_dot:,} individuals"
        self._caption.set_text(f"One dot is {worth}{self._remark}")

    def _lay_out_totals(self) -> None:
        ax, names = style.prepared(self._totals, "Time", "Total density"), list(self._model.species)
        entries: list[tuple[Any, str]] = [(Line2D([], [], color="0.2"), "Individuals")]
        top = self._model.initial.sum(axis=1).max()
        for curve, dashes, label in (
            (self._setup.full, _DASHED, "Full ODE"),
            (self._setup.aggregated, _DOTTED, "Aggregated ODE"),
        ):
            if curve is not None:
                top = max(top, (totals := curve.density.sum(axis=-1)).max())
                for species, total in enumerate(totals.T):
                    by_level = style.FULL if dashes is _DASHED else style.REDUCED
                    shade = style.colour(species) if len(names) > 1 else by_level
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
        style.legend(ax, entries + list(zip(self._lines, names, strict=True)) * (len(names) > 1))
        ax.set(xlim=(0, self._model.until), ylim=(0, 1.25 * top or 1))

    def _show_totals(self, times: Array, course: Array, earlier: list[Array]) -> None:
        totals = course.sum(axis=-1) / self._model.size
        for line, total in zip(self._lines, totals.T, strict=True):
            line.set_data(times[: len(course)], total)
        self._faint.set_segments(
            [np.column_stack([times, own / self._model.size]) for run in earlier for own in run.T]
        )
        if totals.max() > self._totals.get_ylim()[1]:
            self._totals.set_ylim(0, 1.2 * totals.max())

    def _lay_out_shares(self) -> None:
        model, curve, names = self._model, self._setup.aggregated, list(self._model.species)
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
            if (top := np.nan_to_num(now).max()) > self._shares.get_ylim()[1]:
                self._shares.set_ylim(0, 1.2 * top)


def _shares(amounts: Array) -> Array:
    totals = amounts.sum(axis=-1, keepdims=True)
    return amounts / np.where(totals > 0, totals, np.nan)
