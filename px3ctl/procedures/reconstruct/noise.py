"""The noise of a voxel, carried from the counts that were measured through the reconstruction."""

from __future__ import annotations

import math

import numpy as np

from px3ctl.physics.grid import Floats
from px3ctl.procedures.reconstruct.regions import Zone
from px3ctl.procedures.reconstruct.request import Piece
from px3ctl.procedures.reconstruct.sinograms import Sinograms
from px3ctl.tomography.filters import noise_gain, row_gain
from px3ctl.tomography.geometry import Cone
from px3ctl.tomography.orbit import Orbit

_POINTS = 48
_SLICES = 12
_VIEWS = 90


def variance_map(sinograms: Sinograms, cone: Cone, orbit: Orbit, piece: Piece, window: str) -> Floats:
    """Each element's variance on a coarse grid over a slice (element, y, x), averaged over the piece."""
    u, variances = sinograms.variances()
    x = (np.arange(_POINTS) + 0.5) * cone.columns / _POINTS - cone.columns / 2
    y = x[:, None]
    z = piece.first_z + np.unique(((np.arange(_SLICES) + 0.5) * piece.count / _SLICES).astype(int))
    lean = math.sin(math.radians(cone.axis_tilt_deg))
    fan_rad = np.interp(u, cone.u, cone.fan_rad)
    views = range(0, len(orbit), max(len(orbit) // _VIEWS, 1))
    total = np.zeros((variances.shape[1], _POINTS, _POINTS))
    for view in views:
        angle = orbit.angles_rad[view]
        sideways = x * math.cos(angle) - y * math.sin(angle)
        scale = cone.source / (cone.source + x * math.sin(angle) + y * math.cos(angle))
        rows = (z[:, None, None] - sideways * lean) * scale + (cone.rows - 1) / 2
        gain = scale**4 * row_gain(np.clip(rows, 0, cone.rows - 1)).mean(axis=0)
        weighted = variances[view] * orbit.weights(slice(view, view + 1), fan_rad) ** 2
        for own, line in zip(total, weighted, strict=True):
            own += gain * np.interp((sideways + cone.axis_offset) * scale, u, line)
    return total * len(orbit) / len(views) * noise_gain(window) * (10 / cone.voxel_mm) ** 2


def sigma_in(variances: Floats, zones: list[Zone], columns: int) -> float:
    """The root mean of one element's `variance_map` over the zones; without any, around the axis."""
    if not zones:
        middle = slice(3 * _POINTS // 8, 5 * _POINTS // 8)
        return math.sqrt(variances[middle, middle].mean())
    total = 0.0
    voxels = 0
    for zone in zones:
        footprint = zone.flags.sum(axis=0)
        y, x = (
            ((start + (np.arange(size) + 0.5) * step) * _POINTS / columns).astype(int)
            for start, size, step in zip(zone.start[1:], footprint.shape, zone.scale[1:], strict=True)
        )
        total += float((variances[np.ix_(y, x)] * footprint).sum())
        voxels += int(footprint.sum())
    return math.sqrt(total / voxels)
