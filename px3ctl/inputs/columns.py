"""Finding the columns of numbers in a text file or an Amptek spectrum, and their headings."""

from __future__ import annotations

import csv
import math
import re
import statistics
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from px3ctl.errors import InputError
from px3ctl.inputs.text import is_number, may_be_thousands, parse_number

MAX_ROWS = 200_000
MAX_CELLS = 2_000_000

_MOST_LINES = 4 * MAX_ROWS  # room for blank lines
_LONGEST_LINE = 10_000
_HEADING_LINES = 4
_COMMENT = re.compile(r'"?(#(?![A-Z/0-9]+[!?]|N/A)|%|!|//)')  # a spreadsheet's #N/A or #REF! is no comment
_EDGE_LABEL = re.compile(
    r"^(?:\d{1,2} +)?(?:K|[LMNO][1-7])(?=[\s,;|]+\d)"
)  # as in NIST's "53 K  3.31694E-02"
_NAMES_ENERGY = re.compile(r"\benerg|^e\b|\b[km]?ev\b", re.IGNORECASE)
_STARTS_ENERGY = re.compile(r"(photon )?energ|e\b", re.IGNORECASE)
_BRACKETED_WORDS = re.compile(r"(?:[^\s(\[]+|[(\[][^)\]]*[)\]])(?:\s*[(\[][^)\]]*[)\]]\S*)*")

Row = tuple[int, list[str]]
"""A line's number and its cells."""
AMPTEK_MARK = "<<PMCA SPECTRUM>>"

Lines = list[tuple[int, str]]


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    """The lines above the numbers."""
    headings: list[str]
    """One for each column; empty where it has none."""
    columns: list[list[float]]


def parse_sheet(text: str, path: Path) -> Sheet:
    """Two or more columns of numbers. Raises InputError, naming the line, at anything else among them."""
    if text.count("\n") > _MOST_LINES:
        raise InputError(f"{path}: has more than the limit of {MAX_ROWS} rows")
    lines = [line.strip() for line in text.split("\n")]
    content = {
        number: _EDGE_LABEL.sub("", line)
        for number, line in enumerate(lines, 1)
        if line and not _COMMENT.match(line)
    }
    if sideways := _two_long_rows(content, path):
        return sideways
    if any(len(line) > _LONGEST_LINE for line in lines):
        raise InputError(f"{path}: has a line too long for a table")
    delimiter = _delimiter(list(content.values()))
    if sum(len(_cells(line, delimiter)) for line in content.values()) > MAX_CELLS:
        raise InputError(f"{path}: has more than the limit of {MAX_CELLS} cells")
    split = [(number, _cells(line, delimiter)) for number, line in content.items()]
    split = _without_count([(number, cells) for number, cells in split if cells], delimiter, path)
    rows = _data_rows(_after_settings(split, delimiter), content, delimiter, path)
    header = [line for line in lines[: rows[0][0] - 1] if re.search(r"[^\W_]", line)]
    columns = [list(column) for column in zip(*_numbers(rows, path), strict=True)]
    aligned = _aligned_headings(header, [content[number] for number, _ in rows], delimiter, len(columns))
    return Sheet(header, aligned or _headings(header, delimiter, len(columns)), columns)


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.split(" #")[0]
    if delimiter == " ":
        cells = line.split()
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip().strip("\"'") for cell in cells if cell.strip()]


def _delimiter(lines: list[str]) -> str:
    """The first that splits most lines into numbers. Spaces go before commas, which may be decimal."""

    def score(delimiter: str) -> int:
        pairs = (_cells(line, delimiter)[:2] for line in lines[-200:])
        return sum([*map(is_number, pair)] == [True, True] and not pair[0].endswith(",") for pair in pairs)

    return max(";\t| ,", key=score)


def _leading_numbers(cells: list[str], delimiter: str) -> list[str]:
    """The numbers of a row of data, which remarks may follow; none for any other line."""
    numeric = [is_number(cell) for cell in cells]
    count = numeric.index(False) if False in numeric else len(cells)
    is_whole = count == len(cells) or (delimiter != " " and not any(numeric[count:]))
    return cells[:count] if count >= 2 and is_whole else []


