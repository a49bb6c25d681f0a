"""Labelled facts, tables and numbers as text. It imports nothing heavy, so that listing runs stays quick."""

from __future__ import annotations

import math
from dataclasses import dataclass

Facts = list[tuple[str, str]]
"""Each a label and its value."""


@dataclass(frozen=True)
class Table:
    columns: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        lines = [self.columns, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def as_text(facts: Facts, *tables: Table) -> str:
    width = max(len(name) for name, _ in facts)
    return "\n\n".join(["\n".join(f"{name:{width}}  {value}" for name, value in facts), *map(str, tables)])


def number(value: float | None, form: str = ".3f") -> str:
    return "–" if value is None or not math.isfinite(value) else format(value, form)


def with_error(value: float | None, error: float | None, form: str = ".3f") -> str:
    return "–" if number(value) == "–" else f"{number(value, form)} ± {number(error, form)}"


def with_rounded_error(value: float | None, error: float | None) -> str:
    """To two digits of its standard error."""
    if error is None or not 0 < error < math.inf:
        return with_error(value, error, "z.3f")
    digits = min(max(1 - math.floor(math.log10(error)), 0), 5)
    return with_error(value, error, f"z.{digits}f")
