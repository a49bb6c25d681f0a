"""Count rates under the `paper` and the `physical` model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.beam import OpenBeam
from px3ctl.config.calibration import Calibration
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer
from px3ctl.config.settings import Settings
from px3ctl.physics.attenuation import solid_absorbance
from px3ctl.physics.grid import ENERGY_KEV, Floats, smooth, sum_above
from px3ctl.physics.noise import NoiseLaw
from px3ctl.physics.response import NOMINAL_SIGMA_KEV, Response, live_fraction, nominal_dead_time_s
from px3ctl.pixirad import CountMode
from px3ctl.planning.statistics import Counts, PaperPrediction, PhysicalPrediction, Prediction

PAPER_SMOOTHING_KEV = 1.8


@dataclass(frozen=True)
class Rates:
    """Per pixel, µA and second, before dead time. Path 0 is the open beam; the materials follow."""

    bins: Floats
    """Shape (path, bin, point)."""
    busy: Floats
    """Event rate × dead time, shape (path,)."""

    def counts(self, current_ua: Floats | float, exposure_s: Floats | float) -> Floats:
        live = live_fraction(self.busy[:, None] * current_ua, 1.0)
        return np.asarray(self.bins * (live * current_ua * exposure_s)[:, None])


@dataclass(frozen=True)
class Pairs:
    """Threshold pairs, as indices into a list of thresholds."""

    threshold_kev: tuple[float, ...]
    low: NDArray[np.intp]
    high: NDArray[np.intp]

    @classmethod
    def every(cls, threshold_kev: tuple[float, ...]) -> Pairs:
        return cls(threshold_kev, *np.triu_indices(len(threshold_kev), 1))

    @classmethod
    def listed(cls, low_kev: Floats | list[float], high_kev: Floats | list[float]) -> Pairs:
        values, index = np.unique(np.concatenate([low_kev, high_kev]), return_inverse=True)
        return cls(tuple(values.tolist()), index[: len(low_kev)], index[len(low_kev) :])

    @property
    def width_kev(self) -> Floats:
        """Shape (bin, point); the high bin is open."""
        values = np.array(self.threshold_kev)
        return np.stack([values[self.high] - values[self.low], np.full(self.low.size, np.inf)])

    def kev(self, point: int) -> tuple[float, float]:
        return self.threshold_kev[self.low[point]], self.threshold_kev[self.high[point]]

    def bins(self, above: Floats) -> Floats:
        """Counts above each threshold (path, threshold) as counts per bin (path, bin, point)."""
        upper = above.take(self.high, axis=1)
        return np.stack([above.take(self.low, axis=1) - upper, upper], axis=1)


class Model(ABC):
    def __init__(self, experiment: Experiment, config: InstrumentConfig, mode: CountMode) -> None:
        self.config, self.mode = config, mode
        self.interpolate = False
        self._beam = OpenBeam(config, experiment.beam.filters)

    @abstractmethod
    def transmissions(self, layers: list[Layer]) -> Floats:
        """Shape (path, energy), with the open beam first."""

    @abstractmethod
    def rates(self, voltage_kv: int, pairs: Pairs, transmissions: Floats) -> Rates: ...

    @abstractmethod
    def predict(
        self, counts: Floats, width_kev: Floats, flat_frames: Floats | float, sample_frames: Floats | float
    ) -> list[Prediction]:
        """Each material's statistics, from mean counts of shape (path, bin, point)."""

    def counts_at(self, settings: Settings, layers: list[Layer]) -> Floats:
        """Mean counts per frame, shape (path, bin)."""
        pairs = Pairs.listed([settings.low_kev], [settings.high_kev])
        rates = self.rates(settings.voltage_kv, pairs, self.transmissions(layers))
        return rates.counts(settings.current_ua, settings.exposure_s)[..., 0]


class PaperModel(Model):
    """Granger et al. as published: sharp bins, a perfect sensor, no container, no calibration."""

    def transmissions(self, layers: list[Layer]) -> Floats:
        smoothed = [smooth(layer.absorbance_spectrum(), PAPER_SMOOTHING_KEV) for layer in layers]
        return np.exp(-np.array([np.zeros_like(ENERGY_KEV), *smoothed]))

    def rates(self, voltage_kv: int, pairs: Pairs, transmissions: Floats) -> Rates:
        spectrum = self._beam.detected(voltage_kv, Response(self.mode))
        if spectrum is None:
            spectrum = self._beam.photons(voltage_kv, interpolate=self.interpolate)
        above = sum_above(transmissions * spectrum, pairs.threshold_kev)
        return Rates(pairs.bins(above), np.zeros(len(transmissions)))

    def predict(
        self, counts: Floats, width_kev: Floats, flat_frames: Floats | float, sample_frames: Floats | float
    ) -> list[Prediction]:
        flat = Counts(counts[0], np.zeros_like(counts[0]), 0.0, 1.0)
        fanos = NoiseLaw().gamma(counts[1:], width_kev) ** 2
        return [
            PaperPrediction(flat, Counts(mean, mean * fano, fano, 1.0))
            for mean, fano in zip(counts[1:], fanos, strict=True)
        ]


