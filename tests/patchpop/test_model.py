import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import patchpop
from patchpop import InputError, Model, Move, PatchpopWarning, Species
from patchpop.model.written.overrides import parse_assignment
from tests.support.models import HUNT, LOGISTIC, one_patch

TEXT = (Path(patchpop.__file__).parent / "models/two-patch-logistic.toml").read_text()


def test_python_builds_what_the_file_says():
    species = Species(
        initial=np.array([10, 10]),
        birth="r",
        death="r * others(N) / K",
        moves=[Move("rich", "poor", "leave"), Move("poor", "rich", "back")],
    )
    built = Model(
        title=LOGISTIC.title,
        patches=["rich", "poor"],
        epsilon=0.1,
        until=5,
        parameters={"r": [10, 1], "K": np.float64(50), "leave": 3, "back": 1},
        species={"N": species},
    )
    assert built == LOGISTIC
    assert hash(built) == hash(LOGISTIC)


def test_a_model_is_frozen_and_survives_saving_and_pickling(tmp_path):
    HUNT.save(tmp_path / "hunt.toml")
    assert patchpop.load(tmp_path / "hunt.toml") == pickle.loads(pickle.dumps(HUNT)) == HUNT
    with pytest.raises(TypeError):
        HUNT.parameters["K"] = 1
    with pytest.raises(ValueError, match="read-only"):
        HUNT.values["K"][0] = 1


@given(
    st.lists(
        st.text(min_size=1).filter(lambda s: s.strip() and "\0" not in s),
        min_size=1,
        max_size=4,
        unique=True,
    )
)
def test_any_patch_names_survive_the_file(names):
    model = Model(
        title=names[0], patches=names, until=1, species={"N": Species(initial={names[0]: 1})}
    )
    assert patchpop.loads(model.to_toml()) == model


def test_defaults(tmp_path):
    (tmp_path / "my pond.toml").write_text("until = 2\n[species.N]")
    model = patchpop.load(tmp_path / "my pond.toml")
    assert (model.title, len(model.patches), model.epsilon, model.size) == ("my pond", 1, 1, 1)


def test_forms_of_a_value():
    parameters = {"c": "a * b[y] + total(a)", "a": [1, "1 + 1"], "b": {"y": 3, "x": float("inf")}}
    species = {"N": Species(initial="c", lives_in=["y"]), "M": Species(initial={"x": "size"})}
    model = Model(patches=["x", "y"], until=1, size=4, parameters=parameters, species=species)
    assert model.values["c"].tolist() == [6, 9]
    assert model.initial.tolist() == [[0, 9], [4, 0]]


def test_replace_and_set():
    texts = ["K=2 * r", "r=[6,1]", 'r["poor"] = 3', "N.initial=5", "N.initial[poor]=.5"]
    model = LOGISTIC.replace(dict(map(parse_assignment, texts)), epsilon=0.01)
    assert model.values["K"].tolist() == [12, 6]
    assert (model.initial.tolist(), model.epsilon) == ([[5, 0.5]], 0.01)
    assert LOGISTIC.values["K"].tolist() == [50, 50]
    assert HUNT.replace({"P.initial[open]": 3}).initial[1].tolist() == [3, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"k": 1}, "Did you mean 'K'"),
        ({"r[por]": 1}, "Did you mean 'poor'"),
        ({"N": 1}, "N.initial"),
    ],
)
def test_replace_refuses(change, message):
    with pytest.raises(InputError, match=message):
        LOGISTIC.replace(change)


@pytest.mark.parametrize(
    ("density", "size", "count"), [(0.29, 100, 29), (0.285, 100, 29), (10.5, 1, 11)]
)
def test_rounding(density, size, count):
    assert one_patch(density, size=size).initial_counts().item() == count


