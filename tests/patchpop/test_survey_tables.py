"""Surveys in the layouts that people keep."""

import warnings

import numpy as np
import pandas as pd
import pytest

import patchpop
from patchpop import InputError, Model, Observed, PatchpopWarning, SlipWarning, Species, simulate


@pytest.fixture
def surveyed(tmp_path):
    def build(text, patches=("a", "b"), species="N", **keys):
        (path := tmp_path / "seen.csv").write_text(text)
        keys = {"kind": "count"} | keys
        return Model(
            patches=patches,
            until=3,
            species={name: Species(initial=2) for name in species},
            observed=Observed(file=path, **keys),
        )

    return build


def seen(model, name="N"):
    """Each survey, after the model has been saved and read again."""
    return [
        (each.time, each.patches is None or each.patches.tolist(), each.values.tolist())
        for each in patchpop.loads(model.to_toml()).surveys[name]
    ]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("Site,2000,2001\na,1,NA\nb,3,4", {"patch": "Site"}),
        ("Site,2000,2001\na,1,NA\nb,3,4", {"patch": "Site", "columns": {"N": "2000"}}),
        ("patch,Area,X2001,X2000\nb,9,4,3\na,9,,1", {}),
        ("2000\t2001\r1\tNA\r3\t4", {"patch": False}),
        ("patch,Nests 2000,Nests_2001,Eggs 2000\na,1,,7\nb,3,4,7", {"columns": {"N": "Nests"}}),
        ("patch,2000-05-01,2001-05-01\na,1,\nb,3,4", {"origin": None, "unit": "year"}),
    ],
)
def test_a_column_for_each_year(surveyed, text, keys):
    first, second = seen(surveyed(text, wide=True, **{"origin": 2000} | keys))
    assert sorted(zip(*first[1:], strict=True)) == [(0, 1), (1, 3)] and first[0] == 0
    assert second == (1, [1], [4])


def test_one_survey_with_no_time(surveyed):
    assert seen(surveyed("patch,n\nb,5", columns={"N": "n"}, at=2002, origin=2000)) == [
        (2, [1], [5])
    ]
    assert seen(surveyed("n\n0\n5", columns={"N": "n"}, at=1, patch=False)) == [(1, [0, 1], [0, 5])]


TREATMENTS = "time,Kind,Jar,n\n1,hare,Alone,5\n1,lynx,Mixed,2\n1,hare,Mixed,3\n2,hare,Mixed,4"


def test_several_treatments_and_species_in_one_file(surveyed):
    kinds = {"N": "hare", "P": "lynx"}
    columns = {name: {"column": "n", "where": {"Kind": kind}} for name, kind in kinds.items()}
    model = surveyed(TREATMENTS, ["jar"], "NP", columns=columns, where={"Jar": "mixed"})
    assert seen(model) == [(1, True, [3]), (2, True, [4])] and seen(model, "P") == [(1, True, [2])]


def test_a_mistyped_treatment_is_not_dropped_in_silence(surveyed):
    text, columns = "time,Jar,n\n1,Mixed,2\n2,Mixed.,4\n2,Alone,9", {"N": "n"}
    with pytest.warns(PatchpopWarning, match="leaves out the rows whose Jar is 'Mixed.'"):
        surveyed(text, ["jar"], columns=columns, where={"Jar": "Mixed"})
    both = surveyed(text, ["jar"], columns=columns, where={"Jar": ["Mixed", "Mixed."]})
    assert seen(both) == [(1, True, [2]), (2, True, [4])]


def test_treatments_are_not_pooled_in_silence(surveyed):
    with pytest.warns(PatchpopWarning, match="rows 2, 3 .* differ in Kind, Jar.*where"):
        surveyed(TREATMENTS, ["jar"], columns={"N": "n"})


