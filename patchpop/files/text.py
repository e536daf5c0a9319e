"""The one place where users' bytes become text."""

import codecs
from pathlib import Path

from patchpop.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The file's text with plain line ends, from UTF-8, UTF-16 or UTF-32."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror}). Check the path.") from None
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError as error:
        # Code pages carry no mark, and a wrong guess would silently rename patches.
        line = len((raw[: error.start] + b".").splitlines())
        raise InputError(
            f"line {line} is not Unicode text (byte 0x{raw[error.start]:02x}). Save it as UTF-8."
        ) from None
    # Ctrl-Z is the end-of-file mark of some DOS tools.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if b"\0" in raw[:2]:  # UTF-16 with no mark
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"
