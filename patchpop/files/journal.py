"""This module keeps unfinished work on disk, safe from a kill, a full disk and a second command.

A journal is an SQLite file. An entry is written whole or not at all, and the system drops the lock
when its process dies. Entries are JSON and arrays, so that reading one runs no code.
"""

import io
import json
import os
import sqlite3
import threading
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, listed, warn
from patchpop.files.atomic import check_target
from patchpop.version import release

_APPLICATION = 0x70706F70  # This spells "ppop", and marks an SQLite file as a journal.
_PART_BYTES = 1 << 26  # Entries are split into parts, as SQLite's limit for one value is 1 GB.
_IDENTITY = "identity"  # This is the key of the settings under which the work was done.
# Another command holds the lock for its whole run, so a long wait for it would not help.
_LOCK_WAIT_SECONDS = 0.2
# A message quotes an earlier setting only if it has fewer characters than this.
_QUOTED_LENGTH = 40


class Journal:
    """A store of entries by key, in the file at `path`. `restart` drops what the file holds.

    Use it in a `with` block, at whose end the file's lock is released.
    """

    def __init__(self, path: str | os.PathLike[str], restart: bool = False) -> None:
        self.path, self._lock = check_target(path), threading.Lock()
        with self._guarded():
            self._file = sqlite3.connect(
                self.path, timeout=_LOCK_WAIT_SECONDS, check_same_thread=False
            )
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
        """Return the `given` seed, or else the one that the journal holds, or else a new one.

        So a command with no seed goes on with the one that it drew before.
        """
        return checks.chosen_seed(
            (self.get(_IDENTITY) or {}).get("seed") if given is None else given
        )

    def claim(self, **identity: Any) -> None:
        """Record the settings in `identity`, or refuse if the journal holds work under others.

        The release of patchpop counts as a setting.
        """
        identity = json.loads(json.dumps({"release": release(), **identity}))
        earlier = self.get(_IDENTITY)
        if earlier is None or len(self.keys("")) == 1:  # There is no usable work to lose.
            self._empty()
            self.put(_IDENTITY, identity)
            return
        changed = [key for key in identity if identity[key] != earlier.get(key)]
        if changed:
            descriptions = (
                f"{key} (it was {earlier.get(key)})"
                if len(str(earlier.get(key))) < _QUOTED_LENGTH
                else key
                for key in changed
            )
            raise InputError(
                f"{self.path}: the work kept here has another {listed(descriptions)}, and cannot "
                "be mixed in. Go back to that, choose another file, or give --restart to discard "
                "the work."
            )

    def keys(self, prefix: str) -> list[str]:
        """Return the keys that start with `prefix`."""
        with self._guarded():
            rows = self._file.execute(
                "SELECT key FROM entries WHERE key >= ? AND key < ? AND part = 0",
                (prefix, prefix + "\U0010ffff"),
            )
            return [key for (key,) in rows]

    def put(self, key: str, entry: Any) -> None:
        """Store `entry`, which holds JSON values and arrays, in place of any under this `key`."""
        data = _encoded(entry)
        parts = (data[at : at + _PART_BYTES] for at in range(0, len(data), _PART_BYTES))
        with self._guarded(), self._file:
            self._file.execute("DELETE FROM entries WHERE key = ?", (key,))
            self._file.executemany(
                "INSERT INTO entries VALUES (?, ?, ?)",
                ((key, number, part) for number, part in enumerate(parts)),
            )

    def get(self, key: str) -> Any:
        """Return the entry under `key`, or None if it is missing or damaged."""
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
        """Lock the file, check that it is new or a journal, and set it up. `restart` empties it."""
        with self._guarded():
            run = self._file.execute
            # With the lock held throughout, SQLite's write-ahead log needs no shared memory, which
            # a network disk lacks.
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
        """Keep other threads out of the block, and turn SQLite's errors into `InputError`."""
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


def progress_file(target: Path) -> Path:
    """Return the path of the journal that keeps the unfinished work for the output `target`."""
    return target.with_name(f"{target.name}.progress")


def _checksum(data: memoryview) -> bytes:
    """Return the CRC-32 of `data` as four bytes."""
    return zlib.crc32(data).to_bytes(4)


def _encoded(entry: Any) -> memoryview:
    """Return `entry` as a checksum, a line of JSON, and the bytes of the arrays within it."""
    arrays: list[Array] = []

    def described(value: Any) -> Any:
        """Return a JSON form of `value`. An array leaves its type and shape under the key ""."""
        if isinstance(value, Mapping):
            return dict(value)
        arrays.append(np.asarray(value, order="C"))
        return {"": [arrays[-1].dtype.str, arrays[-1].shape]}

    stream = io.BytesIO()
    # The four dots keep a place for the checksum.
    stream.write(b"...." + json.dumps(entry, default=described).encode() + b"\n")
    for array in arrays:
        stream.write(array.reshape(-1).view(np.uint8).data)
    data = stream.getbuffer()
    data[:4] = _checksum(data[4:])
    return data


def _decoded(data: bytes) -> Any:
    """Return the entry that `_encoded` made into `data`. The checksum is not checked here."""
    stream = io.BytesIO(data)
    stream.seek(4)

    def filled(table: dict[str, Any]) -> Any:
        """Return a JSON object as it is, or read the next array if the object describes one."""
        if "" not in table:
            return table
        array = np.empty(table[""][1], table[""][0])
        stream.readinto(array.reshape(-1).view(np.uint8).data)
        return array[()]

    return json.loads(stream.readline(), object_hook=filled)
