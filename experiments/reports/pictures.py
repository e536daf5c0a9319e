"""Write figures and animations."""

import os
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from experiments.plots.courses import Plottable
from experiments.plots.maps import map_frames
from patchpop.files.atomic import replacing


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    # Journals reject Type 3 fonts, matplotlib's default in a PDF.
    with replacing(path) as scratch, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=200)


def animate(
    source: Plottable,
    path: str | os.PathLike[str],
    *,
    species: str | None = None,
    colour: str = "density",
    size_by: str | None = None,
) -> None:
    """Write the map as an animation.

    Parameters
    ----------
    source
        A result of `simulate` or `solve`, or a `Validation`.
    path
        A .gif file.
    species
        The species to show. By default the first.
    colour
        The first run's "density", or "occupancy": the share of runs that occupy each patch.
    size_by
        The parameter that stands for a patch's capacity. By default K, capacity or area.
    """
    from PIL import Image

    frames = [Image.fromarray(each) for each in map_frames(source, species, colour, size_by)]
    palette = frames[-1].quantize()  # one for all frames, or the colour bar would flicker
    frames = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
    shades = np.reshape(palette.getpalette() or [], (-1, 3))
    shades[shades.min(axis=1) > 245] = 255  # quantising greys the paper
    for frame in frames:
        frame.putpalette(shades.ravel().tolist())
    with replacing(path) as scratch:
        frames[0].save(
            scratch, "GIF", save_all=True, append_images=frames[1:], duration=120, loop=0
        )
