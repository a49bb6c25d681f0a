"""What the benchmarks share."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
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


def peak_memory_mb(code: str) -> float:
    """The peak resident memory of a fresh interpreter that runs `code`. Linux only."""
    # Not getrusage: its peak includes the parent's at the fork.
    report = "\nprint(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
    return int(subprocess.check_output([sys.executable, "-c", code + report]).split()[-1]) / 1024


def measured_data(name: str) -> Path | None:
    """A file or folder of the measured test data. Says so if it is not there."""
    path = Path(os.environ.get("PX3CTL_TEST_DATA", "")) / name
    if path.exists():
        return path
    print(f"Left out, since PX3CTL_TEST_DATA does not name a folder with {name}")
    return None


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, each row as soon as it is known."""
    for line in chain([columns, ["---"] * len(columns)], rows):
        print("|", " | ".join(map(str, line)), "|", flush=True)
