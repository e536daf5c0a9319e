"""Work in progress on disk, safe from a kill, a full disk and a second command.

It is an SQLite file. An entry is written whole or not at all, and the system drops the lock when
its process dies. Entries are JSON and arrays, so that reading one runs no code.
"""

import io
import json
import os
import sqlite3
import threading
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, listed, warn
from patchpop.files.atomic import check_target
from patchpop.version import release

_APPLICATION = 0x70706F70  # "ppop"
_PART_BYTES = 1 << 26  # SQLite's limit for one value is 1 GB
_IDENTITY = "identity"


class Journal:
    """Use it in a `with` block, which holds the lock. `restart` drops what the file holds."""

    def __init__(self, path: str | os.PathLike[str], restart: bool = False) -> None:
        self.path, self._lock = check_target(path), threading.Lock()
        with self._guarded():
            self._file = sqlite3.connect(self.path, timeout=0.2, check_same_thread=False)
        try:
            self._open(restart)
        except BaseException:
            self._file.close()
            raise

    def __enter__(self) -> "Journal":
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock, suppress(sqlite3.Error):
            self._file.close()

    def seed(self, given: int | None) -> int:
        """A command with no seed goes on with the one that it drew before."""
        return checks.chosen_seed(
            (self.get(_IDENTITY) or {}).get("seed") if given is None else given
        )

    def claim(self, **identity: Any) -> None:
        """Refuse to go on with work that was done under other settings."""
        identity = json.loads(json.dumps({"release": release(), **identity}))
        if (earlier := self.get(_IDENTITY)) is None or len(self.keys("")) == 1:  # no work to lose
            self._empty()
            self.put(_IDENTITY, identity)
        elif changed := [key for key in identity if identity[key] != earlier.get(key)]:
            told = (
                f"{key} (it was {earlier.get(key)})" if len(str(earlier.get(key))) < 40 else key
                for key in changed
            )
            raise InputError(
                f"{self.path}: the work kept here has another {listed(told)}, and cannot be mixed "
                "in. Go back to that, choose another file, or give --restart to discard the work."
            )

    def keys(self, prefix: str) -> list[str]:
        with self._guarded():
            rows = self._file.execute(
                "SELECT key FROM entries WHERE key >= ? AND key < ? AND part = 0",
                (prefix, prefix + "\U0010ffff"),
            )
            return [key for (key,) in rows]

    def put(self, key: str, entry: Any) -> None:
        data = _encoded(entry)
        parts = (data[at : at + _PART_BYTES] for at in range(0, len(data), _PART_BYTES))
        with self._guarded(), self._file:
            self._file.execute("DELETE FROM entries WHERE key = ?", (key,))
            self._file.executemany(
                "INSERT INTO entries VALUES (?, ?, ?)",
                ((key, number, part) for number, part in enumerate(parts)),
            )

    def get(self, key: str) -> Any:
        """None if it is missing or damaged."""
        with self._guarded():
            rows = self._file.execute(
                "SELECT data FROM entries WHERE key = ? ORDER BY part", (key,)
            )
            data = b"".join(part for (part,) in rows)
        if data and data[:4] != _checksum(memoryview(data)[4:]):
            warn(f"{self.path}: a part of it is damaged, and is computed again.")
            return None
        return _decoded(data) if data else None

    def _open(self, restart: bool) -> None:
        with self._guarded():
            run = self._file.execute
            # With the lock held throughout, the log needs no shared memory, which a network disk lacks.
            run("PRAGMA locking_mode = EXCLUSIVE")
            run("BEGIN EXCLUSIVE")
            is_new = not run("SELECT 1 FROM sqlite_master").fetchone()
            if not is_new and run("PRAGMA application_id").fetchone()[0] != _APPLICATION:
                raise InputError(f"{self.path}: this file is not patchpop's. Choose another name.")
            run(f"PRAGMA application_id = {_APPLICATION}")
            run("CREATE TABLE IF NOT EXISTS entries (key, part, data, PRIMARY KEY (key, part))")
            self._file.commit()
            run("PRAGMA journal_mode = WAL")
            run("PRAGMA synchronous = NORMAL")
        if restart:
            self._empty()

    def _empty(self) -> None:
        with self._guarded(), self._file:
            self._file.execute("DELETE FROM entries")

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except sqlite3.Error as error:
            kind = getattr(error, "sqlite_errorname", "")
            if "BUSY" in kind or "LOCKED" in kind:
                problem = "another command is using it. Wait for that, or choose another name."
            elif "NOTADB" in kind or "CORRUPT" in kind:
                problem = "it is damaged, or not patchpop's. Remove it, or choose another name."
            else:
                problem = (
                    f"cannot write it ({error}). What it holds is safe: make room, and give the "
                    "same command again."
                )
            raise InputError(f"{self.path}: {problem}") from None


def _checksum(data: memoryview) -> bytes:
    return zlib.crc32(data).to_bytes(4)


def _encoded(entry: Any) -> memoryview:
    """A checksum, a line of JSON, and the bytes of the arrays that it describes."""
    arrays: list[Array] = []

    def described(value: Any) -> Any:
        if isinstance(value, Mapping):
            return dict(value)
        arrays.append(np.asarray(value, order="C"))
        return {"": [arrays[-1].dtype.str, arrays[-1].shape]}

    stream = io.BytesIO()
    stream.write(b"...." + json.dumps(entry, default=described).encode() + b"\n")
    for array in arrays:
        stream.write(array.reshape(-1).view(np.uint8).data)
    data = stream.getbuffer()
    data[:4] = _checksum(data[4:])
    return data


def _decoded(data: bytes) -> Any:
    stream = io.BytesIO(data)
    stream.seek(4)

    def filled(table: dict[str, Any]) -> Any:
        if "" not in table:
            return table
        array = np.empty(table[""][1], table[""][0])
        stream.readinto(array.reshape(-1).view(np.uint8).data)
        return array[()]

    return json.loads(stream.readline(), object_hook=filled)
