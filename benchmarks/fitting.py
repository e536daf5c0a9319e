"""Fits to published data, beside jsmfsb's filter and the script that a user would write."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, optimize

import patchpop
from benchmarks.measuring import Row, interleaved
from tests.support import fits

_PARTICLES, _FILTERS = 1000, 4


def _peer_filter(folder: Path) -> Callable[[int], float]:
    """Return a function that gives the mean log-likelihood of some of jsmfsb's filters."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    import jax
    import jax.numpy as jnp
    import jsmfsb

    surveys = jnp.array(pd.read_csv(folder / "smfsb-lv" / "LVnoise10.csv").to_numpy())
    estimate = jsmfsb.pf_marginal_ll(
        _PARTICLES,
        lambda key, *_: jax.random.poisson(key, jnp.array([50, 100])).astype(jnp.float32),
        0,
        lambda key, counts, now, span, rates: jsmfsb.models.lv(rates).step_gillespie()(
            key, counts, now, span
        ),
        lambda counts, _, seen, __: jax.scipy.stats.norm.logpdf(seen, counts, 10).sum(),
        surveys,
    )
    rates = jnp.array([1, 0.005, 0.6])
    return lambda seed: float(
        np.mean([estimate(key, rates) for key in jax.random.split(jax.random.key(seed), _FILTERS)])
    )


def _by_hand(folder: Path) -> float:
    """Fit the hare and the lynx with intervals, and return the upper end for the hare's growth."""
    logs = np.log(pd.read_csv(folder / "hare-lynx" / "hare_lynx.csv")[["hare", "lynx"]].to_numpy())

    def residuals(point: Any) -> Any:
        """Return terms whose squares add up to minus twice the log-likelihood, and a constant."""
        a, b, c, d, hares, lynxes, *sds = np.exp(point)
        path = integrate.odeint(
            lambda n, _: [n[0] * (a - b * n[1]), n[1] * (d * n[0] - c)],
            [hares, lynxes],
            np.arange(21),
            rtol=1e-10,
            atol=1e-10,
        )
        return np.append((logs - np.log(path)) / sds, np.sqrt(2 * len(logs) * (point[6:] + 10)))

    best = optimize.least_squares(residuals, np.log([0.5, 0.03, 0.8, 0.03, 30, 4, 0.4, 0.4]))

    def excess(value: float, index: int) -> float:
        found = optimize.least_squares(
            lambda rest: residuals(np.insert(rest, index, value)), np.delete(best.x, index)
        )
        return found.cost - best.cost - 1.9207

    ends = [
        optimize.brentq(excess, centre, centre + side, (index,), xtol=1e-3)
        for index, centre in enumerate(best.x)
        for side in (0.5, -0.5)
    ]
    return float(np.exp(ends[0]))


def _timed(model: patchpop.Model, **options: Any) -> tuple[float, Any]:
    """Return the seconds that a fit takes once its kernel is compiled, and the fit."""
    patchpop.fit(
        model,
        likelihood=options.get("likelihood", "ode"),
        evaluate=True,
        budget=20,
        **options.pop("warm", {}),
    )
    began = time.perf_counter()
    found = patchpop.fit(model, seed=1, threads=1, **options)
    return time.perf_counter() - began, found


def rows() -> Iterator[Row]:
    if not os.environ.get("DATA"):
        yield Row("The fits", "need `make bench DATA=folder`")
        return
    folder = Path(os.environ["DATA"])
    noisy = fits.lotka_volterra(folder)
    options = {"likelihood": "particles", "evaluate": True, "particles": _PARTICLES, "threads": 1}
    (ours, found), (peer, expected) = interleaved(
        lambda seed: patchpop.fit(noisy, seed=seed, replicates=_FILTERS, **options).log_likelihood,
        _peer_filter(folder),
        repeats=5,
    )
    assert abs(np.mean(found) - np.mean(expected)) < 1
    yield Row(
        "A filter of 1,000 particles on `LVnoise10`",
        f"{peer / ours:.1f} times as fast as jsmfsb ({ours / _FILTERS:.2f} s)",
    )
    hares = fits.hare_and_lynx(folder)
    (ours, found), (script, expected) = interleaved(
        lambda seed: patchpop.fit(hares, seed=seed, threads=1).estimates["a"].high,
        lambda _: _by_hand(folder),
        repeats=3,
    )
    assert np.isclose(found[0], expected[0], rtol=0.01)
    yield Row(
        "Hare and lynx: eight estimates with intervals, over a SciPy script",
        f"{ours / script:.2f} times ({ours:.1f} s)",
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", patchpop.PatchpopWarning)  # One ore dump has no neighbour.
        pikas = fits.bodie(folder)
    for work, model, options in (
        ("Hare and lynx: a posterior with an effective size of 1,000", hares, {"posterior": True}),
        (
            "Eyam by the master equation, with intervals",
            fits.eyam(folder),
            {"likelihood": "master"},
        ),
        (
            "`LVnoise10` by particles: three estimates with intervals",
            noisy,
            {"likelihood": "particles"},
        ),
        (
            "The Bodie pikas by blocks: four estimates with intervals",
            pikas,
            {"likelihood": "blocks", "warm": {"particles": 8}},
        ),
    ):
        seconds, result = _timed(model, **options)
        yield Row(work, f"{seconds:.0f} s" + ("" if result.converged else ", without converging"))
