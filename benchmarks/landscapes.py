"""Rings of growing length, beside rebop, and a real landscape if its folder is in $DATA."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rebop
from scipy import stats

import patchpop
from benchmarks.measuring import Row, interleaved, python, seconds_per_event

_REEFS = """until = 20
epsilon = 0.1
[patches]
file = "{}"
id = "ReefID"
lat = "Latitude"
lon = "Longitude"
columns = {{ area = "ReefArea(km-sq)" }}
[species.N]
initial = 2
birth = 1
death = "others(N) / (5 + 5 * area)"
moves = [{{ within = 50, rate = "0.2 * exp(-distance / 15)" }}]
"""


def ring(count: int, until: float, death: str = "r * others(N) / 50") -> patchpop.Model:
    moves = [patchpop.Move(to="neighbours", rate=5)]
    return patchpop.Model(
        patches=patchpop.Landscape(ring=count),
        until=until,
        parameters={"r": [1, 10] * (count // 2)},
        species={"N": patchpop.Species(initial=50, birth="r", death=death, moves=moves)},
    )


def rows() -> Iterator[Row]:
    yield _against_rebop()
    for label, death in (
        ("", "r * others(N) / 50"),
        (", with `total()`", "r * others(N) * total(N) / total(r) * 0.0022"),
    ):
        few, many = seconds_per_event(
            *((ring(n, 6000 / n, death), {"points": 2}) for n in (100, 10_000)), repeats=7
        )
        measured = f"{many / few:.1f} times ({many * 1e9:.0f} against {few * 1e9:.0f} ns)"
        yield Row(f"An event on 10,000 patches, against 100{label}", measured)
    script = "import patchpop; from benchmarks.landscapes import ring; patchpop.simulate(ring(100_000, 0.2))"
    seconds, megabytes = python(
        "-c", f"import sys; sys.path[:0] = [{str(Path(__file__).parents[1])!r}]; {script}"
    )
    yield Row("100,000 patches, 101 output times", f"{megabytes:.0f} MB, {seconds:.0f} s")
    if "DATA" in os.environ:
        text = _REEFS.format(
            Path(os.environ["DATA"], "philippine-reefs/PH_reef_centroids_3776.csv").resolve()
        )
        calls = "r = p.aggregate(m); str(r); p.solve(r); p.solve(m)"
        seconds, _ = python("-c", f"import patchpop as p; m = p.loads({text!r}); {calls}")
        yield Row("3,776 reefs loaded, aggregated, and solved both ways", f"{seconds:.1f} s")


def _against_rebop() -> Row:
    model, peer = ring(1000, 1), rebop.Gillespie()
    for patch, r in enumerate(model.values["r"]):
        here = f"x{patch}"
        peer.add_reaction(r, [here], [here, here])
        peer.add_reaction(r / 50, [here, here], [here])
        for step in (-1, 1):
            peer.add_reaction(5, [here], [f"x{(patch + step) % 1000}"])
    start = {f"x{patch}": 50 for patch in range(1000)}
    (ours, runs), (theirs, peer_runs) = interleaved(
        lambda seed: patchpop.simulate(model, seed=seed, threads=1, points=2),
        lambda seed: peer.run(start, 1, 1, rng=seed, sparse=True),
        repeats=3,
    )
    ends = (
        np.ravel([run.counts[0, -1] for run in runs]),
        np.ravel([run.to_array()[:, -1] for run in peer_runs]),
    )
    if stats.ks_2samp(*ends).pvalue < 1e-4:
        raise SystemExit("The ring: patchpop and rebop disagree.")
    events = np.mean([run.attrs["events"] for run in runs])
    measured = f"{theirs / ours:.0f} times rebop ({ours / events * 1e9:.0f} "
    measured += f"against {theirs / events * 1e9:,.0f} ns per event)"
    return Row("A ring of 1,000 patches", measured)
