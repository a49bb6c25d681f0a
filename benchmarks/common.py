"""What the benchmarks share."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

PHANTOM = Path(__file__).parents[1] / "examples" / "phantom.toml"


@dataclass(frozen=True)
class Row:
    work: str
    measured: str
    baseline: str
    ratio: float
    target: str
    met: bool


def fastest(*tasks: Callable[[], object], repeats: int = 7) -> list[float]:
    """Each task's shortest time in seconds. They take turns, so that a busy moment hits all alike."""
    best = [float("inf")] * len(tasks)
    for _ in range(repeats):
        for index, task in enumerate(tasks):
            start = time.perf_counter()
            task()
            best[index] = min(best[index], time.perf_counter() - start)
    return best