def _two_long_rows(content: dict[int, str], path: Path) -> Sheet | None:
    """xpecgen writes all energies on one line and all values on the next."""
    if len(content) != 2:
        return None
    for delimiter in ";\t, ":
        rows = [(number, line.replace(delimiter, " ").split()) for number, line in content.items()]
        first, second = (cells for _, cells in rows)
        if 8 <= len(first) == len(second) <= MAX_ROWS and all(map(is_number, first + second)):
            energies, values = _numbers(rows, path)
            if all(a <= b for a, b in pairwise(energies)):
                return Sheet([], ["", ""], [energies, values])
    return None


def _without_count(lines: list[Row], delimiter: str, path: Path) -> list[Row]:
    """XCIST writes the number of rows above them, and may add the anode angle below."""
    first = lines[0][1] if lines else []
    if len(first) != 1 or not re.fullmatch(r"[0-9]{1,6}", first[0]):
        return lines
    if len(lines) < 2 or not _leading_numbers(lines[1][1], delimiter):
        return lines
    last = lines[-1][1]
    has_angle = len(last) == 1 and is_number(last[0])
    rows = lines[1:-1] if has_angle else lines[1:]
    if len(rows) != int(first[0]):
        raise InputError(
            f"{path}: line {lines[0][0]} announces {first[0]} rows, but {len(rows)} follow; "
            "if it is a title, start it with #"
        )
    return rows


def _after_settings(lines: list[Row], delimiter: str) -> list[Row]:
    """SpekCalc writes its settings, as single lines of numbers under titles, above the columns' headings."""
    is_data = [bool(_leading_numbers(cells, delimiter)) for _, cells in lines]
    start = next((index for index, pair in enumerate(pairwise(is_data)) if all(pair)), 0)
    under_headings = start > 0 and _NAMES_ENERGY.search(" ".join(lines[start - 1][1]))
    return lines[start - 1 :] if under_headings else lines


def _data_rows(lines: list[Row], content: dict[int, str], delimiter: str, path: Path) -> list[Row]:
    rows: list[Row] = []
    stray = 0
    for number, cells in lines:
        if numbers := _leading_numbers(cells, delimiter):
            rows.append((number, numbers))
        elif rows and not re.search(r"[^\W_]", content[number]):
            continue  # a rule under the table
        else:
            # Right above the data, a line that is half numbers may be a damaged row rather than a title.
            stray = number if rows or 2 * sum(map(is_number, cells)) >= len(cells) else 0
        if stray and rows:
            found = content[stray][:60]
            raise InputError(f"{path}: line {stray}: expected numbers, found {found!r}; start a title with #")
    if not 2 <= len(rows) <= MAX_ROWS:
        raise InputError(f"{path}: has {len(rows)} rows of numbers; a table needs 2 to {MAX_ROWS}")
    width = len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{path}: line {number} has {len(cells)} numbers, but line {rows[0][0]} has {width} "
                "(with decimal commas, separate the columns by semicolons or tabs)"
            )
    return rows


def _numbers(rows: list[Row], path: Path) -> list[list[float]]:
    cells = [cell for _, row in rows for cell in row]
    commas = [cell for cell in cells if "," in cell]
    if commas and any("." in cell for cell in cells):
        raise InputError(f"{path}: mixes points and commas in numbers ({commas[0]}); use one decimal mark")
    comma_is_decimal = not all(map(may_be_thousands, commas))
    parsed = []
    for number, row in rows:
        try:
            values = [parse_number(cell, comma_is_decimal=comma_is_decimal) for cell in row]
        except ValueError as error:
            raise InputError(f"{path}: line {number}: {error}") from None
        if not all(map(math.isfinite, values)):
            raise InputError(f"{path}: line {number}: a number is too large")
        parsed.append(values)
    return parsed


def _aligned_headings(header: list[str], rows: list[str], delimiter: str, width: int) -> list[str] | None:
    """Where empty columns or remarks have headings too, those that stand above the numbers."""
    if delimiter == " " or not header:
        return None
    names = [name.strip(" \"'") for name in header[-1].lstrip("#%!/ ").split(delimiter)]
    if len(names) <= width or len(names) != 1 + max(row.count(delimiter) for row in rows):
        return None
    cells = [cell.strip(" \"'") for cell in rows[0].split(delimiter)]
    above = [name for name, cell in zip(names, cells, strict=False) if is_number(cell)]
    return above if len(above) == width else None


