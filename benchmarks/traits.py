"""The individuals' kernel on `random-growth`: against Mesa agents, and as the population grows."""

from collections.abc import Iterator

import patchpop
from benchmarks.measuring import Row, python, seconds_per_event

# Near its equilibrium of 136 at size 1, so that the population stays as it starts.
_STEADY = {"N.initial": [34, 102]}
_PER_SIZE = 136


def rows() -> Iterator[Row]:
    model = patchpop.load("random-growth")
    ours, agents = seconds_per_event(
        (model, {"replicates": 200, "method": "direct"}), (model, {"method": "mesa"})
    )
    speeds = f"{ours * 1e9:.0f} against {agents * 1e9:,.0f} ns per event"
    yield Row("`random-growth`", f"{agents / ours:.0f} times the Mesa agents ({speeds})")

    few, many = (
        model.replace(_STEADY, size=round(n / _PER_SIZE), until=5e5 / n) for n in (1e4, 1e6)
    )
    small, large = seconds_per_event(
        (few, {"points": 2, "method": "direct"}), (many, {"points": 2, "method": "direct"})
    )
    measured = f"{large / small:.1f} times ({large * 1e9:.0f} against {small * 1e9:.0f} ns)"
    yield Row("An event among a million individuals, against ten thousand", measured)

    _, baseline = python("-c", _script(1))
    seconds, megabytes = python("-c", _script(round(1e7 / _PER_SIZE)))
    each = (megabytes - baseline) * 1e6 / 1e7
    measured = f"{each:.0f} bytes each; {seconds:.0f} s to t = 0.1"
    yield Row("Ten million individuals", measured)


def _script(size: int) -> str:
    model = f"patchpop.load('random-growth').replace({_STEADY}, size={size}, until=0.1)"
    return f"import patchpop; patchpop.simulate({model}, seed=1, points=2)"