def test_each_visit_and_each_replicate_is_an_observation(surveyed):
    text = "patch,time,Jar,n\na,1,x,2\na,1,x,0\nb,1,x,2\na,1,y,2"
    model = surveyed(text, columns={"N": "n"}, replicate="Jar")
    assert seen(model) == [(1, [0, 1], [2, 2]), (1, [0], [0]), (1, [0], [2])]
    runs = simulate(model, replicates=10, seed=1)  # nothing happens, so each patch keeps its 2
    rows = patchpop.table(runs, "surveys").query("measure == 'total'")
    assert rows[["replicate", "visit", "mean"]].values.tolist() == [
        ["x", 1, 4],
        ["x", 2, 2],
        ["y", 1, 2],
    ]
    score = patchpop.survey_scores(runs)["N"]
    assert (score["surveys"], score["coverage"]["total"], score["brier"]) == (3, 2 / 3, 1 / 4)


def test_a_start_from_visits_that_differ_is_their_mean(surveyed):
    with pytest.warns(PatchpopWarning, match="start from their mean"):
        model = surveyed("patch,time,n\na,0,2\na,0,4\nb,0,1", columns={"N": "n"}, start=True)
    assert model.initial.tolist() == [[3, 1]]


def test_none_is_left_out_in_silence(surveyed):
    text = "patch,time,n\na,2000,1\na,2001,2"
    with pytest.warns(SlipWarning, match="t = 2000, 2001 are after the end.*origin"):
        surveyed(text, columns={"N": "n"})
    with pytest.warns(PatchpopWarning, match="t = -1, before the run starts.*origin"):
        surveyed(text, columns={"N": "n"}, origin=2001)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("Site,2000\na,1", {"columns": {"N": "2000"}}, "wide = true"),
        ("Site,n\na,1", {"columns": {"N": "n"}}, "at = 5"),
        ("Site,2000\na,1\nb,1", {"wide": True}, "patch = false"),
        ("2000,2001\n1,2", {"wide": True, "patch": False}, "1 rows for 2 patches"),
        ("patch,2000,2001*\na,1,2", {"wide": True}, r"column 3: the time is '2001\*'"),
        ("patch,N2000\na,1", {"wide": True}, "a word comes before"),
        (TREATMENTS, {"columns": {"N": "n"}, "where": {"Jar": "Mixd"}}, "Did you mean 'Mixed'"),
        (TREATMENTS, {"columns": {"N": "n"}, "at": 1, "time": "time"}, "Keep one"),
    ],
)
def test_a_table_that_cannot_be_read_names_the_key(surveyed, text, keys, message):
    with pytest.raises(InputError, match=message):
        surveyed(text, **keys)


@pytest.mark.verify
def test_the_bodie_census_loads_untouched(data_folder):
    path = data_folder / "bodie-pika" / "sampled_census_bodie.txt"
    observed = Observed(file=path, wide=True, patch=False, origin=1972, kind="count")
    model = Model(patches={"chain": 79}, until=38, species={"N": Species()}, observed=observed)
    census = pd.read_csv(path, sep="\t")
    assert [each.time + 1972 for each in model.surveys["N"]] == list(map(int, census.columns))
    for survey, (_, column) in zip(model.surveys["N"], census.items(), strict=True):
        assert survey.patches.tolist() == column.dropna().index.tolist()
        assert survey.values.tolist() == column.dropna().tolist()


@pytest.mark.verify
@pytest.mark.parametrize(
    ("name", "time", "column"),
    [
        ("science_f02_03", "Day", {"column": "Volume_Species2"}),
        (
            "book_app_t03",
            "Time",
            {"column": "Individuals", "where": {"Species": "Paramecium aurelia"}},
        ),
    ],
)
def test_gauses_files_load_untouched(data_folder, name, time, column):
    path, mixture = data_folder / "gause" / f"gause_1934_{name}.csv", {"Treatment": "Mixture"}
    observed = Observed(file=path, time=time, where=mixture, columns={"A": column}, kind="density")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = Model(until=25, species={"A": Species()}, observed=observed)
    rows = pd.read_csv(path)
    for key, value in (mixture | column.get("where", {})).items():
        rows = rows[rows[key] == value]
    values = np.concatenate([each.values for each in model.surveys["A"]])
    assert values == pytest.approx(rows[column["column"]].dropna().tolist())
