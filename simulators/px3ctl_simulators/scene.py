"""The physical scene that simulated devices share: it turns a beam and a sample into counts."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from px3ctl.config.beam import OpenBeam
from px3ctl.hal import Context, DetectorSettings, SourceSettings
from px3ctl.physics.attenuation import solid_absorbance
from px3ctl.physics.grid import ENERGY_KEV, Floats
from px3ctl.physics.noise import NoiseLaw
from px3ctl.physics.response import FWHM_PER_SIGMA, Response, live_fraction, nominal_dead_time_s
from px3ctl_simulators.phantom import Phantom
from px3ctl_simulators.pixels import Pixels
from px3ctl_simulators.truth import read_truth

_DAC_PER_KEV, _DAC_AT_ZERO = 19.36, 494.70
_SLOPE_STEP_KEV = 0.25


def quantise_kev(threshold_kev: float) -> float:
    """The threshold that the detector's DAC really sets."""
    return (round(_DAC_PER_KEV * threshold_kev + _DAC_AT_ZERO) - _DAC_AT_ZERO) / _DAC_PER_KEV


class Scene:
    """The stage sets `sample_in` and `angle_deg`; the detector calls `expose`."""

    def __init__(self, context: Context) -> None:
        config, experiment = context.config, context.experiment
        self.config = config
        self.truth = read_truth(config)
        self.phantom = Phantom(experiment.sample, config) if experiment else None
        self.pixels = Pixels(config, self.truth)
        self.sample_in = False
        self.angle_deg = 0.0
        self._beam = OpenBeam(config, experiment.beam.filters if experiment else ())
        self._rng = np.random.default_rng(context.seed)

        spec, distance = config.detector, config.geometry.source_detector_mm
        v, u = (np.arange(n) - (n - 1) / 2 for n in (spec.rows, spec.columns))
        x, z = u * spec.pixel_um / 1000, v[:, None] * spec.pixel_um / 1000
        # A heel-like slope along the rows, and a fall towards the sides.
        uneven = 1 + self.truth.beam_nonuniformity * (v[:, None] / spec.rows - (2 * u / spec.columns) ** 2)
        self._illumination = uneven * (distance / np.sqrt(distance**2 + x**2 + z**2)) ** 3
        self._extra_path = np.sqrt(1 + z**2 / (distance**2 + x**2)) - 1
        self._transmission = lru_cache(maxsize=1)(self._compute_transmission)
        self._expected = lru_cache(maxsize=1)(self._compute_expected)

    @property
    def can_rotate(self) -> bool:
        return self.phantom is None or self.phantom.is_round

    def expected_counts(self, beam: SourceSettings, detector: DetectorSettings) -> Floats:
        """Mean counts (bin, row, column) with the sample where it is now, before drift and faults."""
        return self._expected(beam, detector, self.angle_deg if self.sample_in and self.phantom else None)

    def expose(
        self, beam: SourceSettings | None, detector: DetectorSettings, time_s: float, beam_share: float = 1.0
    ) -> NDArray[np.uint16]:
        """One frame, `time_s` after the start, with the beam on for `beam_share` of the exposure.

        `detector` holds the actual, quantised settings.
        """
        truth, pixels, rng, spec = self.truth, self.pixels, self._rng, self.config.detector
        if beam is None or beam_share <= 0 or min(beam.voltage_kv, beam.current_ua) < 1:
            counts = np.zeros(spec.frame_shape, dtype=np.int64)
        else:
            mean = self.expected_counts(beam, detector)
            scale = beam_share * np.exp(truth.drift_per_hour * time_s / 3600)
            mean = mean if scale == 1 else mean * scale
            counts = rng.poisson(self._overdispersed(mean, detector) if truth.excess_noise else mean)
            rows, columns = pixels.unstable
            counts[:, rows, columns] = rng.poisson(mean[:, rows, columns] * rng.uniform(0.2, 1.8, rows.size))
        rows, columns = pixels.hot
        counts[:, rows, columns] += rng.poisson(pixels.hot_counts_per_s * detector.exposure_s, (2, rows.size))
        states = spec.max_count + 1
        if counts.max() >= states:
            counts %= states
        frame = counts.astype(np.uint16)
        # One flipped bit of the shift-register counter decodes to an arbitrary count.
        flipped = rng.integers(frame.size, size=rng.binomial(frame.size, truth.counter_error_share))
        frame.reshape(-1)[flipped] = rng.integers(states, size=flipped.size)
        return frame

    def _overdispersed(self, mean: Floats, detector: DetectorSettings) -> Floats:
        """Gamma-distributed rates, so that the counts have the variance of the published law."""
        widths = np.array([detector.high_kev - detector.low_kev, np.inf])[:, None, None]
        excess = np.maximum(NoiseLaw().fano(mean, widths) - 1, 1e-9)
        return self._rng.gamma(mean / excess, excess)

    def _compute_transmission(self, angle_deg: float | None) -> Floats:
        """Shape (column, energy), or one row where the beam is open."""
        if angle_deg is None or self.phantom is None:
            return np.ones((1, ENERGY_KEV.size))
        return np.exp(-self.phantom.paths_mm(angle_deg).T @ self.phantom.absorbance_per_mm)

    def _compute_expected(
        self, beam: SourceSettings, detector: DetectorSettings, angle_deg: float | None
    ) -> Floats:
        truth, spec = self.truth, self.config.detector
        response = Response(
            detector.count_mode,
            spec.sensor_um,
            spec.pixel_um,
            truth.resolution_sigma_kev,
            truth.threshold_offset_kev,
        )
        photons = self._beam.photons(beam.voltage_kv) * beam.current_ua * truth.flux_scale
        photons *= np.exp(-solid_absorbance("Al", truth.extra_aluminium_mm))
        steps = np.array([0, -_SLOPE_STEP_KEV, _SLOPE_STEP_KEV])[:, None]
        thresholds = (steps + np.array([detector.low_kev, detector.high_kev])).ravel()
        weights = photons[:, None] * np.column_stack([response.kernel(thresholds), response.efficiency])
        rates = (self._transmission(angle_deg) @ weights).T
        if truth.focal_spot_blur and angle_deg is not None:
            fwhm_um = self.config.source.spot_um[beam.focus] * (self.config.geometry.magnification - 1)
            rates = gaussian_filter1d(rates, fwhm_um / spec.pixel_um / FWHM_PER_SIGMA, mode="nearest")

        at, below, beyond = rates[:6].reshape(3, 2, 1, -1)
        above = at * self._illumination
        if angle_deg is not None:
            # Rays off the central plane cross upright objects on a path longer by at most 0.1 %.
            transmitted = (
                np.maximum(at, 1e-300) / np.maximum(weights[:, :2].sum(axis=0), 1e-300)[:, None, None]
            )
            above *= 1 + self._extra_path * np.log(transmitted)
        if self.pixels.threshold_error_kev is not None:
            slope = np.log(np.maximum(beyond, 1e-300) / np.maximum(below, 1e-300)) / (2 * _SLOPE_STEP_KEV)
            above *= np.exp(slope * self.pixels.threshold_error_kev)
        above[0] -= above[1]
        dead_time_s = (
            nominal_dead_time_s(detector.count_mode) if truth.dead_time_s is None else truth.dead_time_s
        )
        live = live_fraction(rates[6] * self._illumination, dead_time_s)
        counts: Floats = np.maximum(above, 0) * (live * self.pixels.gain * detector.exposure_s)
        return counts
