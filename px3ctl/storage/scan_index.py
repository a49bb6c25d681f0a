"""What a scan's file holds: its threshold pairs, its flats, and its views turn by turn."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from itertools import groupby

import numpy as np

from px3ctl.config.experiment import Scan
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError
from px3ctl.planning.plan import scan_of
from px3ctl.storage.runfile import RunFile


@dataclass(frozen=True, kw_only=True)
class Take:
    """The good frames of one step."""

    pair: int
    """Its place in `ScanIndex.settings`."""
    slots: tuple[int, ...]
    time_s: float
    """Of the middle of its exposure."""
    part: int
    """How often the scan had been resumed. The beam may differ from part to part."""
    angle_deg: float


@dataclass(frozen=True)
class View:
    takes: tuple[Take, ...]
    """One for each threshold pair, in the order of `ScanIndex.settings`."""

    @property
    def angle_deg(self) -> float:
        return self.takes[0].angle_deg


@dataclass(frozen=True, kw_only=True)
class Turn:
    time: int
    """Its place in a series, from 0."""
    height: int
    """Its place among the vertical steps."""
    vertical_mm: float
    views: tuple[View, ...]

    @property
    def angles_deg(self) -> list[float]:
        return [view.angle_deg for view in self.views]


class ScanIndex:
    """Of a finished or unfinished scan of any format version. A view that lacks a pair is left out.

    A series of radiographs reads as turns of one view each.

    Attributes:
        settings: Of each threshold pair, as read back, by rising high threshold, as in the plan.
        flats: For each pair, its series of flats in the order taken.
        turns: In the order taken.

    Raises:
        InputError: The file is no scan, or has no flats or no whole view.
    """

    def __init__(self, run: RunFile) -> None:
        if run.procedure not in ("scan", "run") or run.experiment is None or run.instrument is None:
            raise InputError(f"{run.file}: holds the result of `{run.procedure}`, not a scan")
        self.run = run
        self.experiment = run.experiment
        self.config = run.instrument
        self._scan = self.experiment.scan if run.procedure == "scan" else Scan(projections=1)
        self.plan = scan_of(run.optimum) if run.procedure == "scan" else None
        self.projections = self.plan.projections if self.plan else len(self._scan.angles_deg)
        self._table = run.table
        taken = {settings for kind in ("flat", "sample") for _, _, settings in self._steps(kind)}
        self.settings = sorted(taken, key=lambda settings: (settings.high_kev, settings.low_kev))
        samples = list(self._takes("sample"))
        flats = list(self._takes("flat"))
        pairs = len(self.plan.exposures) if self.plan else 1
        self.flats = [[take for take in flats if take.pair == pair] for pair in range(pairs)]
        if len(self.settings) > pairs:
            raise InputError(
                f"{run.file}: its frames have {len(self.settings)} settings, but its plan {pairs}"
            )
        if len(samples) < pairs or not all(self.flats):
            missing = "whole view" if len(samples) < pairs else "good flats"
            raise InputError(
                f"{run.file}: holds no {missing} (it is {run.state}: {run.error or 'no error noted'})"
            )
        groups = (samples[first : first + pairs] for first in range(0, len(samples) - pairs + 1, pairs))
        self.turns = self._turns([View(tuple(sorted(group, key=lambda take: take.pair))) for group in groups])

    @property
    def views(self) -> int:
        return sum(len(turn.views) for turn in self.turns)

    @property
    def planned_views(self) -> int:
        return self.projections * self._scan.heights * self.experiment.series.count

    def _steps(self, kind: str) -> Iterator[tuple[int, list[int], Settings]]:
        """The number of each, its good rows of the table, and its settings."""
        table = self._table
        good = np.flatnonzero(table["good"] & (table["kind"] == kind)).tolist()
        for step, group in groupby(good, key=lambda row: table["step"][row]):
            rows = list(group)
            yield (
                step,
                rows,
                Settings(**{item.name: table[item.name][rows[0]].item() for item in fields(Settings)}),
            )

    def _takes(self, kind: str) -> Iterator[Take]:
        table = self._table
        breaks = np.array([entry.steps_kept for entry in self.run.resumptions], int)
        for step, rows, settings in self._steps(kind):
            yield Take(
                pair=self.settings.index(settings),
                slots=tuple(table["slot"][rows].tolist()),
                time_s=float(table["time_s"][rows].mean()) - settings.exposure_s / 2,
                part=int((breaks <= step).sum()),
                angle_deg=float(table["angle_deg"][rows[0]]),
            )

    def _turns(self, views: list[View]) -> list[Turn]:
        scan = self._scan
        turns = []
        for number, first in enumerate(range(0, len(views), self.projections)):
            time, height = divmod(number, scan.heights)
            row = np.searchsorted(self._table["slot"], views[first].takes[0].slots[0])
            turns.append(
                Turn(
                    time=time,
                    height=height,
                    vertical_mm=float(self._table["vertical_mm"][row]) if scan.vertical_mm else 0.0,
                    views=tuple(views[first : first + self.projections]),
                )
            )
        return turns
