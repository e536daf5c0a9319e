"""This module writes a file whole or not at all.

The content goes to a scratch file in the same folder, which is then renamed onto the target.
"""

import os
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from patchpop.errors import InputError, WriteError


def check_target(path: str | os.PathLike[str], endings: Collection[str] | None = None) -> Path:
    """Return `path` with any ~ expanded, or refuse it if it cannot be written.

    With `endings`, the path must have one of them. Call this before the work, so that none is lost.
    """
    target = Path(path).expanduser()
    if endings is not None and target.suffix.lower() not in endings:
        raise InputError(f"{path}: the ending picks the form. Use one of {', '.join(endings)}.")
    if os.path.isdir(target):  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
        raise WriteError(f"{path}: this is a folder. Name a file.")
    if not os.path.isdir(target.parent):  # noqa: PTH112
        raise WriteError(f"{path}: the folder {target.parent} does not exist. Create it first.")
    with _scratch_beside(target):
        return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path, and move it onto `path` if the block ends well."""
    target = Path(os.path.realpath(check_target(path)))
    with _scratch_beside(target) as scratch:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write `text` to `path` as UTF-8, whole or not at all."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


@contextmanager
def _scratch_beside(target: Path) -> Iterator[Path]:
    """Yield a new empty file in the folder of `target`, and remove it if it is still there after.

    An `OSError`, here or in the block, becomes a `WriteError` that names the target.
    """
    scratch = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        scratch.touch(exist_ok=False)
        yield scratch
    except OSError as error:
        raise WriteError(
            f"{target}: cannot write it ({error.strerror or error}). Choose another place."
        ) from None
    finally:
        with suppress(OSError):
            scratch.unlink()
