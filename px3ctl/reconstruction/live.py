"""A scan's sinogram and central slice while it is being taken, from the file's good frames."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from px3ctl.errors import InputError
from px3ctl.processing.geometry import Cone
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
        self._lines: dict[int, Image] = {}
        self._flats: list[int] = []
        self._views: dict[float, list[int]] = {}
        self._images: tuple[int, list[Image]] = (0, [])
        self.voxel_um = 1000 * self._cone.voxel_mm

    @property
    def views(self) -> int:
        return len(self._views)

    def update(self) -> None:
        table = self._run.table
        wanted = table["good"] & np.isin(table["kind"], ("flat", "sample")) & _like_the_first(table)
        rows = [row for row in np.flatnonzero(wanted) if table["slot"][row] not in self._lines]
        with open_unshared(self._run.file) as file:
            for row in rows:
                slot = int(table["slot"][row])
                # The median of a few rows leaves out counter errors and dead pixels.
                self._lines[slot] = np.median(file[layout.DATA][slot, :, self._rows], axis=1).sum(axis=0)
                if table["kind"][row] == "flat":
                    self._flats.append(slot)
                else:
                    self._views.setdefault(round(float(table["angle_deg"][row]), 2), []).append(slot)

    def images(self) -> list[Image]:
        """The sinogram of −ln(transmission), and the slice in 1/cm. Neither before there are flats."""
        if self._images[0] != len(self._lines) and self._flats and self._views:
            self._images = (len(self._lines), self._draw())
        return self._images[1]

    def _draw(self) -> list[Image]:
        from px3ctl.reconstruction.fdk import central_slice

        angles_deg = sorted(self._views)[:: -(-len(self._views) // _MAX_VIEWS)]
        flat = self._mean(self._flats)
        with np.errstate(all="ignore"):
            sinogram = np.log(flat / np.array([self._mean(self._views[angle]) for angle in angles_deg]))
        sinogram[~np.isfinite(sinogram)] = np.nan
        if len(angles_deg) < _MIN_VIEWS:
            return [sinogram]
        return [sinogram, central_slice(sinogram, angles_deg, self._cone)]

    def _mean(self, slots: list[int]) -> Image:
        line = np.mean([self._lines[slot] for slot in slots], axis=0)
        used = self._cone.columns * self._binning
        margin = (line.size - used) // 2
        return np.asarray(line[margin : margin + used].reshape(-1, self._binning).mean(axis=1), np.float32)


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
