"""Replicates side by side in vector lanes, and the random numbers that they share with the rest."""

import numba
import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_features
from scipy import stats

import ibm
from ibm.kernels import streams
from patchpop import LimitError, RateError, load_result
from tests.support.exact import ALPHA
from tests.support.models import HUNT, one_patch


@pytest.fixture(autouse=True)
def lanes_for_small_jobs_too(monkeypatch):
    monkeypatch.setattr(ibm.methods.counts, "_STEPS_WORTH_LANES", 1000)


@pytest.mark.parametrize("points", [2, 300])
def test_a_replicate_is_the_same_alone_as_in_a_lane(monkeypatch, points):
    model = HUNT.replace(size=20, until=4)
    together = ibm.simulate(model, replicates=75, seed=1, points=points, threads=1)
    monkeypatch.setattr(ibm.methods.unrolled.lanes, "FEWEST_SIDE_BY_SIDE", 1000)
    alone = ibm.simulate(model, replicates=75, seed=1, points=points, threads=1)
    assert together.identical(alone)


@pytest.mark.parametrize(
    ("model", "error"),
    [
        (one_patch(3, 9, birth=1, death=0.8), LimitError),
        (one_patch(3, 9, birth=1, death="2.5 - N / 3"), RateError),
    ],
)
@pytest.mark.verify
def test_the_error_is_the_first_replicates(monkeypatch, model, error):
    def message():
        with pytest.raises(error) as caught:
            ibm.simulate(model, replicates=200, seed=2, max_population=60, threads=1)
        return str(caught.value)

    together = message()
    monkeypatch.setattr(ibm.methods.unrolled.lanes, "FEWEST_SIDE_BY_SIDE", 1000)
    assert together == message()


@pytest.mark.verify
@pytest.mark.parametrize("processor", ["generic", "haswell"])
def test_narrower_vectors_give_the_same_numbers(command, tmp_path, processor):
    if processor == "haswell" and not get_host_cpu_features().get("avx2"):
        pytest.skip("this processor has no AVX2")
    arguments = [
        "run",
        "plankton",
        "--until",
        3,
        "--replicates",
        20,
        "--seed",
        1,
        "--method",
        "direct",
    ]
    command(*arguments, "--out", "own.nc")
    command(
        *arguments,
        "--out",
        "plain.nc",
        NUMBA_CPU_NAME=processor,
        NUMBA_CPU_FEATURES="",
        PATCHPOP_CACHE=str(tmp_path),
    )
    assert load_result(tmp_path / "own.nc").equals(load_result(tmp_path / "plain.nc"))


@numba.njit
def logarithms(values):
    return np.array([streams.logarithm(value) for value in values])


@numba.njit
def draws(words, count):
    stream, drawn = streams.load_stream(words), np.empty((count, 2))
    for row in drawn:
        row[0], stream = streams.uniform(stream)
        row[1], stream = streams.exponential(stream)
    return drawn


def test_the_logarithm_is_numpys():
    rng = np.random.default_rng(3)
    values = np.concatenate(
        [rng.random(10**5), 2 ** -rng.uniform(0, 53, 10**5), [2**-53, 1 - 2**-53, 0.5**0.5]]
    )
    assert np.abs(logarithms(values) / np.log(values) - 1).max() < 1e-15


def test_the_draws_are_distributed_as_numpys():
    first, second = (draws(words, 10**6) for words in streams.seed_streams(4, range(2)))
    rng = np.random.default_rng(4)
    for ours, theirs in zip(first.T, (rng.random(10**6), rng.exponential(size=10**6)), strict=True):
        assert (
            stats.ks_2samp(ours, theirs).pvalue > ALPHA > stats.ks_2samp(ours, 1.02 * theirs).pvalue
        )
    for one, other in (first.T, (first[:, 0], second[:, 0])):
        assert (
            stats.pearsonr(one, other).pvalue
            > ALPHA
            > stats.pearsonr(one, other + 0.03 * one).pvalue
        )
