"""Numbers at the edges of what floats and samplers can do, and values that are easily misread."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.linalg import expm

import experiments
import ibm
import meanfield
import patchpop
from experiments.cli.options import chosen_model
from experiments.plots.landscape.scene import flows_in
from patchpop import (
    Action,
    InputError,
    Intervention,
    LimitError,
    Model,
    Move,
    PatchpopWarning,
    Species,
    simulate,
    solve,
)
from patchpop.expressions import intervals
from patchpop.model.lowered.pulses import Pulse
from tests.support.exact import ALPHA, Z, final, fit, moment_z
from tests.support.models import ENGINES, WATCHING, awkward


def binomial(count, chance):
    return {(k,): stats.binom.pmf(k, count, chance) for k in range(count + 1)}


@pytest.mark.parametrize("options", ENGINES)
def test_waits_shorter_than_the_clocks_tick_add_up(options):
    """The dose lasts 8 ticks, in which 15 of 20 die."""
    start, tick = 4096, 2.0**-40
    doses = [
        Intervention(when=f"t >= {start}", set={"k": 1.4 / (8 * tick)}),
        Intervention(when=f"t >= {start + 8 * tick!r}", set={"k": 0}),
    ]
    species = {"N": Species(initial=20, death="k")}
    model = Model(until=5000, parameters={"k": 0}, species=species, interventions=doses)
    if options.get("method") == "lazy":  # it takes no conditions, so its dose lasts 2**-26
        times, rates = (start, 4096.00000001), (1.4e8, 0)
        doses = [Intervention(at=at, set={"k": k}) for at, k in zip(times, rates, strict=True)]
        model = Model(until=5000, parameters={"k": 0}, species=species, interventions=doses)
    counts = final(simulate(model, replicates=300, points=2, seed=1, **options))
    assert fit(counts, binomial(20, np.exp(-1.4))) > ALPHA > fit(counts, binomial(20, np.exp(-1.6)))


@pytest.mark.verify
@pytest.mark.parametrize("k", [70, 100])
def test_a_late_dose_kills_the_right_share_of_a_trillion(k):
    model = awkward("late-dose").replace(w=0.001, k=k)
    survives = np.exp(-k * (3650.001 - 3650))
    mean, sd = 1e12 * survives, np.sqrt(1e12 * survives * (1 - survives))
    counts = final(simulate(model, replicates=40, points=2, seed=1)).ravel()
    assert moment_z(counts, mean, sd) < Z < moment_z(counts, mean + 1.5 * sd, sd)


@pytest.mark.parametrize("options", WATCHING)
@pytest.mark.parametrize(
    ("rate", "function"),
    [
        ("min(1, 0.5 / rain)", lambda t, rain: 0.5 / max(rain, 0.5)),
        (
            "exp(-1/t) / 2 + min(0.5, t^-1) / 4",
            lambda t, _: np.exp(-1 / t) / 2 + min(0.5, 1 / t) / 4,
        ),
        ("min(0.4, (t - 1)^-2)", lambda t, _: 1 / max(2.5, (t - 1) ** 2)),
    ],
)
def test_a_bounded_rate_with_a_pole_inside_runs(options, rate, function):
    model = awkward("dry-spell").replace({"N.death": rate, "N.initial": 10})
    hazard = integrate.quad(
        lambda t: function(t, np.interp(t, range(5), [5, 2, 0, 3, 4])), 0, 4, limit=200
    )[0]
    counts = final(simulate(model, replicates=300, points=2, seed=1, **options))
    right, wrong = (binomial(10, np.exp(-each)) for each in (hazard, 1.2 * hazard))
    assert fit(counts, right) > ALPHA > fit(counts, wrong)


ENDS = st.sampled_from([-3.0, -0.5, -0.0, 0.0, 0.25, 2.0])


@given(st.lists(ENDS, min_size=4, max_size=4), st.sampled_from([-1.0, -2.0, -3.0]))
def test_an_interval_round_a_pole_holds_every_value(ends, exponent):
    a, b = (
        tuple(sorted(np.array(pair), key=lambda x: (x, not np.signbit(x))))
        for pair in (ends[:2], ends[2:])
    )
    tops, bottoms = (np.append(np.linspace(*each, 9)[1:-1], each) for each in (a, b))
    with np.errstate(all="ignore"):
        pairs = [
            (intervals.divide(a, b), tops[:, None] / bottoms),
            (intervals.power(b, (exponent, exponent)), bottoms**exponent),
        ]
    for (low, high), values in pairs:
        assert not (values < low).any() and not (values > high).any()


@pytest.mark.parametrize("by_pulse", [False, True])
def test_poisson_counts_keep_their_variance_up_to_the_limit(by_pulse):
    mean = 9e13
    arrival = Intervention(at=0.5, apply=[Action("-> N", mean=mean)])
    species = Species() if by_pulse else Species(initial=mean, initial_draw="poisson")
    pulses = [arrival] if by_pulse else []
    model = Model(patches={"ring": 10}, until=1, species={"N": species}, interventions=pulses)
    if by_pulse:
        pulse = Pulse(
            *(model.resolved_interventions[0].actions, np.arange(10), {}, model.values),
            *(model.initial, model.home, 0.5, 1.0, "model", model.patches),
        )
        rng = np.random.default_rng(1)
        counts = np.ravel([pulse.applied(np.zeros((1, 10), int), rng) for _ in range(8000)])
    else:
        counts = ibm.plan(model, ibm.Options(seed=1)).starts(range(8000)).ravel()
    scores = (counts - mean) / mean**0.5
    assert moment_z(scores, 0, 1) < Z < moment_z(scores, 0, 0.965**0.5)


def test_a_series_that_repeats_too_often_is_refused():
    with pytest.raises(LimitError, match=r"series\.v: .* the limit is 10,000,000"):
        solve(awkward("tiny-repeat"))


def with_mating(text):
    return patchpop.loads(awkward("two-sexes").to_toml().replace("F+M+1e-9", text))


@pytest.mark.parametrize("divisor", ["F+M+1e-9", "F+M+0.01"])
def test_growth_refuses_a_slope_that_ends_far_below_one_individual(divisor):
    with pytest.raises(
        InputError, match=r"reactions\[1\].rate keeps its slope at 0 only far below"
    ):
        meanfield.growth(with_mating(divisor), species="all")


def test_so_it_does_for_a_pulse():
    breeding = Intervention(at=1, every=1, apply=[Action("N -> 2 N", mean="N / (N + 1e-9)")])
    model = Model(until=5, species={"N": Species(initial=50, death=0.1)}, interventions=[breeding])
    with pytest.raises(InputError, match=r"interventions\[1\] keeps its slope"):
        meanfield.growth(model)


def test_but_not_for_an_allee_effect_or_for_crowding():
    assert meanfield.growth(with_mating("F+M+2"), species="all").growth_rate == pytest.approx(-0.5)
    crowded = Species(initial=50, birth=1, death="others(N) / 1e-4")
    assert meanfield.growth(Model(until=5, species={"N": crowded})).growth_rate == pytest.approx(1)


def test_growth_says_first_that_one_isolated_patch_gives_its_rate():
    moves = [Move("a", "b", 1), Move("b", "a", 1)]
    species = {"N": Species(initial=5, birth="r", death=1, moves=moves)}
    model = Model(patches=list("abc"), until=5, parameters={"r": [0, 0, 2]}, species=species)
    assert meanfield.growth(model).verdict.startswith("The growth rate is that of 1 of the 3")


TRANSFER = np.array([[0.9, 0.01, 0], [0.01, 0.9, 0.01], [0, 0.01, 0.9]])


def larvae(**keys):
    move = Move(**{"matrix": TRANSFER, "rows": "from", "rate": 1, "kernel": "weight"} | keys)
    species = {"N": Species(initial={"a": 1000}, moves=[move])}
    return Model(patches=list("abc"), until=1, species=species)


@pytest.mark.parametrize("kernel", ["weight", "weight * (1 + 0 * dest(N))"])
@pytest.mark.parametrize("survival", [1, 0.5])
def test_a_link_to_itself_counts_as_staying(kernel, survival):
    away = TRANSFER / TRANSFER.sum(axis=1, keepdims=True) * (1 - np.eye(3))
    expected = 1000 * expm(survival * away - np.diag(away.sum(axis=1)))[0]
    model = patchpop.loads(larvae(self_links=True, kernel=kernel, survival=survival).to_toml())
    assert solve(model).density[-1, 0].values == pytest.approx(expected, rel=1e-6)
    counts = final(simulate(model.replace(size=1e4), seed=1, points=2)).ravel()
    assert (np.abs(counts - 1e4 * expected) < Z * np.sqrt(1e4 * np.minimum(expected, 20))).all()


def test_a_dropped_diagonal_is_pointed_out():
    with pytest.warns(PatchpopWarning, match="diagonal.*self_links = true"):
        dropped = larvae()
    assert solve(dropped).density.equals(solve(larvae(self_links=False)).density)
    with pytest.raises(InputError, match="Add kernel"):
        larvae(self_links=True, kernel=None)


def test_a_kernel_of_distance_can_count_staying():
    move = Move(within=1, rate=1, kernel="2^-distance", self_links=True)
    model = Model(
        patches={"chain": 2}, until=1, species={"N": Species(initial=[1, 0], moves=[move])}
    )
    assert solve(model).density[-1, 0, 0] == pytest.approx((1 + np.exp(-2 / 3)) / 2)


@pytest.mark.parametrize(
    ("sets", "starts"),
    [
        (["area=min(area,500)", "area=max(area,200)"], [200, 300, 500]),
        (["area*=2", "area[1.1]=1", "area*=3"], [600, 3, 5400]),
        (["removed=1.10"], [0, 300, 900]),
        (["removed=[1.10, 007]"], [0, 300, 0]),
        (['removed=["1.1"]'], [100, 0, 900]),
        (["N.initial={1.10 = 5}"], [5, 0, 0]),
    ],
)
def test_sets_apply_in_order_and_ids_stay_text(sets, starts, tmp_path):
    species, areas = {"N": Species(initial="area")}, {"area": [100, 300, 900]}
    model = Model(patches=["1.10", "1.1", "007"], until=1, parameters=areas, species=species)
    model.save(path := tmp_path / "model.toml")
    assert chosen_model(str(path), sets, None, None, None).initial[0].tolist() == starts


@pytest.mark.verify
def test_a_parameter_named_like_a_figure_survives_saving(tmp_path):
    model = Model(until=1, parameters={"sd": 1}, species={"N": Species(initial=5, death="sd")})
    swept = experiments.sweep(model, table=pd.DataFrame({"sd": [0.1, 0.5]}), replicates=3, seed=1)
    patchpop.save_result(swept, tmp_path / "sweep.nc")
    ax = experiments.plot_sweep(patchpop.load_result(tmp_path / "sweep.nc"))
    assert list(ax.lines[0].get_xdata()) == [0.1, 0.5]


def test_a_map_has_the_flow_of_those_alive_at_the_end():
    solved = solve(awkward("evolved-flow"))
    end = solved.isel(time=-1)
    expected = float((end.density[0] * end.trait_mean[0]).sum())
    assert expected < 30 and flows_in(solved, 0, is_at_end=True).amounts == pytest.approx(
        [expected]
    )


def test_a_mean_flow_does_not_depend_on_where_the_output_times_crowd():
    species = {"N": Species(initial=1, death=1, moves=[Move(to="all", rate="t")])}
    model = Model(patches=["a", "b"], until=4, species=species)
    solved = solve(model, times=np.union1d(np.linspace(0, 0.01, 300), np.linspace(0, 4, 41)))
    mean = 2 * (1 - 5 * np.exp(-4)) / 4
    assert flows_in(solved, 0, is_at_end=False).amounts == pytest.approx([mean], rel=0.01)
