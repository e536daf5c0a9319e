"""The notebooks, and how things show in them."""

import ast
import json
from dataclasses import replace

import pytest

import experiments
import ibm
import meanfield
import patchpop
from tests.support.models import HUNT
from tests.support.notebooks import NOTEBOOKS, executed

PACKAGES = {package.__name__: package for package in (experiments, ibm, meanfield, patchpop)}


@pytest.mark.verify
@pytest.mark.parametrize(
    "path",
    [NOTEBOOKS[0], *(pytest.param(path, marks=pytest.mark.lengthy) for path in NOTEBOOKS[1:])],
    ids=lambda path: path.stem,
)
def test_it_runs_without_a_warning_and_draws(path, tmp_path):
    outputs = [each for cell in executed(path, tmp_path).cells for each in cell.get("outputs", ())]
    assert not [
        each.text for each in outputs if each.get("name") == "stderr" and "Warning" in each.text
    ]
    assert any("image/png" in each.get("data", {}) for each in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_is_small_has_outputs_and_uses_only_public_names(path):
    cells = [
        cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"
    ]
    assert path.stat().st_size < 200_000 and all(cell["execution_count"] for cell in cells)
    for node in ast.walk(ast.parse("\n".join("".join(cell["source"]) for cell in cells))):
        if isinstance(node, ast.Attribute):
            owner = PACKAGES.get(getattr(node.value, "id", ""))
            assert not node.attr.startswith("_")
            assert owner is None or node.attr in (
                dir(owner) if owner is patchpop else owner.__all__
            )
        if isinstance(node, ast.ImportFrom):
            assert node.module.split(".")[0] not in PACKAGES


def test_models_and_figures_show():
    shown = replace(HUNT, title="<b>$x$</b>")._repr_html_()
    assert "&lt;b&gt;$x$" in shown and "0.6 in open, 0.3 in refuge" in shown and "flee * P" in shown
    assert all(
        len(patchpop.load(name)._repr_html_()) < 10_000 for name in patchpop.bundled_models()
    )
    assert experiments.plot(patchpop.solve(HUNT))._repr_png_().startswith(b"\x89PNG")
