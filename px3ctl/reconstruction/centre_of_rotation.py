"""Finding the rotation axis from the projections themselves."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d, map_coordinates
from scipy.optimize import minimize_scalar

from px3ctl.physics.grid import Floats
from px3ctl.processing.geometry import Cone, Orbit, Pixels

_BANDS = 8
_BLUR = 1.5  # pixels; interpolating sharp noise would favour half-pixel offsets
_MAX_TILT_DEG = 3.0
_MAX_MISMATCH = 0.25  # of the variance; two unrelated profiles give 1
_MAX_VIEWS = 240
_MIN_RAYS = 20

Mismatch = Callable[[float], float]


@dataclass(frozen=True)
class Axis:
    offset: float
    """As `Cone.axis_offset`."""
    tilt_deg: float
    offset_error: float
    """From the scatter of the bands of rows; NaN with fewer than three."""


def row_bands(cone: Cone) -> list[slice]:
    edges = np.linspace(0, cone.rows, min(_BANDS, cone.rows) + 1).round().astype(int).tolist()
    return [slice(first, last) for first, last in pairwise(edges)]


def band_means(image: Pixels, cone: Cone) -> Pixels:
    """A projection (row, column) as (band, column)."""
    return np.array([image[band].mean(axis=0) for band in row_bands(cone)])


def from_mean_projection(mean: Pixels, cone: Cone) -> Axis | None:
    """For a full turn, whose mean projection is mirrored in the axis, even in a cone beam.

    None if it shows no such symmetry.
    """
    rough = _from_symmetry(band_means(mean, cone), cone)
    if rough is None or not rough.tilt_deg:
        return rough
    # The mirror is tilted too: level edges must be compared along it, not along the rows.
    rows = np.arange(cone.rows)[:, None] - (cone.u - rough.offset) * math.tan(math.radians(rough.tilt_deg))
    columns = np.broadcast_to(np.arange(cone.columns), rows.shape)
    levelled = map_coordinates(mean, [rows, columns], order=1, mode="nearest")
    return _from_symmetry(band_means(levelled, cone), cone)


def opposed_views(orbit: Orbit, cone: Cone) -> list[int]:
    """The views of an open arc that have rays in common, in order along it; thinned out if they are many."""
    reach = orbit.span_rad - math.pi + 2 * float(np.abs(cone.fan_rad).max())
    order = np.argsort(orbit.along_rad)
    from_end = np.minimum(orbit.along_rad, orbit.span_rad - orbit.along_rad)[order]
    views = order[from_end < reach + 2 * orbit.share_rad.max()]
    return list(views[:: views.size // _MAX_VIEWS + 1].tolist())


def from_opposite_rays(bands: Pixels, along_rad: Floats, orbit: Orbit, cone: Cone) -> Axis | None:
    """For an open arc, from the `band_means` (view, band, column) of its `opposed_views`.

    A line through the sample reads the same from both its ends. None if no offset makes it so.
    """
    if len(along_rad) < 2:
        return None
    sinograms = gaussian_filter(bands.astype(float), (0, 0, _BLUR), mode="nearest")
    early = np.flatnonzero(along_rad < orbit.span_rad / 2)

    def mismatch_in(sinogram: Floats) -> Mismatch:
        def mismatch(offset: float) -> float:
            fan_rad = replace(cone, axis_offset=offset).fan_rad
            opposite_rad = orbit.opposite_rad(along_rad[early, None], fan_rad)
            view = np.interp(opposite_rad, along_rad, np.arange(along_rad.size), left=np.nan, right=np.nan)
            column = np.broadcast_to(_mirrored(cone, offset), view.shape)
            seen = np.isfinite(view + column) & (opposite_rad > math.pi / 2)
            other = map_coordinates(sinogram, [view[seen], column[seen]], order=1)
            return _unlikeness(sinogram[early][seen], other)

        return mismatch

    by_band = [mismatch_in(sinogram) for sinogram in sinograms.transpose(1, 0, 2)]
    return _fit(mismatch_in(sinograms.mean(axis=1)), by_band, cone)


def _from_symmetry(profiles: Pixels, cone: Cone) -> Axis | None:
    def mismatch_in(profile: Floats) -> Mismatch:
        def mismatch(offset: float) -> float:
            column = _mirrored(cone, offset)
            seen = np.isfinite(column)
            return _unlikeness(profile[seen], np.interp(column[seen], np.arange(cone.columns), profile))

        return mismatch

    blurred = gaussian_filter1d(profiles.astype(float), _BLUR, mode="nearest")
    return _fit(mismatch_in(blurred.mean(axis=0)), [mismatch_in(profile) for profile in blurred], cone)


def _mirrored(cone: Cone, offset: float) -> Floats:
    """For each column, the one at the opposite fan angle; NaN off the detector."""
    angle_rad = 2 * math.atan(offset / cone.source) - np.arctan(cone.u / cone.source)
    column = cone.source * np.tan(angle_rad) + (cone.columns - 1) / 2
    # The outermost columns are often dead, and the blur has leant on them.
    margin = min(2 * _BLUR, cone.columns / 8)
    is_inner = np.abs(cone.u) <= cone.u[-1] - margin
    return np.where(is_inner & (column >= margin) & (column <= cone.columns - 1 - margin), column, np.nan)


def _unlikeness(first: Floats, second: Floats) -> float:
    """Relative to their own variation, so that air matching air counts for nothing."""
    if first.size < _MIN_RAYS:
        return 1.0
    return float(np.mean((first - second) ** 2) / max(first.var() + second.var(), 1e-30))


def _fit(overall: Mismatch, by_band: list[Mismatch], cone: Cone) -> Axis | None:
    """A straight line through each band's best offset, weighted by how sharp that is."""
    trials = np.arange(-cone.columns / 4, cone.columns / 4, max(cone.columns / 512, 1))
    rough = float(trials[np.argmin([overall(trial) for trial in trials])])
    sway = 3 + cone.rows / 2 * math.tan(math.radians(_MAX_TILT_DEG))
    found = []
    for band, mismatch in zip(row_bands(cone), by_band, strict=True):
        offset = _refined(mismatch, rough, sway)
        least = mismatch(offset)
        sharpness = mismatch(offset - 1) + mismatch(offset + 1) - 2 * least
        if least < _MAX_MISMATCH and sharpness > 0 and abs(offset - rough) < sway:
            found.append((cone.v[band].mean(), offset, sharpness / max(least, 1e-9)))
    if not found:
        offset = _refined(overall, rough, sway)
        return Axis(offset, 0.0, math.nan) if overall(offset) < _MAX_MISMATCH else None
    return _line(*np.array(found).T)


def _refined(mismatch: Mismatch, around: float, sway: float) -> float:
    trials = around + np.arange(-math.ceil(sway), math.ceil(sway) + 1)
    best = float(trials[np.argmin([mismatch(trial) for trial in trials])])
    return float(minimize_scalar(mismatch, bounds=(best - 1, best + 1), options={"xatol": 2e-3}).x)


def _line(heights: Floats, offsets: Floats, weights: Floats) -> Axis:
    """A tilt that the scatter could explain is left at zero."""
    # One band that happens to match perfectly must not silence the others.
    weights = np.minimum(weights, 4 * np.median(weights))
    level = float(np.average(offsets, weights=weights))
    if heights.size < 3:
        return Axis(level, 0.0, math.nan)
    (slope, offset), covariance = np.polyfit(heights, offsets, 1, w=np.sqrt(weights), cov=True)
    if abs(slope) > 3 * math.sqrt(covariance[0, 0]):
        return Axis(float(offset), math.degrees(math.atan(slope)), math.sqrt(covariance[1, 1]))
    scatter = np.average((offsets - level) ** 2, weights=weights)
    return Axis(level, 0.0, math.sqrt(scatter / (heights.size - 1)))
