"""One run on one core, beside rebop."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import rebop
from scipy import stats

import patchpop
from benchmarks.measuring import Row, interleaved


def rows() -> Iterator[Row]:
    yield _race(
        "Logistic", patchpop.load("two-patch-logistic").replace(size=100, epsilon=0.01), 1.2
    )
    yield _race("Plankton", patchpop.load("plankton").replace(until=50), 3)


def _race(name: str, model: patchpop.Model, target: float) -> Row:
    peer = _in_rebop(model)
    start = {f"x{s}{p}": int(n) for (s, p), n in np.ndenumerate(model.initial_counts())}
    (ours, runs), (theirs, peer_runs) = interleaved(
        lambda seed: patchpop.simulate(model, seed=seed, threads=1, method="direct"),
        lambda seed: peer.run(start, model.until, 100, rng=seed, sparse=True),
    )
    # The first species' count in the first patch, averaged over time, must agree.
    means = [
        [float(r.counts[0, :, 0, 0].mean()) for r in runs],
        [float(r.x00.mean()) for r in peer_runs],
    ]
    if stats.ttest_ind(*means).pvalue < 1e-4:
        raise SystemExit(f"{name}: patchpop and rebop disagree: {means}")
    events = np.mean([run.attrs["events"] for run in runs])
    speeds = f"{ours / events * 1e9:.0f} against {theirs / events * 1e9:.0f} ns per event"
    measured = f"{theirs / ours:.1f} times rebop ({speeds})"
    return Row(f"{name}, one run", measured, f"{target:g} times", theirs / ours >= target)


def _in_rebop(model: patchpop.Model) -> Any:
    """Either bundled model, written out by hand, with mass-action rates as numbers for speed."""
    peer, value, size = rebop.Gillespie(), model.values, model.size
    is_plankton = "zoo" in model.species
    for patch, move in enumerate(("sink", "rise") if is_plankton else ("leave", "back")):
        prey, hunter, r = f"x0{patch}", f"x1{patch}", value["r"][patch]
        for species in range(len(model.species)):
            here, there = f"x{species}{patch}", f"x{species}{1 - patch}"
            peer.add_reaction(value[move][0] / model.epsilon, [here], [there])
        peer.add_reaction(r, [prey], [prey, prey])
        peer.add_reaction(r / value["K"][patch] / size, [prey, prey], [prey])
        if is_plankton:
            a, b, e, m = (value[name][patch] for name in "abem")
            peer.add_reaction(m, [hunter], [])
            for chance, hunters in ((e, 2), (1 - e, 1)):
                rate = f"{a * chance} * {prey} * {hunter} / ({b * size} + {prey})"
                peer.add_reaction(rate, [prey, hunter], [hunter] * hunters)
    return peer
