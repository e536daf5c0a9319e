"""What `simulate` promises besides its distribution."""

import json
import os
import signal
import threading
import tracemalloc

import numpy as np
import pytest

import ibm
import ibm.runtime.driver
import patchpop
from patchpop import InputError, LimitError, Model, Move, Predation, RateError, Species
from tests.support.exact import final
from tests.support.models import HUNT, LOGISTIC, one_patch


def test_a_replicate_depends_on_the_seed_and_its_number_alone(kernel, monkeypatch):
    many = ibm.simulate(HUNT, replicates=300, seed=7, threads=3, points=5).counts.values
    monkeypatch.setattr(ibm.runtime.driver, "_SLICE_SECONDS", 0)  # pause after every event
    few = ibm.simulate(HUNT, replicates=40, seed=7, threads=1, points=5).counts.values
    assert (few == many[:40]).all()
    assert (ibm.simulate(HUNT, replicates=40, seed=8, points=5).counts.values != many[:40]).any()


@pytest.mark.parametrize("kernel", ["unrolled", "tree"], indirect=True)  # leaps end at outputs
def test_a_path_does_not_depend_on_the_output_times(kernel):
    few, many = (ibm.simulate(HUNT, replicates=40, seed=7, points=n).counts.values for n in (5, 9))
    assert (few == many[:, ::2]).all()


def test_a_drawn_seed_and_the_stored_model_repeat_the_result():
    runs = ibm.simulate(LOGISTIC.replace(K=60), replicates=3)
    again = ibm.simulate(patchpop.loads(runs.attrs["model"]), replicates=3, seed=runs.attrs["seed"])
    assert again.identical(runs)
    assert ibm.simulate(LOGISTIC).attrs["seed"] != runs.attrs["seed"]


def test_layout_and_event_counts(kernel):
    runs = ibm.simulate(LOGISTIC.replace(size=2, until=0.3), replicates=4, seed=1, points=4)
    assert runs.counts.dims == runs.density.dims == ("replicate", "time", "species", "patch")
    assert runs.time.values.tolist() == [0, 0.1, 0.2, 0.3]
    assert (runs.density * 2 == runs.counts).all()
    events = json.loads(runs.attrs["events_by_process"])
    assert sum(events.values()) == runs.attrs["events"]
    assert events["birth of N"] - events["death of N"] == final(runs).sum() - 4 * 40


