"""A calibration's mean images, reduced to the few numbers of each that are fitted."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from px3ctl.config.settings import Settings
from px3ctl.physics.grid import Floats
from px3ctl.physics.noise import CounterErrors
from px3ctl.procedures.calibrate.counter_errors import Patch, estimate_errors
from px3ctl.procedures.points.measured import Layout, MeasuredPoint, middle_pixels
from px3ctl.processing.outliers import Image, noise_ceiling

_MIN_REGION_COUNTS = 400
_SIGNIFICANT_DRIFT = 4.0  # standard errors; a scan has dozens of chances to pass fewer


@dataclass(frozen=True)
class Reading:
    """One point. Arrays have the bin as their last axis, and each error is one standard error."""

    actual: Settings
    level: Floats
    level_error: Floats
    """The open beam's counts per frame in the middle of the detector."""
    gamma: Floats
    transmission: Floats
    transmission_error: Floats
    """Of each of the layout's regions; NaN without sample frames."""
    enough: Floats
    """1 where a region has the counts for a logarithm, else NaN."""
    drift: float


@dataclass(frozen=True)
class _Patches:
    """Each list holds the low and the high bin."""

    actual: Settings
    gamma: Floats
    middle: list[Patch]
    regions: list[tuple[list[Patch], list[Patch]]]
    """In the flats and in the sample frames, for each region."""
    drift: float


def without_outliers(point: MeasuredPoint) -> MeasuredPoint:
    """The point with NaN where a counter error stands clear of the noise, unless errors were rejected."""
    if point.screened:
        return point
    ceiling = np.array([noise_ceiling(image[np.isfinite(image)]) for image in point.flat])[:, None, None]
    flat, sample = (np.where(image > ceiling, np.nan, image) for image in (point.flat, point.sample))
    return replace(point, flat=flat, sample=sample)


def read_all(
    points: Iterable[MeasuredPoint], layout: Layout, max_count: int, errors: CounterErrors | None = None
) -> tuple[list[Reading], CounterErrors | None]:
    """Each point's reading, freed of counter errors, and the odds of those: as given, or else as found."""
    patches = [_patches(point, layout) for point in points]
    errors = errors or estimate_errors([patch for point in patches for patch in point.middle], max_count)
    with np.errstate(all="ignore"):  # an empty bin has no transmission and no Gamma
        return [_reading(point, layout, errors) for point in patches], errors


def _patches(measured: MeasuredPoint, layout: Layout) -> _Patches:
    point = measured.point

    def by_bin(values: Image, frames: int) -> list[Patch]:
        return [Patch.of(counts, frames, screened=measured.screened) for counts in values]

    regions = []
    drift = 0.0
    if point.sample_frames:
        drift = _drift(measured, layout)
        for name in layout.regions:
            flat, sample = layout.pixels(measured, name)
            # The same pixels in both, so that their gains cancel.
            both = np.isfinite(flat + sample).all(axis=0)
            regions.append(
                (by_bin(flat[:, both], point.flat_frames), by_bin(sample[:, both], point.sample_frames))
            )
    middle = by_bin(measured.flat[:, middle_pixels(layout.mask)], point.flat_frames)
    return _Patches(measured.actual, measured.gamma, middle, regions, drift)


def _drift(measured: MeasuredPoint, layout: Layout) -> float:
    """Under excess noise, a drift that the open columns cannot resolve would only add noise."""
    drift = layout.drift(without_outliers(measured))
    counts = (
        measured.level.sum() * measured.point.sample_frames * (layout.mask[:, layout.open_columns] == 0).sum()
    )
    error = np.nan_to_num(measured.gamma).max() * np.sqrt(2 / max(counts, 1))
    return drift if measured.screened or abs(drift) > _SIGNIFICANT_DRIFT * error else 0.0


def _reading(point: _Patches, layout: Layout, errors: CounterErrors | None) -> Reading:
    level = np.array([patch.true_mean(errors) for patch in point.middle])
    variance = point.gamma**2 * [patch.mean for patch in point.middle]
    variance -= [patch.hidden(errors)[1] for patch in point.middle]
    gamma = np.sqrt(variance / level)

    transmission, error, enough = np.full((3, len(layout.regions), 2), np.nan)
    for row, (flat, sample) in enumerate(point.regions):
        means = np.array([[patch.true_mean(errors) for patch in side] for side in (flat, sample)])
        totals = means * [[patch.frames * patch.pixels for patch in side] for side in (flat, sample)]
        transmission[row] = means[1] / means[0] / (1 + point.drift)
        relative = np.fmax(gamma, 1) * np.sqrt((1 / np.maximum(totals, 1)).sum(axis=0))
        if np.isfinite(flat[0].ceiling):
            spread = [[patch.error for patch in side] for side in (flat, sample)] / means
            relative = np.hypot(*spread)
        error[row] = transmission[row] * relative
        enough[row] = np.where(totals.min(axis=0) >= _MIN_REGION_COUNTS, 1, np.nan)

    counted = np.array([patch.frames * patch.pixels for patch in point.middle])
    level_error = np.sqrt(np.fmax(point.gamma, 1) ** 2 * np.maximum(level, 1 / counted) / counted)
    return Reading(point.actual, level, level_error, gamma, transmission, error, enough, point.drift)
