"""The rotation axis and the sample's place on it, from views at 0°, 90°, 180° and 270°.

Opposite views are mirror images about the axis, but for the cone beam's perspective. That shifts the two
pairs by equal and opposite amounts, so the mean of both is free of it. All lengths here are in pixels.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter, uniform_filter1d

from px3ctl.physics.grid import Floats
from px3ctl.processing.outliers import Image

_BANDS = 8
_MIN_BAND_ROWS = 4
_SMOOTHING = 9
_MOST_DRIFT = 0.03  # more absorbance than this at both sides of the field is sample
_EDGE_SHARE = 0.01  # of the highest absorbance
_EDGE_SIGMAS = 5
_FAINT_WIDTH = 25
_FAINT_SIGMAS = 5
_MARGIN = 3
_MIN_OVERLAP = 0.5
_MAX_TILT_ERROR_DEG = 0.25


class NothingInView(Exception):
    """No view shows anything that stands out from the noise."""


@dataclass(frozen=True)
class Silhouette:
    """The columns that a view's sample spans, from the centre. An edge that is out of view is infinite."""

    left: float
    right: float

    @property
    def is_whole(self) -> bool:
        return math.isfinite(self.left) and math.isfinite(self.right)


@dataclass(frozen=True)
class Placement:
    axis: float
    """In the middle row, from the centre towards rising columns. NaN where the views do not tell."""
    tilt_deg: float
    """Positive where the axis's column rises with the row. NaN where the views do not tell."""
    x: float
    y: float
    """The middle of the sample from the axis: at 0°, along rising columns and along the beam."""
    half_width: float
    """Of the sample, in its wider direction. Infinite if that is unknown."""
    is_whole: bool
    """Whether every view showed both edges. If not, `x` and `y` may be too small."""


