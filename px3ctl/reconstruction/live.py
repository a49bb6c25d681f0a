"""A scan's sinogram and central slice while it is being taken, from the file's good frames."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from px3ctl.errors import InputError
from px3ctl.processing.averaging import average
from px3ctl.processing.chain import Chain
from px3ctl.processing.flat_field import FlatField
from px3ctl.processing.geometry import Cone, binned
from px3ctl.processing.outliers import Image
from px3ctl.storage import layout
from px3ctl.storage.hdf5 import open_unshared
from px3ctl.storage.runfile import RunFile

_ROWS = 5
_MAX_COLUMNS = 256
_MAX_VIEWS = 360
_MIN_VIEWS = 3


class GrowingScan:
    """Of the first frame's thresholds and height, both bins together, binned to stay cheap."""

    def __init__(self, file: Path, axis_offset_px: float) -> None:
        self._run = RunFile(file)
        config = self._run.instrument
        if config is None:
            raise InputError(f"{file}: describes no instrument")
        self._binning = -(-config.detector.columns // _MAX_COLUMNS)
        self._cone = replace(Cone.of(config, self._binning), axis_offset=axis_offset_px / self._binning)
        first_row = max((config.detector.rows - _ROWS) // 2, 0)
        self._rows = slice(first_row, first_row + _ROWS)
        self._flat: FlatField | None = None
        self._lines: dict[float, dict[int, Image]] = {}
        """By angle and slot, the transmission along the middle rows."""
        self._images: list[Image] | None = None
        self.views = 0
        self.voxel_um = 1000 * self._cone.voxel_mm

    def update(self) -> None:
        table = self._run.table
        wanted = table["good"] & _like_the_first(table)
        samples = np.flatnonzero(wanted & (table["kind"] == "sample"))
        flats = np.flatnonzero(wanted & (table["kind"] == "flat"))
        angles_deg = table["angle_deg"][samples].round(2).tolist()
        self.views = len(set(angles_deg))
        if not flats.size:
            return
        first_series = table["slot"][flats[table["step"][flats] == table["step"][flats[0]]]]
        with open_unshared(self._run.file) as file:
            frames = file[layout.DATA]
            if self._flat is None or self._flat.frames < first_series.size:
                averaged = average(frames[slot, :, self._rows] for slot in first_series)
                self._flat = FlatField.of(averaged, np.zeros(averaged.mean.shape[1:], np.uint8))
                self._lines = {}
            for angle_deg, slot in zip(angles_deg, table["slot"][samples].tolist(), strict=True):
                if slot not in (lines := self._lines.setdefault(angle_deg, {})):
                    total = Chain().from_frames([frames[slot, :, self._rows]], self._flat).total
                    lines[slot] = binned(np.tile(total.mean(axis=0), (self._binning, 1)), self._binning)[0]
                    self._images = None

    def images(self) -> list[Image]:
        """The sinogram of −ln(transmission), and the slice in 1/cm. Neither before there are flats."""
        if self._images is None:
            self._images = self._draw() if self._lines else []
        return self._images

    def _draw(self) -> list[Image]:
        from px3ctl.reconstruction.fdk import central_slice

        angles_deg = sorted(self._lines)[:: -(-len(self._lines) // _MAX_VIEWS)]
        lines = np.array([np.mean(list(self._lines[angle].values()), axis=0) for angle in angles_deg])
        sinogram = -np.log(np.where(lines > 0, lines, np.float32(np.nan)))
        if len(angles_deg) < _MIN_VIEWS:
            return [sinogram]
        return [sinogram, central_slice(sinogram, angles_deg, self._cone)]


def _like_the_first(table: dict[str, NDArray[Any]]) -> NDArray[np.bool_]:
    """Flats serve every height."""
    samples = np.flatnonzero(table["kind"] == "sample")
    if not samples.size:
        return np.zeros(table["slot"].size, bool)
    first = samples[0]
    alike = np.all(
        [table[name] == table[name][first] for name in ("voltage_kv", "low_kev", "high_kev")], axis=0
    )
    is_elsewhere = np.abs(table["vertical_mm"] - table["vertical_mm"][first]) > 0.05
    return np.asarray(alike & ~(is_elsewhere & (table["kind"] == "sample")))
