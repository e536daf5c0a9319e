"""Compile generated source once, and keep the result on disk.

numba trusts its cache files, and a damaged one can crash the process. So each kernel's files are
kept as one zip archive, whose checksums expose damage, and numba only sees a private copy. That
also lets processes share the cache, and lets it be read-only.
"""

import hashlib
import importlib.util
import os
import shutil
import sys
import tempfile
import threading
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from importlib import metadata
from pathlib import Path
from typing import Any

import platformdirs

from patchpop.errors import FILTERS_LOCK, InputError, LimitError, warn
from patchpop.files.atomic import replacing
from patchpop.version import __version__

NOTICE = "Compiling, which takes some seconds. The result is kept for next time."
_lock = threading.Lock()
_loaded: dict[str, Any] = {}


def cache_folder() -> Path:
    return Path(os.environ.get("PATCHPOP_CACHE") or platformdirs.user_cache_dir("patchpop"))


def compiled(
    source: str, arguments: tuple[Any, ...] | None, announce: Callable[[], None] | None
) -> Any:
    """The function `advance` in `source`, for `arguments` of these types; or, with none, a C function.

    `announce` is called before a compile.
    """
    if source in _loaded:
        return _loaded[source]
    import numba

    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, and the kernels cannot run uncompiled. Unset it; or for plain "
            "Python, give --method mesa."
        )
    with _lock:
        if source not in _loaded:
            if announce and not holds(source):
                announce()
            with FILTERS_LOCK:  # numba swaps them as it compiles
                _loaded[source] = _build(source, arguments and tuple(map(numba.typeof, arguments)))
        return _loaded[source]


def is_loaded(source: str) -> bool:
    return source in _loaded


def holds(source: str) -> bool:
    with suppress(OSError):
        return source in _loaded or (cache_folder() / f"{_name(source)}.zip").exists()
    return False


@cache
def _surroundings() -> str:
    """What shapes a compiled kernel besides its source, which must itself stand for its imports."""
    return "\n".join([__version__, metadata.version("numba"), sys.version])


@lru_cache(maxsize=32)
def _name(source: str) -> str:
    return "patchpop_kernel_" + hashlib.sha256((source + _surroundings()).encode()).hexdigest()[:32]


def _build(source: str, signature: tuple[Any, ...] | None) -> Any:
    for place in (None, cache_folder()):  # the system's temporary folder may be full
        try:
            if place:
                place.mkdir(parents=True, exist_ok=True)
            return _build_in(place, source, signature)
        except OSError as error:
            reason = error.strerror or error
    raise LimitError(
        f"compiling needs a few megabytes, and neither the temporary folder nor {cache_folder()} takes "
        f"them ({reason}). Free some space, or set TMPDIR or PATCHPOP_CACHE to a folder that has it."
    )


def _build_in(place: Path | None, source: str, signature: tuple[Any, ...] | None) -> Any:
    name = _name(source)
    archive = cache_folder() / f"{name}.zip"
    with tempfile.TemporaryDirectory("", "patchpop-", place, ignore_cleanup_errors=True) as private:
        products = Path(private, "__pycache__")
        _unpack(archive, products)
        advance = _import(Path(private, f"{name}.py"), source).advance
        if signature:
            advance.compile(signature)
            advance.disable_compile()
        if advance.stats.cache_misses if signature else not advance.cache_hits:
            _pack(products, archive)
    return advance


def _import(path: Path, source: str) -> Any:
    import numba

    path.write_text(source, encoding="utf-8")
    os.utime(path, (1e9, 1e9))  # numba compares the file's date with the one in its cache
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[path.stem] = importlib.util.module_from_spec(spec)
    # NUMBA_CACHE_DIR would send the products out of the private folder.
    users_choice, numba.config.CACHE_DIR = numba.config.CACHE_DIR, ""
    try:
        spec.loader.exec_module(module)
    finally:
        numba.config.CACHE_DIR = users_choice
    return module


def _unpack(archive: Path, products: Path) -> None:
    try:
        with zipfile.ZipFile(archive) as packed:
            if packed.testzip() is None:
                packed.extractall(products)
    except Exception:  # damage or a full disk shows as any of a dozen errors
        shutil.rmtree(products, ignore_errors=True)  # and it is compiled again


def _pack(products: Path, archive: Path) -> None:
    try:
        archive.parent.mkdir(parents=True, exist_ok=True)
        with replacing(archive) as scratch, zipfile.ZipFile(scratch, "w") as packed:
            for product in products.glob("*.nb[ic]"):
                packed.write(product, product.name)
    except (OSError, InputError):
        warn(
            f"cannot write to the cache {archive.parent}, so this model will be compiled again "
            "next time. Set PATCHPOP_CACHE to a folder that can be written."
        )
