"""The detector's noise: its law over count levels and bin widths, and the dispersion of its thresholds."""

from __future__ import annotations

from dataclasses import fields

import numpy as np
from numpy.typing import NDArray

from px3ctl.calibration.least_squares import Guess, curve, fit
from px3ctl.calibration.readings import PointReading
from px3ctl.config.calibration import Estimate, NoiseFit
from px3ctl.errors import FrameError
from px3ctl.physics.grid import Floats
from px3ctl.physics.noise import NoiseLaw
from px3ctl.planning.model import Pairs, PhysicalModel
from px3ctl.processing.open_beam import MAD_TO_SIGMA
from px3ctl.radiography.points import MeasuredPoint

_MIN_LEVEL = 5
_MIN_POINTS = 4
_SIGNIFICANT = 4.0
_PRECISION = 0.02  # relative; far above the statistical error, for what the law does not describe
_CONSTANT_WITHIN = 0.05
_STEP_KEV = 0.25
_LEAST_PIXELS = 200
_LEAST_SHARE = 0.25  # of the counting noise's variance, beyond what chance explains
_MOST_KEV = 5.0


def fit_spacing(readings: list[PointReading]) -> float:
    """How fast Gamma² falls with the count rate, in seconds. 0 unless that is clear."""
    level = np.ravel([reading.level for reading in readings])
    fano = np.ravel([reading.gamma**2 for reading in readings])
    rate = np.ravel([reading.level / reading.actual.exposure_s for reading in readings])
    usable = (level >= _MIN_LEVEL) & (fano > 0)
    if usable.sum() < _MIN_POINTS or np.percentile(fano[usable], 90) > 1.2:
        return 0.0
    (slope, _), covariance = np.polyfit(rate[usable], fano[usable], 1, cov=True)
    return float(-slope) if -slope > _SIGNIFICANT * np.sqrt(covariance[0, 0]) else 0.0


def fit_noise(readings: list[PointReading], spacing_s: float) -> NoiseFit:
    """Raises FrameError if too few bins hold the counts to show their noise."""
    level = np.ravel([reading.level for reading in readings])
    gamma = np.sqrt(np.ravel([r.gamma**2 + spacing_s * r.level / r.actual.exposure_s for r in readings]))
    low_kev = np.ravel([[reading.actual.low_kev, reading.actual.high_kev] for reading in readings])
    width_kev = np.ravel([[r.actual.high_kev - r.actual.low_kev, np.inf] for r in readings])
    usable = (level >= _MIN_LEVEL) & (gamma > 0)
    if usable.sum() < _MIN_POINTS:
        raise FrameError(f"too few flats reach {_MIN_LEVEL} counts to measure the noise; remove a filter")
    level, gamma, width_kev, low_kev = (values[usable] for values in (level, gamma, width_kev, low_kev))

    typical = float(np.median(gamma))
    law = None
    fitted = np.full_like(gamma, typical)
    if np.percentile(np.abs(np.log(gamma / typical)), 80) > _CONSTANT_WITHIN:
        law, fitted = _fit_law(level, gamma, width_kev)
    (slope, _), covariance = np.polyfit(low_kev / 10, np.log(gamma / fitted), 1, cov=True)
    return NoiseFit(
        law=law,
        gamma=Estimate(value=typical, uncertainty=float(gamma.std() / np.sqrt(gamma.size))),
        points=curve(level, gamma, _PRECISION * gamma, fitted),
        width_kev=tuple(float(width) if np.isfinite(width) else None for width in width_kev),
        low_kev=tuple(low_kev.tolist()),
        energy_trend_per_10_kev=Estimate(value=float(slope), uncertainty=float(np.sqrt(covariance[0, 0]))),
    )


def _fit_law(level: Floats, gamma: Floats, width_kev: Floats) -> tuple[dict[str, Estimate], Floats]:
    """The parameters of NoiseLaw, and its Gamma at each point."""

    def model(values: Floats) -> Floats:
        return np.sqrt(NoiseLaw(*values).fano(level, width_kev))

    top = float(gamma.max())
    knee = Guess(300, 0.1, 1e5)
    guesses = [Guess(top, 0.5, 10 * top), Guess(top / 4, 0, 10 * top), Guess(3, 0.2, 30), knee, knee]
    result = fit(lambda values: np.log(model(values) / gamma) / _PRECISION, guesses)
    names = [field.name for field in fields(NoiseLaw)]
    return dict(zip(names, result.estimates(), strict=True)), model(result.values)


def threshold_dispersion_kev(point: MeasuredPoint, usable: NDArray[np.bool_], model: PhysicalModel) -> float:
    """The standard deviation of a threshold from pixel to pixel; 0 where counting noise hides it.

    A pixel's gain cancels in the ratio of its two bins, and the errors of its thresholds do not.
    `usable` (row, column) picks the pixels, and `model` says how the bins change with the thresholds.
    """
    flat = point.flat
    settings = point.actual
    with np.errstate(all="ignore"):
        ratio = np.where(usable, np.log(flat[0] / flat[1]), np.nan)
    steps = np.diff(ratio, axis=1)
    steps = steps[np.isfinite(steps)]
    if steps.size < _LEAST_PIXELS:
        return 0.0
    scatter = (MAD_TO_SIGMA * np.median(np.abs(steps))) ** 2 / 2
    variance = np.fmax(point.gamma**2, 1) / point.point.flat_frames  # of each mean count, over that count
    noise = float((variance / np.nanmedian(flat[:, usable], axis=1)).sum())
    if not scatter > noise * (1 + _LEAST_SHARE + 8 / np.sqrt(steps.size)):
        return 0.0

    shifts = _STEP_KEV * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
    pairs = Pairs.listed(settings.low_kev + shifts[0], settings.high_kev + shifts[1])
    rates = model.rates(settings.voltage_kv, pairs, model.transmissions([]))
    low, high = rates.counts(settings.current_ua, 1.0)[0]
    with np.errstate(all="ignore"):
        moved = np.log(low / high)
    slope = np.hypot(moved[0] - moved[1], moved[2] - moved[3]) / (2 * _STEP_KEV)
    return float(min(np.sqrt(scatter - noise) / slope, _MOST_KEV)) if slope > 0 else 0.0
