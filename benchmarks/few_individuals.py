"""The master equation and exactly averaged runs, beside the scripts that a user would write."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, stats

import patchpop
from benchmarks.measuring import Row, interleaved, python

# The script must guess how many states are enough.
_STATES = 300
# Three counts of about this mean need a million states.
_MILLION = """
import time, patchpop
model = patchpop.loads('''
patches = ["a", "b", "c"]
until = 2
[species.N]
initial = 42
birth = 1
death = "others(N) / 42"
moves = [{ to = "all", rate = 1 }]
''')
began = time.perf_counter()
assert 0.85e6 < patchpop.master_equation(model).states < 1.15e6
print(time.perf_counter() - began)
"""


def _by_hand(_: int) -> float:
    """Return the mean time to extinction of `mate-finding`, after solving for its course as well."""
    n = np.arange(_STATES)
    others = np.maximum(n - 1, 0)
    births = 3 * n * (stats.binom.pmf(n, others[:, None], 1 / 20) @ (n / (0.5 + n)))
    rates = np.diag(births[:-1], 1) + np.diag((n * (1 + 0.5 * others / 20))[1:], -1)
    rates -= np.diag(rates.sum(axis=1))
    step, p = linalg.expm(0.2 * rates), np.eye(_STATES)[60]
    for _step in range(100):
        p = p @ step
    return float(linalg.solve(-rates[1:, 1:], np.ones(_STATES - 1))[59])


def rows() -> Iterator[Row]:
    model = patchpop.load("mate-finding")
    (ours, found), (script, expected) = interleaved(
        lambda _: patchpop.master_equation(model, aggregated=True).mean_extinction_time, _by_hand
    )
    assert np.isclose(found[0], expected[0])
    yield Row(
        "`master mate-finding --aggregated`, over a SciPy script for that one model",
        f"{ours / script:.1f} times ({ours:.2f} s)",
    )
    (averaged, _), (exact, _) = interleaved(
        *(
            lambda seed, m=m: patchpop.simulate(
                model, method=m, replicates=1000, seed=seed, threads=1
            )
            for m in ("aggregated", "auto")
        ),
        repeats=3,
    )
    yield Row(
        "1,000 runs of `mate-finding` by exact averages, over exact runs at epsilon 0.01",
        f"{averaged / exact:.2f} times ({averaged:.1f} s)",
    )
    seconds, megabytes = python("-c", _MILLION, self_timed=True)
    yield Row(
        "About a million states: three patches of 42, through 101 times",
        f"{seconds:.0f} s, {megabytes:.0f} MB",
    )
