"""Kernels, death on the way, removed patches and scaled values, against equations written by hand."""

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import patchpop
from patchpop import (
    AggregationError,
    InputError,
    Intervention,
    Model,
    Move,
    PatchpopWarning,
    Species,
)
from patchpop.model.written.overrides import parse_assignment
from tests.support.exact import ALPHA, final, fit, master_equation
from tests.support.models import ENGINES, WATCHING, changed

PLACES, AREA = np.array([0.0, 1, 3]), np.array([1.0, 2, 4])
GAPS = np.abs(PLACES[:, None] - PLACES)
KERNEL, SURVIVAL = "dest(area) * exp(-distance / scale)", "exp(-distance / 4)"


def ponds(initial=(3, 1, 0), **keys):
    move = {"to": "all", "rate": 1.5, "kernel": KERNEL, "survival": SURVIVAL} | keys
    return Model(
        patches={"id": ["a", "b", "c"], "x": PLACES, "y": [0, 0, 0]},
        until=1,
        parameters={"area": AREA, "scale": 2},
        species={"N": Species(initial=initial, moves=[Move(**move)])},
    )


def rates(weights=AREA, scale=2, reach=4):
    """Of arriving `[from, to]`, and of dying on the way."""
    kernel = weights * np.exp(-GAPS / scale) * (GAPS > 0)
    leaving = 1.5 * kernel / kernel.sum(axis=1, keepdims=True)
    return leaving * np.exp(-GAPS / reach), (leaving * (1 - np.exp(-GAPS / reach))).sum(axis=1)


def law(rates_in):
    def transitions(*state):
        arriving, dying = rates_in(np.array(state))
        for here, step in enumerate(np.eye(3, dtype=int)):
            yield state[here] * dying[here], tuple((state - step).tolist())
            for there, rate in enumerate(arriving[here]):
                yield (
                    state[here] * rate,
                    tuple((state - step + np.eye(3, dtype=int)[there]).tolist()),
                )

    return master_equation((3, 1, 0), transitions, 1)


@pytest.mark.parametrize("options", ENGINES)
def test_a_kernel_and_a_survival_on_each_engine(options):
    ends = final(patchpop.simulate(ponds(), replicates=6000, points=2, seed=1, **options))
    assert fit(ends, law(lambda _: rates())) > ALPHA
    assert fit(ends, law(lambda _: rates(reach=5))) < ALPHA
    assert fit(ends, law(lambda _: rates(scale=4))) < ALPHA


@pytest.mark.verify
@pytest.mark.parametrize("options", WATCHING)
def test_a_kernel_that_follows_the_densities(options):
    model = ponds(kernel=f"{KERNEL} / (1 + dest(N))^2")
    ends = final(patchpop.simulate(model, replicates=4000, points=2, seed=1, **options))
    assert fit(ends, law(lambda n: rates(AREA / (1 + n) ** 2))) > ALPHA
    assert fit(ends, law(lambda _: rates())) < ALPHA


def solved(rates_at, start=(3, 1, 0), span=(0, 1)):
    def change(time, n):
        arriving, dying = rates_at(time, n)
        return n @ arriving - n * (arriving.sum(axis=1) + dying)

    return solve_ivp(change, span, np.array(start, float), rtol=1e-10, atol=1e-12).y[:, -1]


def times(factor, both):
    return [factor * each for each in both]


@pytest.mark.parametrize(
    ("keys", "rates_at"),
    [
        ({}, lambda t, n: rates()),
        ({"rate": "1.5 * (1 + t)"}, lambda t, n: times(1 + t, rates())),
        ({"kernel": f"{KERNEL} / (1 + dest(N))"}, lambda t, n: rates(AREA / (1 + n))),
        ({"survival": "exp(-distance / (4 + t))"}, lambda t, n: rates(reach=4 + t)),
        (
            {"kernel": None, "rate": "dest(N)", "survival": 0.75},
            lambda t, n: (0.75 * n * (GAPS > 0), 0.25 * (n.sum() - n)),
        ),
    ],
)
def test_the_ode_and_its_export(keys, rates_at, tmp_path):
    exported = patchpop.load(patchpop.export(ponds(**keys), tmp_path / "a.xml"))
    for model in (ponds(**keys), exported):
        end = patchpop.solve(model, points=2).density[-1].values.ravel()
        np.testing.assert_allclose(end, solved(rates_at), rtol=1e-6)


