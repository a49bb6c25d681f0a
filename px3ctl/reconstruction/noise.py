"""The noise of a voxel, carried from the counts that were measured through the reconstruction."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from px3ctl.physics.grid import Floats
from px3ctl.processing.geometry import Cone, Orbit
from px3ctl.processing.ramp_filter import noise_gain, row_gain
from px3ctl.reconstruction.regions import Zone
from px3ctl.reconstruction.request import Piece
from px3ctl.reconstruction.sinograms import Sinograms

_POINTS = 40
_SLICES = 32
_VOXELS = 2000  # of a zone, at which the variance is looked up


@dataclass(frozen=True)
class VarianceMap:
    slices: NDArray[np.intp]
    """Of the volume that is written."""
    values: Floats
    """Shape (element, slice, y, x), on a coarse grid over the whole width."""


def variance_map(sinograms: Sinograms, cone: Cone, orbit: Orbit, piece: Piece, window: str) -> VarianceMap:
    x = (np.arange(_POINTS) + 0.5) * cone.columns / _POINTS - cone.columns / 2
    y = x[:, None]
    slices = np.unique(((np.arange(_SLICES) + 0.5) * piece.count / _SLICES).astype(int))
    z = (piece.first_z + slices)[:, None, None]
    lean = math.sin(math.radians(cone.axis_tilt_deg))
    prepared = sinograms.rows
    total = np.zeros((len(sinograms.variances[0]), slices.size, _POINTS, _POINTS))
    for view, coarse in sinograms.variances.items() if len(total) else ():
        angle = orbit.angles_rad[view]
        sideways = x * math.cos(angle) - y * math.sin(angle)
        scale = cone.source / (cone.source + x * math.sin(angle) + y * math.cos(angle))
        rows = np.clip((z - sideways * lean) * scale + (cone.rows - 1) / 2, prepared.start, prepared.stop - 1)
        columns = _cell((sideways + cone.axis_offset) * scale + cone.columns / 2, cone.columns, cone.columns)
        weights = orbit.weights(slice(view, view + 1), cone.fan_rad)[0, columns] * scale**2
        band = _cell(rows - prepared.start + 0.5, prepared.stop - prepared.start, coarse.shape[1])
        total += (
            coarse[:, band, _cell(columns + 0.5, cone.columns, coarse.shape[2])] * weights**2 * row_gain(rows)
        )
    total *= len(orbit) / len(sinograms.variances) * noise_gain(window) * (10 / cone.voxel_mm) ** 2
    return VarianceMap(piece.first + slices, total)


def sigma_in(maps: Sequence[VarianceMap], element: int, zones: Sequence[Zone], columns: int) -> float:
    """The root of an element's mean variance in the zones; without any, around the axis."""
    slices = np.concatenate([each.slices for each in maps])
    values = np.concatenate([each.values[element] for each in maps])
    if not zones:
        middle = slice(3 * _POINTS // 8, 5 * _POINTS // 8)
        return math.sqrt(values[:, middle, middle].mean())
    means = []
    sizes = []
    for zone in zones:
        inside = np.flatnonzero(zone.flags)
        picked = np.unravel_index(inside[:: inside.size // _VOXELS | 1], zone.flags.shape)
        z, y, x = (zone.start + (np.transpose(picked) + 0.5) * zone.scale).T
        nearest = np.abs(z[:, None] - 0.5 - slices).argmin(axis=1)
        means.append(values[nearest, _cell(y, columns, _POINTS), _cell(x, columns, _POINTS)].mean())
        sizes.append(inside.size)
    return math.sqrt(np.average(means, weights=sizes))


def _cell(positions: NDArray[np.floating[Any]], length: int, cells: int) -> NDArray[np.intp]:
    return np.clip((positions * cells / length).astype(np.intp), 0, cells - 1)
