"""The simulated detector's physics: from the spectra behind the sample to count rates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.beam import IncidentBeam
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer
from px3ctl.hal import DetectorSettings, SourceSettings
from px3ctl.physics.attenuation import solid_absorbance
from px3ctl.physics.counter import Counter, PileUp, nominal_dead_time_s
from px3ctl.physics.grid import Floats
from px3ctl.physics.response import PULSE_KEV, Response, SensorResponse
from px3ctl.pixirad import CountMode
from px3ctl_simulators.truth import Truth

if TYPE_CHECKING:
    from px3ctl_simulators.pulse_train import PulseTrain

_SLOPE_STEP_KEV = 0.25
_DIMMED = 0.9
_TINY = 1e-300
_ALIKE = 0.002  # spectra whose rate and hardness agree this well share one pulse train
_ROUGHLY_ALIKE = 0.3


@dataclass(frozen=True)
class CountRates:
    """Of a pixel on the axis with exact thresholds, and how they change off it. Shapes are (threshold, ...).

    All are smooth in the sample's thickness, so they may be tabulated and interpolated.
    """

    above_per_s: Floats
    """Counts above the low and the high threshold, pile-up included."""
    flux_exponent: Floats
    """d ln(counts) / d ln(flux): 1 at low rate."""
    threshold_slope: Floats
    """d ln(counts) / d threshold, per keV."""
    spacing_s: Floats | None
    """Without the first axis. Dead time makes the counts quieter than Poisson's: see `draw`."""

    def in_bins(self, illumination: Floats | float, threshold_error_kev: Floats | None = None) -> Floats:
        """Counts per second (bin, ...) of pixels with this relative flux and these threshold errors.

        Both must broadcast against this object's arrays.
        """
        change = self.flux_exponent * np.log(illumination)
        if threshold_error_kev is not None:
            change = change + self.threshold_slope * threshold_error_kev
        rates: Floats = np.exp(change, out=change)
        rates *= self.above_per_s
        rates[0] -= rates[1]
        return np.maximum(rates, 0, out=rates)


def draw(rng: np.random.Generator, mean: Floats, spacing: Floats) -> NDArray[np.int64]:
    """Counts (bin, ...) that dead time has spaced out. `spacing` is `spacing_s` over the exposure.

    They fill a limited number of time slots, so their sum is binomial.
    """
    total = np.maximum(mean[0] + mean[1], _TINY)
    slots = np.ceil(np.maximum(1 / np.maximum(spacing, 1e-9), total)).astype(np.int64)
    both = rng.binomial(slots, total / slots)
    low = rng.binomial(both, mean[0] / total)
    return np.stack([low, both - low])


