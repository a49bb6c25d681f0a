"""Tables of a quantity against photon energy, in the layouts of the programs that write them."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from px3ctl.errors import InputError, suggest
from px3ctl.inputs.columns import AMPTEK_MARK, Sheet, parse_amptek, parse_sheet
from px3ctl.inputs.text import read_text

log = logging.getLogger(__name__)

_KEV_PER_UNIT = {"eV": 1e-3, "keV": 1.0, "MeV": 1e3}
_HIGHEST_START_KEV = 150.0
_FINE_BIN_KEV = 0.1
_UNIT = re.compile(r"(?<![a-z])([km]?ev)(?![a-z])", re.IGNORECASE)
_ENERGY = re.compile(r"(photon )?energ(?!.*(fluence|flux|absor))|e(?![a-z])|\W*[km]?ev\W*$", re.IGNORECASE)
_NOT_ENERGY = re.compile(r"\b(channels?|chan|chn?|adc|adu|dac|wavelength|lambda)\b|λ|Å", re.IGNORECASE)
_SAYS_TOP = re.compile(r"top[ _]of[ _](the[ _])?bin|upper[ _](bin[ _])?edge", re.IGNORECASE)
_SAYS_BOTTOM = re.compile(r"bottom[ _]of[ _](the[ _])?bin|lower[ _](bin[ _])?edge", re.IGNORECASE)

Points = list[tuple[float, float]]


@dataclass(frozen=True)
class TableColumn:
    """One column of a file's table, against energy."""

    energy_kev: list[float]
    """Ascending. The energy of an absorption edge may be there twice."""
    values: list[float]
    heading: str
    """Of the values' column."""
    header: list[str]
    """The lines above the numbers."""


def read_table(
    path: Path,
    *,
    energy_unit: str | None = None,
    energy_is: str | None = None,
    column: int | str | None = None,
    is_wanted: Callable[[str], bool] = lambda heading: False,
) -> TableColumn:
    """One column of a text file, against the energies at the centres of its bins.

    Args:
        path: The file.
        energy_unit: "eV", "keV" or "MeV". By default as the header says, or as the energies' size allows.
        energy_is: The "centre", "top" or "bottom" of its bin. By default as the header or the layout says.
        column: The heading of the values, or their place from 1.
        is_wanted: Picks the values by their heading, where there are several columns and none is named.

    Raises:
        InputError: The file is no such table, or can be read in more than one way.
    """
    text = unicodedata.normalize("NFKC", read_text(path))
    is_amptek = AMPTEK_MARK in text[:1000]
    sheet = parse_amptek(text, path) if is_amptek else parse_sheet(text, path)
    energy_index = _energy_column(sheet, energy_unit, path)
    value_index = _value_column(sheet, energy_index, column, is_wanted, path)
    energies = sheet.columns[energy_index]
    if min(energies) < 0:
        raise InputError(f"{path}: has a negative energy, {min(energies):g}")
    unit = energy_unit or _unit(sheet, energy_index, path)
    in_kev = [energy * _KEV_PER_UNIT[unit] for energy in energies]
    points = list(zip(in_kev, sheet.columns[value_index], strict=True))
    if (unit == "eV" and energy_is in (None, "bottom") and (bins := _peneasy_bins(points, sheet, path))) or (
        bins := _step_plot_bins(points)
    ):
        points = _centred(*bins, path)
    else:
        points = _at_centres(_ascending(points, path), energy_is or _stated_position(sheet), path)
    return TableColumn(
        energy_kev=[energy for energy, _ in points],
        values=[value for _, value in points],
        heading=sheet.headings[value_index],
        header=sheet.header,
    )


def _energy_column(sheet: Sheet, energy_unit: str | None, path: Path) -> int:
    named = [index for index, heading in enumerate(sheet.headings) if _ENERGY.match(heading)]
    if len(named) > 1 and len(sheet.columns) > 2:
        both = " and ".join(repr(sheet.headings[index]) for index in named[:2])
        raise InputError(
            f"{path}: both {both} are energies; keep one, and set energy_is if it is a bin's edge"
        )
    if named:
        return named[0]
    first = sheet.headings[0]
    if _NOT_ENERGY.search(first) and not _UNIT.search(first) and energy_unit is None:
        raise InputError(f"{path}: its first column is {first!r}, not energy; convert it to keV")
    return 0


def _value_column(
    sheet: Sheet, energy_index: int, column: int | str | None, is_wanted: Callable[[str], bool], path: Path
) -> int:
    others = [index for index in range(len(sheet.columns)) if index != energy_index]
    listed = ", ".join(f"{index + 1} {sheet.headings[index]!r}".removesuffix(" ''") for index in others[:12])
    if column is not None:
        found = _named_columns(sheet, others, column)
        if len(found) != 1:
            hint = suggest(column, sheet.headings) if isinstance(column, str) else ""
            raise InputError(
                f"{path}: column = {column!r} is not one of its columns of values ({listed}){hint}"
            )
        return found[0]
    is_spekpy = any(line.startswith("# spekpy version") for line in sheet.header)
    if len(others) == 1 or is_spekpy:  # SpekPy's third column is the part of the second that is lines
        return others[0]
    found = [index for index in others if is_wanted(sheet.headings[index])]
    if len(found) != 1:
        hint = "" if any(sheet.headings) else "; with decimal commas, separate the columns by semicolons"
        raise InputError(
            f"{path}: has {len(sheet.columns)} numbers in a row; "
            f"choose the values with column ({listed}){hint}"
        )
    return found[0]


