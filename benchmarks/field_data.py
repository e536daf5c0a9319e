"""Reading a large raster, and growth when rare on a large landscape."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import linalg, ndimage

import patchpop
from benchmarks.measuring import Row, python
from patchpop import Model, Move, Species
from tests.support.gis import write_raster

_LOAD = (
    "import patchpop; patchpop.Model(patches={{'file': {!r}, 'habitat': [1]}}, until=1,"
    "species={{'N': patchpop.Species(initial=1)}})"
)
_LABEL = "import rasterio, scipy.ndimage as n; n.label(rasterio.open({!r}).read(1) == 1)"


def rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(4000, 4000)).astype(np.float32)
    for blur, cut in ((12, 0.6), (1.5, 0.65)):
        field = ndimage.uniform_filter(ndimage.gaussian_filter(noise, blur), 3)
        cover = (field > np.quantile(field[::7], cut)).astype(np.uint8)
        with tempfile.TemporaryDirectory() as folder:
            file = write_raster(Path(folder) / "cover.tif", cover)
            (ours, memory), (theirs, _) = (
                python("-c", each.format(file)) for each in (_LOAD, _LABEL)
            )
        yield Row(
            f"A raster of 4,000 by 4,000 cells, as {ndimage.label(cover)[1]:,} patches",
            f"{ours:.1f} s and {memory:.0f} MB; {ours / theirs:.0f} times SciPy's labelling alone",
        )

    count = 4292
    x, y = rng.uniform(0, 40, (2, count))
    move = Move(
        within=4, rate=0.25, kernel="dest(K) * exp(-distance)", survival="exp(-distance / 5)"
    )
    began = time.perf_counter()
    model = Model(
        patches={"id": list(map(str, range(count))), "x": x, "y": y},
        until=1,
        parameters={"K": rng.lognormal(1, 0.7, count)},
        species={"N": Species(birth=1, death="0.7 + 0.3 * others(N) / K", moves=[move])},
    )
    found, ours = patchpop.growth(model), time.perf_counter() - began
    (moves,) = (process for process in model.processes if process.changes_patch)
    matrix = np.eye(count) * (0.3 - 0.25)
    matrix[moves.patch, moves.dest] = moves.rate.values[0]
    began = time.perf_counter()
    dense, theirs = linalg.eigvals(matrix).real.max(), time.perf_counter() - began
    yield Row(
        f"`growth` on {count:,} patches with {len(moves.patch):,} links",
        f"{ours:.1f} s; {theirs / ours:.0f} times as fast as SciPy's dense eigenvalues alone, which "
        f"differ by {abs(dense - found.growth_rate):.0e}",
    )
