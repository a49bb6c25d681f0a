"""The one place where bytes become text, and text becomes numbers or the keys of a TOML file."""

from __future__ import annotations

import codecs
import logging
import re
import tomllib
from pathlib import Path
from typing import Any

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

_STRING_OR_COMMENT = re.compile(
    r'''""".*?"""|\'\'\'.*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*|“[^”\n]*”''', re.DOTALL
)
_COMMA_VALUE = re.compile(r"(=[ \t]*)([-+]?\d+,\d+(?:[eE][-+]?\d+)?)(?=[ \t]*(?:[,;}\0\n]|\Z))")
_SEMICOLON_LIST = re.compile(r"\[[^\[\]{}]*;[^\[\]{}]*\]")
_LOOSE_KEY = re.compile(r"(?<=[{,])([ \t]*)([^\s=,{}\[\]\0][^=,{}\[\]\0\n]*?)(?=[ \t]*=)")
_TOML_CAUSES = {
    r"Cannot (overwrite|declare|mutate|redefine)|Duplicate": "this key or table has been given already",
    r"Invalid value": "a value is missing, or is text without quotes",
    r"Expected newline": "something follows the value; a unit or any other text needs quotes around it all",
    r"Expected '\]": "a table's name needs its closing bracket",
    r"Expected '='": "a key needs = after it, and quotes if it has spaces or brackets",
    r"Unclosed array": "a list lacks a comma or its closing bracket",
    r"Unclosed inline": "a table in braces needs commas, quotes and its closing brace, all on one line",
    r"Unescaped|Invalid hex": "a backslash in double quotes; write a Windows path in single quotes",
    r"Illegal character|Unterminated|Found invalid|Expected \"'": "a closing quote is missing",
}
"""By how tomllib's message starts."""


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


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    """The keys of a TOML file, with the slips of a hand-typed one mended where they have only one reading."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None
    except tomllib.TOMLDecodeError:
        pass
    try:
        mended = _mend_toml(text)
        data = tomllib.loads(mended)
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {_toml_fault(error, text)}") from None
    pairs = zip(text.split("\n"), mended.split("\n"), strict=True)
    changed = [f"line {n} as {new.strip()!r}" for n, (old, new) in enumerate(pairs, 1) if old != new]
    more = f", and {len(changed) - 3} more likewise" if len(changed) > 3 else ""
    log.warning("%s: not strict TOML; read %s%s", path, ", ".join(changed[:3]), more)
    return data


def _toml_fault(error: ValueError, text: str) -> str:
    """Where the file is wrong, and what to look for there."""
    if not isinstance(error, tomllib.TOMLDecodeError):
        return str(error)
    causes = (cause for pattern, cause in _TOML_CAUSES.items() if re.match(pattern, str(error)))
    cause = next(causes, "it cannot be read as key = value")
    where = re.search(r"at line (\d+)", str(error))
    lines = text.split("\n")
    number = int(where[1]) if where else len(text.rstrip().split("\n"))
    return f"line {number}: {cause}: {lines[number - 1].strip()[:80]!r}"


def _mend_toml(text: str) -> str:
    """Mend titles, decimal commas, semicolons, curly quotes and unquoted formulas, line for line."""
    lines = text.split("\n")
    for index, line in enumerate(lines):
        if line.lstrip().startswith("#") or not line.strip():
            continue
        if "=" in line or line.lstrip().startswith("["):
            break
        lines[index] = f"# {line}"

    kept: list[str] = []

    def hide(match: re.Match[str]) -> str:
        kept.append(f'"{match[0][1:-1]}"' if match[0].startswith("“") else match[0])
        return "\0"

    def decimal(number: str) -> str:
        parse_number(number)
        return number.replace(",", ".")

    code = _STRING_OR_COMMENT.sub(hide, "\n".join(lines))
    code = re.sub(r"[\u00a0\u202f]", " ", code).replace("−", "-")
    code = _SEMICOLON_LIST.sub(lambda m: re.sub(r"\d+,\d+", lambda n: decimal(n[0]), m[0]), code)
    code = _COMMA_VALUE.sub(lambda m: m[1] + decimal(m[2]), code).replace(";", ",")
    code = _LOOSE_KEY.sub(lambda m: m[0] if re.fullmatch(r"[\w.-]+", m[2], re.A) else f'{m[1]}"{m[2]}"', code)
    restored = iter(kept)
    return re.sub("\0", lambda _: next(restored), code)