def _named_columns(sheet: Sheet, indices: list[int], column: int | str) -> list[int]:
    """A name may leave out the end of the heading, such as its unit."""
    if isinstance(column, int):
        return [index for index in indices if index == column - 1]
    name = unicodedata.normalize("NFKC", column).strip().casefold()
    headings = {index: sheet.headings[index].casefold() for index in indices}
    exact = [index for index in indices if headings[index] == name]
    return exact or [index for index in indices if re.match(re.escape(name) + r"(?!\w)", headings[index])]


def _unit(sheet: Sheet, energy_index: int, path: Path) -> str:
    smallest = min(sheet.columns[energy_index])
    largest = max(sheet.columns[energy_index])
    is_xcom = any(heading.startswith("Tot.w") for heading in sheet.headings)
    # Nearest first: the column's heading, then the lines above it, on which the first unit is the energy's.
    for line in [sheet.headings[energy_index], *(["MeV"] if is_xcom else []), *reversed(sheet.header)]:
        if found := _UNIT.search(line):
            unit = next(name for name in _KEV_PER_UNIT if name.lower() == found[1].lower())
            if largest * _KEV_PER_UNIT[unit] < 5 or smallest * _KEV_PER_UNIT[unit] > _HIGHEST_START_KEV:
                raise InputError(
                    f"{path}: the header says {unit}, but energies run from {smallest:g} to {largest:g}; "
                    "set energy_unit"
                )
            return unit
    # Only one unit puts the end of the table among the energies of an X-ray tube.
    has_nists_range = (smallest, largest) == (0.001, 20)
    if 10 <= largest <= 1000 and not has_nists_range:
        return "keV"
    if 10_000 <= largest <= 1e6 and smallest != 0.001:
        log.warning("%s: no unit is given; energies up to %g are read as eV", path, largest)
        return "eV"
    raise InputError(f"{path}: energies end at {largest:g} with no unit; set energy_unit to eV, keV or MeV")


def _stated_position(sheet: Sheet) -> str:
    header = " ".join(sheet.header)
    if _SAYS_TOP.search(header):
        return "top"
    return "bottom" if _SAYS_BOTTOM.search(header) else "centre"


def _peneasy_bins(points: Points, sheet: Sheet, path: Path) -> tuple[list[float], list[float]] | None:
    """penEasy and MC-GPU give each bin's bottom and its probability, and end with a negative one."""
    end = next((index for index, (_, value) in enumerate(points) if value < 0), 0)
    if end < 2 or any(value > 0 for _, value in points[end:]):
        return None
    is_marked = path.suffix.lower() == ".spc" or re.search(
        r"(?i)probab|peneasy|mc-?gpu", " ".join(sheet.header)
    )
    if not is_marked and points[end][1] != -1:
        return None
    edges = [energy for energy, _ in points[: end + 1]]
    if any(top <= bottom for bottom, top in pairwise(edges)):
        raise InputError(f"{path}: its energies must rise; give a line a narrow bin, not an empty one")
    return edges, [value / (top - bottom) for (bottom, value), (top, _) in pairwise(points[: end + 1])]


def _step_plot_bins(points: Points) -> tuple[list[float], list[float]] | None:
    """SpekPy's `edges=True` gives each bin's value at both its edges."""
    if len(points) % 2 or len(points) < 4:
        return None
    ordered = points if points[0][0] < points[-1][0] else points[::-1]
    bottoms = ordered[::2]
    tops = ordered[1::2]
    is_level = all(low[1] == high[1] and low[0] < high[0] for low, high in zip(bottoms, tops, strict=True))
    if not is_level or not np.allclose([top for top, _ in tops[:-1]], [bottom for bottom, _ in bottoms[1:]]):
        return None
    return [bottoms[0][0], *(top for top, _ in tops)], [value for _, value in bottoms]


def _ascending(points: Points, path: Path) -> Points:
    """Rows may be in any order, unless an energy is doubled: that is an edge only in an ordered table."""
    points = [point for index, point in enumerate(points) if index == 0 or point != points[index - 1]]
    energies = [energy for energy, _ in points]
    energy, count = Counter(energies).most_common(1)[0]
    is_ordered = energies in (sorted(energies), sorted(energies, reverse=True))
    if count > 2 or len(set(energies)) < 2 or (count == 2 and not is_ordered):
        raise InputError(
            f"{path}: the energy {energy:g} keV appears twice or more; is energy the first column?"
        )
    return sorted(points)


def _at_centres(points: Points, position: str, path: Path) -> Points:
    if position == "centre":
        return points
    energies = [energy for energy, _ in points]
    if len(set(energies)) < len(energies):
        raise InputError(f"{path}: an energy appears twice, so the energies are not the {position}s of bins")
    if position == "top":
        edges = [2 * energies[0] - energies[1], *energies]
    else:
        edges = [*energies, 2 * energies[-1] - energies[-2]]
    return _centred(edges, [value for _, value in points], path)


def _centred(edges: list[float], values: list[float], path: Path) -> Points:
    """Bins as their centres. Uneven ones are cut into even ones, since centres lose their widths."""
    widths = np.diff(edges)
    if widths.max() > 1.1 * widths.min():
        if not _FINE_BIN_KEV < edges[-1] - edges[0] <= 1e4:
            raise InputError(f"{path}: its bins run from {edges[0]:g} to {edges[-1]:g} keV; set energy_unit")
        below = np.concatenate([[0], np.cumsum(widths * values)])
        even = np.linspace(edges[0], edges[-1], int(np.ceil((edges[-1] - edges[0]) / _FINE_BIN_KEV)) + 1)
        values = (np.diff(np.interp(even, edges, below)) / np.diff(even)).tolist()
        edges = even.tolist()
    return [((bottom + top) / 2, value) for (bottom, top), value in zip(pairwise(edges), values, strict=True)]