def test_memory_does_not_follow_events():
    ibm.simulate(LOGISTIC)
    tracemalloc.start()
    runs = ibm.simulate(LOGISTIC.replace(size=300), seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < runs.attrs["events"] / 4


def test_extinction_ends_at_once(kernel):
    runs = ibm.simulate(one_patch(5, until=1e300, death=1), seed=1, points=3)
    assert runs.counts.values.ravel().tolist() == [5, 0, 0]


def test_a_model_where_nothing_happens(kernel):
    assert (ibm.simulate(one_patch(3)).counts == 3).all()


@pytest.mark.parametrize(("start", "equation", "end"), [(3, "N ->", 0), (9, "2 N ->", 1)])
def test_missing_reactants_stop_a_reaction(kernel, start, equation, end):
    runs = ibm.simulate(one_patch(start, 100, [(equation, 5)]), replicates=5, seed=1)
    assert (final(runs) == end).all()


@pytest.mark.verify
def test_large_counts_are_exact():
    runs = ibm.simulate(one_patch(2**40, reactions=[("-> N", 100)]), seed=1)
    assert final(runs).item() == 2**40 + runs.attrs["events"]


@pytest.mark.parametrize("death", ["1 / N", "N / K"])
def test_no_rate_is_evaluated_where_nobody_is(kernel, death):
    species = {"N": Species(initial=[3, 0], death=death)}
    model = Model(patches=["a", "b"], until=500, parameters={"K": [1, 0]}, species=species)
    assert final(ibm.simulate(model, seed=1)).sum() == 0


def test_a_rate_that_reaches_exactly_zero_is_not_negative():
    model = one_patch(0.1, until=200, size=70, birth="1 - N / 0.3")
    assert final(ibm.simulate(model, seed=1)).item() == 21


def test_a_net_birth_rate_is_explained(kernel):
    model = LOGISTIC.replace({"N.birth": "r * (1 - N/K)", "N.initial": [60, 0]})
    with pytest.raises(RateError) as caught:
        ibm.simulate(model, seed=1)
    for part in ("species.N.birth", "negative (-2)", "'rich'", "t = 0 ", "N = 60"):
        assert part in str(caught.value)
    assert 'birth = "r" and death = "r * others(N) / K"' in str(caught.value)


@pytest.mark.parametrize(
    ("death", "fault"),
    [("1 / (N - 5)", "infinite"), ("1 + sqrt(N - 5.5)", "NaN"), ("N - 5.5", "negative")],
)
def test_a_rate_that_turns_bad_stops_the_run(kernel, death, fault):
    with pytest.raises(RateError, match=rf"death of N.* is {fault}.* at t = .*N = 5\."):
        ibm.simulate(one_patch(8, until=100, death=death), seed=1)


def test_bad_moves_and_broods_are_named(kernel):
    with pytest.raises(RateError, match=r"moves\[2\].*from patch 'poor' to 'rich'"):
        ibm.simulate(LOGISTIC.replace(back=-1))
    with pytest.raises(RateError, match=r"predation\[1\].conversion.*negative"):
        ibm.simulate(HUNT.replace(e=-1), replicates=20, seed=1)


def test_the_error_is_the_same_on_any_threads():
    model = one_patch(8, until=0.3, death="1 + sqrt(N - 2.5)")
    messages = set()
    for threads in (1, 4):
        with pytest.raises(RateError) as caught:
            ibm.simulate(model, replicates=500, seed=1, threads=threads)
        messages.add(str(caught.value))
    assert len(messages) == 1


def test_limits_are_stated_and_can_be_raised(kernel):
    growth = one_patch(100, until=3, birth=1)
    with pytest.raises(LimitError, match=r"1,000 individuals.*--max-population"):
        ibm.simulate(growth, seed=1, max_population=1000)
    with pytest.raises(LimitError, match="--max-events"):
        ibm.simulate(growth, seed=1, max_events=100)
    with pytest.raises(LimitError, match=r"GB.*--max-memory"):
        ibm.simulate(growth, replicates=10**6, points=10**9)
    assert final(ibm.simulate(growth, seed=1, max_population=1e4)).item() > 1000


@pytest.mark.verify
def test_an_explosion_meets_the_default_limit():
    with pytest.raises(LimitError, match="of 100,000,000,000,000 individuals"):
        ibm.simulate(one_patch(until=100, reactions=[("N -> 100 N", "N")]), seed=1)


@pytest.mark.parametrize(
    "option",
    [
        {"replicates": 0},
        {"seed": -1},
        {"points": 1},
        {"threads": 0},
        {"method": "tau"},
        {"times": [2, 1]},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        ibm.simulate(LOGISTIC, **option)


@pytest.mark.verify
def test_ctrl_c_keeps_the_finished_replicates():
    model = LOGISTIC.replace(size=30)
    options = {"seed": 1, "points": 3, "method": "direct"}
    # Enough runs to compile the lanes, which would otherwise take up the second before the signal.
    first = ibm.simulate(model, replicates=200, **options).isel(replicate=[0, 1])
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(patchpop.Interrupted) as caught:
        ibm.simulate(model, replicates=10**5, **options)
    kept = caught.value.partial
    assert kept.sizes["replicate"] < kept.attrs["replicates_requested"]
    assert (kept.counts.sel(replicate=[0, 1]) == first.counts).all()
    assert (final(kept).sum(axis=(1, 2)) > 0).all()


def test_generated_code_holds_no_text_and_does_not_grow_with_patches():
    def source(count, name):
        patches = [f"__import__('os') {i}" for i in range(count)]
        moves = [Move(patches[i - 1], patches[i], 1.5 + i) for i in range(count)]
        return ibm.methods.counts.program(
            Model(
                patches=patches,
                until=1,
                species={name: Species(death=f'0.123 * {name}["{patches[0]}"]', moves=moves)},
                predation=[Predation(name, name, 1, 1)],
            )
        ).source.special

    assert source(30, "wolves") == source(300, "lambda")
    assert not any(text in source(2, "wolves") for text in ("wolves", "__import__", "0.123"))


def test_lives_in_is_respected(kernel):
    runs = ibm.simulate(HUNT, replicates=50, seed=1)
    assert not runs.counts.sel(species="P", patch="refuge").any()
    assert np.all(runs.counts >= 0)
