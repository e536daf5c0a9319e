import re
import sys
from pathlib import Path

import pytest

import ibm
import ibm.runtime.runner
import patchpop.compiling
from ibm.codegen.kernel_source import kernel_files
from patchpop import PatchpopWarning
from tests.support.models import LOGISTIC


@pytest.fixture
def start_afresh(tmp_path, monkeypatch):
    """Simulate as a new process would. Returns the counts, and whether it had to compile."""
    monkeypatch.setenv("PATCHPOP_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(ibm.runtime.runner, "STEPS_WORTH_COMPILING", 0)

    def run(model=LOGISTIC):
        monkeypatch.setattr(patchpop.compiling, "_loaded", {})
        counts = ibm.simulate(model, seed=1).counts.values.tolist()
        (advance,) = patchpop.compiling._loaded.values()
        del sys.modules[advance.__module__]
        return counts, bool(advance.stats.cache_misses)

    return run


def test_new_values_do_not_recompile(start_afresh):
    assert start_afresh()[1]
    changed = LOGISTIC.replace({"N.birth": "2 * r"}, K=[60, 70], epsilon=0.2, size=3, leave=0)
    assert not start_afresh(changed)[1]


@pytest.mark.verify
@pytest.mark.parametrize("damage", ["cut short", "one byte"])
def test_a_damaged_cache_is_rebuilt(start_afresh, tmp_path, damage):
    counts, _ = start_afresh()
    (archive,) = (tmp_path / "cache").iterdir()
    content = bytearray(archive.read_bytes())
    content[len(content) // 2] ^= 0xFF
    archive.write_bytes(content[:100] if damage == "cut short" else content)
    assert start_afresh() == (counts, True)
    assert start_afresh() == (counts, False)


def test_a_cache_that_cannot_be_written_only_warns(start_afresh, tmp_path):
    (tmp_path / "cache").write_text("a file where the folder should be")
    with pytest.warns(PatchpopWarning, match="PATCHPOP_CACHE"):
        assert start_afresh()[1]


def test_the_hash_covers_every_file_with_compiled_code():
    root = Path(ibm.__file__).parents[1]
    sources = (path for name in ("ibm", "patchpop") for path in (root / name).rglob("*.py"))
    marks = re.compile(r"^@(entry|helper|routine|intrinsic|register_jitable)\b", re.M)
    compiled = {path for path in sources if marks.search(path.read_text("utf-8"))}
    assert len(compiled) > 15 and compiled <= set(kernel_files())
