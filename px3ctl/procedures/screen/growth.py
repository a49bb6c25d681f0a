"""A screening's map while it is being measured, from the file's finished points."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from px3ctl.errors import InputError
from px3ctl.planning.search import search_axes
from px3ctl.procedures.points.measured import Layout, MeasuredPoint
from px3ctl.procedures.points.stored import Done, StoredPoints, stored_points
from px3ctl.radiography.cnr import Pixels, choose_mix, count_channels, measure_cnr
from px3ctl.storage.runfile import RunFile


class GrowingScreening:
    """The measured CNR of the contrast pair, in the modality of the model's plan."""

    def __init__(self, file: Path) -> None:
        run = RunFile(file)
        if run.experiment is None or run.instrument is None or run.optimum is None:
            raise InputError(f"{file}: not a screening")
        self._file = file
        self._experiment = run.experiment
        self._config = run.instrument
        self._plan = run.optimum.best
        self._layout: Layout | None = None
        self._points: dict[int, dict[str, Any]] = {}

    def update(self) -> None:
        with stored_points(self._file) as stored:
            for index in range(stored.begun):
                if not self._points.get(index, {}).get("is_done"):
                    self._points[index] = self._point(stored, index)

    def state(self) -> dict[str, Any]:
        return {
            "modality": self._plan.modality,
            "threshold_kev": search_axes(self._experiment, self._config)[1],
            "points": list(self._points.values()),
        }

    def _point(self, stored: StoredPoints, index: int) -> dict[str, Any]:
        point = stored.point(index, self._plan)
        is_done = stored.done(index) == Done.ALL
        return {
            "voltage_kv": point.settings.voltage_kv,
            "low_kev": point.settings.low_kev,
            "high_kev": point.settings.high_kev,
            "is_done": is_done,
            "cnr": self._cnr(stored, stored.read(index, point)) if is_done else math.nan,
        }

    def _cnr(self, stored: StoredPoints, point: MeasuredPoint) -> float:
        # The first point is also the first to be finished.
        self._layout = self._layout or Layout.find(point, stored.mask, self._experiment, self._config)
        layout = self._layout
        contrast = self._experiment.sample.contrast
        if not all(name in layout.regions for name in contrast):
            return math.nan
        x, y = (Pixels(count_channels(*layout.pixels(point, name))) for name in contrast)
        return measure_cnr(choose_mix(self._plan.modality, x, y), x, y).value
