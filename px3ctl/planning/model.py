"""Count rates under the `paper` and the `physical` model."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.beam import IncidentBeam
from px3ctl.config.calibration import ROUGH_FIT, Basis, Calibration
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer
from px3ctl.config.settings import Settings
from px3ctl.physics.counter import Counter, PileUp, RateSeries, nominal_dead_time_s
from px3ctl.physics.grid import ENERGY_KEV, STEP_KEV, Floats, smooth, sum_above
from px3ctl.physics.noise import NoiseLaw
from px3ctl.physics.response import NOMINAL_SIGMA_KEV, Response, ReweightedResponse
from px3ctl.physics.response_v1 import Version1Response
from px3ctl.pixirad import PIXEL_UM, SENSOR_UM, CountMode
from px3ctl.planning.calibrated import Parameters, choose_basis, same_response
from px3ctl.planning.rates import Dispersion, Pairs, Rates
from px3ctl.planning.statistics import Corrupted, Counts, PaperPrediction, PhysicalPrediction, Prediction

__all__ = ["Model", "Pairs", "PaperModel", "Parameters", "PhysicalModel", "build_model", "count_mode"]

PAPER_SMOOTHING_KEV = 1.8
_DISPERSION_STEP_KEV = 0.25
_REJECTED_UP_TO_GAMMA = 3.0  # beyond it, the analysis cannot tell counter errors from noise


class Model(ABC):
    def __init__(self, experiment: Experiment, config: InstrumentConfig, mode: CountMode) -> None:
        self.config, self.mode = config, mode
        self.interpolate = False
        self._beam = IncidentBeam(config, experiment.beam.filters)

    @abstractmethod
    def transmissions(self, layers: list[Layer]) -> Floats:
        """Shape (path, energy), with the open beam first."""

    @abstractmethod
    def rates(self, voltage_kv: int, pairs: Pairs, transmissions: Floats) -> Rates: ...

    @abstractmethod
    def predict(
        self,
        counts: Floats,
        width_kev: Floats,
        flat_frames: Floats | float,
        sample_frames: Floats | float,
        exposure_s: Floats | float = math.inf,
        patterns: Floats | None = None,
    ) -> list[Prediction]:
        """Each material's statistics, from mean counts of shape (path, bin, point).

        Without `exposure_s`, the noise is that of a low count rate. `patterns` are `Rates.patterns`.
        """

    def counts_at(self, settings: Settings, layers: list[Layer]) -> Floats:
        """Mean counts per frame, shape (path, bin)."""
        pairs = Pairs.listed([settings.low_kev], [settings.high_kev])
        rates = self.rates(settings.voltage_kv, pairs, self.transmissions(layers))
        return rates.counts(settings.current_ua, settings.exposure_s)[..., 0]

    def counts_and_patterns(self, settings: Sequence[Settings], layers: list[Layer]) -> tuple[Floats, Floats]:
        """At many settings: mean counts per frame (path, bin, point), and `Rates.patterns`, or zeros."""
        voltage_kv, current_ua, exposure_s, low_kev, high_kev = np.array(
            [(s.voltage_kv, s.current_ua, s.exposure_s, s.low_kev, s.high_kev) for s in settings], float
        ).T
        transmissions = self.transmissions(layers)
        counts = np.empty((len(transmissions), 2, len(settings)))
        patterns = np.zeros((len(layers), 4, len(settings)))
        for kv in np.unique(voltage_kv):
            at = voltage_kv == kv
            rates = self.rates(int(kv), Pairs.listed(low_kev[at], high_kev[at]), transmissions)
            counts[..., at] = rates.counts(current_ua[at], exposure_s[at])
            if (pattern := rates.patterns(current_ua[at])) is not None:
                patterns[..., at] = pattern
        return counts, patterns

    def dead_share(self, settings: Settings) -> float:
        """The share of the time for which a pixel in the open beam is dead."""
        pairs = Pairs.listed([settings.low_kev], [settings.high_kev])
        busy = self.rates(settings.voltage_kv, pairs, self.transmissions([])).busy * settings.current_ua
        return busy / (1 + busy)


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
        return Rates(RateSeries(above[None], np.zeros(len(above)), PileUp()), pairs, busy=0.0)

    def predict(
        self,
        counts: Floats,
        width_kev: Floats,
        flat_frames: Floats | float,
        sample_frames: Floats | float,
        exposure_s: Floats | float = math.inf,
        patterns: Floats | None = None,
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
        *,
        basis: Basis | None = None,
    ) -> None:
        """`parameters` replaces the instrument's calibration altogether; `basis` overrules its verdict."""
        super().__init__(experiment, config, mode)
        calibration = None if parameters else config.calibration
        self.basis: Basis = basis or ("nominal" if parameters else choose_basis(experiment, config, mode))
        self._fit = calibration if self.basis == "fit" else None
        self._scanned = calibration if self.basis == "measured" else None
        # Even a poor fit may describe how the counts grow with the current.
        usable = calibration and same_response(calibration, config)
        self._rate_fit = (
            calibration if self._fit or (usable and calibration and calibration.knows_pile_up) else None
        )
        fitted = self._rate_fit if self.basis != "nominal" else None
        self.parameters = parameters or (Parameters.of(fitted, mode) if fitted else Parameters())
        self.response = self.parameters.response(config.detector, mode)
        self.pile_up = self.parameters.pile_up(mode)
        # The noise is measured directly, so it holds whatever became of the fit.
        self.noise = calibration.noise.as_law() if calibration else None
        self._errors = calibration.counter_errors(config.detector.max_count) if calibration else None
        self.spacing_s = (
            calibration.spacing_s if calibration and calibration.conditions.count_mode == mode else 0.0
        )
        self.threshold_dispersion_kev = calibration.threshold_dispersion_kev if calibration else 0.0
        self._rejects_errors = experiment.analysis.reject_counter_errors
        container = experiment.sample.container
        self.container = container.absorbance_spectrum() if container else np.zeros_like(ENERGY_KEV)
        self._correction = self.parameters.beam_correction()
        self._uncorrected = lru_cache(maxsize=1)(self._compute_uncorrected)

    def absorbance(self, layer: Layer) -> Floats:
        """A material's absorbance, scaled to the amount that calibration found in the beam."""
        fits = self._fit.materials.values() if self._fit else ()
        return layer.absorbance_spectrum() * next(
            (fit.scale.value for fit in fits if fit.layer == layer), 1.0
        )

    def transmissions(self, layers: list[Layer]) -> Floats:
        paths = [self.absorbance(layer) + self.container for layer in layers]
        return np.exp(-np.array([np.zeros_like(ENERGY_KEV), *paths]))

    def photons(self, voltage_kv: int) -> Floats:
        """The open beam on the axis: photons per grid bin, pixel, µA and second."""
        return self._uncorrected(voltage_kv) * self._correction

    def counter(self, settings: Settings, lit: NDArray[np.bool_] | slice = slice(None)) -> Counter:
        """A pixel at these settings, for spectra given on the `lit` energies of the grid."""
        thresholds = settings.low_kev, settings.high_kev
        return Counter(self._response_at(settings.voltage_kv), self.pile_up, thresholds, lit)

    def open_beam(self, settings: Settings) -> tuple[Floats, slice]:
        """Photons per second, and the energies of the grid that they are given on."""
        photons = self.photons(settings.voltage_kv) * settings.current_ua
        bright = np.flatnonzero(photons > 1e-7 * photons.max())
        lit = slice(bright[0], bright[-1] + 1)
        return photons[lit], lit

    def rates(self, voltage_kv: int, pairs: Pairs, transmissions: Floats) -> Rates:
        gain = None
        if self._scanned and self._scanned.conditions.voltage_kv == voltage_kv:
            gain = self._scan_gain(self._scanned, pairs.threshold_kev, transmissions)

        def series(shift_kev: float) -> RateSeries:
            moved = tuple(kev + shift_kev for kev in pairs.threshold_kev)
            modelled = self._series(voltage_kv, moved, transmissions)
            return modelled if gain is None else replace(modelled, terms=modelled.terms * gain)

        dispersion = None
        if self.threshold_dispersion_kev and len(transmissions) > 1:
            step_kev = _DISPERSION_STEP_KEV
            dispersion = Dispersion(
                self.threshold_dispersion_kev, step_kev, series(-step_kev), series(step_kev)
            )
        return Rates(series(0.0), pairs, self._busy(voltage_kv), dispersion)

    def low_rate_bins(self, voltage_kv: int, pairs: Pairs, transmissions: Floats) -> Floats:
        """Counts per µA and second (path, bin, point), without dead time or pile-up."""
        kernel = self._response_at(voltage_kv).kernel(pairs.threshold_kev)
        return pairs.bins((transmissions * self.photons(voltage_kv)) @ kernel)

    def count_rate_limit_ua(self, voltage_kv: int) -> float:
        """The current at which the open beam reaches the detector's `max_dead_fraction`."""
        dead = self.config.detector.max_dead_fraction
        return dead / (1 - dead) / max(self._busy(voltage_kv), 1e-300)

    def predict(
        self,
        counts: Floats,
        width_kev: Floats,
        flat_frames: Floats | float,
        sample_frames: Floats | float,
        exposure_s: Floats | float = math.inf,
        patterns: Floats | None = None,
    ) -> list[Prediction]:
        def noisy(mean: Floats, frames: Floats | float) -> Counts:
            fano = self.noise.fano(mean, width_kev) if self.noise else 1.0
            return Counts.of(mean, frames, fano=fano, spacing=self.spacing_s / exposure_s)

        flat = noisy(counts[0], flat_frames)
        samples = [noisy(mean, sample_frames) for mean in counts[1:]]
        if self._errors:
            left_in = np.max(flat.fano, axis=0) > _REJECTED_UP_TO_GAMMA**2 if self._rejects_errors else True
            flat, *samples = (Corrupted.by(self._errors, clean, left_in) for clean in (flat, *samples))
        return [
            PhysicalPrediction(flat, sample, None if patterns is None else patterns[index])
            for index, sample in enumerate(samples)
        ]

    def _series(self, voltage_kv: int, threshold_kev: tuple[float, ...], transmissions: Floats) -> RateSeries:
        lit = slice(round(voltage_kv / STEP_KEV) + 1)
        counter = Counter(self._response_at(voltage_kv), self.pile_up, threshold_kev, lit)
        return counter.series(transmissions[:, lit] * self.photons(voltage_kv)[lit])

    def _busy(self, voltage_kv: int) -> float:
        """The open beam's events per µA × the dead time. Only a sound fit may make it less than nominal."""
        events = self._uncorrected(voltage_kv) * self._pulses_per_photon
        nominal_s = nominal_dead_time_s(self.mode)
        calibration = self._rate_fit
        if calibration is None:
            return float(events @ self._correction) * self.pile_up.dead_time_s
        fitted = Parameters.of(calibration, self.mode)
        dead_time_s = fitted.pile_up(self.mode).dead_time_s
        doubt_s = 2 * (calibration.dead_time_s.uncertainty or 0.0)
        dead_time_s = max(dead_time_s, min(dead_time_s + doubt_s, nominal_s))
        busy = float(events @ fitted.beam_correction()) * dead_time_s
        return (
            busy if self._fit and calibration.may_lift_limits else max(busy, float(events.sum()) * nominal_s)
        )

    @cached_property
    def _pulses_per_photon(self) -> Floats:
        return np.asarray(self.response.pulses().sum(axis=1))

    def _compute_uncorrected(self, voltage_kv: int) -> Floats:
        if self.config.detector.response:
            self.config.detector.response.check_covers(voltage_kv)
        return self._beam.photons(voltage_kv, self.response, interpolate=self.interpolate)

    def _scan_gain(
        self, calibration: Calibration, threshold_kev: tuple[float, ...], transmissions: Floats
    ) -> Floats:
        """Measured over modelled counts (path, threshold). A path not scanned gets the open beam's."""
        scan = calibration.scan
        assert scan is not None
        scanned = self.transmissions([calibration.materials[name].layer for name in scan.behind_per_s])
        series = self._series(calibration.conditions.voltage_kv, scan.threshold_kev, scanned)
        measured = np.array([scan.open_per_s, *scan.behind_per_s.values()])
        gains = measured / np.maximum(series.above(scan.current_ua), 1e-6 * measured.max())
        rows = [np.argmax((scanned == path).all(axis=1)) for path in transmissions]
        return np.array([np.interp(threshold_kev, scan.threshold_kev, gains[row]) for row in rows])

    def _response_at(self, voltage_kv: int) -> Response:
        """At the calibrated voltage, it follows what the fit left unexplained of the measured spectrum."""
        calibration = self._fit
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


def map_model(experiment: Experiment, config: InstrumentConfig, mode: CountMode) -> PhysicalModel:
    """With a calibration's fit wherever that describes its counts.

    Its check of the CNR also fails when it has mistaken one of the sample's materials for another. That
    leaves the tube's and the detector's parameters sound, and maps need nothing else.
    """
    calibration = config.calibration
    if calibration and same_response(calibration, config) and calibration.reduced_chi_square <= ROUGH_FIT:
        return PhysicalModel(experiment, config, mode, basis="fit")
    return PhysicalModel(experiment, config, mode)
