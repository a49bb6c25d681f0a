"""Two-column tables of a quantity against photon energy."""

from __future__ import annotations

import csv
import logging
import math
import re
from itertools import pairwise
from pathlib import Path

from px3ctl.errors import InputError
from px3ctl.inputs.text import is_number, may_be_thousands, parse_number, read_text

log = logging.getLogger(__name__)

MAX_ROWS = 200_000
_KEV_PER_UNIT = {"eV": 1e-3, "keV": 1.0, "MeV": 1e3}
_UNIT = re.compile(r"(?<![a-z])([km]?ev)(?![a-z])", re.IGNORECASE)
_COMMENT = ("#", "%", "!", "//")

Row = tuple[int, list[str]]


def read_table(
    path: Path, energy_unit: str | None = None, energy_is: str | None = None
) -> tuple[list[float], list[float]]:
    """Bin-centre energies in keV, ascending, and their values.

    The unit and whether an energy marks the centre or the top of its bin come from the arguments
    or, failing that, from the lines above the data.
    """
    lines = [line.strip() for line in read_text(path).split("\n")]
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


def _cells(line: str) -> list[str]:
    line = line.split("#")[0]
    delimiter = next((mark for mark in ";\t|" if mark in line), None)
    words = line.split()
    if delimiter is None and len(words) > 1 and not re.search(r",\s|\s,|\",", line):
        cells = words
    else:
        cells = next(csv.reader([line], delimiter=delimiter or ",", skipinitialspace=True), [])
    cells = [cell.strip().strip("\"'") for cell in cells]
    return [cell for cell in cells if cell]


def _split(lines: list[str], path: Path) -> tuple[list[str], list[Row]]:
    header: list[str] = []
    rows: list[Row] = []
    for number, line in enumerate(lines, 1):
        if len(line) > 10_000:
            raise InputError(f"{path}: line {number} is too long for a two-column table")
        if line.lstrip('"').startswith(_COMMENT):
            if not rows:
                header.append(line)
            continue
        cells = _cells(line)
        numeric = [is_number(cell) for cell in cells]
        if numeric == [True, True]:
            rows.append((number, cells))
        elif len(cells) > 2 and all(numeric):
            raise InputError(
                f"{path}: line {number} has {len(cells)} numbers; keep two columns, energy and value "
                "(with decimal commas, separate them by semicolons or tabs)"
            )
        elif cells and (rows or (len(cells) == 2 and numeric[0])):
            raise InputError(f"{path}: line {number}: expected two numbers, found {line[:60]!r}")
        elif cells:
            header.append(line)
    if not 2 <= len(rows) <= MAX_ROWS:
        raise InputError(f"{path}: has {len(rows)} rows of two numbers; a table needs 2 to {MAX_ROWS}")
    _check_column_order(header, path)
    return header, rows


def _check_column_order(header: list[str], path: Path) -> None:
    names = _cells(header[-1].lstrip("#%!/")) if header else []
    is_energy = [re.match(r"energ|e\b|kev\b", name, re.IGNORECASE) is not None for name in names]
    if is_energy == [False, True]:
        raise InputError(f"{path}: energy is the second column; put it first")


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
