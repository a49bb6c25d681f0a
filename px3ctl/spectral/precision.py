"""From the variance of a projected amount to that of a voxel, and of a feature's mean."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from px3ctl.config.scan import Scan
from px3ctl.physics.grid import Floats
from px3ctl.spectral.timetable import RING_DILUTION, Timetable
from px3ctl.tomography.filters import DEFAULT_FILTER, noise_gain, row_gain
from px3ctl.tomography.geometry import Cone
from px3ctl.tomography.orbit import Orbit

DETECTION_SIGMAS = 3.0
_MG_PER_G = 1000
_SAMPLED_VIEWS = 180


class Precision:
    """For a voxel halfway from the axis to the rim of a sample of this diameter, in voxels."""

    def __init__(self, scan: Scan, cone: Cone, diameter: float) -> None:
        self._scan = scan
        self._cone = cone
        self._radius = diameter / 4
        orbit = Orbit(np.arange(_SAMPLED_VIEWS) * scan.range_deg / _SAMPLED_VIEWS)
        fan_rad = np.linspace(-1, 1, 9) * self._radius / cone.source
        self._weights = _SAMPLED_VIEWS * float((orbit.weights(slice(None), fan_rad) ** 2).sum(axis=0).mean())
        scales = cone.source / (cone.source + self._radius * np.sin(np.linspace(0, 2 * np.pi, 37)[1:]))
        self._between_rows = float(row_gain(np.outer(cone.v, scales) + (cone.rows - 1) / 2).mean())

    def voxel_sigma(self, variances: Floats, table: Timetable, transmission: float) -> Floats:
        """In mg/mL, from the variances of one unbinned pixel in one view, in (g/cm²)²."""
        gain = _gain(0.0) * self._between_rows
        return self._sigma(variances * gain, table, transmission)

    def detection_limit(
        self, variance: float, table: Timetable, transmission: float, size_mm: float
    ) -> float:
        """For the mean of a cylinder as wide and as tall as `size_mm`, as far as the detector sees it."""
        size = size_mm / self._cone.voxel_mm
        slices = min(size, self._cone.rows * self._scan.heights)
        gain = _gain(size / 2) * min(1 / slices, self._between_rows)
        return DETECTION_SIGMAS * float(self._sigma(np.array(variance * gain), table, transmission))

    def _sigma(self, filtered: Floats, table: Timetable, transmission: float) -> Floats:
        views = table.projections
        flats = self._scan.flat_series(views) * table.flat_frames / float(table.frames.mean())
        rings = transmission * views / (RING_DILUTION * max(self._radius, 1) * flats)
        scale = _MG_PER_G * 10 / self._cone.voxel_mm / self._scan.binning
        return np.asarray(scale * np.sqrt(filtered) * math.sqrt(self._weights / views * (1 + rings)))


@lru_cache(maxsize=16)
def _gain(disc_radius: float) -> float:
    return noise_gain(DEFAULT_FILTER, disc_radius)
