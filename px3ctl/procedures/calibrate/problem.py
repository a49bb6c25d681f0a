"""The least-squares problem of a calibration: what was measured, and what the model makes of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer
from px3ctl.errors import FrameError
from px3ctl.physics.grid import ENERGY_KEV, Floats
from px3ctl.planning.model import PhysicalModel
from px3ctl.planning.parameters import Parameters
from px3ctl.planning.rates import Pairs
from px3ctl.procedures.calibrate.readings import Reading

# Floors on the errors: averaging 100 000 pixels gives a precision that no model of a tube deserves.
_SPECTRUM_FLOOR = 0.01
_ABSORBANCE_FLOOR = 0.001
_ABSORBANCE_RELATIVE_FLOOR = 0.003
_LINEARITY_FLOOR = 0.001
_PILE_UP_FLOOR = 0.03  # of the departure from proportion
# Softer windows hold mostly fragments of charge, which the response knows least. They would pull the fit away
# from the K-edge, so they only correct the spectrum.
_FIT_FROM_KEV = 15.0
_FEWEST_WINDOWS = 8


@dataclass(frozen=True)
class Observables:
    spectrum: Floats
    """The open beam's counts in each window."""
    absorbance: Floats
    """Shape (material, window); NaN where there are too few counts."""
    linearity: Floats
    """Counts per second as the current changes: shape (threshold pair, bin, current)."""

    def flattened(self) -> Floats:
        return np.concatenate([self.spectrum, self.absorbance.ravel(), self.linearity.ravel()])


class Problem:
    """Args:
    windows: The threshold scan, in ascending order.
    linearity: For each of some threshold pairs, the readings at the same series of currents.
    layers: The material in each region of the readings.
    """

    def __init__(
        self,
        experiment: Experiment,
        config: InstrumentConfig,
        windows: list[Reading],
        linearity: list[list[Reading]],
        layers: list[Layer],
    ) -> None:
        self._experiment = experiment
        self._config = config
        self.windows = windows
        self.currents_ua = np.array([reading.actual.current_ua for reading in linearity[0]], dtype=float)
        self._absorbance = np.reshape(
            [layer.absorbance_spectrum() for layer in layers], (-1, ENERGY_KEV.size)
        )
        settings = [reading.actual for reading in (*windows, *(r for series in linearity for r in series))]
        self._pairs = Pairs.listed([s.low_kev for s in settings], [s.high_kev for s in settings])
        self._current_ua = np.array([s.current_ua for s in settings], dtype=float)
        self._exposure_s = np.array([s.exposure_s for s in settings[: len(windows)]])
        self.measured, self.error = _observed(windows, linearity, self.currents_ua)
        self.used = np.isfinite(self.measured.flattened()) & (self.error.flattened() > 0)
        is_fitted = np.array([reading.actual.high_kev > _FIT_FROM_KEV + 0.5 for reading in windows])
        if is_fitted.sum() >= _FEWEST_WINDOWS:
            self.used[: len(windows) * (1 + len(layers))] &= np.tile(is_fitted, 1 + len(layers))

    def predict(self, parameters: Parameters, amounts: Floats) -> Observables:
        """`amounts` scales each material's absorbance."""
        settings = self.windows[0].actual
        model = PhysicalModel(self._experiment, self._config, settings.count_mode, parameters)
        absorbance = amounts[:, None] * self._absorbance + model.container
        transmissions = np.exp(-np.vstack([np.zeros_like(ENERGY_KEV), absorbance]))
        rates = model.rates(settings.voltage_kv, self._pairs, transmissions)
        per_second = np.maximum(rates.counts(self._current_ua, 1.0), 1e-30)

        scan = per_second[:, 0, : len(self.windows)] * self._exposure_s
        linearity = per_second[0, :, len(self.windows) :].reshape(2, -1, self.currents_ua.size).swapaxes(0, 1)
        # Only the shape of each series counts; the spectrum sets the level.
        weight = linearity / self.error.linearity**2
        level = (weight * self.measured.linearity).sum(axis=-1) / (weight * linearity).sum(axis=-1)
        return Observables(scan[0], np.log(scan[0] / scan[1:]), linearity * level[..., None])

    def residuals(self, predicted: Observables) -> Floats:
        difference = predicted.flattened() - self.measured.flattened()
        return np.asarray(difference[self.used] / self.error.flattened()[self.used])


def _observed(
    windows: list[Reading], linearity: list[list[Reading]], currents_ua: Floats
) -> tuple[Observables, Observables]:
    """The measured values and their errors. Raises FrameError if there is next to nothing."""
    spectrum = np.array([reading.level[0] for reading in windows])
    rates = np.array([[r.level / r.actual.exposure_s for r in series] for series in linearity]).swapaxes(1, 2)
    if not (np.isfinite(spectrum).all() and spectrum.max() > 0.01 and rates[0].sum(axis=0).min() > 0):
        raise FrameError("the flats hold almost no counts; is the beam blocked, or the sensor unbiased?")
    spectrum_error = np.hypot(
        _SPECTRUM_FLOOR * np.hypot(spectrum, 0.1 * spectrum.max()),
        [reading.level_error[0] for reading in windows],
    )

    transmission = np.array([reading.transmission[:, 0] * reading.enough[:, 0] for reading in windows]).T
    absorbance = -np.log(transmission)
    statistical = np.array([reading.transmission_error[:, 0] for reading in windows]).T / transmission
    floor = np.hypot(_ABSORBANCE_FLOOR, _ABSORBANCE_RELATIVE_FLOOR * absorbance)

    noise = np.array([[r.level_error / r.actual.exposure_s for r in series] for series in linearity])
    per_ua = rates / currents_ua
    departure = (per_ua - per_ua.mean(axis=-1, keepdims=True)) * currents_ua
    rate_floor = np.hypot(_LINEARITY_FLOOR * rates, _PILE_UP_FLOOR * departure)
    return (
        Observables(spectrum, absorbance, rates),
        Observables(spectrum_error, np.hypot(statistical, floor), np.hypot(noise.swapaxes(1, 2), rate_floor)),
    )
