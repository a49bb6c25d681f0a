"""Count rates under the `paper` and the `physical` model."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.beam import OpenBeam
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer
from px3ctl.config.settings import Settings
from px3ctl.physics.attenuation import solid_absorbance
from px3ctl.physics.counter import Counter, Series
from px3ctl.physics.grid import ENERGY_KEV, STEP_KEV, Floats, smooth, sum_above
from px3ctl.physics.noise import NoiseLaw
from px3ctl.physics.pileup import PileUp
from px3ctl.physics.response import NOMINAL_SIGMA_KEV, Response, ReweightedResponse
from px3ctl.physics.response_v1 import Version1Response
from px3ctl.pixirad import PIXEL_UM, SENSOR_UM, CountMode
from px3ctl.planning.parameters import Parameters
from px3ctl.planning.rates import Pairs, Rates
from px3ctl.planning.statistics import Counts, PaperPrediction, PhysicalPrediction, Prediction

__all__ = ["Model", "Pairs", "PaperModel", "Parameters", "PhysicalModel", "build_model", "count_mode"]

PAPER_SMOOTHING_KEV = 1.8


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
        # The response only sets the level of a table of detected counts, and must not move it.
        response = Version1Response(self.mode, SENSOR_UM, PIXEL_UM, NOMINAL_SIGMA_KEV)
        spectrum = self._beam.detected(voltage_kv, response)
        if spectrum is None:
            spectrum = self._beam.photons(voltage_kv, interpolate=self.interpolate)
        above = sum_above(transmissions * spectrum, pairs.threshold_kev)
        return Rates(Series(above[None], np.zeros(len(above)), PileUp()), pairs, busy=0.0)

    def predict(
        self, counts: Floats, width_kev: Floats, flat_frames: Floats | float, sample_frames: Floats | float
    ) -> list[Prediction]:
        flat = Counts(counts[0], np.zeros_like(counts[0]), 0.0, 1.0)
        fanos = NoiseLaw().gamma(counts[1:], width_kev) ** 2
        return [
            PaperPrediction(flat, Counts(mean, mean * fano, fano, 1.0))
            for mean, fano in zip(counts[1:], fanos, strict=True)
        ]


class PhysicalModel(Model):
    """The whole beam path, the detector's response and its pile-up.

    To turn images into amounts of matter, take `photons` for the open beam and `counter` for the pixel:

        counter = model.counter(settings, lit)
        spectra = model.photons(settings.voltage_kv)[lit] * settings.current_ua * transmissions
        counts = counter.bin_rates(spectra) * settings.exposure_s
    """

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
        self.parameters = parameters or Parameters.of(config.calibration, mode)
        self.response = self.parameters.response(config.detector, mode)
        self.pile_up = self.parameters.pile_up(mode)
        self.noise = self._calibration.noise.as_law() if self._calibration else None
        container = experiment.sample.container
        self.container = container.absorbance_spectrum() if container else np.zeros_like(ENERGY_KEV)
        # A fitted filtration may be negative; the bound keeps that from reviving absorbed soft photons.
        filtration = np.maximum(solid_absorbance("Al", self.parameters.extra_aluminium_mm), -2.0)
        self._correction = self.parameters.flux_scale * np.exp(-filtration)

    def absorbance(self, layer: Layer) -> Floats:
        """A material's absorbance, scaled to the amount that calibration found in the beam."""
        fits = self._calibration.materials.values() if self._calibration else ()
        return layer.absorbance_spectrum() * next(
            (fit.scale.value for fit in fits if fit.layer == layer), 1.0
        )

    def transmissions(self, layers: list[Layer]) -> Floats:
        paths = [self.absorbance(layer) + self.container for layer in layers]
        return np.exp(-np.array([np.zeros_like(ENERGY_KEV), *paths]))

    def photons(self, voltage_kv: int) -> Floats:
        """The open beam on the axis: photons per grid bin, pixel, µA and second."""
        if self.config.detector.response:
            self.config.detector.response.check_covers(voltage_kv)
        return self._beam.photons(voltage_kv, self.response, interpolate=self.interpolate) * self._correction

    def counter(self, settings: Settings, lit: NDArray[np.bool_] | slice = slice(None)) -> Counter:
        """A pixel at these settings, for spectra given on the `lit` energies of the grid."""
        thresholds = settings.low_kev, settings.high_kev
        return Counter(self._response_at(settings.voltage_kv), self.pile_up, thresholds, lit)

    def rates(self, voltage_kv: int, pairs: Pairs, transmissions: Floats) -> Rates:
        lit = slice(round(voltage_kv / STEP_KEV) + 1)
        counter = Counter(self._response_at(voltage_kv), self.pile_up, pairs.threshold_kev, lit)
        series = counter.series(transmissions[:, lit] * self.photons(voltage_kv)[lit])
        return Rates(
            series, pairs, busy=float(series.events[0]) * self.parameters.limiting_dead_time_s(self.mode)
        )

    def predict(
        self, counts: Floats, width_kev: Floats, flat_frames: Floats | float, sample_frames: Floats | float
    ) -> list[Prediction]:
        flat = Counts.of(counts[0], width_kev, flat_frames, self.noise)
        return [
            PhysicalPrediction(flat, Counts.of(mean, width_kev, sample_frames, self.noise))
            for mean in counts[1:]
        ]

    def _response_at(self, voltage_kv: int) -> Response:
        """At the calibrated voltage, it follows what the fit left unexplained of the measured spectrum."""
        calibration = self._calibration
        if calibration is None:
            return self.response
        if (calibration.conditions.voltage_kv, calibration.conditions.count_mode) != (voltage_kv, self.mode):
            return self.response
        curve = calibration.spectrum
        x, measured, fitted = np.array([curve.x, curve.measured, curve.fitted])
        strong = fitted > 0.02 * fitted.max()
        offset_kev = self.response.offset_kev
        gain = measured[strong] / fitted[strong]
        return ReweightedResponse(
            self.response, tuple(x[strong] + offset_kev), tuple(gain), offset_kev=offset_kev
        )


def count_mode(experiment: Experiment) -> CountMode:
    return (experiment.settings and experiment.settings.count_mode) or experiment.search.count_mode


def build_model(experiment: Experiment, config: InstrumentConfig) -> Model:
    kind = PaperModel if experiment.search.model == "paper" else PhysicalModel
    return kind(experiment, config, count_mode(experiment))
