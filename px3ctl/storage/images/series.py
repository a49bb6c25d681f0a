"""Sets of image files: patterns, numerical order, and gaps in the numbering."""

from __future__ import annotations

import glob
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path


@dataclass(frozen=True)
class Source:
    path: Path
    dataset: str = ""
    """What follows `::` in its name."""


@dataclass(frozen=True)
class Gap:
    place: int
    """Of the file that follows it."""
    missing: range


def expand(patterns: Iterable[str | Path]) -> list[Source]:
    """Names and patterns as files. The matches of a pattern go in numerical order, so that 10 follows 9."""
    sources = []
    for given in map(str, patterns):
        pattern, _, dataset = (given, "", "") if _exists(given) else given.partition("::")
        names = sorted(_matches(pattern), key=_numerical) or [pattern]
        sources += [Source(Path(name), dataset) for name in names]
    return sources


def _exists(name: str) -> bool:
    return bool(glob.glob(glob.escape(name)))  # noqa: PTH207  (Path.exists raises at a name too long)


def _matches(pattern: str) -> list[str]:
    """Brackets stand for themselves where a name has them, and otherwise for a choice of characters."""
    if _exists(pattern):
        return [pattern]
    folder = next((parent for parent in Path(pattern).parents if _exists(str(parent))), Path())
    in_folder = Path(glob.escape(str(folder))) / Path(pattern).relative_to(folder)
    return glob.glob(pattern.replace("[", "[[]")) or glob.glob(str(in_folder))  # noqa: PTH207


def _numerical(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def gaps(sources: Sequence[Source]) -> list[Gap]:
    """Of files that differ in one number alone, which mostly rises in equal steps."""
    pieces = [re.split(r"([0-9]{1,18})", str(source.path)) for source in sources]
    if len(pieces) < 3 or len({len(parts) for parts in pieces}) > 1:
        return []
    varying = [column for column in zip(*pieces, strict=True) if len(set(column)) > 1]
    if len(varying) != 1 or not all(part.isascii() and part.isdigit() for part in varying[0]):
        return []
    numbers = [int(part) for part in varying[0]]
    steps = [later - earlier for earlier, later in pairwise(numbers)]
    step = min(steps)
    if step <= 0 or 2 * steps.count(step) < len(steps) or any(other % step for other in steps):
        return []
    return [
        Gap(place, range(earlier + step, later, step))
        for place, (earlier, later) in enumerate(pairwise(numbers), 1)
        if later - earlier > step
    ]


def describe_gaps(found: Sequence[Gap]) -> str:
    spans = [
        str(gap.missing[0]) if len(gap.missing) == 1 else f"{gap.missing[0]} to {gap.missing[-1]}"
        for gap in found
    ]
    return ", ".join(spans[:8]) + (", …" if spans[8:] else "")
