"""Two-column tables of a quantity against photon energy."""

from __future__ import annotations

import csv
import logging
import math
import re
import unicodedata
from itertools import pairwise
from pathlib import Path

from px3ctl.errors import InputError
from px3ctl.inputs.text import is_number, may_be_thousands, parse_number, read_text

log = logging.getLogger(__name__)

MAX_ROWS = 200_000
_KEV_PER_UNIT = {"eV": 1e-3, "keV": 1.0, "MeV": 1e3}
_UNIT = re.compile(r"(?<![a-z])([km]?ev)(?![a-z])", re.IGNORECASE)
_ENERGY = re.compile(r"(photon )?energ|e\b", re.IGNORECASE)
_COMMENT = re.compile(r'"?(#(?![A-Z/0-9]+[!?]|N/A)|%|!|//)')  # a spreadsheet's #N/A or #REF! is no comment

Row = tuple[int, list[str]]


def read_table(
    path: Path, energy_unit: str | None = None, energy_is: str | None = None
) -> tuple[list[float], list[float]]:
    """Bin-centre energies in keV, ascending, and their values.

    The unit and whether an energy marks the centre or the top of its bin come from the arguments
    or, failing that, from the lines above the data.
    """
    lines = [line.strip() for line in unicodedata.normalize("NFKC", read_text(path)).split("\n")]
    header, rows = _split(lines, path)
    cells = [cell for _, row in rows for cell in row]
    commas = [cell for cell in cells if "," in cell]
    if commas and any("." in cell for cell in cells):
        raise InputError(f"{path}: mixes points and commas in numbers ({commas[0]}); use one decimal mark")
    comma_is_decimal = not all(map(may_be_thousands, commas))
    pairs = []
    for number, row in rows:
        try:
            energy, value = (parse_number(cell, comma_is_decimal=comma_is_decimal) for cell in row)
            if not (math.isfinite(energy) and math.isfinite(value)) or energy < 0:
                raise ValueError("numbers must be finite, and energies not negative")
        except ValueError as error:
            raise InputError(f"{path}: line {number}: {error}") from None
        pairs.append((energy, value))
    pairs.sort()
    for (first, _), (second, _) in pairwise(pairs):
        if first == second:
            raise InputError(f"{path}: the energy {first:g} appears twice; is energy the first column?")

    scale = _KEV_PER_UNIT[energy_unit or _unit(header, pairs[-1][0], path)]
    energies = [energy * scale for energy, _ in pairs]
    says_top = re.search(r"top[ _]of[ _](the[ _])?bin|upper[ _](bin[ _])?edge", " ".join(header), re.I)
    if energy_is == "top" or (energy_is is None and says_top):
        bottoms = [2 * energies[0] - energies[1], *energies[:-1]]
        energies = [(bottom + top) / 2 for bottom, top in zip(bottoms, energies, strict=True)]
    return energies, [value for _, value in pairs]


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.split(" #")[0]
    cells = (
        line.split()
        if delimiter == " "
        else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    )
    return [cell.strip().strip("\"'") for cell in cells if cell.strip()]


def _delimiter(lines: list[str]) -> str:
    """The first that splits most lines into numbers. Spaces go before commas, which may be decimal."""

    def score(delimiter: str) -> int:
        return sum([*map(is_number, _cells(line, delimiter)[:2])] == [True, True] for line in lines[-200:])

    return max(";\t| ,", key=score)


def _split(lines: list[str], path: Path) -> tuple[list[str], list[Row]]:
    if max(map(len, lines)) > 10_000:
        raise InputError(f"{path}: has a line too long for a two-column table")
    content = {number: line for number, line in enumerate(lines, 1) if not _COMMENT.match(line)}
    delimiter = _delimiter([line for line in content.values() if line])
    rows: list[Row] = []
    stray = 0
    for number, line in content.items():
        cells = _cells(line, delimiter)
        numeric = [is_number(cell) for cell in cells]
        if sum(numeric) > 2 and all(numeric):
            raise InputError(
                f"{path}: line {number} has {len(cells)} numbers; keep two columns, energy and value "
                "(with decimal commas, separate them by semicolons or tabs)"
            )
        has_remarks = delimiter != " " and not any(numeric[2:])
        if numeric[:2] == [True, True] and (len(cells) == 2 or has_remarks):
            rows.append((number, cells[:2]))
        elif cells:
            # Right above the data, a line that is half numbers may be a damaged row rather than a title.
            stray = number if rows or 2 * sum(numeric) >= len(cells) else 0
        if stray and rows:
            found = content[stray][:60]
            raise InputError(
                f"{path}: line {stray}: expected two numbers, found {found!r}; start a title with #"
            )
    if not 2 <= len(rows) <= MAX_ROWS:
        raise InputError(f"{path}: has {len(rows)} rows of two numbers; a table needs 2 to {MAX_ROWS}")
    header = [line for line in lines[: rows[0][0] - 1] if _cells(line, delimiter)]
    names = _cells(header[-1].lstrip("#%!/ "), delimiter) if header else []
    if [_ENERGY.match(name) is not None for name in names] == [False, True]:
        rows = [(number, cells[::-1]) for number, cells in rows]
        header[-1] = names[1]
    return header, rows


def _unit(header: list[str], largest: float, path: Path) -> str:
    # The line nearest the data names the columns, and the first unit on it is the energy's.
    for line in reversed(header):
        if found := _UNIT.search(line):
            unit = next(name for name in _KEV_PER_UNIT if name.lower() == found[1].lower())
            if not 5 <= largest * _KEV_PER_UNIT[unit] <= 1e5:
                raise InputError(
                    f"{path}: the header says {unit}, but energies end at {largest:g}; set energy_unit"
                )
            return unit
    # Only one unit puts the end of the table among the energies of an X-ray tube.
    if 10 <= largest <= 1000:
        return "keV"
    if 10_000 <= largest <= 1e6:
        log.warning("%s: no unit is given; energies up to %g are read as eV", path, largest)
        return "eV"
    raise InputError(f"{path}: energies end at {largest:g} with no unit; set energy_unit to eV, keV or MeV")
