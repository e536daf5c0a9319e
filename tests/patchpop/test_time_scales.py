"""The keys `fast` and `[totals]`, and rates that hold epsilon."""

import pytest

from patchpop import InputError, Model, load
from tests.support.models import changed

EPIDEMIC = load("fast-epidemic")


@pytest.mark.parametrize(
    ("rate", "fast", "scale"),
    [
        ("I", None, 0),
        ("I", True, 1),
        ("I", 2, 2),
        ("I / epsilon", None, 1),
        ("I * epsilon^-2", None, 2),
        ("I * epsilon", True, 0),
        ("I / epsilon", True, 2),
        ("quick * I", None, 1),
    ],
)
def test_the_time_scale_of_a_reaction(rate, fast, scale):
    reaction = {"equation": "I -> S", "rate": f"{rate} + 0 * quick"} | (
        {"fast": fast} if fast else {}
    )
    model = Model.from_dict(
        {
            "until": 1,
            "epsilon": 0.1,
            "parameters": {"quick": "3 / epsilon"},
            "species": {"S": {}, "I": {"initial": 1}},
            "reactions": [reaction],
        }
    )
    assert model.processes[-1].time_scale == scale


@pytest.mark.parametrize("fast", [3, -1, 0.5, "yes", [True]])
def test_a_bad_speed_names_its_key(fast):
    reactions = [*EPIDEMIC.to_dict()["reactions"], {"equation": "I ->", "rate": "I", "fast": fast}]
    with pytest.raises(InputError, match=r"reactions\[4\]\.fast.*true, false, or 2"):
        changed(EPIDEMIC, reactions=reactions)


@pytest.mark.parametrize(
    "totals",
    [
        {"N": "S * I"},
        {"N": "S + R"},
        {"N": "S + 1"},
        {"N": "S - I"},
        {"N": 3},
        {"N": ""},
        {"S": "S + I"},
    ],
    ids=str,
)
def test_a_bad_total_names_its_key(totals):
    with pytest.raises(InputError, match=r"totals(\.N|: 'S')"):
        changed(EPIDEMIC, totals=totals)


def test_time_scales_and_totals_are_saved(tmp_path):
    model = load("three-scales")
    model.save(tmp_path / "copy.toml")
    copy = load(tmp_path / "copy.toml")
    assert copy.totals == {"N": "S + I"}
    assert [p.time_scale for p in copy.processes] == [p.time_scale for p in model.processes]
