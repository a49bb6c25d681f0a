"""Fitting the noise law to Gamma measured at many count levels and bin widths."""

from __future__ import annotations

from dataclasses import fields

import numpy as np

from px3ctl.config.calibration import Estimate, NoiseFit
from px3ctl.physics.grid import Floats
from px3ctl.physics.noise import NoiseLaw
from px3ctl.procedures.calibrate.least_squares import curve, fit

_MIN_LEVEL = 5
_PRECISION = 0.02  # relative; far above the statistical error, for what the law does not describe
_CONSTANT_WITHIN = 0.05


def fit_noise(level: Floats, gamma: Floats, width_kev: Floats, low_kev: Floats) -> NoiseFit:
    usable = (level >= _MIN_LEVEL) & (gamma > 0)
    level, gamma, width_kev, low_kev = (values[usable] for values in (level, gamma, width_kev, low_kev))
    logs = np.log(gamma)
    typical = float(np.median(gamma))
    law, fitted = None, np.full_like(gamma, typical)
    if np.percentile(np.abs(logs - np.log(typical)), 80) > _CONSTANT_WITHIN:

        def model(values: Floats) -> Floats:
            return np.sqrt(NoiseLaw(*values).fano(level, width_kev))

        top = float(gamma.max())
        guesses = [
            (top, 0.5, 10 * top),
            (top / 4, 0, 10 * top),
            (3, 0.2, 30),
            (300, 0.1, 1e5),
            (300, 0.1, 1e5),
        ]
        values, errors, _ = fit(lambda values: (np.log(model(values)) - logs) / _PRECISION, guesses)
        estimates = (
            Estimate(value=value, uncertainty=error) for value, error in zip(values, errors, strict=True)
        )
        law, fitted = (
            dict(zip((field.name for field in fields(NoiseLaw)), estimates, strict=True)),
            model(values),
        )
    (slope, _), covariance = np.polyfit(low_kev / 10, logs - np.log(fitted), 1, cov=True)
    return NoiseFit(
        law=law,
        gamma=Estimate(value=typical, uncertainty=float(gamma.std() / np.sqrt(gamma.size))),
        points=curve(level, gamma, _PRECISION * gamma, fitted),
        width_kev=tuple(float(width) if np.isfinite(width) else None for width in width_kev),
        low_kev=tuple(low_kev.tolist()),
        energy_trend_per_10_kev=Estimate(value=float(slope), uncertainty=float(np.sqrt(covariance[0, 0]))),
    )
