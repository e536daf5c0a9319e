"""Growth when rare, against published values, closed forms, dense eigenvalues and runs."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy.integrate import solve_ivp

import patchpop
from meanfield import growth
from meanfield.markov.perron import leading_mode
from patchpop import InputError, Intervention, Model, Move, Predation, Reaction, Species
from tests.support.exact import ALPHA
from tests.support.models import awkward, changed, one_patch
from tests.support.references import (
    FIVE_DECIMALS,
    SEVEN_DECIMALS,
    SIX_DECIMALS,
    epidemics,
    invasion,
)


def test_a_closed_epidemic():
    found = growth(awkward("closed-epidemic"), species="I")
    expected = epidemics.closed_epidemic_invasion()
    assert (found.growth_rate, found.R0) == pytest.approx(expected, abs=SIX_DECIMALS)
    assert found.residents == pytest.approx({"S": 2})
    assert found.colony_number is None
    edge = growth(awkward("closed-epidemic").replace(dI=6), species="I")
    assert (edge.R0, edge.grows) == (pytest.approx(1), None)


def test_the_faster_disperser_cannot_invade():
    def kind(rate):
        return Species(initial=1, birth="m", death="slow + fast", moves=[Move(to="all", rate=rate)])

    species = {"slow": kind(0.5), "fast": kind(2)}
    model = Model(patches=["rich", "poor"], until=60, parameters={"m": [3, 1]}, species=species)
    assert growth(model, species=["fast"]).growth_rate == pytest.approx(
        invasion.disperser_growth(resident=0.5, invader=2), abs=SEVEN_DECIMALS
    )
    assert growth(model, species="slow").grows


def test_two_sinks():
    model = awkward("two-sinks")
    found = growth(model)
    exponent = invasion.two_sinks_exponent(rate=0.3)
    assert (found.growth_rate, found.period) == (pytest.approx(exponent, abs=SEVEN_DECIMALS), 10)
    assert found.table.importance.tolist() == pytest.approx([0.5, 0.5])
    for edge in invasion.two_sinks_edges():
        assert growth(model.replace(m=edge)).growth_rate == pytest.approx(0, abs=SIX_DECIMALS)
    assert growth(model, aggregated=True).growth_rate == pytest.approx(-0.25)


def test_a_yearly_census():
    model = awkward("trout-census")
    limit, slow, slower = map(invasion.trout_multiplier, (0, 1, 10))
    assert growth(model, aggregated=True).multiplier == pytest.approx(limit, abs=SEVEN_DECIMALS)
    for epsilon, multiplier in ((1e-6, limit), (1, slow), (10, slower)):
        assert growth(model.replace(epsilon=epsilon)).multiplier == pytest.approx(
            multiplier, abs=SIX_DECIMALS
        )
    with pytest.raises(InputError, match="--species J,A"):
        growth(model, species="J")


def three(birth, death, rates, **parameters):
    moves = [Move(str(a), str(b), rate) for (a, b), rate in rates.items()]
    species = {"N": Species(initial=1, birth=birth, death=death, moves=moves)}
    return Model(patches=["1", "2", "3"], until=10, parameters=parameters, species=species)


ROW = {(1, 2): 0.6, (2, 1): 0.1, (2, 3): 0.3, (3, 2): 0.2}


def test_shares_and_importance():
    r = [0.5, -0.2, -0.1]
    found = growth(three("1 + r", 1, ROW, r=r))
    rate, shares, importance = invasion.network_mode(r, ROW)
    assert found.growth_rate == pytest.approx(rate, abs=SEVEN_DECIMALS)
    rows = found.to_dict()["patches"]
    assert [row["patch"] for row in rows] == ["1", "2", "3"]
    assert [row["share"] for row in rows] == pytest.approx(shares, abs=SIX_DECIMALS)
    assert found.table.importance.tolist() == pytest.approx(importance, abs=SIX_DECIMALS)


@pytest.mark.parametrize("aggregated", [False, True])
@pytest.mark.verify
def test_with_seasons_importance_is_still_the_derivative(aggregated):
    model = three("r * (1 + sin(2 * pi * t / 3 + r))", "d", ROW, r=[2, 1, 0.5], d=[1, 1, 1])
    model = changed(
        model, interventions=[{"at": 7, "every": 2, "patch": "1", "set": {"N": "N / 2"}}]
    )
    found = growth(model, aggregated=aggregated)
    less = growth(model.replace({"d[2]": 1 - 1e-5}), aggregated=aggregated)
    slope = (less.growth_rate - found.growth_rate) / 1e-5
    assert found.period == 6
    assert found.table.set_index("patch").importance["2"] == pytest.approx(slope, rel=1e-3)
    ends = patchpop.solve(model.replace(until=126), aggregated=aggregated, times=[120, 126])
    before, after = ends.density.sum(["species", "patch"]).values
    assert found.multiplier == pytest.approx(after / before, rel=1e-5)


def test_a_predator_among_seasonal_prey():
    species = {"N": Species(initial=1, birth="2 + 2 * sin(t)", death="N"), "P": Species(death=0.5)}
    model = Model(until=5, species=species, predation=[Predation("P", "N", "N / (1 + N)", 1)])

    def change(t, y):
        return [y[0] * (2 + 2 * np.sin(t) - y[0]), y[0] / (1 + y[0]) - 0.5]

    gains = solve_ivp(
        change, (0, 20 * np.pi), [1, 0], t_eval=[18 * np.pi, 20 * np.pi], rtol=1e-11
    ).y[1]
    assert growth(model, species="P").growth_rate == pytest.approx(
        np.diff(gains)[0] / (2 * np.pi), 1e-5
    )


@pytest.mark.parametrize("patches", [100, 700])
def test_seasons_on_a_landscape(patches):
    r = np.where(np.arange(patches) == 40, 2.0, 0.5)
    species = Species(
        birth="r * (mod(t, 2) < 1)", death=0.6, moves=[Move(to="neighbours", rate=0.3)]
    )
    model = Model(patches={"ring": patches}, until=1, parameters={"r": r}, species={"N": species})
    # Far patches hardly matter, so a ring of 80 has the same exponent.
    moves = 0.3 * (np.roll(np.eye(80), 1, 0) + np.roll(np.eye(80), -1, 0) - 4 * np.eye(80))
    multiplier = np.abs(
        linalg.eigvals(linalg.expm(moves + np.diag(r[:80])) @ linalg.expm(moves))
    ).max()
    found = growth(model)
    assert (found.multiplier, found.table.patch[0]) == (pytest.approx(multiplier), "41")


def test_stages_of_an_infection():
    reactions = [
        ("S + I -> E + I", "0.003 * S * I"),
        ("E -> I", "2 * E"),
        ("I -> S", "I"),
        ("E -> S", "E"),
    ]
    species = {"S": Species(initial=900), "E": Species(initial=40), "I": Species(initial=60)}
    model = Model(until=5, species=species, reactions=[Reaction(*each) for each in reactions])
    found = growth(model, species="I,E")
    assert (found.R0, found.growth_rate) == pytest.approx((2, np.sqrt(7) - 2))
    with pytest.raises(InputError, match=r"reactions\[2\].rate makes I .*--species E,I"):
        growth(model, species="I")


def test_a_long_river_with_drift():
    down, up = (
        {"from": list(map(str, a)), "to": list(map(str, b))}
        for a, b in ((range(1, 900), range(2, 901)), (range(2, 901), range(1, 900)))
    )
    moves = [Move(links=down, rate=4), Move(links=up, rate=0.25)]
    ends = {"edge": [0.25, *[0] * 898, 4]}  # so that all lose as much
    species = {"N": Species(birth=3, death="edge", moves=moves)}
    found = growth(Model(patches={"chain": 900}, until=1, parameters=ends, species=species))
    assert found.growth_rate == pytest.approx(3 - 4.25 + 2 * np.cos(np.pi / 901), abs=1e-9)
    assert found.table.patch[0] in ("450", "451")


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 9), st.floats(0.05, 0.6), st.booleans())
def test_the_leading_mode_of_any_network(seed, count, density, ties):
    rng = np.random.default_rng(seed)
    matrix = rng.exponential(size=(count, count)) * (rng.random((count, count)) < density)
    np.fill_diagonal(matrix, rng.integers(0, 2, count) if ties else rng.normal(size=count))
    mode = leading_mode(matrix)
    assert mode.value == pytest.approx(linalg.eigvals(matrix).real.max(), abs=1e-9)
    np.testing.assert_allclose(mode.shares @ matrix, mode.value * mode.shares, atol=1e-9)
    assert mode.shares.min() >= 0 and mode.importance.sum() == pytest.approx(1)
    if mode.ties == 1:
        nudged = linalg.eigvals(matrix + np.diag(np.arange(count) * 1e-8)).real.max()
        assert (nudged - mode.value) / 1e-8 == pytest.approx(
            mode.importance @ np.arange(count), abs=1e-3
        )


CROWDED = "0.7 + 0.3 * others(N) / K"
TRIANGLE = {(1, 2): 0.05, (1, 3): 0.02, (2, 1): 0.04, (2, 3): 0.06, (3, 1): 0.01, (3, 2): 0.03}


def test_the_colony_number_of_three_patches():
    expected = invasion.colony_number([2, 5, 10], TRIANGLE)
    assert growth(three(1, CROWDED, TRIANGLE, K=[2, 5, 10])).colony_number == pytest.approx(
        expected, abs=SIX_DECIMALS
    )
    varying = {link: f"{rate} * (N > 0) * (1 + dest(N))" for link, rate in TRIANGLE.items()}
    assert growth(three(1, CROWDED, varying, K=[2, 5, 10])).colony_number == pytest.approx(
        expected, abs=SIX_DECIMALS
    )
    vast = growth(three(1, CROWDED, TRIANGLE, K=[2, 5, 10]).replace(size=1e6))
    assert (vast.colony_number, vast.persists) == (None, True)


def islands(leaving, patches=400):
    moves = [Move(to="all", rate=leaving, kernel=1)]
    species = {"N": Species(initial=3, birth=1, death=CROWDED, moves=moves)}
    return Model(patches={"ring": patches}, until=600, parameters={"K": 3}, species=species)


def test_the_colony_number_overrules_the_ode():
    rates = (0.0917, 0.1834, invasion.island_threshold())
    few, many, edge = (growth(islands(rate)) for rate in rates)
    assert [each.growth_rate for each in (few, many)] == pytest.approx([0.3, 0.3])
    expected = [invasion.island_colony_number(rate) for rate in rates[:2]]
    assert [few.colony_number, many.colony_number] == pytest.approx(expected, abs=FIVE_DECIMALS)
    assert edge.colony_number == pytest.approx(1, abs=FIVE_DECIMALS)
    assert (few.persists, many.persists) == (False, True)
    assert growth(islands(0.1834, 10)).persists is None
    ring = Species(birth=1, death=CROWDED, moves=[Move(to="neighbours", rate=0.0917)])
    assert growth(replace(islands(1), species={"N": ring})).persists is None
    assert growth(patchpop.load("two-patch-logistic").replace(size=1e6)).persists
    assert "disagrees" in str(few) and "Believe the colony number" in str(few)


@pytest.mark.verify
def test_runs_cross_the_threshold_with_the_colony_number():
    """From one individual, the line of colonies is a branching process while the landscape is empty."""
    alive = {}
    for leaving in (0.0917, 0.1834):
        runs = patchpop.simulate(
            islands(leaving), replicates=10, points=2, seed=1, totals_only=True
        )
        alive[leaving] = int((runs.counts[:, -1] > 0).sum())
    assert alive == {0.0917: 0, 0.1834: 10}
    # Leavers who all die are counted as a second species, and number what one colony would found.
    edge = invasion.island_threshold()
    reactions = [Reaction("N -> L", edge, per_capita=True)]
    species = {"N": Species(initial=1, birth=1, death=CROWDED), "L": Species()}
    colony = Model(until=3000, parameters={"K": 3}, species=species, reactions=reactions)
    left = patchpop.simulate(colony, replicates=200_000, points=2, seed=1).counts[:, -1, 1, 0]
    assert stats.ttest_1samp(left, growth(islands(edge, 40)).colony_number).pvalue > ALPHA
    assert stats.ttest_1samp(left, growth(islands(0.14, 40)).colony_number).pvalue < ALPHA


def test_what_has_no_plain_answer():
    once = changed(one_patch(birth=2, death=1), interventions=[{"at": 0.5, "set": {"N": 0}}])
    assert (growth(once).grows, growth(once).persists, growth(once).R0) == (True, None, 2)
    source = three("r", 1, {(1, 2): 0.1, (2, 3): 1}, r=[2, 0, 0]).replace({"N.initial[1]": 0})
    assert growth(source).persists is None and "Nobody can get" in str(growth(source))
    assert growth(one_patch(birth=2, death="1 + others(N)")).persists is None
    immortal = growth(one_patch(birth=2, death="others(N)"))
    assert immortal.R0 is None and "never die" in str(immortal)
    wiped = changed(
        once, interventions=[{"at": 1, "every": 1, "apply": [{"equation": "N ->", "chance": 1}]}]
    )
    assert (growth(wiped).multiplier, growth(wiped).to_dict()["growth_rate"]) == (0, None)
    for model, message in (
        (one_patch(birth="1 + t"), "never repeats"),
        (one_patch(birth="2 + sin(t) + sin(pi * t)"), "never repeats"),
        (one_patch(birth="sin(t)^2 + (t > 30)"), "never repeats"),
        (one_patch(reactions=[("-> N", 1)]), "does not stay rare"),
        (one_patch(birth="N^-0.5"), "not proportional"),
        (one_patch(birth="age"), "takes no ages"),
        (patchpop.load("random-growth"), "takes no traits"),
    ):
        with pytest.raises(InputError, match=message):
            growth(model)
    stocked = Intervention(at=1, every=1, set={"N": "N + 1"})
    with pytest.raises(InputError, match="does not stay rare"):
        growth(Model(until=3, species={"N": Species(death=1)}, interventions=[stocked]))


@pytest.mark.verify
def test_others_that_cycle_are_refused():
    species = {
        "N": Species(initial=2, birth=1),
        "P": Species(initial=1, death=1),
        "Q": Species(birth="N"),
    }
    model = Model(until=10, species=species, predation=[Predation("P", "N", "N", 1)])
    with pytest.raises(InputError, match=r"the others \(N, P\) reach no stable state"):
        growth(model, species="Q")
