"""Write figures and animated maps to files."""

import os
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from experiments.plots.courses import Plottable
from experiments.plots.landscape.maps import map_frames
from patchpop.files.atomic import replacing

# Saved figures have this resolution.
_DOTS_PER_INCH = 200
# This is matplotlib's code for embedding TrueType fonts.
_TRUETYPE = 42
# A colour whose channels all exceed this, out of 255, is taken to be the white background.
_NEARLY_WHITE = 245
# Each frame of an animation is shown for this long.
_MILLISECONDS_PER_FRAME = 120


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write `figure` to `path`, in the format that the file's ending names."""
    # Journals reject Type 3 fonts, matplotlib's default in a PDF.
    with replacing(path) as scratch, matplotlib.rc_context({"pdf.fonttype": _TRUETYPE}):
        figure.savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=_DOTS_PER_INCH)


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
    # All frames share one palette, or the colour bar would flicker.
    palette = frames[-1].quantize()
    frames = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
    shades = np.reshape(palette.getpalette() or [], (-1, 3))
    shades[shades.min(axis=1) > _NEARLY_WHITE] = 255  # Quantising turns the background grey.
    for frame in frames:
        frame.putpalette(shades.ravel().tolist())
    with replacing(path) as scratch:
        frames[0].save(
            scratch,
            "GIF",
            save_all=True,
            append_images=frames[1:],
            duration=_MILLISECONDS_PER_FRAME,
            loop=0,
        )