def test_rounding_warns_when_it_matters():
    with pytest.warns(PatchpopWarning, match="rounds to 1"):
        assert one_patch(0.5).initial_counts().item() == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("birth =", "brith =", "species.N: unknown key 'brith'. Did you mean 'birth'"),
        ("epsilon =", "epsilom =", "Did you mean 'epsilon'"),
        ('"leave" }', '"laeve" }', r"species.N.moves\[1\].rate: .*Did you mean 'leave'"),
        ('to = "poor"', 'to = "Poor"', "Did you mean 'poor'"),
        ('to = "poor"', 'to = "rich"', "to itself"),
        ("[10, 1]", "[10, 1, 2]", "parameters.r: the list has length 3 but needs length 2"),
        ("[10, 1]", "{ rich = 1 }", "no value for poor"),
        ("[10, 10]", "[10, -1]", "species.N.initial: is -1 in patch 'poor'"),
        ("K = 50", "K = 5 0", "line 9 is not valid TOML: 'K = 5 0'"),
        ("K = 50", "K = 5,5", "decimals with a point"),
        ("K = 50", "α = 50", "in quotes"),
        ("K = 50", "K = true", "must be a number"),
        ("K = 50", "K = nan", "not a number"),
        ("K = 50", "K = 1" + "0" * 400, "too large"),
        ("K = 50", 'K = "K + 1"', "K -> K is a circle"),
        ("K = 50", 'K = "N"', "only a rate"),
        ("K = 50", "K = 50\nN = 1", "also a parameter"),
        ("K = 50", "K = 50\nt = 1", "'t' is reserved"),
        ("until = 5", "", "'until' is missing"),
        ("until = 5", "until = inf", "until must be a finite number above 0"),
        ("epsilon = 0.1", "epsilon = 0", "epsilon must be"),
        ("format = 1", "format = 2", "Upgrade"),
        ('["rich", "poor"]', '["rich", "rich"]', "listed 2 times"),
        ('birth = "r"', "birth = [1, 2]", "name a parameter"),
        ('birth = "r"', 'lives_in = ["rich"]', "lives_in leaves out"),
        ('birth = "r"', "size = 2", "top of the file"),
        ("[parameters]", "[[interventions]]\n[parameters]", "give either at"),
        ("[parameters]", "[predation]\n[parameters]", "double brackets"),
        ("[parameters]", '[[reactions]]\nequation = "N => 0"\nrate = 1\n[parameters]', "one arrow"),
        (
            "[parameters]",
            '[[reactions]]\nequation = "0 N ->"\nrate = 1\n[parameters]',
            "whole number",
        ),
    ],
)
def test_bad_files_name_the_file_the_key_and_the_remedy(old, new, message):
    assert old in TEXT
    with pytest.raises(InputError, match=f"^my.toml: .*{message}"):
        patchpop.loads(TEXT.replace(old, new), source="my.toml")


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@pytest.mark.parametrize("place", range(len(list(places(HUNT.to_dict())))))
def test_any_value_in_any_place_loads_or_is_refused_cleanly(place):
    for wrong in (True, -1, 2.5, float("nan"), "", "N", [], [[1]], ["open"], {}, {"to": {}}):
        content = HUNT.to_dict()
        owner, key = list(places(content))[place]
        owner[key] = wrong
        try:
            model = Model.from_dict(content)
        except InputError as error:
            assert str(error).startswith("model: ")
        else:
            assert patchpop.loads(model.to_toml()) == model


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_files_saved_on_windows_read_the_same(tmp_path, encoding, line_end):
    text = TEXT.replace("poor", "Étang 3")
    (tmp_path / "m.toml").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert patchpop.load(tmp_path / "m.toml") == patchpop.loads(text)


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "m.toml").write_bytes(TEXT.replace("poor", "Étang").encode("cp1252"))
    with pytest.raises(InputError, match=r"line 2 .* Save it as UTF-8"):
        patchpop.load(tmp_path / "m.toml")


def test_a_missing_model_suggests_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'plankton'"):
        patchpop.load("planktn")


@pytest.mark.parametrize("lives_in", [["a"], "K > 1"])
def test_a_factor_on_one_patch_leaves_a_species_out_of_the_others(lives_in):
    species = {"N": Species(initial=4, lives_in=lives_in)}
    model = Model(patches=["a", "b"], until=1, parameters={"K": [2, 1]}, species=species)
    assert model.replace({"N.initial[a]*": 2}).initial.tolist() == [[8, 0]]


def test_a_parameter_may_share_its_name_with_a_key_of_moves():
    species = {"N": Species(initial=1, death="within")}
    model = Model(patches=["a", "b"], until=1, parameters={"within": [1, 2]}, species=species)
    assert model.replace(within=3).values["within"].tolist() == [3, 3]