def _headings(header: list[str], delimiter: str, width: int) -> list[str]:
    """A heading may run over several lines, as a name with its unit below it."""
    nearest_first = [line.lstrip("#%!/ \t") for line in reversed(header[-_HEADING_LINES:])]
    split = [_heading_cells(line, delimiter, width) for line in nearest_first]
    lines = [cells for cells in split if cells]
    for depth, cells in enumerate(lines, 1):
        if any(_STARTS_ENERGY.match(cell) for cell in cells):
            has_more = len(lines) > depth and lines[depth][0].casefold() == "photon"  # as in XCOM
            return [" ".join(reversed(parts)) for parts in zip(*lines[: depth + has_more], strict=True)]
    with_unit = [cells for cells in lines if any(_NAMES_ENERGY.search(cell) for cell in cells)]
    candidates = [*split[:1], *with_unit]
    return next(filter(None, candidates), [""] * width)


def _heading_cells(line: str, delimiter: str, width: int) -> list[str] | None:
    """Headings are often not separated as their numbers are."""
    if line.startswith("Header End"):  # SpekPy's last line
        return None
    joined = re.sub(r"\b(Tot\.|Pr\.) (?=w|Prd)", r"\1", line)  # XCOM's
    attempts = [
        _cells(line, delimiter) if delimiter != " " else [],
        *(re.split(separator, line) for separator in (r"\t+", r";", r",", r"\s+:\s+", r"\s{2,}")),
        _BRACKETED_WORDS.findall(re.sub(r"(?i)photon energy", "energy", joined)),
        joined.split(),
    ]
    for attempt in attempts:
        cells = [cell.strip().strip("\"'") for cell in attempt if cell.strip()]
        if cells and cells[0].casefold() == "edge":
            cells = cells[1:]
        if len(cells) == width:
            return cells
    return None


def parse_amptek(text: str, path: Path) -> Sheet:
    """Energy and counts of an `.mca` file, by a line through its calibration points. Raises InputError."""
    sections = _amptek_sections(text)
    if "END" not in sections or not 2 <= len(sections.get("DATA", [])) <= MAX_ROWS:
        raise InputError(f"{path}: has no counts between <<DATA>> and <<END>>; it may be cut short")
    counts = [_amptek_numbers(line, 1, path)[0] for line in sections["DATA"]]
    calibration = sections.get("CALIBRATION", [])
    labels = [line for _, line in calibration if line.startswith("LABEL")]
    points = [_amptek_numbers(line, 2, path) for line in calibration if not line[1].startswith("LABEL")]
    if len({channel for channel, _ in points}) < 2:
        raise InputError(
            f"{path}: has channels but no energies; calibrate it with two peaks in Amptek's program"
        )
    slope, offset = statistics.linear_regression(*zip(*points, strict=True))
    energies = [offset + slope * channel for channel in range(len(counts))]
    if not slope > 0 or not 0 < energies[-2] < 1e9:
        raise InputError(f"{path}: its calibration does not give rising, positive energies")
    first = next(channel for channel, energy in enumerate(energies) if energy >= 0)
    # The label is free text, and often left at "Channel".
    unit = re.search(r"\b[kM]?eV\b", " ".join(labels), re.IGNORECASE)
    return Sheet([], [f"energy {unit[0] if unit else ''}", "counts"], [energies[first:], counts[first:]])


def _amptek_sections(text: str) -> dict[str, Lines]:
    sections: dict[str, Lines] = {}
    current: Lines = []
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if line.startswith("<<") and line.endswith(">>"):
            current = sections.setdefault(line[2:-2], [])
        elif line:
            current.append((number, line))
    return sections


def _amptek_numbers(line: tuple[int, str], count: int, path: Path) -> list[float]:
    number, text = line
    try:
        values = [parse_number(cell, comma_is_decimal=True) for cell in text.split()]
    except ValueError:
        values = []
    if len(values) != count or not all(abs(value) < 1e15 for value in values):
        expected = "a count" if count == 1 else "a channel and its energy"
        raise InputError(f"{path}: line {number}: expected {expected}, found {text[:60]!r}")
    return values
