"""Fitting the noise law to Gamma measured at many count levels and bin widths."""

from __future__ import annotations

from dataclasses import fields

import numpy as np

from px3ctl.config.calibration import Estimate, NoiseFit
from px3ctl.errors import FrameError
from px3ctl.physics.grid import Floats
from px3ctl.physics.noise import NoiseLaw
from px3ctl.procedures.calibrate.least_squares import Guess, curve, fit
from px3ctl.procedures.calibrate.readings import Reading

_MIN_LEVEL = 5
_MIN_POINTS = 4
_SIGNIFICANT = 4.0
_PRECISION = 0.02  # relative; far above the statistical error, for what the law does not describe
_CONSTANT_WITHIN = 0.05


def fit_spacing(readings: list[Reading]) -> float:
    """How fast Gamma² falls with the count rate, in seconds. 0 unless that is clear."""
    level = np.ravel([reading.level for reading in readings])
    fano = np.ravel([reading.gamma**2 for reading in readings])
    rate = np.ravel([reading.level / reading.actual.exposure_s for reading in readings])
    usable = (level >= _MIN_LEVEL) & (fano > 0)
    if usable.sum() < _MIN_POINTS or np.percentile(fano[usable], 90) > 1.2:
        return 0.0
    (slope, _), covariance = np.polyfit(rate[usable], fano[usable], 1, cov=True)
    return float(-slope) if -slope > _SIGNIFICANT * np.sqrt(covariance[0, 0]) else 0.0


def fit_noise(readings: list[Reading], spacing_s: float) -> NoiseFit:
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
