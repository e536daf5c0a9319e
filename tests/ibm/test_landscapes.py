"""Landscapes in the engines: master equations, every way of writing two patches, and occupancy."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import experiments
import ibm
import patchpop
from patchpop import InputError, Landscape, Model, Move, Species, Trait
from tests.support.exact import ALPHA, Z, final, fit, master_equation, mean_z

POINTS = {"a": (0, 0), "b": (3, 4), "c": (3, 0), "d": (9, 4)}
AREAS = [1, 2, 3, 1.5]


def network(**species):
    patches = pd.DataFrame(POINTS.values(), list(POINTS), ["x", "y"]).assign(area=AREAS)
    moves = [
        Move(within=6, rate="m * dest(area) * exp(-distance / 4) * (1 + N / 4)"),
        Move(from_="d", to="all", rate="0.3 / (1 + dest(N))"),
    ]
    rates = {"birth": "0.4", "death": "c * total(others(N)) / area", "moves": moves, **species}
    return Model(
        patches=patches,
        until=0.5,
        parameters={"m": 1, "c": 0.2},
        species={"N": Species(initial=[3, 0, 0, 1], **rates)},
    )


def network_transitions(*state):
    def changed(gone=None, come=None):
        return tuple(n - (i == gone) + (i == come) for i, n in enumerate(state))

    for i, (n, here) in enumerate(zip(state, POINTS.values(), strict=True)):
        yield 0.4 * n, changed(come=i)
        yield 0.2 * n * (sum(state) - 1) / AREAS[i], changed(gone=i)
        for j, there in enumerate(POINTS.values()):
            distance = np.hypot(*np.subtract(here, there))
            near = AREAS[j] * np.exp(-distance / 4) * (1 + n / 4) * (distance <= 6)
            yield n * (near + (i == 3) * 0.3 / (1 + state[j])) * (i != j), changed(i, j)


@pytest.mark.verify
@pytest.mark.parametrize(
    "options",
    [{}, {"occupancy": True}, pytest.param({"individuals": True}, marks=pytest.mark.verify)],
    ids=["unrolled", "tree", "individuals"],
)
def test_a_small_network_matches_its_master_equation(options):
    exact = master_equation((3, 0, 0, 1), network_transitions, 0.5, most=13)

    def p_value(**change):
        return fit(
            final(
                ibm.simulate(
                    network().replace(**change), replicates=25_000, seed=1, points=2, **options
                )
            ),
            exact,
        )

    assert p_value() > ALPHA > max(p_value(m=1.15), p_value(c=0.23))


def ways_of_writing(folder):
    (folder / "p.csv").write_text("id,x,y\n1,0,0\n2,3,4\n")
    (folder / "l.csv").write_text("from,to,weight\n2,1,1\n1,2,3\n")
    (folder / "m.csv").write_text(",2,1\n2,0,3\n1,1,0\n")
    table, graph = (
        Landscape(file=folder / "p.csv", id="id", x="x", y="y"),
        nx.DiGraph([(1, 2, {"weight": 3}), (2, 1)]),
    )
    shapes = [Landscape(**{shape: 2}) for shape in ("ring", "chain", "tree")] + [
        Landscape(grid=[2, 1])
    ]
    return [
        (["1", "2"], [Move("1", "2", 3), Move("2", "1", 1)]),
        (["1", "2"], [Move(to="all", rate="leave")]),
        *((shape, [Move(to="neighbours", rate="leave * distance")]) for shape in shapes),
        (table, [Move(within=5, rate="15 / dest(leave) / distance")]),
        (table, [Move(links=folder / "l.csv", rate="weight")]),
        (table, [Move(matrix=folder / "m.csv", rows="to", rate="weight")]),
        (table, [Move(matrix=np.array([[9, 3], [1, 9]]), rows="from", rate="weight")]),
        (pd.DataFrame(index=[1, 2]), [Move(links=pd.read_csv(folder / "l.csv"), rate="weight")]),
        (graph, [Move(to="neighbours", rate="weight")]),
    ]


@pytest.mark.verify
def test_two_patches_give_one_distribution_however_they_are_written(tmp_path, kernel):
    def transitions(a, b):
        yield from (
            (3 * a, (a - 1, b + 1)),
            (b, (a + 1, b - 1)),
            (0.5 * a, (a - 1, b)),
            (0.2 * b, (a, b - 1)),
        )

    exact = master_equation((4, 1), transitions, 0.5)
    for patches, moves in ways_of_writing(tmp_path):
        species = {"N": Species(initial=[4, 1], death="d", moves=moves)}
        model = Model(
            patches=patches,
            until=0.5,
            parameters={"leave": [3, 1], "d": [0.5, 0.2]},
            species=species,
        )
        assert patchpop.loads(model.to_toml()) == model
        right, wrong = (
            final(ibm.simulate(model.replace(epsilon=e), replicates=10_000, seed=2, points=2))
            for e in (1, 1.2)
        )
        assert fit(right, exact) > ALPHA / 12 > fit(wrong, exact)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 4000),
        pytest.param({"individuals": True}, 4000, marks=pytest.mark.verify),
        ({"method": "mesa"}, 250),
    ],
)
def test_turnover_is_counted_at_the_events(options, count):
    moves = [Move("a", "b", 3), Move("b", "a", 1)]
    model = Model(patches=["a", "b"], until=2, species={"N": Species(initial=[1, 0], moves=moves)})
    # One walker is in a with chance (1 + 3 exp(-4 t)) / 4.
    in_a = (2 + 0.75 * (1 - np.exp(-8))) / 4

    def worst(epsilon):
        runs = ibm.simulate(
            model.replace(epsilon=epsilon),
            replicates=count,
            seed=3,
            points=2,
            occupancy=True,
            **options,
        )
        assert np.allclose(runs.time_occupied.sum("patch"), 1) and (runs.occupied == 0.5).all()
        assert (runs.occupied_at_end == (final(runs) > 0)).all()
        seen = (runs.time_occupied[:, 0, 0], runs.extinctions[:, 0, 0], runs.colonisations[:, 0, 0])
        return max(
            mean_z(values, mean)
            for values, mean in zip(seen, (in_a / 2, 3 * in_a, 2 - in_a), strict=True)
        )

    assert worst(1) < Z < worst(1.1 if count > 1000 else 1.5)


def test_a_walker_among_thousands_of_patches():
    leave = np.random.default_rng(4).uniform(0.5, 2, 5000)
    walker = Species(
        initial={"4097": 1}, moves=[Move(within=2, rate="leave * dest(leave) / distance")]
    )
    model = Model(
        patches=Landscape(ring=5000), until=0.3, parameters={"leave": leave}, species={"N": walker}
    )
    near = np.arange(4096 - 30, 4096 + 31)
    apart = np.abs(near[:, None] - near)
    rates = np.outer(leave[near], leave[near]) / np.maximum(apart, 1) * ((apart > 0) & (apart <= 2))
    expected = 20_000 * linalg.expm((rates - np.diag(rates.sum(axis=1))) * 0.3)[30]
    exact = {(patch,): chance / 20_000 for patch, chance in zip(near, expected, strict=True)}
    crowd = model.replace({"N.initial": {"4097": 20_000}})
    right, wrong = (
        final(ibm.simulate(crowd.replace(epsilon=e), seed=4, points=2))[0, 0] for e in (1, 1.1)
    )
    assert (
        fit(np.repeat(range(5000), right), exact)
        > ALPHA
        > fit(np.repeat(range(5000), wrong), exact)
    )


def test_totals_only_keeps_the_same_runs():
    model = patchpop.load("ponds").replace(until=3)
    whole = ibm.simulate(model, replicates=3, points=3, seed=5)
    totals = ibm.simulate(model, replicates=3, points=3, seed=5, totals_only=True, occupancy=True)
    assert (totals.counts.values[..., 0] == whole.counts.sum("patch")).all()
    assert patchpop.table(totals, "occupancy").equals(patchpop.table(whole, "occupancy"))
    assert np.allclose(whole.occupied, (whole.counts > 0).mean("patch"))
    assert whole.extinctions.sum() > (np.diff(1 * (whole.counts.values > 0), axis=1) < 0).sum()
    assert len(experiments.plot(totals).axes) == 4
    with pytest.raises(InputError, match="totals only"):
        experiments.plot_heatmap(totals)


def test_the_code_does_not_grow_with_the_landscape():
    def source(count):
        species = Species(
            death="total(N)", moves=[Move(to="neighbours", rate="dest(N)"), Move(to="all", rate=1)]
        )
        return ibm.methods.counts.program(
            Model(patches=Landscape(chain=count), until=1, species={"N": species})
        ).source.special

    assert source(20) == source(400)


def test_a_per_patch_trait_has_a_stated_limit():
    species = {"N": Species(traits={"r": Trait(1, per_patch=True)})}
    with pytest.raises(InputError, match=r"limit is 500.*on-arrival"):
        Model(patches=Landscape(ring=501), until=1, species=species)


@pytest.mark.verify
def test_commands_keep_users_names_as_text(command, tmp_path):
    (tmp_path / "p.csv").write_text("id,x,y\n=1+1,0,0\n$x$,1,0\n<b>,0,1\n$\\oops{$,1,1\n")
    (tmp_path / "m.toml").write_text(
        'until = 2\n[patches]\nfile = "p.csv"\nid = "id"\nx = "x"\ny = "y"\n'
        '[species.N]\ninitial = 1\ndeath = 0.5\nmoves = [{ to = "all", rate = "1 / distance" }]\n'
    )
    command(
        "run",
        "m.toml",
        "--points",
        3,
        "--occupancy",
        "o.csv",
        "--occupied",
        "t.csv",
        *(f"--out=r.{e}" for e in ("nc", "html", "gif", "svg")),
    )
    assert "is an input" in command("run", "m.toml", "--occupancy", "p.csv", status=2).stderr
    (tmp_path / "p.csv").unlink()  # the result stands without it
    command("plot", "r.nc", "--kind", "turnover", "--out", "again.csv", "--out", "again.png")
    assert (tmp_path / "again.csv").read_text() == (tmp_path / "o.csv").read_text()
    assert pd.read_csv(tmp_path / "o.csv")["patch"].tolist() == ["'=1+1", "$x$", "<b>", "$\\oops{$"]
    assert pd.read_csv(tmp_path / "t.csv")["mean"][0] == 1
    assert (
        "<b>" not in (tmp_path / "r.html").read_text()
        and "The map of N" in (tmp_path / "r.html").read_text()
    )
    assert (tmp_path / "r.gif").read_bytes().startswith(b"GIF89a")


def test_new_copies_a_landscapes_table(tmp_path):
    assert patchpop.load(patchpop.new(tmp_path / "mine.toml", "ponds")) == patchpop.load("ponds")
    assert (tmp_path / "mine.csv").exists()


def test_habitat_by_a_condition():
    species = {"N": Species(initial=2, lives_in="K > 2", moves=[Move(to="all", rate=0)])}
    model = Model(
        patches=Landscape(chain=4), until=1, parameters={"K": [1, 3, 3, 2]}, species=species
    )
    assert model.replace({"N.initial[3]": 5}).initial.tolist() == [[0, 2, 5, 0]]
    assert patchpop.table(ibm.simulate(model), "occupied")["mean"].min() == 1
