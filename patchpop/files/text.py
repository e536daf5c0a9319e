"""This module is the one place where the bytes of users' files are decoded into text."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from patchpop.errors import InputError, warn

# A small gzip file can unpack to more than the memory holds, so this many bytes is the limit.
_MOST_UNZIPPED = 500_000_000
# A zero byte within this many first bytes shows that a file is binary, unless it is UTF-16 or 32.
_SNIFFED_BYTES = 1000
# UTF-32's little-endian byte order mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def printable(text: str) -> str:
    """Return `text` with a space for each character that XML or NetCDF cannot hold."""
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)


def read_text(path: Path, encoding: str | None = None, *, code_pages: bool = False) -> str:
    """Return the text of the file at `path`, with plain line ends. A gzip file is unpacked.

    Without an `encoding`, the file is read as Unicode. With `code_pages`, a file that is not
    Unicode is then read as Windows-1252, with a warning.
    """
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror}). Check the path.") from None
    raw = _unzipped(raw) if raw.startswith(b"\x1f\x8b") else raw
    if code_pages and b"\0" in raw[2:_SNIFFED_BYTES] and not encoding and _encoding(raw) == "utf-8":
        raise InputError("this is a binary file, and no table. Save it as .xlsx or .csv.")
    try:
        text = raw.decode(encoding or _encoding(raw))
    except (LookupError, TypeError):
        raise InputError(f'there is no encoding {encoding!r}. Give one such as "cp1250".') from None
    except UnicodeDecodeError as error:
        line = len((raw[: error.start] + b".").splitlines())
        if encoding or not code_pages or _encoding(raw) != "utf-8":
            raise InputError(
                f"line {line} is not {encoding or 'Unicode'} text (byte "
                f"0x{raw[error.start]:02x}). Save it as UTF-8."
            ) from None
        # Code pages carry no mark, so the guess is shown.
        text = raw.decode("cp1252", "replace")
        warn(
            f"{path} is not Unicode, and is read as Windows-1252, which makes line {line} "
            f"{text.splitlines()[line - 1][:60]!r}. To confirm or change that, add "
            'encoding = "cp1252" or another.'
        )
    # Ctrl-Z is the end-of-file mark of some DOS tools.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _unzipped(raw: bytes) -> bytes:
    """Return the content of the gzip data `raw`, or refuse it if it is damaged or too large."""
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(_MOST_UNZIPPED + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError("this gzip file is damaged. Fetch or pack it again.") from None
    if len(content) > _MOST_UNZIPPED:
        raise InputError("it unpacks to over 500 MB, the limit. Keep only the rows that you need.")
    return content


def _encoding(raw: bytes) -> str:
    """Return the Unicode encoding that the first bytes of `raw` show, which is UTF-8 by default."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if b"\0" in raw[:2]:  # This is UTF-16 with no byte order mark.
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"
