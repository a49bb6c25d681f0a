"""The physical scene that simulated devices share: it turns a beam and a sample into counts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from px3ctl.config.settings import Focus
from px3ctl.hal import Context, DetectorSettings, SourceSettings
from px3ctl.physics.grid import ENERGY_KEV, Floats
from px3ctl.physics.noise import NoiseLaw
from px3ctl.physics.response import FWHM_PER_SIGMA
from px3ctl_simulators.counting import Counting, CountRates, draw
from px3ctl_simulators.phantom import Phantom
from px3ctl_simulators.phantom.rays import Lengths, Pose, Rays
from px3ctl_simulators.rate_fit import RateFits
from px3ctl_simulators.truth import PixelPattern, read_truth

TRAVEL_MM = {"vertical": (-25.0, 25.0), "centring_x": (-5.0, 5.0), "centring_y": (-5.0, 5.0)}
MOTOR_MM_S = 1.0
_DAC_PER_KEV, _DAC_AT_ZERO = 19.36, 494.70


def quantise_kev(threshold_kev: float) -> float:
    """The threshold that the detector's DAC really sets."""
    return (round(_DAC_PER_KEV * threshold_kev + _DAC_AT_ZERO) - _DAC_AT_ZERO) / _DAC_PER_KEV


class Scene:
    """The stage sets `sample_in`, `angle_deg`, `vertical_mm` and the centring; the detector calls `expose`.

    `px3ctl_simulators.phantom.rays` defines the axes and signs.
    """

    def __init__(self, context: Context) -> None:
        experiment = context.experiment
        config = experiment.placed_on(context.config) if experiment else context.config
        self.config = config
        self.truth = read_truth(config)
        self.phantom = Phantom(experiment.sample, config) if experiment else None
        self.pixels = PixelPattern(config, self.truth)
        self.sample_in = False
        self.angle_deg = 0.0
        self.vertical_mm = 0.0
        self.centring_x_mm = 0.0
        self.centring_y_mm = 0.0
        self.counting = Counting(config, self.truth, experiment.beam.filters if experiment else ())
        self._rng = np.random.default_rng(context.seed)
        self._other_rng = np.random.default_rng([context.seed, 1])

        spec, distance = config.detector, config.geometry.source_detector_mm
        v, u = (np.arange(n) - (n - 1) / 2 for n in (spec.rows, spec.columns))
        x, z = u * spec.pixel_um / 1000, v[:, None] * spec.pixel_um / 1000
        # A heel-like slope along the rows, and a fall towards the sides.
        uneven = 1 + self.truth.beam_nonuniformity * (v[:, None] / spec.rows - (2 * u / spec.columns) ** 2)
        self._illumination = uneven * (distance / np.sqrt(distance**2 + x**2 + z**2)) ** 3
        self._rays = Rays(config, self.truth.axis_offset_px, self.truth.axis_tilt_deg)
        self._fits = RateFits(self.counting, self.phantom.absorbance_per_mm) if self.phantom else None
        self._paths = lru_cache(maxsize=1)(self._compute_paths)
        self._open_beam = lru_cache(maxsize=16)(self._compute_open_beam)
        self._expected = lru_cache(maxsize=1)(self._compute_expected)

    @property
    def can_rotate(self) -> bool:
        return self.phantom is None or self.phantom.can_rotate

    @property
    def pose(self) -> Pose:
        mounted_x_mm, mounted_y_mm = self.truth.sample_offset_mm
        return Pose(
            angle_deg=self.angle_deg,
            x_mm=mounted_x_mm + self.centring_x_mm,
            y_mm=mounted_y_mm + self.centring_y_mm,
            z_mm=-self.vertical_mm,
        )

    @property
    def _view(self) -> Pose | None:
        """None where the beam is open."""
        return self.pose if self.sample_in and self.phantom else None

    def paths_mm(self) -> dict[str, Lengths]:
        """By layer, each pixel's true path (row, column) through it, with the stage where it is now."""
        if self.phantom is None:
            return {}
        paths = self._paths(self.pose)
        if paths.shape[1] == 1:
            paths = paths * self._rays.beyond_central_row
        return dict(zip(self.phantom.names, paths, strict=True))

    def concentrations_mg_ml(
        self, elements: Iterable[str], shape: tuple[int, int, int], voxel_um: float, oversample: int = 2
    ) -> dict[str, Lengths]:
        """The truth that a reconstruction should find.

        Args:
            elements: Symbols, such as "I".
            shape: Voxels along (z, y, x). The grid's centre is the origin of the stage's frame at angle 0.
            voxel_um: The edge of a voxel.
            oversample: Points along each edge that a voxel is the mean of.

        Returns:
            By element, its mg in a mL, with the vertical and centring motors where they are now.
        """
        if self.phantom is None:
            return {element: np.zeros(shape, np.float32) for element in elements}
        pose = replace(self.pose, angle_deg=0.0)
        return self.phantom.concentrations_mg_ml(elements, pose, shape, voxel_um / 1000, oversample)

    def expected_counts(self, beam: SourceSettings, detector: DetectorSettings) -> Floats:
        """Mean counts (bin, row, column) with the sample where it is now, before drift and faults."""
        return self._expected(beam, detector, self._view)[0]

    @contextmanager
    def other_noise(self) -> Iterator[None]:
        """Frames exposed inside leave the seed's own series as it is, so that each driver gets the same."""
        own = self._rng
        self._rng = self._other_rng
        try:
            yield
        finally:
            self._rng = own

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
            mean, spacing = self._expected(beam, detector, self._view)
            scale = beam_share * np.exp(truth.drift_per_hour * time_s / 3600)
            mean = mean if scale == 1 else mean * scale
            if truth.excess_noise:
                counts = rng.poisson(self._overdispersed(mean, detector))
            else:
                counts = rng.poisson(mean) if spacing is None else draw(rng, mean, spacing)
            rows, columns = pixels.unstable
            counts[:, rows, columns] = rng.poisson(mean[:, rows, columns] * rng.uniform(0.2, 1.8, rows.size))
        rows, columns = pixels.hot
        counts[:, rows, columns] += rng.poisson(pixels.hot_counts_per_s * detector.exposure_s, (2, rows.size))
        states = spec.max_count + 1
        flipped = self._corrupted(counts)
        if counts.max() >= states:
            counts %= states
        frame = counts.astype(np.uint16)
        # One flipped bit of the shift-register counter decodes to an arbitrary count.
        frame.reshape(-1)[flipped] = rng.integers(states, size=flipped.size)
        return frame

    def _corrupted(self, counts: NDArray[np.int64]) -> NDArray[np.int64]:
        """Flat indices of the counters that fail in this frame."""
        truth, rng = self.truth, self._rng
        failed = rng.integers(counts.size, size=rng.binomial(counts.size, truth.counter_error_share))
        if truth.counter_errors_per_count:
            odds = -np.expm1(-truth.counter_errors_per_count * counts)
            failed = np.union1d(failed, np.flatnonzero(rng.random(counts.shape) < odds))
        return failed

    def _overdispersed(self, mean: Floats, detector: DetectorSettings) -> Floats:
        """Gamma-distributed rates, so that the counts have the variance of the published law."""
        widths = np.array([detector.high_kev - detector.low_kev, np.inf])[:, None, None]
        excess = np.maximum(NoiseLaw().fano(mean, widths) - 1, 1e-9)
        return self._rng.gamma(mean / excess, excess)

    def _compute_paths(self, pose: Pose) -> Lengths:
        assert self.phantom is not None
        return self.phantom.paths_mm(self._rays, pose)

    def _compute_expected(
        self, beam: SourceSettings, detector: DetectorSettings, pose: Pose | None
    ) -> tuple[Floats, Floats | None]:
        """Mean counts, and how dead time spaces them out."""
        illumination = self._illumination
        if pose is None:
            rates = self._open_beam(beam, detector)
        else:
            rates = self._behind_sample(beam, detector, pose)
            if self._paths(pose).shape[1] == 1:
                # The other rows cross upright objects on a path longer by at most 0.1 %.
                absorbance = np.log(self._open_beam(beam, detector).above_per_s / rates.above_per_s)
                illumination = illumination * np.exp((1 - self._rays.beyond_central_row) * absorbance)
        counts = rates.in_bins(illumination, self.pixels.threshold_error_kev)
        counts *= self.pixels.gain * detector.exposure_s
        return counts, None if rates.spacing_s is None else rates.spacing_s / detector.exposure_s

    def _compute_open_beam(self, beam: SourceSettings, detector: DetectorSettings) -> CountRates:
        return self.counting.rates(beam, detector, np.ones((1, 1, ENERGY_KEV.size)))

    def _behind_sample(self, beam: SourceSettings, detector: DetectorSettings, pose: Pose) -> CountRates:
        assert self._fits is not None
        paths = self._paths(pose)
        # A fit pays for itself over many pixels, or over the views of a scan.
        is_one_still_row = paths.shape[1] == 1 and pose.angle_deg == 0
        compute = self._fits.exact if is_one_still_row else self._fits.fitted
        rates = compute(beam, detector, paths)
        if not self.truth.focal_spot_blur:
            return rates
        return replace(rates, above_per_s=self._blurred(rates.above_per_s, beam.focus))

    def _blurred(self, images: Floats, focus: Focus) -> Floats:
        """By a Gaussian spot, as it projects from the plane of the axis."""
        fwhm_um = self.config.source.spot_um[focus] * (self.config.geometry.magnification - 1)
        sigma = fwhm_um / self.config.detector.pixel_um / FWHM_PER_SIGMA
        return np.asarray(gaussian_filter(images, sigma, axes=(1, 2), mode="nearest"))
