"""Spectra saved by Amptek's multichannel analysers (`.mca`): counts by channel, and a calibration."""

from __future__ import annotations

import re
import statistics
from pathlib import Path

from px3ctl.errors import InputError
from px3ctl.inputs.columns import MAX_ROWS, Sheet
from px3ctl.inputs.text import parse_number

MARK = "<<PMCA SPECTRUM>>"

Lines = list[tuple[int, str]]


def parse_amptek(text: str, path: Path) -> Sheet:
    """Energy and counts, through a straight line fitted to the calibration points. Raises InputError."""
    sections = _sections(text)
    if "END" not in sections or not 2 <= len(sections.get("DATA", [])) <= MAX_ROWS:
        raise InputError(f"{path}: has no counts between <<DATA>> and <<END>>; it may be cut short")
    counts = [_numbers(line, 1, path)[0] for line in sections["DATA"]]
    calibration = sections.get("CALIBRATION", [])
    labels = [line for _, line in calibration if line.startswith("LABEL")]
    points = [_numbers(line, 2, path) for line in calibration if not line[1].startswith("LABEL")]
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


def _sections(text: str) -> dict[str, Lines]:
    sections: dict[str, Lines] = {}
    current: Lines = []
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if line.startswith("<<") and line.endswith(">>"):
            current = sections.setdefault(line[2:-2], [])
        elif line:
            current.append((number, line))
    return sections


def _numbers(line: tuple[int, str], count: int, path: Path) -> list[float]:
    number, text = line
    try:
        values = [parse_number(cell, comma_is_decimal=True) for cell in text.split()]
    except ValueError:
        values = []
    if len(values) != count or not all(abs(value) < 1e15 for value in values):
        expected = "a count" if count == 1 else "a channel and its energy"
        raise InputError(f"{path}: line {number}: expected {expected}, found {text[:60]!r}")
    return values