def locate(flat: Image, views: list[Image], usable: NDArray[np.bool_]) -> Placement:
    """From counts (row, column) without the sample, and with it at the four angles."""
    rows = len(flat)
    starts = np.linspace(0, rows, int(np.clip(rows // _MIN_BAND_ROWS, 1, _BANDS)) + 1).astype(int)
    profiles = np.array([_band_profiles(flat, view, usable, starts[:-1]) for view in views])
    silhouettes = [_silhouette(profile) for profile in profiles]
    seen = [silhouette for silhouette in silhouettes if silhouette is not None]
    if not seen:
        raise NothingInView
    is_whole = len(seen) == len(views) and all(silhouette.is_whole for silhouette in seen)
    if is_whole:
        axes, weights = _axes_by_centroid(profiles, seen)
    else:
        axes, weights = _axes_by_mirroring(profiles)
    heights = (starts[:-1] + starts[1:] - 1) / 2 - (rows - 1) / 2
    axis, tilt_deg = _line(heights, axes, weights)
    half_width = max(((s.right - s.left) / 2 for s in seen if s.is_whole), default=math.inf)
    about = 0.0 if math.isnan(axis) else axis
    field = profiles.shape[-1] / 2
    return Placement(
        axis=axis,
        tilt_deg=tilt_deg,
        x=_middle(silhouettes[0], silhouettes[2], about, half_width, field),
        # A positive angle turns +x towards +y, so at 90° a point at +y shows towards falling columns.
        y=-_middle(silhouettes[1], silhouettes[3], about, half_width, field),
        half_width=half_width,
        is_whole=is_whole,
    )


def _band_profiles(flat: Image, view: Image, usable: NDArray[np.bool_], starts: NDArray[np.int64]) -> Floats:
    """Absorbance (band, column). Counts are summed before the logarithm, and dead columns are bridged."""
    usable = usable & np.isfinite(flat + view)
    open_beam = np.add.reduceat(np.where(usable, flat, 0), starts, axis=0, dtype=float)
    behind = np.add.reduceat(np.where(usable, view, 0), starts, axis=0, dtype=float)
    columns = np.arange(flat.shape[1])
    profiles = np.zeros(open_beam.shape)
    for band, lit in enumerate(open_beam > 0):
        if lit.any():
            absorbance = np.log(open_beam[band, lit] / np.maximum(behind[band, lit], 0.5))
            profiles[band] = np.interp(columns, columns[lit], absorbance)
    return profiles


def _noise(profile: Floats) -> float:
    """Of one column, from second differences, which a smooth sample hardly has."""
    return float(1.4826 * np.median(np.abs(np.diff(profile, 2))) / math.sqrt(6))


def _silhouette(profiles: Floats) -> Silhouette | None:
    """The widest extent over all bands. None if the view is empty."""
    mean = profiles.mean(axis=0)
    drift = min(np.median(mean[:_FAINT_WIDTH]), np.median(mean[-_FAINT_WIDTH:]))
    if abs(drift) < _MOST_DRIFT:
        profiles = profiles - drift
    columns = np.flatnonzero(_clear(profiles) | _faint(profiles.mean(axis=0)))
    if not columns.size:
        return None
    centre = (profiles.shape[1] - 1) / 2
    left = columns[0] - 0.5 - centre if columns[0] >= _MARGIN else -math.inf
    right = columns[-1] + 0.5 - centre if columns[-1] < profiles.shape[1] - _MARGIN else math.inf
    return Silhouette(float(left), float(right))


def _clear(profiles: Floats) -> NDArray[np.bool_]:
    """The columns that stand out in any band. A median keeps edges where they are."""
    smooth = median_filter(profiles, (1, _SMOOTHING), mode="mirror")
    noise = 1.25 * np.array([_noise(profile) for profile in profiles]) / math.sqrt(_SMOOTHING // 2)
    limit = np.maximum(_EDGE_SHARE * smooth.max(), _EDGE_SIGMAS * noise[:, None])
    return np.asarray((smooth > limit).any(axis=0))


def _faint(profile: Floats) -> NDArray[np.bool_]:
    """The columns that stand out only together. Clipping at twice the limit keeps a strong edge in place."""
    limit = max(_EDGE_SHARE * profile.max(), _FAINT_SIGMAS * _noise(profile) / math.sqrt(_FAINT_WIDTH))
    clipped = np.minimum(profile, 2 * limit)
    return np.asarray(uniform_filter1d(clipped, _FAINT_WIDTH, mode="constant") > limit)


def _axes_by_centroid(profiles: Floats, silhouettes: list[Silhouette]) -> tuple[Floats, Floats]:
    """For each band: the mean of the four views' centroids, and a weight."""
    u = np.arange(profiles.shape[-1]) - (profiles.shape[-1] - 1) / 2
    centroids = []
    masses = []
    for view, silhouette in zip(profiles, silhouettes, strict=True):
        inside = (u > silhouette.left - _MARGIN / 2) & (u < silhouette.right + _MARGIN / 2)
        drift = np.median(view[:, ~inside])
        absorbance = view[:, inside] - drift
        masses.append(absorbance.sum(axis=1))
        centroids.append(absorbance @ u[inside] / np.maximum(masses[-1], 1e-9))
    mass = np.min(masses, axis=0)
    return np.mean(centroids, axis=0), np.where(mass > 0.1 * mass.max(), mass**2, 0)


def _axes_by_mirroring(profiles: Floats) -> tuple[Floats, Floats]:
    """The same where the sample leaves the field, from the shift at which opposite views agree."""
    axes = np.zeros((2, profiles.shape[1]))
    weights = np.zeros_like(axes)
    for pair in range(2):
        for band in range(profiles.shape[1]):
            axes[pair, band], weights[pair, band] = _mirror(profiles[pair, band], profiles[pair + 2, band])
    counted = weights > 0
    both = counted.all(axis=0)
    if both.any():
        return axes.mean(axis=0), np.where(both, weights.min(axis=0), 0)
    return (axes * counted).sum(axis=0), weights.max(axis=0)


def _mirror(front: Floats, back: Floats) -> tuple[float, float]:
    """The axis, and how sharply the match fixes it; 0 if there is no match."""
    size = front.size
    reach = int((1 - _MIN_OVERLAP) * size)
    shifts = np.arange(-reach, reach + 1)
    mirrored = back[::-1]
    unexplained = np.ones(shifts.size)
    for index, shift in enumerate(shifts.tolist()):
        a = front[max(shift, 0) : size + min(shift, 0)]
        b = mirrored[max(-shift, 0) : size + min(-shift, 0)]
        unexplained[index] = np.var(a - b) / (np.var(a) + np.var(b) + 1e-12)
    best = int(unexplained.argmin())
    if not 0 < best < shifts.size - 1 or unexplained[best] > 0.3:
        return 0.0, 0.0
    before, at, after = unexplained[best - 1 : best + 2]
    curvature = before - 2 * at + after
    return float(shifts[best] + (before - after) / (2 * curvature)) / 2, float(curvature / max(at, 1e-9))


def _line(heights: Floats, axes: Floats, weights: Floats) -> tuple[float, float]:
    """The axis in the middle row and its tilt, each NaN unless the bands fix it."""
    used = weights > 0
    if not used.any():
        return math.nan, math.nan
    level = float(np.average(axes[used], weights=weights[used]))
    if used.sum() < 4:
        return level, math.nan
    (slope, axis), covariance = np.polyfit(heights[used], axes[used], 1, w=np.sqrt(weights[used]), cov=True)
    if math.degrees(math.sqrt(covariance[0, 0])) > _MAX_TILT_ERROR_DEG:
        return level, math.nan
    return float(axis), math.degrees(math.atan(slope))


def _middle(
    front: Silhouette | None, back: Silhouette | None, axis: float, half_width: float, field: float
) -> float:
    """The sample's middle from the axis, in the first of two opposite views."""
    lefts = []
    rights = []
    if front is not None:
        lefts.append(front.left - axis)
        rights.append(front.right - axis)
    if back is not None:
        lefts.append(axis - back.right)
        rights.append(axis - back.left)
    left = _finite_mean(lefts)
    right = _finite_mean(rights)
    if math.isnan(left) and math.isnan(right):
        return 0.0 if lefts else math.nan
    # With one edge out of view, the sample is taken as round, and at least as wide as what was seen.
    if math.isnan(right):
        return left + max(half_width if math.isfinite(half_width) else 0, (field - left) / 2)
    if math.isnan(left):
        return right - max(half_width if math.isfinite(half_width) else 0, (field + right) / 2)
    return (left + right) / 2


def _finite_mean(values: list[float]) -> float:
    finite = [value for value in values if math.isfinite(value)]
    return sum(finite) / len(finite) if finite else math.nan
