"""patchpop against itself: across epsilon, methods, threads and seasons."""

from collections.abc import Iterator
from typing import Any

import patchpop
from benchmarks.measuring import Row, interleaved, seconds_per_event
from benchmarks.race import LOGISTIC, PLANKTON


def rows() -> Iterator[Row]:
    for name, model, largest in (
        ("Logistic", LOGISTIC.replace(size=100), 2),
        ("`random-growth`", patchpop.load("random-growth").replace(size=100), 2),
        ("Plankton", PLANKTON, 4),
    ):
        times = _seconds(
            *((model.replace(epsilon=10.0**-power), {}) for power in range(largest, 7))
        )
        ratio = max(times) / min(times)
        yield Row(f"{name}, epsilon 1e-{largest} to 1e-6", f"within {ratio:.2f} times")

    ensemble = PLANKTON.replace(size=100)
    one, two = _seconds(
        *((ensemble, {"replicates": 512, "threads": threads}) for threads in (1, 2))
    )
    yield Row("Two threads against one", f"{one / two:.2f} times")

    (each,) = seconds_per_event(
        (PLANKTON.replace(size=100), {"replicates": 64, "method": "direct"})
    )
    yield Row("Plankton in lanes", f"{1e9 * each:.1f} ns per event")

    for count in (1, 32):
        ratios = {name: _auto_over_best(name, count) for name in patchpop.bundled_models()}
        worst = max(ratios, key=ratios.__getitem__)
        work = f"`auto` against the best exact method, {count} run{'s' * (count > 1)} of each bundled model"
        yield Row(work, f"at worst {ratios[worst]:.2f} times (`{worst}`)")

    steady, wave = LOGISTIC.replace(size=100, epsilon=1, until=50), "(1 + 0.5 * sin(2 * pi * t))"
    every = {
        "N.birth": f"r * {wave}",
        "N.death": f"r * {wave} * others(N) / K",
        "leave": f"3 * {wave}",
        "back": wave,
    }
    constant, *seasonal = seconds_per_event(
        *(
            (steady.replace(change), {"method": "direct"})
            for change in ({}, {"N.birth": every["N.birth"]}, every)
        ),
        repeats=7,
    )
    for which, cost in zip(("One seasonal rate", "All rates seasonal"), seasonal, strict=True):
        measured = f"{cost / constant:.1f} times ({cost * 1e9:.0f} against {constant * 1e9:.0f} ns per event)"
        yield Row(f"{which}, against constant ones", measured)


def _seconds(*works: tuple[patchpop.Model, dict[str, Any]], repeats: int = 5) -> list[float]:
    calls = [
        lambda seed, m=m, o=o: patchpop.simulate(m, **{"seed": seed, "threads": 1, **o}).sizes
        for m, o in works
    ]
    return [seconds for seconds, _ in interleaved(*calls, repeats=repeats)]


def _auto_over_best(name: str, count: int) -> float:
    model = patchpop.load(name)
    try:
        patchpop.simulate(model.replace(until=model.until / 1000), method="lazy")
    except patchpop.InputError:
        return 1.0  # there is nothing to choose
    repeats = 5 if count == 1 else 1
    auto, *fixed = _seconds(
        *((model, {"method": m, "replicates": count}) for m in ("auto", "direct", "lazy")),
        repeats=repeats,
    )
    return auto / min(fixed)
