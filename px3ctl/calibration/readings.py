"""A calibration's mean images, reduced to the few numbers of each that are fitted.

Among excess noise, counter errors cannot be told from the noise frame by frame. An error puts a uniformly
random count in one frame, so errors spread evenly over the range of a mean image. Those beyond the reach of
the noise are dropped and counted. That gives their density, and so the effect of those that hide in the
noise.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from px3ctl.config.settings import Settings
from px3ctl.physics.grid import Floats
from px3ctl.physics.noise import CounterErrors
from px3ctl.processing.outliers import Image, noise_ceiling
from px3ctl.radiography.points import MeasuredPoint, SampleRegions, middle_pixels

_TAIL_SHARE = 3e-5  # of fault-free pixels that pass the ceiling all the same
_SIGNIFICANT = 5.0
_MIN_REGION_COUNTS = 400
_SIGNIFICANT_DRIFT = 4.0  # standard errors; a scan has dozens of chances to pass fewer


@dataclass(frozen=True)
class Patch:
    """Pixels that see about the same beam, in one bin of a mean image."""

    mean: float
    error: float
    """The standard error of the mean."""
    frames: int
    ceiling: float = np.inf
    pixels: int = 0
    dropped: int = 0

    @classmethod
    def of(cls, values: Image, frames: int, *, screened: bool) -> Patch:
        """`screened` says that the errors were rejected frame by frame already."""
        values = values[np.isfinite(values)]
        if not values.size:
            return cls(np.nan, np.nan, frames)
        ceiling = np.inf if screened else noise_ceiling(values)
        kept = values[values <= ceiling]
        return cls(
            mean=float(kept.mean(dtype=float)),
            error=float(kept.std(dtype=float) / np.sqrt(kept.size)),
            frames=frames,
            ceiling=ceiling,
            pixels=values.size,
            dropped=values.size - kept.size,
        )

    def hidden(self, errors: CounterErrors | None) -> tuple[float, float]:
        """What the errors under the ceiling add to the mean, and to the variance from frame to frame."""
        if errors is None or not np.isfinite(self.ceiling):
            return 0.0, 0.0
        lowest = -self.mean
        highest = min((self.ceiling - self.mean) * self.frames, errors.max_count - self.mean)
        density = float(errors.odds(self.mean)) / errors.max_count
        return density * (highest**2 - lowest**2) / 2, density * (highest**3 - lowest**3) / 3

    def true_mean(self, errors: CounterErrors | None) -> float:
        return self.mean - self.hidden(errors)[0]


def estimate_errors(patches: Sequence[Patch], max_count: int) -> CounterErrors | None:
    """The odds of an error, from the pixels that were dropped. None if no more were than noise explains."""
    unscreened = [patch for patch in patches if np.isfinite(patch.ceiling)]
    if not unscreened:
        return None
    mean, ceiling, frames, pixels, dropped = np.array(
        [[patch.mean, patch.ceiling, patch.frames, patch.pixels, patch.dropped] for patch in unscreened]
    ).T
    by_chance = _TAIL_SHARE * pixels.sum()
    if dropped.sum() < by_chance + _SIGNIFICANT * np.sqrt(by_chance + 1):
        return None
    visible = np.clip(1 - (mean + (ceiling - mean) * frames) / max_count, 0, 1)
    design = (pixels * frames * visible)[:, None] * np.column_stack([np.ones_like(mean), mean])
    weight = 1 / np.sqrt(dropped + 3)
    (share, per_count), _ = nnls(design * weight[:, None], dropped * weight)
    return CounterErrors(float(share), float(per_count), max_count)


@dataclass(frozen=True)
class PointReading:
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
    points: Iterable[MeasuredPoint],
    layout: SampleRegions,
    max_count: int,
    errors: CounterErrors | None = None,
) -> tuple[list[PointReading], CounterErrors | None]:
    """Each point's reading, freed of counter errors, and the odds of those: as given, or else as found."""
    patches = [_patches(point, layout) for point in points]
    errors = errors or estimate_errors([patch for point in patches for patch in point.middle], max_count)
    with np.errstate(all="ignore"):  # an empty bin has no transmission and no Gamma
        return [_reading(point, layout, errors) for point in patches], errors


def _patches(measured: MeasuredPoint, layout: SampleRegions) -> _Patches:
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


def _drift(measured: MeasuredPoint, layout: SampleRegions) -> float:
    """Under excess noise, a drift that the open columns cannot resolve would only add noise."""
    drift = layout.drift(without_outliers(measured))
    counts = (
        measured.level.sum() * measured.point.sample_frames * (layout.mask[:, layout.open_columns] == 0).sum()
    )
    error = np.nan_to_num(measured.gamma).max() * np.sqrt(2 / max(counts, 1))
    return drift if measured.screened or abs(drift) > _SIGNIFICANT_DRIFT * error else 0.0


def _reading(point: _Patches, layout: SampleRegions, errors: CounterErrors | None) -> PointReading:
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
    return PointReading(point.actual, level, level_error, gamma, transmission, error, enough, point.drift)