class Counting:
    """The true tube output and the true detector, as the [simulator] table describes them."""

    def __init__(self, config: InstrumentConfig, truth: Truth, filters: tuple[Layer, ...] = ()) -> None:
        self._spec = config.detector
        self._truth = truth
        self._beam = IncidentBeam(config, filters)
        self._train = lru_cache(maxsize=16)(self._sample_train)

    def photons(self, beam: SourceSettings) -> Floats:
        """The open beam on the axis: photons per grid bin, pixel and second."""
        truth = self._truth
        if truth.response:
            truth.response.check_covers(beam.voltage_kv)
        filtration = np.exp(-solid_absorbance("Al", truth.extra_aluminium_mm))
        return np.asarray(
            self._beam.photons(beam.voltage_kv) * filtration * beam.current_ua * truth.flux_scale
        )

    def rates(self, beam: SourceSettings, detector: DetectorSettings, transmission: Floats) -> CountRates:
        """Count rates (threshold, ...) behind transmissions of shape (..., energy)."""
        steps = np.array([0, -_SLOPE_STEP_KEV, _SLOPE_STEP_KEV])[:, None]
        thresholds = (steps + np.array([detector.low_kev, detector.high_kev])).ravel()
        paths = transmission.reshape(-1, transmission.shape[-1])
        above = self.above(beam, detector.count_mode, thresholds, paths, (1.0, _DIMMED))
        shape = 2, 3, 2, *transmission.shape[:-1]
        logs = np.log(np.maximum(above, _TINY)).transpose(0, 2, 1).reshape(shape)
        (at, below, beyond), (dimmed, _, _) = logs
        spacing_s = self.spacing_s(beam, detector.count_mode, thresholds[:1], paths).reshape(shape[3:])
        return CountRates(
            above_per_s=np.exp(at),
            # The bounds only act where next to nothing is counted.
            flux_exponent=np.clip((dimmed - at) / np.log(_DIMMED), -5, 5),
            threshold_slope=np.clip((beyond - below) / (2 * _SLOPE_STEP_KEV), -5, 5),
            spacing_s=spacing_s if spacing_s.any() else None,
        )

    def above(
        self,
        beam: SourceSettings,
        mode: CountMode,
        thresholds_kev: Floats,
        transmissions: Floats,
        fluxes: tuple[float, ...] = (1.0,),
    ) -> Floats:
        """Counts per second above any thresholds, at multiples of the flux: shape (flux, path, threshold)."""
        truth = self._truth
        photons = self.photons(beam)
        lit = photons > 0
        spectra = transmissions[:, lit] * photons[lit]
        response = self._response(mode)
        dead_time_s = self._dead_time_s(mode)
        if truth.pile_up == "formula" or dead_time_s == 0:
            series = Counter(response, PileUp(dead_time_s), thresholds_kev, lit).series(spectra)
            return np.array([series.above(flux) for flux in fluxes])

        singly = spectra @ response.kernel(thresholds_kev)[lit]
        pulses = spectra @ response.pulses()[lit] * dead_time_s
        chosen, like, scale = _representatives(pulses, _ALIKE)
        trains = np.concatenate([pulses[chosen] * flux for flux in fluxes])
        excess = self._train(beam.voltage_kv, mode).excess(trains, thresholds_kev + response.offset_kev)
        excess = excess.reshape(len(fluxes), chosen.size, -1)[:, like] * scale[:, None] ** 2 / dead_time_s
        return np.asarray(np.maximum(np.array(fluxes)[:, None, None] * singly + excess, 0))

    def spacing_s(
        self, beam: SourceSettings, mode: CountMode, thresholds_kev: Floats, transmissions: Floats
    ) -> Floats:
        """Shape (path, threshold, threshold): the counts above two thresholds, at rates m₁ and m₂, have
        Poisson's covariance per second less m₁ m₂ times this. Only a pulse train has it.
        """
        dead_time_s = self._dead_time_s(mode)
        if self._truth.pile_up == "formula" or dead_time_s == 0:
            return np.zeros((len(transmissions), thresholds_kev.size, thresholds_kev.size))
        response = self._response(mode)
        pulses = (transmissions * self.photons(beam)) @ response.pulses() * dead_time_s
        chosen, like, _ = _representatives(pulses, _ROUGHLY_ALIKE)
        spacing = self._train(beam.voltage_kv, mode).spacing(
            pulses[chosen], thresholds_kev + response.offset_kev
        )
        return np.asarray(spacing[like] * dead_time_s)

    def dead_fraction(self, beam: SourceSettings, mode: CountMode) -> float:
        """The share of the time that a non-paralysable pixel in the open beam is busy."""
        busy = (self.photons(beam) @ self._response(mode).pulses()).sum() * self._dead_time_s(mode)
        return float(busy / (1 + busy))

    def _dead_time_s(self, mode: CountMode) -> float:
        return nominal_dead_time_s(mode) if self._truth.dead_time_s is None else self._truth.dead_time_s

    def _response(self, mode: CountMode) -> Response:
        truth = self._truth
        if table := truth.response or self._spec.response:
            return table.response(mode, truth.threshold_offset_kev)
        return SensorResponse(
            mode,
            thickness_um=self._spec.sensor_um,
            pixel_um=self._spec.pixel_um,
            sigma_kev=truth.resolution_sigma_kev,
            cloud_um=truth.cloud_sigma_um,
            offset_kev=truth.threshold_offset_kev,
        )

    def _sample_train(self, voltage_kv: int, mode: CountMode) -> PulseTrain:
        from px3ctl_simulators.pulse_train import PulseTrain  # SciPy's statistics are slow to import

        assert self._truth.pile_up != "formula"
        typical = self.photons(SourceSettings(voltage_kv, 1)) @ self._response(mode).pulses()
        return PulseTrain(self._truth.pile_up, typical)


def _representatives(pulses: Floats, within: float) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
    """A few spectra that stand for all, which of them each spectrum is like, and its rate over that one's."""
    moments = np.maximum(pulses @ PULSE_KEV[:, None] ** np.arange(3), _TINY)
    keys = np.rint(np.log(moments / moments.max(axis=0)) / within)
    _, chosen, like = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return chosen, like, moments[:, 0] / moments[chosen[like], 0]
