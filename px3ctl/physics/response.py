"""How the detector turns photons into counts above a threshold, at low rate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from px3ctl.physics.grid import ENERGY_KEV, Floats
from px3ctl.physics.sensor import HEIGHT_KEV, HEIGHT_STEP_KEV, SensorModel, pulse_heights
from px3ctl.pixirad import DEFAULT_COUNT_MODE, PIXEL_UM, SENSOR_UM, CountMode

FWHM_PER_SIGMA = 2.3548
REFERENCE_KEV = 35.0
"""The energy at which a resolution is quoted."""
LINEAR_UP_TO_KEV = 60.0
NOMINAL_CLOUD_UM = 11.0
"""From diffusion and repulsion in 750 µm of CdTe at 350 V; docs/model.md has the sum."""
PULSE_KEV: Floats = np.arange(161.0)
"""The pulse heights that pile-up is computed on."""

_PIXEL_NOISE_KEV = 0.22  # 50 electrons rms at 4.43 eV a pair


def _published_sigma_kev(energy_kev: Floats | float) -> Floats | float:
    return (2.635 + 0.02918 * energy_kev) / FWHM_PER_SIGMA


NOMINAL_SIGMA_KEV = float(_published_sigma_kev(REFERENCE_KEV))


def resolution_kev(height_kev: Floats, mode: CountMode, sigma_kev: float) -> Floats:
    """The noise of a pulse, given that of charge summing at REFERENCE_KEV."""
    summed = _published_sigma_kev(height_kev) * sigma_kev / NOMINAL_SIGMA_KEV
    spared = 0 if mode == "NPISUM" else 3 * _PIXEL_NOISE_KEV**2
    return np.asarray(np.sqrt(np.maximum(summed**2 - spared, _PIXEL_NOISE_KEV**2)))


@dataclass(frozen=True, kw_only=True)
class Response(ABC):
    offset_kev: float = 0.0
    """The energy at which a threshold really sits, minus the value read back."""

    def kernel(self, thresholds_kev: ArrayLike) -> Floats:
        """Counts above each threshold, as read back, per incident photon: shape (energy, threshold)."""
        return _kernel(self, tuple(np.asarray(thresholds_kev, dtype=float).tolist()))

    def pulses(self) -> Floats:
        """Pulses per incident photon by their true height: shape (energy, PULSE_KEV)."""
        return _pulses(replace(self, offset_kev=0.0))

    @abstractmethod
    def _above(self, height_kev: Floats) -> Floats:
        """Pulses above each true height per incident photon: shape (energy, height)."""


@lru_cache(maxsize=8)
def _kernel(response: Response, thresholds_kev: tuple[float, ...]) -> Floats:
    kernel = response._above(np.array(thresholds_kev) + response.offset_kev)
    kernel.flags.writeable = False
    return kernel


@lru_cache(maxsize=8)
def _pulses(response: Response) -> Floats:
    above = response._above(PULSE_KEV[1:] - 0.5)
    return np.pad(np.maximum(-np.diff(above, append=0), 0), ((0, 0), (1, 0)))


@dataclass(frozen=True)
class SensorResponse(Response):
    """Computed from the physics of a CdTe sensor and the logic of the count mode."""

    mode: CountMode = DEFAULT_COUNT_MODE
    thickness_um: float = SENSOR_UM
    pixel_um: float = PIXEL_UM
    sigma_kev: float = NOMINAL_SIGMA_KEV
    """Resolution with charge summing at REFERENCE_KEV; it scales the published curve."""
    cloud_um: float = NOMINAL_CLOUD_UM
    fullest_pixel_share: float = 0.0
    """In NPISUM, the share of events in which the fullest pixel wins, and not the largest 2 × 2 sum."""

    def _above(self, height_kev: Floats) -> Floats:
        variance = resolution_kev(HEIGHT_KEV, self.mode, self.sigma_kev) ** 2
        # Sharing a pulse between two heights of the grid has blurred it a little already.
        sigma = np.sqrt(variance - HEIGHT_STEP_KEV**2 / 6)
        counted = ndtr((HEIGHT_KEV[:, None] - height_kev) / sigma[:, None])
        sensor = SensorModel(self.mode, self.thickness_um, self.pixel_um)
        return np.asarray(_heights(sensor, self.cloud_um, self.fullest_pixel_share) @ counted)


@lru_cache(maxsize=3)
def _heights(sensor: SensorModel, cloud_um: float, fullest_pixel_share: float) -> Floats:
    heights = pulse_heights(sensor, cloud_um)
    if sensor.mode != "NPISUM" or not fullest_pixel_share:
        return heights
    other = pulse_heights(replace(sensor, fullest_pixel_wins=True), cloud_um)
    return heights + fullest_pixel_share * (other - heights)


@dataclass(frozen=True, eq=False)
class CountsTable:
    """Counts above each threshold for one incident photon, efficiency and resolution included."""

    incident_kev: Floats
    threshold_kev: Floats
    counts_above: Floats


@dataclass(frozen=True)
class TabulatedResponse(Response):
    """Interpolated linearly in a table. Photons below its first energy are not counted."""

    table: CountsTable

    def _above(self, height_kev: Floats) -> Floats:
        table = self.table
        by_height = _interpolate(table.counts_above.T, table.threshold_kev, height_kev).T
        beyond = height_kev - table.threshold_kev[-1]
        if (beyond > 0).any():
            # Past the last threshold, what is still counted is taken to lie in the photopeak.
            sigma = _published_sigma_kev(table.incident_kev[:, None])
            by_height *= (beyond <= 0) | (table.incident_kev[:, None] + sigma > height_kev)
        first_step = table.incident_kev[1] - table.incident_kev[0]
        covered = table.incident_kev[0] - first_step / 2 <= ENERGY_KEV
        return np.asarray(_interpolate(by_height, table.incident_kev, ENERGY_KEV) * covered[:, None])


def _interpolate(rows: Floats, known: Floats, wanted: Floats) -> Floats:
    """Linearly along the first axis, holding the end values."""
    position = np.interp(wanted, known, np.arange(known.size))
    index = np.minimum(position.astype(int), known.size - 2)
    share = (position - index)[:, None]
    return np.asarray(rows[index] * (1 - share) + rows[index + 1] * share)


@dataclass(frozen=True)
class ReweightedResponse(Response):
    """Another response, with its counts rescaled by pulse height to match a measured spectrum."""

    plain: Response
    height_kev: tuple[float, ...]
    gain: tuple[float, ...]
    """At each true height; linear between them and constant beyond."""

    def pulses(self) -> Floats:
        return self.plain.pulses()

    def _above(self, height_kev: Floats) -> Floats:
        # By parts: the gain at the threshold, plus each further change of gain times the counts above it.
        knots = np.array(self.height_kev)
        middles = (knots[1:] + knots[:-1]) / 2
        share_above = np.clip((knots[1:, None] - height_kev) / np.diff(knots)[:, None], 0, 1)
        changes = np.diff(self.gain)[:, None] * share_above
        at_threshold = np.interp(height_kev, knots, self.gain)
        above = self.plain._above(height_kev) * at_threshold + self.plain._above(middles) @ changes
        return np.asarray(np.maximum(above, 0))