def test_those_who_leave_share_out_what_is_left():
    without_b = (
        times(np.array([1, 0, 1])[:, None], rates(AREA * [1, 0, 1])[:1])[0],
        rates(AREA * [1, 0, 1])[1],
    )
    expected = solved(lambda t, n: without_b, (3, 0, 0))
    for removed in (["b"], "b", "area == 2"):
        end = patchpop.solve(ponds().replace(removed=removed), points=2).density[-1, 0]
        np.testing.assert_allclose(end, expected, rtol=1e-6)
    assert ponds().replace(removed="a; b").replace(removed=[]) == ponds()
    content = ponds().to_dict()
    content["species"]["N"]["lives_in"] = "area > 0"
    drained = [{"at": 0, "patch": "b", "set": {"area": 0}}]
    end = patchpop.solve(changed(Model.from_dict(content), interventions=drained), points=2)
    np.testing.assert_allclose(end.density[-1, 0], expected, rtol=1e-6)


def test_nothing_reaches_a_removed_patch():
    species = {"N": Species(initial=[4, 4], moves=[Move("a", "b", 5)])}
    stocking = Intervention(at=0.5, patch="b", set={"N": 9})
    model = Model(
        patches=["a", "b"], until=1, species=species, interventions=[stocking], removed=["b"]
    )
    assert patchpop.simulate(model, seed=1).counts[0, -1, 0].values.tolist() == [4, 0]
    with pytest.raises(InputError, match="removed: unknown patch 'bb'"):
        model.replace(removed="bb")
    with pytest.raises(InputError, match="leaves N no patch"):
        model.replace(removed="a,b")


def test_aggregation_says_what_fast_lethal_moves_imply():
    with pytest.raises(AggregationError, match=r"survival: .*die at once.*1 - epsilon"):
        patchpop.aggregate(ponds())
    model = ponds(survival="1 - epsilon * distance / 10")
    leaving = rates(reach=np.inf)[0]
    values, vectors = np.linalg.eig(leaving.T)
    shares = vectors[:, values.real.argmax()].real
    death = shares @ (leaving * GAPS / 10).sum(axis=1) / shares.sum()
    assert patchpop.aggregate(model).change([1.0]) == pytest.approx([-death])
    formula = patchpop.aggregate(model.replace(scale=7), symbolic=True).equations["N"]
    numbers = {"N": 1, "scale": 2, "area[a]": 1, "area[b]": 2, "area[c]": 4}
    assert float(formula.subs({sympy.Symbol(k): v for k, v in numbers.items()})) == pytest.approx(
        -death
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"survival": "distance"},
            r"survival: is 3 from patch 'a' to 'c'. Keep it between 0 and 1",
        ),
        ({"kernel": "2 - distance"}, r"kernel: is -1 from patch 'a' to 'c'"),
        ({"rate": "distance"}, r"rate: with a kernel it is the whole rate of leaving"),
    ],
)
def test_bad_kernels(keys, message):
    with pytest.raises(InputError, match=message):
        ponds(**keys)


def test_a_steep_kernel_sends_all_to_the_nearest():
    model = ponds((0, 0, 5), kernel="dest(area) * exp(-1000 * distance)", survival=None)
    assert patchpop.solve(model, points=2).density[-1, 0, 2] == pytest.approx(5 * np.exp(-1.5))


def test_nobody_leaves_a_patch_with_no_way_out():
    with pytest.warns(PatchpopWarning, match="1 of the patches have no other within 1.5"):
        model = ponds((0, 0, 5), to=None, within=1.5)
    for each in (model, ponds((0, 0, 5), kernel="distance < 1.5")):
        assert patchpop.solve(each, points=2).density[-1, 0, 2] == pytest.approx(5)


@pytest.mark.parametrize(
    ("assignment", "area", "leaving"),
    [
        ("area*=0.5", [0.5, 1, 2], 1.5),
        ("area[b] *= 3", [1, 6, 4], 1.5),
        ("area=area / 2 + area[a]", [1.5, 2, 3], 1.5),
        ("N.moves[1].rate=0.2", AREA, 0.2),
        ("N.moves.rate*=2", AREA, 3),
    ],
)
def test_setting_rates_and_scaling_columns(assignment, area, leaving):
    model = ponds(survival=None).replace(dict([parse_assignment(assignment)]))
    np.testing.assert_allclose(model.values["area"], area)
    assert model.processes[0].rate.values.sum() == pytest.approx(3 * leaving)


def test_a_one_way_landscape_is_not_called_broken_up():
    links = {"from": ["1", "2", "1", "2"], "to": ["2", "1", "3", "4"]}
    species = {"N": Species(initial=1, death=1, moves=[Move(links=links, rate=1)])}
    printed = str(patchpop.aggregate(Model(patches={"chain": 4}, until=1, species=species)))
    assert "It is connected" in printed and "2 dead ends (3, 4)" in printed
    assert "never mix" not in printed
