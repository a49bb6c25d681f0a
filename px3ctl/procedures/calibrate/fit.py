"""One joint fit of the physical model to the spectrum, the absorbance curves and the linearity series."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from px3ctl.config.calibration import Calibration, Conditions, Estimate, MaterialFit
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import FrameError
from px3ctl.imaging.defects import DEFECTIVE
from px3ctl.physics.grid import ENERGY_KEV, Floats
from px3ctl.physics.pileup import nominal_dead_time_s
from px3ctl.physics.response import NOMINAL_SIGMA_KEV
from px3ctl.planning.model import Pairs, Parameters, PhysicalModel
from px3ctl.procedures.calibrate.least_squares import Guess, curve, fit
from px3ctl.procedures.calibrate.noise import fit_noise
from px3ctl.procedures.calibrate.schedule import Schedule
from px3ctl.procedures.points.measured import Layout, ReadPoint, drift_warnings

# Floors on the errors: averaging 100 000 pixels gives a precision that no model of a tube deserves.
_SPECTRUM_FLOOR, _ABSORBANCE_FLOOR, _LINEARITY_FLOOR = 0.01, 0.001, 0.001
_MIN_REGION_COUNTS = 400
_POOR_FIT = 5.0
_NAMES = "flux scale", "extra aluminium", "threshold offset", "resolution", "dead time"


@dataclass(frozen=True)
class _Data:
    actual: list[Settings]
    level: Floats
    gamma: Floats
    """Both of shape (point, bin)."""
    absorbance: Floats
    absorbance_error: Floats
    """Both of shape (material, window); NaN where there are too few counts."""
    drift: float


def _reduce(schedule: Schedule, layout: Layout, read: ReadPoint) -> _Data:
    windows = schedule.indices()[0]
    actual, level, gamma, drifts = [], [], [], [0.0]
    absorbance, error = np.full((2, len(layout.regions), len(windows)), np.nan)
    for index in range(len(schedule.points)):
        point = read(index)
        actual.append(point.actual)
        level.append(point.level)
        gamma.append(point.gamma)
        if index in windows:
            drifts.append(layout.drift(point))
            for row, name in enumerate(layout.regions):
                frames = np.array([point.point.flat_frames, point.point.sample_frames])
                means = layout.means(point, name)[:, 0]
                totals = means * frames * layout.pixels(point, name)[0].shape[1]
                if totals.min() >= _MIN_REGION_COUNTS:
                    absorbance[row, index - 1] = np.log(means[0] / means[1] * (1 + drifts[-1]))
                    statistical = np.fmax(point.gamma[0], 1) * np.sqrt((1 / totals).sum())
                    error[row, index - 1] = np.hypot(statistical, _ABSORBANCE_FLOOR)
    return _Data(actual, np.array(level), np.array(gamma), absorbance, error, max(drifts, key=abs))


def fit_calibration(
    experiment: Experiment, config: InstrumentConfig, schedule: Schedule, layout: Layout, read: ReadPoint
) -> Calibration:
    data = _reduce(schedule, layout, read)
    windows, series, noisy = map(list, schedule.indices())
    low, high, current, exposure = np.array(
        [[s.low_kev, s.high_kev, s.current_ua, s.exposure_s] for s in data.actual]
    ).T
    first, used = data.actual[0], windows + series
    pairs, n = Pairs.listed(low[used], high[used]), len(windows)
    layers = [experiment.sample.materials[name] for name in layout.regions]
    nominal = np.array([layer.absorbance_spectrum() for layer in layers]).reshape(
        len(layers), ENERGY_KEV.size
    )
    spectrum, linearity = data.level[windows, 0], data.level[series].sum(axis=1)
    if not (np.isfinite(data.level).all() and spectrum.max() > 0.01 and linearity.min() > 0):
        raise FrameError("the flats hold almost no counts; is the beam blocked, or the sensor unbiased?")
    spectrum_error = _SPECTRUM_FLOOR * np.hypot(spectrum, 0.1 * spectrum.max())
    measured = np.isfinite(data.absorbance)

    def predict(values: Floats) -> tuple[Floats, Floats, Floats]:
        flux, aluminium, offset, sigma, dead_time_us, *scales = values
        model = PhysicalModel(
            experiment,
            config,
            first.count_mode,
            Parameters(flux, aluminium, offset, sigma, dead_time_us * 1e-6),
        )
        paths = np.vstack([np.zeros_like(ENERGY_KEV), np.array(scales)[:, None] * nominal + model.container])
        counts = np.maximum(
            model.rates(first.voltage_kv, pairs, np.exp(-paths)).counts(current[used], exposure[used]), 1e-30
        )
        totals = counts[0, :, n:].sum(axis=0)
        # Only the shape of the linearity series counts; the spectrum sets the level.
        return (
            counts[0, 0, :n],
            np.log(counts[0, 0, :n] / counts[1:, 0, :n]),
            totals * np.mean(linearity / totals),
        )

    def residuals(values: Floats) -> Floats:
        flats, absorbance, totals = predict(values)
        return np.concatenate(
            [
                (flats - spectrum) / spectrum_error,
                ((absorbance - data.absorbance) / data.absorbance_error)[measured],
                (totals / linearity - 1) / _LINEARITY_FLOOR,
            ]
        )

    dead_time_us = nominal_dead_time_s(first.count_mode) * 1e6
    rest: list[Guess] = [
        (0, -1, 10),
        (0, -8, 8),
        (NOMINAL_SIGMA_KEV, 0.3, 8),
        (dead_time_us, 0, 200),
        *[(1.0, 0.05, 20.0)] * len(layers),
    ]
    flux = float(spectrum.sum() / predict(np.array([1.0, *(guess[0] for guess in rest)]))[0].sum())
    guesses = [(flux, flux / 30, flux * 30), *rest]
    values, errors, chi_square = fit(residuals, guesses)
    flats, absorbance, totals = predict(values)
    estimates = [
        Estimate(value=value, uncertainty=error) for value, error in zip(values, errors, strict=True)
    ]

    warnings = list(layout.warnings)
    for name, value, (_, lowest, highest) in zip(_NAMES, values, guesses, strict=False):
        if np.isclose(value, highest, rtol=1e-3) or (lowest and np.isclose(value, lowest, rtol=1e-3)):
            warnings.append(f"the {name} ran into a bound of the fit; do not rely on this calibration")
    if chi_square > _POOR_FIT:
        warnings.append(f"the model fits poorly (reduced chi-square {chi_square:.3g}); look at the plots")
    if not layers or not experiment.sample.k_edges(
        low[windows].min(), high[windows].max(), tuple(layout.regions)
    ):
        warnings.append(
            "no K-edge was in the scan, so offset and resolution rest on the spectrum's shape alone"
        )
    for name, scale in zip(layout.regions, estimates[len(_NAMES) :], strict=True):
        if abs(scale.value - 1) > 0.1 + 3 * (scale.uncertainty or 0):
            warnings.append(f"the beam meets {scale.value:.2f} times the amount of {name} that is described")
    warnings += drift_warnings(data.drift)

    centres, per_kev_uas = (low + high)[windows] / 2, 1 / ((high - low) * current * exposure)[windows]
    widths = np.column_stack([(high - low)[noisy], np.full(len(noisy), np.inf)])
    noise = fit_noise(
        data.level[noisy].ravel(),
        data.gamma[noisy].ravel(),
        widths.ravel(),
        np.column_stack([low, high])[noisy].ravel(),
    )
    rates = [value / exposure[series] for value in (linearity, _LINEARITY_FLOOR * linearity, totals)]
    return Calibration(
        created=datetime.now().astimezone().isoformat(timespec="seconds"),
        instrument=config.name,
        simulated=config.is_simulated,
        conditions=Conditions(
            voltage_kv=first.voltage_kv,
            current_ua=(int(current.min()), int(current.max())),
            threshold_kev=(schedule.windows[0].settings.low_kev, schedule.windows[-1].settings.high_kev),
            count_mode=first.count_mode,
            focus=first.focus,
            source_detector_mm=config.geometry.source_detector_mm,
            shape=config.detector.frame_shape[1:],
        ),
        flux_scale=estimates[0],
        extra_aluminium_mm=estimates[1],
        threshold_offset_kev=estimates[2],
        resolution_sigma_kev=estimates[3],
        dead_time_s=Estimate(value=values[4] * 1e-6, uncertainty=errors[4] * 1e-6),
        reduced_chi_square=chi_square,
        spectrum=curve(centres, spectrum * per_kev_uas, spectrum_error * per_kev_uas, flats * per_kev_uas),
        linearity=curve(current[series], *rates),
        materials={
            name: MaterialFit(
                layer=layers[row],
                scale=estimates[len(_NAMES) + row],
                absorbance=curve(centres, data.absorbance[row], data.absorbance_error[row], absorbance[row]),
            )
            for row, name in enumerate(layout.regions)
        },
        noise=noise,
        defects=tuple((row, column) for row, column in np.argwhere(layout.mask & DEFECTIVE).tolist()),
        warnings=tuple(warnings),
    )
