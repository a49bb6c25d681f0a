"""The one place where bytes become text and text becomes numbers."""

from __future__ import annotations

import codecs
import logging
import re
from pathlib import Path

from px3ctl.errors import InputError

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 32 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of an input file of at most `limit` bytes."""
    try:
        with path.open("rb") as file:
            data = b"" if path.stat().st_size > limit else file.read(limit + 1)
            too_large = path.stat().st_size > limit or len(data) > limit
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if too_large:
        raise InputError(f"{path}: larger than the limit of {limit // 2**20} MiB for this kind of file")
    return data


def read_text(path: Path) -> str:
    """A text file in UTF-8, UTF-16, UTF-32 or Latin-1, with plain newlines."""
    data = read_bytes(path, MAX_TEXT_BYTES)
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path}: starts as {encoding} text but is damaged or cut short") from None
        text = data.decode("cp1252", errors="replace")
        if line := re.search(r"^[^#\n]*[^#\x00-\x7f].*", text, re.MULTILINE):
            log.warning("%s: is not UTF-8, so it is read as Latin-1: %r", path, line[0].strip()[:80])
    if "\0" in text:
        raise InputError(f"{path}: is a binary file, not text")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    head = data[:400]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4 and not head[1 - start :: 2].count(0):
            return encoding
    return "utf-8"


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.replace("−", "-")) is not None


def may_be_thousands(text: str) -> bool:
    """Whether the comma in a number could as well separate thousands, as in 1,250."""
    return _THOUSANDS.fullmatch(text) is not None


def parse_number(text: str, *, comma_is_decimal: bool = False) -> float:
    """A number with a decimal point or comma. Raises ValueError where it is none, or ambiguous."""
    text = text.strip().replace("−", "-")
    if not is_number(text):
        raise ValueError(f"{text!r} is not a number")
    if may_be_thousands(text) and not comma_is_decimal:
        raise ValueError(f"{text} is ambiguous: write {text.replace(',', '.')} or {text.replace(',', '')}")
    return float(text.replace(",", "."))