@dataclass(frozen=True)
class Parameters:
    """What calibration can correct in the physical model."""

    flux_scale: float = 1.0
    extra_aluminium_mm: float = 0.0
    threshold_offset_kev: float = 0.0
    resolution_sigma_kev: float = NOMINAL_SIGMA_KEV
    dead_time_s: float | None = None

    @classmethod
    def of(cls, calibration: Calibration | None, mode: CountMode) -> Parameters:
        if calibration is None:
            return cls()
        return cls(
            calibration.flux_scale.value,
            calibration.extra_aluminium_mm.value,
            calibration.threshold_offset_kev.value,
            calibration.resolution_sigma_kev.value,
            calibration.dead_time_s.value if calibration.conditions.count_mode == mode else None,
        )


class PhysicalModel(Model):
    def __init__(
        self,
        experiment: Experiment,
        config: InstrumentConfig,
        mode: CountMode,
        parameters: Parameters | None = None,
    ) -> None:
        """`parameters` replaces the instrument's calibration altogether."""
        super().__init__(experiment, config, mode)
        self._calibration = None if parameters else config.calibration
        known = parameters or Parameters.of(config.calibration, mode)
        spec, container = config.detector, experiment.sample.container
        self.response = Response(
            mode, spec.sensor_um, spec.pixel_um, known.resolution_sigma_kev, known.threshold_offset_kev
        )
        self.dead_time_s = nominal_dead_time_s(mode) if known.dead_time_s is None else known.dead_time_s
        self.noise = self._calibration.noise.as_law() if self._calibration else None
        self.container = container.absorbance_spectrum() if container else np.zeros_like(ENERGY_KEV)
        # A fitted filtration may be negative; the bound keeps that from reviving absorbed soft photons.
        filtration = np.maximum(solid_absorbance("Al", known.extra_aluminium_mm), -2.0)
        self._correction = known.flux_scale * np.exp(-filtration)
        self._kernel = lru_cache(maxsize=2)(self._compute_kernel)

    def absorbance(self, layer: Layer) -> Floats:
        """A material's absorbance, scaled to the amount that calibration found in the beam."""
        fits = self._calibration.materials.values() if self._calibration else ()
        return layer.absorbance_spectrum() * next(
            (fit.scale.value for fit in fits if fit.layer == layer), 1.0
        )

    def transmissions(self, layers: list[Layer]) -> Floats:
        paths = [self.absorbance(layer) + self.container for layer in layers]
        return np.exp(-np.array([np.zeros_like(ENERGY_KEV), *paths]))

    def weights(self, voltage_kv: int, threshold_kev: tuple[float, ...]) -> tuple[Floats, Floats, Floats]:
        """Photons by energy, the counts that each gives above each threshold, and the dead time it causes."""
        photons = self._beam.photons(voltage_kv, interpolate=self.interpolate) * self._correction
        conditions = self._calibration.conditions if self._calibration else None
        measured = conditions is not None and (conditions.voltage_kv, conditions.count_mode) == (
            voltage_kv,
            self.mode,
        )
        return photons, self._kernel(threshold_kev, measured), self.response.efficiency * self.dead_time_s

    def rates(self, voltage_kv: int, pairs: Pairs, transmissions: Floats) -> Rates:
        photons, kernel, dead_time = self.weights(voltage_kv, pairs.threshold_kev)
        spectra = transmissions * photons
        detected = self._beam.detected(voltage_kv, self.response)
        if detected is None:
            above = spectra @ kernel
        else:
            # The table has been through the response already; only the sample's edges still need blurring.
            blurred = np.array([smooth(path, self.response.sigma_kev) for path in transmissions])
            above = sum_above(blurred * detected * self._correction, pairs.threshold_kev)
        return Rates(pairs.bins(above), spectra @ dead_time)

    def predict(
        self, counts: Floats, width_kev: Floats, flat_frames: Floats | float, sample_frames: Floats | float
    ) -> list[Prediction]:
        flat = Counts.of(counts[0], width_kev, flat_frames, self.noise)
        return [
            PhysicalPrediction(flat, Counts.of(mean, width_kev, sample_frames, self.noise))
            for mean in counts[1:]
        ]

    def _compute_kernel(self, threshold_kev: tuple[float, ...], use_measured: bool) -> Floats:
        if not use_measured or self._calibration is None:
            return self.response.kernel(threshold_kev)
        # What the fitted parameters leave unexplained of the measured spectrum, where it was well measured.
        curve = self._calibration.spectrum
        x, measured, fitted = np.array([curve.x, curve.measured, curve.fitted])
        strong = fitted > 0.02 * fitted.max()
        ratio = np.interp(ENERGY_KEV - self.response.offset_kev, x[strong], measured[strong] / fitted[strong])
        return self.response.kernel(threshold_kev, ratio)


def count_mode(experiment: Experiment) -> CountMode:
    return (experiment.settings and experiment.settings.count_mode) or experiment.search.count_mode


def build_model(experiment: Experiment, config: InstrumentConfig) -> Model:
    kind = PaperModel if experiment.search.model == "paper" else PhysicalModel
    return kind(experiment, config, count_mode(experiment))
